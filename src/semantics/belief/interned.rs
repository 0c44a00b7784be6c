//! Factors that many beliefs share, and each thread's cache of their updates.
//!
//! Where variables are independent, many beliefs are products of the same few factors. Each of those is stored,
//! updated and rounded to doubles only once.

use std::sync::OnceLock;

use dashu_int::UBig;
use smallvec::SmallVec;

use super::kernel::Kernel;
use super::working::WorkingBelief;
use super::workspace::Workspace;
use crate::base::budget::Limit;

/// Updates of factors with more words than this are not cached, because each result would be interned and never freed.
const REMEMBERED_WORDS: usize = 1 << 14;

/// The number of an interned factor. It depends on the order in which threads meet factors, so nothing may be ordered
/// by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FactorId(pub u32);

pub(super) struct InternedFactor {
    /// The encoding of the factor: its support's number, the number of words per weight, and its coprime weights.
    pub words: Box<[u32]>,
    pub rounded: OnceLock<Box<[f64]>>,
}

/// The result of one outcome of a kernel on an interned factor: the outcome's weight, and the factors after it.
#[derive(Debug)]
pub(super) struct Image {
    pub weight: UBig,
    pub factors: SmallVec<[FactorId; 2]>,
}

impl Workspace<'_> {
    /// If the kernel's only input is a short interned factor, returns the index at which the cache holds the images of
    /// its outcomes. They are computed if they are missing.
    pub(super) fn images(
        &mut self,
        kernel: &Kernel,
        inputs: &[u32],
    ) -> Result<Option<usize>, Limit> {
        let &[input] = inputs else { return Ok(None) };
        let factor = self.scratch.factors[input as usize];
        let short = |id: &FactorId| self.tables.factor(*id).words.len() <= REMEMBERED_WORDS;
        let Some(id) = factor.interned.filter(short) else { return Ok(None) };
        let key = (std::ptr::from_ref(kernel).addr(), id);
        if let Some(&start) = self.scratch.remembered.get(&key) {
            return Ok(Some(start));
        }
        // The images are computed on a copy of the factor, and the arena is then rewound. So the state of the
        // workspace does not depend on what this thread has cached.
        let (start, mark, copy) =
            (self.scratch.images.len(), self.scratch.arena.mark(), self.scratch.factors.len());
        self.scratch.factors.push(factor);
        let joint = self.join(&[copy as u32], kernel.growth)?;
        for outcome in &kernel.outcomes {
            let first = self.scratch.factors.len();
            let weight = self.apply(outcome, &joint, &mut WorkingBelief::default())?;
            let factors = (first..self.scratch.factors.len()).map(|at| self.intern(at as u32));
            let factors = factors.collect::<Result<_, _>>()?;
            self.scratch.images.push(Image { weight, factors });
        }
        self.scratch.arena.rewind(mark);
        self.scratch.factors.truncate(copy);
        self.scratch.remembered.insert(key, start);
        Ok(Some(start))
    }

    pub(super) fn intern(&mut self, factor: u32) -> Result<FactorId, Limit> {
        if let Some(id) = self.scratch.factors[factor as usize].interned {
            return Ok(id);
        }
        let mut words = Vec::new();
        self.encode_factor(factor, &mut words)?;
        Ok(*self.scratch.factors[factor as usize].interned.insert(self.tables.intern_factor(words)))
    }

    /// Makes the chances of a factor available to [`Self::rounded`].
    pub(super) fn round(&mut self, at: u32) {
        let (factor, scratch) = (self.scratch.factors[at as usize], &mut *self.scratch);
        match (factor.interned, factor.weights) {
            (Some(id), _) => {
                let interned = self.tables.factor(id);
                interned.rounded.get_or_init(|| {
                    let mark = scratch.arena.mark();
                    let (weights, mut chances) =
                        (scratch.arena.decode(&interned.words), Vec::new());
                    scratch.arena.round(weights, &mut chances);
                    scratch.arena.rewind(mark);
                    chances.into()
                });
            }
            (None, Some(weights)) if factor.rounded.is_none() => {
                scratch.factors[at as usize].rounded = Some(scratch.chances.len() as u32);
                scratch.arena.round(weights, &mut scratch.chances);
            }
            _ => {}
        }
    }

    /// A slice that starts with the chances of a factor's rows, each rounded down by less than 8 epsilons.
    pub(super) fn rounded(&self, at: u32) -> &[f64] {
        let factor = &self.scratch.factors[at as usize];
        match factor.interned.and_then(|id| self.tables.factor(id).rounded.get()) {
            Some(shared) => shared,
            None => &self.scratch.chances[factor.rounded.expect("it was rounded") as usize..],
        }
    }
}
