//! What a report shows of one point beside its answers. The chances here are estimates, not bounds.
//!
//! The program is unfolded anew, so the overview is the same whichever engine gave the answers.

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use hashbrown::HashSet;

use super::Instance;
use super::controller::FoldedController;
use super::mc::Point;
use super::solve::{History, record};
use crate::base::budget::{Budget, GRACE};
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::engines::fold;
use crate::engines::interface::Task;
use crate::engines::scheduler::{Analysis, Answer, Engine, Options};
use crate::engines::unfold::{Extent, PolicySearch, Unfolding};
use crate::lang::controller::Action;
use crate::lang::core::VarId;
use crate::lang::core::walk::Reads;
use crate::mdp::solve;
use crate::mdp::solve::Objective;
use crate::mdp::{ChoiceId, StateId};
use crate::semantics::flow::{Flow, Instruction, Location};

/// The most time for one phase, such as unfolding or solving.
const PHASE: Duration = Duration::from_secs(4);
/// The unfolding has twice as many states as the first answer needed, within this range.
const STATES: std::ops::RangeInclusive<usize> = 16_000..=250_000;
const FINAL_BELIEFS: usize = 8;
/// The work allowed for describing final beliefs. A belief costs its number of weights, plus 100.
const DESCRIBING: usize = 100_000;
const GRAPH_STATES: usize = 12;
const CONTROLLER_NODES: usize = 120;

pub(crate) struct Overview<'a> {
    pub point: &'a Point,
    pub history: History,
    pub beliefs: Option<Beliefs>,
    pub controller: Option<FoldedController>,
}

/// The likely beliefs, under the best controller for the first answer.
pub(crate) struct Beliefs {
    /// The number of states that were looked at, unless that is all of them.
    pub among: Option<usize>,
    /// The likeliest final beliefs.
    pub endings: Vec<FinalBelief>,
    /// The chance of all the other final beliefs.
    pub others: f64,
    /// The states that are visited most, the initial one first.
    pub graph: Vec<State>,
}

pub(crate) struct FinalBelief {
    pub chance: f64,
    /// A line for each independent part of the belief.
    pub lines: Vec<String>,
}

/// A state of the belief graph.
pub(crate) struct State {
    pub place: Place,
    /// The belief, a line for each part.
    pub belief: Vec<String>,
    /// The option of a `choose` that is taken here.
    pub option: Option<String>,
    pub successors: Vec<Successor>,
}

pub(crate) struct Successor {
    /// The value that is observed on the way.
    pub seen: Option<String>,
    pub chance: f64,
    /// The index of the next state in [`Beliefs::graph`], or the length of that list if the state is left out.
    pub to: usize,
}

pub(crate) enum Place {
    Start,
    Line(usize),
    /// A state on this line that was not expanded.
    Frontier(usize),
    End,
    Divergence,
}

/// The overview of the middle one of the points that were solved.
pub(crate) fn overview<'a>(
    instance: &Instance,
    points: &'a [Point],
    options: &Options,
    budget: &Budget,
) -> Option<Overview<'a>> {
    // With actual values there is no overview: its chances would be those of the believed world.
    // After a synthesis they would be those of another controller.
    let is_synthesised = points.iter().any(|point| point.synthesis.is_some());
    if instance.settings.has_actual() || instance.queries.has_when() || is_synthesised {
        return None;
    }
    let answered = points
        .iter()
        .enumerate()
        .filter(|(_, it)| it.answers().iter().any(|answer| answer.states > 0));
    let answered: Vec<_> = answered.collect();
    let &(index, point) = answered.get(answered.len().saturating_sub(1) / 2)?;
    let flow = Flow::new(instance.core_at(index).ok()?);
    let late = LazyCell::new(|| budget.grace(GRACE).with_memory(u64::MAX));
    let phase = &|| match budget.check() {
        Ok(()) if budget.remaining().is_none_or(|left| left > GRACE) => {
            budget.clone().with_timeout(PHASE)
        }
        _ => late.clone().with_timeout(GRACE / 3),
    };
    // Keeping more variables alive can bring back a faulty statement that the queries never needed.
    let beliefs = [world_variables(&flow), Vec::new()].into_iter().find_map(|kept| {
        let flow = flow.also_keeping(&kept);
        beliefs(&flow, kept, point.answers().first()?, options, phase)
    });
    let folded = point.answers().iter().any(|answer| answer.engine == Engine::Fold);
    let controller = folded.then(|| fold::controller(&flow, CONTROLLER_NODES, &phase()).ok());
    // A controller that decides no guard only repeats the program.
    let controller = controller
        .flatten()
        .filter(|it| it.nodes.iter().any(|node| matches!(node.action, Action::Decide { .. })));
    Some(Overview {
        point,
        history: extended_history(&flow, &point.history, options, &phase()),
        beliefs,
        controller: controller.map(|controller| FoldedController::new(controller, flow)),
    })
}

/// The history with bounds from smaller models put in front. An analysis starts with about a hundred states,
/// which would leave the start of the chart empty.
fn extended_history(flow: &Flow, later: &History, options: &Options, budget: &Budget) -> History {
    let first =
        later.first().filter(|_| options.engine != Engine::Fold).map_or(0, |round| round.states);
    let sizes = std::iter::successors(Some(2), |size| Some(size + size / 2));
    let sizes = sizes.take_while(|&size| size < first && budget.check().is_ok());
    let earlier = sizes.map_while(|size| {
        let (max_states, engine) = (Some(size), Engine::Unfold);
        let options = Options { max_states, engine, exact: false, ..options.clone() };
        record(&mut Analysis::new(flow, &options).with_invariants(flow), budget).ok()
    });
    let mut history: History = earlier.flatten().collect();
    history.extend_from_slice(later);
    // Each analysis starts afresh, but what an earlier one showed still holds.
    for at in 1..history.len() {
        let known =
            history[at - 1].bounds.iter().zip(&history[at].bounds).map(|(old, new)| old.meet(*new));
        history[at].bounds = known.collect();
    }
    history.dedup_by(|next, last| next.bounds == last.bounds);
    history
}

/// The hidden variables that matter to the queries, except readings that are observed and then forgotten.
pub(super) fn world_variables(flow: &Flow) -> Vec<VarId> {
    let lasting = flow.nodes.iter().filter_map(|node| match &node.instruction {
        Instruction::Sample { target, next, .. } => match &flow[next.to].instruction {
            Instruction::Observe { next, .. } if next.dead.contains(target) => None,
            _ => Some(*target),
        },
        _ => None,
    });
    lasting.collect()
}

fn beliefs(
    flow: &Flow,
    mut shown: Vec<VarId>,
    answer: &Answer,
    options: &Options,
    phase: &dyn Fn() -> Budget,
) -> Option<Beliefs> {
    let most = answer.states.saturating_mul(2).clamp(*STATES.start(), *STATES.end());
    let mut unfolding = Unfolding::new(flow, Extent::default());
    // Unfolding gets half of a phase, so that a whole one is enough to solve what it has built.
    let growing = phase();
    let half = growing.remaining().unwrap_or(PHASE) / 2;
    if let Err(Stop::Error(_)) = unfolding.grow(most, &growing.with_timeout(half)) {
        return None;
    }
    let mdp = unfolding.mdp();
    let choices = choices(&unfolding, answer.objective, options, &phase())?;
    let visits = solve::visits(mdp, &choices, &phase());
    flow.posts().for_each(|(_, post)| shown.extend(post.item.reads()));
    shown.sort_unstable();
    shown.dedup();
    let chain = InducedChain { unfolding: &unfolding, choices, visits, shown };
    let ((endings, others), drawn) = (chain.endings(), chain.most_visited());
    let leaves = |state: StateId| mdp.is_frontier(state) && chain.visits[state.index()] > 0.0;
    Some(Beliefs {
        among: mdp.states().any(leaves).then_some(mdp.state_count()),
        endings,
        others,
        graph: drawn.iter().map(|&state| chain.state(state, &drawn)).collect(),
    })
}

/// A choice for each expanded state: the best for the first query, if there is an objective.
pub(super) fn choices(
    unfolding: &Unfolding<'_>,
    objective: Option<Objective>,
    options: &Options,
    budget: &Budget,
) -> Option<Vec<Option<ChoiceId>>> {
    let (mdp, options) = (unfolding.mdp(), Options { objective, ..options.clone() });
    if objective.is_none() {
        return Some(mdp.states().map(|state| mdp.choices(state).next()).collect());
    }
    Some(
        PolicySearch::new(&Task::new(unfolding.flow(), &options))
            .choices(unfolding, &|_| Bounds::UNKNOWN, budget)
            .ok()?
            .choices,
    )
}

/// The Markov chain that one choice for each state induces on an unfolding.
struct InducedChain<'a> {
    unfolding: &'a Unfolding<'a>,
    choices: Vec<Option<ChoiceId>>,
    /// The expected number of visits to each state.
    visits: Vec<f64>,
    /// The variables that are alive at the end. Elsewhere, a 0 cannot be told from a dead variable.
    shown: Vec<VarId>,
}

impl InducedChain<'_> {
    fn describe(&self, state: StateId, values: usize) -> Vec<String> {
        let mut belief = self.unfolding.belief(state);
        if self.unfolding.location(state) == Location::EXIT {
            let uncertain: HashSet<_> =
                belief.factors.iter().flat_map(|factor| &factor.variables).collect();
            let certain = self.shown.iter().filter(|variable| !uncertain.contains(variable));
            belief.known = certain.map(|&variable| (variable, belief.value(variable))).collect();
        }
        belief.describe(self.unfolding.flow(), values)
    }

    /// The likeliest final beliefs and the chance of the others. Those that print alike count as one.
    fn endings(&self) -> (Vec<FinalBelief>, f64) {
        let unfolding = self.unfolding;
        let ends = unfolding.mdp().states().filter(|&it| unfolding.location(it) == Location::EXIT);
        let mut ends: Vec<_> = ends
            .map(|state| (self.visits[state.index()], state))
            .filter(|&(chance, _)| chance > 0.0)
            .collect();
        ends.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        let (mut endings, mut others, mut work) = (Vec::<FinalBelief>::new(), 0.0, 0);
        for (chance, state) in ends {
            if work > DESCRIBING {
                others += chance;
                continue;
            }
            let factors = unfolding.belief(state).factors;
            work += 100 + factors.iter().map(|factor| factor.weights.len()).sum::<usize>();
            let lines = self.describe(state, 6);
            match endings.iter_mut().find(|ending| ending.lines == lines) {
                Some(ending) => ending.chance += chance,
                None => endings.push(FinalBelief { chance, lines }),
            }
        }
        endings.sort_by(|a, b| b.chance.total_cmp(&a.chance));
        others +=
            endings.drain(FINAL_BELIEFS.min(endings.len())..).map(|it| it.chance).sum::<f64>();
        (endings, others)
    }

    /// The states that are visited most, each after one that leads to it.
    fn most_visited(&self) -> Vec<StateId> {
        let (mut states, mut next) =
            (Vec::new(), BinaryHeap::from([(0, Reverse(StateId::INITIAL))]));
        while states.len() < GRAPH_STATES
            && let Some((_, Reverse(state))) = next.pop()
        {
            if !states.contains(&state) {
                states.push(state);
                let choice = self.choices[state.index()];
                let targets = choice.iter().flat_map(|&it| self.unfolding.mdp().targets(it));
                // Doubles that are not negative are ordered like their bits.
                next.extend(targets.map(|&it| (self.visits[it.index()].to_bits(), Reverse(it))));
            }
        }
        states
    }

    fn state(&self, state: StateId, drawn: &[StateId]) -> State {
        let (unfolding, taken) = (self.unfolding, self.choices[state.index()]);
        let (mdp, location) = (unfolding.mdp(), unfolding.location(state));
        let place = match unfolding.flow().line(location) {
            Some(line) if taken.is_none() => Place::Frontier(line),
            Some(_) if state == StateId::INITIAL => Place::Start,
            Some(line) => Place::Line(line),
            None if location == Location::EXIT => Place::End,
            None => Place::Divergence,
        };
        let choice = mdp
            .choices(state)
            .zip(unfolding.labels(state))
            .find(|(choice, _)| Some(*choice) == taken);
        let successors = choice.iter().flat_map(|(choice, label)| {
            mdp.probabilities(*choice).enumerate().map(|(at, (target, chance))| {
                let to = drawn.iter().position(|&it| it == target).unwrap_or(drawn.len());
                Successor { seen: label.seen.get(at).cloned(), chance: chance.upper, to }
            })
        });
        let option = choice.as_ref().and_then(|(_, label)| label.option.map(str::to_owned));
        State { place, belief: self.describe(state, 3), option, successors: successors.collect() }
    }
}
