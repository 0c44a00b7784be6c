//! Results as text, as JSON and as CSV. It formats, and computes nothing.

pub(crate) mod digits;
pub(crate) mod json;
pub(crate) mod table;
pub(crate) mod text;

use crate::analysis::Answer;
use crate::diagnostic::Diagnostics;
use crate::number::Rational;

/// One setting of the constants, and what came of it. A sweep has many.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    /// All that have values, by name.
    pub constants: Vec<(String, Rational)>,
    /// The values of those that are swept, in the order of the sweep.
    pub swept: Vec<(String, Rational)>,
    pub outcome: Result<Vec<Answer>, Diagnostics>,
    /// Remarks on how the answers were reached.
    pub notes: Vec<String>,
}

impl Point {
    pub fn answers(&self) -> &[Answer] {
        self.outcome.as_deref().unwrap_or_default()
    }

    /// Such as `q=0.1, n=3`.
    pub fn setting(&self) -> String {
        let parts: Vec<_> = self
            .swept
            .iter()
            .map(|(name, value)| format!("{name}={}", digits::exactly(value)))
            .collect();
        parts.join(", ")
    }
}
