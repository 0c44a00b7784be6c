//! The latest guess at the work that the unfolding needs to close. The engines of a task share it, so
//! that they give way to an unfolding that will close, and only to that.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::budget::{Budget, Limit};

/// The most work that an unfolding gets to close in, once the precision is met.
pub(crate) const CLOSING_WORK: u64 = 3_000_000_000;
/// The factors by which a guess may be too high, and too low.
const TOO_HIGH: u64 = 2;
const TOO_LOW: u64 = 8;

#[derive(Default)]
pub(crate) struct Forecast {
    /// 0 if there is no guess.
    work: AtomicU64,
    lacks_time: AtomicBool,
    lacks_memory: AtomicBool,
}

impl Forecast {
    /// Takes the work that is done, and a new guess at the factor by which it must grow. With none, the
    /// old guess stands until it is refuted.
    pub fn revise(&self, done: u64, growth: Option<f64>, budget: &Budget) {
        let old = Some(self.work.load(Relaxed)).filter(|&work| work > done / TOO_LOW);
        let work = growth.map(|growth| (growth * done as f64) as u64).or(old);
        let to_go = work.unwrap_or(0).saturating_sub(done);
        // A unit of work takes more than a byte, and two nanoseconds on a fast machine with many cores.
        let is_late = budget.remaining().is_some_and(|left| Duration::from_nanos(to_go) > left / 2);
        self.lacks_time.store(is_late, Relaxed);
        self.lacks_memory.store(budget.reserve(to_go) == Err(Limit::Memory), Relaxed);
        self.work.store(work.unwrap_or(0), Relaxed);
    }

    /// The work, if it may be within [`CLOSING_WORK`].
    pub fn feasible_work(&self) -> Option<u64> {
        Some(self.work.load(Relaxed)).filter(|work| (1..=TOO_HIGH * CLOSING_WORK).contains(work))
    }

    /// Whether memory would run out before it closes.
    pub fn lacks_memory(&self) -> bool {
        self.lacks_memory.load(Relaxed)
    }

    /// Whether it may close within that work and the budget, if there is a guess.
    pub fn closes(&self) -> Option<bool> {
        let is_within_budget = !self.lacks_time.load(Relaxed) && !self.lacks_memory();
        (self.work.load(Relaxed) > 0).then(|| self.feasible_work().is_some() && is_within_budget)
    }
}
