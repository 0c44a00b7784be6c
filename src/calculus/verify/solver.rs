//! Looks for a belief and constants that satisfy a condition.

use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::cells::{CELLS, cells};
use super::encode::{MomentEncoding, SmtQuery, expectations};
use super::z3::{Reply, Z3};
use crate::base::stop::Stop;
use crate::calculus::wp::evaluate::ListedBelief;
use crate::calculus::wp::range::{Range, Ranges};
use crate::calculus::wp::store::{Atom, Built, CalculusError, Form, Node, Op, Store, Term};
use crate::lang::core::Comparison;

/// Z3's `rlimit` for checking a guess: about a second on a hard question.
pub(super) const BRIEF: u32 = 2_000_000;

/// If a condition contains a power, a solution with a number above this is not checked, since the exact
/// power could be huge.
const EXPONENT: u32 = 256;

/// Constants and a belief that satisfy a condition, as checked in exact arithmetic without Z3.
#[derive(Clone, Debug)]
pub(crate) struct Example {
    pub constants: Vec<RBig>,
    pub belief: ListedBelief,
}

#[derive(Clone, Debug)]
pub(crate) enum Found {
    /// No belief and constants satisfy the condition, so its negation is proved.
    Nothing,
    Example(Example),
    Unknown(String),
}

pub(crate) struct BeliefSolver {
    z3: Z3,
    /// What is known of the free constants.
    pub assumptions: Term,
    /// Each with the work that Z3 was allowed.
    answers: HashMap<(Term, Ranges), PastAnswer>,
}

struct PastAnswer {
    found: Found,
    /// The work that Z3 was allowed. An unknown answer is asked for again when more is allowed.
    work: u32,
}

impl Example {
    pub fn value(&self, store: &Store<'_>, predicate: Term) -> RBig {
        store.evaluate(predicate, &self.belief, &self.constants)
    }
}

impl BeliefSolver {
    pub fn new(z3: Z3, store: &mut Store<'_>) -> Built<Self> {
        let assumptions =
            store.program.assumptions.iter().try_fold(Term::ONE, |all, assumption| {
                store.guard(&assumption.item).and_then(|holds| store.form(Form::And, &[all, holds]))
            })?;
        Ok(Self { z3, assumptions, answers: HashMap::new() })
    }

    /// Searches for a belief within the ranges, and constants within the assumptions, that satisfy a
    /// condition. `work` is Z3's `rlimit`.
    pub fn find(
        &mut self,
        store: &mut Store<'_>,
        condition: Term,
        ranges: &Ranges,
        work: u32,
    ) -> Built<Found> {
        let condition = store.form(Form::And, &[condition, self.assumptions])?;
        let condition = store.narrow(condition, ranges)?;
        let key = (condition, ranges.clone());
        if let Some(PastAnswer { found: known, work: allowed }) = self.answers.get(&key)
            && (*allowed >= work || !matches!(known, Found::Unknown(_)))
        {
            return Ok(known.clone());
        }
        let found = match condition {
            Term::ZERO => Found::Nothing,
            Term::ONE => Found::Example(Example {
                constants: vec![RBig::ZERO; store.program.free.len()],
                belief: vec![(ranges.iter().map(Range::least).collect(), RBig::ONE)],
            }),
            _ => self.ask(store, condition, ranges, work)?,
        };
        self.answers.insert(key, PastAnswer { found: found.clone(), work });
        Ok(found)
    }

    /// Searches for a belief on which `high` is below `low`.
    pub fn below(
        &mut self,
        store: &mut Store<'_>,
        [high, low]: [Term; 2],
        ranges: &Ranges,
        work: u32,
    ) -> Built<Found> {
        let below =
            if high == low { Term::ZERO } else { store.relate(Comparison::Lt, high, low)? };
        self.find(store, below, ranges, work)
    }

    fn ask(
        &self,
        store: &mut Store<'_>,
        condition: Term,
        ranges: &[Range],
        work: u32,
    ) -> Built<Found> {
        let expectations = expectations(store, condition);
        let Some(cells) = cells(store, &expectations, ranges)? else {
            return Ok(Found::Unknown(format!(
                "the hidden states fall into more than {CELLS} cases"
            )));
        };
        for moments in [MomentEncoding::Bounded, MomentEncoding::Exact] {
            let question = SmtQuery::new(store, condition, &expectations, &cells, ranges, moments);
            let reply =
                self.z3.check(&question.assertions, &question.unknowns, work, &store.budget);
            let values = match reply.map_err(CalculusError::Refused)? {
                Reply::Unsatisfiable => return Ok(Found::Nothing),
                Reply::Satisfiable(values) => values,
                Reply::Unknown(reason) => return Ok(Found::Unknown(reason)),
                Reply::Stopped(limit) => return Err(Stop::Limit(limit)),
            };
            let is_power =
                |&term: &Term| matches!(store.node(term), Node::Atom(Atom::Call(Op::Power, _)));
            if values.iter().any(|it| *it > RBig::from(EXPONENT))
                && store.within(&[condition]).iter().any(is_power)
            {
                break;
            }
            match question
                .decode(&values)
                .filter(|example| example.value(store, condition).is_one())
            {
                Some(example) => return Ok(Found::Example(example)),
                None if question.is_relaxed => {}
                None => break,
            }
        }
        Ok(Found::Unknown("Z3's counterexample does not hold in exact arithmetic".to_owned()))
    }
}
