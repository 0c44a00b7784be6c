//! Unfolding as an engine: it alternates between exploring and solving, and decides when each is due.

mod goals;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Extent, Unfolding, difference};
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{
    Enclosure, EngineError, Goal, Outlook, Solver, StateBounds, Task, Turn,
};
use crate::engines::policy::Policy;
use crate::mdp::solve::{self, Method, Objective, Problem};
use crate::semantics::bounds::Martingales;
use goals::SolvedGoal;

/// The size at which the model is first solved.
const FIRST_SIZE: usize = 128;
/// Bounds count as converging if a solve shrinks them below this fraction of their width.
const NARROWING: f64 = 0.9;
/// [`NARROWING`] for a finite horizon. It is stricter, since there each unfolded round of the loop
/// shrinks the bounds a little, however far the end is.
const FINITE_NARROWING: f64 = 0.125;
/// At these sizes of the model, a solve that made no progress puts the next one off for longer.
const PATIENT: std::ops::Range<usize> = 1 << 11..1 << 18;
/// The least and the most states that are added between two reports of progress.
const SLICE: RangeInclusive<usize> = 8..=1 << 15;
/// The memory kept free for the solver.
const SOLVER_BYTES_PER_STATE: u64 = 40;
/// The work of solving one goal, for each branch, apart from the cycles.
const PER_BRANCH: u64 = 4;
/// The further work for each branch of a goal with losses, whose rewards are shaped in fractions.
const PER_SHAPED_BRANCH: u64 = 100;
/// The frontier counts as thin if fewer than one in this many states lie on it.
const THIN: usize = 5;
/// To explain a gap, this many states are sampled. A variable with at least `COUNTER_VALUES` values
/// among them is named as the cause.
const SAMPLE: usize = 64;
const COUNTER_VALUES: usize = 12;
/// An estimate of the work to close counts as refuted once this multiple of it has been spent.
const TOO_LOW: u64 = 8;

struct Unfolder<'f> {
    task: Task<'f>,
    unfolding: Unfolding<'f>,
    enclosures: Vec<Enclosure>,
    /// For each goal, the bounds from proved invariants. Empty until a solve has met a frontier.
    proved: Vec<Option<Box<dyn StateBounds + 'f>>>,
    /// For each query, the bounds from supermartingales. Empty until a solve has met a frontier.
    martingales: Vec<Martingales>,
    /// The size at which the model was last solved.
    solved: usize,
    /// The size at which the model is to be solved next.
    target: usize,
    /// The seconds per state that the last solve took.
    pace: f64,
    /// Whether the frontier was thin at the last solve, as it is when beliefs meet again, and yet likely enough to
    /// keep the bounds apart.
    may_close: bool,
    /// An estimate of the total work at which the model closes, if it is a tree.
    closes_at: Option<u64>,
    /// The work of all solves, and of the last one.
    solving: u64,
    last_solve: u64,
    /// Whether the cycles and the shaping of the last solve took more than half the work of all exploring before it.
    costly: bool,
    /// The largest size of the frontier since the last solve.
    widest: usize,
    chooses: bool,
    /// The work that the solve under way has spent on cycles and on shaping.
    solve_work: AtomicU64,
    notes: Vec<String>,
    /// The policy behind the inner bound of the first goal, if one is wanted.
    policy: Option<Policy>,
}

pub(crate) fn start<'f>(task: &Task<'f>) -> Result<Box<dyn Solver + 'f>, String> {
    let extent = Extent { max_states: task.options.max_states, max_depth: task.options.max_depth };
    Ok(Box::new(Unfolder {
        task: task.clone(),
        unfolding: Unfolding::new(task.flow, extent),
        enclosures: task.goals.iter().map(|goal| goal.unknown()).collect(),
        proved: Vec::new(),
        martingales: Vec::new(),
        solved: 0,
        target: FIRST_SIZE,
        pace: 0.0,
        may_close: true,
        closes_at: None,
        solving: 0,
        last_solve: 0,
        costly: false,
        widest: 0,
        chooses: task.flow.program.has_choose(),
        solve_work: AtomicU64::new(0),
        notes: Vec::new(),
        policy: task.wants_policy.then(|| Policy::arbitrary(task)),
    }))
}

impl Solver for Unfolder<'_> {
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        let (was_due, start) = (self.is_solve_due(), self.work());
        let limit = match if was_due { Ok(()) } else { self.explore(turn) } {
            Ok(()) if !self.is_solve_due() => return Ok(()),
            Ok(()) if !was_due && !self.fits(self.work() - start, turn.allowance) => return Ok(()),
            Ok(()) => Ok(()),
            Err(Stop::Limit(limit)) => Err(limit.into()),
            Err(Stop::Error(error)) => return Err(Stop::program_error(error)),
        };
        self.prove_invariants(turn.budget);
        match self.solve(&Turn { budget: &turn.budget.at_least(GRACE), ..*turn }) {
            fault @ Err(Stop::Error(EngineError::Program(_))) => fault,
            // Exploring stopped to leave time for a solve that has turned out shorter.
            Ok(())
                if matches!(limit, Err(Stop::Limit(Limit::Time))) && self.has_time(turn.budget) =>
            {
                Ok(())
            }
            solved => limit.and(solved),
        }
    }

    fn enclosures(&self) -> &[Enclosure] {
        &self.enclosures
    }

    fn size(&self) -> usize {
        self.unfolding.mdp().state_count()
    }

    fn work(&self) -> u64 {
        self.unfolding.work() + self.solving
    }

    fn outlook(&self) -> Outlook {
        match self.closes_at {
            Some(work) => Outlook::ClosesAt(work),
            None if self.task.is_finite || self.may_close || self.is_closed() => Outlook::MayClose,
            None => Outlook::Narrows,
        }
    }

    fn takes(&self, _: Goal) -> bool {
        true
    }

    /// Exploring can pause after any state, but a solve cannot pause.
    fn next_round(&self) -> u64 {
        let growth = self.size() as f64 / self.solved.max(1) as f64;
        match self.is_solve_due() {
            true => (self.last_solve as f64 * growth) as u64,
            false => self.unfolding.per_expansion,
        }
    }

    fn finish(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        let has_grown = self.size() > self.solved + self.solved / 4;
        let has_closed = self.size() > self.solved && self.unfolding.is_closed();
        let is_wanted = turn.wanted.iter().any(Option::is_some);
        if is_wanted && (has_grown || has_closed) { self.solve(turn) } else { Ok(()) }
    }

    fn is_closed(&self) -> bool {
        self.unfolding.is_closed()
    }

    fn has_no_trap(&self, budget: &Budget) -> bool {
        self.unfolding.mdp().has_no_trap(&mut Fuel::unlimited(budget)) == Ok(true)
    }

    fn cut_off(&self, budget: &Budget) -> Option<f64> {
        let (mdp, frontier) = (self.unfolding.mdp(), &|_| Bounds::point(1.0));
        let problem =
            Problem { mdp, query: None, target: None, objective: Objective::Max, frontier };
        let solve = || solve::bounds(&problem, Precision::Relative(1e-3), Method::Auto, budget);
        (!self.unfolding.is_closed()).then(|| solve().values[0].upper.min(1.0))
    }

    fn obstacle(&self) -> Option<String> {
        let (unfolding, flow, size) = (&self.unfolding, self.task.flow, self.size());
        let open = unfolding.mdp().states().rfind(|&state| unfolding.mdp().is_frontier(state))?;
        let line = flow.line(unfolding.location(open))?;
        // Long beliefs take too long to read after a limit.
        let sample = unfolding
            .mdp()
            .states()
            .step_by(1 + size / SAMPLE)
            .filter(|_| unfolding.words() < size << 10);
        let values: BTreeSet<_> = sample.flat_map(|state| unfolding.known(state)).collect();
        let values = Vec::from_iter(
            values.into_iter().filter(|&(id, _)| !flow.program.variable(id).auxiliary),
        );
        let counter = values.chunk_by(|a, b| a.0 == b.0).max_by_key(|same| same.len());
        Some(match counter.filter(|same| same.len() >= COUNTER_VALUES) {
            Some(same) => {
                let name = &flow.program.variable(same[0].0).name;
                format!("`{name}` takes many values, and runs are cut off at line {line}")
            }
            None => {
                format!("there are too many beliefs to list, and runs are cut off at line {line}")
            }
        })
    }

    fn notes(&self, _: bool) -> Vec<String> {
        self.notes.clone()
    }

    fn policy(&mut self, _: Bounds, _: &Budget) -> Option<Policy> {
        self.policy.take()
    }
}

impl Unfolder<'_> {
    /// Whether the task is to optimise over finitely many beliefs.
    fn has_finite_horizon(&self) -> bool {
        self.chooses && self.task.is_finite
    }

    fn is_solve_due(&self) -> bool {
        self.size() >= self.next_solve() || self.unfolding.is_closed()
    }

    /// Whether a solve may end a round that has `spent` this much work. One that adds little to it need not wait.
    /// Nor need that of a closed model, which should end the run, unless it would more than double the work.
    fn fits(&self, spent: u64, allowance: u64) -> bool {
        let extra = if self.is_closed() { self.work() } else { spent / 8 };
        self.next_round() <= allowance.saturating_sub(spent).max(extra)
    }

    /// The time that is kept for two solves: one for the answers, and one for the probability that is cut off.
    fn reserved_time(&self) -> Duration {
        Duration::from_secs_f64(2.0 * self.pace * self.size() as f64)
    }

    /// Whether there is time to explore for as long as solving will take again.
    fn has_time(&self, budget: &Budget) -> bool {
        budget.remaining().is_some_and(|left| left > 2 * self.reserved_time())
    }

    /// Unfolds until a solve is due or the allowance has run out, and stops early enough to leave time and memory
    /// for a solve.
    fn explore(&mut self, turn: &Turn<'_>) -> Result<(), Stop> {
        let allowance = turn.allowance.saturating_sub(self.unfolding.per_expansion);
        let (budget, end) = (turn.budget, self.unfolding.work().saturating_add(allowance));
        loop {
            let count = self.size();
            budget.reserve(count as u64 * SOLVER_BYTES_PER_STATE)?;
            let left =
                budget.remaining().unwrap_or(Duration::MAX).saturating_sub(self.reserved_time());
            let size =
                self.next_solve().min(count + (count / 4).clamp(*SLICE.start(), *SLICE.end()));
            self.unfolding.grow_until(size, end, &budget.clone().with_timeout(left))?;
            (turn.progress)(self.size());
            self.widest = self.widest.max(self.unfolding.frontier_size());
            if self.is_solve_due() || self.unfolding.work() >= end {
                return Ok(());
            }
        }
    }

    /// The size at which to solve next. A costly solve is put off while the frontier shrinks, as the
    /// model may soon close.
    fn next_solve(&self) -> usize {
        let recedes = self.unfolding.frontier_size() < self.widest - self.widest / 8;
        if recedes && self.costly { 2 * self.target } else { self.target }
    }

    /// Solves the model for each goal that is wanted, and sets the size of the next solve. Fails with a
    /// limit if more states would not help.
    fn solve(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        let (started, states, mass) = (Instant::now(), self.size(), self.unfolding.frontier_mass());
        let (mut stopped, mut focus, mut narrowing) = (None, Vec::new(), false);
        // For each goal that is still too wide, whether more states cannot help it.
        let mut stalls = Vec::new();
        let share = if self.has_finite_horizon() { FINITE_NARROWING } else { NARROWING };
        let wanted = turn.wanted.iter().enumerate().filter_map(|(goal, it)| Some((goal, (*it)?)));
        for (goal, precision) in wanted {
            let SolvedGoal { enclosure: mut found, mut limit, visits } =
                match difference::losses(&self.unfolding, self.task.goals[goal]) {
                    _ if self.task.goals[goal].ticks().is_some() => {
                        self.solve_average(goal, precision, turn.budget)
                    }
                    Some(losses) => SolvedGoal {
                        enclosure: self.solve_difference(goal, losses, precision, turn.budget)?,
                        limit: turn.budget.check().err(),
                        visits: Vec::new(),
                    },
                    None => self.solve_goal(goal, precision, turn)?,
                };
            if goal == 0 {
                limit = self.update_policy(&found, turn).err().or(limit);
                found = self.attained(found, precision);
            }
            let own = &mut self.enclosures[goal];
            let before = own.bounds.width();
            own.narrow(found);
            narrowing |= own.bounds.width() < share * before;
            let mut known = turn.known[goal].clone();
            known.narrow(own.clone());
            if known.meets(precision, self.task.options.exact) {
                continue;
            }
            let (width, upper) = (known.bounds.width(), known.bounds.upper);
            // If the frontier is all but unreachable and the gap has not moved, only rounding keeps it
            // open.
            let stalled = !self.task.options.exact
                && width == turn.known[goal].bounds.width()
                && (width <= 1e-10 * upper && upper.is_finite() && mass < 1e-30);
            stalls.push(self.unfolding.is_closed() || stalled);
            stopped = stopped.or(limit.filter(|&limit| limit != Limit::Rounding));
            focus.resize(focus.len().max(visits.len()), 0.0);
            focus.iter_mut().zip(visits).for_each(|(sum, more)| *sum += more);
        }
        let has_stalled = !stalls.is_empty() && !stalls.contains(&false);
        stopped = stopped.or(has_stalled.then_some(Limit::Rounding));
        if !focus.is_empty() && stopped.is_none() {
            self.unfolding.focus(&focus);
        }
        // Solving starts from scratch, so the next solve is put off while it is unlikely to pay.
        let spent = self.solve_work.swap(0, Relaxed);
        let branches = turn.wanted.iter().flatten().count() * self.unfolding.mdp().branch_count();
        self.last_solve = spent + PER_BRANCH * branches as u64;
        self.solving += self.last_solve;
        self.costly = spent > self.unfolding.work() / 2 && states < PATIENT.end;
        let growth = match mass <= 64.0 * self.task.options.precision.tolerance(1.0) {
            _ if self.costly && !narrowing => 16,
            true => 2,
            false if narrowing || !PATIENT.contains(&states) => 4,
            false => 16,
        };
        (self.solved, self.target, self.widest) = (states, growth * states, 0);
        let mdp = self.unfolding.mdp();
        self.may_close = mass > self.task.options.precision.tolerance(1.0)
            && mdp.states().filter(|&state| mdp.is_frontier(state)).count() * THIN < states;
        self.pace = started.elapsed().as_secs_f64() / states as f64;
        if self.task.is_finite && !self.unfolding.is_closed() {
            let growth = self.unfolding.growth_to_close(turn.budget);
            let old = self.closes_at.filter(|&work| work > self.work() / TOO_LOW);
            self.closes_at = growth.map(|growth| (growth * self.work() as f64) as u64).or(old);
        }
        stopped.map_or(Ok(()), |limit| Err(limit.into()))
    }
}
