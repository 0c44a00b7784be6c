//! Answers the queries of one core program with the engines.

use std::sync::{Mutex, PoisonError};

use super::Constants;
use crate::base::budget::Budget;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::number::Bounds;
use crate::engines::scheduler::{Analysis, Answer, Options};
use crate::lang::core::{Program, Property};
use crate::semantics::flow::Flow;

/// What the engines found for one core program.
#[derive(Clone, Debug)]
pub(super) struct Solved {
    /// The constants that have values.
    pub constants: Constants,
    /// One for each query and objective.
    pub answers: Vec<Answer>,
    /// The properties among the queries.
    pub properties: Vec<Property>,
    /// Remarks on how the answers were reached.
    pub notes: Vec<String>,
    pub history: History,
    /// The work that the engines did, in the scheduler's units.
    pub work: u64,
    /// Whether a post is asked for, and the engines' models leave open that some runs never end.
    pub may_never_end: bool,
    /// See [`Analysis::gains_from_runs`].
    pub gains_from_runs: bool,
}

/// The rounds of solving in which some bound changed, in order.
pub(crate) type History = Vec<SolvingRound>;

#[derive(Clone, Debug)]
pub(crate) struct SolvingRound {
    /// The size of the model in this round.
    pub states: usize,
    /// The bounds of each answer after this round.
    pub bounds: Vec<Bounds>,
}

/// Answers the queries of a core program, with the help of its written invariants.
pub(super) fn solve(
    program: Program,
    options: &Options,
    budget: &Budget,
) -> Result<Solved, Diagnostics> {
    let flow = Flow::for_values(program);
    run(&flow, &mut Analysis::new(&flow, options).with_invariants(&flow), budget)
}

/// Like [`solve`], for a caller that sets up the analysis of the flow itself.
pub(super) fn run(
    flow: &Flow,
    analysis: &mut Analysis<'_>,
    budget: &Budget,
) -> Result<Solved, Diagnostics> {
    let history = record(analysis, budget).map_err(|error| flow.program.report(error))?;
    Ok(Solved {
        constants: flow.program.constants.clone(),
        answers: analysis.answers(),
        properties: flow.program.properties.clone(),
        notes: analysis.notes().iter().cloned().chain(flow.program.rounding_note()).collect(),
        history,
        work: analysis.work(),
        gains_from_runs: analysis.gains_from_runs(),
        may_never_end: flow.program.has_variable_post() && analysis.may_never_end(budget),
    })
}

/// Runs an analysis, publishes its progress, and returns the bounds that it had along the way.
pub(super) fn record(analysis: &mut Analysis<'_>, budget: &Budget) -> Result<History, Diagnostic> {
    let history = Mutex::new(History::new());
    let add = |states, bounds: &[Bounds]| {
        budget.publish(|progress| (progress.states, progress.bounds) = (states, bounds.to_vec()));
        let mut history = history.lock().unwrap_or_else(PoisonError::into_inner);
        let known = bounds.iter().any(|&bounds| bounds != Bounds::UNKNOWN);
        if known && history.last().is_none_or(|last| last.bounds != bounds) {
            history.push(SolvingRound { states, bounds: bounds.to_vec() });
        }
    };
    analysis.run(budget, &|progress| add(progress.states, progress.bounds))?;
    let answers = analysis.answers();
    let bounds: Vec<_> = answers.iter().map(|answer| answer.bounds).collect();
    add(answers.iter().map(|answer| answer.states).max().unwrap_or(0), &bounds);
    Ok(history.into_inner().unwrap_or_else(PoisonError::into_inner))
}
