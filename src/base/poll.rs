//! Limits while files are read and programs are compiled.
//!
//! An engine that meets a limit still has bounds to report, so it is handed a [`Budget`] and returns
//! by itself. A reader or the compiler has nothing to report. Its loops call [`step`], which unwinds
//! to [`Budget::enforce`] at a limit. So the code in between, which recovers from errors in the
//! program and tries other settings, can never mistake a limit for such an error.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostics;

/// The steps between two checks of the budget. A small program compiles in fewer, so it never meets a limit.
const INTERVAL: usize = 4096;
/// A smaller allocation is not checked beforehand.
const LARGE_BYTES: usize = 1 << 20;

thread_local! {
    /// The budget of the innermost [`Budget::enforce`] on this thread.
    static ENFORCED: RefCell<Option<Budget>> = const { RefCell::new(None) };
    /// The steps since the last check of the budget.
    static STEPS: Cell<usize> = const { Cell::new(0) };
}

impl Budget {
    /// Runs `work`, and ends any reading or compiling that it does on this thread at a limit. The
    /// error then has that [`limit`](Diagnostics::limit). The work may use the 0.6 s after a timeout
    /// that a command has for wrapping up. Call the methods of a [`Model`](crate::Model) outside of it,
    /// so that they can end with their results so far.
    ///
    /// The work is ended by unwinding, so no limit applies in a build with `panic = "abort"`.
    ///
    /// ```
    /// use pblimp::{Budget, Limit, Program, Question};
    ///
    /// let long = "n = n + 1;".repeat(100_000);
    /// let budget = Budget::default().with_memory(1 << 20);
    /// let model = budget.enforce(|| Program::parse("long", &long)?.compile(&Question::default()));
    /// assert_eq!(model.unwrap_err().limit(), Some(Limit::Memory));
    /// ```
    pub fn enforce<T>(
        &self,
        work: impl FnOnce() -> Result<T, Diagnostics>,
    ) -> Result<T, Diagnostics> {
        self.try_enforce(work)?
    }

    /// Fails where [`Self::enforce`] would end its work. It is for a caller that prepares a large input itself.
    pub fn admit_input(&self) -> Result<(), Limit> {
        self.until_cutoff().check()
    }

    /// Like [`Self::enforce`], but it returns the limit itself, for a caller that can still give a result.
    pub(crate) fn try_enforce<T>(&self, work: impl FnOnce() -> T) -> Result<T, Limit> {
        let outer = ENFORCED.replace(Some(self.until_cutoff()));
        STEPS.set(0);
        let outcome = catch_unwind(AssertUnwindSafe(work));
        ENFORCED.set(outer);
        outcome.map_err(|cause| *cause.downcast().unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

/// Counts a small piece of work, such as a token, a cell or a node of an expression.
#[inline]
pub(crate) fn step() {
    steps(1);
}

/// Counts so many small pieces of work.
#[inline]
pub(crate) fn steps(count: usize) {
    STEPS.set(STEPS.get().saturating_add(count));
    if STEPS.get() >= INTERVAL {
        check(0);
    }
}

/// Ends the work unless there is memory for `count` more items of type `T`. Call it before allocating them at once.
pub(crate) fn reserve<T>(count: usize) {
    let bytes = count.saturating_mul(size_of::<T>());
    if bytes >= LARGE_BYTES {
        check(bytes);
    }
}

#[cold]
fn check(bytes: usize) {
    STEPS.set(0);
    let reached = ENFORCED.with_borrow(|budget| budget.as_ref()?.reserve(bytes as u64).err());
    if let Some(limit) = reached.filter(|_| cfg!(panic = "unwind")) {
        // Unlike `panic!`, this does not run the panic hook.
        resume_unwind(Box::new(limit));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_budget_applies_only_inside_its_call() {
        let interrupted = Budget::default().with_interrupt(Arc::new(true.into()));
        let mut inner = None;
        let outer = interrupted.try_enforce(|| {
            inner = Some(Budget::default().try_enforce(|| steps(INTERVAL)));
            steps(INTERVAL);
        });
        assert_eq!((inner, outer), (Some(Ok(())), Err(Limit::Interrupt)));
        assert!(catch_unwind(|| steps(INTERVAL)).is_ok());
    }

    #[test]
    fn a_large_allocation_is_refused_before_it_is_made() {
        let budget = Budget::default().with_memory(1 << 40);
        assert_eq!(budget.try_enforce(|| reserve::<u64>(1 << 30)), Ok(()));
        assert_eq!(budget.try_enforce(|| reserve::<u64>(1 << 37)), Err(Limit::Memory));
    }

    #[test]
    #[should_panic = "a fault"]
    fn a_panic_is_no_limit() {
        _ = Budget::default().try_enforce(|| panic!("a fault"));
    }
}
