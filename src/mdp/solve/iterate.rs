//! Gauss-Seidel value iteration from both sides.

use super::system::System;
use super::tolerance::Tolerance;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::Bounds;
use crate::base::stop::Stop;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IterationStatus {
    /// The bounds meet the tolerance.
    Met,
    /// More sweeps would change nothing.
    Stalled,
    Unfinished,
}

/// Interval iteration on one system.
///
/// If no upper bound is known to start from, the upper ends first *climb* from below, overshooting a
/// little at each step. Once a whole sweep raises none, they are inductive, and so bound the least fixed
/// point.
pub(super) struct Iteration<'a> {
    system: &'a System<'a>,
    values: Vec<Bounds>,
    climbing: bool,
    sweeps: u64,
    /// The last sweep that raised a lower end.
    last_rise: u64,
}

impl<'a> Iteration<'a> {
    pub fn new(system: &'a System<'a>) -> Self {
        let climbing = system.ceiling == f64::INFINITY;
        let start = Bounds { lower: 0.0, upper: if climbing { 0.0 } else { system.ceiling } };
        let values = vec![start; system.graph.node_count()];
        Self { system, values, climbing, sweeps: 0, last_rise: 0 }
    }

    /// The bounds that are proved so far. While the upper ends climb, they prove nothing.
    pub fn bounds(&self) -> Vec<Bounds> {
        let proved = |&value: &Bounds| Bounds { upper: f64::INFINITY, ..value };
        if self.climbing { self.values.iter().map(proved).collect() } else { self.values.clone() }
    }

    /// Goes on from sound bounds that another method found. They must be no wider than the present ones.
    pub fn resume_from(&mut self, values: &[Bounds]) {
        self.values.copy_from_slice(values);
        self.climbing = false;
    }

    /// Sweeps until the tolerance is met, or `limit` sweeps have been made in all.
    pub fn run(
        &mut self,
        limit: u64,
        tolerance: Tolerance,
        fuel: &mut Fuel,
    ) -> Result<IterationStatus, Stop<Spent>> {
        while self.sweeps < limit {
            self.sweeps += 1;
            let status = if self.climbing {
                self.climb(tolerance, fuel)?
            } else {
                self.narrow(tolerance, fuel)?
            };
            if status != IterationStatus::Unfinished {
                return Ok(status);
            }
        }
        Ok(IterationStatus::Unfinished)
    }

    fn climb(
        &mut self,
        tolerance: Tolerance,
        fuel: &mut Fuel,
    ) -> Result<IterationStatus, Stop<Spent>> {
        // The overshoots have a finite sum, so the values stay bounded.
        let overshoot = (0.125 / (self.sweeps as f64).powi(2)).max(4.0 * f64::EPSILON);
        let floor = tolerance.precision.tolerance(0.0);
        let (mut rose, mut climbed) = (false, false);
        self.system.sweep(&mut self.values, fuel, |old, new| {
            rose |= new.lower > old.lower;
            climbed |= new.upper > old.upper;
            let raised = new.upper + overshoot * (new.upper + floor);
            let upper = if new.upper > old.upper { raised } else { old.upper };
            Bounds { lower: old.lower.max(new.lower), upper }
        })?;
        self.climbing = climbed;
        if rose {
            self.last_rise = self.sweeps;
        }
        // If rounding adds more in a sweep than flows out of the component, the upper ends rise for ever.
        let endless = climbed && self.sweeps > 4 * self.last_rise + 64 + self.values.len() as u64;
        Ok(if endless { IterationStatus::Stalled } else { IterationStatus::Unfinished })
    }

    fn narrow(
        &mut self,
        tolerance: Tolerance,
        fuel: &mut Fuel,
    ) -> Result<IterationStatus, Stop<Spent>> {
        let mut changed = false;
        self.system.sweep(&mut self.values, fuel, |old, new| {
            let lower = if new.lower > old.lower { new.lower } else { old.lower };
            let upper = if new.upper < old.upper { new.upper } else { old.upper };
            changed |= (lower != old.lower) | (upper != old.upper);
            Bounds { lower, upper }
        })?;
        Ok(match (tolerance.is_met(&self.values), changed) {
            (true, _) => IterationStatus::Met,
            (false, true) => IterationStatus::Unfinished,
            (false, false) => IterationStatus::Stalled,
        })
    }
}
