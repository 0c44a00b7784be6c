//! The last resort for work that cannot be interrupted, such as one product of huge numbers.
//!
//! A thread ends the process if it is still running shortly after a limit. It prints the bounds that
//! were last published, and leaves no unfinished file.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use super::limits::{MEMORY, STARTED};
use super::{Status, signals, terminal};
use crate::{Budget, Diagnostic, Limit};

const TICK: Duration = Duration::from_millis(20);
/// How long a command may take to wrap up by itself. An unoptimised build is ten times as slow.
pub(super) const PATIENCE: Duration =
    Duration::from_millis(if cfg!(debug_assertions) { 8000 } else { 800 });
/// The extra time for a command that has a policy to write, since a large one takes seconds.
const POLICY_PATIENCE: Duration = Duration::from_secs(10);
/// The process is ended once it uses one and a half times its memory limit, plus this many bytes.
const SPARE_BYTES: u64 = 64 << 20;

/// What a command prints on standard output if it is ended at this limit.
type ResultsSoFar = Box<dyn Fn(Limit) -> String + Send + Sync>;

static RESULTS: OnceLock<ResultsSoFar> = OnceLock::new();
static HAS_POLICY: AtomicBool = AtomicBool::new(false);

/// Starts to watch the limits, if the command has a `--timeout`.
pub(super) fn start(arguments: &clap::ArgMatches) {
    if let Ok(Some(&timeout)) = arguments.try_get_one::<Duration>("timeout") {
        // Without the thread, the command still polls its budget.
        _ = std::thread::Builder::new().spawn(move || patrol(timeout));
    }
}

/// Sets how the results so far are printed. Without this, the limit is reported as an error.
pub(super) fn report_with(results: impl Fn(Limit) -> String + Send + Sync + 'static) {
    _ = RESULTS.set(Box::new(results));
}

/// Gives the command time to write its policy after a limit.
pub(super) fn wait_for_policy() {
    HAS_POLICY.store(true, Relaxed);
}

fn patrol(timeout: Duration) {
    let mut timer = Timer::default();
    loop {
        std::thread::sleep(TICK);
        let Some(limit) = timer.expired(reached(timeout), Instant::now()) else { continue };
        // If the lock is slow to come, the command was waiting for a reader of standard output, and gets its time anew.
        // While this lock is held, nothing else prints.
        let (asked, _stdout) = (Instant::now(), std::io::stdout().lock());
        if asked.elapsed() > TICK {
            timer = Timer::default();
            continue;
        }
        match RESULTS.get() {
            _ if terminal::has_printed() => {
                terminal::note(format!("files are left unwritten: {limit}"))
            }
            Some(results) => {
                _ = terminal::print(&results(limit));
                terminal::note(limit);
            }
            None => terminal::fail(&Diagnostic::error(limit.to_string()).into()),
        }
        super::abort(Status::LimitReached as i32);
    }
}

fn reached(timeout: Duration) -> Option<Limit> {
    let tolerated =
        MEMORY.get().map(|most| most.saturating_add(most / 2).saturating_add(SPARE_BYTES));
    if tolerated.is_some_and(|bytes| Budget::default().progress().memory > bytes) {
        Some(Limit::Memory)
    } else if signals::is_interrupted() {
        Some(Limit::Interrupt)
    } else {
        LazyLock::get(&STARTED).filter(|it| it.elapsed() >= timeout).map(|_| Limit::Time)
    }
}

#[derive(Default)]
struct Timer {
    /// When a limit was first seen.
    since: Option<Instant>,
}

impl Timer {
    /// Returns the limit once the command has had its time to wrap up. The limit on memory allows no such time.
    fn expired(&mut self, limit: Option<Limit>, now: Instant) -> Option<Limit> {
        let more = if HAS_POLICY.load(Relaxed) { POLICY_PATIENCE } else { Duration::ZERO };
        limit.filter(|&limit| {
            limit == Limit::Memory || now >= *self.since.get_or_insert(now) + PATIENCE + more
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_gets_time_to_wrap_up_from_the_moment_of_its_limit() {
        let (mut timer, start) = (Timer::default(), Instant::now());
        let mut at = |limit, halves: u32| timer.expired(limit, start + PATIENCE / 2 * halves);
        assert_eq!([at(None, 0), at(Some(Limit::Time), 5), at(Some(Limit::Time), 6)], [None; 3]);
        assert_eq!(at(Some(Limit::Time), 7), Some(Limit::Time));
        assert_eq!(Timer::default().expired(Some(Limit::Memory), start), Some(Limit::Memory));
    }
}
