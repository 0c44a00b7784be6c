//! Interval arithmetic against exact evaluation.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::*;
use crate::testing::for_seeds;

const INFINITY: f64 = f64::INFINITY;
const OPERATORS: [Arith; 7] =
    [Arith::Add, Arith::Sub, Arith::Mul, Arith::Div, Arith::Rem, Arith::Min, Arith::Max];

fn exact(Interval { lower, upper }: Interval<f64>) -> Interval {
    Bounds { lower, upper }.into()
}

/// An interval, and numbers in it. Their sizes provoke rounding, overflow and underflow.
fn draw(random: &mut Pcg64) -> (Interval<f64>, Vec<Rational>) {
    let mut number = || {
        let size = *[0.0, 0.0, 1.0, 3.0, 0.1, 1.0 / 3.0, 7e15, 1e-200, 5e-324, 1e200, f64::MAX]
            .choose(random)
            .unwrap();
        if random.random() { size } else { -size }
    };
    let mut numbers = [number(), number(), number()];
    numbers.sort_by(f64::total_cmp);
    let lower = if random.random_ratio(1, 4) { -INFINITY } else { numbers[0] };
    let upper = if random.random_ratio(1, 4) { INFINITY } else { numbers[2] };
    let zero = (lower..=upper).contains(&0.0).then_some(0.0);
    let numbers = numbers.into_iter().chain(zero).map(|it| Rational::from_float(it).unwrap());
    (Interval { lower, upper }, numbers.collect())
}

#[test]
fn both_kinds_of_end_hold_every_exact_result() {
    for_seeds(0..100, |seed| {
        let random = &mut Pcg64::seed_from_u64(seed);
        let ((a, xs), (b, ys)) = (draw(random), draw(random));
        for op in OPERATORS {
            let (tight, rounded) = (exact(a).apply(op, &exact(b)), exact(a.apply(op, &b)));
            assert_eq!(rounded.clone().hull(tight.clone()), rounded, "{a:?} {op:?} {b:?}");
            let results = xs.iter().flat_map(|x| ys.iter().map(move |y| op.on_rationals(x, y)));
            let reached = results.map(Interval::point).reduce(Interval::hull).unwrap();
            assert_eq!(tight.clone().hull(reached.clone()), tight, "{a:?} {op:?} {b:?}");
            let is_finite = [a.lower, a.upper, b.lower, b.upper].iter().all(|end| end.is_finite());
            let is_monotone =
                op != Arith::Rem && (op != Arith::Div || b.lower > 0.0 || b.upper < 0.0);
            assert!(tight == reached || !(is_finite && is_monotone), "{a:?} {op:?} {b:?}");
        }
    });
}

#[test]
fn infinite_ends_and_zero_divisors_lose_no_known_bound() {
    for (a, op, b, expected) in [
        ([0.0, 0.0], Arith::Mul, [-INFINITY, INFINITY], [0.0, 0.0]),
        ([0.0, 2.0], Arith::Mul, [1.0, INFINITY], [0.0, INFINITY]),
        ([-2.0, -1.0], Arith::Mul, [-3.0, INFINITY], [-INFINITY, 6.0]),
        ([1.0, INFINITY], Arith::Sub, [-INFINITY, 3.0], [-2.0, INFINITY]),
        ([1.0, INFINITY], Arith::Div, [2.0, INFINITY], [0.0, INFINITY]),
        ([-4.0, 6.0], Arith::Div, [2.0, INFINITY], [-2.0, 3.0]),
        ([1.0, 2.0], Arith::Div, [0.0, 1.0], [0.0, INFINITY]),
        ([1.0, 2.0], Arith::Div, [-1.0, 0.0], [-INFINITY, 0.0]),
        ([1.0, 2.0], Arith::Div, [0.0, 0.0], [0.0, 0.0]),
        ([-INFINITY, INFINITY], Arith::Rem, [1.0, 3.0], [0.0, 3.0]),
        ([1.0, 9.0], Arith::Rem, [0.0, 3.0], [0.0, 9.0]),
        ([1.0, INFINITY], Arith::Min, [-INFINITY, 3.0], [-INFINITY, 3.0]),
    ] {
        let [a, b, expected] =
            [a, b, expected].map(|[lower, upper]| exact(Interval { lower, upper }));
        assert_eq!(a.apply(op, &b), expected, "{a:?} {op:?} {b:?}");
    }
}
