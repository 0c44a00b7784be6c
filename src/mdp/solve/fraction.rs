//! Non-negative fractions and infinity, brought to lowest terms only when that pays.

use std::cmp::Ordering;

use dashu_int::UBig;
use dashu_int::ops::{BitTest, UnsignedAbs};
use dashu_ratio::{RBig, Relaxed};

use super::reduce::Magnitude;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::gcd;
use crate::base::number::{Bounds, Exact, from_relaxed};
use crate::base::stop::Stop;

/// Denominators of up to this many bits count as short. A sum multiplies them if one is much shorter
/// still, and a quotient is always reduced.
const SHORT: usize = 192;
/// A gcd of more bits than this costs more than it saves, so it is left to the final value.
const LONG: usize = 1 << 19;

#[derive(Clone, Debug)]
pub(super) struct Fraction {
    pub numerator: UBig,
    /// Zero for infinity.
    pub denominator: UBig,
    /// The length of the denominator, in bits, when the fraction was last reduced. A sum takes the
    /// greatest of its terms'.
    settled: usize,
}

impl Fraction {
    pub const ZERO: Self = Self::new(UBig::ZERO, UBig::ONE);
    pub const INFINITE: Self = Self::new(UBig::ONE, UBig::ZERO);

    pub const fn new(numerator: UBig, denominator: UBig) -> Self {
        Self { numerator, denominator, settled: 0 }
    }

    /// A fraction that is not expected to get much shorter in lowest terms.
    pub fn settled(numerator: UBig, denominator: UBig) -> Self {
        Self { settled: denominator.bit_len(), numerator, denominator }
    }

    pub fn from_ratio(value: RBig) -> Self {
        let (numerator, denominator) = value.into_parts();
        Self::settled(numerator.unsigned_abs(), denominator)
    }

    pub fn from_double(value: f64) -> Self {
        RBig::try_from(value).map_or(Self::INFINITE, Self::from_ratio)
    }

    pub fn into_exact(self, fuel: &mut Fuel) -> Result<Exact, Stop<Spent>> {
        if self.denominator.is_zero() {
            return Ok(Exact::Infinite);
        }
        fuel.spend(gcd_work(self.words(), self.words()))?;
        let value = Relaxed::from_parts(self.numerator.into(), self.denominator);
        Ok(Exact::Finite(from_relaxed(value, fuel.budget)?))
    }

    /// Bounds on a finite value.
    pub fn enclose(&self) -> Bounds {
        Bounds::big_ratio(&self.numerator, &self.denominator)
    }

    pub fn magnitude(&self) -> Magnitude {
        match (self.numerator.is_zero(), self.denominator.is_zero()) {
            (true, _) => Magnitude::Zero,
            (_, true) => Magnitude::Infinite,
            _ => Magnitude::Positive,
        }
    }

    pub fn words(&self) -> usize {
        self.numerator.as_words().len().max(self.denominator.as_words().len())
    }

    /// Adds `weight` times `other`, for a positive weight.
    pub fn add(&mut self, weight: &UBig, other: &Self, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        fuel.spend(6 + other.words() * weight.as_words().len() / 4)?;
        if other.magnitude() == Magnitude::Zero || self.magnitude() == Magnitude::Infinite {
            return Ok(());
        }
        let term = weight * &other.numerator;
        self.settled = self.settled.max(other.settled);
        if self.magnitude() == Magnitude::Zero || other.magnitude() == Magnitude::Infinite {
            (self.numerator, self.denominator) = (term, other.denominator.clone());
        } else if self.denominator == other.denominator {
            self.numerator += term;
        } else if self.denominator.bit_len().min(other.denominator.bit_len()) <= SHORT / 3
            && self.denominator.bit_len().max(other.denominator.bit_len()) <= SHORT
        {
            self.numerator = &self.numerator * &other.denominator + term * &self.denominator;
            self.denominator *= &other.denominator;
        } else {
            // This gcd is quick when the denominators share most of their factors, as is usual.
            let common = gcd(&self.denominator, &other.denominator, fuel.budget)?;
            let (mine, theirs) = (&self.denominator / &common, &other.denominator / &common);
            let unshared = mine.as_words().len().min(theirs.as_words().len());
            fuel.spend(gcd_work(self.words().max(other.words()), unshared))?;
            self.numerator = &self.numerator * &theirs + term * mine;
            self.denominator *= theirs;
        }
        Ok(())
    }

    /// Divides by a positive number. The result is reduced if it is short, or twice as long as
    /// when it was last reduced, so long numbers need few gcds.
    pub fn over(mut self, divisor: &UBig, fuel: &mut Fuel) -> Result<Self, Stop<Spent>> {
        match self.magnitude() {
            Magnitude::Zero => return Ok(Self::ZERO),
            Magnitude::Infinite => return Ok(Self::INFINITE),
            Magnitude::Positive => self.denominator *= divisor,
        }
        let bits = self.denominator.bit_len();
        if bits > LONG || bits > SHORT && bits <= 2 * self.settled {
            return Ok(self);
        }
        fuel.spend(gcd_work(self.words(), self.words()))?;
        let common = gcd(&self.numerator, &self.denominator, fuel.budget)?;
        Ok(Self::settled(self.numerator / &common, self.denominator / common))
    }
}

/// The work of a gcd that shortens numbers of `long` words by `short` words.
pub(super) fn gcd_work(long: usize, short: usize) -> usize {
    (short + 1) * (16 + long / 2)
}

impl PartialEq for Fraction {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for Fraction {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(if self.denominator == other.denominator && !self.denominator.is_zero() {
            self.numerator.cmp(&other.numerator)
        } else {
            (&self.numerator * &other.denominator).cmp(&(&other.numerator * &self.denominator))
        })
    }
}
