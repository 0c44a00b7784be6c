//! PRISM, through its command line. Its default engine is slow on listed states and drops small
//! probabilities, so the printed command names another.

use std::path::Path;
use std::process::Command;

use pblimp_exporters::{Format, Kind, Part};

use super::{Answer, Job, argument, last_line, run};
use crate::base::budget::Budget;
use crate::export::Property;

/// The tolerance for PRISM's results in doubles, about ten times their usual error.
const TOLERANCE: f64 = 1e-3;

/// The exact engine can take minutes on more states than this.
const EXACT_STATES: usize = 200;

/// Whether to use PRISM's exact engine. It is the only one that reads fractions in explicit files.
fn is_exact(job: &Job) -> bool {
    job.writer.is_exact()
        && (job.states <= EXACT_STATES || job.writer.format() == Format::Explicit)
        && job.kind != Kind::Pomdp
        && !job.properties.iter().any(Property::is_total)
}

pub(super) fn arguments(job: &Job) -> Option<Vec<String>> {
    let (format, path) = (job.writer.format(), argument(job.path()));
    let mut arguments = match format {
        Format::Prism => vec![path],
        // Only the exact engine reads fractions in UMB and explicit files, and it does not import labels. Explicit
        // files make up for that with variables.
        Format::Umb if !job.writer.is_exact() => vec!["-importmodel".into(), path],
        Format::Explicit if !job.writer.is_exact() || is_exact(job) => imports(job),
        _ => return None,
    };
    match &job.props {
        _ if format == Format::Explicit && is_exact(job) => {
            arguments.extend(["-pf".into(), with_variables(&job.inline_properties())]);
        }
        Some(props) => arguments.push(argument(props)),
        None => arguments.extend(["-pf".into(), job.inline_properties()]),
    }
    let engine = match job.kind {
        _ if is_exact(job) => "-exact",
        Kind::Pomdp => "-explicit -maxiters 10000000",
        // On a slow chain, the default precision would stop the iteration far from the value.
        Kind::Chain | Kind::Mdp => "-explicit -maxiters 1000000000 -epsilon 1e-12",
    };
    arguments.extend(engine.split(' ').map(str::to_owned));
    Some(arguments)
}

fn imports(job: &Job) -> Vec<String> {
    let option = |part| match part {
        Part::Main => "-importtrans",
        Part::Labels => "-importlabels",
        Part::States => "-importstates",
        _ if job.kind == Kind::Chain => "-importstaterewards",
        _ => "-importtransrewards",
    };
    job.files.iter().flat_map(|(part, path)| [option(*part).to_owned(), argument(path)]).collect()
}

/// Replaces each label `"x"` with the variable `is_x`. The name of a reward structure follows a brace.
fn with_variables(properties: &str) -> String {
    let pieces: Vec<_> = properties.split('"').collect();
    let rewrite = |pair: &[&str]| match pair {
        [before, name] if before.ends_with('{') => format!("{before}\"{name}\""),
        [before, name] => format!("{before}is_{name}"),
        _ => pair.concat(),
    };
    pieces.chunks(2).map(rewrite).collect()
}

/// Checks a job with the command that an export prints. In a POMDP, PRISM bounds the values on a
/// grid of this `resolution`, whose size explodes with the hidden states.
pub(crate) fn prism(
    program: &Path,
    job: &Job,
    resolution: u32,
    budget: &Budget,
) -> Result<Vec<Answer>, String> {
    let arguments = arguments(job).ok_or("PRISM does not read this export")?;
    let grid = ["-gridresolution".to_owned(), resolution.to_string()];
    let log = run(Command::new(program).args(arguments).args(grid), budget)?;
    answers(&log, job, if is_exact(job) { 0.0 } else { TOLERANCE })
}

/// Checks a job with `prism model.prism model.props`, and so with the default engine.
#[cfg(test)]
pub(crate) fn plain_prism(
    program: &Path,
    job: &Job,
    budget: &Budget,
) -> Result<Vec<Answer>, String> {
    let log = run(Command::new(program).arg(job.path()).args(&job.props), budget)?;
    answers(&log, job, TOLERANCE)
}

fn answers(log: &str, job: &Job, tolerance: f64) -> Result<Vec<Answer>, String> {
    // PRISM's exit status is 0 after most errors.
    if let Some(error) = log.lines().find(|line| line.starts_with("Error")) {
        return Err(error.to_owned());
    }
    let checks: Vec<_> = log.split("\nModel checking: ").skip(1).collect();
    if checks.len() != job.properties.len() {
        return Err(format!("PRISM did not check every property: {}", last_line(log)));
    }
    let answer = |(check, property): (&str, _)| {
        let after = |start| check.lines().find_map(|line| line.strip_prefix(start));
        // For a POMDP, the result is only the middle of the bounds.
        let bounds =
            after("Result bounds: [").and_then(|text| text.split(']').next()?.split_once(','));
        let result = after("Result: ").and_then(|text| text.split(' ').next());
        let (lower, upper) = bounds.or(result.zip(result)).ok_or("PRISM gave no result")?;
        Answer::parse([lower.trim(), upper.trim()], tolerance, property)
    };
    checks.into_iter().zip(&job.properties).map(answer).collect()
}
