//! The belief of a deployed program, from one input to the next.
//!
//! Exact weights grow with each observation. So a run steps a dense belief in doubles where the program can have one,
//! and records its inputs. The exact belief is computed from these only when it is asked for.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostic;
use crate::base::stop::Stop;
use crate::lang::core::{
    Distribution, Program, StatementId, StatementKind, Value, VarId, Variable, walk,
};
use crate::semantics::flow::{Flow, Instruction, Location};
use crate::semantics::step::{Paused, Stepper};
use crate::simulate::{Answer, History, Online, OnlineRun, Pause};

/// A program that is prepared to pause before each `observe`, `choose` and `tick`.
pub(super) struct Runner {
    pub stepper: Stepper,
    online: Option<Online>,
    /// The location of each statement at which `online` pauses.
    locations: HashMap<StatementId, Location>,
    /// Each `tick` has become an `observe` of this variable, which is always 0.
    clock: VarId,
}

/// A run that has paused or ended.
#[derive(Clone)]
pub(super) struct Run {
    pub location: Location,
    pub steps: History<Step>,
    /// It is `None` if the program has no dense belief, or if that has failed. `exact` is then set.
    dense: Option<OnlineRun>,
    /// Clones share it, so that it is computed once.
    exact: Arc<OnceLock<Paused>>,
    /// The last exact belief that is known from before this pause.
    earlier: Option<Checkpoint>,
}

#[derive(Clone)]
struct Checkpoint {
    steps: usize,
    exact: Arc<OnceLock<Paused>>,
}

/// How a run has left a pause.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub location: Location,
    /// The value that was seen, or the index of the option.
    pub input: u64,
    /// Whether the caller supplied it.
    pub is_given: bool,
}

impl Runner {
    /// The belief at each pause includes the `tracked` variables.
    pub fn new(mut program: Program, tracked: &[VarId]) -> Result<Self, Diagnostic> {
        let clock = for_real_runs(&mut program);
        let (online, stepper) =
            (Online::new(&program), Stepper::tracking(program.clone(), tracked)?);
        let flow = stepper.flow();
        // Statements that share a span differ in this.
        let kind = |value: &Value| Some((*value == Value::Var(clock), program.is_coin(value)));
        let pauses = flow.locations().filter_map(|at| match &flow[at].instruction {
            Instruction::Observe { value, .. } => Some(((flow[at].span, kind(value)), at)),
            Instruction::Choose { .. } => Some(((flow[at].span, None), at)),
            _ => None,
        });
        let (pauses, mut locations) = (HashMap::<_, _>::from_iter(pauses), HashMap::new());
        walk::statements(&program.body, &mut |statement| {
            let kind = match &statement.kind {
                StatementKind::Observe { value, .. } => kind(value),
                _ => None,
            };
            locations.extend(pauses.get(&(statement.span, kind)).map(|&at| (statement.id(), at)));
        });
        Ok(Self { stepper, online, locations, clock })
    }

    pub fn flow(&self) -> &Flow {
        self.stepper.flow()
    }

    pub fn is_tick(&self, at: Location) -> bool {
        let instruction = &self.flow()[at].instruction;
        matches!(instruction, Instruction::Observe { value, .. } if *value == Value::Var(self.clock))
    }

    /// Runs from the start of the program to the first pause.
    pub fn start(&self, budget: &Budget) -> Result<Run, Stop> {
        let dense = self.online.as_ref().map(|it| it.start(budget)).transpose()?.flatten();
        match dense.and_then(|it| self.dense_run(it, History::default(), None)) {
            Some(run) => Ok(run),
            None => Ok(self.exact_run(self.stepper.start(budget)?, History::default())),
        }
    }

    /// Runs on to the next pause. The inner error has the values that could have been seen, if this one has no chance.
    pub fn resume(
        &self,
        run: &Run,
        answer: Answer<'_>,
        is_given: bool,
        budget: &Budget,
    ) -> Result<Result<(u64, Run), Vec<u64>>, Stop> {
        let after = |input| {
            let mut steps = run.steps.clone();
            steps.push(Step { location: run.location, input, is_given });
            steps
        };
        if let Some((online, dense)) = self.online.as_ref().zip(run.dense.as_ref()) {
            if let Some((input, dense)) = online.resume(dense, answer, budget)? {
                let known = Checkpoint { steps: run.steps.len(), exact: run.exact.clone() };
                let earlier = run.exact.get().map(|_| known).or_else(|| run.earlier.clone());
                if let Some(next) = self.dense_run(dense, after(input), earlier) {
                    return Ok(Ok((input, next)));
                }
            } else if let Answer::Sees(is_seen) = answer
                && let Some(possible) = online.outcomes(dense, budget)?
                && !possible.iter().copied().any(is_seen)
            {
                return Ok(Err(possible));
            }
        }
        let paused = self.exact(run, budget)?;
        Ok(match self.step(paused, answer, budget)? {
            Some((input, paused)) => Ok((input, self.exact_run(paused, after(input)))),
            None => Err(self.stepper.outcomes(paused, budget)?.iter().map(|it| it.seen).collect()),
        })
    }

    /// The value of an observable variable that is tracked.
    pub fn value(&self, run: &Run, variable: VarId) -> u64 {
        match (&run.dense, run.exact.get()) {
            (Some(dense), _) => dense.state[variable.index()],
            (_, paused) => self.stepper.belief(paused.expect("it is not dense")).value(variable),
        }
    }

    /// The run with its exact belief. This repeats the steps since that was last computed.
    pub fn exact<'r>(&self, run: &'r Run, budget: &Budget) -> Result<&'r Paused, Stop> {
        if let Some(paused) = run.exact.get() {
            return Ok(paused);
        }
        let (mut paused, done) = match &run.earlier {
            Some(it) => (it.exact.get().expect("a checkpoint is known").clone(), it.steps),
            None => (self.stepper.start(budget)?, 0),
        };
        for Step { location, input, .. } in run.steps.since(done) {
            let is_seen = &|seen| seen == input;
            let answer = match self.flow()[location].instruction {
                Instruction::Choose { .. } => Answer::Takes(input as usize),
                _ => Answer::Sees(is_seen),
            };
            (_, paused) =
                self.step(&paused, answer, budget)?.expect("both beliefs have one support");
        }
        Ok(run.exact.get_or_init(|| paused))
    }

    fn step(
        &self,
        paused: &Paused,
        answer: Answer<'_>,
        budget: &Budget,
    ) -> Result<Option<(u64, Paused)>, Stop> {
        match answer {
            Answer::Sees(is_seen) => self.stepper.observe(paused, is_seen, budget),
            Answer::Takes(option) => {
                Ok(Some((option as u64, self.stepper.choose(paused, option, budget)?)))
            }
        }
    }

    fn dense_run(
        &self,
        dense: OnlineRun,
        steps: History<Step>,
        earlier: Option<Checkpoint>,
    ) -> Option<Run> {
        let location = match dense.pause {
            Pause::Before(statement) => *self.locations.get(&statement)?,
            Pause::Terminated => Location::EXIT,
            Pause::Diverged => Location::DIVERGE,
        };
        Some(Run { location, steps, dense: Some(dense), exact: Arc::default(), earlier })
    }

    fn exact_run(&self, paused: Paused, steps: History<Step>) -> Run {
        let location = self.stepper.location(&paused);
        Run { location, steps, dense: None, exact: Arc::new(paused.into()), earlier: None }
    }
}

/// Turns each `tick` into an `observe` of a new variable, which it returns, and takes out the discounts.
///
/// A discount only weighs rewards, and does not end a real run. So a constant one is removed, and the coin of any other
/// always shows 1.
fn for_real_runs(program: &mut Program) -> VarId {
    let variables = (0..program.variables.len() as u32).map(VarId);
    let coins: Vec<_> = variables.filter(|&id| program.is_coin(&Value::Var(id))).collect();
    let clock = VarId(program.variables.len() as u32);
    program.variables.push(Variable::auxiliary("tick^".to_owned(), false));
    walk::replace(program.body_mut(), &mut |mut statement, block| {
        match &mut statement.kind {
            StatementKind::Discount(_) => return,
            StatementKind::Sample { target, distribution } if coins.contains(target) => {
                *distribution = Distribution::certain(Value::Natural(1));
            }
            kind @ StatementKind::Tick => {
                *kind = StatementKind::Observe { target: None, value: Value::Var(clock) };
            }
            _ => {}
        }
        block.push(statement);
    });
    clock
}

#[cfg(test)]
impl Run {
    /// Whether the exact belief has been computed.
    pub fn is_exact(&self) -> bool {
        self.exact.get().is_some()
    }
}
