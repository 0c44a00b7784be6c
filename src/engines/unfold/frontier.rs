//! The states that wait to be expanded, likeliest first to within a factor of two.

use std::collections::VecDeque;

use crate::mdp::StateId;

/// A batch is taken from at most this many neighbouring buckets.
const SPAN: usize = 2;
/// The mass that marks a state as not waiting.
const TAKEN: f64 = -1.0;

/// A state that is not expanded yet.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub state: StateId,
    /// Its priority: an estimate of the probability of reaching it.
    pub mass: f64,
}

/// A bucket queue of states.
#[derive(Default)]
pub(super) struct Frontier {
    /// By state, its [`Waiting::mass`], or [`TAKEN`].
    masses: Vec<f64>,
    /// Bucket k holds the states whose mass is about 2^(−k). A state whose mass grows is added to an
    /// earlier bucket, and its old entry is skipped when its turn comes.
    buckets: Vec<VecDeque<StateId>>,
    /// The buckets before this one are empty.
    first: usize,
    waiting: usize,
}

#[inline]
fn bucket(mass: f64) -> usize {
    (1_f64.to_bits().saturating_sub(mass.to_bits()) >> 52) as usize
}

impl Frontier {
    pub fn len(&self) -> usize {
        self.waiting
    }

    /// Adds a state that is not waiting: a new one, or one that was taken but not expanded.
    #[inline]
    pub fn push(&mut self, state: StateId, mass: f64) {
        while state.index() >= self.masses.len() {
            self.masses.push(TAKEN);
        }
        self.masses[state.index()] = mass;
        self.enter(state, bucket(mass));
        self.waiting += 1;
    }

    #[inline]
    fn enter(&mut self, state: StateId, bucket: usize) {
        if bucket >= self.buckets.len() {
            self.buckets.resize_with(bucket + 1, VecDeque::new);
        }
        self.buckets[bucket].push_back(state);
        self.first = self.first.min(bucket);
    }

    /// Adds the probability of one more path to a state's mass, if the state is still waiting.
    #[inline]
    pub fn add(&mut self, state: StateId, more: f64) {
        if let Some(mass) = self.masses.get_mut(state.index()).filter(|mass| **mass >= 0.0) {
            let before = bucket(*mass);
            *mass += more;
            let after = bucket(*mass);
            if after != before {
                self.enter(state, after);
            }
        }
    }

    /// Moves up to `most` of the likeliest states to `batch`.
    pub fn take(&mut self, most: usize, batch: &mut Vec<Waiting>) {
        let mut top = None;
        while self.waiting > 0
            && batch.len() < most
            && top.is_none_or(|top| self.first < top + SPAN)
        {
            let Some(state) = self.buckets[self.first].pop_front() else {
                self.buckets[self.first].shrink_to(16);
                self.first += 1;
                continue;
            };
            let mass = std::mem::replace(&mut self.masses[state.index()], TAKEN);
            if mass >= 0.0 {
                top.get_or_insert(self.first);
                batch.push(Waiting { state, mass });
                self.waiting -= 1;
            }
        }
    }

    /// Gives every waiting state a new mass, from its old one.
    pub fn reweigh(&mut self, mut mass: impl FnMut(StateId, f64) -> f64) {
        let mut waiting = Vec::with_capacity(self.waiting);
        while self.waiting > 0 {
            self.take(usize::MAX, &mut waiting);
        }
        self.buckets.clear();
        self.first = 0;
        waiting.into_iter().for_each(|it| self.push(it.state, mass(it.state, it.mass)));
    }

    /// Roughly the total mass of the waiting states.
    pub fn mass(&self) -> f64 {
        self.buckets.iter().rev().fold(0.0, |lighter, states| lighter / 2.0 + states.len() as f64)
    }
}
