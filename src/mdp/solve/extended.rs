//! Policy iteration in double-double arithmetic. Its result is only the start of exact policy iteration.
//!
//! The values of two choices often differ by less than doubles can tell, and a round in exact arithmetic
//! costs many times as much as one here.

use dashu_int::UBig;
use dashu_int::ops::BitTest;

use super::factor::{Factors, Row, Scalar};
use super::improve::Equations;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::narrow;
use crate::base::stop::Stop;

/// A choice must be better by this share of the value, which is more than the rounding errors.
const MARGIN: f64 = 1e-27;
const MOST_POLICIES: usize = 16;

/// A number as the sum of a double and its rounding error (Dekker). The crate twofloat has such a type,
/// but its operators on `f64` would break type inference in programs that use this library.
#[derive(Clone, Copy)]
struct DoubleDouble {
    high: f64,
    low: f64,
}

impl DoubleDouble {
    /// The exact sum of two doubles, by Knuth's two-sum.
    fn sum(a: f64, b: f64) -> Self {
        let near = a + b;
        let part = near - a;
        Self { high: near, low: (a - (near - part)) + (b - part) }
    }

    /// The leading 106 bits of a number. The result is not finite if the number is past the range of
    /// doubles.
    fn near(number: &UBig) -> Self {
        let dropped = number.bit_len().saturating_sub(106);
        let leading = u128::try_from(number >> dropped).expect("it has 106 bits at most");
        let (low, scale) = (leading % (1 << 53), 2_f64.powi(dropped.min(2000) as i32));
        Self::sum((leading - low) as f64 * scale, low as f64 * scale)
    }

    fn minus(mut self, other: Self) -> f64 {
        self.add(&Self { high: -other.high, low: -other.low });
        self.high
    }

    /// One step of Newton's method doubles the digits of the inverse in doubles.
    fn inverse(self) -> Self {
        let guess = self.high.recip();
        Self::sum(
            guess,
            guess * Self { high: 1.0, low: 0.0 }.minus(self.times(&Self { high: guess, low: 0.0 })),
        )
    }
}

impl Scalar for DoubleDouble {
    fn add(&mut self, other: &Self) {
        let Self { high: near, low: lost } = Self::sum(self.high, other.high);
        *self = Self::sum(near, lost + self.low + other.low);
    }

    fn times(&self, other: &Self) -> Self {
        let near = self.high * other.high;
        Self::sum(
            near,
            self.high.mul_add(other.high, -near) + self.high * other.low + self.low * other.high,
        )
    }

    fn inverse_of_sum<'a>(terms: impl Iterator<Item = &'a Self>) -> Option<Self> {
        let mut sum = Self { high: 0.0, low: 0.0 };
        terms.for_each(|term| sum.add(term));
        Some(sum.inverse()).filter(|inverse| inverse.high.is_finite())
    }
}

/// Improves a proper policy as far as about 27 digits show. The result need not be proper.
pub(super) fn improve(
    equations: &Equations<'_>,
    policy: &mut [u32],
    fuel: &mut Fuel,
) -> Result<(), Stop<Spent>> {
    let Equations { graph, objective, constants, .. } = equations;
    fuel.spend(4 * graph.size())?;
    let rows: Vec<_> =
        graph.pairs().map(|(_, choice)| equations.row(choice).map(DoubleDouble::near)).collect();
    let constants = constants.iter().map(|constant| {
        let dropped = constant.denominator.bit_len().saturating_sub(500);
        let [top, bottom] = [&constant.numerator, &constant.denominator]
            .map(|part| DoubleDouble::near(&(part >> dropped)));
        top.times(&bottom.inverse())
    });
    let constants: Vec<_> = constants.collect();
    for _ in 0..MOST_POLICIES {
        let chosen = || policy.iter().map(|&choice| choice as usize);
        let chain = chosen().map(|choice| rows[choice].map(Clone::clone)).collect();
        let Some(factors) = Factors::new(chain, fuel)? else { break };
        let mut values: Vec<_> = chosen().map(|choice| constants[choice]).collect();
        factors.solve(&mut values, fuel)?;
        fuel.spend(2 * graph.size())?;
        let mut improved = false;
        for (node, chosen) in policy.iter_mut().enumerate() {
            let gain = |choice: usize| {
                let Row { branches, exit } = &rows[choice];
                let mut sum = constants[choice];
                sum.add_products(
                    branches.iter().map(|it| (&it.weight, &values[it.state as usize])),
                );
                let mut total = *exit;
                branches.iter().for_each(|branch| total.add(&branch.weight));
                (narrow(choice), sum.minus(total.times(&values[node])) / total.high)
            };
            let others = graph.choices(node).filter(|&choice| choice != *chosen as usize);
            if let Some((choice, gain)) = objective.best(others.map(gain))
                && objective.prefers(gain, 0.0)
                && gain.abs() > MARGIN * values[node].high
            {
                (*chosen, improved) = (choice, true);
            }
        }
        if !improved {
            break;
        }
    }
    Ok(())
}
