//! The branches of a choice as a row of a matrix: ascending targets, each once.

use crate::model::all_choices;
use crate::{Choice, Fraction, Model};

/// A buffer that is reused for each choice.
#[derive(Default)]
pub(crate) struct Row {
    branches: Vec<Branch>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Branch {
    target: usize,
    /// Its place among the branches of the choice.
    index: usize,
}

/// The branches of a choice that lead to one state.
pub(crate) struct Entry<'a> {
    choice: Choice,
    branches: &'a [Branch],
}

impl Row {
    #[inline]
    pub fn of(&mut self, model: &impl Model, choice: Choice) -> impl Iterator<Item = Entry<'_>> {
        let branch = |index| Branch { target: model.target(choice, index), index };
        self.branches.clear();
        self.branches.extend((0..model.branches(choice)).map(branch));
        if !self.branches.is_sorted() {
            self.branches.sort_unstable();
        }
        let entries = self.branches.chunk_by(|a, b| a.target == b.target);
        entries.map(move |branches| Entry { choice, branches })
    }
}

impl Entry<'_> {
    #[inline]
    pub fn target(&self) -> usize {
        self.branches[0].target
    }

    #[inline]
    pub fn probability(&self, model: &impl Model) -> Fraction {
        let of = |branch: &Branch| model.probability(self.choice, branch.index);
        self.branches[1..].iter().map(of).fold(of(&self.branches[0]), Fraction::plus)
    }
}

/// The number of rows, and of entries in them.
pub(crate) fn count(model: &impl Model) -> (usize, usize) {
    let mut row = Row::default();
    all_choices(model)
        .fold((0, 0), |(rows, entries), choice| (rows + 1, entries + row.of(model, choice).count()))
}
