//! Intervals of settings, and short decimals within them.

use std::fmt;

use num_traits::{Signed, Zero};

use crate::base::digits;
use crate::base::number::{Rational, natural};

/// The values of a constant from one number to another. It prints as `[0.05, 27/274)`, or as its only value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interval {
    /// The lower end.
    pub low: Rational,
    /// The upper end.
    pub high: Rational,
    /// Whether the lower end belongs to it.
    pub has_low: bool,
    /// Whether the upper end belongs to it.
    pub has_high: bool,
}

impl Interval {
    pub(crate) fn closed(low: Rational, high: Rational) -> Self {
        Self { low, high, has_low: true, has_high: true }
    }

    pub(super) fn point(value: &Rational) -> Self {
        Self::closed(value.clone(), value.clone())
    }

    /// From the start of this interval to the end of a later one.
    pub(super) fn up_to(&self, later: &Self) -> Self {
        Self { high: later.high.clone(), has_high: later.has_high, ..self.clone() }
    }

    /// What is left below and above a part of it.
    pub(super) fn without(&self, part: &Self) -> impl Iterator<Item = Self> + use<> {
        let below = Self { high: part.low.clone(), has_high: !part.has_low, ..self.clone() };
        let above = Self { low: part.high.clone(), has_low: !part.has_high, ..self.clone() };
        [below, above].into_iter().filter(|it| it.low < it.high || it.has_low && it.has_high)
    }

    /// A key that sorts disjoint intervals.
    pub(super) fn start(&self) -> (&Rational, bool) {
        (&self.low, !self.has_low)
    }

    pub(super) fn width(&self) -> Rational {
        &self.high - &self.low
    }

    /// The shortest decimal in the middle half, and of those the nearest to the middle.
    pub(crate) fn inside(&self) -> Rational {
        let (middle, reach) = ((&self.low + &self.high) / natural(2), self.width() / natural(4));
        if reach.is_zero() {
            return middle;
        }
        let units = std::iter::successors(Some(power_below(&self.width()) * natural(10)), |it| {
            Some(it / natural(10))
        });
        let mut nearest = units
            .flat_map(|unit| [unit.clone(), unit / natural(2)])
            .map(|unit| (&middle / &unit).round() * unit);
        nearest.find(|it| (it - &middle).abs() <= reach).expect("the units get ever finer")
    }

    /// Both ends, and between them at most about `count` multiples of 1, 2 or 5 times a power of ten.
    pub(super) fn grid(&self, count: u64, whole: bool) -> Vec<Rational> {
        let mut grid = vec![self.low.clone()];
        if self.low < self.high {
            let rough = self.width() / natural(count);
            let rough = if whole { rough.max(natural(1)) } else { rough };
            let steps = [1, 2, 5, 10].map(|multiple| power_below(&rough) * natural(multiple));
            let step = steps.iter().find(|&step| *step >= rough).unwrap_or(&steps[3]);
            let first = ((&self.low / step).floor() + natural(1)) * step;
            grid.extend(
                std::iter::successors(Some(first), |it| Some(it + step))
                    .take_while(|it| *it < self.high),
            );
            grid.push(self.high.clone());
        }
        grid
    }
}

/// The greatest power of ten that is at most a positive number.
pub(super) fn power_below(number: &Rational) -> Rational {
    let mut power = natural(1);
    while power <= *number {
        power *= natural(10);
    }
    while power > *number {
        power /= natural(10);
    }
    power
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (low, high) = (digits::exactly(&self.low), digits::exactly(&self.high));
        let (open, close) =
            (if self.has_low { '[' } else { '(' }, if self.has_high { ']' } else { ')' });
        if self.low == self.high {
            f.write_str(&low)
        } else {
            write!(f, "{open}{low}, {high}{close}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fraction;

    #[test]
    fn the_setting_inside_is_short_and_away_from_the_ends() {
        for (low, high, inside) in [
            ("1/20", "27/274", "7/100"),
            ("0", "1", "1/2"),
            ("-7", "-1", "-5"),
            ("1/3", "1/3", "1/3"),
            ("98/100", "99/100", "197/200"),
        ] {
            assert_eq!(Interval::closed(fraction(low), fraction(high)).inside(), fraction(inside));
        }
    }
}
