//! Walks over the core program.

use super::{Block, Distribution, Guard, Quantity, Statement, StatementKind, Value, VarId};
use crate::base::poll;

/// Calls `visit` on each statement of a block and all within them, in source order.
pub(crate) fn statements<'a>(block: &'a [Statement], visit: &mut impl FnMut(&'a Statement)) {
    for statement in block {
        poll::step();
        visit(statement);
        match &statement.kind {
            StatementKind::If { cases, otherwise } => {
                cases.iter().for_each(|(_, body)| statements(body, visit));
                statements(otherwise, visit);
            }
            StatementKind::While { body, .. } => statements(body, visit),
            StatementKind::Choose { options } => {
                options.iter().for_each(|(_, body)| statements(body, visit))
            }
            _ => {}
        }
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
pub(crate) fn replace(block: &mut Block, change: &mut impl FnMut(Statement, &mut Block)) {
    for mut statement in std::mem::take(block) {
        poll::step();
        statement.kind.each_block_mut(|body| replace(body, change));
        change(statement, block);
    }
}

impl StatementKind {
    /// Calls `visit` on each block directly within the statement.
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

/// A part of the program that reads variables.
pub(crate) trait Reads {
    /// Calls `visit` on each occurrence of a variable.
    fn each_read(&self, visit: &mut dyn FnMut(VarId));

    /// The variables read, sorted, each once.
    fn reads(&self) -> Vec<VarId> {
        let mut variables = Vec::new();
        self.each_read(&mut |variable| variables.push(variable));
        variables.sort_unstable();
        variables.dedup();
        variables
    }
}

impl<T: Reads> Reads for [T] {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        self.iter().for_each(|part| part.each_read(visit));
    }
}

impl<A: Reads, B: Reads> Reads for (A, B) {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        self.0.each_read(visit);
        self.1.each_read(visit);
    }
}

impl<T: Reads + ?Sized> Reads for &T {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        (**self).each_read(visit);
    }
}

impl Reads for Value {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        poll::step();
        match self {
            Self::Natural(_) | Self::Symbol(_) | Self::Free(_) => {}
            Self::Var(variable) => visit(*variable),
            Self::Not(inner) => inner.each_read(visit),
            Self::Chain(first, rest) => {
                first.each_read(visit);
                rest.iter().for_each(|(_, operand)| operand.each_read(visit));
            }
            Self::Compare(_, left, right) => (&**left, &**right).each_read(visit),
            Self::Item(table, index) => (table, &**index).each_read(visit),
            Self::Checked(check) => (&check.plus, &check.minus).each_read(visit),
            Self::ArgMax(items) => items.each_read(visit),
            Self::All(parts) | Self::Any(parts) => parts.each_read(visit),
            Self::Cases(cases, otherwise) => (&cases[..], &**otherwise).each_read(visit),
        }
    }
}

impl Reads for Quantity {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        match self {
            Self::Number(_) | Self::Free(_) => {}
            Self::Var(variable) => visit(*variable),
            Self::Ex(value) => value.each_read(visit),
            Self::Indicator(guard) => guard.each_read(visit),
            Self::Item(table, index) => (table, &**index).each_read(visit),
            Self::Pow(base, exponent) => (&**base, &**exponent).each_read(visit),
            Self::ArgMax(items) => items.each_read(visit),
            Self::Chain(first, rest) => {
                first.each_read(visit);
                rest.iter().for_each(|(_, operand)| operand.each_read(visit));
            }
            Self::Cases(cases, otherwise) => (&cases[..], &**otherwise).each_read(visit),
        }
    }
}

impl Reads for Guard {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        match self {
            Self::Holds(value) => value.each_read(visit),
            Self::Compare(_, left, right) => (&**left, &**right).each_read(visit),
            Self::Not(inner) => inner.each_read(visit),
            Self::All(parts) | Self::Any(parts) => parts.each_read(visit),
        }
    }
}

impl Reads for Distribution {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        match self {
            Self::Kets(kets) | Self::Weighted(kets) => kets.each_read(visit),
            Self::Item(rows, index) => (rows, index).each_read(visit),
            Self::Bernoulli(chance) => chance.each_read(visit),
            Self::Uniform(low, high) => (low, high).each_read(visit),
            Self::Binomial(trials, chance) => (trials, chance).each_read(visit),
            Self::Cases(cases, otherwise) => (&cases[..], &**otherwise).each_read(visit),
        }
    }
}

/// A part of the program whose copies count against a limit.
pub(crate) trait Size {
    /// The number of its nodes. A table is shared, and counts as one.
    fn size(&self) -> usize;
}

impl<T: Size> Size for [T] {
    fn size(&self) -> usize {
        self.iter().map(T::size).sum()
    }
}

impl<A: Size, B: Size> Size for (A, B) {
    fn size(&self) -> usize {
        self.0.size() + self.1.size()
    }
}

impl Size for Value {
    fn size(&self) -> usize {
        1 + match self {
            Self::Natural(_) | Self::Symbol(_) | Self::Var(_) | Self::Free(_) => 0,
            Self::Not(inner) | Self::Item(_, inner) => inner.size(),
            Self::Chain(first, rest) => {
                first.size() + rest.iter().map(|each| each.1.size()).sum::<usize>()
            }
            Self::Compare(_, left, right) => left.size() + right.size(),
            Self::All(parts) | Self::Any(parts) => parts.size(),
            Self::Cases(cases, otherwise) => cases.size() + otherwise.size(),
            Self::Checked(check) => check.plus.size() + check.minus.size(),
            Self::ArgMax(items) => items.size(),
        }
    }
}

impl Size for Quantity {
    fn size(&self) -> usize {
        1 + match self {
            Self::Number(_) | Self::Var(_) | Self::Free(_) => 0,
            Self::Ex(value) => value.size(),
            Self::Item(_, index) => index.size(),
            Self::Indicator(guard) => guard.size(),
            Self::Chain(first, rest) => {
                first.size() + rest.iter().map(|each| each.1.size()).sum::<usize>()
            }
            Self::Cases(cases, otherwise) => cases.size() + otherwise.size(),
            Self::Pow(base, exponent) => base.size() + exponent.size(),
            Self::ArgMax(items) => items.size(),
        }
    }
}

impl Size for Guard {
    fn size(&self) -> usize {
        1 + match self {
            Self::Holds(value) => value.size(),
            Self::Compare(_, left, right) => left.size() + right.size(),
            Self::Not(inner) => inner.size(),
            Self::All(parts) | Self::Any(parts) => parts.size(),
        }
    }
}
