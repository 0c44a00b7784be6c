//! Interval arithmetic on doubles. A result is rounded outward, unless it is exact.

use std::cmp::Ordering;

use crate::base::number::Bounds;
use crate::lang::core::Arith;

/// Below this size, the rounding error of a product or quotient may itself underflow.
const TINY: f64 = 1e-280;

pub(super) const EVERYTHING: Bounds = Bounds { lower: f64::NEG_INFINITY, upper: f64::INFINITY };

#[inline]
pub(super) fn natural(n: u64) -> Bounds {
    enclose(n as f64, n >> f64::MANTISSA_DIGITS == 0)
}

/// How two numbers compare, if their bounds show it.
#[inline]
pub(super) fn compare(left: Bounds, right: Bounds) -> Option<Ordering> {
    if left.upper < right.lower {
        Some(Ordering::Less)
    } else if left.lower > right.upper {
        Some(Ordering::Greater)
    } else {
        (left.lower == left.upper && left == right).then_some(Ordering::Equal)
    }
}

/// Bounds on `left op right`. An infinite end stands for no bound.
pub(super) fn apply(op: Arith, left: Bounds, right: Bounds) -> Bounds {
    let corners = |op: fn(f64, f64) -> Bounds| {
        let with = |end| hull(op(end, right.lower), op(end, right.upper));
        hull(with(left.lower), with(left.upper))
    };
    let ends = |lower, upper| Bounds { lower, upper };
    match op {
        Arith::Add => ends(sum(left.lower, right.lower).lower, sum(left.upper, right.upper).upper),
        Arith::Sub => {
            ends(sum(left.lower, -right.upper).lower, sum(left.upper, -right.lower).upper)
        }
        Arith::Mul => corners(product),
        Arith::Div if right == Bounds::ZERO => right,
        Arith::Div if right.lower > 0.0 || right.upper < 0.0 => corners(quotient),
        Arith::Min => ends(left.lower.min(right.lower), left.upper.min(right.upper)),
        Arith::Max => ends(left.lower.max(right.lower), left.upper.max(right.upper)),
        Arith::Div if left.lower >= 0.0 && right.lower >= 0.0 => ends(0.0, f64::INFINITY),
        Arith::Div => EVERYTHING,
        Arith::Rem => hull(hull(left, right), Bounds::ZERO),
    }
}

pub(super) fn hull(a: Bounds, b: Bounds) -> Bounds {
    Bounds { lower: a.lower.min(b.lower), upper: a.upper.max(b.upper) }
}

fn enclose(near: f64, exact: bool) -> Bounds {
    if exact {
        Bounds::point(near)
    } else {
        Bounds { lower: near.next_down(), upper: near.next_up() }
    }
}

fn sum(a: f64, b: f64) -> Bounds {
    // Subtracting the larger operand is exact (Dekker), so it shows any rounding error.
    let near = a + b;
    enclose(near, near - a == b && near - b == a)
}

fn product(a: f64, b: f64) -> Bounds {
    let near = a * b;
    if a == 0.0 || b == 0.0 {
        return Bounds::ZERO;
    }
    enclose(near, near.abs() > TINY && a.mul_add(b, -near) == 0.0)
}

fn quotient(a: f64, b: f64) -> Bounds {
    let near = a / b;
    enclose(
        near,
        a == 0.0
            || (b.is_infinite() && a.is_finite())
            || (a.abs() > TINY && near.mul_add(b, -a) == 0.0),
    )
}

#[test]
fn intervals_hold_the_exact_result() {
    use crate::base::number::Rational;
    use rand::{Rng, SeedableRng};
    crate::testing::for_seeds(0..500, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let [a, b] = [(); 2].map(|()| {
            let exponent = [0, 0, -60, -540, -1070, 1020, 1100][random.random_range(0..7)];
            let fraction =
                Rational::new(random.random_range(-9..9).into(), random.random_range(1..5).into());
            fraction * Rational::from_integer(2.into()).pow(exponent)
        });
        for op in
            [Arith::Add, Arith::Sub, Arith::Mul, Arith::Div, Arith::Rem, Arith::Min, Arith::Max]
        {
            let found = apply(op, Bounds::around(&a), Bounds::around(&b));
            assert_eq!(
                hull(found, Bounds::around(&op.on_rationals(&a, &b))),
                found,
                "{a} {op:?} {b}"
            );
        }
    });
}
