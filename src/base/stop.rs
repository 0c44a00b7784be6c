//! The one way in which long work ends without its result.

use super::budget::Limit;
use super::diagnostic::Diagnostic;

/// Why a computation stopped. Every computation can meet a limit; what else can go wrong is its `E`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop<E = Diagnostic> {
    /// The budget ran out. What has been shown so far still holds.
    Limit(Limit),
    Error(E),
}

impl<E> Stop<E> {
    /// Changes the error, and passes a limit on.
    pub fn map<F>(self, change: impl FnOnce(E) -> F) -> Stop<F> {
        match self {
            Self::Limit(limit) => Stop::Limit(limit),
            Self::Error(error) => Stop::Error(change(error)),
        }
    }
}

impl<E> From<Limit> for Stop<E> {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}

impl From<Diagnostic> for Stop {
    fn from(error: Diagnostic) -> Self {
        Self::Error(error)
    }
}
