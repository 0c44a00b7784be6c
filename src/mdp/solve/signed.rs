//! The optimal expected value of gains minus losses, and a policy that attains it.
//!
//! [`shaping`](super::shaping) solves a problem in which no end component gains. If none loses, it
//! solves the negated problem.

use std::cell::Cell;

use super::policy::{MemorylessPolicy, policy};
use super::shaping::exactly;
use super::{Effort, Method, Objective, exact};
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::Fuel;
use crate::base::number::{Bounds, Exact, Precision, Rational, from_relaxed, to_relaxed};
use crate::mdp::{Mdp, StateId};

/// A question about the rewards of one query less those of another.
#[derive(Clone, Copy)]
pub(crate) struct Difference<'a> {
    pub mdp: &'a Mdp,
    pub gains: usize,
    pub losses: usize,
    pub objective: Objective,
    /// Bounds on the difference from a state without choices.
    pub frontier: &'a (dyn Fn(StateId) -> Bounds + Sync),
}

/// Why a [`Difference`] has no bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unsolved {
    /// A controller can gain for ever and one can lose for ever, which shaping cannot handle.
    MixedCycles,
    /// The value depends on a controller whose expected gains and losses are both infinite.
    Undefined,
}

/// What is known of a [`Difference`] at the initial state.
pub(crate) struct NetValue {
    pub bounds: Bounds,
    /// The value, if it is finite and was found.
    pub exact: Option<Rational>,
}

/// A policy, and the inner bound that it attains.
pub(crate) struct Attained {
    pub policy: MemorylessPolicy,
    pub bound: f64,
}

impl Difference<'_> {
    /// Bounds the difference, and spends `effort` on its exact value. If shaping gives no finite upper
    /// bound, it is tried on the negated problem too.
    pub fn solve(
        &self,
        precision: Precision,
        method: Method,
        effort: Option<Effort>,
        budget: &Budget,
    ) -> Result<Result<NetValue, Unsolved>, Limit> {
        let is_undefined = Cell::new(false);
        let solve = |it: &Difference<'_>| {
            it.shaped(precision, method, budget, |shaped, problem, solution| {
                is_undefined.set(
                    is_undefined.get() || shaped.may_cancel_for_ever(problem, solution, budget),
                );
                let effort = effort.filter(|_| !shaped.unbounded);
                let cost = effort.and_then(|it| exact(problem, solution, it, budget).ok()?);
                let value = match cost {
                    Some(Exact::Finite(cost)) => {
                        from_relaxed(exactly(shaped.potential[0]) - to_relaxed(&cost), budget).ok()
                    }
                    _ => None,
                };
                Ok(NetValue { bounds: shaped.value(solution), exact: value })
            })
        };
        let direct = solve(self)?;
        let negated = match &direct {
            Some(found) if found.bounds.upper < f64::INFINITY => None,
            _ => self.negated(solve)?,
        };
        Ok(match (direct, negated) {
            _ if is_undefined.get() => Err(Unsolved::Undefined),
            (direct, Some(NetValue { bounds, exact })) => {
                let bounds = bounds.negated().meet(direct.map_or(Bounds::ANY, |it| it.bounds));
                Ok(NetValue { bounds, exact: exact.map(|value| -value) })
            }
            (Some(direct), None) => Ok(direct),
            (None, None) => Err(Unsolved::MixedCycles),
        })
    }

    /// The best policy that shaping finds. There is none if some end component gains and some end
    /// component loses.
    pub fn policy(
        &self,
        precision: Precision,
        method: Method,
        budget: &Budget,
    ) -> Result<Option<Attained>, Limit> {
        let solve = |it: &Difference<'_>| {
            it.shaped(precision, method, budget, |shaped, problem, solution| {
                solution.stopped.filter(|&limit| limit != Limit::Rounding).map_or(Ok(()), Err)?;
                let MemorylessPolicy { choices, optimal } = policy(problem, solution, budget)?;
                let choices = shaped.original(&choices, &mut Fuel::unlimited(budget))?;
                let policy = MemorylessPolicy { choices, optimal: optimal && !shaped.unbounded };
                Ok(Attained { policy, bound: it.objective.inner(shaped.value(solution)) })
            })
        };
        let direct = solve(self)?;
        if direct.as_ref().is_some_and(|found| found.policy.optimal) {
            return Ok(direct);
        }
        let negated = self.negated(solve)?.map(|it| Attained { bound: -it.bound, ..it });
        if negated.as_ref().is_some_and(|found| found.policy.optimal) {
            return Ok(negated);
        }
        let both = direct.into_iter().chain(negated);
        Ok(both.reduce(
            |best, next| if self.objective.prefers(next.bound, best.bound) { next } else { best },
        ))
    }

    /// Solves for the losses less the gains, with the other objective.
    fn negated<T>(&self, solve: impl FnOnce(&Difference<'_>) -> T) -> T {
        solve(&Difference {
            mdp: self.mdp,
            gains: self.losses,
            losses: self.gains,
            objective: self.objective.opposite(),
            frontier: &|state| (self.frontier)(state).negated(),
        })
    }
}
