//! Evaluates the commonest guards and amounts from what is cached, without changing anything.
//!
//! For all else a function gives `None`, and the [`Runtime`] takes its general way, which has the same result.
//! The state and the factors are arguments, since they may be those of a [lane](super::lockstep).

use std::hint::select_unpredictable;

use super::code::{Amount, ArgMax, Formula, Test};
use super::dense::{Factors, Reader};
use super::runtime::{Runtime, accurate};
use crate::base::number::Bounds;

impl Runtime<'_> {
    #[inline(always)]
    fn quick_bounds(
        &self,
        formula: &Formula<'_>,
        state: &[u64],
        factors: &Factors,
    ) -> Option<Bounds> {
        let formula = match formula {
            Formula::Number(number, _) => return Some(*number),
            Formula::Item(table, list, index) => {
                &self.code.lists[*list][table.cells()[index.quick_value(state)? as usize] as usize]
            }
            _ => formula,
        };
        factors.read(self.reader(formula)?)
    }

    #[inline(always)]
    pub fn quick_amount(
        &self,
        amount: &Amount<'_>,
        state: &[u64],
        factors: &Factors,
    ) -> Option<f64> {
        accurate(self.quick_bounds(&amount.formula, state, factors)?)
    }

    #[inline(always)]
    pub fn quick_test(&self, test: &Test<'_>, state: &[u64], factors: &Factors) -> Option<bool> {
        match test {
            Test::Holds(condition) => Some(condition.quick_value(state)? != 0),
            Test::Compare(op, left, Formula::Number(threshold, _), _) => {
                op.between(self.quick_bounds(left, state, factors)?, *threshold)
            }
            _ => None,
        }
    }

    /// The reader of a formula, if it is an `Ex` that has one.
    #[inline(always)]
    pub fn reader(&self, formula: &Formula<'_>) -> Option<Reader<'_>> {
        if let Formula::Dense(number) = formula { self.dense.tables.reader(*number) } else { None }
    }

    #[inline(always)]
    pub fn readers(&self, argmax: &ArgMax<'_>) -> impl Iterator<Item = Option<Reader<'_>>> {
        self.code.lists[argmax.list].iter().map(|it| self.reader(it))
    }
}

/// The position of the first greatest of some `Ex`.
#[inline(always)]
pub(super) fn first_greatest<'t>(
    readers: impl Iterator<Item = Option<Reader<'t>>>,
    factors: &Factors,
) -> Option<usize> {
    // The leader is the first item with the greatest upper bound, and `rival` is the greatest upper bound of the
    // items that are not known to equal it. No bound is negative, so bounds are ordered as their bits are, and
    // integers are selected without a branch. -1 is below them all.
    let (mut position, mut identity, mut lower, mut upper, mut rival) = (0, 0, -1, -1, -1);
    for (at, reader) in readers.enumerate() {
        let (item, own) = (factors.read(reader?)?, factors.identity(reader?));
        let top = item.upper.to_bits() as i64;
        rival = rival.max(select_unpredictable(own == identity, -1, top.min(upper)));
        position = select_unpredictable(top > upper, at, position);
        identity = select_unpredictable(top > upper, own, identity);
        (lower, upper) = (lower.max(item.lower.to_bits() as i64), upper.max(top));
    }
    (rival < lower).then_some(position)
}
