//! Bounds on a quantity over all beliefs whose variables lie within given ranges. They come from interval arithmetic,
//! rounded outward, and from rules for quotients whose two sides are related.

use dashu_ratio::RBig;

use super::Analyser;
use super::facts::{in_state, states};
use crate::base::number::{Bounds, from_fast};
use crate::lang::core::interval::Interval;
use crate::lang::core::range::{ValueRange, VariableRanges};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Comparison, Guard, Quantity, Value, VarId};
use crate::semantics::flow::Location;

/// The rules for quotients are tried only for this many operators at the start of a chain, because each try copies the
/// chain.
const CHAIN: usize = 16;

/// Gives closer bounds for some quantities than interval arithmetic would.
type Known<'k> = &'k dyn Fn(&Quantity) -> Option<Bounds>;

fn hull(a: Bounds, b: Bounds) -> Bounds {
    Bounds { lower: a.lower.min(b.lower), upper: a.upper.max(b.upper) }
}

fn of_range(range: ValueRange) -> Bounds {
    Interval::from(range).enclose()
}

/// Bounds on a quantity, for every belief over variables within their ranges.
pub(crate) fn quantity(expression: &Quantity, ranges: &impl Fn(VarId) -> ValueRange) -> Bounds {
    Intervals { ranges, known: &|_| None, ratio: &|_, _| None }.of(expression)
}

struct Intervals<'k> {
    ranges: &'k dyn Fn(VarId) -> ValueRange,
    known: Known<'k>,
    /// Gives bounds on the quotient of two quantities, if they are related.
    ratio: &'k dyn Fn(&Quantity, &Quantity) -> Option<Bounds>,
}

impl Intervals<'_> {
    fn of(&self, expression: &Quantity) -> Bounds {
        (self.known)(expression).unwrap_or_else(|| match expression {
            Quantity::Number(number) => Bounds::around(number),
            Quantity::Var(variable) => of_range((self.ranges)(*variable)),
            Quantity::Free(_) => Bounds::ANY,
            Quantity::Item(table, _) => {
                table.distinct().iter().map(|it| self.of(it)).reduce(hull).unwrap_or(Bounds::ANY)
            }
            Quantity::Pow(base, _) => Interval::from(self.of(base)).powers().enclose(),
            Quantity::ArgMax(items) => of_range(ValueRange::new(0, items.len() as u64 - 1)),
            Quantity::Ex(inner) => of_range(self.ranges.of(inner)),
            Quantity::Indicator(guard) => self
                .truth(guard)
                .map_or(of_range(ValueRange::BOOLEAN), |it| Bounds::point(f64::from(it))),
            Quantity::Chain(first, rest) => {
                rest.iter().enumerate().fold(self.of(first), |left, (index, (op, operand))| {
                    let right = self.of(operand);
                    if *op != Arith::Div || right.lower == right.upper || index > CHAIN {
                        return combine(*op, left, right);
                    }
                    let top = Quantity::Chain(first.clone(), rest[..index].to_vec());
                    let related = (self.ratio)(if index == 0 { first } else { &top }, operand);
                    quotient(left, right, is_integer(operand)).meet(related.unwrap_or(Bounds::ANY))
                })
            }
            Quantity::Cases(cases, otherwise) => {
                let possible = cases.iter().filter(|case| self.truth(&case.0) != Some(false));
                possible.map(|case| self.of(&case.1)).fold(self.of(otherwise), hull)
            }
        })
    }

    fn truth(&self, guard: &Guard) -> Option<bool> {
        let Guard::Compare(op, left, right) = guard else { return None };
        let (left, right) = (self.of(left), self.of(right));
        let apart = |op: Comparison| op.holds(std::cmp::Ordering::Less);
        (left.upper < right.lower)
            .then(|| apart(*op))
            .or((right.upper < left.lower).then(|| apart(op.mirrored())))
    }
}

fn is_integer(quantity: &Quantity) -> bool {
    match quantity {
        Quantity::Number(number) => number.is_integer(),
        Quantity::Var(_) | Quantity::Indicator(_) => true,
        Quantity::Chain(first, rest) => {
            is_integer(first) && rest.iter().all(|(op, it)| *op != Arith::Div && is_integer(it))
        }
        _ => false,
    }
}

/// Bounds on a quotient. An integer divisor from 0 up is either 0, which gives 0, or at least 1.
fn quotient(top: Bounds, bottom: Bounds, integer: bool) -> Bounds {
    match bottom.lower {
        0.0 if integer => {
            hull(Bounds::ZERO, combine(Arith::Div, top, Bounds { lower: 1.0, ..bottom }))
        }
        _ => combine(Arith::Div, top, bottom),
    }
}

impl Analyser<'_> {
    /// Bounds on a quantity at a location, which also relate the two sides of a quotient.
    pub(super) fn quantity(
        &self,
        expression: &Quantity,
        at: Location,
        ranges: &dyn Fn(VarId) -> ValueRange,
        known: Known<'_>,
    ) -> Bounds {
        let ratio = |top: &Quantity, bottom: &Quantity| {
            self.listed_ratio(top, bottom, ranges).or_else(|| self.share(top, bottom, at, ranges))
        };
        Intervals { ranges, known, ratio: &ratio }.of(expression)
    }

    /// Bounds on a quotient of two linear quantities, by listing the states. The quotient is 0, or a weighted mean of
    /// the quotients in the single states.
    fn listed_ratio(
        &self,
        top: &Quantity,
        bottom: &Quantity,
        ranges: &dyn Fn(VarId) -> ValueRange,
    ) -> Option<Bounds> {
        let variables = (top, bottom).reads();
        let linear = self.flow.is_linear(top) && self.flow.is_linear(bottom);
        let states = linear
            .then(|| states(&variables.iter().map(|&id| ranges(id)).collect::<Vec<_>>()))??;
        self.spend(8 * states.len())?;
        let (mut least, mut most) = (RBig::ZERO, RBig::ZERO);
        for state in states {
            let valuation = |id| variables.binary_search(&id).map_or(0, |at| state[at]);
            match (in_state(top, &valuation)?, in_state(bottom, &valuation)?) {
                (top, bottom) if bottom > RBig::ZERO => {
                    let ratio = top / bottom;
                    (least, most) = (least.min(ratio.clone()), most.max(ratio));
                }
                (top, bottom) if top.is_zero() && bottom.is_zero() => {}
                _ => return None,
            }
        }
        Some(hull(Bounds::around(&from_fast(&least)), Bounds::around(&from_fast(&most))))
    }

    /// Bounds on a quotient whose form shows that it divides a part by a whole. The forms are `a / (a + b)`,
    /// `Pr(a && b) / Pr(b)`, `Ex(b ? e : 0) / Pr(b)`, and a counter divided by another that is never smaller.
    fn share(
        &self,
        top: &Quantity,
        bottom: &Quantity,
        at: Location,
        ranges: &dyn Fn(VarId) -> ValueRange,
    ) -> Option<Bounds> {
        fn conjuncts(value: &Value) -> &[Value] {
            if let Value::All(parts) = value { parts } else { std::slice::from_ref(value) }
        }
        let implies = |a: &Value, b: &Value| {
            let own = |part: &Value| part.clone().into_condition();
            conjuncts(b).iter().all(|part| conjuncts(a).iter().any(|it| own(it) == own(part)))
        };
        let most = match (top, bottom) {
            (_, Quantity::Chain(first, rest)) if rest.iter().all(|it| it.0 == Arith::Add) => {
                let summands = || std::iter::once(&**first).chain(rest.iter().map(|it| &it.1));
                let unsigned = summands().all(|it| quantity(it, &ranges).lower >= 0.0);
                (unsigned && summands().any(|it| it == top)).then_some(1)?
            }
            (
                Quantity::Var(a) | Quantity::Ex(Value::Var(a)),
                Quantity::Var(b) | Quantity::Ex(Value::Var(b)),
            ) => self.is_at_most(*a, *b, at).then_some(1)?,
            (Quantity::Ex(part), Quantity::Ex(whole)) => {
                let within = match part {
                    Value::Cases(cases, otherwise) if **otherwise == Value::Natural(0) => {
                        cases.iter().all(|case| implies(&case.0, whole))
                    }
                    Value::Chain(first, rest) if rest.iter().all(|it| it.0 == Arith::Mul) => {
                        implies(first, whole) || rest.iter().any(|it| implies(&it.1, whole))
                    }
                    _ => implies(part, whole),
                };
                within.then(|| ranges.of(part).high)?
            }
            _ => return None,
        };
        Some(of_range(ValueRange::new(0, most)))
    }
}

/// The narrowest bounds that interval arithmetic gives. It is done exactly, and rounded once.
fn combine(op: Arith, a: Bounds, b: Bounds) -> Bounds {
    Interval::from(a).apply(op, &b.into()).enclose()
}
