//! Translates the program's expressions, term by term.

use std::ops::Range;

use super::terms::{Level, Ratio, Term};
use crate::lang::core::{Arith, Comparison, Guard, Quantity, Table, Value, VarId};

/// The most operators in a row. The tools' parsers recurse that deep.
const MOST_OPERATORS: usize = 300;
/// The most items of a table that one index may select from.
pub(super) const MOST_ITEMS: i64 = 4096;
/// The most items of an `argmax`, whose cases take quadratic space, and the greatest exponent.
const MOST_FACTORS: usize = 12;

#[derive(Clone, Copy)]
pub(super) struct Translator<'a> {
    /// What a variable stores, in terms of the state at the start of the transition.
    pub variable: &'a dyn Fn(VarId) -> Option<Term>,
    pub symbols: &'a [String],
    /// Whether the result may be a term that [`Term::has_mod`].
    pub has_mod: bool,
}

impl Translator<'_> {
    pub fn value(self, value: &Value) -> Option<Term> {
        match value {
            Value::Natural(n) => Term::integer(*n),
            Value::Symbol(n) => {
                Some(Term::integer(*n)?.named(|_| self.symbols[*n as usize - 1].clone()))
            }
            Value::Var(id) => (self.variable)(*id).filter(|term| self.has_mod || !term.has_mod),
            Value::Free(_) => None,
            // Listing the states has already run the range check, so the term omits it.
            Value::Checked(check) => {
                let number =
                    self.value(&check.plus)?.apply(Arith::Sub, self.value(&check.minus)?)?;
                let stored = number.shifted(check.offset.try_into().ok()?)?;
                stored.apply(Arith::Max, Term::integer(0)?)
            }
            Value::Item(table, index) => {
                self.item(table, index, &|item| self.value(item), |a, b, c| {
                    Some(Term::choice(a, b, c))
                })
            }
            Value::ArgMax(items) => self.argmax(items),
            Value::Chain(first, rest) => short(rest)?
                .try_fold(self.value(first)?, |left, (op, right)| {
                    left.apply_naturally(*op, self.value(right)?, self.has_mod)
                }),
            Value::Cases(cases, otherwise) => {
                short(cases)?.try_rfold(self.value(otherwise)?, |rest, (when, then)| {
                    Some(Term::choice(self.condition(when, true)?, self.value(then)?, rest))
                })
            }
            Value::Not(_) | Value::Compare(..) | Value::All(_) | Value::Any(_) => {
                indicator(self.condition(value, true)?)
            }
        }
    }

    /// The condition that a value is not 0, or if `truth` is false, that it is 0.
    pub fn condition(mut self, value: &Value, truth: bool) -> Option<Term> {
        self.has_mod = true;
        match value {
            Value::Not(inner) => self.condition(inner, !truth),
            Value::Compare(op, left, right) => {
                self.value(left)?.compare(oriented(*op, truth), self.value(right)?)
            }
            Value::All(parts) | Value::Any(parts) => {
                let parts = short(parts)?.map(|part| self.condition(part, truth));
                junction(parts, matches!(value, Value::All(_)) == truth)
            }
            _ => self.value(value)?.compare(oriented(Comparison::Ne, truth), Term::integer(0)?),
        }
    }

    /// A weight, a post or a reward in a true state, or with `complement`, 1 minus that.
    pub fn amount(mut self, quantity: &Quantity, complement: bool) -> Option<Term> {
        self.has_mod = false;
        let of = |inner| self.amount(inner, complement);
        match quantity {
            Quantity::Number(number) if complement => {
                Some(Term::number(&(crate::base::number::natural(1) - &**number)))
            }
            Quantity::Number(number) => Some(Term::number(number)),
            Quantity::Item(table, index) => {
                self.item(table, index, &of, |a, b, c| Some(Term::choice(a, b, c)))
            }
            Quantity::Cases(cases, otherwise) => short(cases)?
                .try_rfold(of(otherwise)?, |rest, (when, then)| {
                    Some(Term::choice(self.guard(when, true)?, of(then)?, rest))
                }),
            _ if complement => Some(
                Ratio::whole(Term::integer(1)?)?
                    .apply(Arith::Sub, self.ratio(quantity)?)?
                    .into_term(),
            ),
            _ => Some(self.ratio(quantity)?.into_term()),
        }
    }

    pub fn guard(mut self, guard: &Guard, truth: bool) -> Option<Term> {
        self.has_mod = true;
        match guard {
            Guard::Holds(value) => self.condition(value, truth),
            Guard::Not(inner) => self.guard(inner, !truth),
            Guard::Compare(op, left, right) => {
                self.ratio(left)?.compare(oriented(*op, truth), self.ratio(right)?)
            }
            Guard::All(parts) | Guard::Any(parts) => {
                let parts = short(parts)?.map(|part| self.guard(part, truth));
                junction(parts, matches!(guard, Guard::All(_)) == truth)
            }
        }
    }

    /// An index, and the positions in a table of `len` items that it can select.
    pub fn index(mut self, index: &Value, len: usize) -> Option<(Term, Range<i64>)> {
        self.has_mod = true;
        let (index, last) = (self.value(index)?, len as i64 - 1);
        let (low, high) = index.range?;
        let positions = low.min(last)..high.min(last) + 1;
        (positions.end - positions.start <= MOST_ITEMS).then_some((index, positions))
    }

    fn ratio(self, quantity: &Quantity) -> Option<Ratio> {
        match quantity {
            Quantity::Number(number) => Ratio::number(number),
            Quantity::Var(variable) => Ratio::whole(self.value(&Value::Var(*variable))?),
            Quantity::Free(_) => None,
            Quantity::Ex(value) => Ratio::whole(self.value(value)?),
            Quantity::Indicator(guard) => Ratio::whole(indicator(self.guard(guard, true)?)?),
            Quantity::ArgMax(items) => Ratio::whole(self.argmax(items)?),
            Quantity::Item(table, index) => {
                self.item(table, index, &|item| self.ratio(item), Ratio::choice)
            }
            Quantity::Pow(base, exponent) => {
                let count =
                    self.value(exponent)?.constant().filter(|&it| it <= MOST_FACTORS as i64)?;
                let (one, base) = (Ratio::whole(Term::integer(1)?)?, self.ratio(base)?);
                (0..count).try_fold(one, |power, _| power.apply(Arith::Mul, base.clone()))
            }
            Quantity::Chain(first, rest) => short(rest)?
                .try_fold(self.ratio(first)?, |left, (op, right)| {
                    left.apply(*op, self.ratio(right)?)
                }),
            Quantity::Cases(cases, otherwise) => {
                short(cases)?.try_rfold(self.ratio(otherwise)?, |rest, (when, then)| {
                    Ratio::choice(self.guard(when, true)?, self.ratio(then)?, rest)
                })
            }
        }
    }

    fn argmax(self, items: &[Quantity]) -> Option<Term> {
        let (cases, last) = (items.len() <= MOST_FACTORS).then(|| Quantity::argmax_cases(items))?;
        cases.iter().try_rfold(Term::integer(last)?, |rest, (when, position)| {
            Some(Term::choice(self.guard(when, true)?, Term::integer(*position)?, rest))
        })
    }

    /// A balanced decision tree over the index, with a leaf for each run of equal items.
    fn item<'t, T, R: PartialEq>(
        self,
        table: &'t Table<T>,
        index: &Value,
        translate: &dyn Fn(&'t T) -> Option<R>,
        choice: fn(Term, R, R) -> Option<R>,
    ) -> Option<R> {
        let (index, positions) = self.index(index, table.len())?;
        let leaves = positions.map(|at| Some((at, translate(table.get(at as u64))?)));
        let mut level: Vec<_> = leaves.collect::<Option<_>>()?;
        level.dedup_by(|later, kept| later.1 == kept.1);
        while level.len() > 1 {
            let mut lower = std::mem::take(&mut level).into_iter();
            while let Some((start, left)) = lower.next() {
                let Some((middle, right)) = lower.next() else {
                    level.push((start, left));
                    break;
                };
                let is_left = index.clone().compare(Comparison::Lt, Term::integer(middle)?)?;
                level.push((start, choice(is_left, left, right)?));
            }
        }
        level.pop().map(|root| root.1)
    }
}

fn short<T>(parts: &[T]) -> Option<std::slice::Iter<'_, T>> {
    (parts.len() <= MOST_OPERATORS).then(|| parts.iter())
}

fn oriented(op: Comparison, truth: bool) -> Comparison {
    if truth { op } else { op.negated() }
}

fn indicator(condition: Term) -> Option<Term> {
    Some(Term::choice(condition, Term::integer(1)?, Term::integer(0)?))
}

fn junction(parts: impl Iterator<Item = Option<Term>>, is_and: bool) -> Option<Term> {
    Some(Term::join(parts.collect::<Option<_>>()?, if is_and { Level::And } else { Level::Or }))
}
