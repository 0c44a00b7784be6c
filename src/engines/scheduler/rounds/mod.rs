//! Runs a round of several engines at once, with the same outcome on any number of threads.
//!
//! Each round starts from what was known before all of them. The rounds have an order, and once one of them answers the
//! queries by itself, the later ones are cancelled. Their engines fall back to what they reported before, whether they had
//! begun, or even finished.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rayon::prelude::*;

use super::remains::Remains;
use super::schedule::{Entrant, Slot};
use super::turns::FRACTION_WORK;
use super::{Analysis, OnProgress};
use crate::base::budget::{Budget, Limit};
use crate::base::caps::with_stack;
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{Enclosure, EngineError, Turn};

/// Rounds run at once only if the memory in use may grow by this multiple of itself. Otherwise several engines could reach
/// the limit together, where one could go on in the memory that another frees.
const HEADROOM: u64 = 2;

/// How an engine's round ended.
pub(super) struct Round {
    /// An index into the entrants.
    pub entrant: usize,
    /// The engine's bounds before the round.
    pub before: Vec<Bounds>,
    pub stop: Option<Stop<EngineError>>,
}

impl Analysis<'_> {
    /// Gives the engine of each slot a round. Returns the rounds that count, in the order of the slots.
    pub(super) fn run_rounds(
        &mut self,
        slots: &[Slot],
        wanted: &[Option<Precision>],
        budget: &Budget,
        progress: OnProgress<'_>,
    ) -> Vec<Round> {
        // After an early answer another engine may yet add a fraction. A policy must attain the common inner bound, which
        // may come from any engine.
        let may_cancel = self.work() >= FRACTION_WORK && !self.for_policy;
        let mut entrants = std::mem::take(&mut self.entrants);
        let remains = |slot: &Slot| Remains::new(&*entrants[slot.entrant].solver, &self.task.goals);
        let reported: Vec<_> = slots[1..].iter().map(remains).collect();
        let cancelled: Vec<Arc<AtomicBool>> = slots.iter().map(|_| Arc::default()).collect();
        let is_at_limit = AtomicBool::new(false);
        let run = |(place, entrant): (usize, &mut Entrant<'_>)| {
            if cancelled[place].load(Relaxed) || is_at_limit.load(Relaxed) {
                return None;
            }
            let turn = Turn {
                budget: &budget.clone().or_cancel(cancelled[place].clone()),
                allowance: slots[place].allowance,
                wanted: &self.wanted_of(wanted, entrant),
                known: &self.known,
                progress: &|states| self.report(progress, states),
            };
            let before = entrant.own_bounds();
            let stop = with_stack(|| entrant.solver.round(&turn)).err();
            let later = &cancelled[place + 1..];
            if matches!(stop, Some(Stop::Limit(Limit::Time | Limit::Memory))) {
                is_at_limit.store(true, Relaxed);
            }
            if may_cancel && !later.is_empty() && self.is_answered_by(entrant, turn.budget) {
                later.iter().for_each(|flag| flag.store(true, Relaxed));
            }
            Some(Round { entrant: slots[place].entrant, before, stop })
        };
        let mut idle: Vec<_> = entrants.iter_mut().map(Some).collect();
        let take = |slot: &Slot| idle[slot.entrant].take().expect("an engine has one slot");
        let working: Vec<_> = slots.iter().map(take).enumerate().collect();
        let mut rounds: Vec<_> =
            if slots.len() > 1 && budget.reserve(HEADROOM * budget.memory_used()).is_ok() {
                working.into_par_iter().with_max_len(1).map(run).collect()
            } else {
                working.into_iter().map(run).collect()
            };
        for (place, remains) in (1..).zip(reported).filter(|it| cancelled[it.0].load(Relaxed)) {
            (entrants[slots[place].entrant].solver, rounds[place]) = (Box::new(remains), None);
        }
        self.entrants = entrants;
        rounds.into_iter().flatten().collect()
    }

    /// Whether an engine's own bounds are the narrowest on every goal, and good enough for every answer.
    fn is_answered_by(&self, entrant: &Entrant<'_>, budget: &Budget) -> bool {
        let own: &[Enclosure] = entrant.solver.enclosures();
        let mut goals = self.task.goals.iter().zip(own).zip(&self.known);
        let mut values = self.combinations.iter().map(|it| it.value(self.task.flow, own, budget));
        goals.all(|((&goal, own), known)| {
            entrant.can_bound(goal) && own.bounds.width() <= known.bounds.width()
        }) && values.all(|value| value.is_ok_and(|it| self.is_met(&it)))
    }
}

#[cfg(test)]
mod tests;
