//! Grows an unfolding, one batch of frontier states at a time.
//!
//! Several threads expand a batch. One thread then numbers the successors in the order of the batch, while
//! another copies the previous batch into the MDP. So the model is the same for any number of threads.

use rayon::prelude::*;

use super::expand::Expander;
use super::expansions::Expansions;
use super::frontier::Waiting;
use super::states::States;
use super::{Unfolding, plan};
use crate::base::budget::{Budget, Limit};
use crate::base::stop::Stop;
use crate::semantics::belief::{Scratch, Workspace};

/// The most states in a batch.
const BATCH: u64 = 4096;
/// A batch has at most one in this many of the model's states, so that the order stays close to likeliest first.
const BATCH_SHARE: usize = 16;
/// A task is worth handing to another thread if its beliefs have this many words.
const TASK_WORDS: usize = 1 << 12;
/// The most words of beliefs in one batch, so that large beliefs do not pile up before a limit is
/// noticed.
const BATCH_WORDS: usize = 1 << 20;
/// A batch of more than [`FEW`] states has at most this many words, so that its successors stay in the
/// cache.
const CACHED_WORDS: usize = 1 << 18;
const FEW: usize = 32;

impl Unfolding<'_> {
    /// Expands states until the model has about `states` of them or is closed. It can be called again to
    /// go on.
    ///
    /// Reaching a limit of the [`Extent`](super::Extent) is a stop too. The model is sound after any
    /// stop.
    pub fn grow(&mut self, states: usize, budget: &Budget) -> Result<(), Stop> {
        self.grow_until(states, u64::MAX, budget)
    }

    /// Like [`Self::grow`], but it also pauses after the batch with which [`Self::work`] reaches `work`.
    pub(super) fn grow_until(
        &mut self,
        states: usize,
        work: u64,
        budget: &Budget,
    ) -> Result<(), Stop> {
        let mut batch = Vec::new();
        let mut unpolled = 0;
        let grown = loop {
            let count = self.states.store.len();
            if count >= states && count > 1 {
                break Ok(());
            }
            let words = self.words() / count;
            let fitting = (CACHED_WORDS / words).max(FEW).min(BATCH_WORDS / words);
            // Where a state has hundreds of successors, a whole batch would go far beyond `work`.
            let before = self.work();
            let allowed = work.saturating_sub(before) / self.per_expansion.max(1);
            let most =
                ((count / BATCH_SHARE).min(fitting) as u64).min(allowed).clamp(1, BATCH) as usize;
            batch.append(&mut self.states.ended);
            self.states.frontier.take(batch.len() + most, &mut batch);
            if batch.is_empty() {
                break if self.is_closed() { Ok(()) } else { Err(Limit::Depth.into()) };
            }
            let taken = batch.len();
            unpolled += taken;
            let room = if unpolled >= 64 {
                budget.reserve(self.states.store.growth(8 * std::mem::take(&mut unpolled)))
            } else {
                Ok(())
            };
            if let Err(stop) =
                room.map_err(Stop::from).and_then(|()| self.add_batch(&mut batch, budget))
            {
                break Err(stop);
            }
            self.per_expansion = (self.work() - before) / taken as u64;
            if self.work() >= work {
                break Ok(());
            }
        };
        self.wrap_up(grown, batch, budget)
    }

    /// Returns the rest of a batch to the frontier, and expands the final states. That adds no state,
    /// but evaluates the posts, so it gets a little time even after a limit.
    fn wrap_up(
        &mut self,
        result: Result<(), Stop>,
        left: Vec<Waiting>,
        budget: &Budget,
    ) -> Result<(), Stop> {
        self.transitions.catch_up(self.states.store.len());
        if let Err(Stop::Error(_)) = result {
            return result;
        }
        left.into_iter().for_each(|Waiting { state, mass }| self.states.wait(state, mass));
        let mut ended = std::mem::take(&mut self.states.ended);
        let grace = budget.grace(std::time::Duration::from_millis(100));
        let read = self.add_batch(&mut ended, if result.is_ok() { budget } else { &grace });
        self.states.ended = ended;
        self.transitions.catch_up(self.states.store.len());
        if let Err(Stop::Error(_)) = read { read } else { result.and(read) }
    }

    /// Expands a batch and numbers its successors. The states that could not be expanded stay in the
    /// batch. The new transitions reach the MDP only with the next `catch_up`.
    fn add_batch(&mut self, batch: &mut Vec<Waiting>, budget: &Budget) -> Result<(), Stop> {
        self.add_plans(batch, budget);
        let Self { tables, states, transitions, plans, outputs, pool, .. } = self;
        let words: usize = batch.iter().map(|it| states.store.get(it.state).len()).sum();
        let tasks = if words < 2 * TASK_WORDS {
            1
        } else {
            (words / TASK_WORDS).min(4 * rayon::current_num_threads())
        };
        let count = states.store.len();
        outputs.resize_with(outputs.len().max(tasks), Expansions::default);
        let result = if tasks == 1 {
            // A model that is one long chain has one state in each batch, so even the cost of a lock
            // would show.
            let workspace = &mut Workspace::new(tables, pool.first(), budget);
            transitions.catch_up(count);
            Expander::new(tables.flow, &states.store, &mut outputs[0]).expand_all(
                workspace,
                Some(plans),
                batch,
            );
            states.number(batch, &mut outputs[0])
        } else {
            let size = batch.len().div_ceil(tasks);
            let add = || {
                batch.par_chunks(size).zip(&mut *outputs).for_each(|(part, out)| {
                    pool.lend(|scratch| {
                        let workspace = &mut Workspace::new(tables, scratch, budget);
                        let expander = Expander::new(tables.flow, &states.store, out);
                        expander.expand_all(workspace, Some(plans), part);
                    });
                });
                states.store.make_room(outputs.iter().map(|out| out.words.len()).sum());
                let mut parts = batch.chunks(size).zip(&mut *outputs);
                parts.try_for_each(|(part, out)| states.number(part, out))
            };
            rayon::join(add, || transitions.catch_up(count)).0
        };
        let done = batch.drain(..outputs.iter().map(|out| out.sources.len()).sum::<usize>());
        std::mem::swap(outputs, &mut transitions.pending);
        if states.has_max_depth() {
            transitions.catch_up(states.store.len());
            states.shorten(done.map(|it| it.state), &transitions.mdp);
        }
        result
    }

    /// Compiles plans for the kinds of state that are common in a sample of the batch.
    pub(super) fn add_plans(&mut self, batch: &[Waiting], budget: &Budget) {
        let Self { tables, states: States { store, .. }, plans, .. } = self;
        for &Waiting { state, .. } in batch.iter().skip(plan::SAMPLING - 1).step_by(plan::SAMPLING)
        {
            plans.count(store.get(state), tables, store, |words| {
                let (mut out, scratch) = (Expansions::default(), &mut Scratch::default());
                let linear = Expander::new(tables.flow, store, &mut out)
                    .probe(&mut Workspace::new(tables, scratch, budget), words);
                linear.then_some(out)
            });
        }
    }
}
