//! The graph between the cells, which over-approximates where the beliefs of each can go. Each cell is
//! one node.

use std::ops::Range;

use super::boxes::Envelope;
use crate::base::number::narrow;

/// Node 0 holds the first belief. Every belief that a run reaches at a node lies in the node's envelope,
/// takes one of its choices, and moves to one of the targets of that move.
#[derive(Default)]
pub(super) struct Graph<const D: usize> {
    pub nodes: Vec<Node>,
    pub envelopes: Vec<Envelope<D>>,
    /// For each move of each choice of each node, in order.
    edges: Vec<Edge>,
    targets: Vec<u32>,
}

pub(super) struct Node {
    pub mode: u32,
    first_edge: u32,
    /// A bit for each choice that a belief may take.
    pub choices: u64,
}

/// One move from one node.
pub(super) struct Edge {
    targets: Range<u32>,
    /// The probability of the move at the node's centre. It guides the heuristics, and no bound rests on
    /// it.
    pub chance: f32,
}

impl<const D: usize> Graph<D> {
    pub fn add_node(&mut self, mode: usize, choices: u64, envelope: Envelope<D>) {
        self.nodes.push(Node { mode: narrow(mode), first_edge: narrow(self.edges.len()), choices });
        self.envelopes.push(envelope);
    }

    /// Adds the next move of the last node. The most central target should come first.
    pub fn add_edge(&mut self, chance: f32, targets: &[u32]) {
        let start = narrow(self.targets.len());
        self.targets.extend_from_slice(targets);
        self.edges.push(Edge { targets: start..narrow(self.targets.len()), chance });
    }

    #[inline]
    pub fn edges(&self, node: usize) -> &[Edge] {
        let end =
            self.nodes.get(node + 1).map_or(self.edges.len(), |next| next.first_edge as usize);
        &self.edges[self.nodes[node].first_edge as usize..end]
    }

    #[inline]
    pub fn targets(&self, edge: &Edge) -> &[u32] {
        &self.targets[edge.targets.start as usize..edge.targets.end as usize]
    }

    /// The number of edges and of their targets.
    pub fn size(&self) -> usize {
        self.edges.len() + self.targets.len()
    }
}
