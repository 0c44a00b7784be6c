//! Expresses the chance of a run-time fault as a predicate. The rules for wp are valid only where that
//! chance is 0.

use super::calculus::{Calculus, Loop, Measure};
use super::range::Range;
use super::store::{Built, Form, Store, Term};
use crate::base::source::Span;
use crate::lang::core::{
    Comparison, Query, QueryKind, RewardId, Statement, StatementId, StatementKind, walk,
};

/// How a run may go wrong at a statement or at the post.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The weights of a `sample` form no distribution.
    Weights,
    /// A discount is not between 0 and 1.
    Discount,
    /// A variable gets a value outside its declared range.
    Range,
    /// A run-time check within an expression, such as that of an index.
    Check,
    /// A post or a reward is below 0. That is no error, but the proof rule for invariants is unsound
    /// for such queries.
    Negative,
}

/// A proof obligation: a fault at one place that the ranges do not rule out.
#[derive(Clone, Copy)]
pub(crate) struct Obligation {
    /// `None` if the fault is in the post.
    pub statement: Option<StatementId>,
    pub span: Span,
    pub kind: Fault,
}

impl Obligation {
    /// Describes the fault, as a clause for a message.
    pub fn fault(&self) -> &'static str {
        match self.kind {
            Fault::Weights => "these weights form no distribution",
            Fault::Discount => "this discount is not between 0 and 1",
            Fault::Range => "this leaves the declared range",
            Fault::Check => "an index or another number here is out of its range",
            Fault::Negative if self.statement.is_some() => "this reward is negative",
            Fault::Negative => "the post is negative in a final state",
        }
    }
}

/// The faults that depend on the state alone. A run counts as ending at such a fault, so the rules for
/// later statements may assume that none has happened.
const FATAL: [Fault; 3] = [Fault::Weights, Fault::Discount, Fault::Range];

impl<'a> Calculus<'a> {
    /// All faults that the ranges do not rule out.
    pub fn obligations(&mut self, query: &Query) -> Built<Vec<Obligation>> {
        let (mut statements, mut obligations) = (Vec::new(), Vec::new());
        walk::statements(&self.store.program.body, &mut |statement| statements.push(statement));
        for statement in statements {
            let id = statement.id();
            let Some(ranges) = self.ranges.before.get(&id).cloned() else { continue };
            for kind in FATAL.into_iter().chain([Fault::Check, Fault::Negative]) {
                let at_head = match statement.kind {
                    StatementKind::While { .. } if kind == Fault::Check => {
                        self.guard_fails(Loop::of(statement))?
                    }
                    _ => Term::ZERO,
                };
                if at_head != Term::ZERO
                    || self.chance(kind, statement, asked(query), &ranges)? != Term::ZERO
                {
                    obligations.push(Obligation {
                        statement: Some(id),
                        span: statement.span,
                        kind,
                    });
                }
            }
        }
        let QueryKind::Post(post) = &query.kind else { return Ok(obligations) };
        for kind in [Fault::Check, Fault::Negative] {
            let obligation = Obligation { statement: None, span: post.span, kind };
            obligations
                .extend((self.ask_faults(query, obligation)? != Term::ZERO).then_some(obligation));
        }
        Ok(obligations)
    }

    /// Prepares to calculate the chance of one fault, and returns the predicate after the program.
    pub fn ask_faults(&mut self, query: &Query, obligation: Obligation) -> Built {
        let post = self.ask(query, true)?;
        self.measure = Measure::Faults(obligation, asked(query));
        let (None, QueryKind::Post(item), Some(end)) =
            (obligation.statement, &query.kind, &self.ranges.end)
        else {
            return Ok(Term::ZERO);
        };
        let store = &mut self.store;
        let chance = match obligation.kind {
            Fault::Negative => store.negative(post)?,
            _ => query.given.iter().chain([item]).try_fold(Term::ZERO, |sum, part| {
                store.predicate_fails(&part.item).and_then(|fails| store.sum(sum, fails))
            })?,
        };
        store.narrow(chance, end)
    }

    /// If a fault is being measured, adjusts the predicate before a statement: it drops the states in
    /// which the statement has a fatal fault, and adds the chance of the measured fault if that is at
    /// this statement.
    pub(super) fn with_faults(&mut self, at: &Statement, ranges: &[Range], mut pre: Term) -> Built {
        let Measure::Faults(obligation, reward) = self.measure else { return Ok(pre) };
        for kind in FATAL {
            let fault = self.chance(kind, at, reward, ranges)?;
            if fault != Term::ZERO {
                pre = self.store.not(fault).and_then(|right| self.store.condition(pre, right))?;
            }
        }
        match obligation.statement == Some(at.id()) {
            true => self
                .chance(obligation.kind, at, reward, ranges)
                .and_then(|it| self.store.sum(it, pre)),
            false => Ok(pre),
        }
    }

    /// If a failed check in this loop's guard is being measured, adds its chance to the predicate at
    /// the loop's head.
    pub(super) fn with_guard_faults(&mut self, of: Loop<'_>, pre: Term) -> Built {
        match self.measure {
            Measure::Faults(Obligation { statement, kind: Fault::Check, .. }, _)
                if statement == Some(of.statement.id()) =>
            {
                self.guard_fails(of).and_then(|fails| self.store.sum(fails, pre))
            }
            _ => Ok(pre),
        }
    }

    fn guard_fails(&mut self, of: Loop<'_>) -> Built {
        let head = self.head(of);
        self.store.guard_fails(&of.guard.item).and_then(|fails| self.store.narrow(fails, &head))
    }

    /// A predicate that is above 0 where a statement can meet this kind of fault, and 0 elsewhere. The
    /// amount of a reward is evaluated only if that reward is `asked` for.
    fn chance(
        &mut self,
        kind: Fault,
        at: &Statement,
        asked: Option<RewardId>,
        ranges: &[Range],
    ) -> Built {
        let store = &mut self.store;
        let chance = match (kind, &at.kind) {
            (_, StatementKind::Reward { reward, .. }) if asked != Some(*reward) => Term::ZERO,
            (Fault::Negative, StatementKind::Reward { amount, .. }) => {
                let amount = store.predicate(&amount.item)?;
                store.narrow(amount, ranges).and_then(|it| store.negative(it))?
            }
            (Fault::Weights, StatementKind::Sample { distribution, .. }) => {
                store.improper(distribution)?
            }
            (Fault::Discount, StatementKind::Discount(factor)) => {
                store.weight(factor).and_then(|it| store.beyond(it, Term::ZERO, Term::ONE))?
            }
            (Fault::Range, _) if self.ranges.declared => store.leaves_declared(at)?,
            (Fault::Check, statement) => store.statement_fails(statement)?,
            _ => Term::ZERO,
        };
        store.narrow(chance, ranges)
    }
}

fn asked(query: &Query) -> Option<RewardId> {
    if let QueryKind::Reward(reward) = query.kind { Some(reward) } else { None }
}

impl Store<'_> {
    /// `[predicate < 0]`.
    pub fn negative(&mut self, predicate: Term) -> Built {
        let below = self.relate(Comparison::Lt, predicate, Term::ZERO)?;
        self.form(Form::If, &[below, Term::ONE, Term::ZERO])
    }
}
