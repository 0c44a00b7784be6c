//! The equations of a reduced component, in doubles and in flat arrays.

use super::Objective;
use super::reduce::{Class, Reduction};
use super::rounded::outward;
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Bounds, narrow};
use crate::base::stop::Stop;
use crate::mdp::StateId;
use crate::mdp::graph::Graph;

pub(super) struct System<'a> {
    pub graph: &'a Graph,
    pub objective: Objective,
    /// For each branch of the graph.
    pub probabilities: Vec<Bounds>,
    /// For each choice, its reward plus the expected value of its branches that leave the nodes.
    pub constants: Vec<Bounds>,
    /// For each choice, the probability that it leaves.
    pub exits: Vec<Bounds>,
    /// An upper bound on every value. It is finite only if no choice of the system has a reward.
    pub ceiling: f64,
}

/// Which ends of a guess are proved to be bounds.
pub(super) struct Confirmed {
    pub lower: bool,
    pub upper: bool,
}

impl<'a> System<'a> {
    pub fn new(
        reduction: &'a Reduction,
        outside: impl Fn(StateId) -> Bounds,
        fuel: &mut Fuel,
    ) -> Result<Self, Stop<Spent>> {
        let (graph, problem) = (&reduction.quotient, reduction.component.problem);
        let mut this = Self {
            graph,
            objective: problem.objective,
            probabilities: Vec::with_capacity(graph.targets.len()),
            constants: Vec::with_capacity(graph.choice_count()),
            exits: Vec::with_capacity(graph.choice_count()),
            ceiling: 0.0,
        };
        let exit_value = |target| match reduction.class(target) {
            Some(Class::Node(_)) => None,
            Some(_) => Some(Bounds::ZERO),
            None => Some(outside(target)),
        };
        for (node, choice) in graph.pairs() {
            let origin = reduction.origin(choice);
            let targets = problem.mdp.targets(origin);
            fuel.spend(2 + 2 * targets.len())?;
            let loops = |target| reduction.class(target) == Some(Class::Node(narrow(node)));
            if targets.iter().any(|&target| loops(target)) {
                let (reward, rest) =
                    problem.without_loops(origin, loops).expect("the choice leaves");
                this.push(reward, rest.map(|(target, p)| (p, exit_value(target))));
            } else if targets.is_empty() {
                this.push(problem.reward(origin), [(Bounds::point(1.0), Some(Bounds::ZERO))]);
            } else {
                let branches = problem.mdp.probabilities(origin);
                this.push(
                    problem.reward(origin),
                    branches.map(|(target, p)| (p, exit_value(target))),
                );
            }
        }
        Ok(this)
    }

    /// Adds a choice. Each branch has a probability and, if it leaves, a value.
    fn push(
        &mut self,
        reward: Bounds,
        branches: impl IntoIterator<Item = (Bounds, Option<Bounds>)>,
    ) {
        let (mut constant, mut exit, mut terms, mut most) = (reward, Bounds::ZERO, 0, 0.0_f64);
        for (probability, value) in branches {
            let Some(value) = value else {
                self.probabilities.push(probability);
                continue;
            };
            constant.lower += probability.lower * value.lower;
            constant.upper += probability.upper * value.upper;
            exit.lower += probability.lower;
            exit.upper += probability.upper;
            terms += 1;
            most = most.max(value.upper);
        }
        self.constants.push(if most == 0.0 { reward } else { outward(constant, terms) });
        self.exits.push(if terms <= 1 { exit } else { outward(exit, terms) });
        self.ceiling = if reward.upper == 0.0 { self.ceiling.max(most) } else { f64::INFINITY };
    }

    /// Bounds on the value of a choice, given bounds for the nodes whose lower ends are finite.
    #[inline]
    pub fn step(&self, choice: usize, values: &[Bounds]) -> Bounds {
        let branches = self.graph.branches(choice);
        let (targets, mut sum) = (&self.graph.targets[branches.clone()], self.constants[choice]);
        for (&target, probability) in targets.iter().zip(&self.probabilities[branches]) {
            let value = values[target as usize];
            sum.lower += probability.lower * value.lower;
            sum.upper += probability.upper * value.upper;
        }
        outward(sum, targets.len())
    }

    /// The Bellman operator at one node.
    #[inline]
    pub fn update(&self, node: usize, values: &[Bounds]) -> Bounds {
        let choices = self.graph.choices(node);
        let first = self.step(choices.start, values);
        (choices.start + 1..choices.end)
            .fold(first, |best, choice| self.objective.better(best, self.step(choice, values)))
    }

    /// Updates each node in turn to a `merge` of its old and its new value.
    #[inline]
    pub fn sweep(
        &self,
        values: &mut [Bounds],
        fuel: &mut Fuel,
        mut merge: impl FnMut(Bounds, Bounds) -> Bounds,
    ) -> Result<(), Stop<Spent>> {
        const BLOCK: usize = 256;
        let work_per_node = 1 + self.graph.size() / values.len() / 4;
        for start in (0..values.len()).step_by(BLOCK) {
            let block = start..values.len().min(start + BLOCK);
            fuel.spend(block.len() * work_per_node)?;
            for node in block {
                values[node] = merge(values[node], self.update(node, values));
            }
        }
        Ok(())
    }

    /// Whether the lower ends of a guess are lower bounds, and its upper ends upper bounds.
    /// They are if the Bellman operator moves none of them outward.
    pub fn confirms(&self, guess: &[Bounds]) -> Confirmed {
        let mut confirmed = Confirmed { lower: true, upper: true };
        for (node, now) in guess.iter().enumerate() {
            let next = self.update(node, guess);
            confirmed.lower &= (0.0..=next.lower).contains(&now.lower);
            confirmed.upper &= now.upper >= next.upper && now.upper >= 0.0;
        }
        confirmed
    }

    /// The best choice of a node and its value, going by one `end` of the bounds.
    pub fn best(
        &self,
        node: usize,
        values: &[Bounds],
        end: impl Fn(Bounds) -> f64,
    ) -> (usize, f64) {
        let options = self.graph.choices(node).map(|c| (c, end(self.step(c, values))));
        self.objective.best(options).expect("every node has a choice")
    }

    /// The best choices by one end of the values.
    pub fn greedy(&self, values: &[Bounds], end: impl Fn(Bounds) -> f64) -> Vec<u32> {
        (0..values.len()).map(|node| narrow(self.best(node, values, &end).0)).collect()
    }
}
