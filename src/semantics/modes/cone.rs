//! Convex cones of beliefs, and proofs about them in outward-rounded arithmetic.
//!
//! A cone is the set of positive vectors `b` with `b[i] ≤ cap(i, j) · b[j]` for all `i` and `j`, so a cap is an upper
//! bound on the odds of two coordinates. Bayes' rule only rescales the caps, and no step of a program moves beliefs
//! further apart in these odds.

use std::cmp::Ordering;

use dashu_int::ops::UnsignedAbs;
use dashu_int::{IBig, UBig};
use smallvec::{SmallVec, smallvec};

use crate::base::number::Bounds;
use crate::lang::core::Comparison;

/// With more coordinates than this, the only cone is that of all beliefs.
pub(crate) const WIDEST: usize = 64;

/// A number for each coordinate of a belief.
pub(crate) type Vector = SmallVec<[f64; 4]>;

/// A set of signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signs(u8);

impl Signs {
    pub const NEGATIVE: Self = Self(1);
    pub const ZERO: Self = Self(2);
    pub const POSITIVE: Self = Self(4);
    pub const ANY: Self = Self(7);

    pub fn of(order: Ordering) -> Self {
        Self(1 << (order as i8 + 1))
    }

    /// The signs of `left − right` for which the comparison holds.
    pub fn satisfying(comparison: Comparison) -> Self {
        let orders = [Ordering::Less, Ordering::Equal, Ordering::Greater].into_iter();
        Self(orders.filter(|&order| comparison.holds(order)).map(|order| Self::of(order).0).sum())
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn complement(self) -> Self {
        Self(!self.0 & 7)
    }

    pub fn negated(self) -> Self {
        Self(self.0.reverse_bits() >> 5)
    }
}

/// A linear function of beliefs with coefficients of both signs.
#[derive(Clone, Debug)]
pub(crate) struct Form {
    pub exact: Vec<IBig>,
    /// Upper bounds on the coefficients and on their negations, scaled to at most 1.
    pub above: Vector,
    below: Vector,
}

impl Form {
    pub fn new(exact: Vec<IBig>) -> Self {
        let scale = exact.iter().map(UnsignedAbs::unsigned_abs).max().unwrap_or(UBig::ONE);
        let ends = exact.iter().map(|coefficient| {
            let Bounds { lower, upper } = Bounds::big_ratio(&coefficient.unsigned_abs(), &scale);
            if *coefficient < IBig::ZERO { (-lower, upper) } else { (upper, -lower) }
        });
        let (above, below) = ends.unzip();
        Self { exact, above, below }
    }
}

/// The beliefs for which a form, by its index in a list, has one of some signs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Test {
    pub form: usize,
    pub wanted: Signs,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Cone {
    size: usize,
    /// The matrix of caps, row by row. Each is positive or infinite. It may be empty for the cone of all beliefs.
    caps: Caps,
}

/// The caps of up to four coordinates need no allocation.
type Caps = SmallVec<[f64; 16]>;

impl Clone for Cone {
    /// Copies the caps as one slice. The derived `clone` would push them one by one, which is slower.
    #[inline]
    fn clone(&self) -> Self {
        Self { size: self.size, caps: Caps::from_slice(&self.caps) }
    }
}

impl Cone {
    pub fn all(size: usize) -> Self {
        Self { size, caps: Caps::new() }
    }

    /// The cone with the given positive caps off the diagonal.
    #[inline]
    pub fn new(size: usize, mut cap: impl FnMut(usize, usize) -> f64) -> Self {
        if size > WIDEST {
            return Self::all(size);
        }
        let mut caps: Caps = smallvec![1.0; size * size];
        for (i, row) in caps.chunks_exact_mut(size.max(1)).enumerate() {
            for (j, entry) in row.iter_mut().enumerate() {
                *entry = if i == j { 1.0 } else { cap(i, j) };
            }
        }
        Self { size, caps }
    }

    /// The narrowest cone that contains one belief.
    pub fn around(point: &[UBig]) -> Self {
        Self::new(point.len(), |i, j| Bounds::big_ratio(&point[i], &point[j]).upper)
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn is_all(&self) -> bool {
        self.caps.is_empty()
    }

    #[inline]
    pub fn cap(&self, i: usize, j: usize) -> f64 {
        let unbounded = if i == j { 1.0 } else { f64::INFINITY };
        self.caps.get(i * self.size + j).copied().unwrap_or(unbounded)
    }

    /// Whether each cap is at least that of `other`, so that this cone contains it.
    pub fn holds(&self, other: &Self) -> bool {
        self.is_all() || pairs(self.size).all(|(i, j)| other.cap(i, j) <= self.cap(i, j))
    }

    pub fn hull(&self, other: &Self) -> Self {
        Self::new(self.size, |i, j| self.cap(i, j).max(other.cap(i, j)))
    }

    pub fn meet(&self, other: &Self) -> Self {
        Self::new(self.size, |i, j| self.cap(i, j).min(other.cap(i, j)))
    }

    /// The signs that a form can have in the cone.
    pub fn signs(&self, form: &Form) -> Signs {
        if self.is_all() {
            Signs::ANY
        } else if self.peaks(&form.above).any(|peak| peak < 0.0) {
            Signs::NEGATIVE
        } else if self.peaks(&form.below).any(|peak| peak < 0.0) {
            Signs::POSITIVE
        } else {
            Signs::ANY
        }
    }

    /// Whether `weights · b ≤ 0` is proved for all of the cone.
    pub fn keeps_below(&self, weights: &[f64]) -> bool {
        if self.is_all() {
            return weights.iter().all(|&weight| weight <= 0.0);
        }
        self.peaks(weights).any(|peak| peak <= 0.0)
    }

    /// A cone that contains every belief of this one that passes the tests, or `None` if it is proved that none does.
    /// It clips even by a test that all beliefs pass, which makes the result monotone in the caps.
    pub fn restrict(&self, tests: &[Test], forms: &[Form]) -> Option<Self> {
        let mut cone = self.clone();
        for &Test { form, wanted } in tests {
            if !cone.signs(&forms[form]).meets(wanted) {
                return None;
            }
            if !wanted.meets(Signs::NEGATIVE) {
                cone = cone.clip(&forms[form].above);
            }
            if !wanted.meets(Signs::POSITIVE) {
                cone = cone.clip(&forms[form].below);
            }
        }
        Some(cone)
    }

    /// Upper bounds on `weights · b`. Each is divided by some positive quantity, so only its sign means anything. They
    /// use different sets of caps: those between neighbouring coordinates, those that involve one pivot, and a
    /// matching.
    fn peaks(&self, weights: &[f64]) -> impl Iterator<Item = f64> {
        let last = self.size - 1;
        let chain = (0..last)
            .rev()
            .fold(weights[last], |tail, k| add(weights[k], self.scaled(tail, k + 1, k)));
        let stars = (0..if self.size > 2 { self.size } else { 0 })
            .map(|pivot| self.star(weights, pivot, |_| true));
        let matching = (self.size > 3).then_some(weights).into_iter().map(|w| self.matching(w));
        std::iter::once(chain).chain(stars).chain(matching)
    }

    /// An upper bound on the sum of the chosen terms of `weights · b`, divided by `b[pivot]`.
    #[inline]
    fn star(&self, weights: &[f64], pivot: usize, chosen: impl Fn(f64) -> bool) -> f64 {
        let terms = weights.iter().enumerate().filter(|&(_, &weight)| chosen(weight));
        terms.fold(0.0, |sum, (k, &weight)| add(sum, self.scaled(weight, k, pivot)))
    }

    /// Matches each positive term with a negative one, in order, and gives the greatest sum of a group.
    /// This suits a guard on one variable when nothing is known of another.
    fn matching(&self, weights: &[f64]) -> f64 {
        let places = |sign: f64| (0..self.size).filter(move |&k| weights[k] * sign > 0.0);
        let mut groups: SmallVec<[_; 8]> = places(-1.0).map(|k| (k, weights[k])).collect();
        let (positives, count) = (places(1.0).count(), groups.len());
        if count == 0 {
            return f64::INFINITY;
        }
        for (turn, k) in places(1.0).enumerate() {
            let (pivot, balance) = &mut groups[turn * count / positives];
            *balance = add(*balance, self.scaled(weights[k], k, *pivot));
        }
        groups.iter().map(|group| group.1).fold(f64::NEG_INFINITY, f64::max)
    }

    /// An upper bound on `weight · b[k] / b[unit]`.
    #[inline]
    fn scaled(&self, weight: f64, k: usize, unit: usize) -> f64 {
        if weight > 0.0 {
            (weight * self.cap(k, unit)).next_up()
        } else {
            (weight / self.cap(unit, k)).next_up().min(0.0)
        }
    }

    /// Intersects the cone with the half-space `weights · b ≥ 0`, from outside. There, the negative terms are at most
    /// the positive ones in magnitude. The former are at least a multiple of `b[i]` and the latter at most a multiple
    /// of `b[j]`, which gives a new cap on `b[i] / b[j]`.
    fn clip(&self, weights: &[f64]) -> Self {
        if self.size > WIDEST {
            return self.clone();
        }
        let cone = self.chained();
        let side = |sign: f64| -> Vector {
            (0..self.size).map(|unit| cone.star(weights, unit, |w| w * sign > 0.0)).collect()
        };
        let (negative, positive) = (side(-1.0), side(1.0));
        Self::new(self.size, |i, j| match -negative[i] {
            least if least > 0.0 => cone.cap(i, j).min((positive[j] / least).next_up()),
            _ => cone.cap(i, j),
        })
    }

    /// The same cone, with each cap tightened by the product of the caps between neighbouring coordinates.
    fn chained(&self) -> Self {
        let mut cone = Self::new(self.size, |i, j| self.cap(i, j));
        for apart in 2..self.size {
            for (low, high) in (0..).zip(apart..self.size) {
                for (i, j) in [(low, high), (high, low)] {
                    let via = (cone.cap(i, low + 1) * cone.cap(low + 1, j)).next_up();
                    cone.caps[i * self.size + j] = cone.cap(i, j).min(via);
                }
            }
        }
        cone
    }
}

/// All ordered pairs of different coordinates.
#[inline]
pub(crate) fn pairs(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(move |i| (0..size - 1).map(move |j| (i, j + usize::from(j >= i))))
}

/// An upper bound on `a + b`. A floating-point sum of 0 is exact, so it is not rounded up.
#[inline]
pub(crate) fn add(a: f64, b: f64) -> f64 {
    let sum = a + b;
    if sum == 0.0 { 0.0 } else { sum.next_up() }
}
