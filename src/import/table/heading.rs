//! Which rows of a CSV file are titles, the heading and notes, and which columns are labels.

use hashbrown::HashSet;

use super::cell::{is_number, is_numbering, is_text, whole_numbers};
use super::grid::{Grid, Row};
use super::layout::Layout;
use super::totals::is_total;
use crate::base::diagnostic::Diagnostic;
use crate::base::text::clipped;

/// Numbers that are taken for years, if a row has nothing else.
const YEARS: std::ops::RangeInclusive<i64> = 1900..=2100;

/// The rows of a file that hold the table's data, and the heading above them.
pub(super) struct TableBody<'g, 't> {
    grid: &'g Grid<'t>,
    pub rows: &'g [Row],
    /// The columns that are not empty. There is at least one.
    pub columns: Vec<usize>,
    heading: Option<Row>,
}

impl<'g, 't> TableBody<'g, 't> {
    /// Finds the rows of numbers and their heading.
    pub fn find(grid: &'g Grid<'t>, layout: &Layout) -> Result<Self, Diagnostic> {
        let all = &grid.rows[..];
        let texts_below = all.iter().rev().take_while(|&&row| grid.is_text(row)).count();
        if texts_below == all.len() {
            let start = all.first().map_or(grid.file.text(), |&row| grid.cell(row, 0));
            let cure =
                "separate the cells by `,`, `;`, tabs or spaces, and leave units out of them";
            return Err(grid.file.error(&start[..0], "this file has no numbers").help(cure));
        }
        // Notes below the table are set off by an empty row.
        let notes = (all.len() - texts_below..all.len()).find(|&at| all[at].after_gap);
        let all = &all[..notes.unwrap_or(all.len())];
        let texts = all.iter().take_while(|&&row| grid.is_text(row)).count();
        let body = Self::new(grid, &all[texts..], None)?;
        let has_several = |&row: &Row| grid.cells(row).skip(1).any(|cell| !cell.is_empty());
        let below = |at: usize| Self::new(grid, &all[at + 1..], Some(all[at]));
        match layout.heading {
            Some(false) => Ok(body),
            Some(true) if body.width() == 1 && texts > 0 && !all[texts].after_gap => {
                below(texts - 1)
            }
            Some(true) => below(all[..texts].iter().position(has_several).unwrap_or(texts)),
            None if body.width() == 1 && texts > 0 => {
                body.refuse_number_in_heading(&all[..texts])?;
                below(texts - 1)
            }
            None => {
                let last = all[..texts].iter().rposition(has_several).or(texts.checked_sub(1));
                match last.filter(|&at| body.fits(all[at], all[at + 1], layout)) {
                    // Right below the heading, a label alone is a row whose numbers are missing.
                    Some(at) if !all[at + 1].after_gap || at + 1 == texts => {
                        below(at)?.with_names_above_units(&all[..at], layout)
                    }
                    Some(at) => Self::new(grid, &all[texts..], Some(all[at])),
                    None => body.with_heading_of_numbers(),
                }
            }
        }
    }

    fn new(grid: &'g Grid<'t>, rows: &'g [Row], heading: Option<Row>) -> Result<Self, Diagnostic> {
        let mut is_filled = vec![false; rows.iter().map(|row| row.len()).max().unwrap_or(0)];
        for &row in rows {
            is_filled
                .iter_mut()
                .zip(grid.cells(row))
                .for_each(|(it, cell)| *it |= !cell.is_empty());
        }
        let columns: Vec<_> = (0..is_filled.len()).filter(|&at| is_filled[at]).collect();
        match rows.first() {
            Some(_) if !columns.is_empty() => Ok(Self { grid, rows, columns, heading }),
            Some(&row) => Err(grid.file.not_a_number(grid.cell(row, 0))),
            None => Err(grid
                .file
                .error(
                    heading.map_or(grid.file.text(), |row| grid.line(row)),
                    "this heading has no rows below it",
                )
                .help("if it is data, state the layout `heading=no`")),
        }
    }

    /// The number of cells in a full row, including those of empty columns.
    pub fn width(&self) -> usize {
        self.columns[self.columns.len() - 1] + 1
    }

    pub fn names(&self, columns: &[usize]) -> Vec<String> {
        columns.iter().map(|&column| self.name(column).to_owned()).collect()
    }

    pub fn has_heading(&self) -> bool {
        self.heading.is_some()
    }

    /// Whether the heading has no cell for the first column, as R writes it.
    pub fn is_heading_short(&self) -> bool {
        self.heading.is_some_and(|row| row.len() + 1 == self.width())
    }

    /// The heading of a column, which is empty if it has none.
    pub fn name(&self, column: usize) -> &'t str {
        let column = column.checked_sub(self.is_heading_short().into());
        self.heading.zip(column).map_or("", |(row, column)| self.grid.cell(row, column))
    }

    /// The cells of the nth column, without the label of a total.
    fn column(&self, nth: usize) -> impl Iterator<Item = &'t str> + Clone {
        let cells = self.rows.iter().map(move |&row| self.grid.cell(row, self.columns[nth]));
        cells.filter(|cell| !is_total(cell, true))
    }

    /// The cells of the first column, which may be labels.
    fn side(&self) -> impl Iterator<Item = &'t str> + Clone {
        self.column(0)
    }

    /// The headings after the first column, without that of a total.
    fn top(&self) -> impl Iterator<Item = &'t str> {
        self.columns[1..].iter().map(|&at| self.name(at)).filter(|cell| !is_total(cell, true))
    }

    /// Whether the first column is in quotes and the last is not, as R marks the names of rows.
    fn is_side_quoted(&self) -> bool {
        let is_quoted = |column| self.grid.is_quoted(self.grid.cell(self.rows[0], column));
        is_quoted(0) && !is_quoted(self.width() - 1)
    }

    /// Whether a row of text names these columns, and so is no title.
    fn fits(&self, row: Row, next: Row, layout: &Layout) -> bool {
        if row.len() + 1 != self.width() {
            return !self.grid.cell(row, self.width() - 1).is_empty();
        }
        let could_be_labelled = self.is_side_quoted() || are_numbering(self.side());
        layout.labels != Some(0)
            && !next.after_gap
            && self.grid.cells(row).all(|cell| !cell.is_empty())
            && (row.len() > 1 || could_be_labelled)
    }

    /// Refuses a cell such as `0.5 kg` at the top of a single column, which would otherwise be skipped as a heading.
    fn refuse_number_in_heading(&self, texts: &[Row]) -> Result<(), Diagnostic> {
        let last = texts[texts.len() - 1];
        let (text, is_second) = (self.grid.cell(last, 0), texts.len() > 1 && !last.after_gap);
        let is_suspect = |word: &str| is_number(word) && (is_second || word.contains('.'));
        if self.rows[0].after_gap || !text.split(' ').any(is_suspect) {
            return Ok(());
        }
        let message = format!("`{}` could be a heading, or a number", clipped(text, 40));
        let error =
            self.grid.file.error(text, message).help("if it is data, write the number alone");
        Err(error.help("if it is a heading, state the layout `heading=yes`"))
    }

    /// Handles a heading of two rows: names, and units below them. The units were taken for the heading, since they
    /// are the last row of text. They are known by an empty cell or by their brackets, and the names are taken instead.
    fn with_names_above_units(self, above: &[Row], layout: &Layout) -> Result<Self, Diagnostic> {
        let is_full =
            |&&row: &&Row| self.columns.iter().all(|&at| !self.grid.cell(row, at).is_empty());
        let is_adjacent =
            self.heading.is_some_and(|row| !row.after_gap && row.len() >= self.width());
        let names = above.last().filter(is_full).filter(|_| is_adjacent);
        let units = self.columns.iter().map(|&at| self.name(at));
        let are_units = units.clone().any(str::is_empty)
            || units.clone().all(|unit| unit.starts_with(['(', '[']));
        let Some(&names) = names.filter(|_| are_units) else { return Ok(self) };
        let is_unnamed = self.name(self.columns[0]).is_empty();
        if is_unnamed && layout.labels.is_none() && !self.side().all(is_text) {
            let cell = self.grid.cell(names, self.columns[0]);
            let message =
                "this column could be data, or labels, as only one row of the heading names it";
            return Err(self.grid.file.ambiguous(
                cell,
                message,
                "`labels=0` for data, or `labels=1`",
            ));
        }
        Ok(Self { heading: Some(names), ..self })
    }

    /// For a table without a heading of text, takes a first row of numbers as the heading if it cannot be data.
    /// If it could be either, that is an error.
    fn with_heading_of_numbers(self) -> Result<Self, Diagnostic> {
        let (grid, first) = (self.grid, self.rows[0]);
        let Ok(below) = Self::new(grid, &self.rows[1..], Some(first)) else { return Ok(self) };
        let corner = below.name(self.columns[0]);
        if below.columns[0] != self.columns[0] {
            return Ok(self);
        } else if below.top().any(str::is_empty) {
            // pandas leaves a cell empty for each level of an index.
            let is_heading =
                corner.is_empty() && are_numbering(below.top().skip_while(|name| name.is_empty()));
            return Ok(if is_heading { below } else { self });
        }
        let has_labels = below.side().all(is_text) || are_numbering(below.side());
        let is_heading = if below.is_heading_short() {
            below.is_side_quoted() || has_labels && are_numbering(below.top())
        } else if corner.is_empty() && below.columns.len() > 1 {
            has_labels
                || below.is_crossed()
                || are_numbering(below.top())
                || are_rising(below.top())
                || below.top().any(is_text)
        } else {
            is_text(corner) && below.is_crossed()
        };
        if is_heading {
            return Ok(below);
        }
        let is_full = !below.is_heading_short() && below.columns.len() > 1;
        if is_full && (corner.is_empty() || is_text(corner)) && below.side().all(is_number) {
            let message = "this row could be a heading, or data whose first number is missing";
            let cure = "`heading=yes`, and `heading=yes:labels=1` if the first column is labels";
            return Err(grid
                .file
                .ambiguous(grid.line(first), message, cure)
                .help("if it is data, write the number"));
        }
        if !below.is_heading_short() && self.starts_like_a_heading() {
            let message = "this row could be a heading, or data";
            return Err(grid.file.ambiguous(
                grid.line(first),
                message,
                "`heading=yes` or `heading=no`",
            ));
        }
        Ok(self)
    }

    /// Whether the first row has whole numbers that are typical names of columns, such as indices or years.
    fn starts_like_a_heading(&self) -> bool {
        let numbers = |row| self.grid.cells(row).filter(|cell| !cell.is_empty() && !is_text(cell));
        let top = || numbers(self.rows[0]);
        let Some(last) = top().last().filter(|_| top().all(|cell| !cell.contains(['.', ','])))
        else {
            return false;
        };
        let is_quoted = |cell| self.grid.is_quoted(cell);
        let is_year = |cell: &str| cell.parse().is_ok_and(|year| YEARS.contains(&year));
        let is_fraction = |cell: &str| whole_numbers([cell]).is_none() && is_number(cell);
        let has_label = is_text(self.grid.cell(self.rows[0], self.columns[0]));
        let has_fractions = || self.rows[1..].iter().any(|&row| numbers(row).any(is_fraction));
        could_be_index(top(), numbers(self.rows[1]))
            || is_quoted(last)
                && numbers(self.rows[1]).all(|cell| !is_quoted(cell))
                && whole_numbers(top()).is_some()
            || top().all(is_year) && !numbers(self.rows[1]).all(is_year)
            || are_rising(top()) && (has_label || has_fractions())
    }

    /// Whether the same numbers, or two numberings, name the rows and the columns, as in a cross table.
    fn is_crossed(&self) -> bool {
        let Some(top) = whole_numbers(self.top()).filter(|top| !top.is_empty()) else {
            return false;
        };
        let Some(side) = whole_numbers(self.side()) else { return false };
        let (top_set, side_set) = (HashSet::<&i64>::from_iter(&top), HashSet::from_iter(&side));
        let are_same = top.len() > 1
            && top_set.len() == top.len()
            && side.len() == top.len()
            && top_set == side_set;
        are_same || top.len() > 1 && is_numbering(&top) && is_numbering(&side)
    }

    /// How many leading columns the layout or the heading marks as labels, even if they hold numbers.
    pub fn marked_labels(&self, layout: &Layout) -> Result<usize, Diagnostic> {
        if let Some(labels) = layout.labels {
            return Ok(labels);
        } else if self.columns.len() == 1 {
            return Ok(0);
        }
        let unnamed = self.columns.iter().take_while(|&&at| self.name(at).is_empty()).count();
        let ambiguous = |labels: usize| {
            let cell = self.grid.cell(self.rows[0], self.columns[labels - 1]);
            let message = "this column could be labels of the rows, or data";
            let settings = format!("`labels={labels}` for labels, or `labels={}`", labels - 1);
            Err(self.grid.file.ambiguous(cell, message, &settings))
        };
        match self.heading {
            Some(row) if self.is_heading_short() => {
                let is_numbered = row.len() > 1 && are_numbering(self.side());
                let is_clear = is_numbered || self.is_side_quoted() || self.side().all(is_text);
                if is_clear { Ok(1) } else { ambiguous(1) }
            }
            Some(_)
                if (2..self.columns.len()).contains(&unnamed)
                    && self.column(unnamed - 1).all(is_number) =>
            {
                ambiguous(unnamed)
            }
            Some(_) if unnamed > 0 || self.is_crossed() => Ok(1),
            _ if self.rows.len() == 1 => Ok(0),
            _ if could_be_index(self.side(), self.column(1)) => ambiguous(1),
            None if self.is_side_quoted() && are_numbering(self.side()) => ambiguous(1),
            _ => Ok(0),
        }
    }
}

/// Whether the cells count from 0, as pandas numbers rows and columns. Shuffled numbers count as an index
/// only if the `next` row or column has numbers outside their range. Otherwise they are more likely small data.
fn could_be_index<'t>(
    cells: impl Iterator<Item = &'t str> + Clone,
    mut next: impl Iterator<Item = &'t str>,
) -> bool {
    let Some(numbers) = whole_numbers(cells.clone()) else { return false };
    let is_other = |cell: &str| !cell.parse().is_ok_and(|number: usize| number < numbers.len());
    numbers.contains(&0)
        && is_numbering(&numbers)
        && cells.clone().all(|cell| !cell.contains(['.', ',', '%']))
        && match numbers.len() {
            1 => cells.eq(["0"]),
            length => numbers.is_sorted() || length > 2 && next.any(is_other),
        }
}

fn are_numbering<'t>(cells: impl Iterator<Item = &'t str>) -> bool {
    whole_numbers(cells).is_some_and(|numbers| is_numbering(&numbers))
}

/// Whether the cells are two or more whole numbers, each greater than the last.
fn are_rising<'t>(cells: impl Iterator<Item = &'t str>) -> bool {
    whole_numbers(cells).is_some_and(|numbers| numbers.len() > 1 && numbers.is_sorted_by(i64::lt))
}
