//! Finds ever finer automata, with whichever heuristic does better on the program.

use super::automaton::Automaton;
use super::cover::{Plan, cover};
use super::split::refine;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::semantics::modes::Modes;

/// The exact beliefs of the first automaton.
const FIRST_POINTS: usize = 4;
/// The share of the nodes that a cover gets. Splitting makes the rest.
const COVERED: f64 = 0.35;
/// The most rounds for which the worse heuristic is skipped.
const LONGEST_PAUSE: usize = 3;
/// From this size on, a heuristic that has won three times in a row has no rival.
const SETTLED: usize = 1 << 15;

pub(super) struct Search<'a> {
    pub modes: Modes<'a>,
    /// Empty before the start.
    pub automaton: Automaton,
    /// The size that the last round aimed at.
    pub size: usize,
    /// The tolerance of the last cover, and the nodes that it gave.
    last_cover: (f64, usize),
    /// Whether a new cover did better than splitting further, and how many times in a row.
    covers_win: bool,
    streak: usize,
    /// The rounds until both are compared again.
    pause: usize,
}

impl<'a> Search<'a> {
    pub fn new(modes: Modes<'a>) -> Self {
        let (automaton, last_cover) = (Automaton::default(), (0.02, 32));
        Self { modes, automaton, size: 0, last_cover, covers_win: false, streak: 0, pause: 2 }
    }

    pub fn has_started(&self) -> bool {
        !self.automaton.nodes.is_empty()
    }

    /// The expected visits to ambiguous nodes, unless there is no such node.
    pub fn ambiguity(&self) -> Option<f64> {
        self.automaton.ambiguity(&self.modes)
    }

    /// Finds the smallest automaton: hardly more than a node for each mode.
    pub fn start(&mut self, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        let plan = Plan { points: FIRST_POINTS, tolerance: f64::INFINITY, most: 0 };
        let mut automaton = cover(&mut self.modes, plan, fuel)?;
        refine(&mut automaton, &self.modes, 0, fuel)?;
        (self.size, self.automaton) = (automaton.nodes.len().max(8), automaton);
        Ok(())
    }

    /// Goes on to an automaton of about `size` nodes that is less ambiguous.
    pub fn disambiguate(&mut self, size: usize, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        let compare = self.pause == 0 && (size < SETTLED || self.streak < 2);
        (self.size, self.pause) = (size, self.pause.saturating_sub(1));
        if compare || !self.covers_win {
            refine(&mut self.automaton, &self.modes, size, fuel)?;
        }
        let Some(ambiguity) = self.ambiguity().filter(|_| compare || self.covers_win) else {
            return Ok(());
        };
        let rival = self.cover(size / 16, fuel)?;
        let (old, new) = (self.automaton.has_trap, rival.has_trap);
        let wins = rival.ambiguity(&self.modes).is_none_or(|other| (new, other) < (old, ambiguity));
        if wins {
            self.automaton = rival;
        }
        if compare || !wins {
            self.streak = if wins == self.covers_win { self.streak + 1 } else { 0 };
            (self.covers_win, self.pause) = (wins, self.streak.min(LONGEST_PAUSE));
        }
        Ok(())
    }

    /// Starts again with `size` nodes, many of which have exact beliefs. Only those help `choose`.
    pub fn deepen(&mut self, size: usize, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        self.size = size;
        self.automaton = self.cover(size / 3, fuel)?;
        Ok(())
    }

    fn cover(&mut self, points: usize, fuel: &mut Fuel) -> Result<Automaton, Stop<Spent>> {
        // The nodes of a cover grow about as the square root of its fineness.
        let (aim, (tolerance, nodes)) = (self.size as f64 * COVERED, self.last_cover);
        let tolerance = tolerance * (nodes as f64 / aim).powi(2).clamp(1e-3, 4.0);
        let plan = Plan { points, tolerance: tolerance.clamp(1e-40, 0.1), most: self.size * 3 / 4 };
        let mut automaton = cover(&mut self.modes, plan, fuel)?;
        let cones = automaton.nodes.iter().filter(|node| node.beliefs.point().is_none());
        self.last_cover = (plan.tolerance, cones.count().max(1));
        refine(&mut automaton, &self.modes, self.size, fuel)?;
        Ok(automaton)
    }
}
