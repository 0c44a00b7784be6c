//! The text of a CSV file, cut into rows of cells.

use std::ops::Range;

use super::File;
use super::cell::{self, is_missing, is_number, is_text};
use super::layout::{Layout, Mark, NO_SEPARATOR, SEPARATORS};
use crate::base::diagnostic::Diagnostic;
use crate::base::poll;
use crate::base::text::clipped;

/// How many lines with numbers are examined to find the separator.
const SAMPLE: usize = 200;

/// The rows of a file that are neither empty nor comments. Short rows are not padded, so the size of
/// a grid is proportional to that of its file.
pub(super) struct Grid<'t> {
    pub file: &'t File,
    pub separator: u8,
    pub rows: Vec<Row>,
    /// The place of each cell in the text, without its quotes and the spaces around it.
    cells: Vec<Range<u32>>,
    /// Whether each line is one number, though the commas or spaces in it could be separators.
    pub is_joined: bool,
    /// For such ambiguous lines, a note that describes the other reading. It is shown if the table does not fit the program.
    pub other_reading: Option<&'static str>,
}

/// A row, as a range of one or more of the cells of a [`Grid`].
#[derive(Clone, Copy)]
pub(super) struct Row {
    start: u32,
    end: u32,
    /// Whether an empty row or a comment precedes it.
    pub after_gap: bool,
}

impl Row {
    pub fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

impl<'t> Grid<'t> {
    pub fn read(file: &'t File, layout: &Layout) -> Result<Self, Diagnostic> {
        let (first, rest) = file.text().split_once('\n').unwrap_or_default();
        let (text, declared) = match first.trim_matches('"').strip_prefix("sep=").map(str::as_bytes)
        {
            Some(&[declared]) => (rest, Some(declared)),
            _ => (file.text(), None),
        };
        match layout.separator.or(declared) {
            Some(separator) => Self::split(file, text, separator),
            None => Self::split(file, text, separator(text))?.join_numbers(text, layout),
        }
    }

    fn split(file: &'t File, text: &'t str, separator: u8) -> Result<Self, Diagnostic> {
        let (rows, cells, is_joined, other_reading) = Default::default();
        let mut grid = Self { file, separator, rows, cells, is_joined, other_reading };
        let mut builder = ::csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(separator);
        let mut reader = builder.from_reader(text.as_bytes());
        let (mut record, mut start, mut after_gap) = (::csv::StringRecord::new(), 0, false);
        // Valid UTF-8 in memory, with rows of any length, leaves the reader no error to report.
        while let Ok(true) = reader.read_record(&mut record) {
            let end = reader.position().byte() as usize;
            let (line, first) = (text[start..end].trim_start_matches('\n'), grid.cells.len());
            after_gap |= text[start..].starts_with('\n');
            start = end;
            grid.push_cells(&record, line)?;
            // A file of one column marks an empty cell by quotes, to tell it from an empty line.
            let is_empty = grid.cells[first..].iter().all(Range::is_empty) && line.trim() != "\"\"";
            let is_numbered =
                |cell: &str| cell.strip_prefix("# ").is_some_and(|it| it.parse::<u64>().is_ok());
            if record.get(0).is_some_and(is_numbered)
                && record.iter().any(|cell| is_number(cell.trim()))
                && grid
                    .rows
                    .last()
                    .is_some_and(|&last| last.len() == record.len() && is_text(grid.cell(last, 0)))
            {
                let error = file
                    .error(line.trim_end(), "this line could be a comment, or a row with a label");
                return Err(error.help("if it is a row, take the space or the `#` out of its label; if not, start it with `//`"));
            }
            if is_empty || is_comment(line) || grid.cells.len() == first {
                grid.cells.truncate(first);
                after_gap = true;
            } else {
                let mut row = Row { start: first as u32, end: grid.cells.len() as u32, after_gap };
                // Above a line of text, such a quoted empty cell is a blank line and not a missing number.
                while grid.rows.last().is_some_and(|&last| grid.line(last).is_empty())
                    && grid.is_text(row)
                {
                    grid.rows.pop();
                    row.after_gap = true;
                }
                grid.rows.push(row);
                after_gap = false;
            }
        }
        Ok(grid)
    }

    /// Adds the cells of a record. The reader has removed their quotes, so each is looked up in the line again.
    fn push_cells(
        &mut self,
        record: &::csv::StringRecord,
        line: &'t str,
    ) -> Result<(), Diagnostic> {
        let (separator, mut rest) = (char::from(self.separator), line);
        for cell in record.iter().filter(|cell| separator != ' ' || !cell.is_empty()) {
            poll::step();
            let is_row = |line: &str| {
                (line.contains(separator) || record.len() == 1)
                    && line.split(separator).map(str::trim).any(is_number)
            };
            if cell.contains('\n') && cell.lines().any(is_row) {
                let quote = rest.match_indices('"').find(|&(at, _)| {
                    rest[at + 1..].starts_with(cell.split(['"', '\n']).next().unwrap_or_default())
                });
                let message =
                    "this quote could be a stray one, or make one cell of the rows after it";
                return Err(self
                    .file
                    .error(quote.map_or(&rest[..0], |(_, quote)| quote), message)
                    .help("delete a stray quote, and write out a ditto mark; keep a label on one line"));
            }
            let cell = cell.trim().trim_matches(['"', '\u{200b}', '\u{feff}']).trim();
            let find = |cell: &str| Some((rest.find(cell)?, cell.len()));
            let place = if cell.contains('"') { find(&cell.replace('"', "\"\"")) } else { None };
            // The search fails only for a cell with text after its closing quote. The rest of the line then stands for
            // the cell, so that it is not read as a number.
            let (at, length) = place
                .or_else(|| find(cell))
                .unwrap_or_else(|| (0, rest.find('\n').unwrap_or(rest.len())));
            let start = self.file.offset(&rest[at..]);
            self.cells.push(start..start + length as u32);
            rest = &rest[at + length..];
        }
        Ok(())
    }

    /// Decides whether lines such as `1,5` or `1 200` are one number or two.
    fn join_numbers(self, text: &'t str, layout: &Layout) -> Result<Self, Diagnostic> {
        let first = self.rows.iter().take_while(|&&row| self.is_text(row)).count();
        let rows = || self.rows[first..].iter().copied().filter(|&row| !self.is_text(row));
        let is_comma = self.separator == b',';
        let could_be_one = |row: Row| {
            let is_short = row.len() <= 2 || !is_comma;
            is_short && self.cells(row).all(|cell| !cell.is_empty()) && is_number(self.line(row))
        };
        let Some(example) = rows().find(|row| row.len() > 1) else { return Ok(self) };
        if !rows().all(could_be_one) || layout.labels.is_some_and(|labels| labels > 0) {
            return Ok(self);
        }
        let is_even = rows().all(|row| row.len() == example.len());
        let above = self.rows[..first].last();
        let has_one_name = above.is_some_and(|row| row.len() == 1) && !self.rows[first].after_gap;
        let starts = cell::whole_numbers(rows().map(|row| self.cell(row, 0))).unwrap_or_default();
        let line = self.line(example);
        let ambiguous = |cures| {
            let message = format!("`{}` could be several numbers, or one", clipped(line, 40));
            Err(self.file.ambiguous(line, message, cures))
        };
        let is_one = match layout.decimal {
            _ if !is_comma && is_even => {
                return ambiguous(
                    "`separator=space` for columns, or `separator=none` for thousands",
                );
            }
            _ if !is_comma => true,
            Some(mark) => mark == Mark::Comma,
            None if above.is_some_and(|row| row.len() > 1) => false,
            None if !is_even => true,
            // R writes a vector in this way: one name as the heading, and an index before each value.
            None if has_one_name && (starts.len() == 1 || cell::is_numbering(&starts)) => {
                return ambiguous("`separator=comma` for columns, or `decimal=comma` for decimals");
            }
            None => has_one_name || starts.len() > 1 && starts.iter().all(|&start| start == 0),
        };
        if !is_one {
            let other =
                "two columns; if its commas are decimal marks, state the layout `decimal=comma`";
            return Ok(Self { other_reading: Some(other), ..self });
        }
        let other = match is_comma {
            true => {
                "one column with decimal commas; for two columns, state the layout `separator=comma`"
            }
            false => {
                "one column with spaces between thousands; for several, state the layout `separator=space`"
            }
        };
        let joined = Self::split(self.file, text, NO_SEPARATOR)?;
        let is_joined = !is_comma || layout.decimal.is_none();
        Ok(Self { is_joined, other_reading: is_joined.then_some(other), ..joined })
    }

    /// The cell in a column. Past the end of the row it is empty.
    pub fn cell(&self, row: Row, column: usize) -> &'t str {
        poll::step();
        let Range { start, end } = self.cells[row.start as usize + column.min(row.len() - 1)];
        &self.file.text()[if column < row.len() { start } else { end } as usize..end as usize]
    }

    pub fn cells(&self, row: Row) -> impl Iterator<Item = &'t str> + Clone {
        (0..row.len()).map(move |column| self.cell(row, column))
    }

    /// The text of a row, from its first cell to its last.
    pub fn line(&self, row: Row) -> &'t str {
        let (first, last) = (&self.cells[row.start as usize], &self.cells[row.end as usize - 1]);
        &self.file.text()[first.start as usize..last.end as usize]
    }

    pub fn is_quoted(&self, cell: &str) -> bool {
        self.file.text()[..self.file.offset(cell) as usize].ends_with('"')
    }

    /// Whether a row has words and no number. `0..5` is more likely a mistyped number than a title,
    /// and `a,NA` more likely a row without its number than a heading.
    pub fn is_text(&self, row: Row) -> bool {
        let is_word = |cell: &str| is_text(cell) && cell.contains(char::is_alphabetic);
        self.cells(row).all(|cell| cell.is_empty() || is_text(cell) || is_missing(cell))
            && self.cells(row).skip(self.cells(row).any(is_missing).into()).any(is_word)
    }
}

fn is_comment(line: &str) -> bool {
    ["# ", "//"].iter().any(|start| line.trim_start().starts_with(start))
}

/// The separator that yields the most numbers, on most lines.
fn separator(text: &str) -> u8 {
    let best = |line: &str| {
        let numbers = |separator: u8| {
            let mut is_quoted = false;
            let cells = line.split(|letter| {
                is_quoted ^= letter == '"';
                !is_quoted && letter == char::from(separator)
            });
            cells.filter(|cell| is_number(cell.trim().trim_matches('"'))).count()
        };
        let scores = SEPARATORS.map(|(_, separator)| match separator {
            NO_SEPARATOR => numbers(separator),
            _ if line.contains(char::from(separator)) => numbers(separator),
            _ => 0,
        });
        // Spaces also stand in labels and numbers, so they count only where no other separator does.
        let candidates = if scores[..4].iter().any(|&score| score > 0) { 4 } else { scores.len() };
        first_greatest(&scores[..candidates])
    };
    let mut votes = [0; SEPARATORS.len()];
    let lines = text.lines().filter(|line| !is_comment(line));
    lines.filter_map(best).take(SAMPLE).for_each(|best| votes[best] += 1);
    first_greatest(&votes).map_or(b',', |best| SEPARATORS[best].1)
}

/// The place of the first greatest score, unless all are 0.
fn first_greatest(scores: &[usize]) -> Option<usize> {
    (0..scores.len()).rev().max_by_key(|&at| scores[at]).filter(|&at| scores[at] > 0)
}
