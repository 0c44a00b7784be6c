//! The paper's belief semantics, as plainly as it can be written: whole valuations, plain fractions,
//! no slicing, no factors, no sharing. It takes exponential time, and the engines are tested against it.

use std::collections::BTreeMap;

use num_traits::{One, Zero};

use crate::check::tree::{
    Distribution, Guard, Program, Quantity, QueryKind, Statement, StatementKind, Value, VarId,
};
use crate::number::{Rational, natural};

pub(crate) type Belief = BTreeMap<Vec<u64>, Rational>;

/// What is left to do, last first.
#[derive(Clone, Copy)]
enum Task<'a> {
    Run(&'a Statement),
    /// A loop, with the tests of its guard that it has left.
    Test(&'a Statement, u64),
}

pub(crate) struct Reference<'a> {
    pub program: &'a Program,
    pub query: usize,
    pub maximise: bool,
    /// Every `while` is read as `while^unroll`.
    pub unroll: u64,
}

impl<'a> Reference<'a> {
    /// The value of the query on the all-zero start.
    pub fn value(&self) -> Rational {
        self.value_from(Belief::from([(vec![0; self.program.variables.len()], Rational::one())]))
    }

    pub fn value_from(&self, belief: Belief) -> Rational {
        self.enter(&self.program.body, Vec::new(), belief)
    }

    fn enter(&self, block: &'a [Statement], mut tasks: Vec<Task<'a>>, belief: Belief) -> Rational {
        tasks.extend(block.iter().rev().map(Task::Run));
        self.run(tasks, belief)
    }

    fn run(&self, mut tasks: Vec<Task<'a>>, belief: Belief) -> Rational {
        let asked = &self.program.queries[self.query].kind;
        let (statement, tests) = match (tasks.pop(), asked) {
            (Some(Task::Run(statement)), _) => (statement, None),
            (Some(Task::Test(statement, tests)), _) => (statement, Some(tests)),
            (None, QueryKind::Post(post)) => return quantity(&post.item, &belief),
            (None, QueryKind::Reward(_)) => return Rational::zero(),
        };
        match &statement.kind {
            StatementKind::Skip => self.run(tasks, belief),
            StatementKind::Diverge => Rational::zero(),
            StatementKind::Assign { target, value: source } => self.run(
                tasks,
                update(&belief, *target, |state| vec![(value(source, state), Rational::one())]),
            ),
            StatementKind::Sample { target, distribution } => {
                self.run(tasks, update(&belief, *target, |state| outcomes(distribution, state)))
            }
            StatementKind::Observe { target, value: source } => {
                let mut parts: BTreeMap<u64, Belief> = BTreeMap::new();
                for (state, chance) in belief {
                    parts.entry(value(source, &state)).or_default().insert(state, chance);
                }
                let weighted = parts.into_iter().map(|(seen, mut part)| {
                    let mass: Rational = part.values().sum();
                    part.values_mut().for_each(|chance| *chance /= &mass);
                    if let Some(target) = target {
                        part = update(&part, *target, |_| vec![(seen, Rational::one())]);
                    }
                    mass * self.run(tasks.clone(), part)
                });
                weighted.sum()
            }
            StatementKind::If { arms, otherwise } => {
                let arm = arms.iter().find(|(condition, _)| guard(&condition.item, &belief));
                self.enter(arm.map_or(otherwise, |(_, body)| body), tasks, belief)
            }
            StatementKind::While { bound, guard: condition, body, .. } => {
                let on_entry =
                    || bound.as_ref().map_or(self.unroll, |bound| value(bound, any_state(&belief)));
                match tests.unwrap_or_else(on_entry) {
                    0 => Rational::zero(),
                    tests if guard(&condition.item, &belief) => {
                        tasks.push(Task::Test(statement, tests - 1));
                        self.enter(body, tasks, belief)
                    }
                    _ => self.run(tasks, belief),
                }
            }
            StatementKind::Choose { options } => {
                let values =
                    options.iter().map(|(_, body)| self.enter(body, tasks.clone(), belief.clone()));
                if self.maximise { values.max().unwrap() } else { values.min().unwrap() }
            }
            StatementKind::Reward { reward, amount } => match asked {
                QueryKind::Reward(id) if id == reward => {
                    quantity(&amount.item, &belief) + self.run(tasks, belief)
                }
                _ => self.run(tasks, belief),
            },
        }
    }
}

fn any_state(belief: &Belief) -> &[u64] {
    belief.keys().next().unwrap()
}

fn update(belief: &Belief, target: VarId, draw: impl Fn(&[u64]) -> Vec<(u64, Rational)>) -> Belief {
    let mut next = Belief::new();
    for (state, chance) in belief {
        for (drawn, weight) in draw(state).into_iter().filter(|(_, weight)| !weight.is_zero()) {
            let mut state = state.clone();
            state[target.index()] = drawn;
            *next.entry(state).or_default() += chance * weight;
        }
    }
    next
}

fn outcomes(distribution: &Distribution, state: &[u64]) -> Vec<(u64, Rational)> {
    let weight = |weight| quantity(weight, &Belief::from([(state.to_vec(), Rational::one())]));
    let trial = |chance| [(0, Rational::one() - weight(chance)), (1, weight(chance))];
    match distribution {
        Distribution::Kets(kets) => {
            kets.iter().map(|(chance, ket)| (value(ket, state), weight(chance))).collect()
        }
        Distribution::Bernoulli(chance) => trial(chance).to_vec(),
        Distribution::Uniform(low, high) => {
            let (low, high) = (value(low, state), value(high, state));
            (low..=high).map(|drawn| (drawn, natural(high - low + 1).recip())).collect()
        }
        Distribution::Binomial(trials, chance) => {
            (0..value(trials, state)).fold(vec![(0, Rational::one())], |runs, _| {
                runs.iter()
                    .flat_map(|(hits, so_far)| {
                        trial(chance).map(|(hit, odds)| (hits + hit, so_far * odds))
                    })
                    .collect()
            })
        }
        Distribution::Cases(arms, otherwise) => outcomes(
            arms.iter().find(|arm| value(&arm.0, state) != 0).map_or(otherwise, |arm| &arm.1),
            state,
        ),
    }
}

fn value(expression: &Value, state: &[u64]) -> u64 {
    let of = |inner| value(inner, state);
    match expression {
        Value::Natural(n) | Value::Symbol(n) => *n,
        Value::Var(variable) => state[variable.index()],
        Value::Free(_) => panic!("the reference needs every constant"),
        Value::Not(inner) => u64::from(of(inner) == 0),
        Value::Chain(first, rest) => rest
            .iter()
            .fold(of(first), |left, (op, right)| op.on_naturals(left, of(right)).unwrap()),
        Value::Compare(op, left, right) => u64::from(op.holds(of(left).cmp(&of(right)))),
        Value::All(parts) => u64::from(parts.iter().all(|part| of(part) != 0)),
        Value::Any(parts) => u64::from(parts.iter().any(|part| of(part) != 0)),
        Value::Cases(arms, otherwise) => {
            of(arms.iter().find(|arm| of(&arm.0) != 0).map_or(otherwise, |arm| &arm.1))
        }
    }
}

pub(crate) fn quantity(expression: &Quantity, belief: &Belief) -> Rational {
    let of = |inner| quantity(inner, belief);
    match expression {
        Quantity::Number(number) => (**number).clone(),
        Quantity::Var(variable) => natural(any_state(belief)[variable.index()]),
        Quantity::Free(_) => panic!("the reference needs every constant"),
        Quantity::Ex(inner) => {
            belief.iter().map(|(state, chance)| chance * natural(value(inner, state))).sum()
        }
        Quantity::Indicator(inner) => natural(u64::from(guard(inner, belief))),
        Quantity::Chain(first, rest) => {
            rest.iter().fold(of(first), |left, (op, right)| op.on_rationals(&left, &of(right)))
        }
        Quantity::Cases(arms, otherwise) => {
            of(arms.iter().find(|arm| guard(&arm.0, belief)).map_or(otherwise, |arm| &arm.1))
        }
    }
}

fn guard(expression: &Guard, belief: &Belief) -> bool {
    match expression {
        Guard::Holds(condition) => value(condition, any_state(belief)) != 0,
        Guard::Compare(op, left, right) => {
            op.holds(quantity(left, belief).cmp(&quantity(right, belief)))
        }
        Guard::Not(inner) => !guard(inner, belief),
        Guard::All(parts) => parts.iter().all(|part| guard(part, belief)),
        Guard::Any(parts) => parts.iter().any(|part| guard(part, belief)),
    }
}
