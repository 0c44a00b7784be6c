//! One step of the true-state semantics: what an instruction does to runs whose hidden values are known.
//!
//! [`step`] evaluates the instruction, checks declared ranges, reports run-time errors at their place in the source, and
//! follows the edge. An [`Interpreter`] supplies the weights of the runs and decides where they stop. The modes weigh runs
//! by integer matrices, the point-based engine by doubles with an error bound, and the export by exact fractions.
//!
//! The simulation has its own evaluator on purpose, so that its agreement with the engines is evidence.

use dashu_ratio::Relaxed;

use super::flow::eval::{self, CertainWithin, EvalError, Outcomes};
use super::flow::{Edge, Flow, Instruction, Location};
use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Distribution, Guard, Quantity, Value, VarId};

/// Weighted runs that are at the same location and agree on the observable variables.
pub(crate) trait Runs {
    fn location(&self) -> Location;

    /// The value of a variable on which all the runs agree, as they do on every observable one.
    fn get(&self, variable: VarId) -> u64;

    /// Sets an observable variable in all the runs.
    fn set(&mut self, variable: VarId, value: u64);
}

/// The parts of a step that depend on how runs are weighted.
///
/// A method that takes `others` may split the runs. It then leaves one part in `runs`, and pushes the rest onto `others`.
pub(crate) trait Interpreter {
    type Runs: Runs;
    type Error;

    /// Converts a run-time error of the program, or a limit.
    fn error(&self, stop: Stop) -> Self::Error;

    /// Replaces each run by one for each of its [`Sample::outcomes`], and multiplies the weights.
    fn sample(
        &mut self,
        runs: &mut Self::Runs,
        sample: Sample<'_>,
        others: &mut Vec<Self::Runs>,
    ) -> Result<(), Self::Error>;

    /// Splits the runs by the value that they observe, and has each part [`Assignment::store`] it.
    fn observe(
        &mut self,
        runs: &mut Self::Runs,
        observed: &Assignment<'_>,
        others: &mut Vec<Self::Runs>,
    ) -> Result<Progress, Self::Error>;

    /// Adds the weighted amount to each of the queries.
    fn earn(
        &mut self,
        runs: &mut Self::Runs,
        queries: &[usize],
        amount: Expression<'_, Quantity>,
    ) -> Result<Progress, Self::Error>;

    /// The truth of the guard at the runs' location, if a controller decides it. A guard on the belief cannot be evaluated
    /// in a true state, so it must be decided here, or the runs must stop before it.
    fn decided(&self) -> Option<bool> {
        None
    }

    /// Moves the runs along an edge, and sets the variables that die on it to 0.
    fn cross(&mut self, runs: &mut Self::Runs, edge: &Edge);
}

/// Whether runs got past an instruction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Moved,
    /// They are unchanged: at the end of the program, at a `choose`, or at an instruction that the interpreter declined.
    Halted,
}

/// Executes the instruction at the runs' location. If it splits them, all parts but one are pushed onto `others`.
#[inline]
pub(crate) fn step<I: Interpreter>(
    flow: &Flow,
    interpreter: &mut I,
    runs: &mut I::Runs,
    others: &mut Vec<I::Runs>,
    budget: &Budget,
) -> Result<Progress, I::Error> {
    let node = &flow[runs.location()];
    let (span, first_part) = (node.span, others.len());
    let edge = match &node.instruction {
        Instruction::Exit | Instruction::Diverge | Instruction::Choose { .. } => {
            return Ok(Progress::Halted);
        }
        Instruction::Assign { target, value, next } => {
            let assignment = Assignment::new(Some(*target), Expression { flow, span, item: value });
            let result = assignment.value(&|variable| runs.get(variable));
            assignment.store(runs, result.map_err(|error| interpreter.error(error.into()))?);
            next
        }
        Instruction::Sample { target, distribution, next } => {
            let distribution = Expression { flow, span, item: distribution };
            interpreter.sample(runs, Sample { target: *target, distribution }, others)?;
            next
        }
        Instruction::Observe { target, value, next } => {
            let observed = Assignment::new(*target, Expression { flow, span, item: value });
            match interpreter.observe(runs, &observed, others)? {
                Progress::Moved => next,
                Progress::Halted => return Ok(Progress::Halted),
            }
        }
        Instruction::Branch { guard, then, otherwise } => {
            let holds = match interpreter.decided() {
                Some(holds) => holds,
                None => Expression { flow, span, item: guard }
                    .holds(&|variable| runs.get(variable), budget)
                    .map_err(|stop| interpreter.error(stop))?,
            };
            if holds { then } else { otherwise }
        }
        Instruction::Reward { queries, amount, next } => {
            match interpreter.earn(runs, queries, Expression { flow, span, item: amount })? {
                Progress::Moved => next,
                Progress::Halted => return Ok(Progress::Halted),
            }
        }
    };
    others[first_part..].iter_mut().for_each(|part| interpreter.cross(part, edge));
    interpreter.cross(runs, edge);
    Ok(Progress::Moved)
}

/// An expression with its place in the source, where a fault in its evaluation is reported.
pub(crate) struct Expression<'a, T> {
    pub flow: &'a Flow,
    pub span: Span,
    pub item: &'a T,
}

impl<T: Reads> Expression<'_, T> {
    #[cold]
    fn located(&self, stop: Stop<EvalError>, state: &impl Fn(VarId) -> u64) -> Stop {
        stop.map(|error| match error {
            EvalError::Unplaced(fault) => self.flow.fault(fault, self.span, self.item, state),
            EvalError::Placed(error) => error,
        })
    }
}

impl Expression<'_, Guard> {
    #[inline]
    fn holds(&self, state: &impl Fn(VarId) -> u64, budget: &Budget) -> Result<bool, Stop> {
        eval::guard(self.item, &mut CertainWithin(state, budget))
            .map_err(|stop| self.located(stop, state))
    }
}

impl Expression<'_, Quantity> {
    /// The value of a reward or a post in a true state. It may be negative even where its expectation is not.
    pub fn value(&self, state: &impl Fn(VarId) -> u64, budget: &Budget) -> Result<Relaxed, Stop> {
        eval::quantity(self.item, &mut CertainWithin(state, budget))
            .map_err(|stop| self.located(stop, state))
    }
}

/// The value of an assignment or an observation, and the observable variable that receives it, if there is one.
pub(crate) struct Assignment<'a> {
    pub target: Option<VarId>,
    value: Expression<'a, Value>,
    /// The target's declared range. It is looked up once, since an observation is evaluated in many states.
    range: (u64, u64),
}

impl<'a> Assignment<'a> {
    #[inline]
    fn new(target: Option<VarId>, value: Expression<'a, Value>) -> Self {
        let range = target.and_then(|target| value.flow.declared_range(target));
        Self { target, value, range: range.map_or((0, u64::MAX), |it| (it.low, it.high)) }
    }

    /// The value in a true state. It is an error if that lies outside the target's declared range.
    #[inline]
    pub fn value(&self, state: &impl Fn(VarId) -> u64) -> Result<u64, Diagnostic> {
        let (Expression { flow, span, item }, (low, high)) = (&self.value, self.range);
        let value =
            eval::value(item, state).map_err(|fault| flow.fault(fault, *span, *item, state))?;
        if let Some(target) = self.target.filter(|_| !(low..=high).contains(&value)) {
            flow.check_range((target, value), *span, *item, state)?;
        }
        Ok(value)
    }

    #[inline]
    pub fn store(&self, runs: &mut impl Runs, value: u64) {
        if let Some(target) = self.target {
            runs.set(target, value);
        }
    }
}

/// A draw from a distribution into a hidden variable.
pub(crate) struct Sample<'a> {
    pub target: VarId,
    pub distribution: Expression<'a, Distribution>,
}

impl Sample<'_> {
    /// The distribution in a true state. It is an error if an outcome lies outside the target's declared range.
    pub fn outcomes(
        &self,
        state: &impl Fn(VarId) -> u64,
        budget: &Budget,
    ) -> Result<Outcomes, Stop> {
        let Expression { flow, span, item } = self.distribution;
        let outcomes = eval::outcomes_in(item, &mut CertainWithin(state, budget))
            .map_err(|stop| self.distribution.located(stop, state))?;
        for &(value, _) in &outcomes.values {
            flow.check_range((self.target, value), span, item, state)?;
        }
        Ok(outcomes)
    }
}
