//! The note after a limit on time or memory, which says what keeps the bounds apart and what would help.

use super::{Analysis, Engine};
use crate::base::argument::{EXACT, MAX_MEMORY, POLICY, PRECISION};
use crate::base::budget::Limit;

/// A longer run is recommended only if it needs at most this many times the work so far.
const FEASIBLE: f64 = 1000.0;

impl Analysis<'_> {
    /// The note for the first answer that is not precise enough, if time or memory ran out.
    pub(super) fn advice(&self) -> Option<String> {
        let stopped = matches!(self.limit, Some(Limit::Time | Limit::Memory));
        let mut answers = self.combinations.iter().zip(&self.values);
        let (combination, value) = answers.find(|(_, value)| stopped && !self.is_met(value))?;
        let engine = self.sources[combination.main_goal()].engine;
        let entrant = self.entrants.iter().find(|it| it.engine == engine)?;
        let (cause, bounds) = (entrant.solver.obstacle()?, value.bounds);
        let reached =
            bounds.width() / self.task.options.precision.tolerance(bounds.least_magnitude());
        let reached = reached * self.task.options.precision.tolerance(1.0);
        // Figures are rounded up to powers of ten, so that the points of a sweep mostly share one note.
        let power = |number: f64| number.log10().ceil();
        let times = |factor: f64| 10_f64.powf(power(factor).max(1.0));
        let cure = match entrant.work_to_go() {
            _ if bounds.width().is_infinite() => {
                "an `invariant` on the loop, `while^n` or a `discount` would give a finite bound"
                    .to_owned()
            }
            _ if let Some(work) = self.task.forecast.feasible_work() => format!(
                "the beliefs are finitely many, and up to {} times the work should list them all{}",
                times(work as f64 / self.work() as f64),
                if self.task.forecast.lacks_memory() {
                    format!(", with a higher {MAX_MEMORY}")
                } else {
                    String::new()
                }
            ),
            _ if self.task.is_finite
                && engine == Engine::Unfold
                && self.task.forecast.closes().is_none() =>
            {
                "the beliefs are finitely many, so enough time and memory would list them all"
                    .to_owned()
            }
            _ if self.task.options.exact => {
                format!("a fraction may be out of reach, so leave out {EXACT}")
            }
            _ if reached > 0.1 && self.task.flow.program.has_choose() => {
                format!("more time will hardly help; {POLICY} writes the best controller so far")
            }
            _ if reached > 0.1 => {
                "more time will hardly help; `pblimp simulate` gives an estimate".to_owned()
            }
            Some(factor) if factor <= FEASIBLE => format!(
                "up to {} times the work should do, and {PRECISION} 1e{} is met now",
                times(factor),
                power(reached)
            ),
            _ => format!(
                "more time will help little, and {PRECISION} 1e{} is met now",
                power(reached)
            ),
        };
        Some(format!(
            "the gap on {} stays open as {cause}; {cure}",
            self.task.flow.asked[combination.query].query.name
        ))
    }
}
