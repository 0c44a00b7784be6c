//! What every engine is given, and what it reports. The scheduler knows an engine only as a [`Solver`].
//!
//! Work is counted, never timed, so that the same input gives the same answer. A unit of work takes
//! about ten nanoseconds.

pub(crate) mod combine;
mod enclosure;
mod logarithm;
pub(crate) mod nested;
mod options;

use std::sync::Arc;

pub(crate) use enclosure::{Enclosure, contradiction};
pub use options::{Engine, Options};

use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostic;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::policy::Policy;
use crate::lang::lower::{Measure, Reaching};
use crate::mdp::Mdp;
use crate::mdp::solve::{Average, Effort, LongRun, Objective, Target};
use crate::semantics::belief::Belief;
use crate::semantics::bounds;
use crate::semantics::flow::{Flow, Location};

/// The [`Solver::obstacle`] of an engine that searches for a controller.
pub(crate) const UNKNOWN_CHOICES: &str = "the best choice is known only for the likeliest beliefs";

/// A search for ever closer bounds on the goals of a [`Task`], which can be resumed.
pub(crate) trait Solver: Send + Sync {
    /// Narrows the enclosures. A round should take about as much work as all earlier rounds together.
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>>;

    /// An enclosure for each goal. They are sound at any time, even after a round was stopped.
    fn enclosures(&self) -> &[Enclosure];

    /// The number of states of the engine's model.
    fn size(&self) -> usize;

    /// The work done so far, including that of setting up and of solving.
    fn work(&self) -> u64;

    /// What the engine knows of its future that its bounds so far do not show.
    fn outlook(&self) -> Outlook {
        Outlook::Narrows
    }

    /// The bounds on a goal that the engine expects to prove, if it has found some and not checked them yet. They steer the
    /// scheduler, and no result rests on them.
    fn unchecked(&self, _goal: usize) -> Option<Bounds> {
        None
    }

    /// Whether the engine bounds goals of this kind. By default it takes only totals without [`Goal::losses`].
    fn takes(&self, goal: Goal) -> bool {
        goal.losses.is_none() && goal.measure.is_total()
    }

    /// The least work that the next round takes, which is 0 for an engine that can pause anywhere.
    fn next_round(&self) -> u64 {
        self.work()
    }

    /// Called once when the run ends, so that the engine can turn the work of an unfinished round into
    /// bounds.
    fn finish(&mut self, _turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        Ok(())
    }

    /// Whether the engine's model contains every run. Its bounds then do not assume that unexplored runs
    /// keep variables in their declared ranges.
    fn is_closed(&self) -> bool {
        false
    }

    /// Whether the engine's model has no state from which a run must go on for ever. False if it cannot tell.
    fn has_no_trap(&self, _budget: &Budget) -> bool {
        false
    }

    /// Whether the inner bounds are the values of whole controllers, so that random runs of these would show nothing new.
    fn has_evaluated_controller(&self) -> bool {
        false
    }

    /// If the engine's model is cut off, an upper bound on the probability that a run reaches the cut.
    fn cut_off(&self, _budget: &Budget) -> Option<f64> {
        None
    }

    /// What keeps the engine's bounds apart, as a clause for a note to the user.
    fn obstacle(&self) -> Option<String> {
        None
    }

    /// Remarks for the user, a line each. `answered` is whether every goal was met.
    fn notes(&self, _answered: bool) -> Vec<String> {
        Vec::new()
    }

    /// The policy that attains the engine's inner bound on the first goal.
    ///
    /// The engine must have the policy at hand, because this is also called after a limit. It may use
    /// the budget to make the policy smaller, and give up for that a small part of the width of `known`.
    fn policy(&mut self, _known: Bounds, _budget: &Budget) -> Option<Policy> {
        None
    }
}

/// Creates an engine, or says in a few words why it does not apply. This takes no longer than a pass over the
/// program. Any further setting up belongs in the rounds, where it counts as work.
pub(crate) type Start = for<'f> fn(&Task<'f>) -> Result<Box<dyn Solver + 'f>, String>;

/// A value that the engines bound. [`combine`] computes the user's queries from such goals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Goal {
    /// An index into the queries of the flow's program.
    pub query: usize,
    /// A second query, to be subtracted from the first under the same controller.
    pub losses: Option<usize>,
    pub measure: Measure,
    /// How `choose` is resolved, if the program has one.
    pub objective: Option<Objective>,
}

impl Goal {
    /// For an average, the query that counts the ticks.
    pub fn ticks(self) -> Option<usize> {
        if let Measure::Average { ticks } = self.measure { Some(ticks) } else { None }
    }

    /// Solves a goal that is an average, on an MDP whose queries are those of the flow.
    pub fn average(
        self,
        mdp: &Mdp,
        precision: Precision,
        effort: Option<Effort>,
        fuel: &mut Fuel,
    ) -> Result<LongRun, Stop<Spent>> {
        let (gains, losses) = (&[self.query], self.losses.as_slice());
        let ticks = self.ticks().expect("the goal is an average");
        let (objective, frontier) =
            (self.objective.unwrap_or(Objective::Max), self.unknown().bounds);
        Average { mdp, gains, losses, ticks, objective, frontier, precision, effort }.solve(fuel)
    }

    /// For `reward NAME until C`, the goal that must be reached. `column` gives the MDP's number for a query.
    pub fn target(self, column: fn(usize) -> usize) -> Option<Target> {
        let Measure::Until(reaching) = self.measure else { return None };
        Some(target(reaching, column))
    }

    /// Whether the goal is a chance that may be 1 by `bounds`, and that the graph of an MDP shows to be 1 under the
    /// objective.
    pub fn is_certain(
        self,
        bounds: Bounds,
        (mdp, column): (&Mdp, fn(usize) -> usize),
        objective: Objective,
        budget: &Budget,
    ) -> bool {
        let Measure::Chance(reaching) = self.measure else { return false };
        bounds.upper >= 1.0
            && bounds.lower > 0.5
            && target(reaching, column).is_certain(mdp, objective, budget)
    }

    /// What is known of the goal before any work: without losses, that it is not negative.
    pub fn unknown(self) -> Enclosure {
        if self.losses.is_some() { Bounds::ANY } else { Bounds::UNKNOWN }.into()
    }
}

impl LongRun {
    /// The enclosure of a goal that this is the solution for.
    pub(crate) fn enclosure(&self, goal: Goal) -> Enclosure {
        let bounds = self.value.bounds.meet(goal.unknown().bounds);
        self.value.exact.clone().map_or(bounds.into(), Enclosure::from)
    }
}

fn target(reaching: Reaching<usize>, column: fn(usize) -> usize) -> Target {
    Target { missed: column(reaching.missed), waiting: column(reaching.waiting) }
}

/// The problem that every engine is given.
#[derive(Clone)]
pub(crate) struct Task<'f> {
    pub flow: &'f Flow,
    pub options: &'f Options,
    pub goals: Vec<Goal>,
    /// By query and then by location, bounds on the value from there on. They hold for every belief and
    /// every controller.
    pub ranges: Arc<Vec<Vec<Bounds>>>,
    /// Whether every loop is shown to make finitely many rounds, so that the beliefs are finitely many.
    pub is_finite: bool,
    /// Whether [`Solver::policy`] will be called. An engine then reports only inner bounds that its
    /// policy attains.
    pub wants_policy: bool,
    /// The prover of the program's loop invariants, if they are to be used.
    pub invariants: Option<&'f dyn Invariants>,
}

impl<'f> Task<'f> {
    pub fn new(flow: &'f Flow, options: &'f Options) -> Self {
        let (ranges, is_finite) = bounds::with_finiteness(flow);
        let (goals, ranges) = (combine::plan(flow, options).goals, Arc::new(ranges));
        Self { flow, options, goals, ranges, is_finite, wants_policy: false, invariants: None }
    }
}

/// What the scheduler asks of one round.
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a> {
    pub budget: &'a Budget,
    /// The work after which it is another engine's turn. An engine that cannot pause may exceed it.
    pub allowance: u64,
    /// How close the bounds of each goal must be. A goal that needs no more work has none.
    pub wanted: &'a [Option<Precision>],
    /// What all engines together have shown of each goal.
    pub known: &'a [Enclosure],
    /// To be called with the size of the engine's model as it grows.
    pub progress: &'a (dyn Fn(usize) + Sync),
}

/// How an engine's bounds will come to meet. It steers the scheduler, and no bound rests on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// They narrow gradually, so the progress so far is the best guide.
    Narrows,
    /// They meet at once when the engine's model is complete, which may be at any time.
    MayClose,
    /// The model is estimated to be complete at this total work.
    ClosesAt(u64),
}

/// Why an engine cannot go on, other than a limit.
#[derive(Clone, Debug)]
pub(crate) enum EngineError {
    /// An error of the program that some run really meets.
    Program(Diagnostic),
    /// The reason, in a few words, why the engine does not apply or can do no better.
    Inapplicable(String),
}

impl Stop<EngineError> {
    /// The stop for [`EngineError::Program`].
    pub fn program_error(error: Diagnostic) -> Self {
        Self::Error(EngineError::Program(error))
    }

    /// The stop for [`EngineError::Inapplicable`].
    pub fn inapplicable(reason: impl Into<String>) -> Self {
        Self::Error(EngineError::Inapplicable(reason.into()))
    }
}

/// A prover of loop invariants. The engines may not use the calculus, so the caller passes the prover
/// in.
pub(crate) trait Invariants: Sync {
    /// Proves the program's invariants for a goal, if it has any, or says in one line why they are not used.
    fn prove(
        &self,
        goal: Goal,
        budget: &Budget,
    ) -> Result<Option<Box<dyn StateBounds + '_>>, String>;
}

/// The bounds that proved invariants give on one goal.
pub(crate) trait StateBounds: Send + Sync {
    /// Bounds on the value of the goal from a state on.
    fn at(&self, location: Location, belief: &dyn Fn() -> Belief) -> Bounds;
}
