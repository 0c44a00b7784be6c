//! A belief whose factors are in a [`Workspace`](super::Workspace), so that a copy is cheap.

use smallvec::SmallVec;

use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::lang::core::{Value, VarId};
use crate::semantics::flow::{Flow, eval};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Slot {
    Known(u64),
    /// The variable is in the workspace's factor with this index.
    Uncertain(u32),
}

/// A variable and its slot in 16 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct PackedSlot {
    variable: VarId,
    known: bool,
    content: u64,
}

impl PackedSlot {
    #[inline]
    fn new(variable: VarId, slot: Slot) -> Self {
        match slot {
            Slot::Known(content) => Self { variable, known: true, content },
            Slot::Uncertain(part) => Self { variable, known: false, content: part.into() },
        }
    }

    #[inline]
    fn slot(self) -> Slot {
        if self.known { Slot::Known(self.content) } else { Slot::Uncertain(self.content as u32) }
    }
}

/// A slot for each variable, sorted by variable. A variable that is absent is 0.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct WorkingBelief(SmallVec<[PackedSlot; 6]>);

impl Clone for WorkingBelief {
    #[inline]
    fn clone(&self) -> Self {
        Self(SmallVec::from_slice(&self.0))
    }
}

impl WorkingBelief {
    /// Appends a variable regardless of the order. The caller must call [`Self::sort`] before the belief is read.
    #[inline]
    pub(super) fn push(&mut self, variable: VarId, slot: Slot) {
        self.0.push(PackedSlot::new(variable, slot));
    }

    #[inline]
    pub(super) fn sort(&mut self) {
        self.0.sort_unstable_by_key(|entry| entry.variable);
    }

    #[inline]
    pub(super) fn slots(&self) -> impl Iterator<Item = (VarId, Slot)> {
        self.0.iter().map(|entry| (entry.variable, entry.slot()))
    }

    #[inline]
    fn find(&self, variable: VarId) -> Result<usize, usize> {
        let entries = &self.0[..];
        // Most lists are a few entries long, and a linear scan is then quicker than a binary search.
        let at = match entries.len() {
            ..=8 => entries.iter().take_while(|entry| entry.variable < variable).count(),
            _ => entries.partition_point(|entry| entry.variable < variable),
        };
        if entries.get(at).is_some_and(|entry| entry.variable == variable) {
            Ok(at)
        } else {
            Err(at)
        }
    }

    #[inline]
    pub(super) fn slot(&self, variable: VarId) -> Slot {
        self.find(variable).map_or(Slot::Known(0), |at| self.0[at].slot())
    }

    /// The value of a variable that is known, as every observable one is.
    #[inline]
    pub fn value(&self, variable: VarId) -> u64 {
        match self.slot(variable) {
            Slot::Known(value) => value,
            Slot::Uncertain(_) => unreachable!("the checker keeps hidden variables out of sight"),
        }
    }

    #[inline]
    pub fn assign(&mut self, variable: VarId, value: u64) {
        self.put(variable, Slot::Known(value));
    }

    /// Runs an assignment to an observable variable.
    #[inline]
    pub fn evaluate(
        &mut self,
        flow: &Flow,
        (target, value): (VarId, &Value),
        span: Span,
    ) -> Result<(), Diagnostic> {
        let valuation = &|variable| self.value(variable);
        let result = eval::value(value, valuation)
            .map_err(|fault| flow.fault(fault, span, value, valuation))?;
        flow.check_range((target, result), span, value, valuation)?;
        self.assign(target, result);
        Ok(())
    }

    /// Sets the slot of a variable. An entry that becomes 0 stays in the list, because removing entries would make
    /// long programs take quadratic time.
    #[inline]
    pub(super) fn put(&mut self, variable: VarId, slot: Slot) {
        match self.find(variable) {
            Ok(at) => self.0[at] = PackedSlot::new(variable, slot),
            Err(_) if slot == Slot::Known(0) => {}
            Err(at) if at == self.0.len() => self.push(variable, slot),
            Err(at) => self.0.insert(at, PackedSlot::new(variable, slot)),
        }
    }
}
