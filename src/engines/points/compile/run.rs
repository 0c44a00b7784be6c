//! Runs the program for one step, from several states of one view at once. They all take the same way through the
//! control-flow graph until they see different things.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

use super::particles::Particles;
use super::{Compiler, ENTRIES, Options, too_large};
use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostic;
use crate::base::number::Bounds;
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::engines::interface::EngineError;
use crate::engines::points::pomdp::Transition;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Distribution, Quantity, Value, VarId};
use crate::semantics::flow::eval::{self, Certain, CertainWithin, EvalError};
use crate::semantics::flow::{Edge, Instruction, Location};

/// The most actions that choices in a row are joined into.
const JOINED_ACTIONS: usize = 64;
/// The most values that one step sees, and the most rounds of loops that it takes.
const SEEN: usize = 6;
const ROUNDS: usize = 1000;
/// The least chance, and the range of an amount's magnitude. They keep the certifier's products far from underflow.
const LEAST_CHANCE: f64 = 1e-150;
const AMOUNTS: std::ops::RangeInclusive<f64> = 1e-100..=1e100;
/// The error that a sample adds to a chance, in units of [`f64::EPSILON`]: that of its fraction, and a product.
const SAMPLE_ROUNDINGS: usize = 6;

/// A sum, with what it takes to bound its error.
#[derive(Clone, Copy, Default)]
pub(super) struct Sum {
    pub total: f64,
    pub magnitude: f64,
    pub terms: usize,
}

impl Sum {
    fn add(&mut self, term: f64) {
        *self = Self {
            total: self.total + term,
            magnitude: self.magnitude + term.abs(),
            terms: self.terms + 1,
        };
    }
}

/// What an action does from each source.
#[derive(Clone)]
pub(super) struct Outcome {
    pub options: Options,
    pub transitions: Vec<(u32, Transition)>,
    pub stops: Vec<Sum>,
    /// By query and source. It is empty for a query that earns nothing.
    pub rewards: Vec<Vec<Sum>>,
    pub exits: Vec<u32>,
    /// The most of any particle.
    pub roundings: usize,
}

/// The particles that have seen the same.
#[derive(Clone)]
struct Path {
    at: Location,
    /// By variable. The hidden ones are 0.
    values: Vec<u64>,
    particles: Particles,
    /// Its position among the outcomes.
    action: usize,
    /// How many actions the choices on the way have made of one.
    joined: usize,
    observation: u32,
    seen: usize,
    /// The loop heads that it has passed, each with how much it had seen by then.
    heads: SmallVec<[(Location, usize); 4]>,
    rounds: usize,
}

pub(super) struct Run<'a, 'f> {
    compiler: &'a mut Compiler<'f>,
    budget: &'a Budget,
    sources: usize,
    outcomes: Vec<Outcome>,
    pending: Vec<Path>,
}

impl<'a, 'f> Run<'a, 'f> {
    /// The outcome of each action of a view. Their order is the same for all its states.
    pub fn all(
        compiler: &'a mut Compiler<'f>,
        view: u32,
        particles: Particles,
        budget: &'a Budget,
    ) -> Result<Vec<Outcome>, Stop<EngineError>> {
        let sources = particles.len();
        let first = Outcome {
            options: Vec::new(),
            transitions: Vec::new(),
            stops: vec![Sum::default(); sources],
            rewards: vec![Vec::new(); compiler.rewards.len()],
            exits: Vec::new(),
            roundings: 0,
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
        let mut run =
            Self { compiler, budget, sources, outcomes: vec![first], pending: vec![path] };
        while let Some(path) = run.pending.pop() {
            budget.check()?;
            run.follow(path)?;
        }
        run.outcomes.sort_by(|a, b| a.options.cmp(&b.options));
        Ok(run.outcomes)
    }

    /// Follows a path until it ends, splits or reaches the next state.
    fn follow(&mut self, mut path: Path) -> Result<(), Stop<EngineError>> {
        let flow = self.compiler.flow;
        loop {
            let node = &flow[path.at];
            self.compiler.work += 20;
            if node.loop_head.is_some() && path.goes_round() {
                return self.arrive(path);
            }
            let visible = |variable: VarId| path.values[variable.index()];
            let edge = match &node.instruction {
                Instruction::Exit => {
                    for (query, post) in flow.posts() {
                        self.earn(
                            &path,
                            &[query],
                            &post.item,
                            post.span,
                            Location(u32::MAX - query as u32),
                        )?;
                    }
                    self.outcomes[path.action].exits.push(path.observation);
                    self.stop(&path);
                    return Ok(());
                }
                Instruction::Diverge => {
                    self.stop(&path);
                    return Ok(());
                }
                Instruction::Assign { target, value, next } => {
                    let result = eval::value(value, &visible).map_err(|fault| {
                        self.fail(flow.fault(fault, node.span, value, &visible))
                    })?;
                    flow.check_range((*target, result), node.span, value, &visible)
                        .map_err(|error| self.fail(error))?;
                    path.values[target.index()] = result;
                    next
                }
                Instruction::Sample { target, distribution, next } => {
                    self.sample(&mut path, *target, distribution)?;
                    next
                }
                Instruction::Observe { .. } if path.seen >= SEEN => return self.arrive(path),
                Instruction::Observe { target, value, next } => {
                    return self.observe(path, *target, value, next);
                }
                Instruction::Branch { guard, then, otherwise }
                    if self.compiler.relaxed && flow.reads_hidden(guard) =>
                {
                    return self.choose(path, &[then, otherwise]);
                }
                Instruction::Branch { guard, then, otherwise } => {
                    match eval::guard(guard, &mut Certain(visible)) {
                        Ok(holds) => {
                            if holds {
                                then
                            } else {
                                otherwise
                            }
                        }
                        Err(fault) => {
                            return Err(self.fail(flow.fault(fault, node.span, guard, &visible)));
                        }
                    }
                }
                Instruction::Choose { .. } => return self.choose(path, &node.instruction.edges()),
                Instruction::Reward { queries, amount, next } => {
                    self.earn(&path, queries, amount, node.span, path.at)?;
                    next
                }
            };
            self.cross(&mut path, edge);
        }
    }

    /// A relaxed model has runs that the program has not, so only the other engines can tell whether its faults are real.
    fn fail(&self, error: Diagnostic) -> Stop<EngineError> {
        match self.compiler.relaxed {
            true => Stop::Error(EngineError::Inapplicable(format!(
                "without its guards on beliefs, the program fails: {}",
                error.message()
            ))),
            false => Stop::Error(EngineError::Program(error)),
        }
    }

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

    fn choose(&mut self, path: Path, options: &[&Edge]) -> Result<(), Stop<EngineError>> {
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
            self.outcomes[own.action].options.push((path.at, option));
            self.cross(&mut own, edge);
            self.pending.push(own);
        }
        Ok(())
    }

    fn observe(
        &mut self,
        path: Path,
        target: Option<VarId>,
        value: &Value,
        next: &Edge,
    ) -> Result<(), Stop<EngineError>> {
        let (flow, slots) = (self.compiler.flow, &self.compiler.slots);
        let span = flow[path.at].span;
        let mut parts = BTreeMap::new();
        for (source, chance, hidden) in path.particles.iter() {
            let valuation = |variable: VarId| {
                slots[variable.index()].map_or(path.values[variable.index()], |slot| hidden[slot])
            };
            let seen = eval::value(value, &valuation)
                .map_err(|fault| self.fail(flow.fault(fault, span, value, &valuation)))?;
            if let Some(target) = target.filter(|_| !parts.contains_key(&seen)) {
                flow.check_range((target, seen), span, value, &valuation)
                    .map_err(|error| self.fail(error))?;
            }
            parts
                .entry(seen)
                .or_insert_with(|| path.particles.empty())
                .push(source, chance, hidden);
        }
        self.compiler.work +=
            (15 * path.particles.len() + path.particles.words() + 200 * parts.len()) as u64;
        let path = Path { particles: path.particles.empty(), seen: path.seen + 1, ..path };
        for (seen, particles) in parts.into_iter().rev() {
            let observation = self.compiler.observations.extend(path.observation, path.at, seen);
            let mut own = Path { particles, observation, ..path.clone() };
            target.into_iter().for_each(|target| own.values[target.index()] = seen);
            self.cross(&mut own, next);
            self.pending.push(own);
        }
        Ok(())
    }

    /// For each particle, the results of `evaluate`. It is called once for each valuation of what `part` reads, and its
    /// results are kept under `key`.
    fn evaluate(
        &mut self,
        path: &Path,
        (part, span, key): (&dyn Reads, Span, Location),
        evaluate: impl Fn(&dyn Fn(VarId) -> u64, &mut Vec<(u64, f64)>) -> Result<(), Stop<EvalError>>,
    ) -> Result<Vec<Range<usize>>, Stop<EngineError>> {
        let (flow, reads) = (self.compiler.flow, part.reads());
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
            let error = match evaluate(&valuation, results) {
                Ok(()) => {
                    *work += 300 + 200 * (results.len() - start) as u64;
                    evaluated.insert(key, start..results.len());
                    found.push(start..results.len());
                    continue;
                }
                Err(Stop::Limit(limit)) => return Err(limit.into()),
                Err(Stop::Error(EvalError::Unplaced(fault))) => {
                    flow.fault(fault, span, part, &valuation)
                }
                Err(Stop::Error(EvalError::Placed(error))) => error,
            };
            return Err(self.fail(error));
        }
        Ok(found)
    }

    fn sample(
        &mut self,
        path: &mut Path,
        target: VarId,
        distribution: &Distribution,
    ) -> Result<(), Stop<EngineError>> {
        let (flow, budget, span) =
            (self.compiler.flow, self.budget, self.compiler.flow[path.at].span);
        path.particles.merge();
        let found = self.evaluate(path, (distribution, span, path.at), |valuation, results| {
            let outcomes = eval::outcomes_in(distribution, &mut CertainWithin(valuation, budget))?;
            for (value, weight) in &outcomes.values {
                flow.check_range((target, *value), span, distribution, &valuation)
                    .map_err(|error| Stop::Error(EvalError::Placed(error)))?;
                let Bounds { lower, upper } = Bounds::big_ratio(weight, &outcomes.total);
                results.push((*value, lower.midpoint(upper)));
            }
            Ok(())
        })?;
        let count: usize = found.iter().map(|results| results.len()).sum();
        let words = count * path.particles.words() / path.particles.len();
        if words > ENTRIES {
            return Err(too_large());
        }
        self.budget.reserve(8 * words as u64)?;
        let slot = self.compiler.slots[target.index()].expect("what is sampled is hidden");
        let mut after = path.particles.empty();
        for ((source, chance, hidden), results) in path.particles.iter().zip(found) {
            for &(value, share) in &self.compiler.results[results] {
                if chance * share < LEAST_CHANCE {
                    return Err(Stop::Error(EngineError::Inapplicable(
                        "a chance is too small for doubles".to_owned(),
                    )));
                }
                after.push(source, chance * share, hidden)[slot] = value;
            }
        }
        after.roundings += if count > path.particles.len() { SAMPLE_ROUNDINGS } else { 0 };
        self.compiler.work += (5 * count + words) as u64;
        path.particles = after;
        Ok(())
    }

    fn earn(
        &mut self,
        path: &Path,
        queries: &[usize],
        amount: &Quantity,
        span: Span,
        key: Location,
    ) -> Result<(), Stop<EngineError>> {
        let budget = self.budget;
        let found = self.evaluate(path, (amount, span, key), |valuation, results| {
            let Bounds { lower, upper } = Bounds::around_relaxed(&eval::quantity(
                amount,
                &mut CertainWithin(valuation, budget),
            )?);
            // The end that is further from 0, so that only 0 becomes 0.
            results.push((0, if upper > 0.0 { upper } else { lower }));
            Ok(())
        })?;
        let outcome = &mut self.outcomes[path.action];
        outcome.roundings = outcome.roundings.max(path.particles.roundings);
        for ((source, chance, _), results) in path.particles.iter().zip(found) {
            let amount = self.compiler.results[results.start].1;
            if amount == 0.0 {
                continue;
            } else if !AMOUNTS.contains(&amount.abs()) {
                return Err(Stop::Error(EngineError::Inapplicable(
                    "an amount is too small or too large for doubles".to_owned(),
                )));
            }
            for &query in queries {
                outcome.rewards[query].resize(self.sources, Sum::default());
                outcome.rewards[query][source as usize].add(chance * amount);
            }
        }
        self.compiler.work += 8 * path.particles.len() as u64;
        Ok(())
    }

    fn stop(&mut self, path: &Path) {
        let outcome = &mut self.outcomes[path.action];
        outcome.roundings = outcome.roundings.max(path.particles.roundings);
        path.particles
            .iter()
            .for_each(|(source, chance, _)| outcome.stops[source as usize].add(chance));
    }

    fn arrive(&mut self, path: Path) -> Result<(), Stop<EngineError>> {
        let view = self.compiler.view_number(path.at, path.values)?;
        let outcome = &mut self.outcomes[path.action];
        outcome.roundings = outcome.roundings.max(path.particles.roundings);
        if outcome.transitions.len() > ENTRIES {
            return Err(too_large());
        }
        for (source, chance, hidden) in path.particles.iter() {
            let target = self.compiler.state_number(view, hidden)?;
            outcome
                .transitions
                .push((source, Transition { observation: path.observation, target, chance }));
        }
        self.compiler.work += (20 * path.particles.len() + path.particles.words()) as u64;
        Ok(())
    }
}

impl Path {
    /// Notes a loop head. Returns whether the step must end there: a loop that observes, or does not end, would not
    /// let it end otherwise.
    fn goes_round(&mut self) -> bool {
        self.rounds += 1;
        match self.heads.iter().find(|head| head.0 == self.at) {
            Some(&(_, seen)) => seen < self.seen || self.rounds > ROUNDS,
            None => {
                self.heads.push((self.at, self.seen));
                false
            }
        }
    }
}
