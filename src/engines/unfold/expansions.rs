//! The buffer in which a thread collects the choices, branches and rewards of the states that it expands.

use std::ops::Range;

use dashu_int::UBig;
use fixedbitset::FixedBitSet;

use super::store::{LONG_STATE, Store};
use crate::base::stop::Stop;
use crate::lang::controller::Node;
use crate::mdp::StateId;
use crate::semantics::flow::Location;

/// This many states or branches are fetched from memory together, so that their cache misses overlap.
pub(super) const GROUP: usize = 32;

/// The state that a branch leads to.
pub(super) enum Target {
    Known(StateId),
    /// A state that may not be in the store yet. `place` is where its words lie in [`Expansions::words`].
    New {
        hash: u32,
        place: Range<usize>,
    },
}

impl Target {
    /// The target whose words have just been appended to `words`, from `start` on. A long one is looked up in
    /// the store at once, so that copies of it do not pile up.
    #[inline]
    pub fn new(store: &Store, words: &mut Vec<u32>, start: usize) -> Self {
        let hash = store.hash(&words[start..]);
        if words.len() - start > LONG_STATE
            && let Some(state) = store.find(hash, &words[start..])
        {
            words.truncate(start);
            return Self::Known(state);
        }
        Self::New { hash, place: start..words.len() }
    }

    /// For a new target, a stored state with the same hash.
    #[inline]
    pub fn guess(&self, store: &Store) -> Option<StateId> {
        if let Self::New { hash, .. } = self { store.guess(*hash) } else { None }
    }
}

pub(super) struct Branch {
    pub target: Target,
    /// Its probability is this weight over the total weight of its choice.
    pub weight: UBig,
    /// Roughly its probability, for the order of the frontier.
    pub chance: f64,
    /// The value that was observed, or 0 if the choice has no `observe`.
    pub seen: u64,
}

/// What one choice earns for one query. The fraction need not be in lowest terms.
#[derive(Clone)]
pub(super) struct Reward {
    pub query: usize,
    pub numerator: UBig,
    pub denominator: UBig,
}

/// Where a choice's branches and rewards end in [`Expansions`], and the `observe` at which it branches.
pub(super) struct Choice {
    pub branches: usize,
    pub rewards: usize,
    pub observe: Option<Location>,
}

/// Where a state's choices end, and the `choose` that they come from.
pub(super) struct Expanded {
    pub choices: usize,
    pub choose: Option<Location>,
}

/// The successors of some states, in flat arrays that are reused from batch to batch. The alignment
/// keeps the buffers of two threads off one cache line.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Expansions {
    pub states: Vec<Expanded>,
    pub choices: Vec<Choice>,
    pub branches: Vec<Branch>,
    pub rewards: Vec<Reward>,
    /// The words of the new targets.
    pub words: Vec<u32>,
    /// The states whose successors have been numbered.
    pub sources: Vec<StateId>,
    /// For each branch of `sources`, the number of its target.
    pub targets: Vec<StateId>,
    /// Why the expansion stopped before the last state, if it did.
    pub stop: Option<Stop>,
    /// The locations that trails record. If the set has no capacity, no trails are kept.
    pub traced: FixedBitSet,
    /// The trail of each branch.
    pub trails: Vec<Trail>,
    /// A reusable buffer for the key under which a plan is looked up.
    pub key: Vec<u32>,
}

impl Expansions {
    /// Turns the new targets that are in the store already into known ones. Each stage is a short loop
    /// of its own, so that its cache misses overlap.
    pub fn look_up(&mut self, store: &Store) {
        for group in self.branches.chunks_mut(GROUP) {
            let mut guesses = [None; GROUP];
            for (guess, branch) in guesses.iter_mut().zip(&*group) {
                *guess = branch.target.guess(store);
            }
            store.preload(guesses.iter().flatten().copied());
            for (guess, Branch { target, .. }) in guesses.into_iter().zip(group) {
                if let (Some(state), Target::New { place, .. }) = (guess, &*target)
                    && store.get(state) == &self.words[place.clone()]
                {
                    *target = Target::Known(state);
                }
            }
        }
    }
}

/// What one run does at each traced statement, as controller nodes with one edge and no target.
pub(super) type Trail = Vec<Node<Location>>;
