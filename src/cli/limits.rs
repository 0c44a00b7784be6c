//! `--timeout`, `--max-memory` and `--threads`.

use std::path::Path;
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::{progress, signals};
use crate::{Budget, Diagnostics};

/// When the command began to count against `--timeout`.
pub(super) static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
/// The limit on memory in bytes. It is set before the program is read.
pub(super) static MEMORY: OnceLock<u64> = OnceLock::new();

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
pub(super) struct LimitArgs {
    /// Stop after this many seconds, with the bounds so far
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    timeout: Duration,
    /// Stop at this much memory, such as 500MB or 4GiB [default: half of what is available]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_memory: Option<u64>,
}

impl LimitArgs {
    /// A budget with the limit on memory and the time that is left.
    fn remaining(&self) -> Budget {
        let memory = MEMORY
            .get_or_init(|| self.max_memory.unwrap_or_else(|| Budget::available_memory() / 2));
        let budget = Budget::default().with_memory(*memory);
        match LazyLock::get(&STARTED) {
            Some(started) => budget.with_timeout(self.timeout.saturating_sub(started.elapsed())),
            None => budget,
        }
    }

    /// Runs `read` on the program's file within the limits, and starts the clock.
    pub fn read<T>(
        &self,
        file: &Path,
        read: impl FnOnce() -> Result<T, Diagnostics>,
    ) -> Result<T, Diagnostics> {
        // The time that a user or a pipe takes to supply the program does not count.
        if file.is_file() {
            LazyLock::force(&STARTED);
        }
        let program = self.enforce(read);
        LazyLock::force(&STARTED);
        program
    }

    /// Runs work that reads or compiles within the limits.
    pub fn enforce<T>(
        &self,
        work: impl FnOnce() -> Result<T, Diagnostics>,
    ) -> Result<T, Diagnostics> {
        self.remaining().enforce(work)
    }

    /// The budget of the whole command, which a signal ends. Ask for it once the program is compiled:
    /// until then, a signal ends the process at once.
    pub fn budget(&self) -> Budget {
        self.remaining().with_interrupt(signals::catch())
    }

    /// Runs `work` within the budget, and shows its progress.
    pub fn run<T>(&self, work: impl FnOnce(&Budget) -> T) -> T {
        let budget = self.budget();
        progress::during(&budget, || work(&budget))
    }
}

/// `--timeout` for a command that only reads and compiles, and so has no bounds to show when it stops.
pub(super) fn no_default_timeout(timeout: clap::Arg) -> clap::Arg {
    timeout.default_value("inf").help("Give up after this many seconds")
}

/// Applies `--threads`.
pub(super) fn use_threads(threads: Option<u16>) {
    if let Some(threads) = threads {
        // If the system has no threads to give, rayon works on this one.
        let _ = rayon::ThreadPoolBuilder::new().num_threads(threads.into()).build_global();
    }
}

fn seconds(text: &str) -> Result<Duration, String> {
    match text.trim().trim_end_matches('s').parse::<f64>() {
        Ok(seconds) if seconds > 0.0 => {
            Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
        }
        _ => Err("give a positive number of seconds, such as 10 or 0.5, or `inf` for no limit"
            .to_owned()),
    }
}

fn size(text: &str) -> Result<u64, String> {
    match text.parse::<ByteSize>() {
        Ok(size) if size >= ByteSize::mb(1) => Ok(size.as_u64()),
        _ => Err("give a size of at least 1MB with its unit, such as 500MB or 4GiB".to_owned()),
    }
}
