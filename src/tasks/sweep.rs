//! Runs a task at each point of a sweep, and divides the time so that no point starves the others.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::settings::Settings;
use crate::base::budget::{Budget, Limit};
use crate::base::caps;

/// A task that can be done at each point of a sweep.
pub(super) trait PointTask: Sync {
    type Outcome: Send;

    /// Does the task at a point, within that point's share of the time.
    fn run(&self, point: usize, budget: &Budget) -> Self::Outcome;

    /// The outcome at a point that a limit left no time for. It must be cheap to make: even
    /// compiling each of many such points would overrun the budget.
    fn skipped(&self, point: usize, limit: Limit) -> Self::Outcome;

    /// Whether this limit stopped some part of the task.
    fn was_stopped_by(outcome: &Self::Outcome, limit: Limit) -> bool;

    /// Replaces the outcome of a first attempt by that of a second one, as far as the second is better.
    fn improve(first: &mut Self::Outcome, second: Self::Outcome);
}

/// The outcome at each point, with up to `workers` points running at once.
///
/// Each point gets an equal share of the time. Then those that used theirs up share what is left.
pub(super) fn run<T: PointTask>(
    task: &T,
    settings: &Settings,
    workers: usize,
    budget: &Budget,
) -> Vec<T::Outcome> {
    let all: Vec<_> = (0..settings.points()).collect();
    let workers = workers.min(all.len());
    let pass = |points: &[usize], workers| pass(task, points, workers, settings.is_sweep(), budget);
    let mut attempts = pass(&all, workers);

    let was_stopped = |at: usize, limit| T::was_stopped_by(&attempts[at].outcome, limit);
    // A point that ran out of memory beside others gets a turn alone.
    let was_crowded = |at| workers > 1 && was_stopped(at, Limit::Memory);
    let mut again: Vec<_> =
        all.into_iter().filter(|&at| was_stopped(at, Limit::Time) || was_crowded(at)).collect();
    let workers = if again.iter().any(|&at| was_crowded(at)) { 1 } else { workers };
    // A second attempt starts afresh, so it is of use only with more time than the first took.
    let share = share(budget, workers, again.len());
    again.retain(|&at| share > attempts[at].time);
    for second in pass(&again, workers) {
        T::improve(&mut attempts[second.point].outcome, second.outcome);
    }
    attempts.into_iter().map(|attempt| attempt.outcome).collect()
}

struct Attempt<T> {
    point: usize,
    outcome: T,
    time: Duration,
}

/// Attempts each of these points once, in its share of the time. The attempts are sorted by point.
fn pass<T: PointTask>(
    task: &T,
    points: &[usize],
    workers: usize,
    shows_progress: bool,
    budget: &Budget,
) -> Vec<Attempt<T::Outcome>> {
    let (next, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let work = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let attempts = turns.take_while(|&turn| turn < points.len()).map(|turn| {
            budget.publish(|progress| {
                progress.points = shows_progress.then(|| (done.load(Relaxed), points.len()))
            });
            let own = budget.clone().with_timeout(share(budget, workers, points.len() - turn));
            let (point, started) = (points[turn], Instant::now());
            let outcome = match budget.check() {
                Err(limit @ (Limit::Time | Limit::Interrupt)) => task.skipped(point, limit),
                _ => task.run(point, &own),
            };
            done.fetch_add(1, Relaxed);
            Attempt { point, outcome, time: started.elapsed() }
        });
        caps::with_stack(|| attempts.collect::<Vec<_>>())
    };
    let mut attempts: Vec<_> =
        on_threads(workers.min(points.len()), work).into_iter().flatten().collect();
    attempts.sort_by_key(|attempt| attempt.point);
    attempts
}

/// Runs `work` once on each of `workers` threads, and gives the results.
///
/// The threads form a pool as large as the caller's. A thread outside any pool would start rayon's
/// global one, which has another size and which a forked process waits for in vain. The points are
/// not tasks of that pool: a task that waits steals others, and would solve a whole point within
/// its own time.
fn on_threads<T: Send>(workers: usize, work: impl Fn() -> T + Sync) -> Vec<T> {
    if workers <= 1 {
        return vec![work()];
    }
    let threads = rayon::current_num_threads();
    // The barrier keeps a thread from stealing a part of another's work before it has begun its own.
    let started = Barrier::new(threads);
    let on_each = |pool: &rayon::ThreadPool| {
        pool.broadcast(|thread| {
            started.wait();
            (thread.index() < workers).then(&work)
        })
    };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
    match pool.build_scoped(rayon::ThreadBuilder::run, on_each) {
        Ok(results) => results.into_iter().flatten().collect(),
        // The system has no threads to give.
        Err(_) => vec![work()],
    }
}

/// An equal share of the time that is left, for each of `points` points that run `workers` at a time.
fn share(budget: &Budget, workers: usize, points: usize) -> Duration {
    budget.remaining().map_or(Duration::MAX, |left| left / points.div_ceil(workers).max(1) as u32)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_worker_is_in_a_pool_as_large_as_the_callers() {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(5).build().unwrap();
        let place = || (rayon::current_thread_index(), rayon::current_num_threads());
        let places = pool.install(|| super::on_threads(3, place));
        assert_eq!(places, [(Some(0), 5), (Some(1), 5), (Some(2), 5)]);
    }
}
