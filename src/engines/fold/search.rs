//! Finds ever finer automata. Two heuristics compete, covering and splitting, and the one that leaves
//! fewer visits to ambiguous nodes goes on.

use super::automaton::Automaton;
use super::cover::{Fineness, cover};
use super::split::refine;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::semantics::modes::Modes;

/// The number of exact beliefs in the first automaton.
const FIRST_POINTS: usize = 4;
/// The share of the nodes that a cover gets. Splitting makes the rest.
const COVERED: f64 = 0.35;
/// The most rounds for which the worse heuristic is skipped.
const LONGEST_PAUSE: usize = 3;
/// From this size on, a heuristic that has won three times in a row is no longer compared with the
/// other.
const SETTLED: usize = 1 << 15;

/// The last cover, from which the tolerance of the next is extrapolated.
#[derive(Clone, Copy)]
struct LastCover {
    tolerance: f64,
    /// The number of its nodes that were cones.
    nodes: usize,
}

pub(super) struct Search<'a> {
    pub modes: Modes<'a>,
    /// Empty before the start.
    pub automaton: Automaton,
    /// The size that the last round aimed at.
    pub size: usize,
    last_cover: LastCover,
    /// Whether a new cover did better than further splitting, when they were last compared.
    covers_win: bool,
    /// How many comparisons in a row have had the same winner as the one before.
    streak: usize,
    /// The number of rounds until the two heuristics are compared again.
    pause: usize,
}

impl<'a> Search<'a> {
    pub fn new(modes: Modes<'a>) -> Self {
        let (automaton, last_cover) =
            (Automaton::default(), LastCover { tolerance: 0.02, nodes: 32 });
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
        let fineness = Fineness { points: FIRST_POINTS, tolerance: f64::INFINITY, most: 0 };
        let mut automaton = cover(&mut self.modes, fineness, fuel)?;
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

    /// Builds a new automaton of `size` nodes, many of which have exact beliefs. This is for programs
    /// with `choose`, whose outer bound only exact beliefs improve.
    pub fn deepen(&mut self, size: usize, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        self.size = size;
        self.automaton = self.cover(size / 3, fuel)?;
        Ok(())
    }

    fn cover(&mut self, points: usize, fuel: &mut Fuel) -> Result<Automaton, Stop<Spent>> {
        // The number of nodes in a cover grows about as one over the square root of its tolerance.
        let (aim, LastCover { tolerance, nodes }) = (self.size as f64 * COVERED, self.last_cover);
        let tolerance = tolerance * (nodes as f64 / aim).powi(2).clamp(1e-3, 4.0);
        let fineness =
            Fineness { points, tolerance: tolerance.clamp(1e-40, 0.1), most: self.size * 3 / 4 };
        let mut automaton = cover(&mut self.modes, fineness, fuel)?;
        let cones = automaton.nodes.iter().filter(|node| node.beliefs.point().is_none());
        self.last_cover = LastCover { tolerance: fineness.tolerance, nodes: cones.count().max(1) };
        refine(&mut automaton, &self.modes, self.size, fuel)?;
        Ok(automaton)
    }
}
