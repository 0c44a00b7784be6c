//! A controller, run beside the exact beliefs, decides as they do.

use num_traits::{One, Zero};

use super::*;
use crate::base::number::{Rational, fraction};
use crate::lang::controller::{Action, Controller};
use crate::lang::core::{Quantity, VarId};
use crate::semantics::flow::{Edge, Instruction, Location, eval};
use crate::testing::random::{Features, Generator};
use crate::testing::reference::{Belief, quantity};
use crate::testing::{assert_covered, for_seeds, seed_counts_if, shrinking};

/// Follows every run for some statements, and counts the decisions that were compared.
fn compare(flow: &Flow, controller: &Controller<Location>, statements: usize) -> usize {
    let start = Belief::from([(vec![0; flow.program.variables.len()], Rational::one())]);
    let (mut runs, mut compared) = (std::collections::VecDeque::from([(flow.entry, start, 0)]), 0);
    for _ in 0..statements {
        let Some((at, belief, memory)) = runs.pop_front() else { break };
        let node = &controller.nodes[memory];
        let step = (node.location == at).then_some(&node.action);
        let mut go = |edge: &Edge, belief, memory| runs.push_back((edge.to, belief, memory));
        let same = |a: &Quantity, b: &Quantity| quantity(a, &belief) == quantity(b, &belief);
        compared += usize::from(matches!(step, Some(Action::Decide { .. } | Action::Earn { .. })));
        match (&flow[at].instruction, step) {
            (_, Some(Action::Undecided | Action::End)) => {}
            (Instruction::Assign { target, value, next }, None) => {
                let draw = |state: &[u64]| {
                    vec![(eval::value(value, &read(state)).unwrap(), Rational::one())]
                };
                go(next, update(&belief, Some(*target), draw), memory);
            }
            (Instruction::Sample { target, distribution, next }, None) => {
                let draw = |state: &[u64]| {
                    let all = eval::outcomes(distribution, &read(state)).unwrap();
                    all.values
                        .iter()
                        .map(|(it, weight)| (*it, fraction(weight, &all.total)))
                        .collect()
                };
                go(next, update(&belief, Some(*target), draw), memory);
            }
            (Instruction::Observe { target, value, next }, Some(Action::Observe(edges))) => {
                let seen = |state: &[u64]| eval::value(value, &read(state)).unwrap();
                assert!(belief.keys().all(|state| edges.iter().any(|edge| edge.0 == seen(state))));
                for &(value, memory) in edges {
                    let keep = |state: &[u64]| {
                        Vec::from_iter((seen(state) == value).then(|| (value, Rational::one())))
                    };
                    go(next, update(&belief, *target, keep), memory);
                }
            }
            (
                Instruction::Branch { guard, then, otherwise },
                None | Some(Action::Decide { .. }),
            ) => {
                let truth =
                    quantity(&Quantity::Indicator(Box::new(guard.clone())), &belief).is_one();
                let (holds, next) = match step {
                    Some(&Action::Decide { holds, next }) => (holds, next),
                    _ => (truth, memory),
                };
                assert!(
                    holds == truth
                        && (step.is_some() || !crate::semantics::modes::decides(flow, at))
                );
                go(if holds { then } else { otherwise }, belief, next);
            }
            (Instruction::Choose { options }, Some(Action::Offer(next))) => {
                options
                    .iter()
                    .zip(next)
                    .for_each(|(option, &next)| go(&option.1, belief.clone(), next));
            }
            (Instruction::Reward { next, .. }, None)
                if !crate::semantics::modes::decides(flow, at) =>
            {
                go(next, belief, memory)
            }
            (
                Instruction::Reward { amount, next, .. },
                Some(Action::Earn { amount: settled, next: memory }),
            ) => {
                assert!(same(amount, settled));
                go(next, belief, *memory);
            }
            (Instruction::Exit, Some(Action::Exit(posts))) => {
                assert!(
                    flow.posts().zip(posts).all(|(post, settled)| same(&post.1.item, &settled.1))
                );
            }
            other => panic!("the controller is out of step: {other:?}"),
        }
    }
    compared
}

fn read(state: &[u64]) -> impl Fn(VarId) -> u64 {
    |variable| state[variable.index()]
}

/// The normalised belief after each state draws values with some weights.
fn update(
    belief: &Belief,
    target: Option<VarId>,
    draw: impl Fn(&[u64]) -> Vec<(u64, Rational)>,
) -> Belief {
    let mut next = Belief::new();
    for (state, chance) in belief {
        for (value, weight) in draw(state) {
            let mut state = state.clone();
            target.into_iter().for_each(|target| state[target.index()] = value);
            *next.entry(state).or_insert_with(Rational::zero) += chance * weight;
        }
    }
    let total: Rational = next.values().sum();
    next.into_iter().map(|(state, chance)| (state, chance / &total)).collect()
}

#[test]
fn the_papers_controller_is_complete_and_minimal() {
    let flow = flow(&treatment("0.1"), "Pr(sick)");
    let found = controller(&flow, 100, &Budget::default()).unwrap();
    assert!(found.is_complete() && compare(&flow, &found, 400) > 50);
    // Every search ends in the same minimal controller, whatever automaton it came from.
    let steps = |it: &Controller<Location>| {
        it.nodes.iter().map(|node| node.action.clone()).collect::<Vec<_>>()
    };
    let again = controller(&flow, found.nodes.len(), &Budget::default()).unwrap();
    assert_eq!(steps(&found), steps(&again));
    let distinct: hashbrown::HashSet<_> = steps(&found).into_iter().collect();
    assert_eq!(distinct.len(), found.nodes.len());
}

#[test]
fn a_controller_that_does_not_fit_is_left_undecided() {
    let flow = flow(&treatment("0.001"), "Pr(sick)");
    for most in [3, 60] {
        let found = controller(&flow, most, &Budget::default()).unwrap();
        let deciding = found.nodes.iter().filter(|node| node.action != Action::Undecided);
        assert!(!found.is_complete() && deciding.count() <= most);
        assert!(compare(&flow, &found, 400) > 0);
    }
}

#[test]
fn a_loop_without_observations_never_meets_a_node() {
    let flow = flow("hidden x; while (true) { x = sample(0.5|x> + 0.5|1 - x>); }", "Pr(x)");
    let nodes = controller(&flow, 10, &Budget::default()).unwrap().nodes;
    assert!(
        matches!(&nodes[..], [it] if it.action == Action::End && it.location == Location::DIVERGE)
    );
}

#[test]
fn controllers_of_random_programs_decide_as_the_beliefs_do() {
    let features =
        Features { bounded_loops: true, loops: true, choose: true, belief_guards: true, digits: 0 };
    let mut compared = 0;
    for_seeds(0..150, |seed| {
        let mut generator = Generator::new(seed, features);
        let (text, post) = (generator.program(), generator.post());
        shrinking(&text, |text| {
            let flow = Flow::new(checked(text, &[&post], &["r"]));
            let count = compare(&flow, &controller(&flow, 40, &Budget::default()).unwrap(), 100);
            seed_counts_if(count > 0);
            compared += count;
        });
    });
    assert_covered(compared, 301);
}
