//! Makes many runs at once, one instruction at a time, for programs with a dense belief whose loops all count.
//!
//! A single run keeps a processor waiting: each lookup needs the one before, and its guards cannot be predicted. The
//! lookups of different runs overlap, and a guard only splits a set of runs. Each run has a *lane*, and gets the same
//! result as from the [`Machine`](super::machine::Machine).

use std::mem::swap;
use std::ops::Range;

use super::code::{Code, Formula, Instruction, Operation, Test};
use super::dense::Factors;
use super::eval::RunError;
use super::fast_path::first_greatest;
use super::random::RandomEnvironment;
use super::runtime::Runtime;
use super::term::Term;
use crate::base::stop::Stop;
use crate::lang::core::{Value, VarId};

/// A set of lanes, with one bit for each.
type Mask = u64;

pub(super) const LANES: usize = Mask::BITS as usize;
/// The most rows of a group. Longer vectors take most of the time, and those of all lanes would not fit in a cache.
const ROWS: usize = 32;

/// What belongs to one run.
pub(super) struct Lane<'a> {
    state: Vec<u64>,
    factors: Factors,
    environment: RandomEnvironment<'a>,
    /// The sum so far of each reward.
    pub earned: Vec<f64>,
    /// The value that the current instruction has computed.
    value: u64,
}

impl<'a> Lane<'a> {
    /// Stores the value of the current instruction. It returns false, as all do that test nothing.
    #[inline(always)]
    fn keep(&mut self, value: u64) -> bool {
        self.value = value;
        false
    }

    /// Trades the state and the belief of this lane for those of the runtime.
    pub fn exchange(&mut self, runtime: &mut Runtime<'a>) {
        swap(&mut self.state, &mut runtime.belief.state);
        swap(&mut self.factors, &mut runtime.dense.factors);
        runtime.argmax = None;
    }
}

pub(super) struct Lockstep<'a> {
    /// Each new lane gets a copy.
    environment: RandomEnvironment<'a>,
    lanes: Vec<Lane<'a>>,
    /// The lanes that are not done, by the index of their next instruction, in descending order.
    waiting: Vec<(usize, Mask)>,
}

impl<'a> Lockstep<'a> {
    /// It is `None` unless all runs of the code terminate, without a choice, a limit on steps or a query about time.
    pub fn new(code: &Code<'_>, environment: RandomEnvironment<'a>) -> Option<Self> {
        let is_plain = |instruction: &Instruction<'_>| {
            use Operation::{Assign, Branch, Draw, Enter, Jump, Pick, Repeat, Reward, See, Tick};
            match instruction.operation {
                Assign(..) | Pick { .. } | Draw { .. } | Reward(..) | Tick { .. } => true,
                Jump(_) | Branch { .. } => true,
                See { is_coin, .. } => !is_coin,
                Enter { bound, .. } => bound.is_none(),
                Repeat { steps, .. } => steps == 0,
                _ => false,
            }
        };
        let suits = code.plan.as_ref()?.most_rows() <= ROWS
            && code.queries.iter().all(|it| it.temporal().is_none())
            && code.instructions.iter().all(is_plain);
        suits.then_some(Self { environment, lanes: Vec::new(), waiting: Vec::new() })
    }

    /// Makes at most [`LANES`] runs, and returns their lanes. It does not place its faults.
    pub fn run(
        &mut self,
        runtime: &mut Runtime<'a>,
        runs: Range<u64>,
    ) -> Result<&mut [Lane<'a>], Stop<RunError>> {
        let count = (runs.end - runs.start) as usize;
        runtime.restart();
        runtime.fuel.charge(count * (4 + runtime.belief.state.len() / 8))?;
        self.lanes.resize_with(count.max(self.lanes.len()), || Lane {
            state: runtime.belief.state.clone(),
            factors: runtime.dense.factors.clone(),
            environment: self.environment.clone(),
            earned: vec![0.0; runtime.code.program.rewards.len()],
            value: 0,
        });
        for (lane, run) in self.lanes.iter_mut().zip(runs) {
            lane.state.fill(0);
            lane.factors.restart();
            lane.environment.restart(run);
            lane.earned.fill(0.0);
        }
        self.waiting = vec![(0, Mask::MAX >> (LANES - count))];
        // The earliest instruction goes first, so lanes that an `if` has split meet again at its end.
        while let Some((at, mask)) = self.waiting.pop()
            && let Some(instruction) = runtime.code.instructions.get(at)
        {
            runtime.fuel.charge(mask.count_ones() as usize)?;
            let mut active = Active { runtime, lanes: &mut self.lanes, mask };
            let (to, jumping) = active.execute(&instruction.operation)?;
            self.send(jumping, to);
            self.send(mask & !jumping, at + 1);
        }
        Ok(&mut self.lanes[..count])
    }

    /// Lets some lanes wait at an instruction.
    fn send(&mut self, mask: Mask, to: usize) {
        let place = self.waiting.iter().rposition(|&(at, _)| at >= to);
        match place {
            _ if mask == 0 => {}
            Some(place) if self.waiting[place].0 == to => self.waiting[place].1 |= mask,
            _ => self.waiting.insert(place.map_or(0, |it| it + 1), (to, mask)),
        }
    }
}

/// The lanes that are at one instruction.
struct Active<'r, 'a> {
    runtime: &'r mut Runtime<'a>,
    lanes: &'r mut [Lane<'a>],
    mask: Mask,
}

/// How the quick way of doing something has gone.
#[derive(Default)]
struct Swept {
    /// The lanes in which it gave true.
    trues: Mask,
    /// The lanes in which it gave up.
    missed: Mask,
}

impl<'a> Active<'_, 'a> {
    /// Returns where the instruction jumps to, and the lanes that do so.
    fn execute(&mut self, operation: &Operation<'_>) -> Result<(usize, Mask), Stop<RunError>> {
        let (runtime, lanes, mask) = (&*self.runtime, &mut *self.lanes, self.mask);
        match operation {
            Operation::Assign(target, value) => {
                self.evaluate(*value)?;
                self.assign(*target)?;
            }
            Operation::Pick { target, values, argmax } => {
                let readers: Option<Vec<_>> = runtime.readers(argmax).collect();
                let swept = match readers.as_deref() {
                    Some(readers) => sweep(lanes, mask, move |lane| {
                        let position =
                            first_greatest(readers.iter().copied().map(Some), &lane.factors)?;
                        Some(lane.keep(values[position]))
                    }),
                    None => Swept { trues: 0, missed: mask },
                };
                self.finish(swept, |runtime, lane| {
                    Ok(lane.keep(values[runtime.greatest(argmax)? as usize]))
                })?;
                self.assign(*target)?;
            }
            Operation::Draw { source, step } => {
                let swept = sweep(lanes, mask, move |lane| {
                    runtime
                        .draws
                        .draw(source, &mut lane.state, &mut lane.environment)
                        .map(|_| false)
                });
                self.finish(swept, |runtime, lane| runtime.draw(source, &mut lane.environment))?;
                step.map(|step| self.filter(step, |_| 0)).transpose()?;
            }
            Operation::See { value, target, step, .. } => {
                self.evaluate(*value)?;
                step.map(|step| self.filter(step, |lane| lane.value)).transpose()?;
                target.map(|target| self.assign(target)).transpose()?;
            }
            &Operation::Reward(reward, ref amount) => {
                let earn = move |lane: &mut Lane<'_>, amount| {
                    lane.earned[reward] += amount;
                    false
                };
                let swept = sweep(lanes, mask, move |lane| {
                    runtime
                        .quick_amount(amount, &lane.state, &lane.factors)
                        .map(|it| earn(lane, it))
                });
                self.finish(swept, |runtime, lane| Ok(earn(lane, runtime.amount(amount)?)))?;
            }
            Operation::Branch { test, when, to, .. } => {
                let swept = match *test {
                    Test::Holds(term) => {
                        sweep(lanes, mask, move |lane| Some(term.quick_value(&lane.state)? != 0))
                    }
                    Test::Compare(op, ref left, Formula::Number(threshold, _), _)
                        if let Some(reader) = runtime.reader(left) =>
                    {
                        sweep(lanes, mask, move |lane| {
                            op.between(lane.factors.read(reader)?, threshold)
                        })
                    }
                    _ => sweep(lanes, mask, move |lane| {
                        runtime.quick_test(test, &lane.state, &lane.factors)
                    }),
                };
                let holds = self.finish(swept, |runtime, _| runtime.holds(test))?;
                return Ok((*to, if *when { holds } else { mask & !holds }));
            }
            Operation::Jump(to) | Operation::Repeat { to, .. } => return Ok((*to, mask)),
            _ => {}
        }
        Ok((0, 0))
    }

    /// Sets the value of each lane.
    fn evaluate(&mut self, term: Term<'_>) -> Result<Mask, Stop<RunError>> {
        let swept = sweep(self.lanes, self.mask, move |lane| {
            Some(lane.keep(term.quick_value(&lane.state)?))
        });
        self.finish(swept, |runtime, lane| Ok(lane.keep(runtime.term(&term)?)))
    }

    /// Assigns the value of each lane.
    fn assign(&mut self, target: VarId) -> Result<Mask, Stop<RunError>> {
        let range = self.runtime.code.program.variable(target).range.as_ref();
        // These values are sure to be in range.
        let (low, high) = match range.map(|it| &it.item) {
            None => (0, u64::MAX),
            Some(&(Value::Natural(low), Value::Natural(high))) => (low, high),
            Some(_) => (1, 0),
        };
        let swept = sweep(self.lanes, self.mask, move |lane| {
            lane.state[target.index()] = Some(lane.value).filter(|it| (low..=high).contains(it))?;
            Some(false)
        });
        self.finish(swept, |runtime, lane| runtime.assign(target, lane.value))
    }

    fn filter(
        &mut self,
        step: usize,
        seen: impl Fn(&Lane<'_>) -> u64 + Copy,
    ) -> Result<Mask, Stop<RunError>> {
        let (tables, shortcut) =
            (&self.runtime.dense.tables, self.runtime.dense.tables.shortcuts[step]);
        let swept = sweep(self.lanes, self.mask, move |lane| {
            let seen = seen(lane);
            lane.factors.take(&shortcut, tables, seen).map(|_| false)
        });
        self.finish(swept, |runtime, lane| runtime.filter(step, seen(lane)).map(|()| false))
    }

    /// Takes the `general` way in each lane where the quick one gave up, with that lane as the run of the runtime.
    /// Returns the lanes in which either gave true.
    fn finish(
        &mut self,
        Swept { mut trues, missed }: Swept,
        general: impl Fn(&mut Runtime<'a>, &mut Lane<'a>) -> Result<bool, Stop<RunError>>,
    ) -> Result<Mask, Stop<RunError>> {
        for at in members(missed) {
            let lane = &mut self.lanes[at];
            lane.exchange(self.runtime);
            let result = general(self.runtime, lane);
            lane.exchange(self.runtime);
            trues |= Mask::from(result?) << at;
        }
        Ok(trues)
    }
}

/// Tries the `quick` way of doing something in some lanes. The closure should own all that is the same in each lane, so
/// that this stays in registers.
#[inline(never)]
fn sweep<'a>(
    lanes: &mut [Lane<'a>],
    mask: Mask,
    quick: impl Fn(&mut Lane<'a>) -> Option<bool>,
) -> Swept {
    let (mut swept, mut rest) = (Swept::default(), mask);
    // A full set is visited in one go, and any other lane by lane.
    while rest != 0 {
        let first = rest.trailing_zeros() as usize;
        let count = if rest == Mask::MAX { LANES } else { 1 };
        let mut bit = 1 << first;
        for lane in &mut lanes[first..first + count] {
            match quick(lane) {
                Some(truth) => swept.trues |= bit & Mask::from(truth).wrapping_neg(),
                None => swept.missed |= bit,
            }
            bit <<= 1;
        }
        rest &= bit.wrapping_neg();
    }
    swept
}

#[inline(always)]
fn members(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (mask != 0).then_some(mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(first)
    })
}
