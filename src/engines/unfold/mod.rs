//! Unfolds the reachable beliefs of a program into a belief MDP, likeliest frontier first.
//!
//! A state is a location and a belief. States stand at the heads of loops that go round, where the run is about to branch a
//! second time, and at its end. Threads expand a batch of them; their successors are then numbered in
//! the order of the batch, while another thread copies the batch before into the MDP. So the model is
//! the same for any number of threads.

mod controller;
mod difference;
mod expand;
mod frontier;
mod plan;
mod policy;
mod size;
mod solver;
mod states;
mod store;
#[cfg(test)]
mod tests;
mod transitions;

use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use crate::base::budget::{Budget, Limit};
use crate::base::stop::Stop;
use crate::lang::core::VarId;
use crate::mdp::{Mdp, StateId};
use crate::semantics::belief::{Belief, Scratch, Tables, Workspace};
use crate::semantics::flow::{Flow, Instruction, Location};
use expand::{Expander, Expansions};
use states::States;
use store::Store;
use transitions::Transitions;
pub(crate) use {policy::Search, solver::start};

/// A batch is at most this many states, and at most this share of the model, so that the order stays likeliest first.
const BATCH: usize = 4096;
const BATCH_SHARE: usize = 16;
/// The words of beliefs that make a task worth handing to another thread.
const TASK_WORDS: usize = 1 << 12;
/// The words of beliefs in one batch, so that large beliefs do not pile up before a limit is seen.
const BATCH_WORDS: usize = 1 << 20;
/// A batch of more than a few states has at most this many words, so that its successors stay in the cache.
const CACHED_WORDS: usize = 1 << 18;
const FEW: usize = 32;

/// What is left of the priority of a state that the optimistic policy does not visit.
const UNFOCUSED: f64 = 1.0 / 64.0;

/// Where an unfolding is cut off for good.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extent {
    pub max_states: Option<usize>,
    /// States this many transitions from the start are not expanded.
    pub max_depth: Option<u32>,
}

/// What a choice of a state stands for.
#[derive(Clone, Debug)]
pub(crate) struct Label<'f> {
    /// The name of the option, if the state has a `choose`.
    pub option: Option<&'f str>,
    /// What each branch has seen, as the program would write it.
    pub seen: Vec<String>,
}

pub(crate) struct Unfolding<'f> {
    tables: Tables<'f>,
    states: States,
    transitions: Transitions,
    plans: plan::Plans,
    /// One for each task of a batch.
    outputs: Vec<Expansions>,
    /// Idle memory for expansions, about one for each thread.
    scratches: Mutex<Vec<Scratch>>,
}

impl<'f> Unfolding<'f> {
    pub fn new(flow: &'f Flow, extent: Extent) -> Self {
        Self {
            tables: Tables::new(flow),
            states: States::new(flow, extent),
            transitions: Transitions::new(flow.program.queries.len()),
            plans: plan::Plans::default(),
            outputs: Vec::new(),
            scratches: Mutex::default(),
        }
    }

    pub fn flow(&self) -> &'f Flow {
        self.tables.flow
    }

    pub fn mdp(&self) -> &Mdp {
        &self.transitions.mdp
    }

    /// Whether every state is expanded.
    pub fn is_closed(&self) -> bool {
        self.states.frontier.len() + self.states.too_deep.len() + self.states.ended.len() == 0
    }

    /// The number of states that wait to be expanded.
    pub fn frontier_size(&self) -> usize {
        self.states.frontier.len()
    }

    /// A rough estimate of the chance to reach the frontier, at no cost.
    pub fn frontier_mass(&self) -> f64 {
        self.states.frontier.mass()
    }

    /// The words of all beliefs so far: a measure of the work done that is the same on every machine.
    pub fn work(&self) -> usize {
        self.states.store.size() + self.tables.size()
    }

    #[inline]
    pub fn location(&self, state: StateId) -> Location {
        Location(self.states.store.get(state)[0])
    }

    pub fn belief(&self, state: StateId) -> Belief {
        self.tables.belief(&self.states.store.get(state)[1..])
    }

    /// The known values of [`Self::belief`], without the cost of reading its weights.
    pub fn known(&self, state: StateId) -> impl Iterator<Item = (VarId, u64)> {
        self.tables.known(&self.states.store.get(state)[1..])
    }

    /// The number of joint values in the belief of a state.
    pub fn joint_size(&self, state: StateId) -> usize {
        self.tables.joint_size(&self.states.store.get(state)[1..])
    }

    /// The `choose` whose options are the choices of an expanded state, in their order.
    pub fn choose(&self, state: StateId) -> Option<Location> {
        Some(self.transitions.chooses[state.index()]).filter(|&location| location != Location::EXIT)
    }

    /// A label for each choice of a state. They are not stored, so this expands the state again.
    pub fn labels(&self, state: StateId) -> Vec<Label<'f>> {
        if self.mdp().is_frontier(state) {
            return Vec::new();
        }
        let mut out = Expansions::default();
        self.expand(&[(state, 0.0)], &Budget::default(), &mut out);
        let options = self.choose(state).map(|choose| &self.flow()[choose].instruction);
        let mut start = 0;
        let labels = out.choices.iter().enumerate().map(|(index, choice)| {
            let branches =
                &out.branches[std::mem::replace(&mut start, choice.branches)..choice.branches];
            let seen = choice.observe.iter().flat_map(|&at| {
                branches.iter().map(move |branch| self.flow().show_seen(at, branch.seen))
            });
            let option = match options {
                Some(Instruction::Choose { options }) => Some(options[index].0.as_str()),
                _ => None,
            };
            Label { option, seen: seen.collect() }
        });
        labels.collect()
    }

    /// Expands until there are about `states` states or the model is closed. It can be called again.
    ///
    /// The model is sound after any stop. The limits of the [`Extent`] are stops too.
    pub fn grow(&mut self, states: usize, budget: &Budget) -> Result<(), Stop> {
        let mut batch = Vec::new();
        let mut unpolled = 0;
        let grown = loop {
            let count = self.states.store.len();
            if count >= states && count > 1 {
                break Ok(());
            }
            let words = self.work() / count;
            let fitting = (CACHED_WORDS / words).max(FEW).min(BATCH_WORDS / words);
            let most = (count / BATCH_SHARE).min(fitting).clamp(1, BATCH);
            batch.append(&mut self.states.ended);
            self.states.frontier.take(batch.len() + most, &mut batch);
            if batch.is_empty() {
                break if self.is_closed() { Ok(()) } else { Err(Limit::Depth.into()) };
            }
            unpolled += batch.len();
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
        };
        self.wrap_up(grown, batch, budget)
    }

    /// Puts first the frontier states with many `visits`, by state. The others keep a small share of their priority.
    pub fn focus(&mut self, visits: &[f64]) {
        self.states.frontier.reweigh(|state, mass| visits[state.index()] + UNFOCUSED * mass);
    }

    /// Puts back what is left of a batch, and reads the posts of the final states, which adds no state.
    fn wrap_up(
        &mut self,
        result: Result<(), Stop>,
        left: Vec<(StateId, f64)>,
        budget: &Budget,
    ) -> Result<(), Stop> {
        self.transitions.catch_up(self.states.store.len());
        if let Err(Stop::Error(_)) = result {
            return result;
        }
        left.into_iter().for_each(|(state, mass)| self.states.wait(state, mass));
        let mut ended = std::mem::take(&mut self.states.ended);
        let grace = budget.grace(std::time::Duration::from_millis(100));
        let read = self.add_batch(&mut ended, if result.is_ok() { budget } else { &grace });
        self.states.ended = ended;
        self.transitions.catch_up(self.states.store.len());
        if let Err(Stop::Error(_)) = read { read } else { result.and(read) }
    }

    /// Expands a batch and numbers its successors. What could not be added stays in the batch.
    /// The MDP is left one batch behind.
    fn add_batch(&mut self, batch: &mut Vec<(StateId, f64)>, budget: &Budget) -> Result<(), Stop> {
        self.add_plans(batch, budget);
        let Self { tables, states, transitions, plans, outputs, scratches, .. } = self;
        let words: usize = batch.iter().map(|&(state, _)| states.store.get(state).len()).sum();
        let tasks = if words < 2 * TASK_WORDS {
            1
        } else {
            (words / TASK_WORDS).min(4 * rayon::current_num_threads())
        };
        let count = states.store.len();
        outputs.resize_with(outputs.len().max(tasks), Expansions::default);
        let result = if tasks == 1 {
            // A chain has one state in each batch, so even a lock would show.
            let idle = scratches.get_mut().unwrap_or_else(PoisonError::into_inner);
            idle.resize_with(idle.len().max(1), Scratch::default);
            let workspace = &mut Workspace::new(tables, &mut idle[0], budget);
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
                    expand((tables, &states.store, Some(plans)), scratches, part, budget, out);
                });
                let mut parts = batch.chunks(size).zip(&mut *outputs);
                parts.try_for_each(|(part, out)| states.number(part, out))
            };
            rayon::join(add, || transitions.catch_up(count)).0
        };
        let done = batch.drain(..outputs.iter().map(|out| out.sources.len()).sum::<usize>());
        std::mem::swap(outputs, &mut transitions.pending);
        if states.has_max_depth() {
            transitions.catch_up(states.store.len());
            states.shorten(done.map(|(state, _)| state), &transitions.mdp);
        }
        result
    }

    /// Compiles plans for the kinds of state that are common in a sample of the batch.
    fn add_plans(&mut self, batch: &[(StateId, f64)], budget: &Budget) {
        let Self { tables, states: States { store, .. }, plans, .. } = self;
        for &(state, _) in batch.iter().skip(plan::SAMPLING - 1).step_by(plan::SAMPLING) {
            plans.count(store.get(state), tables, store, |words| {
                let (mut out, scratch) = (Expansions::default(), &mut Scratch::default());
                let linear = Expander::new(tables.flow, store, &mut out)
                    .probe(&mut Workspace::new(tables, scratch, budget), words);
                linear.then_some(out)
            });
        }
    }

    /// Expands states statement by statement.
    fn expand(&self, states: &[(StateId, f64)], budget: &Budget, out: &mut Expansions) {
        let Self { tables, scratches, .. } = self;
        expand((tables, &self.states.store, None), scratches, states, budget, out);
    }
}

/// Expands states, by their plans if those are given, in some of the idle memory.
fn expand(
    (tables, store, plans): (&Tables<'_>, &Store, Option<&plan::Plans>),
    scratches: &Mutex<Vec<Scratch>>,
    states: &[(StateId, f64)],
    budget: &Budget,
    out: &mut Expansions,
) {
    let idle = || scratches.lock().unwrap_or_else(PoisonError::into_inner);
    let mut scratch = idle().pop().unwrap_or_default();
    let workspace = &mut Workspace::new(tables, &mut scratch, budget);
    Expander::new(tables.flow, store, out).expand_all(workspace, plans, states);
    idle().push(scratch);
}
