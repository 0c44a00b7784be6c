//! Computes the transitions of a state of the product, by running the statements up to the next state with exact
//! probabilities.

use std::collections::BTreeMap;
use std::mem::take;

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::RBig;

use super::{LOCATION, MEMORY, Product, SEEN, VARIABLES, Visitor};
use crate::base::budget::{Budget, Limit};
use crate::base::number::lcm;
use crate::base::stop::Stop;
use crate::export::memory::refusal;
use crate::lang::controller::Action;
use crate::lang::core::faults::{Fault, show};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Quantity, VarId};
use crate::semantics::flow::eval;
use crate::semantics::flow::{Edge, Instruction, Location};
use crate::semantics::true_state::{
    Assignment, Expression, Interpreter, Progress, Runs, Sample, step,
};

/// The words that are allocated or computed between two polls of the budget.
const POLL_WORDS: usize = 4096;

/// One choice of a state. Without branches it ends the run.
pub(super) struct ProductChoice {
    pub branches: Vec<TrueRun>,
    /// The sum of the branches' weights.
    pub total: UBig,
    pub rewards: Vec<ExpectedReward>,
}

/// What a choice earns for a query, as a fraction that need not be in lowest terms.
pub(super) struct ExpectedReward {
    pub query: usize,
    pub numerator: UBig,
    pub denominator: UBig,
}

/// One run within a transition.
#[derive(Clone)]
pub(super) struct TrueRun {
    /// Its current state, in the layout of the product.
    pub key: Vec<u64>,
    pub observed: Option<(Location, u64)>,
    /// Its probability is `weight / total`.
    pub weight: UBig,
    total: UBig,
    earned: Vec<(usize, RBig)>,
}

pub(super) struct Runner<'a> {
    budget: &'a Budget,
    visit: Visitor<'a>,
    unpolled: usize,
}

/// The step of one run, which also advances the controller's memory.
struct ControlledStep<'r, 'a> {
    runner: &'r mut Runner<'a>,
    product: &'r Product<'r>,
    /// What the controller does at this instruction, if anything.
    action: Option<&'r Action>,
    /// The controller's node after this instruction, if that changes.
    memory: Option<usize>,
}

impl Runs for TrueRun {
    fn location(&self) -> Location {
        Location(self.key[LOCATION] as u32)
    }

    fn get(&self, variable: VarId) -> u64 {
        self.key[VARIABLES + variable.index()]
    }

    fn set(&mut self, variable: VarId, value: u64) {
        self.key[VARIABLES + variable.index()] = value;
    }
}

impl TrueRun {
    /// What the controller does here, if its memory waits at this location.
    fn action<'p>(&self, product: &'p Product) -> Option<&'p Action> {
        let node = &product.controller.as_ref()?.nodes[self.key[MEMORY] as usize];
        (node.location == self.location()).then_some(&node.action)
    }

    fn cross(&mut self, edge: &Edge, memory: Option<usize>) {
        self.key[LOCATION] = edge.to.0.into();
        self.key[MEMORY] = memory.map_or(self.key[MEMORY], |next| next as u64);
        edge.dead.iter().for_each(|dead| self.key[VARIABLES + dead.index()] = 0);
    }
}

impl<'a> Runner<'a> {
    pub fn new(budget: &'a Budget, visit: Visitor<'a>) -> Self {
        Self { budget, visit, unpolled: 0 }
    }

    pub fn spend(&mut self, words: usize) -> Result<(), Limit> {
        self.unpolled += words;
        match self.unpolled > POLL_WORDS {
            true => self.budget.reserve(8 * take(&mut self.unpolled) as u64),
            false => Ok(()),
        }
    }

    /// The choices of a state, and the location of the `choose` that they come from, or the exit if there is none.
    /// There are no choices where the controller does not know how to go on.
    pub fn transitions(
        &mut self,
        product: &Product,
        key: &[u64],
    ) -> Result<(Location, Vec<ProductChoice>), Stop> {
        let (weight, total, flow) = (UBig::ONE, UBig::ONE, product.flow);
        let run = TrueRun { key: key.to_vec(), observed: None, weight, total, earned: Vec::new() };
        if run.action(product) == Some(&Action::Undecided) {
            return Ok((Location::EXIT, Vec::new()));
        } else if run.location().is_final() {
            (self.visit)(run.location(), &key[VARIABLES..]);
            return Ok((Location::EXIT, vec![ending(product, &run)?]));
        }
        let mut moved = Vec::new();
        let (mut choosing, mut arrived) = (Vec::new(), Vec::new());
        match self.execute(product, run, &mut moved)? {
            Some(run) if matches!(flow[run.location()].instruction, Instruction::Choose { .. }) => {
                choosing.push(run)
            }
            Some(_) => return Ok((Location::EXIT, Vec::new())),
            None => self.advance(product, moved, &mut choosing, &mut arrived)?,
        }
        // Nothing has been observed yet in this transition, so all runs that wait to choose are at the same location.
        let choose = choosing.first().map_or(Location::EXIT, TrueRun::location);
        let Instruction::Choose { options } = &flow[choose].instruction else {
            return Ok((choose, vec![self.merge(arrived)?]));
        };
        let transitions = options.iter().enumerate().map(|(option, (_, edge))| {
            let next = |run: &TrueRun| run.action(product)?.successors().nth(option);
            let mut runs = choosing.clone();
            runs.iter_mut().for_each(|run| run.cross(edge, next(run)));
            let mut arrived = arrived.clone();
            self.advance(product, runs, &mut Vec::new(), &mut arrived)?;
            self.merge(arrived)
        });
        Ok((choose, transitions.collect::<Result<_, _>>()?))
    }

    /// Advances each run until it reaches the next state, or a `choose` within the transition.
    fn advance(
        &mut self,
        product: &Product,
        mut runs: Vec<TrueRun>,
        choosing: &mut Vec<TrueRun>,
        arrived: &mut Vec<TrueRun>,
    ) -> Result<(), Stop> {
        while let Some(run) = runs.pop() {
            let at = run.location();
            if product.fusion.starts[at.index()] || run.action(product) == Some(&Action::Undecided)
            {
                arrived.push(run);
            } else if matches!(product.flow[at].instruction, Instruction::Choose { .. }) {
                choosing.push(run);
            } else {
                arrived.extend(self.execute(product, run, &mut runs)?);
            }
        }
        Ok(())
    }

    /// Runs one statement, and adds the results to `runs`. The run is returned as it is at a
    /// `choose`, and at an observation that the controller does not know.
    fn execute(
        &mut self,
        product: &Product,
        mut run: TrueRun,
        runs: &mut Vec<TrueRun>,
    ) -> Result<Option<TrueRun>, Stop> {
        (self.visit)(run.location(), &run.key[VARIABLES..]);
        self.spend(run.key.len())?;
        let (budget, action) = (self.budget, run.action(product));
        let memory = action.and_then(|action| action.successors().next());
        let mut controlled = ControlledStep { runner: self, product, action, memory };
        if step(product.flow, &mut controlled, &mut run, runs, budget)? == Progress::Halted {
            return Ok(Some(run));
        }
        runs.push(run);
        Ok(None)
    }

    /// Brings the runs of a choice over one denominator, and adds up those that are alike.
    fn merge(&mut self, mut runs: Vec<TrueRun>) -> Result<ProductChoice, Stop> {
        let (mut total, mut earned) = (UBig::ONE, BTreeMap::<usize, RBig>::new());
        for run in &runs {
            self.spend(total.as_words().len())?;
            if total != run.total {
                total = lcm(total, &run.total, self.budget)?;
            }
        }
        for run in &mut runs {
            self.spend(total.as_words().len())?;
            run.weight *= &total / take(&mut run.total);
            for (query, amount) in take(&mut run.earned) {
                *earned.entry(query).or_default() += amount * &run.weight;
            }
        }
        runs.sort_unstable_by(|a, b| (a.observed, &a.key).cmp(&(b.observed, &b.key)));
        runs.dedup_by(|later, kept| {
            let is_alike = (later.observed, &later.key) == (kept.observed, &kept.key);
            if is_alike {
                kept.weight += &later.weight;
            }
            is_alike
        });
        let rewards = earned.into_iter().map(|(query, sum)| {
            let (numerator, denominator) = sum.into_parts();
            ExpectedReward {
                query,
                numerator: numerator.unsigned_abs(),
                denominator: denominator * &total,
            }
        });
        Ok(ProductChoice { rewards: rewards.collect(), branches: runs, total })
    }
}

impl Interpreter for ControlledStep<'_, '_> {
    type Runs = TrueRun;
    type Error = Stop;

    fn error(&self, stop: Stop) -> Stop {
        stop
    }

    fn sample(
        &mut self,
        run: &mut TrueRun,
        sample: Sample<'_>,
        others: &mut Vec<TrueRun>,
    ) -> Result<(), Stop> {
        let outcomes = sample.outcomes(&|variable| run.get(variable), self.runner.budget)?;
        run.total *= outcomes.total;
        let words = size_of::<TrueRun>() / 8 + run.key.len() + 2 * run.total.as_words().len();
        self.runner.spend(outcomes.values.len() * words)?;
        for (value, weight) in outcomes.values {
            self.runner.spend(words)?;
            let mut drawn = run.clone();
            drawn.weight *= weight;
            drawn.set(sample.target, value);
            others.push(drawn);
        }
        *run = others.pop().expect("a distribution has an outcome");
        self.memory = None;
        Ok(())
    }

    /// Halts at an observation for which the controller has no edge.
    fn observe(
        &mut self,
        run: &mut TrueRun,
        observed: &Assignment<'_>,
        _: &mut Vec<TrueRun>,
    ) -> Result<Progress, Stop> {
        let (product, at) = (self.product, run.location());
        let seen = observed.value(&|variable| run.get(variable))?;
        if let Some(controller) = &product.controller {
            self.memory = controller.observe(run.key[MEMORY] as usize, at, seen);
            if self.memory.is_none() {
                return Ok(Progress::Halted);
            }
        }
        observed.store(run, seen);
        if product.fusion.shown[at.index()] {
            run.key[SEEN] = seen;
        }
        if !observed.target.is_some_and(|target| product.flow.program.variable(target).auxiliary) {
            run.observed = Some((at, seen));
        }
        Ok(Progress::Moved)
    }

    fn earn(
        &mut self,
        run: &mut TrueRun,
        queries: &[usize],
        amount: Expression<'_, Quantity>,
    ) -> Result<Progress, Stop> {
        let item = match self.action {
            Some(Action::Earn { amount: linear, .. }) => linear,
            _ => amount.item,
        };
        let (numerator, denominator) =
            evaluate(run, &Expression { item, ..amount }, self.runner.budget)?;
        let amount = RBig::from_parts(numerator.into(), denominator);
        run.earned.extend(queries.iter().map(|&query| (query, amount.clone())));
        Ok(Progress::Moved)
    }

    fn decided(&self) -> Option<bool> {
        match self.action {
            Some(Action::Decide { holds, .. }) => Some(*holds),
            _ => None,
        }
    }

    fn cross(&mut self, run: &mut TrueRun, edge: &Edge) {
        run.cross(edge, self.memory);
    }
}

/// The one choice of a state at the exit, or of one that has diverged.
fn ending(product: &Product, run: &TrueRun) -> Result<ProductChoice, Stop> {
    let decided =
        if let Some(Action::Exit(posts)) = run.action(product) { &posts[..] } else { &[] };
    let posts = product.flow.posts().filter(|_| run.location() == Location::EXIT);
    let rewards = posts.map(|(query, post)| {
        let item = decided.iter().find(|it| it.0 == query).map_or(&post.item, |it| &it.1);
        let amount = Expression { flow: product.flow, span: post.span, item };
        // No limit applies, since a final state must never be left on the frontier.
        let (numerator, denominator) =
            Budget::unlimited(|budget| Ok(evaluate(run, &amount, budget)))?;
        Ok(ExpectedReward { query, numerator, denominator })
    });
    Ok(ProductChoice {
        rewards: rewards.collect::<Result<_, Stop>>()?,
        branches: Vec::new(),
        total: UBig::ZERO,
    })
}

/// The value in a true state of a post or a reward that is linear in the belief.
fn evaluate(
    run: &TrueRun,
    amount: &Expression<'_, Quantity>,
    budget: &Budget,
) -> Result<(UBig, UBig), Stop> {
    let valuation = |variable: VarId| run.get(variable);
    let value = amount.value(&valuation, budget)?;
    let Expression { flow, span, item: amount } = *amount;
    let (what, negative): (_, fn(_) -> _) = match run.location() {
        Location::EXIT => ("post", Fault::NegativePost),
        _ => ("reward", Fault::NegativeReward),
    };
    let value = eval::non_negative(value, negative).map_err(|fault| match fault {
        Fault::NegativePost(value) | Fault::NegativeReward(value) if flow.reads_hidden(amount) => {
            let reads = amount.reads().into_iter().map(|read| flow.show(read, valuation(read)));
            let place = reads.collect::<Vec<_>>().join(", ");
            refusal(what, span, format!("it is {} where {place}", show(&value)))
                .note("its expectation may be positive, but PRISM takes no negative rewards")
        }
        fault => flow.fault(fault, span, amount, &valuation),
    });
    Ok(value?)
}
