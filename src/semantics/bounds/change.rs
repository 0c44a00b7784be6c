//! By how much an assignment changes its variable, and what follows for two counters.

use std::collections::BTreeSet;

use super::Context;
use crate::lang::core::{Arith, Distribution, Value, VarId};
use crate::semantics::flow::ranges::{self, Range};
use crate::semantics::flow::{Instruction, Location};

/// Stands for no bound. Values have 64 bits, so it is a true bound too, and sums of it do not overflow.
pub(super) const NO_BOUND: i128 = 1 << 80;
/// How often a location's bound on a difference may grow before it is given up.
const GROWTHS: u32 = 8;

/// The least and the greatest value.
type Interval = (i128, i128);

pub(super) fn wide(value: &Value, ranges: &impl Fn(VarId) -> Range) -> Interval {
    let (low, high) = ranges::value(value, ranges);
    (low.into(), if high == u64::MAX { NO_BOUND } else { high.into() })
}

/// Bounds on `value - variable` over the integers.
pub(super) fn change(value: &Value, variable: VarId, ranges: &impl Fn(VarId) -> Range) -> Interval {
    let own = wide(&Value::Var(variable), ranges);
    let apart = |range: Interval| (range.0 - own.1, range.1 - own.0);
    let of = |inner| change(inner, variable, ranges);
    let found = match value {
        Value::Var(id) if *id == variable => (0, 0),
        Value::Checked(check) => {
            let (plus, minus, offset) =
                (of(&check.plus), wide(&check.minus, ranges), i128::from(check.offset));
            (plus.0 - minus.1 + offset, plus.1 - minus.0 + offset)
        }
        Value::Cases(cases, otherwise) => cases
            .iter()
            .map(|case| of(&case.1))
            .fold(of(otherwise), |a, b| (a.0.min(b.0), a.1.max(b.1))),
        Value::Chain(first, rest) => {
            let (mut left, mut gap) = (ranges::value(first, ranges), of(first));
            for (op, operand) in rest {
                let (right, other) = (wide(operand, ranges), of(operand));
                let before = (i128::from(left.0), i128::from(left.1));
                left = ranges::combine(*op, left, ranges::value(operand, ranges));
                gap = match op {
                    Arith::Add => (
                        (gap.0 + right.0).max(before.0 + other.0),
                        (gap.1 + right.1).min(before.1 + other.1),
                    ),
                    Arith::Sub => (gap.0 - right.1, gap.1 - before.0.min(right.0)),
                    Arith::Min => (gap.0.min(other.0), gap.1.min(other.1)),
                    Arith::Max => (gap.0.max(other.0), gap.1.max(other.1)),
                    _ => apart((left.0.into(), left.1.into())),
                };
            }
            gap
        }
        _ => (-NO_BOUND, NO_BOUND),
    };
    let plain = apart(wide(value, ranges));
    (found.0.max(plain.0), found.1.min(plain.1))
}

impl Context<'_> {
    /// Whether `a <= b` in every state that a run has at a location.
    pub(super) fn is_at_most(&self, a: VarId, b: VarId, place: Location) -> bool {
        let (mut excess, mut growths) =
            (vec![None; self.flow.nodes.len()], vec![0; self.flow.nodes.len()]);
        excess[self.flow.entry.index()] = Some(0);
        let mut pending = BTreeSet::from([self.flow.entry]);
        while let Some(at) = pending.pop_last() {
            let instruction = &self.flow[at].instruction;
            let grown = excess[at.index()].unwrap_or(NO_BOUND) + self.growth(a, b, at);
            for edge in instruction.edges() {
                let range = |id| wide(&Value::Var(id), &|id| self.ranges.at(edge.to, id));
                let plain = range(a).1 - range(b).0;
                let mut new = if edge.dead.contains(&b) { plain } else { grown.min(plain) };
                // A dead variable is 0.
                new = if edge.dead.contains(&a) { new.min(0) } else { new };
                if self.spend(1).is_none() {
                    return false;
                } else if excess[edge.to.index()] < Some(new) {
                    growths[edge.to.index()] += 1;
                    let given_up = growths[edge.to.index()] > GROWTHS;
                    excess[edge.to.index()] = Some(if given_up { NO_BOUND } else { new });
                    pending.insert(edge.to);
                }
            }
        }
        excess[place.index()] <= Some(0)
    }

    /// The most that a statement adds to `a - b`.
    fn growth(&self, a: VarId, b: VarId, at: Location) -> i128 {
        let (instruction, ranges) = (&self.flow[at].instruction, |id| self.ranges.at(at, id));
        let Some(target) = instruction.touches().0.filter(|it| [a, b].contains(it)) else {
            return 0;
        };
        let values = match instruction {
            Instruction::Assign { value, .. } => vec![value],
            Instruction::Sample { distribution: Distribution::Kets(kets), .. } => {
                kets.iter().map(|ket| &ket.1).collect()
            }
            _ => return NO_BOUND,
        };
        let changes = values.into_iter().map(|value| change(value, target, &ranges));
        changes.map(|(least, most)| if target == a { most } else { -least }).max().unwrap_or(0)
    }
}
