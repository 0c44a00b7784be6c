//! Runs the points of a sweep in parallel, and divides the time so that no point starves the others.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::mc::Point;
use super::{Model, model};
use crate::base::budget::{Budget, Limit};
use crate::base::caps;
use crate::base::diagnostic::Diagnostics;
use crate::base::number::Bounds;
use crate::engines::scheduler::{Answer, Engine, Options, Status};
use crate::lang::lower::{Signed, split};

/// Gives each point an equal share of the time. Then those that used theirs up share what is left.
pub(super) fn run(model: &Model, options: &Options, budget: &Budget) -> Vec<Point> {
    let all: Vec<_> = (0..model.question.points()).collect();
    let workers = rayon::current_num_threads().min(all.len());
    let pass = |indices: &[usize], workers| {
        in_parallel(indices, workers, budget, &|index, share| match budget.check() {
            Err(limit @ (Limit::Time | Limit::Interrupt)) => skipped(model, index, options, limit),
            _ => model
                .point(index, options, share)
                .unwrap_or_else(|errors| unsolved(model, index, Err(errors))),
        })
    };
    let (mut points, times): (Vec<_>, Vec<_>) = pass(&all, workers).into_iter().unzip();

    let hit = |at: usize, limit| points[at].answers().iter().any(|it| it.limit() == Some(limit));
    // A point that ran out of memory beside others gets a turn alone.
    let crowded = |at| workers > 1 && hit(at, Limit::Memory);
    let mut again: Vec<_> =
        all.into_iter().filter(|&at| hit(at, Limit::Time) || crowded(at)).collect();
    let workers = if again.iter().any(|&at| crowded(at)) { 1 } else { workers };
    let share = share(budget, workers, again.len());
    again.retain(|&at| share > times[at]);
    for (&at, (second, _)) in again.iter().zip(pass(&again, workers)) {
        if second.answers().iter().any(|answer| answer.states == 0) {
            continue;
        }
        let first = &mut points[at];
        match (&mut first.outcome, second.outcome) {
            (Ok(answers), Ok(others)) => {
                let pairs = answers.iter_mut().zip(others);
                let better = pairs.filter(|(old, new)| new.bounds.width() <= old.bounds.width());
                better.for_each(|(old, new)| *old = new);
                first.estimates = second.estimates;
                (first.history, first.distributions, first.explanations) =
                    (second.history, second.distributions, second.explanations);
            }
            (outcome, other) => *outcome = other,
        }
    }
    points
}

/// A point that the budget did not last for. Even checking each of many such points would overrun it.
pub(super) fn skipped(model: &Model, index: usize, options: &Options, limit: Limit) -> Point {
    let objectives = model::objectives(model.core(), options.objective);
    let formulas = (!model.is_sweep()).then(|| split(model.core()).formulas);
    let answers = model.core().queries.iter().enumerate().flat_map(|(at, query)| {
        // The sign of a query may depend on the constants, so one point says nothing of another.
        let is_plain =
            formulas.as_ref().is_some_and(|all| matches!(all[at].value, Signed::Plain(_)));
        let lower = if is_plain || model.question.has_no_query() { 0.0 } else { f64::NEG_INFINITY };
        objectives.iter().map(move |&objective| Answer {
            query: query.name.clone(),
            objective,
            bounds: Bounds { lower, upper: f64::INFINITY },
            exact: None,
            status: Status::LimitReached(limit),
            engine: Engine::Unfold,
            states: 0,
            cut_off: None,
        })
    });
    unsolved(model, index, Ok(answers.collect()))
}

fn unsolved(model: &Model, index: usize, outcome: Result<Vec<Answer>, Diagnostics>) -> Point {
    let point = Point::unsolved(model.question.believed_at(index), outcome);
    Point { swept: model.question.swept(index), actual: model.question.actual_at(index), ..point }
}

/// Solves the points with these indices, each in its share of the time, and tells how long each took.
fn in_parallel(
    indices: &[usize],
    workers: usize,
    budget: &Budget,
    solve: &(dyn Fn(usize, &Budget) -> Point + Sync),
) -> Vec<(Point, Duration)> {
    let (next, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let work = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let points = turns.take_while(|&turn| turn < indices.len()).map(|turn| {
            budget.publish(|progress| progress.points = Some((done.load(Relaxed), indices.len())));
            let own = budget.clone().with_timeout(share(budget, workers, indices.len() - turn));
            let (started, point) = (Instant::now(), solve(indices[turn], &own));
            done.fetch_add(1, Relaxed);
            if point.answers().iter().all(|answer| answer.states > 0) {
                budget.publish_finished(indices[turn], point.clone());
            }
            (turn, (point, started.elapsed()))
        });
        caps::with_stack(|| points.collect::<Vec<_>>())
    };
    let mut points: Vec<_> =
        on_threads(workers.min(indices.len()), work).into_iter().flatten().collect();
    points.sort_by_key(|point| point.0);
    points.into_iter().map(|point| point.1).collect()
}

/// Runs `work` once on each of so many threads, and gives the results.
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
    // No thread can steal a part of another's work before it has begun its own.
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

/// The time for each of so many points.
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
