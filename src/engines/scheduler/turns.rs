//! The scheduler's main loop: gives rounds to the engines that are due, and intersects their bounds with those known.

use super::roster::Suits;
use super::rounds::Round;
use super::schedule::{self, Entrant};
use super::{Analysis, CutOff, FALLBACK, OnProgress, Progress, Refusal, Registered, Source};
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::engines::interface::{EngineError, Turn, contradiction};

/// The work that the other engines still get once a limit on states or depth has stopped the fallback
/// engine.
const LAST_TURN: u64 = 50_000_000;
/// The work that the first engine may do before the others are started.
const FIRST_TURN: u64 = 100_000;
/// If the precision is met sooner, the search for exact values goes on until all engines have done this much work.
pub(super) const FRACTION_WORK: u64 = 1_000_000;

impl Analysis<'_> {
    /// Gives the engines rounds until none has anything left to do. Returns the limit that ended the
    /// run, if one did, and adds to `refusals` the engines that turn out not to apply.
    pub(super) fn take_turns(
        &mut self,
        refusals: &mut Vec<Refusal>,
        budget: &Budget,
        progress: OnProgress<'_>,
    ) -> Result<Option<Limit>, Diagnostic> {
        // `end` is the total work at which the run ends.
        let (mut limit, mut end) = (None, self.work().saturating_add(self.most_work));
        let mut has_begun = false;
        loop {
            if self.without_losses().is_some() {
                return Ok(budget.check().err());
            }
            let (options, is_answered) = (self.task.options, self.is_answered());
            if is_answered {
                end = end.min(if options.is_coarse() { 0 } else { FRACTION_WORK });
            }
            let (wanted, left) = (self.wanted(is_answered), end.saturating_sub(self.work()));
            if has_begun && left > 0 && wanted.iter().any(Option::is_some) {
                self.enter_waiting();
            }
            self.mark_moving_bounds(&wanted);
            let eligible = |entrant: &Entrant<'_>| {
                let Registered { engine, gives_fractions, .. } = *entrant.registered;
                let mut goals =
                    entrant.solver.enclosures().iter().zip(self.wanted_of(&wanted, entrant));
                // The fallback engine goes on to the end, so that a run which ends early has nothing left to do.
                let next = if engine == FALLBACK.engine { 0 } else { entrant.solver.next_round() };
                !entrant.has_stopped
                    && next < left
                    && (gives_fractions || !is_answered)
                    && goals.any(|(own, it)| it.is_some_and(|it| !own.meets(it, options.exact)))
            };
            let tolerances = (!is_answered && !options.exact).then(|| self.tolerances(&wanted));
            let mut slots = schedule::next(&self.entrants, eligible, tolerances.as_deref());
            if slots.is_empty() {
                return Ok(limit);
            }
            has_begun = true;
            for slot in &mut slots {
                let entrant = &self.entrants[slot.entrant];
                let allowance = if self.waiting.is_empty() { slot.allowance } else { FIRST_TURN };
                slot.allowance = allowance.min(left).min(entrant.most_work - entrant.solver.work());
            }
            let budget = &self.budget_in_force(budget);
            let rounds = self.run_rounds(&slots, &wanted, budget, progress);
            rounds.iter().try_for_each(|round| self.take_bounds(round, budget, progress))?;
            let mut running = self.entrants.iter().filter(|it| !it.has_stopped);
            let is_last = self.waiting.is_empty() && running.next().is_none();
            for Round { entrant: index, stop, .. } in rounds {
                let Registered { engine, name, .. } = *self.entrants[index].registered;
                let is_fallback = engine == FALLBACK.engine;
                match stop {
                    // An engine stops early to leave itself time to wrap up, and the others can use what is left of that.
                    Some(Stop::Limit(Limit::Time)) if !is_last && budget.check().is_ok() => {
                        limit = Some(Limit::Time);
                        if is_fallback {
                            self.drop_engine(index, budget);
                        }
                    }
                    Some(Stop::Limit(limit @ (Limit::Time | Limit::Interrupt))) => {
                        return Ok(Some(limit));
                    }
                    Some(Stop::Limit(Limit::Memory)) if !is_last => {
                        limit = limit.or(is_fallback.then_some(Limit::Memory));
                        self.drop_engine(index, budget);
                    }
                    Some(Stop::Limit(reached @ (Limit::States | Limit::Depth))) if is_fallback => {
                        (limit, end) = (Some(reached), end.min(self.work() + LAST_TURN));
                    }
                    Some(Stop::Limit(limit)) if is_fallback || self.entrants.len() == 1 => {
                        return Ok(Some(limit));
                    }
                    Some(Stop::Error(EngineError::Inapplicable(reason)))
                        if engine == options.engine && !self.is_answered() =>
                    {
                        refusals.push(Refusal { name, reason })
                    }
                    _ => {}
                }
            }
        }
    }

    /// Starts those of the waiting engines that suit the task and apply to it.
    fn enter_waiting(&mut self) {
        for registered in std::mem::take(&mut self.waiting) {
            let most_work = match (registered.suits)(&self.task) {
                Suits::Yes => u64::MAX,
                Suits::ForFraction if self.work() < FRACTION_WORK => FRACTION_WORK,
                Suits::ForFraction | Suits::No => continue,
            };
            if let Ok(entrant) = self.enter(registered) {
                entrant.most_work = most_work;
            }
        }
    }

    /// [`Self::while_wide`] if that applies now, and otherwise `budget`.
    pub(super) fn budget_in_force(&self, budget: &Budget) -> Budget {
        let is_wide =
            self.values.iter().any(|value| super::is_wide(value.bounds) && !self.is_met(value));
        match self.while_wide.as_ref().filter(|_| is_wide && self.gains_from_runs()) {
            Some(shorter) if self.entrants.iter().all(Entrant::has_stalled) => &shorter.stalled,
            Some(shorter) => &shorter.moving,
            None => budget,
        }
        .clone()
    }

    /// Tells `progress` the bounds so far, and the size of a model.
    pub(super) fn report(&self, progress: OnProgress<'_>, states: usize) {
        let bounds: Vec<_> = self.values.iter().map(|it| it.bounds).collect();
        progress(Progress { states, bounds: &bounds });
    }

    /// Intersects an engine's enclosures after a round with those known.
    fn take_bounds(
        &mut self,
        round: &Round,
        budget: &Budget,
        progress: OnProgress<'_>,
    ) -> Result<(), Diagnostic> {
        let Round { entrant: index, before: ref old, ref stop } = *round;
        if let Some(Stop::Error(EngineError::Program(error))) = stop {
            return Err(error.clone());
        }
        let entrant = &mut self.entrants[index];
        entrant.has_stopped |= stop.is_some() || entrant.solver.work() >= entrant.most_work;
        if let Some(Stop::Limit(limit)) = *stop {
            entrant.limit.get_or_insert(limit);
        }
        let source = Source { engine: entrant.registered.engine, states: entrant.solver.size() };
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
            }
        }
        if self.entrants[index].own_bounds() != *old {
            let widths = (0..old.len()).map(|goal| self.judged_width(index, goal)).collect();
            self.entrants[index].record(widths);
        }
        self.combine(budget)?;
        self.report(progress, source.states);
        Ok(())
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
        progress: OnProgress<'_>,
    ) -> Result<(), Diagnostic> {
        for index in 0..self.entrants.len() {
            let wanted = &self.wanted_of(&self.wanted(false), &self.entrants[index]);
            let (entrant, known) = (&mut self.entrants[index], &self.known);
            let before = entrant.own_bounds();
            let turn = Turn { budget, allowance: 0, wanted, known, progress: &|_| () };
            let stop = entrant.solver.finish(&turn).err();
            self.take_bounds(&Round { entrant: index, before, stop }, budget, progress)?;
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
            goals.any(|(source, known)| {
                source.engine == entrant.registered.engine && known.exact.is_none()
            })
        };
        let mut sources = self.entrants.iter().filter(gave_bounds);
        self.cut_off = sources.find_map(|it| {
            Some(CutOff { engine: it.registered.engine, probability: it.solver.cut_off(budget)? })
        });
        Ok(())
    }
}
