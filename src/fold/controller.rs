//! A finished controller: a finite memory that makes the program's decisions without any belief.
//!
//! ```text
//! fold::controller(flow: &Flow, most_nodes: usize, budget: &Budget) -> Result<Controller, Unavailable>
//! ```
//!
//! gives the smallest one that it finds, with equivalent nodes merged. It has no undecided node if
//! such a controller is found within `most_nodes` and the budget. `Unavailable` is one of
//! `Fault(Diagnostic)` (a run-time error that a run really meets), `Inapplicable(String)` (a
//! one-line reason) and `Limit(Limit)`.
//!
//! To run a controller beside the program, start with node 0 as the memory and leave it unchanged
//! until the run reaches that node's location. There its [`Step`] gives the next memory. Every
//! `observe`, every `choose`, every guard that reads a belief and the exit have nodes.

use crate::check::tree::{Quantity, VarId};
use crate::flow::Location;

/// A place in [`Controller::nodes`].
pub(crate) type Memory = usize;

#[derive(Clone, Debug)]
pub(crate) struct Controller {
    /// Node 0 is the first that a run meets. All are reachable from it.
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub location: Location,
    /// The live observable variables that are not 0, sorted.
    pub observables: Vec<(VarId, u64)>,
    pub step: Step,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    /// At a guard that reads a belief: its truth for every belief that arrives here.
    Decide { holds: bool, next: Memory },
    /// At an `observe`: the next memory for each value that can be seen, in ascending order.
    Observe(Vec<(u64, Memory)>),
    /// At a `choose`: the next memory for each option.
    Choose(Vec<Memory>),
    /// At a reward whose amount tests a belief: the amount with those tests settled. It is linear
    /// in the belief, so it can be read in the true state. Other rewards have no node.
    Earn { amount: Quantity, next: Memory },
    /// At the exit: each post with its place among the queries, settled like an amount.
    Exit(Vec<(usize, Quantity)>),
    /// The run never meets another node: it diverges, or loops without observing. The location is
    /// [`Location::DIVERGE`]. Rewards may still be earned.
    Never,
    /// The beliefs that arrive here may not all behave alike. The controller ends here.
    Undecided,
}

impl Controller {
    /// Whether it makes every decision, and so behaves exactly as the program does.
    pub fn is_complete(&self) -> bool {
        self.nodes.iter().all(|node| node.step != Step::Undecided)
    }
}
