//! What Storm and PRISM claim of the exported belief model.

use pblimp_exporters::Format;

use super::{Claim, ComparedValue, Outcome};
use crate::base::budget::Budget;
use crate::base::files::scratch_folder;
use crate::base::number::Exact;
use crate::base::process::locate;
use crate::export::tools::{self, Answer, Job};
use crate::export::{Export, ExportOptions, Side, Subject};
use crate::lang::core::Program;

/// The tools check in exact arithmetic, which is slow, so the model is cut off early.
const STORM_STATES: usize = 2_000;
const PRISM_STATES: usize = 300;
/// PRISM asks for the resolution of a grid, but uses it only for POMDPs. A belief model is no POMDP.
const UNUSED_GRID: u32 = 2;

pub(super) fn storm(program: &Program, goals: &[ComparedValue], budget: &Budget) -> Vec<Outcome> {
    let mut too_old = None;
    let name = if cfg!(windows) { "python" } else { "python3" };
    let python = locate(Some("PBLIMP_PYTHON"), name).find(|python| {
        let found = tools::find_stormpy(python, budget);
        found.is_some_and(|version| version.map_err(|why| too_old = Some(why)).is_ok())
    });
    let binary = locate(None, "storm").next();
    let options = ExportOptions {
        exact: true,
        max_states: Some(STORM_STATES),
        ..ExportOptions::new(Format::Drn)
    };
    match (python, binary) {
        (Some(python), _) => ask(program, goals, options, budget, |job| {
            tools::storm(&python, std::slice::from_ref(job), 0, budget)?.remove(0)
        }),
        (None, Some(binary)) => {
            ask(program, goals, options, budget, |job| tools::storm_binary(&binary, job, budget))
        }
        (None, None) => {
            let missing = "not found; `pip install stormpy` for PBLIMP_PYTHON or python3, or put `storm` on PATH";
            vec![
                Err(budget.check().map_or_else(
                    |limit| limit.to_string(),
                    |()| too_old.unwrap_or(missing.to_owned())
                ));
                goals.len()
            ]
        }
    }
}

pub(super) fn prism(program: &Program, goals: &[ComparedValue], budget: &Budget) -> Vec<Outcome> {
    let Some(binary) = locate(Some("PRISM_BIN"), "prism").next() else {
        return vec![
            Err("not found; put `prism` on PATH, or its path in PRISM_BIN".to_owned());
            goals.len()
        ];
    };
    let options = ExportOptions {
        exact: true,
        max_states: Some(PRISM_STATES),
        ..ExportOptions::new(Format::Prism)
    };
    ask(program, goals, options, budget, |job| {
        job.restrict_to_prism();
        if job.properties.is_empty() {
            Ok(Vec::new())
        } else {
            tools::prism(&binary, job, UNUSED_GRID, budget)
        }
    })
}

/// Exports the model to a scratch folder, and has `check` answer the properties that it leaves in the job.
fn ask(
    program: &Program,
    goals: &[ComparedValue],
    options: ExportOptions,
    budget: &Budget,
    check: impl FnOnce(&mut Job) -> Result<Vec<Answer>, String>,
) -> Vec<Outcome> {
    let subject = Subject::new(program, &[]);
    let checked = || {
        let folder =
            scratch_folder().map_err(|error| format!("cannot make a scratch folder: {error}"))?;
        let export =
            Export::new(&subject, options, budget).map_err(|error| error.message().to_owned())?;
        let path = folder.path().join("model").with_extension(options.format.extensions()[0]);
        let mut job =
            export.save(&path, budget).map_err(|it| it.into_diagnostic().message().to_owned())?;
        let answers = check(&mut job)?;
        let size = export.states().map(|states| format!("{states} states")).unwrap_or_default();
        Ok((
            job.properties,
            answers,
            if export.cut.is_some() { format!("{size}, cut off") } else { size },
        ))
    };
    let checked: Result<_, String> = checked();
    let outcome = |&goal: &ComparedValue| {
        let (properties, answers, remark) = checked.as_ref().map_err(String::clone)?;
        let mut own = tools::combine(properties, answers);
        own.retain(|(it, _)| it.query == goal.query && it.objective == goal.objective);
        let without = |side| own.iter().find(|(it, _)| it.side != side).map(|(_, answer)| answer);
        let lower =
            without(Side::Upper).ok_or("it has no property that bounds this query")?.lower.clone();
        let upper = without(Side::Lower).map_or(Exact::Infinite, |it| it.upper.clone());
        Ok(Claim { lower, upper, remark: remark.clone() })
    };
    goals.iter().map(outcome).collect()
}
