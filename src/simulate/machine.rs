//! The interpreter of instructions, which makes one run of a program at a time.

use std::hint::cold_path;

use super::Settings;
use super::code::{Amount, Operation, Update};
use super::estimate::Sample;
use super::eval::{RunError, Scope};
use super::random::Thresholds;
use super::runtime::{Observed, Runtime, nearby};
use super::watch::{Elapsed, Watcher};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::faults::{out_of_range, unexpected_observation};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Query, Value, VarId};

/// What a run gets from outside the program: random draws and the controller's choices. It is also told
/// of each step, for a trace.
pub(super) trait Environment {
    /// Picks the index of an outcome, given the cumulative chances of the outcomes.
    fn draw(&mut self, cumulative: &[f64]) -> usize;

    /// Like [`Self::draw`], for a few outcomes. A single one uses no random number.
    fn draw_few(&mut self, thresholds: &Thresholds, count: usize) -> usize {
        if count > 1 { self.draw(&thresholds.cumulative(count)) } else { 0 }
    }

    fn choose(&mut self, at: Span, options: usize) -> usize;

    fn observe(&mut self, at: Span, seen: u64);

    fn watch(
        &mut self,
        _: &mut Runtime<'_>,
        _at: Span,
        _: Event<'_>,
    ) -> Result<(), Stop<RunError>> {
        Ok(())
    }
}

/// What a step did, apart from changing the variables.
#[derive(Clone, Copy)]
pub(super) enum Event<'a> {
    None,
    Saw(&'a Value, u64),
    Tested(bool),
    Chose(&'a str),
    Earned(f64),
    /// The `tick` with this number, from 1.
    Ticked(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Terminated,
    Diverged,
    /// A `discount` g ended the run, as it does with chance 1 − g.
    Discounted,
    /// The run met a `condition` that could not hold.
    Discarded,
    /// The run had not ended at the limit on steps.
    CutOff,
    /// All queries are about time, and no later moment counts for any of them.
    Decided,
}

pub(super) struct Machine<'a, E> {
    pub runtime: Runtime<'a>,
    pub environment: E,
    /// The sum so far of each reward that is asked for.
    pub earned: Vec<f64>,
    /// The product of the chances of the `condition`s since the run first branched. Earlier ones are
    /// the same in all runs, so they cancel in the estimate.
    pub likelihood: f64,
    /// Whether another run could have seen or chosen anything else so far.
    pub branched: bool,
    /// The number of ticks so far.
    pub ticks: u64,
    /// One for each query about time.
    watchers: Vec<Watcher<'a>>,
    max_steps: Option<u64>,
    steps_left: u64,
    /// The number of instructions so far that may have changed anything.
    changes: u64,
    /// The loops that the run is in, from the outermost. Further entries are unused.
    loops: Vec<Loop>,
}

#[derive(Clone, Copy, Default)]
struct Loop {
    /// How often it may still test its guard.
    tests: u64,
    /// [`Machine::changes`] at the start of its current round.
    changes: u64,
}

type Ran = Result<Ending, Stop<RunError>>;

impl<'a, E: Environment> Machine<'a, E> {
    pub fn new(runtime: Runtime<'a>, environment: E, settings: Settings) -> Self {
        let temporal = runtime.code.queries.iter().filter_map(Query::temporal);
        let earned = vec![0.0; runtime.code.program.rewards.len()];
        Self {
            loops: vec![Loop::default(); runtime.code.depth],
            runtime,
            environment,
            earned,
            likelihood: 1.0,
            branched: false,
            ticks: 0,
            watchers: temporal.map(|query| Watcher::new(query, settings)).collect(),
            max_steps: settings.max_steps,
            steps_left: 0,
            changes: 0,
        }
    }

    /// Runs the program from its start.
    #[inline(never)]
    pub fn run(&mut self) -> Ran {
        self.runtime.restart();
        self.earned.fill(0.0);
        (self.likelihood, self.branched) = (1.0, false);
        self.steps_left = self.max_steps.unwrap_or(Settings::STEPS);
        self.ticks = 0;
        self.watchers.iter_mut().for_each(Watcher::restart);
        let mut work = 4 + self.runtime.belief.state.len() / 8;
        let ending = self.execute(&mut work)?;
        self.runtime.fuel.charge(work)?;
        if ending == Ending::Terminated {
            self.moment()?;
        }
        Ok(ending)
    }

    /// The sample of the run for a query about time, by its position among those.
    pub fn watched(&self, index: usize, ending: Ending) -> Sample {
        let elapsed = Elapsed { ticks: self.ticks, earned: &self.earned };
        self.watchers[index].result(elapsed, ending == Ending::CutOff)
    }

    fn moment(&mut self) -> Result<(), Stop<RunError>> {
        for index in 0..self.watchers.len() {
            let watcher = &mut self.watchers[index];
            let (query, seen) = (watcher.query, watcher.moment(&mut self.runtime, &self.earned));
            seen.map_err(|stop| self.locate(stop, query.span, &query.item))?;
        }
        Ok(())
    }

    /// Returns whether all queries are decided.
    fn tick(&mut self, at: Span, in_while: bool) -> Result<bool, Stop<RunError>> {
        self.moment()?;
        self.ticks += 1;
        let elapsed = Elapsed { ticks: self.ticks, earned: &self.earned };
        self.watchers.iter_mut().for_each(|it| it.expire(elapsed, in_while));
        self.environment.watch(&mut self.runtime, at, Event::Ticked(self.ticks))?;
        if self.watchers.len() == self.runtime.code.queries.len() {
            if !self.watchers.iter().any(Watcher::is_open) {
                return Ok(true);
            } else if self.max_steps.is_none() {
                self.steps_left = Settings::STEPS;
            }
        }
        Ok(false)
    }

    #[inline(always)]
    pub fn amount(&mut self, amount: &Amount<'_>) -> Result<f64, Stop<RunError>> {
        self.runtime
            .amount(amount)
            .map_err(|stop| self.locate(stop, amount.source.span, &amount.source.item))
    }

    /// The value of a conditional post in the final belief, and the chance of its evidence there. Both
    /// are 0 if the evidence has no chance.
    pub fn conditional(
        &mut self,
        post: &Amount<'_>,
        given: &Amount<'_>,
    ) -> Result<(f64, f64), Stop<RunError>> {
        let (joint, chance) = (self.amount(post)?, self.amount(given)?);
        if chance == 0.0 {
            return Ok((0.0, 0.0));
        } else if chance.is_normal() && (joint == 0.0 || joint.is_normal()) {
            return Ok((joint / chance, chance));
        }
        let quotient = self.runtime.quantity(&post.source.item)?
            / self.runtime.quantity(&given.source.item)?;
        Ok((nearby(&quotient), chance))
    }

    /// Turns a fault into an error at this place, which lists the values of the variables that `part`
    /// reads.
    #[cold]
    fn locate(&self, stop: Stop<RunError>, at: Span, part: &dyn Reads) -> Stop<RunError> {
        let program = self.runtime.code.program;
        let named = part.reads().into_iter().filter(|&id| !program.variable(id).auxiliary);
        let involved: Vec<_> = named
            .map(|id| program.show_binding(id, self.runtime.belief.state[id.index()]))
            .collect();
        Stop::from(match stop {
            Stop::Error(RunError::Unplaced(fault)) => fault.at(at, &involved),
            Stop::Error(RunError::OutOfRange(id, value)) => {
                out_of_range(program.variable(id), value, at, &involved)
            }
            Stop::Error(RunError::Placed(_) | RunError::NotDense) | Stop::Limit(_) => return stop,
        })
    }

    /// Runs the instructions. `work` is the fuel that has not been charged yet.
    #[inline(always)]
    fn execute(&mut self, work: &mut usize) -> Ran {
        let code = self.runtime.code;
        let from = |at: usize| code.instructions[at..].iter();
        let mut next = from(0);
        while let Some(instruction) = next.next() {
            *work += 1;
            if !self.count_steps(instruction.steps) {
                return Ok(Ending::CutOff);
            }
            let at = || instruction.statement.span;
            let event = match &instruction.operation {
                Operation::Skip => Event::None,
                Operation::Tick { in_while } if self.tick(at(), *in_while)? => {
                    return Ok(Ending::Decided);
                }
                Operation::Tick { .. } => continue,
                Operation::Diverge => return Ok(Ending::Diverged),
                Operation::Assign(target, value) => {
                    let assigned =
                        self.runtime.term(value).and_then(|it| self.runtime.assign(*target, it));
                    self.changes +=
                        u64::from(assigned.map_err(|stop| self.locate(stop, at(), value.source))?);
                    Event::None
                }
                Operation::Pick { target, values, argmax } => {
                    let picked = self.runtime.pick(*target, values, argmax);
                    self.changes +=
                        u64::from(picked.map_err(|stop| {
                            self.locate(stop, at(), &instruction.statement.kind)
                        })?);
                    Event::None
                }
                &Operation::Draw { ref source, step } => {
                    self.changes += 1;
                    let drawn = self.runtime.draw(source, &mut self.environment);
                    self.branched |= drawn.map_err(|stop| self.locate(stop, at(), source))?;
                    if let Some(step) = step {
                        self.runtime.filter(step, 0)?;
                    }
                    Event::None
                }
                &Operation::See { ref value, target, step, is_coin } => {
                    self.runtime.load_truth(value.source);
                    let seen = self
                        .runtime
                        .term(value)
                        .map_err(|stop| self.locate(stop, at(), value.source))?;
                    if let Some(step) = step {
                        self.runtime.filter(step, seen)?;
                    }
                    self.changes += 1;
                    self.saw(at(), value.source, seen, target)?;
                    if is_coin && seen == 0 {
                        return Ok(Ending::Discounted);
                    }
                    continue;
                }
                Operation::Impose(step) => {
                    self.changes += 1;
                    self.runtime.impose(*step, 1)?;
                    Event::None
                }
                Operation::Sample(number) => {
                    self.update(*number, at())?;
                    Event::None
                }
                Operation::Observe { update: number, target, sample } => {
                    let Observed { seen, was_uncertain } =
                        self.update(*number, sample.unwrap_or(at()))?;
                    self.branched |= was_uncertain;
                    let Update { observed, observes_coin, .. } = code.updates[*number];
                    self.saw(at(), observed.expect("it observes"), seen, *target)?;
                    if observes_coin && seen == 0 {
                        return Ok(Ending::Discounted);
                    }
                    continue;
                }
                Operation::Condition { observation, chance, tells } => {
                    let holds = self.condition(*observation, (!tells).then_some(*chance));
                    if !holds
                        .map_err(|stop| self.locate(stop, at(), code.expectations[*chance].value))?
                    {
                        if *tells {
                            return Err(unexpected_observation(at()).into());
                        }
                        self.environment.watch(&mut self.runtime, at(), Event::Tested(false))?;
                        return Ok(Ending::Discarded);
                    }
                    self.changes += 1;
                    if *tells { Event::None } else { Event::Tested(true) }
                }
                Operation::Discount(factor) => {
                    self.branched = true;
                    self.changes += u64::from(*factor < 1.0);
                    if self.environment.draw(&[*factor, 1.0]) == 1 {
                        self.environment.watch(&mut self.runtime, at(), Event::None)?;
                        return Ok(Ending::Discounted);
                    }
                    Event::None
                }
                Operation::Jump(to) => {
                    next = from(*to);
                    continue;
                }
                Operation::Branch { guard, test, when, to } => {
                    let holds = self
                        .runtime
                        .holds(test)
                        .map_err(|stop| self.locate(stop, guard.span, &guard.item))?;
                    self.environment.watch(&mut self.runtime, guard.span, Event::Tested(holds))?;
                    if holds == *when {
                        // The hint keeps this a branch, so that the next instruction need not wait for the guard.
                        cold_path();
                        next = from(*to);
                    }
                    continue;
                }
                Operation::Enter { depth, bound } => {
                    let tests = bound.map_or(Ok(u64::MAX), |bound| {
                        self.runtime.value(bound).map_err(|stop| self.locate(stop, at(), bound))
                    })?;
                    if !self.start_round(*depth, tests) {
                        return Ok(Ending::Diverged);
                    }
                    continue;
                }
                Operation::Repeat { depth, steps, to } => {
                    self.runtime.fuel.charge(std::mem::take(work))?;
                    let Loop { tests, changes } = self.loops[*depth];
                    next = from(*to);
                    // A round that changes nothing is repeated for ever.
                    if changes == self.changes {
                        return Ok(Ending::Diverged);
                    } else if !self.count_steps(*steps) {
                        return Ok(Ending::CutOff);
                    } else if !self.start_round(*depth, tests) {
                        return Ok(Ending::Diverged);
                    }
                    continue;
                }
                Operation::Choose(options) => {
                    let (name, start) = options[self.environment.choose(at(), options.len())];
                    next = from(start);
                    (self.branched, self.changes) = (true, self.changes + 1);
                    Event::Chose(name)
                }
                Operation::Reward(reward, amount) => {
                    let amount = self.amount(amount)?;
                    self.earned[*reward] += amount;
                    self.changes += u64::from(amount != 0.0);
                    Event::Earned(amount)
                }
            };
            self.environment.watch(&mut self.runtime, at(), event)?;
        }
        Ok(Ending::Terminated)
    }

    /// Returns false if the steps would pass their limit.
    #[inline(always)]
    fn count_steps(&mut self, steps: u64) -> bool {
        let Some(left) = self.steps_left.checked_sub(steps) else { return false };
        self.steps_left = left;
        true
    }

    /// Completes an `observe` of a value.
    #[inline(always)]
    fn saw(
        &mut self,
        at: Span,
        value: &Value,
        seen: u64,
        target: Option<VarId>,
    ) -> Result<(), Stop<RunError>> {
        if let Some(target) = target {
            // The variables that the value read may have been summed out by now, so the error lists none.
            let assigned = self.runtime.assign(target, seen);
            assigned.map_err(|stop| self.locate(stop, at, &Value::Natural(seen)))?;
        }
        self.environment.observe(at, seen);
        self.environment.watch(&mut self.runtime, at, Event::Saw(value, seen))
    }

    #[inline(never)]
    fn update(&mut self, number: usize, at: Span) -> Result<Observed, Stop<RunError>> {
        self.changes += 1;
        let updated = self.runtime.update(number, |it| self.environment.draw(it));
        updated.map_err(|stop| self.locate(stop, at, &self.runtime.code.updates[number]))
    }

    /// Runs a `condition` by likelihood weighting: the run goes on as if it held, and its weight is
    /// multiplied by the `chance` that it does, if that is given.
    fn condition(
        &mut self,
        observation: usize,
        chance: Option<usize>,
    ) -> Result<bool, Stop<RunError>> {
        if let Some(chance) = chance.filter(|_| self.branched) {
            self.likelihood *= self.runtime.chance(chance)?;
        }
        self.runtime.condition(observation, |it| self.environment.draw(it))
    }

    /// Goes on to the guard of a loop, which may still be tested this often. Returns false if that is never.
    #[inline(always)]
    fn start_round(&mut self, depth: usize, tests: u64) -> bool {
        let Some(tests) = tests.checked_sub(1) else { return false };
        self.loops[depth] = Loop { tests, changes: self.changes };
        true
    }
}
