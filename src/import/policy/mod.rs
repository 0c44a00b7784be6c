//! Reads a policy that `mc --policy` has written, so that simulated and deployed runs can follow it.

pub(crate) mod schema;

use std::path::Path;

use serde::Deserialize;

use crate::base::argument::POLICY;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::files;
use crate::base::source::decode;
use schema::{Document, FORMAT, Kind, VERSION};

/// A policy in the JSON format `pblimp-policy`.
///
/// It can be followed after an edit of its program, unless that changes what the controller sees or chooses.
///
/// ```
/// use pblimp::{Budget, Objective, Options, Program, Question, SavedPolicy, SimulateOptions};
///
/// let program = Program::parse("pick", "choose low { n = 1; } or high { n = 2; }")?;
/// let model = program.compile(&Question::default().post("n"))?;
/// let mut options = Options::default();
/// options.objective = Some(Objective::Min);
/// let json = model.policy(&options, &Budget::default())?.to_json();
///
/// let mut options = SimulateOptions::default();
/// options.policy = Some(SavedPolicy::parse("best.json", &json)?);
/// assert_eq!(model.simulate(&options, &Budget::default())?.results[0].mean, 1.0);
/// # Ok::<(), pblimp::Diagnostics>(())
/// ```
#[derive(Clone, Debug)]
pub struct SavedPolicy {
    /// What messages call the policy.
    pub(crate) name: String,
    pub(crate) document: Document,
}

/// The fields that are read first, since another format or version may lack the rest.
#[derive(Deserialize)]
struct Head {
    format: String,
    version: u32,
}

impl SavedPolicy {
    /// Reads a policy from a file.
    pub fn read(path: &Path) -> Result<Self, Diagnostics> {
        Self::parse(&files::name(path), &decode(&files::read(path)?))
    }

    /// Reads a policy from its JSON. Errors call it `name`.
    pub fn parse(name: &str, json: &str) -> Result<Self, Diagnostics> {
        let refuse = |cause: String| {
            Diagnostic::error(format!("`{name}` is no policy that can be followed: {cause}"))
                .help(format!("to write one, run `mc` with {}", POLICY.with("FILE.json")))
        };
        let Head { format, version } =
            serde_json::from_str(json).map_err(|it| refuse(it.to_string()))?;
        if (format.as_str(), version) != (FORMAT, VERSION) {
            let cause =
                format!("it is `{format}`, version {version}, not `{FORMAT}`, version {VERSION}");
            return Err(refuse(cause).into());
        }
        let document: Document = serde_json::from_str(json).map_err(|it| refuse(it.to_string()))?;
        let named = document.nodes.iter().map(|node| match &node.kind {
            Kind::Choose { next, .. } => *next,
            Kind::Observe { cases, .. } => cases.iter().map(|&(_, next)| next).max().unwrap_or(0),
            Kind::End | Kind::Free => 0,
        });
        match named.max().unwrap_or(0) {
            last if last >= document.nodes.len() => {
                Err(refuse(format!("it has no node {last}")).into())
            }
            _ => Ok(Self { name: name.to_owned(), document }),
        }
    }
}
