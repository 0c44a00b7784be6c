//! Runs the library on threads of its own, so that Python's other threads and its signals go on.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use pblimp::{Budget, Diagnostic, Diagnostics, Limit};
use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError};
use pyo3::prelude::*;

use crate::refusal;

/// How often Python's signal handlers get to run.
const TICK: Duration = Duration::from_millis(25);
/// How long work may take to wrap up after a limit. An unoptimised build is ten times as slow.
const PATIENCE: Duration = Duration::from_millis(if cfg!(debug_assertions) { 8000 } else { 800 });
/// The extra time for work that has a policy to return, since a large one takes seconds.
const POLICY_PATIENCE: Duration = Duration::from_secs(10);
/// The stack of each worker, as large as that of a main thread.
const STACK_BYTES: usize = 8 << 20;

/// The limits of one call. The time is counted from the creation of this object.
#[pyclass(frozen, module = "pblimp._native")]
pub(crate) struct Limits {
    pub budget: Budget,
    deadline: Option<Instant>,
    interrupt: Arc<AtomicBool>,
    threads: usize,
    has_policy: AtomicBool,
}

/// The result of some work, and whether Ctrl-C ended it.
pub(crate) struct Ended<T> {
    pub result: T,
    pub interrupted: bool,
}

#[pymethods]
impl Limits {
    /// `memory` is a size such as `500MB`, on top of what the process holds. If `threads` is 0, all cores are used.
    #[new]
    fn new(seconds: f64, memory: Option<&str>, threads: usize) -> PyResult<Self> {
        let timeout = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        let Self { budget, interrupt, .. } = Self::of_step(seconds);
        let bytes = match memory.map(|text| (text, text.parse::<ByteSize>())) {
            None => Budget::available_memory() / 2,
            Some((_, Ok(size))) if size >= ByteSize::mb(1) => size.as_u64(),
            Some((text, _)) => {
                let error = Diagnostic::error(format!("max_memory cannot be `{text}`"));
                return Err(refusal(error.help("give at least 1MB, such as \"500MB\" or 2**30")));
            }
        };
        let most = budget.progress().memory.saturating_add(bytes);
        Ok(Self {
            budget: budget.with_memory(most),
            deadline: Instant::now().checked_add(timeout),
            has_policy: false.into(),
            interrupt,
            threads,
        })
    }

    /// Raises at a limit. The package calls it while it converts a large table.
    fn check(&self) -> PyResult<()> {
        self.budget.admit_input().map_err(refusal)
    }
}

impl Limits {
    /// Limits for a short step, which are cheap to make: one thread, and no limit on memory.
    pub fn of_step(seconds: f64) -> Self {
        let timeout = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        let interrupt = Arc::<AtomicBool>::default();
        let budget = Budget::default().with_timeout(timeout).with_interrupt(interrupt.clone());
        Self { budget, deadline: None, interrupt, threads: 1, has_policy: false.into() }
    }

    /// Gives the call time to finish its policy after Ctrl-C.
    pub fn wait_for_policy(&self) {
        self.has_policy.store(true, Relaxed);
    }

    /// Runs work that reads or compiles. It has no result so far, so a limit is an error.
    pub fn enforce<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce() -> Result<T, Diagnostics> + Send + 'static,
    ) -> PyResult<T> {
        match self.run(py, |budget| Ok(budget.enforce(work)), |limit| Some(Err(limit.into())))? {
            Ended { interrupted: true, .. } => Err(PyKeyboardInterrupt::new_err(())),
            Ended { result, .. } => result.map_err(refusal),
        }
    }

    /// Runs work whose result is of no use after Ctrl-C.
    pub fn finish<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Budget) -> Result<T, Diagnostics> + Send + 'static,
    ) -> PyResult<T> {
        match self.run(py, work, |_| None)? {
            Ended { interrupted: true, .. } => Err(PyKeyboardInterrupt::new_err(())),
            Ended { result, .. } => Ok(result),
        }
    }

    /// Runs work to its end, or to a limit.
    ///
    /// Some steps cannot be interrupted, such as one product of huge numbers. Work that overruns is
    /// left to end by itself if a signal came, or if `so_far` has a result in its place.
    pub fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Budget) -> Result<T, Diagnostics> + Send + 'static,
        so_far: impl Fn(Limit) -> Option<T>,
    ) -> PyResult<Ended<T>> {
        // A pool for each call honours `threads`, and leaves no thread that a fork would lose.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads);
        let pool = pool.stack_size(STACK_BYTES).panic_handler(drop).build();
        let pool = pool.map_err(|cause| PyRuntimeError::new_err(cause.to_string()))?;
        let ((sender, receiver), budget) = (mpsc::channel(), self.budget.clone());
        pool.spawn(move || _ = sender.send(work(&budget)));
        let receiver = Mutex::new(receiver);
        let wait = || receiver.lock().unwrap_or_else(PoisonError::into_inner).recv_timeout(TICK);

        let mut signal: Option<(PyErr, Instant)> = None;
        let result = loop {
            match py.detach(wait) {
                Ok(result) => break Some(result),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err(
                        "this is a fault in pblimp; please report it with the program and the call",
                    ));
                }
            }
            if let Err(raised) = py.check_signals() {
                self.interrupt.store(true, Relaxed);
                if signal.replace((raised, Instant::now())).is_some() {
                    break None;
                }
            }
            let more = if self.has_policy.load(Relaxed) { POLICY_PATIENCE } else { Duration::ZERO };
            let overdue = |since: Instant| since.elapsed() > PATIENCE + more;
            if signal.as_ref().is_some_and(|&(_, since)| overdue(since)) {
                break so_far(Limit::Interrupt).map(Ok);
            } else if self.deadline.is_some_and(overdue)
                && let Some(result) = so_far(Limit::Time)
            {
                break Some(Ok(result));
            }
        };
        match (result, signal) {
            (Some(Ok(result)), Some((raised, _)))
                if raised.is_instance_of::<PyKeyboardInterrupt>(py) =>
            {
                Ok(Ended { result, interrupted: true })
            }
            (_, Some((raised, _))) => Err(raised),
            (result, None) => {
                let result = result.expect("only a signal ends the wait without a result");
                Ok(Ended { result: result.map_err(refusal)?, interrupted: false })
            }
        }
    }
}
