//! Calculates wp(program, query) as a predicate: a function from starting beliefs to expected values.
//!
//! `store` defines the terms. `diagram` and `predicate` do arithmetic on them, `lower` makes them from
//! expressions, and `print` writes them. `calculus` has the rule for each statement, and `infer` finds
//! the ranges of the variables, within which `narrow` simplifies terms. See
//! `docs/internals/calculus.md`.

pub(crate) mod calculus;
mod checks;
mod diagram;
pub(crate) mod evaluate;
pub(crate) mod faults;
mod formula;
pub(crate) mod infer;
mod lower;
mod narrow;
pub(crate) mod poly;
mod predicate;
mod print;
pub(crate) mod range;
mod rewrite;
mod signs;
pub(crate) mod store;
mod summands;
pub(crate) mod support;
#[cfg(test)]
mod tests;
pub(crate) mod unroll;

use crate::base::argument::UNROLL;
use crate::base::budget::Budget;
use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::number::{Rational, from_fast};
use crate::base::stop::Stop;
use crate::lang::core::walk;
use crate::lang::core::{Program, Query, QueryKind, Statement, StatementKind};
use calculus::{Calculus, Measure};
use faults::{Fault, Obligation};
use infer::Premises;
use store::{Built, CalculusError, Form, Term};
use unroll::Unroll;

/// The exact weakest preexpectation of a query, with the calculation that produced it.
pub(crate) struct Preexpectation<'a> {
    calculus: Calculus<'a>,
    post: Term,
    pre: Term,
    at_start: Term,
}

impl<'a> Preexpectation<'a> {
    /// Calculates the predicate. It holds for the starting beliefs from which no run meets a fault,
    /// which [`fault_from_start`] looks for.
    pub fn new(
        program: &'a Program,
        query: &Query,
        maximise: bool,
        premises: Premises,
        budget: &Budget,
    ) -> Built<Self> {
        caps::with_stack(|| {
            let mut calculus = Calculus::new(program, premises, budget)?;
            let (body, rule) = (&program.body[program.setup..], &mut Unroll(premises.unroll));
            let mut divisor = Term::ONE;
            if let Some(given) = &query.given {
                divisor =
                    calculus.ask_post(&given.item).and_then(|it| calculus.block(body, it, rule))?;
            } else if program.has_condition() {
                calculus.measure = Measure::Discarded;
                let discarded = calculus.block(body, Term::ZERO, rule)?;
                divisor = calculus.store.difference(Term::ONE, discarded)?;
            } else if let QueryKind::Reward(reward) = query.kind
                && program.find(|it| matches!(it, StatementKind::While { .. })).is_some()
            {
                // If gains and losses are both infinite, the reward has no value, even if they cancel
                // in each round. So the losses alone must have a finite predicate too.
                (calculus.measure, calculus.choice) = (Measure::Losses(reward), Form::Min);
                calculus.block(body, Term::ZERO, rule)?;
            }
            if calculus.at_start(divisor)? == Term::ZERO {
                return Err(CalculusError::Refused(program.impossible(query)).into());
            }
            let post = calculus.ask(query, maximise)?;
            let pre = calculus.block(body, post, rule)?;
            let pre = calculus.store.form(Form::Ratio, &[pre, Term::ONE, divisor])?;
            let at_start = calculus.at_start(pre)?;
            Ok(Self { calculus, post, pre, at_start })
        })
    }

    /// The value on the all-zero start, unless it depends on a free constant.
    pub fn value(&self) -> Option<Rational> {
        self.calculus.store.as_constant(self.at_start).map(|value| from_fast(&value))
    }

    pub fn text(&mut self) -> Built<String> {
        self.calculus.store.show(self.pre, &self.calculus.ranges.start)
    }

    /// The text of the predicate on the all-zero start, where only free constants remain.
    pub fn text_at_start(&mut self) -> Built<String> {
        self.calculus.store.show(self.at_start, &self.calculus.ranges.start)
    }

    /// Each reachable statement with the text of the predicate before it, and finally `None` with the
    /// post. A statement in a loop has the predicate of the first round.
    pub fn steps(&mut self) -> Built<Vec<(Option<&'a Statement>, String)>> {
        let Calculus { store, ranges, steps, .. } = &mut self.calculus;
        let mut places = Vec::new();
        walk::statements(&store.program.body, &mut |statement| {
            let id = statement.id();
            places.extend(steps.get(&id).map(|&pre| (Some(statement), pre, &ranges.before[&id])));
        });
        // A predicate that reads an auxiliary variable would not parse as a post, so it is left out.
        places.retain(|&(_, predicate, _)| {
            !store.variables(predicate).iter().any(|&it| store.program.variable(it).auxiliary)
        });
        places.extend(ranges.end.as_ref().map(|end| (None, self.post, end)));
        let mut written = 0;
        let texts = places.into_iter().map(|(statement, predicate, ranges)| {
            let text = store.show(predicate, ranges)?;
            written += text.len();
            if written > caps::PREDICATE_TEXT {
                Err(CalculusError::TooLong.into())
            } else {
                Ok((statement, text))
            }
        });
        texts.collect()
    }
}

/// Finds a fault that some run from the all-zero start meets, whatever the free constants are.
pub(crate) fn fault_from_start(
    program: &Program,
    query: &Query,
    unroll: Option<u64>,
    budget: &Budget,
) -> Built<Option<Obligation>> {
    caps::with_stack(|| {
        let premises = Premises { any_start: false, declared: true, unroll };
        let mut calculus = Calculus::new(program, premises, budget)?;
        for obligation in
            calculus.obligations(query)?.into_iter().filter(|it| it.kind != Fault::Negative)
        {
            let post = calculus.ask_faults(query, obligation)?;
            let chance =
                calculus.block(&program.body[program.setup..], post, &mut Unroll(unroll))?;
            let chance = calculus.at_start(chance)?;
            if !calculus.store.facts(chance).signs.zero {
                return Ok(Some(obligation));
            }
        }
        Ok(None)
    })
}

impl Stop<CalculusError> {
    /// Explains to the user why the calculation stopped.
    pub fn diagnostic(&self) -> Diagnostic {
        let smaller = format!(
            "use a smaller {UNROLL}, or give constants values; `pblimp mc` needs no predicate"
        );
        match self {
            Stop::Error(CalculusError::Refused(error)) => error.clone(),
            Stop::Limit(limit) => Diagnostic::error(limit.to_string()),
            Stop::Error(CalculusError::Unproved) => {
                Diagnostic::error("a loop has no proved invariant")
            }
            Stop::Error(CalculusError::TooLarge) => {
                let limit = caps::PREDICATE_PARTS;
                Diagnostic::error(format!("the predicate grew past {limit} parts")).help(smaller)
            }
            Stop::Error(CalculusError::TooLong) => {
                Diagnostic::error("the predicate is too long to write")
                    .note(format!(
                        "the limits are {} characters, brackets {} deep and numbers of {} digits",
                        caps::PREDICATE_TEXT,
                        caps::NESTING,
                        caps::LITERAL_DIGITS
                    ))
                    .help(smaller)
            }
        }
    }
}
