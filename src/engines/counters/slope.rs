//! Bounds on how much an expression changes for each 1 that a counter grows.

use num_traits::Signed;

use crate::base::number::{Bounds, Rational, natural};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Distribution, Quantity, Value, VarId};
use crate::semantics::bounds::interval;
use crate::semantics::flow::ranges::{self, Range};

/// The least and the greatest value, or `None` if one of them is missing.
pub(super) type Interval = Option<[Rational; 2]>;

pub(super) struct Slopes<'r> {
    pub counter: VarId,
    /// The expectation of a hidden counter can grow by less than 1.
    pub hidden: bool,
    pub ranges: &'r dyn Fn(VarId) -> Range,
}

/// An operand's values, and its slopes.
type Operand = (Interval, Interval);

fn point(value: u64) -> Interval {
    Some([natural(value), natural(value)])
}

fn finite(bounds: Bounds) -> Interval {
    Some([Rational::from_float(bounds.lower)?, Rational::from_float(bounds.upper)?])
}

fn hull(a: Interval, b: Interval) -> Interval {
    let ([a, b], [c, d]) = (a?, b?);
    Some([a.min(c), b.max(d)])
}

fn apply(op: Arith, a: &Interval, b: &Interval) -> Interval {
    if op == Arith::Mul && [a, b].contains(&&point(0)) {
        return point(0);
    }
    let (a, b) = (a.as_ref()?, b.as_ref()?);
    let corners = || a.iter().flat_map(|x| b.iter().map(move |y| op.on_rationals(x, y)));
    let monotone = op != Arith::Rem && (op != Arith::Div || (&b[0] * &b[1]).is_positive());
    monotone.then(|| Some([corners().min()?, corners().max()?]))?
}

/// The rules of differentiation, on rationals.
fn combine(op: Arith, (a, da): Operand, (b, db): Operand) -> Operand {
    let slope = match op {
        _ if da == point(0) && db == point(0) => da,
        Arith::Add | Arith::Sub => apply(op, &da, &db),
        Arith::Mul => apply(Arith::Add, &apply(op, &da, &b), &apply(op, &a, &db)),
        Arith::Div if db == point(0) => apply(op, &da, &b),
        Arith::Min | Arith::Max => hull(da, db),
        Arith::Div | Arith::Rem => None,
    };
    (apply(op, &a, &b), slope)
}

/// What stays within a range changes by at most its width in one step.
fn within(range: Interval) -> Interval {
    range.map(|[low, high]| [&low - &high, high - low])
}

impl Slopes<'_> {
    fn reads(&self, part: &dyn Reads) -> bool {
        part.reads().contains(&self.counter)
    }

    pub fn quantity(&self, quantity: &Quantity) -> Interval {
        let operand = |it: &Quantity| match it {
            Quantity::Number(number) => (Some([(**number).clone(), (**number).clone()]), point(0)),
            _ => (finite(interval::quantity(it, &self.ranges)), self.quantity(it)),
        };
        let slope = match quantity {
            _ if !self.reads(quantity) => point(0),
            Quantity::Var(_) => point(1),
            Quantity::Ex(value) => self.value(value),
            Quantity::Chain(first, rest) => {
                rest.iter()
                    .fold(operand(first), |left, (op, right)| combine(*op, left, operand(right)))
                    .1
            }
            Quantity::Cases(cases, otherwise) if !cases.iter().any(|case| self.reads(&case.0)) => {
                cases.iter().map(|case| self.quantity(&case.1)).fold(self.quantity(otherwise), hull)
            }
            _ => None,
        };
        slope.or_else(|| {
            within(finite(interval::quantity(quantity, &self.ranges))).filter(|_| !self.hidden)
        })
    }

    pub fn value(&self, value: &Value) -> Interval {
        let range = |it| finite(interval::of_range(ranges::value(it, &self.ranges)));
        let slope = match value {
            _ if !self.reads(value) => point(0),
            Value::Var(_) => point(1),
            Value::Chain(first, rest) => {
                let steps =
                    rest.iter().fold((range(first), self.value(first)), |left, (op, right)| {
                        let right = (range(right), self.value(right));
                        match op {
                            Arith::Sub => {
                                combine(Arith::Max, combine(*op, left, right), (point(0), point(0)))
                            }
                            // Dividing by a natural number flattens a slope, but rounding down makes it uneven.
                            Arith::Div if right.1 == point(0) => (
                                None,
                                hull(left.1, point(0))
                                    .map(|[low, high]| [low.floor(), high.ceil()]),
                            ),
                            Arith::Div => (None, None),
                            _ => combine(*op, left, right),
                        }
                    });
                steps.1
            }
            Value::Cases(cases, otherwise) if !cases.iter().any(|case| self.reads(&case.0)) => {
                cases.iter().map(|case| self.value(&case.1)).fold(self.value(otherwise), hull)
            }
            // A check could fail for one value of the counter and not for another.
            Value::Checked(_) | Value::Item(..) => return None,
            _ => None,
        };
        slope.or_else(|| within(range(value)))
    }

    /// The slopes of what is drawn, if the chances do not depend on the counter.
    pub fn distribution(&self, distribution: &Distribution) -> Interval {
        match distribution {
            _ if !self.reads(distribution) => point(0),
            Distribution::Kets(kets) if !kets.iter().any(|ket| self.reads(&ket.0)) => {
                kets.iter().map(|ket| self.value(&ket.1)).reduce(hull)?
            }
            Distribution::Cases(cases, otherwise)
                if !cases.iter().any(|case| self.reads(&case.0)) =>
            {
                cases
                    .iter()
                    .map(|case| self.distribution(&case.1))
                    .fold(self.distribution(otherwise), hull)
            }
            _ => None,
        }
    }
}
