//! What the writers need to know of a model.

use std::io;
use std::ops::RangeInclusive;

use serde_json::{Map, Value};

use crate::Fraction;

/// The type of a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A Markov chain: every state has one choice.
    Chain,
    /// A Markov decision process.
    Mdp,
    /// An MDP whose controller sees only each state's observation.
    Pomdp,
}

impl Kind {
    /// The word that PRISM and JANI use: `dtmc`, `mdp` or `pomdp`.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Chain => "dtmc",
            Self::Mdp => "mdp",
            Self::Pomdp => "pomdp",
        }
    }
}

/// All of a model but its states. Names must be ones that [`Names`](crate::Names) would give, except in a
/// [`Discounted`] model, whose writer makes a name of any text.
#[derive(Clone, Debug)]
pub struct Schema {
    /// The type of the model.
    pub kind: Kind,
    /// The names of actions. There is at least one.
    pub actions: Vec<String>,
    /// The names of labels.
    pub labels: Vec<String>,
    /// The names of reward structures.
    pub rewards: Vec<String>,
    /// Lines of any text, for the head of the file.
    pub comments: Vec<String>,
    /// The first members of a JSON document.
    pub fields: Map<String, Value>,
    /// What [`Format::Pomdp`](crate::Format::Pomdp) needs, and no other format can hold.
    pub discounted: Option<Discounted>,
}

/// The extra data of a POMDP whose objective is the optimal discounted total of its one reward structure.
///
/// Each of its states has a choice for every action, in their order. The observation is drawn from [`Model::sensor`].
/// Its probabilities may be rounded: the greatest of each distribution is taken as 1 minus the sum of the others.
#[derive(Clone, Debug)]
pub struct Discounted {
    /// The discount factor.
    pub discount: Fraction,
    /// Whether the least total is asked for, and not the greatest.
    pub has_costs: bool,
    /// The initial states, each once, with their probabilities.
    pub start: Vec<(usize, Fraction)>,
    /// The names of observations. There is at least one.
    pub observations: Vec<String>,
}

impl Schema {
    /// A schema with the one action `step`, and nothing else.
    pub fn new(kind: Kind) -> Self {
        let (labels, rewards, comments, fields, discounted) = Default::default();
        Self {
            kind,
            actions: vec!["step".to_owned()],
            labels,
            rewards,
            comments,
            fields,
            discounted,
        }
    }
}

/// One of the choices of a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    /// The state.
    pub state: usize,
    /// The place among that state's choices, from 0.
    pub index: usize,
}

/// A named integer that each state has, for use in properties.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variable {
    /// A name that [`Names`](crate::Names) would give, other than `s`, `o` and `is_LABEL`.
    pub name: String,
    /// The values that it may have.
    pub range: RangeInclusive<i32>,
}

/// An expected reward that a JANI file asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expectation {
    /// The name of the property.
    pub name: String,
    /// One of [`Schema::rewards`].
    pub structure: String,
    /// Whether the minimum is meant, and not the maximum. In a chain they are equal.
    pub minimum: bool,
    /// The reward is summed until all these labels have these truth values, or for ever if there are none.
    pub until: Vec<(String, bool)>,
}

/// A finite model whose initial state is number 0, unless it is [`Discounted`].
///
/// Writers ask more than once and in any order, so answers should be quick and must not change.
pub trait Model {
    /// The type and the names.
    fn schema(&self) -> &Schema;

    /// The number of states, at least 1.
    fn states(&self) -> usize;

    /// The number of choices of a state, at least 1.
    fn choices(&self, _state: usize) -> usize {
        1
    }

    /// A place in [`Schema::actions`]. The choices of a state have different actions, and states
    /// with the same observation have the same ones in the same order.
    fn action(&self, _choice: Choice) -> usize {
        0
    }

    /// The number of branches of a choice, at least 1.
    fn branches(&self, choice: Choice) -> usize;

    /// Where a branch leads. Two branches may lead to the same state.
    fn target(&self, choice: Choice, branch: usize) -> usize;

    /// The probability of a branch. Those of a choice are positive and add up to 1.
    fn probability(&self, choice: Choice, branch: usize) -> Fraction;

    /// What a choice earns in one of [`Schema::rewards`].
    fn reward(&self, _choice: Choice, _structure: usize) -> Fraction {
        Fraction::ZERO
    }

    /// Whether a state has one of [`Schema::labels`].
    fn has_label(&self, _state: usize, _label: usize) -> bool {
        false
    }

    /// What the controller of a POMDP sees of a state. Observations are numbered from 0, without gaps.
    fn observation(&self, _state: usize) -> usize {
        0
    }

    /// In a [`Discounted`] model, each observation that is possible when an action leads into a state, with its probability.
    fn sensor(&self, _action: usize, state: usize) -> Vec<(usize, Fraction)> {
        vec![(self.observation(state), Fraction::ONE)]
    }

    /// The variables of the states, for the formats that [`Format::has_variables`](crate::Format::has_variables).
    fn variables(&self) -> &[Variable] {
        &[]
    }

    /// The values of [`Self::variables`] in a state.
    fn valuation(&self, _state: usize) -> &[i32] {
        &[]
    }

    /// The properties that go into a JANI file.
    fn expectations(&self) -> Vec<Expectation> {
        Vec::new()
    }

    /// Lines of any text that tell a reader what a state stands for.
    fn caption(&self, _state: usize) -> Vec<String> {
        Vec::new()
    }

    /// More members for a state's JSON object.
    fn fields(&self, _state: usize) -> Map<String, Value> {
        Map::new()
    }

    /// What is seen on each branch of a choice, for JSON and DOT. It is empty if nothing is.
    fn signals(&self, _choice: Choice) -> Vec<Value> {
        Vec::new()
    }

    /// Lets the model stop a writer, by returning an error. It is called often during long work that writes nothing,
    /// where the output has no chance to fail.
    fn poll(&self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn choices_of(model: &impl Model, state: usize) -> impl Iterator<Item = Choice> {
    (0..model.choices(state)).map(move |index| Choice { state, index })
}

pub(crate) fn all_choices(model: &impl Model) -> impl Iterator<Item = Choice> {
    (0..model.states()).flat_map(|state| choices_of(model, state))
}

pub(crate) fn labels_of(model: &impl Model, state: usize) -> impl Iterator<Item = &str> {
    let labels = model.schema().labels.iter().enumerate();
    labels.filter(move |&(label, _)| model.has_label(state, label)).map(|(_, name)| name.as_str())
}

/// The structures in which a choice earns something, each with the amount in lowest terms.
pub(crate) fn earnings(
    model: &impl Model,
    choice: Choice,
) -> impl Iterator<Item = (&str, Fraction)> {
    let structures = model.schema().rewards.iter().enumerate();
    structures
        .map(move |(structure, name)| (name.as_str(), model.reward(choice, structure).reduced()))
        .filter(|(_, amount)| !amount.is_zero())
}

/// The structures in which no choice earns anything.
pub(crate) fn unearned(model: &impl Model) -> impl Iterator<Item = usize> {
    let is_unearned =
        |&structure: &usize| all_choices(model).all(|at| model.reward(at, structure).is_zero());
    (0..model.schema().rewards.len()).filter(is_unearned)
}

pub(crate) fn observation_count(model: &impl Model) -> usize {
    match model.schema().kind {
        Kind::Pomdp => {
            (0..model.states()).map(|state| model.observation(state) + 1).fold(0, Ord::max)
        }
        Kind::Chain | Kind::Mdp => 0,
    }
}
