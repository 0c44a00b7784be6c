//! Minimises deterministic automata by partition refinement.

use std::hash::Hash;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::base::fuel::{Fuel, Spent};
use crate::base::number::narrow;
use crate::base::stop::Stop;
use crate::lang::controller::{Action, Memory, Node};
use crate::semantics::flow::Location;

type Nodes = Vec<Node<Location>>;

/// The reachable nodes of a controller with equivalent ones merged, numbered breadth first.
pub(crate) fn minimal(nodes: &[Node<Location>], fuel: &mut Fuel) -> Result<Nodes, Stop<Spent>> {
    let same = equivalents(nodes, fuel)?;
    Ok(redirected(nodes, |node| same[node] as usize).nodes)
}

/// For each node of a controller, the first equivalent one.
pub(crate) fn equivalents(
    nodes: &[Node<Location>],
    fuel: &mut Fuel,
) -> Result<Vec<u32>, Stop<Spent>> {
    let labels =
        nodes.iter().map(|node| (node.location, &node.observables, node.action.map(|_| 0)));
    representatives(labels, |node| nodes[node].action.successors(), fuel)
}

/// Makes all nodes but the first `most` undecided.
pub(crate) fn truncated(mut nodes: Nodes, most: usize) -> Nodes {
    nodes.iter_mut().skip(most).for_each(|node| node.action = Action::Undecided);
    nodes
}

/// The result of [`redirected`].
pub(crate) struct Renumbered {
    pub nodes: Nodes,
    /// For each old node, its new number if it was kept.
    pub numbers: Vec<Option<Memory>>,
}

/// Redirects every edge to the node that `instead` gives for its target. The nodes that are still reachable
/// are kept, and numbered breadth first.
pub(crate) fn redirected(
    nodes: &[Node<Location>],
    instead: impl Fn(Memory) -> Memory,
) -> Renumbered {
    let (mut order, mut numbers) = (vec![instead(0)], vec![None; nodes.len()]);
    numbers[order[0]] = Some(0);
    let mut kept = Vec::new();
    while let Some(node) = order.get(kept.len()).map(|&old| &nodes[old]) {
        let action = node.action.map(|next| {
            *numbers[instead(next)].get_or_insert_with(|| {
                order.push(instead(next));
                order.len() - 1
            })
        });
        kept.push(Node { location: node.location, observables: node.observables.clone(), action });
    }
    Renumbered { nodes: kept, numbers }
}

/// For each node, the first equivalent one. Two nodes are equivalent if they have the same label and
/// their successors, in order, are equivalent.
///
/// Classes are split until they are stable. Only the predecessors of nodes that changed class are
/// examined again, so a long chain does not take quadratic time.
pub(crate) fn representatives<L: Hash + Eq, S: Iterator<Item = usize>>(
    labels: impl Iterator<Item = L>,
    successors: impl Fn(usize) -> S,
    fuel: &mut Fuel,
) -> Result<Vec<u32>, Stop<Spent>> {
    let mut classes = firsts(labels);
    let mut sizes = vec![0; classes.len()];
    let mut predecessors = vec![SmallVec::<[usize; 2]>::new(); classes.len()];
    for (node, &class) in classes.iter().enumerate() {
        sizes[class as usize] += 1;
        successors(node).for_each(|next| predecessors[next].push(node));
    }
    let mut pending: Vec<_> = (0..classes.len()).collect();
    while !pending.is_empty() {
        let mut alike: HashMap<SmallVec<[u32; 6]>, Vec<usize>> = HashMap::new();
        for node in pending.drain(..) {
            let around = std::iter::once(node).chain(successors(node));
            let signature: SmallVec<_> = around.map(|each| classes[each]).collect();
            fuel.spend(4 + signature.len())?;
            alike.entry(signature).or_default().push(node);
        }
        let mut groups: Vec<_> = alike.into_values().collect();
        // The last group of a class may keep the class's number, and then its predecessors are not
        // examined again. So the largest should come last.
        groups.sort_unstable_by_key(|group| (group.len(), group[0]));
        for group in groups {
            let old = classes[group[0]] as usize;
            if sizes[old] > group.len() {
                sizes[old] -= group.len();
                group.iter().for_each(|&node| classes[node] = narrow(sizes.len()));
                sizes.push(group.len());
                pending.extend(group.iter().flat_map(|&node| &predecessors[node]));
            }
        }
        pending.sort_unstable();
        pending.dedup();
    }
    Ok(firsts(classes.into_iter()))
}

/// For each key, the index of the first equal one.
fn firsts<K: Hash + Eq>(keys: impl Iterator<Item = K>) -> Vec<u32> {
    let mut places = HashMap::new();
    keys.zip(0..).map(|(key, place)| *places.entry(key).or_insert(place)).collect()
}
