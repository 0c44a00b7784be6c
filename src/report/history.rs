//! The bounds that a run had along its way.

use std::cell::RefCell;

use crate::analysis::{Analysis, Progress};
use crate::budget::Budget;
use crate::diagnostic::Diagnostic;
use crate::number::Bounds;

/// The number of states and the bounds of every answer, each time that the bounds changed.
#[derive(Clone, Debug, Default)]
pub(crate) struct History(pub Vec<(usize, Vec<Bounds>)>);

impl History {
    /// Runs an analysis, and adds its progress.
    pub fn record(
        &mut self,
        analysis: &mut Analysis<'_>,
        budget: &Budget,
        watch: &dyn Fn(Progress<'_>),
    ) -> Result<(), Diagnostic> {
        let this = RefCell::new(self);
        analysis.run(budget, &|progress| {
            this.borrow_mut().add(progress.states, progress.bounds);
            watch(progress);
        })?;
        let bounds: Vec<_> = analysis.answers().iter().map(|answer| answer.bounds).collect();
        this.into_inner().add(analysis.unfolding().mdp().state_count(), &bounds);
        Ok(())
    }

    /// Engines take turns on models of different sizes, so this keeps the largest size and the best bounds so far.
    pub fn add(&mut self, states: usize, bounds: &[Bounds]) {
        let unknown = (1, vec![Bounds::UNKNOWN; bounds.len()]);
        let (most, known) = self.0.last().unwrap_or(&unknown);
        let best: Vec<_> = known.iter().zip(bounds).map(|(old, &new)| old.meet(new)).collect();
        if best != *known {
            self.0.push((states.max(*most), best));
        }
    }
}
