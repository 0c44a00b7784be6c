//! Sets of live variables.

use std::ops::Range;

use fixedbitset::FixedBitSet;
use petgraph::unionfind::UnionFind;

use crate::lang::core::walk::{self, Reads};
use crate::lang::core::{Program, StatementKind, VarId};

/// Numbers the variables so that hidden ones which may depend on each other are next to each other.
pub(super) struct BitLayout {
    /// The variable of each bit.
    variables: Vec<VarId>,
    /// The bit of each variable.
    bits: Vec<usize>,
    /// For each hidden variable, the range of bits of the variables that it may be correlated with.
    classes: Vec<Range<usize>>,
}

impl BitLayout {
    /// Lays out the program's variables and `counters` observable ones after them.
    pub fn new(program: &Program, counters: usize) -> Self {
        let count = program.variables.len() + counters;
        let hidden = |variable: VarId| {
            program.variables.get(variable.index()).is_some_and(|each| each.hidden)
        };
        let mut links = UnionFind::new(count);
        walk::statements(&program.body, &mut |statement| {
            let (mut anchor, part): (_, &dyn Reads) = match &statement.kind {
                StatementKind::Sample { target, distribution } => (Some(*target), distribution),
                StatementKind::Observe { value, .. } => (None, value),
                _ => return,
            };
            part.each_read(&mut |read| {
                if hidden(read) {
                    links.union(anchor.get_or_insert(read).index(), read.index());
                }
            });
        });
        let labels = links.into_labeling();
        let mut variables: Vec<_> = (0..count as u32).map(VarId).collect();
        variables.sort_by_key(|variable| labels[variable.index()]);
        let (mut bits, mut classes, mut start) = (vec![0; count], vec![0..0; count], 0);
        for class in variables.chunk_by(|a, b| labels[a.index()] == labels[b.index()]) {
            for (&variable, bit) in class.iter().zip(start..) {
                bits[variable.index()] = bit;
                if hidden(variable) {
                    classes[variable.index()] = start..start + class.len();
                }
            }
            start += class.len();
        }
        Self { variables, bits, classes }
    }

    pub fn empty(&self) -> Live<'_> {
        Live { layout: self, bits: FixedBitSet::with_capacity(self.bits.len()) }
    }
}

#[derive(Clone)]
pub(super) struct Live<'a> {
    layout: &'a BitLayout,
    bits: FixedBitSet,
}

impl Live<'_> {
    pub fn contains(&self, variable: VarId) -> bool {
        self.bits[self.layout.bits[variable.index()]]
    }

    pub fn set(&mut self, variable: VarId, live: bool) {
        self.bits.set(self.layout.bits[variable.index()], live);
    }

    pub fn add_reads(&mut self, part: &dyn Reads) {
        part.each_read(&mut |read| self.set(read, true));
    }

    pub fn clear(&mut self) {
        self.bits.clear();
    }

    pub fn add_all(&mut self, other: &Self) {
        self.bits.union_with(&other.bits);
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.bits.is_subset(&other.bits)
    }

    /// Whether observing `variable` can change the belief about a live variable.
    pub fn is_informed_by(&self, variable: VarId) -> bool {
        self.bits.contains_any_in_range(self.layout.classes[variable.index()].clone())
    }

    /// The variables that are live here but not in `later`, sorted.
    pub fn dying(&self, later: &Self) -> Vec<VarId> {
        let mut gone = self.bits.clone();
        gone.difference_with(&later.bits);
        let mut dead: Vec<_> = gone.ones().map(|bit| self.layout.variables[bit]).collect();
        dead.sort_unstable();
        dead
    }
}
