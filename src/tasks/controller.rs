//! The folded controller: a finite automaton that decides a program's guards as its beliefs do.

use std::sync::Arc;

use super::device::Device;
use super::mc::Point;
use super::{Constants, Instance};
use crate::base::argument::CONTROLLER;
use crate::base::budget::{Budget, GRACE};
use crate::base::caps;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::stop::Stop;
use crate::base::text::one_line;
use crate::engines::fold;
use crate::engines::interface::EngineError;
use crate::engines::scheduler::{Engine, Options};
use crate::lang::controller::{Action, Controller, Memory, Node};
use crate::semantics::flow::{Flow, Instruction, Location};

/// The most nodes of a folded controller, unless more are asked for or are known to make it complete.
const READABLE: usize = 300;

/// A finite automaton that decides the program's guards as the beliefs do, from observations alone.
///
/// It prints as a line with its size and whether it is complete.
#[derive(Clone, Debug)]
pub struct FoldedController {
    /// A run starts at node 0.
    pub(crate) nodes: Vec<FoldedNode>,
    controller: Controller<Location>,
    /// The flow whose locations `controller` names.
    flow: Arc<Flow>,
}

/// A node of a folded controller, in the terms of the program's text.
#[derive(Clone, Debug)]
pub(crate) struct FoldedNode {
    pub kind: NodeKind,
    /// The line of the node's statement. The end of the program has none.
    pub line: Option<usize>,
    /// That statement as it is written, on one line.
    pub statement: Option<String>,
    /// The observable variables that are live here and are not 0.
    pub observables: Vec<Observable>,
    pub edges: Vec<FoldedEdge>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NodeKind {
    /// A guard on the belief, with its truth at this node.
    Guard(bool),
    Observe,
    Choose,
    Reward,
    Exit,
    Diverge,
    /// The controller is cut off here.
    Undecided,
}

#[derive(Clone, Debug)]
pub(crate) struct Observable {
    pub name: String,
    pub value: String,
    /// The name with the value, as a drawing shows them.
    pub binding: String,
}

#[derive(Clone, Debug)]
pub(crate) struct FoldedEdge {
    /// The value that is seen or the option that is taken, if the node branches.
    pub on: Option<String>,
    pub to: Memory,
}

/// Folds the program into a finite controller. `points` are the results of `mc`, which tell what size is enough.
pub(crate) fn folded(
    instance: &Instance,
    points: &[Point],
    options: &Options,
    budget: &Budget,
) -> Result<FoldedController, Diagnostics> {
    let program = instance.single_setting()?;
    // An exact answer by folding shows that a complete controller exists. That controller is larger than the
    // engine's model, since it also has a node for each `observe`, up to the end of the program.
    let exact = points
        .iter()
        .flat_map(Point::answers)
        .filter(|it| it.engine == Engine::Fold && it.exact.is_some());
    let enough = exact.map(|it| 4 * it.states).fold(READABLE, usize::max);
    let most = options.max_states.unwrap_or(enough);
    caps::with_stack(|| {
        let flow = Flow::new(program.clone());
        let (cause, cure) = match fold::controller(&flow, most, &budget.at_least(GRACE * 2)) {
            Ok(controller) => return Ok(FoldedController::new(controller, flow)),
            Err(Stop::Error(EngineError::Program(error))) => return Err(program.report(error)),
            Err(Stop::Error(EngineError::Inapplicable(reason))) => {
                (reason, format!("leave out {CONTROLLER}"))
            }
            Err(Stop::Limit(limit)) => (limit.to_string(), format!("or leave out {CONTROLLER}")),
        };
        let error = Diagnostic::error(format!("no folded controller was found: {cause}"));
        Err(error.help(cure).into())
    })
}

impl FoldedController {
    pub(super) fn new(controller: Controller<Location>, flow: Flow) -> Self {
        let nodes = controller.nodes.iter().map(|node| describe(node, &flow)).collect();
        Self { nodes, controller, flow: Arc::new(flow) }
    }

    pub(crate) fn constants(&self) -> &Constants {
        &self.flow.program.constants
    }

    /// The name of the program's file.
    pub(crate) fn program(&self) -> &str {
        &self.flow.program.sources.program().name
    }

    pub(crate) fn device(&self) -> Device {
        caps::with_stack(|| Device::of_folded(&self.controller, &self.flow))
    }

    /// The number of nodes at which it is cut off. With none, it behaves exactly as the program does.
    pub fn undecided(&self) -> usize {
        self.nodes.iter().filter(|node| node.kind == NodeKind::Undecided).count()
    }
}

fn describe(node: &Node<Location>, flow: &Flow) -> FoldedNode {
    let (program, at) = (&flow.program, node.location);
    let named =
        node.observables.iter().filter(|(variable, _)| !program.variable(*variable).auxiliary);
    let observables = named.map(|&(variable, value)| Observable {
        name: program.variable(variable).name.clone(),
        value: program.show_variable(variable, value),
        binding: program.show_binding(variable, value),
    });
    let label = |branch: usize| match (&node.action, &flow[at].instruction) {
        (Action::Observe(edges), _) => Some(flow.show_seen(at, edges[branch].0)),
        (Action::Offer(_), Instruction::Choose { options }) => Some(options[branch].0.clone()),
        _ => None,
    };
    let edges = node
        .action
        .successors()
        .enumerate()
        .map(|(branch, to)| FoldedEdge { on: label(branch), to });
    let line = flow.line(at);
    FoldedNode {
        kind: match node.action {
            Action::Decide { holds, .. } => NodeKind::Guard(holds),
            Action::Observe(_) => NodeKind::Observe,
            Action::Offer(_) | Action::Take { .. } | Action::Toss(_) => NodeKind::Choose,
            Action::Earn { .. } => NodeKind::Reward,
            Action::Exit(_) => NodeKind::Exit,
            Action::End => NodeKind::Diverge,
            Action::Undecided => NodeKind::Undecided,
        },
        line,
        statement: line
            .map(|_| one_line(program.sources.text(flow[at].span).trim_end_matches(';'))),
        observables: observables.collect(),
        edges: edges.collect(),
    }
}
