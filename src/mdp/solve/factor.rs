//! Sparse state elimination without subtraction, over any kind of number.
//!
//! Row i stands for (exit + Σ weight) · xᵢ = bᵢ + Σ weight · x_target. Eliminating a state
//! substitutes its row into the rows that lead to it, and self-loops are dropped from both sides.

use super::matrix::Matrix;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;

pub(super) trait Scalar: Clone {
    fn add(&mut self, other: &Self);
    fn times(&self, other: &Self) -> Self;
    /// One over the sum, if there is such a number.
    fn inverse_of_sum<'a>(terms: impl Iterator<Item = &'a Self>) -> Option<Self>
    where
        Self: 'a;

    /// The work of one operation on numbers like this one, in quarters of a unit of fuel.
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
    /// Where this step's entries of `multipliers` and of `branches` end.
    ends: (usize, usize),
}

/// An LU factorisation, which solves the equations for any constants.
pub(super) struct Factors<S> {
    pivots: Vec<Pivot<S>>,
    /// The rows that each step changed, and the multiple of its own row that each got.
    multipliers: Vec<(u32, S)>,
    /// Each step's row.
    branches: Vec<(u32, S)>,
    exits: Vec<S>,
}

impl<S: Scalar> Factors<S> {
    /// Eliminates every state, unless one has no way out.
    pub fn new(rows: Vec<Row<S>>, fuel: &mut Fuel) -> Result<Option<Self>, Stop<Spent>> {
        let size = rows.len();
        let mut matrix = Matrix::new(rows, fuel)?;
        let mut this = Self {
            pivots: Vec::with_capacity(size),
            multipliers: Vec::with_capacity(size),
            branches: Vec::with_capacity(size),
            exits: Vec::with_capacity(size),
        };
        while let Some((state, row)) = matrix.take_cheapest(fuel)? {
            fuel.spend(20 + row.branches.len() * row.exit.cost())?;
            let weights = row.branches.iter().map(|(_, weight)| weight);
            let Some(inverse) = S::inverse_of_sum(weights.chain([&row.exit])) else {
                return Ok(None);
            };
            matrix.substitute(state, &row, &inverse, &mut this.multipliers, fuel)?;
            this.branches.extend(row.branches);
            this.exits.push(row.exit);
            let ends = (this.multipliers.len(), this.branches.len());
            this.pivots.push(Pivot { state, inverse, ends });
        }
        Ok(Some(this))
    }

    /// Turns the constants into the solution.
    pub fn solve(&self, values: &mut [S], fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        self.forward(values, fuel)?;
        self.backward(values, fuel)
    }

    /// Forward substitution: applies the recorded row eliminations to the right-hand side.
    pub fn forward(&self, values: &mut [S], fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        let mut start = 0;
        for pivot in &self.pivots {
            let (value, multipliers) =
                (values[pivot.state as usize].clone(), &self.multipliers[start..pivot.ends.0]);
            fuel.spend(1 + multipliers.len() * value.cost() / 4)?;
            for (row, multiplier) in multipliers {
                values[*row as usize].add(&multiplier.times(&value));
            }
            start = pivot.ends.0;
        }
        Ok(())
    }

    /// Back substitution: turns the result of [`Self::forward`] into the solution.
    pub fn backward(&self, values: &mut [S], fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        for (step, pivot) in self.pivots.iter().enumerate().rev() {
            let start = step.checked_sub(1).map_or(0, |last| self.pivots[last].ends.1);
            let branches = &self.branches[start..pivot.ends.1];
            let mut sum = values[pivot.state as usize].clone();
            sum.add_products(branches.iter().map(|(t, weight)| (weight, &values[*t as usize])));
            fuel.spend((4 + branches.len()) * sum.cost() / 4)?;
            values[pivot.state as usize] = sum.times(&pivot.inverse);
        }
        Ok(())
    }

    /// How many times a row was changed, and how many branches the eliminated rows had.
    pub fn counts(&self) -> (usize, usize) {
        (self.multipliers.len(), self.branches.len())
    }

    /// Every number that went into a product.
    pub fn numbers(&self) -> impl Iterator<Item = &S> {
        let entries = self.multipliers.iter().chain(&self.branches).map(|(_, number)| number);
        entries.chain(&self.exits).chain(self.pivots.iter().map(|pivot| &pivot.inverse))
    }
}
