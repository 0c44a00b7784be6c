//! The dense belief of one run: for each group, a factor of its own or one in the memo.

use fearless_simd::Level;

use super::factor::Factor;
use super::memo::{Memo, Node};
use super::plan::Plan;
use super::tables::{FixedColumn, Reader, Shortcut, Tables};
use crate::base::number::Bounds;

#[derive(Clone)]
pub(in crate::simulate) struct Factors {
    groups: Vec<Held>,
    spare: Vec<f64>,
    level: Level,
}

/// The factor of one group.
#[derive(Clone)]
struct Held {
    node: Node,
    /// The node at the start of a run.
    root: Node,
    /// It is used only if there is no `node`.
    own: Box<Factor>,
}

impl Factors {
    /// The belief at the start of a run. Without a plan, it has no factors.
    pub(super) fn new(plan: Option<&Plan<'_>>, mut memo: Option<&mut Memo>) -> Self {
        let groups = plan.iter().flat_map(|it| &it.groups).map(|group| {
            let root = memo.as_mut().map_or(Node::NONE, |it| it.root(group.rows));
            Held { node: root, root, own: Box::new(Factor::new(group.rows)) }
        });
        Self { groups: groups.collect(), spare: Vec::new(), level: Level::new() }
    }

    /// The belief at the start of a run that uses no memo.
    pub fn without_memo(plan: Option<&Plan<'_>>) -> Self {
        Self::new(plan, None)
    }

    pub fn restart(&mut self) {
        (0..self.groups.len()).for_each(|group| self.reset(group));
    }

    /// Makes a group certain of row 0.
    pub(super) fn reset(&mut self, group: usize) {
        let Held { node, root, own } = &mut self.groups[group];
        *node = *root;
        if *root == Node::NONE {
            own.reset();
        }
    }

    #[inline(always)]
    pub(super) fn get<'f>(&'f self, memo: &'f Memo, group: usize) -> &'f Factor {
        let Held { node, own, .. } = &self.groups[group];
        memo.factor(*node).unwrap_or(own)
    }

    /// The factor of a group, after it is copied out of the memo.
    pub(super) fn own(&mut self, memo: &Memo, group: usize) -> &mut Factor {
        let Held { node, own, .. } = &mut self.groups[group];
        if let Some(factor) = memo.factor(std::mem::replace(node, Node::NONE)) {
            own.copy(factor);
        }
        own
    }

    /// Multiplies the factor of a group by the matrix with this index.
    ///
    /// A factor that leaves the memo adds one node to it, and stays outside until its group is overwritten. So the memo
    /// grows only along histories that recur, as the dictionary of Lempel and Ziv does.
    pub(super) fn apply(&mut self, tables: &mut Tables, group: usize, index: u32) {
        let (parent, matrix) = (self.groups[group].node, &mut tables.matrices[index as usize]);
        if let Some(child) = parent.result(&matrix.successors) {
            return self.groups[group].node = child;
        }
        self.own(&tables.memo, group);
        let factor = &mut self.groups[group].own;
        factor.apply(index, matrix, &mut self.spare, self.level);
        tables.memo.add(&mut matrix.successors, parent, factor);
    }

    /// Applies a step by its shortcut, unless that is not known or the factor leaves the memo.
    /// Returns the fuel that this costs.
    #[inline(always)]
    pub fn take(&mut self, shortcut: &Shortcut, tables: &Tables, seen: u64) -> Option<usize> {
        let index = *shortcut.matrices.get(seen as usize)?;
        let Some(matrix) = tables.matrices.get(index as usize) else {
            return shortcut.resets.then(|| self.reset(shortcut.group as usize)).map(|()| 0);
        };
        let held = &mut self.groups[shortcut.group as usize];
        if held.node != Node::NONE {
            held.node = held.node.result(&matrix.successors)?;
            return Some(0);
        }
        held.own.apply(index, matrix, &mut self.spare, self.level);
        Some(matrix.work)
    }

    /// Bounds on the expectation of the column with this index, unless that has a fault.
    pub(super) fn enclose(
        &self,
        tables: &mut Tables,
        group: usize,
        index: usize,
    ) -> Option<Bounds> {
        let (column, node) = (&mut tables.columns[index], self.groups[group].node);
        node.result(&column.enclosures).or_else(|| {
            let factor =
                Some(self.get(&tables.memo, group)).filter(|it| !it.allows_any(&column.faulty))?;
            let bounds = factor.enclose(&column.doubles, self.level);
            tables.memo.note(&mut column.enclosures, node, bounds);
            Some(bounds)
        })
    }

    /// Bounds on an `Ex`, unless they need to be added to the memo.
    #[inline(always)]
    pub fn read(&self, reader: Reader<'_>) -> Option<Bounds> {
        let held = &self.groups[reader.fixed.group as usize];
        match held.node {
            Node::NONE => Some(held.own.enclose(&reader.column.doubles, self.level)),
            node => node.result(reader.enclosures),
        }
    }

    /// A number other than 0, which an `Ex` shares only with those that have the same value.
    #[inline(always)]
    pub fn identity(&self, reader: Reader<'_>) -> u64 {
        let FixedColumn { group, column } = reader.fixed;
        // Nodes count up from 1, and groups outside the memo down from `Node::NONE`.
        let node = self.groups[group as usize].node;
        u64::from(column) << 32 | u64::from(if node == Node::NONE { !group } else { node.number() })
    }
}
