//! Runs a program on a dense belief alone, from one input to the next, in a time that does not grow with the run.
//!
//! The caller supplies what is observed and chosen. Rewards and discounts are ignored, and each `condition` is taken to
//! hold. No fault is reported: where anything is amiss, a method gives `None`, and the caller must use exact beliefs.

use std::mem::{replace, take};
use std::sync::{Mutex, PoisonError};

use super::code::{Code, Instruction, Mode, Operation};
use super::dense::{DenseBelief, Factors, Tables, prepared};
use super::eval::RunError;
use super::runs::TABULATION;
use super::runtime::Runtime;
use crate::base::budget::{Budget, Limit};
use crate::base::caps;
use crate::base::stop::Stop;
use crate::lang::core::{Program, StatementId};

/// With more bytes of tables than this, as when a chance depends on a counter, no more are built.
const TABLE_BYTES: usize = 256 << 20;

self_cell::self_cell!(
    struct Compiled {
        owner: Program,
        #[covariant]
        dependent: Code,
    }
);

pub(crate) struct Online {
    compiled: Compiled,
    /// All runs share the tables, since their histories refer to them.
    tables: Mutex<Tables>,
}

/// A run between two inputs.
#[derive(Clone)]
pub(crate) struct OnlineRun {
    pub pause: Pause,
    /// The value of each observable variable.
    pub state: Vec<u64>,
    factors: Factors,
    place: Place,
}

#[derive(Clone, Copy)]
pub(crate) enum Pause {
    /// Before this `observe` or `choose`.
    Before(StatementId),
    Terminated,
    Diverged,
}

/// Where a run is in its code.
#[derive(Clone)]
struct Place {
    /// The index of the next instruction.
    next: usize,
    /// How often each loop around it may still test its guard, from the outermost.
    tests: Vec<u64>,
}

/// How a run goes on from its pause.
#[derive(Clone, Copy)]
pub(crate) enum Answer<'a> {
    /// It sees the value for which this holds.
    Sees(&'a dyn Fn(u64) -> bool),
    Takes(usize),
}

impl Online {
    /// Prepares a program, if its beliefs can be dense.
    pub fn new(program: &Program) -> Option<Self> {
        let compiled =
            Compiled::try_new(prepared(program), |it| Code::dense(it, &[], Mode::Online).ok_or(()))
                .ok()?;
        let tables = Mutex::new(Tables::new(compiled.borrow_dependent().plan.as_ref()?));
        Some(Self { compiled, tables })
    }

    /// Runs from the start of the program to the first pause.
    pub fn start(&self, budget: &Budget) -> Result<Option<OnlineRun>, Limit> {
        let code = self.compiled.borrow_dependent();
        let start = OnlineRun {
            pause: Pause::Terminated,
            state: vec![0; code.program.variables.len()],
            factors: Factors::without_memo(code.plan.as_ref()),
            place: Place { next: 0, tests: vec![0; code.depth] },
        };
        self.walk(&start, budget, |mut walk| walk.pause().map(|pause| walk.into_run(pause)))
    }

    /// Runs on to the next pause. Returns the value that was seen, or the option that was taken, and the run there.
    pub fn resume(
        &self,
        run: &OnlineRun,
        answer: Answer<'_>,
        budget: &Budget,
    ) -> Result<Option<(u64, OnlineRun)>, Limit> {
        self.walk(run, budget, |mut walk| {
            let (input, pause) = (walk.take(answer)?, walk.pause()?);
            Ok((input, walk.into_run(pause)))
        })
    }

    /// For a run that waits at an `observe`: the values that have a chance.
    pub fn outcomes(&self, run: &OnlineRun, budget: &Budget) -> Result<Option<Vec<u64>>, Limit> {
        Ok(self.walk(run, budget, |walk| walk.outcomes())?.filter(|it| !it.is_empty()))
    }

    /// Lends the tables to some `work` on a copy of a run.
    fn walk<T>(
        &self,
        run: &OnlineRun,
        budget: &Budget,
        work: impl FnOnce(Walk<'_, '_>) -> Result<T, Stop<RunError>>,
    ) -> Result<Option<T>, Limit> {
        let OnlineRun { state, factors, place, .. } = run.clone();
        let mut tables = self.tables.lock().unwrap_or_else(PoisonError::into_inner);
        let mut dense = DenseBelief::new(factors, take(&mut tables));
        dense.allowance = if dense.tables.bytes < TABLE_BYTES { TABULATION } else { 0 };
        let mut runtime = Runtime::with_dense(self.compiled.borrow_dependent(), budget, dense);
        runtime.belief.state = state;
        let result = caps::with_stack(|| work(Walk { runtime: &mut runtime, place }));
        *tables = runtime.dense.tables;
        match result {
            Ok(result) => Ok(Some(result)),
            Err(Stop::Limit(limit)) => Err(limit),
            Err(Stop::Error(_)) => Ok(None),
        }
    }
}

struct Walk<'r, 'a> {
    runtime: &'r mut Runtime<'a>,
    place: Place,
}

impl<'a> Walk<'_, 'a> {
    /// Moves past the next instruction, and returns it.
    fn fetch(&mut self) -> Option<&'a Instruction<'a>> {
        self.place.next += 1;
        self.runtime.code.instructions.get(self.place.next - 1)
    }

    fn into_run(self, pause: Pause) -> OnlineRun {
        let Runtime { belief, dense, .. } = self.runtime;
        OnlineRun {
            pause,
            state: take(&mut belief.state),
            factors: replace(&mut dense.factors, Factors::without_memo(None)),
            place: self.place,
        }
    }

    /// The values that have a chance at the `observe` where the run has paused.
    fn outcomes(mut self) -> Result<Vec<u64>, Stop<RunError>> {
        let Some(&Operation::See { step: Some(step), .. }) = self.fetch().map(|it| &it.operation)
        else {
            unreachable!("the run waits at an `observe`")
        };
        let (before, mut possible) = (self.runtime.dense.factors.clone(), Vec::new());
        for seen in self.runtime.outcomes_of(step)? {
            match self.runtime.impose(step, seen) {
                Ok(()) => possible.push(seen),
                Err(Stop::Error(_)) => {}
                Err(limit) => return Err(limit),
            }
            self.runtime.dense.factors.clone_from(&before);
        }
        Ok(possible)
    }

    /// Runs the instruction at which the run has paused. Returns the value that is seen, or the option that is taken.
    fn take(&mut self, answer: Answer<'_>) -> Result<u64, Stop<RunError>> {
        match (self.fetch().map(|it| &it.operation), answer) {
            (Some(&Operation::See { target, step: Some(step), .. }), Answer::Sees(is_seen)) => {
                let seen = self.runtime.outcomes_of(step)?.into_iter().find(|&it| is_seen(it));
                let seen = seen.ok_or(Stop::Error(RunError::NotDense))?;
                self.runtime.impose(step, seen)?;
                target.map(|target| self.runtime.assign(target, seen)).transpose()?;
                Ok(seen)
            }
            (Some(Operation::Choose(options)), Answer::Takes(option)) => {
                (_, self.place.next) = options[option];
                Ok(option as u64)
            }
            _ => unreachable!("a run gets the answer that it waits for"),
        }
    }

    /// Runs on to the next pause.
    fn pause(&mut self) -> Result<Pause, Stop<RunError>> {
        while let Some(Instruction { statement, operation, .. }) = self.fetch() {
            let (runtime, Place { next, tests }) = (&mut *self.runtime, &mut self.place);
            runtime.fuel.charge(1)?;
            match operation {
                Operation::See { .. } | Operation::Choose(_) => {
                    *next -= 1;
                    return Ok(Pause::Before(statement.id()));
                }
                Operation::Diverge => return Ok(Pause::Diverged),
                Operation::Assign(target, value) => {
                    runtime.term(value).and_then(|it| runtime.assign(*target, it))?;
                }
                Operation::Pick { target, values, argmax } => {
                    runtime.pick(*target, values, argmax)?;
                }
                &Operation::Draw { step: Some(step), .. } => runtime.filter(step, 0)?,
                &Operation::Impose(step) => runtime.impose(step, 1)?,
                Operation::Jump(to) => *next = *to,
                Operation::Branch { test, when, to, .. } => {
                    if runtime.holds(test)? == *when {
                        *next = *to;
                    }
                }
                &Operation::Enter { depth, bound } => {
                    tests[depth] = bound.map_or(Ok(u64::MAX), |it| runtime.value(it))?;
                }
                Operation::Repeat { to, .. } => *next = *to,
                Operation::Skip
                | Operation::Tick { .. }
                | Operation::Discount(_)
                | Operation::Draw { .. } => {}
                _ => unreachable!("online code has no other operations"),
            }
            if let &Operation::Enter { depth, .. } | &Operation::Repeat { depth, .. } = operation {
                let Some(left) = tests[depth].checked_sub(1) else { return Ok(Pause::Diverged) };
                tests[depth] = left;
            }
        }
        Ok(Pause::Terminated)
    }
}
