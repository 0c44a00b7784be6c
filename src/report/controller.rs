//! A folded controller as JSON and as a drawing. `docs/folding.md` describes both.

use std::fmt;
use std::iter::successors;

use hashbrown::HashSet;
use serde::Serialize;

use super::drawing::{Drawing, Tone};
use super::json::{self, Object};
use crate::api::controller::FoldedController;
use crate::base::argument::MAX_STATES;
use crate::base::text::{clipped, counted, one_line};
use crate::lang::controller::{Action, Memory, Node};
use crate::lang::core::VarId;
use crate::semantics::flow::{Flow, Instruction, Location};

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
    statement: Option<String>,
    observables: Object<&'a str, String>,
    holds: Option<bool>,
    next: Vec<Edge>,
}

#[derive(Serialize)]
struct Edge {
    on: Option<String>,
    to: Memory,
}

/// The statement of a node as it is written, on one line.
fn statement(flow: &Flow, node: &Node<Location>) -> Option<String> {
    let text =
        flow.line(node.location).map(|_| flow.program.sources.text(flow[node.location].span));
    text.map(|text| one_line(text.trim_end_matches(';')))
}

/// The observable variables of a node that the program names.
fn named<'a>(flow: &'a Flow, node: &'a Node<Location>) -> impl Iterator<Item = &'a (VarId, u64)> {
    node.observables.iter().filter(|it| !flow.program.variable(it.0).auxiliary)
}

/// Each next node, with the value seen or the option taken on the way.
fn edges(flow: &Flow, node: &Node<Location>) -> Vec<(Option<String>, Memory)> {
    match (&node.action, &flow[node.location].instruction) {
        (Action::Observe(next), _) => {
            let show = |seen| Some(flow.show_seen(node.location, seen));
            next.iter().map(|&(seen, next)| (show(seen), next)).collect()
        }
        (Action::Offer(next), Instruction::Choose { options }) => {
            options.iter().map(|option| Some(option.0.clone())).zip(next.iter().copied()).collect()
        }
        (action, _) => action.successors().map(|next| (None, next)).collect(),
    }
}

fn kind(action: &Action) -> &'static str {
    match action {
        Action::Decide { .. } => "guard",
        Action::Observe(_) => "observe",
        Action::Offer(_) | Action::Take { .. } => "choose",
        Action::Earn { .. } => "reward",
        Action::Exit(_) => "exit",
        Action::End => "diverge",
        Action::Undecided => "undecided",
    }
}

impl FoldedController {
    /// The JSON document `pblimp-controller`.
    pub fn to_json(&self) -> String {
        let (flow, program) = (&self.flow, &self.flow.program);
        let nodes = self.controller.nodes.iter().enumerate().map(|(id, node)| {
            let observables = named(flow, node).map(|&(variable, value)| {
                (&program.variable(variable).name[..], program.show_variable(variable, value))
            });
            Entry {
                id,
                kind: kind(&node.action),
                line: flow.line(node.location),
                statement: statement(flow, node),
                observables: Object(observables.collect()),
                holds: if let Action::Decide { holds, .. } = node.action {
                    Some(holds)
                } else {
                    None
                },
                next: edges(flow, node).into_iter().map(|(on, to)| Edge { on, to }).collect(),
            }
        });
        let (constants, complete) = (json::constants(&program.constants), self.undecided() == 0);
        json::document(
            "pblimp-controller",
            Document { constants, complete, nodes: nodes.collect() },
        )
    }

    /// A drawing for Graphviz.
    pub fn to_dot(&self) -> String {
        let state = if self.undecided() == 0 { "" } else { ", with undecided nodes" };
        drawing(self).dot("controller", &format!("The folded controller{state}"))
    }
}

impl fmt::Display for FoldedController {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a controller of {}: ", counted(self.controller.nodes.len(), "node"))?;
        match self.undecided() {
            0 => write!(f, "it decides just as the program does"),
            open => write!(f, "{open} undecided; raise {MAX_STATES} for a finer one"),
        }
    }
}

/// A node that is the only way to the next shares a box with it, so that a round of a loop reads as
/// one step: the decision, and then what is observed.
pub(super) fn drawing(FoldedController { controller, flow }: &FoldedController) -> Drawing {
    let nodes = &controller.nodes;
    let (mut entries, mut heads) = (vec![0; nodes.len()], Vec::from_iter(0..nodes.len()));
    entries[0] = 1;
    nodes.iter().flat_map(|node| node.action.successors()).for_each(|next| entries[next] += 1);
    let follower = |node: &Node<Location>| match node.action {
        Action::Decide { next, .. } | Action::Earn { next, .. } if entries[next] == 1 => Some(next),
        _ => None,
    };
    let joined: HashSet<_> = nodes.iter().filter_map(follower).collect();
    heads.retain(|head| !joined.contains(head));
    let mut drawing = Drawing::default();
    for &head in &heads {
        let first = &nodes[head];
        let chain: Vec<_> = successors(Some(first), |node| Some(&nodes[follower(node)?])).collect();
        let known = named(flow, first).map(|&(variable, value)| flow.show(variable, value));
        let lines = known.chain(chain.iter().map(|node| caption(flow, node))).collect();
        let last = chain[chain.len() - 1];
        let tone = match last.action {
            Action::Undecided => Tone::Open,
            Action::Exit(_) | Action::End => Tone::Final,
            Action::Offer(_) => Tone::Accent,
            _ => Tone::Plain,
        };
        let arrow = |(label, to): (Option<String>, Memory)| {
            (label.unwrap_or_default(), heads.partition_point(|&head| head < to))
        };
        drawing.add(lines, tone, edges(flow, last).into_iter().map(arrow).collect());
    }
    drawing
}

fn caption(flow: &Flow, node: &Node<Location>) -> String {
    let place = flow.line(node.location).zip(statement(flow, node));
    let place = place.map_or("the end".to_owned(), |(line, text)| {
        format!("line {line}: {}", clipped(&text, 60))
    });
    match node.action {
        Action::Decide { holds, .. } => format!("{place} is {holds}"),
        Action::End => "never ends".to_owned(),
        Action::Undecided => format!("{place} is undecided"),
        _ => place,
    }
}
