//! The random draws of a run, and the controller that makes its choices.

use std::hint::{cold_path, select_unpredictable};

use rand::{Rng, RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::machine::Environment;
use crate::base::source::Span;
use crate::lang::controller::{Action, Controller, Memory};

/// The most outcomes that are drawn from without a branch.
pub(super) const FEW: usize = 4;
/// A random double below 1 is a whole number of this many bits, divided by [`GRID`].
const BITS: u32 = f64::MANTISSA_DIGITS;
const GRID: f64 = (1_u64 << BITS) as f64;

/// For each of a [`FEW`] outcomes after the first, the least whole number that draws it or a later one.
#[derive(Clone, Copy)]
pub(super) struct Thresholds([u64; FEW - 1]);

impl Thresholds {
    pub fn new(cumulative: &[f64]) -> Self {
        let others = &cumulative[..cumulative.len() - 1];
        Self(std::array::from_fn(|at| {
            others.get(at).map_or(u64::MAX, |sum| (sum * GRID).ceil() as u64)
        }))
    }

    /// The cumulative chances with which this many outcomes are drawn.
    pub fn cumulative(&self, count: usize) -> Vec<f64> {
        self.0[..count - 1].iter().map(|&it| it as f64 / GRID).chain([1.0]).collect()
    }
}

#[derive(Clone)]
pub(super) struct RandomEnvironment<'a> {
    /// A hash of the seed. The number of the run is added to it, and without hashing, nearby seeds
    /// would share runs.
    key: u64,
    random: Pcg64Mcg,
    controller: Option<&'a Controller<Span>>,
    /// The controller's node, or `None` after an observation for which it has no edge.
    memory: Option<Memory>,
    /// Whether the run has chosen at random because it had left the controller.
    pub unguided: bool,
}

impl<'a> RandomEnvironment<'a> {
    pub fn new(seed: u64, controller: Option<&'a Controller<Span>>) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        Self { key: random.random(), random, controller, memory: None, unguided: false }
    }

    /// Starts the run with this number. Its draws depend only on that number and the seed.
    pub fn restart(&mut self, run: u64) {
        self.random = Pcg64Mcg::seed_from_u64(self.key.wrapping_add(run));
        self.memory = self.controller.map(|it| it.start(|| self.random.random()));
        self.unguided = false;
    }
}

impl Environment for RandomEnvironment<'_> {
    #[inline(always)]
    fn draw(&mut self, cumulative: &[f64]) -> usize {
        match cumulative {
            [_] => 0,
            [first, _] => usize::from(*first <= self.random.random()),
            [others @ .., _] if others.len() <= 16 => {
                let drawn: f64 = self.random.random();
                others.iter().filter(|&&sum| sum <= drawn).count()
            }
            _ => {
                let drawn: f64 = self.random.random();
                cumulative.partition_point(|&sum| sum <= drawn).min(cumulative.len() - 1)
            }
        }
    }

    /// The number of outcomes often depends on the true state, which a processor cannot predict. So a few are drawn
    /// from without a branch.
    #[inline(always)]
    fn draw_few(&mut self, Thresholds([a, b, c]): &Thresholds, count: usize) -> usize {
        let before = self.random.clone();
        let drawn = self.random.next_u64() >> (u64::BITS - BITS);
        self.random = select_unpredictable(count > 1, self.random.clone(), before);
        usize::from(*a <= drawn) + usize::from(*b <= drawn) + usize::from(*c <= drawn)
    }

    fn choose(&mut self, at: Span, options: usize) -> usize {
        if let Some(controller) = self.controller {
            if let Some((option, next)) = self.memory.and_then(|it| controller.choose(it, at)) {
                self.memory = Some(next);
                return option;
            }
            // If the controller is at a node that waits for something else, this `choose` cannot
            // affect its query, so a random choice is harmless.
            self.unguided |=
                self.memory.is_none_or(|it| controller.nodes[it].action == Action::Undecided);
        }
        self.random.random_range(0..options as u32) as usize
    }

    #[inline(always)]
    fn observe(&mut self, at: Span, seen: u64) {
        if let Some(controller) = self.controller {
            cold_path();
            self.memory = self.memory.and_then(|memory| controller.observe(memory, at, seen));
        }
    }
}
