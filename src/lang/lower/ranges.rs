//! Finds a range for each variable at each statement, by abstract interpretation over the tree of statements.
//!
//! The ranges serve the warnings, and decide the shape of some lowered statements. Saved policies refer
//! to those statements, so a change in the ranges can change what a stored policy must fit.

use std::collections::BTreeSet;

use crate::lang::core::range::{Refine, ValueRange, VariableRanges};
use crate::lang::core::walk::Visit;
use crate::lang::core::{Arith, Guard, Program, Statement, StatementKind, Value, VarId, walk};

/// The work after which the analysis gives up, counted in ranges copied.
const WORK: usize = 200_000_000;
/// The number of iterations of a loop before ranges that still grow are widened.
const WIDEN_AFTER: usize = 2;
/// About how many thresholds the widening of one loop may have.
const THRESHOLDS: usize = 24;
/// The most ranges that may be copied to refine each case of one expression by its condition.
const CASE_COPIES: usize = 1000;

/// A range for each variable of a program.
#[derive(Clone, PartialEq)]
pub(super) struct AbstractState(Vec<ValueRange>);

/// The state at a place in the program, or `None` if no run arrives there.
type ReachedState = Option<AbstractState>;

fn join(a: ReachedState, b: ReachedState) -> ReachedState {
    a.into_iter().chain(b).reduce(|mut a, b| {
        a.0.iter_mut().zip(b.0).for_each(|(a, b)| *a = a.hull(b));
        a
    })
}

impl AbstractState {
    /// The ranges that follow from the declarations alone. Each includes the initial 0.
    pub fn declared(program: &Program) -> Self {
        let range = |id| declared(program, VarId(id)).hull(ValueRange::ZERO);
        Self((0..program.variables.len() as u32).map(range).collect())
    }

    fn given(mut self, guard: &Guard, truth: bool) -> ReachedState {
        self.assume_guard(guard, truth).then_some(self)
    }
}

impl VariableRanges for AbstractState {
    fn of_variable(&self, variable: VarId) -> ValueRange {
        self.0[variable.index()]
    }

    /// Evaluates each result in the ranges that its condition leaves, unless that takes too many copies.
    fn of_cases<T>(
        &self,
        cases: &[(Value, T)],
        otherwise: &T,
        of: fn(&Self, &T) -> ValueRange,
    ) -> ValueRange {
        if self.0.len() * cases.len() > CASE_COPIES {
            return cases
                .iter()
                .map(|(_, then)| of(self, then))
                .fold(of(self, otherwise), ValueRange::hull);
        }
        let (mut open, mut found) = (Some(self.clone()), Vec::new());
        for (when, then) in cases {
            let Some(mut rest) = open.take() else { break };
            let mut taken = rest.clone();
            found.extend(taken.assume(when, true).then(|| of(&taken, then)));
            open = rest.assume(when, false).then_some(rest);
        }
        found.extend(open.map(|rest| of(&rest, otherwise)));
        found.into_iter().reduce(ValueRange::hull).unwrap_or(ValueRange::ANY)
    }
}

impl Refine for AbstractState {
    fn set(&mut self, variable: VarId, range: ValueRange) {
        self.0[variable.index()] = range;
    }
}

/// The declared range of a variable if its ends are numbers, and else all naturals.
fn declared(program: &Program, variable: VarId) -> ValueRange {
    match program.variable(variable).range.as_ref().map(|range| &range.item) {
        Some(&(Value::Natural(low), Value::Natural(high))) if low <= high => {
            ValueRange::new(low, high)
        }
        _ => ValueRange::ANY,
    }
}

/// The thresholds for widening in a loop: the numbers that its values are capped at or compared with, and their
/// neighbours.
fn thresholds(the_loop: &Statement) -> Vec<u64> {
    let mut thresholds = BTreeSet::from([1, u64::MAX]);
    let mut note = |value: &Value| {
        let operands = match value {
            Value::Compare(_, left, right) => vec![&**left, &**right],
            Value::Chain(first, rest)
                if rest
                    .iter()
                    .any(|each| matches!(each.0, Arith::Min | Arith::Rem | Arith::Sub)) =>
            {
                rest.iter().map(|each| &each.1).chain([&**first]).collect()
            }
            _ => Vec::new(),
        };
        for operand in operands {
            if let (Value::Natural(n), true) = (operand, thresholds.len() < THRESHOLDS) {
                thresholds.extend([n.saturating_sub(1), *n, n.saturating_add(1)]);
            }
        }
    };
    walk::statements(std::slice::from_ref(the_loop), &mut |each| match &each.kind {
        StatementKind::If { cases, .. } => {
            cases.iter().for_each(|(guard, _)| guard.item.known_part().each_value(&mut note))
        }
        StatementKind::While { guard, .. } => guard.item.known_part().each_value(&mut note),
        StatementKind::Assign { .. } | StatementKind::Sample { .. } => {
            each.kind.each_value(&mut note)
        }
        _ => {}
    });
    thresholds.into_iter().collect()
}

struct TreeAnalysis<'a> {
    program: &'a Program,
    visit: &'a mut dyn FnMut(&Statement, &AbstractState),
    /// Whether the enclosing loops have reached their fixed points. Only then are the ranges shown to `visit`.
    is_final: bool,
    work: usize,
}

/// Calls `visit` on each statement that a run may reach, with the ranges before it. For a loop, they are the ranges at
/// its guard.
///
/// Returns the state at the end, or `None` if the program is too large and some statements were not visited. With
/// `any_start`, the variables start anywhere in their declared ranges, and not just at 0.
pub(super) fn analyse(
    program: &Program,
    any_start: bool,
    visit: &mut dyn FnMut(&Statement, &AbstractState),
) -> Option<ReachedState> {
    let start = if any_start {
        AbstractState::declared(program)
    } else {
        AbstractState(vec![ValueRange::ZERO; program.variables.len()])
    };
    let mut analysis = TreeAnalysis { program, visit, is_final: true, work: 0 };
    let end = analysis.block(&program.body, Some(start));
    (analysis.work <= WORK).then_some(end)
}

impl TreeAnalysis<'_> {
    fn block(&mut self, block: &[Statement], reached: ReachedState) -> ReachedState {
        block.iter().try_fold(reached?, |ranges, statement| self.statement(statement, ranges))
    }

    fn copy(&mut self, ranges: &AbstractState) -> AbstractState {
        self.work += ranges.0.len();
        ranges.clone()
    }

    fn statement(&mut self, statement: &Statement, mut ranges: AbstractState) -> ReachedState {
        self.work += 100;
        if self.work > WORK {
            return None;
        } else if self.is_final && !matches!(statement.kind, StatementKind::While { .. }) {
            (self.visit)(statement, &ranges);
        }
        let (target, values) = match &statement.kind {
            StatementKind::Diverge => return None,
            StatementKind::Assign { target, value }
            | StatementKind::Observe { target: Some(target), value } => (*target, ranges.of(value)),
            StatementKind::Sample { target, distribution } => {
                (*target, ranges.of_distribution(distribution))
            }
            StatementKind::Condition(value) => return ranges.assume(value, true).then_some(ranges),
            StatementKind::If { cases, otherwise } => {
                let (mut after, mut open) = (None, Some(ranges));
                for (guard, body) in cases {
                    let Some(ranges) = open else { break };
                    let taken = self.copy(&ranges).given(&guard.item, true);
                    (after, open) =
                        (join(after, self.block(body, taken)), ranges.given(&guard.item, false));
                }
                return join(after, self.block(otherwise, open));
            }
            StatementKind::Choose { options } => {
                return options.iter().fold(None, |after, (_, body)| {
                    let start = Some(self.copy(&ranges));
                    join(after, self.block(body, start))
                });
            }
            StatementKind::While { guard, body, .. } => {
                return self.repeat(statement, &guard.item, body, ranges);
            }
            _ => return Some(ranges),
        };
        ranges.set(target, values.clamp(declared(self.program, target)));
        Some(ranges)
    }

    fn repeat(
        &mut self,
        statement: &Statement,
        guard: &Guard,
        body: &[Statement],
        entry: AbstractState,
    ) -> ReachedState {
        let is_final = std::mem::replace(&mut self.is_final, false);
        let round = |this: &mut Self, head: &AbstractState| {
            let inside = this.copy(head).given(guard, true);
            join(Some(this.copy(&entry)), this.block(body, inside)).unwrap_or_else(|| entry.clone())
        };
        let thresholds = thresholds(statement);
        let mut head = entry.clone();
        for count in 0.. {
            let next = round(self, &head);
            if head.0.iter().zip(&next.0).all(|(&old, &new)| old.hull(new) == old) {
                // The ranges are inductive. So the result of one more round holds as well, and may be narrower.
                head = next;
                break;
            }
            for (old, new) in head.0.iter_mut().zip(next.0) {
                let limit = thresholds[thresholds.partition_point(|&limit| limit < new.high)];
                let wide = ValueRange {
                    low: if new.low < old.low { 0 } else { old.low },
                    high: if new.high > old.high { limit } else { old.high },
                };
                *old = if count < WIDEN_AFTER { old.hull(new) } else { wide };
            }
        }
        self.is_final = is_final;
        if is_final && self.work <= WORK {
            (self.visit)(statement, &head);
            round(self, &head);
        }
        head.given(guard, false)
    }
}
