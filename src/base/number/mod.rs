//! Exact numbers, and the doubles that enclose them.
//!
//! The language's fractions are num-rational's, whose arithmetic takes quadratic time and cannot be
//! interrupted. Inner loops and numbers of any length use dashu's integers, which stay off the heap
//! up to 128 bits.

mod gcd;
mod scaled;

use std::fmt;

use dashu_int::ops::UnsignedAbs;
use dashu_int::{IBig, UBig, Word};
use dashu_ratio::{RBig, Relaxed};
use num_bigint::{BigInt, BigUint};
use num_traits::Signed;

use crate::base::budget::{Budget, Limit};
pub(crate) use gcd::{gcd, lcm, lowest_terms};
pub(crate) use scaled::Scaled;

/// An exact fraction.
pub type Rational = num_rational::BigRational;

/// An exact value of a query: a fraction, or an infinity. They are ordered as numbers are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exact {
    /// The value of a reward whose expected losses are infinite.
    NegativeInfinite,
    /// A fraction in lowest terms.
    Finite(Rational),
    /// An infinite expected reward.
    Infinite,
}

impl Exact {
    /// The value of a double that is not NaN.
    pub(crate) fn from_double(value: f64) -> Self {
        let infinite = if value > 0.0 { Self::Infinite } else { Self::NegativeInfinite };
        RBig::try_from(value).map_or(infinite, |it| Self::Finite(from_fast(&it)))
    }

    /// The doubles just below and above the value.
    pub(crate) fn enclose(&self) -> Bounds {
        match self {
            Self::Finite(value) => Bounds::around(value),
            Self::Infinite => Bounds::point(f64::INFINITY),
            Self::NegativeInfinite => Bounds::point(f64::NEG_INFINITY),
        }
    }
}

impl fmt::Display for Exact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Finite(value) if value.numer().bits().max(value.denom().bits()) < 1 << 12 => {
                value.fmt(f)
            }
            Self::Finite(value) => f.write_str(&to_text(value)),
            Self::Infinite => f.write_str("inf"),
            Self::NegativeInfinite => f.write_str("-inf"),
        }
    }
}

/// A closed interval that holds a true value. Either end may be infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    /// At most the true value.
    pub lower: f64,
    /// At least the true value.
    pub upper: f64,
}

impl Bounds {
    /// The bounds on a query that is never negative, before any work.
    pub(crate) const UNKNOWN: Self = Self { lower: 0.0, upper: f64::INFINITY };
    /// The bounds on a query that may be negative, before any work.
    pub(crate) const ANY: Self = Self { lower: f64::NEG_INFINITY, upper: f64::INFINITY };
    pub(crate) const ZERO: Self = Self::point(0.0);

    pub(crate) const fn point(value: f64) -> Self {
        Self { lower: value, upper: value }
    }

    /// Bounds on the negative of the value.
    pub(crate) fn negated(self) -> Self {
        Self { lower: -self.upper, upper: -self.lower }
    }

    /// The narrowest bounds on a fraction.
    pub(crate) fn around(value: &Rational) -> Self {
        Self::around_relaxed(&to_relaxed(value))
    }

    /// Like [`Self::around`], for a fraction that need not be in lowest terms.
    pub(crate) fn around_relaxed(value: &Relaxed) -> Self {
        let near = value.to_f64().value().clamp(f64::MIN, f64::MAX);
        let back = Relaxed::try_from(near).expect("clamped to a finite double");
        Self {
            lower: if back > *value { near.next_down() } else { near },
            upper: if back < *value { near.next_up() } else { near },
        }
    }

    /// Bounds on `numerator / denominator`, a few units in the last place wide. Zero stays zero.
    #[inline]
    pub(crate) fn ratio(numerator: u64, denominator: u64) -> Self {
        if numerator == 0 || numerator == denominator {
            return Self::point(if numerator == 0 { 0.0 } else { 1.0 });
        }
        let near = numerator as f64 / denominator as f64;
        match ((numerator | denominator) >> f64::MANTISSA_DIGITS, denominator.is_power_of_two()) {
            (0, true) => Self::point(near),
            (0, false) => Self::widened(near, 1),
            _ => Self::widened(near, 4),
        }
    }

    /// Like [`Self::ratio`], for integers of any size.
    #[inline]
    pub(crate) fn big_ratio(numerator: &UBig, denominator: &UBig) -> Self {
        match (numerator.try_into(), denominator.try_into()) {
            (Ok(top), Ok(bottom)) => Self::ratio(top, bottom),
            _ => Self::ratio_of_words(numerator.as_words(), denominator.as_words()),
        }
    }

    /// Like [`Self::big_ratio`], for the words of two integers, lowest first and with no leading zeros.
    pub(crate) fn ratio_of_words(numerator: &[Word], denominator: &[Word]) -> Self {
        if numerator.is_empty() || numerator == denominator {
            return Self::ratio(u64::from(!numerator.is_empty()), 1);
        }
        // The leading words hold more than 64 bits, or else all of the number.
        let leading = |words: &[Word]| {
            let (dropped, kept) =
                words.split_at(words.len().saturating_sub(size_of::<u128>() / size_of::<Word>()));
            let number =
                kept.iter().rev().fold(0, |high, &word| high << Word::BITS | u128::from(word));
            (number, dropped.len() as i64 * i64::from(Word::BITS))
        };
        let ((top, up), (bottom, down)) = (leading(numerator), leading(denominator));
        if let (Ok(top), Ok(bottom)) = (top.try_into(), bottom.try_into()) {
            return Self::ratio(top, bottom);
        }
        let Self { lower, upper } = Self::widened(top as f64 / bottom as f64, 4);
        match up - down {
            // Scaling by a power of two is exact while the result stays a normal double.
            shift @ -880..=880 => {
                let scale = f64::from_bits(((1023 + shift) as u64) << 52);
                Self { lower: lower * scale, upper: upper * scale }
            }
            ..=-1210 => Self { lower: 0.0, upper: 0.0_f64.next_up() },
            _ => Self::around_relaxed(&Relaxed::from_parts(
                UBig::from_words(numerator).into(),
                UBig::from_words(denominator),
            )),
        }
    }

    /// Encloses a positive normal double that is off by less than `steps` units in the last place.
    /// One step covers a single rounding; four cover three roundings and two truncations to 64 bits.
    #[inline]
    fn widened(near: f64, steps: u64) -> Self {
        let bits = near.to_bits();
        Self { lower: f64::from_bits(bits - steps), upper: f64::from_bits(bits + steps) }
    }

    /// The distance of the interval from 0.
    pub(crate) fn least_magnitude(self) -> f64 {
        self.lower.max(-self.upper).max(0.0)
    }

    /// The intersection of two intervals that hold the same value.
    pub(crate) fn meet(self, other: Self) -> Self {
        Self { lower: self.lower.max(other.lower), upper: self.upper.min(other.upper) }
    }

    /// The distance between the ends, which is 0 if both are infinite.
    pub fn width(self) -> f64 {
        if self.lower == self.upper { 0.0 } else { self.upper - self.lower }
    }
}

/// How close two bounds must be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precision {
    /// upper − lower ≤ ε · max(1, m), m being the least magnitude within the bounds.
    Absolute(f64),
    /// upper − lower ≤ ε · m.
    Relative(f64),
}

impl Default for Precision {
    fn default() -> Self {
        Self::Absolute(1e-6)
    }
}

impl Precision {
    /// The greatest width allowed for bounds whose least magnitude is `lower`.
    pub(crate) fn tolerance(self, lower: f64) -> f64 {
        match self {
            Self::Absolute(epsilon) => epsilon * lower.max(1.0),
            Self::Relative(epsilon) => epsilon * lower,
        }
    }

    pub(crate) fn is_met(self, bounds: Bounds) -> bool {
        bounds.lower == bounds.upper || bounds.width() <= self.tolerance(bounds.least_magnitude())
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        match self {
            Self::Absolute(epsilon) => Self::Absolute(epsilon * factor),
            Self::Relative(epsilon) => Self::Relative(epsilon * factor),
        }
    }
}

/// Narrows an index to the 32 bits that ids have.
#[inline]
pub(crate) fn narrow(index: usize) -> u32 {
    u32::try_from(index).expect("builders stop before ids run out")
}

pub(crate) fn natural(n: u64) -> Rational {
    Rational::from_integer(n.into())
}

/// The magnitude of an integer, as dashu's type.
pub(crate) fn to_ubig(n: &BigInt) -> UBig {
    u64::try_from(n.magnitude())
        .map_or_else(|_| UBig::from_le_bytes(&n.magnitude().to_bytes_le()), UBig::from)
}

pub(crate) fn from_ubig(n: &UBig) -> BigInt {
    u64::try_from(n).map_or_else(|_| BigUint::from_bytes_le(&n.to_le_bytes()).into(), BigInt::from)
}

/// The same fraction as dashu's type. It takes linear time.
pub(crate) fn to_relaxed(value: &Rational) -> Relaxed {
    let magnitude = IBig::from(to_ubig(value.numer()));
    let numerator = if value.is_negative() { -magnitude } else { magnitude };
    Relaxed::from_parts(numerator, to_ubig(value.denom()))
}

/// The same fraction, in lowest terms.
pub(crate) fn from_relaxed(value: Relaxed, budget: &Budget) -> Result<Rational, Limit> {
    lowest_terms(value, budget).map(|value| from_coprime(value.numerator(), value.denominator()))
}

/// Like [`to_relaxed`], but it takes a gcd, and so is for short numbers.
pub(crate) fn to_fast(value: &Rational) -> RBig {
    to_relaxed(value).canonicalize()
}

pub(crate) fn from_fast(value: &RBig) -> Rational {
    from_coprime(value.numerator(), value.denominator())
}

fn from_coprime(numerator: &IBig, denominator: &UBig) -> Rational {
    let magnitude = from_ubig(&numerator.unsigned_abs());
    let numerator = if *numerator < IBig::ZERO { -magnitude } else { magnitude };
    Rational::new_raw(numerator, from_ubig(denominator))
}

/// `numerator / denominator` in lowest terms. Where they may be long, use [`from_relaxed`].
pub(crate) fn fraction(numerator: &UBig, denominator: &UBig) -> Rational {
    let value = Relaxed::from_parts(numerator.clone().into(), denominator.clone());
    Budget::unlimited(|budget| from_relaxed(value, budget))
}

/// The sum of short fractions. It keeps a common denominator, so that decimals need next to no gcd.
pub(crate) fn sum(terms: impl IntoIterator<Item = Relaxed>) -> RBig {
    let (mut total, mut common) = (IBig::ZERO, UBig::ONE);
    for (numerator, denominator) in terms.into_iter().map(Relaxed::into_parts) {
        let wider = Budget::unlimited(|budget| lcm(common.clone(), &denominator, budget));
        total = total * (&wider / common) + numerator * (&wider / denominator);
        common = wider;
    }
    RBig::from_parts(total, common)
}

/// What `to_string` gives, in nearly linear time.
pub(crate) fn to_text(value: &Rational) -> String {
    to_relaxed(value).to_string()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn long_fractions_print_like_short_ones() {
        let long = BigInt::from(7).pow(3000);
        for value in
            [Rational::new(-&long, 6.into()), Rational::new(6.into(), long.clone()), long.into()]
        {
            assert_eq!(Exact::Finite(value.clone()).to_string(), value.to_string());
        }
    }

    #[test]
    fn doubles_become_fractions_in_lowest_terms() {
        for double in [0.0, -0.0, 0.1, -0.75, 12.0, 5e-324, -3e-310, f64::MAX, f64::MIN] {
            let Exact::Finite(found) = Exact::from_double(double) else { panic!("{double}") };
            assert_eq!(found.into_raw(), Rational::from_float(double).unwrap().into_raw());
        }
        assert_eq!(Exact::from_double(f64::NEG_INFINITY), Exact::NegativeInfinite);
    }

    #[test]
    fn bounds_hold_ratios_of_every_size() {
        let mut random = rand_pcg::Pcg64::seed_from_u64(1);
        for _ in 0..3000 {
            let mut draw = || {
                let shift = if random.random() { random.random_range(0..1400) } else { 0 };
                let top = random.random::<u64>() >> random.random_range(0..64);
                (UBig::from(top) << shift) + UBig::from(random.random_range(1..9_u8))
            };
            let (numerator, denominator) = (draw(), draw());
            let value = Rational::new(from_ubig(&numerator), from_ubig(&denominator));
            let mut all = vec![Bounds::big_ratio(&numerator, &denominator), Bounds::around(&value)];
            if let (Ok(n), Ok(d)) = (u64::try_from(&numerator), u64::try_from(&denominator)) {
                all.push(Bounds::ratio(n, d));
            }
            for bounds in all {
                assert!(Rational::from_float(bounds.lower).unwrap() <= value);
                assert!(Rational::from_float(bounds.upper).is_none_or(|upper| upper >= value));
                if bounds.lower > 1e-300 && bounds.upper.is_finite() {
                    approx::assert_relative_eq!(bounds.lower, bounds.upper, max_relative = 1e-14);
                }
            }
        }
    }
}
