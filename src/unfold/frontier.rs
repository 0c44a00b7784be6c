//! The states that wait to be expanded, likeliest first to within a factor of two.

use std::collections::{BTreeMap, VecDeque};

use crate::mdp::StateId;

/// A batch spans this many factors of two at most.
const SPAN: u16 = 2;
/// Marks a state that has been handed out.
const TAKEN: f64 = -1.0;

#[derive(Default)]
pub(super) struct Frontier {
    /// An estimate of the chance to reach each waiting state.
    masses: Vec<f64>,
    /// By the exponent of the mass. A state whose mass grows enters another one, and its older entry goes stale.
    buckets: BTreeMap<u16, VecDeque<StateId>>,
    waiting: usize,
}

fn bucket(mass: f64) -> u16 {
    (mass.to_bits() >> 52) as u16
}

impl Frontier {
    pub fn len(&self) -> usize {
        self.waiting
    }

    /// Makes a state wait. It is the newest state, or one that was taken before.
    pub fn push(&mut self, state: StateId, mass: f64) {
        if state.index() >= self.masses.len() {
            self.masses.resize(state.index() + 1, TAKEN);
        }
        self.masses[state.index()] = mass;
        self.buckets.entry(bucket(mass)).or_default().push_back(state);
        self.waiting += 1;
    }

    /// Notes one more path to a state, if it is still waiting.
    pub fn add(&mut self, state: StateId, more: f64) {
        if let Some(mass) = self.masses.get_mut(state.index()).filter(|mass| **mass >= 0.0) {
            let before = bucket(*mass);
            *mass += more;
            if bucket(*mass) != before {
                self.buckets.entry(bucket(*mass)).or_default().push_back(state);
            }
        }
    }

    /// Moves up to `most` of the likeliest states to `batch`.
    pub fn take(&mut self, most: usize, batch: &mut Vec<(StateId, f64)>) {
        let mut top = None;
        while let Some(mut entry) = self.buckets.last_entry() {
            let exponent = *entry.key();
            if batch.len() >= most || top.is_some_and(|top| exponent + SPAN <= top) {
                break;
            }
            let Some(state) = entry.get_mut().pop_front() else {
                entry.remove();
                continue;
            };
            let mass = std::mem::replace(&mut self.masses[state.index()], TAKEN);
            if mass >= 0.0 {
                top.get_or_insert(exponent);
                batch.push((state, mass));
                self.waiting -= 1;
            }
        }
    }

    /// Takes out every waiting state that `wanted` accepts.
    pub fn take_if(
        &mut self,
        mut wanted: impl FnMut(StateId) -> bool,
        batch: &mut Vec<(StateId, f64)>,
    ) {
        for &state in self.buckets.values().rev().flatten() {
            if self.masses[state.index()] >= 0.0 && wanted(state) {
                batch.push((state, std::mem::replace(&mut self.masses[state.index()], TAKEN)));
                self.waiting -= 1;
            }
        }
    }

    /// The estimates, added up.
    pub fn mass(&self) -> f64 {
        let size = |(&exponent, states): (&u16, &VecDeque<StateId>)| {
            f64::from_bits(u64::from(exponent) << 52) * states.len() as f64
        };
        self.buckets.iter().map(size).sum()
    }
}
