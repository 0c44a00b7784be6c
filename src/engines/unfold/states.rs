//! Numbers the successors of expanded states, one after the other, and queues the new ones.

use std::collections::BTreeMap;

use super::Extent;
use super::expansions::{Branch, Expansions, GROUP, Target};
use super::frontier::{Frontier, Waiting};
use super::store::Store;
use crate::base::budget::Limit;
use crate::base::stop::Stop;
use crate::mdp::{Mdp, StateId};
use crate::semantics::flow::{Flow, Location};

/// Each transition multiplies the mass by this, so that an endless path with probability 1 cannot starve
/// the other states.
const AGEING: f64 = 1.0 - 1.0 / 1024.0;

/// All states so far, and the queues of those that are not expanded.
pub(super) struct States {
    pub store: Store,
    pub frontier: Frontier,
    /// Final and diverging states that are not expanded yet. They go first, as they add no state.
    pub ended: Vec<Waiting>,
    /// The states at the greatest depth allowed, with their masses.
    pub too_deep: BTreeMap<StateId, f64>,
    /// The shortest known distance from the start, by state. It is kept only under a limit on depth.
    depths: Vec<u32>,
    extent: Extent,
    /// The number of branches of all expanded states.
    branches: usize,
}

impl States {
    pub fn new(flow: &Flow, extent: Extent) -> Self {
        let mut states = Self {
            store: Store::new(),
            frontier: Frontier::default(),
            ended: Vec::new(),
            too_deep: BTreeMap::new(),
            depths: Vec::new(),
            extent,
            branches: 0,
        };
        let start = [flow.entry.0];
        states.add(states.store.hash(&start), &start, 1.0, 0);
        states
    }

    #[inline]
    fn add(&mut self, hash: u32, words: &[u32], mass: f64, depth: u32) -> StateId {
        let state = self.store.insert(hash, words);
        self.depths.extend(self.extent.max_depth.map(|_| depth));
        self.wait(state, mass);
        state
    }

    /// Queues a state that is not expanded.
    #[inline]
    pub fn wait(&mut self, state: StateId, mass: f64) {
        if Location(self.store.get(state)[0]).is_final() {
            self.ended.push(Waiting { state, mass });
        } else if self.extent.max_depth.is_some_and(|most| self.depths[state.index()] >= most) {
            self.too_deep.insert(state, mass);
        } else {
            self.frontier.push(state, mass);
        }
    }

    /// Fills in the `sources` and `targets` of the expansions of `states`, as far as the limits allow.
    pub fn number(&mut self, states: &[Waiting], out: &mut Expansions) -> Result<(), Stop> {
        let (mut choice_start, mut branch_start) = (0, 0);
        if out.branches.len() >= GROUP {
            // Another core may have these parts of the hash table in its cache. Touching them all in one
            // short loop lets the cache misses overlap.
            out.branches
                .iter()
                .for_each(|it| _ = std::hint::black_box(it.target.guess(&self.store)));
        }
        for (&Waiting { state, mass }, expanded) in states.iter().zip(&out.states) {
            let choices = expanded.choices - std::mem::replace(&mut choice_start, expanded.choices);
            let end = out.choices[expanded.choices - 1].branches;
            let branches = &out.branches[std::mem::replace(&mut branch_start, end)..end];
            self.admit(branches, &out.words)?;
            self.branches += branches.len();
            let share = mass * AGEING / choices as f64;
            let depth = self.depths.get(state.index()).map_or(0, |depth| depth + 1);
            out.targets.extend(
                branches
                    .iter()
                    .map(|it| self.reach(&it.target, &out.words, share * it.chance, depth)),
            );
            out.sources.push(state);
        }
        out.stop.take().map_or(Ok(()), Err)
    }

    /// Fails if the branches of a state would take the model past its limit.
    fn admit(&self, branches: &[Branch], words: &[u32]) -> Result<(), Limit> {
        let most = self.extent.max_states.unwrap_or(usize::MAX).min(Mdp::CAPACITY);
        let room = most.saturating_sub(self.store.len());
        let new = branches.iter().filter_map(|branch| match &branch.target {
            Target::New { hash, place } => {
                Some(&words[place.clone()]).filter(|words| self.store.find(*hash, words).is_none())
            }
            Target::Known(_) => None,
        });
        let full = branches.len() > room && new.collect::<hashbrown::HashSet<_>>().len() > room;
        if full || self.branches >= Mdp::CAPACITY { Err(Limit::States) } else { Ok(()) }
    }

    /// The number of a target, which is added if it is new. If it is still waiting, its mass grows by
    /// `mass`.
    #[inline]
    fn reach(&mut self, target: &Target, words: &[u32], mass: f64, depth: u32) -> StateId {
        let state = match target {
            Target::Known(state) => *state,
            Target::New { hash, place } => match self.store.find(*hash, &words[place.clone()]) {
                Some(state) => state,
                None => return self.add(*hash, &words[place.clone()], mass, depth),
            },
        };
        self.frontier.add(state, mass);
        state
    }

    pub fn has_max_depth(&self) -> bool {
        self.extent.max_depth.is_some()
    }

    /// Lowers the depths of the states to which the newly `expanded` ones give a shorter path. Without
    /// this, a state that was first reached by a long path would never be expanded, though it lies
    /// within the limit.
    pub fn shorten(&mut self, expanded: impl Iterator<Item = StateId>, mdp: &Mdp) {
        let mut pending = std::collections::VecDeque::from_iter(expanded);
        while let Some(state) = pending.pop_front() {
            let depth = self.depths[state.index()] + 1;
            for &next in mdp.successors(state) {
                if depth < self.depths[next.index()] {
                    self.depths[next.index()] = depth;
                    pending.push_back(next);
                    if let Some(mass) = self.too_deep.remove(&next) {
                        self.wait(next, mass);
                    }
                }
            }
        }
    }
}
