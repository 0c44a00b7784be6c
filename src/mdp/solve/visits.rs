//! Rough expected numbers of visits, for heuristics and drawings. Nothing here is a bound.

use crate::base::budget::Budget;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::narrow;
use crate::base::stop::Stop;
use crate::mdp::components::Components;
use crate::mdp::{ChoiceId, Mdp, StateId};

/// A component is swept until only this fraction of the probability that entered it is still inside.
const LEFT: f64 = 1e-4;
/// The least and the greatest cap on the sweeps of a component. The cap keeps the visits finite where a
/// run never leaves.
const SWEEPS: std::ops::RangeInclusive<usize> = 100..=10_000;
/// Within [`SWEEPS`], the cap is set so that the sweeps follow about this many branches in all.
const WORK: usize = 20_000_000;
/// The cap on the visits in a row to one state.
const MOST_IN_A_ROW: f64 = 1e9;

/// The expected visits to each state from the initial one, under a choice for each state.
/// After a limit, the states not yet reached have 0.
pub(crate) fn visits(mdp: &Mdp, choices: &[Option<ChoiceId>], budget: &Budget) -> Vec<f64> {
    let mut visits = vec![0.0; mdp.state_count()];
    if !visits.is_empty() {
        spread(mdp, choices, &mut visits, &mut Fuel::unlimited(budget)).ok();
    }
    visits
}

fn spread(
    mdp: &Mdp,
    choices: &[Option<ChoiceId>],
    visits: &mut [f64],
    fuel: &mut Fuel,
) -> Result<(), Stop<Spent>> {
    let mut components = Components::new(visits.len(), 0..1, |state| {
        choices[state as usize].map_or(&[][..], |choice| mdp.targets(choice)).iter().map(|t| t.0)
    });
    let (mut order, mut starts) = (Vec::new(), Vec::new());
    while let Some(states) = components.next(fuel)? {
        starts.push(narrow(order.len()));
        order.extend_from_slice(states);
    }
    let mut arriving = vec![0.0; visits.len()];
    arriving[0] = 1.0;
    let mut transitions = Transitions::default();
    while let Some(start) = starts.pop() {
        transitions.clear();
        for state in order.drain(start as usize..).rev() {
            transitions.add(mdp, StateId(state), choices[state as usize]);
            fuel.spend(4)?;
        }
        let entered = transitions.waiting(&arriving);
        for _ in 0..(WORK / (1 + transitions.branches.len())).clamp(*SWEEPS.start(), *SWEEPS.end())
        {
            fuel.spend(1 + transitions.branches.len() / 2)?;
            transitions.sweep(&mut arriving, visits);
            if transitions.waiting(&arriving) <= LEFT * entered {
                break;
            }
        }
    }
    Ok(())
}

/// The branches of one component, in the order in which probability passes through it.
#[derive(Default)]
struct Transitions {
    states: Vec<Source>,
    branches: Vec<Branch>,
}

struct Source {
    state: StateId,
    /// The expected visits for each arrival, which exceed 1 if the state has a self-loop.
    in_a_row: f64,
    /// Where its entries of [`Transitions::branches`] end.
    end: u32,
}

struct Branch {
    target: StateId,
    probability: f64,
}

impl Transitions {
    fn clear(&mut self) {
        self.states.clear();
        self.branches.clear();
    }

    fn add(&mut self, mdp: &Mdp, state: StateId, choice: Option<ChoiceId>) {
        let (mut loops, mut leaving) = (false, 0.0);
        for (target, probability) in choice.into_iter().flat_map(|c| mdp.probabilities(c)) {
            if target == state {
                loops = true;
            } else {
                leaving += probability.upper;
                self.branches.push(Branch { target, probability: probability.lower });
            }
        }
        let in_a_row = if loops { (1.0 / leaving).min(MOST_IN_A_ROW) } else { 1.0 };
        self.states.push(Source { state, in_a_row, end: narrow(self.branches.len()) });
    }

    /// The probability that has arrived at the component's states and has not been passed on.
    fn waiting(&self, arriving: &[f64]) -> f64 {
        self.states.iter().map(|it| arriving[it.state.index()]).sum()
    }

    fn sweep(&self, arriving: &mut [f64], visits: &mut [f64]) {
        let mut start = 0;
        for &Source { state, in_a_row, end } in &self.states {
            let count = std::mem::take(&mut arriving[state.index()]) * in_a_row;
            visits[state.index()] += count;
            for &Branch { target, probability } in &self.branches[start..end as usize] {
                arriving[target.index()] += count * probability;
            }
            start = end as usize;
        }
    }
}
