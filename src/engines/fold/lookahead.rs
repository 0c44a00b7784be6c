//! Pulls a guard's linear test back along a path, and groups the edges into a node by how they decide
//! it.

use smallvec::{SmallVec, smallvec};

use crate::semantics::modes::cone::{Cone, Form, Vector};
use crate::semantics::modes::transfer::Transfer;

/// An edge of the automaton.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    /// The node that it leaves.
    pub from: u32,
    /// The move of that node's mode.
    pub step: u32,
}

/// The test of a guard that lies some moves ahead along one path, in terms of the belief at the start of
/// that path.
pub(super) struct Lookahead {
    /// The linear function whose sign decides the test.
    form: Vector,
    /// The probability of taking the path, as a linear function.
    reach: Vector,
    /// The fewest expected visits to the guard that justify a new node.
    pub least: f64,
    /// The number of moves to the guard.
    pub depth: usize,
}

/// Some of the edges into a node.
pub(super) struct Group {
    pub edges: SmallVec<[Edge; 2]>,
    /// A cone that holds all beliefs that arrive by these edges.
    pub cone: Cone,
    /// The expected visits that arrive by these edges, for each coordinate.
    pub mass: Vector,
    /// How many of those visits go on along the path to the guard.
    pub visits: f64,
    /// The outcome of the test, if it is the same throughout the cone.
    pub answer: Option<bool>,
    /// Whether the group is a single edge that brings a single belief.
    pub exact: bool,
    /// How far the group's mean belief is from the threshold.
    margin: f64,
}

impl Lookahead {
    pub fn new(form: &Form, least: f64) -> Self {
        Self { form: form.above.clone(), reach: smallvec![1.0; form.above.len()], least, depth: 0 }
    }

    /// The test as seen from one move earlier. `share` is the fraction of the visits there that take the
    /// move's choice.
    pub fn before(&self, transfer: &Transfer, share: f64) -> Self {
        let form = transfer.pull(&self.form, 1.0);
        let scale = form.iter().fold(f64::MIN_POSITIVE, |most, each| most.max(each.abs()));
        let form = form.iter().map(|each| each / scale).collect();
        Self { form, reach: transfer.pull(&self.reach, share), depth: self.depth + 1, ..*self }
    }

    /// Whether the form is positive, if the cone decides that.
    pub fn answer(&self, cone: &Cone) -> Option<bool> {
        if cone.keeps_below(&self.form) {
            return Some(false);
        }
        cone.keeps_below(&self.form.iter().map(|each| -each).collect::<Vector>()).then_some(true)
    }

    /// The group of one edge.
    pub fn ask(&self, edge: Edge, cone: Cone, mass: Vector, exact: bool) -> Group {
        let weigh = |weights: &[f64]| mass.iter().zip(weights).map(|(a, b)| a * b).sum::<f64>();
        let (visits, answer) = (weigh(&self.reach), self.answer(&cone));
        let margin = weigh(&self.form).abs() / visits.max(f64::MIN_POSITIVE);
        Group { edges: smallvec![edge], cone, mass, visits, answer, exact, margin }
    }

    /// Merges single edges into groups that each decide the test and have enough visits to justify a
    /// node. All other edges form a last group. With `halve`, a group stops growing at about half of the
    /// visits.
    pub fn sort(&self, mut edges: Vec<Group>, halve: bool) -> Vec<Group> {
        edges.sort_by(|a, b| a.answer.cmp(&b.answer).then(b.margin.total_cmp(&a.margin)));
        let half = edges.iter().map(|edge| edge.visits).sum::<f64>() / 2.0;
        let (mut groups, mut rest): (Vec<Group>, Vec<Group>) = Default::default();
        for edge in edges {
            let fits = |group: &&mut Group| {
                (edge.answer.is_some() && group.answer == edge.answer)
                    && !(halve && group.visits + edge.visits / 2.0 > half)
                    && self.answer(&group.cone.hull(&edge.cone)) == edge.answer
            };
            if edge.answer.is_none() && !edge.exact && !halve {
                rest.push(edge);
            } else if let Some(group) = groups.last_mut().filter(fits) {
                group.absorb(edge);
            } else {
                groups.push(edge);
            }
        }
        rest.extend(groups.extract_if(.., |group| group.visits < self.least));
        if let Some(mut all) = rest.pop() {
            rest.into_iter().for_each(|group| all.absorb(group));
            groups.push(all);
        }
        groups
    }
}

impl Group {
    fn absorb(&mut self, other: Self) {
        self.edges.extend(other.edges);
        self.cone = self.cone.hull(&other.cone);
        self.mass.iter_mut().zip(other.mass).for_each(|(sum, more)| *sum += more);
        self.visits += other.visits;
        self.exact = false;
    }
}
