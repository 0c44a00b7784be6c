//! Written invariants, once proved, as upper bounds on the states of an explicit engine.
//!
//! A state has no values for its dead variables. Any values will do that make it a belief for which the
//! proof holds: one within the ranges, from which no run goes wrong. `docs/internals/calculus.md` has the argument.

use dashu_ratio::RBig;
use hashbrown::HashMap;

use crate::base::budget::Budget;
use crate::base::number::{Bounds, from_fast};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::calculus::verify::{Effort, Guess, NoBound, Proof, Prover, Z3};
use crate::calculus::wp::evaluate;
use crate::calculus::wp::infer::has_invariant;
use crate::calculus::wp::range::{Range, Ranges};
use crate::calculus::wp::store::{Built, CalculusError, Store, Term};
use crate::engines::interface::{Goal, Invariants, StateBounds};
use crate::lang::core::{Program, Statement, StatementKind, VarId, walk};
use crate::mdp::solve::Objective;
use crate::semantics::belief::Belief;
use crate::semantics::flow::{Flow, Instruction, Location, Node};

/// A belief gets no bound if the variables that the bound reads have more joint values than this.
const JOINT_VALUES: usize = 1 << 16;

/// What is proved at one location.
struct Bound {
    /// An upper bound on wp. It holds for each belief that is within the ranges, and on which all of `faults` are 0.
    predicate: Term,
    /// Upper bounds on the chances that statements go wrong later in the run.
    faults: Vec<Term>,
    reads: Vec<VarId>,
    ranges: Ranges,
}

/// The bounds on one query, by location.
struct Proved<'f> {
    store: Store<'f>,
    at: Vec<Option<Bound>>,
}

impl Invariants for Flow {
    fn prove(
        &self,
        goal: Goal,
        budget: &Budget,
    ) -> Result<Option<Box<dyn StateBounds + '_>>, String> {
        let program = &self.program;
        if !program.body.iter().any(has_invariant) {
            return Ok(None);
        }
        let reason = match prove(self, goal, budget) {
            Ok(Ok(proved)) => return Ok(Some(Box::new(proved))),
            Ok(Err(reason)) => reason,
            Err(Stop::Error(CalculusError::Refused(error))) if error.span().is_none() => {
                return Err(format!("the invariant is not used: {}", error.message()));
            }
            Err(stop) => program.report(stop.diagnostic()).summaries().remove(0),
        };
        Err(format!("the invariant is not used for {}: {reason}", program.queries[goal.query].name))
    }
}

fn prove<'f>(flow: &'f Flow, goal: Goal, budget: &Budget) -> Built<Result<Proved<'f>, String>> {
    let (program, maximise) = (&flow.program, goal.objective != Some(Objective::Min));
    let (query, z3) = (&program.queries[goal.query], Z3::from_environment());
    let mut prover = Prover::new(program, query, maximise, &z3, budget)?;
    // States within a bounded loop get bounds only if the loop gets an invariant, so the first attempt does not unroll it.
    let is_bounded = |it: &StatementKind| matches!(it, StatementKind::While { bound, rounds, .. } if bound.is_some() || rounds.is_some());
    let mut found = Err(String::new());
    if program.find(is_bounded).is_some() {
        prover.effort = Effort { unrolled_parts: 0, counts_rounds: false, ..Effort::default() };
        found = attempt(&mut prover).unwrap_or(found);
        prover.effort = Effort::default();
    }
    let proof = match if found.is_ok() { found } else { attempt(&mut prover)? } {
        Ok(proof) => proof,
        Err(reason) => return Ok(Err(reason)),
    };
    let (Prover { calculus, safety, .. }, statements) = (prover, by_span(program));
    let bound = |node: &Node| {
        let id = starting_at(node, &statements)?.id();
        let at = |proof: &Proof| proof.bounds.get(&id).copied();
        let (predicate, faults) = (at(&proof)?, safety.iter().map(at).collect::<Option<Vec<_>>>()?);
        let reads = faults.iter().chain([&predicate]).flat_map(|&it| calculus.store.variables(it));
        let ranges = calculus.ranges.heads.get(&id).or(calculus.ranges.before.get(&id))?.clone();
        Some(Bound { predicate, reads: reads.collect(), faults, ranges })
    };
    Ok(Ok(Proved { at: flow.nodes.iter().map(bound).collect(), store: calculus.store }))
}

/// A proof, or the reason why there is none.
fn attempt(prover: &mut Prover<'_>) -> Built<Result<Proof, String>> {
    // A proof that ignores the declared ranges bounds the runs that keep them too.
    if !prover.unproved(true)?.is_empty()
        && let Some(unproved) = prover.unproved(false)?.first()
    {
        return Ok(Err(format!("cannot rule out that {}", unproved.obligation.fault())));
    }
    let sources = &prover.calculus.store.program.sources;
    Ok(prover.bound(None, Guess::PostPlusNumber, 1)?.map_err(|failure| match failure {
        NoBound::NotInductive { at, .. } => {
            format!("on line {} it is not inductive; `pblimp verify` shows why", sources.line(at))
        }
        NoBound::Undecided(at, why) => format!("on line {}, {why}", sources.line(at)),
        NoBound::NoInvariant(at) => format!("the loop on line {} has none", sources.line(at)),
        NoBound::Rejected | NoBound::Evidence => "the checker rejects the proof".to_owned(),
    }))
}

/// The statements with each span. An `if` has that of its first guard, as its node does.
fn by_span(program: &Program) -> HashMap<Span, Vec<&Statement>> {
    let mut statements = HashMap::<_, Vec<_>>::new();
    walk::statements(&program.body, &mut |statement| match &statement.kind {
        StatementKind::If { cases, .. } => {
            // Every guard is entered, so that a span which two guards share counts as ambiguous.
            cases
                .iter()
                .for_each(|case| statements.entry(case.0.span).or_default().push(statement));
        }
        _ => statements.entry(statement.span).or_default().push(statement),
    });
    statements
}

/// The statement that starts at a node, or the loop whose head it is, if only one fits.
fn starting_at<'p>(
    node: &Node,
    statements: &HashMap<Span, Vec<&'p Statement>>,
) -> Option<&'p Statement> {
    let candidates = statements.get(&node.span)?;
    let statement = match candidates[..] {
        _ if node.loop_head.is_some() => {
            let mut loops =
                candidates.iter().filter(|it| matches!(it.kind, StatementKind::While { .. }));
            return loops.next().copied().filter(|_| loops.next().is_none());
        }
        [only] => only,
        _ => return None,
    };
    let fits = match (&statement.kind, &node.instruction) {
        (StatementKind::If { cases, .. }, Instruction::Branch { .. }) => {
            cases[0].0.span == node.span
        }
        (StatementKind::Assign { .. }, Instruction::Assign { .. })
        | (StatementKind::Sample { .. }, Instruction::Sample { .. })
        | (StatementKind::Observe { .. }, Instruction::Observe { .. })
        | (StatementKind::Choose { .. }, Instruction::Choose { .. })
        | (StatementKind::Reward { .. }, Instruction::Reward { .. }) => true,
        _ => false,
    };
    fits.then_some(statement)
}

impl StateBounds for Proved<'_> {
    fn at(&self, location: Location, belief: &dyn Fn() -> Belief) -> Bounds {
        let upper = self.at[location.index()].as_ref().and_then(|bound| {
            let belief = bound.complete(&belief())?;
            let value = |&term: &Term| self.store.evaluate(term, &belief, &[]);
            bound.faults.iter().all(|it| value(it).is_zero()).then(|| value(&bound.predicate))
        });
        let upper = upper.map_or(f64::INFINITY, |value| Bounds::around(&from_fast(&value)).upper);
        Bounds { upper, ..Bounds::UNKNOWN }
    }
}

impl Bound {
    /// The joint belief over the variables that are read, if it is within the ranges. A dead variable
    /// shows as 0, and gets the least value of its range; so does a live one that is 0.
    fn complete(&self, belief: &Belief) -> Option<evaluate::ListedBelief> {
        let known = |(index, range): (u32, &Range)| match belief.value(VarId(index)) {
            0 => range.least(),
            value => value,
        };
        let mut joint =
            vec![((0..).zip(&*self.ranges).map(known).collect::<Vec<u64>>(), RBig::ONE)];
        for factor in
            belief.factors.iter().filter(|it| it.variables.iter().any(|v| self.reads.contains(v)))
        {
            if joint.len() * factor.weights.len() > JOINT_VALUES {
                return None;
            }
            let total = &RBig::from(factor.total());
            let extended = joint.iter().flat_map(|(state, chance)| {
                factor.rows().map(move |(row, weight)| {
                    let mut state = state.clone();
                    factor
                        .variables
                        .iter()
                        .zip(row)
                        .for_each(|(id, &value)| state[id.index()] = value);
                    (state, chance * RBig::from(weight.clone()) / total)
                })
            });
            joint = extended.collect();
        }
        let within = |state: &[u64], id: &VarId| {
            self.ranges[id.index()].includes(&Range::between(state[id.index()], state[id.index()]))
        };
        joint
            .iter()
            .all(|(state, _)| self.reads.iter().all(|id| within(state, id)))
            .then_some(joint)
    }
}
