//! Looks for a controller with few nodes that earns nearly as much as a large one.

use super::certificate::Node;
use super::evaluate::{Accuracy, evaluate, reachable};
use super::problem::{Problem, Scratch, Successor, Successors, dot, total_weight};
use crate::base::budget::{Budget, Limit};

/// The most sweeps that are spent on estimating the expected visits to each node.
const VISIT_SWEEPS: usize = 40;
/// How often the edges of a reduced controller are chosen anew, according to its own expected visits.
const IMPROVEMENTS: usize = 3;

/// By node, the expected visits to each state.
type Visits = Vec<Vec<(u32, f64)>>;

/// Offers reduced controllers that appear to earn `target` to `accept`, which says whether they really do. Each keeps
/// the most visited nodes, and their number is found by bisection.
pub(super) fn compress(
    problem: &Problem<'_>,
    nodes: &[Node],
    (target, accuracy): (f64, Accuracy),
    budget: &Budget,
    mut accept: impl FnMut(Vec<Node>) -> Result<bool, Limit>,
) -> Result<(), Limit> {
    // Counting the visits takes two copies of the vectors.
    budget.reserve(nodes.iter().map(|node| 2 * size_of_val(&node.alpha[..]) as u64).sum())?;
    let seen = visits(problem, nodes, budget)?;
    let mut order: Vec<usize> = (0..nodes.len()).collect();
    let total: Vec<f64> = seen.iter().map(|states| total_weight(states)).collect();
    order[1..].sort_by(|&a, &b| total[b].total_cmp(&total[a]));
    let mut works = |count: usize| {
        let mut small = relink(problem, nodes, &seen, &order[..count], budget)?;
        for _ in 0..IMPROVEMENTS {
            if !evaluate(problem, &mut small, accuracy, &mut Scratch::default(), budget)? {
                break;
            } else if small[0].alpha[0] >= target {
                return accept(small);
            }
            let all: Vec<usize> = (0..small.len()).collect();
            small = relink(problem, &small, &visits(problem, &small, budget)?, &all, budget)?;
        }
        Ok(false)
    };
    // Small controllers are quick to try, so the size doubles until one works, and bisection goes on from there.
    let (mut fails, mut enough) = (1, 2);
    while enough < nodes.len() && !works(enough)? {
        (fails, enough) = (enough, 2 * enough);
    }
    enough = enough.min(nodes.len());
    while enough - fails > 1 + enough / 32 {
        let middle = fails.midpoint(enough);
        if works(middle)? { enough = middle } else { fails = middle }
    }
    Ok(())
}

fn visits(problem: &Problem<'_>, nodes: &[Node], budget: &Budget) -> Result<Visits, Limit> {
    let mut total: Vec<Vec<f64>> = nodes.iter().map(|node| vec![0.0; node.alpha.len()]).collect();
    let mut waiting = total.clone();
    waiting[0][0] = 1.0;
    let sparse = |dense: &[f64]| {
        (0..).zip(dense.iter().copied()).filter(|&(_, weight)| weight > 1e-30).collect::<Vec<_>>()
    };
    let mut successors = Successors::default();
    for _ in 0..VISIT_SWEEPS {
        let mut passed = 0.0;
        for (index, node) in nodes.iter().enumerate() {
            budget.check()?;
            let belief = sparse(&waiting[index]);
            waiting[index].fill(0.0);
            belief.iter().for_each(|&(state, weight)| total[index][state as usize] += weight);
            problem.successors(node.action, &belief, &mut successors);
            for Successor { branch, belief: next, mass } in successors.iter() {
                next.iter().for_each(|&(state, weight)| {
                    waiting[node.next[branch] as usize][state as usize] += weight
                });
                passed += mass;
            }
        }
        if passed < 1e-3 {
            break;
        }
    }
    Ok(total.iter().map(|dense| sparse(dense)).collect())
}

/// The controller restricted to the `kept` nodes. Each edge is redirected to the kept node that is best for the belief
/// that passes along the edge. If no kept node has the right class, the edge's old target is kept too.
fn relink(
    problem: &Problem<'_>,
    nodes: &[Node],
    visits: &Visits,
    kept: &[usize],
    budget: &Budget,
) -> Result<Vec<Node>, Limit> {
    let model = problem.model;
    let mut by_class = vec![Vec::new(); model.classes.len()];
    kept.iter()
        .for_each(|&node| by_class[model.actions[nodes[node].action].class].push(node as u32));
    let mut linked = vec![Node::default(); nodes.len()];
    let (mut pending, mut successors) = (vec![0], Successors::default());
    while let Some(index) = pending.pop() {
        if !linked[index].alpha.is_empty() {
            continue;
        }
        budget.check()?;
        let mut node = nodes[index].clone();
        problem.successors(node.action, &visits[index], &mut successors);
        let mut flows = successors.iter().peekable();
        for (number, (next, branch)) in
            node.next.iter_mut().zip(&model.actions[node.action].branches).enumerate()
        {
            let flow =
                flows.next_if(|flow| flow.branch == number).map_or(&[][..], |flow| flow.belief);
            let candidates = &mut by_class[branch.class];
            // A tie goes to the edge's old target, and otherwise to the most visited node.
            let ranked = candidates
                .iter()
                .rev()
                .map(|&other| (dot(flow, &nodes[other as usize].alpha), other == *next, other));
            match ranked.max_by(|(a, a_is_old, _), (b, b_is_old, _)| {
                a.total_cmp(b).then(a_is_old.cmp(b_is_old))
            }) {
                Some((.., best)) => *next = best,
                None => candidates.push(*next),
            }
            pending.push(*next as usize);
        }
        linked[index] = node;
    }
    Ok(reachable(&linked, 0))
}
