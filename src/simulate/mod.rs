//! Estimates queries from random runs of the paper's true-state semantics, in which a run has a true
//! hidden state beside the belief.
//!
//! `compile` turns the program into `code`, `machine` runs its instructions, and `runtime` applies them to the
//! belief, which is `dense` where it can be. `runs` makes many runs, in `lockstep` where it can, and `estimate` turns
//! their results into confidence intervals. `online` keeps the belief of a deployed program.
//!
//! The simulator shares only the core program with the engines, so it is a check on them.
//! `docs/internals/simulation.md` has the method.

mod belief;
mod code;
mod compile;
mod dense;
mod estimate;
mod eval;
mod exact;
mod expectation;
mod fast_path;
mod history;
mod interval;
mod kernel;
mod lockstep;
mod lookup;
mod machine;
mod online;
mod random;
mod range;
mod relevance;
mod runs;
mod runtime;
mod term;
#[cfg(test)]
pub(crate) mod tests;
mod trace;
mod truth;
mod watch;

use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::Bounds;
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::controller::Controller;
use crate::lang::core::{Program, Query, QueryKind};
use code::{Code, Mode, Post};
pub(crate) use estimate::SampleMean;
use estimate::{Sample, Status};
use eval::RunError;
pub(crate) use history::History;
pub(crate) use machine::Ending;
use machine::{Environment, Machine};
pub(crate) use online::{Answer, Online, OnlineRun, Pause};
use random::RandomEnvironment;
use runtime::Runtime;
use trace::{TraceRow, Tracer};

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub runs: u64,
    pub seed: u64,
    /// With `None`, [`Self::STEPS`] applies; if all queries are about time, it applies anew after each tick.
    pub max_steps: Option<u64>,
    /// The most ticks for a query about time, at least 1. With `None`, [`Self::TICKS`] applies where there is no other end.
    pub max_ticks: Option<u64>,
    pub confidence: f64,
    /// When to stop before all runs are made. The intervals are then wider, so that they hold wherever the runs stop.
    pub until: Option<Until>,
}

/// What each confidence interval must show for the runs to stop.
#[derive(Clone, Copy)]
pub(crate) enum Until {
    /// It is at most this wide.
    Narrow(f64),
    /// It lies wholly above or below these numbers.
    ApartFrom(Bounds),
}

impl Until {
    fn is_met(self, interval: Bounds) -> bool {
        match self {
            Self::Narrow(width) => interval.lower == interval.upper || interval.width() <= width,
            Self::ApartFrom(limit) => interval.upper < limit.lower || interval.lower > limit.upper,
        }
    }
}

impl Settings {
    /// The usual limit on the steps of a run.
    pub const STEPS: u64 = 100_000;
    /// The usual limit on the statements of a traced run.
    const TRACE_STEPS: u64 = 1_000;
    /// The usual limit on the ticks of a run.
    pub const TICKS: u64 = 1_000;

    /// The settings for a test that enumerates runs, or makes only one.
    #[cfg(test)]
    pub const ONE_RUN: Self = Self {
        runs: 1,
        seed: 0,
        max_steps: Some(99_999),
        max_ticks: None,
        confidence: 0.5,
        until: None,
    };

    /// These settings, with as many runs as it takes.
    pub fn until(self, until: Until) -> Self {
        Self { runs: u64::MAX, until: Some(until), ..self }
    }
}

/// The result of many runs.
#[derive(Default)]
pub(crate) struct Summary {
    /// One for each query.
    pub estimates: Vec<SampleMean>,
    pub runs: u64,
    pub diverged: u64,
    /// The number of runs that reached the limit on steps.
    pub cut_off: u64,
    /// The number of runs that reached a `choose` for which the controller has no decision, and chose
    /// at random from then on.
    pub unguided: u64,
    pub limit: Option<Limit>,
}

/// One run, step by step.
pub(crate) struct RunTrace {
    pub steps: Vec<TraceRow>,
    pub ending: Ending,
    /// What the run earned for each query. It is empty if a limit stopped the run.
    pub values: Vec<f64>,
    /// Whether the run was cut off for some query.
    pub is_undecided: bool,
    pub limit: Option<Limit>,
}

/// Why the query `evidence` is refused.
pub(crate) const NO_EVIDENCE: &str = "random runs cannot estimate the evidence";

/// Sampled runs of a program, for some of its queries.
pub(crate) struct Simulation<'a> {
    pub program: &'a Program,
    pub queries: &'a [Query],
    pub settings: Settings,
    /// The controller that resolves `choose`. Without one, every option is equally likely.
    pub controller: Option<&'a Controller<Span>>,
    pub budget: &'a Budget,
}

impl Simulation<'_> {
    /// The first run, step by step.
    pub fn trace(self) -> Result<RunTrace, Diagnostic> {
        let code = Code::new(self.program, self.queries, Mode::Traced);
        let mut random = RandomEnvironment::new(self.settings.seed, self.controller);
        random.restart(0);
        let (setup, discounts) = (self.program.setup, self.program.variable_discounts());
        let tracer = Tracer { random, rows: Vec::new(), setup, discounts };
        let max_steps = self.settings.max_steps.or(Some(Settings::TRACE_STEPS));
        let settings = Settings { max_steps, ..self.settings };
        let mut machine = Machine::new(Runtime::new(&code, self.budget), tracer, settings);
        let mut samples = Vec::new();
        let (ending, limit) = match self.run(&mut machine, &mut samples) {
            Ok(ending) => (ending, None),
            Err(stop) => (Ending::CutOff, Some(stop.into_limit()?)),
        };
        let values = samples.iter().filter(|_| limit.is_none()).map(|it| it.value).collect();
        let is_undecided = samples.iter().any(|it| matches!(it.status, Status::CutOff { .. }));
        Ok(RunTrace { steps: machine.environment.rows, ending, values, is_undecided, limit })
    }

    /// Makes one run, and appends its sample for each query.
    fn run(
        &self,
        machine: &mut Machine<'_, impl Environment>,
        samples: &mut Vec<Sample>,
    ) -> Result<Ending, Stop<RunError>> {
        let ending = machine.run()?;
        self.record(machine, ending, samples).map(|()| ending)
    }

    /// Appends the sample for each query of the run that the machine has made.
    fn record(
        &self,
        machine: &mut Machine<'_, impl Environment>,
        ending: Ending,
        samples: &mut Vec<Sample>,
    ) -> Result<(), Stop<RunError>> {
        let mut watched = 0..;
        for (query, post) in self.queries.iter().zip(&machine.runtime.code.posts) {
            query.refuse_evidence(NO_EVIDENCE)?;
            let (mut value, mut weight) = (0.0, machine.likelihood);
            match (&query.kind, post, ending) {
                (QueryKind::Reward(reward), ..) => value = machine.earned[reward.0 as usize],
                (QueryKind::Temporal(_), ..) => {
                    samples.extend(watched.next().map(|index| machine.watched(index, ending)));
                    continue;
                }
                (_, Some(Post { post, given: None }), Ending::Terminated) => {
                    value = machine.amount(post)?
                }
                (_, Some(Post { post, given: Some(given) }), Ending::Terminated) => {
                    let chance;
                    (value, chance) = machine.conditional(post, given)?;
                    weight *= chance;
                }
                (.., Ending::CutOff) => {}
                // A conditional post is taken over the runs that end.
                (_, Some(Post { given: Some(_), .. }), _) | (.., Ending::Discarded) => weight = 0.0,
                _ => {}
            }
            if weight == 0.0 && !machine.branched {
                return Err(self.program.impossible(query).into());
            }
            // If the run has not branched, all runs are this run, so the chance of the evidence
            // cancels in the ratio. It is left out because a small weight would widen the interval.
            let weight = if machine.branched { weight } else { 1.0 };
            let status = match ending {
                Ending::CutOff => Status::CutOff { ticks: machine.ticks },
                _ => Status::Complete,
            };
            samples.push(Sample { value, weight, status });
        }
        Ok(())
    }
}

impl Stop<RunError> {
    fn into_limit(self) -> Result<Limit, Diagnostic> {
        match self {
            Stop::Limit(limit) => Ok(limit),
            Stop::Error(RunError::Placed(error)) => Err(*error),
            Stop::Error(RunError::Unplaced(_) | RunError::OutOfRange(..)) => {
                unreachable!("the machine locates every fault")
            }
            Stop::Error(RunError::NotDense) => unreachable!("the sparse belief takes over"),
        }
    }
}
