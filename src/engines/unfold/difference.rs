//! States a goal that has losses as a [`Difference`] on the MDP of an unfolding.

use super::Unfolding;
use crate::base::number::Bounds;
use crate::engines::interface::{Goal, Task};
use crate::mdp::solve::{Difference, Objective};

/// The query to subtract, unless the whole model shows that nothing is ever lost.
pub(super) fn losses(unfolding: &Unfolding<'_>, goal: Goal) -> Option<usize> {
    goal.losses.filter(|&query| !unfolding.is_closed() || unfolding.mdp().has_reward(query))
}

/// Calls `solve` with the problem of the goal's query minus the query `losses`. The bounds at its
/// frontier come from the ranges of the two queries, so they hold for every controller.
pub(super) fn pose<T>(
    task: &Task<'_>,
    unfolding: &Unfolding<'_>,
    goal: Goal,
    losses: usize,
    solve: impl FnOnce(Difference<'_>) -> T,
) -> T {
    let ranges = &task.ranges;
    let frontier = &|state| {
        let [gains, losses] =
            [goal.query, losses].map(|query| ranges[query][unfolding.location(state).index()]);
        let less = |a: f64, b: f64, round: fn(f64) -> f64| {
            if a == 0.0 || b == 0.0 { a - b } else { round(a - b) }
        };
        Bounds {
            lower: less(gains.lower.min(f64::MAX), losses.upper, f64::next_down),
            upper: less(gains.upper, losses.lower.min(f64::MAX), f64::next_up),
        }
    };
    let objective = goal.objective.unwrap_or(Objective::Max);
    solve(Difference { mdp: unfolding.mdp(), gains: goal.query, losses, objective, frontier })
}
