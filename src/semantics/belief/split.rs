//! Finds groups of variables in a factor that have become independent.
//!
//! Variables can be independent only if the support is a Cartesian product of blocks of them, which is checked once
//! for each support. A few weights then show which blocks certainly depend on each other. A split between the
//! resulting groups is confirmed on all weights.

use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashMap;

use super::rows::Rows;
use super::support::{Support, SupportId};
use super::tables::Tables;
use super::weights::{Arena, Weights};
use crate::base::budget::Limit;
use crate::base::fuel::Fuel;

/// The finest way to write a support as a Cartesian product of blocks. Each block has at least two values, so there
/// are fewer than 32 blocks.
#[derive(Debug)]
pub(super) struct Product {
    /// For each variable, its block.
    blocks: Vec<usize>,
    /// At `[i][j]`, for j ≤ i, a row that differs from the first row in just the blocks i and j. Four such rows test
    /// whether two blocks are dependent.
    probes: Vec<Vec<u32>>,
    /// A cache of the ways to cut the support in two, keyed by the bit set of the blocks on the first side.
    cuts: Mutex<HashMap<u32, Arc<[Marginal; 2]>>>,
}

/// One of the two supports whose product is the whole.
#[derive(Debug)]
pub(super) struct Marginal {
    pub support: SupportId,
    /// For each row of this side, the row of the whole that has the other side at its first value.
    pub rows: Vec<u32>,
    /// For each row of the whole, its row on this side.
    places: Vec<u32>,
}

/// The rows of a support, numbered by their values in some of the columns.
#[derive(Clone)]
struct Projection {
    columns: Vec<usize>,
    numbers: Vec<u32>,
    count: usize,
}

impl Projection {
    fn new(columns: Vec<usize>, keys: impl Iterator<Item = u64>, size: usize) -> Self {
        // Most keys are small, and a plain array numbers those much faster than a hash table.
        let (mut small, mut large, mut count) = (vec![u32::MAX; 2 * size], HashMap::new(), 0);
        let numbers = keys.map(|key| {
            let slot = usize::try_from(key).ok().and_then(|at| small.get_mut(at));
            let number = slot.unwrap_or_else(|| large.entry(key).or_insert(u32::MAX));
            if *number == u32::MAX {
                (*number, count) = (count, count + 1);
            }
            *number
        });
        Self { columns, numbers: numbers.collect(), count: count as usize }
    }

    fn with(&self, other: &Self, fuel: &mut Fuel) -> Result<Self, Limit> {
        fuel.charge(self.numbers.len())?;
        let pairs = self.numbers.iter().zip(&other.numbers);
        let keys = pairs.map(|(&a, &b)| u64::from(a) * other.count as u64 + u64::from(b));
        Ok(Self::new([&self.columns[..], &other.columns].concat(), keys, self.numbers.len()))
    }
}

impl Product {
    pub fn of(support: &Support, fuel: &mut Fuel) -> Result<Option<Self>, Limit> {
        let column =
            |at: usize| Projection::new(vec![at], support.rows().map(|row| row[at]), support.len());
        let mut all = column(0);
        let mut blocks = vec![all.clone()];
        for new in (1..support.variables.len()).map(column) {
            let wider = all.with(&new, fuel)?;
            let free = wider.count == all.count * new.count;
            let (mut joined, mut apart) = (new.clone(), Vec::new());
            for (at, block) in blocks.iter().enumerate() {
                // A block stays apart if it still occurs with every value of the other columns, the new one included.
                let mut others = blocks[..at].iter().chain(&blocks[at + 1..]);
                if free
                    || block.count
                        * others.try_fold(new.clone(), |rest, other| rest.with(other, fuel))?.count
                        == wider.count
                {
                    apart.push(block.clone());
                } else {
                    joined = block.with(&joined, fuel)?;
                }
            }
            apart.push(joined);
            (blocks, all) = (apart, wider);
        }
        Ok((blocks.len() > 1).then(|| Self::new(support, &blocks)))
    }

    fn new(support: &Support, parts: &[Projection]) -> Self {
        let mut blocks = vec![0; support.variables.len()];
        parts
            .iter()
            .enumerate()
            .for_each(|(at, part)| part.columns.iter().for_each(|&column| blocks[column] = at));
        let mut probes: Vec<_> = (1..=parts.len()).map(|length| vec![0; length]).collect();
        for row in 0..support.len() {
            let mut moved = (0..parts.len()).filter(|&at| parts[at].numbers[row] != 0);
            if let (Some(j), i, None) = (moved.next(), moved.next(), moved.next())
                && [j, i.unwrap_or(j)].iter().all(|&at| parts[at].numbers[row] == 1)
            {
                probes[i.unwrap_or(j)][j] = row as u32;
            }
        }
        Self { blocks, probes, cuts: Mutex::default() }
    }

    /// Two sides such that the weights are the product of their marginals, if such sides are found.
    pub fn cut(
        &self,
        support: &Support,
        weights: Weights,
        arena: &Arena,
        tables: &Tables<'_>,
        fuel: &mut Fuel,
    ) -> Result<Option<Arc<[Marginal; 2]>>, Limit> {
        let (count, probes) = (self.probes.len(), &self.probes);
        let mut unseen = (1_u32 << count) - 1;
        'groups: while unseen != 0 {
            let (mut group, mut open) = (0, 1 << unseen.trailing_zeros());
            while open != 0 {
                let a = u32::trailing_zeros(open) as usize;
                (group, unseen) = (group | open, unseen & !open);
                open &= open - 1;
                for b in (0..count).filter(|&b| unseen >> b & 1 == 1) {
                    let (both, each) =
                        ([0, probes[a.max(b)][a.min(b)]], [probes[a][a], probes[b][b]]);
                    open |= u32::from(!arena.products_agree(weights, both, each, fuel)?) << b;
                }
            }
            if u32::count_ones(group) as usize == count {
                break;
            }
            let sides = self.sides(group, support, tables);
            for row in 0..support.len() {
                let parts = sides.each_ref().map(|side| side.rows[side.places[row] as usize]);
                if !arena.products_agree(weights, [0, row as u32], parts, fuel)? {
                    continue 'groups;
                }
            }
            return Ok(Some(sides));
        }
        Ok(None)
    }

    fn sides(&self, group: u32, support: &Support, tables: &Tables<'_>) -> Arc<[Marginal; 2]> {
        let side = |inside: bool| {
            let columns: Vec<_> = (0..self.blocks.len())
                .filter(|&at| (group >> self.blocks[at] & 1 == 1) == inside)
                .collect();
            let (mut distinct, mut rows, mut cells) =
                (Rows::new(columns.len()), Vec::new(), Vec::new());
            // The rows are sorted. So a side's values first appear in ascending order, and the other side then has its
            // first value.
            let places = support.rows().zip(0..).map(|(row, number)| {
                let values: smallvec::SmallVec<[u64; 8]> =
                    columns.iter().map(|&at| row[at]).collect();
                let place = distinct.insert(&values);
                if place as usize == rows.len() {
                    rows.push(number);
                    cells.extend(values);
                }
                place
            });
            let places = places.collect();
            let variables = columns.iter().map(|&at| support.variables[at]).collect();
            Marginal { support: tables.intern(Support::new(variables, cells)), rows, places }
        };
        let mut cuts = self.cuts.lock().unwrap_or_else(PoisonError::into_inner);
        Arc::clone(cuts.entry(group).or_insert_with(|| Arc::new([side(true), side(false)])))
    }
}
