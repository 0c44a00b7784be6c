//! Sparse matrices of positive integers.

use std::sync::OnceLock;

use dashu_int::ops::UnsignedAbs;
use dashu_int::{IBig, UBig};

use super::weights::{Word, product_work};
use crate::base::budget::Limit;
use crate::base::fuel::Fuel;

/// A minor is computed only for a matrix with at most this many cells.
const MINOR_CELLS: usize = 1024;
/// A line with fewer entries than this is not stored as a [`Band`], because single entries are then quicker.
const SHORTEST_BAND: usize = 8;
/// Bands are looked for among at most this many entries, since sorting cannot be interrupted.
const BAND_SEARCH: usize = 1 << 22;

#[derive(Clone, Copy, Debug)]
struct Entry {
    row: u32,
    column: u32,
    factor: u64,
}

/// An entry of any size.
#[derive(Debug)]
pub(super) struct BigEntry {
    pub row: u32,
    pub column: u32,
    pub factor: UBig,
}

/// Entries in consecutive columns, down a diagonal or along the only row. A loop over a band needs no indices, and its
/// 32-bit factors suit the vector instructions that every processor has.
#[derive(Debug)]
struct Band {
    row: usize,
    column: usize,
    factors: Box<[u32]>,
}

#[derive(Debug)]
pub(super) struct Matrix {
    rows: usize,
    columns: usize,
    size: usize,
    bands: Vec<Band>,
    entries: Vec<Entry>,
    /// The entries past 64 bits.
    long: Vec<BigEntry>,
    multiple: OnceLock<Option<UBig>>,
}

impl Matrix {
    pub fn new(rows: usize, columns: usize) -> Self {
        Self {
            rows,
            columns,
            size: 0,
            bands: Vec::new(),
            entries: Vec::new(),
            long: Vec::new(),
            multiple: OnceLock::new(),
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of entries that were added.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn add(&mut self, row: u32, column: u32, factor: UBig) {
        self.size += 1;
        match u64::try_from(&factor) {
            Ok(0) => {}
            Ok(factor) => self.entries.push(Entry { row, column, factor }),
            Err(_) => self.long.push(BigEntry { row, column, factor }),
        }
    }

    /// How far a band moves down with each column.
    fn slope(&self) -> usize {
        usize::from(self.rows > 1)
    }

    /// Gathers bands, once all entries have been added in the order of their columns.
    pub fn finish(&mut self) {
        if !(SHORTEST_BAND..=BAND_SEARCH).contains(&self.entries.len())
            || self.columns < SHORTEST_BAND
        {
            return;
        }
        let slope = self.slope() as i64;
        let line = |entry: &Entry| i64::from(entry.row) - slope * i64::from(entry.column);
        let short = |entry: &Entry| u32::try_from(entry.factor).is_ok();
        let mut entries = std::mem::take(&mut self.entries);
        entries.sort_by_key(line);
        entries.dedup_by(|later, kept| {
            let sum = kept
                .factor
                .checked_add(later.factor)
                .filter(|_| (later.row, later.column) == (kept.row, kept.column));
            sum.map(|sum| kept.factor = sum).is_some()
        });
        for band in entries
            .chunk_by(|a, b| line(a) == line(b) && a.column + 1 == b.column && short(a) && short(b))
        {
            if band.len() < SHORTEST_BAND {
                self.entries.extend(band);
            } else {
                let factors = band.iter().map(|entry| entry.factor as u32).collect();
                self.bands.push(Band {
                    row: band[0].row as usize,
                    column: band[0].column as usize,
                    factors,
                });
            }
        }
    }

    /// Row, column and factor of each entry of at most 64 bits.
    fn short_entries(&self) -> impl Iterator<Item = (usize, usize, u64)> {
        let in_bands = self.bands.iter().flat_map(move |band| {
            (0..).zip(&band.factors).map(move |(at, &factor)| {
                (band.row + at * self.slope(), band.column + at, factor.into())
            })
        });
        self.entries
            .iter()
            .map(|entry| (entry.row as usize, entry.column as usize, entry.factor))
            .chain(in_bands)
    }

    /// Adds the product with `input` to `output`. The caller has made sure that the sum of the result fits.
    pub fn on_words<W: Word>(&self, input: &[W], output: &mut [W]) {
        for Band { row, column, factors } in &self.bands {
            let products = input[*column..]
                .iter()
                .zip(factors)
                .map(|(&weight, &factor)| weight * u64::from(factor).into());
            match output {
                [only] => *only = products.fold(*only, |sum, product| sum + product),
                _ => output[*row..]
                    .iter_mut()
                    .zip(products)
                    .for_each(|(sum, product)| *sum += &product),
            }
        }
        for entry in &self.entries {
            output[entry.row as usize] += &(input[entry.column as usize] * entry.factor.into());
        }
        for BigEntry { row, column, factor } in &self.long {
            let factor = W::try_from(factor.clone()).ok().expect("no entry exceeds the growth");
            output[*row as usize] += &(input[*column as usize] * factor);
        }
    }

    pub fn on_big(
        &self,
        input: &[UBig],
        output: &mut [UBig],
        fuel: &mut Fuel,
    ) -> Result<(), Limit> {
        for (row, column, factor) in self.short_entries() {
            fuel.charge(2 + input[column].as_words().len() / 4)?;
            output[row] += &input[column] * factor;
        }
        for BigEntry { row, column, factor } in &self.long {
            fuel.charge(product_work(&input[*column as usize], factor))?;
            output[*row as usize] += &input[*column as usize] * factor;
        }
        Ok(())
    }

    /// A number that the greatest common divisor of M·v divides, for every coprime vector v, if one is known.
    ///
    /// Any non-zero maximal minor is such a number. By Cramer's rule, the divisor divides the minor times each entry
    /// of v, and those entries are coprime.
    pub fn divisor_multiple(&self) -> Option<&UBig> {
        let small = self.columns <= self.rows
            && self.rows * self.columns <= MINOR_CELLS
            && self.long.is_empty();
        self.multiple.get_or_init(|| if small { self.minor() } else { None }).as_ref()
    }

    /// Bareiss's fraction-free elimination, whose last pivot is a maximal minor.
    fn minor(&self) -> Option<UBig> {
        let mut dense = vec![vec![IBig::ZERO; self.columns]; self.rows];
        self.short_entries().for_each(|(row, column, factor)| dense[row][column] += factor);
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
