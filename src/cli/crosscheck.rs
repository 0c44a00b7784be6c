//! `pblimp crosscheck`.

use super::input::ProgramArgs;
use super::limits::LimitArgs;
use super::{EXIT_STATUS, Status};
use crate::{Agreement, CrosscheckOptions, Diagnostics};

/// Answer the queries with every engine, and compare
///
/// The engines are unfolding, folding, the wp calculus and simulation, and Storm and PRISM if they are installed.
/// Storm is a Python with stormpy (PBLIMP_PYTHON, else python3) or `storm`. PRISM is PRISM_BIN, else `prism`.
#[derive(clap::Args)]
#[command(after_help = format!("Examples:
  pblimp crosscheck treatment.pblimp --post \"Pr(sick)\" --reward doses

{EXIT_STATUS}"))]
pub(super) struct Args {
    #[command(flatten)]
    program: ProgramArgs,
    /// Compare wp with the unfolding when every `while` is read as `while^N` [default: 8, or less if that is too large]
    #[arg(long, value_name = "N")]
    unroll: Option<u64>,
    /// The number of simulated runs
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// The seed of the simulation
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    limits: LimitArgs,
}

pub(super) fn run(args: &Args) -> Result<Status, Diagnostics> {
    let (model, mut options) = (args.program.compile(&args.limits)?, CrosscheckOptions::default());
    (options.unroll, options.runs, options.seed) = (args.unroll, args.runs, args.seed);
    let crosscheck = args.limits.run(|budget| model.crosscheck(&options, budget))?;
    args.program.print(&crosscheck, || crosscheck.to_json())?;
    let status = Status::after(crosscheck.limit);
    Ok(if crosscheck.verdict() == Agreement::Disagree { Status::Refuted } else { status })
}
