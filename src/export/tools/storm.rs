//! Storm, through its Python bindings or its command line.

use std::fs;
use std::path::Path;
use std::process::Command;

use pblimp_exporters::Kind;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Job, last_line, run};
use crate::base::budget::Budget;

const DRIVER: &str = include_str!("drive_storm.py");
/// The tolerance for Storm's results in doubles, ten times its own precision.
const TOLERANCE: f64 = 1e-5;

/// The major version whose functions the driver calls.
const LEAST_STORMPY: u32 = 2;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply {
    Exact(Vec<[String; 2]>),
    Rounded(Vec<[String; 2]>),
    Error(String),
}

/// Checks jobs in one process of a `python` that has stormpy. In a POMDP, Storm unfolds at most
/// `beliefs` beliefs. The outer error means that Storm did not run to the end.
pub(crate) fn storm(
    python: &Path,
    jobs: &[Job],
    beliefs: usize,
    budget: &Budget,
) -> Result<Vec<Result<Vec<Answer>, String>>, String> {
    let failure = |error: std::io::Error| format!("cannot prepare Storm's input: {error}");
    let request = |job: &Job| {
        let properties = job.props.as_ref().map_or(Ok(job.inline_properties()), fs::read_to_string);
        Ok(json!({
            "path": job.path().to_string_lossy(),
            "format": job.writer.format().name(),
            "exact": job.writer.is_exact(),
            "pomdp": job.kind == Kind::Pomdp,
            "properties": properties.map_err(failure)?,
            "beliefs": beliefs,
        }))
    };
    let requests = jobs.iter().map(request).collect::<Result<Value, String>>()?;
    let folder = crate::base::files::scratch_folder().map_err(failure)?;
    let paths = ["drive_storm.py", "jobs.json", "results"].map(|name| folder.path().join(name));
    fs::write(&paths[0], DRIVER).map_err(failure)?;
    fs::write(&paths[1], requests.to_string()).map_err(failure)?;
    let log = run(Command::new(python).args(&paths), budget)?;

    let replies = fs::read_to_string(&paths[2]).unwrap_or_default();
    let replies: Vec<_> =
        replies.lines().map_while(|line| serde_json::from_str(line).ok()).collect();
    if let Some(job) = jobs.get(replies.len()) {
        return Err(format!(
            "Storm stopped before it had checked {}: {}",
            job.path().display(),
            last_line(&log)
        ));
    }
    Ok(jobs.iter().zip(replies).map(|(job, reply)| answers(job, reply)).collect())
}

/// Whether `python` has stormpy, and if its version is too old for the driver, a sentence that says so.
pub(crate) fn find_stormpy(python: &Path, budget: &Budget) -> Option<Result<(), String>> {
    let mut command = Command::new(python);
    // Removing the first entry of `sys.path` keeps Python from running a `stormpy.py` in the current folder.
    command.args(["-c", "import sys; sys.path.pop(0); import stormpy; print(stormpy.__version__)"]);
    let finished = crate::base::process::run(&mut command, "", budget).ok()?.ok()?;
    finished.status.success().then(|| require_version(last_line(&finished.output).trim()))
}

fn require_version(version: &str) -> Result<(), String> {
    let major = version.split('.').next().and_then(|major| major.parse::<u32>().ok());
    let cure = "`pip install --upgrade stormpy`";
    let old = || format!("stormpy {version} is too old, as {LEAST_STORMPY}.0 is needed; {cure}");
    major.filter(|&major| major >= LEAST_STORMPY).map(drop).ok_or_else(old)
}

/// Checks a Markov chain or an MDP with the command that an export prints.
pub(crate) fn storm_binary(
    program: &Path,
    job: &Job,
    budget: &Budget,
) -> Result<Vec<Answer>, String> {
    let arguments = job.storm_arguments().ok_or("Storm does not read this export")?;
    let log = run(Command::new(program).args(arguments), budget)?;
    let results = log.lines().filter_map(|line| {
        let result = line.strip_prefix("Result (for initial states): ")?.split(' ').next()?;
        Some([result.replace("infinity", "inf"), result.replace("infinity", "inf")])
    });
    match results.collect::<Vec<_>>() {
        _ if log.contains("Could not parse line '@value_type") => {
            Err("this Storm is too old, as DRN files with `@value_type` need 1.12".to_owned())
        }
        none if none.is_empty() => Err(format!("Storm gave no result: {}", last_line(&log))),
        results if job.writer.is_exact() => answers(job, Reply::Exact(results)),
        results => answers(job, Reply::Rounded(results)),
    }
}

fn answers(job: &Job, reply: Reply) -> Result<Vec<Answer>, String> {
    let (all, tolerance) = match reply {
        Reply::Exact(all) => (all, 0.0),
        Reply::Rounded(all) => (all, TOLERANCE),
        Reply::Error(error) => return Err(error),
    };
    if all.len() != job.properties.len() {
        return Err(format!(
            "Storm gave {} results for {} properties",
            all.len(),
            job.properties.len()
        ));
    }
    let pairs = all.iter().zip(&job.properties);
    pairs
        .map(|([lower, upper], property)| Answer::parse([lower, upper], tolerance, property))
        .collect()
}

#[test]
fn an_old_stormpy_is_named_with_the_cure() {
    assert!(require_version("1.11.3").unwrap_err().starts_with("stormpy 1.11.3 is too old"));
    assert_eq!((require_version("2.0.0"), require_version("10.1")), (Ok(()), Ok(())));
}
