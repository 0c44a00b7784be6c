//! Intervals that hold the values of the variables, by abstract interpretation.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::{Flow, Instruction, Location};
use crate::lang::core::{Arith, Comparison, Distribution, Guard, Subject, Value, VarId};

/// A loop head that has grown this often jumps to the next constant of the program, and later to no bound.
const WIDEN_AFTER: u32 = 3;
const GIVE_UP_AFTER: u32 = 24;
/// Intervals copied before the analysis settles for the declared ranges.
const WORK: usize = 2_000_000;

/// The least and the greatest value. `u64::MAX` stands for no bound.
pub(crate) type Range = (u64, u64);

/// A variable that is absent is 0.
type State = HashMap<VarId, Range>;

const ANY: Range = (0, u64::MAX);

fn hull(a: Range, b: Range) -> Range {
    (a.0.min(b.0), a.1.max(b.1))
}

/// The values that each variable can have where it is live.
pub(crate) struct Ranges<'a> {
    flow: &'a Flow,
    /// `None` if the analysis gave up; an inner `None` for a location that is never reached.
    states: Option<Vec<Option<State>>>,
    /// Whether the declared ranges are taken to hold.
    declared: bool,
}

impl<'a> Ranges<'a> {
    /// Ranges that hold until a run leaves a declared range.
    pub fn new(flow: &'a Flow) -> Self {
        Self { flow, states: Analysis::run(flow, true), declared: true }
    }

    /// Ranges that hold whether or not the declared ones do.
    pub fn inferred(flow: &'a Flow) -> Self {
        Self { flow, states: Analysis::run(flow, false), declared: false }
    }

    /// False only if no run arrives there.
    pub fn is_reached(&self, location: Location) -> bool {
        self.states.as_ref().is_none_or(|states| states[location.index()].is_some())
    }

    /// The variables that may leave their declared ranges, for all that these ranges show.
    pub fn assumed(&self) -> Vec<VarId> {
        let assumed = self.flow.locations().filter(|&at| self.is_reached(at)).filter_map(|at| {
            let (target, range) = assigned(&self.flow[at].instruction, &|id| self.at(at, id))?;
            let declared = self.flow.declared_range(target)?;
            (hull(declared, range) != declared).then_some(target)
        });
        assumed.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn at(&self, location: Location, variable: VarId) -> Range {
        match &self.states {
            Some(states) => {
                states[location.index()].as_ref().map_or((0, 0), |state| lookup(state, variable))
            }
            None => self
                .flow
                .declared_range(variable)
                .filter(|_| self.declared)
                .map_or(ANY, |range| (0, range.1)),
        }
    }
}

fn lookup(state: &State, variable: VarId) -> Range {
    state.get(&variable).copied().unwrap_or((0, 0))
}

/// The variable that an instruction assigns, and the values that it gets before its declared range is checked.
fn assigned(instruction: &Instruction, ranges: &impl Fn(VarId) -> Range) -> Option<(VarId, Range)> {
    let unchecked = |source: &Value| match source {
        Value::Checked(check) if matches!(check.subject, Subject::Variable(_, Some(_))) => {
            value(&check.unchecked(), ranges)
        }
        _ => value(source, ranges),
    };
    match instruction {
        Instruction::Assign { target, value: source, .. }
        | Instruction::Observe { target: Some(target), value: source, .. } => {
            Some((*target, unchecked(source)))
        }
        Instruction::Sample { target, distribution: Distribution::Kets(kets), .. } => {
            Some((*target, kets.iter().map(|ket| unchecked(&ket.1)).reduce(hull).unwrap_or(ANY)))
        }
        Instruction::Sample { target, distribution: source, .. } => {
            Some((*target, distribution(source, ranges)))
        }
        _ => None,
    }
}

struct Analysis {
    declared: bool,
    states: Vec<Option<State>>,
    growths: Vec<u32>,
    pending: BTreeSet<Location>,
    /// The bounds that guards, declared ranges and assignments impose, which are the likely ends of a range.
    thresholds: BTreeSet<u64>,
}

impl Analysis {
    fn run(flow: &Flow, declared: bool) -> Option<Vec<Option<State>>> {
        let count = flow.nodes.len();
        let (pending, thresholds) = Default::default();
        let mut analysis = Self {
            declared,
            states: vec![None; count],
            growths: vec![0; count],
            pending,
            thresholds,
        };
        analysis.reach(flow, flow.entry, State::new());
        let mut work = 0;
        // Later statements have smaller locations, so this follows the program.
        while let Some(location) = analysis.pending.pop_last() {
            let instruction = &flow[location].instruction;
            for (index, edge) in instruction.edges().into_iter().enumerate() {
                let mut state = analysis.states[location.index()].clone()?;
                work += state.len() + 1;
                if work > WORK {
                    return None;
                }
                if analysis.transfer(flow, instruction, index == 0, &mut state) {
                    edge.dead.iter().for_each(|dead| _ = state.remove(dead));
                    analysis.reach(flow, edge.to, state);
                }
            }
        }
        Some(analysis.states)
    }

    /// Moves a state along the first edge of an instruction or another one. False if no run can.
    fn transfer(
        &mut self,
        flow: &Flow,
        instruction: &Instruction,
        first: bool,
        state: &mut State,
    ) -> bool {
        if let Instruction::Branch { guard, .. } = instruction {
            return self.assume_guard(guard, first, state);
        }
        let Some((target, mut range)) = assigned(instruction, &|id| lookup(state, id)) else {
            return true;
        };
        self.thresholds.extend(assigned(instruction, &|_| ANY).map(|(_, anywhere)| anywhere.1));
        if let Some((low, high)) = flow.declared_range(target).filter(|_| self.declared) {
            range = (range.0.clamp(low.min(high), high), range.1.clamp(low.min(high), high));
            self.thresholds.insert(high);
        }
        state.insert(target, range);
        true
    }

    fn reach(&mut self, flow: &Flow, location: Location, mut new: State) {
        if let Some(old) = &self.states[location.index()] {
            old.keys().for_each(|&variable| _ = new.entry(variable).or_insert((0, 0)));
            let growths =
                if flow[location].loop_head.is_some() { self.growths[location.index()] } else { 0 };
            // Every other time it only joins, as a counter often steps a little past the bound in its guard.
            let widen = growths >= WIDEN_AFTER && (growths - WIDEN_AFTER).is_multiple_of(2);
            let mut grown = false;
            for (&variable, range) in &mut new {
                let before = lookup(old, variable);
                *range = hull(before, *range);
                grown |= *range != before;
                if widen && range.0 < before.0 {
                    range.0 = 0;
                }
                if widen && range.1 > before.1 {
                    let next = self.thresholds.range(range.1..).next();
                    range.1 =
                        next.filter(|_| growths < GIVE_UP_AFTER).map_or(u64::MAX, |next| *next);
                }
            }
            if !grown {
                return;
            }
            self.growths[location.index()] += 1;
        }
        self.states[location.index()] = Some(new);
        self.pending.insert(location);
    }

    fn assume_guard(&mut self, guard: &Guard, truth: bool, state: &mut State) -> bool {
        match guard {
            Guard::Holds(condition) => self.assume(condition, truth, state),
            Guard::Not(inner) => self.assume_guard(inner, !truth, state),
            Guard::All(parts) | Guard::Any(parts) if matches!(guard, Guard::All(_)) == truth => {
                parts.iter().all(|part| self.assume_guard(part, truth, state))
            }
            _ => true,
        }
    }

    /// Narrows a state to where a condition has this truth. False if it never has.
    fn assume(&mut self, condition: &Value, truth: bool, state: &mut State) -> bool {
        match condition {
            Value::Not(inner) => self.assume(inner, !truth, state),
            Value::All(parts) | Value::Any(parts)
                if matches!(condition, Value::All(_)) == truth =>
            {
                parts.iter().all(|part| self.assume(part, truth, state))
            }
            Value::Compare(op, left, right) => {
                let op = if truth { *op } else { op.negated() };
                self.narrow(left, op, right, state)
                    && self.narrow(right, op.mirrored(), left, state)
            }
            _ => self.narrow(
                condition,
                if truth { Comparison::Ne } else { Comparison::Eq },
                &Value::Natural(0),
                state,
            ),
        }
    }

    fn narrow(
        &mut self,
        subject: &Value,
        op: Comparison,
        other: &Value,
        state: &mut State,
    ) -> bool {
        let Value::Var(variable) = subject else { return true };
        let ((low, high), other) =
            (lookup(state, *variable), value(other, &|each| lookup(state, each)));
        self.thresholds.insert(other.1);
        let below = |bound: u64| if bound == u64::MAX { bound } else { bound.saturating_sub(1) };
        let range = match op {
            Comparison::Eq => (low.max(other.0), high.min(other.1)),
            Comparison::Ne if other == (low, low) => (low.saturating_add(1), high),
            Comparison::Ne if other == (high, high) => (low, below(high)),
            Comparison::Ne => (low, high),
            Comparison::Lt => (low, high.min(below(other.1))),
            Comparison::Le => (low, high.min(other.1)),
            Comparison::Gt => (low.max(other.0.saturating_add(1)), high),
            Comparison::Ge => (low.max(other.0), high),
        };
        state.insert(*variable, range);
        range.0 <= range.1
    }
}

pub(crate) fn value(expression: &Value, ranges: &impl Fn(VarId) -> Range) -> Range {
    match expression {
        Value::Natural(n) | Value::Symbol(n) => (*n, *n),
        Value::Var(variable) => ranges(*variable),
        Value::Free(_) => ANY,
        Value::Item(table, _) => {
            table.distinct().iter().map(|item| value(item, ranges)).reduce(hull).unwrap_or(ANY)
        }
        Value::Checked(check) => {
            let ((low, high), (least, most)) = (value(&check.unchecked(), ranges), check.results());
            (low.clamp(least, most), high.clamp(least, most))
        }
        Value::ArgMax(items) => (0, items.len() as u64 - 1),
        Value::Not(_) | Value::Compare(..) | Value::All(_) | Value::Any(_) => (0, 1),
        Value::Chain(first, rest) => rest.iter().fold(value(first, ranges), |left, (op, right)| {
            combine(*op, left, value(right, ranges))
        }),
        Value::Cases(cases, otherwise) => {
            cases.iter().map(|case| value(&case.1, ranges)).fold(value(otherwise, ranges), hull)
        }
    }
}

pub(crate) fn combine(op: Arith, a: Range, b: Range) -> Range {
    let unless_unbounded = |high: u64| if a.1 == u64::MAX { a.1 } else { high };
    match op {
        Arith::Add => (a.0.saturating_add(b.0), a.1.saturating_add(b.1)),
        Arith::Sub => (a.0.saturating_sub(b.1), unless_unbounded(a.1.saturating_sub(b.0))),
        Arith::Mul => (a.0.saturating_mul(b.0), a.1.saturating_mul(b.1)),
        Arith::Div => (if b.0 == 0 { 0 } else { a.0 / b.1 }, unless_unbounded(a.1 / b.0.max(1))),
        Arith::Rem => (0, if b.0 == 0 || b.1 == u64::MAX { a.1 } else { a.1.min(b.1 - 1) }),
        Arith::Min => (a.0.min(b.0), a.1.min(b.1)),
        Arith::Max => (a.0.max(b.0), a.1.max(b.1)),
    }
}

/// Whether a condition holds, if the ranges decide it.
pub(crate) fn truth(condition: &Value, ranges: &impl Fn(VarId) -> Range) -> Option<bool> {
    match condition {
        Value::Not(inner) => truth(inner, ranges).map(|holds| !holds),
        Value::All(parts) | Value::Any(parts) => {
            let decisive = matches!(condition, Value::Any(_));
            let truths: Vec<_> = parts.iter().map(|part| truth(part, ranges)).collect();
            truths
                .contains(&Some(decisive))
                .then_some(decisive)
                .or((!truths.contains(&None)).then_some(!decisive))
        }
        Value::Compare(op, left, right) => {
            let (left, right) = (value(left, ranges), value(right, ranges));
            let (least, most) = (left.0.cmp(&right.1), left.1.cmp(&right.0));
            let holds = op.holds(least);
            (holds == op.holds(most)
                && (least as i8 * most as i8 >= 0 || holds == op.holds(Ordering::Equal)))
            .then_some(holds)
        }
        _ => match value(condition, ranges) {
            (0, 1..) => None,
            (low, _) => Some(low > 0),
        },
    }
}

pub(crate) fn distribution(source: &Distribution, ranges: &impl Fn(VarId) -> Range) -> Range {
    match source {
        Distribution::Item(rows, _) => {
            rows.distinct().iter().map(|row| distribution(row, ranges)).reduce(hull).unwrap_or(ANY)
        }
        Distribution::Kets(kets) | Distribution::Weighted(kets) => {
            kets.iter().map(|ket| value(&ket.1, ranges)).reduce(hull).unwrap_or(ANY)
        }
        Distribution::Bernoulli(_) => (0, 1),
        Distribution::Uniform(low, high) => hull(value(low, ranges), value(high, ranges)),
        Distribution::Binomial(trials, _) => (0, value(trials, ranges).1),
        Distribution::Cases(cases, otherwise) => cases
            .iter()
            .map(|case| distribution(&case.1, ranges))
            .fold(distribution(otherwise, ranges), hull),
    }
}
