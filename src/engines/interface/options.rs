//! How queries are to be answered.

use crate::base::number::Precision;
use crate::mdp::solve::{Method, Objective};

/// How the beliefs of a program become a finite model.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// Share the work between the engines that apply, by how fast their bounds narrow.
    #[default]
    Auto,
    /// List the reachable beliefs, likeliest first.
    Unfold,
    /// Find a finite controller that decides the guards as the beliefs do.
    Fold,
    /// Count as a reward the counters that only a post reads, and give that program to the other engines.
    Counters,
    /// With `choose`, bound the best value by alpha vectors and by points in the space of beliefs.
    Points,
    /// For few hidden states, bound the value on each cell of a partition of the beliefs.
    Cells,
    /// Move the probabilities of the hidden states forward through a log of findings, in rounded arithmetic.
    Filter,
}

/// How queries are to be answered. Start from the default and set what you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// For a program with `choose`, which controller to ask about. With none, both are answered.
    pub objective: Option<Objective>,
    /// Whether only an exact value will do.
    pub exact: bool,
    /// How close the bounds must be, unless `exact` is set.
    pub precision: Precision,
    /// The most states that an unfolding may have.
    pub max_states: Option<usize>,
    /// The most transitions from the start that an unfolding may follow.
    pub max_depth: Option<u32>,
    /// How the model is built.
    pub engine: Engine,
    /// How the cycles of the model are solved.
    pub method: Method,
}

impl Options {
    /// Whether at most three digits are asked for, so that a fraction would be of little use.
    pub(crate) fn is_coarse(&self) -> bool {
        !self.exact && self.precision.tolerance(1.0) >= 1e-3
    }
}
