//! Shares the work between the engines, by one rule.
//!
//! Every engine has a full share, unless its own bounds show that it is behind. From their progress so far, the work is
//! predicted that each needs for a common target. An engine that needs k times as much as the best one has 1/√k of a full
//! share, but no less than [`Entrant::least_share`].
//!
//! An engine's *excess* is the width of its bounds divided by the width that is asked for, on the goal
//! where that ratio is greatest. The precision is met at an excess of 1.

use super::Registered;
use crate::base::budget::Limit;
use crate::base::number::Bounds;
use crate::engines::interface::{Goal, Outlook, Solver};

/// No engine falls below this part of a full share, because one that seems slow may still jump to the exact value.
const LEAST_SHARE: f64 = 1.0 / 16.0;
/// An engine whose gap falls with this power of its work keeps a full share, however far behind it is.
const STEEP: f64 = 3.0;
/// Progress is measured over a stretch in which the work grew by at least this factor.
const SPAN: f64 = 2.0;
/// Progress is extrapolated to this multiple of the most work that any engine has done.
const HORIZON: f64 = 8.0;
/// An engine that has stalled is credited with this rate, so that stalled engines with like gaps have like shares.
const LEAST_RATE: f64 = 0.05;
/// An engine that is setting up is expected to cut the first gap to this part.
const HOPED: f64 = 0.5;
/// A turn may take at least this much work.
const LEAST_TURN: u64 = 20_000;
/// A turn may take at least the engine's work so far, divided by this.
const TURNS: u64 = 4;

/// An engine that takes part in a run.
pub(super) struct Entrant<'f> {
    pub registered: &'static Registered,
    pub solver: Box<dyn Solver + 'f>,
    /// Whether a round ended in a limit or an error, after which the engine gets no more rounds.
    pub has_stopped: bool,
    /// The limit that stopped the engine, if one did.
    pub limit: Option<Limit>,
    /// The work after which the engine gets no more rounds.
    pub most_work: u64,
    /// Whether it keeps moving one of the common bounds, while another engine gives the other. Their gap does not tell
    /// whose work narrows it, so it cannot show that this engine is behind.
    pub moves_one_bound: bool,
    /// One sample for each round that changed its bounds. It is empty until the engine has given bounds.
    history: Vec<Sample>,
}

/// An engine's bounds after some amount of work, and the widths by which it is judged, by goal.
struct Sample {
    work: f64,
    bounds: Vec<Bounds>,
    widths: Vec<f64>,
}

/// By goal, the width that is asked for, or `None` if the goal needs no more work.
pub(super) type Tolerances<'t> = &'t [Option<f64>];

/// How the excess of an engine is predicted to fall: in proportion to work^(−`rate`), and to 0 at the work `end`.
#[derive(Clone, Copy)]
struct Prediction {
    work: f64,
    excess: f64,
    rate: f64,
    end: f64,
}

impl Prediction {
    fn excess_at(&self, work: f64) -> f64 {
        if work >= self.end { 0.0 } else { self.excess * (self.work / work).powf(self.rate) }
    }

    fn work_for(&self, target: f64) -> f64 {
        let growth = (self.excess / target).max(1.0).powf(1.0 / self.rate);
        (self.work * growth).min(self.end)
    }
}

impl<'f> Entrant<'f> {
    pub fn new(registered: &'static Registered, solver: Box<dyn Solver + 'f>) -> Self {
        Self {
            registered,
            solver,
            has_stopped: false,
            limit: None,
            most_work: u64::MAX,
            moves_one_bound: false,
            history: Vec::new(),
        }
    }

    /// Whether the engine's enclosure of this goal means anything. Not every engine subtracts losses.
    pub fn can_bound(&self, goal: Goal) -> bool {
        self.solver.takes(goal)
    }

    /// The engine's bounds on each goal.
    pub fn own_bounds(&self) -> Vec<Bounds> {
        self.solver.enclosures().iter().map(|it| it.bounds).collect()
    }

    pub fn has_given_bounds(&self) -> bool {
        !self.history.is_empty()
    }

    /// The engine's excess, unless it is setting up: it has no bounds yet on any goal that needs work.
    fn excess(&self, tolerances: Tolerances<'_>) -> Option<f64> {
        self.history.last()?.excess(tolerances)
    }

    /// Records the widths by which the engine is judged. A width of 0 leaves its goal out.
    pub fn record(&mut self, widths: Vec<f64>) {
        self.history.push(Sample { work: self.work(), bounds: self.own_bounds(), widths });
    }

    fn work(&self) -> f64 {
        self.solver.work().max(1) as f64
    }

    /// The sample from which recent progress is measured.
    fn earlier(&self) -> Option<&Sample> {
        self.history.iter().rfind(|earlier| earlier.work * SPAN <= self.work())
    }

    /// Whether one of its bounds on a goal has lately moved by more than `distance`, or it is too early to tell.
    pub fn has_moved(&self, goal: usize, distance: f64) -> bool {
        let now = self.solver.enclosures()[goal].bounds;
        self.earlier().map(|it| it.bounds[goal]).is_none_or(|then| {
            now.lower - then.lower > distance || then.upper - now.upper > distance
        })
    }

    /// The power of the work by which the excess has lately fallen, if it has been finite for long enough to tell.
    pub fn rate(&self, tolerances: Tolerances<'_>) -> Option<f64> {
        let now = self.excess(tolerances)?;
        let earlier = self.earlier()?;
        let rate = (earlier.excess(tolerances)? / now).ln() / (self.work() / earlier.work).ln();
        rate.is_finite().then_some(rate)
    }

    /// Whether the engine has stopped, or has bounds that hardly move and no end in sight.
    pub fn has_stalled(&self) -> bool {
        let tolerances = vec![Some(1.0); self.solver.enclosures().len()];
        let has_end = matches!(self.solver.outlook(), Outlook::ClosesAt(_));
        self.has_stopped || !has_end && self.rate(&tolerances).is_none_or(|it| it < LEAST_RATE)
    }

    /// A gap that falls exponentially looks like a power that keeps growing. So the steeper the fall, the less a prediction
    /// that the engine stays behind can be trusted.
    fn least_share(&self, tolerances: Tolerances<'_>) -> f64 {
        let from_rate = self.rate(tolerances).map_or(0.0, |rate| rate / STEEP);
        if self.moves_one_bound { 1.0 } else { from_rate.clamp(LEAST_SHARE, 1.0) }
    }

    /// The excess of the bounds that the engine has not checked yet, if it has such bounds on every goal that needs work.
    fn unchecked_excess(&self, tolerances: Tolerances<'_>) -> Option<f64> {
        let mut wanted =
            tolerances.iter().enumerate().filter_map(|(goal, it)| Some((goal, (*it)?)));
        wanted.try_fold(0.0, |most, (goal, tolerance)| {
            Some((self.solver.unchecked(goal)?.width() / tolerance).max(most))
        })
    }

    /// There is no prediction for an engine that is still setting up, or whose bounds may close at any time.
    fn prediction(&self, tolerances: Tolerances<'_>) -> Option<Prediction> {
        let (work, excess) = (self.work(), self.excess(tolerances)?);
        let end = match self.solver.outlook() {
            Outlook::Narrows => f64::INFINITY,
            Outlook::MayClose => return None,
            Outlook::ClosesAt(end) => work.max(end as f64),
        };
        let rate = self.rate(tolerances).map_or(1.0, |it| it.max(LEAST_RATE));
        Some(Prediction { work, excess, rate, end })
    }
}

impl Sample {
    fn excess(&self, tolerances: Tolerances<'_>) -> Option<f64> {
        let goals = self.widths.iter().zip(tolerances).filter(|(width, _)| **width > 0.0);
        goals.filter_map(|(width, tolerance)| Some(width / (*tolerance)?)).reduce(f64::max)
    }
}

/// An engine that works next, and for how long.
pub(super) struct Slot {
    /// An index into the entrants.
    pub entrant: usize,
    /// The work after which another engine is due.
    pub allowance: u64,
}

/// An engine's place in the queue.
struct Queued {
    entrant: usize,
    share: f64,
    /// The virtual time at which its next round would end: its work by then, divided by its share.
    finish: f64,
    /// The virtual time from which that round may run beside the others' work, so as to end when it is due. If another engine
    /// answers meanwhile, the round was in vain, so it starts early by no more than the engine's work so far.
    start: f64,
}

/// Picks among the `eligible` engines by weighted fair queueing: the one whose next round may start first in virtual time, and
/// those that are due before that round ends. Progress says nothing of when a fraction will be found, so without `tolerances`
/// the shares are equal.
pub(super) fn next(
    entrants: &[Entrant<'_>],
    eligible: impl Fn(&Entrant<'_>) -> bool,
    tolerances: Option<Tolerances<'_>>,
) -> Vec<Slot> {
    let running: Vec<_> = (0..entrants.len()).filter(|&at| eligible(&entrants[at])).collect();
    let engines: Vec<_> = running.iter().map(|&at| &entrants[at]).collect();
    let shares = tolerances.and_then(|it| shares(&engines, it)).unwrap_or(vec![1.0; running.len()]);
    let queued = |(entrant, share): (usize, f64)| {
        let solver = &entrants[entrant].solver;
        let finish = solver.work().saturating_add(solver.next_round()) as f64 / share;
        let start = finish - solver.next_round().min(solver.work()) as f64;
        Queued { entrant, share, finish, start }
    };
    let mut queue: Vec<_> = running.into_iter().zip(shares).map(queued).collect();
    queue.sort_by(|a, b| a.start.total_cmp(&b.start));
    let Some((first, others)) = queue.split_first() else { return Vec::new() };
    let solver = |it: &Queued| &entrants[it.entrant].solver;
    let work_until =
        |time: f64, it: &Queued| ((time * it.share) as u64).saturating_sub(solver(it).work());
    let length = solver(first).next_round().max(solver(first).work() / TURNS).max(LEAST_TURN);
    let end = solver(first).work().saturating_add(length) as f64 / first.share;
    // All rounds must end before the next begin, so a much longer one would keep the others idle.
    let joins = |it: &&Queued| {
        it.start < end
            && it.finish <= end + length as f64 / 2.0
            && solver(it).next_round() / 2 <= length
    };
    let mut due: Vec<_> = others.iter().filter(joins).collect();
    if due.is_empty() {
        let allowance = others.first().map_or(u64::MAX, |it| work_until(it.start, first));
        return vec![Slot { entrant: first.entrant, allowance: allowance.max(LEAST_TURN) }];
    }
    due.push(first);
    // An answer cancels only the later rounds, so the engine that is likeliest to give one goes first.
    let rank = |it: &Queued| (-it.share, !entrants[it.entrant].has_given_bounds(), it.finish);
    due.sort_by(|a, b| rank(a).partial_cmp(&rank(b)).expect("no share is NaN"));
    let slot = |it: &Queued| Slot {
        entrant: it.entrant,
        allowance: work_until(end, it).clamp(LEAST_TURN, length),
    };
    due.into_iter().map(slot).collect()
}

/// The share of each engine, unless all gaps are infinite. The target is the least excess that any of them is
/// expected to have at the horizon.
pub(super) fn shares(engines: &[&Entrant<'_>], tolerances: Tolerances<'_>) -> Option<Vec<f64>> {
    let predictions: Vec<_> = engines.iter().map(|it| it.prediction(tolerances)).collect();
    let known = || predictions.iter().flatten();
    let horizon = HORIZON * known().map(|it| it.work).fold(0.0, f64::max);
    let setting_up = || engines.iter().filter(|it| it.excess(tolerances).is_none());
    let is_setting_up = setting_up().next().is_some();
    let firsts =
        engines.iter().filter_map(|it| it.history.iter().find_map(|it| it.excess(tolerances)));
    let hoped =
        firsts.filter(|it| is_setting_up && it.is_finite()).reduce(f64::max).map(|it| HOPED * it);
    let unchecked = setting_up().filter_map(|it| it.unchecked_excess(tolerances));
    let target = known().map(|it| it.excess_at(horizon)).chain(hoped).chain(unchecked);
    let target = target.reduce(f64::min);
    let target = target.filter(|it| it.is_finite())?.max(1.0);
    let least = known().map(|it| it.work_for(target)).fold(horizon, f64::min);
    let share = |(prediction, engine): (&Option<Prediction>, &&Entrant<'_>)| {
        let predicted = prediction.map_or(1.0, |it| (least / it.work_for(target)).sqrt());
        predicted.max(engine.least_share(tolerances))
    };
    Some(predictions.iter().zip(engines).map(share).collect())
}
