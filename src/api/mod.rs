//! The library: a typed request and a typed result for every command.
//!
//! This is the only layer that uses both the symbolic and the explicit engines.

mod actual;
pub(crate) mod cassandra;
mod constants;
pub(crate) mod controller;
pub(crate) mod crosscheck;
pub(crate) mod deploy;
pub(crate) mod distribution;
mod estimate;
pub(crate) mod explain;
mod export;
pub(crate) mod mc;
pub(crate) mod model;
pub(crate) mod overview;
pub(crate) mod program;
pub(crate) mod question;
mod rewrite;
pub(crate) mod saved_policy;
pub(crate) mod simulate;
mod sweep;
mod termination;
pub(crate) mod tune;
pub(crate) mod vectors;
pub(crate) mod verify;
pub(crate) mod wp;

pub(crate) use model::Model;

/// Values of constants, by name.
pub(crate) type Constants = Vec<(String, crate::base::number::Rational)>;
