//! Answers a program's queries: gives the engines turns, and intersects their bounds, until the
//! precision is met or a limit is reached.

mod advice;
mod answer;
mod credit;
mod nested;
mod policy;
mod precision;
mod remains;
mod roster;
mod rounds;
mod schedule;
#[cfg(test)]
mod tests;
mod turns;

pub use answer::{Answer, Status};

use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::Bounds;
use crate::engines::interface::combine::{Combination, plan};
use crate::engines::interface::{Enclosure, Invariants, Task};
pub use crate::engines::interface::{Engine, Options};
use crate::semantics::bounds;
use crate::semantics::flow::{Flow, Location};
use roster::{ENGINES, FALLBACK, Registered};
use schedule::Entrant;

/// A frontier that is reached with a smaller chance is no sign of runs that never end.
const NOTICEABLE: f64 = 1e-3;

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

/// Is told of progress, by any thread.
type OnProgress<'a> = &'a (dyn Fn(Progress<'_>) + Sync);

/// Shorter budgets, which apply as long as the bounds of some unfinished answer are [wide](is_wide). They leave time
/// for an estimate.
#[derive(Clone)]
pub(crate) struct WhileWide {
    pub moving: Budget,
    /// For when no engine narrows its bounds, or expects to close them.
    pub stalled: Budget,
}

/// The engine that an answer is credited to.
#[derive(Clone, Copy)]
struct Source {
    engine: Engine,
    /// The size of its model.
    states: usize,
}

/// An upper bound on the probability that a run leaves an engine's model.
#[derive(Clone, Copy)]
struct CutOff {
    engine: Engine,
    probability: f64,
}

/// Why an engine does not apply, for a note to the user.
struct Refusal {
    name: &'static str,
    reason: String,
}

/// One run of the engines on the queries of a program.
pub(crate) struct Analysis<'f> {
    task: Task<'f>,
    /// Whether [`Self::policy`] will be called.
    pub for_policy: bool,
    pub while_wide: Option<WhileWide>,
    /// The work after which the run ends, even if no limit is reached.
    pub most_work: u64,
    entrants: Vec<Entrant<'f>>,
    /// The engines that start once the first has had a turn, which answers most small questions.
    waiting: Vec<&'static Registered>,
    /// For each goal, what the engines have shown together.
    known: Vec<Enclosure>,
    /// For each goal, the engine with the narrowest bounds.
    sources: Vec<Source>,
    /// For each answer, how it follows from the goals.
    combinations: Vec<Combination>,
    /// For each answer, the enclosure that follows from `known`.
    values: Vec<Enclosure>,
    /// The limit that ended the run, if one did.
    limit: Option<Limit>,
    cut_off: Option<CutOff>,
    notes: Vec<String>,
}

impl<'f> Analysis<'f> {
    pub fn new(flow: &'f Flow, options: &'f Options) -> Self {
        let task = Task::new(flow, options);
        let known: Vec<_> = task.goals.iter().map(|goal| goal.unknown()).collect();
        let combinations = plan(flow, options).combinations;
        let unknown = |it: &Combination| {
            it.value(flow, &known, &Budget::default()).expect("nothing is known yet")
        };
        let engine = if options.engine == Engine::Auto { FALLBACK.engine } else { options.engine };
        Self {
            values: combinations.iter().map(unknown).collect(),
            combinations,
            known,
            sources: vec![Source { engine, states: 0 }; task.goals.len()],
            task,
            for_policy: false,
            while_wide: None,
            most_work: u64::MAX,
            entrants: Vec::new(),
            waiting: Vec::new(),
            limit: Some(Limit::Interrupt),
            cut_off: None,
            notes: Vec::new(),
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

    /// Whether the work so far leaves open that a noticeable share of the runs never ends. This is a hint
    /// for where an analysis of termination is worth its time, and no bound rests on it.
    pub fn may_never_end(&self, budget: &Budget) -> bool {
        let flow = self.task.flow;
        let mut edges = flow.nodes.iter().flat_map(|node| node.instruction.edges());
        if flow.entry == Location::DIVERGE || edges.any(|edge| edge.to == Location::DIVERGE) {
            return true;
        } else if self.task.is_finite {
            return false;
        }
        let shows_the_end = |answer: &Answer| {
            let mut sources =
                self.entrants.iter().filter(|it| it.registered.engine == answer.engine);
            answer.cut_off.is_none_or(|chance| chance < NOTICEABLE)
                && sources.any(|it| it.solver.has_no_trap(budget))
        };
        // A controller can avoid a way out that exists.
        flow.program.has_choose() || !self.answers().first().is_some_and(shows_the_end)
    }

    /// An answer for each query, and for each objective if the program has `choose`.
    pub fn answers(&self) -> Vec<Answer> {
        let answer = |(combination, value): (&Combination, &Enclosure)| {
            let Source { engine, states } = self.sources[combination.main_goal()];
            let Enclosure { bounds, exact, .. } = value.clone();
            let status = match value.is_exact() {
                true => Status::Exact,
                false if self.is_met(value) && !self.is_precise(value) => Status::Decided,
                false if self.is_met(value) => Status::WithinPrecision,
                false => Status::LimitReached(self.limit.unwrap_or(Limit::Rounding)),
            };
            let cut_off = self.cut_off.filter(|it| it.engine == engine && exact.is_none());
            Answer {
                query: self.task.flow.asked[combination.query].query.name.clone(),
                objective: combination.objective,
                bounds: exact.as_ref().map_or(bounds, |exact| exact.enclose()),
                exact,
                status,
                engine,
                states,
                cut_off: cut_off.map(|it| it.probability),
            }
        };
        self.combinations.iter().zip(&self.values).map(answer).collect()
    }

    /// Whether random runs could add to wide bounds. With `choose` they show the value of one controller, which an
    /// engine may have given already.
    pub fn gains_from_runs(&self) -> bool {
        !self.entrants.iter().any(|it| it.solver.has_evaluated_controller())
    }

    /// Remarks for the user on how the answers were reached, a line each.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Works until every answer is good enough, or a limit is reached. Fails if a run of the program
    /// meets an error, if a query is undefined, or if two bounds contradict each other.
    pub fn run(&mut self, budget: &Budget, progress: OnProgress<'_>) -> Result<(), Diagnostic> {
        for asked in self.task.flow.asked.iter().filter(|_| self.task.options.exact) {
            asked.query.refuse_evidence("the evidence is a logarithm, and so no fraction")?;
        }
        self.task.wants_policy = self.for_policy;
        let mut refusals = self.run_engines(budget, progress)?;
        // Not every engine subtracts losses. If the losses prove to be 0, all engines start again on the
        // gains alone.
        while let Some(index) = self.without_losses().filter(|_| budget.check().is_ok()) {
            let goal = self.combinations[index].main_goal();
            self.task.goals[goal].losses = None;
            (self.known[goal], self.values[index]) =
                (Bounds::UNKNOWN.into(), Bounds::UNKNOWN.into());
            self.entrants.clear();
            refusals = self.run_engines(budget, progress)?;
        }
        self.finish(&self.budget_in_force(budget).at_least(GRACE), progress)?;
        let answered = self.is_answered();
        for Refusal { name, reason } in refusals {
            self.notes.push(format!("{name} does not apply, so beliefs are unfolded: {reason}"));
        }
        self.notes.extend(self.entrants.iter().flat_map(|it| it.solver.notes(answered)));
        self.note_assumed_ranges();
        self.notes.extend(self.advice());
        self.notes.extend(self.limits_of_engines());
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
        progress: OnProgress<'_>,
    ) -> Result<Vec<Refusal>, Diagnostic> {
        let Options { engine: asked, exact, .. } = *self.task.options;
        let mut refusals = Vec::new();
        match ENGINES.iter().find(|it| it.engine == asked) {
            Some(named) => {
                refusals.extend(self.enter(named).err());
                self.limit = self.take_turns(&mut refusals, budget, progress)?;
                if self.limit.is_some() || self.is_answered() || asked == FALLBACK.engine {
                    return Ok(refusals);
                }
            }
            None => {
                let others = ENGINES.iter().filter(|it| it.engine != FALLBACK.engine);
                self.waiting = others.filter(|it| it.gives_fractions || !exact).collect();
            }
        }
        refusals.extend(self.enter(FALLBACK).err());
        self.limit = self.take_turns(&mut refusals, budget, progress)?;
        Ok(refusals)
    }

    /// Starts an engine, unless it does not apply.
    fn enter(&mut self, registered: &'static Registered) -> Result<&mut Entrant<'f>, Refusal> {
        let solver = (registered.start)(&self.task);
        let solver = solver.map_err(|reason| Refusal { name: registered.name, reason })?;
        Ok(self.entrants.push_mut(Entrant::new(registered, solver)))
    }

    /// Whether some goal is credited to the engine.
    fn is_source(&self, entrant: &Entrant<'_>) -> bool {
        self.sources.iter().any(|source| source.engine == entrant.registered.engine)
    }

    /// Adds a note for each bound that holds only if the unexplored runs keep a variable in its declared
    /// range.
    fn note_assumed_ranges(&mut self) {
        let (flow, closed) = (self.task.flow, self.entrants.iter().any(|it| it.solver.is_closed()));
        for (index, query) in flow.program.queries.iter().enumerate().filter(|_| !closed) {
            self.notes.extend(bounds::assumed_ranges(flow, index).into_iter().map(|variable| {
                let (query, name) = (&query.name, &flow.program.variable(variable).name);
                format!("the bounds on {query} assume that `{name}` stays in its declared range on the runs that were not explored")
            }));
        }
    }
}
