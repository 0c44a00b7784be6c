//! Sparse state elimination without subtraction, over any kind of number.
//!
//! Row i stands for (exit + Σ weight) · xᵢ = bᵢ + Σ weight · x_target. Eliminating a state hands
//! its branches to the rows that lead to it, and loops are dropped from both sides. The next state
//! is always one with the fewest pairs of a way in and a way out (Markowitz's order).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::graph::NONE;
use super::meter::{Meter, Stop};
use crate::mdp::narrow;

pub(super) trait Scalar: Clone {
    fn add(&mut self, other: &Self);
    fn times(&self, other: &Self) -> Self;
    /// One over the sum, if there is such a number.
    fn inverse_of_sum<'a>(terms: impl Iterator<Item = &'a Self>) -> Option<Self>
    where
        Self: 'a;

    /// The work of one operation on numbers like this one, in quarters of the meter's unit.
    fn cost(&self) -> usize {
        1
    }

    /// Adds the product of each pair.
    #[inline]
    fn add_products<'a>(&mut self, pairs: impl Iterator<Item = (&'a Self, &'a Self)>)
    where
        Self: 'a,
    {
        pairs.for_each(|(a, b)| self.add(&a.times(b)));
    }
}

pub(super) struct Row<S> {
    /// Targets other than the row's own state, which may repeat, and their weights.
    pub branches: Vec<(u32, S)>,
    pub exit: S,
}

impl<S> Row<S> {
    pub fn map<T>(&self, convert: impl Fn(&S) -> T) -> Row<T> {
        let branches = self.branches.iter().map(|(target, weight)| (*target, convert(weight)));
        Row { branches: branches.collect(), exit: convert(&self.exit) }
    }
}

struct Pivot<S> {
    state: u32,
    inverse: S,
    /// Where this step's entries of `shares` and of `branches` end.
    ends: (usize, usize),
}

/// The record of an elimination, which solves the equations for any constants.
pub(super) struct Factors<S> {
    pivots: Vec<Pivot<S>>,
    /// The rows that each step changed, and the multiple of its own row that each got.
    shares: Vec<(u32, S)>,
    /// Each step's row.
    branches: Vec<(u32, S)>,
    exits: Vec<S>,
}

impl<S: Scalar> Factors<S> {
    /// Eliminates every state, unless one has no way out.
    pub fn new(rows: Vec<Row<S>>, meter: &mut Meter) -> Result<Option<Self>, Stop> {
        let size = rows.len();
        let mut matrix = Matrix::new(rows, meter)?;
        let mut this = Self {
            pivots: Vec::with_capacity(size),
            shares: Vec::with_capacity(size),
            branches: Vec::with_capacity(size),
            exits: Vec::with_capacity(size),
        };
        while let Some((state, row)) = matrix.take_cheapest() {
            meter.spend(20 + row.branches.len() * row.exit.cost())?;
            let weights = row.branches.iter().map(|(_, weight)| weight);
            let Some(inverse) = S::inverse_of_sum(weights.chain([&row.exit])) else {
                return Ok(None);
            };
            matrix.hand_over(state, &row, &inverse, &mut this.shares, meter)?;
            this.branches.extend(row.branches);
            this.exits.push(row.exit);
            let ends = (this.shares.len(), this.branches.len());
            this.pivots.push(Pivot { state, inverse, ends });
        }
        Ok(Some(this))
    }

    /// Turns the constants into the solution.
    pub fn solve(&self, values: &mut [S], meter: &mut Meter) -> Result<(), Stop> {
        self.forward(values, meter)?;
        self.backward(values, meter)
    }

    /// Hands the constants on as the rows were.
    pub fn forward(&self, values: &mut [S], meter: &mut Meter) -> Result<(), Stop> {
        let mut start = 0;
        for pivot in &self.pivots {
            let (value, shares) =
                (values[pivot.state as usize].clone(), &self.shares[start..pivot.ends.0]);
            meter.spend(1 + shares.len() * value.cost() / 4)?;
            for (row, share) in shares {
                values[*row as usize].add(&share.times(&value));
            }
            start = pivot.ends.0;
        }
        Ok(())
    }

    /// Turns constants that were handed on into the solution.
    pub fn backward(&self, values: &mut [S], meter: &mut Meter) -> Result<(), Stop> {
        for (step, pivot) in self.pivots.iter().enumerate().rev() {
            let start = step.checked_sub(1).map_or(0, |last| self.pivots[last].ends.1);
            let branches = &self.branches[start..pivot.ends.1];
            let mut sum = values[pivot.state as usize].clone();
            sum.add_products(branches.iter().map(|(t, weight)| (weight, &values[*t as usize])));
            meter.spend((4 + branches.len()) * sum.cost() / 4)?;
            values[pivot.state as usize] = sum.times(&pivot.inverse);
        }
        Ok(())
    }

    /// How many times a row was changed, and how many branches the eliminated rows had.
    pub fn counts(&self) -> (usize, usize) {
        (self.shares.len(), self.branches.len())
    }

    /// Every number that went into a product.
    pub fn numbers(&self) -> impl Iterator<Item = &S> {
        let entries = self.shares.iter().chain(&self.branches).map(|(_, number)| number);
        entries.chain(&self.exits).chain(self.pivots.iter().map(|pivot| &pivot.inverse))
    }
}

/// The rows that are left.
struct Matrix<S> {
    rows: Vec<Option<Row<S>>>,
    /// For each state, the rows that lead to it, eliminated ones included.
    sources: Vec<Vec<u32>>,
    in_degrees: Vec<u32>,
    /// States by their cost. An entry whose cost is out of date is skipped.
    queue: BinaryHeap<Reverse<(u32, u32)>>,
    /// For each target of the row being eliminated, its place in that row.
    slots: Vec<u32>,
}

impl<S: Scalar> Matrix<S> {
    fn new(mut rows: Vec<Row<S>>, meter: &mut Meter) -> Result<Self, Stop> {
        let size = rows.len();
        let mut sources = vec![Vec::new(); size];
        for (state, row) in rows.iter_mut().enumerate() {
            meter.spend(10 + 4 * row.branches.len())?;
            row.branches.sort_by_key(|&(target, _)| target);
            row.branches.dedup_by(|next, first| {
                let same = next.0 == first.0;
                if same {
                    first.1.add(&next.1);
                }
                same
            });
            row.branches.iter().for_each(|&(t, _)| sources[t as usize].push(narrow(state)));
        }
        let mut this = Self {
            rows: rows.into_iter().map(Some).collect(),
            in_degrees: sources.iter().map(|rows| narrow(rows.len())).collect(),
            sources,
            queue: BinaryHeap::with_capacity(2 * size),
            slots: vec![NONE; size],
        };
        (0..narrow(size)).for_each(|state| this.enqueue(state));
        Ok(this)
    }

    fn cost(&self, state: u32) -> Option<u32> {
        let row = self.rows[state as usize].as_ref()?;
        Some(self.in_degrees[state as usize].saturating_mul(narrow(row.branches.len())))
    }

    fn enqueue(&mut self, state: u32) {
        if let Some(cost) = self.cost(state) {
            self.queue.push(Reverse((cost, state)));
        }
    }

    fn take_cheapest(&mut self) -> Option<(u32, Row<S>)> {
        loop {
            let Reverse((cost, state)) = self.queue.pop()?;
            if self.cost(state) == Some(cost) {
                return self.rows[state as usize].take().map(|row| (state, row));
            }
        }
    }

    /// Replaces every branch to `state` by its row, and records the shares.
    fn hand_over(
        &mut self,
        state: u32,
        pivot: &Row<S>,
        inverse: &S,
        shares: &mut Vec<(u32, S)>,
        meter: &mut Meter,
    ) -> Result<(), Stop> {
        for (slot, &(target, _)) in pivot.branches.iter().enumerate() {
            self.slots[target as usize] = narrow(slot);
        }
        let mut last_source = vec![NONE; pivot.branches.len()];
        for source in std::mem::take(&mut self.sources[state as usize]) {
            let Some(row) = &mut self.rows[source as usize] else { continue };
            let at = row.branches.iter().position(|&(target, _)| target == state);
            let share = row.branches.swap_remove(at.expect("it is a source")).1.times(inverse);
            meter
                .spend(8 + (row.branches.len() + (2 + pivot.branches.len()) * share.cost()) / 4)?;
            row.exit.add(&share.times(&pivot.exit));
            for (target, weight) in &mut row.branches {
                if let Some((_, part)) = pivot.branches.get(self.slots[*target as usize] as usize) {
                    weight.add(&share.times(part));
                    last_source[self.slots[*target as usize] as usize] = source;
                }
            }
            for ((target, part), &last) in pivot.branches.iter().zip(&last_source) {
                if last != source && *target != source {
                    row.branches.push((*target, share.times(part)));
                    self.sources[*target as usize].push(source);
                    self.in_degrees[*target as usize] += 1;
                }
            }
            shares.push((source, share));
            if self.slots[source as usize] == NONE {
                self.enqueue(source);
            }
        }
        for &(target, _) in &pivot.branches {
            self.slots[target as usize] = NONE;
            self.in_degrees[target as usize] -= 1;
            self.enqueue(target);
        }
        Ok(())
    }
}
