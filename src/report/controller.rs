//! A folded controller as JSON, as a drawing and in C. `docs/folding.md` describes the first two.

use std::fmt;
use std::iter::successors;

use hashbrown::HashSet;
use serde::Serialize;

use super::c;
use super::drawing::{Drawing, Tone};
use super::json::{self, Object};
use crate::base::argument::MAX_STATES;
use crate::base::diagnostic::Diagnostic;
use crate::base::text::{clipped, counted};
use crate::lang::controller::Memory;
use crate::tasks::controller::{FoldedController, FoldedEdge, FoldedNode, NodeKind};

#[derive(Serialize)]
struct Document<'a> {
    constants: json::Constants<'a>,
    complete: bool,
    nodes: Vec<Entry<'a>>,
}

#[derive(Serialize)]
struct Entry<'a> {
    id: Memory,
    kind: &'static str,
    line: Option<usize>,
    statement: Option<&'a str>,
    observables: Object<&'a str, &'a str>,
    holds: Option<bool>,
    next: Vec<Edge<'a>>,
}

#[derive(Serialize)]
struct Edge<'a> {
    on: Option<&'a str>,
    to: Memory,
}

fn entry(id: Memory, node: &FoldedNode) -> Entry<'_> {
    Entry {
        id,
        kind: match node.kind {
            NodeKind::Guard(_) => "guard",
            NodeKind::Observe => "observe",
            NodeKind::Choose => "choose",
            NodeKind::Reward => "reward",
            NodeKind::Exit => "exit",
            NodeKind::Diverge => "diverge",
            NodeKind::Undecided => "undecided",
        },
        line: node.line,
        statement: node.statement.as_deref(),
        observables: Object(
            node.observables.iter().map(|it| (&it.name[..], &it.value[..])).collect(),
        ),
        holds: if let NodeKind::Guard(holds) = node.kind { Some(holds) } else { None },
        next: node.edges.iter().map(|edge| Edge { on: edge.on.as_deref(), to: edge.to }).collect(),
    }
}

impl FoldedController {
    /// The JSON document `pblimp-controller`.
    pub fn to_json(&self) -> String {
        let nodes = self.nodes.iter().enumerate().map(|(id, node)| entry(id, node));
        let (constants, complete) = (json::constants(self.constants()), self.undecided() == 0);
        json::document(
            "pblimp-controller",
            Document { constants, complete, nodes: nodes.collect() },
        )
    }

    /// The controller as one C99 file, whose identifiers start with `prefix`.
    pub fn to_c(&self, prefix: &str) -> Result<String, Diagnostic> {
        let proviso = if self.undecided() == 0 { "" } else { ", until its status is undecided" };
        let guarantee = format!(
            "Guarantee: it decides each guard on beliefs that bears on the queries as the program does{proviso}"
        );
        let summary = c::summary(
            "The folded controller".to_owned(),
            self.program(),
            self.constants(),
            guarantee,
        );
        c::file(&self.device(), prefix, &summary)
    }

    /// A drawing for Graphviz.
    pub fn to_dot(&self) -> String {
        let state = if self.undecided() == 0 { "" } else { ", with undecided nodes" };
        drawing(self).dot("controller", &format!("The folded controller{state}"))
    }
}

impl fmt::Display for FoldedController {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a controller of {}: ", counted(self.nodes.len(), "node"))?;
        match self.undecided() {
            0 => write!(f, "it decides just as the program does"),
            open => write!(f, "{open} undecided; raise {MAX_STATES} for a finer one"),
        }
    }
}

/// The controller as a drawing. A guard or a reward shares a box with its successor if nothing else leads there, so that a round of a loop reads as
/// one step: the decision, and then what is observed.
pub(super) fn drawing(FoldedController { nodes, .. }: &FoldedController) -> Drawing {
    let (mut entries, mut heads) = (vec![0; nodes.len()], Vec::from_iter(0..nodes.len()));
    entries[0] = 1;
    nodes.iter().flat_map(|node| &node.edges).for_each(|edge| entries[edge.to] += 1);
    let follower = |node: &FoldedNode| match (node.kind, &node.edges[..]) {
        (NodeKind::Guard(_) | NodeKind::Reward, [edge]) if entries[edge.to] == 1 => Some(edge.to),
        _ => None,
    };
    let joined: HashSet<_> = nodes.iter().filter_map(follower).collect();
    heads.retain(|head| !joined.contains(head));
    let mut drawing = Drawing::default();
    for &head in &heads {
        let first = &nodes[head];
        let chain: Vec<_> = successors(Some(first), |node| Some(&nodes[follower(node)?])).collect();
        let known = first.observables.iter().map(|it| it.binding.clone());
        let lines = known.chain(chain.iter().map(|node| caption(node))).collect();
        let last = chain[chain.len() - 1];
        let tone = match last.kind {
            NodeKind::Undecided => Tone::Open,
            NodeKind::Exit | NodeKind::Diverge => Tone::Final,
            NodeKind::Choose => Tone::Accent,
            _ => Tone::Plain,
        };
        let arrow = |FoldedEdge { on, to }: &FoldedEdge| {
            (on.clone().unwrap_or_default(), heads.partition_point(|head| head < to))
        };
        drawing.add(lines, tone, last.edges.iter().map(arrow).collect());
    }
    drawing
}

fn caption(node: &FoldedNode) -> String {
    let place = node.line.zip(node.statement.as_deref());
    let place = place
        .map_or("the end".to_owned(), |(line, text)| format!("line {line}: {}", clipped(text, 60)));
    match node.kind {
        NodeKind::Guard(holds) => format!("{place} is {holds}"),
        NodeKind::Diverge => "never ends".to_owned(),
        NodeKind::Undecided => format!("{place} is undecided"),
        _ => place,
    }
}
