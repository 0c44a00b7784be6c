//! Runs the statements from one true state to the next.

use std::collections::BTreeMap;
use std::mem::take;

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::RBig;

use super::{LOCATION, MEMORY, Product, SEEN, VARIABLES, Visitor};
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::lcm;
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::export::memory::refusal;
use crate::lang::controller::Action;
use crate::lang::core::faults::{Fault, show};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Quantity, VarId};
use crate::semantics::flow::eval::{self, Certain};
use crate::semantics::flow::{Edge, Flow, Instruction, Location};

/// The words that are allocated or computed between two polls of the budget.
const POLL_WORDS: usize = 4096;

/// One choice of a state. Without branches it ends the run.
pub(super) struct Transition {
    pub branches: Vec<Run>,
    /// The sum of the branches' weights.
    pub total: UBig,
    /// Query, numerator and denominator.
    pub rewards: Vec<(usize, UBig, UBig)>,
}

#[derive(Clone)]
pub(super) struct Run {
    /// The words of its state.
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

impl Run {
    fn location(&self) -> Location {
        Location(self.key[LOCATION] as u32)
    }

    /// What the controller does here, if its memory waits at this location.
    fn action<'p>(&self, product: &'p Product) -> Option<&'p Action> {
        let node = &product.controller.as_ref()?.nodes[self.key[MEMORY] as usize];
        (node.location == self.location()).then_some(&node.action)
    }

    fn cross(mut self, edge: &Edge, memory: Option<usize>) -> Self {
        self.key[LOCATION] = edge.to.0.into();
        self.key[MEMORY] = memory.map_or(self.key[MEMORY], |next| next as u64);
        edge.dead.iter().for_each(|dead| self.key[VARIABLES + dead.index()] = 0);
        self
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

    /// The `choose` of a state, or else the exit, and its choices. It has none where the
    /// controller does not know how to go on.
    pub fn transitions(
        &mut self,
        product: &Product,
        key: &[u64],
    ) -> Result<(Location, Vec<Transition>), Stop> {
        let (weight, total, flow) = (UBig::ONE, UBig::ONE, product.flow);
        let run = Run { key: key.to_vec(), observed: None, weight, total, earned: Vec::new() };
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
        // Nothing has been learnt yet, so all runs that wait to choose do so at one location.
        let choose = choosing.first().map_or(Location::EXIT, Run::location);
        let Instruction::Choose { options } = &flow[choose].instruction else {
            return Ok((choose, vec![self.merge(arrived)?]));
        };
        let transitions = options.iter().enumerate().map(|(option, (_, edge))| {
            let next = |run: &Run| run.action(product)?.successors().nth(option);
            let runs = choosing.iter().map(|run| run.clone().cross(edge, next(run))).collect();
            let mut arrived = arrived.clone();
            self.advance(product, runs, &mut Vec::new(), &mut arrived)?;
            self.merge(arrived)
        });
        Ok((choose, transitions.collect::<Result<_, _>>()?))
    }

    /// Takes each run on to a `choose` within its transition, or else to a state.
    fn advance(
        &mut self,
        product: &Product,
        mut runs: Vec<Run>,
        choosing: &mut Vec<Run>,
        arrived: &mut Vec<Run>,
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
        mut run: Run,
        runs: &mut Vec<Run>,
    ) -> Result<Option<Run>, Stop> {
        let (flow, at, action) = (product.flow, run.location(), run.action(product));
        let (node, values) = (&flow[at], &run.key[VARIABLES..]);
        (self.visit)(at, values);
        self.spend(run.key.len())?;
        let valuation = |variable: VarId| values[variable.index()];
        let fault = |fault, part: &dyn Reads| flow.fault(fault, node.span, part, &valuation);
        let check = |target, value, part: &dyn Reads| {
            flow.check_range((target, value), node.span, part, &valuation)
        };
        let mut memory = action.and_then(|action| action.successors().next());
        let edge = match &node.instruction {
            Instruction::Exit | Instruction::Diverge | Instruction::Choose { .. } => {
                return Ok(Some(run));
            }
            Instruction::Sample { target, distribution, next } => {
                let outcomes = eval::outcomes(distribution, &valuation)
                    .map_err(|why| fault(why, distribution))?;
                let total = &run.total * outcomes.total;
                let words = size_of::<Run>() / 8 + run.key.len() + 2 * total.as_words().len();
                self.spend(outcomes.values.len() * words)?;
                for (value, weight) in outcomes.values {
                    check(*target, value, distribution)?;
                    self.spend(words)?;
                    let mut drawn =
                        Run { weight: weight * &run.weight, total: total.clone(), ..run.clone() };
                    drawn.key[VARIABLES + target.index()] = value;
                    runs.push(drawn.cross(next, None));
                }
                return Ok(None);
            }
            Instruction::Assign { target, value, next } => {
                let result = eval::value(value, &valuation).map_err(|why| fault(why, value))?;
                check(*target, result, value)?;
                run.key[VARIABLES + target.index()] = result;
                next
            }
            Instruction::Observe { target, value, next } => {
                let seen = eval::value(value, &valuation).map_err(|why| fault(why, value))?;
                target.map(|target| check(target, seen, value)).transpose()?;
                if let Some(controller) = &product.controller {
                    let Some(next) = controller.observe(run.key[MEMORY] as usize, at, seen) else {
                        return Ok(Some(run));
                    };
                    memory = Some(next);
                }
                target.iter().for_each(|target| run.key[VARIABLES + target.index()] = seen);
                if product.fusion.shown[at.index()] {
                    run.key[SEEN] = seen;
                }
                if !target.is_some_and(|target| flow.program.variable(target).auxiliary) {
                    run.observed = Some((at, seen));
                }
                next
            }
            Instruction::Branch { guard, then, otherwise } => {
                let holds = match action {
                    Some(Action::Decide { holds, .. }) => *holds,
                    _ => eval::guard(guard, &mut Certain(valuation))
                        .map_err(|why| fault(why, guard))?,
                };
                if holds { then } else { otherwise }
            }
            Instruction::Reward { queries, amount, next } => {
                let amount =
                    if let Some(Action::Earn { amount, .. }) = action { amount } else { amount };
                let (numerator, denominator) = evaluate(flow, &run, amount, node.span)?;
                let amount = RBig::from_parts(numerator.into(), denominator);
                run.earned.extend(queries.iter().map(|&query| (query, amount.clone())));
                next
            }
        };
        runs.push(run.cross(edge, memory));
        Ok(None)
    }

    /// Brings the runs of a choice over one denominator, and adds up those that are alike.
    fn merge(&mut self, mut runs: Vec<Run>) -> Result<Transition, Stop> {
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
            (query, numerator.unsigned_abs(), denominator * &total)
        });
        Ok(Transition { rewards: rewards.collect(), branches: runs, total })
    }
}

/// The one choice of a state at the exit, or of one that has diverged.
fn ending(product: &Product, run: &Run) -> Result<Transition, Diagnostic> {
    let decided =
        if let Some(Action::Exit(posts)) = run.action(product) { &posts[..] } else { &[] };
    let posts = product.flow.posts().filter(|_| run.location() == Location::EXIT);
    let rewards = posts.map(|(query, post)| {
        let amount = decided.iter().find(|it| it.0 == query).map_or(&post.item, |it| &it.1);
        let (numerator, denominator) = evaluate(product.flow, run, amount, post.span)?;
        Ok((query, numerator, denominator))
    });
    Ok(Transition {
        rewards: rewards.collect::<Result<_, Diagnostic>>()?,
        branches: Vec::new(),
        total: UBig::ZERO,
    })
}

/// The value in a true state of a post or a reward that is linear in the belief.
fn evaluate(
    flow: &Flow,
    run: &Run,
    amount: &Quantity,
    span: Span,
) -> Result<(UBig, UBig), Diagnostic> {
    let valuation = |variable: VarId| run.key[VARIABLES + variable.index()];
    let (what, negative): (_, fn(_) -> _) = match run.location() {
        Location::EXIT => ("post", Fault::NegativePost),
        _ => ("reward", Fault::NegativeReward),
    };
    let value = eval::quantity(amount, &mut Certain(valuation));
    value.and_then(|value| eval::non_negative(value, negative)).map_err(|fault| match fault {
        Fault::NegativePost(value) | Fault::NegativeReward(value) if flow.reads_hidden(amount) => {
            let reads = amount.reads().into_iter().map(|read| flow.show(read, valuation(read)));
            let place = reads.collect::<Vec<_>>().join(", ");
            refusal(what, span, format!("it is {} where {place}", show(&value)))
                .note("its expectation may be positive, but PRISM takes no negative rewards")
        }
        fault => flow.fault(fault, span, amount, &valuation),
    })
}
