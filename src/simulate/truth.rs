//! Draws and reads the true state of a run, without touching its belief.

use super::code::Source;
use super::eval::RunError;
use super::lookup::Lookup;
use super::runtime::Runtime;
use crate::base::stop::Stop;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Value, VarId};

/// The most outcomes that a thread caches. The cache is emptied when it is full.
const CAPACITY: usize = 1 << 19;

/// The most outcomes that are drawn from without a branch.
pub(super) const FEW: usize = 4;

/// The cumulative chances of the outcomes of a `sample`.
#[derive(Clone, Copy)]
pub(super) struct Chances<'a> {
    pub count: usize,
    /// The chances, and after them at least [`FEW`] numbers without meaning.
    pub onwards: &'a [f64],
}

impl<'a> Chances<'a> {
    pub fn cumulative(self) -> &'a [f64] {
        &self.onwards[..self.count]
    }
}

/// The distributions that have been drawn from so far.
pub(super) struct Draws {
    /// For each [`Source`], where its outcomes are in each state.
    places: Vec<Lookup<Place>>,
    values: Vec<u64>,
    /// For each outcome, its chance plus those of the earlier ones of its distribution. [`FEW`] zeros follow.
    cumulative: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Place {
    start: u32,
    count: u32,
}

impl Draws {
    pub fn new(sources: usize) -> Self {
        Self { places: Lookup::several(sources), values: Vec::new(), cumulative: vec![0.0; FEW] }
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
            part.each_read(&mut |it| self.belief.state[it.index()] = self.true_value(it));
        }
    }

    /// Evaluates a value in the true state.
    #[inline(always)]
    pub fn in_true_state(&mut self, value: &Value) -> Result<u64, Stop<RunError>> {
        self.load_truth(value);
        self.value(value)
    }

    /// Runs a `sample` on the true state. `draw` picks an outcome, unless the `sample` is an assignment.
    #[inline(always)]
    pub fn draw(
        &mut self,
        number: usize,
        draw: impl FnOnce(Chances<'_>) -> usize,
    ) -> Result<(), Stop<RunError>> {
        let source = &self.code.sources[number];
        self.load_truth(source);
        let Place { start, count } =
            match self.draws.places[number].get(&source.selector, &self.belief.state) {
                Some(place) => place,
                // An assignment that reads many variables is not worth tabulating.
                None if !source.selector.is_direct
                    && let Some(value) = source.assigned =>
                {
                    let value = self.value(value)?;
                    self.check_range(source.target, value)?;
                    self.belief.state[source.target.index()] = value;
                    return Ok(());
                }
                None => self.tabulate(number)?,
            };
        let (start, count) = (start as usize, count as usize);
        let outcome = match source.assigned {
            Some(_) => 0,
            None => draw(Chances { count, onwards: &self.draws.cumulative[start..] }),
        };
        self.belief.state[source.target.index()] = self.draws.values[start + outcome];
        Ok(())
    }

    #[cold]
    fn tabulate(&mut self, number: usize) -> Result<Place, Stop<RunError>> {
        let Source { target, distribution, selector, .. } = &self.code.sources[number];
        let outcomes = self.outcomes(*target, distribution)?;
        if self.draws.values.len() > CAPACITY + 4 * outcomes.weighted.len() {
            self.draws = Draws::new(self.code.sources.len());
        }
        let Draws { places, values, cumulative } = &mut self.draws;
        let (start, mut sum) = (values.len() as u32, 0.0);
        cumulative.truncate(values.len());
        for ((value, _), chance) in outcomes.weighted.iter().zip(&outcomes.chances) {
            sum += chance.lower.midpoint(chance.upper);
            values.push(*value);
            cumulative.push(sum);
        }
        cumulative.extend([0.0; FEW]);
        let place = Place { start, count: values.len() as u32 - start };
        places[number].insert(selector, &self.belief.state, place);
        Ok(place)
    }
}
