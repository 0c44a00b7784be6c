//! Translates a controller of the POMDP, with a node for each step, into one with a node for each `choose` and
//! `observe` of the program.

use hashbrown::HashMap;

use super::certificate;
use super::compile::{Compiler, Observed, Taken};
use super::model::Model;
use crate::base::budget::Budget;
use crate::engines::policy::simplify;
use crate::lang::controller::{Action, Controller, Memory, Node};
use crate::semantics::flow::Location;

/// The rest of a way through a step.
struct Way<'a> {
    /// The values that are still to be observed.
    rest: &'a [Observed],
    /// The node that follows them.
    next: Memory,
}

/// One way through a step: the values that are seen, and the branch of the action, unless the run ends.
struct Outcome {
    seen: Vec<Observed>,
    branch: Option<usize>,
}

/// Translates the controller. The budget limits only the work of making the result small: see [`simplify`].
pub(super) fn controller(
    compiler: &Compiler<'_>,
    model: &Model,
    nodes: &[certificate::Node],
    budget: &Budget,
) -> Controller<Location> {
    // Node n of the result jumps to the first statement of the POMDP controller's node n. The node after these is the
    // end.
    let end = nodes.len();
    let mut made = vec![Node::new(Location::DIVERGE, Action::End); end + 1];
    let mut by_action = HashMap::new();
    for (index, node) in nodes.iter().enumerate() {
        let action = &model.actions[node.action];
        let class = &model.classes[action.class];
        let (view, number) = (compiler.view(class.states[0]), node.action - class.actions.start);
        let outcomes = by_action.entry(node.action).or_insert_with(|| {
            let onward =
                action.branches.iter().enumerate().map(|(at, it)| (it.observation, Some(at)));
            let all =
                onward.chain(view.exits[number].iter().map(|&observation| (observation, None)));
            let mut outcomes = Vec::from_iter(all.map(|(observation, branch)| Outcome {
                seen: compiler.observations.values(observation),
                branch,
            }));
            // The sort is stable, so an outcome that goes on stays before a termination with the same observations.
            outcomes.sort_by(|a, b| a.seen.cmp(&b.seen));
            outcomes
        });
        let after = |outcome: &Outcome| outcome.branch.map_or(end, |at| node.next[at] as usize);
        let ways: Vec<Way<'_>> =
            outcomes.iter().map(|it| Way { rest: &it.seen, next: after(it) }).collect();
        let mut next = if ways.is_empty() { end } else { observe(&ways, &mut made) };
        for &Taken { at, option } in view.actions[number].iter().rev() {
            made.push(Node::new(at, Action::Take { option, next }));
            next = made.len() - 1;
        }
        made[index].action = Action::Observe(vec![(0, next)]);
    }
    simplify(made, compiler.flow, budget)
}

/// The first node of the tree that tells these ways apart. They are sorted, and all start at one location.
fn observe(ways: &[Way<'_>], made: &mut Vec<Node<Location>>) -> Memory {
    let Some(&Observed { at, .. }) = ways[0].rest.first() else { return ways[0].next };
    let edges = ways.chunk_by(|a, b| a.rest[0] == b.rest[0]).map(|same| {
        let rest: Vec<Way<'_>> =
            same.iter().map(|way| Way { rest: &way.rest[1..], next: way.next }).collect();
        (same[0].rest[0].value, observe(&rest, made))
    });
    let action = Action::Observe(edges.collect());
    made.push(Node::new(at, action));
    made.len() - 1
}
