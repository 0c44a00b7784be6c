//! Traversals of the core program's statements, and the one visitor of its expressions.
//!
//! [`rewrite`](super::rewrite) has the map that changes expressions.

use super::identity::renumber_clones;
use super::table::Mentions;
use super::{Block, Distribution, Guard, Quantity, Statement, StatementKind, Value, VarId};
use crate::base::poll;

/// Calls `visit` on each statement of a block and all within them, in source order.
pub(crate) fn statements<'a>(block: &'a [Statement], visit: &mut impl FnMut(&'a Statement)) {
    for statement in block {
        poll::step();
        visit(statement);
        statement.kind.each_block(|body| statements(body, visit));
    }
}

/// Calls `change` on each statement of a block and all within them, innermost first.
pub(crate) fn statements_mut(block: &mut Block, change: &mut impl FnMut(&mut Statement)) {
    for statement in block {
        poll::step();
        statement.kind.each_block_mut(|body| statements_mut(body, change));
        change(statement);
    }
}

/// Replaces each statement, innermost first, by what `change` appends to the block that it stood in.
/// If `change` appends several clones of a statement, the first keeps its id and the others get new ones.
pub(crate) fn replace(block: &mut Block, change: &mut impl FnMut(Statement, &mut Block)) {
    fn replace_within(block: &mut Block, change: &mut impl FnMut(Statement, &mut Block)) {
        for mut statement in std::mem::take(block) {
            poll::step();
            statement.kind.each_block_mut(|body| replace_within(body, change));
            change(statement, block);
        }
    }
    replace_within(block, change);
    renumber_clones(block);
}

impl StatementKind {
    /// Calls `visit` on each block directly within the statement.
    pub fn each_block<'a>(&'a self, mut visit: impl FnMut(&'a Block)) {
        match self {
            Self::If { cases, otherwise } => {
                cases.iter().map(|case| &case.1).chain([otherwise]).for_each(visit)
            }
            Self::While { body, .. } => visit(body),
            Self::Choose { options } => options.iter().for_each(|(_, body)| visit(body)),
            _ => {}
        }
    }

    /// Like [`Self::each_block`], to change them.
    pub fn each_block_mut(&mut self, mut visit: impl FnMut(&mut Block)) {
        match self {
            Self::If { cases, otherwise } => {
                cases.iter_mut().map(|case| &mut case.1).chain([otherwise]).for_each(visit)
            }
            Self::While { body, .. } => visit(body),
            Self::Choose { options } => options.iter_mut().for_each(|(_, body)| visit(body)),
            _ => {}
        }
    }

    /// The variable that the statement writes.
    pub fn target(&self) -> Option<VarId> {
        match self {
            Self::Assign { target, .. } | Self::Sample { target, .. } => Some(*target),
            Self::Observe { target, .. } => *target,
            _ => None,
        }
    }
}

/// A node of an expression's tree.
#[derive(Clone, Copy)]
pub(crate) enum Subexpression<'a> {
    Value(&'a Value),
    Quantity(&'a Quantity),
    Guard,
    Distribution,
    /// A table is a leaf that sums up its items, because it can be large and many expressions share it.
    Table(&'a Mentions),
}

impl Subexpression<'_> {
    /// Calls `visit` on each variable that the node reads by itself, and not through its operands.
    #[inline]
    pub(super) fn each_variable(self, mut visit: impl FnMut(VarId)) {
        match self {
            Self::Value(Value::Var(id)) | Self::Quantity(Quantity::Var(id)) => visit(*id),
            Self::Table(mentions) => mentions.variables.iter().copied().for_each(visit),
            _ => {}
        }
    }

    /// Whether the node is a free constant, or a table that holds one.
    pub(super) fn is_free(self) -> bool {
        match self {
            Self::Value(Value::Free(_)) | Self::Quantity(Quantity::Free(_)) => true,
            Self::Table(mentions) => mentions.has_free,
            _ => false,
        }
    }
}

/// An expression, or a group of expressions, whose nodes can be visited.
pub(crate) trait Visit {
    /// Calls `visit` on each node, after the node's operands, which it takes from left to right.
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>));

    /// Calls `visit` on each value within, innermost first, apart from the items of tables.
    fn each_value(&self, mut visit: impl FnMut(&Value)) {
        self.each_node(&mut |node| {
            if let Subexpression::Value(value) = node {
                visit(value);
            }
        });
    }

    /// The number of nodes that a copy would take. A copy shares its tables, so they do not count.
    fn size(&self) -> usize {
        let mut size = 0;
        self.each_node(&mut |node| size += usize::from(!matches!(node, Subexpression::Table(_))));
        size
    }

    /// Whether a free constant occurs in the expression.
    fn has_free(&self) -> bool {
        let mut found = false;
        self.each_node(&mut |node| found |= node.is_free());
        found
    }
}

/// A part of the program that reads variables. Unlike [`Visit`], it can be a trait object.
pub(crate) trait Reads {
    /// Calls `visit` on each occurrence of a variable.
    fn each_read(&self, visit: &mut dyn FnMut(VarId));

    /// The variables that are read, sorted and without repeats.
    fn reads(&self) -> Vec<VarId> {
        let mut variables = Vec::new();
        self.each_read(&mut |variable| variables.push(variable));
        variables.sort_unstable();
        variables.dedup();
        variables
    }
}

impl<T: Visit + ?Sized> Reads for T {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        self.each_node(&mut |node| node.each_variable(&mut *visit));
    }
}

impl<T: Visit> Visit for [T] {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        self.iter().for_each(|part| part.each_node(visit));
    }
}

impl<A: Visit, B: Visit> Visit for (A, B) {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        self.0.each_node(visit);
        self.1.each_node(visit);
    }
}

impl<T: Visit + ?Sized> Visit for &T {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        (**self).each_node(visit);
    }
}

impl Visit for Value {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        poll::step();
        match self {
            Self::Natural(_) | Self::Symbol(_) | Self::Var(_) | Self::Free(_) => {}
            Self::Not(inner) => inner.each_node(visit),
            Self::Chain(first, rest) => {
                first.each_node(visit);
                rest.iter().for_each(|(_, operand)| operand.each_node(visit));
            }
            Self::Compare(_, left, right) => (&**left, &**right).each_node(visit),
            Self::Item(table, index) => (table, &**index).each_node(visit),
            Self::Checked(check) => (&check.plus, &check.minus).each_node(visit),
            Self::ArgMax(items) => items.each_node(visit),
            Self::All(parts) | Self::Any(parts) => parts.each_node(visit),
            Self::Cases(cases, otherwise) => (&cases[..], &**otherwise).each_node(visit),
        }
        visit(Subexpression::Value(self));
    }
}

impl Visit for Quantity {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        match self {
            Self::Number(_) | Self::Var(_) | Self::Free(_) => {}
            Self::Ex(value) => value.each_node(visit),
            Self::Indicator(guard) => guard.each_node(visit),
            Self::Item(table, index) => (table, &**index).each_node(visit),
            Self::Pow(base, exponent) => (&**base, &**exponent).each_node(visit),
            Self::ArgMax(items) => items.each_node(visit),
            Self::Chain(first, rest) => {
                first.each_node(visit);
                rest.iter().for_each(|(_, operand)| operand.each_node(visit));
            }
            Self::Cases(cases, otherwise) => (&cases[..], &**otherwise).each_node(visit),
        }
        visit(Subexpression::Quantity(self));
    }
}

impl Visit for Guard {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        match self {
            Self::Holds(value) => value.each_node(visit),
            Self::Compare(_, left, right) => (&**left, &**right).each_node(visit),
            Self::Not(inner) => inner.each_node(visit),
            Self::All(parts) | Self::Any(parts) => parts.each_node(visit),
        }
        visit(Subexpression::Guard);
    }
}

impl Visit for Distribution {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        match self {
            Self::Kets(kets) | Self::Weighted(kets) => kets.each_node(visit),
            Self::Item(rows, index) => (rows, index).each_node(visit),
            Self::Bernoulli(chance) => chance.each_node(visit),
            Self::OnBelief(expectations, inner) => (&expectations[..], &**inner).each_node(visit),
            Self::Uniform(low, high) => (low, high).each_node(visit),
            Self::Binomial(trials, chance) => (trials, chance).each_node(visit),
            Self::Cases(cases, otherwise) => (&cases[..], &**otherwise).each_node(visit),
        }
        visit(Subexpression::Distribution);
    }
}

/// Visits the expressions that the statement itself evaluates in a run. Those in its blocks are left out,
/// and so are a loop's invariant and its number of rounds.
impl Visit for StatementKind {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        match self {
            Self::Skip | Self::Tick | Self::Diverge | Self::Choose { .. } => {}
            Self::Assign { value, .. } | Self::Observe { value, .. } | Self::Condition(value) => {
                value.each_node(visit)
            }
            Self::Sample { distribution, .. } => distribution.each_node(visit),
            Self::If { cases, .. } => {
                cases.iter().for_each(|(guard, _)| guard.item.each_node(visit))
            }
            Self::While { bound, guard, .. } => (bound.as_slice(), &guard.item).each_node(visit),
            Self::Reward { amount, .. } => amount.item.each_node(visit),
            Self::Discount(factor) => factor.each_node(visit),
        }
    }
}
