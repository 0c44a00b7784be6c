//! Rows and columns that may be sums of the others.

use super::File;
use super::layout::Layout;
use crate::base::diagnostic::Diagnostic;
use crate::base::number::Rational;
use crate::lang::check::Data;

const TOTALS: [&str; 5] = ["total", "totals", "grand total", "sum", "subtotal"];

/// Whether a label is that of a total. pandas calls its last row and column `All`.
pub(super) fn is_total(label: &str, is_last: bool) -> bool {
    let is = |word: &&str| label.trim_end_matches(':').eq_ignore_ascii_case(word);
    TOTALS.iter().any(is) || is_last && is(&"all")
}

/// The rows or columns that are data and not totals. For each, `cells` gives the cells that could be a label such as `Total`.
pub(super) fn without_totals<'t, T: Copy, Cells: Iterator<Item = &'t str>>(
    file: &File,
    all: &[T],
    cells: impl Fn(T) -> Cells,
    layout: &Layout,
) -> Result<Vec<T>, Diagnostic> {
    let mut kept = Vec::with_capacity(all.len());
    for (at, &each) in all.iter().enumerate() {
        let label = cells(each).find(|cell| all.len() > 1 && is_total(cell, at + 1 == all.len()));
        match (label, layout.totals) {
            (None, _) | (_, Some(false)) => kept.push(each),
            (Some(label), Some(true)) if kept.is_empty() && at + 1 == all.len() => {
                let error = file.error(label, "this table has nothing but totals");
                return Err(error.help("to read them as data, state the layout `totals=no`"));
            }
            (Some(_), Some(true)) => {}
            (Some(label), None) => {
                let message = format!("`{label}` could be part of the table, or a sum of it");
                let cures = "`totals=yes` to leave the totals out, or `totals=no` if they are data";
                return Err(file.ambiguous(label, message, cures));
            }
        }
    }
    Ok(kept)
}

/// Whether both the last row and the last column are the sums of the others, whatever they are called.
pub(super) fn has_margins(data: &Data) -> bool {
    let &[rows, columns] = &data.shape[..] else { return false };
    let item = |row, column| &*data.items[data.cells[row * columns + column] as usize];
    let ends_in_sum = |length: usize, item: &dyn Fn(usize) -> Rational| {
        (0..length - 1).map(item).sum::<Rational>() == item(length - 1)
    };
    rows.min(columns) > 2
        && data.items.len() > 2
        && (0..rows).all(|row| ends_in_sum(columns, &|column| item(row, column).clone()))
        && (0..columns).all(|column| ends_in_sum(rows, &|row| item(row, column).clone()))
}
