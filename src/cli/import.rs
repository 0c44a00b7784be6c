//! `pblimp import`, and how a converted model is written.

use std::path::{Path, PathBuf};

use super::limits::{self, LimitArgs};
use super::{Status, terminal};
use crate::{Converted, Diagnostic, Diagnostics, Model, OutputFile, Program, Question};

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
    let destination = Destination::open(&model, &args.output, args.json)?;
    destination.write(&args.limits.budget().enforce(|| model.to_program())?)
}

/// A file, or standard output.
pub(super) struct Destination {
    file: Option<OutputFile>,
    json: bool,
}

impl Destination {
    pub fn open(model: &Model, path: &Path, json: bool) -> Result<Self, Diagnostic> {
        let file = (path != Path::new("-")).then(|| model.create_file(path)).transpose()?;
        if json && OutputFile::is_standard_output(path) {
            let error = Diagnostic::error(
                "the model and the report of --json cannot share standard output",
            );
            return Err(error.help("name a file with -o"));
        }
        Ok(Self { file, json })
    }

    pub fn write(self, converted: &Converted) -> Result<Status, Diagnostics> {
        let Some(file) = self.file else {
            return Ok(terminal::print(&converted.text).map(|()| Status::Done)?);
        };
        let path = file.path().to_owned();
        file.save(&converted.text)?;
        if OutputFile::is_standard_output(&path) {
            return Ok(Status::Done);
        }
        let line = || format!("wrote {}, a POMDP of {} states\n", path.display(), converted.states);
        terminal::print(&if self.json { converted.to_json(&path) } else { line() })?;
        Ok(Status::Done)
    }
}
