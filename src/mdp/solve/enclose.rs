//! Bounds for every state, component by component.

use std::ops::Range;

use fixedbitset::FixedBitSet;
use petgraph::visit::{DfsPostOrder, IntoNeighbors, Visitable};
use rayon::prelude::*;

use super::cyclic::ComponentSolver;
use super::reduce::Component;
use super::{Method, Problem, Solution};
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::mdp::StateId;
use crate::mdp::components::Components;

/// This many consecutive states are examined together, to find those that can be solved in parallel.
const BLOCK: usize = 1 << 14;

/// Bounds on the value of every state. The lower bounds use the lower values of the frontier, and the
/// upper bounds its upper values. Each side is computed to within `precision` of its own fixed point, so
/// the gap that is due to the frontier remains.
pub(crate) fn bounds(
    problem: &Problem,
    precision: Precision,
    method: Method,
    budget: &Budget,
) -> Solution {
    let mdp = problem.mdp;
    let values = vec![Bounds::UNKNOWN; mdp.state_count()];
    let mut solution = Solution { values, stopped: None, work: 0, decisions: Vec::new() };
    let solved = acyclic_part(problem, &mut solution, budget);
    let open = mdp
        .states()
        .any(|state| mdp.is_frontier(state) && solution.values[state.index()].width() > 0.0);
    let roots = mdp.states().rev().map(|state| state.0).filter(|&state| !solved[state as usize]);
    let unsolved = |state| {
        mdp.neighbors(StateId(state)).map(|next| next.0).filter(|&next| !solved[next as usize])
    };
    let mut components = Components::new(mdp.state_count(), roots, unsolved);
    let (mut solver, mut places) = (ComponentSolver::new(precision, method), Vec::new());

    let mut pass = |solution: &mut Solution, budget: &Budget, cyclic: &Budget| {
        let (fuel, mut skip_cycles) = (&mut Fuel::unlimited(budget), false);
        while let Some(states) = components.next(fuel)? {
            if let &[state] = states {
                solution.values[state as usize] = settle(problem, StateId(state), solution);
            } else if !skip_cycles {
                let outcome =
                    solver.solve(Component::new(problem, states, &mut places), solution, cyclic);
                skip_cycles = outcome.is_err();
                if solution.stopped.is_none() {
                    outcome?;
                }
            }
        }
        Ok(())
    };
    if solution.stopped.is_none()
        && let Err(Stop::Limit(limit)) = pass(&mut solution, budget, budget)
    {
        solution.stopped = Some(limit);
    }
    if solution.stopped.is_some() {
        // The bounds so far are of use only once they are propagated to the initial state.
        let last = budget.grace(GRACE).with_memory(u64::MAX);
        pass(&mut solution, &last, &budget.grace(GRACE / 2)).ok();
    }
    let short = solution.values.first().is_some_and(|&initial| !precision.is_met(initial));
    if short && (solver.stalled || !open) {
        solution.stopped.get_or_insert(Limit::Rounding);
    }
    solution
}

/// Solves the states that reach no cycle but self-loops, successors first, and returns their set.
/// In most belief MDPs that is every state, and the search needs only three bits for each.
fn acyclic_part(problem: &Problem, solution: &mut Solution, budget: &Budget) -> FixedBitSet {
    let (mdp, grace) = (problem.mdp, std::cell::OnceCell::new());
    let (mut search, mut solved) = (DfsPostOrder::empty(mdp), mdp.visit_map());
    let mut fuel = Fuel::unlimited(budget);
    // Successors tend to have higher numbers, so from the top the search stays shallow and local.
    for root in mdp.states().rev() {
        // A state is ready if its successors are solved. If the lowest state of a block is not, as in a
        // chain, few others will be, and the block is left to the search.
        if (root.index() + 1).is_multiple_of(BLOCK)
            && let block = (root.0 + 1 - BLOCK as u32..root.0 + 1)
            && mdp.neighbors(StateId(block.start)).all(|next| solved[next.index()])
            && budget.check().is_ok()
        {
            for (state, value) in block.clone().zip(settle_ready(problem, block, solution, &solved))
            {
                let Some(value) = value else { continue };
                solution.values[state as usize] = value;
                for set in [&mut solved, &mut search.discovered, &mut search.finished] {
                    set.insert(state as usize);
                }
            }
        }
        if solved[root.index()] {
            continue;
        }
        search.move_to(root);
        while let Some(state) = search.next(mdp) {
            if let Err(limit) = fuel.charge(4) {
                if solution.stopped.is_some() {
                    return solved;
                }
                solution.stopped = Some(limit);
                fuel = Fuel::unlimited(
                    grace.get_or_init(|| budget.grace(GRACE).with_memory(u64::MAX)),
                );
            }
            if mdp.neighbors(state).all(|next| next == state || solved[next.index()]) {
                solution.values[state.index()] = settle(problem, state, solution);
                solved.insert(state.index());
            }
        }
    }
    solved
}

/// The values of those of `states` that have choices and whose successors are all solved, computed in
/// parallel.
fn settle_ready(
    problem: &Problem,
    states: Range<u32>,
    solution: &Solution,
    solved: &FixedBitSet,
) -> Vec<Option<Bounds>> {
    let mdp = problem.mdp;
    let is_ready = |&state: &StateId| {
        !solved[state.index()]
            && !mdp.is_frontier(state)
            && mdp.neighbors(state).all(|next| solved[next.index()])
    };
    let value =
        |state| Some(StateId(state)).filter(is_ready).map(|it| settle(problem, it, solution));
    states.into_par_iter().with_min_len(BLOCK / 8).map(value).collect()
}

/// The value of a state that lies on no cycle but its own loops.
#[inline]
fn settle(problem: &Problem, state: StateId, solution: &Solution) -> Bounds {
    let options = problem.mdp.choices(state).map(|c| problem.repeat(state, c, &solution.values));
    options
        .reduce(|a, b| problem.objective.better(a, b))
        .unwrap_or_else(|| (problem.frontier)(state))
}
