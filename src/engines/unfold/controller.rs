//! The unfolding as a controller, whose memory is the belief.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::Unfolding;
use super::expansions::Expansions;
use crate::base::budget::{Budget, Limit};
use crate::base::number::fraction;
use crate::base::stop::Stop;
use crate::lang::controller::{Action, Memory, Node};
use crate::lang::core::Quantity;
use crate::mdp::{ChoiceId, StateId};
use crate::semantics::flow::Location;

/// The nodes of a controller that follows an unfolding.
pub(crate) struct Traced {
    pub nodes: Vec<Node<Location>>,
    /// The limit that left some of them undecided, if one did.
    pub stopped: Option<Limit>,
}

impl Unfolding<'_> {
    /// A controller node for each statement that a run passes and that `is_traced`, which must hold for
    /// every `observe` and `choose`.
    ///
    /// The nodes of one state lead to those of the next by a *jump*: an observation at
    /// [`Location::DIVERGE`] with one edge. With a `policy`, which is indexed by state, its choices are
    /// taken; without one, every option is offered. After a limit, the remaining states are undecided.
    pub fn controller(
        &self,
        policy: Option<&[Option<ChoiceId>]>,
        is_traced: impl Fn(Location) -> bool,
        budget: &Budget,
    ) -> Traced {
        let (mdp, mut pending) = (self.mdp(), VecDeque::from([(StateId::INITIAL, 0)]));
        let mut nodes = vec![Node::new(self.flow().entry, Action::Undecided)];
        let mut firsts: HashMap<_, _> = pending.iter().copied().collect();
        let mut out = Expansions::default();
        self.flow()
            .locations()
            .filter(|&at| is_traced(at))
            .for_each(|at| out.traced.grow_and_insert(at.index()));
        // Trails are kept only if the set has some capacity, and they are needed even if nothing is
        // traced.
        out.traced.grow(1);
        while let Some((state, first)) = pending.pop_front() {
            let is_taken = |at| policy.is_none_or(|choices| choices[state.index()] == Some(at));
            let Some(choice) = mdp.choices(state).find(|&at| is_taken(at)) else { continue };
            self.expand(state, budget, &mut out);
            if let Some(Stop::Limit(limit)) =
                budget.check().err().map(Stop::from).or(out.stop.take())
            {
                return Traced { nodes, stopped: Some(limit) };
            }
            nodes[first].action = Action::End;
            if self.location(state) == Location::EXIT && is_traced(Location::EXIT) {
                let posts = self.flow().posts();
                let number = |(numerator, denominator)| fraction(&numerator, &denominator);
                let post =
                    |(query, _)| (query, Quantity::number(number(mdp.reward(choice, query))));
                nodes[first].action = Action::Exit(posts.map(post).collect());
            }
            let branches =
                mdp.choices(state).flat_map(|at| mdp.targets(at).iter().map(move |&to| (at, to)));
            let trails = out.trails.drain(..).zip(branches);
            for (trail, (_, target)) in trails.filter(|(_, (at, _))| is_taken(*at)) {
                let last = trail
                    .into_iter()
                    .fold(first, |at, step| merge(&mut nodes, at, step, policy.is_none()));
                let next = *firsts.entry(target).or_insert_with(|| {
                    pending.push_back((target, nodes.len()));
                    nodes.push(Node::new(self.location(target), Action::Undecided));
                    nodes.len() - 1
                });
                nodes[last] = Node::new(Location::DIVERGE, Action::Observe(vec![(0, next)]));
            }
        }
        Traced { nodes, stopped: None }
    }

    /// For each branch of a choice, what a run does at each `observe`, `choose` and reward on the way.
    pub fn trails(
        &self,
        state: StateId,
        choice: ChoiceId,
        budget: &Budget,
    ) -> Result<Vec<Vec<Node<Location>>>, Stop> {
        let mut out = Expansions::default();
        out.traced.grow(self.flow().nodes.len());
        out.traced.insert_range(..);
        self.expand(state, budget, &mut out);
        out.stop.map_or(Ok(()), Err)?;
        let choices =
            self.mdp().choices(state).flat_map(|at| self.mdp().targets(at).iter().map(move |_| at));
        Ok(out
            .trails
            .into_iter()
            .zip(choices)
            .filter_map(|(trail, at)| (at == choice).then_some(trail))
            .collect())
    }
}

/// Adds one step of a trail at node `at`, and returns the node after it. Trails share their nodes up to
/// the `choose` or `observe` at which they part, and those that part at a `choose` must come in the
/// order of its options. With `is_open`, a `choose` offers all its options.
fn merge(
    nodes: &mut Vec<Node<Location>>,
    at: Memory,
    step: Node<Location>,
    is_open: bool,
) -> Memory {
    let new = nodes.len();
    let next = match (&mut nodes[at].action, &step.action) {
        (Action::Observe(edges), Action::Observe(seen)) => {
            let (value, _) = seen[0];
            match edges.binary_search_by_key(&value, |&(value, _)| value) {
                Ok(place) => edges[place].1,
                Err(place) => {
                    edges.insert(place, (value, new));
                    new
                }
            }
        }
        (Action::Offer(nexts), &Action::Take { option, .. }) => {
            nexts.resize(option + 1, new);
            nexts[option]
        }
        (Action::End, action) => {
            let offers = is_open && matches!(action, Action::Take { .. });
            let action = if offers { Action::Offer(vec![new]) } else { action.map(|_| new) };
            nodes[at] = Node { action, ..step };
            new
        }
        (known, _) => known.successors().next().expect("a node within a trail has a successor"),
    };
    nodes.extend((next == new).then(|| Node::new(Location::DIVERGE, Action::End)));
    next
}
