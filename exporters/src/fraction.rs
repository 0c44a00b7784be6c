//! Exact numbers, and their spellings.

use std::fmt;
use std::io::{self, Write};

use dashu_int::UBig;
use dashu_int::ops::{BitTest, Gcd, UnsignedAbs};
use dashu_ratio::Relaxed;

use crate::{Error, Out};

/// A fraction of any size, not necessarily in lowest terms. Equality compares the
/// parts. Up to 128 bits, they take no allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fraction {
    pub(crate) numerator: UBig,
    pub(crate) denominator: UBig,
    pub(crate) is_negative: bool,
}

impl Fraction {
    /// 0/1.
    pub const ZERO: Self =
        Self { numerator: UBig::ZERO, denominator: UBig::ONE, is_negative: false };
    /// 1/1.
    pub const ONE: Self = Self { numerator: UBig::ONE, denominator: UBig::ONE, is_negative: false };

    /// # Panics
    ///
    /// If the denominator is 0.
    #[inline]
    pub fn new(numerator: impl Into<UBig>, denominator: impl Into<UBig>) -> Self {
        let denominator = denominator.into();
        assert!(!denominator.is_zero(), "a denominator is not 0");
        Self { numerator: numerator.into(), denominator, is_negative: false }
    }

    /// The exact value of a double, if that is finite.
    pub fn from_double(number: f64) -> Option<Self> {
        let (numerator, denominator) = Relaxed::try_from(number).ok()?.into_parts();
        Some(Self { numerator: numerator.unsigned_abs(), denominator, is_negative: number < 0.0 })
    }

    /// 1 minus a probability.
    ///
    /// # Panics
    ///
    /// If the number is above 1.
    #[must_use]
    pub fn complement(&self) -> Self {
        Self::new(&self.denominator - &self.numerator, self.denominator.clone())
    }

    /// Minus the number. PRISM takes no negative reward, and the UMB writer refuses one as a fraction.
    #[must_use]
    pub fn negated(self) -> Self {
        Self { is_negative: !self.is_negative && !self.is_zero(), ..self }
    }

    pub(crate) fn sign(&self) -> &'static str {
        if self.is_negative { "-" } else { "" }
    }

    /// Whether the number is 0.
    #[inline]
    pub fn is_zero(&self) -> bool {
        self.numerator.is_zero()
    }

    /// The same number in lowest terms.
    #[must_use]
    pub fn reduced(self) -> Self {
        if self.denominator.is_one() {
            return self;
        }
        let common = (&self.numerator).gcd(&self.denominator);
        if common.is_one() {
            return self;
        }
        Self { numerator: self.numerator / &common, denominator: self.denominator / common, ..self }
    }

    /// The spelling that PRISM and Storm read without loss in their exact modes, and without
    /// overflow in the others. Their integers end at 2^31, so longer parts get a common exponent.
    pub fn to_prism(&self) -> String {
        if self.bits() < 32 { self.to_string() } else { self.scaled().join("/") }
    }

    /// The numerator and the denominator as decimals with a common exponent, which brings the denominator below 10.
    pub(crate) fn scaled(&self) -> [String; 2] {
        let denominator = self.denominator.to_string();
        let shift = denominator.len() - 1;
        [format!("{}{}e-{shift}", self.sign(), self.numerator), format!("{denominator}e-{shift}")]
    }

    /// The fraction if it is short, else six digits after `≈`.
    pub fn to_brief(&self) -> String {
        match self.nearest() {
            _ if self.bits() <= 20 => self.to_string(),
            near if (1e-3..1e6).contains(&near) => format!("≈{}{near:.6}", self.sign()),
            near => format!("≈{}{near:.5e}", self.sign()),
        }
    }

    /// The number of bits in the numerator or the denominator, whichever is longer.
    pub(crate) fn bits(&self) -> usize {
        self.numerator.bit_len().max(self.denominator.bit_len())
    }

    /// The sum of two probabilities.
    pub(crate) fn plus(self, other: Self) -> Self {
        if self.denominator == other.denominator {
            return Self::new(self.numerator + other.numerator, self.denominator);
        }
        let sum = self.numerator * &other.denominator + other.numerator * &self.denominator;
        Self::new(sum, self.denominator * other.denominator)
    }

    /// A double close to the number. A positive number stays positive, so that no branch is lost.
    #[inline]
    pub(crate) fn to_double(&self) -> Result<f64, Error> {
        let size = match self.nearest() {
            f64::INFINITY => return Err(Error::TooLarge),
            near if near < f64::MIN_POSITIVE && !self.is_zero() => f64::MIN_POSITIVE,
            near => near,
        };
        Ok(if self.is_negative { -size } else { size })
    }

    /// The double nearest to its magnitude.
    #[inline]
    fn nearest(&self) -> f64 {
        match self.words() {
            Some((numerator, denominator)) => numerator as f64 / denominator as f64,
            None => Relaxed::from_parts(self.numerator.clone().into(), self.denominator.clone())
                .to_f64()
                .value(),
        }
    }

    #[inline]
    fn words(&self) -> Option<(u64, u64)> {
        u64::try_from(&self.numerator).ok().zip(u64::try_from(&self.denominator).ok())
    }

    /// Writes what `Display` does, several times as fast.
    #[inline]
    pub(crate) fn write(&self, out: &mut Out) -> io::Result<()> {
        match self.words().filter(|_| !self.is_negative) {
            Some((0, _)) => out.write_all(b"0"),
            Some((numerator, 1)) => write_integer(numerator, out),
            Some((numerator, denominator)) => {
                write_integer(numerator, out)?;
                out.write_all(b"/")?;
                write_integer(denominator, out)
            }
            None => write!(out, "{self}"),
        }
    }
}

/// `n/d`, or `n` for a whole number.
impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.sign())?;
        if self.denominator.is_one() || self.is_zero() {
            write!(f, "{}", self.numerator)
        } else {
            write!(f, "{}/{}", self.numerator, self.denominator)
        }
    }
}

#[inline]
pub(crate) fn write_integer(number: impl itoa::Integer, out: &mut Out) -> io::Result<()> {
    out.write_all(itoa::Buffer::new().format(number).as_bytes())
}
