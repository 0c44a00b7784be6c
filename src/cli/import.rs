//! `pblimp import`.

use std::path::{Path, PathBuf};

use super::limits::{self, LimitArgs};
use super::{Status, terminal};
use crate::{Diagnostic, Diagnostics, OutputFile, Program, Question};

/// Write a model in Cassandra's .pomdp format as a program with tables
#[derive(clap::Args)]
#[command(
    mut_arg("timeout", limits::no_default_timeout),
    after_help = "Examples:
  pblimp import tiger.pomdp -o tiger.pblimp
  pblimp import tiger.pomdp --const horizon=10,discount=1 -o ten_steps.pblimp"
)]
pub(super) struct Args {
    /// The model, or - for standard input
    #[arg(value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "OUT", default_value = "-", value_hint = clap::ValueHint::FilePath)]
    output: PathBuf,
    /// horizon=N ends the program after N steps, and discount=G replaces the file's
    #[arg(long = "const", value_name = "NAME=VALUE")]
    constants: Vec<String>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    limits: LimitArgs,
}

pub(super) fn run(args: &Args) -> Result<Status, Diagnostics> {
    if args.json {
        terminal::expect_json();
    }
    let program = args.limits.read(&args.file, || Program::read_pomdp(&args.file))?;
    let model = args.limits.enforce(|| {
        let mut constants = args.constants.iter();
        program.compile(&constants.try_fold(Question::default(), |it, text| it.constants(text))?)
    })?;
    terminal::diagnose(&model.warnings());
    let (path, is_printed) = (&args.output, OutputFile::is_standard_output(&args.output));
    let file = (path != Path::new("-")).then(|| model.create_file(path)).transpose()?;
    if args.json && is_printed {
        let error =
            Diagnostic::error("the model and the report of --json cannot share standard output");
        return Err(error.help("name a file with -o").into());
    }
    let converted = args.limits.budget().enforce(|| model.to_program())?;
    match file {
        Some(file) => file.save(&converted.text)?,
        None => terminal::print(&converted.text)?,
    }
    if !is_printed {
        let line = || format!("wrote {}, a POMDP of {} states\n", path.display(), converted.states);
        terminal::print(&if args.json { converted.to_json(path) } else { line() })?;
    }
    Ok(Status::Done)
}
