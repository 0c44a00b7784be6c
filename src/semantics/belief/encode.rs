//! Encodes a belief as 32-bit words. Two encodings are equal exactly when the beliefs are equal and factored alike.
//!
//! Each known variable that is not 0, and the first variable of each factor, has a word with its number and a tag. A
//! known value follows in one or two words. A factor follows as its support's number, the number of words per weight,
//! and its coprime weights. If the belief has another factor of at least half the size, the factor is interned
//! instead, and only its number follows.

use std::ops::Range;

use dashu_int::{UBig, Word as Limb};

use super::interned::FactorId;
use super::snapshot::{Belief, Factor};
use super::support::SupportId;
use super::tables::Tables;
use super::weights::{Arena, Weights, Width, Word, reduce_words};
use super::working::{Slot, WorkingBelief};
use super::workspace::{WorkingFactor, Workspace};
use crate::base::budget::Limit;
use crate::lang::core::VarId;

const SHORT: u32 = 0;
const LONG: u32 = 1;
const FACTOR: u32 = 2;
const INTERNED: u32 = 3;

enum Encoded<'w> {
    Known(VarId, u64),
    /// The support, the words per weight, and the weights.
    Factor(&'w [u32]),
    Interned(FactorId),
}

#[inline]
fn items<'w>(tables: &Tables<'_>, mut words: &'w [u32]) -> impl Iterator<Item = Encoded<'w>> {
    std::iter::from_fn(move || {
        let (head, rest) = words.split_first()?;
        let variable = VarId(head >> 2);
        let (item, length) = match head & 3 {
            SHORT => (Encoded::Known(variable, rest[0].into()), 1),
            LONG => (Encoded::Known(variable, join([rest[0], rest[1]]) as u64), 2),
            FACTOR => {
                let length = 2 + rest[1] as usize * tables.support(SupportId(rest[0])).len();
                (Encoded::Factor(&rest[..length]), length)
            }
            _ => (Encoded::Interned(FactorId(rest[0])), 1),
        };
        words = &rest[length..];
        Some(item)
    })
}

#[inline]
fn join<const N: usize>(words: [u32; N]) -> u128 {
    words.iter().rev().fold(0, |number, &word| number << 32 | u128::from(word))
}

fn numbers<const N: usize>(words: &[u32]) -> impl Iterator<Item = u128> {
    words.as_chunks::<N>().0.iter().map(|&chunk| join(chunk))
}

fn big(words: &[u32]) -> UBig {
    if words.len() <= 4 {
        return words.iter().rev().fold(0, |high, &word| high << 32 | u128::from(word)).into();
    }
    let limb = |halves: &[u32]| {
        halves.iter().rev().fold(0, |high: u64, &half| high << 32 | u64::from(half))
    };
    let limbs = words.chunks(size_of::<Limb>() / 4).map(|halves| limb(halves) as Limb);
    UBig::from_words(&limbs.collect::<smallvec::SmallVec<[_; 32]>>())
}

#[inline]
fn write<const N: usize>(words: &mut Vec<u32>, numbers: &[impl Copy + Into<u128>]) {
    let start = words.len();
    words.resize(start + N * numbers.len(), 0);
    for (chunk, &number) in words[start..].as_chunks_mut::<N>().0.iter_mut().zip(numbers) {
        *chunk = std::array::from_fn(|at| (number.into() >> (32 * at)) as u32);
    }
}

/// Decodes a factor's weights into the start of a buffer. `encoded` starts with the number of words per weight, and
/// each weight must fit in `W`.
#[inline]
pub(crate) fn read_weights<'b, W: Word>(encoded: &[u32], buffer: &'b mut [W]) -> &'b [W] {
    fn fill<W: Word, const N: usize>(words: &[u32], buffer: &mut [W]) -> usize {
        let numbers = numbers::<N>(words).map(|n| num_traits::cast(n).unwrap_or_default());
        buffer.iter_mut().zip(numbers).for_each(|(place, number)| *place = number);
        words.len() / N
    }
    let count = match encoded[0] {
        1 => fill::<W, 1>(&encoded[1..], buffer),
        2 => fill::<W, 2>(&encoded[1..], buffer),
        3 => fill::<W, 3>(&encoded[1..], buffer),
        _ => fill::<W, 4>(&encoded[1..], buffer),
    };
    &buffer[..count]
}

/// Divides the weights by their greatest common divisor, and appends the number of words per weight and then the
/// weights.
#[inline]
pub(crate) fn push_coprime<W: Word>(weights: &mut [W], words: &mut Vec<u32>) {
    reduce_words(weights);
    let total: u128 = weights.iter().fold(W::zero(), |sum, &weight| sum + weight).into();
    push_weights(weights, total.ilog2() as usize / 32 + 1, words);
}

#[inline]
fn push_weights<W: Word>(weights: &[W], size: usize, words: &mut Vec<u32>) {
    words.push(size as u32);
    match size {
        1 => write::<1>(words, weights),
        2 => write::<2>(words, weights),
        3 => write::<3>(words, weights),
        _ => write::<4>(words, weights),
    }
}

/// The factor of a belief that has no other.
pub(crate) struct SoleFactor {
    /// Where the encoding has the number of words per weight, followed by the weights.
    pub weights: Range<usize>,
    pub size: usize,
    /// Whether the factor could split into independent ones, for some weights on its support.
    pub may_split: bool,
}

impl Arena {
    /// Appends the weights of an encoded factor.
    #[inline]
    pub fn decode(&mut self, factor: &[u32]) -> Weights {
        let (size, words) = (factor[1] as usize, &factor[2..]);
        self.append(Width::holding(32 * size), |Self { narrow, wide, big: long, .. }| match size {
            1 => narrow.extend(words.iter().map(|&word| u64::from(word))),
            2 => narrow.extend(numbers::<2>(words).map(|number| number as u64)),
            3 => wide.extend(numbers::<3>(words)),
            4 => wide.extend(numbers::<4>(words)),
            _ => long.extend(words.chunks_exact(size).map(big)),
        })
    }
}

impl Workspace<'_> {
    /// Decodes a belief, and so starts the expansion of a state. All earlier working beliefs become invalid.
    pub fn decode(&mut self, words: &[u32]) -> WorkingBelief {
        self.scratch.clear();
        let mut belief = WorkingBelief::default();
        for item in items(self.tables, words) {
            let factor = match item {
                Encoded::Known(variable, value) => {
                    belief.push(variable, Slot::Known(value));
                    continue;
                }
                Encoded::Factor(words) => {
                    WorkingFactor::coprime(SupportId(words[0]), self.scratch.arena.decode(words))
                }
                Encoded::Interned(id) => WorkingFactor::interned(self.tables, id),
            };
            let slot = Slot::Uncertain(self.scratch.factors.len() as u32);
            self.tables
                .support(factor.support)
                .variables
                .iter()
                .for_each(|&variable| belief.push(variable, slot));
            self.scratch.factors.push(factor);
        }
        belief.sort();
        belief
    }

    /// The factor of a slot and its size, if the variable is that factor's first.
    #[inline]
    fn heading(&self, variable: VarId, slot: Slot) -> Option<(u32, usize)> {
        let Slot::Uncertain(factor) = slot else { return None };
        let support = self.tables.support(self.scratch.factors[factor as usize].support);
        (support.variables[0] == variable).then(|| (factor, support.len()))
    }

    /// Appends the words of a belief.
    pub fn encode(&mut self, belief: &WorkingBelief, words: &mut Vec<u32>) -> Result<(), Limit> {
        let sizes = belief.slots().filter_map(|(variable, slot)| self.heading(variable, slot));
        let [_, second] = sizes.fold([0, 0], |[first, second], (_, size)| {
            [size.max(first), size.min(first).max(second)]
        });
        self.encode_interning(belief, 2 * second, words)
    }

    /// Appends the words of a belief, and interns the factors that have at most `most` joint values. Interned factors
    /// are never freed.
    #[inline]
    pub fn encode_interning(
        &mut self,
        belief: &WorkingBelief,
        most: usize,
        words: &mut Vec<u32>,
    ) -> Result<(), Limit> {
        for (variable, slot) in belief.slots() {
            let head = variable.0 << 2;
            match (slot, self.heading(variable, slot)) {
                (Slot::Known(0), _) | (Slot::Uncertain(_), None) => {}
                (Slot::Known(value), _) => match u32::try_from(value) {
                    Ok(short) => words.extend([head | SHORT, short]),
                    Err(_) => words.extend([head | LONG, value as u32, (value >> 32) as u32]),
                },
                (_, Some((factor, size))) if size <= most => {
                    words.extend([head | INTERNED, self.intern(factor)?.0])
                }
                (_, Some((factor, _))) => {
                    words.push(head | FACTOR);
                    self.encode_factor(factor, words)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn encode_factor(&mut self, factor: u32, words: &mut Vec<u32>) -> Result<(), Limit> {
        let (weights, arena) = (self.reduce(factor)?, &self.scratch.arena);
        let (size, place) = (weights.bits().div_ceil(32), weights.place());
        words.push(self.scratch.factors[factor as usize].support.0);
        // Reducing leaves weights in the narrowest width that holds their sum.
        match weights.width {
            Width::Narrow => push_weights(&arena.narrow[place], size, words),
            Width::Wide => push_weights(&arena.wide[place], size, words),
            Width::Big => {
                words.push(size as u32);
                self.tables.count_long_words(size * place.len());
                for weight in &arena.big[place] {
                    self.fuel.charge(size / 8)?;
                    let end = words.len() + size;
                    write::<{ size_of::<Limb>() / 4 }>(words, weight.as_words());
                    words.resize(end, 0);
                }
            }
        }
        Ok(())
    }

    pub fn snapshot(&mut self, belief: &WorkingBelief) -> Result<Belief, Limit> {
        let mut words = Vec::new();
        self.encode(belief, &mut words)?;
        Ok(self.tables.belief(&words))
    }
}

impl Tables<'_> {
    /// The only factor of the belief whose words begin at `start`, if it has just one.
    #[inline]
    pub fn sole_factor(&self, words: &[u32], mut start: usize) -> Option<SoleFactor> {
        let mut found = None;
        while let Some(head) = words.get(start) {
            start += match head & 3 {
                SHORT => 2,
                LONG => 3,
                FACTOR if found.is_none() => {
                    let support = self.support(SupportId(words[start + 1]));
                    let (size, may_split) = (support.len(), support.may_be_product());
                    let length = 3 + size * words[start + 2] as usize;
                    found =
                        Some(SoleFactor { weights: start + 2..start + length, size, may_split });
                    length
                }
                _ => return None,
            };
        }
        found
    }

    /// The variables that these words give a known value other than 0, in ascending order.
    #[inline]
    pub fn known(&self, words: &[u32]) -> impl Iterator<Item = (VarId, u64)> {
        items(self, words).filter_map(|item| match item {
            Encoded::Known(variable, value) => Some((variable, value)),
            _ => None,
        })
    }

    /// The number of joint values in the belief that these words encode.
    pub fn joint_size(&self, words: &[u32]) -> usize {
        let size = |item| match item {
            Encoded::Known(..) => 1,
            Encoded::Factor(words) => self.support(SupportId(words[0])).len(),
            Encoded::Interned(id) => self.support(SupportId(self.factor(id).words[0])).len(),
        };
        items(self, words).map(size).fold(1, usize::saturating_mul)
    }

    /// The belief that these words encode.
    pub fn belief(&self, words: &[u32]) -> Belief {
        let mut belief = Belief::default();
        for item in items(self, words) {
            let words = match item {
                Encoded::Known(variable, value) => {
                    belief.known.push((variable, value));
                    continue;
                }
                Encoded::Factor(words) => words,
                Encoded::Interned(id) => &self.factor(id).words,
            };
            let support = self.support(SupportId(words[0]));
            let weights = words[2..].chunks_exact(words[1] as usize).map(big).collect();
            belief.factors.push(Factor {
                variables: support.variables.clone(),
                cells: support.cells.clone(),
                weights,
            });
        }
        belief
    }
}
