//! The program as a switched linear system on beliefs that are not normalised.
//!
//! A mode is a location, the values of the observable variables, and the possible hidden states. Linear
//! tests on the belief select one of its choices, and a choice has a matrix for each observation.
//! All of it is exact. A mode is compiled when an engine first needs it.

pub(crate) mod cone;
mod digits;
mod pieces;
mod support;
pub(crate) mod transfer;
mod walk;

use dashu_int::UBig;
use dashu_ratio::RBig;
use fixedbitset::FixedBitSet;
use hashbrown::{HashMap, HashSet};
use petgraph::graph::NodeIndex;
use petgraph::visit::{Dfs, Reversed};

use self::cone::{Form, Test};
use self::pieces::{Linear, Piece, Pieces, pieces};
pub(crate) use self::support::Valuation;
use self::support::{Lumps, Place};
use self::transfer::{Summand, Transfer};
use self::walk::{RunMatrix, Walk};
use crate::base::diagnostic::Diagnostic;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::lang::core::faults::Fault;
use crate::lang::core::range::ValueRange;
use crate::lang::core::{Quantity, VarId};
use crate::semantics::bounds::interval;
use crate::semantics::flow::linear::Dependence;
use crate::semantics::flow::ranges::Ranges;
use crate::semantics::flow::{Edge, Flow, Instruction, Location};

/// The most words of memory that the modes may take, roughly.
const WORDS: usize = 30_000_000;
/// A variable with no known bound may take this many values before its modes are taken to be infinitely many.
const VALUES: usize = 512;
/// The most modes of one place that keep the lumps that they were found with. Later ones refine the lumps of the last.
const SPECIAL: usize = 4;
/// How many ancestors of a mode are searched for the same place, which would show a loop.
const ANCESTORS: usize = 32;
/// The most choices of a mode, so that a set of them fits in a machine word.
const CHOICES: usize = 64;

/// Why a choice has no moves.
#[derive(Clone, Debug)]
pub(crate) enum Obstacle {
    /// A run that takes the choice meets a run-time error.
    Fault(Diagnostic),
    /// The choice cannot be compiled, for this reason.
    Unsupported(String),
    /// Compiling ran out of fuel or budget. This is never stored in a mode, so that compiling can be tried again.
    Stop(Stop<Spent>),
}

impl From<Diagnostic> for Obstacle {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Fault(diagnostic)
    }
}

impl From<Stop<Spent>> for Obstacle {
    fn from(stop: Stop<Spent>) -> Self {
        Self::Stop(stop)
    }
}

/// What distinguishes a choice from the others of its mode.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Decision {
    /// There is nothing to decide.
    Pass,
    Guard(bool),
    /// An option of `choose`.
    Option(usize),
    /// A reward, or the posts, by query.
    Earn(Vec<(usize, Linear)>),
}

/// One way to go on from a mode: a side of a guard, an option of `choose`, or a linear piece of an amount.
pub(crate) struct Choice {
    /// A belief takes the choice if it passes all the tests of one case.
    pub cases: Vec<Vec<Test>>,
    pub decision: Decision,
    pub obstacle: Option<Obstacle>,
    /// The `observe` on the way to the next modes, if there is one.
    pub observe: Option<ObserveSite>,
    /// What is earned up to the next modes, by query.
    pub earned: Vec<(usize, Linear)>,
    /// Its indices in [`Mode::moves`].
    pub moves: std::ops::Range<usize>,
}

/// An `observe` statement, and the observable variables just before it runs.
pub(crate) struct ObserveSite {
    pub location: Location,
    pub observables: Valuation,
}

impl Choice {
    fn new(tests: Vec<Test>, decision: Decision, first_move: usize) -> Self {
        let (cases, moves) = (vec![tests], first_move..first_move);
        Self { cases, decision, obstacle: None, observe: None, earned: Vec::new(), moves }
    }
}

/// The transition to the next mode under one observation.
pub(crate) struct Move {
    pub choice: usize,
    pub seen: Option<u64>,
    pub target: usize,
    pub transfer: Transfer,
}

pub(crate) struct Mode {
    pub place: Place,
    pub lumps: Lumps,
    /// Whether the choices are the options of a `choose`.
    pub chooses: bool,
    pub forms: Vec<Form>,
    /// Empty until the mode is compiled.
    pub choices: Vec<Choice>,
    pub moves: Vec<Move>,
    /// The mode that first led here.
    parent: Option<usize>,
}

/// The modes found so far. Mode 0 is the start of the program, with one belief.
pub(crate) struct Modes<'a> {
    pub flow: &'a Flow,
    list: Vec<Mode>,
    by_place: HashMap<Place, Vec<usize>>,
    /// The locations where a decision may depend on the belief, or the run ends.
    stops: FixedBitSet,
    /// The locations from which a decision that depends on the belief can be reached. At the others, each hidden state
    /// gets a mode of its own.
    belief_matters: FixedBitSet,
    values: HashMap<VarId, HashSet<u64>>,
    ranges: Option<Ranges<'a>>,
    words: usize,
}

impl std::ops::Index<usize> for Modes<'_> {
    type Output = Mode;

    fn index(&self, mode: usize) -> &Mode {
        &self.list[mode]
    }
}

impl<'a> Modes<'a> {
    /// With `throughout`, modes track the belief even where no later decision depends on it.
    pub fn new(flow: &'a Flow, throughout: bool) -> Self {
        let mut stops = FixedBitSet::with_capacity(flow.nodes.len());
        stops.extend(flow.locations().filter(|&at| decides(flow, at)).map(Location::index));
        let graph = flow.graph();
        let mut search = Dfs::empty(Reversed(&graph));
        let mut ranges = None;
        let reads_belief =
            |&at: &Location| stops[at.index()] || may_be_negative(flow, at, &mut ranges);
        search
            .stack
            .extend(flow.locations().filter(reads_belief).map(|at| NodeIndex::new(at.index())));
        while search.next(Reversed(&graph)).is_some() {}
        let mut belief_matters = FixedBitSet::with_capacity(flow.nodes.len());
        belief_matters.extend(search.discovered.ones());
        if throughout {
            belief_matters.insert_range(..);
        }
        stops.extend([Location::EXIT.index(), Location::DIVERGE.index()]);
        let (list, by_place, values) = Default::default();
        let mut modes =
            Self { flow, list, by_place, stops, belief_matters, values, ranges, words: 0 };
        let (observables, states) = (Valuation::default(), vec![Valuation::default()]);
        let lumps = Lumps::new(std::iter::once(((), RBig::ONE)));
        modes.add(Place { location: flow.entry, observables, states }, lumps, None);
        modes
    }

    pub fn len(&self) -> usize {
        self.list.len()
    }

    /// Tells the user that an engine cannot decide the test at a location.
    pub fn undecided(&self, location: Location) -> String {
        let test = self
            .flow
            .line(location)
            .map_or("the post".to_owned(), |line| format!("the test on line {line}"));
        format!("beliefs come close to the threshold of {test}, and cannot yet be told apart there")
    }

    /// Adds a mode that has a single belief: the one with the masses `point` in another mode.
    pub fn single(&mut self, mode: usize, point: &[UBig]) -> usize {
        self.add(self[mode].place.clone(), self[mode].lumps.at(point), None)
    }

    pub fn compile(&mut self, mode: usize, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        if !self[mode].choices.is_empty() {
            return Ok(());
        }
        let (mut forms, mut moves) = (Vec::new(), Vec::<Move>::new());
        let decisions = match self.admit(mode) {
            Ok(()) => self.decisions(mode, &mut forms, fuel)?,
            Err(reason) => vec![(Vec::new(), Err(Obstacle::Unsupported(reason)))],
        };
        let mut choices = Vec::<Choice>::with_capacity(decisions.len());
        for (tests, decision) in decisions {
            fuel.spend(100 * self[mode].place.states.len())?;
            let same = |choice: &&mut Choice| {
                choice.decision != Decision::Pass
                    && decision.as_ref().is_ok_and(|it| *it == choice.decision)
            };
            if let Some(choice) = choices.iter_mut().find(same) {
                choice.cases.push(tests);
                continue;
            }
            let kind = decision.as_ref().map_or(Decision::Pass, Decision::clone);
            let mut choice = Choice::new(tests, kind, moves.len());
            match decision.and_then(|_| self.follow(mode, (choices.len(), &mut choice), fuel)) {
                Ok(more) if moves.is_empty() => moves = more,
                Ok(more) => moves.extend(more),
                Err(Obstacle::Stop(stop)) => return Err(stop),
                Err(obstacle) => choice.obstacle = Some(obstacle),
            }
            choice.moves.end = moves.len();
            choices.push(choice);
        }
        if choices.len() > CHOICES {
            let reason = format!("a statement has more than {CHOICES} ways to go on");
            (choices, moves) = (vec![Choice::new(Vec::new(), Decision::Pass, 0)], Vec::new());
            choices[0].obstacle = Some(Obstacle::Unsupported(reason));
        }
        let longest =
            digits::longest_belief(moves.iter().map(|each| each.transfer.entries.len()).sum());
        moves.iter_mut().for_each(|each| each.transfer.longest = longest);
        let weights = moves.iter().flat_map(|each| &each.transfer.entries);
        self.words += weights.map(|entry| 24 + entry.weight.as_words().len()).sum::<usize>();
        let mode = &mut self.list[mode];
        (mode.forms, mode.choices, mode.moves) = (forms, choices, moves);
        Ok(())
    }

    /// Fails if there seem to be infinitely many modes, or they take too much memory.
    fn admit(&mut self, mode: usize) -> Result<(), String> {
        let (flow, place) = (self.flow, &self.list[mode].place);
        let valuations = place.states.iter().chain([&place.observables]);
        for &(variable, value) in valuations.flat_map(|valuation| &valuation.0) {
            let values = self.values.entry(variable).or_default();
            let mut range = || {
                self.ranges.get_or_insert_with(|| Ranges::new(flow)).at(place.location, variable)
            };
            if values.len() < VALUES {
                values.insert(value);
            } else if !values.contains(&value) && !range().is_bounded() {
                return Err(format!("`{}` has no bound", flow.program.variable(variable).name));
            }
        }
        if self.words > WORDS { Err("the variables take too many values".into()) } else { Ok(()) }
    }

    fn decisions(
        &self,
        mode: usize,
        forms: &mut Vec<Form>,
        fuel: &mut Fuel,
    ) -> Result<Pieces<Decision>, Stop<Spent>> {
        let (flow, Mode { place, lumps, .. }) = (self.flow, &self[mode]);
        let node = &flow[place.location];
        if let Instruction::Choose { options } = &node.instruction {
            return Ok((0..options.len())
                .map(|at| (Vec::new(), Ok(Decision::Option(at))))
                .collect());
        }
        let read = |piece: &mut Piece| match &node.instruction {
            Instruction::Branch { guard, .. } if self.stops[place.location.index()] => {
                piece.guard(guard).map(Decision::Guard)
            }
            Instruction::Reward { queries, amount, .. } => {
                let amount = piece.amount(amount, node.span, Fault::NegativeReward)?;
                Ok(Decision::Earn(queries.iter().map(|&query| (query, amount.clone())).collect()))
            }
            Instruction::Exit => {
                let posts = flow.posts().map(|(query, post)| {
                    Ok((query, piece.amount(&post.item, post.span, Fault::NegativePost)?))
                });
                posts.collect::<Result<_, _>>().map(Decision::Earn)
            }
            _ => Ok(Decision::Pass),
        };
        pieces(flow, (place, lumps), forms, read, fuel)
    }

    /// Runs the program along a choice, records what it observes and earns, and returns its moves.
    fn follow(
        &mut self,
        mode: usize,
        (index, choice): (usize, &mut Choice),
        fuel: &mut Fuel,
    ) -> Result<Vec<Move>, Obstacle> {
        let Mode { place, lumps, .. } = &self[mode];
        let edges = self.flow[place.location].instruction.edges();
        let mut start = RunMatrix::start(place, lumps, fuel)?;
        let mut walk = Walk::new(self.flow, &self.stops, lumps.count, fuel);
        let edge: Option<&Edge> = match &choice.decision {
            Decision::Pass => None,
            Decision::Guard(holds) => Some(edges[usize::from(!holds)]),
            Decision::Option(option) => Some(edges[*option]),
            Decision::Earn(amounts) => {
                amounts.iter().for_each(|(query, amount)| walk.credit(*query, amount));
                edges.first().copied()
            }
        };
        if let Some(edge) = edge {
            start.cross(edge);
        }
        if !edges.is_empty() {
            walk.run(start)?;
        }
        let Walk { arrivals, observe, earned, .. } = walk;
        (choice.observe, choice.earned) = (observe, earned.into_iter().collect());
        let common = digits::common(arrivals.iter().map(|runs| &runs.denominator), 1, fuel)?;
        let mut moves = Vec::with_capacity(arrivals.len());
        for runs in arrivals {
            for runs in self.reveal(runs) {
                fuel.spend(100 + 100 * runs.masses.len())?;
                digits::charge(runs.masses.len(), common.as_words().len(), fuel)?;
                let (target, transfer) = self.arrive(mode, &runs, &common);
                // Finding the target takes several gcds for each of its shares, which are slow if those are long.
                let bottoms = self[target].lumps.parts.iter().map(|it| it.share.denominator());
                fuel.spend(bottoms.map(|it| 16 * (it.as_words().len() - 1)).sum())?;
                moves.push(Move { choice: index, seen: runs.seen, target, transfer });
            }
        }
        Ok(moves)
    }

    /// Where no decision depends on the belief any more, each hidden state gets a mode of its own.
    fn reveal(&self, mut runs: RunMatrix) -> Vec<RunMatrix> {
        if self.belief_matters[runs.location.index()] || runs.location.is_final() {
            return vec![runs];
        }
        let masses = std::mem::take(&mut runs.masses);
        let part = |row: &[_]| {
            let mut part = runs.clone();
            part.masses = row.to_vec();
            part
        };
        masses.chunk_by(|a, b| a.state == b.state).map(part).collect()
    }

    fn arrive(&mut self, from: usize, runs: &RunMatrix, denominator: &UBig) -> (usize, Transfer) {
        let states = runs.by_state().map(|row| row[0].state.clone()).collect();
        let place =
            Place { location: runs.location, observables: runs.observables.clone(), states };
        let lumps = runs.lumps();
        let resets = lumps.count == 1;
        let target = self.find(from, place, lumps);
        let (lumps, factor) = (&self[target].lumps, denominator / &runs.denominator);
        let entries = runs.by_state().zip(&lumps.parts).flat_map(|(row, part)| {
            row.iter().map(|mass| Summand {
                from: mass.source,
                to: part.lump,
                weight: &mass.weight * &factor,
            })
        });
        let size = (lumps.count, self[from].lumps.count);
        (target, Transfer::new(size, entries.collect(), denominator, resets))
    }

    /// Finds or adds a mode of the place that can represent every belief that `lumps` can.
    ///
    /// Odds that change in one round of a loop are likely to go on changing, so their lump is split at once. After the
    /// first [`SPECIAL`] modes of a place, each new one has more lumps than the last, so a place has few modes.
    fn find(&mut self, from: usize, place: Place, lumps: Lumps) -> usize {
        let known = self.by_place.get(&place).map_or(&[][..], Vec::as_slice);
        let fits = |&&mode: &&usize| {
            let own = &self[mode].lumps;
            own.count == own.parts.len()
                || (own.count >= lumps.count && own.join(&lumps).count == own.count)
        };
        if let Some(&mode) = known.iter().filter(fits).min_by_key(|&&mode| self[mode].lumps.count) {
            return mode;
        }
        let mut ancestors = std::iter::successors(Some(from), |&mode| self[mode].parent);
        let partner = match known.last() {
            Some(&last) if known.len() >= SPECIAL => Some(last),
            Some(_) => ancestors.by_ref().take(ANCESTORS).find(|mode| known.contains(mode)),
            None => None,
        };
        let lumps = partner.map(|mode| self[mode].lumps.join(&lumps)).unwrap_or(lumps);
        self.add(place, lumps, Some(from))
    }

    fn add(&mut self, place: Place, lumps: Lumps, parent: Option<usize>) -> usize {
        let shares = lumps.parts.iter().map(|part| 2 * part.share.denominator().as_words().len());
        let valuations = place.states.iter().chain([&place.observables]);
        self.words += 200 + shares.sum::<usize>();
        self.words += valuations.map(|valuation| 20 + 4 * valuation.0.len()).sum::<usize>();
        self.by_place.entry(place.clone()).or_default().push(self.list.len());
        let chooses = matches!(self.flow[place.location].instruction, Instruction::Choose { .. });
        let (forms, choices, moves) = Default::default();
        self.list.push(Mode { place, lumps, chooses, forms, choices, moves, parent });
        self.list.len() - 1
    }
}

/// Whether a location is a `choose`, or depends on the belief other than through a linear amount.
pub(crate) fn decides(flow: &Flow, location: Location) -> bool {
    flow.needs_belief(location) || matches!(flow[location].instruction, Instruction::Choose { .. })
}

/// Whether a linear amount may be negative in some hidden state. Whether that is an error depends on its expectation,
/// and so on the belief.
fn may_be_negative<'a>(
    flow: &'a Flow,
    location: Location,
    ranges: &mut Option<Ranges<'a>>,
) -> bool {
    let mut is_negative_somewhere = |amount: &Quantity| {
        let anywhere = || interval::quantity(amount, &|_| ValueRange::ANY);
        if flow.dependence(amount) != Dependence::Linear || anywhere().lower >= 0.0 {
            return false;
        }
        let ranges = ranges.get_or_insert_with(|| Ranges::new(flow));
        interval::quantity(amount, &|variable| ranges.at(location, variable)).lower < 0.0
    };
    match &flow[location].instruction {
        Instruction::Exit => flow.posts().any(|(_, post)| is_negative_somewhere(&post.item)),
        Instruction::Reward { amount, .. } => is_negative_somewhere(amount),
        _ => false,
    }
}
