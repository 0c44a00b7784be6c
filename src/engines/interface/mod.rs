//! What every engine is given, and what it reports. The scheduler knows an engine only as a [`Solver`].
//!
//! Work is counted, never timed, so that the same input gives the same answer. A unit of work takes
//! about ten nanoseconds.

pub(crate) mod combine;
mod forecast;
mod options;

use std::sync::Arc;

pub(crate) use forecast::{CLOSING_WORK, Forecast};
pub use options::{Engine, Options};

use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostic;
use crate::base::number::{Bounds, Exact, Precision};
use crate::base::stop::Stop;
use crate::engines::policy::Policy;
use crate::mdp::solve::Objective;
use crate::semantics::belief::Belief;
use crate::semantics::bounds;
use crate::semantics::flow::{Flow, Location};

/// The [`Solver::obstacle`] of an engine that searches for a controller.
pub(crate) const UNKNOWN_CHOICES: &str = "the best choice is known only for the likeliest beliefs";

/// A search for ever closer bounds on the goals of a [`Task`], which can be resumed.
pub(crate) trait Solver {
    /// Narrows the estimates, in about as much work as all earlier rounds took together.
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>>;

    /// One for each goal. They are sound at any time, after a halt too.
    fn enclosures(&self) -> &[Enclosure];

    /// The number of states of its model.
    fn size(&self) -> usize;

    /// The work done so far.
    fn work(&self) -> u64;

    fn priority(&self) -> Priority;

    /// Whether it bounds goals that have losses. Their estimates may be negative.
    fn subtracts(&self) -> bool {
        false
    }

    /// The least work that the next round takes. It is 0 for an engine that can pause anywhere.
    fn next_round(&self) -> u64 {
        self.work()
    }

    /// The work that the other engines still get, in all, for finding the fraction once this one has met
    /// the precision.
    fn patience(&self) -> u64 {
        0
    }

    /// Makes use of a round that was paused, once a limit has ended the run.
    fn finish(&mut self, _turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        Ok(())
    }

    /// Whether its model holds every run, so that its bounds rest on no declared range.
    fn is_closed(&self) -> bool {
        false
    }

    /// At least the probability that a run leaves the model, if the model is cut off.
    fn cut_off(&self, _budget: &Budget) -> Option<f64> {
        None
    }

    /// What keeps its bounds apart, as a clause for the user.
    fn obstacle(&self) -> Option<String> {
        None
    }

    /// Remarks for the user, a line each. `answered` is whether every goal was met.
    fn notes(&self, _answered: bool) -> Vec<String> {
        Vec::new()
    }

    /// The policy behind its inner bound on the first goal. No limit may keep it from giving that policy, so it must
    /// have it at hand. It may use the budget to make the policy smaller, at a loss that is small beside the gap of `known`.
    fn policy(&mut self, _known: Bounds, _budget: &Budget) -> Option<Policy> {
        None
    }
}

/// Sets an engine up at little cost, or says in a few words why it does not apply.
pub(crate) type Start = for<'f> fn(&Task<'f>) -> Result<Box<dyn Solver + 'f>, String>;

/// A query, by its index in the program, and how `choose` is resolved if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Goal {
    pub query: usize,
    /// A query to subtract, under the same controller. Only an engine that [`Solver::subtracts`] is asked for that.
    pub losses: Option<usize>,
    pub objective: Option<Objective>,
}

impl Goal {
    /// What is known of it before any work.
    pub fn unknown(self) -> Enclosure {
        if self.losses.is_some() { Bounds::ANY } else { Bounds::UNKNOWN }.into()
    }
}

#[derive(Clone)]
pub(crate) struct Task<'f> {
    pub flow: &'f Flow,
    pub options: &'f Options,
    pub goals: Vec<Goal>,
    /// Bounds on each query from each location, which hold for every belief and every controller.
    pub ranges: Arc<Vec<Vec<Bounds>>>,
    /// Whether every loop is shown to make finitely many rounds, so that the beliefs are finitely many.
    pub is_finite: bool,
    pub forecast: Arc<Forecast>,
    /// Whether [`Solver::policy`] will be called. An engine then reports only inner bounds that its
    /// policy attains.
    pub wants_policy: bool,
    pub invariants: Option<&'f dyn Invariants>,
}

impl<'f> Task<'f> {
    pub fn new(flow: &'f Flow, options: &'f Options) -> Self {
        let (ranges, is_finite) = bounds::with_finiteness(flow);
        let (goals, ranges) = (combine::plan(flow, options).0, Arc::new(ranges));
        Self {
            flow,
            options,
            goals,
            ranges,
            is_finite,
            forecast: Arc::default(),
            wants_policy: false,
            invariants: None,
        }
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
    /// Takes the size of the model, as that grows.
    pub progress: &'a dyn Fn(usize),
}

/// An engine's own guess of how much work it deserves.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Priority {
    /// The work that it gets before the others.
    pub head_start: u64,
    /// Its share of the work, relative to 1, while its bounds narrow far more slowly than another
    /// engine's. It should be high if the engine may well jump to the exact value.
    pub behind: f64,
    /// Its share while no engine does better.
    pub ahead: f64,
}

/// Why an engine cannot go on, other than a limit.
#[derive(Clone, Debug)]
pub(crate) enum EngineError {
    /// An error of the program that some run really meets.
    Program(Diagnostic),
    /// The reason, in a few words, why the engine does not apply or can do no better.
    Inapplicable(String),
}

/// What is certain about a goal's value.
#[derive(Clone, Debug)]
pub(crate) struct Enclosure {
    pub bounds: Bounds,
    pub exact: Option<Exact>,
}

impl From<Bounds> for Enclosure {
    fn from(bounds: Bounds) -> Self {
        Self {
            bounds,
            exact: Some(bounds.lower).filter(|&it| it == bounds.upper).map(Exact::from_double),
        }
    }
}

impl From<Exact> for Enclosure {
    fn from(exact: Exact) -> Self {
        Self { bounds: exact.enclose(), exact: Some(exact) }
    }
}

impl Enclosure {
    /// Intersects two estimates of one value. If they contradict each other, the bounds cross, and
    /// stay crossed for the scheduler to report.
    pub fn narrow(&mut self, other: Self) {
        let bounds = match (&self.exact, &other.exact) {
            (Some(this), Some(that)) if this != that => Bounds { lower: f64::INFINITY, upper: 0.0 },
            _ => self.bounds.meet(other.bounds),
        };
        let exact = self.exact.take().or(other.exact).or_else(|| Self::from(bounds).exact);
        *self = Self { bounds, exact };
    }

    pub fn is_exact(&self) -> bool {
        self.exact.is_some()
    }

    /// With `exact`, only a fraction will do.
    pub fn meets(&self, precision: Precision, exact: bool) -> bool {
        self.is_exact() || !exact && precision.is_met(self.bounds)
    }
}

/// The error for bounds that cross: one of them is unsound, so no result can be given.
pub(crate) fn contradiction(query: &str, this: Bounds, that: Bounds) -> Diagnostic {
    Diagnostic::internal(&format!("two bounds on {query} contradict each other"))
        .note(format!(
            "they are [{}, {}] and [{}, {}], so no result is given",
            this.lower, this.upper, that.lower, that.upper
        ))
        .help("`pblimp crosscheck` may show which engine is wrong")
}

/// Bounds from the symbolic side, which `api` passes in.
pub(crate) trait Invariants: Sync {
    /// Proves the program's invariants for a goal, if it has any, or says in one line why they are not used.
    fn prove(
        &self,
        goal: Goal,
        budget: &Budget,
    ) -> Result<Option<Box<dyn StateBounds + '_>>, String>;
}

pub(crate) trait StateBounds: Sync {
    /// Bounds on the value of the goal from a state on.
    fn at(&self, location: Location, belief: &dyn Fn() -> Belief) -> Bounds;
}
