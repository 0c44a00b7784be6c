//! The branches of a choice as a row of a matrix: ascending targets, each once.

use crate::model::all_choices;
use crate::{Choice, Fraction, Model};

/// A buffer that is used again for each choice.
#[derive(Default)]
pub(crate) struct Row(Vec<(usize, usize)>);

/// The branches that lead to one state.
pub(crate) struct Entry<'a>(Choice, &'a [(usize, usize)]);

impl Row {
    #[inline]
    pub fn of(&mut self, model: &impl Model, choice: Choice) -> impl Iterator<Item = Entry<'_>> {
        self.0.clear();
        let branches = 0..model.branches(choice);
        self.0.extend(branches.map(|branch| (model.target(choice, branch), branch)));
        if !self.0.is_sorted() {
            self.0.sort_unstable();
        }
        self.0.chunk_by(|a, b| a.0 == b.0).map(move |same| Entry(choice, same))
    }
}

impl Entry<'_> {
    #[inline]
    pub fn target(&self) -> usize {
        self.1[0].0
    }

    #[inline]
    pub fn probability(&self, model: &impl Model) -> Fraction {
        let of = |&(_, branch): &(usize, usize)| model.probability(self.0, branch);
        self.1[1..].iter().map(of).fold(of(&self.1[0]), Fraction::plus)
    }
}

/// The number of rows, and of entries in them.
pub(crate) fn count(model: &impl Model) -> (usize, usize) {
    let mut row = Row::default();
    all_choices(model)
        .fold((0, 0), |(rows, entries), choice| (rows + 1, entries + row.of(model, choice).count()))
}
