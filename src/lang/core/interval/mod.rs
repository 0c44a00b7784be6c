//! Interval arithmetic for the operators on quantities, in exact fractions or in doubles that are rounded outward.
//!
//! The simulation has interval arithmetic of its own on purpose, so that its agreement with the engines is evidence.

#[cfg(test)]
mod tests;

use std::cmp::Ordering;

use num_bigint::Sign;
use num_traits::{Signed, Zero};

use super::Arith;
use super::range::ValueRange;
use crate::base::number::{Bounds, Exact, Rational, natural};

/// A type for the ends of intervals: numbers, with an infinity on each side.
pub(crate) trait Endpoint: Clone + PartialOrd {
    const INFINITY: Self;
    const NEG_INFINITY: Self;

    fn zero() -> Self;

    /// How the end compares with 0.
    fn sign(&self) -> Option<Ordering>;

    /// The sum, difference, product or quotient, or the nearest number that the type has.
    ///
    /// An infinite end stands for ever larger finite values. So a product with 0 is 0, and so is a quotient
    /// by an infinity. No divisor is 0, and infinities never cancel in a sum or a difference.
    fn combine(&self, op: Arith, right: &Self) -> Self;

    /// At most the true value of what [`Self::combine`] has rounded to this number.
    fn down(self) -> Self;

    /// At least the true value of what [`Self::combine`] has rounded to this number.
    fn up(self) -> Self;
}

/// A closed interval that holds a finite number. An infinite end means that there is no bound on that side.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Interval<E = Exact> {
    pub lower: E,
    pub upper: E,
}

fn min<E: Endpoint>(a: E, b: E) -> E {
    if b < a { b } else { a }
}

fn max<E: Endpoint>(a: E, b: E) -> E {
    if b > a { b } else { a }
}

impl<E: Endpoint> Interval<E> {
    pub const ANY: Self = Self { lower: E::NEG_INFINITY, upper: E::INFINITY };

    /// The least interval that includes both.
    pub fn hull(self, other: Self) -> Self {
        Self { lower: min(self.lower, other.lower), upper: max(self.upper, other.upper) }
    }

    /// The intersection of two intervals that hold the same number.
    pub fn meet(self, other: Self) -> Self {
        Self { lower: max(self.lower, other.lower), upper: min(self.upper, other.upper) }
    }

    pub fn is_non_negative(&self) -> bool {
        self.lower.sign().is_some_and(Ordering::is_ge)
    }

    pub fn is_non_positive(&self) -> bool {
        self.upper.sign().is_some_and(Ordering::is_le)
    }

    /// An interval that holds [`Arith::on_rationals`] of any numbers from the two intervals.
    #[inline]
    pub fn apply(&self, op: Arith, right: &Self) -> Self {
        let (a, b) = (self, right);
        let outward = |lower: E, upper: E| Self { lower: lower.down(), upper: upper.up() };
        let excludes_zero = || b.lower > E::zero() || b.upper < E::zero();
        match op {
            Arith::Add => outward(a.lower.combine(op, &b.lower), a.upper.combine(op, &b.upper)),
            Arith::Sub => outward(a.lower.combine(op, &b.upper), a.upper.combine(op, &b.lower)),
            Arith::Mul if a.is_non_negative() && b.is_non_negative() => {
                outward(a.lower.combine(op, &b.lower), a.upper.combine(op, &b.upper))
            }
            // The reciprocal is then known only by its sign. Since x / 0 is 0, it can be 0 too.
            Arith::Div if !excludes_zero() => {
                let lower = if b.is_non_negative() { E::zero() } else { E::NEG_INFINITY };
                let upper = if b.is_non_positive() { E::zero() } else { E::INFINITY };
                a.corners(Arith::Mul, &Self { lower, upper })
            }
            Arith::Mul if a.is_non_positive() && b.is_non_negative() => {
                outward(a.lower.combine(op, &b.upper), a.upper.combine(op, &b.lower))
            }
            Arith::Mul | Arith::Div => a.corners(op, b),
            // A remainder lies between 0 and the divisor, except that x % 0 is x.
            Arith::Rem => {
                let between = b.clone().hull(Self { lower: E::zero(), upper: E::zero() });
                if excludes_zero() { between } else { between.hull(a.clone()) }
            }
            Arith::Min | Arith::Max => {
                let pick = if op == Arith::Min { min } else { max };
                let (a, b) = (a.clone(), b.clone());
                Self { lower: pick(a.lower, b.lower), upper: pick(a.upper, b.upper) }
            }
        }
    }

    /// Applies an operator that is monotone in each operand, and so has its extremes at the corners.
    #[inline]
    fn corners(&self, op: Arith, right: &Self) -> Self {
        let edge = |left: &E| {
            let (a, b) = (left.combine(op, &right.lower), left.combine(op, &right.upper));
            if a <= b { Self { lower: a, upper: b } } else { Self { lower: b, upper: a } }
        };
        let Self { lower, upper } = edge(&self.lower).hull(edge(&self.upper));
        Self { lower: lower.down(), upper: upper.up() }
    }
}

impl Interval {
    pub fn point(number: Rational) -> Self {
        Self { lower: Exact::Finite(number.clone()), upper: Exact::Finite(number) }
    }

    /// The lower end, unless it is infinite.
    pub fn least(&self) -> Option<&Rational> {
        if let Exact::Finite(lower) = &self.lower { Some(lower) } else { None }
    }

    /// The upper end, unless it is infinite.
    pub fn greatest(&self) -> Option<&Rational> {
        if let Exact::Finite(upper) = &self.upper { Some(upper) } else { None }
    }

    /// An interval that holds every power of a number from this one, with a natural exponent.
    pub fn powers(&self) -> Self {
        match self.is_non_negative() {
            true if self.upper <= Exact::Finite(natural(1)) => ValueRange::BOOLEAN.into(),
            true => ValueRange::ANY.into(),
            false => Self::ANY,
        }
    }

    /// The narrowest bounds in doubles that include the interval.
    pub fn enclose(&self) -> Bounds {
        Bounds { lower: self.lower.enclose().lower, upper: self.upper.enclose().upper }
    }
}

impl Arith {
    /// [`Interval::apply`] in doubles, rounded outward.
    pub fn on_bounds(self, a: Bounds, b: Bounds) -> Bounds {
        let [a, b] = [a, b].map(|Bounds { lower, upper }| Interval { lower, upper });
        let Interval { lower, upper } = a.apply(self, &b);
        Bounds { lower, upper }
    }
}

impl From<ValueRange> for Interval {
    fn from(range: ValueRange) -> Self {
        let upper =
            if range.is_bounded() { Exact::Finite(natural(range.high)) } else { Exact::Infinite };
        Self { lower: Exact::Finite(natural(range.low)), upper }
    }
}

impl From<Bounds> for Interval {
    fn from(bounds: Bounds) -> Self {
        Self { lower: Exact::from_double(bounds.lower), upper: Exact::from_double(bounds.upper) }
    }
}

impl Endpoint for Exact {
    const INFINITY: Self = Self::Infinite;
    const NEG_INFINITY: Self = Self::NegativeInfinite;

    fn zero() -> Self {
        Self::Finite(Rational::zero())
    }

    fn sign(&self) -> Option<Ordering> {
        Some(match self {
            Self::NegativeInfinite => Ordering::Less,
            Self::Finite(number) => number.numer().sign().cmp(&Sign::NoSign),
            Self::Infinite => Ordering::Greater,
        })
    }

    fn combine(&self, op: Arith, right: &Self) -> Self {
        if let (Self::Finite(left), Self::Finite(right)) = (self, right) {
            return Self::Finite(op.on_rationals(left, right));
        }
        // With an infinite operand the result is 0 or infinite, and only the sign of the other operand matters.
        let stand_in = |end: &Self| match end {
            Self::Finite(number) => {
                f64::from(number.is_positive()) - f64::from(number.is_negative())
            }
            Self::Infinite => f64::INFINITY,
            Self::NegativeInfinite => f64::NEG_INFINITY,
        };
        Self::from_double(stand_in(self).combine(op, &stand_in(right)))
    }

    fn down(self) -> Self {
        self
    }

    fn up(self) -> Self {
        self
    }
}

impl Endpoint for f64 {
    const INFINITY: Self = f64::INFINITY;
    const NEG_INFINITY: Self = f64::NEG_INFINITY;

    fn zero() -> Self {
        0.0
    }

    #[inline]
    fn sign(&self) -> Option<Ordering> {
        self.partial_cmp(&0.0)
    }

    #[inline]
    fn combine(&self, op: Arith, right: &Self) -> Self {
        match op {
            Arith::Add => self + right,
            Arith::Sub => self - right,
            Arith::Mul if *self == 0.0 || *right == 0.0 => 0.0,
            Arith::Mul => self * right,
            Arith::Div if right.is_infinite() => 0.0,
            Arith::Div => self / right,
            Arith::Rem | Arith::Min | Arith::Max => {
                unreachable!("these take their ends from the operands")
            }
        }
    }

    fn down(self) -> Self {
        self.next_down()
    }

    fn up(self) -> Self {
        self.next_up()
    }
}
