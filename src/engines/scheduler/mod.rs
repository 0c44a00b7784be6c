//! Answers a program's queries: gives the engines turns, and intersects their bounds, until the
//! precision is met or a limit is reached.

mod advice;
mod answer;
mod schedule;
#[cfg(test)]
mod tests;

pub use answer::{Answer, Status};

use crate::base::budget::GRACE;
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::cells;
use crate::engines::counters;
use crate::engines::fold;
use crate::engines::interface::combine::{Combination, plan};
use crate::engines::interface::{
    Enclosure, EngineError, Goal, Invariants, Solver, Start, Task, Turn, contradiction,
};
pub use crate::engines::interface::{Engine, Options};
use crate::engines::points;
use crate::engines::policy::{Guarantee, Policy};
use crate::engines::unfold;
use crate::mdp::solve::Objective;
use crate::semantics::bounds;
use crate::semantics::flow::Flow;
use schedule::Entrant;

/// Each engine, and its name in a sentence. The first applies to every program: it takes over from
/// an engine that does not, and the run ends soon after it does.
const ENGINES: &[(Engine, &str, Start)] = &[
    (Engine::Unfold, "unfolding", unfold::start),
    (Engine::Counters, "counting as a reward", counters::start),
    (Engine::Fold, "folding", fold::start),
    (Engine::Cells, "the engine of cells", cells::start),
    (Engine::Points, "point-based search", points::start),
];

/// The work that the other engines get once the first is cut off by a limit on states or depth.
const LAST_TURN: u64 = 50_000_000;
/// If the precision is met within this much work, engines still use their head starts, as that often
/// gives the fraction.
const LITTLE_WORK: u64 = 200_000;
/// The share of the precision that is aimed at. The rest is for rounding the printed digits outward.
const MARGIN: f64 = 0.99;
/// So many sixteenths lead from any precision to 0.
const TIGHTENINGS: usize = 300;

/// Whether the bounds leave the first three digits open.
pub(crate) fn is_wide(bounds: Bounds) -> bool {
    bounds.width() > 0.0 && bounds.width() >= 1e-3 * bounds.lower.abs().max(bounds.upper.abs())
}

/// How far a run has come.
#[derive(Clone, Copy)]
pub(crate) struct Progress<'a> {
    pub states: usize,
    /// The bounds so far, in the order of the answers.
    pub bounds: &'a [Bounds],
}

pub(crate) struct Analysis<'f> {
    task: Task<'f>,
    /// Whether [`Self::policy`] will be called.
    pub for_policy: bool,
    /// A shorter budget, which holds as long as some bounds are [wide](is_wide).
    pub while_wide: Option<Budget>,
    /// The work after which the run ends without a limit.
    pub most_work: u64,
    entrants: Vec<Entrant<'f>>,
    /// For each goal, what the engines have shown together.
    known: Vec<Enclosure>,
    /// For each goal, the engine with the narrowest bounds, and the size of its model.
    sources: Vec<(Engine, usize)>,
    /// For each answer, how it follows from the goals, and what they show of it.
    combinations: Vec<Combination>,
    values: Vec<Enclosure>,
    limit: Option<Limit>,
    cut_off: Option<(Engine, f64)>,
    notes: Vec<String>,
    /// The best policy of the engines that were dropped to free their memory.
    rescued: Option<Policy>,
}

impl<'f> Analysis<'f> {
    pub fn new(flow: &'f Flow, options: &'f Options) -> Self {
        let task = Task::new(flow, options);
        let known: Vec<_> = task.goals.iter().map(|goal| goal.unknown()).collect();
        let combinations = plan(flow, options).1;
        let unknown = |it: &Combination| {
            it.value(flow, &known, &Budget::default()).expect("nothing is known yet")
        };
        let engine = if options.engine == Engine::Auto { ENGINES[0].0 } else { options.engine };
        Self {
            values: combinations.iter().map(unknown).collect(),
            combinations,
            known,
            sources: vec![(engine, 0); task.goals.len()],
            task,
            for_policy: false,
            while_wide: None,
            most_work: u64::MAX,
            entrants: Vec::new(),
            limit: Some(Limit::Interrupt),
            cut_off: None,
            notes: Vec::new(),
            rescued: None,
        }
    }

    pub fn with_invariants(mut self, invariants: &'f dyn Invariants) -> Self {
        self.task.invariants = Some(invariants);
        self
    }

    /// The work that all engines have done.
    pub fn work(&self) -> u64 {
        self.entrants.iter().map(|it| it.solver.work()).sum()
    }

    /// An answer for each query, and for each objective if the program has `choose`.
    pub fn answers(&self) -> Vec<Answer> {
        let answer = |(combination, value): (&Combination, &Enclosure)| {
            let (engine, states) = self.sources[combination.main_goal()];
            let Enclosure { bounds, exact } = value.clone();
            let status = match value.is_exact() {
                true => Status::Exact,
                false if self.is_met(value) => Status::WithinPrecision,
                false => Status::LimitReached(self.limit.unwrap_or(Limit::Rounding)),
            };
            let cut_off = self.cut_off.filter(|it| it.0 == engine && exact.is_none());
            Answer {
                query: self.task.flow.asked[combination.query].0.name.clone(),
                objective: combination.objective,
                bounds: exact.as_ref().map_or(bounds, |exact| exact.enclose()),
                exact,
                status,
                engine,
                states,
                cut_off: cut_off.map(|it| it.1),
            }
        };
        self.combinations.iter().zip(&self.values).map(answer).collect()
    }

    /// Remarks for the user on how the answers were reached, a line each.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The policy for the first answer, from the engine that gave its inner bound.
    pub fn policy(&mut self, budget: &Budget) -> Policy {
        let objective = self.task.goals[0].objective.unwrap_or(Objective::Max);
        let loss = |entrant: &Entrant<'_>| {
            let enclosure = &entrant.solver.enclosures()[0];
            let inner = objective.inner(enclosure.bounds);
            (enclosure.exact.is_none(), if objective == Objective::Max { -inner } else { inner })
        };
        self.entrants.sort_by(|a, b| loss(a).partial_cmp(&loss(b)).expect("no bound is NaN"));
        let plain = self.task.goals[0].losses.is_none();
        let mut able = self.entrants.iter_mut().filter(|it| plain || it.solver.subtracts());
        let found = able.find_map(|it| it.solver.policy(self.known[0].bounds, budget));
        let found = self.better_than_rescued(found);
        let mut policy = found.unwrap_or_else(|| Policy::arbitrary(&self.task));
        if policy.guarantee == Guarantee::Bound(objective.outer(self.known[0].bounds)) {
            policy.guarantee = Guarantee::Optimal;
        } else if let Guarantee::Bound(bound) = &mut policy.guarantee {
            let asked = &self.combinations[0];
            *bound = asked
                .objective
                .unwrap_or(objective)
                .inner(asked.of_main_goal(Bounds::point(*bound)));
        }
        policy
    }

    /// The better of this policy and the rescued one, which it takes.
    fn better_than_rescued(&mut self, policy: Option<Policy>) -> Option<Policy> {
        let objective = self.task.goals[0].objective.unwrap_or(Objective::Max);
        let both = policy.into_iter().chain(self.rescued.take());
        both.reduce(|best, next| if next.beats(&best, objective) { next } else { best })
    }

    /// Frees the memory of an engine. Its bounds stay, so the policy behind them must stay too.
    fn drop_engine(&mut self, index: usize, budget: &Budget) {
        let (mut solver, goal) = (self.entrants.remove(index).solver, self.task.goals[0]);
        if self.for_policy && (goal.losses.is_none() || solver.subtracts()) {
            // The other engines may yet close the gap, so the policy may give up no share of it.
            let inner = goal.objective.unwrap_or(Objective::Max).inner(self.known[0].bounds);
            let policy = solver.policy(Bounds::point(inner), budget);
            self.rescued = self.better_than_rescued(policy);
        }
    }

    /// Works until every answer is good enough, or a limit is reached. An error is the program's.
    pub fn run(
        &mut self,
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
    ) -> Result<(), Diagnostic> {
        self.task.wants_policy = self.for_policy;
        let mut refusals = self.run_engines(budget, progress)?;
        // Not every engine subtracts losses, so all start anew once there prove to be none.
        while let Some(index) = self.without_losses().filter(|_| budget.check().is_ok()) {
            let goal = self.combinations[index].main_goal();
            self.task.goals[goal].losses = None;
            (self.known[goal], self.values[index]) =
                (Bounds::UNKNOWN.into(), Bounds::UNKNOWN.into());
            self.entrants.clear();
            self.rescued = None;
            refusals = self.run_engines(budget, progress)?;
        }
        self.finish(&self.current(budget).at_least(GRACE), progress)?;
        let answered = self.is_answered();
        for (engine, reason) in refusals {
            let name = ENGINES.iter().find(|it| it.0 == engine).map_or("", |it| it.1);
            self.notes.push(format!("{name} does not apply, so beliefs are unfolded: {reason}"));
        }
        self.notes.extend(self.entrants.iter().flat_map(|it| it.solver.notes(answered)));
        self.note_assumed_ranges();
        self.notes.extend(self.advice());
        Ok(())
    }

    /// An answer that still needs work, and whose goal has losses that are now known to be 0.
    fn without_losses(&self) -> Option<usize> {
        self.combinations.iter().zip(&self.values).position(|(combination, value)| {
            self.task.goals[combination.main_goal()].losses.is_some()
                && combination.losses.is_some_and(|goal| self.known[goal].bounds.upper == 0.0)
                && (self.for_policy || !self.is_met(value))
        })
    }

    /// Starts the engines and lets them work. Returns the reasons why some did not apply.
    fn run_engines(
        &mut self,
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
    ) -> Result<Vec<(Engine, String)>, Diagnostic> {
        let asked = self.task.options.engine;
        let mut refusals = Vec::new();
        for &(engine, _, start) in ENGINES.iter().filter(|it| [Engine::Auto, it.0].contains(&asked))
        {
            match start(&self.task) {
                Ok(solver) => self.entrants.push(Entrant::new(engine, solver)),
                Err(reason) => refusals.extend((engine == asked).then_some((engine, reason))),
            }
        }
        self.limit = self.take_turns(&mut refusals, budget, progress)?;
        if self.limit.is_none()
            && !self.is_answered()
            && asked != Engine::Auto
            && asked != ENGINES[0].0
        {
            self.entrants.extend(ENGINES[0].2(&self.task).map(|it| Entrant::new(ENGINES[0].0, it)));
            self.limit = self.take_turns(&mut refusals, budget, progress)?;
        }
        Ok(refusals)
    }

    /// Tells which bounds hold only if the runs that were not explored keep a declared range.
    fn note_assumed_ranges(&mut self) {
        let (flow, closed) = (self.task.flow, self.entrants.iter().any(|it| it.solver.is_closed()));
        for (index, query) in flow.program.queries.iter().enumerate().filter(|_| !closed) {
            self.notes.extend(bounds::assumed_ranges(flow, index).into_iter().map(|variable| {
                let (query, name) = (&query.name, &flow.program.variable(variable).name);
                format!("the bounds on {query} assume that `{name}` stays in its declared range on the runs that were not explored")
            }));
        }
    }

    /// Returns the limit that ends the run, and collects the reasons why engines did not apply.
    fn take_turns(
        &mut self,
        refusals: &mut Vec<(Engine, String)>,
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
    ) -> Result<Option<Limit>, Diagnostic> {
        let (mut limit, mut left, mut met_after) = (None, self.most_work, None);
        loop {
            if self.is_answered() {
                met_after.get_or_insert(self.work());
            }
            if self.without_losses().is_some() {
                return Ok(budget.check().err());
            }
            let patience = self.patience();
            let is_patient = met_after.is_some_and(|work| self.work() < work + patience);
            let wanted =
                self.wanted(is_patient || met_after.is_some_and(|work| work <= LITTLE_WORK));
            let eligible = |entrant: &Entrant<'_>| {
                let mut goals =
                    entrant.solver.enclosures().iter().zip(self.share(&wanted, entrant));
                !entrant.halted
                    && entrant.solver.next_round() < left
                    && (met_after.is_none() || is_patient || entrant.is_early())
                    && goals.any(|(own, wanted)| {
                        wanted.is_some_and(|it| !own.meets(it, self.task.options.exact))
                    })
            };
            let Some((index, mut allowance)) = schedule::next(&self.entrants, eligible) else {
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
                (allowance.min(left), &self.share(&wanted, &self.entrants[index]));
            let budget = &self.current(budget);
            let halt = self.turn(index, wanted, budget, progress, |solver, known, progress| {
                solver.round(&Turn { budget, allowance, wanted, known, progress })
            })?;
            left = left.saturating_sub(self.entrants[index].solver.work() - before);
            let is_first = engine == ENGINES[0].0;
            match halt {
                Some(Stop::Limit(limit @ (Limit::Time | Limit::Interrupt))) => {
                    return Ok(Some(limit));
                }
                Some(Stop::Limit(reached @ (Limit::States | Limit::Depth))) if is_first => {
                    (limit, left) = (Some(reached), left.min(LAST_TURN));
                }
                Some(Stop::Limit(limit)) if is_first || self.entrants.len() == 1 => {
                    return Ok(Some(limit));
                }
                // The others can use its memory.
                Some(Stop::Limit(Limit::Memory)) => self.drop_engine(index, budget),
                Some(Stop::Error(EngineError::Inapplicable(reason))) if !self.is_answered() => {
                    refusals.push((engine, reason))
                }
                _ => {}
            }
        }
    }

    fn current(&self, budget: &Budget) -> Budget {
        let is_wide = self.values.iter().any(|value| is_wide(value.bounds) && !self.is_met(value));
        self.while_wide.as_ref().filter(|_| is_wide).unwrap_or(budget).clone()
    }

    /// The work that is still worth spending on fractions, by the engines that gave the answers.
    fn patience(&self) -> u64 {
        let gave_one = |it: &&Entrant<'_>| self.sources.iter().any(|source| source.0 == it.engine);
        self.entrants.iter().filter(gave_one).map(|it| it.solver.patience()).max().unwrap_or(0)
    }

    /// Lets an engine work, and takes in its bounds. Returns why it halted, if it did.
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
        let halt =
            work(&mut *entrant.solver, &self.known, &|states| report(&self.values, states)).err();
        if let Some(Stop::Error(EngineError::Program(error))) = halt {
            return Err(error);
        }
        entrant.halted |= halt.is_some();
        let (source, mut excess) = ((entrant.engine, entrant.solver.size()), 0.0_f64);
        let able = |&(goal, _): &(usize, _)| {
            self.task.goals[goal].losses.is_none() || entrant.solver.subtracts()
        };
        for (goal, own) in entrant.solver.enclosures().iter().enumerate().filter(able) {
            let (before, known) = (self.known[goal].bounds, &mut self.known[goal]);
            let leads = own.exact.is_some() || own.bounds.width() <= before.width();
            if known.exact.is_none() && source.1 > 0 && (leads || self.sources[goal].0 == source.0)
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
            entrant.note(excess);
        }
        self.combine(budget)?;
        report(&self.values, source.1);
        Ok(halt)
    }

    fn combine(&mut self, budget: &Budget) -> Result<(), Diagnostic> {
        for (combination, value) in
            self.combinations.iter().zip(&mut self.values).filter(|it| !it.1.is_exact())
        {
            *value = combination.value(self.task.flow, &self.known, &budget.at_least(GRACE))?;
        }
        Ok(())
    }

    fn finish(
        &mut self,
        budget: &Budget,
        progress: &dyn Fn(Progress<'_>),
    ) -> Result<(), Diagnostic> {
        for index in 0..self.entrants.len() {
            let wanted = &self.share(&self.wanted(false), &self.entrants[index]);
            self.turn(index, wanted, budget, progress, |solver, known, progress| {
                solver.finish(&Turn { budget, allowance: 0, wanted, known, progress })
            })?;
        }
        // If no engine had time for a first round, the range of the query is still known.
        for (goal, known) in
            self.task.goals.iter().zip(&mut self.known).filter(|it| it.0.losses.is_none())
        {
            let range = self.task.ranges[goal.query][self.task.flow.entry.index()];
            if known.bounds == Bounds::UNKNOWN {
                known.bounds = range;
            }
        }
        self.combine(budget)?;
        let gave_bounds = |entrant: &&Entrant<'_>| {
            let mut goals = self.sources.iter().zip(&self.known);
            goals.any(|(source, known)| source.0 == entrant.engine && known.exact.is_none())
        };
        let mut sources = self.entrants.iter().filter(gave_bounds);
        self.cut_off = sources.find_map(|it| Some((it.engine, it.solver.cut_off(budget)?)));
        Ok(())
    }

    /// The precision that each goal still needs. With `until_exact`, only an exact answer needs none.
    fn wanted(&self, until_exact: bool) -> Vec<Option<Precision>> {
        let (mut wanted, exact) =
            (vec![None::<Precision>; self.known.len()], self.task.options.exact);
        let open = |it: &(_, &Enclosure)| !it.1.is_exact() && (until_exact || !self.is_met(it.1));
        for (combination, value) in self.combinations.iter().zip(&self.values).filter(open) {
            let precision = self.task.options.precision.scaled(MARGIN);
            let mut needs = combination.needs(precision, value.bounds, &self.known);
            // The needs are a guess, so they are tightened until some goal has work to do.
            for _ in 0..if until_exact { 0 } else { TIGHTENINGS } {
                if needs.iter().all(|&(goal, it)| self.known[goal].meets(it, exact)) {
                    needs.iter_mut().for_each(|need| need.1 = need.1.scaled(1.0 / 16.0));
                }
            }
            for (goal, precision) in needs {
                let (known, other) = (&self.known[goal], &mut wanted[goal]);
                let size = known.bounds.least_magnitude();
                let finer = other.is_none_or(|it| precision.tolerance(size) < it.tolerance(size));
                if finer && !known.is_exact() && (until_exact || !known.meets(precision, exact)) {
                    *other = Some(precision);
                }
            }
        }
        wanted
    }

    /// What is wanted of one engine.
    fn share(&self, wanted: &[Option<Precision>], entrant: &Entrant<'_>) -> Vec<Option<Precision>> {
        let able = |goal: &Goal| goal.losses.is_none() || entrant.solver.subtracts();
        wanted.iter().zip(&self.task.goals).map(|(it, goal)| it.filter(|_| able(goal))).collect()
    }

    fn is_met(&self, enclosure: &Enclosure) -> bool {
        enclosure.meets(self.task.options.precision.scaled(MARGIN), self.task.options.exact)
    }

    fn is_answered(&self) -> bool {
        self.values.iter().all(|value| self.is_met(value))
    }
}
