//! The sets of states that labels and properties need. They depend on the graph alone.

use fixedbitset::FixedBitSet;

use crate::base::budget::Budget;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::mdp::graph::{NONE, Predecessors};
use crate::mdp::{ChoiceId, Mdp, StateId};

/// Computes sets of states of one model.
pub(super) struct StateSets<'a> {
    mdp: &'a Mdp,
    predecessors: Predecessors<'a, Mdp>,
}

/// Runs an analysis without limits. It takes linear time, and a model that a limit has cut off still needs its labels.
fn to_the_end<T>(analysis: impl FnOnce(&mut Fuel) -> Result<T, Stop<Spent>>) -> T {
    Budget::unlimited(|budget| Stop::allow(analysis(&mut Fuel::unlimited(budget))))
        .expect("unlimited fuel does not run out")
}

impl<'a> StateSets<'a> {
    pub fn new(mdp: &'a Mdp) -> Self {
        Self { mdp, predecessors: to_the_end(|fuel| Predecessors::new(mdp, fuel)) }
    }

    /// The states that can reach neither the frontier nor a choice that earns.
    pub fn exhausted(&self, earns: impl Fn(ChoiceId) -> bool) -> FixedBitSet {
        let mdp = self.mdp;
        let is_goal = |state| mdp.is_frontier(state) || mdp.choices(state).any(&earns);
        // Only the states that get a choice matter here, not which choice they get.
        let mut policy: Vec<_> =
            mdp.states().map(|state| if is_goal(state) { 0 } else { NONE }).collect();
        to_the_end(|fuel| self.predecessors.attract(&mut policy, |_| true, fuel));
        self.select(|state| policy[state.index()] == NONE)
    }

    /// The states from which a controller can stay `within` for ever, taking only `allowed` choices.
    /// A choice without branches counts as staying.
    pub fn staying(&self, within: &FixedBitSet, allowed: impl Fn(ChoiceId) -> bool) -> FixedBitSet {
        let mdp = self.mdp;
        let mut alive = FixedBitSet::with_capacity(mdp.choice_count());
        let states = mdp.states().filter(|state| within[state.index()]);
        let choices = states.flat_map(|state| mdp.choices(state));
        alive.extend(choices.filter(|&choice| allowed(choice)).map(ChoiceId::index));
        to_the_end(|fuel| self.predecessors.prune(&mut alive, fuel));
        self.select(|state| mdp.choices(state).any(|choice| alive[choice.index()]))
    }

    /// The states from which a run can go on `within` a set for ever, without earning for the query.
    pub fn idle(&self, within: &FixedBitSet, query: Option<usize>) -> FixedBitSet {
        let earns = |choice| query.is_some_and(|query| self.mdp.earns(choice, query));
        self.staying(within, |choice| !self.mdp.targets(choice).is_empty() && !earns(choice))
    }

    pub fn everything(&self) -> FixedBitSet {
        let mut all = FixedBitSet::with_capacity(self.mdp.state_count());
        all.insert_range(..);
        all
    }

    fn select(&self, wanted: impl Fn(StateId) -> bool) -> FixedBitSet {
        let mut set = FixedBitSet::with_capacity(self.mdp.state_count());
        set.extend(self.mdp.states().filter(|&state| wanted(state)).map(StateId::index));
        set
    }
}

/// The largest subset that is a union of whole observations, so that a controller can tell whether it is in it.
pub(super) fn observable_part(mut set: FixedBitSet, observations: &[u32]) -> FixedBitSet {
    let mut mixed = FixedBitSet::with_capacity(observations.len());
    mixed.extend(set.zeroes().map(|state| observations[state] as usize));
    for (state, &observation) in observations.iter().enumerate() {
        set.set(state, !mixed[observation as usize]);
    }
    set
}
