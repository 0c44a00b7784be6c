//! Makes a controller small without changing a choice that it makes.

use crate::base::budget::Budget;
use crate::base::fuel::Fuel;
use crate::base::source::Span;
use crate::lang::controller::{Action, Controller, Node};
use crate::semantics::flow::{Flow, Location};
use crate::semantics::minimise::{Renumbered, equivalents, redirected};

/// Merging nodes makes observations redundant, and dropping those makes more nodes equivalent.
/// The two alternate at most this many times.
const PASSES: usize = 64;

/// The `observe` statements that a run may pass while the controller waits at a node.
type Ignored = Vec<Span>;

/// Removes the observations that no choice depends on, and merges equivalent nodes.
///
/// Each of `nodes` must take an option, observe, end or be undecided. An observation at
/// [`Location::DIVERGE`] with one edge stands for a jump.
///
/// A limit only stops the merging, and the rest takes linear time, so there is always a result.
pub(crate) fn simplify(
    mut nodes: Vec<Node<Location>>,
    flow: &Flow,
    budget: &Budget,
) -> Controller<Location> {
    skip_coins(&mut nodes, flow);
    drop_tails(&mut nodes);
    let mut ignored = vec![Ignored::new(); nodes.len()];
    for pass in 0..PASSES {
        let (before, needed) = (nodes.len(), first_needed(&nodes, &mut ignored, flow));
        (nodes, ignored) = replaced(&nodes, ignored, |node| needed[node]);
        let same = budget
            .check()
            .ok()
            .and_then(|()| equivalents(&nodes, &mut Fuel::unlimited(budget)).ok());
        let Some(same) = same else { break };
        (nodes, ignored) = replaced(&nodes, ignored, |node| same[node] as usize);
        if pass > 0 && nodes.len() == before {
            break;
        }
    }
    Controller { nodes }
}

/// Replaces each node by the one that `instead` gives, which takes over what the replaced node ignored.
fn replaced(
    nodes: &[Node<Location>],
    ignored: Vec<Ignored>,
    instead: impl Fn(usize) -> usize,
) -> (Vec<Node<Location>>, Vec<Ignored>) {
    let Renumbered { nodes: kept, numbers } = redirected(nodes, &instead);
    let mut joined = vec![Ignored::new(); kept.len()];
    for (old, mut places) in ignored.into_iter().enumerate() {
        if let Some(new) = numbers[instead(old)] {
            places.retain(|place| !joined[new].contains(place));
            joined[new].extend(places);
        }
    }
    (kept, joined)
}

/// Turns the observation of a `discount`'s coin into a jump. The program as written has no such
/// `observe`, and a run goes on only if the coin shows 1.
fn skip_coins(nodes: &mut [Node<Location>], flow: &Flow) {
    for node in nodes {
        if let Action::Observe(edges) = &node.action
            && flow.observes_coin(node.location)
        {
            let goes_on = edges.iter().find(|&&(seen, _)| seen == 1);
            let action = goes_on.map_or(Action::End, |&edge| Action::Observe(vec![edge]));
            *node = Node::new(Location::DIVERGE, action);
        }
    }
}

/// Ends the controller wherever no `choose` can follow, or leaves it undecided if an undecided node can.
/// After this, every cycle has a node that is needed, so [`first_needed`] terminates.
fn drop_tails(nodes: &mut [Node<Location>]) {
    let mut predecessors = vec![Vec::new(); nodes.len()];
    for (from, node) in nodes.iter().enumerate() {
        node.action.successors().for_each(|next| predecessors[next].push(from));
    }
    let reaching = |wanted: fn(&Action) -> bool| {
        let mut reaches: Vec<_> = nodes.iter().map(|node| wanted(&node.action)).collect();
        let mut pending: Vec<_> = (0..nodes.len()).filter(|&at| reaches[at]).collect();
        while let Some(at) = pending.pop() {
            let new = |from: &&usize| !std::mem::replace(&mut reaches[**from], true);
            pending.extend(predecessors[at].iter().filter(new));
        }
        reaches
    };
    let chooses = reaching(|action| matches!(action, Action::Take { .. }));
    let open = reaching(|action| *action == Action::Undecided);
    for (at, node) in nodes.iter_mut().enumerate().filter(|&(at, _)| !chooses[at]) {
        *node =
            Node::new(Location::DIVERGE, if open[at] { Action::Undecided } else { Action::End });
    }
}

/// For each node, the first node from there on that is needed. An observation is redundant if all its
/// values lead to one node. If it is dropped, its statement is added to what its node ignores.
fn first_needed(nodes: &[Node<Location>], ignored: &mut [Ignored], flow: &Flow) -> Vec<usize> {
    let redundant = |at: usize| {
        let Action::Observe(edges) = &nodes[at].action else { return None };
        let &(_, next) = edges.first()?;
        edges.iter().all(|&(_, other)| other == next).then_some(next)
    };
    // A saved policy names a statement by its place in the text, which is the same in all calls of a
    // procedure and all rounds of a loop.
    let written = |at: usize| {
        let location = nodes[at].location;
        (location != Location::DIVERGE).then(|| flow.program.sources.original(flow[location].span))
    };
    let mut needed = vec![None; nodes.len()];
    let mut path = Vec::new();
    for mut at in 0..nodes.len() {
        while needed[at].is_none()
            && let Some(next) = redundant(at)
        {
            path.push(std::mem::replace(&mut at, next));
        }
        let mut target = *needed[at].get_or_insert(at);
        while let Some(at) = path.pop() {
            // If the next needed node waits at an `observe` that is passed on the way, it would mistake
            // the earlier observation for its own. This node must then stay.
            let is_passed = |place| written(at) == Some(place) || ignored[at].contains(&place);
            if written(target).is_some_and(is_passed) {
                target = at;
            } else {
                ignored[at].extend(written(at));
            }
            needed[at] = Some(target);
        }
    }
    needed.into_iter().flatten().collect()
}
