//! Boxes of beliefs, and their images under non-negative matrices, rounded outward.
//!
//! A belief is a vector `b` of positive masses, up to scale. Axis `k` of a box bounds the odds
//! `b[k + 1] / b[k]`. Every belief of a box is a non-negative combination of its corners, so a
//! quotient of two linear functions has its extremes there.

/// Numbers by coordinate. A mode with fewer than `D` coordinates ignores the rest.
pub(super) type Vector<const D: usize> = [f64; D];
/// A matrix by rows: entry `[to][from]`.
pub(super) type Matrix<const D: usize> = [Vector<D>; D];

/// Each end of an axis is 0, infinite, or between 1 / `FARTHEST` and `FARTHEST`. With at most 8
/// coordinates, and no positive entry of a matrix below [`TINY`], no product then underflows or
/// overflows.
const FARTHEST: f64 = 1e30;
pub(super) const TINY: f64 = 1e-60;
/// A bound on the relative error of the hundred or so roundings that go into any one result here.
pub(super) const ROUNDING: f64 = 1.0 / (1_u64 << 45) as f64;

/// A box: the least and the greatest odds on each axis.
#[derive(Clone, Copy, Debug)]
pub(super) struct Region<const D: usize> {
    pub low: Vector<D>,
    pub high: Vector<D>,
}

impl<const D: usize> Region<D> {
    pub const ALL: Self = Self { low: [0.0; D], high: [f64::INFINITY; D] };
    pub const EMPTY: Self = Self { low: [f64::INFINITY; D], high: [0.0; D] };

    pub fn is_empty(&self) -> bool {
        (0..D).any(|k| self.low[k] > self.high[k])
    }

    pub fn meet(&self, other: &Self) -> Self {
        Self { low: zip(&self.low, &other.low, greater), high: zip(&self.high, &other.high, less) }
    }

    pub fn hull(&self, other: &Self) -> Self {
        Self { low: zip(&self.low, &other.low, less), high: zip(&self.high, &other.high, greater) }
    }

    /// Fills `corners` with those of the box on `size` coordinates, as vectors of masses. A corner at
    /// infinite odds is the limit of its direction, and the zero vector is left out.
    pub fn corners(&self, size: usize, corners: &mut Vec<Vector<D>>) {
        corners.clear();
        corners.push(std::array::from_fn(|k| f64::from(k == 0)));
        for axis in 0..size - 1 {
            for index in 0..corners.len() {
                let (mut far, last) = (corners[index], corners[index][axis]);
                corners[index][axis + 1] = last * self.low[axis];
                if last == 0.0 {
                    continue;
                } else if self.high[axis] == f64::INFINITY {
                    far = std::array::from_fn(|k| f64::from(k == axis + 1));
                } else {
                    far[axis + 1] = last * self.high[axis];
                }
                corners.push(far);
            }
        }
    }

    /// A box on `size` coordinates that holds the image of each non-negative combination of the corners.
    pub fn image(corners: &[Vector<D>], matrix: &Matrix<D>, size: usize) -> Self {
        let mut hull = Self::EMPTY;
        for corner in corners {
            let image = matrix.map(|row| dot(&row, corner));
            for axis in 0..D - 1 {
                // 0 / 0 is NaN, which rightly moves neither end.
                let odds = image[axis + 1] / image[axis];
                hull.low[axis] = less(hull.low[axis], odds);
                hull.high[axis] = greater(hull.high[axis], odds);
            }
        }
        let mut region = Self::ALL;
        for axis in 0..size - 1 {
            let (low, high) = (hull.low[axis], hull.high[axis]);
            let (low, high) = (low * (1.0 - ROUNDING), high * (1.0 + ROUNDING));
            region.low[axis] = if low < 1.0 / FARTHEST { 0.0 } else { low.min(FARTHEST) };
            region.high[axis] =
                if high > FARTHEST { f64::INFINITY } else { high.max(1.0 / FARTHEST) };
        }
        region
    }

    /// The odds in the middle of an axis, on the logarithmic scale. If one end is 0 or infinite, the
    /// result lies a step from the other end.
    pub fn middle(&self, axis: usize) -> f64 {
        let odds = match (self.low[axis], self.high[axis]) {
            (0.0, f64::INFINITY) => 1.0,
            (0.0, high) => (high / 4.0).min(high * high.sqrt()),
            (low, f64::INFINITY) => (low * 4.0).max(low * low.sqrt()),
            (low, high) => (low * high).sqrt(),
        };
        odds.clamp(1.0 / FARTHEST, FARTHEST)
    }
}

/// Where the normalised beliefs of a box lie: within `radius[k]` of `centre[k]`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Envelope<const D: usize> {
    pub centre: Vector<D>,
    pub radius: Vector<D>,
}

impl<const D: usize> Envelope<D> {
    pub fn new(corners: &[Vector<D>]) -> Self {
        let (mut least, mut most) = ([1.0; D], [0.0; D]);
        for corner in corners {
            let scale = 1.0 / corner.iter().sum::<f64>();
            let belief = corner.map(|mass| mass * scale);
            (least, most) = (zip(&least, &belief, less), zip(&most, &belief, greater));
        }
        let sums = zip(&least, &most, |a, b| a + b);
        let total: f64 = sums.iter().sum();
        let centre = sums.map(|sum| sum / total);
        Self {
            centre,
            radius: std::array::from_fn(|k| greater(most[k] - centre[k], centre[k] - least[k])),
        }
    }

    /// An upper bound on a linear function over these beliefs, up to an error of [`ROUNDING`] times its
    /// largest coefficient.
    #[inline]
    pub fn peak(&self, function: &Vector<D>) -> f64 {
        // Each belief adds up to 1, as the centre does. So subtracting the mean from every coefficient
        // does not change the difference between the two values.
        let mean = dot(function, &self.centre);
        let peak = mean
            + dot(&zip(function, &[mean; D], |value, mean| (value - mean).abs()), &self.radius);
        less(peak, function.iter().fold(function[0], |most, &value| greater(most, value)))
    }
}

#[inline]
pub(super) fn dot<const D: usize>(a: &Vector<D>, b: &Vector<D>) -> f64 {
    let mut sum = a[0] * b[0];
    for k in 1..D {
        sum += a[k] * b[k];
    }
    sum
}

#[inline]
pub(super) fn zip<const D: usize>(
    a: &Vector<D>,
    b: &Vector<D>,
    op: impl Fn(f64, f64) -> f64,
) -> Vector<D> {
    let mut result = *a;
    for k in 0..D {
        result[k] = op(a[k], b[k]);
    }
    result
}

/// The greater number, or the first if the second is NaN. It is one instruction, unlike `f64::max`.
#[inline]
pub(super) fn greater(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

#[inline]
fn less(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}
