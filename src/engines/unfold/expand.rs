//! Runs a state to its successors: at most one `choose`, then at most one `observe` that branches.

use dashu_int::UBig;
use dashu_ratio::Relaxed;
use fixedbitset::FixedBitSet;

use super::plan::Plans;
use super::store::Store;
use crate::base::number::{Bounds, fraction, lowest_terms};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::controller::{Action, Node};
use crate::lang::core::Quantity;
use crate::lang::core::faults::Fault;
use crate::mdp::StateId;
use crate::semantics::belief::{Prepared, WorkingBelief, Workspace};
use crate::semantics::flow::{Edge, Flow, Instruction, Location};

/// A run that has computed this many words of weights is stored as a state, so that they can be freed.
const EFFORT: usize = 1 << 20;
/// The work that a statement counts as. Its expressions may be long, so this is generous.
const STATEMENT_WORK: usize = 256;

/// The states, or the branches, whose memory is fetched together.
pub(super) const GROUP: usize = 32;
/// A successor of more words than this is looked up at once, so that copies of it do not pile up.
const LONG_STATE: usize = 128;

pub(super) enum Target {
    Known(StateId),
    /// One that may be new: its hash, and its place in [`Expansions::words`].
    New(u32, std::ops::Range<usize>),
}

impl Target {
    /// The state whose words are those from `start` on.
    #[inline]
    pub fn new(store: &Store, words: &mut Vec<u32>, start: usize) -> Self {
        let hash = store.hash(&words[start..]);
        if words.len() - start > LONG_STATE
            && let Some(state) = store.find(hash, &words[start..])
        {
            words.truncate(start);
            return Self::Known(state);
        }
        Self::New(hash, start..words.len())
    }

    #[inline]
    pub fn guess(&self, store: &Store) -> Option<StateId> {
        if let Self::New(hash, _) = self { store.guess(*hash) } else { None }
    }
}

pub(super) struct Branch {
    pub target: Target,
    pub weight: UBig,
    /// Roughly its probability, for the order of the frontier.
    pub chance: f64,
    pub seen: u64,
}

/// Where a choice's branches and rewards end in [`Expansions`], and the `observe` at which it branches.
pub(super) struct Choice {
    pub branches: usize,
    pub rewards: usize,
    pub observe: Option<Location>,
}

/// Where a state's choices end, and the `choose` that they come from.
pub(super) struct Expanded {
    pub choices: usize,
    pub choose: Option<Location>,
}

/// The successors of some states, in flat arrays that are used again. Those of two threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Expansions {
    pub states: Vec<Expanded>,
    pub choices: Vec<Choice>,
    pub branches: Vec<Branch>,
    /// Query, numerator and denominator.
    pub rewards: Vec<(usize, UBig, UBig)>,
    pub words: Vec<u32>,
    /// The states whose successors have been numbered, and the number that each of their branches leads to.
    pub sources: Vec<StateId>,
    pub targets: Vec<StateId>,
    /// What kept the next state from being expanded.
    pub stop: Option<Stop>,
    /// The locations that trails record. With none, there are no trails.
    pub traced: FixedBitSet,
    /// The trail of each branch.
    pub trails: Vec<Trail>,
    /// Room for the key of a plan.
    pub key: Vec<u32>,
}

impl Expansions {
    /// Marks the targets that are stored already. Each stage is a short loop, so that its cache misses overlap.
    fn look_up(&mut self, store: &Store) {
        for group in self.branches.chunks_mut(GROUP) {
            let mut guesses = [None; GROUP];
            for (guess, branch) in guesses.iter_mut().zip(&*group) {
                *guess = branch.target.guess(store);
            }
            store.preload(guesses.iter().flatten().copied());
            for (guess, Branch { target, .. }) in guesses.into_iter().zip(group) {
                if let (Some(state), Target::New(_, place)) = (guess, &*target)
                    && store.get(state) == &self.words[place.clone()]
                {
                    *target = Target::Known(state);
                }
            }
        }
    }
}

/// What one run does at each traced statement, as controller nodes with one edge and no target.
type Trail = Vec<Node<Location>>;

#[derive(Clone)]
struct Configuration {
    location: Location,
    belief: WorkingBelief,
}

enum Pause<'a> {
    State,
    Choose(&'a [(String, Edge)]),
    Observe(Prepared<'a>),
}

pub(super) struct Expander<'a> {
    flow: &'a Flow,
    store: &'a Store,

    out: &'a mut Expansions,
    /// What the runs under way have earned, by query: before the choice, in it, and in its branches.
    earned: Vec<(usize, Relaxed)>,
    /// The trail of the run under way. It stays empty unless trails are wanted.
    trail: Trail,
    /// While a plan is probed for, whether all that was run is linear in the belief.
    linear: Option<bool>,
}

impl<'a> Expander<'a> {
    pub fn new(flow: &'a Flow, store: &'a Store, out: &'a mut Expansions) -> Self {
        out.states.clear();
        out.choices.clear();
        out.branches.clear();
        out.rewards.clear();
        out.words.clear();
        out.targets.clear();
        out.trails.clear();
        out.stop = None;
        Self { flow, store, out, earned: Vec::new(), trail: Trail::new(), linear: None }
    }

    /// Expands states until one of them fails.
    pub fn expand_all(
        mut self,
        workspace: &mut Workspace<'a>,
        plans: Option<&Plans>,
        states: &[(StateId, f64)],
    ) {
        let store = self.store;
        let groups = states.chunks(GROUP).map(|group| group.iter().map(|state| state.0));
        let mut states = groups.inspect(|group| store.preload(group.clone())).flatten();
        let stop = states.try_for_each(|state| {
            let words = self.store.get(state);
            if plans
                .is_some_and(|plans| plans.expand(words, workspace.tables, self.store, self.out))
            {
                return Ok(workspace.fuel.charge(STATEMENT_WORK)?);
            }
            self.expand(workspace, words)
        });
        self.out.stop = stop.err();
        if self.out.branches.len() >= GROUP {
            self.out.look_up(store);
        }
    }

    /// Like [`Self::expand`], and tells whether the result is linear in its belief.
    pub fn probe(mut self, workspace: &mut Workspace<'a>, words: &[u32]) -> bool {
        self.linear = Some(true);
        // With longer weights the run must not be cut short either, or the plan would differ from it.
        let linear = self.expand(workspace, words).is_ok()
            && self.linear == Some(true)
            && workspace.effort() < EFFORT >> 8;
        self.out.look_up(self.store);
        linear
    }

    /// Notes that the statement at a location is run.
    #[inline]
    fn visit(&mut self, location: Location) {
        if let Some(linear) = &mut self.linear {
            *linear &= !self.flow.needs_belief(location);
        }
    }

    /// Expands a state that need not be stored.
    pub fn expand(&mut self, workspace: &mut Workspace<'a>, words: &[u32]) -> Result<(), Stop> {
        let mut run =
            Configuration { location: Location(words[0]), belief: workspace.decode(&words[1..]) };
        self.earned.clear();
        self.trail.clear();
        let mut choose = None;
        if run.location.is_final() {
            self.visit(run.location);
            for (query, post) in self.flow.posts().filter(|_| run.location == Location::EXIT) {
                workspace.fuel.charge(STATEMENT_WORK)?;
                let (numerator, denominator) =
                    workspace.amount((&post.item, post.span), &run.belief, Fault::NegativePost)?;
                self.out.rewards.push((query, numerator, denominator));
            }
            self.end_choice(None);
        } else {
            match self.advance(workspace, &mut run, true)? {
                Pause::Choose(options) => {
                    choose = Some(run.location);
                    let (shared, passed) = (self.earned.len(), self.trail.len());
                    for (option, (_, edge)) in options.iter().enumerate() {
                        self.record(passed, run.location, || Action::Take { option, next: 0 });
                        self.earned.truncate(shared);
                        let mut run = run.clone();
                        run.location = workspace.cross(edge, &mut run.belief)?;
                        let halt = self.advance(workspace, &mut run, false)?;
                        self.choice(workspace, run, halt)?;
                    }
                }
                halt => self.choice(workspace, run, halt)?,
            }
        }
        self.out.states.push(Expanded { choices: self.out.choices.len(), choose });
        Ok(())
    }

    fn choice(
        &mut self,
        workspace: &mut Workspace<'a>,
        run: Configuration,
        halt: Pause<'a>,
    ) -> Result<(), Stop> {
        let mut observe = None;
        if let Pause::Observe(prepared) = halt {
            observe = Some(prepared.observe());
            let (first, certain) = (self.out.branches.len(), self.earned.len());
            let passed = self.trail.len();
            workspace.branch(&prepared, run.belief, |workspace, seen, weight, belief| {
                self.record(passed, prepared.observe(), || Action::Observe(vec![(seen, 0)]));
                let (mut run, before) =
                    (Configuration { location: prepared.next(), belief }, self.earned.len());
                self.advance(workspace, &mut run, false)?;
                self.earned[before..]
                    .iter_mut()
                    .for_each(|(_, amount)| *amount = &*amount * &weight);
                self.emit(workspace, &run, weight, seen)
            })?;
            let branches = &mut self.out.branches[first..];
            let total: UBig = branches.iter().map(|branch| &branch.weight).sum();
            branches
                .iter_mut()
                .for_each(|branch| branch.chance = Bounds::big_ratio(&branch.weight, &total).upper);
            self.earned[certain..].iter_mut().for_each(|(_, amount)| *amount = &*amount / &total);
        } else {
            self.emit(workspace, &run, UBig::ONE, 0)?;
        }
        for query in 0..self.flow.program.queries.len() {
            let mut amounts =
                self.earned.iter().filter(|entry| entry.0 == query).map(|entry| &entry.1);
            if let Some(first) = amounts.next() {
                let budget = workspace.fuel.budget;
                let sum = amounts
                    .try_fold(first.clone(), |sum, amount| lowest_terms(sum + amount, budget))?;
                let (numerator, denominator) = sum.into_parts();
                self.out.rewards.push((query, numerator.into_parts().1, denominator));
            }
        }
        self.end_choice(observe);
        Ok(())
    }

    /// Continues the trail from its first `passed` nodes.
    #[inline]
    fn record(&mut self, passed: usize, at: Location, action: impl FnOnce() -> Action) {
        if self.out.traced.contains(at.index()) {
            self.trail.truncate(passed);
            self.trail.push(Node::new(at, action()));
        }
    }

    #[inline]
    fn end_choice(&mut self, observe: Option<Location>) {
        self.out.choices.push(Choice {
            branches: self.out.branches.len(),
            rewards: self.out.rewards.len(),
            observe,
        });
    }

    fn emit(
        &mut self,
        workspace: &mut Workspace<'a>,
        run: &Configuration,
        weight: UBig,
        seen: u64,
    ) -> Result<(), Stop> {
        let words = &mut self.out.words;
        let start = words.len();
        words.push(run.location.0);
        workspace.encode(&run.belief, words)?;
        workspace.fuel.charge(words.len() - start)?;
        let target = Target::new(self.store, words, start);
        self.out.branches.push(Branch { target, weight, chance: 1.0, seen });
        self.out.trails.extend((!self.out.traced.is_empty()).then(|| self.trail.clone()));
        Ok(())
    }

    /// Runs on until the run ends, starts a round of a loop, or is about to branch.
    fn advance(
        &mut self,
        workspace: &mut Workspace<'a>,
        run: &mut Configuration,
        mut first: bool,
    ) -> Result<Pause<'a>, Stop> {
        let start = workspace.effort();
        loop {
            let (node, effort) = (&self.flow[run.location], workspace.effort());
            workspace.fuel.charge(STATEMENT_WORK)?;
            let arrived = !std::mem::take(&mut first);
            if arrived && effort - start > EFFORT {
                return Ok(Pause::State);
            }
            run.location = match &node.instruction {
                Instruction::Exit | Instruction::Diverge => return Ok(Pause::State),
                Instruction::Choose { options } => return Ok(Pause::Choose(options)),
                Instruction::Sample { .. } | Instruction::Observe { .. } => {
                    let prepared = workspace.prepare(run.location, &run.belief)?;
                    if prepared.branches() {
                        return Ok(Pause::Observe(prepared));
                    }
                    if let Some(seen) = prepared.certain() {
                        self.record(self.trail.len(), prepared.observe(), || {
                            Action::Observe(vec![(seen, 0)])
                        });
                    }
                    workspace.make(&prepared, &mut run.belief)?;
                    prepared.next()
                }
                instruction => {
                    self.visit(run.location);
                    let edge = self.plain(workspace, instruction, node.span, run)?;
                    if let Instruction::Branch { then, .. } = instruction {
                        let holds = then.to == edge.to;
                        // Only a run that goes round again can close a cycle. One that leaves needs no state here.
                        if arrived && holds && node.loop_head.is_some() {
                            return Ok(Pause::State);
                        }
                        self.record(self.trail.len(), run.location, || Action::Decide {
                            holds,
                            next: 0,
                        });
                    }
                    workspace.cross(edge, &mut run.belief)?
                }
            };
        }
    }

    /// Runs an assignment, a branch or a reward.
    fn plain(
        &mut self,
        workspace: &mut Workspace<'a>,
        instruction: &'a Instruction,
        span: Span,
        run: &mut Configuration,
    ) -> Result<&'a Edge, Stop> {
        Ok(match instruction {
            Instruction::Assign { target, value, next } => {
                run.belief.evaluate(self.flow, (*target, value), span)?;
                next
            }
            Instruction::Branch { guard, then, otherwise } => {
                if workspace.holds(guard, span, &run.belief)? { then } else { otherwise }
            }
            Instruction::Reward { queries, amount, next } => {
                let (numerator, denominator) =
                    workspace.amount((amount, span), &run.belief, Fault::NegativeReward)?;
                let number = || Quantity::number(fraction(&numerator, &denominator));
                self.record(self.trail.len(), run.location, || Action::Earn {
                    amount: number(),
                    next: 0,
                });
                if !numerator.is_zero() {
                    let amount = Relaxed::from_parts(numerator.into(), denominator);
                    self.earned.extend(queries.iter().map(|&query| (query, amount.clone())));
                }
                next
            }
            _ => unreachable!("the caller handles the other instructions"),
        })
    }
}
