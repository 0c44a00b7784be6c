//! Vectors of positive integers, in machine words while their sum fits in one.
//!
//! No weight exceeds the sum of its vector, and the sum of a result is bounded before it is computed.
//! So the width is chosen once for each step, and inner loops need no check for overflow.

use std::ops::{AddAssign, DivAssign, Mul, Range, Rem};

use dashu_int::UBig;
use dashu_int::ops::{BitTest, Gcd};

use super::matrix::Matrix;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Width {
    Narrow,
    Wide,
    Big,
}

impl Width {
    pub fn holding(bits: usize) -> Self {
        match bits {
            ..=64 => Self::Narrow,
            65..=128 => Self::Wide,
            _ => Self::Big,
        }
    }
}

/// A vector in an [`Arena`].
#[derive(Clone, Debug)]
pub(super) struct Weights {
    pub width: Width,
    pub place: Range<usize>,
    pub total: UBig,
}

impl Weights {
    pub fn bits(&self) -> usize {
        self.total.bit_len()
    }
}

/// The vectors of one expansion. Clearing it keeps its memory, so steps do not allocate.
#[derive(Debug, Default)]
pub(super) struct Arena {
    pub narrow: Vec<u64>,
    pub wide: Vec<u128>,
    pub big: Vec<UBig>,
    /// The words on the heap behind `big`, roughly.
    spilled: usize,
}

/// Runs the same code on the store of whichever width.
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
    pub fn clear(&mut self) {
        self.narrow.clear();
        self.wide.clear();
        self.big.clear();
        self.spilled = 0;
    }

    /// The words in use. It depends only on the steps made, not on the machine.
    pub fn size(&self) -> usize {
        self.narrow.len() + 2 * self.wide.len() + self.spilled
    }

    pub fn get(&self, weights: &Weights, index: usize) -> UBig {
        let at = weights.place.start + index;
        match weights.width {
            Width::Narrow => self.narrow[at].into(),
            Width::Wide => self.wide[at].into(),
            Width::Big => self.big[at].clone(),
        }
    }

    /// Appends with `fill`, and returns what was appended.
    pub fn append(&mut self, width: Width, fill: impl FnOnce(&mut Self)) -> Weights {
        let start = with_store!(self, width, |store| store.len());
        fill(self);
        let (place, total) =
            with_store!(self, width, |store| (start..store.len(), sum(&store[start..])));
        if width == Width::Big {
            self.spilled += place.len() * total.as_words().len();
        }
        Weights { width, place, total }
    }

    pub fn one(&mut self) -> Weights {
        self.append(Width::Narrow, |arena| arena.narrow.push(1))
    }

    /// The same numbers in a width that holds `bits` bits.
    fn fit(&mut self, weights: &Weights, bits: usize) -> (Width, Range<usize>) {
        let (width, place) = (Width::holding(bits), weights.place.clone());
        if width <= weights.width {
            return (weights.width, place);
        }
        let widened =
            self.append(width, |Self { narrow, wide, big, .. }| match (weights.width, width) {
                (Width::Narrow, Width::Wide) => {
                    wide.extend(narrow[place].iter().map(|&n| u128::from(n)))
                }
                (Width::Narrow, _) => big.extend(narrow[place].iter().map(|&n| UBig::from(n))),
                _ => big.extend(wide[place].iter().map(|&n| UBig::from(n))),
            });
        (width, widened.place)
    }

    /// Widens a vector, if need be, so that it can be multiplied by anything up to `growth`.
    pub fn prepare(&mut self, weights: &mut Weights, growth: &UBig) {
        let bits = weights.bits() + growth.bit_len();
        // The product may be a bit shorter than its factors together, which is worth knowing only at a boundary.
        let bits =
            if matches!(bits, 65 | 129) { (&weights.total * growth).bit_len() } else { bits };
        (weights.width, weights.place) = self.fit(weights, bits);
    }

    /// The product with a matrix, for whose growth the input has been prepared.
    pub fn multiply(&mut self, matrix: &Matrix, input: &Weights) -> Weights {
        self.append(input.width, |arena| {
            with_store!(arena, input.width, |store| {
                let start = store.len();
                store.resize(start + matrix.rows(), Default::default());
                let (old, new) = store.split_at_mut(start);
                Weight::multiply(matrix, &old[input.place.clone()], new);
            });
        })
    }

    /// All products of an entry of `major` and one of `minor`, with the latter changing fastest.
    pub fn kronecker(&mut self, major: &Weights, minor: &Weights) -> Weights {
        let needed = major.bits() + minor.bits();
        let bits = needed.max(64 * major.width.max(minor.width) as usize + 1);
        let ((width, major), (_, minor)) = (self.fit(major, bits), self.fit(minor, bits));
        self.append(width, |arena| {
            with_store!(arena, width, |store| kronecker(store, major, minor))
        })
    }

    pub fn select(&mut self, weights: &Weights, indices: &[u32]) -> Weights {
        let places = indices.iter().map(|&index| weights.place.start + index as usize);
        self.append(weights.width, |arena| {
            with_store!(arena, weights.width, |store| places
                .for_each(|at| store.extend_from_within(at..=at)));
        })
    }

    /// Whether the product of the entries `a` equals that of the entries `b`.
    pub fn products_agree(&self, weights: &Weights, a: [u32; 2], b: [u32; 2]) -> bool {
        if weights.width == Width::Narrow {
            let entries = &self.narrow[weights.place.clone()];
            let product = |[i, j]: [u32; 2]| {
                u128::from(entries[i as usize]) * u128::from(entries[j as usize])
            };
            return product(a) == product(b);
        }
        let product =
            |[i, j]: [u32; 2]| self.get(weights, i as usize) * self.get(weights, j as usize);
        product(a) == product(b)
    }

    /// Divides a vector by its greatest common divisor, which is known to divide `seed` if that is given.
    pub fn reduce(&mut self, weights: &mut Weights, seed: Option<&UBig>) {
        let place = weights.place.clone();
        match weights.width {
            Width::Narrow => reduce_words(&mut self.narrow[place], &mut weights.total),
            Width::Wide => reduce_words(&mut self.wide[place], &mut weights.total),
            Width::Big => {
                let entries = &mut self.big[place];
                let mut divisor = seed.unwrap_or(&entries[0]).clone();
                for entry in entries.iter() {
                    divisor = divisor.gcd(entry);
                    if divisor.is_one() {
                        return self.shrink(weights);
                    }
                }
                entries.iter_mut().chain([&mut weights.total]).for_each(|entry| *entry /= &divisor);
            }
        }
        self.shrink(weights);
    }

    fn shrink(&mut self, weights: &mut Weights) {
        let width = Width::holding(weights.bits());
        if width < weights.width {
            let old = weights.clone();
            *weights = self.append(width, |arena| {
                for index in 0..old.place.len() {
                    let entry =
                        u128::try_from(arena.get(&old, index)).expect("no entry exceeds the sum");
                    if width == Width::Wide {
                        arena.wide.push(entry)
                    } else {
                        arena.narrow.push(entry as u64)
                    }
                }
            });
        }
    }
}

trait Weight: Clone + for<'a> AddAssign<&'a Self> + Into<UBig> + Default {
    fn multiply(matrix: &Matrix, input: &[Self], output: &mut [Self]);
}

impl<W: Word> Weight for W {
    fn multiply(matrix: &Matrix, input: &[Self], output: &mut [Self]) {
        matrix.on_words(input, output);
    }
}

impl Weight for UBig {
    fn multiply(matrix: &Matrix, input: &[Self], output: &mut [Self]) {
        matrix.on_big(input, output);
    }
}

/// A machine word that holds weights.
pub(super) trait Word:
    num_traits::PrimInt
    + Default
    + From<u64>
    + Into<UBig>
    + TryFrom<UBig>
    + DivAssign
    + Rem
    + for<'a> AddAssign<&'a Self>
{
    /// The greatest common divisor of two odd numbers.
    fn odd_gcd(self, other: Self) -> Self;
}

impl Word for u64 {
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

fn sum<W: Weight>(entries: &[W]) -> UBig {
    let mut total = W::default();
    entries.iter().for_each(|entry| total += entry);
    total.into()
}

fn kronecker<W>(store: &mut Vec<W>, major: Range<usize>, minor: Range<usize>)
where
    for<'a> &'a W: Mul<Output = W>,
{
    store.reserve(major.len() * minor.len());
    for i in major {
        for j in minor.clone() {
            store.push(&store[i] * &store[j]);
        }
    }
}

fn reduce_words<W: Word>(entries: &mut [W], total: &mut UBig) {
    let odd = |n: W| n >> n.trailing_zeros() as usize;
    let twos = entries.iter().fold(W::zero(), |all, &entry| all | entry).trailing_zeros() as usize;
    let mut divisor = odd(entries[0]);
    for &entry in &entries[1..] {
        if divisor.is_one() {
            break;
        }
        let rest = entry % divisor;
        if !rest.is_zero() {
            divisor = divisor.odd_gcd(odd(rest));
        }
    }
    if !divisor.is_one() {
        entries.iter_mut().for_each(|entry| *entry /= divisor << twos);
    } else if twos > 0 {
        entries.iter_mut().for_each(|entry| *entry = *entry >> twos);
    } else {
        return;
    }
    *total = sum(entries);
}
