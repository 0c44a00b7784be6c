//! The scheduler's main loop: gives one engine a round at a time, and intersects its bounds with those known.

use super::schedule::{self, Entrant, Slot};
use super::{Analysis, CutOff, FALLBACK, Progress, Refusal, Source};
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{Enclosure, EngineError, Solver, Turn, contradiction};

/// The work that the other engines still get once a limit on states or depth has stopped the fallback
/// engine.
const LAST_TURN: u64 = 50_000_000;
/// If the precision is met within this much work, the engines still use up their head starts, as that
/// often gives the exact value.
const LITTLE_WORK: u64 = 200_000;
impl Analysis<'_> {
    /// Gives the engines rounds until none has anything left to do. Returns the limit that ended the
    /// run, if one did, and adds to `refusals` the engines that turn out not to apply.
    pub(super) fn take_turns(
        &mut self,
        refusals: &mut Vec<Refusal>,
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
    ) -> Result<Option<Limit>, Diagnostic> {
        // `left` is the work that may still be done, and `met_after` the work at which the precision was
        // first met.
        let (mut limit, mut left, mut met_after) = (None, self.most_work, None);
        loop {
            if self.is_answered() {
                met_after.get_or_insert(self.work());
            }
            if self.without_losses().is_some() {
                return Ok(budget.check().err());
            }
            // Once the precision is met, the search for exact values goes on for a while.
            let patience = self.patience();
            let is_patient = met_after.is_some_and(|work| self.work() < work + patience);
            let wanted =
                self.wanted(is_patient || met_after.is_some_and(|work| work <= LITTLE_WORK));
            let eligible = |entrant: &Entrant<'_>| {
                let mut goals =
                    entrant.solver.enclosures().iter().zip(self.wanted_of(&wanted, entrant));
                !entrant.has_stopped
                    && entrant.solver.next_round() < left
                    && (met_after.is_none() || is_patient || entrant.is_within_head_start())
                    && goals.any(|(own, wanted)| {
                        wanted.is_some_and(|it| !own.meets(it, self.task.options.exact))
                    })
            };
            let Some(Slot { entrant: index, mut allowance }) =
                schedule::next(&self.entrants, eligible)
            else {
                return Ok(limit);
            };
            let Entrant { engine, ref solver, .. } = self.entrants[index];
            let before = solver.work();
            if is_patient {
                allowance = allowance.min(patience / 4);
            } else if met_after.is_some() {
                allowance = solver.priority().head_start - before;
            }
            let (allowance, wanted) =
                (allowance.min(left), &self.wanted_of(&wanted, &self.entrants[index]));
            let budget = &self.budget_in_force(budget);
            let stop = self.turn(index, wanted, budget, progress, |solver, known, progress| {
                solver.round(&Turn { budget, allowance, wanted, known, progress })
            })?;
            left = left.saturating_sub(self.entrants[index].solver.work() - before);
            let is_fallback = engine == FALLBACK.engine;
            match stop {
                Some(Stop::Limit(limit @ (Limit::Time | Limit::Interrupt))) => {
                    return Ok(Some(limit));
                }
                Some(Stop::Limit(reached @ (Limit::States | Limit::Depth))) if is_fallback => {
                    (limit, left) = (Some(reached), left.min(LAST_TURN));
                }
                Some(Stop::Limit(limit)) if is_fallback || self.entrants.len() == 1 => {
                    return Ok(Some(limit));
                }
                // Dropping this engine frees its memory for the others.
                Some(Stop::Limit(Limit::Memory)) => self.drop_engine(index, budget),
                Some(Stop::Error(EngineError::Inapplicable(reason))) if !self.is_answered() => {
                    refusals.push(Refusal { engine, reason })
                }
                _ => {}
            }
        }
    }

    /// [`Self::while_wide`] if that applies now, and otherwise `budget`.
    pub(super) fn budget_in_force(&self, budget: &Budget) -> Budget {
        let is_wide =
            self.values.iter().any(|value| super::is_wide(value.bounds) && !self.is_met(value));
        self.while_wide.as_ref().filter(|_| is_wide).unwrap_or(budget).clone()
    }

    /// The work that is worth spending on exact values once the precision is met, in the judgement of
    /// the engines that gave the answers.
    fn patience(&self) -> u64 {
        let gave_one =
            |it: &&Entrant<'_>| self.sources.iter().any(|source| source.engine == it.engine);
        self.entrants.iter().filter(gave_one).map(|it| it.solver.patience()).max().unwrap_or(0)
    }

    /// Lets an engine `work`, and intersects its enclosures with those known. Returns why it stopped, if
    /// it did.
    fn turn(
        &mut self,
        index: usize,
        wanted: &[Option<Precision>],
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
        work: impl FnOnce(
            &mut dyn Solver,
            &[Enclosure],
            &dyn Fn(usize),
        ) -> Result<(), Stop<EngineError>>,
    ) -> Result<Option<Stop<EngineError>>, Diagnostic> {
        let report = |values: &[Enclosure], states| {
            progress(Progress {
                states,
                bounds: &values.iter().map(|it| it.bounds).collect::<Vec<_>>(),
            });
        };
        let entrant = &mut self.entrants[index];
        let stop =
            work(&mut *entrant.solver, &self.known, &|states| report(&self.values, states)).err();
        if let Some(Stop::Error(EngineError::Program(error))) = stop {
            return Err(error);
        }
        entrant.has_stopped |= stop.is_some();
        let source = Source { engine: entrant.engine, states: entrant.solver.size() };
        let mut excess = 0.0_f64;
        for (goal, own) in entrant.solver.enclosures().iter().enumerate() {
            if !entrant.can_bound(self.task.goals[goal]) {
                continue;
            }
            let (before, known) = (self.known[goal].bounds, &mut self.known[goal]);
            let leads = own.exact.is_some() || own.bounds.width() <= before.width();
            if known.exact.is_none()
                && source.states > 0
                && (leads || self.sources[goal].engine == source.engine)
            {
                self.sources[goal] = source;
            }
            known.narrow(own.clone());
            if known.bounds.lower > known.bounds.upper {
                let query = &self.task.flow.program.queries[self.task.goals[goal].query];
                return Err(contradiction(&query.name, before, own.bounds));
            } else if let Some(precision) = wanted[goal] {
                let tolerance = precision.tolerance(known.bounds.least_magnitude());
                excess = excess.max(own.bounds.width() / tolerance);
            }
        }
        if !self.task.options.exact {
            entrant.record(excess);
        }
        self.combine(budget)?;
        report(&self.values, source.states);
        Ok(stop)
    }

    /// Brings the enclosures of the answers up to date with those of the goals.
    fn combine(&mut self, budget: &Budget) -> Result<(), Diagnostic> {
        for (combination, value) in
            self.combinations.iter().zip(&mut self.values).filter(|(_, value)| !value.is_exact())
        {
            *value = combination.value(self.task.flow, &self.known, &budget.at_least(GRACE))?;
        }
        Ok(())
    }

    /// Lets each engine turn its unfinished work into bounds, and finds the probability that is cut off.
    pub(super) fn finish(
        &mut self,
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
    ) -> Result<(), Diagnostic> {
        for index in 0..self.entrants.len() {
            let wanted = &self.wanted_of(&self.wanted(false), &self.entrants[index]);
            self.turn(index, wanted, budget, progress, |solver, known, progress| {
                solver.finish(&Turn { budget, allowance: 0, wanted, known, progress })
            })?;
        }
        // If no engine had time for a first round, the range of the query is still known.
        for (goal, known) in
            self.task.goals.iter().zip(&mut self.known).filter(|(goal, _)| goal.losses.is_none())
        {
            let range = self.task.ranges[goal.query][self.task.flow.entry.index()];
            if known.bounds == Bounds::UNKNOWN {
                known.bounds = range;
            }
        }
        self.combine(budget)?;
        let gave_bounds = |entrant: &&Entrant<'_>| {
            let mut goals = self.sources.iter().zip(&self.known);
            goals.any(|(source, known)| source.engine == entrant.engine && known.exact.is_none())
        };
        let mut sources = self.entrants.iter().filter(gave_bounds);
        self.cut_off = sources.find_map(|it| {
            Some(CutOff { engine: it.engine, probability: it.solver.cut_off(budget)? })
        });
        Ok(())
    }
}
