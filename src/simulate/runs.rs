//! Makes many runs in parallel. A run depends only on the seed and its own number, and the runs are
//! added up in the order of their numbers, so the result is the same for any number of threads.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use rayon::prelude::*;

use super::code::{Code, Mode};
use super::dense::prepared;
use super::estimate::{Estimator, Sample};
use super::eval::RunError;
use super::lockstep::{LANES, Lockstep};
use super::machine::{Ending, Machine};
use super::random::RandomEnvironment;
use super::runtime::Runtime;
use super::{Simulation, Summary};
use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::stop::Stop;

/// A thread doubles the size of its batches while a batch costs less fuel than this, and otherwise
/// halves it.
const BATCH_WORK: u64 = 1 << 18;
/// Fewer runs than this are made one by one, and not in lockstep.
const FEW_LANES: u64 = 8;

/// If this many runs from the first all reach the usual limit on steps, no more are made. They would tell nothing new.
const HOPELESS: u64 = 500;

/// The most fuel for the tables of a dense belief, in a few runs.
pub(super) const TABULATION: u64 = 1 << 29;
/// A dense belief with up to this many rows is used without a trial.
const FEW_ROWS: usize = 256;
/// A longer one is used only if some belief gives this many rows a chance.
const WIDE_SUPPORT: usize = 16;

/// The number of runs at which a sequential estimate is first looked at. Each later look comes after half as many more.
const FIRST_LOOK: u64 = 1_000;

struct RunEnd {
    ending: Ending,
    /// Whether the run chose at random because the controller had no decision for it.
    unguided: bool,
}

/// Consecutive runs.
#[derive(Default)]
struct Batch {
    endings: Vec<RunEnd>,
    /// The samples of all runs, concatenated. Each run has one for each query.
    samples: Vec<Sample>,
    /// The limit or error that stopped the next run, and so ended the batch early.
    stop: Option<Stop<RunError>>,
    /// The number of further runs that were stopped with it, since they were made in lockstep.
    stopped_too: u64,
}

/// What the threads share.
struct Totals {
    /// The runs that no thread has taken yet.
    open: Range<u64>,
    /// Batches that wait for an earlier one, by their first run.
    waiting: BTreeMap<u64, Batch>,
    estimators: Vec<Estimator>,
    summary: Summary,
    stop: Option<Stop<RunError>>,
    stopped_too: u64,
    /// How often the intervals were looked at, and did not let the runs stop.
    looks: u32,
    /// The number of runs at the next look.
    next_look: u64,
    /// Whether no further run is wanted.
    is_done: bool,
}

impl Simulation<'_> {
    /// Makes all runs, and estimates each query. After a limit, only the runs before the first
    /// interrupted one count.
    pub fn estimate(self) -> Result<Summary, Diagnostic> {
        let prepared = prepared(self.program);
        let dense = Code::dense(&prepared, self.queries, Mode::Dense).filter(|it| self.suits(it));
        let totals = dense.map(|code| self.totals(&code));
        let totals = totals
            .filter(|it| !matches!(it.stop, Some(Stop::Error(_))))
            .unwrap_or_else(|| self.totals(&Code::new(self.program, self.queries, Mode::Sparse)));
        let confidence = totals.confidence(&self);
        let Totals { mut estimators, summary, stop, stopped_too, .. } = totals;
        let limit = stop.map(Stop::into_limit).transpose()?;
        // Long runs are likelier to be interrupted, so dropping those would bias the estimate. The
        // interval of a bounded query therefore allows for any value of each.
        for estimator in estimators.iter_mut().filter(|it| limit.is_some() && it.is_bounded()) {
            (0..=stopped_too).for_each(|_| estimator.allow_for(Sample::of(0.0)));
        }
        let estimates = estimators.iter().map(|it| it.estimate(confidence)).collect();
        Ok(Summary { estimates, limit, ..summary })
    }

    /// Whether a dense belief is worth its tables, by a trial of the first runs.
    fn suits(&self, code: &Code<'_>) -> bool {
        if code.plan.as_ref().is_some_and(|plan| plan.most_rows() <= FEW_ROWS) {
            return true;
        }
        let chance = RandomEnvironment::new(self.settings.seed, self.controller);
        let mut machine = Machine::new(Runtime::new(code, self.budget), chance, self.settings);
        (machine.runtime.dense.allowance, machine.runtime.dense.widest) = (TABULATION, Some(0));
        for run in 0..4 {
            machine.environment.restart(run);
            if machine.run().is_err() {
                return false;
            }
        }
        machine.runtime.dense.widest >= Some(WIDE_SUPPORT)
    }

    fn totals(&self, code: &Code<'_>) -> Totals {
        let totals = Mutex::new(Totals {
            open: 0..self.settings.runs,
            waiting: BTreeMap::new(),
            estimators: self.queries.iter().map(|it| Estimator::of(it, self.program)).collect(),
            summary: Summary::default(),
            stop: None,
            stopped_too: 0,
            looks: 0,
            next_look: FIRST_LOOK,
            is_done: false,
        });
        let threads = (0..rayon::current_num_threads()).into_par_iter().with_max_len(1);
        threads.for_each(|_| caps::with_stack(|| self.work(code, &totals)));
        totals.into_inner().expect("no thread panics")
    }

    fn work(&self, code: &Code<'_>, totals: &Mutex<Totals>) {
        let totals = || totals.lock().expect("no thread panics");
        let chance = RandomEnvironment::new(self.settings.seed, self.controller);
        let mut lockstep = Lockstep::new(code, chance.clone());
        let (mut machine, mut size) =
            (Machine::new(Runtime::new(code, self.budget), chance, self.settings), 1);
        loop {
            let runs = totals().take(size);
            if runs.is_empty() {
                return;
            }
            let (mut batch, spent) = (Batch::default(), machine.runtime.fuel.spent());
            let mut parts = runs
                .clone()
                .step_by(LANES)
                .map(|first| first..runs.end.min(first.saturating_add(LANES as u64)));
            batch.stop = parts
                .try_for_each(|part| {
                    self.add_runs(part, &mut machine, lockstep.as_mut(), &mut batch)
                })
                .err();
            size = if machine.runtime.fuel.spent() - spent < BATCH_WORK {
                2 * size
            } else {
                size.div_ceil(2)
            };
            let mut totals = totals();
            totals.add(runs.start, batch, self);
            self.budget.publish(|progress| progress.runs = totals.summary.runs);
        }
    }

    /// Adds at most [`LANES`] runs to a batch.
    fn add_runs<'a>(
        &self,
        runs: Range<u64>,
        machine: &mut Machine<'a, RandomEnvironment<'a>>,
        lockstep: Option<&mut Lockstep<'a>>,
        batch: &mut Batch,
    ) -> Result<(), Stop<RunError>> {
        let lockstep = lockstep.filter(|_| runs.end - runs.start >= FEW_LANES);
        let mut lanes = match lockstep.map(|it| it.run(&mut machine.runtime, runs.clone())) {
            Some(Ok(lanes)) => lanes.iter_mut(),
            // The machine finds the first run that has a fault, and its place.
            None | Some(Err(Stop::Error(_))) => [].iter_mut(),
            Some(Err(limit)) => {
                batch.stopped_too = runs.end - runs.start - 1;
                return Err(limit);
            }
        };
        for run in runs {
            let end = if let Some(lane) = lanes.next() {
                lane.exchange(&mut machine.runtime);
                machine.earned.copy_from_slice(&lane.earned);
                batch.stopped_too = lanes.len() as u64;
                self.record(machine, Ending::Terminated, &mut batch.samples)?;
                RunEnd { ending: Ending::Terminated, unguided: false }
            } else {
                machine.environment.restart(run);
                let ending = self.run(machine, &mut batch.samples)?;
                RunEnd { ending, unguided: machine.environment.unguided }
            };
            batch.endings.push(end);
        }
        Ok(())
    }
}

impl Totals {
    /// The confidence of the next look. The k-th may fail with 1 / (k (k + 1)) of the whole risk, and these add up to 1.
    fn confidence(&self, simulation: &Simulation<'_>) -> f64 {
        let (confidence, look) = (simulation.settings.confidence, f64::from(self.looks + 1));
        simulation
            .settings
            .until
            .map_or(confidence, |_| 1.0 - (1.0 - confidence) / (look * (look + 1.0)))
    }

    fn look(&mut self, simulation: &Simulation<'_>) -> bool {
        let Some(until) = simulation.settings.until.filter(|_| self.summary.runs == self.next_look)
        else {
            return false;
        };
        let confidence = self.confidence(simulation);
        if self
            .estimators
            .iter()
            .all(|it| it.has_range() && until.is_met(it.estimate(confidence).interval))
        {
            return true;
        }
        (self.looks, self.next_look) = (self.looks + 1, self.next_look + self.next_look / 2);
        false
    }

    fn take(&mut self, count: u64) -> Range<u64> {
        let first = self.open.start;
        self.open.start = self.open.end.min(first.saturating_add(count));
        first..self.open.start
    }

    fn is_hopeless(&self, simulation: &Simulation<'_>) -> bool {
        let is_wasted = |it: &Estimator| it.cut_off() == HOPELESS;
        (self.summary.runs, self.summary.cut_off) == (HOPELESS, HOPELESS)
            && simulation.settings.max_steps.is_none()
            && simulation.settings.until.is_none()
            && self.estimators.iter().all(is_wasted)
    }

    fn add(&mut self, first: u64, batch: Batch, simulation: &Simulation<'_>) {
        if batch.stop.is_some() {
            self.open.end = self.open.start;
        }
        self.waiting.insert(first, batch);
        while self.stop.is_none()
            && !self.is_done
            && let Some(batch) = self.waiting.remove(&self.summary.runs)
        {
            let samples = batch.samples.chunks(self.estimators.len());
            for (RunEnd { ending, unguided }, samples) in batch.endings.into_iter().zip(samples) {
                self.summary.runs += 1;
                self.summary.diverged += u64::from(ending == Ending::Diverged);
                self.summary.cut_off += u64::from(ending == Ending::CutOff);
                self.summary.unguided += u64::from(unguided);
                self.estimators.iter_mut().zip(samples).for_each(|(it, sample)| it.add(*sample));
                if self.is_hopeless(simulation) || self.look(simulation) {
                    (self.is_done, self.open.end) = (true, self.open.start);
                    return;
                }
            }
            (self.stop, self.stopped_too) = (batch.stop, batch.stopped_too);
        }
    }
}
