//! Solves the unfolding as it stands for one goal, with bounds on the states of its frontier.

use std::convert::identity;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{PER_SHAPED_BRANCH, Unfolder};
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, Exact, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{Enclosure, EngineError, Goal, Turn, contradiction};
use crate::engines::policy::{Guarantee, Policy};
use crate::engines::unfold::{PolicySearch, difference};
use crate::lang::core::faults::undefined_difference;
use crate::mdp::StateId;
use crate::mdp::solve::{
    self, Difference, Effort, Method, NetValue, Objective, Problem, Solution, Unsolved,
};
use crate::semantics::bounds::Martingales;

/// If a model is cut off and its bounds are still this close, its frontier may not matter to the value.
const NEARLY_EXACT: f64 = 1e-11;

/// The result of solving the model for one goal.
pub(super) struct SolvedGoal {
    pub enclosure: Enclosure,
    /// The limit that stopped the solver, if one did.
    pub limit: Option<Limit>,
    /// By state, the expected visits under the optimistic policy, which show where to explore next.
    /// Empty if they would be no guide.
    pub visits: Vec<f64>,
}

impl Unfolder<'_> {
    /// Looks for supermartingales and proves the invariants, the first time that there is a frontier to
    /// bound. The proofs get half of the time that is left.
    pub(super) fn prove_invariants(&mut self, budget: &Budget) {
        let due = self.martingales.is_empty() && !self.unfolding.is_closed();
        let queries = self.task.ranges.iter().enumerate().filter(|_| due);
        self.martingales
            .extend(queries.map(|(query, ranges)| Martingales::new(self.task.flow, query, ranges)));
        let Some(invariants) = self.task.invariants.filter(|_| due) else { return };
        let parts = 2 * self.task.goals.len() as u32;
        let time = budget.remaining().map_or(Duration::MAX, |left| left / parts);
        for &goal in &self.task.goals {
            let proved = match goal.measure.is_total() {
                true => invariants.prove(goal, &budget.clone().with_timeout(time)),
                false => Ok(None),
            };
            self.proved.push(proved.map_err(|note| self.notes.push(note)).ok().flatten());
        }
        self.notes.dedup();
    }

    /// The bounds on a frontier state that depend on its belief: those from invariants and from supermartingales.
    fn proved_at(&self, goal: usize, state: StateId) -> Bounds {
        let location = self.unfolding.location(state);
        let proved = self.proved.get(goal).and_then(Option::as_ref);
        let proved = proved.map(|it| it.at(location, &|| self.unfolding.belief(state)));
        proved.into_iter().fold(self.never_ending(goal, state), Bounds::meet)
    }

    /// The bounds on a frontier state from supermartingales, which show that some runs never leave a
    /// loop. They hold for every controller.
    fn never_ending(&self, goal: usize, state: StateId) -> Bounds {
        let (location, belief) = (self.unfolding.location(state), || self.unfolding.belief(state));
        let goal = self.task.goals[goal];
        let martingales = self.martingales.get(goal.query).filter(|_| goal.measure.is_total());
        martingales.map_or(Bounds::UNKNOWN, |it| Bounds::UNKNOWN.meet(it.at(location, belief)))
    }

    /// Extracts the policy that attains the inner bound of `found`, the new enclosure of the first goal,
    /// unless a better bound is known. This is done at each solve, because after a limit there would be
    /// no time for it.
    pub(super) fn update_policy(
        &mut self,
        found: &Enclosure,
        turn: &Turn<'_>,
    ) -> Result<(), Limit> {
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
            objective.with_inner(self.proved_at(0, state), inner)
        };
        let new = PolicySearch::new(&self.task).policy(&self.unfolding, &frontier, turn.budget)?;
        if !old.beats(&new, objective) {
            self.policy = Some(new);
        }
        Ok(())
    }

    /// `found`, the enclosure of the first goal, with its inner bound weakened to the policy's
    /// guarantee. It is left as it is if the guarantee already meets the precision.
    pub(super) fn attained(&self, found: Enclosure, precision: Precision) -> Enclosure {
        let (Some(Policy { guarantee: Guarantee::Bound(bound), .. }), Some(objective)) =
            (&self.policy, self.task.goals[0].objective)
        else {
            return found;
        };
        let attained = objective.with_inner(found.bounds, *bound);
        if precision.is_met(attained) { found } else { attained.into() }
    }

    /// Solves a goal that has no losses.
    pub(super) fn solve_goal(
        &self,
        goal: usize,
        precision: Precision,
        Turn { budget, .. }: &Turn<'_>,
    ) -> Result<SolvedGoal, Stop<EngineError>> {
        let (Goal { query, objective, .. }, crossed) = (self.task.goals[goal], OnceLock::new());
        let frontier = |state| {
            let range = self.task.ranges[query][self.unfolding.location(state).index()];
            let proved = self.proved_at(goal, state);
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
            target: self.task.goals[goal].target(identity),
            objective: objective.unwrap_or(Objective::Max),
            frontier: &frontier,
        };
        let solution =
            solve::bounds(&problem, precision.scaled(0.125), self.task.options.method, budget);
        self.solve_work.fetch_add(solution.work, Relaxed);
        if let Some(&(range, proved)) = crossed.get() {
            let name = &self.task.flow.program.queries[query].name;
            return Err(Stop::program_error(contradiction(name, range, proved)));
        }
        let (bounds, before) = (solution.values[0], self.enclosures[goal].bounds);
        let mut found =
            Enclosure::from(bounds.meet(self.task.ranges[query][self.task.flow.entry.index()]));
        if self.task.goals[goal].is_certain(
            bounds,
            (problem.mdp, identity),
            problem.objective,
            budget,
        ) {
            found.narrow(Bounds::point(1.0).into());
        }
        let effort = self.effort(&solution, precision).filter(|_| !found.is_exact());
        let stopped =
            match effort.map_or(Ok(None), |it| solve::exact(&problem, &solution, it, budget)) {
                Ok(exact) => {
                    exact.into_iter().for_each(|exact| found.narrow(exact.into()));
                    solution.stopped
                }
                Err(limit) => Some(limit),
            };
        // Once the outer bound has moved, it tells bad options from good ones, and the states behind the
        // bad ones can wait.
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
        Ok(SolvedGoal { enclosure: found, limit: stopped, visits: visits.unwrap_or_default() })
    }

    /// Solves an average. The states near the start say nothing of the long run, so only a closed model is solved.
    pub(super) fn solve_average(
        &self,
        goal: usize,
        precision: Precision,
        budget: &Budget,
    ) -> SolvedGoal {
        let (goal, options) = (self.task.goals[goal], self.task.options);
        let cheap = (options.method != Method::ValueIteration).then_some(Effort::Cheap);
        let mut enclosure = goal.unknown();
        for effort in [cheap.filter(|_| !options.exact), Some(Effort::Full)] {
            if self.unfolding.is_closed() && !enclosure.meets(precision, options.exact) {
                let solved = goal.average(
                    self.unfolding.mdp(),
                    precision,
                    effort,
                    &mut Fuel::unlimited(budget),
                );
                solved.into_iter().for_each(|it| enclosure.narrow(it.enclosure(goal)));
            }
        }
        SolvedGoal { enclosure, limit: budget.check().err(), visits: Vec::new() }
    }

    /// The enclosure of a goal's query minus the query `losses`.
    pub(super) fn solve_difference(
        &mut self,
        goal: usize,
        losses: usize,
        precision: Precision,
        budget: &Budget,
    ) -> Result<Enclosure, Stop<EngineError>> {
        let (goal, options) = (self.task.goals[goal], self.task.options);
        let unfolding = &self.unfolding;
        self.solve_work
            .fetch_add(PER_SHAPED_BRANCH * unfolding.mdp().branch_count() as u64, Relaxed);
        let effort = match options.exact && unfolding.is_closed() {
            true => Some(Effort::Full),
            false => (options.method != Method::ValueIteration).then_some(Effort::Cheap),
        };
        let solve = |it: Difference<'_>| it.solve(precision, options.method, effort, budget);
        Ok(match difference::pose(&self.task, unfolding, goal, losses, solve) {
            Ok(Ok(NetValue { exact: Some(value), .. })) => Exact::Finite(value).into(),
            Ok(Ok(NetValue { bounds, exact: None })) => bounds.into(),
            Ok(Err(Unsolved::Undefined)) if unfolding.is_closed() && budget.check().is_ok() => {
                let name = &self.task.flow.program.queries[goal.query].name;
                let name = name.strip_prefix("gains of ").unwrap_or(name);
                // Other controllers may have a value, so this is no proof that the program has none.
                let error = undefined_difference(name, " under the best controller").refusal();
                return Err(Stop::program_error(error));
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

    /// The effort to spend on the exact value. It is unlimited on a closed model if the user asks for
    /// that value or doubles cannot meet the precision, and small otherwise.
    fn effort(&self, solution: &Solution, precision: Precision) -> Option<Effort> {
        let (bounds, exact) = (solution.values[0], self.task.options.exact);
        let allowed = exact || self.task.options.method != Method::ValueIteration;
        if self.unfolding.is_closed() {
            let needed = exact || !precision.is_met(bounds);
            return allowed.then_some(if needed { Effort::Full } else { Effort::Cheap });
        }
        // The bounds cannot tell a frontier that is very unlikely from one that does not matter. Only
        // the latter allows an exact value, so the attempt is kept cheap.
        let close = bounds.upper.is_finite() && bounds.width() <= NEARLY_EXACT * bounds.upper;
        (allowed && close).then_some(Effort::Cheap)
    }
}
