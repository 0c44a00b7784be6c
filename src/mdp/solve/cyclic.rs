//! Bounds for one cyclic component, from the bounds of the states that it leads to.

use super::fraction::Fraction;
use super::improve::Equations;
use super::reduce::{Class, Component, Magnitude, Reduction};
use super::schedule::{Schedule, Tolerances};
use super::system::System;
use super::tolerance::{NodeBounds, Tolerance};
use super::{Method, Objective, Solution};
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::mdp::StateId;

/// Which ends of the bounds a solve reads from the states outside the component, and writes for those
/// inside. If the bounds outside are wide, each end is solved on its own, so that each can reach the
/// precision.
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

pub(super) struct ComponentSolver {
    precision: Precision,
    method: Method,
    /// How many systems have been iterated. Their errors add up, so each gets a smaller share of the precision.
    iterated: u32,
    /// Whether rounding kept some component from the precision.
    pub stalled: bool,
}

impl ComponentSolver {
    pub fn new(precision: Precision, method: Method) -> Self {
        Self { precision, method, iterated: 0, stalled: false }
    }

    /// Writes the bounds of the component's states into the solution. After a limit, it writes those
    /// found so far.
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
        // If the lower ends meet a limit, the upper ends still get a little time.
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
        let exactly = |known: &mut NodeBounds, fuel: &mut Fuel| {
            last_resort(&reduction, &system, &outside, known, fuel)
        };
        let outcome = schedule.run(self.method, exactly);
        self.iterated += u32::from(schedule.has_iterated());
        self.stalled |= outcome.is_ok() && !schedule.is_good_enough();
        solution.work += fuel.spent() + schedule.work;
        let mut known = schedule.known;

        for (state, class) in reduction.members() {
            let found = match class {
                Class::Zero => Bounds::ZERO,
                Class::Infinite => Bounds::point(f64::INFINITY),
                Class::Node(node) => known.values[node as usize],
            };
            ends.write(&mut solution.values[state.index()], found);
        }
        let objective = system.objective;
        let outer = if objective == Objective::Max { Ends::Upper } else { Ends::Lower };
        let chooses =
            component.members().any(|state| component.problem.mdp.choices(state).len() > 1);
        if ends != outer && chooses {
            let greedy = || system.greedy(&known.values, |bounds| objective.inner(bounds));
            let policy = known.policy.take().unwrap_or_else(greedy);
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

    /// The tolerances for the next system. The aims of successive systems form a series whose sum is
    /// below the precision.
    fn tolerances(&self, inherited: f64) -> Tolerances {
        let turn = f64::from(self.iterated + 1);
        let tolerance = |share| Tolerance { precision: self.precision.scaled(share), inherited };
        let aim = tolerance(0.2 / (turn * (1.0 + turn.ln()).powi(2)));
        Tolerances { aim, enough: tolerance(0.5) }
    }
}

/// Solves the component in exact arithmetic, once with the lower and once with the upper ends of the
/// values outside. Returns false if that takes too much work.
fn last_resort(
    reduction: &Reduction,
    system: &System,
    outside: &impl Fn(StateId) -> Bounds,
    known: &mut NodeBounds,
    fuel: &mut Fuel,
) -> Result<bool, Limit> {
    let mut policy = system.greedy(&known.values, |bounds| bounds.lower);
    let mut solve = |end: fn(Bounds) -> f64| {
        let exit = |state| Fraction::from_double(end(outside(state)));
        let values =
            Equations::new(reduction, exit, fuel)?.optimise(&mut policy, |_| true, fuel)?;
        Ok((values.iter().map(|value| end(value.enclose())).collect::<Vec<_>>(), policy.clone()))
    };
    let both = solve(|bounds| bounds.lower).and_then(|low| Ok((low, solve(|b| b.upper)?)));
    let Some(((lows, low_policy), (highs, high_policy))) = Stop::allow(both)? else {
        return Ok(false);
    };
    let values = lows.into_iter().zip(highs).map(|(lower, upper)| Bounds { lower, upper });
    known.narrow(&values.collect::<Vec<_>>());
    known.policy = Some(if system.objective == Objective::Max { low_policy } else { high_policy });
    Ok(true)
}
