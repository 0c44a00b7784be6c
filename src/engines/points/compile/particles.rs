//! Weighted values of the hidden variables, for the runs from several states at once.

use crate::engines::points::pomdp::Denominator;

/// A list of particles. Each is a valuation of the hidden variables, with the probability that a run from one state,
/// its source, gets here with that valuation.
#[derive(Clone)]
pub(super) struct Particles {
    width: usize,
    /// In ascending order of the source.
    heads: Vec<Head>,
    values: Vec<u64>,
    /// The number of particles when they were last merged, or fewer if some have been split off since.
    distinct: usize,
    /// An upper bound on the relative error of each probability, in units of [`f64::EPSILON`].
    pub roundings: usize,
    /// A denominator of all the true probabilities.
    pub denominator: Denominator,
}

/// A particle without its values.
#[derive(Clone, Copy)]
struct Head {
    source: u32,
    chance: f64,
}

impl Particles {
    /// One particle of probability 1 for each of `count` sources, which have `width` values each.
    pub fn new(count: usize, width: usize, values: &[u64]) -> Self {
        let heads = (0..count as u32).map(|source| Head { source, chance: 1.0 }).collect();
        let (values, denominator) = (values.to_vec(), Denominator::ONE);
        Self { width, heads, values, distinct: count, roundings: 0, denominator }
    }

    /// An empty list with the same width and the same bound on the error.
    pub fn empty(&self) -> Self {
        Self { heads: Vec::new(), values: Vec::new(), ..*self }
    }

    pub fn reserve(&mut self, more: usize) {
        self.heads.reserve(more);
        self.values.reserve(more * self.width);
    }

    pub fn len(&self) -> usize {
        self.heads.len()
    }

    /// The size of the list, in machine words.
    pub fn words(&self) -> usize {
        2 * self.heads.len() + self.values.len()
    }

    /// The source, the chance and the values.
    #[inline]
    pub fn get(&self, index: usize) -> (u32, f64, &[u64]) {
        let Head { source, chance } = self.heads[index];
        (source, chance, &self.values[index * self.width..][..self.width])
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, f64, &[u64])> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Adds a particle, and returns its values.
    #[inline]
    pub fn push(&mut self, source: u32, chance: f64, values: &[u64]) -> &mut [u64] {
        let start = self.values.len();
        self.heads.push(Head { source, chance });
        self.values.extend_from_slice(values);
        &mut self.values[start..]
    }

    /// Sets a variable to 0 in every particle.
    pub fn forget(&mut self, slot: usize) {
        self.values.iter_mut().skip(slot).step_by(self.width).for_each(|value| *value = 0);
    }

    /// Merges particles with equal source and values, once their number has grown eightfold since the last merge.
    pub fn merge(&mut self) {
        self.distinct = self.distinct.min(self.len());
        if self.len() <= 8 * self.distinct {
            return;
        }
        let key = |&index: &usize| (self.heads[index].source, self.get(index).2);
        let mut order: Vec<usize> = (0..self.len()).collect();
        order.sort_by_key(key);
        let mut merged = self.empty();
        for same in order.chunk_by(|a, b| key(a) == key(b)) {
            let (source, _, values) = self.get(same[0]);
            merged.push(source, same.iter().map(|&index| self.heads[index].chance).sum(), values);
            merged.roundings = merged.roundings.max(self.roundings + same.len());
        }
        *self = Self { distinct: merged.len(), ..merged };
    }
}
