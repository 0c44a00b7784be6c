//! The weakest preexpectation calculus. It shares only the core program with the other engines.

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
pub(crate) use summands::layout;
use unroll::Unroll;

/// wp(program, query), exactly.
pub(crate) struct Preexpectation<'a> {
    calculus: Calculus<'a>,
    post: Term,
    pre: Term,
    at_start: Term,
}

impl<'a> Preexpectation<'a> {
    /// It is right for the beliefs on which the program cannot go wrong; see [`fault_from_start`].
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
                // Endless gains and losses have no value, though they may cancel in each round.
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

    /// What is left of the predicate on the all-zero start.
    pub fn text_at_start(&mut self) -> Built<String> {
        self.calculus.store.show(self.at_start, &self.calculus.ranges.start)
    }

    /// The predicate before each statement that can be reached, in a loop for its first round, and last the post.
    pub fn steps(&mut self) -> Built<Vec<(Option<&'a Statement>, String)>> {
        let Calculus { store, ranges, steps, .. } = &mut self.calculus;
        let mut places = Vec::new();
        walk::statements(&store.program.body, &mut |statement| {
            let id = statement.id();
            places.extend(steps.get(&id).map(|&pre| (Some(statement), pre, &ranges.before[&id])));
        });
        // No post can name an auxiliary variable.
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

/// A place where a run from the all-zero start goes wrong, whatever the free constants are.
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
    /// The reason, as an error.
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
