//! Counts units of work. This lets inner loops poll the budget only now and then, and it lets an attempt be limited by
//! an amount of work instead of by time, so that it gives up at the same point on every run.

use crate::base::budget::{Budget, Limit};
use crate::base::stop::Stop;

/// The work between two polls of the budget. A unit is about ten nanoseconds.
const POLL: u64 = 1 << 14;

/// The error of a computation whose allowance of work ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spent;

impl Stop<Spent> {
    /// Turns running out of work into an absent result.
    pub fn allow<T>(result: Result<T, Self>) -> Result<Option<T>, Limit> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(Stop::Error(Spent)) => Ok(None),
            Err(Self::Limit(limit)) => Err(limit),
        }
    }
}

/// An allowance of work within a budget.
pub(crate) struct Fuel<'a> {
    pub budget: &'a Budget,
    allowance: u64,
    spent: u64,
    next_poll: u64,
}

impl<'a> Fuel<'a> {
    pub fn new(budget: &'a Budget, allowance: u64) -> Self {
        Self { budget, allowance, spent: 0, next_poll: POLL.min(allowance) }
    }

    pub fn unlimited(budget: &'a Budget) -> Self {
        Self::new(budget, u64::MAX)
    }

    #[inline]
    pub fn spend(&mut self, work: usize) -> Result<(), Stop<Spent>> {
        self.spent = self.spent.saturating_add(work as u64);
        if self.spent > self.next_poll { self.poll() } else { Ok(()) }
    }

    /// Like [`Self::spend`], for fuel that is [`Self::unlimited`].
    #[inline]
    pub fn charge(&mut self, work: usize) -> Result<(), Limit> {
        Stop::allow(self.spend(work)).map(drop)
    }

    /// Fails at once if `work` more units would exceed the allowance. It spends nothing.
    pub fn foresee(&self, work: usize) -> Result<(), Stop<Spent>> {
        if self.spent.saturating_add(work as u64) > self.allowance {
            Err(Stop::Error(Spent))
        } else {
            Ok(())
        }
    }

    pub fn spent(&self) -> u64 {
        self.spent
    }

    /// Multiplies the allowance.
    pub fn extend(&mut self, factor: u64) {
        self.allowance = self.allowance.saturating_mul(factor);
    }

    #[cold]
    fn poll(&mut self) -> Result<(), Stop<Spent>> {
        self.budget.check()?;
        self.next_poll = self.spent.saturating_add(POLL).min(self.allowance);
        if self.spent > self.allowance { Err(Stop::Error(Spent)) } else { Ok(()) }
    }
}
