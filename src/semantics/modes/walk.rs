//! Runs the program from one mode to the next, on all the beliefs of the mode at once.

use std::collections::BTreeMap;

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::RBig;
use fixedbitset::FixedBitSet;

use super::pieces::Linear;
use super::support::{Lumps, Place, Valuation};
use super::transfer::coprime;
use super::{Obstacle, WORDS, digits};
use crate::base::fuel::Fuel;
use crate::base::stop::Stop;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Distribution, Quantity, Value, VarId};
use crate::semantics::flow::eval::{self, CertainWithin, EvalError};
use crate::semantics::flow::{Edge, Flow, Instruction, Location};

/// The most hidden states at one place, and the most entries of a matrix.
const STATES: usize = 1 << 12;
const ENTRIES: usize = 1 << 17;

/// A hidden state, a lump that the walk started in, and the weight of going from the second to the first.
pub(crate) type Triple = (Valuation, usize, UBig);

/// The runs that have made the same observations.
#[derive(Clone)]
pub(crate) struct Runs {
    pub location: Location,
    pub observables: Valuation,
    /// Sorted, with each pair of state and lump once.
    pub triples: Vec<Triple>,
    pub denominator: UBig,
    pub seen: Option<u64>,
    /// Whether they have passed the head of a loop.
    looped: bool,
}

impl Runs {
    pub fn start(place: &Place, lumps: &Lumps, fuel: &mut Fuel) -> Result<Self, Obstacle> {
        let shares = lumps.parts.iter().map(|part| part.1.denominator());
        let denominator = digits::common(shares, place.states.len(), fuel)?;
        let triples = place.states.iter().zip(&lumps.parts).map(|(state, (lump, share))| {
            let weight = &denominator / share.denominator() * share.numerator().unsigned_abs();
            (state.clone(), *lump, weight)
        });
        let (location, observables) = (place.location, place.observables.clone());
        Ok(Self {
            location,
            observables,
            triples: triples.collect(),
            denominator,
            seen: None,
            looped: false,
        })
    }

    pub fn by_state(&self) -> impl Iterator<Item = &[Triple]> {
        self.triples.chunk_by(|a, b| a.0 == b.0)
    }

    /// The lumps of the beliefs that arrive: states whose rows are in proportion.
    pub fn lumps(&self) -> Lumps {
        Lumps::new(self.by_state().map(|row| {
            let (sources, mut weights): (Vec<_>, Vec<_>) =
                row.iter().map(|triple| (triple.1, triple.2.clone())).unzip();
            let size = coprime(&mut weights);
            ((sources, weights), size.into())
        }))
    }

    pub fn follow(mut self, edge: &Edge) -> Self {
        self.location = edge.to;
        self.observables.forget(&edge.dead);
        self.triples.iter_mut().for_each(|triple| triple.0.forget(&edge.dead));
        self.triples.sort_by(|a, b| (&a.0, a.1).cmp(&(&b.0, b.1)));
        self.triples.dedup_by(|later, first| {
            let same = (&later.0, later.1) == (&first.0, first.1);
            if same {
                first.2 += &later.2;
            }
            same
        });
        self
    }
}

/// A walk passes one `observe` and one head of a loop at most.
pub(crate) struct Walk<'a> {
    flow: &'a Flow,
    /// The locations where a decision may depend on the belief, or the run ends.
    stops: &'a FixedBitSet,
    pub arrivals: Vec<Runs>,
    /// Where the observation was made, and the observable variables just before it.
    pub observe: Option<(Location, Valuation)>,
    /// What is earned on the way from each lump, by query.
    pub earned: BTreeMap<usize, Linear>,
    lumps: usize,
}

impl<'a> Walk<'a> {
    pub fn new(flow: &'a Flow, stops: &'a FixedBitSet, lumps: usize) -> Self {
        Self { flow, stops, arrivals: Vec::new(), observe: None, earned: BTreeMap::new(), lumps }
    }

    pub fn run(&mut self, start: Runs, fuel: &mut Fuel) -> Result<(), Obstacle> {
        let mut pending = vec![start];
        while let Some(mut runs) = pending.pop() {
            let words = runs.denominator.as_words().len();
            fuel.spend(20 + runs.triples.len() * (20 + words))?;
            let node = &self.flow[runs.location];
            let repeats = (runs.looped && node.loop_head.is_some())
                || (runs.seen.is_some() && matches!(node.instruction, Instruction::Observe { .. }));
            if repeats || self.stops[runs.location.index()] {
                self.arrivals.push(runs);
                continue;
            }
            runs.looped |= node.loop_head.is_some();
            let none = Valuation::default();
            let next = match &node.instruction {
                Instruction::Assign { target, value, next } => {
                    let result = self.value(&runs, &none, Some(*target), value)?;
                    runs.observables.set(*target, result);
                    next
                }
                Instruction::Sample { target, distribution, next } => {
                    self.sample(&mut runs, *target, distribution, fuel)?;
                    next
                }
                Instruction::Observe { target, value, next } => {
                    let parts = self.observe(runs, *target, value)?;
                    pending.extend(parts.into_iter().rev().map(|part| part.follow(next)));
                    continue;
                }
                Instruction::Branch { guard, then, otherwise } => {
                    let holds = eval::guard(
                        guard,
                        &mut CertainWithin(runs.observables.with(&none), fuel.budget),
                    );
                    let holds = holds.map_err(|fault| self.fault(fault, &runs, &none, guard))?;
                    if holds { then } else { otherwise }
                }
                Instruction::Reward { queries, amount, next } => {
                    if !self.earn(&runs, queries, amount, fuel)? {
                        self.arrivals.push(runs);
                        continue;
                    }
                    next
                }
                Instruction::Exit | Instruction::Diverge | Instruction::Choose { .. } => {
                    unreachable!("these are stops")
                }
            };
            pending.push(runs.follow(next));
        }
        Ok(())
    }

    fn sample(
        &self,
        runs: &mut Runs,
        target: VarId,
        distribution: &Distribution,
        fuel: &mut Fuel,
    ) -> Result<(), Obstacle> {
        let (mut drawn, mut entries, mut states) = (Vec::new(), 0, 0);
        for row in runs.by_state() {
            let valuation = runs.observables.with(&row[0].0);
            let outcomes =
                eval::outcomes_in(distribution, &mut CertainWithin(&valuation, fuel.budget))
                    .map_err(|fault| self.fault(fault, runs, &row[0].0, distribution))?;
            for &(value, _) in &outcomes.values {
                let span = self.flow[runs.location].span;
                self.flow.check_range((target, value), span, distribution, &valuation)?;
            }
            entries += row.len() * outcomes.values.len();
            states += 1;
            let words = outcomes.total.as_words().len();
            fuel.spend(50 + (9 + words) * row.len() * outcomes.values.len())?;
            if entries > ENTRIES
                || entries * words > WORDS
                || states.max(outcomes.values.len()) > STATES
            {
                let line = self.flow.line(runs.location).unwrap_or(0);
                return Err(Obstacle::Unsupported(format!(
                    "line {line} has too many hidden states"
                )));
            }
            drawn.push(outcomes);
        }
        let common = digits::common(drawn.iter().map(|outcomes| &outcomes.total), 1, fuel)?;
        let (old, new) = (runs.denominator.as_words().len(), common.as_words().len());
        // These products are cheaper than the gcds of a pass, but take as much memory.
        digits::work(1 + entries / 64, old + new)?;
        fuel.budget.reserve((entries * (8 * (old + new) + 80)) as u64).map_err(Stop::from)?;
        let mut triples = Vec::with_capacity(entries);
        for (row, outcomes) in runs.by_state().zip(&drawn) {
            for (value, weight) in &outcomes.values {
                let (mut state, weight) = (row[0].0.clone(), &common / &outcomes.total * weight);
                fuel.spend(new * (new + row.len() * old) / 8)?;
                state.set(target, *value);
                triples.extend(
                    row.iter().map(|triple| (state.clone(), triple.1, &triple.2 * &weight)),
                );
            }
        }
        runs.triples = triples;
        runs.denominator *= common;
        Ok(())
    }

    fn observe(
        &mut self,
        mut runs: Runs,
        target: Option<VarId>,
        value: &Value,
    ) -> Result<Vec<Runs>, Obstacle> {
        self.observe = Some((runs.location, runs.observables.clone()));
        let mut parts: BTreeMap<u64, Vec<Triple>> = BTreeMap::new();
        for triple in std::mem::take(&mut runs.triples) {
            parts.entry(self.value(&runs, &triple.0, target, value)?).or_default().push(triple);
        }
        let part = |(seen, triples)| {
            let mut part = Runs { triples, seen: Some(seen), ..runs.clone() };
            target.into_iter().for_each(|target| part.observables.set(target, seen));
            part
        };
        Ok(parts.into_iter().map(part).collect())
    }

    /// Adds a linear reward, unless some state makes it negative: then its sign needs a test.
    fn earn(
        &mut self,
        runs: &Runs,
        queries: &[usize],
        amount: &Quantity,
        fuel: &mut Fuel,
    ) -> Result<bool, Obstacle> {
        let mut sum = vec![RBig::ZERO; self.lumps];
        for row in runs.by_state() {
            let value = eval::quantity(
                amount,
                &mut CertainWithin(runs.observables.with(&row[0].0), fuel.budget),
            )
            .map_err(|fault| self.fault(fault, runs, &row[0].0, amount))?;
            let words =
                value.numerator().as_sign_words().1.len() + value.denominator().as_words().len();
            let longest =
                row.iter().map(|triple| sum[triple.1].denominator().as_words().len()).max();
            digits::charge(row.len(), words + longest.unwrap_or(0), fuel)?;
            let value = value.canonicalize();
            if value < RBig::ZERO {
                return Ok(false);
            }
            row.iter().for_each(|triple| sum[triple.1] += &value * &triple.2);
        }
        digits::charge(sum.len(), runs.denominator.as_words().len(), fuel)?;
        sum.iter_mut().for_each(|value| *value = &*value / &runs.denominator);
        queries.iter().for_each(|&query| self.credit(query, &sum));
        Ok(true)
    }

    pub fn credit(&mut self, query: usize, amount: &[RBig]) {
        let earned = self.earned.entry(query).or_insert_with(|| vec![RBig::ZERO; amount.len()]);
        earned.iter_mut().zip(amount).for_each(|(sum, more)| *sum += more);
    }

    /// A value in one state, checked against the range of the variable that gets it.
    fn value(
        &self,
        runs: &Runs,
        state: &Valuation,
        target: Option<VarId>,
        value: &Value,
    ) -> Result<u64, Obstacle> {
        let valuation = runs.observables.with(state);
        let result = eval::value(value, &valuation)
            .map_err(|fault| self.fault(fault, runs, state, value))?;
        if let Some(target) = target {
            let span = self.flow[runs.location].span;
            self.flow.check_range((target, result), span, value, &valuation)?;
        }
        Ok(result)
    }

    fn fault(
        &self,
        failure: impl Into<Stop<EvalError>>,
        runs: &Runs,
        state: &Valuation,
        part: &dyn Reads,
    ) -> Obstacle {
        let span = self.flow[runs.location].span;
        match failure.into() {
            Stop::Error(EvalError::Unplaced(fault)) => {
                self.flow.fault(fault, span, part, &runs.observables.with(state)).into()
            }
            Stop::Error(EvalError::Placed(error)) => error.into(),
            Stop::Limit(limit) => Stop::from(limit).into(),
        }
    }
}
