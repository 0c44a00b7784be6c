//! Copies numbered expansions into the MDP. That needs no belief, so it can run while the next batch is
//! expanded.

use super::expansions::{Expansions, Reward};
use crate::mdp::Mdp;
use crate::semantics::flow::Location;

/// The MDP under construction. The alignment keeps it off the cache lines that the expanding threads use
/// meanwhile.
#[repr(align(128))]
pub(super) struct Transitions {
    pub mdp: Mdp,
    /// By state, the `choose` that its choices come from, or [`Location::EXIT`] if there is none.
    pub chooses: Vec<Location>,
    /// The expansions that are numbered, but not copied yet.
    pub pending: Vec<Expansions>,
}

impl Transitions {
    pub fn new(queries: usize) -> Self {
        let mut start = Self { mdp: Mdp::new(queries), chooses: Vec::new(), pending: Vec::new() };
        start.catch_up(1);
        start
    }

    /// Copies the pending expansions into the MDP, which is first given `states` states.
    pub fn catch_up(&mut self, states: usize) {
        let Self { mdp, chooses, pending } = self;
        (mdp.state_count()..states).for_each(|_| _ = mdp.add_state());
        chooses.resize(states, Location::EXIT);
        for out in pending {
            let (mut choice_start, mut branch_start, mut reward_start) = (0, 0, 0);
            for (state, expanded) in out.sources.drain(..).zip(&out.states) {
                let choices =
                    std::mem::replace(&mut choice_start, expanded.choices)..expanded.choices;
                for choice in &out.choices[choices] {
                    let branches =
                        std::mem::replace(&mut branch_start, choice.branches)..choice.branches;
                    let weights = out.branches[branches.clone()].iter().map(|it| &it.weight);
                    let id =
                        mdp.add_choice(state, out.targets[branches].iter().copied().zip(weights));
                    let rewards =
                        std::mem::replace(&mut reward_start, choice.rewards)..choice.rewards;
                    for Reward { query, numerator, denominator } in &out.rewards[rewards] {
                        mdp.set_reward(id, *query, numerator, denominator);
                    }
                }
                chooses[state.index()] = expanded.choose.unwrap_or(Location::EXIT);
            }
        }
    }
}
