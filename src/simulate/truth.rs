//! Draws and reads the true state of a run, without touching its belief.

use std::hint::cold_path;
use std::num::NonZeroU32;

use super::code::Source;
use super::eval::RunError;
use super::lookup::Lookup;
use super::machine::Environment;
use super::random::{FEW, Thresholds};
use super::runtime::Runtime;
use crate::base::stop::Stop;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Value, VarId};

/// The most outcomes that a thread caches. The cache is emptied when it is full.
const CAPACITY: usize = 1 << 19;

/// The distributions that have been drawn from so far.
pub(super) struct Draws {
    /// For each [`Source`], where its outcomes are in each state.
    places: Vec<Lookup<Place>>,
    values: Vec<u64>,
    /// For each outcome, its chance plus those of the earlier ones of its distribution.
    cumulative: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Place {
    start: u32,
    count: NonZeroU32,
    /// The first outcomes.
    few: [u64; FEW],
    thresholds: Thresholds,
}

impl Draws {
    pub fn new(sources: usize) -> Self {
        Self { places: Lookup::several(sources), values: Vec::new(), cumulative: Vec::new() }
    }

    /// Runs a `sample` on a state, if its outcomes there are cached. Returns whether it had several.
    #[inline(always)]
    pub fn draw(
        &self,
        source: &Source<'_>,
        state: &mut [u64],
        environment: &mut impl Environment,
    ) -> Option<bool> {
        let place = self.places[source.number].get(&source.selector, state)?;
        let count = place.count.get() as usize;
        let value = match source.assigned {
            Some(_) => place.few[0],
            None if count <= FEW => place.few[environment.draw_few(&place.thresholds, count)],
            None => {
                cold_path();
                let start = place.start as usize;
                self.values[start + environment.draw(&self.cumulative[start..][..count])]
            }
        };
        state[source.target.index()] = value;
        Some(count > 1)
    }
}

impl Runtime<'_> {
    pub fn true_value(&self, variable: VarId) -> u64 {
        self.belief.factor_of(variable).map_or(self.belief.state[variable.index()], |factor| {
            let support = self.belief.support(factor);
            support.row(self.belief.truth(&[factor]))
                [support.variables.partition_point(|it| *it < variable)]
        })
    }

    /// Writes the true values of the uncertain variables that `part` reads into their unused entries of the state.
    #[inline(always)]
    pub fn load_truth(&mut self, part: &impl Reads) {
        if !self.belief.history.is_empty() {
            self.load_uncertain(part);
        }
    }

    #[cold]
    #[inline(never)]
    fn load_uncertain(&mut self, part: &impl Reads) {
        part.each_read(&mut |it| self.belief.state[it.index()] = self.true_value(it));
    }

    /// Evaluates a value in the true state.
    #[inline(always)]
    pub fn in_true_state(&mut self, value: &Value) -> Result<u64, Stop<RunError>> {
        self.load_truth(value);
        self.value(value)
    }

    /// Runs a `sample` on the true state. Returns whether it had several outcomes.
    #[inline(always)]
    pub fn draw(
        &mut self,
        source: &Source<'_>,
        environment: &mut impl Environment,
    ) -> Result<bool, Stop<RunError>> {
        self.load_truth(source);
        match self.draws.draw(source, &mut self.belief.state, environment) {
            Some(was_uncertain) => Ok(was_uncertain),
            None => self.draw_anew(source, environment),
        }
    }

    /// Like [`Self::draw`], where the outcomes are not cached.
    #[inline(never)]
    fn draw_anew(
        &mut self,
        source: &Source<'_>,
        environment: &mut impl Environment,
    ) -> Result<bool, Stop<RunError>> {
        // An assignment that reads many variables is not worth tabulating.
        if let Some(value) = source.assigned.filter(|_| !source.selector.is_direct) {
            let value = self.value(value)?;
            self.check_range(source.target, value)?;
            self.belief.state[source.target.index()] = value;
            return Ok(false);
        }
        self.tabulate(source)?;
        Ok(self.draws.draw(source, &mut self.belief.state, environment).expect("it is cached"))
    }

    #[cold]
    fn tabulate(&mut self, source: &Source<'_>) -> Result<(), Stop<RunError>> {
        let Source { number, target, distribution, selector, .. } = source;
        let outcomes = self.outcomes(*target, distribution)?;
        if self.draws.values.len() > CAPACITY + 4 * outcomes.weighted.len() {
            self.draws = Draws::new(self.code.sources);
        }
        let Draws { places, values, cumulative } = &mut self.draws;
        let (start, mut sum) = (values.len() as u32, 0.0);
        for ((value, _), chance) in outcomes.weighted.iter().zip(&outcomes.chances) {
            sum += chance.lower.midpoint(chance.upper);
            values.push(*value);
            cumulative.push(sum);
        }
        let count =
            NonZeroU32::new(values.len() as u32 - start).expect("a distribution has an outcome");
        let few = std::array::from_fn(|at| values.get(start as usize + at).copied().unwrap_or(0));
        let place =
            Place { start, count, few, thresholds: Thresholds::new(&cumulative[start as usize..]) };
        places[*number].insert(selector, &self.belief.state, place);
        Ok(())
    }
}
