//! Brings a program's POMDP into the form that Cassandra's format asks for.
//!
//! That form has one discount, the same actions everywhere, and observations that depend only on the action and the next
//! state. So runs that end go to a sink, an action that a state lacks stands for its first one, and a state is split by
//! the observation that leads to it where that is needed.
//!
//! The chances are doubles with a known relative error. Every tolerance here is relative too, so that a rare event keeps
//! its digits: a large reward can make it count as much as a likely one.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::{DefaultHashBuilder, HashMap};
use indexmap::IndexSet;

use super::discounted::too_hard;
use crate::base::budget::{Budget, Limit};
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::engines::points::{Compiler, JointAction, Observed, Pomdp, Taken};
use crate::semantics::flow::Instruction;

/// The most pairs of a state and an action.
const ROWS: usize = 1 << 22;
/// The greatest relative change that shortening a probability's decimals may make. In a large model, the proved bound
/// on the rounding error is far above the true error, and using it would discard good digits.
const MOST_ERROR: f64 = 1e-13;

/// A probability distribution, without the outcomes of probability 0.
type Law<K> = BTreeMap<K, f64>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum State {
    /// A state of the program's POMDP, with the observation that led to it if the state is split.
    Running {
        original: u32,
        seen: Option<usize>,
    },
    Sink,
}

/// The probability of a next state or of an observation, which `of` gives by its number.
pub(super) struct Chance {
    pub of: usize,
    pub chance: f64,
}

/// A name for each sequence of words, and `empty` for the empty one. Two names may be equal; the writer makes them differ.
fn names(sequences: &IndexSet<Vec<String>, DefaultHashBuilder>, empty: &str) -> Vec<String> {
    let name =
        |words: &Vec<String>| if words.is_empty() { empty.to_owned() } else { words.join("-") };
    if sequences.is_empty() { vec![empty.to_owned()] } else { sequences.iter().map(name).collect() }
}

/// The discount: the greatest probability, over all rows, that the run goes on. It is stored as itself or as its
/// complement, whichever is smaller, because only that one is accurate as a double.
#[derive(Clone, Copy)]
pub(super) enum Discount {
    GoesOn(f64),
    Stops(f64),
}

fn goes_on(pomdp: &Pomdp, row: usize) -> f64 {
    pomdp.transitions(row).iter().map(|step| step.chance).sum()
}

impl Discount {
    fn of(pomdp: &Pomdp, error: f64) -> Self {
        let rows = || pomdp.rows(0).end..pomdp.row_count();
        let least_stop = rows().map(|row| pomdp.stop(row)).fold(1.0, f64::min);
        match rows().map(|row| goes_on(pomdp, row)).fold(0.0, f64::max) {
            // Where every run ends after one choice, any discount will do.
            0.0 => Self::GoesOn(0.5),
            most if most < 0.5 => Self::GoesOn(shortest_near(most, error)),
            _ => Self::Stops(shortest_near(least_stop, error)),
        }
    }

    fn factor(self) -> f64 {
        match self {
            Self::GoesOn(chance) => chance,
            Self::Stops(chance) => 1.0 - chance,
        }
    }

    /// The probability that a row ends the run, given that the discount does not. It is a difference, and is taken as 0
    /// if it lies within the relative `error` of its terms.
    fn chance_of_sink(self, pomdp: &Pomdp, row: usize, error: f64) -> f64 {
        let (greater, less) = match self {
            Self::GoesOn(most) => (most, goes_on(pomdp, row)),
            Self::Stops(least) => (pomdp.stop(row), least),
        };
        let [chance, slack] = [greater - less, 3.0 * error * greater].map(|it| it / self.factor());
        shortest(Bounds { lower: chance - slack, upper: chance + slack })
    }
}

/// Reads the program's POMDP as a discounted one.
pub(super) struct Converter<'a> {
    compiler: &'a Compiler<'a>,
    /// The relative error of a chance that is computed here.
    error: f64,
    pub discount: Discount,
    /// Whether something is observed or earned before the first choice, or the run may end there. The file then needs
    /// an extra first step, and the later rewards are divided by the discount to make up for it.
    leads_in: bool,
    pub actions: Vec<String>,
    pub observations: Vec<String>,
    /// The file's action for each sequence of options.
    offered: HashMap<&'a JointAction, usize>,
    /// The file's observation for each observation of the program's POMDP.
    seen: HashMap<u32, usize>,
    /// The distribution of observations, for each action and next state. It is the same for every previous state,
    /// unless the next state is in `split`.
    sensing: HashMap<(usize, u32), Law<usize>>,
    /// The states whose observations depend on the previous state. Each gets a copy for each observation.
    split: BTreeSet<u32>,
}

impl<'a> Converter<'a> {
    pub fn new(compiler: &'a Compiler<'a>, budget: &Budget) -> Result<Self, Stop> {
        let (flow, pomdp) = (compiler.flow, &compiler.pomdp);
        let (mut actions, mut offered) = (IndexSet::default(), HashMap::new());
        let all = compiler.views.iter().flat_map(|view| &view.actions);
        for options in all.filter(|options| !options.is_empty()) {
            let names =
                options.iter().filter_map(|&Taken { at, option }| match &flow[at].instruction {
                    Instruction::Choose { options } => Some(options[option].0.clone()),
                    _ => None,
                });
            offered.insert(options, actions.insert_full(names.collect()).0);
        }
        if pomdp.state_count() * actions.len() > ROWS {
            return Err(too_hard("it has too many states and actions"));
        }

        let steps = (0..pomdp.row_count()).flat_map(|row| pomdp.transitions(row));
        let used: BTreeSet<u32> = steps.map(|step| step.observation).collect();
        let values = |observation: &u32| compiler.observations.values(*observation);
        // An `observe` that always sees the same value gives no information, so it is left out of the names. An example
        // is the coin of a discount, in the runs that go on.
        let mut shown = HashMap::<_, BTreeSet<u64>>::new();
        for Observed { at, value } in used.iter().flat_map(values) {
            shown.entry(at).or_default().insert(value);
        }
        let (mut observations, mut seen) = (IndexSet::default(), HashMap::new());
        for observation in &used {
            let telling = values(observation).into_iter().filter(|it| shown[&it.at].len() > 1);
            let parts = telling.map(|it| flow.show_seen(it.at, it.value)).collect();
            seen.insert(*observation, observations.insert_full(parts).0);
        }

        // A chance here is a quotient of two sums over a row.
        let longest = (0..pomdp.row_count()).map(|row| pomdp.transitions(row).len()).max();
        let error = MOST_ERROR.min(pomdp.error + (longest.unwrap_or(0) + 4) as f64 * f64::EPSILON);
        let (first, earned) = (pomdp.transitions(0), shortest(compiler.rewards[0][0]));
        let mut converter = Self {
            compiler,
            error,
            discount: Discount::of(pomdp, error),
            leads_in: earned != 0.0
                || pomdp.stop(0) > 0.0
                || first.iter().any(|step| step.observation != first[0].observation),
            actions: names(&actions, "wait"),
            observations: names(&observations, "nothing-"),
            offered,
            seen,
            sensing: HashMap::new(),
            split: BTreeSet::new(),
        };
        converter.find_sensing(budget)?;
        Ok(converter)
    }

    fn find_sensing(&mut self, budget: &Budget) -> Result<(), Limit> {
        for state in u32::from(!self.leads_in)..self.compiler.pomdp.state_count() as u32 {
            for action in 0..self.actions.len() {
                budget.check()?;
                for (target, mut law) in self.outcomes(state, action) {
                    let total: f64 = law.values().sum();
                    law.values_mut().for_each(|chance| *chance /= total);
                    let known = self.sensing.entry((action, target)).or_insert_with(|| law.clone());
                    let differ = |(a, b): (&f64, &f64)| (a - b).abs() > 4.0 * self.error * a;
                    if !known.keys().eq(law.keys()) || known.values().zip(law.values()).any(differ)
                    {
                        self.split.insert(target);
                    }
                }
            }
        }
        Ok(())
    }

    fn row(&self, state: u32, action: usize) -> usize {
        let mut own = self.compiler.view(state).actions.iter();
        self.compiler.pomdp.rows(state).start
            + own.position(|options| self.offered.get(options) == Some(&action)).unwrap_or(0)
    }

    /// For each next state, the chances of reaching it with each observation, given that the discount lets the run go on.
    fn outcomes(&self, state: u32, action: usize) -> BTreeMap<u32, Law<usize>> {
        let discount = if state == 0 { 1.0 } else { self.discount.factor() };
        let mut outcomes = BTreeMap::<u32, Law<usize>>::new();
        for step in self.compiler.pomdp.transitions(self.row(state, action)) {
            let law = outcomes.entry(step.target).or_default();
            *law.entry(self.seen[&step.observation]).or_default() += step.chance / discount;
        }
        outcomes
    }

    pub fn start(&self) -> Law<State> {
        let first = State::Running { original: 0, seen: None };
        if self.leads_in {
            return [(first, 1.0)].into();
        }
        self.next_states(first, 0)
    }

    pub fn next_states(&self, state: State, action: usize) -> Law<State> {
        let State::Running { original, .. } = state else { return [(State::Sink, 1.0)].into() };
        let (pomdp, mut law) = (&self.compiler.pomdp, Law::new());
        for (target, observations) in self.outcomes(original, action) {
            for (observation, chance) in observations {
                let seen = self.split.contains(&target).then_some(observation);
                *law.entry(State::Running { original: target, seen }).or_default() += chance;
            }
        }
        law.values_mut().for_each(|chance| *chance = shortest_near(*chance, self.error));
        let sink = match original {
            0 => shortest_near(pomdp.stop(0), self.error),
            _ => self.discount.chance_of_sink(pomdp, self.row(original, action), self.error),
        };
        law.extend((sink > 0.0).then_some((State::Sink, sink)));
        law
    }

    /// The distribution of observations when an action leads into a state. If it never does, any distribution will do.
    pub fn sensor(&self, action: usize, state: State) -> Vec<Chance> {
        match state {
            State::Running { seen: Some(seen), .. } => vec![Chance { of: seen, chance: 1.0 }],
            State::Running { original, .. }
                if let Some(law) = self.sensing.get(&(action, original)) =>
            {
                law.iter()
                    .map(|(&of, &chance)| Chance { of, chance: shortest_near(chance, self.error) })
                    .collect()
            }
            _ => vec![Chance { of: 0, chance: 1.0 }],
        }
    }

    pub fn reward(&self, state: State, action: usize) -> f64 {
        let State::Running { original, .. } = state else { return 0.0 };
        let Bounds { lower, upper } = self.compiler.rewards[0][self.row(original, action)];
        let discount = if self.leads_in && original > 0 { self.discount.factor() } else { 1.0 };
        shortest(Bounds { lower: lower / discount, upper: upper / discount })
    }
}

/// The number with the fewest digits within the bounds, so that 0.85 is not written as 0.8499999999999999.
fn shortest(Bounds { lower, upper }: Bounds) -> f64 {
    if lower <= 0.0 && 0.0 <= upper {
        return 0.0;
    }
    // With `fewest` digits, at most one number lies within the bounds. So if a shorter one does, rounding to `fewest`
    // digits finds it.
    let middle = lower.midpoint(upper);
    let fewest = ((middle.abs() / (upper - lower)).log10() - 1.0) as usize;
    let mut rounded = (fewest..16).filter_map(|digits| format!("{middle:.digits$e}").parse().ok());
    rounded.find(|it| (lower..=upper).contains(it)).unwrap_or(middle)
}

/// Like [`shortest`], for a positive number with a relative error.
fn shortest_near(number: f64, error: f64) -> f64 {
    shortest(Bounds { lower: number * (1.0 - error), upper: number * (1.0 + error) })
}
