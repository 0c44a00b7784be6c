//! Reads a policy from an unfolding.

use super::{Unfolding, difference};
use crate::base::budget::{Budget, Limit};
use crate::base::number::Bounds;
use crate::engines::interface::{Goal, Options, Task};
use crate::engines::policy::{Guarantee, Policy, simplify};
use crate::lang::controller::Node;
use crate::mdp::solve::{self, Difference, Objective, Problem};
use crate::mdp::{ChoiceId, StateId};
use crate::semantics::flow::{Instruction, Location};

/// A policy is solved for more precisely than the answer, so that its guarantee is seldom the weaker.
const FINER: f64 = 1.0 / 512.0;

/// The search for the best choices for the first goal of a task.
pub(crate) struct Search<'a> {
    task: &'a Task<'a>,
    query: usize,
    objective: Objective,
}

/// Bounds on the best value of each frontier state, whose inner end holds for every controller.
type Frontier<'a> = &'a (dyn Fn(StateId) -> Bounds + Sync);

impl<'a> Search<'a> {
    pub fn new(task: &'a Task<'a>) -> Self {
        let Goal { query, objective, .. } = task.goals[0];
        Self { task, query, objective: objective.unwrap_or(Objective::Max) }
    }

    /// The best policy of the unfolding as it stands.
    pub fn policy(
        &self,
        unfolding: &Unfolding<'_>,
        frontier: Frontier<'_>,
        budget: &Budget,
    ) -> Result<Policy, Limit> {
        let (choices, guarantee) = self.choices(unfolding, frontier, budget)?;
        let controller = simplify(follow(unfolding, &choices, budget)?, self.task.flow, budget);
        Ok(Policy { controller, guarantee })
    }

    /// A choice for each state. Past the frontier the controller has no say, so its guarantee takes the worst there.
    pub fn choices(
        &self,
        unfolding: &Unfolding<'_>,
        frontier: Frontier<'_>,
        budget: &Budget,
    ) -> Result<(Vec<Option<ChoiceId>>, Guarantee), Limit> {
        let objective = self.objective;
        if let Some(losses) = difference::losses(unfolding, self.task.goals[0]) {
            return self.choices_with_losses(unfolding, losses, budget);
        }
        let cautious = |state| {
            let any = self.task.ranges[self.query][unfolding.location(state).index()];
            frontier(state).meet(any)
        };
        let problem = Problem {
            mdp: unfolding.mdp(),
            query: Some(self.query),
            objective,
            frontier: &cautious,
        };
        let solution = self.solve(&problem, budget)?;
        let policy = solve::policy(&problem, &solution, budget)?;
        let bound = objective.inner(solution.values[0]);
        if policy.optimal {
            return Ok((policy.choices, Guarantee::Optimal));
        } else if objective == Objective::Max || bound.is_finite() {
            return Ok((policy.choices, Guarantee::Bound(bound)));
        }
        // Every choice may cost infinitely much, so the lower bounds are the only guide.
        let hopeful =
            Problem { frontier: &|state| Bounds::point(cautious(state).lower), ..problem };
        Ok((solve::greedy(&hopeful, &self.solve(&hopeful, budget)?), Guarantee::Bound(bound)))
    }

    fn choices_with_losses(
        &self,
        unfolding: &Unfolding<'_>,
        losses: usize,
        budget: &Budget,
    ) -> Result<(Vec<Option<ChoiceId>>, Guarantee), Limit> {
        let (&Options { precision, method, .. }, mdp) = (self.task.options, unfolding.mdp());
        let solve = |it: Difference<'_>| it.policy(precision.scaled(FINER), method, budget);
        Ok(match difference::pose(self.task, unfolding, self.task.goals[0], losses, solve)? {
            Some((policy, _)) if policy.optimal => (policy.choices, Guarantee::Optimal),
            Some((policy, bound)) => (policy.choices, Guarantee::Bound(bound)),
            None => {
                let first = mdp.states().map(|state| mdp.choices(state).next());
                (first.collect(), Guarantee::Bound(self.objective.inner(Bounds::ANY)))
            }
        })
    }

    fn solve(&self, problem: &Problem<'_>, budget: &Budget) -> Result<solve::Solution, Limit> {
        let solution = solve::bounds(
            problem,
            self.task.options.precision.scaled(FINER),
            self.task.options.method,
            budget,
        );
        solution.stopped.filter(|&limit| limit != Limit::Rounding).map_or(Ok(solution), Err)
    }
}

/// A node for each `choose` and `observe` that the run passes under the choices, and jumps between them.
fn follow(
    unfolding: &Unfolding<'_>,
    choices: &[Option<ChoiceId>],
    budget: &Budget,
) -> Result<Vec<Node<Location>>, Limit> {
    let is_traced = |at| {
        matches!(
            unfolding.flow()[at].instruction,
            Instruction::Choose { .. } | Instruction::Observe { .. }
        )
    };
    let (nodes, stopped) = unfolding.controller(Some(choices), is_traced, budget);
    stopped.map_or(Ok(nodes), Err)
}
