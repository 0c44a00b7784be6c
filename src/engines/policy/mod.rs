//! A policy: a controller that resolves `choose` from the observations, and what it guarantees.

mod simplify;
#[cfg(test)]
mod tests;

pub(crate) use simplify::simplify;

use crate::base::number::Bounds;
use crate::engines::interface::Task;
use crate::lang::controller::{Action, Controller, Node};
use crate::mdp::solve::Objective;
use crate::semantics::flow::Location;

/// What is proved about the value of a policy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Guarantee {
    /// No controller is better.
    Optimal,
    /// The policy's value is at least this for a maximum, and at most this for a minimum.
    Bound(f64),
}

#[derive(Clone, Debug)]
pub(crate) struct Policy {
    /// The controller may have undecided nodes. The guarantee holds whatever is chosen from such a node
    /// on.
    pub controller: Controller<Location>,
    pub guarantee: Guarantee,
}

impl Policy {
    /// The policy that leaves every choice open, for the first goal.
    pub fn arbitrary(task: &Task<'_>) -> Self {
        let (goal, entry) = (task.goals[0], task.flow.entry.index());
        let range =
            if goal.losses.is_some() { Bounds::ANY } else { task.ranges[goal.query][entry] };
        let worst = goal.objective.unwrap_or(Objective::Max).inner(range);
        let nodes = vec![Node::new(Location::DIVERGE, Action::Undecided)];
        Self { controller: Controller { nodes }, guarantee: Guarantee::Bound(worst) }
    }

    /// Whether this policy's guarantee is strictly better than that of another one for the same goal.
    pub fn beats(&self, other: &Self, objective: Objective) -> bool {
        match (self.guarantee, other.guarantee) {
            (_, Guarantee::Optimal) => false,
            (Guarantee::Optimal, _) => true,
            (Guarantee::Bound(own), Guarantee::Bound(other)) => objective.prefers(own, other),
        }
    }
}
