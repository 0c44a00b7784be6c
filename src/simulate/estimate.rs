//! Means and confidence intervals. `docs/internals/simulation.md` has the derivation.

use super::interval::hull;
use super::runtime::ACCURACY;
use crate::base::number::Bounds;

/// The statistical estimate of one query.
pub(crate) struct SampleMean {
    /// The weighted mean, or NaN if no run has weight. A run that was cut off counts with what it had
    /// earned so far.
    pub mean: f64,
    /// The confidence interval. It allows for whatever the runs that were cut off might still have
    /// earned.
    pub interval: Bounds,
    /// Whether the query has a known range. If not, values too rare to be seen can break the interval.
    pub rigorous: bool,
    /// Bounds on the value that hold whatever the runs show.
    pub range: Bounds,
}

/// What one run adds to a query, whose value is `E[weight · value] / E[weight]`.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub value: f64,
    /// The chance of the evidence given this run, from 0 to 1.
    pub weight: f64,
}

/// The samples of one query.
pub(super) struct Estimator {
    /// Bounds on a post, or on what the rest of a run can add to a reward.
    range: Bounds,
    moments: Moments,
    /// The moments if every unfinished run ended with the least possible value, and if it ended with
    /// the greatest. It is `None` until a run is unfinished.
    extremes: Option<[Moments; 2]>,
}

impl Estimator {
    pub fn new(range: Bounds) -> Self {
        Self { range, moments: Moments::default(), extremes: None }
    }

    pub fn add(&mut self, sample: Sample) {
        self.moments.add(sample);
        self.extremes.iter_mut().flatten().for_each(|moments| moments.add(sample));
    }

    /// Adds a run that was stopped early, and widens the interval by all that it might still have
    /// earned. The mean includes what it earned so far only if `counts`.
    pub fn add_unfinished(&mut self, so_far: Sample, counts: bool) {
        let extremes = self.extremes.get_or_insert([self.moments; 2]);
        for (moments, end) in extremes.iter_mut().zip([self.range.lower, self.range.upper]) {
            moments.add(Sample { value: so_far.value + end, ..so_far });
        }
        if counts {
            self.moments.add(so_far);
        }
    }

    pub fn is_bounded(&self) -> bool {
        self.range.width().is_finite()
    }

    pub fn estimate(&self, confidence: f64) -> SampleMean {
        let [least, most] = self.extremes.unwrap_or([self.moments; 2]);
        let margin = |moments: &Moments| {
            let seen = if moments.seen == Bounds::ZERO { 1.0 } else { moments.seen.width() };
            moments.margin(if self.is_bounded() { self.range.width() } else { seen }, confidence)
        };
        // If no run has weight, the mean is NaN. `max` and `min` ignore a NaN, so the interval is then
        // the whole range.
        let interval = Bounds {
            lower: (least.mean() - margin(&least)).max(self.range.lower),
            upper: (most.mean() + margin(&most)).min(self.range.upper),
        };
        SampleMean {
            mean: self.moments.mean(),
            interval,
            rigorous: self.is_bounded(),
            range: self.range,
        }
    }
}

/// The means, variances and covariance of x = weight · value and w = weight, by Welford's method.
#[derive(Clone, Copy)]
struct Moments {
    count: f64,
    /// The least and the greatest of 0 and the values.
    seen: Bounds,
    /// The unit of x, near the largest value, so that squares neither underflow nor overflow.
    unit: f64,
    x: f64,
    w: f64,
    /// Sums of products of deviations from the means.
    xx: f64,
    xw: f64,
    ww: f64,
}

impl Default for Moments {
    fn default() -> Self {
        let (seen, unit) = (Bounds::ZERO, f64::MIN_POSITIVE);
        Self { count: 0.0, seen, unit, x: 0.0, w: 0.0, xx: 0.0, xw: 0.0, ww: 0.0 }
    }
}

impl Moments {
    fn add(&mut self, Sample { value, weight }: Sample) {
        self.seen = hull(self.seen, Bounds::point(value));
        if value.abs() > self.unit {
            let shrink = self.unit / value.abs();
            (self.x, self.xx, self.xw) =
                (self.x * shrink, self.xx * shrink * shrink, self.xw * shrink);
            self.unit = value.abs();
        }
        self.count += 1.0;
        let x = value / self.unit * weight;
        let (step_x, step_w) = (x - self.x, weight - self.w);
        self.x += step_x / self.count;
        self.w += step_w / self.count;
        self.xx += step_x * (x - self.x);
        self.xw += step_x * (weight - self.w);
        self.ww += step_w * (weight - self.w);
    }

    fn mean(&self) -> f64 {
        if self.unit.is_finite() {
            self.x / self.w * self.unit
        } else {
            self.seen.lower + self.seen.upper
        }
    }

    /// Half the width of the interval, by Maurer and Pontil's empirical Bernstein bound, for values
    /// that differ by `width` at most.
    fn margin(&self, width: f64, confidence: f64) -> f64 {
        let (log, degrees) = ((4.0 / (1.0 - confidence)).ln(), self.count - 1.0);
        let deviation =
            |squares: f64| (2.0 * log * squares.max(0.0) / (degrees * self.count)).sqrt();
        let ratio = self.x / self.w;
        let residual =
            deviation(self.xx - 2.0 * ratio * self.xw + ratio * ratio * self.ww) * self.unit;
        let weight = self.w - deviation(self.ww);
        let rounding = ACCURACY * width + 8.0 * 0.0_f64.next_up();
        let margin = (residual + width * (7.0 * log / (3.0 * degrees)) + rounding) / weight;
        if degrees >= 1.0 && weight > 0.0 && !margin.is_nan() { margin } else { f64::INFINITY }
    }
}
