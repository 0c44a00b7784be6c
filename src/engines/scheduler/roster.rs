//! The engines, and the programs on which each takes part in `auto`.

use super::nested;
use crate::engines::interface::{Engine, Start, Task};
use crate::engines::{cells, counters, filter, fold, points, unfold};
use crate::lang::core::{Distribution, StatementKind, Value};
use crate::lang::lower::Measure;
use crate::semantics::flow::{Flow, Instruction};

/// An engine that the scheduler can start.
pub(super) struct Registered {
    pub engine: Engine,
    /// What a sentence for the user calls the engine.
    pub name: &'static str,
    pub start: Start,
    pub gives_fractions: bool,
    pub suits: fn(&Task<'_>) -> Suits,
}

/// Whether a task has what an engine is made for.
pub(super) enum Suits {
    /// The engine could only repeat the work of the unfolding.
    No,
    /// The engine could only add a fraction to the bounds that another gives.
    ForFraction,
    Yes,
}

impl From<bool> for Suits {
    fn from(suits: bool) -> Self {
        if suits { Self::Yes } else { Self::No }
    }
}

/// The engine that applies to every program. It has the first turn, and takes over if the user names an engine that
/// does not apply.
pub(super) const FALLBACK: &Registered = &ENGINES[0];

/// All engines. Where two are due at once, the earlier one goes first.
pub(super) const ENGINES: &[Registered] = &[
    Registered {
        engine: Engine::Unfold,
        name: "unfolding",
        start: unfold::start,
        gives_fractions: true,
        suits: |_| Suits::Yes,
    },
    Registered {
        engine: Engine::Counters,
        name: "counting as a reward",
        start: |task| counters::start(task, nested::solve),
        gives_fractions: true,
        suits: |_| Suits::Yes,
    },
    Registered {
        engine: Engine::Filter,
        name: "filtering",
        start: filter::start,
        gives_fractions: false,
        suits: |task| {
            let flow = task.flow;
            (has_evidence(flow) || !is_fully_observed(flow) && !flow.has_belief_guard()).into()
        },
    },
    Registered {
        engine: Engine::Fold,
        name: "folding",
        start: fold::start,
        gives_fractions: true,
        suits: |task| match is_fully_observed(task.flow) || is_finite_pomdp(task) {
            true => Suits::No,
            false if is_discounted_pomdp(task) => Suits::ForFraction,
            false => Suits::Yes,
        },
    },
    Registered {
        engine: Engine::Cells,
        name: "the engine of cells",
        start: cells::start,
        gives_fractions: false,
        suits: |task| {
            let has_loop = task.flow.nodes.iter().any(|it| it.loop_head.is_some());
            (has_loop && task.flow.has_belief_guard()).into()
        },
    },
    Registered {
        engine: Engine::Points,
        name: "point-based search",
        start: points::start,
        gives_fractions: false,
        suits: |task| (!is_fully_observed(task.flow)).into(),
    },
];

fn has_evidence(flow: &Flow) -> bool {
    flow.program.has_condition() || flow.asked.iter().any(|it| it.formula.divisor.is_some())
}

/// Whether every random draw is observed at once, so that every belief is certain.
fn is_fully_observed(flow: &Flow) -> bool {
    flow.nodes.iter().all(|node| match &node.instruction {
        Instruction::Sample { distribution: Distribution::Kets(kets), .. } if kets.len() == 1 => true,
        Instruction::Sample { target, next, .. } => {
            matches!(flow[next.to].instruction, Instruction::Observe { value: Value::Var(seen), .. } if seen == *target)
        }
        _ => true,
    })
}

/// Whether only `choose` decides anything, over finitely many beliefs. Folding then narrows the outer bound only by
/// listing those beliefs.
fn is_finite_pomdp(task: &Task<'_>) -> bool {
    task.flow.program.has_choose() && task.is_finite && !task.flow.has_belief_guard()
}

/// Whether point-based search applies to totals with a discount, on which its bounds converge by themselves.
fn is_discounted_pomdp(task: &Task<'_>) -> bool {
    let Flow { program, measures, .. } = task.flow;
    program.has_choose()
        && program.find(|kind| matches!(kind, StatementKind::Discount(_))).is_some()
        && measures.iter().all(|it| matches!(it, Measure::Total))
        && !task.options.exact
        && !task.flow.has_belief_guard()
        && points::start(task).is_ok()
}
