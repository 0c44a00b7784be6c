//! Tables of distributions, and how the entries of a file build them up, later ones overriding earlier ones.

use std::ops::Range;

use dashu_int::UBig;
use dashu_ratio::RBig;

use super::tokens::{ONE, ZERO};
use crate::base::diagnostic::Diagnostic;
use crate::base::digits;
use crate::base::number::{self, from_fast};
use crate::base::poll;
use crate::base::source::Span;

/// A row whose sum is within `1 / ROUNDED` of 1 is taken to be rounded, and is scaled to 1.
const ROUNDED: u32 = 1000;

/// The rows that were scaled to add up to 1.
#[derive(Debug)]
pub(super) struct Scaled {
    pub count: usize,
    pub first: Span,
}

/// A sparse distribution. Its outcomes ascend, and no chance is 0.
pub(crate) type Row = [Possibility];

/// An outcome with its chance.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Possibility {
    /// The number of a state or of an observation.
    pub outcome: u32,
    /// A position in [`super::Pomdp::numbers`].
    pub chance: u32,
}

/// How an error speaks of a row.
pub(super) struct RowName {
    /// Such as `the start probabilities`.
    pub subject: String,
    /// The start of an entry of the file that would set the row.
    pub entry: String,
}

/// The range of [`Rows::pairs`] that holds a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Slot {
    start: u32,
    length: u32,
}

impl Slot {
    fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }
}

/// A list of distributions. The chances of each are to be divided by their sum, which is close to 1.
///
/// One line with a wildcard can set millions of rows, so those rows share their storage, and no row has an allocation of its own.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rows {
    pairs: Vec<Possibility>,
    slots: Vec<Slot>,
    /// Whether any sum is not exactly 1.
    pub rounded: bool,
}

impl Rows {
    pub fn row(&self, index: usize) -> &Row {
        &self.pairs[self.slots[index].range()]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Row> {
        self.slots.iter().map(|slot| &self.pairs[slot.range()])
    }
}

/// What is known of a row only while the file is read.
#[derive(Clone, Copy, Default)]
struct Draft {
    /// How many pairs fit in the row's slot. It is 0 if other rows may share the slot, so that a change makes a copy first.
    capacity: u32,
    /// The last entry of the file that changed the row, counted from 1 in [`RowsBuilder::spans`], or 0 for none.
    entry: u32,
}

pub(super) struct RowsBuilder {
    rows: Rows,
    drafts: Vec<Draft>,
    spans: Vec<Span>,
}

impl RowsBuilder {
    pub fn new(count: usize) -> Self {
        poll::reserve::<(Slot, Draft)>(count);
        Self {
            rows: Rows { slots: vec![Slot::default(); count], ..Rows::default() },
            drafts: vec![Draft::default(); count],
            spans: Vec::new(),
        }
    }

    /// The value of [`Draft::entry`] for the entry at `span`.
    fn entry(&mut self, span: Span) -> u32 {
        if self.spans.last() != Some(&span) {
            self.spans.push(span);
        }
        self.spans.len() as u32
    }

    /// Gives the same pairs to each of these rows.
    pub fn replace(&mut self, indices: impl IntoIterator<Item = usize>, row: &Row, span: Span) {
        let slot = Slot { start: self.rows.pairs.len() as u32, length: row.len() as u32 };
        let draft = Draft { capacity: 0, entry: self.entry(span) };
        self.rows.pairs.extend_from_slice(row);
        for index in indices {
            poll::step();
            (self.rows.slots[index], self.drafts[index]) = (slot, draft);
        }
    }

    /// Gives some outcomes of one row the same chance. Returns an estimate of the work, in pairs moved.
    pub fn set(&mut self, index: usize, outcomes: Range<usize>, number: u32, span: Span) -> usize {
        self.drafts[index].entry = self.entry(span);
        let (pairs, slot) = (&mut self.rows.pairs, &mut self.rows.slots[index]);
        let [before, after] = [outcomes.start, outcomes.end]
            .map(|end| pairs[slot.range()].partition_point(|pair| (pair.outcome as usize) < end));
        let outcomes = if number == ZERO { 0..0 } else { outcomes };
        let (old, capacity) = (slot.length as usize, &mut self.drafts[index].capacity);
        let new = before + outcomes.len() + (old - after);
        let mut moved = outcomes.len() + (old - after) / 64;
        if new > *capacity as usize {
            // As the capacity doubles, all abandoned slots together are smaller than the last one.
            *capacity = new.max(old).max(2 * *capacity as usize) as u32;
            let start = pairs.len();
            pairs.extend_from_within(slot.range());
            pairs.resize(start + *capacity as usize, Possibility { outcome: 0, chance: ZERO });
            slot.start = start as u32;
            moved += old / 8;
        }
        slot.length = new as u32;
        let row = &mut pairs[slot.start as usize..];
        row.copy_within(after..old, before + outcomes.len());
        for (pair, outcome) in row[before..].iter_mut().zip(outcomes) {
            *pair = Possibility { outcome: outcome as u32, chance: number };
        }
        moved
    }

    /// Checks that each row is given and adds up to about 1. The error for a missing row points at `fallback`.
    pub fn finish(
        mut self,
        numbers: &[RBig],
        scaled: &mut Option<Scaled>,
        (fallback, describe): (Span, impl Fn(usize) -> RowName),
    ) -> Result<Rows, Diagnostic> {
        // The last slot whose sum was found to be exactly 1. The rows after it often share it.
        let mut exact = None;
        for (index, (&slot, draft)) in self.rows.slots.iter().zip(&self.drafts).enumerate() {
            poll::step();
            let Some(span) = draft.entry.checked_sub(1).map(|entry| self.spans[entry as usize])
            else {
                let RowName { subject: what, entry } = describe(index);
                return Err(Diagnostic::error(format!("{what} are not given"))
                    .at(fallback, "")
                    .help(format!("add an entry that starts with `{entry}`")));
            };
            let row = &self.rows.pairs[slot.range()];
            if exact == Some(slot) || matches!(row, [Possibility { chance: ONE, .. }]) {
                continue;
            }
            let sum = sum(row, numbers);
            let miss = (&sum - RBig::ONE) * RBig::from(ROUNDED);
            if miss > RBig::ONE || miss < RBig::NEG_ONE {
                let (what, sum) = (describe(index).subject, digits::exactly(&from_fast(&sum)));
                return Err(Diagnostic::error(format!("{what} add up to {sum}, not to 1"))
                    .at(span, "the last entry that sets them")
                    .help("correct them; a sum within 0.001 of 1 is taken as rounded"));
            } else if miss.is_zero() {
                exact = Some(slot);
            } else {
                self.rows.rounded = true;
                scaled.get_or_insert(Scaled { count: 0, first: span }).count += 1;
            }
        }
        Ok(self.rows)
    }
}

pub(super) fn sum(row: &Row, numbers: &[RBig]) -> RBig {
    poll::steps(row.len());
    let runs = row.chunk_by(|a, b| a.chance == b.chance);
    number::sum(
        runs.map(|run| numbers[run[0].chance as usize].as_relaxed() * UBig::from(run.len())),
    )
}
