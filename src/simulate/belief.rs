//! The configuration of one run: the belief as a product of independent factors, and the row of the
//! true state in each factor.
//!
//! Supports are exact. Weights are intervals of doubles, which enclose the exact weights up to one
//! positive scale for each factor. A step only adds and multiplies numbers that are not negative, so
//! widening each operation by a relative margin covers its rounding. Where intervals are not enough,
//! `exact` replays the history of steps.

use std::array::from_fn;
use std::rc::Rc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::exact::Replay;
use super::kernel::{Dense, Inputs, InternedSupport, Support, Transition};
use super::runtime::Ids;
use crate::base::number::Bounds;
use crate::lang::core::VarId;

/// A lower bound below this is lowered to 0, and an upper bound below it is raised to it, so that no
/// product of two bounds underflows.
pub(super) const FLOOR: f64 = 1e-140;
/// A transition with at least this many entries is costly enough that its result is cached for later
/// runs.
pub(super) const WIDE: usize = 1 << 10;
/// The most rows of a factor that a step changes in place, by a dense matrix.
pub(super) const DENSE: usize = 4;
/// The most weights in the cache of those results.
const REMEMBERED: usize = 1 << 21;

/// The factors by which a lower and an upper bound are multiplied to cover this many rounding errors,
/// and three more.
#[inline]
pub(super) fn widening(roundings: usize) -> Bounds {
    let slack = f64::from(roundings as u32 + 3) * f64::EPSILON;
    Bounds { lower: 1.0 - slack, upper: 1.0 + slack }
}

/// Multiplies two intervals of numbers that are not negative. It rounds to nearest, so the caller must
/// apply a [`widening`].
#[inline]
pub(super) fn times(a: Bounds, b: Bounds) -> Bounds {
    Bounds { lower: a.lower * b.lower, upper: a.upper * b.upper }
}

#[inline]
pub(super) fn plus(a: Bounds, b: Bounds) -> Bounds {
    Bounds { lower: a.lower + b.lower, upper: a.upper + b.upper }
}

#[inline]
fn floored(weight: Bounds) -> Bounds {
    Bounds {
        lower: if weight.lower < FLOOR { 0.0 } else { weight.lower },
        upper: if weight.upper < FLOOR { FLOOR } else { weight.upper },
    }
}

pub(super) struct Weights {
    pub rows: Vec<Bounds>,
    /// The sum of the rows, rounded to nearest.
    pub total: Bounds,
}

impl Default for Weights {
    fn default() -> Self {
        Self { rows: Vec::new(), total: Bounds::ZERO }
    }
}

/// Weights that are cached for all runs of a thread.
#[derive(Clone)]
struct SharedWeights {
    id: u64,
    weights: Rc<Weights>,
}

/// Where a variable is in the belief.
#[derive(Clone, Copy, Default)]
struct Membership {
    /// The id of the support of its factor, or 0 if the variable is certain.
    support: u64,
    factor: usize,
}

/// All that a kernel needs to know about one variable.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Knowledge {
    /// The id of the support of its factor, or 0 if the variable is certain.
    pub support: u64,
    /// Its value if it is certain, and else 0.
    pub value: u64,
}

/// The joint distribution of some variables that are independent of all others.
#[derive(Default)]
struct Factor {
    own: Weights,
    /// If present, these cached weights are the factor's weights, and `own` is unused.
    shared: Option<SharedWeights>,
    /// The row of the true state.
    truth: usize,
    /// The step that produced the factor, as an index into the history.
    record: usize,
}

impl Factor {
    #[inline]
    fn weights(&self) -> &Weights {
        self.shared.as_ref().map_or(&self.own, |shared| &shared.weights)
    }
}

/// A key for caching a result: the id of the operation, and then the ids of its operands.
pub(super) type Key = SmallVec<[u64; 4]>;

#[derive(Default)]
pub(super) struct RunBelief {
    /// The value of each variable that is certain.
    pub state: Vec<u64>,
    /// One for each variable.
    members: Vec<Membership>,
    /// A counter that grows whenever the [`Knowledge`] changes of a variable that some kernel reads.
    /// While it stays the same, a statement can reuse its last kernel without a lookup.
    pub version: u64,
    /// Each factor is stored at the index of its first variable. The other entries are unused.
    factors: Vec<Factor>,
    /// The steps so far that made a factor.
    pub history: Vec<Rc<Transition>>,
    pub replay: Replay,
    /// The results of transitions with at least [`WIDE`] entries.
    remembered: HashMap<Key, SharedWeights>,
    /// About how many weights `remembered` holds.
    remembered_size: usize,
    /// Buffers that steps reuse.
    spare: Weights,
    product: [Weights; 2],
}

impl RunBelief {
    /// Returns to the all-zero start.
    pub fn restart(&mut self, variables: usize) {
        self.state.clear();
        self.state.resize(variables, 0);
        self.members.clear();
        self.members.resize(variables, Membership::default());
        self.factors.resize_with(variables, Factor::default);
        self.version += 1;
        self.history.clear();
        self.replay.restart();
    }

    #[inline]
    pub fn knowledge(&self, variable: VarId) -> Knowledge {
        let support = self.members[variable.index()].support;
        Knowledge { support, value: if support == 0 { self.state[variable.index()] } else { 0 } }
    }

    pub fn factor_of(&self, variable: VarId) -> Option<usize> {
        let Membership { support, factor } = self.members[variable.index()];
        (support != 0).then_some(factor)
    }

    pub fn record(&self, factor: usize) -> usize {
        self.factors[factor].record
    }

    pub fn support(&self, factor: usize) -> &Rc<Support> {
        let output = &self.history[self.record(factor)].output;
        &output.as_ref().expect("a factor has uncertain variables").support
    }

    /// The row of the true state in the product of some factors.
    #[inline(always)]
    pub fn truth(&self, inputs: &[usize]) -> usize {
        if let [only] = inputs {
            return self.factors[*only].truth;
        }
        let factors = inputs.iter().map(|&input| &self.factors[input]);
        factors.fold(0, |row, factor| row * factor.weights().rows.len() + factor.truth)
    }

    pub fn set_truth(&mut self, factor: usize, row: usize) {
        self.factors[factor].truth = row;
    }

    /// The key of an operation on factors, if the weights of all of them are shared.
    pub fn shared_key(&self, operation: u64, inputs: &Inputs) -> Option<Key> {
        let ids = inputs.iter().map(|&input| Some(self.factors[input].shared.as_ref()?.id));
        [Some(operation)].into_iter().chain(ids).collect()
    }

    /// The weights of the product of some factors.
    #[inline(always)]
    pub fn joint(&mut self, inputs: &[usize]) -> &Weights {
        match inputs {
            [only] => self.factors[*only].weights(),
            _ => multiply(&mut self.product, &self.factors, inputs),
        }
    }

    /// Applies a transition, after which the true state is in row `truth`.
    #[inline(always)]
    pub fn advance(&mut self, transition: &Rc<Transition>, truth: usize, ids: &mut Ids) {
        for &(variable, value) in &transition.certain {
            let (support, state) =
                (&mut self.members[variable.index()].support, &mut self.state[variable.index()]);
            self.version += u64::from((*support, *state) != (0, value));
            (*support, *state) = (0, value);
        }
        if let Some((index, matrix)) = &transition.dense
            && let factor @ Factor { shared: None, .. } = &mut self.factors[*index]
        {
            match transition.rows {
                2 => factor.own.transform::<2>(matrix),
                3 => factor.own.transform::<3>(matrix),
                _ => factor.own.transform::<DENSE>(matrix),
            }
            (factor.truth, factor.record) = (truth, self.history.len());
            self.history.push(transition.clone());
        } else {
            self.replace(transition, truth, ids);
        }
    }

    /// Puts the result of a transition in place of its inputs.
    #[inline(never)]
    fn replace(&mut self, transition: &Rc<Transition>, truth: usize, ids: &mut Ids) {
        let Some(InternedSupport { id, support }) = &transition.output else { return };
        let index = support.variables[0].index();
        let shared =
            if transition.entries.len() < WIDE { None } else { self.share(transition, ids) };
        if shared.is_none() {
            let before = match transition.inputs[..] {
                [only] => self.factors[only].weights(),
                _ => multiply(&mut self.product, &self.factors, &transition.inputs),
            };
            self.spare.assign(transition, before);
            std::mem::swap(&mut self.spare, &mut self.factors[index].own);
        }
        let factor = &mut self.factors[index];
        (factor.shared, factor.truth, factor.record) = (shared, truth, self.history.len());
        for variable in &support.variables {
            let member = &mut self.members[variable.index()];
            self.version += u64::from(member.support != *id);
            *member = Membership { support: *id, factor: index };
        }
        self.history.push(transition.clone());
    }

    /// The result of a transition, from the cache or added to it. It is `None` if an input is not
    /// cached itself, or if the result is new and the cache is full.
    #[inline(never)]
    fn share(&mut self, transition: &Transition, ids: &mut Ids) -> Option<SharedWeights> {
        let key = self.shared_key(transition.id, &transition.inputs)?;
        if self.remembered.contains_key(&key) || self.remembered_size > REMEMBERED {
            return self.remembered.get(&key).cloned();
        }
        let mut weights = Weights::default();
        weights.assign(transition, self.joint(&transition.inputs));
        self.remembered_size += 16 + weights.rows.len();
        let shared = SharedWeights { id: ids.next(), weights: Rc::new(weights) };
        Some(self.remembered.entry(key).or_insert(shared).clone())
    }

    pub fn forget_shared(&mut self) {
        (self.remembered, self.remembered_size) = Default::default();
    }
}

fn multiply<'b>(
    buffers: &'b mut [Weights; 2],
    factors: &[Factor],
    inputs: &[usize],
) -> &'b Weights {
    let [product, next] = buffers;
    product.rows.clear();
    product.rows.push(Bounds::point(1.0));
    product.total = Bounds::point(1.0);
    for &input in inputs {
        let factor = &factors[input].weights().rows;
        next.rows.clear();
        for &left in &product.rows {
            let left = times(left, widening(0));
            next.rows.extend(factor.iter().map(|&right| times(left, right)));
        }
        next.total = next.rows.iter().copied().fold(Bounds::ZERO, plus);
        next.rescale();
        std::mem::swap(product, next);
    }
    product
}

impl Weights {
    /// Overwrites these weights with the result of applying a transition to `before`.
    #[inline(always)]
    fn assign(&mut self, transition: &Transition, before: &Self) {
        self.rows.resize(transition.rows, Bounds::ZERO);
        let (mut sum, mut row, mut total, mut least) = (Bounds::ZERO, 0, Bounds::ZERO, 1.0);
        for entry in &transition.entries {
            sum = plus(sum, times(before.rows[entry.from as usize], entry.chance));
            if entry.last {
                self.rows[row] = sum;
                total = plus(total, sum);
                least = if sum.lower < least { sum.lower } else { least };
                (sum, row) = (Bounds::ZERO, row + 1);
            }
        }
        self.finish(total, least);
    }

    /// Multiplies these weights by a square matrix, in place.
    #[inline(always)]
    fn transform<const N: usize>(&mut self, matrix: &Dense) {
        let rows: &mut [Bounds; N] = self.rows.first_chunk_mut().expect("the matrix fits");
        let before = *rows;
        let sum = |terms: [Bounds; N]| terms[1..].iter().copied().fold(terms[0], plus);
        *rows = from_fn(|to| sum(from_fn(|from| times(before[from], matrix[to][from]))));
        let least =
            rows.iter().fold(1.0, |least, it| if it.lower < least { it.lower } else { least });
        let total = sum(*rows);
        self.finish(total, least);
    }

    /// Stores the total of the new rows, and rescales them if the total or their `least` lower bound
    /// has left the safe range.
    #[inline(always)]
    fn finish(&mut self, total: Bounds, least: f64) {
        self.total = total;
        if least < FLOOR || !(1e-9..2.0).contains(&total.upper) {
            self.rescale();
        }
    }

    /// Brings the total near 1, and each weight away from underflow.
    #[inline(never)]
    fn rescale(&mut self) {
        // A power of two scales without rounding.
        let scale = f64::from_bits((2045 - (self.total.upper.to_bits() >> 52)) << 52);
        self.rows.iter_mut().for_each(|row| *row = floored(times(*row, Bounds::point(scale))));
        self.total = self.rows.iter().copied().fold(Bounds::ZERO, plus);
    }
}
