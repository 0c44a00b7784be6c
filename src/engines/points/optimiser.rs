//! The optimisation of one goal: a search, and the bounds that the certifier has accepted from it.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fearless_simd::Level;

use super::certificate::Node;
use super::certify;
use super::compress::compress;
use super::evaluate::Accuracy;
use super::model::Model;
use super::problem::Problem;
use super::search::Search;
use super::tree::{self, Tree};
use crate::base::budget::{Budget, Limit};
use crate::base::number::Bounds;

/// The next check is due once the search has done this many times the work of a check.
const CHECK_EVERY: u64 = 10;
/// The same, if the outer bound is ripe for a check.
const CHECK_SOON: u64 = 2;
/// A check of less work is too short to tell how long the next will take.
const TIMED_WORK: u64 = 10_000_000;
/// A relative gap below this is attributed to rounding, if quadrupling the work has not narrowed it.
const ROUNDING_GAP: f64 = 1e-7;
/// All histories are listed once that takes at most this many times the work so far.
const TREE_AFTER: u64 = 24;
/// The memory that the search starts with, for each row and each entry of the model.
const BYTES_PER_ENTRY: u64 = 70;

struct Input {
    model: Arc<Model>,
    rewards: Vec<Bounds>,
}

self_cell::self_cell!(
    struct Owned {
        owner: Input,
        #[not_covariant]
        dependent: Search,
    }
);

/// Maximises the total reward. Work is counted in units of about a nanosecond.
pub(super) struct Optimiser {
    owned: Owned,
    /// The certified bounds.
    pub bounds: Bounds,
    /// The controller that is certified to earn the lower bound, if there is one yet.
    pub controller: Vec<Node>,
    /// What the search claimed at the last check.
    checked: Bounds,
    /// The work at which the last check ended, and the work that it took.
    checked_at: u64,
    check_work: u64,
    /// Whether a check would help the outer bound: it may be good enough, or cannot go on falling without one.
    is_ripe: bool,
    /// The work that listing all histories would take, if that is possible and has not been done.
    tree_work: Option<u64>,
    /// The work that compiling the model took. It counts only towards [`TREE_AFTER`].
    pub compiling: u64,
    /// The work of all checks, and of listing the histories.
    checking: u64,
    /// The seconds that the last check took for each unit of its work.
    pace: f64,
    /// The last gap that was clearly narrower than the one before.
    narrowed_to: f64,
    /// The work at which the gap was narrowed to that.
    narrowed_at: u64,
    /// How many claims the certifier has rejected.
    pub rejected: usize,
}

impl Optimiser {
    /// `rewards` are by row of the model.
    pub fn new(
        model: Arc<Model>,
        rewards: Vec<Bounds>,
        level: Level,
        budget: &Budget,
    ) -> Result<Self, Limit> {
        budget.reserve(BYTES_PER_ENTRY * (model.stops.len() + model.total_entries()) as u64)?;
        let tree_work = tree::forecast(&model);
        let input = Input { model, rewards };
        let owned = Owned::try_new(input, |input| {
            Search::new(Problem::new(&input.model, &input.rewards, level), budget)
        })?;
        let bounds = Bounds { lower: f64::NEG_INFINITY, upper: f64::INFINITY };
        let check_work = owned.with_dependent(|_, search| search.check_work());
        Ok(Self {
            owned,
            bounds,
            controller: Vec::new(),
            checked: bounds,
            checked_at: 0,
            check_work,
            is_ripe: false,
            tree_work,
            compiling: 0,
            checking: 0,
            pace: 4e-9,
            narrowed_to: f64::INFINITY,
            narrowed_at: 0,
            rejected: 0,
        })
    }

    fn search<T>(&self, read: impl FnOnce(&Search<'_>) -> T) -> T {
        self.owned.with_dependent(|_, search| read(search))
    }

    pub fn work(&self) -> u64 {
        self.search(|search| search.work()) + self.checking
    }

    /// The number of active alpha vectors, plus the points other than corners.
    pub fn size(&self) -> usize {
        self.search(|search| search.inner.active_count() + search.outer.added_points())
    }

    /// The bounds that the search claims, or the certified ones where those are better.
    pub fn claimed(&self) -> Bounds {
        self.search(|search| search.bounds()).meet(self.bounds)
    }

    /// Whether the gap has stopped narrowing because of rounding errors.
    pub fn is_stalled(&self) -> bool {
        let Bounds { lower, upper } = self.claimed();
        let scale = self.search(|search| search.reward_scale()).max(upper.abs());
        upper.is_finite()
            && upper - lower <= ROUNDING_GAP * scale
            && self.work() > 4 * self.narrowed_at + 10_000_000
    }

    /// Searches until the work reaches `until`, or the claimed bounds are `enough`. It stops early enough before the
    /// deadline for a final check.
    pub fn improve(
        &mut self,
        until: u64,
        enough: impl Fn(Bounds) -> bool,
        budget: &Budget,
    ) -> Result<(), Limit> {
        loop {
            let needed = 2.0 * self.pace * self.search(|search| search.check_work()) as f64;
            let left = budget
                .remaining()
                .map_or(Duration::MAX, |left| left.saturating_sub(Duration::from_secs_f64(needed)));
            let budget = budget.clone().with_timeout(left);
            budget.check()?;
            match self.due_tree_work() {
                Some(work) => self.list_histories(work, &budget)?,
                None => self.owned.with_dependent_mut(|_, search| search.turn(&budget))?,
            }
            let claimed = self.claimed();
            if claimed.width() < 0.9 * self.narrowed_to {
                (self.narrowed_to, self.narrowed_at) = (claimed.width(), self.work());
            }
            let guess =
                Bounds { upper: self.search(|search| search.outer.value_at_start()), ..claimed };
            self.is_ripe = enough(guess) || self.search(|search| search.outer.is_ripe());
            let must_pause = self.work() >= until || self.due_tree_work().is_some();
            if must_pause || enough(claimed) || self.is_ripe && self.is_check_due() {
                return Ok(());
            }
        }
    }

    /// The work of listing all histories, if that is what [`Self::improve`] does next.
    pub fn due_tree_work(&self) -> Option<u64> {
        self.tree_work.filter(|&work| work <= TREE_AFTER * (self.compiling + self.work()))
    }

    /// Takes the bounds of the [`Tree`], if they pass the check.
    fn list_histories(&mut self, work: u64, budget: &Budget) -> Result<(), Limit> {
        (self.tree_work, self.checking) = (None, self.checking + work);
        self.owned.with_dependent(|Input { model, rewards }, search| {
            let tree = Tree::new(search.problem, budget)?;
            let nodes = tree.controller(budget)?;
            let lower = certify::controller(model, rewards, &nodes, budget)?;
            if let Some(lower) = lower.filter(|&lower| lower > self.bounds.lower) {
                (self.bounds.lower, self.controller) = (lower, nodes);
            }
            let upper = certify::ceiling(model, rewards, &tree, budget)?;
            self.bounds.upper = self.bounds.upper.min(upper.unwrap_or(f64::INFINITY));
            self.rejected += usize::from(lower.is_none()) + usize::from(upper.is_none());
            Ok(())
        })
    }

    pub fn is_check_due(&self) -> bool {
        let every = if self.is_ripe { CHECK_SOON } else { CHECK_EVERY };
        self.work() >= self.checked_at + every * self.check_work
    }

    /// Has the certifier check the claims that have changed, and takes those that hold.
    pub fn check(&mut self, budget: &Budget) -> Result<(), Limit> {
        let (started, claimed, work) =
            (Instant::now(), self.claimed(), self.search(|search| search.check_work()));
        self.owned.with_dependent_mut(|Input { model, rewards }, search| {
            if claimed.lower > self.bounds.lower
                && (claimed.lower != self.checked.lower || search.inner.is_penalised())
            {
                let nodes = search.inner.controller(search.accuracy(), budget)?;
                let lower = certify::controller(model, rewards, &nodes, budget)?;
                self.rejected += usize::from(lower.is_none() && !search.inner.is_penalised());
                if let Some(lower) = lower.filter(|&lower| lower > self.bounds.lower) {
                    (self.bounds.lower, self.controller) = (lower, nodes);
                }
            }
            if search.settle(budget)? && search.outer.value_at_start() < self.checked.upper {
                let upper = certify::ceiling(model, rewards, &search.outer, budget)?;
                self.rejected += usize::from(upper.is_none());
                self.bounds.upper =
                    upper.map_or(self.bounds.upper, |upper| upper.min(self.bounds.upper));
            }
            Ok(())
        })?;
        self.checking += work;
        let work = self.search(|search| search.check_work());
        (self.checked, self.checked_at, self.check_work) = (self.claimed(), self.work(), work);
        if work >= TIMED_WORK {
            self.pace = started.elapsed().as_secs_f64() / work as f64;
        }
        Ok(())
    }

    /// The smallest controller found within the budget that earns at least `target`, and its certified lower bound.
    pub fn small_controller(&self, target: f64, budget: &Budget) -> (Cow<'_, [Node]>, f64) {
        let mut best = (Cow::Borrowed(&self.controller[..]), self.bounds.lower);
        let accuracy =
            Accuracy { tolerance: (self.bounds.lower - target) / 8.0, most_sweeps: 2000 };
        self.owned.with_dependent(|Input { model, rewards }, search| {
            // A limit leaves the best so far.
            let _ =
                compress(&search.problem, &self.controller, (target, accuracy), budget, |nodes| {
                    let lower = certify::controller(model, rewards, &nodes, budget)?
                        .filter(|&lower| lower >= target);
                    if let Some(lower) = lower.filter(|_| nodes.len() < best.0.len()) {
                        best = (Cow::Owned(nodes), lower);
                    }
                    Ok(lower.is_some())
                });
        });
        best
    }
}
