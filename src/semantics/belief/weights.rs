//! Vectors of positive integers, in machine words while their sum fits in one.
//!
//! No weight exceeds the sum of its vector, and the sum of a result is bounded before it is computed.
//! So the width is chosen once for each step, and inner loops need no check for overflow.

use std::ops::{AddAssign, Mul, Range};

use dashu_int::UBig;
use dashu_int::ops::BitTest;

use super::law::{FactorPair, JointRow};
use super::matrix::Matrix;
use crate::base::budget::Limit;
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, gcd, narrow};

/// The type of a vector's entries: `u64`, `u128`, or integers of any size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Width {
    Narrow,
    Wide,
    Big,
}

impl Width {
    #[inline]
    pub fn holding(bits: usize) -> Self {
        match bits {
            ..=64 => Self::Narrow,
            65..=128 => Self::Wide,
            _ => Self::Big,
        }
    }
}

/// A vector in an [`Arena`]. The arena stores the sum of the entries right after them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Weights {
    pub width: Width,
    start: usize,
    length: u32,
    /// The number of bits of the sum.
    bits: u32,
}

impl Weights {
    pub fn bits(self) -> usize {
        self.bits as usize
    }

    #[inline]
    pub fn place(self) -> Range<usize> {
        self.start..self.start + self.length as usize
    }
}

/// The storage for all vectors that the expansion of one state needs. Clearing it keeps its memory, so that later
/// expansions do not allocate.
#[derive(Debug, Default)]
pub(super) struct Arena {
    pub narrow: Vec<u64>,
    pub wide: Vec<u128>,
    pub big: Vec<UBig>,
    /// The words on the heap behind `big`, roughly.
    spilled: usize,
}

/// Runs the same code on whichever of the arena's three stores holds the given width.
macro_rules! with_store {
    ($arena:expr, $width:expr, |$store:ident| $body:expr) => {
        match $width {
            Width::Narrow => {
                let $store = &mut $arena.narrow;
                $body
            }
            Width::Wide => {
                let $store = &mut $arena.wide;
                $body
            }
            Width::Big => {
                let $store = &mut $arena.big;
                $body
            }
        }
    };
}

impl Arena {
    /// The state to which [`Self::rewind`] returns.
    pub fn mark(&self) -> [usize; 4] {
        [self.narrow.len(), self.wide.len(), self.big.len(), self.spilled]
    }

    #[inline]
    pub fn rewind(&mut self, [narrow, wide, big, spilled]: [usize; 4]) {
        self.narrow.truncate(narrow);
        self.wide.truncate(wide);
        self.big.truncate(big);
        self.spilled = spilled;
    }

    /// The words in use. It depends only on the operations done, not on the machine.
    #[inline]
    pub fn size(&self) -> usize {
        self.narrow.len() + 2 * self.wide.len() + self.spilled
    }

    #[inline]
    fn get(&self, weights: Weights, index: u32) -> UBig {
        let at = weights.start + index as usize;
        match weights.width {
            Width::Narrow => self.narrow[at].into(),
            Width::Wide => self.wide[at].into(),
            Width::Big => self.big[at].clone(),
        }
    }

    #[inline]
    pub fn total(&self, weights: Weights) -> UBig {
        self.get(weights, weights.length)
    }

    /// Appends with `fill`, and returns what was appended.
    #[inline]
    pub fn append(&mut self, width: Width, fill: impl FnOnce(&mut Self)) -> Weights {
        let start = with_store!(self, width, |store| store.len());
        fill(self);
        self.close(width, start)
    }

    /// Makes a vector of the entries from `start` on.
    #[inline]
    fn close(&mut self, width: Width, start: usize) -> Weights {
        let (length, bits) = with_store!(self, width, |store| {
            store.push(Default::default());
            (store.len() - start - 1, add_up(&mut store[start..]))
        });
        if width == Width::Big {
            self.spilled += length * bits.div_ceil(64);
        }
        Weights { width, start, length: narrow(length), bits: narrow(bits) }
    }

    pub fn one(&mut self) -> Weights {
        self.append(Width::Narrow, |arena| arena.narrow.push(1))
    }

    /// The same numbers in another width, which must hold their sum.
    fn convert(&mut self, weights: Weights, width: Width) -> Weights {
        if width == weights.width {
            return weights;
        }
        let place = weights.place();
        let word = |n: &UBig| u128::try_from(n).expect("no entry exceeds the sum");
        self.append(width, |Self { narrow, wide, big, .. }| match (weights.width, width) {
            (Width::Narrow, Width::Wide) => {
                wide.extend(narrow[place].iter().map(|&n| u128::from(n)))
            }
            (Width::Narrow, _) => big.extend(narrow[place].iter().map(|&n| UBig::from(n))),
            (Width::Wide, Width::Narrow) => narrow.extend(wide[place].iter().map(|&n| n as u64)),
            (Width::Wide, _) => big.extend(wide[place].iter().map(|&n| UBig::from(n))),
            (Width::Big, Width::Narrow) => narrow.extend(big[place].iter().map(|n| word(n) as u64)),
            (Width::Big, _) => wide.extend(big[place].iter().map(word)),
        })
    }

    /// Widens a vector, if need be, so that it can be multiplied by a number of `growth` bits.
    #[inline]
    pub fn widen(&mut self, weights: Weights, growth: usize) -> Weights {
        let width = Width::holding(weights.bits() + growth);
        if width > weights.width { self.convert(weights, width) } else { weights }
    }

    /// The product of a matrix and a vector. The vector must have been [widened](Self::widen) for the growth of the
    /// matrix's kernel.
    #[inline]
    pub fn multiply(
        &mut self,
        matrix: &Matrix,
        input: Weights,
        fuel: &mut Fuel,
    ) -> Result<Weights, Limit> {
        fuel.charge(2 + matrix.size() / 4)?;
        let start = with_store!(self, input.width, |store| {
            let start = store.len();
            store.resize(start + matrix.rows(), Default::default());
            let (old, new) = store.split_at_mut(start);
            Weight::multiply(matrix, &old[input.place()], new, fuel)?;
            start
        });
        Ok(self.close(input.width, start))
    }

    /// The sum over groups of cells, of the group's coefficient times the joint weights of its cells.
    pub fn weigh<'c>(
        &self,
        groups: impl Iterator<Item = (u64, &'c [JointRow])>,
        FactorPair { major, minor }: FactorPair<Weights>,
        fuel: &mut Fuel,
    ) -> Result<UBig, Limit> {
        fn add<W: Weight>(entries: &[W], cells: &[JointRow]) -> W {
            let mut sum = W::default();
            cells.iter().for_each(|cell| sum += &entries[cell.minor as usize]);
            sum
        }
        let (groups, place) = (groups.filter(|&(times, _)| times != 0), minor.place());
        if major.is_none() && minor.width == Width::Narrow {
            let entries = &self.narrow[place];
            return Ok(groups
                .map(|(times, cells)| u128::from(times) * u128::from(add(entries, cells)))
                .sum::<u128>()
                .into());
        }
        let mut total = UBig::ZERO;
        for (times, cells) in groups {
            for row in cells.chunk_by(|a, b| a.major == b.major) {
                let sum = match minor.width {
                    Width::Narrow => add(&self.narrow[place.clone()], row).into(),
                    Width::Wide => add(&self.wide[place.clone()], row).into(),
                    Width::Big => add(&self.big[place.clone()], row),
                };
                let factor =
                    major.map_or(times.into(), |major| self.get(major, row[0].major) * times);
                fuel.charge(row.len() * (1 + minor.bits() / 256) + product_work(&sum, &factor))?;
                total += sum * factor;
            }
        }
        Ok(total)
    }

    /// Appends each entry divided by the sum, as a double that is rounded down. The error is less than 8 epsilons of
    /// the quotient, or less than 1e-300.
    pub fn round(&self, weights: Weights, chances: &mut Vec<f64>) {
        let (place, end) = (weights.place(), weights.place().end);
        match weights.width {
            Width::Narrow => chances.extend(
                self.narrow[place].iter().map(|&n| Bounds::ratio(n, self.narrow[end]).lower),
            ),
            Width::Wide => chances.extend(
                self.wide[place]
                    .iter()
                    .map(|&n| Bounds::big_ratio(&n.into(), &self.wide[end].into()).lower),
            ),
            Width::Big => chances
                .extend(self.big[place].iter().map(|n| Bounds::big_ratio(n, &self.big[end]).lower)),
        }
    }

    /// All products of an entry of `major` and one of `minor`, with the latter changing fastest.
    pub fn kronecker(
        &mut self,
        major: Weights,
        minor: Weights,
        fuel: &mut Fuel,
    ) -> Result<Weights, Limit> {
        let width = Width::holding(major.bits() + minor.bits());
        let work = 1 + (major.bits() / 256).saturating_mul(minor.bits() / 64);
        let (major, minor) =
            (self.convert(major, width).place(), self.convert(minor, width).place());
        let start = with_store!(self, width, |store| kronecker(store, major, minor, work, fuel)?);
        Ok(self.close(width, start))
    }

    pub fn select(&mut self, weights: Weights, indices: &[u32]) -> Weights {
        let places = indices.iter().map(|&index| weights.start + index as usize);
        self.append(weights.width, |arena| {
            with_store!(arena, weights.width, |store| places
                .for_each(|at| store.extend_from_within(at..=at)));
        })
    }

    /// Whether the product of the entries `a` equals that of the entries `b`.
    pub fn products_agree(
        &self,
        weights: Weights,
        a: [u32; 2],
        b: [u32; 2],
        fuel: &mut Fuel,
    ) -> Result<bool, Limit> {
        fuel.charge(1 + (weights.bits() / 128).pow(2))?;
        if weights.width == Width::Narrow {
            let entries = &self.narrow[weights.place()];
            let product = |[i, j]: [u32; 2]| {
                u128::from(entries[i as usize]) * u128::from(entries[j as usize])
            };
            return Ok(product(a) == product(b));
        }
        let product = |[i, j]: [u32; 2]| self.get(weights, i) * self.get(weights, j);
        Ok(product(a) == product(b))
    }

    /// Divides a vector, in place, by its greatest common divisor, which divides `multiple` if that is given.
    /// The result has the narrowest width that holds its sum.
    pub fn reduce(
        &mut self,
        mut weights: Weights,
        multiple: Option<&UBig>,
        fuel: &mut Fuel,
    ) -> Result<Weights, Limit> {
        let place = weights.place();
        let divided = match weights.width {
            Width::Narrow => reduce_words(&mut self.narrow[place.clone()]),
            Width::Wide => reduce_words(&mut self.wide[place.clone()]),
            Width::Big => reduce_big(&mut self.big[place.clone()], multiple, fuel)?,
        };
        if divided {
            weights.bits = narrow(with_store!(self, weights.width, |store| add_up(
                &mut store[place.start..=place.end]
            )));
        }
        Ok(self.convert(weights, Width::holding(weights.bits())))
    }
}

trait Weight: Clone + for<'a> AddAssign<&'a Self> + Default {
    fn bits(&self) -> usize;
    fn multiply(
        matrix: &Matrix,
        input: &[Self],
        output: &mut [Self],
        fuel: &mut Fuel,
    ) -> Result<(), Limit>;
}

impl<W: Word> Weight for W {
    fn bits(&self) -> usize {
        8 * size_of::<W>() - self.leading_zeros() as usize
    }

    fn multiply(
        matrix: &Matrix,
        input: &[Self],
        output: &mut [Self],
        _: &mut Fuel,
    ) -> Result<(), Limit> {
        matrix.on_words(input, output);
        Ok(())
    }
}

impl Weight for UBig {
    fn bits(&self) -> usize {
        self.bit_len()
    }

    fn multiply(
        matrix: &Matrix,
        input: &[Self],
        output: &mut [Self],
        fuel: &mut Fuel,
    ) -> Result<(), Limit> {
        matrix.on_big(input, output, fuel)
    }
}

/// A machine word that holds weights.
pub(crate) trait Word:
    num_traits::PrimInt
    + Default
    + From<u64>
    + TryFrom<UBig>
    + Into<UBig>
    + Into<u128>
    + num_traits::WrappingMul
    + num_traits::WrappingSub
    + for<'a> AddAssign<&'a Self>
{
    /// The greatest common divisor of two odd numbers.
    fn odd_gcd(self, other: Self) -> Self;
}

impl Word for u64 {
    #[inline]
    fn odd_gcd(mut self, mut other: Self) -> Self {
        while self != other {
            let difference = self.abs_diff(other);
            (self, other) =
                (self.min(other), difference >> self.wrapping_sub(other).trailing_zeros());
        }
        self
    }
}

impl Word for u128 {
    #[inline]
    fn odd_gcd(mut self, mut other: Self) -> Self {
        while self != other {
            if let (Ok(a), Ok(b)) = (u64::try_from(self), u64::try_from(other)) {
                return a.odd_gcd(b).into();
            }
            let difference = self.abs_diff(other);
            (self, other) = (self.min(other), difference >> difference.trailing_zeros());
        }
        self
    }
}

/// Sets the last entry to the sum of the others, and returns the number of bits of that sum.
#[inline]
fn add_up<W: Weight>(entries: &mut [W]) -> usize {
    let (last, others) = entries.split_last_mut().expect("room for the sum");
    let mut total = W::default();
    others.iter().for_each(|entry| total += entry);
    *last = total;
    last.bits()
}

/// The work of one multiplication, at most.
pub(super) fn product_work(a: &UBig, b: &UBig) -> usize {
    2 + a.as_words().len() * b.as_words().len() / 4
}

/// Appends the Kronecker product of two vectors in the store, charging `work` for each entry. Returns where the
/// product starts.
fn kronecker<W>(
    store: &mut Vec<W>,
    major: Range<usize>,
    minor: Range<usize>,
    work: usize,
    fuel: &mut Fuel,
) -> Result<usize, Limit>
where
    for<'a> &'a W: Mul<Output = W>,
{
    let start = store.len();
    store.reserve(major.len() * minor.len() + 1);
    for i in major {
        for j in minor.clone() {
            fuel.charge(work)?;
            store.push(&store[i] * &store[j]);
        }
    }
    Ok(start)
}

/// Divides the entries by their greatest common divisor. Returns whether that was more than 1.
pub(super) fn reduce_words<W: Word>(entries: &mut [W]) -> bool {
    let odd = |n: W| n >> n.trailing_zeros() as usize;
    let twos = entries.iter().fold(W::zero(), |all, &entry| all | entry).trailing_zeros() as usize;
    let Some((&first, others)) = entries.split_first() else { return false };
    let (mut divisor, mut rest) = (odd(first), others);
    // The first entry seldom divides the second, so their gcd is taken at once, without the test of divisibility
    // below.
    if let [second, others @ ..] = rest {
        let (low, high) = (divisor.min(odd(*second)), divisor.max(odd(*second)));
        let remainder = high % low;
        (divisor, rest) =
            (if remainder.is_zero() { low } else { low.odd_gcd(odd(remainder)) }, others);
    }
    while !divisor.is_one() {
        // Multiplying by the modular inverse of an odd divisor maps each of its multiples to the exact quotient, and
        // every other word to more than `most`. So one multiplication both tests and divides.
        let (inverse, most) = (inverse(divisor), W::max_value() / divisor);
        let Some(at) = rest.iter().position(|entry| entry.wrapping_mul(&inverse) > most) else {
            entries.iter_mut().for_each(|entry| *entry = (*entry >> twos).wrapping_mul(&inverse));
            return true;
        };
        (divisor, rest) = (divisor.odd_gcd(odd(rest[at] % divisor)), &rest[at + 1..]);
    }
    if twos > 0 {
        entries.iter_mut().for_each(|entry| *entry = *entry >> twos);
    }
    twos > 0
}

/// The inverse of an odd number modulo the size of the word, by Newton's method.
#[inline]
fn inverse<W: Word>(odd: W) -> W {
    let (two, mut inverse) = (W::one() + W::one(), odd);
    // An odd number is its own inverse modulo 8, and each step doubles the number of correct bits.
    for _ in 1..(8 * size_of::<W>()).ilog2() {
        inverse = inverse.wrapping_mul(&two.wrapping_sub(&odd.wrapping_mul(&inverse)));
    }
    inverse
}

fn reduce_big(
    entries: &mut [UBig],
    multiple: Option<&UBig>,
    fuel: &mut Fuel,
) -> Result<bool, Limit> {
    let mut divisor = multiple.unwrap_or(&entries[0]).clone();
    for entry in &*entries {
        fuel.charge(product_work(&divisor, entry))?;
        divisor = gcd(&divisor, entry, fuel.budget)?;
        if divisor.is_one() {
            return Ok(false);
        }
    }
    for entry in entries {
        fuel.charge(product_work(&divisor, entry))?;
        *entry /= &divisor;
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::budget::Budget;

    #[test]
    fn words_are_divided_by_their_greatest_common_divisor() {
        fn check<W: Word + std::fmt::Debug>(coprime: &[u64], divisor: W) {
            let times = |by: W| coprime.iter().map(|&n| by * n.into()).collect::<Vec<_>>();
            let mut entries = times(divisor);
            assert_eq!(reduce_words(&mut entries), !divisor.is_one());
            assert_eq!(entries, times(W::one()));
        }
        for coprime in [&[1][..], &[9, 2], &[105, 105, 210, 35, 21, 15], &[6, 12, 3, 4]] {
            for divisor in [1, 2, 3, 40, 3_u64.pow(33), u64::MAX / 210] {
                check(coprime, divisor);
                check(coprime, u128::from(divisor) * u128::from(u64::MAX));
            }
        }
    }

    #[test]
    fn each_operation_on_long_weights_sees_an_interrupt() {
        let mut arena = Arena::default();
        let entries = (1..=64_u8).map(|n| UBig::from(3_u8).pow(100_000) * n);
        let long = arena.append(Width::Big, |arena| arena.big.extend(entries));
        let mut sum = Matrix::new(1, 64);
        (0..64).for_each(|column| sum.add(0, column, UBig::ONE));
        let budget = Budget::default().with_interrupt(std::sync::Arc::new(true.into()));
        let fuel = || Fuel::unlimited(&budget);
        let stops = [
            arena.multiply(&sum, long, &mut fuel()).err(),
            arena.kronecker(long, long, &mut fuel()).err(),
            arena.reduce(long, None, &mut fuel()).err(),
            arena.products_agree(long, [0, 1], [2, 3], &mut fuel()).err(),
        ];
        assert_eq!(stops, [Some(Limit::Interrupt); 4]);
    }
}
