//! Accepts or rejects what the search for a proof proposes. Every upper bound comes from here.
//!
//! The checker trusts the rules of the calculus and the solver, and nothing that infers or guesses.
//! `docs/internals/calculus.md` has the argument.

mod ranges;

use hashbrown::HashMap;

use super::solver::{BeliefSolver, Found};
use crate::base::stop::Stop;
use crate::calculus::wp::calculus::{Calculus, Loop, LoopRule};
use crate::calculus::wp::store::{Built, CalculusError, Term};
use crate::calculus::wp::unroll::{Iterated, TRIAL_ROUNDS};
use crate::lang::core::StatementId;
use crate::lang::core::walk;
pub(super) use ranges::checked_ranges;

/// Where an invariant comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Written,
    Guessed,
    /// The least fixed point itself.
    Exact,
}

/// How a loop is to be bounded.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Unrolling, for `while^n` and `for`. For `while`, Φ is applied to 0 until nothing changes.
    Iterate,
    /// Park induction: I bounds the loop if I ≥ 0 and I ≥ Φ(I). Φ is then applied to I `steps` times,
    /// which may tighten the bound.
    Induction { invariant: Term, origin: Origin, steps: u32 },
}

/// The rule to use for each pair of a loop and a predicate after it. The checker trusts none of it.
pub(super) type Certificate = HashMap<(StatementId, Term), Rule>;

/// An invariant that has passed the check.
#[derive(Clone, Copy)]
pub(crate) struct ProvedInvariant {
    pub predicate: Term,
    pub origin: Origin,
}

/// What the checker has accepted.
pub(crate) struct Proof {
    /// An upper bound on wp on the all-zero start. It may depend on free constants, but on no
    /// variables.
    pub upper: Term,
    /// Whether `upper` is exactly wp, because all loops were bounded and unrolled. Only then is it
    /// valid for posts and rewards that can be negative.
    pub exact: bool,
    /// The invariant that was last used for each loop.
    pub invariants: HashMap<StatementId, ProvedInvariant>,
    /// For a statement, an upper bound on wp of the rest of the program, valid on all beliefs within
    /// the ranges before the statement (for a loop, at its head). Statements within unrolled or counted
    /// loops have none, since their value depends on the number of rounds that are left.
    pub bounds: HashMap<StatementId, Term>,
}

/// Checks a certificate, and returns the upper bound that it proves on what the calculus measures, or
/// `None` if it is rejected. The calculus must hold ranges from [`checked_ranges`].
pub(super) fn check(
    calculus: &mut Calculus<'_>,
    solver: &mut BeliefSolver,
    certificate: &Certificate,
    post: Term,
    work: u32,
) -> Built<Option<Proof>> {
    let (body, (invariants, unrolled)) = (&calculus.store.program.body, Default::default());
    let mut checker =
        Checker { solver, work, certificate, iterating: false, exact: true, invariants, unrolled };
    calculus.steps.clear();
    let upper = match calculus.block(body, post, &mut checker) {
        Err(Stop::Error(CalculusError::Unproved)) => return Ok(None),
        pre => calculus.at_start(pre?)?,
    };
    let Checker { invariants, unrolled, exact, .. } = checker;
    let mut bounds = std::mem::take(&mut calculus.steps);
    bounds.extend(invariants.iter().map(|(&id, invariant)| (id, invariant.predicate)));
    walk::statements(body, &mut |statement| {
        let id = statement.id();
        if unrolled.contains(&id) || calculus.ranges.counted.contains(&id) {
            let within = std::slice::from_ref(statement);
            walk::statements(within, &mut |inner| _ = bounds.remove(&inner.id()));
        }
    });
    Ok(Some(Proof { upper, exact, invariants, bounds }))
}

struct Checker<'s> {
    solver: &'s mut BeliefSolver,
    /// What Z3 may spend on one inequality.
    work: u32,
    certificate: &'s Certificate,
    /// Whether the least fixed point of an enclosing loop is being computed. An inner loop must then be
    /// calculated exactly too, and not bounded by an invariant.
    iterating: bool,
    exact: bool,
    invariants: HashMap<StatementId, ProvedInvariant>,
    unrolled: hashbrown::HashSet<StatementId>,
}

impl<'a> LoopRule<'a> for Checker<'_> {
    fn pre(&mut self, calculus: &mut Calculus<'a>, of: Loop<'a>, post: Term) -> Built {
        let id = of.statement.id();
        let rule = match self.iterating {
            true => Rule::Iterate,
            false => *self.certificate.get(&(id, post)).ok_or(CalculusError::Unproved)?,
        };
        self.exact &= matches!(rule, Rule::Iterate) && of.bound.is_some();
        match rule {
            Rule::Iterate if of.bound.is_some() => {
                self.unrolled.insert(id);
                self.invariants.remove(&id);
                calculus.bounded(of, post, self)
            }
            Rule::Iterate => {
                let outer = std::mem::replace(&mut self.iterating, true);
                let found = calculus.iterate(of, post, Term::ZERO, TRIAL_ROUNDS, self);
                self.iterating = outer;
                let Iterated { predicate: fixed, is_fixed_point: true } = found? else {
                    return Err(CalculusError::Unproved.into());
                };
                self.invariants
                    .insert(id, ProvedInvariant { predicate: fixed, origin: Origin::Exact });
                Ok(fixed)
            }
            // A bounded loop that has no tests left is worth 0. Φ(I) may be below 0, so it is no upper
            // bound.
            Rule::Induction { steps: 1.., .. } if of.bound.is_some() => {
                Err(CalculusError::Unproved.into())
            }
            Rule::Induction { invariant, origin, steps } => {
                let head = calculus.head(of);
                for least in [calculus.phi_above(of, post, invariant, self)?, Term::ZERO] {
                    let sides = [invariant, least];
                    let below = self.solver.below(&mut calculus.store, sides, &head, self.work)?;
                    let Found::Nothing = below else {
                        return Err(CalculusError::Unproved.into());
                    };
                }
                self.invariants.insert(id, ProvedInvariant { predicate: invariant, origin });
                (0..steps).try_fold(invariant, |bound, _| calculus.phi(of, post, bound, self))
            }
        }
    }
}
