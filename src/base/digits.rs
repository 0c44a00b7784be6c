//! Prints numbers as decimals. Bounds are rounded outward, so that the printed interval holds the true value too.

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::Relaxed;
use num_bigint::BigInt;
use num_traits::{Signed, Zero};

use crate::base::decimal::{self, Limits};
use crate::base::number::{Bounds, Rational, from_fast, to_text};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Round {
    Down,
    Up,
}

/// The significant digits shown of a value that is known exactly.
pub(crate) const EXACT_DIGITS: usize = 10;
/// A decimal of up to so many digits is shown whole.
const SHORT_DIGITS: usize = 15;

fn power_of_ten(exponent: i64) -> Rational {
    let power = BigInt::from(10).pow(exponent.unsigned_abs() as u32);
    if exponent < 0 { Rational::new_raw(1.into(), power) } else { power.into() }
}

/// A fraction, rounded in this direction to `digits` significant digits.
pub(crate) fn rounded(value: &Rational, digits: usize, round: Round) -> String {
    if value.is_zero() {
        return "0".to_owned();
    } else if value.is_negative() {
        return format!(
            "-{}",
            rounded(&-value, digits, if round == Round::Up { Round::Down } else { Round::Up })
        );
    }
    // The bit lengths give an estimate of the decimal exponent that is never too high. So the first quotient
    // has the digits wanted and a few more, which a second division removes.
    let bits = value.numer().bits() as f64 - value.denom().bits() as f64 - 1.0;
    let mut exponent = (bits * std::f64::consts::LOG10_2).floor() as i64 - digits as i64;
    let scale = power_of_ten(-exponent);
    let divide = |top: BigInt, bottom: BigInt| {
        if round == Round::Up { (top + &bottom - 1) / bottom } else { top / bottom }
    };
    let mantissa = divide(value.numer() * scale.numer(), value.denom() * scale.denom());
    let extra = mantissa.to_string().len().saturating_sub(digits) as u32;
    let padded = divide(mantissa, BigInt::from(10).pow(extra)).to_string();
    let mantissa = padded.trim_end_matches('0').to_owned();
    exponent += i64::from(extra) + (padded.len() - mantissa.len()) as i64;
    match (exponent + mantissa.len() as i64, exponent) {
        (point @ (..=-5 | 16..), _) => {
            let (first, rest) = mantissa.split_at(1);
            format!("{first}{}{rest}e{}", if rest.is_empty() { "" } else { "." }, point - 1)
        }
        (point @ ..=0, _) => format!("0.{}{mantissa}", "0".repeat(-point as usize)),
        (_, zeros @ 0..) => mantissa + &"0".repeat(zeros as usize),
        (point, _) => format!("{}.{}", &mantissa[..point as usize], &mantissa[point as usize..]),
    }
}

/// A double, rounded in this direction to `digits` significant digits.
pub(crate) fn bound(value: f64, digits: usize, round: Round) -> String {
    Rational::from_float(value).map_or_else(
        || if value < 0.0 { "-inf" } else { "inf" }.to_owned(),
        |value| rounded(&value, digits, round),
    )
}

/// The lower and the upper bound, rounded outward. They have enough digits to show the width to within 1 %.
pub(crate) fn ends(bounds: Bounds) -> (String, String) {
    let finite = [bounds.lower, bounds.upper].into_iter().filter(|end| end.is_finite());
    let shared = (finite.fold(0.0, |most, end| end.abs().max(most)) / bounds.width()).log10();
    let digits = if shared.is_finite() { (shared.ceil() + 4.0) as usize } else { 17 };
    let digits = if bounds.width().is_finite() { digits } else { EXACT_DIGITS };
    (bound(bounds.lower, digits, Round::Down), bound(bounds.upper, digits, Round::Up))
}

/// Such as `[0.25, 0.2501]`.
pub(crate) fn interval(bounds: Bounds) -> String {
    let (lower, upper) = ends(bounds);
    format!("[{lower}, {upper}]")
}

/// The decimal that equals a fraction, if it has at most so many digits.
fn terminating(value: &Rational, digits: usize) -> Option<String> {
    let below = rounded(value, digits, Round::Down);
    (below == rounded(value, digits, Round::Up)).then_some(below)
}

/// A short decimal if there is one, else the fraction.
pub(crate) fn exactly(value: &Rational) -> String {
    terminating(value, SHORT_DIGITS).unwrap_or_else(|| to_text(value))
}

/// A decimal that equals a fraction if it is short, else an interval with so many digits.
pub(crate) fn enclosure(value: &Rational, digits: usize) -> String {
    terminating(value, digits.max(SHORT_DIGITS)).unwrap_or_else(|| {
        let [lower, upper] = [Round::Down, Round::Up].map(|round| rounded(value, digits, round));
        format!("[{lower}, {upper}]")
    })
}

/// The decimal that equals a fraction, if it has at most nine places after the point. It has no exponent.
pub(crate) fn positional(value: &Relaxed) -> Option<String> {
    const PLACES: usize = 9;
    let scaled = value.numerator().unsigned_abs() * UBig::from(10_u8).pow(PLACES);
    if !(&scaled % value.denominator()).is_zero() {
        return None;
    }
    let digits = format!("{:0>1$}", (scaled / value.denominator()).to_string(), PLACES + 1);
    let (whole, decimals) = digits.split_at(digits.len() - PLACES);
    let sign = if *value < Relaxed::ZERO { "-" } else { "" };
    Some(match decimals.trim_end_matches('0') {
        "" => format!("{sign}{whole}"),
        decimals => format!("{sign}{whole}.{decimals}"),
    })
}

/// A double, rounded to nearest with so many significant digits. This is for estimates, and is no bound.
pub(crate) fn approximately(value: f64, digits: usize) -> String {
    approximately_with_exponent_from(1e15, value, digits)
}

/// Like [`approximately`], with scientific notation for magnitudes from `large` on.
pub(crate) fn approximately_with_exponent_from(large: f64, value: f64, digits: usize) -> String {
    let short: f64 = format!("{value:.*e}", digits - 1).parse().unwrap_or(value);
    if short == 0.0 || (1e-4..large).contains(&short.abs()) {
        short.to_string()
    } else {
        format!("{short:e}")
    }
}

/// The bound to write in JSON, which prints the shortest decimal that reads back as the same double. If that decimal
/// would lie on the wrong side of `value`, this is the next double outward.
pub(crate) fn printable_bound(value: f64, round: Round) -> f64 {
    let Some(exact) = Rational::from_float(value) else { return value };
    let shortest = decimal::parse(&format!("{value:e}"), Limits::LITERAL);
    let decimal = from_fast(&shortest.expect("a finite double prints as a decimal"));
    // A double's shortest decimal lies nearer to it than to its neighbours.
    match round {
        Round::Down if decimal > exact => value.next_down(),
        Round::Up if decimal < exact => value.next_up(),
        _ => value,
    }
}

/// Such as `[0.25, 0.2501]`, rounded outward.
impl std::fmt::Display for Bounds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&interval(*self))
    }
}

/// Values of constants as the command line sets them, such as `q=0.1, n=3`.
pub(crate) fn setting(constants: &[(String, Rational)]) -> String {
    let each = constants.iter().map(|(name, value)| format!("{name}={}", exactly(value)));
    Vec::from_iter(each).join(", ")
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::lang::lower::evaluate_constant;
    use crate::testing::fraction;

    #[test]
    fn digits_are_rounded_outward() {
        for (value, digits, down, up) in [
            ("2/3", 4, "0.6666", "0.6667"),
            ("9999/10000", 3, "0.999", "1"),
            ("12345", 2, "12000", "13000"),
            ("1/300000", 2, "3.3e-6", "3.4e-6"),
            ("-5/4", 2, "-1.3", "-1.2"),
            ("1/8", 9, "0.125", "0.125"),
        ] {
            assert_eq!(
                [Round::Down, Round::Up].map(|round| rounded(&fraction(value), digits, round)),
                [down, up]
            );
        }
    }

    #[test]
    fn only_fractions_with_few_places_are_positional() {
        let show = |text| positional(&crate::base::number::to_relaxed(&fraction(text)));
        for (value, text) in
            [("0", "0"), ("-1/8", "-0.125"), ("1200", "1200"), ("1/512", "0.001953125")]
        {
            assert_eq!(show(value).as_deref(), Some(text));
        }
        assert_eq!([show("1/3"), show("1/1024")], [None, None]);
    }

    #[test]
    fn text_and_json_enclose_every_double() {
        let mut random = rand_pcg::Pcg64::seed_from_u64(2);
        let read = |text: String| evaluate_constant("test", &text).unwrap();
        for _ in 0..500 {
            let value = f64::from_bits(random.random_range(0..f64::MAX.to_bits()));
            let (exact, digits) =
                (Rational::from_float(value).unwrap(), random.random_range(1..18));
            assert!(
                read(bound(value, digits, Round::Down)) <= exact
                    && exact <= read(bound(value, digits, Round::Up))
            );
            assert!(
                read(format!("{:e}", printable_bound(value, Round::Down))) <= exact
                    && exact <= read(format!("{:e}", printable_bound(value, Round::Up)))
            );
        }
    }
}
