//! Runs a program once.

use super::code::{Amount, Block, Branch, Instruction};
use super::eval::{RunError, Scope};
use super::world::{World, nearby};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::faults::{out_of_range, unexpected_observation};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Statement, Value};

/// All that the program does not decide: chance, the controller, and whoever watches.
pub(super) trait Environment {
    /// Picks an outcome, given the chance of each or an earlier one.
    fn draw(&mut self, cumulative: &[f64]) -> usize;

    fn choose(&mut self, at: Span, options: usize) -> usize;

    fn observe(&mut self, at: Span, seen: u64);

    fn watch(&mut self, _: &mut World<'_>, _at: Span, _: Event<'_>) -> Result<(), Stop<RunError>> {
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Terminated,
    Diverged,
    /// The coin of a `discount` ended it.
    Discounted,
    /// It met a `condition` that could not hold.
    Discarded,
    /// It had not ended at the limit on steps.
    CutOff,
}

pub(super) struct Machine<'a, E> {
    pub world: World<'a>,
    pub environment: E,
    /// The sum so far of each reward that is asked for.
    pub earned: Vec<f64>,
    /// The chance of the conditions since the run branched. Those before it cancel, as all runs share them.
    pub likelihood: f64,
    /// Whether another run could have seen or chosen anything else so far.
    pub branched: bool,
    /// Whether conditions only inform the controller; see `Variable::believed`.
    has_believed: bool,
    steps_left: u64,
    /// 1 where statements count towards the limit on steps, else 0.
    step: u64,
    /// Whether the current round of the innermost loop may have changed anything.
    changed: bool,
}

/// [`Ending::Terminated`] means that the run goes on after the statement.
type Ran = Result<Ending, Stop<RunError>>;

impl<'a, E: Environment> Machine<'a, E> {
    pub fn new(world: World<'a>, environment: E) -> Self {
        let earned = vec![0.0; world.code.program.rewards.len()];
        Self {
            has_believed: world.code.program.variables.iter().any(|it| it.believed),
            world,
            environment,
            earned,
            likelihood: 1.0,
            branched: false,
            steps_left: 0,
            step: 0,
            changed: false,
        }
    }

    /// Runs the program from its start. Unless `count_all`, only the steps inside a `while` count.
    pub fn run(&mut self, max_steps: u64, count_all: bool) -> Ran {
        self.world.restart();
        self.world.fuel.charge(4 + self.world.belief.state.len() / 8)?;
        self.earned.fill(0.0);
        (self.likelihood, self.branched) = (1.0, false);
        (self.steps_left, self.step) = (max_steps, count_all.into());
        self.block(&self.world.code.body)
    }

    #[inline(always)]
    pub fn amount(&mut self, amount: &Amount<'_>) -> Result<f64, Stop<RunError>> {
        self.world.amount(amount).map_err(|halt| self.locate(halt, amount.0.span, &amount.0.item))
    }

    /// The quotient of a post and the chance of what it is given, or 0, and that chance.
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
        let quotient = self.world.quantity(&post.0.item)? / self.world.quantity(&given.0.item)?;
        Ok((nearby(&quotient), chance))
    }

    /// Makes a fault an error, with the values of the variables in the state that has it.
    #[cold]
    fn locate(&self, halt: Stop<RunError>, at: Span, part: &dyn Reads) -> Stop<RunError> {
        let program = self.world.code.program;
        let named = part.reads().into_iter().filter(|&id| !program.variable(id).auxiliary);
        let involved: Vec<_> =
            named.map(|id| program.show_binding(id, self.world.belief.state[id.index()])).collect();
        Stop::Error(RunError::Placed(Box::new(match halt {
            Stop::Error(RunError::Unplaced(fault)) => fault.at(at, &involved),
            Stop::Error(RunError::OutOfRange(id, value)) => {
                out_of_range(program.variable(id), value, at, &involved)
            }
            Stop::Error(RunError::Placed(_)) | Stop::Limit(_) => return halt,
        })))
    }

    fn block(&mut self, block: &Block<'_>) -> Ran {
        self.world.fuel.charge(1 + 2 * block.len())?;
        for (statement, instruction) in block {
            let ending = if self.count_step() {
                self.execute(statement, instruction)?
            } else {
                Ending::CutOff
            };
            if ending != Ending::Terminated {
                return Ok(ending);
            }
        }
        Ok(Ending::Terminated)
    }

    /// Returns whether a step was left.
    #[inline]
    fn count_step(&mut self) -> bool {
        let Some(left) = self.steps_left.checked_sub(self.step) else { return false };
        self.steps_left = left;
        true
    }

    #[inline(always)]
    fn execute(&mut self, statement: &Statement, instruction: &Instruction<'_>) -> Ran {
        let (at, code) = (statement.span, self.world.code);
        let event = match instruction {
            Instruction::Skip => Event::None,
            Instruction::Diverge => return Ok(Ending::Diverged),
            Instruction::Assign(target, value) => {
                let assigned =
                    self.world.value(value).and_then(|it| self.world.assign(*target, it));
                self.changed |= assigned.map_err(|halt| self.locate(halt, at, value))?;
                Event::None
            }
            Instruction::Sample(number) => {
                self.update(*number, at)?;
                Event::None
            }
            Instruction::Observe(number, target, sample) => {
                let (seen, uncertain) = self.update(*number, sample.unwrap_or(at))?;
                if let Some(target) = target {
                    // The variables that the value read may have left the belief by now.
                    self.world
                        .assign(*target, seen)
                        .map_err(|halt| self.locate(halt, at, &Value::Natural(seen)))?;
                }
                self.environment.observe(at, seen);
                self.branched |= uncertain;
                let observed = code.updates[*number].observed;
                let event = observed.map_or(Event::None, |value| Event::Saw(value, seen));
                if seen == 0 && code.updates[*number].observes_coin {
                    self.environment.watch(&mut self.world, at, event)?;
                    return Ok(Ending::Discounted);
                }
                event
            }
            Instruction::Condition { observation, chance } => {
                let holds = self.condition(*observation, *chance);
                if !holds.map_err(|halt| self.locate(halt, at, code.expectations[*chance].0))? {
                    if self.has_believed {
                        return Err(Stop::Error(RunError::Placed(Box::new(
                            unexpected_observation(at),
                        ))));
                    }
                    self.environment.watch(&mut self.world, at, Event::Tested(false))?;
                    return Ok(Ending::Discarded);
                }
                self.changed = true;
                if self.has_believed { Event::None } else { Event::Tested(true) }
            }
            Instruction::Discount(factor) => {
                self.branched = true;
                self.changed |= *factor < 1.0;
                if self.environment.draw(&[*factor, 1.0]) == 1 {
                    self.environment.watch(&mut self.world, at, Event::None)?;
                    return Ok(Ending::Discounted);
                }
                Event::None
            }
            Instruction::If(branches, otherwise) => {
                for (guard, body) in branches {
                    if self.test(guard)? {
                        return self.block(body);
                    }
                }
                return self.block(otherwise);
            }
            Instruction::While { bound, is_for, guard, body } => {
                let tests = bound.map_or(Ok(u64::MAX), |bound| {
                    self.world.value(bound).map_err(|halt| self.locate(halt, at, bound))
                })?;
                let outside = self.step;
                self.step |= u64::from(!is_for);
                let ending = self.repeat(guard, body, tests);
                self.step = outside;
                return ending;
            }
            Instruction::Choose(options) => {
                let (name, body) = &options[self.environment.choose(at, options.len())];
                self.environment.watch(&mut self.world, at, Event::Chose(name))?;
                (self.branched, self.changed) = (true, true);
                return self.block(body);
            }
            Instruction::Reward(reward, amount) => {
                let amount = self.amount(amount)?;
                self.earned[*reward] += amount;
                self.changed |= amount != 0.0;
                Event::Earned(amount)
            }
        };
        self.environment.watch(&mut self.world, at, event)?;
        Ok(Ending::Terminated)
    }

    #[inline(always)]
    fn update(&mut self, number: usize, at: Span) -> Result<(u64, bool), Stop<RunError>> {
        self.changed = true;
        let updated = self.world.update(number, |it| self.environment.draw(it));
        updated.map_err(|halt| self.locate(halt, at, &self.world.code.updates[number]))
    }

    /// Likelihood weighting: the run goes on as if the condition held, and counts by the chance of that.
    fn condition(&mut self, observation: usize, chance: usize) -> Result<bool, Stop<RunError>> {
        if self.branched && !self.has_believed {
            self.likelihood *= self.world.chance(chance)?;
        }
        self.world.condition(observation, |it| self.environment.draw(it))
    }

    #[inline(always)]
    fn test(&mut self, (guard, test): &Branch<'_>) -> Result<bool, Stop<RunError>> {
        let holds =
            self.world.holds(test).map_err(|halt| self.locate(halt, guard.span, &guard.item))?;
        self.environment.watch(&mut self.world, guard.span, Event::Tested(holds))?;
        Ok(holds)
    }

    fn repeat(&mut self, guard: &Branch<'_>, body: &Block<'_>, tests: u64) -> Ran {
        for _ in 0..tests {
            if !self.test(guard)? {
                return Ok(Ending::Terminated);
            }
            let before = std::mem::take(&mut self.changed);
            match self.block(body)? {
                // A round that changes nothing is repeated for ever.
                Ending::Terminated if !self.changed => break,
                Ending::Terminated if !self.count_step() => return Ok(Ending::CutOff),
                Ending::Terminated => self.changed |= before,
                ending => return Ok(ending),
            }
        }
        Ok(Ending::Diverged)
    }
}
