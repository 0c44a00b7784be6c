//! Policy iteration in doubles, which solves each policy by state elimination. The result is only an
//! estimate, and either of two arguments turns it into bounds: a count of the roundings, or a Bellman
//! step that confirms a widened guess.

use super::factor::{Entry, Factors, Row, Scalar};
use super::system::{Confirmed, System};
use super::tolerance::{NodeBounds, Tolerance};
use super::{Objective, rounded::TINY};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Bounds, narrow};
use crate::base::stop::Stop;

/// Products of two numbers in this range neither underflow nor overflow.
const SAFE: std::ops::RangeInclusive<f64> = 1e-150..=1e150;
/// Rounding can make policies cycle, so their number is limited.
const MOST_POLICIES: usize = 200;
/// The relative margins that [`Chain::verify`] tries, in turn.
const MARGINS: [f64; 5] = [2.5e-15, 5e-15, 2e-14, 1e-12, 1e-10];

impl Scalar for f64 {
    #[inline]
    fn add(&mut self, other: &Self) {
        *self += other;
    }

    #[inline]
    fn times(&self, other: &Self) -> Self {
        self * other
    }

    /// The sum is compensated, so that it errs like two roundings however long it is.
    fn inverse_of_sum<'a>(terms: impl Iterator<Item = &'a Self>) -> Option<Self> {
        let (sum, lost) = terms.fold((0.0, 0.0), |(sum, lost): (f64, f64), &term| {
            let next = sum + term;
            (next, lost + (sum.min(term) - (next - sum.max(term))))
        });
        Some(1.0 / (sum + lost)).filter(|inverse| inverse.is_finite())
    }
}

/// Narrows the `known` bounds as far as doubles allow, starting from any policy.
pub(super) fn eliminate(
    system: &System,
    mut policy: Vec<u32>,
    known: &mut NodeBounds,
    tolerance: Tolerance,
    fuel: &mut Fuel,
) -> Result<(), Stop<Spent>> {
    system.graph.make_proper(&mut policy, fuel)?;
    let Some(mut chain) = Chain::new(system, policy, fuel)? else { return Ok(()) };
    // The first policy fitted in the allowance, so it would be a waste to give up on the next few.
    fuel.extend(8);
    for _ in 0..MOST_POLICIES {
        let Some(better) = chain.improved(&chain.values, 0.0) else { break };
        let Some(next) = Chain::new(system, better, fuel)? else { break };
        chain = next;
    }
    if let Some(values) = chain.enclose().filter(|values| chain.is_optimal(values)) {
        known.narrow(&values);
        known.policy = Some(chain.policy.clone());
    }
    if !tolerance.is_met(&known.values)
        && let Some(values) = chain.verify(fuel)?
    {
        known.narrow(&values);
    }
    Ok(())
}

/// The Markov chain of one policy, solved.
struct Chain<'a> {
    system: &'a System<'a>,
    policy: Vec<u32>,
    factors: Factors<f64>,
    /// Estimates of the values, from the lower and from the upper ends of the constants. They are not
    /// bounds.
    values: Vec<Bounds>,
    /// Whether the constants stayed in the safe range during forward substitution.
    safe: bool,
}

impl<'a> Chain<'a> {
    fn new(
        system: &'a System,
        policy: Vec<u32>,
        fuel: &mut Fuel,
    ) -> Result<Option<Self>, Stop<Spent>> {
        let graph = system.graph;
        let mut rows = Vec::with_capacity(policy.len());
        for choice in policy.iter().map(|&choice| choice as usize) {
            fuel.spend(4 + graph.branches(choice).len())?;
            let branch = |at: usize| Entry {
                state: graph.targets[at],
                weight: middle(system.probabilities[at]),
            };
            let branches = graph.branches(choice).map(branch).collect();
            rows.push(Row { branches, exit: middle(system.exits[choice]) });
        }
        let Some(factors) = Factors::new(rows, fuel)? else { return Ok(None) };
        let constants = policy.iter().map(|&choice| system.constants[choice as usize]);
        let (mut lower, mut upper): (Vec<_>, Vec<_>) =
            constants.map(|c| (c.lower, c.upper)).unzip();
        let mut safe = true;
        for constants in [&mut lower, &mut upper] {
            factors.forward(constants, fuel)?;
            safe &= constants.iter().all(|&constant| is_safe(constant));
            factors.backward(constants, fuel)?;
        }
        let finite = lower.iter().chain(&upper).all(|value| value.is_finite());
        let values = lower.into_iter().zip(upper).map(|(lower, upper)| Bounds { lower, upper });
        Ok(finite.then(|| Self { system, policy, factors, values: values.collect(), safe }))
    }

    /// The policy after switching to each choice that looks better by more than rounding and a relative
    /// `margin`. `None` if there is no such choice.
    fn improved(&self, values: &[Bounds], margin: f64) -> Option<Vec<u32>> {
        let (system, objective) = (self.system, self.system.objective);
        let margin = margin + 32.0 * f64::EPSILON;
        let outer = |bounds| objective.outer(bounds);
        let mut better = None;
        for node in (0..values.len()).filter(|&node| system.graph.choices(node).len() > 1) {
            let (choice, best) = system.best(node, values, outer);
            let now = outer(system.step(self.policy[node] as usize, values));
            if (best - now).abs() > margin * now + TINY {
                better.get_or_insert_with(|| self.policy.clone())[node] = narrow(choice);
            }
        }
        better
    }

    /// Bounds on the chain's values from a count of the roundings, which hold however ill-conditioned
    /// the chain is.
    ///
    /// By the matrix-tree theorem, each value is a ratio of sums of products that take one number from
    /// each row. So a relative error within one row changes every value by at most twice as much.
    fn enclose(&self) -> Option<Vec<Bounds>> {
        let system = self.system;
        let mut error = 0.0;
        for choice in self.policy.iter().map(|&choice| choice as usize) {
            let row = &system.probabilities[system.graph.branches(choice)];
            let exit = system.graph.leaves[choice].then_some(&system.exits[choice]);
            let widths = row.iter().chain(exit).map(|p| p.width() / p.lower);
            error += widths.fold(0.0, f64::max) + (row.len() + 2) as f64 * f64::EPSILON;
        }
        let (changes, branches) = (self.factors.row_updates(), self.factors.branch_count());
        error += (6 * changes + branches + 4 * self.policy.len()) as f64 * f64::EPSILON;
        let ends = self.values.iter().all(|end| is_safe(end.lower) && is_safe(end.upper));
        let sound =
            error < 1e-3 && self.safe && ends && self.factors.numbers().all(|&n| is_safe(n));
        let error = 1.01 * error;
        let widen = |value: &Bounds| Bounds {
            lower: value.lower * (1.0 - error),
            upper: value.upper * (1.0 + error),
        };
        sound.then(|| self.values.iter().map(widen).collect())
    }

    /// Whether no other choice can improve on values within these bounds.
    fn is_optimal(&self, values: &[Bounds]) -> bool {
        let (system, objective) = (self.system, self.system.objective);
        let mut others = system.graph.pairs().filter(|&(n, c)| self.policy[n] as usize != c);
        others.all(|(node, choice)| {
            let best_case = objective.outer(system.step(choice, values));
            !objective.prefers(best_case, objective.inner(values[node]))
        })
    }

    /// Guesses bounds from two models that earn a margin less and a margin more at each step, and
    /// returns them once a Bellman step confirms them. This copes with ties between choices, but widens
    /// the bounds by the margin times the expected number of steps.
    fn verify(self, fuel: &mut Fuel) -> Result<Option<Vec<Bounds>>, Stop<Spent>> {
        let system = self.system;
        let (mut margins, mut inner) = (MARGINS.iter().peekable(), None);
        let mut chain = self;
        for _ in 0..MOST_POLICIES {
            let Some(&&margin) = margins.peek() else { break };
            let guess = chain.guess(margin, fuel)?;
            let Confirmed { lower, upper } = system.confirms(&guess);
            let (inner_holds, outer_holds) =
                if system.objective == Objective::Max { (lower, upper) } else { (upper, lower) };
            if inner_holds && inner.is_none() {
                inner = Some(guess.clone());
            }
            if let Some(inner) = inner.as_ref().filter(|_| outer_holds) {
                let join = |(&outer, &inner): (&Bounds, &Bounds)| match system.objective {
                    Objective::Min => Bounds { upper: inner.upper, ..outer },
                    Objective::Max => Bounds { lower: inner.lower, ..outer },
                };
                return Ok(Some(guess.iter().zip(inner).map(join).collect()));
            }
            match chain.improved(&guess, margin / 4.0).filter(|_| inner.is_some()) {
                Some(better) => match Chain::new(system, better, fuel)? {
                    Some(next) => chain = next,
                    None => break,
                },
                None => drop(margins.next()),
            }
        }
        Ok(None)
    }

    fn guess(&self, margin: f64, fuel: &mut Fuel) -> Result<Vec<Bounds>, Stop<Spent>> {
        let mut slack: Vec<_> =
            self.values.iter().map(|v| margin * v.upper + 64.0 * TINY).collect();
        self.factors.solve(&mut slack, fuel)?;
        let widen = |(value, slack): (&Bounds, f64)| Bounds {
            lower: (value.lower - slack).max(0.0),
            upper: value.upper + slack,
        };
        Ok(self.values.iter().zip(slack).map(widen).collect())
    }
}

fn middle(bounds: Bounds) -> f64 {
    bounds.lower.midpoint(bounds.upper)
}

fn is_safe(number: f64) -> bool {
    number == 0.0 || SAFE.contains(&number)
}
