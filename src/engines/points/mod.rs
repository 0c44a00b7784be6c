//! The point-based engine, for programs with `choose`: see `docs/control.md`.
//!
//! `compile` lists the program's POMDP, and `model` keeps what is known out of the belief. `search` improves the `inner`
//! and the `outer` bound in doubles. Nothing that it finds is reported until `certify` has accepted it.

mod certificate;
mod certify;
mod compile;
mod compress;
mod evaluate;
mod inner;
mod interpolate;
mod model;
mod optimiser;
mod outer;
mod policy;
mod pomdp;
mod problem;
mod search;
mod simd;
mod solver;
#[cfg(test)]
pub(crate) mod tests;
mod trial;

pub(crate) use compile::{Compiler, Options};
pub(crate) use pomdp::Pomdp;
pub(crate) use solver::start;
