//! Unfolding as an engine: it alternates exploring and solving.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::policy::Search;
use super::{Extent, Unfolding, difference};
use crate::base::budget::GRACE;
use crate::base::budget::{Budget, Limit};
use crate::base::number::{Bounds, Exact, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{
    Enclosure, EngineError, Goal, Priority, Solver, StateBounds, Task, Turn, contradiction,
};
use crate::engines::policy::{Guarantee, Policy};
use crate::lang::core::faults::undefined_difference;
use crate::mdp::StateId;
use crate::mdp::solve::{self, Difference, Effort, Method, Objective, Problem, Solution, Unsolved};
use crate::semantics::bounds::Martingales;

/// The size at which the model is first solved.
const FIRST_SIZE: usize = 128;
/// Bounds that shrink below this share of their width count as converging.
const NARROWING: f64 = 0.9;
/// The same with a finite horizon, where they shrink a little with each round that is unfolded.
const FINITE_NARROWING: f64 = 0.125;
/// The sizes at which a solve without progress puts the next one off for longer.
const PATIENT: std::ops::Range<usize> = 1 << 11..1 << 18;
/// The most states that are added between two reports of progress.
const SLICE: usize = 1 << 15;
/// The memory kept free for the solver.
const SOLVER_BYTES_PER_STATE: u64 = 40;
/// The work of a state, and of a word of its belief.
const PER_STATE: u64 = 80;
const PER_WORD: u64 = 4;
/// A frontier is thin if it has less than one in so many states.
const THIN: usize = 5;
/// The states that are looked at to find a counter, and the values among them that make it one.
const SAMPLE: usize = 64;
const COUNTER_VALUES: usize = 12;
/// The head start of an unfolding that is sure to close, and may do so soon.
const HEAD_START: u64 = 200_000;
/// Up to this much work, an unfolding with a finite horizon keeps its full share. Its bounds
/// hardly move until it closes, so they are no sign of how far it has to go.
const FINITE_WORK: u64 = 400_000_000;
/// An unfolding that shows no sign of closing after this much work gets a smaller share.
const LONG_WORK: u64 = 30_000_000;
/// Bounds this close on a model that is cut off suggest that its frontier does not matter.
const NEARLY_EXACT: f64 = 1e-11;

struct Unfolder<'f> {
    task: Task<'f>,
    unfolding: Unfolding<'f>,
    enclosures: Vec<Enclosure>,
    /// What the invariants give for each goal. It is empty until there has been a frontier.
    proved: Vec<Option<Box<dyn StateBounds + 'f>>>,
    /// Likewise, the supermartingales of each query.
    martingales: Vec<Martingales>,
    /// The size at which the model was last solved, and at which it will be next.
    solved: usize,
    target: usize,
    /// The seconds per state that the last solve took.
    pace: f64,
    /// Whether the frontier was thin at the last solve, as it is when beliefs meet again.
    may_close: bool,
    /// Whether the last solve took more work than all exploring before it.
    costly: bool,
    /// The most states that the frontier has been seen to have since then.
    widest: usize,
    chooses: bool,
    /// The fuel that the solve under way has spent on cycles.
    cyclic_work: AtomicU64,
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
        costly: false,
        widest: 0,
        chooses: task.flow.program.has_choose(),
        cyclic_work: AtomicU64::new(0),
        notes: Vec::new(),
        policy: task.wants_policy.then(|| Policy::arbitrary(task)),
    }))
}

impl Solver for Unfolder<'_> {
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        let limit = match self.explore(turn) {
            Ok(false) => return Ok(()),
            Ok(true) => Ok(()),
            Err(Stop::Limit(limit)) => Err(limit.into()),
            Err(Stop::Error(error)) => return Err(Stop::program_error(error)),
        };
        self.prove_invariants(turn.budget);
        match self.solve(&Turn { budget: &turn.budget.at_least(GRACE), ..*turn }) {
            fault @ Err(Stop::Error(EngineError::Program(_))) => fault,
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
        PER_STATE * (self.size() as u64 - 1) + PER_WORD * self.unfolding.work() as u64
    }

    fn priority(&self) -> Priority {
        let head_start = match self.solved {
            0 => u64::MAX,
            _ if self.may_close && self.work() < HEAD_START && self.task.is_finite => HEAD_START,
            _ => 0,
        };
        let is_early = self.work() < FINITE_WORK && self.has_finite_horizon();
        let floor = if self.work() < LONG_WORK { 1.0 / 8.0 } else { 1.0 / 32.0 };
        let (behind, ahead) = match self.task.forecast.closes() {
            // Folding often wins without `choose`, so it first gets half as much work as closing takes.
            Some(true)
                if !self.chooses && self.task.forecast.feasible_work() > Some(16 * self.work()) =>
            {
                (1.0 / 8.0, 1.0)
            }
            Some(true) if !self.chooses => (2.0, 2.0),
            closes if closes.unwrap_or(self.may_close || is_early) => (1.0, 1.0),
            _ => (floor, 1.0),
        };
        Priority { head_start, behind, ahead }
    }

    fn subtracts(&self) -> bool {
        true
    }

    fn next_round(&self) -> u64 {
        0
    }

    fn finish(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        if self.size() > self.solved + self.solved / 4 { self.solve(turn) } else { Ok(()) }
    }

    fn is_closed(&self) -> bool {
        self.unfolding.is_closed()
    }

    fn cut_off(&self, budget: &Budget) -> Option<f64> {
        let (mdp, frontier) = (self.unfolding.mdp(), &|_| Bounds::point(1.0));
        let problem = Problem { mdp, query: None, objective: Objective::Max, frontier };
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
            .filter(|_| unfolding.work() < size << 10);
        let values: BTreeSet<_> = sample.flat_map(|state| unfolding.known(state)).collect();
        let values =
            Vec::from_iter(values.into_iter().filter(|it| !flow.program.variable(it.0).auxiliary));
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
    /// Whether it is to find an optimum over finitely many beliefs.
    fn has_finite_horizon(&self) -> bool {
        self.chooses && self.task.is_finite
    }

    /// Unfolds towards the target, and leaves time and memory to solve. Returns whether it got there
    /// within the allowance.
    fn explore(&mut self, turn: &Turn<'_>) -> Result<bool, Stop> {
        let (budget, end) = (turn.budget, self.work().saturating_add(turn.allowance));
        loop {
            let count = self.size();
            budget.reserve(count as u64 * SOLVER_BYTES_PER_STATE)?;
            // The answers and the probability cut off are still to be solved for, and each takes this long.
            let needed = Duration::from_secs_f64(2.0 * self.pace * count as f64);
            let left = budget.remaining().map_or(Duration::MAX, |left| left.saturating_sub(needed));
            let size = self.next_solve().min(count + (count / 4).clamp(FIRST_SIZE, SLICE));
            self.unfolding.grow(size, &budget.clone().with_timeout(left))?;
            (turn.progress)(self.size());
            self.widest = self.widest.max(self.unfolding.frontier_size());
            let arrived = self.size() >= self.next_solve() || self.unfolding.is_closed();
            if arrived || self.work() > end {
                return Ok(arrived);
            }
        }
    }

    /// The size at which to solve. A costly solve waits while the frontier recedes, as the model may soon close.
    fn next_solve(&self) -> usize {
        let recedes = self.unfolding.frontier_size() < self.widest - self.widest / 8;
        if self.costly && recedes { 2 * self.target } else { self.target }
    }

    /// Tries the proofs the first time that there is a frontier, in half of the time that is left.
    fn prove_invariants(&mut self, budget: &Budget) {
        let due = self.martingales.is_empty() && !self.unfolding.is_closed();
        let queries = self.task.ranges.iter().enumerate().filter(|_| due);
        self.martingales
            .extend(queries.map(|(query, ranges)| Martingales::new(self.task.flow, query, ranges)));
        let Some(invariants) = self.task.invariants.filter(|_| due) else { return };
        let parts = 2 * self.task.goals.len() as u32;
        let time = budget.remaining().map_or(Duration::MAX, |left| left / parts);
        for &goal in &self.task.goals {
            let proved = invariants.prove(goal, &budget.clone().with_timeout(time));
            self.proved.push(proved.map_err(|note| self.notes.push(note)).ok().flatten());
        }
        self.notes.dedup();
    }

    /// The bounds on a frontier state from the range of the query, and from what depends on its belief.
    fn frontier(&self, goal: usize, state: StateId) -> (Bounds, Bounds) {
        let location = self.unfolding.location(state);
        let proved = self.proved.get(goal).and_then(Option::as_ref);
        let proved = proved.map(|it| it.at(location, &|| self.unfolding.belief(state)));
        let range = self.task.ranges[self.task.goals[goal].query][location.index()];
        (range, proved.into_iter().fold(self.never_ending(goal, state), Bounds::meet))
    }

    /// The bounds on a frontier state from the runs that never leave a loop. They hold for every controller.
    fn never_ending(&self, goal: usize, state: StateId) -> Bounds {
        let (location, belief) = (self.unfolding.location(state), || self.unfolding.belief(state));
        let martingales = self.martingales.get(self.task.goals[goal].query);
        martingales.map_or(Bounds::UNKNOWN, |it| Bounds::UNKNOWN.meet(it.at(location, belief)))
    }

    /// Reads the policy behind an estimate of the first goal, unless another engine has a better one. That is done
    /// at each solve, because after a limit there would be no time for it.
    fn update_policy(&mut self, found: &Enclosure, turn: &Turn<'_>) -> Result<(), Limit> {
        let (Some(old), Some(objective)) = (&self.policy, self.task.goals[0].objective) else {
            return Ok(());
        };
        let [known, own] = [&turn.known[0], found].map(|it| objective.inner(it.bounds));
        if old.guarantee == Guarantee::Optimal
            || found.exact.is_none() && objective.prefers(known, own)
        {
            return Ok(());
        }
        // An invariant bounds the best controller only, so it gives no inner bound for a policy that is cut off.
        let frontier = |state| {
            let inner = objective.inner(self.never_ending(0, state));
            objective.with_inner(self.frontier(0, state).1, inner)
        };
        let new = Search::new(&self.task).policy(&self.unfolding, &frontier, turn.budget)?;
        if !old.beats(&new, objective) {
            self.policy = Some(new);
        }
        Ok(())
    }

    /// An estimate of the first goal, with an inner bound that the policy attains to within the precision.
    fn attained(&self, found: Enclosure, precision: Precision) -> Enclosure {
        let (Some(Policy { guarantee: Guarantee::Bound(bound), .. }), Some(objective)) =
            (&self.policy, self.task.goals[0].objective)
        else {
            return found;
        };
        let attained = objective.with_inner(found.bounds, *bound);
        if precision.is_met(attained) { found } else { attained.into() }
    }

    /// Narrows the estimates that are wanted. Fails with a limit that more states would not overcome.
    fn solve(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        let (started, states, mass) = (Instant::now(), self.size(), self.unfolding.frontier_mass());
        let (mut stopped, mut focus, mut narrowing) = (None, Vec::new(), false);
        let share = if self.has_finite_horizon() { FINITE_NARROWING } else { NARROWING };
        let wanted = turn.wanted.iter().enumerate().filter_map(|(goal, it)| Some((goal, (*it)?)));
        for (goal, precision) in wanted {
            let (mut found, mut limit, visits) =
                match difference::losses(&self.unfolding, self.task.goals[goal]) {
                    Some(losses) => (
                        self.solve_difference(goal, losses, precision, turn.budget)?,
                        turn.budget.check().err(),
                        Vec::new(),
                    ),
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
            let stalled = !self.task.options.exact
                && width == turn.known[goal].bounds.width()
                && (width <= 1e-10 * upper && upper.is_finite() && mass < 1e-30);
            let rounding = (self.unfolding.is_closed() || stalled).then_some(Limit::Rounding);
            stopped = stopped.or(limit.filter(|&limit| limit != Limit::Rounding)).or(rounding);
            focus.resize(focus.len().max(visits.len()), 0.0);
            focus.iter_mut().zip(visits).for_each(|(sum, more)| *sum += more);
        }
        if !focus.is_empty() && stopped.is_none() {
            self.unfolding.focus(&focus);
        }
        // Solving starts from scratch, so the next solve is put off while it is unlikely to pay.
        self.costly = self.cyclic_work.swap(0, Relaxed) > self.work() && states < PATIENT.end;
        let growth = match mass <= 64.0 * self.task.options.precision.tolerance(1.0) {
            true => 2,
            false if narrowing || !(self.costly || PATIENT.contains(&states)) => 4,
            false => 16,
        };
        (self.solved, self.target, self.widest) = (states, growth * states, 0);
        let mdp = self.unfolding.mdp();
        self.may_close =
            mdp.states().filter(|&state| mdp.is_frontier(state)).count() * THIN < states;
        self.pace = started.elapsed().as_secs_f64() / states as f64;
        if self.task.is_finite && !self.unfolding.is_closed() {
            let growth = self.unfolding.growth_to_close(turn.budget);
            self.task.forecast.revise(self.work(), growth, turn.budget);
        }
        stopped.map_or(Ok(()), |limit| Err(limit.into()))
    }

    /// The estimate, the limit that stopped the solver, and the visits of the states to explore next.
    fn solve_goal(
        &self,
        goal: usize,
        precision: Precision,
        Turn { budget, .. }: &Turn<'_>,
    ) -> Result<(Enclosure, Option<Limit>, Vec<f64>), Stop<EngineError>> {
        let (Goal { query, objective, .. }, crossed) = (self.task.goals[goal], OnceLock::new());
        let frontier = |state| {
            let (range, proved) = self.frontier(goal, state);
            let both = range.meet(proved);
            if both.lower <= both.upper {
                return both;
            }
            crossed.get_or_init(|| (range, proved));
            range
        };
        let problem = Problem {
            mdp: self.unfolding.mdp(),
            query: Some(query),
            objective: objective.unwrap_or(Objective::Max),
            frontier: &frontier,
        };
        let solution =
            solve::bounds(&problem, precision.scaled(0.125), self.task.options.method, budget);
        self.cyclic_work.fetch_add(solution.work, Relaxed);
        if let Some(&(range, proved)) = crossed.get() {
            let name = &self.task.flow.program.queries[query].name;
            return Err(Stop::program_error(contradiction(name, range, proved)));
        }
        let (bounds, before) = (solution.values[0], self.enclosures[goal].bounds);
        let mut found =
            Enclosure::from(bounds.meet(self.task.ranges[query][self.task.flow.entry.index()]));
        let effort = self.effort(&solution, precision);
        let stopped =
            match effort.map_or(Ok(None), |it| solve::exact(&problem, &solution, it, budget)) {
                Ok(exact) => {
                    exact.into_iter().for_each(|exact| found.narrow(exact.into()));
                    solution.stopped
                }
                Err(limit) => Some(limit),
            };
        // Once the outer bound moves, it tells which options are bad, and what lies behind those can wait.
        let informed = match objective {
            Some(Objective::Min) => bounds.lower > before.lower,
            Some(Objective::Max) => {
                before.upper.is_finite() && bounds.upper < before.upper * (1.0 - 1e-9)
            }
            None => false,
        };
        let open = !self.unfolding.is_closed() && !found.meets(precision, self.task.options.exact);
        let visits = (informed && open && budget.check().is_ok())
            .then(|| solve::visits(problem.mdp, &solve::optimistic(&problem, &solution), budget));
        Ok((found, stopped, visits.unwrap_or_default()))
    }

    /// The estimate of a goal's query less `losses`.
    fn solve_difference(
        &mut self,
        goal: usize,
        losses: usize,
        precision: Precision,
        budget: &Budget,
    ) -> Result<Enclosure, Stop<EngineError>> {
        let (goal, options) = (self.task.goals[goal], self.task.options);
        let unfolding = &self.unfolding;
        let effort = match options.exact && unfolding.is_closed() {
            true => Some(Effort::Full),
            false => (options.method != Method::ValueIteration).then_some(Effort::Cheap),
        };
        let solve = |it: Difference<'_>| it.solve(precision, options.method, effort, budget);
        Ok(match difference::pose(&self.task, unfolding, goal, losses, solve) {
            Ok(Ok((_, Some(value)))) => Exact::Finite(value).into(),
            Ok(Ok((bounds, None))) => bounds.into(),
            Ok(Err(Unsolved::Undefined)) if unfolding.is_closed() && budget.check().is_ok() => {
                let name = &self.task.flow.program.queries[goal.query].name;
                let name = name.strip_prefix("gains of ").unwrap_or(name);
                return Err(Stop::program_error(undefined_difference(
                    name,
                    " under some controller",
                )));
            }
            Ok(Err(_)) => {
                let note = "a controller can gain for ever and one can lose for ever, so there are no bounds; bound the loop, or add a `discount`";
                self.notes
                    .extend((!self.notes.iter().any(|it| it == note)).then(|| note.to_owned()));
                goal.unknown()
            }
            Err(_) => goal.unknown(),
        })
    }

    /// What to spend on the exact value: all if it is demanded or needed, else a little.
    fn effort(&self, solution: &Solution, precision: Precision) -> Option<Effort> {
        let (bounds, exact) = (solution.values[0], self.task.options.exact);
        let allowed = exact || self.task.options.method != Method::ValueIteration;
        if self.unfolding.is_closed() {
            let needed = exact || !precision.is_met(bounds);
            return allowed.then_some(if needed { Effort::Full } else { Effort::Cheap });
        }
        // A negligible frontier looks just like one that does not matter, so it gets little.
        let close = bounds.upper.is_finite() && bounds.width() <= NEARLY_EXACT * bounds.upper;
        (allowed && close).then_some(Effort::Cheap)
    }
}
