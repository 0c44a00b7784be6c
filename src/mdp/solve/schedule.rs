//! Which method works on a system, and for how long. Work is counted, so every run is the same.

use super::Method;
use super::accelerate::Acceleration;
use super::eliminate::eliminate;
use super::iterate::{Iteration, Progress};
use super::system::System;
use super::tolerance::{Enclosure, Tolerance};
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

pub(super) struct Schedule<'a> {
    system: &'a System<'a>,
    budget: &'a Budget,
    /// What is aimed at, and the looser tolerance that will do where rounding is in the way.
    tolerances: (Tolerance, Tolerance),
    iterations: Option<(Iteration<'a>, Option<Acceleration<'a>>)>,
    pub enclosure: Enclosure,
    /// The fuel spent so far.
    pub work: u64,
}

impl<'a> Schedule<'a> {
    pub fn new(system: &'a System, tolerances: (Tolerance, Tolerance), budget: &'a Budget) -> Self {
        let values = vec![Bounds::UNKNOWN; system.graph.node_count()];
        Self {
            system,
            budget,
            tolerances,
            iterations: None,
            work: 0,
            enclosure: Enclosure { values, policy: None },
        }
    }

    pub fn is_good_enough(&self) -> bool {
        self.tolerances.1.is_met(&self.enclosure.values)
    }

    pub fn has_iterated(&self) -> bool {
        self.iterations.is_some()
    }

    /// Narrows the enclosure. Where doubles fail, `exactly` gets a try, and tells if it succeeded.
    pub fn run(
        &mut self,
        method: Method,
        exactly: impl Fn(&mut Enclosure) -> Result<bool, Limit>,
    ) -> Result<(), Stop<Spent>> {
        match (method, self.enclosure.values.len()) {
            (_, 0) => return Ok(()),
            (Method::ValueIteration, _) => return self.iterate_to_the_end(),
            (Method::Elimination, _) | (_, ..=SMALL) => _ = self.eliminate(u64::MAX)?,
            _ => self.take_turns()?,
        }
        if self.is_good_enough() || exactly(&mut self.enclosure)? || method != Method::Auto {
            return Ok(());
        }
        // Iteration is no better at rounding, so it helps only where elimination proved nothing.
        let unproved = self.enclosure.values.iter().any(|value| value.width() > value.lower);
        if unproved { self.iterate_to_the_end() } else { Ok(()) }
    }

    fn take_turns(&mut self) -> Result<(), Stop<Spent>> {
        for sweeps in turns() {
            let before = self.change();
            match self.iterate(sweeps)? {
                Progress::Met => break,
                Progress::Stalled if self.is_good_enough() || sweeps > LAST_TURN => break,
                Progress::Unfinished if self.change() < PROMISING * before => continue,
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
            if self.iterate(sweeps)? != Progress::Unfinished {
                break;
            }
        }
        Ok(())
    }

    /// Acceleration is usually far faster, but only plain iteration is sure to converge.
    fn iterate(&mut self, sweeps: u64) -> Result<Progress, Stop<Spent>> {
        let fuel = &mut Fuel::unlimited(self.budget);
        let progress = self.sweep(sweeps, fuel);
        self.work += fuel.spent();
        progress
    }

    fn sweep(&mut self, sweeps: u64, fuel: &mut Fuel) -> Result<Progress, Stop<Spent>> {
        let (system, tolerance) = (self.system, self.tolerances.0);
        let (plain, fast) = self.iterations.get_or_insert_with(|| (Iteration::new(system), None));
        let fits = fast.is_some() || self.budget.reserve(Acceleration::bytes(system)).is_ok();
        let progress =
            plain.run(if fits { WARM_UP.max(sweeps / 8) } else { sweeps }, tolerance, fuel);
        self.enclosure.narrow(&plain.bounds());
        if progress? != Progress::Unfinished || !fits {
            return progress;
        }
        let fast = fast
            .get_or_insert_with(|| Acceleration::new(system, &self.enclosure.values, tolerance));
        while let Some(proved) = fast.next(sweeps, fuel)? {
            self.enclosure.narrow(&proved);
            if tolerance.is_met(&self.enclosure.values) {
                return Ok(Progress::Met);
            }
            plain.resume_from(&self.enclosure.values);
        }
        Ok(if fast.is_spent() { Progress::Stalled } else { Progress::Unfinished })
    }

    fn change(&self) -> f64 {
        self.acceleration().map_or(1.0, |fast| fast.change)
    }

    fn acceleration(&self) -> Option<&Acceleration<'a>> {
        self.iterations.as_ref()?.1.as_ref()
    }

    /// Tells whether elimination came to its end within the allowance.
    fn eliminate(&mut self, allowance: u64) -> Result<bool, Limit> {
        let enclosures = self.acceleration().map_or(&self.enclosure.values, |fast| &fast.guess);
        let policy = self.system.greedy(enclosures, |bounds| bounds.lower);
        let fuel = &mut Fuel::new(self.budget, allowance);
        let outcome = eliminate(self.system, policy, &mut self.enclosure, self.tolerances.0, fuel);
        self.work += fuel.spent();
        Ok(Stop::allow(outcome)?.is_some())
    }
}

fn turns() -> impl Iterator<Item = u64> {
    std::iter::successors(Some(FIRST_TURN), |sweeps| sweeps.checked_mul(4))
}
