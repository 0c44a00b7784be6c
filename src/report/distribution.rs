//! The distribution of a value.

use std::fmt;

use serde::Serialize;

use super::{json, table, text};
use crate::base::argument::JSON;
use crate::base::digits::{self, Round};
use crate::base::number::{natural, to_text};
use crate::base::text::one_line;
use crate::tasks::distribution::{Chance, Distribution};
use crate::tasks::mc::Point;

/// The most results in the text, and the characters of the longest bar.
const ROWS: usize = 60;
const BAR: f64 = 30.0;
/// The significant digits of a chance in the text.
const DIGITS: usize = 7;
const PERCENTILES: [u64; 3] = [50, 90, 99];

#[derive(Serialize)]
pub(super) struct Entry<'a> {
    of: &'a str,
    constants: json::Constants<'a>,
    actual: json::Constants<'a>,
    values: Vec<Value<'a>>,
    rest: json::Interval,
    policy: Option<&'static str>,
}

#[derive(Serialize)]
struct Value<'a> {
    value: &'a str,
    #[serde(flatten)]
    bounds: json::Interval,
    exact: Option<String>,
}

impl Distribution {
    pub(super) fn entry<'a>(&'a self, point: &'a Point) -> Entry<'a> {
        let values = self.values.iter().map(|Chance { value, bounds, exact }| Value {
            value,
            bounds: (*bounds).into(),
            exact: exact.as_ref().map(to_text),
        });
        let [constants, actual] = [&point.constants[..], &point.actual].map(json::constants);
        let policy = self.policy.as_ref().map(|(chooser, _)| chooser.name());
        Entry {
            of: &self.of,
            constants,
            actual,
            values: values.collect(),
            rest: self.rest.into(),
            policy,
        }
    }

    /// How `choose` is resolved, if the program has one.
    pub(super) fn choices(&self) -> Option<String> {
        let any = || self.has_choose.then(|| "the bounds hold for every controller".to_owned());
        self.policy.as_ref().map(|(chooser, query)| chooser.text(query)).or_else(any)
    }

    /// The quantiles that the bounds determine, such as `50%: 3; 90%: 6 to 7`.
    pub(super) fn quantiles(&self) -> Option<String> {
        let each = PERCENTILES.into_iter().filter_map(|percent| {
            let value = match self.quantile(&(natural(percent) / natural(100))) {
                (Some(lower), Some(upper)) if lower == upper => lower.to_owned(),
                (Some(lower), Some(upper)) => format!("{lower} to {upper}"),
                (Some(lower), None) => format!("{lower} or more"),
                (None, upper) => format!("{} or less", upper?),
            };
            Some(format!("{percent}%: {value}"))
        });
        Some(Vec::from_iter(each).join("; ")).filter(|text| !text.is_empty())
    }

    pub(super) fn rest_text(&self) -> String {
        match self.rest.upper {
            0.0 => "= 0".to_owned(),
            _ => text::relation(&digits::interval(self.rest)),
        }
    }
}

/// A row with a bar for each result, the rest, and some quantiles.
impl fmt::Display for Distribution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let most =
            self.values.iter().map(|chance| chance.bounds.lower).fold(f64::MIN_POSITIVE, f64::max);
        let rows = self.values.iter().take(ROWS).map(|Chance { value, bounds, exact }| {
            let chance = match exact {
                Some(exact) if exact.denom().bits() < 20 => digits::exactly(exact),
                Some(exact) => digits::enclosure(exact, DIGITS),
                None => {
                    let lower = digits::bound(bounds.lower, DIGITS, Round::Down);
                    format!("[{lower}, {}]", digits::bound(bounds.upper, DIGITS, Round::Up))
                }
            };
            vec![
                format!("    {value}"),
                chance,
                "#".repeat((BAR * bounds.lower / most).round() as usize),
            ]
        });
        write!(
            f,
            "distribution of {}\n{}",
            one_line(&self.of),
            table::columns(&Vec::from_iter(rows))
        )?;
        if self.values.len() > ROWS {
            writeln!(f, "    and {} more; {JSON} lists all", self.values.len() - ROWS)?;
        }
        if self.values.is_empty() && self.limit.is_some() {
            writeln!(f, "    unknown: a limit came before any result was found")?;
        } else {
            writeln!(f, "    the rest (another result, or no end) {}", self.rest_text())?;
        }
        self.choices().map_or(Ok(()), |choices| writeln!(f, "    {choices}"))?;
        self.quantiles().map_or(Ok(()), |quantiles| writeln!(f, "    quantiles: {quantiles}"))
    }
}
