//! Bounds for one cyclic component: which method to try, and for how long.

use super::eliminate::eliminate;
use super::fraction::Fraction;
use super::improve::Equations;
use super::iterate::{Iteration, Progress};
use super::meter::{Meter, Stop};
use super::reduce::{Class, Component, Reduction, Worth};
use super::system::System;
use super::{Method, Objective, Solution};
use crate::budget::{Budget, Limit};
use crate::mdp::StateId;
use crate::number::{Bounds, Precision};

/// Up to this many nodes, elimination is cheap however dense it gets.
const SMALL: usize = 48;
/// The sweeps before the first try at elimination. Each further turn is four times as long.
const FIRST_TURN: u64 = 128;
/// The work allowed for exact arithmetic where doubles fail: some seconds.
const LAST_RESORT: u64 = 400_000_000;
/// Below this, doubles have no relative precision to speak of.
const NEGLIGIBLE: f64 = 1e-280;

/// How close the bounds of a component's nodes must be.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    pub precision: Precision,
    /// The relative gap that comes from outside, and that no work here can close.
    inherited: f64,
}

impl Goal {
    pub fn is_met(self, values: &[Bounds]) -> bool {
        values.iter().all(|value| {
            let allowed = self.precision.tolerance(value.lower) + self.inherited * value.lower;
            value.width() <= allowed + NEGLIGIBLE
        })
    }
}

/// What is known of a system's nodes.
pub(super) struct Answer {
    pub values: Vec<Bounds>,
    /// An optimal policy, where one is known.
    pub policy: Option<Vec<u32>>,
}

impl Answer {
    pub fn narrow(&mut self, values: &[Bounds]) {
        self.values.iter_mut().zip(values).for_each(|(old, &new)| *old = old.meet(new));
    }
}

/// Which ends of the states outside a component are used, and so which ends are found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    Both,
    Lower,
    Upper,
}

impl Ends {
    fn read(self, value: Bounds) -> Bounds {
        match self {
            Self::Both => value,
            Self::Lower => Bounds::point(value.lower),
            Self::Upper => Bounds::point(value.upper),
        }
    }

    fn write(self, value: &mut Bounds, found: Bounds) {
        match self {
            Self::Both => *value = found,
            Self::Lower => value.lower = found.lower,
            Self::Upper => value.upper = found.upper,
        }
    }
}

pub(super) struct Solver {
    precision: Precision,
    method: Method,
    /// How many systems have been iterated. Their errors add up, so each gets a smaller share.
    iterated: u32,
    /// Whether rounding kept some component from the precision.
    pub stalled: bool,
}

impl Solver {
    pub fn new(precision: Precision, method: Method) -> Self {
        Self { precision, method, iterated: 0, stalled: false }
    }

    /// Writes the component's bounds, and those found so far if a limit is reached.
    pub fn solve(
        &mut self,
        component: Component,
        solution: &mut Solution,
        budget: &Budget,
    ) -> Result<(), Stop> {
        let mdp = component.problem.mdp;
        let exits = component.members().flat_map(|state| mdp.successors(state));
        let outside = exits.filter(|&&target| component.place(target).is_none());
        let gaps =
            outside.map(|target| solution.values[target.index()]).filter(|v| v.width() > 0.0);
        let inherited = gaps.map(|value| value.width() / value.lower).fold(0.0, f64::max);
        if inherited <= (self.precision.tolerance(1.0) / 2.0).clamp(1e-14, 0.5) {
            return self.solve_ends(component, Ends::Both, inherited, solution, budget);
        }
        // The first end must not take all the time from the second.
        let lower = self.solve_ends(component, Ends::Lower, 0.0, solution, budget);
        let grace = lower.is_err().then(|| budget.grace(super::enclose::GRACE));
        lower.and(self.solve_ends(
            component,
            Ends::Upper,
            0.0,
            solution,
            grace.as_ref().unwrap_or(budget),
        ))
    }

    fn solve_ends(
        &mut self,
        component: Component,
        ends: Ends,
        inherited: f64,
        solution: &mut Solution,
        budget: &Budget,
    ) -> Result<(), Stop> {
        let meter = &mut Meter::unlimited(budget);
        let outside = |state: StateId| ends.read(solution.values[state.index()]);
        let worth = |state| match outside(state) {
            Bounds { upper: 0.0, .. } => Worth::Zero,
            Bounds { lower: f64::INFINITY, .. } => Worth::Infinite,
            _ => Worth::Positive,
        };
        let reduction = Reduction::new(component, |_| true, worth, meter)?;
        let system = System::new(&reduction, outside, meter)?;
        let values = vec![Bounds::UNKNOWN; system.graph.node_count()];
        let mut answer = Answer { values, policy: None };
        let enough = Goal { precision: self.precision.scaled(0.5), inherited };
        let exactly =
            |answer: &mut Answer| last_resort(&reduction, &system, &outside, answer, budget);
        let outcome = self.narrow(&system, &mut answer, enough, exactly, budget);
        self.stalled |= outcome.is_ok() && !enough.is_met(&answer.values);

        for (state, class) in reduction.members() {
            let found = match class {
                Class::Zero => Bounds::ZERO,
                Class::Infinite => Bounds::point(f64::INFINITY),
                Class::Node(node) => answer.values[node as usize],
            };
            ends.write(&mut solution.values[state.index()], found);
        }
        let objective = system.objective;
        let outer = if objective == Objective::Max { Ends::Upper } else { Ends::Lower };
        let chooses =
            component.members().any(|state| component.problem.mdp.choices(state).len() > 1);
        if ends != outer && chooses {
            let greedy = || system.greedy(&answer.values, |bounds| objective.inner(bounds));
            let policy = answer.policy.take().unwrap_or_else(greedy);
            // A few passes more, without which the bounds just found would have no policy.
            let unlimited = Budget::default();
            reduction.steer(&policy, &mut solution.steering, &mut Meter::unlimited(&unlimited))?;
        }
        outcome
    }

    /// Lets iteration and elimination take ever longer turns, until one of them is done.
    fn narrow(
        &mut self,
        system: &System,
        answer: &mut Answer,
        enough: Goal,
        exactly: impl Fn(&mut Answer) -> Result<(), Limit>,
        budget: &Budget,
    ) -> Result<(), Stop> {
        if answer.values.is_empty() {
            return Ok(());
        }
        let turn = f64::from(self.iterated + 1);
        let share = 0.125 / (turn * (1.0 + turn.ln()).powi(2));
        let goal = Goal { precision: self.precision.scaled(share), ..enough };
        let (mut iteration, mut counted) = (None, false);
        let mut iterate = |sweeps, answer: &mut Answer| {
            self.iterated += u32::from(!std::mem::replace(&mut counted, true));
            let iteration = iteration.get_or_insert_with(|| Iteration::new(system));
            let progress = iteration.run(sweeps, goal, &mut Meter::unlimited(budget));
            answer.narrow(&iteration.bounds());
            progress
        };
        if self.method == Method::ValueIteration {
            return iterate(u64::MAX, answer).map(drop);
        }
        if self.method == Method::Elimination || answer.values.len() <= SMALL {
            eliminate(system, answer, goal, &mut Meter::unlimited(budget))?;
        } else {
            for sweeps in std::iter::successors(Some(FIRST_TURN), |sweeps| sweeps.checked_mul(4)) {
                let progress = iterate(sweeps, answer)?;
                if progress != Progress::Unfinished && enough.is_met(&answer.values) {
                    return Ok(());
                }
                let allowance = sweeps.saturating_mul(system.graph.size() as u64) / 4;
                let meter = &mut Meter::new(budget, allowance);
                if Stop::allow(eliminate(system, answer, goal, meter))?.is_some() {
                    break;
                }
                if progress != Progress::Unfinished && sweeps >= 64 * FIRST_TURN {
                    return Ok(());
                }
            }
        }
        if !enough.is_met(&answer.values) {
            exactly(answer)?;
        }
        let unbounded = answer.values.iter().any(|v| v.upper == f64::INFINITY && v.lower == 0.0);
        if self.method == Method::Auto && unbounded {
            iterate(u64::MAX, answer)?;
        }
        Ok(())
    }
}

/// Solves exactly for each end of the values outside, unless that takes too much work.
fn last_resort(
    reduction: &Reduction,
    system: &System,
    outside: &impl Fn(StateId) -> Bounds,
    answer: &mut Answer,
    budget: &Budget,
) -> Result<(), Limit> {
    let meter = &mut Meter::new(budget, LAST_RESORT);
    let mut policy = system.greedy(&answer.values, |bounds| bounds.lower);
    let mut solve = |end: fn(Bounds) -> f64| {
        let exit = |state| Fraction::from_double(end(outside(state)));
        let values = Equations::new(reduction, exit, meter)?.optimise(&mut policy, meter)?;
        Ok((values.iter().map(|value| end(value.enclose())).collect::<Vec<_>>(), policy.clone()))
    };
    let both = solve(|bounds| bounds.lower).and_then(|low| Ok((low, solve(|b| b.upper)?)));
    if let Some((low, high)) = Stop::allow(both)? {
        let values = low.0.into_iter().zip(high.0).map(|(lower, upper)| Bounds { lower, upper });
        answer.narrow(&values.collect::<Vec<_>>());
        answer.policy = Some(if system.objective == Objective::Max { low.1 } else { high.1 });
    }
    Ok(())
}
