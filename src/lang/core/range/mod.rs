//! The abstract domain of ranges of natural numbers: what an expression can yield, and what a condition implies.
//!
//! Lowering iterates it over the tree of statements, and the engines over their control-flow graph.
//! wp has a range analysis of its own on purpose, so that its agreement with the engines is evidence.

#[cfg(test)]
mod tests;

use super::{Arith, Comparison, Distribution, Guard, Table, Value, VarId};
use crate::base::poll;

/// The natural numbers from `low` to `high`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ValueRange {
    pub low: u64,
    /// `u64::MAX` stands for no upper bound.
    pub high: u64,
}

impl ValueRange {
    pub const ANY: Self = Self::new(0, u64::MAX);
    pub const ZERO: Self = Self::point(0);
    /// The values of a condition.
    pub const BOOLEAN: Self = Self::new(0, 1);

    pub const fn new(low: u64, high: u64) -> Self {
        Self { low, high }
    }

    pub const fn point(value: u64) -> Self {
        Self::new(value, value)
    }

    pub fn is_bounded(self) -> bool {
        self.high < u64::MAX
    }

    /// The only number in the range, if there is just one.
    pub fn as_point(self) -> Option<u64> {
        (self.low == self.high && self.is_bounded()).then_some(self.low)
    }

    /// How many numbers the range holds, or `u64::MAX` if they are more.
    pub fn count(self) -> u64 {
        (self.high - self.low).saturating_add(1)
    }

    /// The least range that includes both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.low.min(other.low), self.high.max(other.high))
    }

    /// The range with each end moved to the nearest number in `allowed`. It holds the values that pass
    /// a check against `allowed`, and it is never empty.
    pub fn clamp(self, allowed: Self) -> Self {
        let nearest = |end: u64| end.max(allowed.low).min(allowed.high);
        Self::new(nearest(self.low), nearest(self.high))
    }

    /// A range that holds [`Arith::on_naturals`] of any numbers from the two ranges.
    pub fn apply(self, op: Arith, right: Self) -> Self {
        let (a, b) = (self, right);
        let unless_unbounded = |high: u64| if a.is_bounded() { high } else { u64::MAX };
        let (low, high) = match op {
            Arith::Add => (a.low.saturating_add(b.low), a.high.saturating_add(b.high)),
            Arith::Sub => {
                (a.low.saturating_sub(b.high), unless_unbounded(a.high.saturating_sub(b.low)))
            }
            Arith::Mul => (a.low.saturating_mul(b.low), a.high.saturating_mul(b.high)),
            Arith::Div => (
                if b.low == 0 { 0 } else { a.low / b.high },
                unless_unbounded(a.high / b.low.max(1)),
            ),
            Arith::Rem if let (Some(a), Some(b @ 1..)) = (a.as_point(), b.as_point()) => {
                (a % b, a % b)
            }
            Arith::Rem if b.low == 0 || !b.is_bounded() => (0, a.high),
            Arith::Rem => (0, a.high.min(b.high - 1)),
            Arith::Min => (a.low.min(b.low), a.high.min(b.high)),
            Arith::Max => (a.low.max(b.low), a.high.max(b.high)),
        };
        Self::new(low, high)
    }

    /// A range that holds each x in this one for which `x op y` holds for some y in `other`.
    /// `None` shows that there is no such x.
    fn satisfying(self, op: Comparison, other: Self) -> Option<Self> {
        let Self { low, high } = self;
        let below = |bound: u64| if bound == u64::MAX { Some(bound) } else { bound.checked_sub(1) };
        let (low, high) = match op {
            Comparison::Eq => (low.max(other.low), high.min(other.high)),
            Comparison::Ne if other == Self::point(low) => (low.saturating_add(1), high),
            Comparison::Ne if other == Self::point(high) => (low, below(high)?),
            Comparison::Ne => (low, high),
            Comparison::Lt => (low, high.min(below(other.high)?)),
            Comparison::Le => (low, high.min(other.high)),
            Comparison::Gt => (low.max(other.low.saturating_add(1)), high),
            Comparison::Ge => (low.max(other.low), high),
        };
        (low <= high).then_some(Self::new(low, high))
    }
}

fn anywhere(_: VarId) -> ValueRange {
    ValueRange::ANY
}

fn hull(ranges: impl Iterator<Item = ValueRange>) -> ValueRange {
    ranges.reduce(ValueRange::hull).unwrap_or(ValueRange::ANY)
}

/// A range for each variable, from which the ranges of expressions follow. They hold in every state
/// within those ranges in which the expression raises no error.
pub(crate) trait VariableRanges {
    fn of_variable(&self, variable: VarId) -> ValueRange;

    /// The range of a choice by cases, where `of` gives that of each result.
    fn of_cases<T>(
        &self,
        cases: &[(Value, T)],
        otherwise: &T,
        of: fn(&Self, &T) -> ValueRange,
    ) -> ValueRange {
        hull(cases.iter().map(|(_, then)| then).chain([otherwise]).map(|result| of(self, result)))
    }

    /// The items of a table that an index may select.
    fn selected<'t, T>(&self, table: &'t Table<T>, index: &Value) -> &'t [T] {
        match self.of(index).as_point() {
            Some(at) if at < table.len() as u64 => std::slice::from_ref(table.get(at)),
            _ => table.distinct(),
        }
    }

    fn of(&self, value: &Value) -> ValueRange {
        poll::step();
        let fold = |op, start: u64, parts: &[Value]| {
            parts
                .iter()
                .fold(ValueRange::point(start), |so_far, part| so_far.apply(op, self.of(part)))
        };
        match value {
            Value::Natural(n) | Value::Symbol(n) => ValueRange::point(*n),
            Value::Var(variable) => self.of_variable(*variable),
            Value::Free(_) => ValueRange::ANY,
            Value::Not(inner) => {
                let ValueRange { low, high } = self.of(inner);
                ValueRange::new((high == 0).into(), (low == 0).into())
            }
            Value::Compare(op, left, right) => {
                match (self.of(left).as_point(), self.of(right).as_point()) {
                    (Some(a), Some(b)) => ValueRange::point(op.holds(a.cmp(&b)).into()),
                    _ => ValueRange::BOOLEAN,
                }
            }
            Value::All(parts) => fold(Arith::Min, 1, parts),
            Value::Any(parts) => fold(Arith::Max, 0, parts).clamp(ValueRange::BOOLEAN),
            Value::Chain(first, rest) => rest
                .iter()
                .fold(self.of(first), |left, (op, right)| left.apply(*op, self.of(right))),
            Value::Cases(cases, otherwise) => self.of_cases(cases, otherwise, Self::of),
            Value::Item(table, index) => {
                hull(self.selected(table, index).iter().map(|item| self.of(item)))
            }
            Value::Checked(check) => {
                let plus = self.of(&check.plus).apply(Arith::Add, ValueRange::point(check.offset));
                plus.apply(Arith::Sub, self.of(&check.minus)).clamp(check.results())
            }
            Value::ArgMax(items) => ValueRange::new(0, items.len() as u64 - 1),
        }
    }

    /// The range of the values that a distribution can yield.
    fn of_distribution(&self, distribution: &Distribution) -> ValueRange {
        match distribution {
            Distribution::Kets(kets) | Distribution::Weighted(kets) => {
                hull(kets.iter().map(|(_, value)| self.of(value)))
            }
            Distribution::Bernoulli(_) => ValueRange::BOOLEAN,
            Distribution::OnBelief(_, inner) => self.of_distribution(inner),
            Distribution::Uniform(low, high) => self.of(low).hull(self.of(high)),
            Distribution::Binomial(trials, _) => ValueRange::new(0, self.of(trials).high),
            Distribution::Cases(cases, otherwise) => {
                self.of_cases(cases, otherwise, Self::of_distribution)
            }
            Distribution::Item(rows, _) => {
                let all = || rows.distinct().iter();
                rows.fixed_range(|| hull(all().map(|row| anywhere.of_distribution(row))))
                    .unwrap_or_else(|| hull(all().map(|row| self.of_distribution(row))))
            }
        }
    }

    /// Whether a condition holds, if that is the same in all states within the ranges.
    fn truth(&self, condition: &Value) -> Option<bool> {
        match condition {
            Value::Not(inner) => self.truth(inner).map(|holds| !holds),
            Value::All(parts) | Value::Any(parts) => {
                let decisive = matches!(condition, Value::Any(_));
                let truths: Vec<_> = parts.iter().map(|part| self.truth(part)).collect();
                truths
                    .contains(&Some(decisive))
                    .then_some(decisive)
                    .or((!truths.contains(&None)).then_some(!decisive))
            }
            Value::Compare(op, left, right) => {
                let (left, right) = (self.of(left), self.of(right));
                op.settled(left.low.cmp(&right.high), left.high.cmp(&right.low))
            }
            _ => match self.of(condition) {
                ValueRange { low: 0, high: 1.. } => None,
                range => Some(range.low > 0),
            },
        }
    }
}

impl<F: Fn(VarId) -> ValueRange + ?Sized> VariableRanges for F {
    fn of_variable(&self, variable: VarId) -> ValueRange {
        self(variable)
    }
}

/// Ranges of variables that can be refined by the outcome of a test.
pub(crate) trait Refine: VariableRanges {
    fn set(&mut self, variable: VarId, range: ValueRange);

    /// Is told the range that a variable is compared with, whose end makes a good threshold for widening.
    fn note_comparison(&mut self, _with: ValueRange) {}

    /// Refines the ranges to the states in which a condition has this truth value. False shows that there are none.
    fn assume(&mut self, condition: &Value, truth: bool) -> bool {
        match condition {
            Value::Not(inner) => self.assume(inner, !truth),
            Value::All(parts) | Value::Any(parts)
                if matches!(condition, Value::All(_)) == truth =>
            {
                parts.iter().all(|part| self.assume(part, truth))
            }
            Value::Compare(op, left, right) => {
                let op = if truth { *op } else { op.negated() };
                self.assume_order(left, op, self.of(right))
                    && self.assume_order(right, op.mirrored(), self.of(left))
            }
            _ => {
                let op = if truth { Comparison::Ne } else { Comparison::Eq };
                self.assume_order(condition, op, ValueRange::ZERO)
            }
        }
    }

    /// Like [`Self::assume`], for a guard. A comparison of quantities says nothing about single states.
    fn assume_guard(&mut self, guard: &Guard, truth: bool) -> bool {
        match guard {
            Guard::Holds(condition) => self.assume(condition, truth),
            Guard::Not(inner) => self.assume_guard(inner, !truth),
            Guard::All(parts) | Guard::Any(parts) if matches!(guard, Guard::All(_)) == truth => {
                parts.iter().all(|part| self.assume_guard(part, truth))
            }
            _ => true,
        }
    }

    /// Like [`Self::assume`], for the condition that `subject op y` holds for some y in `other`.
    fn assume_order(&mut self, subject: &Value, op: Comparison, other: ValueRange) -> bool {
        let refined = self.of(subject).satisfying(op, other);
        if let Value::Var(variable) = subject {
            self.note_comparison(other);
            refined.into_iter().for_each(|range| self.set(*variable, range));
        }
        refined.is_some()
    }
}
