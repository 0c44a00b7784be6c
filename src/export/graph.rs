//! The sets of states that labels and properties need. They depend on the graph alone.

use fixedbitset::FixedBitSet;

use crate::mdp::{ChoiceId, Mdp, StateId};

/// A model with its edges reversed.
pub(super) struct Graph<'a> {
    mdp: &'a Mdp,
    owners: Vec<StateId>,
    /// Where the choices that lead to each state start in `sources`, and where the last ones end.
    starts: Vec<u32>,
    sources: Vec<ChoiceId>,
}

impl<'a> Graph<'a> {
    pub fn new(mdp: &'a Mdp) -> Self {
        let mut starts = vec![0; mdp.state_count() + 1];
        for target in mdp.states().flat_map(|state| mdp.successors(state)) {
            starts[target.index()] += 1;
        }
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut owners = vec![StateId::INITIAL; mdp.choice_count()];
        let mut sources = vec![ChoiceId(0); mdp.branch_count()];
        for state in mdp.states() {
            for choice in mdp.choices(state) {
                owners[choice.index()] = state;
                for target in mdp.targets(choice) {
                    starts[target.index()] -= 1;
                    sources[starts[target.index()] as usize] = choice;
                }
            }
        }
        Self { mdp, owners, starts, sources }
    }

    /// The states that can reach neither the frontier nor a choice that earns.
    pub fn exhausted(&self, earns: impl Fn(ChoiceId) -> bool) -> FixedBitSet {
        let (mdp, mut exhausted) = (self.mdp, self.everything());
        let is_source = |&state: &StateId| mdp.is_frontier(state) || mdp.choices(state).any(&earns);
        let mut pending: Vec<_> = mdp.states().filter(is_source).collect();
        pending.iter().for_each(|state| exhausted.remove(state.index()));
        while let Some(state) = pending.pop() {
            for choice in self.sources(state) {
                let owner = self.owners[choice.index()];
                if exhausted[owner.index()] {
                    exhausted.remove(owner.index());
                    pending.push(owner);
                }
            }
        }
        exhausted
    }

    /// The states from which a controller can stay `within` for ever, taking only `allowed` choices.
    /// A choice without branches stays.
    pub fn staying(
        &self,
        mut within: FixedBitSet,
        allowed: impl Fn(ChoiceId) -> bool,
    ) -> FixedBitSet {
        let mdp = self.mdp;
        let mut open = FixedBitSet::with_capacity(mdp.choice_count());
        let choices = mdp.states().flat_map(|state| mdp.choices(state));
        open.extend(choices.filter(|&choice| allowed(choice)).map(ChoiceId::index));
        let is_stuck = |state, open: &FixedBitSet| !mdp.choices(state).any(|at| open[at.index()]);
        let is_out = |&state: &StateId| !within[state.index()] || is_stuck(state, &open);
        let mut pending: Vec<_> = mdp.states().filter(is_out).collect();
        pending.iter().for_each(|state| within.remove(state.index()));
        while let Some(state) = pending.pop() {
            for choice in self.sources(state) {
                let owner = self.owners[choice.index()];
                open.remove(choice.index());
                if within[owner.index()] && is_stuck(owner, &open) {
                    within.remove(owner.index());
                    pending.push(owner);
                }
            }
        }
        within
    }

    /// The states from which a run can go on `within` for ever, without earning for the query.
    pub fn idle(&self, within: FixedBitSet, query: Option<usize>) -> FixedBitSet {
        let earns = |choice| query.is_some_and(|query| self.mdp.earns(choice, query));
        self.staying(within, |choice| !self.mdp.targets(choice).is_empty() && !earns(choice))
    }

    pub fn everything(&self) -> FixedBitSet {
        let mut all = FixedBitSet::with_capacity(self.mdp.state_count());
        all.insert_range(..);
        all
    }

    fn sources(&self, state: StateId) -> &[ChoiceId] {
        &self.sources[self.starts[state.index()] as usize..self.starts[state.index() + 1] as usize]
    }
}

/// The largest part of a set that a controller can tell from the rest.
pub(super) fn observable_part(mut set: FixedBitSet, observations: &[u32]) -> FixedBitSet {
    let mut mixed = FixedBitSet::with_capacity(observations.len());
    mixed.extend(set.zeroes().map(|state| observations[state] as usize));
    for (state, &observation) in observations.iter().enumerate() {
        set.set(state, !mixed[observation as usize]);
    }
    set
}
