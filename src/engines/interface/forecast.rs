//! An estimate of the work that it takes to list all reachable beliefs of a task, which *closes* its
//! model and gives the exact value.
//!
//! An engine that can estimate this work revises the forecast, and any engine may read it. One that only
//! approximates asks for less work while the exact value is within reach. No bound rests on the
//! forecast.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::budget::{Budget, Limit};

/// The most work that is spent on listing all beliefs once the precision is met.
pub(crate) const CLOSING_WORK: u64 = 3_000_000_000;
/// An estimate may be too high by this factor.
const TOO_HIGH: u64 = 2;
/// An estimate counts as refuted once this multiple of it has been spent.
const TOO_LOW: u64 = 8;

/// The latest estimate, which the engines of a task share.
#[derive(Default)]
pub(crate) struct Forecast {
    /// The estimated total work, or 0 if there is no estimate.
    work: AtomicU64,
    lacks_time: AtomicBool,
    lacks_memory: AtomicBool,
}

impl Forecast {
    /// Takes the work `done` so far on listing beliefs, and a new estimate of the factor by which it
    /// must grow. Without a new estimate, the old one stands until it is refuted.
    pub fn revise(&self, done: u64, growth: Option<f64>, budget: &Budget) {
        let old = Some(self.work.load(Relaxed)).filter(|&work| work > done / TOO_LOW);
        let work = growth.map(|growth| (growth * done as f64) as u64).or(old);
        let to_go = work.unwrap_or(0).saturating_sub(done);
        // These checks are optimistic: a unit of work takes more than a byte of memory, and at least two
        // nanoseconds even on a fast machine with many cores.
        let is_late = budget.remaining().is_some_and(|left| Duration::from_nanos(to_go) > left / 2);
        self.lacks_time.store(is_late, Relaxed);
        self.lacks_memory.store(budget.reserve(to_go) == Err(Limit::Memory), Relaxed);
        self.work.store(work.unwrap_or(0), Relaxed);
    }

    /// The estimated work, if the true work may be within [`CLOSING_WORK`].
    pub fn feasible_work(&self) -> Option<u64> {
        Some(self.work.load(Relaxed)).filter(|work| (1..=TOO_HIGH * CLOSING_WORK).contains(work))
    }

    /// Whether memory would run out before all beliefs are listed.
    pub fn lacks_memory(&self) -> bool {
        self.lacks_memory.load(Relaxed)
    }

    /// Whether all beliefs can probably be listed within [`CLOSING_WORK`] and the budget. `None` if
    /// there is no estimate.
    pub fn closes(&self) -> Option<bool> {
        let is_within_budget = !self.lacks_time.load(Relaxed) && !self.lacks_memory();
        (self.work.load(Relaxed) > 0).then(|| self.feasible_work().is_some() && is_within_budget)
    }
}
