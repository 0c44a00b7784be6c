//! A POMDP as a sparse matrix, with a row for each state and action.

use std::ops::Range;

use fixedbitset::FixedBitSet;

use crate::base::budget::{Budget, Limit};
use crate::base::fuel::Fuel;
use crate::base::stop::Stop;
use crate::mdp::graph::{ChoiceGraph, Predecessors};

/// An observation and a next state, with their joint probability.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transition {
    pub observation: u32,
    pub target: u32,
    pub chance: f64,
}

/// A POMDP. State 0 is the start, which has one action and is never entered again. A discount is modelled as a
/// probability of stopping.
///
/// States that one history can lead to have the same actions. The true probabilities of a row, including that of
/// stopping, add up to exactly 1. The stored ones have a relative error of at most [`Self::error`], and are 0 only
/// where the true ones are.
#[derive(Debug)]
pub(crate) struct Pomdp {
    first_row: Vec<u32>,
    first_transition: Vec<u32>,
    transitions: Vec<Transition>,
    stops: Vec<f64>,
    pub error: f64,
}

impl Default for Pomdp {
    fn default() -> Self {
        Self {
            first_row: vec![0],
            first_transition: vec![0],
            transitions: Vec::new(),
            stops: Vec::new(),
            error: 0.0,
        }
    }
}

impl Pomdp {
    /// Adds an action to the state that is being built. No two transitions share both observation and target.
    pub fn push_row(&mut self, stop: f64, transitions: impl IntoIterator<Item = Transition>) {
        self.transitions.extend(transitions);
        self.first_transition.push(self.transitions.len() as u32);
        self.stops.push(stop);
    }

    /// Ends the state that is being built.
    pub fn push_state(&mut self) {
        self.first_row.push(self.stops.len() as u32);
    }

    pub fn state_count(&self) -> usize {
        self.first_row.len() - 1
    }

    pub fn row_count(&self) -> usize {
        self.stops.len()
    }

    pub fn transition_count(&self) -> usize {
        self.transitions.len()
    }

    /// The rows of a state, in the order of its actions.
    pub fn rows(&self, state: u32) -> Range<usize> {
        self.first_row[state as usize] as usize..self.first_row[state as usize + 1] as usize
    }

    pub fn transitions(&self, row: usize) -> &[Transition] {
        &self.transitions
            [self.first_transition[row] as usize..self.first_transition[row + 1] as usize]
    }

    pub fn stop(&self, row: usize) -> f64 {
        self.stops[row]
    }

    /// The rows that lie in an end component: those that a controller which saw the state could repeat for ever.
    pub fn recurrent_rows(&self, budget: &Budget) -> Result<FixedBitSet, Limit> {
        let mut rows = FixedBitSet::with_capacity(self.row_count());
        rows.extend((0..self.row_count()).filter(|&row| self.stop(row) == 0.0));
        let fuel = &mut Fuel::unlimited(budget);
        let found = Predecessors::new(self, fuel).and_then(|it| it.end_components(&mut rows, fuel));
        Stop::allow(found).map(|_| rows)
    }
}

impl ChoiceGraph for Pomdp {
    fn node_count(&self) -> usize {
        self.state_count()
    }

    fn choice_count(&self) -> usize {
        self.row_count()
    }

    fn choices_of(&self, state: usize) -> Range<usize> {
        self.rows(state as u32)
    }

    fn targets_of(&self, row: usize) -> impl ExactSizeIterator<Item = u32> {
        self.transitions(row).iter().map(|step| step.target)
    }
}
