//! The belief about one group: a vector of doubles with a bound on its error, and the history that gives the exact one.

use std::hint::cold_path;
use std::sync::Arc;

use dashu_int::UBig;
use fearless_simd::Level;

use super::matrix::{Matrix, Sums, padded, sums};
use crate::base::budget::Limit;
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, gcd};
use crate::simulate::belief::FLOOR;
use crate::simulate::eval::words;
use crate::simulate::exact::SHORT;
use crate::simulate::history::History;

/// With more roundings than this, the doubles are renewed when the exact weights are at hand.
const WORN: u64 = 1 << 16;

#[derive(Clone)]
pub(in crate::simulate) struct Factor {
    /// The weights, up to a common factor and the `roundings`. Where one has come close to underflow, it has been raised.
    /// A weight is 0 only if the exact weight is.
    upper: Vec<f64>,
    /// The weights with 0 for those that were raised. It is empty while none has been.
    lower: Vec<f64>,
    /// A bound on the relative error of each weight, in units of [`f64::EPSILON`].
    roundings: u64,
    /// No weight lies between 0 and this.
    least: f64,
    /// The exact weights when they were last needed, or `None` for certainty of row 0.
    exact: Option<Arc<[UBig]>>,
    /// The indices of the matrices that have been applied since.
    history: History<u32>,
}

impl Factor {
    pub(super) fn new(rows: usize) -> Self {
        let (upper, lower, history) = (vec![0.0; padded(rows)], Vec::new(), History::default());
        let mut factor = Self { upper, lower, roundings: 0, least: 1.0, exact: None, history };
        factor.reset();
        factor
    }

    /// Becomes certain of row 0.
    pub(super) fn reset(&mut self) {
        self.upper.fill(0.0);
        (self.upper[0], self.roundings, self.least, self.exact) = (1.0, 0, 1.0, None);
        self.lower.clear();
        self.history.clear();
    }

    /// Becomes equal to another factor, without allocating.
    pub(super) fn copy(&mut self, other: &Self) {
        self.upper.clone_from(&other.upper);
        self.lower.clone_from(&other.lower);
        (self.roundings, self.least, self.exact) =
            (other.roundings, other.least, other.exact.clone());
        self.history.clone_from(&other.history);
    }

    /// About how much memory a clone takes.
    pub(super) fn bytes(&self) -> usize {
        200 + 8 * (self.upper.len() + self.lower.len()) + 4 * self.history.len()
    }

    /// The rows that have a chance.
    pub(super) fn support(&self) -> impl Iterator<Item = usize> {
        self.upper.iter().enumerate().filter_map(|(row, &weight)| (weight != 0.0).then_some(row))
    }

    /// Each row that has a chance, with about that chance.
    pub(super) fn chances(&self) -> Vec<(usize, f64)> {
        let total: f64 = self.upper.iter().sum();
        self.support().map(|row| (row, self.upper[row] / total)).collect()
    }

    #[inline(always)]
    pub(super) fn allows_any(&self, rows: &[usize]) -> bool {
        rows.iter().any(|&row| self.upper[row] != 0.0)
    }

    /// Whether two factors have come about in the same way, and so are equal.
    pub(super) fn has_history_of(&self, other: &Self) -> bool {
        self.history == other.history && self.exact == other.exact
    }

    #[inline(always)]
    pub(super) fn apply(
        &mut self,
        index: u32,
        matrix: &Matrix,
        spare: &mut Vec<f64>,
        level: Level,
    ) {
        if self.least * matrix.least < FLOOR * FLOOR {
            cold_path();
            self.rescale();
        }
        if matrix.lower.is_some() || !self.lower.is_empty() {
            cold_path();
            self.apply_to_lower(matrix, spare, level);
        }
        matrix.upper.apply(&mut self.upper, spare, level);
        self.least *= matrix.least;
        self.roundings += matrix.roundings;
        self.history.push(index);
    }

    #[inline(never)]
    fn apply_to_lower(&mut self, matrix: &Matrix, spare: &mut Vec<f64>, level: Level) {
        if self.lower.is_empty() {
            self.lower.clone_from(&self.upper);
        }
        matrix.lower.as_deref().unwrap_or(&matrix.upper).apply(&mut self.lower, spare, level);
    }

    /// Brings the greatest weight near 1, and all away from underflow.
    #[inline(never)]
    fn rescale(&mut self) {
        let most = self.upper.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        // A power of two scales without rounding.
        let scale = f64::from_bits((2046 - (most.to_bits() >> 52)) << 52);
        self.upper.iter_mut().chain(&mut self.lower).for_each(|weight| *weight *= scale);
        let is_tiny = |weight: f64| weight != 0.0 && weight < FLOOR;
        if self.lower.is_empty() && self.upper.iter().copied().any(is_tiny) {
            self.lower.clone_from(&self.upper);
        }
        self.upper.iter_mut().filter(|it| is_tiny(**it)).for_each(|weight| *weight = FLOOR);
        self.lower.iter_mut().filter(|it| is_tiny(**it)).for_each(|weight| *weight = 0.0);
        self.least = self
            .upper
            .iter()
            .chain(&self.lower)
            .copied()
            .filter(|&it| it != 0.0)
            .fold(1.0, f64::min);
    }

    /// Bounds on the expectation of values that are not negative, one for each row.
    #[inline(always)]
    pub(super) fn enclose(&self, values: &[f64], level: Level) -> Bounds {
        let Sums { weighted, total } = sums(&self.upper, values, level);
        let slack = (2 * (self.roundings as i64 + values.len() as i64) + 8) as f64 * f64::EPSILON;
        let (lower, upper) = if self.lower.is_empty() || weighted == 0.0 {
            (weighted / total, weighted / total)
        } else {
            cold_path();
            let least = sums(&self.lower, values, level);
            (least.weighted / total, weighted / least.total)
        };
        Bounds { lower: lower * (1.0 - slack), upper: upper * (1.0 + slack) }
    }

    /// The exact weights, up to a common factor. No step is replayed twice.
    pub(super) fn exact(
        &mut self,
        matrices: &mut [Matrix],
        fuel: &mut Fuel<'_>,
    ) -> Result<Arc<[UBig]>, Limit> {
        let certain = || (0..self.upper.len()).map(|row| UBig::from(row == 0)).collect();
        let mut weights: Arc<[UBig]> = self.exact.clone().unwrap_or_else(certain);
        for index in self.history.since(0) {
            weights =
                reduced(matrices[index as usize].exact_product(&weights, fuel)?, fuel)?.into();
        }
        self.history.clear();
        self.exact = Some(weights.clone());
        if self.roundings > WORN || !self.lower.is_empty() {
            let total = weights.iter().sum();
            // Weights that underflow are still above 0, so `rescale` raises them.
            self.upper = weights.iter().map(|it| Bounds::big_ratio(it, &total).upper).collect();
            self.lower = self.upper.iter().map(|&it| if it < FLOOR { 0.0 } else { it }).collect();
            self.roundings = 12;
            self.rescale();
        }
        Ok(weights)
    }
}

/// The weights without their common divisor, if they are short. Longer ones seldom have one that is worth the search.
fn reduced(mut weights: Vec<UBig>, fuel: &mut Fuel<'_>) -> Result<Vec<UBig>, Limit> {
    let mut divisor = UBig::ZERO;
    for weight in weights.iter().filter(|it| !it.is_zero()) {
        if divisor.is_one() || words(weight) > SHORT {
            return Ok(weights);
        }
        fuel.charge(16 * words(weight))?;
        divisor =
            if divisor.is_zero() { weight.clone() } else { gcd(&divisor, weight, fuel.budget)? };
    }
    weights.iter_mut().for_each(|weight| *weight /= &divisor);
    Ok(weights)
}
