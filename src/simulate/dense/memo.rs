//! The factors whose histories recur from run to run. A step or an `Ex` on one of them is only looked up.
//!
//! They form a trie, whose edges are matrices. A factor is a function of its history, so the memo changes the speed of a
//! run and never its result.

use std::num::NonZeroU32;

use hashbrown::HashMap;

use super::factor::Factor;

/// No factor is added to a memo of this many bytes, and no result to one of twice as many.
const BYTES: usize = 4 << 20;

/// The number of a factor in the [`Memo`], from 1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Node(NonZeroU32);

impl Node {
    /// Stands for a factor that is not in the memo.
    pub const NONE: Self = Self(NonZeroU32::MAX);

    #[inline(always)]
    pub fn number(self) -> u32 {
        self.0.get()
    }

    /// Its entry in some [`Results`].
    #[inline(always)]
    pub fn result<T: Copy>(self, results: &[Option<T>]) -> Option<T> {
        *results.get(self.index())?
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.number() as usize - 1
    }
}

#[derive(Default)]
pub(super) struct Memo {
    factors: Vec<Factor>,
    /// The factors without a history, by their number of rows.
    roots: HashMap<usize, Node>,
    bytes: usize,
}

/// The results of one operation, for each node where it is known.
pub(super) type Results<T> = Vec<Option<T>>;

impl Memo {
    #[inline(always)]
    pub fn factor(&self, node: Node) -> Option<&Factor> {
        self.factors.get(node.index())
    }

    /// The factor of this many rows that is certain of row 0.
    pub fn root(&mut self, rows: usize) -> Node {
        *self.roots.entry(rows).or_insert_with(|| push(&mut self.factors, Factor::new(rows)))
    }

    /// Adds the product of a node with a matrix, whose `successors` are given, if there is room.
    pub fn add(&mut self, successors: &mut Results<Node>, parent: Node, product: &Factor) {
        if parent != Node::NONE && self.bytes < BYTES {
            self.bytes += product.bytes();
            let child = push(&mut self.factors, product.clone());
            self.note(successors, parent, child);
        }
    }

    /// Notes the result of an operation on a node, if there is room.
    pub fn note<T: Copy>(&mut self, results: &mut Results<T>, node: Node, result: T) {
        let index = node.index();
        if node != Node::NONE && index >= results.len() && self.bytes < 2 * BYTES {
            self.bytes += (index + 1 - results.len()) * size_of::<Option<T>>();
            results.resize(index + 1, None);
        }
        if let Some(known) = results.get_mut(index) {
            *known = Some(result);
        }
    }
}

fn push(factors: &mut Vec<Factor>, factor: Factor) -> Node {
    factors.push(factor);
    Node(NonZeroU32::MIN.saturating_add(factors.len() as u32 - 1))
}
