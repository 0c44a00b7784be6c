//! A set of rows of equal width, numbered in the order of their first insertion.

use std::hash::BuildHasher;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};

use crate::base::budget::{Budget, Limit};

pub(super) struct Rows {
    width: usize,
    cells: Vec<u64>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Rows {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            cells: Vec::new(),
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn get(&self, number: u32) -> &[u64] {
        &self.cells[number as usize * self.width..][..self.width]
    }

    pub fn insert(&mut self, row: &[u64]) -> u32 {
        let Self { width, cells, index, hasher } = self;
        let number = index.len() as u32;
        let stored = |number: &u32| &cells[*number as usize * *width..][..*width];
        match index.entry(
            hasher.hash_one(row),
            |old| stored(old) == row,
            |old| hasher.hash_one(stored(old)),
        ) {
            Entry::Occupied(old) => *old.get(),
            Entry::Vacant(new) => {
                new.insert(number);
                cells.extend_from_slice(row);
                number
            }
        }
    }

    /// The numbers of the rows in ascending order of the rows, and each row's place in that order.
    pub fn sorted(&self, budget: &Budget) -> Result<(Vec<u32>, Vec<u32>), Limit> {
        let mut order: Vec<_> = (0..self.len() as u32).collect();
        // A sort cannot be interrupted, but one that meets sorted runs only merges them.
        for run in (16..=self.len().next_power_of_two().ilog2().max(16)).map(|bits| 1 << bits) {
            for chunk in order.chunks_mut(run) {
                budget.check()?;
                chunk.sort_by(|&a, &b| self.get(a).cmp(self.get(b)));
            }
        }
        let mut places = vec![0; order.len()];
        order.iter().zip(0..).for_each(|(&number, place)| places[number as usize] = place);
        Ok((order, places))
    }
}
