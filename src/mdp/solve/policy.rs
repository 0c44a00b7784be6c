//! Memoryless policies that attain the values.

use super::exact::{Effort, Relevant};
use super::{Decision, Objective, Problem, Solution};
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::Fuel;
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::mdp::ChoiceId;

/// Breaking ties exactly may take this many times the work of [`Effort::Cheap`].
const EFFORT: u64 = 40;

#[derive(Clone, Debug)]
pub(crate) struct MemorylessPolicy {
    /// A choice for every state but those of the frontier.
    pub choices: Vec<Option<ChoiceId>>,
    /// Whether it is proved to attain the exact value of the initial state.
    pub optimal: bool,
}

/// A policy that is exactly optimal if the frontier does not matter and the proof is affordable.
/// Otherwise it earns the inner bound: at least the lower for a maximum, at most the upper for a
/// minimum.
pub(crate) fn policy(
    problem: &Problem,
    solution: &Solution,
    budget: &Budget,
) -> Result<MemorylessPolicy, Limit> {
    let fuel = &mut Fuel::new(budget, EFFORT * Effort::Cheap.allowance(problem));
    let mut prove =
        || {
            let Some(relevant) = Relevant::new(problem, solution, fuel)? else { return Ok(None) };
            let mut decisions = Vec::new();
            if relevant.has_ties {
                relevant.solve(Some(&mut decisions), fuel)?;
            } else {
                let states = problem.mdp.states();
                decisions.extend(states.filter_map(|s| {
                    Some(Decision { state: s, choice: relevant.choices(s).next()? })
                }));
            }
            Ok(Some(decisions))
        };
    let proved = Stop::allow(prove())?.flatten();
    let mut choices = greedy(problem, solution);
    for &Decision { state, choice } in proved.iter().flatten() {
        choices[state.index()] = Some(choice);
    }
    Ok(MemorylessPolicy { choices, optimal: proved.is_some() })
}

/// The choices that are best by the outer bounds. Exploring where they lead is what narrows the bounds.
pub(crate) fn optimistic(problem: &Problem, solution: &Solution) -> Vec<Option<ChoiceId>> {
    best_by(Objective::outer, problem, solution)
}

fn best_by(
    end: fn(Objective, Bounds) -> f64,
    problem: &Problem,
    solution: &Solution,
) -> Vec<Option<ChoiceId>> {
    let (mdp, objective) = (problem.mdp, problem.objective);
    let best = |state| {
        let mut choices = mdp.choices(state);
        if choices.len() <= 1 {
            return choices.next();
        }
        let estimate = |c| end(objective, problem.repeat(state, c, &solution.values));
        objective.best(choices.map(|choice| (choice, estimate(choice)))).map(|(choice, _)| choice)
    };
    mdp.states().map(best).collect()
}

/// The choices that attain the inner bounds, in one pass.
pub(crate) fn greedy(problem: &Problem, solution: &Solution) -> Vec<Option<ChoiceId>> {
    let mut choices = best_by(Objective::inner, problem, solution);
    for &Decision { state, choice } in &solution.decisions {
        choices[state.index()] = Some(choice);
    }
    choices
}
