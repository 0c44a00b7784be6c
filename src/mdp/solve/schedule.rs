//! Alternates iteration and elimination on one system, in ever longer turns, until one of them succeeds.
//! Turns are measured in work and not in time, so the same input gives the same bounds.

use super::Method;
use super::accelerate::Acceleration;
use super::eliminate::eliminate;
use super::iterate::{Iteration, IterationStatus};
use super::system::System;
use super::tolerance::{NodeBounds, Tolerance};
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::Bounds;
use crate::base::stop::Stop;

/// Up to this many nodes, elimination is cheap however dense it gets.
const SMALL: usize = 48;
/// The accelerated sweeps of the first turn. Each further turn is four times as long.
const FIRST_TURN: u64 = 64;
/// The plain sweeps that come before any others.
const WARM_UP: u64 = 12;
/// Elimination gets no turn while each turn of iteration shrinks the residual by this factor.
const PROMISING: f64 = 1e-4;
/// Elimination gets longer turns when a turn of iteration shrinks the residual by less than this.
const CRAWLING: f64 = 1e-1;
/// Once iteration has stalled, elimination gets turns up to this length.
const LAST_TURN: u64 = 4096;
/// The work allowed for each last resort where elimination in doubles fails: a few seconds.
const LAST_RESORT: u64 = 200_000_000;

/// How close the bounds of a system should be.
#[derive(Clone, Copy)]
pub(super) struct Tolerances {
    pub aim: Tolerance,
    /// A looser tolerance, which will do if rounding keeps the bounds from the aim.
    pub enough: Tolerance,
}

pub(super) struct Schedule<'a> {
    system: &'a System<'a>,
    budget: &'a Budget,
    tolerances: Tolerances,
    /// Each kind of iteration is started when it first gets a turn, and is resumed in later ones.
    plain: Option<Iteration<'a>>,
    accelerated: Option<Acceleration<'a>>,
    pub known: NodeBounds,
    /// The fuel spent so far.
    pub work: u64,
}

impl<'a> Schedule<'a> {
    pub fn new(system: &'a System, tolerances: Tolerances, budget: &'a Budget) -> Self {
        let values = vec![Bounds::UNKNOWN; system.graph.node_count()];
        Self {
            system,
            budget,
            tolerances,
            plain: None,
            accelerated: None,
            work: 0,
            known: NodeBounds { values, policy: None },
        }
    }

    pub fn is_good_enough(&self) -> bool {
        self.tolerances.enough.is_met(&self.known.values)
    }

    pub fn has_iterated(&self) -> bool {
        self.plain.is_some()
    }

    /// Narrows the known bounds. If doubles cannot make them good enough, `exactly` gets a try, and
    /// returns whether it succeeded.
    pub fn run(
        &mut self,
        method: Method,
        exactly: impl Fn(&mut NodeBounds, &mut Fuel) -> Result<bool, Limit>,
    ) -> Result<(), Stop<Spent>> {
        match (method, self.known.values.len()) {
            (_, 0) => return Ok(()),
            (Method::ValueIteration, _) => return self.iterate_to_the_end(),
            (Method::Elimination, _) | (_, ..=SMALL) => _ = self.eliminate(u64::MAX)?,
            _ => self.take_turns()?,
        }
        if self.is_good_enough() {
            return Ok(());
        }
        let fuel = &mut Fuel::new(self.budget, LAST_RESORT);
        let is_solved = exactly(&mut self.known, fuel);
        self.work += fuel.spent();
        // Iteration loses as much to rounding as elimination does, so it helps only if elimination
        // proved next to nothing.
        let unproved = self.known.values.iter().any(|value| value.width() > value.lower);
        if is_solved? || method != Method::Auto || !unproved {
            return Ok(());
        }
        // If a cycle is left with a chance too small for doubles, the bounds creep for ever, and the caller could do nothing else.
        let end = self.work + LAST_RESORT;
        for sweeps in turns() {
            let status = self.iterate(sweeps)?;
            if status != IterationStatus::Unfinished || sweeps >= LAST_TURN && self.work >= end {
                break;
            }
        }
        Ok(())
    }

    fn take_turns(&mut self) -> Result<(), Stop<Spent>> {
        for sweeps in turns() {
            let before = self.change();
            match self.iterate(sweeps)? {
                IterationStatus::Met => break,
                IterationStatus::Stalled if self.is_good_enough() || sweeps > LAST_TURN => break,
                IterationStatus::Unfinished if self.change() < PROMISING * before => continue,
                _ => {}
            }
            // Elimination foresees most failures early, so a long turn seldom costs its length.
            let weight = if self.change() > CRAWLING * before { 8 } else { 4 };
            match self.eliminate(sweeps.saturating_mul(weight * self.system.graph.size() as u64)) {
                Ok(true) => break,
                Ok(false) => {}
                Err(Limit::Memory) => return self.iterate_to_the_end(),
                Err(limit) => return Err(limit.into()),
            }
        }
        Ok(())
    }

    fn iterate_to_the_end(&mut self) -> Result<(), Stop<Spent>> {
        for sweeps in turns() {
            if self.iterate(sweeps)? != IterationStatus::Unfinished {
                break;
            }
        }
        Ok(())
    }

    /// One turn of iteration, of both kinds: acceleration is usually far faster, but only plain
    /// iteration is sure to converge.
    fn iterate(&mut self, sweeps: u64) -> Result<IterationStatus, Stop<Spent>> {
        let fuel = &mut Fuel::unlimited(self.budget);
        let status = self.sweep(sweeps, fuel);
        self.work += fuel.spent();
        status
    }

    fn sweep(&mut self, sweeps: u64, fuel: &mut Fuel) -> Result<IterationStatus, Stop<Spent>> {
        let (system, tolerance) = (self.system, self.tolerances.aim);
        let plain = self.plain.get_or_insert_with(|| Iteration::new(system));
        let fast = &mut self.accelerated;
        let fits = fast.is_some() || self.budget.reserve(Acceleration::bytes(system)).is_ok();
        let status =
            plain.run(if fits { WARM_UP.max(sweeps / 8) } else { sweeps }, tolerance, fuel);
        self.known.narrow(&plain.bounds());
        if status? != IterationStatus::Unfinished || !fits {
            return status;
        }
        let fast =
            fast.get_or_insert_with(|| Acceleration::new(system, &self.known.values, tolerance));
        while let Some(proved) = fast.next(sweeps, fuel)? {
            self.known.narrow(&proved);
            if tolerance.is_met(&self.known.values) {
                return Ok(IterationStatus::Met);
            }
            plain.resume_from(&self.known.values);
        }
        Ok(if fast.is_spent() { IterationStatus::Stalled } else { IterationStatus::Unfinished })
    }

    /// The greatest relative change in the last accelerated sweep.
    fn change(&self) -> f64 {
        self.accelerated.as_ref().map_or(1.0, |fast| fast.change)
    }

    /// Tells whether elimination came to its end within the allowance.
    fn eliminate(&mut self, allowance: u64) -> Result<bool, Limit> {
        let values = self.accelerated.as_ref().map_or(&self.known.values, |fast| &fast.guess);
        let policy = self.system.greedy(values, |bounds| bounds.lower);
        let fuel = &mut Fuel::new(self.budget, allowance);
        let outcome = eliminate(self.system, policy, &mut self.known, self.tolerances.aim, fuel);
        self.work += fuel.spent();
        Ok(Stop::allow(outcome)?.is_some())
    }
}

fn turns() -> impl Iterator<Item = u64> {
    std::iter::successors(Some(FIRST_TURN), |sweeps| sweeps.checked_mul(4))
}
