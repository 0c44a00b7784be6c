//! The result of `crosscheck`.

use std::fmt;

use serde::Serialize;

use super::{json, table, text};
use crate::base::digits::{self, Round};
use crate::tasks::crosscheck::{Agreement, Claim, Comparison, Crosscheck};

/// A fraction that is longer than this is shown as a decimal.
const FRACTION_WIDTH: usize = 40;

#[derive(Serialize)]
struct Document<'a> {
    verdict: &'static str,
    constants: json::Constants<'a>,
    limit: Option<&'static str>,
    results: Vec<Entry<'a>>,
}

#[derive(Serialize)]
struct Entry<'a> {
    query: &'a str,
    objective: Option<&'static str>,
    unroll: Option<u64>,
    engines: Vec<Row<'a>>,
    disagreements: Vec<[&'static str; 2]>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Row<'a> {
    Answered {
        engine: &'a str,
        #[serde(flatten)]
        bounds: json::Interval,
        exact: Option<String>,
        remark: &'a str,
    },
    Skipped {
        engine: &'a str,
        skipped: &'a str,
    },
}

fn entry(comparison: &Comparison) -> Entry<'_> {
    let rows = comparison.engines.iter().map(|(engine, outcome)| match outcome {
        Ok(it) => Row::Answered {
            engine,
            bounds: it.bounds().into(),
            exact: exact(it),
            remark: &it.remark,
        },
        Err(skipped) => Row::Skipped { engine, skipped },
    });
    Entry {
        query: &comparison.query,
        objective: comparison.objective.map(text::objective),
        unroll: comparison.unroll,
        engines: rows.collect(),
        disagreements: comparison.disagreements(),
    }
}

fn exact(claim: &Claim) -> Option<String> {
    claim.exact().map(|value| value.to_string())
}

impl Crosscheck {
    /// The JSON document `pblimp-crosscheck`.
    pub fn to_json(&self) -> String {
        let body = Document {
            verdict: match self.verdict() {
                Agreement::Agree => "agree",
                Agreement::Disagree => "disagree",
                Agreement::Unknown => "unknown",
            },
            constants: json::constants(&self.constants),
            limit: self.limit.map(json::limit),
            results: self.results.iter().map(entry).collect(),
        };
        json::document("pblimp-crosscheck", body)
    }
}

impl fmt::Display for Crosscheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for comparison in &self.results {
            f.write_str(&text::with_objective(comparison.objective, &comparison.query))?;
            if let Some(tests) = comparison.unroll {
                write!(f, ", with every `while` read as `while^{tests}`")?;
            }
            let rows = comparison.engines.iter().map(|(engine, outcome)| match outcome {
                Ok(claim) => vec![format!("    {engine}"), value(claim), claim.remark.clone()],
                Err(reason) => vec![format!("    {engine}"), "skipped".to_owned(), reason.clone()],
            });
            write!(f, "\n{}", table::columns(&rows.collect::<Vec<_>>()))?;
            for [low, high] in comparison.disagreements() {
                writeln!(f, "    DISAGREEMENT: {low} is below {high}")?;
            }
        }
        if self.verdict() == Agreement::Agree { writeln!(f, "the engines agree") } else { Ok(()) }
    }
}

fn value(claim: &Claim) -> String {
    let bounds = claim.bounds();
    match exact(claim) {
        Some(fraction) if fraction.len() <= FRACTION_WIDTH => format!("= {fraction}"),
        Some(_) => format!("= a long fraction in {}", digits::interval(bounds)),
        None if bounds.upper == f64::INFINITY => {
            format!(">= {}", digits::bound(bounds.lower, 6, Round::Down))
        }
        None => format!("in {}", digits::interval(bounds)),
    }
}
