//! Searches for a certificate: a rule for each loop that the checker will accept. Nothing here is trusted.

use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::checker::{Certificate, Origin, Rule};
use super::solver::{BRIEF, BeliefSolver, Example, Found};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::calculus::wp::calculus::{Attempt, Calculus, Loop, LoopRule};
use crate::calculus::wp::infer::has_invariant;
use crate::calculus::wp::store::{Built, CalculusError, Form, Term};
use crate::lang::core::{Arith, Comparison, Guard, StatementId, Value};

/// How often the number in a guess is raised to answer a counterexample.
const RAISES: usize = 6;

/// How much work a proof may take. It is counted, not timed, so the verdict is the same on every machine.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// A `while^n` is unrolled if that takes no more parts than this.
    pub unrolled_parts: usize,
    /// Whether the ranges in a bounded loop may rest on the number of its rounds.
    pub counts_rounds: bool,
    /// Z3's `rlimit` for a written invariant or a claim.
    pub z3: u32,
}

impl Default for Effort {
    fn default() -> Self {
        Self { unrolled_parts: 500_000, counts_rounds: true, z3: 30_000_000 }
    }
}

/// What an invariant is guessed to be where the guard holds. Elsewhere it is the post.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Guess {
    Bound,
    PostPlusNumber,
    PostPlusBound,
    Number,
    /// The post, plus a number for each step that a counter is below its limit.
    PostPlusSteps,
}

impl Guess {
    pub const ALL: [Self; 5] =
        [Self::Bound, Self::PostPlusNumber, Self::PostPlusBound, Self::Number, Self::PostPlusSteps];
}

/// Why the search for a proof found no upper bound.
#[derive(Clone)]
pub(crate) enum NoBound {
    /// The written invariant I fails on the example, where its value `invariant` is below `least`. That
    /// is 0 if `negative`, and Φ(I) otherwise.
    NotInductive { at: Span, example: Example, invariant: RBig, least: RBig, negative: bool },
    /// The written invariant here could be neither proved nor refuted, for this reason.
    Undecided(Span, String),
    /// None of the guesses is an invariant of this loop.
    NoInvariant(Span),
    /// The checker does not accept what the search has found.
    Rejected,
    /// The chance of the evidence is not shown to be above 0, or not found exactly where that is needed.
    Evidence,
}

pub(super) struct Induction<'s> {
    solver: &'s mut BeliefSolver,
    effort: Effort,
    /// The right side of the claim, from which some guesses are built.
    bound: Option<Term>,
    /// The guess that is tried first.
    first: Guess,
    /// The k of k-induction.
    depth: u32,
    use_written: bool,
    /// Whether another loop's invariant was guessed. Then a counterexample to a written one may be due to that guess.
    guessed: bool,
    /// The predicate that was found for each loop and post.
    results: HashMap<(StatementId, Term), Term>,
    pub certificate: Certificate,
    pub no_bound: Option<NoBound>,
}

impl<'a> LoopRule<'a> for Induction<'_> {
    fn pre(&mut self, calculus: &mut Calculus<'a>, of: Loop<'a>, post: Term) -> Built {
        let key = (of.statement.id(), post);
        if let Some(&known) = self.results.get(&key) {
            return Ok(known);
        }
        let (rule, pre) = if let Some(written) = of.invariant.filter(|_| self.use_written) {
            let invariant = calculus.store.predicate(&written.item)?;
            let invariant = self.written(calculus, of, post, invariant, written.span)?;
            let steps = if of.bound.is_none() { self.depth - 1 } else { 0 };
            let pre = (0..steps).try_fold(invariant, |it, _| calculus.phi(of, post, it, self))?;
            (Rule::Induction { invariant, origin: Origin::Written, steps }, pre)
        } else if let Some(pre) = self.unrolled(calculus, of, post)? {
            (Rule::Iterate, pre)
        } else if let Some(exact) = self.exact(calculus, of, post)? {
            exact
        } else {
            let invariant = self.guess(calculus, of, post)?;
            (Rule::Induction { invariant, origin: Origin::Guessed, steps: 0 }, invariant)
        };
        self.certificate.insert(key, rule);
        self.results.insert(key, pre);
        Ok(pre)
    }
}

/// The counter and the limit of a comparison `counter < limit` that the guard implies.
fn counting(guard: &Guard) -> Option<(&Value, &Value)> {
    let parts = match guard {
        Guard::All(parts) => return parts.iter().find_map(counting),
        Guard::Holds(Value::All(parts)) => &parts[..],
        Guard::Holds(value) => std::slice::from_ref(value),
        _ => return None,
    };
    parts.iter().find_map(|part| match part {
        Value::Compare(Comparison::Lt, low, high) => Some((&**low, &**high)),
        _ => None,
    })
}

/// Turns a refusal or an excess of size into `None`, since another rule may still apply.
fn optional<T>(result: Built<T>) -> Built<Option<T>> {
    match result {
        Err(Stop::Error(CalculusError::TooLarge | CalculusError::Refused(_))) => Ok(None),
        result => result.map(Some),
    }
}

impl<'s> Induction<'s> {
    pub fn new(
        solver: &'s mut BeliefSolver,
        effort: Effort,
        bound: Option<Term>,
        first: Guess,
        depth: u32,
    ) -> Self {
        let (results, certificate, no_bound, use_written, guessed) =
            (HashMap::new(), HashMap::new(), None, true, false);
        Self {
            solver,
            effort,
            bound,
            first,
            depth,
            use_written,
            guessed,
            results,
            certificate,
            no_bound,
        }
    }

    /// Ignores the written invariants, which are about the query, when something else is measured, such
    /// as the chance of a fault.
    pub fn ignoring_written(self) -> Self {
        Self { use_written: false, ..self }
    }

    fn fail<T>(&mut self, no_bound: NoBound) -> Built<T> {
        self.no_bound = Some(no_bound);
        Err(CalculusError::Unproved.into())
    }

    fn unrolled<'a>(
        &mut self,
        calculus: &mut Calculus<'a>,
        of: Loop<'a>,
        post: Term,
    ) -> Built<Option<Term>> {
        let parts = self.effort.unrolled_parts;
        let (_, counts) = calculus.tests(of)?;
        if of.bound.is_none() || counts.greatest() > parts as u64 {
            return Ok(None);
        }
        let trial = Attempt { the_loop: of.statement.id(), is_side_condition: !self.use_written };
        if calculus.too_large_to_unroll.contains(&trial) {
            return Ok(None);
        }
        let most = calculus.store.lower_allowance(parts);
        let pre = calculus.bounded(of, post, self);
        calculus.store.restore_allowance(most);
        calculus
            .too_large_to_unroll
            .extend(matches!(pre, Err(Stop::Error(CalculusError::TooLarge))).then_some(trial));
        optional(pre)
    }

    /// The least fixed point of Φ, if a short iteration reaches it. For a bounded loop, it serves only
    /// if it also passes as an invariant.
    fn exact<'a>(
        &mut self,
        calculus: &mut Calculus<'a>,
        of: Loop<'a>,
        post: Term,
    ) -> Built<Option<(Rule, Term)>> {
        if self.use_written && has_invariant(of.statement) {
            return Ok(None);
        }
        let Some(fixed) = optional(calculus.fixed_point(of, post))?.flatten() else {
            return Ok(None);
        };
        if of.bound.is_none() {
            return Ok(Some((Rule::Iterate, fixed)));
        }
        for least in [calculus.phi_above(of, post, fixed, self)?, Term::ZERO] {
            let Found::Nothing = self.below(calculus, of, [fixed, least], BRIEF)? else {
                return Ok(None);
            };
        }
        Ok(Some((Rule::Induction { invariant: fixed, origin: Origin::Guessed, steps: 0 }, fixed)))
    }

    /// A belief at the head of a loop on which the first predicate is below the second.
    fn below(
        &mut self,
        calculus: &mut Calculus<'_>,
        of: Loop<'_>,
        sides: [Term; 2],
        work: u32,
    ) -> Built<Found> {
        let head = calculus.head(of);
        self.solver.below(&mut calculus.store, sides, &head, work)
    }

    fn written<'a>(
        &mut self,
        calculus: &mut Calculus<'a>,
        of: Loop<'a>,
        post: Term,
        invariant: Term,
        at: Span,
    ) -> Built {
        let invariant = calculus.store.narrow(invariant, &calculus.head(of))?;
        let phi = calculus.phi(of, post, invariant, self)?;
        let work = if self.guessed { BRIEF } else { self.effort.z3 };
        for (least, negative) in [(phi, false), (Term::ZERO, true)] {
            match self.below(calculus, of, [invariant, least], work)? {
                Found::Nothing => {}
                Found::Unknown(reason) => return self.fail(NoBound::Undecided(at, reason)),
                Found::Example(_) if self.guessed && !negative => {
                    let reason = "it does not hold with the invariants guessed for the other loops";
                    return self.fail(NoBound::Undecided(at, reason.to_owned()));
                }
                Found::Example(example) => {
                    let [invariant, least] =
                        [invariant, least].map(|it| example.value(&calculus.store, it));
                    return self.fail(NoBound::NotInductive {
                        at,
                        example,
                        invariant,
                        least,
                        negative,
                    });
                }
            }
        }
        Ok(invariant)
    }

    fn guess<'a>(&mut self, calculus: &mut Calculus<'a>, of: Loop<'a>, post: Term) -> Built {
        self.guessed = true;
        let first = self.first;
        for guess in
            [first].into_iter().chain(Guess::ALL.into_iter().filter(|&other| other != first))
        {
            let store = &mut calculus.store;
            let (inside, unit) = match (guess, self.bound) {
                (Guess::Bound, Some(bound)) => (bound, None),
                (Guess::PostPlusBound, Some(bound)) => (store.sum(post, bound)?, None),
                (Guess::PostPlusNumber, _) => (post, Some(Term::ONE)),
                (Guess::Number, _) => (Term::ZERO, Some(Term::ONE)),
                (Guess::PostPlusSteps, _)
                    if let Some((counter, limit)) = counting(&of.guard.item) =>
                {
                    let (counter, limit) = (store.value(counter)?, store.value(limit)?);
                    (post, Some(store.on_naturals(Arith::Sub, limit, counter)?))
                }
                _ => continue,
            };
            match self.attempt(calculus, of, post, inside, unit) {
                Ok(Some(invariant)) => return Ok(invariant),
                // An inner loop has no invariant for this guess.
                Ok(None) | Err(Stop::Error(CalculusError::Unproved)) => {}
                Err(stop) => return Err(stop),
            }
        }
        self.fail(NoBound::NoInvariant(of.statement.span))
    }

    /// Tries the invariant that is `inside` where the guard holds. After each counterexample, it adds
    /// the multiple of `unit` that should remove that counterexample, and tries again.
    fn attempt<'a>(
        &mut self,
        calculus: &mut Calculus<'a>,
        of: Loop<'a>,
        post: Term,
        mut inside: Term,
        unit: Option<Term>,
    ) -> Built<Option<Term>> {
        for _ in 0..RAISES {
            let [invariant, phi] = self.deepened(calculus, of, post, inside)?;
            let (example, unit) = match self.below(calculus, of, [invariant, phi], BRIEF)? {
                Found::Example(example) if let Some(unit) = unit => (example, unit),
                Found::Nothing => {
                    let negative = self.below(calculus, of, [invariant, Term::ZERO], BRIEF)?;
                    return Ok(matches!(negative, Found::Nothing).then_some(invariant));
                }
                _ => break,
            };
            // The shortfall Φ(I) − I on the example is assumed to be linear in the multiple of `unit`,
            // and extrapolated to 0.
            let raised = calculus.store.sum(inside, unit)?;
            let raised = self.deepened(calculus, of, post, raised)?;
            let store = &mut calculus.store;
            let [now, then] = [[invariant, phi], raised]
                .map(|[i, phi]| example.value(store, phi) - example.value(store, i));
            if then >= now {
                break;
            }
            let more =
                store.constant(&now / (&now - then)).and_then(|it| store.product(it, unit))?;
            inside = store.sum(inside, more)?;
        }
        Ok(None)
    }

    /// Reduces k-induction to induction. Returns J and Φ(J) for J = Ψᵏ⁻¹(I), where Ψ(X) = min(Φ(X), I).
    /// I is k-inductive if and only if J is inductive.
    fn deepened<'a>(
        &mut self,
        calculus: &mut Calculus<'a>,
        of: Loop<'a>,
        post: Term,
        inside: Term,
    ) -> Built<[Term; 2]> {
        let guess = calculus.around(of, inside, post)?;
        let mut invariant = guess;
        for _ in 1..self.depth {
            let phi = calculus.phi_above(of, post, invariant, self)?;
            invariant = calculus.store.form(Form::Min, &[phi, guess])?;
        }
        Ok([invariant, calculus.phi_above(of, post, invariant, self)?])
    }
}
