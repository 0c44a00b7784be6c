//! Exact beliefs, and what `sample`, `observe` and `Ex` do to them.
//!
//! A belief consists of the values of the known variables, and of independent factors over the others. A factor is a
//! vector of positive integer weights over a shared [`Support`](support::Support). For given supports, a statement is
//! a sparse integer matrix, a [`Kernel`](kernel::Kernel), which is built once. `docs/internals/beliefs.md` has the
//! design.

mod encode;
mod expect;
mod filter;
mod interned;
mod kernel;
mod law;
mod matrix;
mod rows;
mod snapshot;
mod split;
mod support;
mod tables;
mod update;
mod weights;
mod working;
mod workspace;

pub(crate) use encode::{SoleFactor, push_coprime, read_weights};
pub(crate) use snapshot::{Belief, Factor};
pub(crate) use tables::Tables;
pub(crate) use weights::Word;
pub(crate) use working::WorkingBelief;
pub(crate) use workspace::{Prepared, Scratch, Workspace};

use crate::base::stop::Stop;
use crate::lang::core::faults::Fault;
use crate::semantics::flow::eval::EvalError;

impl Stop {
    /// Turns a failed evaluation into a stop. `explain` adds the place in the program to a fault that has none.
    fn of(failure: Stop<EvalError>, explain: impl FnOnce(Fault) -> Self) -> Self {
        match failure {
            Stop::Error(EvalError::Unplaced(fault)) => explain(fault),
            Stop::Error(EvalError::Placed(error)) => error.into(),
            Stop::Limit(limit) => limit.into(),
        }
    }
}

impl From<Stop> for Stop<EvalError> {
    fn from(stop: Stop) -> Self {
        stop.map(EvalError::Placed)
    }
}
