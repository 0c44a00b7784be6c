//! The weakest-preexpectation calculus, and proofs by invariants.
//!
//! It shares only the core program with the engines, so their agreement is evidence that both are right.

pub(crate) mod verify;
pub(crate) mod wp;
