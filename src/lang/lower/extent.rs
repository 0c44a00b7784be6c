//! Exact bounds on a quantity, for every belief whose states lie within some ranges.

use super::ranges::AbstractState;
use crate::base::number::{Exact, natural};
use crate::lang::core::interval::Interval;
use crate::lang::core::range::{Refine, ValueRange, VariableRanges};
use crate::lang::core::walk::{Reads, Visit};
use crate::lang::core::{Arith, Program, Quantity};

/// The most expression nodes that may be evaluated to find the state in which one quantity is least.
const STATE_WORK: u64 = 20_000;

impl AbstractState {
    /// Bounds on a quantity, by interval arithmetic.
    pub fn extent(&self, quantity: &Quantity) -> Interval {
        match quantity {
            Quantity::Number(number) => Interval::point((**number).clone()),
            Quantity::Var(variable) => self.of_variable(*variable).into(),
            Quantity::Free(_) => Interval::ANY,
            Quantity::Ex(value) => self.of(value).into(),
            Quantity::Indicator(_) => ValueRange::BOOLEAN.into(),
            Quantity::ArgMax(items) => ValueRange::new(0, items.len() as u64 - 1).into(),
            Quantity::Chain(first, rest) => {
                let start = self.extent(first);
                let whole = rest
                    .iter()
                    .fold(start, |left, (op, right)| left.apply(*op, &self.extent(right)));
                let is_square = matches!(&rest[..], [(Arith::Mul, same)] if same == &**first);
                if is_square {
                    Interval { lower: Exact::Finite(natural(0)), ..whole }
                } else {
                    whole
                }
            }
            Quantity::Cases(cases, otherwise) => cases
                .iter()
                .map(|(_, then)| self.extent(then))
                .fold(self.extent(otherwise), Interval::hull),
            Quantity::Item(table, index) => {
                let items = self.selected(table, index).iter();
                items.map(|item| self.extent(item)).reduce(Interval::hull).unwrap_or(Interval::ANY)
            }
            Quantity::Pow(base, _) => self.extent(base).powers(),
        }
    }

    /// Like [`Self::extent`], with a sharper lower end for a quantity that is linear in the belief.
    ///
    /// Such a quantity is an average over the states, so it is at least its least value in a single state.
    /// That shows, for example, that `Pr(a) - Pr(a && b)` is never negative.
    pub fn sharp_extent(&self, quantity: &Quantity, program: &Program) -> Interval {
        let plain = self.extent(quantity);
        if plain.is_non_negative() {
            return plain;
        }
        let reads = quantity.reads();
        let states =
            reads.iter().map(|&id| self.of_variable(id).count()).fold(1, u64::saturating_mul);
        let work_per_state = quantity.size() + program.variables.len() / 100;
        if states.saturating_mul(work_per_state as u64) > STATE_WORK || !program.is_linear(quantity)
        {
            return plain;
        }
        let mut state = self.clone();
        let in_states = (0..states).map(|mut number| {
            for &id in &reads {
                let range = self.of_variable(id);
                state.set(id, ValueRange::point(range.low + number % range.count()));
                number /= range.count();
            }
            state.extent(quantity).lower
        });
        let lower = in_states.min().unwrap_or(Exact::NegativeInfinite);
        plain.meet(Interval { lower, ..Interval::ANY })
    }
}
