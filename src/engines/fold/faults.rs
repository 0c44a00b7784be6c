//! Tells run-time errors that a run really meets from those that only a cone reaches.

use std::collections::VecDeque;

use super::automaton::{Automaton, Beliefs};
use crate::base::diagnostic::Diagnostic;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::engines::interface::EngineError;
use crate::semantics::modes::transfer::{BeliefVector, words};
use crate::semantics::modes::{Modes, Obstacle};

/// The most paths that are replayed for one automaton.
const REPLAYS: usize = 16;

/// The errors and the unsupported parts of the program that an automaton reaches.
#[derive(Default)]
pub(super) struct Findings {
    /// An error on a path that exact beliefs follow.
    real: Option<Diagnostic>,
    /// An error that some node may meet.
    pub suspect: Option<Diagnostic>,
    pub unsupported: Option<Unsupported>,
}

/// The nodes past which folding cannot follow the program.
pub(super) struct Unsupported {
    /// Why it cannot, at the first of them.
    pub reason: String,
    /// The expected visits to all of them.
    visits: f64,
}

/// The edge by which the search first came to a node.
#[derive(Clone, Copy)]
struct Parent {
    node: usize,
    step: usize,
}

impl Findings {
    pub fn fatal(&self) -> Option<Stop<EngineError>> {
        self.real.clone().map(Stop::program_error)
    }

    /// The reason to give up on folding, if runs visit the unsupported nodes at least as often as the
    /// ambiguous ones. A finer automaton would then gain little.
    pub fn blocking(&self, ambiguity: Option<f64>) -> Option<Stop<EngineError>> {
        let heavy = self
            .unsupported
            .as_ref()
            .filter(|unsupported| unsupported.visits >= ambiguity.unwrap_or(0.0));
        heavy.map(|unsupported| Stop::inapplicable(&unsupported.reason))
    }
}

pub(super) fn inspect(
    automaton: &Automaton,
    modes: &mut Modes,
    fuel: &mut Fuel,
) -> Result<Findings, Stop<Spent>> {
    let (mut findings, mut suspects) = (Findings::default(), Vec::new());
    // Exact beliefs may not follow a path through an ambiguous node. So the successors of such nodes
    // wait in a second queue, and each node gets a path with few of them.
    let mut parents = vec![None; automaton.nodes.len()];
    let mut queues = [VecDeque::from([(0, Parent { node: 0, step: 0 })]), VecDeque::new()];
    while let Some((at, parent)) = queues.iter_mut().find_map(VecDeque::pop_front) {
        fuel.spend(2)?;
        if parents[at].is_some() {
            continue;
        }
        parents[at] = Some(parent);
        let (node, mode) = (&automaton.nodes[at], &modes[automaton.nodes[at].mode]);
        let queue = &mut queues[usize::from(node.choices.are_ambiguous(mode))];
        queue.extend(node.edges().map(|(step, target)| (target, Parent { node: at, step })));
        for choice in node.choices.iter() {
            match &mode.choices[choice].obstacle {
                Some(Obstacle::Unsupported(reason)) => {
                    let first = || Unsupported { reason: reason.clone(), visits: 0.0 };
                    findings.unsupported.get_or_insert_with(first).visits += node.visits();
                }
                Some(Obstacle::Fault(fault)) => {
                    findings.suspect.get_or_insert_with(|| fault.clone());
                    suspects.push(at);
                }
                Some(Obstacle::Stop(_)) | None => {}
            }
        }
    }
    for &suspect in suspects.iter().take(REPLAYS) {
        let parent = |node: usize| parents[node].filter(|_| node != 0);
        let path = std::iter::successors(parent(suspect), |edge| parent(edge.node));
        let steps: Vec<_> = path.map(|edge| edge.step).collect();
        findings.real = replay(steps.into_iter().rev(), modes, fuel)?;
        if findings.real.is_some() {
            break;
        }
    }
    Ok(findings)
}

/// Follows moves from the first belief, and gives the error at their end if the belief meets it.
fn replay(
    steps: impl Iterator<Item = usize>,
    modes: &mut Modes,
    fuel: &mut Fuel,
) -> Result<Option<Diagnostic>, Stop<Spent>> {
    let (mut mode, mut point): (_, BeliefVector) = (0, Box::new([1_u8.into()]));
    for step in steps {
        let each = &modes[mode].moves[step];
        fuel.spend(50 + each.transfer.entries.len() * words(&point))?;
        if Beliefs::from(point.clone()).taking(&modes[mode], each.choice).is_none() {
            return Ok(None);
        }
        let Some(image) = each.transfer.exact_image(Some(&point)) else { return Ok(None) };
        (mode, point) = (each.target, image);
    }
    let obstacle = |modes: &Modes, mode: usize, point: BeliefVector| {
        let choices = Beliefs::from(point).choices(&modes[mode]);
        choices.iter().find_map(|choice| match &modes[mode].choices[choice].obstacle {
            Some(Obstacle::Fault(fault)) => Some(fault.clone()),
            _ => None,
        })
    };
    let Some(fault) = obstacle(modes, mode, point.clone()) else { return Ok(None) };
    // Compiled for this one belief, the error can name the very number that is negative.
    let single = modes.single(mode, &point);
    modes.compile(single, fuel)?;
    Ok(Some(obstacle(modes, single, Box::new([1_u8.into()])).unwrap_or(fault)))
}
