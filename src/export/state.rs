//! The states of a model, whether beliefs or true states, and their captions and JSON fields.

use hashbrown::HashSet;
use pblimp_exporters::Fraction;
use serde::Serialize;
use serde_json::{Map, Value};

use super::fusion::liveness;
use super::product::Product;
use crate::engines::unfold::Unfolding;
use crate::lang::core::VarId;
use crate::mdp::{Mdp, StateId};
use crate::semantics::belief::{Belief, Factor};
use crate::semantics::flow::{Flow, Location};

/// The most values of a factor that a caption shows.
const CAPTION_VALUES: usize = 6;

pub(super) enum Space<'f> {
    Beliefs(Box<Unfolding<'f>>),
    States(Box<Product<'f>>),
}

impl Space<'_> {
    pub fn mdp(&self) -> &Mdp {
        match self {
            Self::Beliefs(unfolding) => unfolding.mdp(),
            Self::States(product) => &product.mdp,
        }
    }

    pub fn location(&self, state: StateId) -> Location {
        match self {
            Self::Beliefs(unfolding) => unfolding.location(state),
            Self::States(product) => product.location(state),
        }
    }

    /// The location of the `choose` that gives a state its choices, or else the exit.
    pub fn chooser(&self, state: StateId) -> Location {
        match self {
            _ if self.mdp().is_frontier(state) => Location::EXIT,
            Self::Beliefs(unfolding) => unfolding.choose(state).unwrap_or(Location::EXIT),
            Self::States(product) => product.chooses[state.index()],
        }
    }
}

#[derive(Serialize)]
struct Fields<'a> {
    at: &'a str,
    line: Option<usize>,
    observables: Value,
    #[serde(flatten)]
    unseen: Unseen<'a>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Unseen<'a> {
    Belief { belief: Vec<Joint<'a>> },
    State { hidden: Value, memory: Option<u64> },
}

#[derive(Serialize)]
struct Joint<'a> {
    variables: Vec<&'a str>,
    distribution: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    values: Vec<Value>,
    probability: String,
}

/// The members of a struct, as the JSON writer takes them.
pub(super) fn members(object: impl Serialize) -> Map<String, Value> {
    serde_json::to_value(object).and_then(serde_json::from_value).expect("a struct is an object")
}

/// Describes states by their live variables. A dead variable is stored as 0, so showing it would mislead.
pub(super) struct Describer<'a> {
    flow: &'a Flow,
    space: &'a Space<'a>,
    live: Vec<Vec<VarId>>,
}

impl<'a> Describer<'a> {
    pub fn new(flow: &'a Flow, space: &'a Space<'a>) -> Self {
        Self { flow, space, live: liveness(flow) }
    }

    pub fn caption(&self, state: StateId) -> Vec<String> {
        let (flow, location, belief) = (self.flow, self.space.location(state), self.belief(state));
        let place =
            flow.line(location).map_or(place(location).to_owned(), |at| format!("line {at}"));
        let known = belief.known.iter().map(|&(variable, value)| flow.show(variable, value));
        let factors = belief.factors.iter().map(|factor| factor.describe(flow, CAPTION_VALUES));
        let mut lines: Vec<_> = [place].into_iter().chain(known).chain(factors).collect();
        if let Space::States(product) = self.space {
            lines.extend(product.memory(state).map(|node| format!("memory {node}")));
            let seen = Some(product.seen(state)).filter(|&seen| seen != 0);
            lines.extend(seen.map(|seen| format!("last saw {seen}")));
        }
        lines
    }

    /// The members of a state's JSON object. An `Err` holds the name of a sink.
    pub fn fields(&self, state: Result<StateId, &'static str>) -> Map<String, Value> {
        let program = &self.flow.program;
        let Belief { known, mut factors } =
            state.map_or_else(|_| Belief::default(), |state| self.belief(state));
        let (hidden, observable): (Vec<_>, Vec<_>) =
            known.into_iter().partition(|&(variable, _)| program.variable(variable).hidden);
        let values = |known: Vec<(VarId, u64)>| {
            let entry = |(id, value)| (program.variable(id).name.clone(), self.value(id, value));
            known.into_iter().map(entry).collect::<Value>()
        };
        let unseen = if let Space::States(product) = self.space {
            Unseen::State {
                hidden: values(hidden),
                memory: state.ok().and_then(|state| product.memory(state)),
            }
        } else {
            factors.extend(hidden.into_iter().map(|(variable, value)| Factor {
                variables: vec![variable],
                cells: vec![value],
                weights: vec![1_u8.into()],
            }));
            factors.sort_by_key(|factor| factor.variables[0]);
            Unseen::Belief { belief: factors.iter().map(|factor| self.factor(factor)).collect() }
        };
        let location = state.map(|state| self.space.location(state));
        let (at, line) = (
            location.map_or_else(|sink| sink, place),
            location.ok().and_then(|at| self.flow.line(at)),
        );
        members(Fields { at, line, observables: values(observable), unseen })
    }

    /// What is observed on each branch of a choice.
    pub fn signals(&self, state: StateId, choice: usize) -> Vec<Value> {
        match self.space {
            _ if self.space.mdp().is_frontier(state) => Vec::new(),
            Space::Beliefs(unfolding) => unfolding
                .labels(state)
                .swap_remove(choice)
                .seen
                .into_iter()
                .map(number_or_symbol)
                .collect(),
            Space::States(product) => {
                let show = |(at, seen)| number_or_symbol(self.flow.show_seen(at, seen));
                product
                    .signals(state, choice)
                    .into_iter()
                    .map(|it| it.map_or(Value::Null, show))
                    .collect()
            }
        }
    }

    /// The belief of a state, with the live variables that are 0 among the known ones.
    fn belief(&self, state: StateId) -> Belief {
        let mut belief = match self.space {
            Space::Beliefs(unfolding) => unfolding.belief(state),
            Space::States(product) => {
                let values = (0..).map(VarId).zip(product.values(state).iter().copied());
                Belief { known: values.filter(|known| known.1 != 0).collect(), factors: Vec::new() }
            }
        };
        let uncertain = belief.factors.iter().flat_map(|factor| &factor.variables);
        let listed: HashSet<_> =
            uncertain.chain(belief.known.iter().map(|known| &known.0)).copied().collect();
        let zeros =
            self.live[self.space.location(state).index()].iter().filter(|it| !listed.contains(*it));
        belief.known.extend(zeros.map(|&variable| (variable, 0)));
        belief.known.sort_unstable();
        belief
    }

    fn factor(&self, factor: &Factor) -> Joint<'a> {
        let (program, total) = (&self.flow.program, factor.total());
        let rows = factor.rows().map(|(row, weight)| {
            let values =
                factor.variables.iter().zip(row).map(|(&id, &value)| self.value(id, value));
            let probability = Fraction::new(weight.clone(), total.clone()).reduced().to_string();
            Row { values: values.collect(), probability }
        });
        let names = factor.variables.iter().map(|&id| program.variable(id).name.as_str());
        Joint { variables: names.collect(), distribution: rows.collect() }
    }

    fn value(&self, variable: VarId, value: u64) -> Value {
        number_or_symbol(self.flow.program.show_variable(variable, value))
    }
}

fn number_or_symbol(text: String) -> Value {
    text.parse().map_or(Value::String(text), Value::Number)
}

fn place(location: Location) -> &'static str {
    match location {
        Location::EXIT => "exit",
        Location::DIVERGE => "diverged",
        _ => "statement",
    }
}
