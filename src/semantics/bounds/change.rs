//! Bounds on how much an assignment changes its variable, and a proof from those that one counter never exceeds
//! another.

use std::collections::BTreeSet;

use super::Analyser;
use crate::lang::core::range::{ValueRange, VariableRanges};
use crate::lang::core::{Arith, Distribution, Value, VarId};
use crate::semantics::flow::{Instruction, Location};

/// Stands for a missing bound. Values have 64 bits, so it is also a true bound, and sums of it do not overflow.
pub(super) const NO_BOUND: i128 = 1 << 80;
/// How often a location's bound on a difference may grow before it is given up.
const GROWTHS: u32 = 8;

/// Bounds on an integer, such as the difference of two values.
#[derive(Clone, Copy)]
pub(super) struct IntegerRange {
    pub least: i128,
    pub most: i128,
}

impl IntegerRange {
    pub const ANY: Self = Self { least: -NO_BOUND, most: NO_BOUND };

    /// The range of a value, with [`NO_BOUND`] for a missing upper end.
    pub fn of(value: &Value, ranges: &impl VariableRanges) -> Self {
        let range = ranges.of(value);
        Self {
            least: range.low.into(),
            most: if range.is_bounded() { range.high.into() } else { NO_BOUND },
        }
    }

    fn point(number: i128) -> Self {
        Self { least: number, most: number }
    }

    fn plus(self, other: Self) -> Self {
        Self { least: self.least + other.least, most: self.most + other.most }
    }

    fn minus(self, other: Self) -> Self {
        Self { least: self.least - other.most, most: self.most - other.least }
    }

    fn hull(self, other: Self) -> Self {
        Self { least: self.least.min(other.least), most: self.most.max(other.most) }
    }

    fn meet(self, other: Self) -> Self {
        Self { least: self.least.max(other.least), most: self.most.min(other.most) }
    }
}

/// Bounds on `value - variable` over the integers.
pub(super) fn change(value: &Value, variable: VarId, ranges: &impl VariableRanges) -> IntegerRange {
    let range = |value: &Value| IntegerRange::of(value, ranges);
    let widen =
        |range: ValueRange| IntegerRange { least: range.low.into(), most: range.high.into() };
    let own = range(&Value::Var(variable));
    let of = |inner| change(inner, variable, ranges);
    let found = match value {
        Value::Var(id) if *id == variable => IntegerRange::point(0),
        Value::Checked(check) => of(&check.plus)
            .minus(range(&check.minus))
            .plus(IntegerRange::point(check.offset.into())),
        Value::Cases(cases, otherwise) => {
            cases.iter().map(|(_, then)| of(then)).fold(of(otherwise), IntegerRange::hull)
        }
        Value::Chain(first, rest) => {
            let (mut left, mut gap) = (ranges.of(first), of(first));
            for (op, operand) in rest {
                let (before, right, other) = (widen(left), range(operand), of(operand));
                left = left.apply(*op, ranges.of(operand));
                gap = match op {
                    Arith::Add => gap.plus(right).meet(before.plus(other)),
                    // Subtraction stops at 0, so it takes off no more than the left side has.
                    Arith::Sub => {
                        gap.minus(IntegerRange { least: right.least.min(before.least), ..right })
                    }
                    Arith::Min => IntegerRange {
                        least: gap.least.min(other.least),
                        most: gap.most.min(other.most),
                    },
                    Arith::Max => IntegerRange {
                        least: gap.least.max(other.least),
                        most: gap.most.max(other.most),
                    },
                    _ => widen(left).minus(own),
                };
            }
            gap
        }
        _ => IntegerRange::ANY,
    };
    found.meet(range(value).minus(own))
}

impl Analyser<'_> {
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
                let range =
                    |id| IntegerRange::of(&Value::Var(id), &|id| self.ranges.at(edge.to, id));
                let plain = range(a).most - range(b).least;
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
        let Some(target) = instruction.target().filter(|it| [a, b].contains(it)) else {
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
        changes
            .map(|IntegerRange { least, most }| if target == a { most } else { -least })
            .max()
            .unwrap_or(0)
    }
}
