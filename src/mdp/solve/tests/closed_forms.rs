//! Long chains and walks whose values are known.

use std::time::Duration;

use super::*;
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Precision, natural};
use crate::base::stop::Stop;
use crate::mdp::ChoiceId;
use crate::mdp::solve::exact::Relevant;
use crate::mdp::solve::{Effort, bounds, exact, greedy, visits};

/// Checks the bounds of the initial state, and its exact value.
fn assert_value(problem: &Problem, method: Method, precision: Precision, value: Rational) {
    let (budget, value) = (&Budget::default(), Exact::Finite(value));
    let solution = bounds(problem, precision, method, budget);
    let initial = solution.values[0];
    assert_eq!(solution.stopped, None, "{method:?}: {initial:?}");
    assert!(holds(initial, &value) && precision.is_met(initial), "{method:?}: {initial:?}");
    assert_eq!(exact(problem, &solution, Effort::Full, budget), Ok(Some(value)));
}

/// Haddad and Monmege's chain. From state 0 a run takes the left arm with probability 7/10, and
/// falls back to 0 at each of an arm's `n` − 1 states with probability 1/2.
fn slow_chain(n: u32, step: u64, left_end: u64) -> Mdp {
    slow_choice(n, step, left_end, &[7])
}

/// The same, with a choice of the tenths with which to take the left arm.
fn slow_choice(n: u32, step: u64, left_end: u64, tenths: &[u64]) -> Mdp {
    let mut mdp = with_states(2 * n + 1);
    tenths.iter().for_each(|&left| add(&mut mdp, 0, step, &[(1, left), (n + 1, 10 - left)]));
    for state in 1..=2 * n {
        match state % n {
            0 => add(&mut mdp, state, if state == n { left_end } else { 0 }, &[]),
            _ => add(&mut mdp, state, step, &[(state + 1, 1), (0, 1)]),
        }
    }
    mdp
}

/// A fair walk on a line from 0 to `n`, which starts at `start` and earns 1 a step.
/// With `lazy`, each state may also earn 1 and move with probability 1/2 only.
fn walk(n: u32, start: u32, lazy: bool) -> Mdp {
    let mut mdp = with_states(n + 2);
    add(&mut mdp, 0, 0, &[(start + 1, 1)]);
    for state in 1..=n + 1 {
        if state == 1 || state == n + 1 {
            add(&mut mdp, state, 0, &[]);
            continue;
        }
        if lazy {
            add(&mut mdp, state, 1, &[(state - 1, 1), (state, 2), (state + 1, 1)]);
        }
        add(&mut mdp, state, 1, &[(state - 1, 1), (state + 1, 1)]);
    }
    mdp
}

/// A path of 50,000 steps that earn 1. If a run can stop at each, the fractions grow by 20 bits a step.
#[test]
fn a_cheap_attempt_ends_early_only_if_it_is_hopeless() {
    let attempt = |may_stop: bool| {
        let (n, budget) = (50_000, &Budget::default());
        let mut mdp = with_states(n + 1);
        for state in 0..n {
            add(&mut mdp, state, 1, &[(state + 1, 999_999), (n, 1)][..1 + usize::from(may_stop)]);
        }
        add(&mut mdp, n, 0, &[]);
        let problem = problem(&mdp, Objective::Max);
        let solution = bounds(&problem, Precision::default(), Method::Auto, budget);
        let fuel = &mut Fuel::new(budget, Effort::Cheap.allowance(&problem));
        let value = Relevant::new(&problem, &solution, fuel).unwrap().unwrap().solve(None, fuel);
        (value.and_then(|it| it.into_exact(fuel)), fuel.spent())
    };
    assert_eq!(attempt(false).0, Ok(Exact::Finite(natural(50_000))));
    let (value, spent) = attempt(true);
    assert!(value == Err(Stop::Error(Spent)) && spent < 2_500_000, "{spent}");
}

#[test]
fn the_slow_chain_is_solved_however_slow() {
    let auto = [8, 100, 1200].map(|n| (n, Method::Auto));
    for (n, method) in
        auto.into_iter().chain([(8, Method::ValueIteration), (100, Method::Elimination)])
    {
        let (left, steps) = (slow_chain(n, 0, 1), slow_chain(n, 1, 0));
        let precision = Precision::default();
        assert_value(&problem(&left, Objective::Max), method, precision, natural(7) / natural(10));
        if n < 1000 {
            // There are 2^(n-1) attempts of 3 - 2^(2-n) steps each.
            let value = natural(3) * natural(2).pow(n as i32 - 1) - natural(2);
            assert_value(&problem(&steps, Objective::Min), method, precision, value);
        }
    }
}

#[test]
fn a_choice_too_fine_for_doubles_is_made_exactly() {
    // One step changes the value by 2^-100 at most.
    let mdp = slow_choice(100, 0, 1, &[5, 7, 2]);
    for (objective, tenths, best) in [(Objective::Max, 7, 1), (Objective::Min, 2, 2)] {
        let (problem, precision) = (problem(&mdp, objective), Precision::default());
        assert_value(&problem, Method::Auto, precision, natural(tenths) / natural(10));
        let solution = bounds(&problem, precision, Method::Auto, &Budget::default());
        assert_eq!(greedy(&problem, &solution)[0], Some(ChoiceId(best)));
    }
}

#[test]
fn a_walk_takes_the_product_of_its_distances() {
    for (n, method) in
        [(60, Method::ValueIteration), (3000, Method::Auto), (3000, Method::Elimination)]
    {
        let (mdp, steps) = (walk(n, 20, true), u64::from(20 * (n - 20)));
        let precision = Precision::Relative(1e-9);
        assert_value(&problem(&mdp, Objective::Min), method, precision, natural(steps));
        assert_value(&problem(&mdp, Objective::Max), method, precision, natural(2 * steps));
    }
}

#[test]
fn a_walk_on_a_grid_keeps_its_martingale() {
    // x² + y² grows by 1 a step on average, so steps + (C − x² − y²) at the edge is constant.
    let (side, top) = (30, 2000);
    let value = |x: u32, y: u32| u64::from(top - x * x - y * y);
    let mut mdp = with_states(side * side + 1);
    add(&mut mdp, 0, 0, &[(1 + 11 * side + 7, 1)]);
    for (x, y) in (0..side).flat_map(|x| (0..side).map(move |y| (x, y))) {
        let state = 1 + x * side + y;
        if x % (side - 1) == 0 || y % (side - 1) == 0 {
            add(&mut mdp, state, value(x, y), &[]);
        } else {
            let moves = [state - side, state + side, state - 1, state + 1].map(|next| (next, 1));
            add(&mut mdp, state, 1, &moves);
        }
    }
    for method in METHODS {
        let (problem, precision) = (problem(&mdp, Objective::Max), Precision::Absolute(1e-11));
        assert_value(&problem, method, precision, natural(value(11, 7)));
    }
}

#[test]
fn a_state_with_many_branches_is_eliminated() {
    // From the hub, a run walks down from a uniform rung, and half the time starts again.
    let n = 3000;
    let mut mdp = with_states(n + 2);
    add(&mut mdp, 0, 0, &(1..=n).map(|rung| (rung, 1)).collect::<Vec<_>>());
    add(&mut mdp, 1, 1, &[(0, 1), (n + 1, 1)]);
    (2..=n).for_each(|rung| add(&mut mdp, rung, 1, &[(rung - 1, 1)]));
    add(&mut mdp, n + 1, 0, &[]);
    let (problem, value) = (problem(&mdp, Objective::Max), natural(u64::from(n) + 1));
    assert_value(&problem, Method::Elimination, Precision::default(), value);
}

#[test]
fn weights_that_the_prime_divides_are_solved_all_the_same() {
    let (n, prime) = (20, crate::mdp::solve::residue::PRIME);
    let mut mdp = with_states(n + 1);
    (0..n).for_each(|state| add(&mut mdp, state, 1, &[((state + 1) % n, prime - 1), (n, 1)]));
    add(&mut mdp, n, 0, &[]);
    let problem = problem(&mdp, Objective::Max);
    assert_value(&problem, Method::Auto, Precision::default(), natural(prime));
}

#[test]
fn waiting_does_not_change_a_gamblers_ruin() {
    let n = 3000;
    let mut mdp = with_states(2 * n + 2);
    add(&mut mdp, 0, 0, &[(1 + n / 3, 1)]);
    add(&mut mdp, 1, 0, &[]);
    add(&mut mdp, n + 1, 1, &[]);
    for state in 2..=n {
        add(&mut mdp, state, 0, &[(state + n, 1)]);
        add(&mut mdp, state, 0, &[(state - 1, 1), (state + 1, 1)]);
        add(&mut mdp, state + n, 0, &[(state, 1)]);
    }
    let (precision, third) = (Precision::default(), natural(1) / natural(3));
    assert_value(&problem(&mdp, Objective::Max), Method::Auto, precision, third);
    assert_value(&problem(&mdp, Objective::Min), Method::Auto, precision, natural(0));
}

#[test]
fn a_deep_chain_needs_no_stack_and_cheap_gives_up() {
    let n = 300_000;
    let mut mdp = with_states(n + 2);
    (0..n).for_each(|state| add(&mut mdp, state, 0, &[(state + 1, 999_999), (n + 1, 1)]));
    add(&mut mdp, n, 1, &[]);
    add(&mut mdp, n + 1, 0, &[]);
    let (problem, budget) = (problem(&mdp, Objective::Max), &Budget::default());
    let solution = bounds(&problem, Precision::Relative(1e-8), Method::Auto, budget);
    assert_eq!(solution.stopped, None);
    let value = (f64::from(n) * (-1e-6_f64).ln_1p()).exp();
    assert!(solution.values[0].lower < value && value < solution.values[0].upper);
    assert_eq!(exact(&problem, &solution, Effort::Cheap, budget), Ok(None));
}

#[test]
fn the_errors_of_many_small_cycles_stay_within_the_precision() {
    let n = 2000;
    let mut mdp = with_states(2 * n + 1);
    for state in (0..2 * n).step_by(2) {
        add(&mut mdp, state, 1, &[(state + 1, 1)]);
        add(&mut mdp, state + 1, 0, &[(state, 2), (state + 2, 1)]);
    }
    add(&mut mdp, 2 * n, 0, &[]);
    for method in METHODS {
        let value = natural(3 * u64::from(n));
        assert_value(&problem(&mdp, Objective::Min), method, Precision::default(), value);
    }
}

#[test]
fn a_limit_leaves_sound_bounds() {
    let mdp = walk(400, 200, false);
    let budget = Budget::default().with_timeout(Duration::ZERO);
    let solution = bounds(
        &problem(&mdp, Objective::Max),
        Precision::default(),
        Method::ValueIteration,
        &budget,
    );
    assert_eq!(solution.stopped, Some(Limit::Time));
    assert!(solution.values[0].lower > 0.0);
    for (place, &value) in (0..).zip(&solution.values[1..]) {
        assert!(holds(value, &Exact::Finite(natural(place * (400 - place)))));
    }
}

#[test]
fn a_precision_beyond_doubles_ends_in_rounding() {
    let mdp = slow_chain(5, 0, 1);
    for method in METHODS {
        let precision = Precision::Relative(1e-18);
        let solution =
            bounds(&problem(&mdp, Objective::Max), precision, method, &Budget::default());
        assert_eq!(solution.stopped, Some(Limit::Rounding));
        assert!(holds(solution.values[0], &Exact::Finite(natural(7) / natural(10))));
        assert!(solution.values[0].width() < 1e-12);
    }
}

#[test]
fn visits_follow_the_green_function_of_a_walk() {
    let (mdp, budget) = (walk(10, 5, true), &Budget::default());
    let problem = problem(&mdp, Objective::Max);
    let choices = greedy(&problem, &bounds(&problem, Precision::default(), Method::Auto, budget));
    let found = visits(&mdp, &choices, budget);
    let expected = [1.0, 0.5, 2.0, 4.0, 6.0, 8.0, 10.0, 8.0, 6.0, 4.0, 2.0, 0.5];
    approx::assert_relative_eq!(&found[..], &expected[..], max_relative = 1e-3);
}

/// A full binary tree, in which a step earns 1 and goes left with probability 1/3. Left leaves earn 3,
/// and right ones 6, some of them by a self-loop or a cycle. Each inner state could also end at once.
#[test]
fn a_large_tree_is_solved_in_blocks_alike_by_any_number_of_threads() {
    const DEPTH: u32 = 16;
    let (leaves, end) = (1 << DEPTH, (2 << DEPTH) - 1);
    let mut mdp = with_states(end + 3);
    for state in 0..end {
        match (state < leaves - 1, state % 1000) {
            (true, _) => {
                add(&mut mdp, state, 1, &[(2 * state + 1, 1), (2 * state + 2, 2)]);
                add(&mut mdp, state, 1, &[]);
            }
            (_, 2) => add(&mut mdp, state, 3, &[(state, 1), (end, 1)]),
            (_, 4) if state < leaves + 3000 => add(&mut mdp, state, 0, &[(end + 1, 1)]),
            (_, 6) => {}
            _ => add(&mut mdp, state, 6 - 3 * u64::from(state % 2), &[(end, 1)]),
        }
    }
    add(&mut mdp, end, 0, &[]);
    add(&mut mdp, end + 1, 3, &[(end + 2, 1), (end, 1)]);
    add(&mut mdp, end + 2, 3, &[(end + 1, 1), (end, 1)]);
    let problem = Problem { frontier: &|_| Bounds::point(6.0), ..problem(&mdp, Objective::Max) };
    assert_value(&problem, Method::Auto, Precision::default(), natural(u64::from(DEPTH) + 5));
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| bounds(&problem, Precision::default(), Method::Auto, &Budget::default()))
    });
    assert!(one.values == three.values);
}
