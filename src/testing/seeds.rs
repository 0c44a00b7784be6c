//! The harness of the seeded tests: which seeds they run, which of those count, and what a failure prints.
//!
//! | variable | effect |
//! |---|---|
//! | `PBLIMP_SEED` | Run this seed alone, to repeat a failure. |
//! | `PBLIMP_SEED_OFFSET` | Add this number to every seed. `scripts/soak` sets it. |
//! | `PBLIMP_SEED_LOG` | Append a line for each test to this file: its name, the seeds that compared something, and all its seeds. |

use std::cell::Cell;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

thread_local! {
    /// Whether the current seed counts as a comparison.
    static COUNTS: Cell<bool> = const { Cell::new(true) };
}

/// The panic payload of [`abandon_seed`].
pub(super) struct Abandoned;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a natural number, not `{text}`")))
}

/// Whether the seeds are fresh ones from `scripts/soak`.
pub(crate) fn is_soak() -> bool {
    setting("PBLIMP_SEED_OFFSET").is_some()
}

fn test_name() -> String {
    std::thread::current().name().unwrap_or_default().to_owned()
}

/// Runs `check` on each seed. Keep the range quick: the soak repeats it on fresh seeds.
/// Where a seed yields nothing to compare, `check` must say so by [`skip_seed`].
pub(crate) fn for_seeds(quick: Range<u64>, mut check: impl FnMut(u64)) {
    for_seed_batch(quick, |seeds| {
        let compares = |&seed: &u64| {
            catch_unwind(AssertUnwindSafe(|| counts(|| check(seed)))).unwrap_or_else(|panic| {
                let test = test_name();
                eprintln!(
                    "seed {seed} fails. To repeat it:\n    \
                     PBLIMP_SEED={seed} cargo test --lib -- --include-ignored --exact {test}"
                );
                resume_unwind(panic)
            })
        };
        seeds.filter(compares).count()
    });
}

/// Runs the check of one seed, and tells whether it compared something.
fn counts(check: impl FnOnce()) -> bool {
    COUNTS.set(true);
    unless_abandoned(check).is_some() && COUNTS.get()
}

/// Runs `check` on all seeds at once, for a tool that is slow to start. `check` returns how many seeds
/// compared something, and must name the seed when it fails.
pub(crate) fn for_seed_batch(quick: Range<u64>, check: impl FnOnce(Range<u64>) -> usize) {
    let offset = setting("PBLIMP_SEED_OFFSET").unwrap_or(0);
    let seeds =
        setting("PBLIMP_SEED").map_or(quick.start + offset..quick.end + offset, |it| it..it + 1);
    let compared = check(seeds.clone());
    assert_covered(compared, 1);
    if let Some(path) = std::env::var_os("PBLIMP_SEED_LOG") {
        let mut log = File::options().create(true).append(true).open(path).unwrap();
        // One write, so that the lines of parallel tests do not mix.
        let line = format!("{} {compared} {}\n", test_name(), seeds.end - seeds.start);
        log.write_all(line.as_bytes()).unwrap();
    }
}

/// Records that the current seed has nothing to compare, so that the soak does not count it.
pub(crate) fn skip_seed() {
    COUNTS.set(false);
}

/// Calls [`skip_seed`] unless `compared`, and returns `compared`.
pub(crate) fn seed_counts_if(compared: bool) -> bool {
    if !compared {
        skip_seed();
    }
    compared
}

/// Skips the current seed and ends its check at once. It is for a reference that would take too long.
/// Outside of [`for_seeds`] and [`unless_abandoned`] it fails the test.
pub(crate) fn abandon_seed(reason: &str) -> ! {
    eprintln!("abandoned: {reason}");
    resume_unwind(Box::new(Abandoned))
}

/// The result of `work`, unless it calls [`abandon_seed`].
pub(crate) fn unless_abandoned<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => Some(result),
        Err(cause) if cause.is::<Abandoned>() => None,
        Err(panic) => resume_unwind(panic),
    }
}

/// Asserts that at least `least` of the fixed seeds reached the case that a test is about. The
/// assertion is skipped for other seeds, which may fall short by chance.
#[track_caller]
pub(crate) fn assert_covered(count: usize, least: usize) {
    let fixed = setting("PBLIMP_SEED").or(setting("PBLIMP_SEED_OFFSET")).is_none();
    assert!(!fixed || count >= least, "only {count} seeds reached the case, of {least} needed");
}

#[test]
fn a_seed_that_is_skipped_or_abandoned_does_not_count() {
    let abandoned = || super::shrinking("skip;", |_| abandon_seed("it is the test"));
    assert_eq!([counts(skip_seed), counts(abandoned), counts(|| ())], [false, false, true]);
    assert!(catch_unwind(|| counts(|| panic!("a failure"))).is_err());
}
