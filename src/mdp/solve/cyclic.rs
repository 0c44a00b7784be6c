//! Bounds for one cyclic component, from the bounds of the states that it leads to.

use super::fraction::Fraction;
use super::improve::Equations;
use super::reduce::{Class, Component, Magnitude, Reduction};
use super::schedule::Schedule;
use super::system::System;
use super::tolerance::{Enclosure, Tolerance};
use super::{Method, Objective, Solution};
use crate::base::budget::GRACE;
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::mdp::StateId;

/// The work allowed for exact arithmetic where doubles fail: a few seconds.
const LAST_RESORT: u64 = 200_000_000;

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
    /// How many systems have been iterated. Their errors add up, so each gets a smaller share of the precision.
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
    ) -> Result<(), Stop<Spent>> {
        let mdp = component.problem.mdp;
        let exits = component.members().flat_map(|state| mdp.successors(state));
        let outside = exits.filter(|&&target| component.place(target).is_none());
        let gaps =
            outside.map(|target| solution.values[target.index()]).filter(|v| v.width() > 0.0);
        let inherited = gaps.map(|value| value.width() / value.lower).fold(0.0, f64::max);
        if inherited <= (self.precision.tolerance(1.0) / 4.0).clamp(1e-14, 0.5) {
            return self.solve_ends(component, Ends::Both, inherited, solution, budget);
        }
        // The first end must not take all the time from the second.
        let lower = self.solve_ends(component, Ends::Lower, 0.0, solution, budget);
        let grace = lower.is_err().then(|| budget.grace(GRACE / 2));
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
    ) -> Result<(), Stop<Spent>> {
        let fuel = &mut Fuel::unlimited(budget);
        let outside = |state: StateId| ends.read(solution.values[state.index()]);
        let magnitude = |state| match outside(state) {
            Bounds { upper: 0.0, .. } => Magnitude::Zero,
            Bounds { lower: f64::INFINITY, .. } => Magnitude::Infinite,
            _ => Magnitude::Positive,
        };
        let reduction = Reduction::new(component, |_| true, magnitude, fuel)?;
        let system = System::new(&reduction, outside, fuel)?;
        let mut schedule = Schedule::new(&system, self.tolerances(inherited), budget);
        let exactly = |enclosure: &mut Enclosure| {
            last_resort(&reduction, &system, &outside, enclosure, budget)
        };
        let outcome = schedule.run(self.method, exactly);
        self.iterated += u32::from(schedule.has_iterated());
        self.stalled |= outcome.is_ok() && !schedule.is_good_enough();
        solution.work += fuel.spent() + schedule.work;
        let mut enclosure = schedule.enclosure;

        for (state, class) in reduction.members() {
            let found = match class {
                Class::Zero => Bounds::ZERO,
                Class::Infinite => Bounds::point(f64::INFINITY),
                Class::Node(node) => enclosure.values[node as usize],
            };
            ends.write(&mut solution.values[state.index()], found);
        }
        let objective = system.objective;
        let outer = if objective == Objective::Max { Ends::Upper } else { Ends::Lower };
        let chooses =
            component.members().any(|state| component.problem.mdp.choices(state).len() > 1);
        if ends != outer && chooses {
            let greedy = || system.greedy(&enclosure.values, |bounds| objective.inner(bounds));
            let policy = enclosure.policy.take().unwrap_or_else(greedy);
            // This takes linear time, and without it no policy would attain the bounds just found.
            let unlimited = Budget::default();
            reduction.expand_policy(
                &policy,
                &mut solution.decisions,
                &mut Fuel::unlimited(&unlimited),
            )?;
        }
        outcome
    }

    /// The tolerance to aim at, and the one that will do. The former are a series whose sum is below the precision.
    fn tolerances(&self, inherited: f64) -> (Tolerance, Tolerance) {
        let turn = f64::from(self.iterated + 1);
        let tolerance = |share| Tolerance { precision: self.precision.scaled(share), inherited };
        (tolerance(0.2 / (turn * (1.0 + turn.ln()).powi(2))), tolerance(0.5))
    }
}

/// Solves exactly for each end of the values outside, unless that takes too much work.
fn last_resort(
    reduction: &Reduction,
    system: &System,
    outside: &impl Fn(StateId) -> Bounds,
    enclosure: &mut Enclosure,
    budget: &Budget,
) -> Result<bool, Limit> {
    let fuel = &mut Fuel::new(budget, LAST_RESORT);
    let mut policy = system.greedy(&enclosure.values, |bounds| bounds.lower);
    let mut solve = |end: fn(Bounds) -> f64| {
        let exit = |state| Fraction::from_double(end(outside(state)));
        let values =
            Equations::new(reduction, exit, fuel)?.optimise(&mut policy, |_| true, fuel)?;
        Ok((values.iter().map(|value| end(value.enclose())).collect::<Vec<_>>(), policy.clone()))
    };
    let both = solve(|bounds| bounds.lower).and_then(|low| Ok((low, solve(|b| b.upper)?)));
    let Some((low, high)) = Stop::allow(both)? else { return Ok(false) };
    let values = low.0.into_iter().zip(high.0).map(|(lower, upper)| Bounds { lower, upper });
    enclosure.narrow(&values.collect::<Vec<_>>());
    enclosure.policy = Some(if system.objective == Objective::Max { low.1 } else { high.1 });
    Ok(true)
}
