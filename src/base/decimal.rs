//! Reads decimal numbers exactly. [`digits`](super::digits) prints them.

use dashu_int::{IBig, UBig};
use dashu_ratio::RBig;

use crate::base::caps;

/// Bounds on a decimal, without which a short text could stand for a huge number.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most digits before the exponent.
    pub digits: usize,
    /// The greatest magnitude of the exponent.
    pub exponent: u32,
}

impl Limits {
    /// The limits on a number in a program or in a table.
    pub const LITERAL: Self =
        Self { digits: caps::LITERAL_DIGITS, exponent: caps::LITERAL_EXPONENT };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecimalError {
    Malformed,
    TooManyDigits,
    ExponentTooLarge,
}

/// The value of a text such as `12`, `-0.25`, `.5`, `5.` or `+1.5E-3`.
pub(crate) fn parse(text: &str, limits: Limits) -> Result<RBig, DecimalError> {
    fn unsigned(text: &str) -> &str {
        text.strip_prefix(['+', '-']).unwrap_or(text)
    }
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    let (mantissa, exponent) =
        unsigned(text).split_once(['e', 'E']).unwrap_or((unsigned(text), "0"));
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, decimals].concat();
    if !is_digits(&digits) || !is_digits(unsigned(exponent)) {
        return Err(DecimalError::Malformed);
    } else if digits.len() > limits.digits {
        return Err(DecimalError::TooManyDigits);
    }
    let exponent = exponent.parse::<i32>().ok().filter(|it| it.unsigned_abs() <= limits.exponent);
    let shift = exponent.ok_or(DecimalError::ExponentTooLarge)? - decimals.len() as i32;
    let magnitude: IBig = digits.parse().expect("these are digits");
    let numerator = if text.starts_with('-') { -magnitude } else { magnitude };
    let power = UBig::from(10_u8).pow(shift.unsigned_abs() as usize);
    Ok(if shift < 0 { RBig::from_parts(numerator, power) } else { (numerator * power).into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_read_exactly_or_refused() {
        let read = |text| parse(text, Limits { digits: 4, exponent: 3 }).map(|it| it.to_string());
        for (text, value) in [
            ("12", "12"),
            ("-0.25", "-1/4"),
            (".5", "1/2"),
            ("5.", "5"),
            ("+1.5E-3", "3/2000"),
            ("0.125e+003", "125"),
            ("-0", "0"),
        ] {
            assert_eq!(read(text).as_deref(), Ok(value));
        }
        for text in ["", ".", "-", "e1", "1e", "1e+", "--1", "1e--1", "1e0-1", "1.2.3", "1_0", " 1"]
        {
            assert_eq!(read(text), Err(DecimalError::Malformed), "{text}");
        }
        assert_eq!(read("12.345"), Err(DecimalError::TooManyDigits));
        for text in ["1e4", "1e-4", "1e99999999999"] {
            assert_eq!(read(text), Err(DecimalError::ExponentTooLarge));
        }
    }
}
