//! The matrix of a step, exactly and in doubles, and the inner loops over a vector of weights.
//!
//! The loops use vector instructions that are chosen at run time. None of them fuses a multiplication with an addition,
//! and sums have a fixed order, so every instruction set gives the same bits.

use std::sync::Arc;

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::RBig;
use fearless_simd::{Level, dispatch, f64x8, prelude::*};

use super::memo::{Node, Results};
use crate::base::budget::Limit;
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, lcm};
use crate::simulate::belief::FLOOR;
use crate::simulate::eval::words;

/// A vector of up to this many rows is multiplied by a full matrix.
const SMALL: usize = 4;
const LANES: usize = 8;
/// A band goes on across up to this many zeros, and has at least this many entries.
const GAP: usize = 8;

/// The length of the vectors of a group with this many rows. The further entries are 0.
pub(super) fn padded(rows: usize) -> usize {
    if rows <= SMALL { SMALL } else { rows.next_multiple_of(LANES) }
}

/// The chance, above 0, that a step leads from one row to another and shows what was seen.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub from: usize,
    pub to: usize,
    pub chance: RBig,
}

pub(super) struct Matrix {
    entries: Arc<[Entry]>,
    /// The chances times their common denominator, once they are needed.
    integers: Vec<UBig>,
    /// The chances in doubles. Those below [`FLOOR`] are raised to it.
    pub upper: Doubles,
    /// The same with 0 for the chances that were raised, if there are any.
    pub lower: Option<Box<Doubles>>,
    /// The least entry of `upper` that is not 0.
    pub least: f64,
    /// The relative error that a product with this matrix adds, in units of [`f64::EPSILON`].
    pub roundings: u64,
    /// The fuel that a product costs.
    pub work: usize,
    /// Its products with the factors in the memo.
    pub successors: Results<Node>,
}

pub(super) enum Doubles {
    /// Indexed by the old row, and then the new.
    Small([[f64; SMALL]; SMALL]),
    Diagonal(Vec<f64>),
    Sparse {
        bands: Vec<Band>,
        others: Vec<Single>,
    },
}

/// A piece of a diagonal: its n-th chance leads from row `from + n` to row `to + n`.
pub(super) struct Band {
    from: usize,
    to: usize,
    chances: Vec<f64>,
}

#[derive(Clone, Copy)]
pub(super) struct Single {
    from: usize,
    to: usize,
    chance: f64,
}

impl Matrix {
    /// No two entries may have the same rows.
    pub fn new(rows: usize, entries: Arc<[Entry]>) -> Self {
        let (mut singles, mut terms) = (Vec::new(), vec![0; rows]);
        for Entry { from, to, chance } in entries.iter() {
            let chance =
                Bounds::big_ratio(&chance.numerator().unsigned_abs(), chance.denominator());
            singles.push(Single { from: *from, to: *to, chance: chance.upper });
            terms[*to] += 1;
        }
        let least = singles.iter().map(|it| it.chance).fold(1.0, f64::min);
        let with_tiny = |tiny| {
            let replace = |it: &Single| Single {
                chance: if it.chance < FLOOR { tiny } else { it.chance },
                ..*it
            };
            Doubles::new(rows, singles.iter().map(replace).collect())
        };
        Self {
            integers: Vec::new(),
            upper: with_tiny(FLOOR),
            lower: (least < FLOOR).then(|| Box::new(with_tiny(0.0))),
            least: least.max(FLOOR),
            // One for each term of a sum, and a dozen for the conversion of a chance and for the product.
            roundings: terms.into_iter().max().unwrap_or(0) + 12,
            work: (rows + entries.len()) / 32,
            successors: Results::new(),
            entries,
        }
    }

    /// The product with exact weights, up to a common factor.
    pub fn exact_product(
        &mut self,
        weights: &[UBig],
        fuel: &mut Fuel<'_>,
    ) -> Result<Vec<UBig>, Limit> {
        if self.integers.is_empty() {
            let mut common = UBig::ONE;
            for Entry { chance, .. } in self.entries.iter() {
                fuel.charge(4 * words(&common))?;
                common = lcm(common, chance.denominator(), fuel.budget)?;
            }
            fuel.budget.reserve((8 * words(&common) * self.entries.len()) as u64)?;
            let scaled = |it: &Entry| {
                &common / it.chance.denominator() * it.chance.numerator().unsigned_abs()
            };
            self.integers = self.entries.iter().map(scaled).collect();
        }
        let mut product = vec![UBig::ZERO; weights.len()];
        for (Entry { from, to, .. }, chance) in self.entries.iter().zip(&self.integers) {
            fuel.charge(words(&weights[*from]) * words(chance))?;
            if !weights[*from].is_zero() {
                product[*to] += &weights[*from] * chance;
            }
        }
        Ok(product)
    }
}

impl Doubles {
    fn new(rows: usize, mut entries: Vec<Single>) -> Self {
        if rows <= SMALL {
            let mut matrix = [[0.0; SMALL]; SMALL];
            entries.iter().for_each(|it| matrix[it.from][it.to] = it.chance);
            return Self::Small(matrix);
        } else if entries.iter().all(|it| it.from == it.to) {
            let mut diagonal = vec![0.0; padded(rows)];
            entries.iter().for_each(|it| diagonal[it.from] = it.chance);
            return Self::Diagonal(diagonal);
        }
        let offset = |it: &Single| it.to.wrapping_sub(it.from);
        entries.sort_unstable_by_key(|it| (offset(it), it.from));
        let (mut bands, mut others) = (Vec::new(), Vec::new());
        for piece in entries.chunk_by(|a, b| offset(a) == offset(b) && b.from <= a.from + GAP) {
            if piece.len() < GAP {
                others.extend_from_slice(piece);
                continue;
            }
            let Single { from, to, .. } = piece[0];
            let mut chances = vec![0.0; piece[piece.len() - 1].from + 1 - from];
            piece.iter().for_each(|it| chances[it.from - from] = it.chance);
            bands.push(Band { from, to, chances });
        }
        Self::Sparse { bands, others }
    }

    /// Replaces the weights by their product with this matrix. `spare` is a buffer.
    #[inline(always)]
    pub fn apply(&self, weights: &mut Vec<f64>, spare: &mut Vec<f64>, level: Level) {
        if let (Self::Small(matrix), Some(old)) = (self, weights.first_chunk_mut::<SMALL>()) {
            let ([a, b, c, d], [w, x, y, z]) = (*old, matrix);
            for to in 0..SMALL {
                old[to] = (a * w[to] + b * x[to]) + (c * y[to] + d * z[to]);
            }
        } else {
            self.apply_long(weights, spare, level);
        }
    }

    #[inline(never)]
    fn apply_long(&self, weights: &mut Vec<f64>, spare: &mut Vec<f64>, level: Level) {
        match self {
            Self::Small(_) => unreachable!("the weights are padded"),
            Self::Diagonal(chances) => dispatch!(level, _simd => scale(weights, chances)),
            Self::Sparse { bands, others } => {
                spare.clear();
                spare.resize(weights.len(), 0.0);
                dispatch!(level, _simd => add_bands(spare, weights, bands));
                others.iter().for_each(|it| spare[it.to] += weights[it.from] * it.chance);
                std::mem::swap(weights, spare);
            }
        }
    }
}

#[inline(always)]
fn scale(weights: &mut [f64], chances: &[f64]) {
    for (weight, chance) in weights.iter_mut().zip(chances) {
        *weight *= chance;
    }
}

#[inline(always)]
fn add_bands(sums: &mut [f64], weights: &[f64], bands: &[Band]) {
    for Band { from, to, chances } in bands {
        let terms = weights[*from..].iter().zip(chances);
        for (sum, (weight, chance)) in sums[*to..].iter_mut().zip(terms) {
            *sum += weight * chance;
        }
    }
}

pub(super) struct Sums {
    /// The sum of each weight times its value.
    pub weighted: f64,
    pub total: f64,
}

#[inline(always)]
pub(super) fn sums(weights: &[f64], values: &[f64], level: Level) -> Sums {
    match (weights, values) {
        (&[a, b, c, d], &[w, x, y, z]) => {
            Sums { weighted: (a * w + c * y) + (b * x + d * z), total: (a + c) + (b + d) }
        }
        _ => long_sums(weights, values, level),
    }
}

#[inline(never)]
fn long_sums(weights: &[f64], values: &[f64], level: Level) -> Sums {
    dispatch!(level, simd => {
        let (mut weighted, mut total) = (f64x8::splat(simd, 0.0), f64x8::splat(simd, 0.0));
        for (weights, values) in weights.as_chunks::<LANES>().0.iter().zip(values.as_chunks::<LANES>().0) {
            let weights = f64x8::load_array_ref(simd, weights);
            weighted += weights * f64x8::load_array_ref(simd, values);
            total += weights;
        }
        Sums { weighted: weighted.to_array().iter().sum(), total: total.to_array().iter().sum() }
    })
}
