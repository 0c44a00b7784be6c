//! Sparse matrices of positive integers.

use std::sync::OnceLock;

use dashu_int::ops::UnsignedAbs;
use dashu_int::{IBig, UBig};

use super::weights::Word;

/// A seed is worked out only for a matrix with at most this many cells.
const SEEDED_CELLS: usize = 1024;

#[derive(Clone, Copy, Debug)]
struct Entry {
    row: u32,
    column: u32,
    factor: u64,
}

#[derive(Debug)]
pub(super) struct Matrix {
    rows: usize,
    columns: usize,
    entries: Vec<Entry>,
    /// The entries past 64 bits.
    long: Vec<(u32, u32, UBig)>,
    seed: OnceLock<Option<UBig>>,
}

impl Matrix {
    pub fn new(rows: usize, columns: usize) -> Self {
        Self { rows, columns, entries: Vec::new(), long: Vec::new(), seed: OnceLock::new() }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn add(&mut self, row: u32, column: u32, factor: UBig) {
        match u64::try_from(&factor) {
            Ok(0) => {}
            Ok(factor) => self.entries.push(Entry { row, column, factor }),
            Err(_) => self.long.push((row, column, factor)),
        }
    }

    /// Adds the product with `input` to `output`. The caller has made sure that the sum of the result fits.
    pub fn on_words<W: Word>(&self, input: &[W], output: &mut [W]) {
        for entry in &self.entries {
            output[entry.row as usize] += &(input[entry.column as usize] * entry.factor.into());
        }
        for (row, column, factor) in &self.long {
            let factor = W::try_from(factor.clone()).ok().expect("no entry exceeds the growth");
            output[*row as usize] += &(input[*column as usize] * factor);
        }
    }

    pub fn on_big(&self, input: &[UBig], output: &mut [UBig]) {
        for entry in &self.entries {
            output[entry.row as usize] += &input[entry.column as usize] * entry.factor;
        }
        for (row, column, factor) in &self.long {
            output[*row as usize] += &input[*column as usize] * factor;
        }
    }

    /// A multiple of the common divisor of the image of any coprime vector, if one is known.
    ///
    /// Any non-zero maximal minor is one: by Cramer's rule, the divisor divides the minor times each input.
    pub fn seed(&self) -> Option<&UBig> {
        let small = self.columns <= self.rows
            && self.rows * self.columns <= SEEDED_CELLS
            && self.long.is_empty();
        self.seed.get_or_init(|| if small { self.minor() } else { None }).as_ref()
    }

    /// Bareiss's fraction-free elimination, whose last pivot is a maximal minor.
    fn minor(&self) -> Option<UBig> {
        let mut dense = vec![vec![IBig::ZERO; self.columns]; self.rows];
        self.entries
            .iter()
            .for_each(|entry| dense[entry.row as usize][entry.column as usize] += entry.factor);
        let mut previous = IBig::ONE;
        for column in 0..self.columns {
            let pivot = dense.swap_remove(dense.iter().position(|row| !row[column].is_zero())?);
            for row in &mut dense {
                for later in column + 1..self.columns {
                    row[later] =
                        (&row[later] * &pivot[column] - &row[column] * &pivot[later]) / &previous;
                }
            }
            previous = pivot[column].clone();
        }
        Some(previous.unsigned_abs())
    }
}
