//! Samples each variable as late, and applies evidence as early, as the dependencies allow.
//!
//! A Bayesian network that is written with all samples first and all evidence last would hold all its variables in one
//! factor. Two statements commute if neither writes what the other reads or writes, unless one is evidence and the
//! other reads the belief or earns a reward. `docs/internals/lowering.md` has the argument.

mod safety;

use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::{SmallVec, smallvec};

use crate::lang::core::walk::{self, Reads};
use crate::lang::core::{Block, Program, Statement, StatementKind, VarId, Variable};

/// Statements keep their order while at most this many dependent variables are live at once.
const HARMLESS: usize = 4;

/// With more dependent variables live at once than this, a factor is too large to be of use.
const HOPELESS: usize = 16;

/// A short list that is stored inline. Most statements have few dependencies, and a long program would otherwise spend
/// its time allocating.
type Few<T> = SmallVec<[T; 4]>;

/// Reorders each stretch of statements without loops or choices, where that makes its factors smaller.
///
/// A statement that may raise an error stays before every later `condition`, because the `condition` could discard the
/// runs that raise it. Unless `strict` is set, this rule is dropped where keeping it would leave more than
/// [`HOPELESS`] variables live.
pub(super) fn reorder(program: &mut Program, strict: bool) {
    let (mut is_needed, mut discards) = (is_crowded(&program.body, &program.variables), false);
    walk::statements(&program.body, &mut |statement| {
        statement.kind.each_block(|block| is_needed |= is_crowded(block, &program.variables));
        discards |=
            matches!(statement.kind, StatementKind::Condition(_) | StatementKind::Discount(_));
    });
    if is_needed {
        let safe = if discards { safety::safe_statements(program) } else { Default::default() };
        let is_safe = |statement: &Statement| safe.contains(&statement.id());
        reorder_block(
            Arc::make_mut(&mut program.body),
            program.setup,
            &Rules { variables: &program.variables, is_safe: &is_safe, strict },
        );
    }
}

struct Rules<'a> {
    variables: &'a [Variable],
    /// Whether a statement cannot raise an error.
    is_safe: &'a dyn Fn(&Statement) -> bool,
    strict: bool,
}

fn reorder_block(block: &mut Block, fixed: usize, rules: &Rules<'_>) {
    let variables = rules.variables;
    for statement in block.iter_mut() {
        statement.kind.each_block_mut(|body| reorder_block(body, 0, rules));
    }
    for stretch in block[fixed..].split_mut(is_barrier) {
        if !is_crowded(stretch, variables) {
            continue;
        }
        let mut graph = Dependencies::new(stretch, variables, rules.is_safe);
        let before = graph.peak(0..graph.nodes.len());
        if before <= HARMLESS {
            continue;
        }
        if !rules.strict && graph.peak(graph.order().into_iter()) > HOPELESS {
            graph = Dependencies::new(stretch, variables, &|_| true);
        }
        let order = graph.order();
        if graph.peak(order.iter().copied()) < before {
            let take = |it: &mut Statement| {
                std::mem::replace(it, Statement::new(StatementKind::Skip, it.span))
            };
            let moved: Vec<_> = order
                .iter()
                .filter_map(|&node| Some(take(&mut stretch[graph.nodes[node].statement?])))
                .collect();
            stretch.iter_mut().zip(moved).for_each(|(place, statement)| *place = statement);
        }
    }
}

/// Whether the statements, without those nested in them, sample more than [`HARMLESS`] dependent variables.
fn is_crowded(statements: &[Statement], variables: &[Variable]) -> bool {
    statements.iter().filter(|it| is_dependent_sample(it, variables)).nth(HARMLESS).is_some()
}

/// Whether nothing moves across the statement.
fn is_barrier(statement: &Statement) -> bool {
    let mut found = false;
    walk::statements(std::slice::from_ref(statement), &mut |inner| {
        found |= inner.kind.draws_on_belief();
        found |= matches!(
            inner.kind,
            StatementKind::While { .. }
                | StatementKind::Choose { .. }
                | StatementKind::Diverge
                | StatementKind::Tick
        );
    });
    found
}

fn is_dependent_sample(statement: &Statement, variables: &[Variable]) -> bool {
    let mut found = false;
    if let StatementKind::Sample { distribution, .. } = &statement.kind {
        distribution.each_read(&mut |read| found |= variables[read.index()].hidden);
    }
    found
}

/// The variables that a statement may read, and those that it may write.
fn accesses(statement: &Statement) -> (Few<VarId>, Few<VarId>) {
    let (mut reads, mut writes) = (Few::new(), Few::new());
    walk::statements(std::slice::from_ref(statement), &mut |inner| {
        inner.kind.each_read(&mut |variable| reads.push(variable));
        writes.extend(inner.kind.target());
    });
    (reads, writes)
}

#[derive(Default)]
struct Step {
    /// The index of the statement, or `None` for a node that only joins the dependencies on its predecessors.
    statement: Option<usize>,
    /// The earlier nodes that must stay before it.
    predecessors: Few<usize>,
    /// The later nodes that read what it writes.
    readers: Few<usize>,
    /// Whether the statement is a sample, an assignment or a `skip`. These are put off until something needs them.
    lazy: bool,
    /// Whether the statement samples a variable that depends on hidden ones.
    dependent: bool,
}

/// The dependency graph of a stretch of statements. Every topological order of it has the same meaning.
struct Dependencies {
    nodes: Vec<Step>,
}

impl Dependencies {
    fn new(
        stretch: &[Statement],
        variables: &[Variable],
        is_safe: &dyn Fn(&Statement) -> bool,
    ) -> Self {
        let mut nodes = vec![Step::default()];
        // For each variable, its last writer and its readers since.
        let mut uses: HashMap<VarId, (usize, Few<usize>)> = HashMap::new();
        // The last `observe`, the last statement that evidence may not cross, and all that may discard runs.
        let (mut observe, mut fence, mut discarding) = (0, 0, smallvec![0]);
        // The statements so far that may be errors.
        let mut risky = Few::new();
        for (at, statement) in stretch.iter().enumerate() {
            let kind = &statement.kind;
            let mut predecessors: Few<_> = smallvec![fence];
            let lazy = matches!(
                kind,
                StatementKind::Sample { .. } | StatementKind::Assign { .. } | StatementKind::Skip
            );
            // An earlier condition may be what keeps this statement from being an error.
            if !matches!(kind, StatementKind::Condition(value) if safety::is_total(value)) {
                nodes.push(Step { predecessors: discarding, lazy: true, ..Step::default() });
                discarding = smallvec![nodes.len() - 1];
                predecessors.push(nodes.len() - 1);
            }
            let mut discards = false;
            walk::statements(std::slice::from_ref(statement), &mut |inner| {
                discards |=
                    matches!(inner.kind, StatementKind::Condition(_) | StatementKind::Discount(_));
            });
            if discards && !risky.is_empty() {
                nodes.push(Step { predecessors: risky, lazy: true, ..Step::default() });
                risky = smallvec![nodes.len() - 1];
                predecessors.push(nodes.len() - 1);
            }
            let node = nodes.len();
            risky.extend((!is_safe(statement)).then_some(node));
            match kind {
                _ if lazy => {}
                StatementKind::Condition(_) => discarding.push(node),
                StatementKind::Observe { .. } => {
                    predecessors.push(std::mem::replace(&mut observe, node))
                }
                _ => {
                    predecessors.push(observe);
                    fence = node;
                }
            }
            let (reads, writes) = accesses(statement);
            for read in reads {
                let (writer, readers) = uses.entry(read).or_default();
                predecessors.push(*writer);
                nodes[*writer].readers.push(node);
                readers.push(node);
            }
            for write in writes {
                let (writer, readers) = uses.insert(write, (node, Few::new())).unwrap_or_default();
                predecessors
                    .extend(readers.into_iter().chain([writer]).filter(|&other| other != node));
            }
            let dependent = is_dependent_sample(statement, variables);
            nodes.push(Step {
                statement: Some(at),
                predecessors,
                readers: Few::new(),
                lazy,
                dependent,
            });
        }
        nodes[0].readers.clear();
        Self { nodes }
    }

    /// A topological order, by depth-first search. A node is followed by its readers, those nearest
    /// to their evidence first, so that its variable dies soon. What no evidence needs comes last.
    fn order(&self) -> Vec<usize> {
        let nodes = &self.nodes;
        // The longest chain of readers that ends in a node that is not lazy.
        let mut heights: Vec<Option<usize>> = vec![None; nodes.len()];
        for (at, node) in nodes.iter().enumerate().rev() {
            let above = node.readers.iter().filter_map(|&reader| Some(heights[reader]? + 1)).max();
            heights[at] = if node.lazy { above } else { Some(0) };
        }
        let (mut order, mut done, mut cursors) =
            (Vec::new(), vec![false; nodes.len()], vec![0; nodes.len()]);
        let mut stack: Vec<_> = (0..nodes.len()).rev().collect();
        stack.sort_by_key(|&at| !nodes[at].lazy);
        while let Some(&at) = stack.last() {
            if let Some(&predecessor) = nodes[at].predecessors.get(cursors[at]) {
                if done[predecessor] {
                    cursors[at] += 1
                } else {
                    stack.push(predecessor)
                }
                continue;
            }
            stack.pop();
            if !std::mem::replace(&mut done[at], true) {
                order.push(at);
                let start = stack.len();
                stack.extend(nodes[at].readers.iter().filter(|&&reader| heights[reader].is_some()));
                stack[start..].sort_by_key(|&reader| std::cmp::Reverse((heights[reader], reader)));
            }
        }
        order
    }

    /// The greatest number of dependent variables that are live at once in this order. A variable without a reader in
    /// the stretch stays live, because later code may read it.
    fn peak(&self, order: impl Iterator<Item = usize> + Clone) -> usize {
        let mut places = vec![0; self.nodes.len()];
        order.clone().enumerate().for_each(|(place, node)| places[node] = place);
        let (mut dying, mut live, mut peak) = (vec![0; places.len() + 1], 0, 0);
        for (place, node) in order.map(|node| &self.nodes[node]).enumerate() {
            live -= dying[place];
            if node.dependent {
                dying[node
                    .readers
                    .iter()
                    .map(|&reader| places[reader])
                    .max()
                    .unwrap_or(places.len())] += 1;
                live += 1;
                peak = peak.max(live);
            }
        }
        peak
    }
}
