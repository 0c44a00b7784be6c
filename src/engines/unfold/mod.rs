//! Unfolds the reachable beliefs of a program into a belief MDP, expanding the likeliest states first.
//!
//! A state is a location and a belief. It is stored as 32-bit *words*: the location, and then the
//! encoded belief. Not every statement gets a state. A transition runs on until it starts another round
//! of a loop, is about to branch a second time, or ends.
//!
//! The states that are reached but not expanded are the *frontier*. An unfolding without one is
//! *closed*.

mod controller;
mod difference;
mod expand;
mod expansions;
mod frontier;
mod grow;
mod plan;
mod policy;
mod size;
mod solver;
mod states;
mod store;
#[cfg(test)]
mod tests;
mod transitions;

use std::sync::{Mutex, PoisonError};

use crate::base::budget::Budget;
use crate::lang::core::VarId;
use crate::mdp::{Mdp, StateId};
use crate::semantics::belief::{Belief, Scratch, Tables, Workspace};
use crate::semantics::flow::{Flow, Instruction, Location};
use expand::Expander;
use expansions::Expansions;
use frontier::Waiting;
use states::States;
use transitions::Transitions;
pub(crate) use {controller::Traced, policy::PolicySearch, solver::start};

/// After [`Unfolding::focus`], a state keeps this fraction of its old priority, so that none waits for
/// ever.
const UNFOCUSED: f64 = 1.0 / 64.0;
/// The work that is counted for each state, besides a unit for each word of its belief.
const PER_STATE: usize = 80;

/// The limits on the size of an unfolding.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extent {
    pub max_states: Option<usize>,
    /// States this many transitions from the start are not expanded.
    pub max_depth: Option<u32>,
}

/// What a choice of a state stands for.
#[derive(Clone, Debug)]
pub(crate) struct Label<'f> {
    /// The name of the option, if the state has a `choose`.
    pub option: Option<&'f str>,
    /// For each branch, the value that it observed, as the program would write it.
    pub seen: Vec<String>,
}

/// The part of a belief MDP that has been explored so far.
pub(crate) struct Unfolding<'f> {
    tables: Tables<'f>,
    states: States,
    transitions: Transitions,
    plans: plan::Plans,
    /// The work that the last batch took for each of its states.
    per_expansion: u64,
    /// A buffer for each parallel task of a batch.
    outputs: Vec<Expansions>,
    pool: ScratchPool,
}

impl<'f> Unfolding<'f> {
    pub fn new(flow: &'f Flow, extent: Extent) -> Self {
        Self {
            tables: Tables::new(flow),
            states: States::new(flow, extent),
            transitions: Transitions::new(flow.program.queries.len()),
            plans: plan::Plans::default(),
            per_expansion: 0,
            outputs: Vec::new(),
            pool: ScratchPool::default(),
        }
    }

    pub fn flow(&self) -> &'f Flow {
        self.tables.flow
    }

    pub fn mdp(&self) -> &Mdp {
        &self.transitions.mdp
    }

    /// Whether every state is expanded.
    pub fn is_closed(&self) -> bool {
        self.states.frontier.len() + self.states.too_deep.len() + self.states.ended.len() == 0
    }

    /// The number of states that wait to be expanded.
    pub fn frontier_size(&self) -> usize {
        self.states.frontier.len()
    }

    /// A rough estimate of the chance to reach the frontier, at no cost.
    pub fn frontier_mass(&self) -> f64 {
        self.states.frontier.mass()
    }

    /// The number of words in all beliefs so far.
    pub fn words(&self) -> usize {
        self.states.store.size() + self.tables.size()
    }

    /// The work of exploring so far, which is the same on every machine. If few beliefs share a support, most of it goes into
    /// compiling statements.
    pub fn work(&self) -> u64 {
        (PER_STATE * (self.states.store.len() - 1) + self.words() + self.tables.work()) as u64
    }

    #[inline]
    pub fn location(&self, state: StateId) -> Location {
        Location(self.states.store.get(state)[0])
    }

    pub fn belief(&self, state: StateId) -> Belief {
        self.tables.belief(&self.states.store.get(state)[1..])
    }

    /// The variables that are certain in [`Self::belief`], with their values. This does not decode the
    /// weights.
    pub fn known(&self, state: StateId) -> impl Iterator<Item = (VarId, u64)> {
        self.tables.known(&self.states.store.get(state)[1..])
    }

    /// The number of joint values in the belief of a state.
    pub fn joint_size(&self, state: StateId) -> usize {
        self.tables.joint_size(&self.states.store.get(state)[1..])
    }

    /// The `choose` whose options are the choices of an expanded state, in their order.
    pub fn choose(&self, state: StateId) -> Option<Location> {
        Some(self.transitions.chooses[state.index()]).filter(|&location| location != Location::EXIT)
    }

    /// A label for each choice of a state. Labels are not stored, so this expands the state again.
    pub fn labels(&self, state: StateId) -> Vec<Label<'f>> {
        if self.mdp().is_frontier(state) {
            return Vec::new();
        }
        let mut out = Expansions::default();
        self.expand(state, &Budget::default(), &mut out);
        let options = self.choose(state).map(|choose| &self.flow()[choose].instruction);
        let mut start = 0;
        let labels = out.choices.iter().enumerate().map(|(index, choice)| {
            let branches =
                &out.branches[std::mem::replace(&mut start, choice.branches)..choice.branches];
            let seen = choice.observe.iter().flat_map(|&at| {
                branches.iter().map(move |branch| self.flow().show_seen(at, branch.seen))
            });
            let option = match options {
                Some(Instruction::Choose { options }) => Some(options[index].0.as_str()),
                _ => None,
            };
            Label { option, seen: seen.collect() }
        });
        labels.collect()
    }

    /// Reorders the frontier so that the states with many `visits` are expanded first. `visits` is
    /// indexed by state.
    pub fn focus(&mut self, visits: &[f64]) {
        self.states.frontier.reweigh(|state, mass| visits[state.index()] + UNFOCUSED * mass);
    }

    /// Expands one state statement by statement, without a plan, and leaves the model as it is.
    fn expand(&self, state: StateId, budget: &Budget, out: &mut Expansions) {
        self.pool.lend(|scratch| {
            let workspace = &mut Workspace::new(&self.tables, scratch, budget);
            let expander = Expander::new(self.flow(), &self.states.store, out);
            expander.expand_all(workspace, None, &[Waiting { state, mass: 0.0 }]);
        });
    }
}

/// Working memory for expansions that is not in use. It holds about one [`Scratch`] for each thread.
#[derive(Default)]
struct ScratchPool(Mutex<Vec<Scratch>>);

impl ScratchPool {
    fn lend(&self, work: impl FnOnce(&mut Scratch)) {
        let idle = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut scratch = idle().pop().unwrap_or_default();
        work(&mut scratch);
        idle().push(scratch);
    }

    /// A scratch for a caller that has the pool to itself, and so needs no lock.
    #[inline]
    fn first(&mut self) -> &mut Scratch {
        let idle = self.0.get_mut().unwrap_or_else(PoisonError::into_inner);
        idle.resize_with(idle.len().max(1), Scratch::default);
        &mut idle[0]
    }
}
