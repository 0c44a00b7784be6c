//! The product of a program's true states with its controller's memory, as an explicit MDP.

mod run;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;
use std::mem::take;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::fusion::Fusion;
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::{Bounds, narrow};
use crate::base::stop::Stop;
use crate::lang::controller::Controller;
use crate::mdp::{Mdp, StateId};
use crate::semantics::flow::{Flow, Location};
use run::{ExpectedReward, ProductChoice, Runner};

/// A state is a vector of words: its location, the controller's node, the last observation, and then the variables.
const LOCATION: usize = 0;
const MEMORY: usize = 1;
/// What the latest of the statements in [`Fusion::shown`] observed.
const SEEN: usize = 2;
const VARIABLES: usize = 3;

/// How far a model is explored.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub states: usize,
    pub depth: u32,
}

pub(super) struct Product<'a> {
    flow: &'a Flow,
    pub fusion: Fusion,
    controller: Option<Controller<Location>>,
    /// The greatest value of each variable. A state beyond it is on the frontier.
    caps: Vec<u64>,
    pub mdp: Mdp,
    /// For each state, the `choose` that gives it its choices. The exit stands for none.
    pub chooses: Vec<Location>,
    words: Vec<u64>,
    index: HashTable<StateId>,
    hasher: DefaultHashBuilder,
    pending: BinaryHeap<Unexplored>,
    /// Why states were left unexplored, other than for caps or the controller.
    pub stopped: Option<Limit>,
}

/// A state that waits to be expanded. The greatest is the likeliest, and among equals the oldest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Unexplored {
    /// The probability of the path that found it, as bits, which order non-negative doubles correctly.
    mass: u64,
    state: Reverse<StateId>,
    depth: u32,
}

/// A callback that gets the location and the values of the variables before each statement runs.
pub(super) type Visitor<'v> = &'v mut dyn FnMut(Location, &[u64]);

impl<'a> Product<'a> {
    pub fn new(flow: &'a Flow, controller: Option<Controller<Location>>, fusion: Fusion) -> Self {
        let (chooses, words, index, hasher, pending, stopped) = Default::default();
        let caps = vec![u64::MAX; flow.program.variables.len()];
        let mdp = Mdp::new(flow.program.queries.len());
        Self {
            flow,
            fusion,
            controller,
            caps,
            mdp,
            chooses,
            words,
            index,
            hasher,
            pending,
            stopped,
        }
    }

    pub fn with_caps(self, caps: Vec<u64>) -> Self {
        Self { caps, ..self }
    }

    /// Explores the likeliest states first.
    pub fn explore(
        mut self,
        extent: Extent,
        budget: &Budget,
        visit: Visitor,
    ) -> Result<Self, Diagnostic> {
        let mut start = vec![0; self.width()];
        start[LOCATION] = self.flow.entry.0.into();
        let mut runner = Runner::new(budget, visit);
        let mut explore = || {
            self.intern(&start, 1.0, 0, &mut runner)?;
            while let Some(Unexplored { mass, state: Reverse(state), depth }) = self.pending.pop() {
                if depth < extent.depth {
                    self.expand(state, (f64::from_bits(mass), depth + 1), extent, &mut runner)?;
                } else {
                    self.stopped = Some(Limit::Depth);
                }
            }
            Ok(())
        };
        match explore() {
            Ok(()) => Ok(self),
            Err(Stop::Limit(limit)) => Ok(Self { stopped: Some(limit), ..self }),
            Err(Stop::Error(error)) => Err(error),
        }
    }

    pub fn location(&self, state: StateId) -> Location {
        Location(self.key(state)[LOCATION] as u32)
    }

    /// The controller's node, if there is a controller.
    pub fn memory(&self, state: StateId) -> Option<u64> {
        self.controller.as_ref().map(|_| self.key(state)[MEMORY])
    }

    pub fn seen(&self, state: StateId) -> u64 {
        self.key(state)[SEEN]
    }

    pub fn values(&self, state: StateId) -> &[u64] {
        &self.key(state)[VARIABLES..]
    }

    /// What each branch of a choice observes, and where. This is not stored, so the state is run again.
    pub fn signals(&self, state: StateId, choice: usize) -> Vec<Option<(Location, u64)>> {
        let again =
            Runner::new(&Budget::default(), &mut |_, _| ()).transitions(self, self.key(state));
        let transition = again.ok().and_then(|(_, all)| all.into_iter().nth(choice));
        transition.into_iter().flat_map(|it| it.branches).map(|branch| branch.observed).collect()
    }

    /// A number for what the controller sees of each state. All of the frontier looks alike.
    pub fn observations(&self) -> Vec<u32> {
        let variables = &self.flow.program.variables;
        let is_seen = |word: usize| word < VARIABLES || !variables[word - VARIABLES].hidden;
        let seen_words: Vec<_> = (0..self.width()).filter(|&word| is_seen(word)).collect();
        let mut numbers = HashMap::new();
        let number = |state| {
            let view: Option<Vec<_>> = (!self.mdp.is_frontier(state))
                .then(|| seen_words.iter().map(|&word| self.key(state)[word]).collect());
            let next = narrow(numbers.len());
            *numbers.entry(view).or_insert(next)
        };
        self.mdp.states().map(number).collect()
    }

    fn width(&self) -> usize {
        VARIABLES + self.caps.len()
    }

    fn key(&self, state: StateId) -> &[u64] {
        &self.words[state.index() * self.width()..][..self.width()]
    }

    fn find(&self, key: &[u64]) -> Option<StateId> {
        self.index.find(self.hasher.hash_one(key), |&state| self.key(state) == key).copied()
    }

    /// Adds the choices of a state. If a limit interrupts that, the state stays on the frontier, though some successors
    /// may already have been added.
    fn expand(
        &mut self,
        state: StateId,
        (mass, depth): (f64, u32),
        extent: Extent,
        runner: &mut Runner,
    ) -> Result<(), Stop> {
        let (choose, mut transitions) = runner.transitions(self, self.key(state))?;
        if !transitions.iter().all(|it| it.branches.is_empty())
            && !self.has_room(&transitions, extent)
        {
            return Err(Limit::States.into());
        }
        let mut targets = Vec::new();
        for ProductChoice { branches, total, .. } in &mut transitions {
            for branch in branches {
                runner.spend(self.width() + total.as_words().len())?;
                let mass = mass * Bounds::big_ratio(&branch.weight, total).lower;
                targets.push(self.intern(&take(&mut branch.key), mass, depth, runner)?);
            }
        }
        let mut targets = targets.into_iter();
        for ProductChoice { branches, rewards, .. } in &transitions {
            let branches = branches.iter().zip(&mut targets).map(|(it, to)| (to, &it.weight));
            let choice = self.mdp.add_choice(state, branches);
            for ExpectedReward { query, numerator, denominator } in rewards {
                self.mdp.set_reward(choice, *query, numerator, denominator);
            }
        }
        self.chooses[state.index()] = choose;
        Ok(())
    }

    fn has_room(&self, transitions: &[ProductChoice], extent: Extent) -> bool {
        let room = extent.states.min(Mdp::CAPACITY).saturating_sub(self.mdp.state_count());
        let branches = || transitions.iter().flat_map(|it| &it.branches);
        let mut new = branches().filter(|branch| self.find(&branch.key).is_none());
        self.mdp.branch_count() < Mdp::CAPACITY
            && (branches().count() <= room || new.nth(room).is_none())
    }

    fn intern(
        &mut self,
        key: &[u64],
        mass: f64,
        depth: u32,
        runner: &mut Runner,
    ) -> Result<StateId, Stop> {
        if let Some(known) = self.find(key) {
            return Ok(known);
        }
        let (state, width) = (self.mdp.add_state(), self.width());
        self.words.extend_from_slice(key);
        self.chooses.push(Location::EXIT);
        let Self { index, hasher, words, .. } = self;
        let rehash = |state: &StateId| hasher.hash_one(&words[state.index() * width..][..width]);
        index.insert_unique(hasher.hash_one(key), state, rehash);
        if key[VARIABLES..].iter().zip(&self.caps).any(|(value, cap)| value > cap) {
            return Ok(state);
        }
        // A final state has no successors, so it is expanded at once and never left on the frontier.
        match self.location(state).is_final() {
            true => self.expand(state, (mass, depth), Extent { states: 0, depth }, runner)?,
            false => {
                self.pending.push(Unexplored { mass: mass.to_bits(), state: Reverse(state), depth })
            }
        }
        Ok(state)
    }
}
