//! The states that follow the exit and the frontier, and the variables that a listed model shows.
//!
//! In the solver's MDP a run ends at a choice without branches, or on the frontier. The tools need a
//! next state, so those lead to sinks, which come last. There is one for each final valuation.

use dashu_int::UBig;
use dashu_int::ops::BitTest;
use hashbrown::HashMap;
use pblimp_exporters::{Fraction, Variable};
use smallvec::SmallVec;

use super::fusion::liveness;
use super::names;
use super::plan::Plan;
use super::state::Space;
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::Fuel;
use crate::base::number::{fraction, natural, to_ubig};
use crate::lang::core::VarId;
use crate::mdp::{ChoiceId, Mdp, StateId};
use crate::semantics::flow::{Flow, Location};

/// The most joint values of hidden variables that are drawn from a final belief.
const MOST_DRAWN: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Sink {
    Done,
    Cut,
    /// The program has terminated, and has the label of this query. That happens with a probability proportional to the
    /// post: see [`Encoding::Probability`](super::plan::Encoding::Probability).
    Won(usize),
}

pub(super) struct Sinks {
    /// The sinks. The list starts with one of each kind, in which all variables are 0.
    pub all: Vec<Sink>,
    /// The branches of the states at the exit. If none are listed, each such state leads to the first sink.
    branches: Vec<ToSink>,
    /// Where the branches of each state start, and where the last one's end.
    starts: Vec<usize>,
    pub variables: Vec<Variable>,
    /// The values of the variables in each state, and then in each sink.
    values: Vec<i32>,
}

/// A branch from the exit to a sink, by its index in [`Sinks::all`].
pub(super) struct ToSink {
    pub sink: usize,
    pub chance: Fraction,
}

/// Final values of hidden variables, which have the probability `weight / total`.
struct Draw {
    values: SmallVec<[(VarId, u64); 4]>,
    weight: UBig,
    total: UBig,
}

impl Sinks {
    /// No values are stored if `shows_variables` is false. A variable whose values are too large for the tools is left
    /// out.
    pub fn new(
        flow: &Flow,
        space: &Space,
        plan: &Plan,
        shows_variables: bool,
        budget: &Budget,
    ) -> Result<Self, Limit> {
        let ends = [Sink::Done].into_iter().chain(plan.has_frontier.then_some(Sink::Cut));
        let all = ends.chain(plan.as_probabilities().map(|(query, _)| Sink::Won(query))).collect();
        let (branches, starts, variables, values) = Default::default();
        let mut sinks = Self { all, branches, starts, variables, values };
        if !shows_variables && plan.scale == 0 {
            return Ok(sinks);
        }
        let (mdp, reader) = (space.mdp(), Reader::new(flow, space, shows_variables, budget)?);
        let width = reader.shown.len();
        budget.reserve(((4 * width + size_of::<usize>()) * mdp.state_count()) as u64)?;
        sinks.values = vec![0; width * (mdp.state_count() + sinks.all.len())];
        let zeros = SmallVec::<[i32; 8]>::from_elem(0, width);
        let mut known: HashMap<_, _> =
            sinks.all.iter().map(|&sink| (sink, zeros.clone())).zip(0..).collect();
        let (mut fits, mut fuel) = (vec![true; width], Fuel::unlimited(budget));
        let mut put = |row: &mut [i32], variable: VarId, stored: u64| {
            let Ok(column) = reader.shown.binary_search(&variable) else { return };
            let value = i32::try_from(flow.program.variable(variable).number(stored));
            let value = value.ok().filter(|value| value.unsigned_abs() < 1 << 30);
            fits[column] &= value.is_some();
            row[column] = value.unwrap_or(0);
        };
        for state in mdp.states() {
            fuel.charge(16 + width)?;
            sinks.starts.push(sinks.branches.len());
            let row = &mut sinks.values[state.index() * width..][..width];
            reader.each_certain(state, |variable, stored| put(row, variable, stored));
            let Some(exit) =
                mdp.choices(state).next().filter(|_| space.location(state) == Location::EXIT)
            else {
                continue;
            };
            let (row, draws) = (SmallVec::<[i32; 8]>::from_slice(row), reader.draws(state));
            for (sink, numerator, denominator) in endings(mdp, exit, plan) {
                for Draw { values, weight, total } in &draws {
                    fuel.charge(16 + width + (denominator.bit_len() + total.bit_len()) / 8)?;
                    let mut row = row.clone();
                    values.iter().for_each(|&(variable, stored)| put(&mut row, variable, stored));
                    let place = *known.entry((sink, row)).or_insert_with_key(|(sink, row)| {
                        sinks.values.extend(row);
                        sinks.all.push(*sink);
                        sinks.all.len() - 1
                    });
                    let chance = Fraction::new(&numerator * weight, &denominator * total);
                    sinks.branches.push(ToSink { sink: place, chance });
                }
            }
        }
        sinks.starts.push(sinks.branches.len());
        if fits.contains(&false) {
            let mut columns = fits.iter().cycle();
            sinks.values.retain(|_| columns.next() == Some(&true));
        }
        let names = names::variables(&flow.program);
        let kept: Vec<_> =
            reader.shown.iter().zip(fits).filter_map(|(id, fits)| fits.then_some(id)).collect();
        for (column, variable) in kept.iter().enumerate() {
            let values = sinks.values.iter().skip(column).step_by(kept.len());
            let (low, high) = values.fold((0, 0), |(low, high), &it| (it.min(low), it.max(high)));
            sinks
                .variables
                .push(Variable { name: names[variable.index()].clone(), range: low..=high });
        }
        Ok(sinks)
    }

    /// The index of the first sink of a kind.
    pub fn first(&self, sink: Sink) -> usize {
        self.all.iter().take_while(|&&other| other != sink).count()
    }

    /// The branches of a state at the exit, if they have been listed.
    #[inline]
    pub fn exits(&self, state: StateId) -> Option<&[ToSink]> {
        let ends = self.starts.get(state.index()..state.index() + 2)?;
        Some(&self.branches[ends[0]..ends[1]])
    }

    #[inline]
    pub fn valuation(&self, state: usize) -> &[i32] {
        &self.values[state * self.variables.len()..][..self.variables.len()]
    }
}

/// The kinds of sink that a choice at the exit leads to, each with the numerator and the denominator of its probability.
fn endings(mdp: &Mdp, exit: ChoiceId, plan: &Plan) -> Vec<(Sink, UBig, UBig)> {
    let chance = |(query, _)| {
        let (numerator, denominator) = mdp.reward(exit, query);
        (Sink::Won(query), fraction(&numerator, &(denominator * plan.scale)))
    };
    let mut kinds: Vec<_> = plan.as_probabilities().map(chance).collect();
    if kinds.is_empty() {
        return vec![(Sink::Done, UBig::ONE, UBig::ONE)];
    }
    kinds.push((Sink::Done, kinds.iter().fold(natural(1), |rest, won| rest - &won.1)));
    kinds.retain(|kind| kind.1 != natural(0));
    kinds.iter().map(|(sink, it)| (*sink, to_ubig(it.numer()), to_ubig(it.denom()))).collect()
}

/// Reads the variables of states.
struct Reader<'a> {
    flow: &'a Flow,
    space: &'a Space<'a>,
    /// By location: the variables to show that are live there.
    live: Vec<Vec<VarId>>,
    /// The variables that any state shows, sorted.
    shown: Vec<VarId>,
}

impl<'a> Reader<'a> {
    /// A belief gives a hidden variable no single value. So the final values are drawn from the belief at the exit,
    /// unless there are more than [`MOST_DRAWN`] joint values.
    fn new(
        flow: &'a Flow,
        space: &'a Space<'a>,
        shows_variables: bool,
        budget: &Budget,
    ) -> Result<Self, Limit> {
        let (mut live, mut is_met, mut can_draw) =
            (liveness(flow), vec![false; flow.nodes.len()], true);
        let mut fuel = Fuel::unlimited(budget);
        for state in space.mdp().states() {
            let at = space.location(state);
            is_met[at.index()] = shows_variables;
            if let (Space::Beliefs(unfolding), Location::EXIT, true) = (space, at, can_draw) {
                fuel.charge(16)?;
                can_draw = unfolding.joint_size(state) <= MOST_DRAWN;
            }
        }
        for (at, live) in flow.locations().zip(&mut live) {
            let has_hidden =
                matches!(space, Space::States(_)) || (at == Location::EXIT && can_draw);
            live.retain(|&id| {
                let variable = flow.program.variable(id);
                is_met[at.index()] && !variable.auxiliary && (has_hidden || !variable.hidden)
            });
        }
        let mut shown = live.concat();
        shown.sort_unstable();
        shown.dedup();
        Ok(Self { flow, space, live, shown })
    }

    /// Calls `visit` with each stored value that a state shows.
    fn each_certain(&self, state: StateId, mut visit: impl FnMut(VarId, u64)) {
        let live = self.live[self.space.location(state).index()].iter().copied();
        match self.space {
            Space::States(product) => {
                live.for_each(|id| visit(id, product.values(state)[id.index()]))
            }
            Space::Beliefs(unfolding) => {
                let mut known = unfolding.known(state).peekable();
                for id in live.filter(|&id| !self.flow.program.variable(id).hidden) {
                    while known.next_if(|it| it.0 < id).is_some() {}
                    visit(id, known.next_if(|it| it.0 == id).map_or(0, |it| it.1));
                }
            }
        }
    }

    /// The joint values of the hidden variables that are drawn on the way from a state at the exit to a sink.
    fn draws(&self, state: StateId) -> Vec<Draw> {
        let live = self.live[Location::EXIT.index()].iter().copied();
        let mut hidden = live.filter(|&id| self.flow.program.variable(id).hidden).peekable();
        let surely = |values| vec![Draw { values, weight: UBig::ONE, total: UBig::ONE }];
        let (Space::Beliefs(unfolding), Some(_)) = (self.space, hidden.peek()) else {
            return surely(SmallVec::new());
        };
        let belief = unfolding.belief(state);
        let known = |id| {
            belief.known.binary_search_by_key(&id, |it| it.0).map_or(0, |at| belief.known[at].1)
        };
        belief.factors.iter().fold(
            surely(hidden.map(|id| (id, known(id))).collect()),
            |draws, factor| {
                let (sum, mut joint) = (factor.total(), Vec::new());
                for Draw { values, weight, total } in draws {
                    joint.extend(factor.rows().map(|(row, share)| {
                        let drawn = factor.variables.iter().copied().zip(row.iter().copied());
                        Draw {
                            values: values.iter().copied().chain(drawn).collect(),
                            weight: &weight * share,
                            total: &total * &sum,
                        }
                    }));
                }
                joint
            },
        )
    }
}
