//! Shares the work between the engines.
//!
//! Each engine's convergence so far predicts the work that it needs for a common target. Its share is
//! in inverse proportion to that, within the limits of its own [`Priority`].

use crate::engines::interface::{Engine, Priority, Solver};

/// Convergence is measured over at least this factor of work, and is extrapolated this far past the
/// most that any engine has done.
const SPAN: f64 = 3.0;

/// An engine in a run.
pub(super) struct Entrant<'f> {
    pub engine: Engine,
    pub solver: Box<dyn Solver + 'f>,
    pub halted: bool,
    /// Each time that it changed: the work done, and the factor by which its widest bounds were too wide.
    record: Vec<(f64, f64)>,
}

impl<'f> Entrant<'f> {
    pub fn new(engine: Engine, solver: Box<dyn Solver + 'f>) -> Self {
        Self { engine, solver, halted: false, record: Vec::new() }
    }

    pub fn note(&mut self, excess: f64) {
        if excess.is_finite() && self.record.last().is_none_or(|last| last.1 != excess) {
            self.record.push((self.solver.work().max(1) as f64, excess));
        }
    }

    /// Whether its next round fits in its head start.
    pub fn is_early(&self) -> bool {
        self.solver.work() + self.solver.next_round() < self.solver.priority().head_start
    }

    /// The factor by which its work must grow for the precision, if it goes on as it has.
    pub fn work_to_go(&self) -> Option<f64> {
        self.convergence().map(|(_, excess, rate)| excess.powf(1.0 / rate))
    }

    /// The excess as a power of the work: the latest work and excess, and the exponent.
    fn convergence(&self) -> Option<(f64, f64, f64)> {
        let (work, excess) = (self.solver.work().max(1) as f64, self.record.last()?.1);
        let earlier = self.record.iter().rfind(|earlier| earlier.0 * SPAN <= work);
        let rate = earlier.map_or(1.0, |(then, was)| (was / excess).ln() / (work / then).ln());
        Some((work, excess, rate.max(1e-3)))
    }
}

/// The engine whose turn it is among those that are `eligible`, and the work until that of the next.
pub(super) fn next(
    entrants: &[Entrant<'_>],
    eligible: impl Fn(&Entrant<'_>) -> bool,
) -> Option<(usize, u64)> {
    let running: Vec<_> = entrants.iter().enumerate().filter(|it| eligible(it.1)).collect();
    let needs = needs(&running.iter().map(|it| it.1.convergence()).collect::<Vec<_>>());
    let least = needs.iter().copied().fold(f64::INFINITY, f64::min);
    // Fair queueing: the engine whose next round would end first, in work over share, goes first.
    let mut queue: Vec<_> = (running.iter().zip(needs))
        .map(|(&(index, Entrant { solver, .. }), need)| {
            let Priority { head_start, behind, ahead } = solver.priority();
            let share = if need == least { ahead } else { (ahead * least / need).max(behind) };
            let end = (solver.work() + solver.next_round()).saturating_sub(head_start);
            (end as f64 / share, index, share, head_start as f64 - solver.work() as f64)
        })
        .collect();
    queue.sort_by(|a, b| a.0.total_cmp(&b.0));
    let &(_, index, share, credit) = queue.first()?;
    Some((index, queue.get(1).map_or(u64::MAX, |second| (second.0 * share + credit) as u64)))
}

/// The work that each engine is predicted to need for the best bounds that any will soon have.
fn needs(laws: &[Option<(f64, f64, f64)>]) -> Vec<f64> {
    let horizon = SPAN * laws.iter().flatten().map(|law| law.0).fold(0.0, f64::max);
    let at_horizon = |&(work, excess, rate): &(f64, f64, f64)| excess * (work / horizon).powf(rate);
    let target = laws.iter().flatten().map(at_horizon).fold(f64::INFINITY, f64::min).max(1.0);
    let need = |(work, excess, rate): (f64, f64, f64)| work * (excess / target).powf(1.0 / rate);
    laws.iter().map(|law| law.map_or(f64::INFINITY, need)).collect()
}
