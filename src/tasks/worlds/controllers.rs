//! Finite controllers that decide the guards as the believed program does, from the observations alone.

use super::Worlds;
use crate::base::budget::Budget;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::fuel::Fuel;
use crate::base::source::{Source, Span};
use crate::base::stop::Stop;
use crate::engines::fold;
use crate::engines::interface::EngineError;
use crate::engines::scheduler::{Engine, Options};
use crate::engines::unfold::{Extent, Unfolding};
use crate::lang::controller::{Controller, Node};
use crate::lang::core::build::{assign, branch, earn, sample};
use crate::lang::core::walk::{self, Reads};
use crate::lang::core::{
    Block, Distribution, Guard, Located, Program, Quantity, Statement, StatementKind, Table, Value,
    VarId,
};
use crate::semantics::bounds::with_finiteness;
use crate::semantics::flow::{Flow, Instruction, Location};
use crate::semantics::minimise::minimal;
use crate::tasks::rewrite;

/// The work that folding gets for each node that its controller may have, and for each word of the unfolding's beliefs.
const FOLDING_PER_NODE: u64 = 1_000;
const FOLDING_PER_WORD: u64 = 1;
/// Folding gets this much work more, and many times the whole where it has done better than unfolding.
const LEAST_FOLDING: u64 = 3_000_000;
const FAVOURED: u64 = 64;

/// A guard on a belief, an `observe` or an expectation in a weight, by its number in the order of [`instrument`].
pub(super) type Position = usize;

/// A part of the controller that [`instrument`] asks a block for.
pub(super) enum Place<'a> {
    /// A guard on a belief. The block must set the variable to the guard's truth.
    Guard(&'a Located<Guard>, VarId),
    /// The block stands for one of the controller's `observe` statements.
    Observe { target: Option<VarId>, value: Value, span: Span },
    /// An expectation that a weight of the world takes of the controller's belief. The block must set the variable to
    /// the index of its value in a table.
    Expectation { of: &'a Quantity, index: VarId, span: Span },
}

/// Replaces each of the controller's guards on a belief and each of its `observe` statements by a block. So are
/// the expectations in the world's weights, which then read the table of `values`. Without one, their samples go.
pub(super) fn instrument(
    program: &mut Program,
    values: Option<&Table<Quantity>>,
    mut block: impl FnMut(Position, Place<'_>) -> Block,
) {
    let mut most = 0;
    walk::statements(&program.body, &mut |statement| {
        if let StatementKind::Sample { distribution, .. } = &statement.kind {
            most = most.max(distribution.expectations().len());
        }
    });
    let indices = (0..most).map(|at| rewrite::add_variable(program, &format!("expectation{at}")));
    let indices: Vec<_> = indices.collect();
    let believed: Vec<_> = program.variables.iter().map(|variable| variable.believed).collect();
    let hidden: Vec<_> = program.variables.iter().map(|variable| variable.hidden).collect();
    let (reading, mut positions) = (program.reading(), 0..);
    let mut block = |place: Place<'_>| block(positions.next().expect("endless"), place);
    let reads_belief = |guard: &Guard| guard.reads().iter().any(|it| hidden[it.index()]);
    rewrite::replace_guards(program, reads_belief, |guard, truth| {
        block(Place::Guard(guard, truth))
    });
    walk::replace(program.body_mut(), &mut |Statement { kind, span, .. }, out| match kind {
        StatementKind::Observe { target, value } if target != reading => {
            out.extend(block(Place::Observe { target, value, span }));
        }
        StatementKind::Sample { target, distribution: draw @ Distribution::OnBelief(..) }
            if !believed[target.index()] =>
        {
            let mut items = Vec::new();
            for (of, &index) in draw.expectations().iter().zip(&indices) {
                out.extend(block(Place::Expectation { of, index, span }));
                items.extend(values.map(|it| Quantity::Item(it.clone(), Value::Var(index).into())));
            }
            out.extend(values.map(|_| sample(target, draw.given(&items), span)));
        }
        kind => out.push(Statement::new(kind, span)),
    });
}

/// A controller whose nodes stand at positions. One that stands nowhere only leads on to another.
pub(super) type Decider = Controller<Option<Position>>;

/// The believed program, sliced to its guards and observations.
pub(super) struct Believed {
    pub flow: Flow,
    /// The number of a dummy source. The span of each guard and observation lies in it, at an offset that is its [`Position`].
    source: u32,
    /// Whether a weight of the world reads the belief.
    draws: bool,
}

impl Believed {
    pub fn new(worlds: &Worlds) -> Self {
        let (mut program, mut statements) = (worlds.believed(), 0);
        walk::statements(&program.body, &mut |statement| {
            statements += match &statement.kind {
                StatementKind::If { cases, .. } => cases.len(),
                StatementKind::Sample { distribution, .. } => distribution.expectations().len(),
                _ => 1,
            };
        });
        let source = program.sources.add(Source::new("", &" ".repeat(statements)));
        // The slicer keeps what a query depends on, so this reward reads every decision and observation.
        let (kept, query) = rewrite::add_reward(&mut program, "kept");
        let (expected, expectations) = rewrite::add_reward(&mut program, "expected");
        instrument(&mut program, None, |position, place| {
            let span = Span { source, start: position as u32, end: position as u32 };
            let (statement, result) = match place {
                Place::Expectation { of, .. } => return vec![earn(expected, of.clone(), span)],
                Place::Observe { target, value, .. } => {
                    let seen = target.unwrap_or(worlds.reading);
                    (
                        Statement::new(StatementKind::Observe { target: Some(seen), value }, span),
                        seen,
                    )
                }
                Place::Guard(guard, truth) => {
                    let set = |value| vec![assign(truth, Value::Natural(value), guard.span)];
                    (branch(guard.item.clone(), set(1), set(0), span), truth)
                }
            };
            vec![statement, earn(kept, Quantity::Var(result), span)]
        });
        let mut queries = vec![query];
        queries.extend(worlds.both.draw_on_belief().map(|_| expectations));
        let draws = queries.len() > 1;
        Self { flow: Flow::keeping(Program { queries, ..program }, &[]), source, draws }
    }

    /// Whether what the world does depends on the belief at all.
    fn is_needed(&self) -> bool {
        self.draws || self.flow.has_belief_guard()
    }

    fn positioned(&self, nodes: Vec<Node<Location>>) -> Decider {
        let span = |at: Location| Some(self.flow[at].span).filter(|it| it.source == self.source);
        Controller { nodes }.relocated(|at| span(at).map(|span| span.start as Position))
    }
}

/// The search for ever larger controllers.
pub(super) struct Controllers<'a> {
    worlds: &'a Worlds,
    believed: &'a Believed,
    unfolding: Unfolding<'a>,
    /// Whether folding may yet apply.
    folds: bool,
    /// Whether the last folded controller cut off fewer runs than the unfolded one.
    pub favours_folding: bool,
    /// Whether the beliefs are known to be finitely many.
    is_finite: bool,
}

/// The outcome of one round of [`Controllers`].
pub(super) enum Found {
    /// A controller that decides every guard.
    Complete(Decider),
    /// No controller of this size does. This is the one that folding has found, if any.
    Partial(Option<Decider>),
}

impl<'a> Controllers<'a> {
    pub fn new(worlds: &'a Worlds, believed: &'a Believed, options: &Options) -> Self {
        let extent = Extent { max_states: options.max_states, max_depth: options.max_depth };
        let folds = [Engine::Auto, Engine::Fold].contains(&options.engine) && !believed.draws;
        let (unfolding, is_finite) =
            (Unfolding::new(&believed.flow, extent), with_finiteness(&believed.flow).1);
        Self { worlds, believed, unfolding, folds, favours_folding: false, is_finite }
    }

    /// Unfolds to about this many states, and then folds with about as much work.
    pub fn search(&mut self, size: usize, budget: &Budget) -> Result<Found, Diagnostics> {
        // A complete controller saves all further rounds, so beliefs that must run out are followed further.
        let states =
            if self.is_finite && !self.favours_folding { size.saturating_mul(2) } else { size };
        if let Err(Stop::Error(error)) = self.unfolding.grow(states, &budget.share(3)) {
            return Err(self.fault(error));
        }
        // Where nothing reads the belief, a controller only has to notice what it thinks impossible.
        if self.unfolding.is_closed() || !self.believed.is_needed() {
            let unfolded = self.unfolded(&budget.share(2));
            if unfolded.is_complete() || !self.believed.is_needed() {
                return Ok(Found::Complete(unfolded));
            }
        }
        if !self.folds {
            return Ok(Found::Partial(None));
        }
        let work = FOLDING_PER_NODE
            .saturating_mul(size as u64)
            .saturating_add(FOLDING_PER_WORD * self.unfolding.words() as u64 + LEAST_FOLDING)
            .saturating_mul(if self.favours_folding { FAVOURED } else { 1 });
        let share = &budget.share(4);
        match fold::controller_within(&self.believed.flow, size, &mut Fuel::new(share, work)) {
            Ok(Some(folded)) if folded.is_complete() => {
                Ok(Found::Complete(self.believed.positioned(folded.nodes)))
            }
            Ok(folded) => Ok(Found::Partial(folded.map(|it| self.believed.positioned(it.nodes)))),
            Err(Stop::Error(EngineError::Program(error))) => Err(self.fault(error)),
            Err(stop) => {
                self.folds = matches!(stop, Stop::Limit(_));
                Ok(Found::Partial(None))
            }
        }
    }

    /// Whether only states beyond the greatest depth are left to unfold.
    pub fn is_too_deep(&self) -> bool {
        self.unfolding.frontier_size() == 0 && !self.unfolding.is_closed()
    }

    /// The controller whose memory is the belief, as far as that is unfolded.
    pub fn unfolded(&self, budget: &Budget) -> Decider {
        let flow = &self.believed.flow;
        let is_traced = |at| match flow[at].instruction {
            Instruction::Branch { .. } => flow.needs_belief(at),
            Instruction::Reward { ref queries, .. } => queries.contains(&1),
            ref other => matches!(other, Instruction::Observe { .. }),
        };
        let nodes = self.unfolding.controller(None, is_traced, budget).nodes;
        self.believed.positioned(minimal(&nodes, &mut Fuel::unlimited(budget)).unwrap_or(nodes))
    }

    fn fault(&self, error: Diagnostic) -> Diagnostics {
        let is_renumbered = error.span().is_some_and(|span| span.start == span.end);
        self.worlds.both.report(if is_renumbered { error.without_place() } else { error })
    }
}
