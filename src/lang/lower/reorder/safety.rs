//! Finds the statements that cannot raise an error, as far as the ranges of their variables show.

use hashbrown::HashSet;
use num_traits::Signed;

use crate::base::number::{Exact, natural};
use crate::lang::core::range::{ValueRange, VariableRanges};
use crate::lang::core::{
    Arith, Distribution, Guard, Program, Quantity, StatementId, StatementKind, Table, Value, VarId,
};
use crate::lang::lower::distribution::constant_sum;
use crate::lang::lower::ranges::{self, AbstractState};

/// The samples, assignments and evidence that cannot be errors where they stand.
pub(super) fn safe_statements(program: &Program) -> HashSet<StatementId> {
    let mut safe = HashSet::new();
    ranges::analyse(program, false, &mut |statement, ranges| {
        let fits = |target: &VarId, value: &Value| {
            let ValueRange { low, high } = ranges.of(value);
            let within = |range: &(Value, Value)| matches!(*range, (Value::Natural(a), Value::Natural(b)) if a <= low && high <= b);
            ranges.is_safe(value)
                && program.variable(*target).range.iter().all(|range| within(&range.item))
        };
        let is_safe = match &statement.kind {
            StatementKind::Assign { target, value }
            | StatementKind::Observe { target: Some(target), value } => fits(target, value),
            StatementKind::Observe { value, .. } | StatementKind::Condition(value) => {
                ranges.is_safe(value)
            }
            StatementKind::Sample { target, distribution } => {
                ranges.is_distribution(distribution, &|value| fits(target, value))
            }
            _ => false,
        };
        safe.extend(is_safe.then(|| statement.id()));
    });
    safe
}

/// Whether the form of a value shows that it raises no error in any state.
pub(super) fn is_total(value: &Value) -> bool {
    match value {
        Value::Natural(_) | Value::Symbol(_) | Value::Var(_) => true,
        Value::Not(inner) => is_total(inner),
        Value::Compare(_, left, right) => is_total(left) && is_total(right),
        Value::All(parts) | Value::Any(parts) => parts.iter().all(is_total),
        _ => false,
    }
}

impl AbstractState {
    /// Whether the index is safe, and each item that it may select passes the test.
    fn all_items<T>(&self, table: &Table<T>, index: &Value, test: impl Fn(&T) -> bool) -> bool {
        let ValueRange { low, high } = self.of(index);
        self.is_safe(index)
            && high < table.len() as u64
            && (low..=high).all(|at| test(table.get(at)))
    }

    /// Whether evaluating the value raises no error in any state within the ranges.
    fn is_safe(&self, value: &Value) -> bool {
        match value {
            Value::Natural(_) | Value::Symbol(_) | Value::Var(_) => true,
            Value::Free(_) | Value::ArgMax(_) => false,
            Value::Not(inner) => self.is_safe(inner),
            Value::Compare(_, left, right) => self.is_safe(left) && self.is_safe(right),
            Value::All(parts) | Value::Any(parts) => parts.iter().all(|part| self.is_safe(part)),
            Value::Cases(cases, last) => {
                self.is_safe(last)
                    && cases.iter().all(|(when, then)| self.is_safe(when) && self.is_safe(then))
            }
            Value::Item(table, index) => self.all_items(table, index, |item| self.is_safe(item)),
            Value::Chain(first, rest) => {
                let most =
                    rest.iter().try_fold(self.of(first).high, |most, (op, right)| match op {
                        _ if !self.is_safe(right) => None,
                        Arith::Add | Arith::Mul | Arith::Max => {
                            op.on_naturals(most, self.of(right).high)
                        }
                        _ => Some(most),
                    });
                self.is_safe(first) && most.is_some()
            }
            Value::Checked(check) => {
                let (plus, minus) = (self.of(&check.plus), self.of(&check.minus));
                let passes = check
                    .apply(plus.low, minus.high)
                    .and(check.apply(plus.high, minus.low))
                    .is_ok();
                passes && self.is_safe(&check.plus) && self.is_safe(&check.minus)
            }
        }
    }

    /// Whether the quantity is safe, and lies from 0 to 1.
    fn is_chance(&self, chance: &Quantity) -> bool {
        match chance {
            Quantity::Item(table, index) => {
                self.all_items(table, index, |item| self.is_chance(item))
            }
            Quantity::Cases(cases, last) => {
                let case = |(when, then): &(Guard, Quantity)| {
                    matches!(when, Guard::Holds(it) if self.is_safe(it)) && self.is_chance(then)
                };
                self.is_chance(last) && cases.iter().all(case)
            }
            _ => {
                is_arithmetic(chance) && {
                    let extent = self.extent(chance);
                    extent.is_non_negative() && extent.upper <= Exact::Finite(natural(1))
                }
            }
        }
    }

    /// Whether the weights are those of a distribution, and each result `fits`.
    fn is_distribution(&self, distribution: &Distribution, fits: &dyn Fn(&Value) -> bool) -> bool {
        match distribution {
            Distribution::Kets(kets) => {
                let is_safe = |(weight, result): &(Quantity, Value)| {
                    weight.as_number().is_some_and(|it| !it.is_negative()) && fits(result)
                };
                kets.iter().all(is_safe) && constant_sum(kets).is_some_and(|sum| sum.is_one())
            }
            Distribution::Bernoulli(chance) => {
                self.is_chance(chance) && [0, 1].iter().all(|&it| fits(&Value::Natural(it)))
            }
            Distribution::Uniform(low, high) => {
                fits(low) && fits(high) && self.of(low).high <= self.of(high).low
            }
            Distribution::Cases(cases, last) => {
                self.is_distribution(last, fits)
                    && cases
                        .iter()
                        .all(|(when, then)| self.is_safe(when) && self.is_distribution(then, fits))
            }
            Distribution::Item(rows, index) => {
                self.all_items(rows, index, |row| self.is_distribution(row, fits))
            }
            Distribution::Weighted(_) | Distribution::Binomial(..) | Distribution::OnBelief(..) => {
                false
            }
        }
    }
}

fn is_arithmetic(quantity: &Quantity) -> bool {
    match quantity {
        Quantity::Chain(first, rest) => {
            is_arithmetic(first) && rest.iter().all(|it| is_arithmetic(&it.1))
        }
        _ => matches!(quantity, Quantity::Number(_) | Quantity::Var(_)),
    }
}
