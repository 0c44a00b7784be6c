//! Credits engines with the common bounds, where one gives the lower bound and another the upper one.

use super::Analysis;
use crate::base::number::{Bounds, Precision};

/// An engine is credited with the common bounds if these would be this many times as wide without it.
const NEEDED: f64 = 1.5;
/// A bound counts as moving if it has lately moved by this part of the common gap.
const MOVING: f64 = 1.0 / 16.0;

impl Analysis<'_> {
    /// The width by which an engine is judged on a goal, or 0 if it has no bounds on that goal.
    pub(super) fn judged_width(&self, index: usize, at: usize) -> f64 {
        let (goal, entrant) = (self.task.goals[at], &self.entrants[index]);
        match entrant.solver.enclosures()[at].bounds {
            own if !entrant.can_bound(goal) || own == goal.unknown().bounds => 0.0,
            _ if self.is_needed(index, at) => self.known[at].bounds.width(),
            own => own.width(),
        }
    }

    /// Whether the common bounds on a goal would be much wider without an engine.
    fn is_needed(&self, index: usize, at: usize) -> bool {
        let (goal, others) = (self.task.goals[at], self.entrants.iter().enumerate());
        let others = others.filter(|&(other, it)| other != index && it.can_bound(goal));
        let bounds = others.map(|(_, it)| it.solver.enclosures()[at].bounds);
        let without = bounds.fold(goal.unknown().bounds, Bounds::meet);
        without.width() > NEEDED * self.known[at].bounds.width()
    }

    /// Marks the engines that give one common bound of a wanted goal while another gives the other, and that still move
    /// their bound.
    pub(super) fn mark_moving_bounds(&mut self, wanted: &[Option<Precision>]) {
        self.entrants.iter_mut().for_each(|it| it.moves_one_bound = false);
        for at in (0..wanted.len()).filter(|&at| wanted[at].is_some()) {
            let needed = (0..self.entrants.len()).filter(|&index| self.is_needed(index, at));
            let Ok(both) = <[usize; 2]>::try_from(Vec::from_iter(needed)) else { continue };
            for index in both {
                let entrant = &mut self.entrants[index];
                entrant.moves_one_bound |=
                    entrant.has_moved(at, MOVING * self.known[at].bounds.width());
            }
        }
    }
}
