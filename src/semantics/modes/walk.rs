//! Runs the program from one mode to the next. The weights form a matrix, so one walk serves all the beliefs of the
//! mode.

use std::collections::BTreeMap;

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::RBig;
use fixedbitset::FixedBitSet;

use super::pieces::Linear;
use super::support::{Lumps, Member, Place, Valuation};
use super::transfer::coprime;
use super::{ObserveSite, Obstacle, WORDS, digits};
use crate::base::fuel::Fuel;
use crate::base::stop::Stop;
use crate::lang::core::{Quantity, VarId};
use crate::semantics::flow::{Edge, Flow, Instruction, Location};
use crate::semantics::true_state::{
    Assignment, Expression, Interpreter, Progress, Runs, Sample, step,
};

/// The most hidden states at one place, and the most entries of a matrix.
const STATES: usize = 1 << 12;
const ENTRIES: usize = 1 << 17;

/// The weight with which a walk that starts in a lump reaches a hidden state.
#[derive(Clone)]
pub(crate) struct Mass {
    pub state: Valuation,
    pub source: usize,
    pub weight: UBig,
}

impl Mass {
    fn key(&self) -> (&Valuation, usize) {
        (&self.state, self.source)
    }
}

/// The runs that have made the same observations, as a sparse matrix from the starting lumps to the hidden states.
#[derive(Clone)]
pub(crate) struct RunMatrix {
    pub location: Location,
    pub observables: Valuation,
    /// Sorted by state and then source, with each such pair once.
    pub masses: Vec<Mass>,
    /// The common denominator of the weights.
    pub denominator: UBig,
    /// The value that the runs observed on this walk, if any.
    pub seen: Option<u64>,
    /// Whether the runs have passed the head of a loop.
    looped: bool,
}

impl RunMatrix {
    pub fn start(place: &Place, lumps: &Lumps, fuel: &mut Fuel) -> Result<Self, Obstacle> {
        let shares = lumps.parts.iter().map(|part| part.share.denominator());
        let denominator = digits::common(shares, place.states.len(), fuel)?;
        let masses =
            place.states.iter().zip(&lumps.parts).map(|(state, Member { lump, share })| {
                let weight = &denominator / share.denominator() * share.numerator().unsigned_abs();
                Mass { state: state.clone(), source: *lump, weight }
            });
        let (location, observables) = (place.location, place.observables.clone());
        Ok(Self {
            location,
            observables,
            masses: masses.collect(),
            denominator,
            seen: None,
            looped: false,
        })
    }

    /// The rows of the matrix.
    pub fn by_state(&self) -> impl Iterator<Item = &[Mass]> {
        self.masses.chunk_by(|a, b| a.state == b.state)
    }

    /// The lumps of the resulting beliefs. States share a lump if their rows are proportional.
    pub fn lumps(&self) -> Lumps {
        Lumps::new(self.by_state().map(|row| {
            let (sources, mut weights): (Vec<_>, Vec<_>) =
                row.iter().map(|mass| (mass.source, mass.weight.clone())).unzip();
            let size = coprime(&mut weights);
            ((sources, weights), size.into())
        }))
    }

    /// Moves along an edge, and merges the states that differ only in the variables that die on it.
    pub fn cross(&mut self, edge: &Edge) {
        self.location = edge.to;
        self.observables.forget(&edge.dead);
        self.masses.iter_mut().for_each(|mass| mass.state.forget(&edge.dead));
        self.masses.sort_by(|a, b| a.key().cmp(&b.key()));
        self.masses.dedup_by(|later, first| {
            let same = later.key() == first.key();
            if same {
                first.weight += &later.weight;
            }
            same
        });
    }
}

impl Runs for RunMatrix {
    fn location(&self) -> Location {
        self.location
    }

    fn get(&self, variable: VarId) -> u64 {
        self.observables.get(variable)
    }

    fn set(&mut self, variable: VarId, value: u64) {
        self.observables.set(variable, value);
    }
}

/// The way from one mode to its successors. It passes at most one `observe` and one loop head.
pub(crate) struct Walk<'a, 'b> {
    flow: &'a Flow,
    /// The locations where a decision may depend on the belief, or the run ends.
    stops: &'a FixedBitSet,
    fuel: &'a mut Fuel<'b>,
    /// The runs that have reached the next modes.
    pub arrivals: Vec<RunMatrix>,
    pub observe: Option<ObserveSite>,
    /// What is earned on the way from each lump, by query.
    pub earned: BTreeMap<usize, Linear>,
    /// The number of lumps that the walk starts from.
    lumps: usize,
}

impl<'a, 'b> Walk<'a, 'b> {
    pub fn new(
        flow: &'a Flow,
        stops: &'a FixedBitSet,
        lumps: usize,
        fuel: &'a mut Fuel<'b>,
    ) -> Self {
        let (arrivals, observe, earned) = Default::default();
        Self { flow, stops, fuel, arrivals, observe, earned, lumps }
    }

    pub fn run(&mut self, start: RunMatrix) -> Result<(), Obstacle> {
        let (flow, budget, mut pending) = (self.flow, self.fuel.budget, vec![start]);
        while let Some(mut runs) = pending.pop() {
            let words = runs.denominator.as_words().len();
            self.fuel.spend(20 + runs.masses.len() * (20 + words))?;
            let node = &flow[runs.location];
            let repeats = (runs.looped && node.loop_head.is_some())
                || (runs.seen.is_some() && matches!(node.instruction, Instruction::Observe { .. }));
            if repeats || self.stops[runs.location.index()] {
                self.arrivals.push(runs);
                continue;
            }
            runs.looped |= node.loop_head.is_some();
            match step(flow, self, &mut runs, &mut pending, budget)? {
                Progress::Moved => pending.push(runs),
                Progress::Halted => self.arrivals.push(runs),
            }
        }
        Ok(())
    }

    pub fn credit(&mut self, query: usize, amount: &[RBig]) {
        let earned = self.earned.entry(query).or_insert_with(|| vec![RBig::ZERO; amount.len()]);
        earned.iter_mut().zip(amount).for_each(|(sum, more)| *sum += more);
    }
}

impl Interpreter for Walk<'_, '_> {
    type Runs = RunMatrix;
    type Error = Obstacle;

    fn error(&self, stop: Stop) -> Obstacle {
        match stop {
            Stop::Error(error) => Obstacle::Fault(error),
            Stop::Limit(limit) => Obstacle::Stop(limit.into()),
        }
    }

    fn sample(
        &mut self,
        runs: &mut RunMatrix,
        sample: Sample<'_>,
        _: &mut Vec<RunMatrix>,
    ) -> Result<(), Obstacle> {
        let (mut drawn, mut entries, mut states) = (Vec::new(), 0, 0);
        for row in runs.by_state() {
            let outcomes = sample
                .outcomes(&runs.observables.with(&row[0].state), self.fuel.budget)
                .map_err(|stop| self.error(stop))?;
            entries += row.len() * outcomes.values.len();
            states += 1;
            let words = outcomes.total.as_words().len();
            self.fuel.spend(50 + (9 + words) * row.len() * outcomes.values.len())?;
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
        let fuel = &mut *self.fuel;
        let common = digits::common(drawn.iter().map(|outcomes| &outcomes.total), 1, fuel)?;
        let (old, new) = (runs.denominator.as_words().len(), common.as_words().len());
        // The products below take less time than the gcds that `digits` allows for, but as much memory.
        digits::work(1 + entries / 64, old + new)?;
        fuel.budget.reserve((entries * (8 * (old + new) + 80)) as u64).map_err(Stop::from)?;
        let mut masses = Vec::with_capacity(entries);
        for (row, outcomes) in runs.by_state().zip(&drawn) {
            for (value, weight) in &outcomes.values {
                let mut state = row[0].state.clone();
                let weight = &common / &outcomes.total * weight;
                fuel.spend(new * (new + row.len() * old) / 8)?;
                state.set(sample.target, *value);
                masses.extend(row.iter().map(|mass| Mass {
                    state: state.clone(),
                    source: mass.source,
                    weight: &mass.weight * &weight,
                }));
            }
        }
        runs.masses = masses;
        runs.denominator *= common;
        Ok(())
    }

    fn observe(
        &mut self,
        runs: &mut RunMatrix,
        observed: &Assignment<'_>,
        others: &mut Vec<RunMatrix>,
    ) -> Result<Progress, Obstacle> {
        self.observe =
            Some(ObserveSite { location: runs.location, observables: runs.observables.clone() });
        let mut parts: BTreeMap<u64, Vec<Mass>> = BTreeMap::new();
        for mass in std::mem::take(&mut runs.masses) {
            let seen = observed.value(&runs.observables.with(&mass.state))?;
            parts.entry(seen).or_default().push(mass);
        }
        for (seen, masses) in parts.into_iter().rev() {
            let mut part = RunMatrix { masses, seen: Some(seen), ..runs.clone() };
            observed.store(&mut part, seen);
            others.push(part);
        }
        *runs = others.pop().expect("some state is possible");
        Ok(Progress::Moved)
    }

    /// Halts if the amount is negative in some state. The sign of its expectation then depends on the belief, so the
    /// reward needs a mode of its own, with a test.
    fn earn(
        &mut self,
        runs: &mut RunMatrix,
        queries: &[usize],
        amount: Expression<'_, Quantity>,
    ) -> Result<Progress, Obstacle> {
        let mut sum = vec![RBig::ZERO; self.lumps];
        for row in runs.by_state() {
            let value = amount
                .value(&runs.observables.with(&row[0].state), self.fuel.budget)
                .map_err(|stop| self.error(stop))?;
            let words =
                value.numerator().as_sign_words().1.len() + value.denominator().as_words().len();
            let longest =
                row.iter().map(|mass| sum[mass.source].denominator().as_words().len()).max();
            digits::charge(row.len(), words + longest.unwrap_or(0), self.fuel)?;
            let value = value.canonicalize();
            if value < RBig::ZERO {
                return Ok(Progress::Halted);
            }
            row.iter().for_each(|mass| sum[mass.source] += &value * &mass.weight);
        }
        digits::charge(sum.len(), runs.denominator.as_words().len(), self.fuel)?;
        sum.iter_mut().for_each(|value| *value = &*value / &runs.denominator);
        queries.iter().for_each(|&query| self.credit(query, &sum));
        Ok(Progress::Moved)
    }

    fn cross(&mut self, runs: &mut RunMatrix, edge: &Edge) {
        runs.cross(edge);
    }
}
