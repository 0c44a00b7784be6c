//! Value iteration on the outer model. Under a discount, the values only fall, and each stays above its Bellman update.
//! [`settle`](super::settle) has what differs without one.

use fearless_simd::{Simd, dispatch};

use super::renew::Change;
use super::{Backup, Cover, Link, Outer, Pair};
use crate::base::budget::{Budget, Limit};
use crate::engines::points::certificate::positions;
use crate::engines::points::problem::{DAMPING, Problem, Scratch};
use crate::engines::points::simd::{self, LANES};

/// The number of points that are swept between two polls of the budget.
const CHUNK: u32 = 256;
/// The initial values may exceed those of the fully observed model by this fraction of the greatest reward.
const FIRST_TOLERANCE: f64 = 0.01;
/// The most sweeps that are spent on the initial values.
const FIRST_SWEEPS: usize = 400;
/// The least number of consecutive Jacobi sweeps. Extrapolation pays only once all values fall at the same rate.
const JACOBI_SWEEPS: usize = 50;

impl<'p> Outer<'p> {
    pub fn new(problem: Problem<'p>, budget: &Budget) -> Result<Self, Limit> {
        let mut outer = Self::of_corners(problem);
        if problem.is_discounted() {
            outer.start_fully_observed(budget)?;
        } else {
            outer.start_from_zero(budget)?;
        }
        Ok(outer)
    }

    /// Starts from the values of a controller that sees the state: value iteration, raised by MacQueen's bound.
    fn start_fully_observed(&mut self, budget: &Budget) -> Result<(), Limit> {
        let problem = self.problem;
        let (model, tolerance) = (problem.model, FIRST_TOLERANCE * problem.reward_scale);
        let (mut scratch, mut sums) = (Scratch::default(), Vec::new());
        let mut step = |action: usize, values: &[f64], each: &mut dyn FnMut(usize, &[f64])| {
            let branches = &model.actions[action].branches;
            let vector =
                |branch: usize| &values[model.classes[branches[branch].class].first_state..];
            problem.expect(action, vector, &mut scratch, &mut sums);
            sums.iter_mut()
                .zip(&problem.rewards[model.rows(action)])
                .for_each(|(sum, reward)| *sum += reward.upper);
            each(model.actions[action].first_row, &sums);
        };
        let mut values = vec![0.0; model.state_count()];
        let mut new = values.clone();
        let mut shift = 0.0_f64;
        for sweep in 0..=FIRST_SWEEPS {
            let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
            for class in &model.classes[1..] {
                budget.check()?;
                let own = class.first_state..class.first_state + class.states.len();
                let (old, new) = (&values[own.clone()], &mut new[own]);
                new.fill(f64::NEG_INFINITY);
                for action in class.actions.clone() {
                    step(action, &values, &mut |row, sums| {
                        for (((new, old), sum), stop) in
                            new.iter_mut().zip(old).zip(sums).zip(&model.stops[row..])
                        {
                            *new = if sum > new { *sum } else { *new };
                            if sum - old > most * stop {
                                most = (sum - old) / stop;
                            }
                        }
                    });
                }
                least = new.iter().zip(old).fold(least, |least, (new, old)| least.min(new - old));
            }
            shift = if most.is_finite() { most } else { 0.0 };
            if shift - least / problem.least_stop <= tolerance || sweep == FIRST_SWEEPS {
                break;
            }
            std::mem::swap(&mut values, &mut new);
        }
        self.scale =
            values.iter().fold(self.scale, |most, value| most.max(value.abs() + shift.abs()));
        let margin = self.margin();
        values.iter_mut().for_each(|value| *value += shift + 2.0 * margin / problem.least_stop);
        for class in &model.classes {
            for (action, number) in class.actions.clone().zip(0..) {
                step(action, &values, &mut |_, sums| {
                    for (point, sum) in (class.first_state as u32..).zip(sums) {
                        *self.value_mut(Pair { point, action: number }) = sum + margin;
                    }
                });
            }
        }
        self.work += scratch.work;
        self.holds = true;
        self.refresh_best();
        Ok(())
    }

    pub(super) fn refresh_best(&mut self) {
        self.scale = self.problem.reward_scale;
        for point in 0..self.points.len() as u32 {
            let values =
                (0..self.action_count(point)).map(|action| self.value_of(Pair { point, action }));
            let (least, most) = values
                .fold((0.0_f64, f64::NEG_INFINITY), |(a, b), value| (a.min(value), b.max(value)));
            self.best[point as usize] = most;
            self.scale = self.scale.max(most).max(-least);
        }
        self.work += (self.values.len() * LANES) as u64;
    }

    pub fn holds(&self) -> bool {
        self.holds
    }

    /// The Bellman update of a step from the current values. It also records the best next actions, and replaces a
    /// cover by its pending one where that is no worse.
    #[inline(always)]
    pub(super) fn back_up<S: Simd>(&mut self, simd: S, step: usize) -> f64 {
        let step = &self.steps[step];
        let (mut sum, mut work) = (step.reward, 0);
        for link in &mut self.links[positions(&step.links)] {
            let terms = |cover: Cover| &self.terms[cover.start as usize..][..cover.length as usize];
            let (mut next, mut value) =
                simd::greatest_of_sum(simd, &self.values, self.width, terms(link.cover));
            work += link.cover.length + 6;
            if link.pending.length > 0 {
                let (action, exact) =
                    simd::greatest_of_sum(simd, &self.values, self.width, terms(link.pending));
                next = action;
                if exact + 16.0 * self.problem.rounding * self.scale * link.mass <= value {
                    value = exact;
                    self.garbage += link.cover.length as usize;
                    link.cover = std::mem::take(&mut link.pending);
                }
            }
            link.next = next as u32;
            sum += value;
        }
        self.work += u64::from(work) * self.width as u64 * 2 / 3;
        sum
    }

    /// Lowers the values of a point to those of its cover and of its steps. Returns the greatest decrease that a step
    /// caused.
    #[inline(always)]
    pub(super) fn update<S: Simd>(&mut self, simd: S, point: u32) -> f64 {
        if !self.problem.is_discounted() {
            let mut change = Change::default();
            self.renew(simd, point, &mut change);
            return change.fall;
        }
        let (cover, margin) = (self.points[point as usize].cover, self.margin());
        if cover.length > 0 {
            let terms = &self.terms[cover.start as usize..][..cover.length as usize];
            simd::lower_to_sum(simd, &mut self.values, (point as usize, self.width), terms, margin);
            self.work += u64::from(cover.length) * self.width as u64 * 2 / 3;
        }
        let (mut fall, mut best) = (0.0, f64::NEG_INFINITY);
        for action in 0..self.action_count(point) {
            let step = self.step_of[self.slot(Pair { point, action })] as usize;
            let mut value = self.value_of(Pair { point, action });
            if step < self.steps.len() {
                let new = self.back_up(simd, step) + margin;
                if new < value {
                    fall = if value - new > fall { value - new } else { fall };
                    value = new;
                    *self.value_mut(Pair { point, action }) = new;
                }
            }
            best = if value > best { value } else { best };
        }
        self.best[point as usize] = best;
        self.scale = self.scale.max(-best);
        fall
    }

    /// One Gauss-Seidel sweep, from the last point to the first. Corners are left out once they fall by less than `enough`.
    /// Returns the greatest fall.
    fn sweep(&mut self, enough: f64, budget: &Budget) -> Result<f64, Limit> {
        let corners = self.problem.model.state_count() as u32;
        let fall = self.sweep_over(corners..self.points.len() as u32, budget)?;
        let swept = if self.corners_move || self.corners_use_points { 0..corners } else { 0..1 };
        let corners_fall = self.sweep_over(swept.start + 1..swept.end, budget)?;
        self.corners_move = corners_fall > enough;
        self.sweep_over(0..1, budget)?;
        Ok(fall.max(corners_fall))
    }

    fn sweep_over(&mut self, points: std::ops::Range<u32>, budget: &Budget) -> Result<f64, Limit> {
        let mut fall = 0.0_f64;
        for start in points.clone().step_by(CHUNK as usize).rev() {
            budget.check()?;
            dispatch!(self.problem.level, simd => {
                for point in (start..points.end.min(start + CHUNK)).rev() {
                    fall = fall.max(self.update(simd, point));
                }
            });
        }
        Ok(fall)
    }

    /// One Jacobi sweep with MacQueen's extrapolation: all values are lowered by the greatest constant that leaves each
    /// above its Bellman update. Returns an estimate of their remaining distance from the fixed point.
    fn extrapolate(&mut self, budget: &Budget) -> Result<f64, Limit> {
        budget.check()?;
        let (margin, stop) = (self.margin(), self.problem.least_stop);
        let mut new = Vec::with_capacity(self.steps.len());
        let (mut least, mut most) = (f64::INFINITY, 0.0_f64);
        dispatch!(self.problem.level, simd => {
            for point in 1..self.points.len() as u32 {
                for action in 0..self.action_count(point) {
                    let slot = self.slot(Pair { point, action });
                    let Some(step) = self.steps.get(self.step_of[slot] as usize) else { continue };
                    let kept: f64 = self.links[positions(&step.links)].iter().map(|link| link.mass).sum();
                    let value = self.value_of(Pair { point, action });
                    let fall = value - self.back_up(simd, self.step_of[slot] as usize) - margin;
                    let own = self.terms(self.points[point as usize].cover).iter();
                    let covered = own.map(|&(other, weight)| weight * self.value_of(Pair { point: other, action })).sum::<f64>();
                    // A value that its cover justifies stays justified when all values fall by the same constant, so it
                    // does not limit the shift.
                    if point < self.problem.model.state_count() as u32 || covered + 0.75 * margin > value {
                        let allowed = fall / (1.0 - kept + self.problem.rounding);
                        if allowed < least {
                            (least, self.slowest) = (allowed, Some(Pair { point, action }));
                        }
                    }
                    most = most.max(fall);
                    new.push((slot, value - fall, kept * (1.0 - self.problem.rounding)));
                }
            }
        });
        let shift = if least.is_finite() { least.max(0.0) } else { 0.0 };
        // The update of the shifted values is the old update, minus the shift times the probability of going on.
        self.values[self.width..]
            .iter_mut()
            .flat_map(|lanes| &mut lanes.0)
            .for_each(|value| *value -= shift);
        for (slot, stepped, kept) in new {
            let value = simd::lane_mut(&mut self.values, slot);
            *value -= DAMPING * (*value - (stepped - shift * kept)).max(0.0);
        }
        self.refresh_best();
        let margin = self.margin();
        dispatch!(self.problem.level, simd => {
            for (index, point) in self.points.iter().enumerate().skip(self.problem.model.state_count()) {
                let terms = &self.terms[point.cover.start as usize..][..point.cover.length as usize];
                simd::lower_to_sum(simd, &mut self.values, (index, self.width), terms, margin);
            }
        });
        self.sweep_over(0..1, budget)?;
        Ok(most / stop - shift)
    }

    /// Sweeps at least once, and continues until the values are within about `tolerance` of the fixed point or `work`
    /// is done.
    pub fn solve(&mut self, tolerance: f64, work: u64, budget: &Budget) -> Result<(), Limit> {
        let (until, stop) = (self.work + work, self.problem.least_stop.max(1e-3));
        let least = if self.problem.is_slow() { JACOBI_SWEEPS } else { 1 };
        for sweeps in 1.. {
            let left = match self.problem.is_slow() {
                true => self.extrapolate(budget)?,
                false if !self.problem.is_discounted() => {
                    self.renew_all(tolerance * stop, budget)? / stop
                }
                false => self.sweep(tolerance * stop, budget)? / stop,
            };
            if left <= tolerance || sweeps >= least && self.work >= until {
                break;
            }
        }
        self.refresh_best();
        self.compact();
        Ok(())
    }

    /// Sweeps over the given points in order, at most `times` times, and stops once no value falls by more than
    /// `enough`.
    pub(super) fn sweep_some(
        &mut self,
        points: &[u32],
        times: usize,
        enough: f64,
        budget: &Budget,
    ) -> Result<(), Limit> {
        for _ in 0..times {
            let mut fall = 0.0_f64;
            for chunk in points.chunks(CHUNK as usize) {
                budget.check()?;
                dispatch!(self.problem.level, simd => {
                    for &point in chunk {
                        fall = fall.max(self.update(simd, point));
                    }
                });
            }
            if fall <= enough {
                break;
            }
        }
        Ok(())
    }

    /// Stores the steps, links and terms in the order of a sweep, once half as many again have been added. This drops the terms
    /// that belong to no cover. Sweeps mostly wait for memory, and are far faster when they read it in order.
    fn compact(&mut self) {
        if self.terms.len() <= self.compacted + self.compacted / 2 {
            return;
        }
        let order: Vec<u32> = match self.problem.is_discounted() {
            true => (0..self.points.len() as u32).rev().collect(),
            false => self.sweep_order(),
        };
        let mut terms = Vec::with_capacity(self.terms.len() * 5 / 4);
        let mut links = Vec::with_capacity(self.links.len() * 5 / 4);
        let mut steps = Vec::with_capacity(self.steps.len() * 5 / 4);
        let mut keep = |cover: Cover| {
            let start = terms.len() as u32;
            terms.extend_from_slice(&self.terms[cover.start as usize..][..cover.length as usize]);
            Cover { start, ..cover }
        };
        for point in order {
            self.points[point as usize].cover = keep(self.points[point as usize].cover);
            let first = self.slot(Pair { point, action: 0 });
            for number in &mut self.step_of[first..][..self.width * LANES] {
                let Some(step) = self.steps.get(*number as usize) else { continue };
                let start = links.len() as u32;
                links.extend(self.links[positions(&step.links)].iter().map(|link| Link {
                    cover: keep(link.cover),
                    pending: keep(link.pending),
                    ..*link
                }));
                *number = steps.len() as u32;
                steps.push(Backup { links: start..links.len() as u32, ..*step });
            }
        }
        self.work += (3 * terms.len() + 10 * links.len()) as u64;
        (self.compacted, self.garbage) = (terms.len(), 0);
        (self.terms, self.links, self.steps) = (terms, links, steps);
    }
}
