//! Tables of numbers for constants, and the files that they are read from.

mod cell;
mod csv;
mod json;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::files;
use crate::base::number::Rational;
use crate::base::source::{self, Source, Sources, Span};
use crate::lang::check::Data;

/// A rectangular table of exact numbers, to be the value of a constant.
///
/// ```
/// use pblimp::{Budget, Options, Program, Question, Table};
///
/// let chances = Table::from_csv("chances", "face;chance\nheads;25 %\ntails;0,75\n")?;
/// let program = Program::parse("coin", "coin = sample(categorical(chances));")?;
/// let model = program.compile(&Question::default().table("chances", chances).post("Pr(coin = 1)"))?;
/// assert_eq!(model.solve(&Options::default(), &Budget::default())?[0].bounds.lower, 0.75);
/// # Ok::<(), pblimp::Diagnostics>(())
/// ```
#[derive(Clone, Debug)]
pub struct Table {
    pub(super) data: Data,
    /// A CSV file of lines such as `1,5` has two columns, or one with decimal commas. This is the
    /// second reading, with the error for a program that fits both.
    pub(super) alternative: Option<(Data, Diagnostics)>,
    /// The file that it was read from, which no output may replace.
    pub(super) path: Option<PathBuf>,
}

impl Table {
    /// A table with these lengths, the outermost first. In `numbers` the last index changes fastest.
    ///
    /// A table of one row or one column is flat for a program that gives it one index.
    pub fn new(shape: &[usize], numbers: Vec<Rational>) -> Result<Self, Diagnostics> {
        let size = shape.iter().try_fold(1, |size: usize, &length| size.checked_mul(length));
        if shape.is_empty() || numbers.is_empty() || size != Some(numbers.len()) {
            let error = format!("{} numbers do not fill a table of shape {shape:?}", numbers.len());
            let cure = "give at least one length, none of them 0, and a number for each place";
            return Err(Diagnostic::error(error).help(cure).into());
        }
        Ok(Self::of(Data { flexible: true, ..Data::new(shape.to_vec(), numbers) }))
    }

    /// Reads a `.csv`, `.tsv` or `.json` file. Under any other name, JSON is told by its first bracket.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Diagnostics> {
        let (path, name) = (path.as_ref(), files::name(path.as_ref()));
        let bytes = files::read(path)?;
        // The signatures of zip archives (.xlsx, .ods) and of compound files (.xls).
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            let error =
                Diagnostic::error(format!("{name} is a workbook or an archive, not a text file"));
            return Err(error.help("in the spreadsheet program, save the sheet as CSV").into());
        }
        let text = source::decode(&bytes);
        let is_json = match &path.extension().unwrap_or_default().to_string_lossy().to_lowercase()[..]
        {
            "json" => true,
            "csv" | "tsv" => false,
            _ => text.trim_start().starts_with(['[', '{']),
        };
        let table =
            if is_json { Self::from_json(&name, &text) } else { Self::from_csv(&name, &text) };
        Ok(Self { path: Some(files::anchored(path)), ..table? })
    }

    /// Reads CSV as spreadsheets save it. Errors call it `name`.
    ///
    /// A table of one row or one column is flat for a program that gives it one index.
    pub fn from_csv(name: &str, text: &str) -> Result<Self, Diagnostics> {
        let file = File(Sources::new(Source::new(name, text)));
        let (data, alternative) = csv::read(&file).map_err(|error| file.report(error))?;
        let alternative = alternative.map(|(data, error)| (data, file.report(error)));
        Ok(Self { alternative, ..Self::of(data) })
    }

    /// Reads nested JSON arrays of numbers, whose decimals are taken exactly. Errors call it `name`.
    pub fn from_json(name: &str, text: &str) -> Result<Self, Diagnostics> {
        let file = File(Sources::new(Source::new(name, text)));
        json::read(&file).map(Self::of).map_err(|error| file.report(error))
    }

    fn of(data: Data) -> Self {
        Self { data, alternative: None, path: None }
    }
}

/// The text of a data file. A cell is a slice of it, so that an error can point at the cell.
struct File(Sources);

impl File {
    fn text(&self) -> &str {
        &self.0.program().text
    }

    /// An error at a slice of [`Self::text`].
    fn error(&self, part: &str, message: impl Into<String>) -> Diagnostic {
        let start = (part.as_ptr().addr() - self.text().as_ptr().addr()) as u32;
        Diagnostic::error(message).at(Span { source: 0, start, end: start + part.len() as u32 }, "")
    }

    fn report(&self, error: Diagnostic) -> Diagnostics {
        Diagnostics::new([error], &self.0)
    }
}
