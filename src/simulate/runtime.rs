//! Applies updates to the belief and the true state of a run, and evaluates guards and amounts on that
//! belief.
//!
//! Evaluation uses intervals first, and exact arithmetic only if the intervals are too wide. Each
//! thread has one [`Runtime`], which keeps its caches from run to run.

use std::cmp::Ordering;
use std::rc::Rc;

use dashu_int::UBig;
use dashu_ratio::Relaxed;
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::belief::{Key, Knowledge, RunBelief};
use super::code::{Amount, ArgMax, Code, Formula, Test, Update};
use super::dense::DenseBelief;
use super::eval::{RunError, Scope, StateScope, any, first_case};
use super::exact::ExactWeights;
use super::expectation::Expectation;
use super::fast_path::first_greatest;
use super::interval;
use super::kernel::{Case, Kernel, Successor, Support, Transition};
use super::truth::Draws;
use crate::base::budget::Budget;
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, from_relaxed};
use crate::base::stop::Stop;
use crate::lang::core::{Arith, Distribution, Quantity, Value, VarId};

/// The most bytes that a thread's caches hold. They are emptied when they are full.
const CACHE_BYTES: usize = 128 << 20;
/// The greatest relative error of an amount. An amount whose interval is wider is computed exactly.
pub(super) const ACCURACY: f64 = 1e-9;

/// Hands out ids from 1. No id is used twice, so an id that is still held cannot match a new entry
/// after the caches are emptied.
#[derive(Default)]
pub(super) struct Ids(u64);

impl Ids {
    pub fn next(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

/// What an update lets the controller see.
pub(super) struct Observed {
    pub seen: u64,
    /// Whether another value could have been seen.
    pub was_uncertain: bool,
}

/// The kernels of one statement, or the [`Expectation`]s of one `Ex`, keyed by the [`Knowledge`] of the
/// variables that it reads.
struct Cache<T> {
    /// The entry that was used last, with its key.
    last: Option<(Vec<Knowledge>, Rc<T>)>,
    /// The latest [`RunBelief::version`] for which `last` is known to be the right entry.
    version: u64,
    all: HashMap<SmallVec<[Knowledge; 3]>, Rc<T>>,
}

/// Everything that is cached from run to run. The caches change only the speed, never a result.
#[derive(Default)]
pub(super) struct Caches {
    kernels: Vec<Cache<Kernel>>,
    sums: Vec<Cache<Expectation>>,
    pub supports: HashMap<Rc<Support>, u64>,
    pub weights: HashMap<Rc<[UBig]>, u64>,
    pub replayed: HashMap<Key, ExactWeights>,
    pub expectations: HashMap<Key, Bounds>,
    pub bytes: usize,
}

impl Caches {
    fn new(code: &Code<'_>) -> Self {
        fn caches<T>(count: usize) -> Vec<Cache<T>> {
            (0..count).map(|_| Cache { last: None, version: 0, all: HashMap::new() }).collect()
        }
        Self {
            kernels: caches(code.updates.len()),
            sums: caches(code.expectations.len()),
            ..Self::default()
        }
    }
}

pub(super) struct Runtime<'a> {
    pub code: &'a Code<'a>,
    pub fuel: Fuel<'a>,
    pub belief: RunBelief,
    pub dense: DenseBelief,
    pub draws: Draws,
    pub caches: Caches,
    pub ids: Ids,
    capacity: usize,
    /// The index of the list of the last `argmax`, and its result, until a variable changes. An
    /// assignment of a long `argmax` is lowered to one test for each bit of the result, and all of them need
    /// it.
    pub argmax: Option<(usize, u64)>,
}

impl<'a> Runtime<'a> {
    pub fn new(code: &'a Code<'a>, budget: &'a Budget) -> Self {
        Self::with_dense(code, budget, DenseBelief::initial(code.plan.as_ref()))
    }

    pub fn with_dense(code: &'a Code<'a>, budget: &'a Budget, dense: DenseBelief) -> Self {
        let share =
            budget.memory_limit().map(|bytes| bytes as usize / 4 / rayon::current_num_threads());
        Self {
            code,
            fuel: Fuel::unlimited(budget),
            belief: RunBelief::default(),
            dense,
            draws: Draws::new(code.sources),
            caches: Caches::new(code),
            ids: Ids::default(),
            capacity: share.unwrap_or(usize::MAX).min(CACHE_BYTES),
            argmax: None,
        }
    }

    pub fn restart(&mut self) {
        self.belief.restart(self.code.program.variables.len());
        self.argmax = None;
        self.dense.factors.restart();
        // The histories of a run refer to the tables, so these are emptied only between runs.
        if self.dense.tables.bytes > 4 * self.capacity {
            self.dense = DenseBelief::initial(self.code.plan.as_ref());
        }
        self.make_room();
    }

    fn make_room(&mut self) {
        if self.caches.bytes > self.capacity {
            self.caches = Caches::new(self.code);
            self.belief.forget_shared();
        }
    }

    /// The cache's entry for the current belief, which `build` makes if it is missing. `key` returns
    /// the variables that are read, and the target of a sample, whose old support matters too.
    #[inline(always)]
    fn cached<T>(
        &mut self,
        cache: impl Fn(&mut Caches) -> &mut Cache<T>,
        key: impl FnOnce() -> (&'a [VarId], Option<VarId>),
        build: impl FnOnce(&mut Self) -> Result<T, Stop<RunError>>,
    ) -> Result<Rc<T>, Stop<RunError>> {
        if let Cache { last: Some((_, kernel)), version, .. } = cache(&mut self.caches)
            && *version == self.belief.version
        {
            return Ok(kernel.clone());
        }
        let kernel = self.look_up(&cache, key(), build)?;
        cache(&mut self.caches).version = self.belief.version;
        Ok(kernel)
    }

    #[inline(never)]
    fn look_up<T>(
        &mut self,
        cache: impl Fn(&mut Caches) -> &mut Cache<T>,
        (reads, target): (&[VarId], Option<VarId>),
        build: impl FnOnce(&mut Self) -> Result<T, Stop<RunError>>,
    ) -> Result<Rc<T>, Stop<RunError>> {
        let (Cache { last, all, .. }, belief) = (cache(&mut self.caches), &self.belief);
        let overwritten = Knowledge {
            support: target.map_or(0, |target| belief.knowledge(target).support),
            value: 0,
        };
        if let Some((key, kernel)) = last
            && key[reads.len()] == overwritten
            && reads.iter().zip(key).all(|(&read, known)| belief.knowledge(read) == *known)
        {
            return Ok(kernel.clone());
        }
        let mut key = last.take().map_or_else(Vec::new, |(key, _)| key);
        key.clear();
        key.extend(reads.iter().map(|&read| belief.knowledge(read)));
        key.push(overwritten);
        let kernel = match all.get(&key[..]) {
            Some(kernel) => kernel.clone(),
            None => {
                self.make_room();
                let kernel = Rc::new(build(self)?);
                self.caches.bytes += 200 + 16 * key.len();
                cache(&mut self.caches).all.insert(key[..].into(), kernel.clone());
                kernel
            }
        };
        cache(&mut self.caches).last = Some((key, kernel.clone()));
        Ok(kernel)
    }

    #[inline(always)]
    fn advance(&mut self, transition: &Rc<Transition>, truth: u32) -> Result<(), Stop<RunError>> {
        self.belief.advance(transition, truth as usize, &mut self.ids);
        self.argmax = None;
        Ok(self.fuel.charge(transition.entries.len() / 4)?)
    }

    /// Evaluates a value. Each variable that it reads must be certain, or have been set by
    /// `Product::load`.
    #[inline]
    pub fn value(&mut self, value: &Value) -> Result<u64, Stop<RunError>> {
        self.state_scope().value(value)
    }

    #[inline(always)]
    pub fn check_range(&mut self, target: VarId, value: u64) -> Result<(), Stop<RunError>> {
        let Some(range) = &self.code.program.variable(target).range else { return Ok(()) };
        let (low, high) = &range.item;
        let inside = (self.value(low)?..=self.value(high)?).contains(&value);
        if inside { Ok(()) } else { Err(Stop::Error(RunError::OutOfRange(target, value))) }
    }

    /// Sets an observable variable. Returns whether that changed it.
    #[inline(always)]
    pub fn assign(&mut self, target: VarId, value: u64) -> Result<bool, Stop<RunError>> {
        self.check_range(target, value)?;
        self.argmax = None;
        let changed = std::mem::replace(&mut self.belief.state[target.index()], value) != value;
        self.belief.version += u64::from(changed && self.code.last_read[target.index()] > 0);
        Ok(changed)
    }

    /// Assigns the one of the `values` that is at the position of an `argmax`. Returns whether that changed the target.
    #[inline(always)]
    pub fn pick(
        &mut self,
        target: VarId,
        values: &[u64],
        argmax: &ArgMax<'_>,
    ) -> Result<bool, Stop<RunError>> {
        let position = self.greatest(argmax)?;
        self.assign(target, values[position as usize])
    }

    #[inline(always)]
    fn cached_kernel(&mut self, number: usize) -> Result<Rc<Kernel>, Stop<RunError>> {
        let updates = &self.code.updates;
        if let Some((target, of @ Distribution::OnBelief(..))) = updates[number].sample {
            return self.kernel_on_belief(&updates[number], target, of);
        }
        self.cached(
            |caches| &mut caches.kernels[number],
            || (&updates[number].reads, updates[number].sample.map(|(target, _)| target)),
            |runtime| runtime.kernel(&updates[number]),
        )
    }

    /// The kernel of a sample whose weights read the belief. It is not cached, since beliefs seldom recur.
    #[cold]
    fn kernel_on_belief(
        &mut self,
        update: &Update<'_>,
        target: VarId,
        of: &Distribution,
    ) -> Result<Rc<Kernel>, Stop<RunError>> {
        let mut values = Vec::new();
        for expectation in of.expectations() {
            let value = self.quantity(expectation)?;
            values.push(Quantity::number(from_relaxed(value, self.fuel.budget)?));
        }
        let (known, reads) = (of.given(&values), update.reads.clone());
        self.kernel(&Update { sample: Some((target, &known)), reads, ..*update }).map(Rc::new)
    }

    /// Runs an update. The belief follows all outcomes of a sample, and the true state follows the one
    /// that `draw` picks from their cumulative chances. The belief is then conditioned on what the true
    /// state shows.
    #[inline(always)]
    pub fn update(
        &mut self,
        number: usize,
        draw: impl FnOnce(&[f64]) -> usize,
    ) -> Result<Observed, Stop<RunError>> {
        let kernel = self.cached_kernel(number)?;
        if let Some(forget) = &kernel.forget {
            let truth = forget.leads_to[self.belief.truth(&forget.inputs)].row;
            self.advance(&forget.cases[0].transition, truth)?;
        }
        let row = self.belief.truth(&kernel.inputs);
        let outcomes = kernel.starts[row]..kernel.starts[row + 1];
        let Successor { case, row: truth } =
            kernel.leads_to[outcomes.start + draw(&kernel.cumulative[outcomes])];
        let Case { seen, transition } = &kernel.cases[case as usize];
        self.advance(transition, truth)?;
        Ok(Observed { seen: *seen, was_uncertain: kernel.cases.len() > 1 })
    }

    /// Conditions the belief on a value being 1, or returns false if it cannot be 1. If the true state
    /// gives 0, a new true state is drawn from the conditioned belief.
    pub fn condition(
        &mut self,
        number: usize,
        draw: impl FnOnce(&[f64]) -> usize,
    ) -> Result<bool, Stop<RunError>> {
        let kernel = self.cached_kernel(number)?;
        let Some(Case { seen: 1, transition }) = kernel.cases.last() else { return Ok(false) };
        let Successor { case, row: truth } = kernel.leads_to[self.belief.truth(&kernel.inputs)];
        self.advance(transition, truth)?;
        if let Some(output) = &transition.output
            && case as usize + 1 < kernel.cases.len()
        {
            let (factor, mut sum) = (output.support.variables[0].index(), 0.0);
            let mut cumulative = self.chances(factor)?;
            for chance in &mut cumulative {
                sum += *chance;
                *chance = sum;
            }
            self.belief.set_truth(factor, draw(&cumulative));
        }
        Ok(true)
    }

    /// The chance of each row of a factor. Their errors add up to about [`ACCURACY`] at most.
    fn chances(&mut self, factor: usize) -> Result<Vec<f64>, Stop<RunError>> {
        let weights = self.belief.joint(&[factor]);
        match accurate(weights.total) {
            Some(total) => Ok(weights.rows.iter().map(|row| row.upper / total).collect()),
            None => {
                let weights = self.exact_joint(&[factor])?;
                let total = weights.iter().sum();
                Ok(weights.iter().map(|weight| Bounds::big_ratio(weight, &total).upper).collect())
            }
        }
    }

    #[inline(always)]
    fn sum(&mut self, number: usize) -> Result<Rc<Expectation>, Stop<RunError>> {
        let expectations = &self.code.expectations;
        self.cached(
            |caches| &mut caches.sums[number],
            || (&expectations[number].reads, None),
            |runtime| runtime.expectation(expectations[number].value),
        )
    }

    /// Whether a guard holds on the exact belief.
    #[inline(always)]
    pub fn holds(&mut self, test: &Test<'_>) -> Result<bool, Stop<RunError>> {
        match self.quick_test(test, &self.belief.state, &self.dense.factors) {
            Some(holds) => Ok(holds),
            None => self.holds_in_general(test),
        }
    }

    #[inline(never)]
    fn holds_in_general(&mut self, test: &Test<'_>) -> Result<bool, Stop<RunError>> {
        match test {
            Test::Holds(condition) => Ok(self.term(condition)? != 0),
            Test::Compare(op, left, right, guard) => {
                match interval::compare(self.enclose(left)?, self.enclose(right)?) {
                    Some(order) => Ok(op.holds(order)),
                    None if self.are_alike(left, right)? => Ok(op.holds(Ordering::Equal)),
                    None => self.guard(guard),
                }
            }
            Test::Not(inner) => Ok(!self.holds_in_general(inner)?),
            Test::All(parts) => Ok(!any(parts, |part| Ok(!self.holds_in_general(part)?))?),
            Test::Any(parts) => any(parts, |part| self.holds_in_general(part)),
        }
    }

    /// Whether two formulas are shown to be equal by their form and the histories of their factors.
    fn are_alike(
        &mut self,
        left: &Formula<'_>,
        right: &Formula<'_>,
    ) -> Result<bool, Stop<RunError>> {
        Ok(match (left, right) {
            (Formula::Number(_, left), Formula::Number(_, right)) => left == right,
            (Formula::Dense(left), Formula::Dense(right)) => self.are_twins(*left, *right)?,
            (Formula::Chain(first, rest), Formula::Chain(other, others)) => {
                let pairs: SmallVec<[_; 4]> = rest.iter().zip(others).collect();
                rest.len() == others.len()
                    && self.are_alike(first, other)?
                    && !any(&pairs, |(a, b)| Ok(a.0 != b.0 || !self.are_alike(&a.1, &b.1)?))?
            }
            _ => false,
        })
    }

    /// A post or a reward, to within [`ACCURACY`].
    #[inline(always)]
    pub fn amount(&mut self, amount: &Amount<'_>) -> Result<f64, Stop<RunError>> {
        match self.quick_amount(amount, &self.belief.state, &self.dense.factors) {
            Some(amount) => Ok(amount),
            None => self.amount_in_general(amount),
        }
    }

    #[inline(never)]
    fn amount_in_general(
        &mut self,
        Amount { source, formula }: &Amount<'_>,
    ) -> Result<f64, Stop<RunError>> {
        match accurate(self.enclose(formula)?) {
            Some(amount) => Ok(amount),
            None => Ok(nearby(&self.quantity(&source.item)?)),
        }
    }

    /// The value of the `Ex` with this index, to within [`ACCURACY`].
    pub fn chance(&mut self, number: usize) -> Result<f64, Stop<RunError>> {
        match accurate(self.enclose(&Formula::Ex(number))?) {
            Some(chance) => Ok(chance),
            None => Ok(nearby(&self.expect(self.code.expectations[number].value)?)),
        }
    }

    #[inline(always)]
    fn enclose(&mut self, formula: &Formula<'_>) -> Result<Bounds, Stop<RunError>> {
        match formula {
            _ if let Some(bounds) =
                self.reader(formula).and_then(|it| self.dense.factors.read(it)) =>
            {
                Ok(bounds)
            }
            Formula::Number(number, _) => Ok(*number),
            _ => self.compound(formula),
        }
    }

    fn compound(&mut self, formula: &Formula<'_>) -> Result<Bounds, Stop<RunError>> {
        let lists = &self.code.lists;
        Ok(match formula {
            Formula::Number(number, _) => *number,
            Formula::Dense(number) => self.enclose_dense(*number)?,
            Formula::Ex(number) => {
                let sum = self.sum(*number)?;
                self.enclose_expectation(&sum)?
            }
            Formula::Joint(number) => Bounds::point(self.joint_mean(*number)?),
            Formula::True(value) => interval::natural(self.in_true_state(value)?),
            Formula::Var(variable) => interval::natural(self.belief.state[variable.index()]),
            Formula::Indicator(test) => interval::natural(self.holds_in_general(test)?.into()),
            Formula::Chain(first, rest) => {
                self.fuel.charge(rest.len())?;
                rest.iter().try_fold(self.enclose(first)?, |left, (op, right)| {
                    self.enclose(right).map(|right| interval::apply(*op, left, right))
                })?
            }
            Formula::Cases(cases, otherwise) => {
                let taken = first_case(cases, otherwise, |when| self.holds_in_general(when))?;
                self.enclose(taken)?
            }
            Formula::Item(table, list, index) => {
                let item = table.cells()[self.term(index)? as usize];
                self.enclose(&lists[*list][item as usize])?
            }
            Formula::Pow(base, exponent) => {
                let (base, exponent) = (self.enclose(base)?, self.value(exponent)?);
                let bits = (0..u64::BITS - exponent.leading_zeros()).rev();
                bits.fold(Bounds::point(1.0), |power, bit| {
                    let square = interval::apply(Arith::Mul, power, power);
                    if exponent >> bit & 1 == 0 {
                        square
                    } else {
                        interval::apply(Arith::Mul, square, base)
                    }
                })
            }
            Formula::ArgMax(argmax) => interval::natural(self.greatest(argmax)?),
        })
    }

    /// The position of the first greatest item.
    pub fn greatest(&mut self, argmax: &ArgMax<'_>) -> Result<u64, Stop<RunError>> {
        if let Some((_, position)) = self.argmax.filter(|&(last, _)| last == argmax.list) {
            return Ok(position);
        }
        let position = match first_greatest(self.readers(argmax), &self.dense.factors) {
            Some(position) => position as u64,
            None => self.greatest_in_general(argmax)?,
        };
        self.argmax = Some((argmax.list, position));
        Ok(position)
    }

    /// Only the items that neither the intervals nor an equal earlier item rule out are compared exactly.
    #[inline(never)]
    fn greatest_in_general(&mut self, argmax: &ArgMax<'_>) -> Result<u64, Stop<RunError>> {
        let (formulas, mut bounds) =
            (&self.code.lists[argmax.list], SmallVec::<[Bounds; 16]>::new());
        let (mut least, mut candidates) = (f64::NEG_INFINITY, SmallVec::<[usize; 4]>::new());
        for formula in formulas {
            let item = self.enclose(formula)?;
            least = if item.lower > least { item.lower } else { least };
            bounds.push(item);
        }
        for at in (0..bounds.len()).filter(|&at| bounds[at].upper >= least) {
            let equals = |&earlier: &usize| match interval::compare(bounds[earlier], bounds[at]) {
                Some(order) => Ok(order.is_eq()),
                None => self.are_alike(&formulas[earlier], &formulas[at]),
            };
            if !any(&candidates, equals)? {
                candidates.push(at);
            }
        }
        match candidates[..] {
            [only] => Ok(only as u64),
            _ => self.argmax(candidates.into_iter().map(|at| (at, argmax.items[at]))),
        }
    }
}

impl<'a> Scope<'a> for Runtime<'a> {
    #[inline]
    fn state_scope(&mut self) -> StateScope<'_, 'a> {
        StateScope { state: &self.belief.state, fuel: &mut self.fuel }
    }

    fn expect(&mut self, value: &Value) -> Result<Relaxed, Stop<RunError>> {
        let number = self.code.expectation(value);
        if self.code.expectations[number].in_true_state {
            return Ok(self.in_true_state(value)?.into());
        } else if self.code.plan.is_some() {
            return self.expect_dense(number);
        }
        let sum = self.sum(number)?;
        self.exact_expectation(&sum)
    }
}

/// The midpoint of an interval, if its relative width is within [`ACCURACY`].
#[inline]
pub(super) fn accurate(bounds: Bounds) -> Option<f64> {
    let middle = 0.5 * bounds.lower + 0.5 * bounds.upper;
    // An infinite end gives NaN here, which fails the test.
    (ACCURACY * middle.abs() - (bounds.upper - bounds.lower) >= 0.0).then_some(middle)
}

/// Rounds a fraction to a double, away from 0, so that only 0 gives 0.
pub(super) fn nearby(exact: &Relaxed) -> f64 {
    let bounds = Bounds::around_relaxed(exact);
    if bounds.lower < 0.0 { bounds.lower } else { bounds.upper }
}
