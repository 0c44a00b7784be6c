//! A guard's test, pulled back along a path, and how it partitions the edges into a node.

use smallvec::{SmallVec, smallvec};

use crate::semantics::modes::cone::{Cone, Form, Vector};
use crate::semantics::modes::transfer::Transfer;

/// A node and one of its moves.
pub(super) type Edge = (u32, u32);

/// What sign a form will have some steps ahead, along one path.
pub(super) struct Lookahead {
    /// The form, and the chance to take the path, as functions of the belief here.
    form: Vector,
    reach: Vector,
    /// The least visits to the guard that justify a new node.
    pub least: f64,
    pub depth: usize,
}

/// Some of the edges into a node.
pub(super) struct Group {
    pub edges: SmallVec<[Edge; 2]>,
    /// Holds the beliefs that they bring.
    pub cone: Cone,
    pub mass: Vector,
    /// The visits that go on to the guard.
    pub visits: f64,
    /// Whether the form is positive, if the cone tells.
    pub answer: Option<bool>,
    /// Whether it is one edge that brings one belief.
    pub exact: bool,
    /// How far its typical belief is from the threshold.
    margin: f64,
}

impl Lookahead {
    pub fn new(form: &Form, least: f64) -> Self {
        Self { form: form.above.clone(), reach: smallvec![1.0; form.above.len()], least, depth: 0 }
    }

    /// The same test one move earlier. `share` of the visits there take the move's choice.
    pub fn before(&self, transfer: &Transfer, share: f64) -> Self {
        let form = transfer.pull(&self.form, 1.0);
        let scale = form.iter().fold(f64::MIN_POSITIVE, |most, each| most.max(each.abs()));
        let form = form.iter().map(|each| each / scale).collect();
        Self { form, reach: transfer.pull(&self.reach, share), depth: self.depth + 1, ..*self }
    }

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

    /// Gathers edges into groups that decide the test and justify a node, and then the rest.
    /// With `halve`, no group that can be divided gets more than half of the visits.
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
