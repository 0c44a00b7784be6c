//! Ctrl-C, SIGTERM and SIGHUP. A signal that the process was started to ignore stays ignored.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::Status;

static INTERRUPT: OnceLock<Arc<AtomicBool>> = OnceLock::new();

/// Gives the flag that a signal sets from now on. Before the first call, a signal ends the process at once.
pub(super) fn catch() -> Arc<AtomicBool> {
    let install = || {
        let flag = Arc::new(AtomicBool::new(false));
        let seen = Arc::clone(&flag);
        // This fails, as it should, if Ctrl-C is ignored.
        _ = ctrlc::try_set_handler(move || {
            if seen.swap(true, Relaxed) {
                super::abort(Status::LimitReached as i32);
            }
        });
        #[cfg(target_os = "linux")]
        termination::catch(Arc::clone(&flag));
        flag
    };
    Arc::clone(INTERRUPT.get_or_init(install))
}

pub(super) fn is_interrupted() -> bool {
    INTERRUPT.get().is_some_and(|flag| flag.load(Relaxed))
}

/// If SIGTERM or SIGHUP has come, ends the process by that signal, as its sender expects.
pub(super) fn end_if_terminated() {
    #[cfg(target_os = "linux")]
    termination::end();
}

/// SIGTERM and SIGHUP. Only on Linux can safe code tell which signals are ignored, so elsewhere these two end the process at once.
#[cfg(target_os = "linux")]
mod termination {
    use signal_hook::consts::{SIGHUP, SIGTERM};
    use signal_hook::iterator::Signals;

    use super::super::watchdog::PATIENCE;
    use super::{Arc, AtomicBool, OnceLock, Relaxed};
    use crate::OutputFile;

    static RECEIVED: OnceLock<i32> = OnceLock::new();

    /// On either signal the command gives up its files, stops its tools, and prints the bounds so far.
    pub(super) fn catch(interrupt: Arc<AtomicBool>) {
        let Some(ignored) = ignored_signals() else { return };
        let heeded = [SIGTERM, SIGHUP].into_iter().filter(move |it| (ignored >> (it - 1)) & 1 == 0);
        // The thread installs the handlers, so that there are none if it cannot be started.
        _ = std::thread::Builder::new().spawn(move || {
            let Some(signal) = Signals::new(heeded).ok().and_then(|mut it| it.forever().next())
            else {
                return;
            };
            _ = RECEIVED.set(signal);
            OutputFile::discard_all();
            interrupt.store(true, Relaxed);
            // The command and the watchdog may both be blocked on standard output, so this thread ends the process if they do not.
            std::thread::sleep(2 * PATIENCE);
            end();
        });
    }

    pub(super) fn end() {
        if let Some(&signal) = RECEIVED.get() {
            _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    }

    /// A mask in which bit n - 1 stands for signal n.
    fn ignored_signals() -> Option<u128> {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
        u128::from_str_radix(mask.trim(), 16).ok()
    }
}
