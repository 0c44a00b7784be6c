//! Proposes the controller whose value is the inner bound for `choose`. This is a heuristic: the value
//! of any controller is a sound inner bound.

use super::automaton::{Choices, Node};
use super::evaluate::Solved;
use super::product::{Certified, Product};
use crate::mdp::StateId;
use crate::mdp::solve::Objective;
use crate::semantics::modes::cone::Vector;

/// One step of policy improvement: gives each node of a `choose` the option that is best for its mean
/// belief. Nodes with an exact belief keep all their options, unless the product is ambiguous. Returns
/// whether any choice changed.
///
/// `guide` has the values to start from, and `visits` the expected visits under its policy, or nothing.
/// Later nodes go first and pass on their new values, since changing all nodes at once overshoots.
pub(super) fn improve(
    certified: Certified,
    outer: &Solved,
    guide: &Solved,
    visits: &[f64],
    choices: &mut [Choices],
) -> bool {
    let Product { mdp, firsts, ambiguous, order, .. } = outer.product;
    // With this sign, more is better.
    let sign = if outer.objective == Objective::Max { 1.0 } else { -1.0 };
    let mut values: Vec<_> =
        guide.solution.values.iter().map(|it| sign * it.lower.min(1e200)).collect();
    let mut changed = false;
    for &at in order.iter().rev().filter(|&&at| !certified.is_frontier(at)) {
        let (node, exact) = (&certified.automaton.nodes[at], certified.point(at).is_some());
        let states =
            firsts[at] as usize..firsts[at] as usize + if exact { 1 } else { node.mass.len() };
        let q_value = |choice| {
            let later =
                mdp.probabilities(choice).map(|(to, chance)| chance.lower * values[to.index()]);
            sign * mdp.reward_bounds(choice, outer.column).lower + later.sum::<f64>()
        };
        let q_values: Vec<Vector> = states
            .clone()
            .map(|state| mdp.choices(StateId(state as u32)).map(q_value).collect())
            .collect();
        let chooses = certified.modes[node.mode].chooses;
        let option = chooses.then(|| {
            let current = choices[at].iter().next().unwrap_or(0);
            best(&q_values, &typical(node, visits.get(states.clone()), exact), current)
        });
        if let Some(option) = option.filter(|_| *ambiguous || !exact).map(Choices::only) {
            changed |= std::mem::replace(&mut choices[at], option) != option;
        }
        for (state, q_values) in states.zip(q_values) {
            let worst = || q_values.iter().copied().fold(f64::INFINITY, f64::min);
            values[state] = option.map_or_else(worst, |option| q_values[option]);
        }
    }
    changed
}

/// The option with the best mean, if it is clearly better than the current one.
fn best(q_values: &[Vector], belief: &[f64], current: usize) -> usize {
    let mean =
        |option: usize| q_values.iter().zip(belief).map(|(it, share)| it[option] * share).sum();
    let better = |best: usize, option: usize| {
        let (old, new): (f64, f64) = (mean(best), mean(option));
        if new > old + 1e-9 * old.abs() { option } else { best }
    };
    (0..q_values[0].len()).fold(current, better)
}

/// The mean belief at a node: by the `visits` of the last controller if that reaches the node, and else
/// by the node's mass.
fn typical(node: &Node, visits: Option<&[f64]>, exact: bool) -> Vector {
    let normalised = |mass: &[f64]| {
        let total: f64 = mass.iter().sum();
        total.is_normal().then(|| mass.iter().map(|each| each / total).collect())
    };
    let known = visits.into_iter().chain([&node.mass[..]]).filter(|_| !exact).find_map(normalised);
    known.unwrap_or_else(|| Vector::from_elem(1.0, node.mass.len()))
}
