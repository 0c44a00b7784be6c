//! The numbers of a `.pomdp` model as the tables that its program reads.

use num_traits::{One, Signed};

use super::{CELLS, Pomdp, Possibility, Rows, table};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::{Rational, natural};
use crate::base::poll;
use crate::lang::check::Data;

/// A table of at most so many cells has a column for every outcome, which is easiest to read.
const SMALL: usize = 2000;
/// Each different number in a table costs hundreds of bytes. So where there are more outcomes than this, an outcome is
/// stored in two tables, as its quotient (its block) and its remainder by this number.
pub(super) const BLOCK: u32 = 1 << 14;
/// The most bits that a reward may have as a multiple of its unit.
const VALUE_BITS: u64 = 60;
/// How many of the existing units are tried for a reward before it gets one of its own.
const SHARED_UNITS: usize = 64;

/// The names of the tables of the start distribution and of the rewards.
pub(super) const START: &str = "start";
pub(super) const VALUE: &str = "value";
pub(super) const UNIT: &str = "unit";
pub(super) const UNITS: &str = "units";

pub(super) const TRANSITIONS: TableNames = TableNames {
    chances: "transition",
    outcomes: "successor",
    blocks: "successor_block",
    dense_remark: "By action, state and next state.",
    sparse_remark: "By action and state: the chances of the successors.",
    outcomes_remark: "The next states.",
};
pub(super) const SENSING: TableNames = TableNames {
    chances: "sensor",
    outcomes: "reading",
    blocks: "reading_block",
    dense_remark: "By action, next state and observation.",
    sparse_remark: "By action and next state: the chances of the readings.",
    outcomes_remark: "The observations.",
};

/// The names of the tables that hold the transitions or the observations, and the comments that are printed above them.
#[derive(Clone, Copy)]
pub(super) struct TableNames {
    pub chances: &'static str,
    /// If the rows are sparse, the outcome that each chance belongs to.
    pub outcomes: &'static str,
    /// If there are many outcomes, the [block](BLOCK) of each.
    pub blocks: &'static str,
    dense_remark: &'static str,
    sparse_remark: &'static str,
    outcomes_remark: &'static str,
}

pub(super) struct NamedTable {
    pub name: &'static str,
    /// A comment that explains its indices.
    pub remark: &'static str,
    pub data: Data,
}

/// How the transitions or the observations are stored in tables.
pub(super) struct Storage<'a> {
    pub rows: &'a Rows,
    pub outcomes: usize,
    pub names: TableNames,
    /// The length of each row if the rows are sparse, that is, if they leave out the outcomes with chance 0.
    pub sparse_width: Option<usize>,
}

impl<'a> Storage<'a> {
    fn new(rows: &'a Rows, outcomes: usize, names: TableNames) -> Self {
        let widest = rows.iter().map(<[_]>::len).max().unwrap_or(1);
        let is_sparse =
            rows.iter().len().saturating_mul(outcomes) > SMALL && 2 * widest <= outcomes;
        Self { rows, outcomes, names, sparse_width: is_sparse.then_some(widest) }
    }

    fn width(&self) -> usize {
        self.sparse_width.unwrap_or(self.outcomes)
    }

    pub fn has_blocks(&self) -> bool {
        self.outcomes > BLOCK as usize
    }
}

/// The rewards as integers, which `Ex` needs. Each is a whole multiple of some unit.
pub(super) struct WholeRewards {
    /// As few units as [`VALUE_BITS`] allows.
    pub units: Vec<Rational>,
    /// For each different reward, the position of its unit.
    unit_of: Vec<usize>,
}

/// The rows side by side, each with a column for every one of the `outcomes`. A cell is a position in [`Pomdp::numbers`].
fn dense(rows: &Rows, outcomes: usize) -> Vec<u32> {
    poll::reserve::<u32>(rows.iter().len() * outcomes);
    let mut cells = vec![0; rows.iter().len() * outcomes];
    for (row, cells) in rows.iter().zip(cells.chunks_mut(outcomes)) {
        row.iter().for_each(|pair| cells[pair.outcome as usize] = pair.chance);
    }
    cells
}

/// One `part` of each pair, in rows that are padded with zeros to `width`.
fn padded(rows: &Rows, width: usize, part: fn(&Possibility) -> u32) -> Vec<u32> {
    poll::reserve::<u32>(rows.iter().len() * width);
    let mut cells = vec![0; rows.iter().len() * width];
    for (row, cells) in rows.iter().zip(cells.chunks_mut(width)) {
        cells.iter_mut().zip(row).for_each(|(cell, pair)| *cell = part(pair));
    }
    cells
}

impl Pomdp {
    /// How the transitions and the observations are stored, in that order.
    pub(super) fn storages(&self) -> [Storage<'_>; 2] {
        [
            Storage::new(&self.transitions, self.states.count, TRANSITIONS),
            Storage::new(&self.sensing, self.observations.count, SENSING),
        ]
    }

    /// Fails if a table would be too large.
    pub(super) fn admit_tables(&self) -> Result<(), Diagnostic> {
        if self
            .storages()
            .iter()
            .all(|table| table.rows.iter().len().saturating_mul(table.width()) <= CELLS)
        {
            return Ok(());
        }
        Err(Diagnostic::error(format!(
            "the model is too large: one of its tables has more than {CELLS} cells"
        ))
        .note("every row takes as many cells as the longest")
        .help("write the model as a program, whose variables need no table of all states"))
    }

    pub(super) fn whole_rewards(&self) -> WholeRewards {
        let distinct = &self.rewards;
        let fits = |number: &Rational| number.numer().bits() <= VALUE_BITS;
        // Each unit, with the greatest magnitude of the rewards that are multiples of it.
        let mut units: Vec<(Rational, Rational)> = Vec::new();
        let mut unit_of = |reward: &Rational| {
            poll::steps(units.len().min(SHARED_UNITS));
            for (index, (unit, most)) in units.iter_mut().enumerate().take(SHARED_UNITS) {
                let (finer, greater) =
                    (&*unit / (reward / &*unit).denom(), reward.abs().max(most.clone()));
                if fits(&(&greater / &finer)) {
                    (*unit, *most) = (finer, greater);
                    return index;
                }
            }
            let unit = if fits(reward) { Rational::one() / reward.denom() } else { reward.abs() };
            units.push((unit, reward.abs()));
            units.len() - 1
        };
        let unit_of = distinct.items.iter().map(|item| unit_of(item)).collect();
        WholeRewards { units: units.into_iter().map(|(unit, _)| unit).collect(), unit_of }
    }

    /// Whether the start is uniform, and on so many states that the program has no table for it.
    pub(super) fn has_uniform_start(&self) -> bool {
        let start = self.start.row(0);
        start.len() == self.states.count
            && start.len() > SMALL
            && start.iter().all(|pair| pair.chance == start[0].chance)
    }

    pub(super) fn tables(&self) -> Vec<NamedTable> {
        let (states, actions) = (self.states.count, self.actions.count);
        let chances = |shape: &[usize], codes| {
            table(shape, codes, |code| self.numbers[code as usize].clone())
        };
        let mut tables = Vec::new();
        let mut add = |name, remark, data| tables.push(NamedTable { name, remark, data });
        if !self.has_uniform_start() {
            add(START, "By state.", chances(&[states], dense(&self.start, states)));
        }
        for storage in self.storages() {
            let (rows, names, width) = (storage.rows, storage.names, storage.width());
            let shape = [actions, states, width];
            if storage.sparse_width.is_none() {
                add(names.chances, names.dense_remark, chances(&shape, dense(rows, width)));
                continue;
            }
            let naturals =
                |part| table(&shape, padded(rows, width, part), |code| natural(code.into()));
            let cells = padded(rows, width, |pair| pair.chance);
            add(names.chances, names.sparse_remark, chances(&shape, cells));
            add(names.outcomes, names.outcomes_remark, naturals(|pair| pair.outcome % BLOCK));
            if storage.has_blocks() {
                let remark = "The blocks within which those are numbered.";
                add(names.blocks, remark, naturals(|pair| pair.outcome / BLOCK));
            }
        }
        let WholeRewards { units, unit_of } = self.whole_rewards();
        let by_reward = |number: &dyn Fn(usize) -> Rational| {
            table(&[actions, states], self.rewards.cells.clone(), |code| number(code as usize))
        };
        let remark = "By action and state: the expected value of the step, in whole units.";
        add(VALUE, remark, by_reward(&|at| &*self.rewards.items[at] / &units[unit_of[at]]));
        if units.len() > 1 {
            let remark = "By action and state: which unit that is.";
            add(UNIT, remark, by_reward(&|at| natural(unit_of[at] as u64)));
            add(UNITS, "The units.", Data::new(vec![units.len()], units));
        }
        tables
    }
}
