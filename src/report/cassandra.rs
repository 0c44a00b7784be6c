//! Imported models, and alpha vectors in the files of pomdp-solve and SARSOP.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::json;
use crate::api::cassandra::Converted;
use crate::base::diagnostic::Diagnostic;
use crate::mdp::solve::Objective;
use crate::tasks::vectors::AlphaVectors;

#[derive(Serialize)]
struct Document {
    files: [String; 1],
    states: usize,
}

impl Converted {
    /// The JSON document `pblimp-conversion`, which says that the text was written to `path`.
    pub fn to_json(&self, path: &Path) -> String {
        json::document(
            "pblimp-conversion",
            Document { files: [path.display().to_string()], states: self.states },
        )
    }
}

impl fmt::Display for Converted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Fails unless SARSOP would play the policy for this objective from its alpha vectors.
///
/// SARSOP picks each action by a one-step lookahead that adds the file's own numbers to the vectors, and takes the greatest sum,
/// even under `values: cost`. No vectors can make that a minimum.
pub(super) fn check_sarsop(objective: Objective) -> Result<(), Diagnostic> {
    if objective == Objective::Max {
        return Ok(());
    }
    Err(Diagnostic::error("a .policy cannot be written for a minimum: SARSOP would not play it")
        .note("SARSOP takes the numbers of a .pomdp file for rewards, even under `values: cost`")
        .help("negate the numbers of `R:` under `values: reward`, or write .alpha or .json"))
}

/// Each item with a space after it.
fn spaced(items: &[impl fmt::Display]) -> String {
    items.iter().map(|item| format!("{item} ")).collect()
}

impl AlphaVectors {
    /// pomdp-solve's `.alpha` file: for each node, a line with its action and a line with its vector.
    pub fn to_alpha(&self) -> String {
        self.actions
            .iter()
            .zip(&self.vectors)
            .map(|(action, vector)| format!("{action}\n{}\n\n", spaced(vector)))
            .collect()
    }

    /// pomdp-solve's `.pg` file: for each node, a line with its number, its action and its successors.
    pub fn to_policy_graph(&self) -> String {
        let nodes = self.actions.iter().zip(&self.successors).enumerate();
        nodes.map(|(node, (action, next))| format!("{node} {action}  {}\n", spaced(next))).collect()
    }

    /// SARSOP's `.policy` file. It is an error for a minimum, since SARSOP always maximises the numbers of the model.
    pub fn to_sarsop(&self) -> Result<String, Diagnostic> {
        check_sarsop(self.objective)?;
        let escaped = |letter: char| match letter {
            ' '..='~' if !"<>&\"'".contains(letter) => letter.to_string(),
            _ => format!("&#{};", letter as u32),
        };
        let model: String = self.model.chars().map(escaped).collect();
        let vector = |(action, vector): (&usize, &Vec<f64>)| {
            format!("<Vector action=\"{action}\" obsValue=\"0\">{}</Vector>\n", spaced(vector))
        };
        Ok(format!(
            "<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?>\n<Policy version=\"0.1\" type=\"value\" model=\"{model}\">\n\
             <AlphaVector vectorLength=\"{}\" numObsValue=\"1\" numVectors=\"{}\">\n{}</AlphaVector> </Policy>\n",
            self.vectors[0].len(),
            self.vectors.len(),
            self.actions.iter().zip(&self.vectors).map(vector).collect::<String>(),
        ))
    }
}
