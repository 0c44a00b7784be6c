//! The identity of a statement, by which analyses look up what they have found about it.

use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::HashSet;

use super::{Block, Program, Statement, StatementKind, walk};
use crate::base::source::Span;

/// Tells a statement from all others of its program.
///
/// A statement keeps its id when it is moved, changed in place or cloned, so what an analysis has found
/// about a program also applies to the clones of that program. A rewrite that puts several clones of a
/// statement into one program must use [`walk::replace`], which gives new ids to all but the first.
///
/// The number depends on what else the process has compiled. So ids have no order, and must not reach
/// any output: messages and saved policies name a statement by its span.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StatementId(u64);

impl StatementId {
    fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl Statement {
    /// A statement with an id that no other has.
    pub fn new(kind: StatementKind, span: Span) -> Self {
        Self { kind, span, id: StatementId::fresh() }
    }

    pub fn id(&self) -> StatementId {
        self.id
    }
}

impl Program {
    /// Whether no two statements share an id. If two did, an analysis would apply its findings on one to both.
    pub fn has_distinct_ids(&self) -> bool {
        let (mut taken, mut are_distinct) = (HashSet::new(), true);
        walk::statements(&self.body, &mut |statement| are_distinct &= taken.insert(statement.id));
        are_distinct
    }
}

/// Gives a new id to each statement that has the id of an earlier one.
pub(super) fn renumber_clones(block: &mut Block) {
    let mut taken = HashSet::with_capacity(block.len());
    walk::statements_mut(block, &mut |statement| {
        if !taken.insert(statement.id) {
            statement.id = StatementId::fresh();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::checked;

    #[test]
    fn ids_survive_cloning_and_moving_and_stay_distinct_in_a_rewrite() {
        let ids = |block: &Block| Vec::from_iter(block.iter().map(Statement::id));
        let original = checked("a = 1; if (a = 1) { b = 2; } c = 3;", &[], &[]);
        let mut copy = original.clone();
        copy.body_mut().rotate_left(1);
        assert_eq!(ids(&copy.body), [1, 2, 0].map(|at| original.body[at].id()));

        let before = ids(&copy.body);
        walk::replace(copy.body_mut(), &mut |it, block| block.extend([it.clone(), it]));
        assert!(copy.has_distinct_ids());
        assert_eq!(Vec::from_iter(ids(&copy.body).into_iter().step_by(2)), before);

        copy.body_mut().push(original.body[0].clone());
        assert!(!copy.has_distinct_ids());
    }
}
