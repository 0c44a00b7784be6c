//! Proves upper bounds on wp for the all-zero start, for all values of the free constants.
//!
//! `induction` searches for invariants, and `checker` accepts or rejects them. Both ask Z3 about their
//! inequalities through `solver`. `prover` runs the steps of a proof. See `docs/internals/calculus.md`.

mod cells;
mod checker;
mod encode;
mod induction;
mod prover;
mod script;
mod solver;
#[cfg(test)]
mod tests;
mod z3;

pub(crate) use checker::{Origin, Proof, ProvedInvariant};
pub(crate) use induction::{Effort, Guess, NoBound};
pub(crate) use prover::{Prover, Unproved};
pub(crate) use solver::{Example, Found};
pub(crate) use z3::Z3;
