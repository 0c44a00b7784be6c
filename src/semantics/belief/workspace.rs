//! The beliefs that one thread works on while it expands a state.

use dashu_int::UBig;
use dashu_ratio::Relaxed;
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::interned::{FactorId, Image};
use super::kernel::{Kernel, KernelBuilder, Operation, Outcome};
use super::support::SupportId;
use super::tables::{Cache, Index, Tables};
use super::update::Update;
use super::weights::{Arena, Weights, Width};
use super::working::{Slot, WorkingBelief};
use crate::base::budget::{Budget, Limit};
use crate::base::caps;
use crate::base::fuel::Fuel;
use crate::base::number::from_relaxed;
use crate::base::stop::Stop;
use crate::lang::core::faults::Fault;
use crate::lang::core::{Quantity, VarId};
use crate::semantics::flow::{Edge, Location};

/// A thread clears its cache of updates once that holds this many outcomes.
const REMEMBERED_IMAGES: usize = 1 << 19;

/// The work that is counted for building a kernel or a law, and for each joint value of its inputs.
const PER_KERNEL: usize = 300;
const PER_COLUMN: usize = 80;

/// A factor of a [`WorkingBelief`], which refers to it by its index in [`Scratch::factors`].
#[derive(Clone, Copy, Debug)]
pub(super) struct WorkingFactor {
    pub support: SupportId,
    /// The weights. Those of an interned factor are decoded only when they are needed.
    pub weights: Option<Weights>,
    pub interned: Option<FactorId>,
    /// Where its chances start in [`Scratch::chances`], once it has been rounded.
    pub rounded: Option<u32>,
    pub coprime: bool,
    /// The number of bits that the sum had when these weights, or those that they were computed from, were last made
    /// coprime.
    pub reduced_bits: usize,
}

/// The product of factors that was last made for an expectation. The next one often needs the same.
#[derive(Debug)]
pub(super) struct LastProduct {
    pub inputs: Inputs,
    /// The index of the product in [`Scratch::factors`].
    pub factor: u32,
}

/// The `argmax` that was last evaluated.
#[derive(Debug)]
pub(super) struct LastArgMax {
    /// The address of its items, which all copies of the expression share.
    pub address: usize,
    pub belief: WorkingBelief,
    pub best: u64,
}

/// The memory that a thread keeps from one expansion to the next.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    pub(super) arena: Arena,
    pub(super) factors: Vec<WorkingFactor>,
    pub(super) chances: Vec<f64>,
    pub(super) product: Option<LastProduct>,
    pub(super) argmax: Option<LastArgMax>,
    key: Vec<u64>,
    pub(super) index: Index,
    /// For the address of a kernel and its interned input, the index in `images` of its first outcome.
    pub(super) remembered: HashMap<(usize, FactorId), usize>,
    pub(super) images: Vec<Image>,
}

impl Scratch {
    /// Frees all that belongs to the expansion of one state.
    pub(super) fn clear(&mut self) {
        self.arena.rewind([0; 4]);
        self.factors.clear();
        self.chances.clear();
        (self.product, self.argmax) = (None, None);
        if self.images.len() > REMEMBERED_IMAGES {
            self.remembered.clear();
            self.images.clear();
        }
    }
}

/// Runs statements on working beliefs, with the shared tables and one thread's memory.
pub(crate) struct Workspace<'a> {
    pub tables: &'a Tables<'a>,
    pub(super) scratch: &'a mut Scratch,
    pub fuel: Fuel<'a>,
}

/// The factors that an operation reads, in the order in which it first reads them.
pub(super) type Inputs = SmallVec<[u32; 4]>;

/// A `sample` or `observe` that is compiled for a belief, but not yet applied.
pub(crate) struct Prepared<'a> {
    update: &'a Update<'a>,
    kernel: &'a Kernel,
    inputs: Inputs,
}

impl Prepared<'_> {
    /// Whether the update has more than one possible observation.
    pub fn branches(&self) -> bool {
        self.kernel.outcomes.len() > 1
    }

    pub fn next(&self) -> Location {
        self.update.next
    }

    /// The location of the `observe`, for an update that branches.
    pub fn observe(&self) -> Location {
        self.update.last
    }

    /// The only possible observation of an update that does not branch, or `None` if it observes nothing.
    pub fn certain(&self) -> Option<u64> {
        self.update.observe.map(|_| self.kernel.outcomes[0].seen)
    }
}

/// The input of a kernel.
pub(super) struct Joint {
    pub weights: Weights,
    coprime: bool,
    reduced_bits: usize,
}

/// Where the outcomes of an update come from: a product with its matrices, or the cache.
enum OutcomeSource {
    Joint(Joint),
    /// The index of the first outcome in [`Scratch::images`].
    Images(usize),
}

impl<'a> Workspace<'a> {
    pub fn new(tables: &'a Tables<'a>, scratch: &'a mut Scratch, budget: &'a Budget) -> Self {
        Self { tables, scratch, fuel: Fuel::unlimited(budget) }
    }

    /// A measure of work: the number of words of weights computed since the last belief was decoded.
    pub fn effort(&self) -> usize {
        self.scratch.arena.size()
    }

    /// Compiles the `sample` or `observe` at a location.
    pub fn prepare(
        &mut self,
        location: Location,
        belief: &WorkingBelief,
    ) -> Result<Prepared<'a>, Stop> {
        let update =
            self.tables.updates[location.index()].as_ref().expect("a sample or an observe");
        if !update.expectations().is_empty() {
            return self.prepare_on_belief(update, belief);
        }
        let (kernel, inputs) = self.compile(
            &self.tables.kernels,
            Operation::Update(update),
            &update.reads,
            belief,
            |builder| builder.kernel(&update.dead),
        )?;
        Ok(Prepared { update, kernel, inputs })
    }

    /// Compiles an update whose weights read the belief. It has a kernel for each value of its expectations.
    fn prepare_on_belief(
        &mut self,
        update: &'a Update<'a>,
        belief: &WorkingBelief,
    ) -> Result<Prepared<'a>, Stop> {
        let (sample, mut values, mut key) = (update.samples[0], Vec::new(), Vec::new());
        for expectation in update.expectations() {
            let (top, bottom) =
                self.amount((expectation, sample.span), belief, Fault::NegativeWeight)?;
            let value = from_relaxed(Relaxed::from_parts(top.into(), bottom), self.fuel.budget)?;
            for digits in [value.numer(), value.denom()].map(|part| part.iter_u64_digits()) {
                key.extend([digits.len() as u64].into_iter().chain(digits));
            }
            values.push(Quantity::number(value));
        }
        let (cache, operation) = (&self.tables.kernels, Operation::Update(update));
        let (kernel, inputs) =
            self.compile_for(&key, cache, operation, &update.reads, belief, |builder| {
                let (distribution, mut known) =
                    (sample.distribution.given(&values), update.clone());
                known.samples[0].distribution = &distribution;
                KernelBuilder { operation: Operation::Update(&known), ..*builder }
                    .kernel(&known.dead)
            })?;
        Ok(Prepared { update, kernel, inputs })
    }

    /// Applies an update that does not branch.
    pub fn make(
        &mut self,
        prepared: &Prepared<'a>,
        belief: &mut WorkingBelief,
    ) -> Result<(), Limit> {
        let source = self.begin(prepared, belief)?;
        self.conclude(prepared, 0, &source, belief).map(drop)
    }

    /// Calls `visit` with each possible observation, its weight, and the belief after that observation.
    pub fn branch(
        &mut self,
        prepared: &Prepared<'a>,
        mut belief: WorkingBelief,
        mut visit: impl FnMut(&mut Self, u64, UBig, WorkingBelief) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let source = self.begin(prepared, &mut belief)?;
        for (at, outcome) in prepared.kernel.outcomes.iter().enumerate() {
            let mut after = belief.clone();
            let weight = self.conclude(prepared, at, &source, &mut after)?;
            visit(self, outcome.seen, weight, after)?;
        }
        Ok(())
    }

    /// Removes the inputs of an update from a belief, and all else that dies in the update.
    fn begin(
        &mut self,
        prepared: &Prepared<'a>,
        belief: &mut WorkingBelief,
    ) -> Result<OutcomeSource, Limit> {
        self.release(&prepared.inputs, belief);
        prepared.update.dead.iter().for_each(|&dead| belief.assign(dead, 0));
        match self.images(prepared.kernel, &prepared.inputs)? {
            Some(start) => Ok(OutcomeSource::Images(start)),
            None => self.join(&prepared.inputs, prepared.kernel.growth).map(OutcomeSource::Joint),
        }
    }

    /// Puts the outcome with this number into a belief, and returns its weight.
    fn conclude(
        &mut self,
        prepared: &Prepared<'a>,
        at: usize,
        source: &OutcomeSource,
        belief: &mut WorkingBelief,
    ) -> Result<UBig, Limit> {
        let outcome = &prepared.kernel.outcomes[at];
        if let Some(target) = prepared.update.observe.and_then(|observe| observe.target) {
            belief.assign(target, outcome.seen);
        }
        let image = match source {
            OutcomeSource::Joint(joint) => return self.apply(outcome, joint, belief),
            OutcomeSource::Images(start) => &self.scratch.images[start + at],
        };
        outcome.certain.iter().for_each(|&(variable, value)| belief.assign(variable, value));
        for &id in &image.factors {
            let (factor, factors) =
                (WorkingFactor::interned(self.tables, id), &mut self.scratch.factors);
            let slot = Slot::Uncertain(factors.len() as u32);
            self.tables
                .support(factor.support)
                .variables
                .iter()
                .for_each(|&variable| belief.put(variable, slot));
            factors.push(factor);
        }
        Ok(image.weight.clone())
    }

    /// Forgets the variables that die on an edge.
    #[inline]
    pub fn cross(&mut self, edge: &'a Edge, belief: &mut WorkingBelief) -> Result<Location, Stop> {
        for &dead in &edge.dead {
            let Slot::Uncertain(factor) = belief.slot(dead) else {
                belief.assign(dead, 0);
                continue;
            };
            let variables =
                &self.tables.support(self.scratch.factors[factor as usize].support).variables;
            if variables.iter().all(|variable| edge.dead.binary_search(variable).is_ok()) {
                self.release(&[factor], belief);
            } else {
                let (kernel, inputs) = self.compile(
                    &self.tables.kernels,
                    Operation::Forget(edge),
                    &[dead],
                    belief,
                    |builder| builder.kernel(&edge.dead),
                )?;
                self.release(&inputs, belief);
                let joint = self.join(&inputs, kernel.growth)?;
                self.apply(&kernel.outcomes[0], &joint, belief)?;
            }
        }
        Ok(edge.to)
    }

    fn release(&self, factors: &[u32], belief: &mut WorkingBelief) {
        for &factor in factors {
            let support = self.tables.support(self.scratch.factors[factor as usize].support);
            support.variables.iter().for_each(|&variable| belief.assign(variable, 0));
        }
    }

    /// Finds or builds the kernel or the law of an operation that reads these variables of a belief.
    pub(super) fn compile<T>(
        &mut self,
        cache: &'a Cache<T>,
        operation: Operation<'a>,
        reads: &[VarId],
        belief: &WorkingBelief,
        build: impl FnOnce(&KernelBuilder<'_>) -> Result<T, Stop>,
    ) -> Result<(&'a T, Inputs), Stop> {
        self.compile_for(&[], cache, operation, reads, belief, build)
    }

    /// Like [`Self::compile`], for an operation that also depends on some `numbers`.
    fn compile_for<T>(
        &mut self,
        numbers: &[u64],
        cache: &'a Cache<T>,
        operation: Operation<'a>,
        reads: &[VarId],
        belief: &WorkingBelief,
        build: impl FnOnce(&KernelBuilder<'_>) -> Result<T, Stop>,
    ) -> Result<(&'a T, Inputs), Stop> {
        let (tables, budget, Scratch { factors, key, index, .. }) =
            (self.tables, self.fuel.budget, &mut *self.scratch);
        let mut inputs = Inputs::new();
        key.clear();
        key.push(operation.identity());
        key.extend(numbers);
        for &read in reads {
            match belief.slot(read) {
                Slot::Known(value) => key.extend([0, value]),
                Slot::Uncertain(factor) => {
                    key.push(1 + u64::from(factors[factor as usize].support.0));
                    // No kernel can have 64 inputs, as their joint values would be too many. Stopping there keeps the
                    // list quick to search.
                    if inputs.len() < 64 && !inputs.contains(&factor) {
                        inputs.push(factor);
                    }
                }
            }
        }
        let item = cache.get(key, index, || {
            let inputs: Vec<_> = inputs
                .iter()
                .map(|&factor| tables.support(factors[factor as usize].support))
                .collect();
            let known = reads.iter().filter(|&&read| matches!(belief.slot(read), Slot::Known(_)));
            let known: Vec<_> = known.map(|&read| (read, belief.value(read))).collect();
            let builder =
                KernelBuilder { tables, budget, operation, inputs: &inputs, known: &known };
            let columns = inputs.iter().fold(1, |all, it| it.len().saturating_mul(all));
            let work = PER_KERNEL + PER_COLUMN * columns.min(caps::SUPPORT);
            build(&builder).map(|item| (item, work))
        })?;
        Ok((item, inputs))
    }

    /// The weights of a factor.
    #[inline]
    pub(super) fn load(&mut self, factor: u32) -> Weights {
        let factor = &mut self.scratch.factors[factor as usize];
        *factor.weights.get_or_insert_with(|| {
            let id = factor.interned.expect("a factor without weights is interned");
            let weights = self.scratch.arena.decode(&self.tables.factor(id).words);
            factor.reduced_bits = weights.bits();
            weights
        })
    }

    /// Makes the weights of a factor coprime.
    #[inline]
    pub(super) fn reduce(&mut self, at: u32) -> Result<Weights, Limit> {
        let mut weights = self.load(at);
        let factor = &mut self.scratch.factors[at as usize];
        if !factor.coprime {
            weights = self.scratch.arena.reduce(weights, None, &mut self.fuel)?;
            (factor.weights, factor.coprime, factor.reduced_bits) =
                (Some(weights), true, weights.bits());
        }
        Ok(weights)
    }

    /// The product of some factors, wide enough to be multiplied by a number of `growth` bits.
    pub(super) fn join(&mut self, inputs: &[u32], growth: usize) -> Result<Joint, Limit> {
        let mut joint: Option<Joint> = None;
        for &input in inputs {
            let mut weights = self.load(input);
            // A gcd is costly. So weights are reduced only if that may keep them in machine words, or if they have
            // doubled in length.
            if Width::holding(weights.bits() + growth) == Width::Big && weights.width != Width::Big
                || weights.bits() > 2 * self.scratch.factors[input as usize].reduced_bits + 128
            {
                weights = self.reduce(input)?;
            }
            let WorkingFactor { coprime, reduced_bits, .. } = self.scratch.factors[input as usize];
            joint = Some(match joint {
                None => Joint { weights, coprime, reduced_bits },
                Some(joint) => Joint {
                    weights: self.scratch.arena.kronecker(
                        joint.weights,
                        weights,
                        &mut self.fuel,
                    )?,
                    coprime: joint.coprime && coprime,
                    reduced_bits: joint.reduced_bits + reduced_bits,
                },
            });
        }
        let arena = &mut self.scratch.arena;
        let mut joint =
            joint.unwrap_or_else(|| Joint { weights: arena.one(), coprime: true, reduced_bits: 1 });
        joint.weights = arena.widen(joint.weights, growth);
        Ok(joint)
    }

    /// Puts an outcome into a belief, and returns its weight.
    pub(super) fn apply(
        &mut self,
        outcome: &Outcome,
        joint: &Joint,
        belief: &mut WorkingBelief,
    ) -> Result<UBig, Limit> {
        let arena = &mut self.scratch.arena;
        let weights = arena.multiply(&outcome.matrix, joint.weights, &mut self.fuel)?;
        let total = arena.total(weights);
        outcome.certain.iter().for_each(|&(variable, value)| belief.assign(variable, value));
        if let Some(support) = outcome.support {
            let multiple = (joint.coprime && weights.width == Width::Big)
                .then(|| outcome.matrix.divisor_multiple());
            let factor = match multiple.flatten() {
                Some(multiple) => WorkingFactor::coprime(
                    support,
                    arena.reduce(weights, Some(multiple), &mut self.fuel)?,
                ),
                None => WorkingFactor::new(support, weights, joint.reduced_bits),
            };
            self.install(factor, belief)?;
        }
        Ok(total)
    }

    /// Adds a factor to a belief. If it is a product of independent factors, those are added instead.
    fn install(&mut self, factor: WorkingFactor, belief: &mut WorkingBelief) -> Result<(), Limit> {
        let (support, fuel) = (self.tables.support(factor.support), &mut self.fuel);
        if let Some(product) = support.product(fuel)?
            && let Some(weights) = factor.weights
            && let Some(sides) =
                product.cut(support, weights, &self.scratch.arena, self.tables, fuel)?
        {
            return sides.iter().try_for_each(|side| {
                let weights = self.scratch.arena.select(weights, &side.rows);
                self.install(WorkingFactor::new(side.support, weights, 0), belief)
            });
        }
        let slot = Slot::Uncertain(self.scratch.factors.len() as u32);
        support.variables.iter().for_each(|&variable| belief.put(variable, slot));
        self.scratch.factors.push(factor);
        Ok(())
    }
}

impl WorkingFactor {
    pub fn new(support: SupportId, weights: Weights, reduced_bits: usize) -> Self {
        Self {
            support,
            weights: Some(weights),
            interned: None,
            rounded: None,
            coprime: false,
            reduced_bits,
        }
    }

    pub fn coprime(support: SupportId, weights: Weights) -> Self {
        Self { coprime: true, ..Self::new(support, weights, weights.bits()) }
    }

    pub fn interned(tables: &Tables<'_>, id: FactorId) -> Self {
        let support = SupportId(tables.factor(id).words[0]);
        Self {
            support,
            weights: None,
            interned: Some(id),
            rounded: None,
            coprime: true,
            reduced_bits: 0,
        }
    }
}
