//! Items that an index selects from: the numbers of a table, the variables of an array, or rows as distributions.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use super::range::ValueRange;
use super::walk::{Subexpression, Visit};
use super::{Comparison, Value, VarId};

/// An immutable list of items. Clones share the items, and a table is equal only to its own clones.
#[derive(Debug)]
pub(crate) struct Table<T>(Arc<Contents<T>>);

#[derive(Debug)]
struct Contents<T> {
    name: String,
    distinct: Vec<T>,
    /// For each position, the place of its item in `distinct`.
    cells: Arc<[u32]>,
    mentions: Mentions,
    /// See [`Table::fixed_range`].
    range: OnceLock<ValueRange>,
}

/// What the items of a table mention. It is collected once, so that visitors need not read the items.
#[derive(Debug, Default)]
pub(crate) struct Mentions {
    /// Sorted, and without repeats.
    pub(super) variables: Vec<VarId>,
    pub(super) has_free: bool,
}

impl<T: Visit> Table<T> {
    /// A table whose item at position p is `distinct[cells[p]]`. It is not empty.
    pub fn shared(name: &str, distinct: Vec<T>, cells: Arc<[u32]>) -> Self {
        let mut mentions = Mentions::default();
        distinct.each_node(&mut |node| {
            node.each_variable(|variable| mentions.variables.push(variable));
            mentions.has_free |= node.is_free();
        });
        mentions.variables.sort_unstable();
        mentions.variables.dedup();
        let (name, range) = (name.to_owned(), OnceLock::new());
        Self(Arc::new(Contents { name, distinct, cells, mentions, range }))
    }

    pub fn new(name: &str, items: Vec<T>) -> Self {
        let cells = (0..items.len() as u32).collect();
        Self::shared(name, items, cells)
    }
}

impl<T> Table<T> {
    /// The name of the table or array in the program.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn len(&self) -> usize {
        self.0.cells.len()
    }

    /// Lowering checks every index, so `position` is in range.
    pub fn get(&self, position: u64) -> &T {
        &self.0.distinct[self.0.cells[position as usize] as usize]
    }

    /// Each item at least once, in no particular order.
    pub fn distinct(&self) -> &[T] {
        &self.0.distinct
    }

    /// For each position, the place of its item in [`Self::distinct`].
    pub fn cells(&self) -> &[u32] {
        &self.0.cells
    }

    /// The range of the items' values, if they read no variable. It is computed once, as range analyses ask for it in every pass.
    pub(super) fn fixed_range(&self, compute: impl FnOnce() -> ValueRange) -> Option<ValueRange> {
        self.0.mentions.variables.is_empty().then(|| *self.0.range.get_or_init(compute))
    }

    /// The table with `change` applied to each item.
    pub fn map<U: Visit>(&self, change: impl FnMut(&T) -> U) -> Table<U> {
        Table::shared(
            self.name(),
            self.0.distinct.iter().map(change).collect(),
            self.0.cells.clone(),
        )
    }

    /// The lookup at `index`, written as the cases and the default of a `Cases`. Each run of equal items is one case.
    pub fn cases(&self, index: &Value) -> (Vec<(Value, T)>, T)
    where
        T: Clone,
    {
        let (mut cases, mut end) = (Vec::new(), 0);
        for run in self.0.cells.chunk_by(|a, b| a == b) {
            end += run.len() as u64;
            let within = Value::compare(Comparison::Lt, index.clone(), Value::Natural(end));
            cases.push((within, self.get(end - 1).clone()));
        }
        let (_, last) = cases.pop().expect("a table is not empty");
        (cases, last)
    }
}

impl<T> Clone for Table<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> PartialEq for Table<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Eq for Table<T> {}

impl<T> Hash for Table<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.name(), self.len()).hash(state);
    }
}

impl<T> Visit for Table<T> {
    fn each_node(&self, visit: &mut impl FnMut(Subexpression<'_>)) {
        visit(Subexpression::Table(&self.0.mentions));
    }
}
