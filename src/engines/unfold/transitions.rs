//! Copies numbered expansions into the MDP. That needs no belief, so it can go on beside the next batch.

use super::expand::Expansions;
use crate::mdp::Mdp;
use crate::semantics::flow::Location;

/// It is aligned so that it shares no cache line with what other threads use meanwhile.
#[repr(align(128))]
pub(super) struct Transitions {
    pub mdp: Mdp,
    /// By state. The exit stands for none.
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

    /// Adds what is pending, once so many states have been numbered.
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
                    for (query, numerator, denominator) in &out.rewards[rewards] {
                        mdp.set_reward(id, *query, numerator, denominator);
                    }
                }
                chooses[state.index()] = expanded.choose.unwrap_or(Location::EXIT);
            }
        }
    }
}
