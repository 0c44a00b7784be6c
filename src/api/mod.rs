//! The library: a typed request and a typed result for every command.
//!
//! This is the only layer that uses both the symbolic and the explicit engines.

#[path = "../tasks/worlds/mod.rs"]
mod actual;
pub(crate) mod cassandra;
mod constants;
#[path = "../tasks/policy.rs"]
pub(crate) mod controller;
#[path = "../tasks/crosscheck/mod.rs"]
pub(crate) mod crosscheck;
#[path = "../tasks/deploy/mod.rs"]
pub(crate) mod deploy;
#[path = "../tasks/distribution.rs"]
pub(crate) mod distribution;
#[path = "../tasks/estimate.rs"]
mod estimate;
#[path = "../tasks/explain.rs"]
pub(crate) mod explain;
mod export;
#[path = "../tasks/mc.rs"]
pub(crate) mod mc;
pub(crate) mod model;
#[path = "../tasks/overview.rs"]
pub(crate) mod overview;
pub(crate) mod program;
pub(crate) mod question;
#[path = "../tasks/rewrite/mod.rs"]
mod rewrite;
#[path = "../tasks/saved_policy/mod.rs"]
pub(crate) mod saved_policy;
#[path = "../tasks/simulate.rs"]
pub(crate) mod simulate;
#[path = "../tasks/sweep.rs"]
mod sweep;
#[path = "../tasks/termination.rs"]
mod termination;
#[path = "../tasks/tune/mod.rs"]
pub(crate) mod tune;
#[path = "../tasks/vectors.rs"]
pub(crate) mod vectors;
#[path = "../tasks/verify/mod.rs"]
pub(crate) mod verify;
#[path = "../tasks/wp.rs"]
pub(crate) mod wp;

pub(crate) use model::Model;

/// Values of constants, by name.
pub(crate) type Constants = Vec<(String, crate::base::number::Rational)>;
