//! Decides comparisons in doubles with an error bound, and leaves near ties to exact arithmetic.
//!
//! `docs/solving.md` has the error analysis.

use std::cmp::Ordering;

use num_traits::{Signed, ToPrimitive};

use super::expect::Reader;
use super::law::Law;
use super::workspace::Workspace;
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::lang::core::{Arith, Quantity};
use crate::semantics::flow::eval::{self, EvalError};

/// More than all that one expectation can lose by underflow.
const UNDERFLOW: f64 = 1e-250;
const ANY: Bounds = Bounds { lower: f64::NEG_INFINITY, upper: f64::INFINITY };

impl<'a> Reader<'_, 'a> {
    /// The order of two quantities, if their bounds show it.
    pub(super) fn clear_order(
        &mut self,
        left: &'a Quantity,
        right: &'a Quantity,
    ) -> Result<Option<Ordering>, Stop<EvalError>> {
        let (left, right) = (self.enclose(left)?, self.enclose(right)?);
        Ok((left.upper < right.lower)
            .then_some(Ordering::Less)
            .or((left.lower > right.upper).then_some(Ordering::Greater)))
    }

    /// The positions of the items that their bounds do not show to be less than another.
    pub(super) fn contenders(
        &mut self,
        items: &'a [Quantity],
    ) -> Result<Vec<usize>, Stop<EvalError>> {
        let bounds = items.iter().map(|item| self.enclose(item)).collect::<Result<Vec<_>, _>>()?;
        let reached = bounds.iter().fold(f64::NEG_INFINITY, |most, item| most.max(item.lower));
        Ok((0..items.len()).filter(|&at| bounds[at].upper >= reached).collect())
    }

    /// Bounds on a quantity. It reads the same operands as exact evaluation, and so has the same errors.
    fn enclose(&mut self, quantity: &'a Quantity) -> Result<Bounds, Stop<EvalError>> {
        Ok(match quantity {
            Quantity::Number(number) => {
                match (number.numer().magnitude().to_u64(), number.denom().to_u64()) {
                    (Some(top), Some(bottom)) if !number.is_negative() => {
                        Bounds::ratio(top, bottom)
                    }
                    _ => Bounds::around(number),
                }
            }
            Quantity::Var(variable) => Bounds::ratio(self.belief.value(*variable), 1),
            Quantity::Ex(value) if let Some(joined) = self.joined(value, false)? => {
                self.workspace.enclose_mean(joined.law, joined.wanted, joined.factors)
            }
            Quantity::Chain(first, rest) => {
                let mut left = self.enclose(first)?;
                for (op, right) in rest {
                    left = combine(*op, left, self.enclose(right)?);
                }
                left
            }
            Quantity::Item(table, index) => {
                let position = eval::value(index, &|variable| self.belief.value(variable))?;
                self.enclose(table.get(position))?
            }
            _ => Bounds::around_relaxed(&eval::quantity(quantity, self)?),
        })
    }
}

impl Workspace<'_> {
    /// Bounds on the mean of a law over one factor, or over the product of two.
    fn enclose_mean(
        &mut self,
        law: &Law,
        wanted: Option<&[u64]>,
        (major, minor): (Option<u32>, u32),
    ) -> Bounds {
        major.into_iter().chain([minor]).for_each(|factor| self.round(factor));
        let (major, minor) = (major.map(|factor| self.rounded(factor)), self.rounded(minor));
        let (mut mean, mut terms) = (0.0, 0);
        for (result, cells) in law.groups(wanted).filter(|group| group.0 != 0) {
            let chance: f64 = match major {
                Some(major) => {
                    cells.iter().map(|&(i, j)| major[i as usize] * minor[j as usize]).sum()
                }
                None => cells.iter().map(|&(_, j)| minor[j as usize]).sum(),
            };
            (mean, terms) = (mean + result as f64 * chance, terms + cells.len());
        }
        if terms == 0 {
            return Bounds::ZERO;
        }
        // Each of two chances is off by 8 epsilons at most, and each further operation adds half of one.
        let error = mean * (terms + 24) as f64 * f64::EPSILON + UNDERFLOW;
        Bounds { lower: mean - error, upper: mean + error }
    }
}

/// Interval arithmetic, rounded outward. Where it cannot tell, the result is every number.
fn combine(op: Arith, a: Bounds, b: Bounds) -> Bounds {
    let corners = |op: fn(f64, f64) -> f64| {
        let ends = [
            op(a.lower, b.lower),
            op(a.lower, b.upper),
            op(a.upper, b.lower),
            op(a.upper, b.upper),
        ];
        (
            ends.into_iter().fold(f64::INFINITY, f64::min),
            ends.into_iter().fold(f64::NEG_INFINITY, f64::max),
        )
    };
    let (lower, upper) = match op {
        _ if ![a.lower, a.upper, b.lower, b.upper].iter().all(|end| end.is_finite()) => return ANY,
        Arith::Add => (a.lower + b.lower, a.upper + b.upper),
        Arith::Sub => (a.lower - b.upper, a.upper - b.lower),
        Arith::Mul => corners(|x, y| x * y),
        Arith::Div if b.lower > 0.0 || b.upper < 0.0 => corners(|x, y| x / y),
        Arith::Div | Arith::Rem => return ANY,
        Arith::Min => (a.lower.min(b.lower), a.upper.min(b.upper)),
        Arith::Max => (a.lower.max(b.lower), a.upper.max(b.upper)),
    };
    Bounds { lower: lower.next_down(), upper: upper.next_up() }
}
