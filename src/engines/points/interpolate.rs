//! Interpolates the upper bound: writes a belief as a weighted sum of points and corners whose total value is low.
//!
//! This is a packing problem. The weighted points must not exceed the belief in any state, and should lower the value
//! as far as possible below that of the corners alone. The sawtooth rule takes the single point that saves most. This
//! module takes the best few by that rule, and solves the linear program over them.

use fearless_simd::{Level, Simd, dispatch};

use super::model::Sparse;
use super::simd::{self, Comparison, LANES, Lanes, Panel, Probe, lane, lane_mut};

/// A point lies within the support of a belief if at least this much of its mass does. Every entry of a point is
/// greater than the remainder, so none can be overlooked.
const WITHIN: f64 = 1.0 - 1e-12;
/// The number of candidates that the linear program gets in addition to the hints, before it is rounded up to whole
/// SIMD vectors.
const FRESH: usize = 20;
/// Entries of the tableau below this count as 0.
const PIVOT: f64 = 1e-9;

/// A point whose support lies within that of the belief.
#[derive(Clone, Copy)]
struct Candidate {
    point: u32,
    /// The greatest weight at which it stays below the belief in every state.
    most: f64,
    /// How far it lowers the value at that weight, compared with corners.
    saving: f64,
}

/// The points of a class, with their values and those of the corners.
pub(super) struct Points<'a, P, C> {
    pub beliefs: &'a Panel,
    pub point_value: P,
    pub corner_value: C,
}

#[derive(Default)]
pub(super) struct Interpolator {
    entries: Vec<Probe>,
    comparisons: Vec<Comparison>,
    candidates: Vec<Candidate>,
    tableau: Tableau,
    pub work: u64,
}

impl Interpolator {
    /// Weights for some of the points, by their positions in the panel. Their sum may exceed the belief by rounding.
    /// The `hints` are points that are preferred as candidates.
    pub fn weights(
        &mut self,
        level: Level,
        points: &Points<'_, impl Fn(usize) -> f64, impl Fn(u32) -> f64>,
        belief: &Sparse,
        hints: &[u32],
    ) -> Vec<(u32, f64)> {
        self.find_candidates(level, points, belief);
        let (mut count, candidates) = (0, &mut self.candidates);
        for index in 0..candidates.len() {
            if hints.contains(&candidates[index].point) {
                candidates.swap(count, index);
                count += 1;
            }
        }
        let total = (count + FRESH).next_multiple_of(LANES);
        if candidates.len() > total {
            let order = |a: &Candidate, b: &Candidate| {
                b.saving.total_cmp(&a.saving).then(a.point.cmp(&b.point))
            };
            candidates[count..].select_nth_unstable_by(total - count, order);
            candidates.truncate(total);
        }
        if candidates.len() <= 1 {
            return candidates.iter().map(|only| (only.point, only.most)).collect();
        }
        self.solve(level, points.beliefs);
        let basic = self
            .tableau
            .basic
            .iter()
            .zip(&self.tableau.right)
            .filter(|(_, share)| **share > PIVOT * PIVOT);
        let weight = |(&variable, share): (&usize, &f64)| {
            self.candidates.get(variable).map(|it| (it.point, share * it.most))
        };
        basic.filter_map(weight).collect()
    }

    fn find_candidates(
        &mut self,
        level: Level,
        points: &Points<'_, impl Fn(usize) -> f64, impl Fn(u32) -> f64>,
        belief: &Sparse,
    ) {
        self.entries.clear();
        self.entries.extend(belief.iter().map(|&(state, weight)| Probe {
            state,
            inverse: 1.0 / weight,
            corner_value: (points.corner_value)(state),
        }));
        points.beliefs.compare(level, &self.entries, &mut self.comparisons);
        self.candidates.clear();
        for (group, Comparison { greatest, sum, product }) in self.comparisons.iter().enumerate() {
            for index in (0..LANES).filter(|&index| sum.0[index] >= WITHIN) {
                let point = group * LANES + index;
                let most = 1.0 / greatest.0[index];
                let saving = most * (product.0[index] - (points.point_value)(point));
                if saving > 0.0 {
                    self.candidates.push(Candidate { point: point as u32, most, saving });
                }
            }
        }
        let scan = points.beliefs.cost(belief.len()) as usize + points.beliefs.count();
        self.work += (50 + 3 * belief.len() + scan + 9 * self.candidates.len()) as u64;
    }

    /// Solves the linear program over the candidates, with rows and columns scaled so that all entries are at most 1.
    fn solve(&mut self, level: Level, beliefs: &Panel) {
        let (tableau, chosen) = (&mut self.tableau, &self.candidates);
        tableau.reset(self.entries.len(), chosen.len());
        let width = tableau.width;
        let (rows, objective) = tableau.table.split_at_mut(self.entries.len() * width);
        for (column, candidate) in chosen.iter().enumerate() {
            for (row, &Probe { state, inverse, .. }) in
                rows.chunks_exact_mut(width).zip(&self.entries)
            {
                *lane_mut(row, column) =
                    beliefs.entry(candidate.point as usize, state) * inverse * candidate.most;
            }
            *lane_mut(objective, column) = candidate.saving;
        }
        let pivots = dispatch!(level, simd => tableau.maximise(simd));
        self.work +=
            (self.entries.len() * (chosen.len() + pivots * (2 + width)) + 40 * pivots) as u64;
    }
}

/// The condensed tableau of "maximise c x where A x ≤ 1 and x ≥ 0". Its last row is the objective.
///
/// The variables of the columns are numbered first, and then the slack variables of the rows.
#[derive(Default)]
struct Tableau {
    width: usize,
    table: Vec<Lanes>,
    right: Vec<f64>,
    /// The basic variable of each row.
    basic: Vec<usize>,
    /// The non-basic variable of each column.
    other: Vec<usize>,
    pivot_row: Vec<Lanes>,
    pivot_column: Vec<f64>,
}

impl Tableau {
    fn reset(&mut self, rows: usize, columns: usize) {
        self.width = columns.div_ceil(LANES);
        self.table.clear();
        self.table.resize((rows + 1) * self.width, Lanes::default());
        self.right.clear();
        self.right.resize(rows, 1.0);
        self.right.push(0.0);
        self.basic.clear();
        self.basic.extend(columns..columns + rows);
        self.other.clear();
        self.other.extend(0..columns);
    }

    /// The simplex method with Dantzig's rule. Every step is feasible, so it may stop early. Returns the number of pivots.
    #[inline(always)]
    fn maximise<S: Simd>(&mut self, simd: S) -> usize {
        let (rows, width, columns) = (self.basic.len(), self.width, self.other.len());
        for pivots in 0..2 * columns {
            let (column, gain) = simd::greatest_in(simd, &self.table[rows * width..], columns);
            if gain <= -self.right[rows] * PIVOT {
                return pivots;
            }
            self.pivot_column.clear();
            self.pivot_column.extend(self.table.chunks_exact(width).map(|row| lane(row, column)));
            let (mut row, mut room, mut pivot) = (rows, 1.0, 0.0);
            for (index, (&entry, &right)) in
                self.pivot_column[..rows].iter().zip(&self.right).enumerate()
            {
                if entry > PIVOT && right * pivot < room * entry {
                    (row, room, pivot) = (index, right, entry);
                }
            }
            if row == rows {
                return pivots;
            }
            let leaving = &mut self.table[row * width..][..width];
            *lane_mut(leaving, column) = 1.0;
            let inverse = 1.0 / pivot;
            leaving.iter_mut().flat_map(|lanes| &mut lanes.0).for_each(|entry| *entry *= inverse);
            self.pivot_row.clear();
            self.pivot_row.extend_from_slice(leaving);
            // The pivot column now belongs to the leaving variable. With 1 added here, the elimination below also
            // computes that column's new entries.
            *lane_mut(&mut self.pivot_row, column) += 1.0;
            self.pivot_column[row] = 0.0;
            simd::eliminate(simd, &mut self.table, &self.pivot_row, &self.pivot_column);
            let step = room * inverse;
            for (right, entry) in self.right[..rows].iter_mut().zip(&self.pivot_column) {
                *right = (*right - entry * step).max(0.0);
            }
            self.right[row] = step;
            self.right[rows] -= gain * step;
            std::mem::swap(&mut self.basic[row], &mut self.other[column]);
        }
        2 * columns
    }
}
