//! The transfer matrix of a stretch of the program: a linear map on beliefs that are not normalised.

use dashu_int::UBig;
use dashu_int::ops::Gcd;
use smallvec::{SmallVec, smallvec};

use super::cone::{Cone, Vector, WIDEST};
use crate::base::number::Bounds;

/// One belief: coprime, positive masses.
pub(crate) type BeliefVector = Box<[UBig]>;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub to: usize,
    pub from: usize,
    /// The numerator of the probability. The transfers of one choice share the denominator.
    pub weight: UBig,
    /// The probability, rounded up.
    pub chance: f64,
}

/// A weight to be added to one entry of a matrix.
pub(crate) struct Summand {
    pub from: usize,
    pub to: usize,
    pub weight: UBig,
}

#[derive(Clone, Debug)]
struct Row {
    /// A lower and an upper bound on each entry.
    low: Vector,
    high: Vector,
    /// The columns whose entries are not 0.
    columns: SmallVec<[u8; 16]>,
    /// The first row that has the same non-zero weights in the same order.
    like: usize,
}

/// A non-negative matrix with no empty row.
#[derive(Clone, Debug)]
pub(crate) struct Transfer {
    pub rows: usize,
    columns: usize,
    /// Sorted by column.
    pub entries: Vec<Entry>,
    /// Empty if the matrix is too large for cones.
    dense: Vec<Row>,
    /// The image of every belief, if they all have the same one.
    reset: Option<BeliefVector>,
    /// The greatest length, in machine words, of a belief whose image is computed exactly.
    pub longest: usize,
}

impl Transfer {
    /// The matrix of the summands, each divided by `denominator`. `resets` is whether the matrix has rank one.
    pub fn new(
        (rows, columns): (usize, usize),
        mut summands: Vec<Summand>,
        denominator: &UBig,
        resets: bool,
    ) -> Self {
        summands.sort_unstable_by_key(|it| (it.from, it.to));
        let cells = summands.chunk_by(|a, b| (a.from, a.to) == (b.from, b.to));
        let mut entries = Vec::with_capacity(cells.clone().count());
        entries.extend(cells.map(|same| {
            let weight: UBig = same.iter().map(|it| &it.weight).sum();
            let chance = Bounds::big_ratio(&weight, denominator).upper;
            Entry { to: same[0].to, from: same[0].from, weight, chance }
        }));
        let small = rows.max(columns) <= WIDEST;
        let dense = if small { dense((rows, columns), &entries, denominator) } else { Vec::new() };
        let mut transfer = Self { rows, columns, entries, dense, reset: None, longest: 0 };
        transfer.reset = resets.then(|| transfer.point(&vec![UBig::ONE; columns]));
        transfer
    }

    pub fn column(&self, from: usize) -> &[Entry] {
        let start = self.entries.partition_point(|entry| entry.from < from);
        let length = self.entries[start..].partition_point(|entry| entry.from == from);
        &self.entries[start..start + length]
    }

    /// Lower bounds on the entries of the row `low`, and upper bounds on those of the row `high`.
    #[inline]
    pub fn row_bounds(&self, low: usize, high: usize) -> Option<(&[f64], &[f64])> {
        Some((&self.dense.get(low)?.low, &self.dense.get(high)?.high))
    }

    /// A cap on the odds of the coordinates `i` and `j` in the image of a cone, found without rounding. If the two rows
    /// have the same weights, the ratio of their sums is at most the greatest ratio of their terms. So odds that a move
    /// does not change keep their cap.
    #[inline]
    pub fn inherited_cap(&self, cone: &Cone, i: usize, j: usize) -> f64 {
        match (self.dense.get(i), self.dense.get(j)) {
            (Some(top), Some(bottom)) if top.like == bottom.like => {
                let terms = top.columns.iter().zip(&bottom.columns);
                terms.map(|(&k, &l)| cone.cap(k.into(), l.into())).fold(0.0, f64::max)
            }
            _ => f64::INFINITY,
        }
    }

    /// The exact image, if it is a single belief and not too long. `point` is the belief before the move, if that is
    /// known.
    pub fn exact_image(&self, point: Option<&[UBig]>) -> Option<BeliefVector> {
        let point = point.filter(|point| words(point) <= self.longest);
        self.reset.clone().or_else(|| Some(self.point(point?)))
    }

    pub fn resets(&self) -> bool {
        self.reset.is_some()
    }

    /// The image of a belief, not normalised and not divided by the denominator.
    pub fn weights(&self, point: &[UBig]) -> Vec<UBig> {
        let mut image = vec![UBig::ZERO; self.rows];
        self.entries.iter().for_each(|entry| image[entry.to] += &entry.weight * &point[entry.from]);
        image
    }

    pub fn point(&self, point: &[UBig]) -> BeliefVector {
        let mut image = self.weights(point);
        coprime(&mut image);
        image.into()
    }

    /// Adds `factor` times the image of `mass` to `sum`, in doubles and without a bound on the error.
    #[inline]
    pub fn push(&self, mass: &[f64], factor: f64, sum: &mut [f64]) {
        for entry in &self.entries {
            sum[entry.to] += factor * entry.chance * mass[entry.from];
        }
    }

    /// The product of the transposed matrix with `weights`, times `factor`, in doubles and without a bound on the
    /// error. It turns a linear function of the image into one of the belief.
    pub fn pull(&self, weights: &[f64], factor: f64) -> Vector {
        let mut pulled: Vector = smallvec![0.0; self.columns];
        for entry in &self.entries {
            pulled[entry.from] += factor * entry.chance * weights[entry.to];
        }
        pulled
    }
}

/// The length, in machine words, of a belief's longest mass.
pub(crate) fn words(point: &[UBig]) -> usize {
    point.iter().map(|mass| mass.as_words().len()).max().unwrap_or(0)
}

fn dense((rows, columns): (usize, usize), entries: &[Entry], denominator: &UBig) -> Vec<Row> {
    let zeros: Vector = smallvec![0.0; columns];
    let empty = Row { low: zeros.clone(), high: zeros, columns: SmallVec::new(), like: 0 };
    let (mut dense, mut weights) = (vec![empty; rows], vec![Vec::new(); rows]);
    for Entry { to, from, weight, .. } in entries {
        let (row, bounds) = (&mut dense[*to], Bounds::big_ratio(weight, denominator));
        (row.low[*from], row.high[*from]) = (bounds.lower, bounds.upper);
        row.columns.push(*from as u8);
        weights[*to].push(weight);
    }
    for (at, row) in dense.iter_mut().enumerate() {
        row.like = weights[..at].iter().position(|other| *other == weights[at]).unwrap_or(at);
    }
    dense
}

/// Divides numbers by their greatest common divisor, and returns that. At least one of them must not be 0.
pub(crate) fn coprime(numbers: &mut [UBig]) -> UBig {
    let mut factors = numbers.iter().filter(|number| !number.is_zero());
    let first = factors.next().cloned().unwrap_or(UBig::ONE);
    let common = factors.fold(first, |all, each| if all.is_one() { all } else { all.gcd(each) });
    if !common.is_one() {
        numbers.iter_mut().for_each(|number| *number /= &common);
    }
    common
}
