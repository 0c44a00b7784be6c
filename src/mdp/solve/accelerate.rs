//! Value iteration with Anderson acceleration. It only proposes bounds, and a Bellman step checks them.
//!
//! The lower ends converge to the values of a model that earns a margin less at each step, and the upper
//! ends to those of one that earns a margin more. Once a sweep moves them by less than the margin, they
//! pass the check.

use std::collections::VecDeque;

use super::rounded::TINY;
use super::system::{Confirmed, System};
use super::tolerance::Tolerance;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::Bounds;
use crate::base::stop::Stop;

/// The sweeps between two extrapolations.
const STRIDE: u64 = 4;
/// How many past steps an extrapolation mixes.
const DEPTH: usize = 6;
/// The first margin is wide, so that some bounds are proved early, in case a limit is reached.
const FIRST_MARGIN: f64 = 1e-6;
/// A smaller margin would be less than the rounding error of a sweep.
const LEAST_MARGIN: f64 = 1e-15;

/// The values after a stride of sweeps, and how far that stride moved them, which is its residual.
struct Iterate {
    result: Vec<Bounds>,
    moved: Vec<Bounds>,
}

/// The difference between two successive iterates.
struct Past {
    difference: Iterate,
    /// Its row of the Gram matrix: the inner products of its `moved` with those of the earlier entries and itself.
    products: VecDeque<f64>,
}

pub(super) struct Acceleration<'a> {
    system: &'a System<'a>,
    tolerance: Tolerance,
    pub guess: Vec<Bounds>,
    /// The relative margin. `None` once the least margin has been used.
    margin: Option<f64>,
    last: Option<Iterate>,
    /// At most [`DEPTH`] entries, oldest first.
    history: VecDeque<Past>,
    sweeps: u64,
    /// The greatest relative change in the last sweep.
    pub change: f64,
}

impl<'a> Acceleration<'a> {
    pub fn new(system: &'a System<'a>, start: &[Bounds], tolerance: Tolerance) -> Self {
        let guess = start.iter().map(|value| Bounds::point(value.lower)).collect();
        let (margin, history) = (Some(FIRST_MARGIN), VecDeque::new());
        Self { system, tolerance, guess, margin, last: None, history, sweeps: 0, change: 1.0 }
    }

    /// The memory that accelerating this system takes.
    pub fn bytes(system: &System) -> u64 {
        ((2 * DEPTH + 5) * size_of::<Bounds>() * system.graph.node_count()) as u64
    }

    /// Iterates until a guess is confirmed, and returns it. Returns `None` once `limit` sweeps have been
    /// made in all, or no margin is left to try.
    pub fn next(
        &mut self,
        limit: u64,
        fuel: &mut Fuel,
    ) -> Result<Option<Vec<Bounds>>, Stop<Spent>> {
        while let Some(margin) = self.margin.filter(|_| self.sweeps < limit) {
            let start = self.guess.clone();
            for _ in 0..STRIDE {
                self.sweep(margin, fuel)?;
            }
            if self.change <= 2.0 * margin
                && let Confirmed { lower: true, upper: true } = self.system.confirms(&self.guess)
            {
                let proved = self.guess.clone();
                self.tighten(margin);
                return Ok(Some(proved));
            }
            fuel.spend(DEPTH * start.len())?;
            self.extrapolate(start);
        }
        Ok(None)
    }

    pub fn is_spent(&self) -> bool {
        self.margin.is_none()
    }

    fn sweep(&mut self, margin: f64, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        let (floor, mut change) = (self.tolerance.floor() + TINY / LEAST_MARGIN, 0.0);
        self.system.sweep(&mut self.guess, fuel, |old, new| {
            let scale = new.upper + floor;
            let lower = new.lower - margin * scale;
            let new = Bounds {
                lower: if lower > 0.0 { lower } else { 0.0 },
                upper: new.upper + margin * scale,
            };
            let moved = (new.lower - old.lower).abs() + (new.upper - old.upper).abs();
            if moved > change * scale {
                change = moved / scale;
            }
            new
        })?;
        (self.change, self.sweeps) = (change, self.sweeps + 1);
        Ok(())
    }

    /// Goes on to a smaller margin. The gap is proportional to the margin, which tells what margin the
    /// tolerance needs.
    fn tighten(&mut self, margin: f64) {
        let next = (0.5 * margin / self.tolerance.excess(&self.guess).max(2.0)).max(LEAST_MARGIN);
        for value in &mut self.guess {
            let inward = value.width() * (1.0 - next / margin) / 2.0;
            *value = Bounds { lower: value.lower + inward, upper: value.upper - inward };
        }
        self.margin = (next < margin).then_some(next);
        self.last = None;
        self.history.clear();
    }

    /// Moves the guess to the combination of the latest iterates whose residual is least.
    fn extrapolate(&mut self, mut moved: Vec<Bounds>) {
        subtract_from(&self.guess, &mut moved);
        let step = Iterate { result: self.guess.clone(), moved };
        if let Some(mut difference) = self.last.take() {
            subtract_from(&step.result, &mut difference.result);
            subtract_from(&step.moved, &mut difference.moved);
            self.remember(difference);
        }
        let targets =
            self.history.iter().map(|past| dot(&past.difference.moved, &step.moved)).collect();
        let gram = |i: usize, j: usize| self.history[i.max(j)].products[i.min(j)];
        let weights = solve_symmetric(gram, targets);
        if weights.iter().all(|weight| weight.is_finite()) {
            for (past, weight) in self.history.iter().zip(weights) {
                for (value, change) in self.guess.iter_mut().zip(&past.difference.result) {
                    value.lower -= weight * change.lower;
                    value.upper -= weight * change.upper;
                }
            }
            for value in &mut self.guess {
                *value = Bounds { lower: value.lower.max(0.0), upper: value.upper.max(0.0) };
            }
        } else {
            self.history.clear();
        }
        self.last = Some(step);
    }

    fn remember(&mut self, difference: Iterate) {
        if self.history.len() == DEPTH {
            self.history.pop_front();
            self.history.iter_mut().for_each(|past| _ = past.products.pop_front());
        }
        let all = self.history.iter().map(|past| &past.difference).chain([&difference]);
        let products = all.map(|past| dot(&past.moved, &difference.moved)).collect();
        self.history.push_back(Past { difference, products });
    }
}

/// Replaces `old` by `new` − `old`.
fn subtract_from(new: &[Bounds], old: &mut [Bounds]) {
    for (new, old) in new.iter().zip(old) {
        *old = Bounds { lower: new.lower - old.lower, upper: new.upper - old.upper };
    }
}

fn dot(these: &[Bounds], those: &[Bounds]) -> f64 {
    these.iter().zip(those).map(|(a, b)| a.lower * b.lower + a.upper * b.upper).sum()
}

/// Solves a few normal equations, with the diagonal raised a little in case they are singular.
fn solve_symmetric(matrix: impl Fn(usize, usize) -> f64, mut values: Vec<f64>) -> Vec<f64> {
    let size = values.len();
    let entry = |i, j| matrix(i, j) * if i == j { 1.0 + 1e-11 } else { 1.0 };
    let mut rows: Vec<Vec<_>> =
        (0..size).map(|i| (0..size).map(|j| entry(i, j)).collect()).collect();
    for k in 0..size {
        let pivot = rows[k].clone();
        for i in (0..size).filter(|&i| i != k) {
            let factor = rows[i][k] / pivot[k];
            rows[i].iter_mut().zip(&pivot).for_each(|(entry, above)| *entry -= factor * above);
            values[i] -= factor * values[k];
        }
    }
    values.iter().enumerate().map(|(k, value)| value / rows[k][k]).collect()
}
