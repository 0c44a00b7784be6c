//! What a user states about a CSV file, where its text alone can be read in two ways.

use std::str::FromStr;

use crate::base::diagnostic::{Diagnostic, Diagnostics};

/// The layout of a CSV file. What it leaves open follows from the file, by the rules in the manual.
///
/// It is written as on the command line: settings such as `heading=yes`, with `:` between them.
///
/// | setting | meaning |
/// |---|---|
/// | `separator=` `comma`, `semicolon`, `tab`, `bar`, `space` or `none` | What stands between the cells. |
/// | `decimal=` `point` or `comma` | The decimal mark. |
/// | `heading=` `yes` or `no` | Whether the first row below the titles names the columns. |
/// | `labels=N` | The first N columns are labels, even if they hold numbers. |
/// | `order=` `labels` or `file` | Whether labels place the rows and columns, or those stay as in the file. |
/// | `totals=` `yes` or `no` | Whether rows and columns such as `Total` are sums to leave out, or data. |
/// | `long=` `yes` or `no` | Whether each column of labels is an index of the table. |
///
/// ```
/// use pblimp::Table;
///
/// let text = "ward,2020,2021\nnorth,5,3\nsouth,1,8\n";
/// assert!(Table::from_csv("cases", text).is_err());
/// let cases = Table::from_csv_with("cases", text, &"heading=yes".parse()?)?;
/// assert_eq!(cases.labels(0), ["north", "south"]);
/// assert_eq!(cases.labels(1), ["2020", "2021"]);
/// # Ok::<(), pblimp::Diagnostics>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    pub(super) separator: Option<u8>,
    pub(super) decimal: Option<Mark>,
    pub(super) heading: Option<bool>,
    pub(super) labels: Option<usize>,
    pub(super) keeps_order: bool,
    pub(super) totals: Option<bool>,
    pub(super) long: Option<bool>,
}

/// The character before the decimals. The other one may group thousands, as may a space or an apostrophe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    Point,
    Comma,
}

/// A separator that no text has, to read each line as one cell.
pub(super) const NO_SEPARATOR: u8 = 0x1f;

/// The separators by name. Of two that fit a file equally well, the earlier one is taken.
pub(super) const SEPARATORS: [(&str, u8); 6] = [
    ("tab", b'\t'),
    ("semicolon", b';'),
    ("bar", b'|'),
    ("comma", b','),
    ("none", NO_SEPARATOR),
    ("space", b' '),
];

const SETTINGS: [&str; 7] =
    ["separator", "decimal", "heading", "labels", "order", "totals", "long"];

impl Layout {
    /// Splits `FILE:heading=yes:labels=1` into the file's name and its layout.
    pub(crate) fn split_off(text: &str) -> Result<(&str, Self), Diagnostics> {
        let is_setting = |&at: &usize| {
            let name = text[at + 1..].split_once('=').map_or("", |(name, _)| name);
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphabetic())
        };
        match text.match_indices(':').map(|(at, _)| at).find(is_setting) {
            Some(at) if !std::path::Path::new(text).exists() => {
                Ok((&text[..at], text[at + 1..].parse()?))
            }
            _ => Ok((text, Self::default())),
        }
    }

    fn set(&mut self, setting: &str) -> Result<(), Diagnostic> {
        const ANSWERS: [(&str, bool); 2] = [("yes", true), ("no", false)];
        let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
        let (name, value) = (name.trim(), value.trim());
        match name {
            "separator" => self.separator = Some(one_of(name, value, &SEPARATORS)?),
            "decimal" => {
                let marks = [("point", Mark::Point), ("comma", Mark::Comma)];
                self.decimal = Some(one_of(name, value, &marks)?);
            }
            "heading" => self.heading = Some(one_of(name, value, &ANSWERS)?),
            "labels" => {
                let error = Diagnostic::error(format!("`labels` cannot be `{value}`"))
                    .help("give the number of columns of labels, as in `labels=1`");
                self.labels = Some(value.parse().map_err(|_| error)?);
            }
            "order" => {
                self.keeps_order = one_of(name, value, &[("labels", false), ("file", true)])?;
            }
            "totals" => self.totals = Some(one_of(name, value, &ANSWERS)?),
            "long" => self.long = Some(one_of(name, value, &ANSWERS)?),
            _ => {
                return Err(Diagnostic::error(format!("a layout has no setting `{name}`"))
                    .suggest(name, SETTINGS)
                    .help(format!("its settings are {}", SETTINGS.join(", "))));
            }
        }
        Ok(())
    }
}

impl FromStr for Layout {
    type Err = Diagnostics;

    fn from_str(text: &str) -> Result<Self, Diagnostics> {
        let mut layout = Self::default();
        for setting in text.split(':').filter(|setting| !setting.trim().is_empty()) {
            layout.set(setting)?;
        }
        Ok(layout)
    }
}

fn one_of<T: Copy>(name: &str, value: &str, options: &[(&str, T)]) -> Result<T, Diagnostic> {
    let found = options.iter().find(|(word, _)| *word == value);
    found.map(|&(_, meaning)| meaning).ok_or_else(|| {
        let words: Vec<_> = options.iter().map(|&(word, _)| word).collect();
        Diagnostic::error(format!("`{name}` cannot be `{value}`"))
            .help(format!("give one of {}, and put `:` between settings", words.join(", ")))
    })
}
