//! `pblimp check`.

use super::Status;
use super::input::ProgramArgs;
use super::limits::{self, LimitArgs};
use crate::Diagnostics;

/// Report the errors in a program and its queries, without solving
#[derive(clap::Args)]
#[command(
    mut_arg("timeout", limits::no_default_timeout),
    after_help = "Examples:
  pblimp check treatment.pblimp
  pblimp check treatment.pblimp --const q=0.1 --post \"Pr(sick)\""
)]
pub(super) struct Args {
    #[command(flatten)]
    program: ProgramArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

pub(super) fn run(args: &Args) -> Result<Status, Diagnostics> {
    let summary = args.program.compile(&args.limits)?.summary()?;
    args.program.print(&summary, || summary.to_json())?;
    Ok(Status::Done)
}
