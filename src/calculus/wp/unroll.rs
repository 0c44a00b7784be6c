//! The exact rule for loops: apply Φ to 0 as often as the loop may test its guard.

use super::calculus::{Attempt, Calculus, Loop, LoopRule, Measure};
use super::range::Range;
use super::store::{Built, CalculusError, Term};
use crate::base::argument::UNROLL;
use crate::base::diagnostic::Diagnostic;
use crate::base::stop::Stop;
use crate::lang::core::Comparison;
use crate::lang::core::walk::Reads;

/// The most rounds and parts spent on iterating Φ for an unbounded loop, in the hope of reaching its
/// fixed point.
pub(crate) const TRIAL_ROUNDS: u64 = 1_000;
const TRIAL_PARTS: usize = 60_000;

/// The exact rule for loops. With `Some(n)`, every `while` is read as `while^n`. With `None`, a `while`
/// needs a fixed point that a short iteration reaches.
pub(crate) struct Unroll(pub Option<u64>);

impl<'a> LoopRule<'a> for Unroll {
    fn pre(&mut self, calculus: &mut Calculus<'a>, the_loop: Loop<'a>, post: Term) -> Built {
        if the_loop.bound.is_some() {
            return calculus.bounded(the_loop, post, self);
        }
        if let Some(tests) = self.0 {
            return calculus
                .iterate(the_loop, post, Term::ZERO, tests, self)
                .map(|found| found.predicate);
        }
        calculus.fixed_point(the_loop, post)?.ok_or_else(|| {
            let error = Diagnostic::error("found no finite predicate for this loop")
                .at(the_loop.statement.span, "")
                .help(format!("{example} reads every `while` as `while^N`, which bounds a query that is never negative from below", example = UNROLL.with("N")))
                .help("`pblimp verify` proves upper bounds with invariants");
            CalculusError::Refused(error).into()
        })
    }
}

/// The result of applying Φ a number of times.
pub(crate) struct Iterated {
    pub predicate: Term,
    pub is_fixed_point: bool,
}

impl<'a> Calculus<'a> {
    /// Applies Φ to `x` up to `times` times, and stops early at a fixed point.
    pub fn iterate(
        &mut self,
        the_loop: Loop<'a>,
        post: Term,
        mut x: Term,
        times: u64,
        rule: &mut dyn LoopRule<'a>,
    ) -> Built<Iterated> {
        for _ in 0..times {
            match self.phi(the_loop, post, x, rule)? {
                same if same == x => return Ok(Iterated { predicate: x, is_fixed_point: true }),
                next => x = next,
            }
        }
        Ok(Iterated { predicate: x, is_fixed_point: false })
    }

    /// wp of `times` rounds of the loop's body, without tests of its guard.
    fn repeat(
        &mut self,
        of: Loop<'a>,
        mut x: Term,
        times: u64,
        rule: &mut dyn LoopRule<'a>,
    ) -> Built {
        for _ in 0..times {
            match self.block(of.body, x, rule)? {
                same if same == x => break,
                next => x = next,
            }
        }
        Ok(x)
    }

    /// The least fixed point, if a short iteration reaches it.
    pub fn fixed_point(&mut self, the_loop: Loop<'a>, post: Term) -> Built<Option<Term>> {
        let trial = Attempt {
            the_loop: the_loop.statement.id(),
            is_side_condition: matches!(self.measure, Measure::Faults(..)),
        };
        if !self.no_fixed_point.insert(trial) {
            return Ok(None);
        }
        let most = self.store.lower_allowance(TRIAL_PARTS);
        let found = self.iterate(the_loop, post, Term::ZERO, TRIAL_ROUNDS, &mut Unroll(None));
        self.store.restore_allowance(most);
        match found {
            Ok(Iterated { predicate: x, is_fixed_point: true }) => {
                self.no_fixed_point.remove(&trial);
                Ok(Some(x))
            }
            Ok(_) | Err(Stop::Error(CalculusError::TooLarge)) => Ok(None),
            Err(stop) => Err(stop),
        }
    }

    /// The bound of a `while^n` or a `for` as a term, and the values that it can have on entry.
    pub fn tests(&mut self, the_loop: Loop<'_>) -> Built<(Term, Range)> {
        let Some(bound) = the_loop.bound else { return Ok((Term::ZERO, Range::all())) };
        let bound = self.store.value(bound)?;
        Ok((bound, self.store.values(bound, &self.ranges.before[&the_loop.statement.id()])?))
    }

    /// The exact wp of a bounded loop: Σ [bound = n] · Φⁿ(0). For a `for`, wp of n rounds of the body
    /// takes the place of Φⁿ(0).
    pub fn bounded(
        &mut self,
        the_loop: Loop<'a>,
        post: Term,
        rule: &mut dyn LoopRule<'a>,
    ) -> Built {
        let (bound, counts) = self.tests(the_loop)?;
        let (reads, at) = (the_loop.bound.map(Reads::reads), the_loop.statement.span);
        let entry = &self.ranges.before[&the_loop.statement.id()];
        let what = "the bound of this loop has";
        self.store.require_few(&counts, what, &reads.unwrap_or_default(), entry, at)?;
        let (mut pre, mut x, mut done) =
            (Term::ZERO, if the_loop.is_for { post } else { Term::ZERO }, 0);
        for count in counts.values() {
            let more = count - std::mem::replace(&mut done, count);
            x = match the_loop.is_for {
                true => self.repeat(the_loop, x, more, rule)?,
                false => self.iterate(the_loop, post, x, more, rule)?.predicate,
            };
            let count = self.store.constant(count)?;
            let reached = self.store.compare(Comparison::Ge, bound, count)?;
            pre = self.store.select(reached, x, pre)?;
        }
        Ok(pre)
    }
}
