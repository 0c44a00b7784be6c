//! A result in the forms that the package needs.

use std::fmt::Display;
use std::sync::Arc;

use pblimp::{Budget, Diagnostics, Results, Tuning};
use pyo3::prelude::*;

use crate::limits::Limits;

type Render = Arc<dyn Fn(&Budget) -> String + Send + Sync>;

#[pyclass(frozen, module = "pblimp._native")]
#[derive(Default)]
pub(crate) struct Outcome {
    #[pyo3(get)]
    pub text: String,
    #[pyo3(get)]
    pub json: String,
    #[pyo3(get)]
    pub csv: String,
    #[pyo3(get)]
    pub dot: String,
    /// What the command says on standard error.
    #[pyo3(get)]
    pub notes: Vec<String>,
    /// Documents of diagnostics that did not end the call.
    #[pyo3(get)]
    pub warnings: Vec<String>,
    #[pyo3(get)]
    pub interrupted: bool,
    pub report: Option<Render>,
}

impl Outcome {
    pub fn new(text: impl Display, json: String) -> Self {
        Self { text: text.to_string(), json, ..Self::default() }
    }

    pub fn warning<'a>(self, all: impl IntoIterator<Item = &'a Diagnostics>) -> Self {
        Self { warnings: all.into_iter().map(Diagnostics::to_json).collect(), ..self }
    }
}

impl From<Results> for Outcome {
    fn from(results: Results) -> Self {
        let failures = results.points.iter().filter_map(|point| point.outcome.as_ref().err());
        let warnings = results.warnings();
        let plain =
            Self::new(&results, results.to_json()).warning(failures.take(1).chain([&warnings]));
        Self {
            csv: results.to_csv(),
            notes: results.notes(),
            report: Some(Arc::new(move |budget| results.to_html(budget))),
            ..plain
        }
    }
}

impl From<Tuning> for Outcome {
    fn from(tuning: Tuning) -> Self {
        let warnings = tuning.results.as_ref().map(Results::warnings);
        let plain = Self::new(&tuning, tuning.to_json()).warning(&warnings);
        Self {
            csv: tuning.to_csv(),
            report: Some(Arc::new(move |budget| tuning.to_html(budget))),
            ..plain
        }
    }
}

#[pymethods]
impl Outcome {
    /// The report, which is empty unless the command has one.
    fn html(&self, py: Python<'_>, limits: &Limits) -> PyResult<String> {
        let report = self.report.clone();
        limits.finish(py, |budget| Ok(report.map(|render| render(budget)).unwrap_or_default()))
    }
}
