//! Solves a model with a short horizon by listing every history. With many observations, beliefs lie too far apart for
//! interpolation to help, and the search would list them all too, at a far higher cost for each.
//!
//! The result is a controller and a [`Ceiling`], which pass the same checks as those of the search.

use std::ops::Range;

use super::certificate::{Ceiling, Node, positions};
use super::chain;
use super::evaluate::{Accuracy, reachable};
use super::model::{Model, Sparse};
use super::problem::{Problem, Scratch, Successor, Successors, scaled, total_weight};
use crate::base::budget::{Budget, Limit};

/// The most entries that the beliefs and values of a tree may have.
const MOST_ENTRIES: f64 = 3e7;
/// Smaller entries of a belief, and less likely histories, are left to the corners.
const LEAST_ENTRY: f64 = 1e-14;
const LEAST_MASS: f64 = 1e-60;

struct Point {
    class: usize,
    belief: Range<u32>,
    /// Where its actions start in [`Tree::steps`].
    first_step: usize,
}

/// An action at a point.
#[derive(Clone, Default)]
struct Step {
    value: f64,
    /// Its range of [`Tree::children`].
    children: Range<u32>,
}

/// The point after a branch, with its weight.
struct Child {
    branch: usize,
    cover: [(u32, f64); 1],
}

/// The corners, followed by the beliefs of all histories in breadth-first order. A class whose actions all end the run
/// needs no points: its values are linear, so that the corners are exact.
pub(super) struct Tree<'p> {
    problem: Problem<'p>,
    points: Vec<Point>,
    beliefs: Vec<(u32, f64)>,
    steps: Vec<Step>,
    children: Vec<Child>,
}

fn is_last(model: &Model, class: usize) -> bool {
    model.actions[model.classes[class].actions.clone()].iter().all(|it| it.branches.is_empty())
}

/// About the work that solving and checking a model's tree takes, at most, unless it is too large.
pub(super) fn forecast(model: &Model) -> Option<u64> {
    let (mut histories, mut entries, mut work) = (vec![0.0; model.classes.len()], 0.0, 0.0);
    histories[0] = 1.0;
    for class in model.topological_order()?.into_iter().filter(|&class| !is_last(model, class)) {
        let (count, actions) = (histories[class], model.classes[class].actions.clone());
        entries += count * (model.size(class) + actions.len() + 4) as f64;
        for action in actions {
            work += count * (300 + 12 * model.entry_count(action)) as f64;
            for branch in &model.actions[action].branches {
                histories[branch.class] += count;
                let next_actions = model.classes[branch.class].actions.len();
                work += count * (300 + 9 * branch.columns.len() * next_actions) as f64;
            }
        }
    }
    (entries <= MOST_ENTRIES).then_some(work as u64)
}

impl<'p> Tree<'p> {
    /// The model must be acyclic.
    pub fn new(problem: Problem<'p>, budget: &Budget) -> Result<Self, Limit> {
        let model = problem.model;
        let (points, beliefs, steps, children) = Default::default();
        let mut tree = Self { problem, points, beliefs, steps, children };
        for class in 0..model.classes.len() {
            (0..model.size(class) as u32).for_each(|state| tree.push(class, &[(state, 1.0)]));
        }
        let order = model.topological_order().expect("the model is acyclic");
        // No value exceeds the greatest reward, times the number of steps that a run can take.
        let mut depths = vec![1.0_f64; order.len()];
        let successors = &mut Successors::default();
        for &class in order.iter().rev() {
            let actions = &model.actions[model.classes[class].actions.clone()];
            for branch in actions.iter().flat_map(|action| &action.branches) {
                depths[class] = depths[class].max(1.0 + depths[branch.class]);
            }
        }
        let margin = 32.0 * problem.rounding * problem.reward_scale * depths[0];
        // The corners are covered by corners, except for the start, which is the root.
        for &class in order[1..].iter().rev() {
            budget.check()?;
            let first = model.classes[class].first_state;
            (first..first + model.size(class))
                .for_each(|it| tree.expand(it, false, successors, margin));
        }
        tree.expand(0, true, successors, margin);
        let mut next = model.state_count();
        while next < tree.points.len() {
            budget.check()?;
            tree.expand(next, true, successors, margin);
            next += 1;
        }
        for point in (model.state_count()..tree.points.len()).rev().chain([0]) {
            for step in tree.steps_of(point) {
                let children = tree.children[positions(&tree.steps[step].children)].iter();
                let worth = |Child { cover: [(child, weight)], .. }: &Child| {
                    weight * tree.best_action(&[(*child, 1.0)], 0).1
                };
                tree.steps[step].value += children.map(worth).sum::<f64>();
            }
        }
        Ok(tree)
    }

    fn push(&mut self, class: usize, belief: &Sparse) {
        let (start, first_step) = (self.beliefs.len() as u32, self.steps.len());
        self.beliefs.extend_from_slice(belief);
        self.points.push(Point { class, belief: start..self.beliefs.len() as u32, first_step });
        let actions = self.problem.model.classes[class].actions.len();
        self.steps.resize(first_step + actions, Step::default());
    }

    fn steps_of(&self, point: usize) -> Range<usize> {
        let Point { class, first_step, .. } = self.points[point];
        first_step..first_step + self.problem.model.classes[class].actions.len()
    }

    /// The action with the greatest weighted value over some points, which are numbered from `first`, and that value.
    fn best_action(&self, weights: &Sparse, first: usize) -> (usize, f64) {
        let mut sums = smallvec::SmallVec::<[f64; 16]>::new();
        for &(point, weight) in weights {
            let steps = &self.steps[self.steps_of(first + point as usize)];
            sums.resize(steps.len(), 0.0);
            sums.iter_mut().zip(steps).for_each(|(sum, step)| *sum += weight * step.value);
        }
        sums.into_iter().enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    }

    /// Gives each action of a point its children, if it is to have any, and the part of its value that is not due to
    /// them.
    fn expand(
        &mut self,
        point: usize,
        branches_out: bool,
        successors: &mut Successors,
        margin: f64,
    ) {
        let (problem, model) = (self.problem, self.problem.model);
        let actions = model.classes[self.points[point].class].actions.clone();
        for (action, step) in actions.zip(self.steps_of(point)) {
            problem.successors(action, self.belief(point as u32), successors);
            let mut value = problem.reward(action, self.belief(point as u32)).upper + margin;
            let start = self.children.len() as u32;
            for Successor { branch, belief, mass } in successors.iter() {
                let class = model.actions[action].branches[branch].class;
                let first = model.classes[class].first_state;
                if !branches_out || mass < LEAST_MASS || is_last(model, class) {
                    value += self.best_action(belief, first).1;
                    continue;
                }
                let (kept, rest): (Vec<_>, Vec<_>) =
                    belief.iter().partition(|entry| entry.1 >= LEAST_ENTRY * mass);
                let weight = total_weight(&kept);
                value += self.best_action(&rest, first).1;
                // The margin pays for the little that this weight leaves to the corners.
                let cover = [(self.points.len() as u32, weight * (1.0 - 4.0 * problem.rounding))];
                self.children.push(Child { branch, cover });
                self.push(class, &scaled(&kept, 1.0 / weight));
            }
            self.steps[step] = Step { value, children: start..self.children.len() as u32 };
        }
    }

    /// The controller that takes the best action after each history.
    pub fn controller(&self, budget: &Budget) -> Result<Vec<Node>, Limit> {
        let (problem, model) = (self.problem, self.problem.model);
        // Node n takes action n of the model, and first actions from then on. It serves where there is no point.
        let first_action = |class: usize| model.classes[class].actions.start;
        let plain = |action: usize| Node {
            action,
            next: model.actions[action]
                .branches
                .iter()
                .map(|it| first_action(it.class) as u32)
                .collect(),
            alpha: vec![0.0; model.size(model.actions[action].class)],
        };
        let mut nodes: Vec<Node> = (0..model.actions.len()).map(plain).collect();
        let (mut reached, mut successors) = (vec![0], Successors::default());
        while let Some(&point) = reached.get(nodes.len() - model.actions.len()) {
            budget.check()?;
            let number = self.best_action(&[(point, 1.0)], 0).0;
            let mut node = plain(first_action(self.class(point)) + number);
            problem.successors(node.action, self.belief(point), &mut successors);
            for Successor { branch, belief, .. } in successors.iter() {
                let class = &model.classes[model.actions[node.action].branches[branch].class];
                node.next[branch] += self.best_action(belief, class.first_state).0 as u32;
            }
            for (branch, cover) in self.covers_after(point, number).into_iter().flatten() {
                node.next[branch] = (model.actions.len() + reached.len()) as u32;
                reached.push(cover[0].0);
            }
            nodes.push(node);
        }
        let mut nodes = reachable(&nodes, model.actions.len() as u32);
        let accuracy = Accuracy { tolerance: 0.0, most_sweeps: 1 };
        chain::evaluate(&problem, &mut nodes, accuracy, &mut Scratch::default(), budget)?;
        Ok(nodes)
    }
}

impl Ceiling for Tree<'_> {
    fn point_count(&self) -> usize {
        self.points.len()
    }

    fn class(&self, point: u32) -> usize {
        self.points[point as usize].class
    }

    fn belief(&self, point: u32) -> &Sparse {
        &self.beliefs[positions(&self.points[point as usize].belief)]
    }

    fn spread(&self, _: u32) -> f64 {
        0.0
    }

    fn value(&self, point: u32, action: usize) -> f64 {
        self.steps[self.points[point as usize].first_step + action].value
    }

    fn cover(&self, _: u32) -> &Sparse {
        &[]
    }

    fn covers_after(
        &self,
        point: u32,
        action: usize,
    ) -> Option<impl Iterator<Item = (usize, &Sparse)>> {
        let step = &self.steps[self.points[point as usize].first_step + action];
        Some(self.children[positions(&step.children)].iter().map(|it| (it.branch, &it.cover[..])))
    }
}
