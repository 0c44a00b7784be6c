//! Bounds on the slope of an expression: how much it changes for each 1 that a counter grows.

use crate::base::number::{Exact, natural};
use crate::lang::core::interval::Interval;
use crate::lang::core::range::{ValueRange, VariableRanges};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Distribution, Quantity, Value, VarId};
use crate::semantics::bounds::interval;

/// Finds slopes with respect to one counter. An infinite end of a slope means that no bound is known.
pub(super) struct Slopes<'r> {
    pub counter: VarId,
    /// Whether the counter is hidden. Its expectation can then grow by less than 1.
    pub hidden: bool,
    pub ranges: &'r dyn Fn(VarId) -> ValueRange,
}

/// Bounds on the value of an operand, and on its slope.
struct Operand {
    value: Interval,
    slope: Interval,
}

fn point(value: u64) -> Interval {
    Interval::point(natural(value))
}

impl Operand {
    /// The rules of differentiation, for an operator on rationals.
    fn apply(self, op: Arith, right: Self) -> Self {
        let value = self.value.apply(op, &right.value);
        let slope = match op {
            _ if self.slope == point(0) && right.slope == point(0) => point(0),
            Arith::Add | Arith::Sub => self.slope.apply(op, &right.slope),
            Arith::Mul => self
                .slope
                .apply(op, &right.value)
                .apply(Arith::Add, &self.value.apply(op, &right.slope)),
            Arith::Div if right.slope == point(0) => self.slope.apply(op, &right.value),
            Arith::Min | Arith::Max => self.slope.hull(right.slope),
            Arith::Div | Arith::Rem => Interval::ANY,
        };
        Self { value, slope }
    }

    /// The same rules for natural numbers, whose subtraction stops at 0 and whose division rounds down.
    fn apply_to_naturals(self, op: Arith, right: Self) -> Self {
        match op {
            Arith::Sub => {
                self.apply(op, right).apply(Arith::Max, Self { value: point(0), slope: point(0) })
            }
            // Dividing by a natural number flattens a slope, but rounding down makes it uneven.
            Arith::Div if right.slope == point(0) => {
                let slope = self.slope.hull(point(0));
                let lower =
                    slope.least().map_or(Exact::NegativeInfinite, |it| Exact::Finite(it.floor()));
                let upper = slope.greatest().map_or(Exact::Infinite, |it| Exact::Finite(it.ceil()));
                Self { value: Interval::ANY, slope: Interval { lower, upper } }
            }
            Arith::Div => Self { value: Interval::ANY, slope: Interval::ANY },
            _ => self.apply(op, right),
        }
    }
}

/// The slope of an expression that stays within an interval: one step changes it by at most the width.
fn within(values: &Interval) -> Interval {
    values.apply(Arith::Sub, values)
}

impl Slopes<'_> {
    fn reads(&self, part: &dyn Reads) -> bool {
        part.reads().contains(&self.counter)
    }

    pub fn quantity(&self, quantity: &Quantity) -> Interval {
        let values = |it: &Quantity| match it {
            Quantity::Number(number) => Interval::point((**number).clone()),
            _ => interval::quantity(it, &self.ranges).into(),
        };
        let operand = |it: &Quantity| Operand { value: values(it), slope: self.quantity(it) };
        let slope = match quantity {
            _ if !self.reads(quantity) => return point(0),
            Quantity::Var(_) => point(1),
            Quantity::Ex(value) => self.value(value),
            Quantity::Chain(first, rest) => {
                rest.iter()
                    .fold(operand(first), |left, (op, right)| left.apply(*op, operand(right)))
                    .slope
            }
            Quantity::Cases(cases, otherwise)
                if !cases.iter().any(|(when, _)| self.reads(when)) =>
            {
                cases
                    .iter()
                    .map(|(_, then)| self.quantity(then))
                    .fold(self.quantity(otherwise), Interval::hull)
            }
            _ => Interval::ANY,
        };
        if self.hidden { slope } else { slope.meet(within(&values(quantity))) }
    }

    pub fn value(&self, value: &Value) -> Interval {
        let operand =
            |it: &Value| Operand { value: self.ranges.of(it).into(), slope: self.value(it) };
        let slope = match value {
            _ if !self.reads(value) => return point(0),
            Value::Var(_) => point(1),
            Value::Chain(first, rest) => {
                rest.iter()
                    .fold(operand(first), |left, (op, right)| {
                        left.apply_to_naturals(*op, operand(right))
                    })
                    .slope
            }
            Value::Cases(cases, otherwise) if !cases.iter().any(|(when, _)| self.reads(when)) => {
                cases
                    .iter()
                    .map(|(_, then)| self.value(then))
                    .fold(self.value(otherwise), Interval::hull)
            }
            // A check could fail for one value of the counter and not for another.
            Value::Checked(_) | Value::Item(..) => return Interval::ANY,
            _ => Interval::ANY,
        };
        slope.meet(within(&self.ranges.of(value).into()))
    }

    /// The slope of the value that is drawn. It is known only if the probabilities do not depend on the counter.
    pub fn distribution(&self, distribution: &Distribution) -> Interval {
        match distribution {
            _ if !self.reads(distribution) => point(0),
            Distribution::Kets(kets) if !kets.iter().any(|(weight, _)| self.reads(weight)) => kets
                .iter()
                .map(|(_, value)| self.value(value))
                .reduce(Interval::hull)
                .unwrap_or(Interval::ANY),
            Distribution::Cases(cases, otherwise)
                if !cases.iter().any(|(when, _)| self.reads(when)) =>
            {
                cases
                    .iter()
                    .map(|(_, then)| self.distribution(then))
                    .fold(self.distribution(otherwise), Interval::hull)
            }
            _ => Interval::ANY,
        }
    }
}
