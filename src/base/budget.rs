//! Limits on time and memory, and interruption. Every long phase polls a [`Budget`].

use std::any::Any;
use std::fmt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::base::argument::{EXACT, MAX_DEPTH, MAX_MEMORY, MAX_STATES, PRECISION, TIMEOUT};
use crate::base::cgroup;
use crate::base::number::Bounds;

/// Asking the system for the memory in use costs microseconds, so it is done at most once in this interval.
const MEMORY_POLL_MICROS: u64 = 2_000;
/// No process fills memory faster than this, so far from the limit an older reading will do.
const BYTES_PER_MICRO: u64 = 100_000;
/// How long one step of wrapping up, such as the last solve, may go on after a limit.
pub(crate) const GRACE: Duration = Duration::from_millis(250);
/// All grace periods together end this long after a timeout or an interrupt.
const ALL_GRACE: Duration = Duration::from_millis(600);
/// Wrapping up may use this much extra memory, plus an eighth of the memory limit.
const SPARE_BYTES: u64 = 16 << 20;

/// The limit that ended a run early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The time ran out.
    Time,
    /// The process used more memory than allowed.
    Memory,
    /// The model reached the largest number of states allowed.
    States,
    /// Only states beyond the greatest depth allowed were left to explore.
    Depth,
    /// Rounding errors keep the bounds further apart than the precision asked for.
    Rounding,
    /// The run was interrupted.
    Interrupt,
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match self {
            Self::Time => format!("the time limit was reached; raise {TIMEOUT} to go further"),
            Self::Memory => {
                format!("the memory limit was reached; raise {MAX_MEMORY} to go further")
            }
            Self::States => {
                format!("the limit on states was reached; raise {MAX_STATES} to go further")
            }
            Self::Depth => {
                format!("the limit on depth was reached; raise {MAX_DEPTH} to go further")
            }
            Self::Rounding => {
                format!(
                    "the bounds have stopped narrowing; if rounding is the cause, use {EXACT} or a larger {PRECISION}"
                )
            }
            Self::Interrupt => {
                format!("interrupted; let it run longer or use a larger {PRECISION}")
            }
        })
    }
}

/// How far a computation has come; see [`Budget::progress`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The time since the budget was made.
    pub elapsed: Duration,
    /// The memory that the process holds, in bytes.
    pub memory: u64,
    /// The size of the model that is being built.
    pub states: usize,
    /// The bounds so far, in the order of the answers. In a sweep they are those of some point.
    pub bounds: Vec<Bounds>,
    /// The number of points of a sweep that are done, and the number of all its points.
    pub points: Option<(usize, usize)>,
    /// The settings that `tune` has tried.
    pub settings: usize,
    /// The simulated runs that are done.
    pub runs: u64,
}

/// How much time and memory a computation may use. The default sets no limit.
///
/// Another thread can follow the computation by [`Self::progress`], and cancel it by [`Self::with_interrupt`].
#[derive(Clone, Debug)]
pub struct Budget {
    started: Instant,
    deadline: Option<Instant>,
    /// The end of all grace periods, which is [`ALL_GRACE`] after the first timeout that was set.
    cutoff: Option<Instant>,
    memory: Option<u64>,
    interrupts: Vec<Arc<AtomicBool>>,
    /// Flags that say that the result is no longer wanted. Unlike interrupts, they end grace periods too.
    cancellations: Vec<Arc<AtomicBool>>,
    shared: Arc<Shared>,
}

/// What all clones of a budget have in common.
#[derive(Debug, Default)]
struct Shared {
    /// When `bytes` was read, which is 0 until it has been.
    polled_micros: AtomicU64,
    bytes: AtomicU64,
    progress: Mutex<Progress>,
    /// The results of the parts of the computation that are done, each with its number.
    finished: Mutex<Vec<(usize, Box<dyn Any + Send>)>>,
    /// When the first grace period after an interrupt began.
    interrupted: Mutex<Option<Instant>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            deadline: None,
            cutoff: None,
            memory: None,
            interrupts: Vec::new(),
            cancellations: Vec::new(),
            shared: Arc::default(),
        }
    }
}

impl Budget {
    /// Ends the computation `timeout` from now, or at an earlier deadline that is already set.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.deadline = self.deadline.into_iter().chain(Instant::now().checked_add(timeout)).min();
        self.cutoff = self.cutoff.or_else(|| self.deadline?.checked_add(ALL_GRACE));
        self
    }

    /// Ends the computation when the whole process holds more than `bytes` of memory.
    #[must_use]
    pub fn with_memory(mut self, bytes: u64) -> Self {
        self.memory = Some(bytes);
        self
    }

    /// The bytes that are free: the least of what the machine, `ulimit -v` and the control groups of
    /// the process leave. A container, a Slurm job and a systemd unit are such groups.
    pub fn available_memory() -> u64 {
        let mut system = sysinfo::System::new().ok();
        system.iter_mut().for_each(sysinfo::System::refresh_memory);
        let limits = std::fs::read_to_string("/proc/self/limits").unwrap_or_default();
        let address_space = limits.lines().find_map(|line| {
            line.strip_prefix("Max address space")?.split_whitespace().next()?.parse::<u64>().ok()
        });
        let candidates = [
            system.map(|system| system.available_memory()).filter(|&bytes| bytes > 0),
            cgroup::available_memory(Path::new("/proc/self")),
            // Growing arrays reserve more address space than they touch.
            address_space.map(|bytes| bytes / 2),
        ];
        candidates.into_iter().flatten().min().unwrap_or(u64::MAX)
    }

    /// Ends the computation when `flag` is set.
    #[must_use]
    pub fn with_interrupt(mut self, flag: Arc<AtomicBool>) -> Self {
        self.interrupts = vec![flag];
        self
    }

    /// Ends the computation when `flag` is set, or when a flag that the budget already has is set.
    pub(crate) fn or_interrupt(mut self, flag: Arc<AtomicBool>) -> Self {
        self.interrupts.push(flag);
        self
    }

    /// Like [`Self::or_interrupt`], but the computation gets no time to wrap up.
    pub(crate) fn or_cancel(mut self, flag: Arc<AtomicBool>) -> Self {
        self.cancellations.push(flag);
        self
    }

    /// The progress of the computation that runs under this budget or a clone of it.
    pub fn progress(&self) -> Progress {
        let published = lock(&self.shared.progress).clone();
        Progress { elapsed: self.elapsed(), memory: self.memory_used(), ..published }
    }

    /// Updates what [`Self::progress`] returns. It takes a lock, so do not call it from an inner loop.
    pub(crate) fn publish(&self, update: impl FnOnce(&mut Progress)) {
        update(&mut lock(&self.shared.progress));
    }

    /// Keeps the result of one part of the computation, for [`Self::finished`].
    pub(crate) fn publish_finished(&self, part: usize, result: impl Any + Send) {
        lock(&self.shared.finished).push((part, Box::new(result)));
    }

    /// The published results of this type, oldest first.
    pub(crate) fn finished<T: Any + Clone>(&self) -> Vec<(usize, T)> {
        let all = lock(&self.shared.finished);
        all.iter().filter_map(|(part, it)| Some((*part, it.downcast_ref::<T>()?.clone()))).collect()
    }

    /// Runs `work` under a budget without limits, so that it cannot fail.
    pub(crate) fn unlimited<T>(work: impl FnOnce(&Self) -> Result<T, Limit>) -> T {
        static UNLIMITED: LazyLock<Budget> = LazyLock::new(Budget::default);
        work(&UNLIMITED).expect("the budget has no limit")
    }

    /// Fails once a limit is reached. It reads the clock, so call it about once in ten microseconds at most.
    pub(crate) fn check(&self) -> Result<(), Limit> {
        self.reserve(0)
    }

    /// Like [`Self::check`], as if `bytes` more were in use. Call it before a large allocation.
    pub(crate) fn reserve(&self, bytes: u64) -> Result<(), Limit> {
        if self.interrupts.iter().chain(&self.cancellations).any(|flag| flag.load(Relaxed)) {
            return Err(Limit::Interrupt);
        }
        let now = Instant::now();
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            return Err(Limit::Time);
        }
        let Some(most) = self.memory else { return Ok(()) };
        let room = most.saturating_sub(bytes).saturating_sub(self.shared.bytes.load(Relaxed));
        let used = self.memory_at(now, room / BYTES_PER_MICRO);
        if used.saturating_add(bytes) > most { Err(Limit::Memory) } else { Ok(()) }
    }

    /// A grace period: a budget for wrapping up after a limit. It has the same memory limit, and ends `time` from
    /// now, but no later than [`ALL_GRACE`] after the timeout or the interrupt.
    pub(crate) fn grace(&self, time: Duration) -> Self {
        let mut interrupted = lock(&self.shared.interrupted);
        if let Some(flag) = self.interrupts.first() {
            *interrupted = flag.load(Relaxed).then(|| interrupted.unwrap_or_else(Instant::now));
        }
        let cutoff = self.cutoff.into_iter().chain(interrupted.map(|at| at + ALL_GRACE)).min();
        Self { deadline: cutoff, cutoff, interrupts: Vec::new(), ..self.clone() }.with_timeout(time)
    }

    /// This budget, with its deadline moved to the end of all grace periods.
    pub(super) fn until_cutoff(&self) -> Self {
        Self { deadline: self.cutoff, ..self.clone() }
    }

    /// A budget for wrapping up, with a little memory to spare. It keeps the deadline if more than `time` is left,
    /// and is otherwise a [grace period](Self::grace) of `time`.
    pub(crate) fn at_least(&self, time: Duration) -> Self {
        let ending = self.check() == Err(Limit::Interrupt)
            || self.remaining().is_some_and(|left| left <= time);
        let memory = self.memory.map(|most| most.max(self.memory_used() + most / 8 + SPARE_BYTES));
        Self { memory, ..if ending { self.grace(time) } else { self.clone() } }
    }

    /// This budget, with `1 / parts` of the time that is left.
    pub(crate) fn share(&self, parts: u32) -> Self {
        self.clone().with_timeout(self.remaining().map_or(Duration::MAX, |left| left / parts))
    }

    pub(crate) fn remaining(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    pub(crate) fn memory_limit(&self) -> Option<u64> {
        self.memory
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// The memory that the process holds, in bytes.
    pub(crate) fn memory_used(&self) -> u64 {
        self.memory_at(Instant::now(), 0)
    }

    /// A reading of the memory in use that is recent, or at most `age` microseconds old.
    fn memory_at(&self, now: Instant, age: u64) -> u64 {
        let micros = (now - self.started).as_micros() as u64 + 1;
        let polled = self.shared.polled_micros.load(Relaxed);
        if polled == 0 || micros >= polled + age.max(MEMORY_POLL_MICROS) {
            self.shared.polled_micros.store(micros, Relaxed);
            let bytes = memory_stats::memory_stats().map_or(0, |usage| usage.physical_mem);
            self.shared.bytes.store(bytes as u64, Relaxed);
        }
        self.shared.bytes.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cancelled_computation_gets_no_grace() {
        let (minute, set) = (Duration::from_secs(60), || Arc::new(true.into()));
        assert_eq!(Budget::default().or_interrupt(set()).at_least(minute).check(), Ok(()));
        let cancelled = Budget::default().or_cancel(set());
        assert_eq!(cancelled.at_least(minute).check(), Err(Limit::Interrupt));
    }

    #[test]
    fn graces_do_not_add_up() {
        let minute = Duration::from_secs(60);
        let timed_out = Budget::default().with_timeout(Duration::ZERO);
        let interrupted = Budget::default().with_interrupt(Arc::new(true.into()));
        for budget in [timed_out, interrupted] {
            let first = budget.grace(minute);
            assert!(first.remaining().unwrap() <= ALL_GRACE);
            for later in [budget.at_least(minute), first.grace(minute)] {
                assert_eq!(later.deadline, first.deadline);
            }
        }
    }
}
