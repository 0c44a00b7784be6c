//! The hidden states that are possible at a place, and the coordinates of beliefs over them.

use std::cmp::{Ordering, Reverse};

use dashu_int::UBig;
use dashu_ratio::RBig;
use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::lang::core::VarId;
use crate::semantics::flow::Location;

/// A sparse valuation: the variables that are not 0, in ascending order, with their values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Valuation(pub SmallVec<[(VarId, u64); 2]>);

/// The lexicographic order of the full vectors, zeros included. It arranges the states of independent variables as a
/// regular table, on which cones work best.
impl Ord for Valuation {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |&(variable, value): &(VarId, u64)| (Reverse(variable), value);
        self.0.iter().map(key).cmp(other.0.iter().map(key))
    }
}

impl PartialOrd for Valuation {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Valuation {
    pub fn get(&self, variable: VarId) -> u64 {
        self.0.binary_search_by_key(&variable, |entry| entry.0).map_or(0, |at| self.0[at].1)
    }

    /// Combines this valuation of the observable variables with one of the hidden variables.
    pub fn with(&self, hidden: &Self) -> impl Fn(VarId) -> u64 {
        move |variable| self.get(variable) | hidden.get(variable)
    }

    pub fn set(&mut self, variable: VarId, value: u64) {
        match self.0.binary_search_by_key(&variable, |entry| entry.0) {
            Ok(at) if value == 0 => _ = self.0.remove(at),
            Ok(at) => self.0[at].1 = value,
            Err(_) if value == 0 => {}
            Err(at) => self.0.insert(at, (variable, value)),
        }
    }

    pub fn forget(&mut self, dead: &[VarId]) {
        self.0.retain(|entry| dead.binary_search(&entry.0).is_err());
    }
}

/// All that is certain about a run: where it is, what it has seen, and what is still possible.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub location: Location,
    pub observables: Valuation,
    /// The hidden states with a positive probability, sorted.
    pub states: Vec<Valuation>,
}

/// Groups the states of a place into lumps, within which the odds are the same in every belief.
///
/// A belief is then a positive mass for each lump. So a variable that was just sampled, or about which nothing has been
/// observed, adds no coordinate to the cones, and ties that involve it are found exactly.
#[derive(Clone, Debug)]
pub(crate) struct Lumps {
    /// By state.
    pub parts: Vec<Member>,
    pub count: usize,
}

/// A state's lump, and the state's share of that lump's mass.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub lump: usize,
    pub share: RBig,
}

impl Lumps {
    /// Puts states with equal keys together, in proportion to their weights.
    pub fn new<K: std::hash::Hash + Eq>(states: impl Iterator<Item = (K, RBig)>) -> Self {
        let (mut numbers, mut totals) = (HashMap::new(), Vec::new());
        let number = |(key, weight): (K, RBig)| {
            let lump = *numbers.entry(key).or_insert_with(|| {
                totals.push(RBig::ZERO);
                totals.len() - 1
            });
            totals[lump] += &weight;
            Member { lump, share: weight }
        };
        let mut parts: Vec<_> = states.map(number).collect();
        // Dividing takes two gcds, which a state that is alone in its lump does not need.
        let are_alone = totals.len() == parts.len();
        for Member { lump, share } in &mut parts {
            *share = if are_alone { RBig::ONE } else { &*share / &totals[*lump] };
        }
        Self { parts, count: totals.len() }
    }

    /// The coarsest lumping that can represent the beliefs of both.
    pub fn join(&self, other: &Self) -> Self {
        let both = self.parts.iter().zip(&other.parts);
        Self::new(both.map(|(this, that)| {
            ((this.lump, that.lump, &this.share / &that.share), this.share.clone())
        }))
    }

    /// The lumping with a single lump, which represents only the belief with these masses.
    pub fn at(&self, point: &[UBig]) -> Self {
        Self::new(self.parts.iter().map(|Member { lump, share }| ((), share * &point[*lump])))
    }
}
