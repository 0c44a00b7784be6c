//! Computes one step of the POMDP, from several states of one view at once. Their runs share a path through the
//! control-flow graph until they observe different values. Probabilities are doubles, with a bound on their rounding
//! error.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

use super::particles::Particles;
use super::sum::RoundedSum;
use super::{Compiler, ENTRIES, Evaluated, JointAction, Observed, Taken, too_large};
use crate::base::budget::Budget;
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::engines::interface::EngineError;
use crate::engines::points::pomdp::{Denominator, LEAST_CHANCE, Transition};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Quantity, VarId};
use crate::semantics::flow::{Edge, Instruction, Location};
use crate::semantics::true_state::{
    Assignment, Expression, Interpreter, Progress, Runs, Sample, step,
};

/// The most actions that consecutive choices may be multiplied into.
const JOINED_ACTIONS: usize = 64;
/// The most values that one step observes.
const SEEN: usize = 6;
/// The most rounds of loops that one step takes.
const ROUNDS: usize = 1000;
/// The greatest magnitude of an amount. It keeps the certifier's sums finite.
const GREATEST_AMOUNT: f64 = 1e100;
/// The relative error that a sample adds to a probability, in units of [`f64::EPSILON`]. It comes from converting the
/// fraction to a double, and from one multiplication.
const SAMPLE_ROUNDINGS: usize = 6;

/// A transition from one of the source states.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub source: u32,
    pub transition: Transition,
}

/// The result of one action, from each of the source states.
#[derive(Clone)]
pub(super) struct ActionResult {
    pub options: JointAction,
    pub transitions: Vec<Arrival>,
    /// For each source, the probability that the run ends.
    pub stops: Vec<RoundedSum>,
    /// The expected reward, for each query and source. The list is empty for a query that earns nothing.
    pub rewards: Vec<Vec<RoundedSum>>,
    /// The observations after which the program may terminate.
    pub exits: Vec<u32>,
    /// The greatest [`Particles::roundings`] that contributed to this outcome.
    pub roundings: usize,
    /// A denominator of the true probabilities of all transitions.
    pub denominator: Denominator,
}

/// The runs that have taken the same options and observed the same values.
#[derive(Clone)]
pub(super) struct Path {
    at: Location,
    /// The value of each variable, with 0 for the hidden ones.
    values: Vec<u64>,
    particles: Particles,
    /// The index of its action among the outcomes.
    action: usize,
    /// The number of POMDP actions so far: choices with no observation between them multiply into one action.
    joined: usize,
    observation: u32,
    /// The number of values that it has observed in this step.
    seen: usize,
    heads: SmallVec<[PassedHead; 4]>,
    /// The number of times that it has passed a loop head since its last choice.
    rounds: usize,
}

/// A loop head that a path has passed, and the number of values that the path had observed when it first did.
#[derive(Clone, Copy)]
struct PassedHead {
    at: Location,
    seen: usize,
}

/// The computation of one step from a batch of states.
pub(super) struct Expansion<'a, 'f> {
    compiler: &'a mut Compiler<'f>,
    budget: &'a Budget,
    sources: usize,
    outcomes: Vec<ActionResult>,
}

impl<'a, 'f> Expansion<'a, 'f> {
    /// The outcome of each action of a view. Their order is the same for all its states.
    pub fn all(
        compiler: &'a mut Compiler<'f>,
        view: u32,
        particles: Particles,
        budget: &'a Budget,
    ) -> Result<Vec<ActionResult>, Stop<EngineError>> {
        let sources = particles.len();
        let first = ActionResult {
            options: Vec::new(),
            transitions: Vec::new(),
            stops: vec![RoundedSum::default(); sources],
            rewards: vec![Vec::new(); compiler.rewards.len()],
            exits: Vec::new(),
            roundings: 0,
            denominator: Denominator::ONE,
        };
        let (at, values) =
            (compiler.views[view as usize].location, compiler.views[view as usize].values.clone());
        // The start has one action, so no choice may be joined to it.
        let joined = if view == 0 { usize::MAX } else { 1 };
        let path = Path {
            at,
            values,
            particles,
            action: 0,
            joined,
            observation: 0,
            seen: 0,
            heads: SmallVec::new(),
            rounds: 0,
        };
        let mut expansion = Self { compiler, budget, sources, outcomes: vec![first] };
        let mut pending = vec![path];
        while let Some(path) = pending.pop() {
            budget.check()?;
            expansion.follow(path, &mut pending)?;
        }
        expansion.outcomes.sort_by(|a, b| a.options.cmp(&b.options));
        Ok(expansion.outcomes)
    }

    /// Follows a path until the program ends, or the path reaches a choice or the next state. The paths that split off on
    /// the way are pushed onto `pending`.
    fn follow(&mut self, mut path: Path, pending: &mut Vec<Path>) -> Result<(), Stop<EngineError>> {
        let (flow, budget) = (self.compiler.flow, self.budget);
        loop {
            let node = &flow[path.at];
            self.compiler.work += 20;
            if node.loop_head.is_some() && path.goes_round() {
                return self.arrive(path);
            }
            let is_relaxed_guard = self.compiler.relaxed
                && matches!(&node.instruction, Instruction::Branch { guard, .. } if flow.reads_hidden(guard));
            if is_relaxed_guard || step(flow, self, &mut path, pending, budget)? == Progress::Halted
            {
                break;
            }
        }
        match &flow[path.at].instruction {
            Instruction::Exit => {
                for (query, post) in flow.posts() {
                    let amount = Expression { flow, span: post.span, item: &post.item };
                    // A post has no location of its own, so it is cached under one that no node has.
                    self.credit(&path, &[query], amount, Location(u32::MAX - query as u32))?;
                }
                self.outcomes[path.action].exits.push(path.observation);
                self.stop(&path);
            }
            Instruction::Diverge => self.stop(&path),
            choice @ (Instruction::Choose { .. } | Instruction::Branch { .. }) => {
                self.choose(path, &choice.edges(), pending)?;
            }
            _ => self.arrive(path)?,
        }
        Ok(())
    }

    /// Splits a path into one action for each option. If the choice cannot be part of the current action, because
    /// something has been observed or there would be too many actions, the step ends here instead.
    fn choose(
        &mut self,
        path: Path,
        options: &[&Edge],
        pending: &mut Vec<Path>,
    ) -> Result<(), Stop<EngineError>> {
        let is_first =
            path.joined == 1 && self.outcomes.len() == 1 && self.outcomes[0].options.is_empty();
        let fits = is_first
            || path.joined.saturating_mul(options.len()) <= JOINED_ACTIONS && path.rounds == 0;
        if path.seen > 0 || !fits {
            return self.arrive(path);
        }
        let before = self.outcomes[path.action].clone();
        self.compiler.work += ((100 + path.particles.words()) * options.len()) as u64;
        for (option, edge) in options.iter().enumerate().rev() {
            let mut own = Path { joined: path.joined * options.len(), rounds: 0, ..path.clone() };
            if option > 0 {
                own.action = self.outcomes.len();
                self.outcomes.push(before.clone());
            }
            self.outcomes[own.action].options.push(Taken { at: path.at, option });
            self.cross(&mut own, edge);
            pending.push(own);
        }
        Ok(())
    }

    /// For each particle, the range of the compiler's `results` that `evaluate` gave. `evaluate` is called once for
    /// each valuation of the variables that `part` reads, and its results are cached under `key`.
    fn evaluate(
        &mut self,
        path: &Path,
        part: &dyn Reads,
        key: Location,
        evaluate: impl Fn(&dyn Fn(VarId) -> u64, &mut Vec<Evaluated>) -> Result<(), Stop>,
    ) -> Result<Vec<Range<usize>>, Stop<EngineError>> {
        let reads = part.reads();
        let mut found: Vec<Range<usize>> = Vec::with_capacity(path.particles.len());
        let slots: SmallVec<[usize; 4]> =
            reads.iter().filter_map(|read| self.compiler.slots[read.index()]).collect();
        let mut last: Option<&[u64]> = None;
        for (_, _, hidden) in path.particles.iter() {
            if last
                .replace(hidden)
                .is_some_and(|last| slots.iter().all(|&slot| last[slot] == hidden[slot]))
            {
                found.push(found[found.len() - 1].clone());
                continue;
            }
            let Compiler { slots, evaluated, results, work, .. } = &mut *self.compiler;
            let valuation = |variable: VarId| {
                slots[variable.index()].map_or(path.values[variable.index()], |slot| hidden[slot])
            };
            let key = (key, reads.iter().map(|&read| valuation(read)).collect());
            *work += 20 + 2 * reads.len() as u64;
            if let Some(known) = evaluated.get(&key) {
                found.push(known.clone());
                continue;
            }
            self.budget.check()?;
            let start = results.len();
            if let Err(stop) = evaluate(&valuation, results) {
                return Err(self.error(stop));
            }
            *work += 300 + 200 * (results.len() - start) as u64;
            evaluated.insert(key, start..results.len());
            found.push(start..results.len());
        }
        Ok(found)
    }

    /// Adds the amount, weighted by each particle's chance, to the rewards of the path's action.
    fn credit(
        &mut self,
        path: &Path,
        queries: &[usize],
        amount: Expression<'_, Quantity>,
        key: Location,
    ) -> Result<(), Stop<EngineError>> {
        let budget = self.budget;
        let found = self.evaluate(path, amount.item, key, |state, results| {
            let Bounds { lower, upper } = Bounds::around_relaxed(&amount.value(&state, budget)?);
            // Takes the end that is further from 0, so that a non-zero amount never becomes 0.
            let weight = if upper > 0.0 { upper } else { lower };
            results.push(Evaluated { value: 0, weight, denominator: Denominator::ONE });
            Ok(())
        })?;
        let outcome = &mut self.outcomes[path.action];
        outcome.roundings = outcome.roundings.max(path.particles.roundings);
        for ((source, chance, _), results) in path.particles.iter().zip(found) {
            let amount = self.compiler.results[results.start].weight;
            if amount == 0.0 {
                continue;
            } else if amount.abs() > GREATEST_AMOUNT {
                return Err(Stop::inapplicable("an amount is too large for doubles"));
            }
            for &query in queries {
                outcome.rewards[query].resize(self.sources, RoundedSum::default());
                outcome.rewards[query][source as usize].add_product(chance, amount);
            }
        }
        self.compiler.work += 8 * path.particles.len() as u64;
        Ok(())
    }

    /// Records that the path's runs end.
    fn stop(&mut self, path: &Path) {
        let outcome = &mut self.outcomes[path.action];
        outcome.roundings = outcome.roundings.max(path.particles.roundings);
        path.particles
            .iter()
            .for_each(|(source, chance, _)| outcome.stops[source as usize].add(chance));
    }

    /// Ends the step: each particle becomes a transition to the state that it has reached.
    fn arrive(&mut self, path: Path) -> Result<(), Stop<EngineError>> {
        let view = self.compiler.view_number(path.at, path.values)?;
        let outcome = &mut self.outcomes[path.action];
        outcome.roundings = outcome.roundings.max(path.particles.roundings);
        outcome.denominator = outcome.denominator.common(path.particles.denominator);
        if outcome.transitions.len() > ENTRIES {
            return Err(too_large());
        }
        for (source, chance, hidden) in path.particles.iter() {
            let target = self.compiler.state_number(view, hidden)?;
            let transition = Transition { observation: path.observation, target, chance };
            outcome.transitions.push(Arrival { source, transition });
        }
        self.compiler.work += (20 * path.particles.len() + path.particles.words()) as u64;
        Ok(())
    }
}

impl Interpreter for Expansion<'_, '_> {
    type Runs = Path;
    type Error = Stop<EngineError>;

    /// A relaxed model has runs that the program lacks, so only the other engines can tell whether its faults are real.
    fn error(&self, stop: Stop) -> Stop<EngineError> {
        stop.map(|error| match self.compiler.relaxed {
            true => EngineError::Inapplicable(format!(
                "without its guards on beliefs, the program fails: {}",
                error.message()
            )),
            false => EngineError::Program(error),
        })
    }

    fn sample(
        &mut self,
        path: &mut Path,
        sample: Sample<'_>,
        _: &mut Vec<Path>,
    ) -> Result<(), Stop<EngineError>> {
        let budget = self.budget;
        path.particles.merge();
        let found = self.evaluate(path, sample.distribution.item, path.at, |state, results| {
            let outcomes = sample.outcomes(&state, budget)?;
            let denominator = Denominator::new(u64::try_from(&outcomes.total).ok());
            for (value, weight) in &outcomes.values {
                let Bounds { lower, upper } = Bounds::big_ratio(weight, &outcomes.total);
                results.push(Evaluated {
                    value: *value,
                    weight: lower.midpoint(upper),
                    denominator,
                });
            }
            Ok(())
        })?;
        let count: usize = found.iter().map(|results| results.len()).sum();
        let words = count * path.particles.words() / path.particles.len();
        if words > ENTRIES {
            return Err(too_large());
        }
        self.budget.reserve(8 * words as u64)?;
        let slot = self.compiler.slots[sample.target.index()].expect("what is sampled is hidden");
        let (mut after, mut denominator) = (path.particles.empty(), Denominator::ONE);
        after.reserve(count);
        for ((source, chance, hidden), results) in path.particles.iter().zip(found) {
            denominator = denominator.common(self.compiler.results[results.start].denominator);
            for &Evaluated { value, weight: share, .. } in &self.compiler.results[results] {
                self.compiler.has_raised_chance |= chance * share < LEAST_CHANCE;
                after.push(source, (chance * share).max(LEAST_CHANCE), hidden)[slot] = value;
            }
        }
        after.denominator = after.denominator.times(denominator);
        after.roundings += if count > path.particles.len() { SAMPLE_ROUNDINGS } else { 0 };
        self.compiler.work += (5 * count + words) as u64;
        path.particles = after;
        Ok(())
    }

    /// Halts once the step has observed [`SEEN`] values, which limits the number of joint observations.
    fn observe(
        &mut self,
        path: &mut Path,
        observed: &Assignment<'_>,
        others: &mut Vec<Path>,
    ) -> Result<Progress, Stop<EngineError>> {
        if path.seen >= SEEN {
            return Ok(Progress::Halted);
        }
        let (slots, mut parts) = (&self.compiler.slots, BTreeMap::new());
        for (source, chance, hidden) in path.particles.iter() {
            let state = |variable: VarId| {
                slots[variable.index()].map_or(path.values[variable.index()], |slot| hidden[slot])
            };
            let seen = observed.value(&state).map_err(|error| self.error(error.into()))?;
            parts
                .entry(seen)
                .or_insert_with(|| path.particles.empty())
                .push(source, chance, hidden);
        }
        self.compiler.work +=
            (15 * path.particles.len() + path.particles.words() + 200 * parts.len()) as u64;
        (path.particles, path.seen) = (path.particles.empty(), path.seen + 1);
        for (seen, particles) in parts.into_iter().rev() {
            let observation = self
                .compiler
                .observations
                .extend(path.observation, Observed { at: path.at, value: seen });
            let mut part = Path { particles, observation, ..path.clone() };
            observed.store(&mut part, seen);
            others.push(part);
        }
        *path = others.pop().expect("a path has a particle");
        Ok(Progress::Moved)
    }

    fn earn(
        &mut self,
        path: &mut Path,
        queries: &[usize],
        amount: Expression<'_, Quantity>,
    ) -> Result<Progress, Stop<EngineError>> {
        self.credit(path, queries, amount, path.at).map(|()| Progress::Moved)
    }

    #[inline]
    fn cross(&mut self, path: &mut Path, edge: &Edge) {
        path.at = edge.to;
        for variable in &edge.dead {
            match self.compiler.slots[variable.index()] {
                Some(slot) => {
                    path.particles.forget(slot);
                    self.compiler.work += path.particles.len() as u64;
                }
                None => path.values[variable.index()] = 0,
            }
        }
    }
}

impl Runs for Path {
    #[inline]
    fn location(&self) -> Location {
        self.at
    }

    #[inline]
    fn get(&self, variable: VarId) -> u64 {
        self.values[variable.index()]
    }

    #[inline]
    fn set(&mut self, variable: VarId, value: u64) {
        self.values[variable.index()] = value;
    }
}

impl Path {
    /// Records that the path passes a loop head, and returns whether the step must end there. It must if the path has
    /// observed something since it first passed this head, or has taken too many rounds. Otherwise the step might never
    /// end.
    fn goes_round(&mut self) -> bool {
        self.rounds += 1;
        match self.heads.iter().find(|head| head.at == self.at) {
            Some(head) => head.seen < self.seen || self.rounds > ROUNDS,
            None => {
                self.heads.push(PassedHead { at: self.at, seen: self.seen });
                false
            }
        }
    }
}
