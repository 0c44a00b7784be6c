//! Column generation: a linear program over the controllers so far gives a mixture and a price for each requirement,
//! and the engines find the best controller at those prices. `docs/internals/synthesis.md` has the argument.

use dashu_ratio::RBig;

use super::mixture::{Evaluated, Mixture, Part};
use super::problem::{Optimum, Problem, SUM, Weight};
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::diagnostic::Diagnostics;
use crate::base::number::{Exact, Precision, from_fast, natural, to_fast};
use crate::base::simplex::{self, Solution};
use crate::engines::scheduler::{Answer, Options};
use crate::lang::core::Comparison;
use crate::tasks::tune::problem::{Criterion, Role};

/// Unless exact values are demanded, a fraction of more bits than this is replaced by a double.
const LONG_FRACTION: u64 = 600;
/// Where rounding could tip a requirement, the linear program keeps this far inside it, relative to its limit.
const SLACK: f64 = 1e-12;
/// A cost that has been infinite keeps at least this share of the greatest weight, so that the engines avoid that.
const LEAST_WEIGHT: f64 = 1e-9;
/// The factor by which a weight rises while the controllers that it leads to have an infinite cost.
const RISE: f64 = 16.0;
/// How often the weights of the costs are doubled while the weighted sum has no value.
const MOST_RAISES: usize = 40;
/// The finite number that stands for an infinite gain.
const HUGE: f64 = 1e30;
/// The width of the engines' bounds while the gap is not known, relative to the sum.
const COARSE: f64 = 1e-2;
/// A controller is evaluated this many times as precisely as the aim is asked for.
const FINER: f64 = 256.0;
/// A round gets the time that is left, divided by this, as long as the rounds make progress.
const SHARES: u32 = 5;
/// The search ends after this many rounds in a row that find no better controller.
const IDLE_ROUNDS: i32 = 10;

/// A proved inequality: every controller that meets the requirements has Σ weight · cost ≥ `least`, over the aims.
pub(super) struct Inequality {
    pub weights: Vec<RBig>,
    pub least: Exact,
}

/// What the linear program makes of the controllers so far.
pub(super) struct Proposal {
    /// The best mixture that meets the requirements, if there is one.
    pub mixture: Option<Mixture>,
    /// For each criterion, its weight in the next sum. Those of the requirements are their prices.
    pub weights: Vec<RBig>,
}

pub(super) struct Columns<'a> {
    pub problem: &'a Problem<'a>,
    options: &'a Options,
    pub controllers: Vec<Evaluated>,
    /// For each controller and criterion, an upper bound on the cost, if it has a finite one.
    costs: Vec<Vec<Option<RBig>>>,
    /// The limit of each requirement, as a cost.
    limits: Vec<RBig>,
    pub inequalities: Vec<Inequality>,
    /// Whether it is proved that no controller meets the requirements.
    pub is_infeasible: bool,
    /// The limit that keeps further rounds from helping.
    pub limit: Option<Limit>,
    /// The engines' answer for the last sum.
    pub last: Option<Answer>,
    /// For each criterion, the number of controllers under which it had no finite bound.
    infinities: Vec<i32>,
    idle_rounds: i32,
    shares: u32,
}

pub(super) fn double(number: &RBig) -> f64 {
    number.to_f64().value()
}

pub(super) fn fraction(number: f64) -> RBig {
    RBig::try_from(number.clamp(-HUGE * HUGE, HUGE * HUGE)).expect("a clamped double is finite")
}

impl Criterion {
    fn is_strict(&self) -> bool {
        matches!(self.role, Role::Requirement(Comparison::Lt | Comparison::Gt, _))
    }

    /// An upper bound on the cost, unless there is no finite one. A long fraction is kept only if it must be `exact`.
    pub(super) fn upper_cost(&self, answer: &Answer, exact: bool) -> Option<RBig> {
        match &answer.exact {
            Some(Exact::Finite(value)) if exact || value.denom().bits() < LONG_FRACTION => {
                Some(if self.is_cost() { to_fast(value) } else { -to_fast(value) })
            }
            _ => match self.cost(answer.bounds).upper {
                f64::NEG_INFINITY => Some(fraction(-HUGE)),
                upper => RBig::try_from(upper).ok(),
            },
        }
    }
}

impl<'a> Columns<'a> {
    pub fn new(problem: &'a Problem<'a>, options: &'a Options) -> Self {
        let limits = problem.criteria.iter().filter_map(|criterion| match &criterion.role {
            Role::Requirement(_, limit) if criterion.is_cost() => Some(to_fast(limit)),
            Role::Requirement(_, limit) => Some(-to_fast(limit)),
            _ => None,
        });
        Self {
            problem,
            options,
            controllers: Vec::new(),
            costs: Vec::new(),
            limits: limits.collect(),
            inequalities: Vec::new(),
            is_infeasible: false,
            limit: None,
            last: None,
            infinities: vec![0; problem.criteria.len()],
            idle_rounds: 0,
            shares: SHARES,
        }
    }

    pub fn aims(&self) -> usize {
        self.problem.criteria.len() - self.limits.len()
    }

    /// The best mixture for a weighted sum of the aims, and the weights that may lead to a better one.
    pub fn propose(&self, direction: &[RBig]) -> Proposal {
        if self.controllers.is_empty() {
            let start = |limit| {
                if direction.is_empty() { RBig::ONE / fraction(scale(limit)) } else { RBig::ZERO }
            };
            return Proposal {
                mixture: None,
                weights: direction.iter().cloned().chain(self.limits.iter().map(start)).collect(),
            };
        }
        let proposal = self.proposal(direction, 0.0);
        // The checker refuses a mixture at the very limit if that is strict, or if rounding its bounds passes it.
        let is_refused = proposal.mixture.is_none()
            && !self.solve(&vec![RBig::ZERO; direction.len()], 0.0).0.is_empty();
        if is_refused { self.proposal(direction, SLACK) } else { proposal }
    }

    /// Like [`Self::propose`], for limits that are tighter by the share `slack`.
    fn proposal(&self, direction: &[RBig], slack: f64) -> Proposal {
        let no_aims = &vec![RBig::ZERO; direction.len()];
        let (mut parts, mut prices) = self.solve(direction, slack);
        if parts.is_empty() {
            // The requirements may yet be met with controllers under which an aim is infinite.
            let (others, shortfall_prices) = self.solve(no_aims, slack);
            if others.is_empty() {
                let is_informed = shortfall_prices.iter().any(|price| !price.is_zero());
                let prices =
                    if is_informed { shortfall_prices } else { vec![RBig::ONE; prices.len()] };
                return Proposal { mixture: None, weights: [no_aims.clone(), prices].concat() };
            }
            // The prices then rise, until the engines give up enough of the aim to meet the requirements.
            let factor = fraction(RISE.powi(1 + self.idle_rounds));
            (parts, prices) = (others, prices.iter().map(|price| price * &factor).collect());
        }
        let checked = |parts| {
            Mixture::checked(
                parts,
                &self.controllers,
                self.problem.criteria,
                self.options.precision,
            )
        };
        // A coin is tossed only if that gains something.
        let cost = |part: &Part| weighted(direction, &self.costs[part.controller]);
        let are_alike = parts.iter().all(|part| cost(part) == cost(&parts[0]));
        let alone = |part: &Part| checked(vec![Part { chance: natural(1), ..part.clone() }]);
        let mixture =
            parts.iter().filter(|_| are_alike).find_map(alone).or_else(|| checked(parts.clone()));
        Proposal { mixture, weights: [direction.to_vec(), prices].concat() }
    }

    /// Whether the costs of the requirements are finite, and those of the aims that have a weight.
    fn is_finite(&self, costs: &[Option<RBig>], direction: &[RBig]) -> bool {
        costs
            .iter()
            .enumerate()
            .all(|(at, it)| it.is_some() || direction.get(at).is_some_and(RBig::is_zero))
    }

    /// Solves the linear program. It has no parts if no mixture keeps `slack` within the limits, and its prices then show why.
    fn solve(&self, direction: &[RBig], slack: f64) -> (Vec<Part>, Vec<RBig>) {
        let usable =
            self.costs.iter().enumerate().filter(|(_, costs)| self.is_finite(costs, direction));
        let mut usable: Vec<_> =
            usable.filter_map(|(at, costs)| Some((weighted(direction, costs)?, at))).collect();
        usable.sort();
        // Every controller gains something, so the masses add up to 1 unless they must all be 0.
        let ceiling = usable.last().map_or(RBig::ZERO, |(worst, _)| worst + RBig::ONE);
        let gains: Vec<_> = usable.iter().map(|(cost, _)| &ceiling - cost).collect();
        let margins = self.limits.iter().zip(self.aims()..).map(|(limit, criterion)| {
            // A limit that can only just be met stays where it is, unless it is strict.
            let least = self.costs.iter().filter_map(|costs| costs[criterion].as_ref()).min();
            let is_strict = self.problem.criteria[criterion].is_strict();
            let (tighter, least) =
                (limit - fraction(slack * scale(limit)), least.unwrap_or(limit).min(limit));
            let limit = if is_strict { tighter } else { tighter.max(least.clone()) };
            usable
                .iter()
                .filter_map(|&(_, at)| Some(&limit - self.costs[at][criterion].as_ref()?))
                .collect()
        });
        let solution = simplex::maximise(&gains, &Vec::from_iter(margins), |_| Some(()));
        let Solution { masses, multipliers } = solution.expect("the masses are bounded");
        let parts = masses.iter().zip(&usable).filter(|(mass, _)| !mass.is_zero());
        let parts =
            parts.map(|(mass, &(_, controller))| Part { chance: from_fast(mass), controller });
        (parts.collect(), multipliers)
    }

    /// Finds the best controller for these weights, to within about `width` of the least sum, and adds it.
    pub fn round(
        &mut self,
        weights: &[RBig],
        width: Option<f64>,
        budget: &Budget,
    ) -> Result<(), Diagnostics> {
        let mut weights = self.adjusted(weights);
        for _ in 0..MOST_RAISES {
            match self.priced_round(&weights, width, budget) {
                // Some controller earns both a gain and a cost for ever. Dearer costs keep the engines from it.
                Err(errors) if errors.leave_undefined(SUM) => {
                    let least =
                        weights.iter().map(|it| double(&it.cost)).fold(0.0, f64::max) / RISE;
                    let costs = weights
                        .iter_mut()
                        .zip(self.problem.criteria)
                        .filter(|(_, it)| it.is_cost());
                    costs.for_each(|(it, _)| it.cost = fraction(2.0 * double(&it.cost).max(least)));
                }
                outcome => return outcome,
            }
        }
        self.priced_round(&weights, width, budget)
    }

    fn priced_round(
        &mut self,
        weights: &[Weight],
        width: Option<f64>,
        budget: &Budget,
    ) -> Result<(), Diagnostics> {
        let cost_weights: Vec<_> = weights.iter().map(|it| it.cost.clone()).collect();
        let sum = |costs: &[Option<RBig>]| weighted(&cost_weights, costs);
        let best = self.costs.iter().filter_map(|costs| sum(costs)).min();
        let size = best.as_ref().map_or(1.0, |best| double(best).abs().max(1.0));
        let finer = 0.25_f64.powi(self.idle_rounds);
        let precision =
            Precision::Absolute(finer * width.map_or(COARSE, |width| (width / size).min(COARSE)));
        let options = Options { precision, ..self.options.clone() };
        // Evaluating the controller takes time too, so even the last round leaves some.
        let search = budget.remaining().map(|left| left / self.shares * 3 / 4);
        let search = &budget.clone().with_timeout(search.unwrap_or(std::time::Duration::MAX));
        let Optimum { policy, least, answer } =
            self.problem.optimise(weights, &options, [search, &budget.share(2)])?;
        self.conclude(&cost_weights, least);

        let smallest = self.limits.iter().map(scale).fold(1.0, f64::min);
        let precision = self.options.precision.scaled(finer * smallest / FINER);
        let options = Options { precision, ..self.options.clone() };
        let answers = self.problem.evaluate(
            &policy.controller,
            &options,
            &budget.share(2).at_least(GRACE),
        )?;
        let costs = self.problem.criteria.iter().zip(&answers);
        let costs: Vec<_> =
            costs.map(|(it, answer)| it.upper_cost(answer, self.options.exact)).collect();
        let limit = answer.limit().or(answers.iter().find_map(Answer::limit));
        let is_better = sum(&costs).is_some_and(|new| best.is_none_or(|best| new < best));
        let mut is_new_weight = false;
        for (count, _) in self.infinities.iter_mut().zip(&costs).filter(|(_, cost)| cost.is_none())
        {
            is_new_weight |= *count == 0;
            *count += 1;
        }
        if !self.costs.contains(&costs) {
            self.controllers.push(Evaluated { controller: policy.controller, answers });
            self.costs.push(costs);
        }
        self.last = Some(answer);
        self.idle_rounds = if is_better { 0 } else { self.idle_rounds + 1 };
        self.limit = match limit.filter(|_| !is_better && !is_new_weight) {
            Some(Limit::Time) if self.shares > 1 => {
                (self.shares, self.idle_rounds) = (1, 0);
                None
            }
            limit => limit.or((self.idle_rounds >= IDLE_ROUNDS).then_some(Limit::Rounding)),
        };
        self.limit = budget.check().err().or(self.limit);
        Ok(())
    }

    /// Weights near these that are short to write, and that keep the engines from infinite costs.
    fn adjusted(&self, weights: &[RBig]) -> Vec<Weight> {
        let greatest = weights.iter().map(double).fold(0.0, f64::max);
        let weights =
            weights.iter().zip(&self.infinities).enumerate().map(|(at, (weight, &count))| {
                let is_long =
                    !self.options.exact && from_fast(weight).denom().bits() > LONG_FRACTION / 4;
                let cost = if is_long { fraction(double(weight)) } else { weight.clone() };
                // Every other fruitless round leaves out an aim that has no weight, or nothing could be proved without it.
                let is_left_out = at < self.aims() && weight.is_zero() && self.idle_rounds % 2 == 1;
                if count == 0 || is_left_out {
                    return Weight { cost, miss: RBig::ZERO };
                }
                let miss =
                    if self.problem.has_goal(at) { greatest * RISE.powi(count) } else { 0.0 };
                Weight { cost: cost.max(fraction(greatest * LEAST_WEIGHT)), miss: fraction(miss) }
            });
        weights.collect()
    }

    /// Records what follows if no controller has a weighted sum below `least`.
    fn conclude(&mut self, weights: &[RBig], least: Exact) {
        let (aims, prices) = weights.split_at(self.aims());
        let allowed = prices
            .iter()
            .zip(&self.limits)
            .fold(RBig::ZERO, |sum, (price, limit)| sum + price * limit);
        let least = match least {
            Exact::Finite(least) => Exact::Finite(least - from_fast(&allowed)),
            infinite => infinite,
        };
        if aims.iter().any(|weight| !weight.is_zero()) {
            return self.inequalities.push(Inequality { weights: aims.to_vec(), least });
        }
        let mut priced =
            self.problem.criteria[aims.len()..].iter().zip(prices).filter(|it| !it.1.is_zero());
        let is_strict = priced.any(|(it, _)| it.is_strict());
        let zero = Exact::from_double(0.0);
        self.is_infeasible |= least > zero || is_strict && least == zero;
    }
}

/// The size of a limit, to which errors are compared.
fn scale(limit: &RBig) -> f64 {
    Some(double(limit).abs()).filter(|size| size.is_normal()).unwrap_or(1.0)
}

/// Σ weight · cost, unless a cost with a weight is infinite.
pub(super) fn weighted(weights: &[RBig], costs: &[Option<RBig>]) -> Option<RBig> {
    let mut terms = weights.iter().zip(costs).filter(|(weight, _)| !weight.is_zero());
    terms.try_fold(RBig::ZERO, |sum, (weight, cost)| Some(sum + weight * cost.as_ref()?))
}
