//! How an engine that rewrites the program gets answers for the result, without knowing the scheduler.

use super::{Enclosure, Options, Turn};
use crate::base::budget::Limit;
use crate::base::diagnostic::Diagnostic;
use crate::semantics::flow::Flow;

/// Answers the one query of a flow from scratch, within an engine's turn and about the given work.
/// An error is a fault of the program.
pub(crate) type SolveNested = fn(&Flow, &Options, u64, &Turn<'_>) -> Result<Nested, Diagnostic>;

/// The result of a [`SolveNested`].
pub(crate) struct Nested {
    pub enclosure: Enclosure,
    /// The limit that ended the run, if the precision was not met.
    pub limit: Option<Limit>,
    /// The size of the model that gave the bounds.
    pub states: usize,
    /// The work that all engines did.
    pub work: u64,
}
