//! The rows that are still to be eliminated, and the order of the pivots. The next pivot is a state with
//! the least *cost*, its in-degree times its out-degree (Markowitz's rule), which keeps the other rows
//! sparse.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashMap;

use super::factor::{Entry, Row, Scalar};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::narrow;
use crate::base::stop::Stop;
use crate::mdp::graph::NONE;

/// A row is searched by an index if it is longer than this, and far longer than the pivot row.
const HUB: usize = 256;

pub(super) struct Matrix<S> {
    rows: Vec<Option<Row<S>>>,
    /// For each state, the rows that lead to it, eliminated ones included.
    sources: Vec<Vec<u32>>,
    in_degrees: Vec<u32>,
    /// Each entry has a state in its low 32 bits, and a lower bound on that state's cost in the high
    /// ones.
    queue: BinaryHeap<Reverse<u64>>,
    /// For each state, the least cost that it has in the queue. Its other entries are skipped.
    queued: Vec<Option<u32>>,
    /// For each target of the row being eliminated, its place in that row.
    slots: Vec<u32>,
    /// For some very long rows, the place of each target.
    indexes: HashMap<u32, HashMap<u32, usize>>,
    /// The number of rows that are not eliminated yet.
    left: usize,
}

impl<S: Scalar> Matrix<S> {
    pub fn new(mut rows: Vec<Row<S>>, fuel: &mut Fuel) -> Result<Self, Stop<Spent>> {
        let size = rows.len();
        let mut sources = vec![Vec::new(); size];
        for (state, row) in rows.iter_mut().enumerate() {
            fuel.spend(10 + 4 * row.branches.len())?;
            row.branches.sort_by_key(|branch| branch.state);
            row.branches.dedup_by(|next, first| {
                let same = next.state == first.state;
                if same {
                    first.weight.add(&next.weight);
                }
                same
            });
            row.branches.iter().for_each(|it| sources[it.state as usize].push(narrow(state)));
        }
        let mut this = Self {
            rows: rows.into_iter().map(Some).collect(),
            in_degrees: sources.iter().map(|rows| narrow(rows.len())).collect(),
            sources,
            queue: BinaryHeap::with_capacity(2 * size),
            queued: vec![None; size],
            slots: vec![NONE; size],
            indexes: HashMap::new(),
            left: size,
        };
        (0..narrow(size)).for_each(|state| this.enqueue(state));
        Ok(this)
    }

    fn cost(&self, state: u32) -> Option<u32> {
        let row = self.rows[state as usize].as_ref()?;
        Some(self.in_degrees[state as usize].saturating_mul(narrow(row.branches.len())))
    }

    fn enqueue(&mut self, state: u32) {
        if let Some(cost) = self.cost(state)
            && self.queued[state as usize].is_none_or(|queued| cost < queued)
        {
            self.queued[state as usize] = Some(cost);
            self.queue.push(Reverse(u64::from(cost) << 32 | u64::from(state)));
        }
    }

    /// Removes the next pivot, and returns its state and its row. Gives up early if the remaining rows
    /// look too dense for the fuel that is left.
    pub fn take_cheapest(&mut self, fuel: &mut Fuel) -> Result<Option<(u32, Row<S>)>, Stop<Spent>> {
        while let Some(Reverse(entry)) = self.queue.pop() {
            let (cost, state) = ((entry >> 32) as u32, entry as u32);
            fuel.spend(8)?;
            if self.queued[state as usize].take_if(|queued| *queued == cost).is_none() {
                continue;
            }
            if self.cost(state) == Some(cost) {
                // The cost of a pivot rises until the remaining rows are dense, and only then falls. So
                // the pivots until then cost at least as much as this one.
                let rising = self.left.saturating_sub(3 * cost.isqrt() as usize);
                fuel.foresee(rising * (40 + 2 * cost as usize))?;
                self.left -= 1;
                return Ok(self.rows[state as usize].take().map(|row| (state, row)));
            }
            self.enqueue(state);
        }
        Ok(None)
    }

    /// Replaces every branch to `state` by its row, and records the multipliers.
    pub fn substitute(
        &mut self,
        state: u32,
        pivot: &Row<S>,
        inverse: &S,
        multipliers: &mut Vec<Entry<S>>,
        fuel: &mut Fuel,
    ) -> Result<(), Stop<Spent>> {
        for (slot, &Entry { state: target, .. }) in pivot.branches.iter().enumerate() {
            self.slots[target as usize] = narrow(slot);
        }
        let mut last_source = vec![NONE; pivot.branches.len()];
        for source in std::mem::take(&mut self.sources[state as usize]) {
            let Some(row) = &mut self.rows[source as usize] else { continue };
            let length = row.branches.len();
            let is_hub = length > HUB + 16 * pivot.branches.len();
            let mut index =
                self.indexes.remove(&source).filter(|_| length > 4 * pivot.branches.len());
            if is_hub && index.is_none() {
                index = Some(row.branches.iter().map(|branch| branch.state).zip(0..).collect());
            }
            let multiplier = row.remove(state, index.as_mut()).times(inverse);
            let searched = if index.is_some() { 8 * pivot.branches.len() } else { length };
            fuel.spend(8 + (searched + (2 + pivot.branches.len()) * multiplier.cost()) / 4)?;
            row.exit.add(&multiplier.times(&pivot.exit));
            if let Some(index) = &index {
                for (Entry { state: target, weight: part }, last) in
                    pivot.branches.iter().zip(&mut last_source)
                {
                    if let Some(&at) = index.get(target) {
                        row.branches[at].weight.add(&multiplier.times(part));
                        *last = source;
                    }
                }
            } else {
                for Entry { state: target, weight } in &mut row.branches {
                    let slot = self.slots[*target as usize] as usize;
                    if let Some(Entry { weight: part, .. }) = pivot.branches.get(slot) {
                        weight.add(&multiplier.times(part));
                        last_source[slot] = source;
                    }
                }
            }
            for (Entry { state: target, weight: part }, &last) in
                pivot.branches.iter().zip(&last_source)
            {
                if last != source && *target != source {
                    row.branches.push(Entry { state: *target, weight: multiplier.times(part) });
                    self.sources[*target as usize].push(source);
                    self.in_degrees[*target as usize] += 1;
                }
            }
            if let Some(mut index) = index {
                index.extend(
                    (length - 1..row.branches.len()).map(|at| (row.branches[at].state, at)),
                );
                self.indexes.insert(source, index);
            }
            multipliers.push(Entry { state: source, weight: multiplier });
            if self.slots[source as usize] == NONE {
                self.enqueue(source);
            }
        }
        for &Entry { state: target, .. } in &pivot.branches {
            self.slots[target as usize] = NONE;
            self.in_degrees[target as usize] -= 1;
            self.enqueue(target);
        }
        Ok(())
    }
}

impl<S> Row<S> {
    /// Takes out the branch to `target`, and returns its weight.
    fn remove(&mut self, target: u32, index: Option<&mut HashMap<u32, usize>>) -> S {
        let at = match index {
            Some(index) => index.get(&target).copied().inspect(|&at| {
                index.insert(self.branches[self.branches.len() - 1].state, at);
                index.remove(&target);
            }),
            None => self.branches.iter().position(|branch| branch.state == target),
        };
        self.branches.swap_remove(at.expect("the row is a source of the target")).weight
    }
}
