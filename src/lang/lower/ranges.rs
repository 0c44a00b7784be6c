//! Intervals that hold the values of a core program, for the warnings and for the shape of what is lowered.
//!
//! The engines have sharper analyses of their own, and share nothing with this one.

use std::collections::BTreeSet;

use num_traits::{Signed, Zero};

use crate::base::number::{Rational, natural};
use crate::base::poll;
use crate::lang::core::walk::{Reads, Visit};
use crate::lang::core::{
    Arith, Comparison, Distribution, Guard, Program, Quantity, Statement, StatementKind, Value,
    VarId, walk,
};

/// Intervals that the analysis may copy.
const WORK: usize = 200_000_000;
/// The rounds of a loop before an interval that still grows loses its bound.
const WIDEN_AFTER: usize = 2;
/// Nodes that may be evaluated to find the worst state of one quantity.
const STATE_WORK: u64 = 20_000;
/// About how many bounds an interval may try before it loses its bound.
const LIMITS: usize = 24;

/// The least and the greatest value. `u64::MAX` stands for no bound.
pub(super) type Interval = (u64, u64);

const ANY: Interval = (0, u64::MAX);

fn is_point((low, high): Interval) -> bool {
    low == high && high < u64::MAX
}

fn hull(a: Interval, b: Interval) -> Interval {
    (a.0.min(b.0), a.1.max(b.1))
}

/// An interval for each variable.
#[derive(Clone, PartialEq)]
pub(super) struct Ranges(Vec<Interval>);

/// Nothing where no run arrives.
type Reached = Option<Ranges>;

fn join(a: Reached, b: Reached) -> Reached {
    a.into_iter().chain(b).reduce(|mut a, b| {
        a.0.iter_mut().zip(b.0).for_each(|(a, b)| *a = hull(*a, b));
        a
    })
}

/// The least and the greatest value of a quantity, where there is one.
pub(super) type Extent = (Option<Rational>, Option<Rational>);

impl Ranges {
    /// What the declarations alone say.
    pub fn declared(program: &Program) -> Self {
        let high =
            |id| if let Some((_, high)) = declared(program, VarId(id)) { (0, high) } else { ANY };
        Self((0..program.variables.len() as u32).map(high).collect())
    }

    pub fn of(&self, value: &Value) -> Interval {
        poll::step();
        match value {
            Value::Natural(n) | Value::Symbol(n) => (*n, *n),
            Value::Var(variable) => self.0[variable.index()],
            Value::Free(_) => ANY,
            Value::Not(inner) => {
                let (low, high) = self.of(inner);
                ((high == 0).into(), (low == 0).into())
            }
            Value::Compare(op, left, right) => match (self.of(left), self.of(right)) {
                (a, b) if is_point(a) && is_point(b) => {
                    (op.holds(a.cmp(&b)).into(), op.holds(a.cmp(&b)).into())
                }
                _ => (0, 1),
            },
            Value::All(parts) => {
                parts.iter().fold((1, 1), |all, part| apply(Arith::Min, all, self.of(part)))
            }
            Value::Any(parts) => apply(
                Arith::Min,
                (1, 1),
                parts.iter().fold((0, 0), |any, part| apply(Arith::Max, any, self.of(part))),
            ),
            Value::Chain(first, rest) => rest
                .iter()
                .fold(self.of(first), |left, (op, right)| apply(*op, left, self.of(right))),
            Value::Cases(cases, otherwise) => self.by_cases(cases, otherwise, Self::of),
            Value::Item(table, index) => match self.of(index) {
                (at, same) if at == same && at < table.len() as u64 => self.of(table.get(at)),
                _ => table.distinct().iter().map(|item| self.of(item)).reduce(hull).unwrap_or(ANY),
            },
            Value::Checked(check) => {
                let plus = apply(Arith::Add, self.of(&check.plus), (check.offset, check.offset));
                let ((low, high), (least, most)) =
                    (apply(Arith::Sub, plus, self.of(&check.minus)), check.results());
                (low.clamp(least, most), high.clamp(least, most))
            }
            Value::ArgMax(items) => (0, items.len() as u64 - 1),
        }
    }

    /// The hull of the results, each within what its condition implies, if copies are cheap.
    fn by_cases<T>(
        &self,
        cases: &[(Value, T)],
        last: &T,
        of: fn(&Self, &T) -> Interval,
    ) -> Interval {
        if self.0.len() * cases.len() > 1000 {
            return cases.iter().map(|case| of(self, &case.1)).fold(of(self, last), hull);
        }
        let (mut open, mut found) = (Some(self.clone()), Vec::new());
        for (when, then) in cases {
            let Some(mut rest) = open.take() else { break };
            let mut taken = rest.clone();
            found.extend(taken.assume(when, true).then(|| of(&taken, then)));
            open = rest.assume(when, false).then_some(rest);
        }
        found.into_iter().chain(open.map(|rest| of(&rest, last))).reduce(hull).unwrap_or(ANY)
    }

    fn drawn(&self, distribution: &Distribution) -> Interval {
        let all = match distribution {
            Distribution::Kets(kets) | Distribution::Weighted(kets) => {
                kets.iter().map(|ket| self.of(&ket.1)).reduce(hull)
            }
            Distribution::Bernoulli(_) => Some((0, 1)),
            Distribution::Uniform(low, high) => Some(hull(self.of(low), self.of(high))),
            Distribution::Binomial(trials, _) => Some((0, self.of(trials).1)),
            Distribution::Cases(cases, last) => Some(self.by_cases(cases, last, Self::drawn)),
            Distribution::Item(rows, _) => {
                rows.distinct().iter().map(|row| self.drawn(row)).reduce(hull)
            }
        };
        all.unwrap_or(ANY)
    }

    /// Like [`Self::extent`], with a sharper least value for a quantity that is linear in the belief. Such
    /// a quantity is an average over states, so `Pr(a) - Pr(a && b)` is at least what it is in the worst state.
    pub fn sharp_extent(&self, quantity: &Quantity, program: &Program) -> Extent {
        let (low, high) = self.extent(quantity);
        if low.as_ref().is_some_and(|low| !low.is_negative()) {
            return (low, high);
        }
        let reads = quantity.reads();
        let count = |id: &VarId| (self.0[id.index()].1 - self.0[id.index()].0).saturating_add(1);
        let states = reads.iter().map(count).fold(1, u64::saturating_mul);
        if states.saturating_mul((quantity.size() + self.0.len() / 100) as u64) > STATE_WORK
            || !program.is_linear(quantity)
        {
            return (low, high);
        }
        let mut state = self.clone();
        let lows = (0..states).map(|mut number| {
            for id in &reads {
                let value = self.0[id.index()].0 + number % count(id);
                (state.0[id.index()], number) = ((value, value), number / count(id));
            }
            state.extent(quantity).0
        });
        (lows.min().flatten().max(low), high)
    }

    pub fn extent(&self, quantity: &Quantity) -> Extent {
        let exact =
            |(low, high): Interval| (Some(natural(low)), (high < u64::MAX).then(|| natural(high)));
        let either = |a: Extent, b: Extent| {
            (a.0.zip(b.0).map(|(a, b)| a.min(b)), a.1.zip(b.1).map(|(a, b)| a.max(b)))
        };
        match quantity {
            Quantity::Number(number) => (Some((**number).clone()), Some((**number).clone())),
            Quantity::Var(variable) => exact(self.0[variable.index()]),
            Quantity::Free(_) => (None, None),
            Quantity::Ex(value) => exact(self.of(value)),
            Quantity::Indicator(_) => exact((0, 1)),
            Quantity::ArgMax(items) => exact((0, items.len() as u64 - 1)),
            Quantity::Chain(first, rest) => {
                let start = self.extent(first);
                let is_square = matches!(&rest[..], [(Arith::Mul, same)] if same == &**first);
                let (low, high) = rest
                    .iter()
                    .fold(start, |left, (op, right)| combine(*op, left, self.extent(right)));
                (if is_square { Some(Rational::zero()) } else { low }, high)
            }
            Quantity::Cases(cases, last) => {
                cases.iter().map(|case| self.extent(&case.1)).fold(self.extent(last), either)
            }
            Quantity::Item(table, index)
                if let (at, same) = self.of(index)
                    && at == same
                    && at < table.len() as u64 =>
            {
                self.extent(table.get(at))
            }
            Quantity::Item(table, _) => table
                .distinct()
                .iter()
                .map(|item| self.extent(item))
                .reduce(either)
                .unwrap_or_default(),
            Quantity::Pow(base, _) => match self.extent(base) {
                (Some(low), high) if !low.is_negative() => {
                    (Some(natural(0)), high.filter(|high| *high <= natural(1)).map(|_| natural(1)))
                }
                _ => (None, None),
            },
        }
    }

    /// Narrows the intervals to where a condition has this truth. False if it never has.
    pub fn assume(&mut self, condition: &Value, truth: bool) -> bool {
        match condition {
            Value::Not(inner) => self.assume(inner, !truth),
            Value::All(parts) | Value::Any(parts)
                if matches!(condition, Value::All(_)) == truth =>
            {
                parts.iter().all(|part| self.assume(part, truth))
            }
            Value::Compare(op, left, right) => {
                let op = if truth { *op } else { op.negated() };
                self.narrow(left, op, self.of(right))
                    && self.narrow(right, op.mirrored(), self.of(left))
            }
            _ => {
                self.narrow(condition, if truth { Comparison::Ne } else { Comparison::Eq }, (0, 0))
            }
        }
    }

    fn narrow(&mut self, subject: &Value, op: Comparison, other: Interval) -> bool {
        let (low, high) = self.of(subject);
        let below = |bound: u64| if bound == u64::MAX { Some(bound) } else { bound.checked_sub(1) };
        let (low, high) = match op {
            Comparison::Eq => (low.max(other.0), Some(high.min(other.1))),
            Comparison::Ne if other == (low, low) => (low.saturating_add(1), Some(high)),
            Comparison::Ne if other == (high, high) => (low, below(high)),
            Comparison::Ne => (low, Some(high)),
            Comparison::Lt => (low, below(other.1).min(Some(high))),
            Comparison::Le => (low, Some(high.min(other.1))),
            Comparison::Gt => (low.max(other.0.saturating_add(1)), Some(high)),
            Comparison::Ge => (low.max(other.0), Some(high)),
        };
        let Some(high) = high.filter(|&high| low <= high) else { return false };
        if let Value::Var(variable) = subject {
            self.0[variable.index()] = (low, high);
        }
        true
    }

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

    fn given(mut self, guard: &Guard, truth: bool) -> Reached {
        self.assume_guard(guard, truth).then_some(self)
    }
}

fn declared(program: &Program, variable: VarId) -> Option<Interval> {
    match program.variable(variable).range.as_ref()?.item {
        (Value::Natural(low), Value::Natural(high)) if low <= high => Some((low, high)),
        _ => None,
    }
}

fn apply(op: Arith, a: Interval, b: Interval) -> Interval {
    let bounded = |high: u64| if a.1 == u64::MAX { a.1 } else { high };
    match op {
        Arith::Add => (a.0.saturating_add(b.0), a.1.saturating_add(b.1)),
        Arith::Sub => (a.0.saturating_sub(b.1), bounded(a.1.saturating_sub(b.0))),
        Arith::Mul => (a.0.saturating_mul(b.0), a.1.saturating_mul(b.1)),
        Arith::Div => (if b.0 == 0 { 0 } else { a.0 / b.1 }, bounded(a.1 / b.0.max(1))),
        Arith::Rem if is_point(a) && is_point(b) && b.0 > 0 => (a.0 % b.0, a.0 % b.0),
        Arith::Rem => (0, if b.0 == 0 || b.1 == u64::MAX { a.1 } else { a.1.min(b.1 - 1) }),
        Arith::Min => (a.0.min(b.0), a.1.min(b.1)),
        Arith::Max => (a.0.max(b.0), a.1.max(b.1)),
    }
}

fn combine(op: Arith, a: Extent, b: Extent) -> Extent {
    let on = |x: &Option<Rational>, y: &Option<Rational>| {
        Some(op.on_rationals(x.as_ref()?, y.as_ref()?))
    };
    let is_natural = |it: &Extent| it.0.as_ref().is_some_and(|low| !low.is_negative());
    let is_negative =
        |it: &Extent| !is_natural(it) && it.1.as_ref().is_some_and(|high| !high.is_positive());
    let negate = |it: Extent| (it.1.map(|high| -high), it.0.map(|low| -low));
    let divides = b.0.as_ref().is_some_and(Signed::is_positive);
    match op {
        Arith::Add => (on(&a.0, &b.0), on(&a.1, &b.1)),
        Arith::Sub => (on(&a.0, &b.1), on(&a.1, &b.0)),
        Arith::Min => (on(&a.0, &b.0), on(&a.1, &b.1).or(a.1).or(b.1)),
        Arith::Max => (on(&a.0, &b.0).or(a.0).or(b.0), on(&a.1, &b.1)),
        Arith::Mul | Arith::Div if is_negative(&a) => negate(combine(op, negate(a), b)),
        Arith::Mul | Arith::Div if is_negative(&b) => negate(combine(op, a, negate(b))),
        Arith::Div if divides => combine(
            Arith::Mul,
            a,
            (Some(b.1.map_or(natural(0), |high| high.recip())), b.0.map(|low| low.recip())),
        ),
        Arith::Mul if is_natural(&a) && is_natural(&b) => (on(&a.0, &b.0), on(&a.1, &b.1)),
        Arith::Mul => {
            let corners = [on(&a.0, &b.0), on(&a.0, &b.1), on(&a.1, &b.0), on(&a.1, &b.1)];
            let corners = corners.into_iter().collect::<Option<Vec<_>>>().unwrap_or_default();
            (corners.iter().min().cloned(), corners.iter().max().cloned())
        }
        Arith::Rem if divides => (Some(natural(0)), b.1),
        Arith::Div | Arith::Rem => ((is_natural(&a) && is_natural(&b)).then(|| natural(0)), None),
    }
}

/// The bounds that an interval of a loop may grow to: the numbers that its values are capped at or compared with.
fn limits(the_loop: &Statement) -> Vec<u64> {
    let mut limits = BTreeSet::from([1, u64::MAX]);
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
            if let (Value::Natural(n), true) = (operand, limits.len() < LIMITS) {
                limits.extend([n.saturating_sub(1), *n, n.saturating_add(1)]);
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
    limits.into_iter().collect()
}

struct Analysis<'a> {
    program: &'a Program,
    visit: &'a mut dyn FnMut(&Statement, &Ranges),
    /// Whether the intervals are final, and so to be shown to `visit`.
    is_final: bool,
    work: usize,
}

/// Calls `visit` on each statement that a run can reach, with the intervals before it; for a loop, at its guard.
///
/// Gives the intervals at the end, or nothing if the program is too large and some statements were not visited.
/// With `any_start`, the variables start anywhere in their declared ranges, rather than at 0.
pub(super) fn analyse(
    program: &Program,
    any_start: bool,
    visit: &mut dyn FnMut(&Statement, &Ranges),
) -> Option<Reached> {
    let start = if any_start {
        Ranges::declared(program)
    } else {
        Ranges(vec![(0, 0); program.variables.len()])
    };
    let mut analysis = Analysis { program, visit, is_final: true, work: 0 };
    let end = analysis.block(&program.body, Some(start));
    (analysis.work <= WORK).then_some(end)
}

impl Analysis<'_> {
    fn block(&mut self, block: &[Statement], reached: Reached) -> Reached {
        block.iter().try_fold(reached?, |ranges, statement| self.statement(statement, ranges))
    }

    fn copy(&mut self, ranges: &Ranges) -> Ranges {
        self.work += ranges.0.len();
        ranges.clone()
    }

    fn statement(&mut self, statement: &Statement, mut ranges: Ranges) -> Reached {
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
            StatementKind::Sample { target, distribution } => (*target, ranges.drawn(distribution)),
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
        let (low, high) = declared(self.program, target).unwrap_or(ANY);
        ranges.0[target.index()] = (values.0.clamp(low, high), values.1.clamp(low, high));
        Some(ranges)
    }

    fn repeat(
        &mut self,
        statement: &Statement,
        guard: &Guard,
        body: &[Statement],
        entry: Ranges,
    ) -> Reached {
        let is_final = std::mem::replace(&mut self.is_final, false);
        let round = |this: &mut Self, head: &Ranges| {
            let inside = this.copy(head).given(guard, true);
            join(Some(this.copy(&entry)), this.block(body, inside)).unwrap_or_else(|| entry.clone())
        };
        let limits = limits(statement);
        let mut head = entry.clone();
        for count in 0.. {
            let next = round(self, &head);
            if head.0.iter().zip(&next.0).all(|(&old, &new)| hull(old, new) == old) {
                // What one more round gives is within the intervals, and holds as well.
                head = next;
                break;
            }
            for (old, new) in head.0.iter_mut().zip(next.0) {
                let limit = limits[limits.partition_point(|&limit| limit < new.1)];
                let wide = (
                    if new.0 < old.0 { 0 } else { old.0 },
                    if new.1 > old.1 { limit } else { old.1 },
                );
                *old = if count < WIDEN_AFTER { hull(*old, new) } else { wide };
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
