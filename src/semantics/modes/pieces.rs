//! Cuts guards, posts and rewards into pieces on which they are linear in the belief.

use dashu_int::{IBig, UBig};
use dashu_ratio::RBig;

use super::cone::{Cone, Form, Signs, Test, WIDEST};
use super::support::{Lumps, Member, Place, Valuation};
use super::transfer::coprime;
use super::{Obstacle, digits};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::{Rational, from_fast, to_fast};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::faults::Fault;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Comparison, Guard, Quantity, Value};
use crate::semantics::flow::{Flow, eval};

/// The most pieces of one statement.
const PIECES: usize = 512;
/// A limit on the number of tests in all pieces of a statement, times the number of coordinates of a belief.
const TESTS: usize = 1 << 17;

/// The value in each lump of a function that is linear in the belief.
pub(crate) type Linear = Vec<RBig>;

/// A linear function, or the quotient of one and another that is positive on this piece.
#[derive(Clone)]
struct Term {
    top: Linear,
    bottom: Option<Linear>,
}

impl From<Linear> for Term {
    fn from(top: Linear) -> Self {
        Self { top, bottom: None }
    }
}

impl Term {
    fn constant(&self) -> Option<&RBig> {
        let flat = self.bottom.is_none() && self.top.iter().all(|value| *value == self.top[0]);
        flat.then(|| &self.top[0])
    }

    fn times(&self, factor: &RBig) -> Self {
        let top = self.top.iter().map(|value| value * factor).collect();
        Self { top, bottom: self.bottom.clone().filter(|_| !factor.is_zero()) }
    }

    fn plus(&self, other: &Self) -> Option<Self> {
        let over = |term: &Self, bottom: &Option<Linear>| match (term.constant(), bottom) {
            (Some(number), Some(bottom)) => Some(Self::from(bottom.clone()).times(number).top),
            _ => (term.bottom == *bottom).then(|| term.top.clone()),
        };
        let bottom = self.bottom.clone().or_else(|| other.bottom.clone());
        let (left, right) = (over(self, &bottom)?, over(other, &bottom)?);
        Some(Self { top: left.into_iter().zip(right).map(|(a, b)| a + b).collect(), bottom })
    }
}

/// Evaluates expressions on one piece. The pieces are the leaves of a binary tree of sign tests, which
/// is searched depth first: `path` has the answers that lead to this leaf, and a new test first holds.
pub(crate) struct Piece<'a, 'b> {
    fuel: &'a mut Fuel<'b>,
    flow: &'a Flow,
    place: &'a Place,
    lumps: &'a Lumps,
    forms: &'a mut Vec<Form>,
    path: Vec<bool>,
    asked: usize,
    tests: Vec<Test>,
    span: Span,
}

/// For each piece, the tests that define it and the result of evaluating on it.
pub(crate) type Pieces<T> = Vec<(Vec<Test>, Result<T, Obstacle>)>;

/// Splits the beliefs of a place into pieces on which `read` has one result. Every belief passes the tests of exactly
/// one piece. The tests refer to `forms`, to which new ones are added.
pub(crate) fn pieces<T>(
    flow: &Flow,
    (place, lumps): (&Place, &Lumps),
    forms: &mut Vec<Form>,
    read: impl Fn(&mut Piece) -> Result<T, Obstacle>,
    fuel: &mut Fuel,
) -> Result<Pieces<T>, Stop<Spent>> {
    let span = flow[place.location].span;
    let (path, tests) = Default::default();
    let mut piece = Piece { fuel, flow, place, lumps, forms, path, asked: 0, tests, span };
    let (mut found, mut tests) = (Vec::new(), 0);
    while found.len() < PIECES && tests * lumps.count.max(32) <= TESTS {
        piece.asked = 0;
        let result = read(&mut piece);
        if let Err(Obstacle::Stop(stop)) = result {
            return Err(stop);
        }
        tests += piece.tests.len();
        found.push((std::mem::take(&mut piece.tests), result));
        let Some(last) = piece.path.iter().rposition(|&yes| yes) else { return Ok(found) };
        piece.path.truncate(last);
        piece.path.push(false);
    }
    Ok(vec![(Vec::new(), Err(piece.unsupported("tests too many thresholds at once")))])
}

impl Piece<'_, '_> {
    /// A post or a reward. `negative` is the fault if it is below 0.
    pub fn amount(
        &mut self,
        quantity: &Quantity,
        span: Span,
        negative: fn(Box<Rational>) -> Fault,
    ) -> Result<Linear, Obstacle> {
        self.span = span;
        let term = self.quantity(quantity)?;
        if term.bottom.is_some() {
            return Err(self.not_linear());
        } else if self.has_sign(&term.top, Signs::NEGATIVE)? {
            let least = from_fast(term.top.iter().min().unwrap_or(&RBig::ZERO));
            let mut read = quantity.reads();
            read.retain(|&variable| !self.flow.program.variable(variable).hidden);
            let show = |variable| self.flow.show(variable, self.place.observables.get(variable));
            let involved: Vec<_> = read.into_iter().map(show).collect();
            return Err(Obstacle::Fault(negative(Box::new(least)).at(span, &involved)));
        }
        Ok(term.top)
    }

    pub fn guard(&mut self, guard: &Guard) -> Result<bool, Obstacle> {
        Ok(match guard {
            Guard::Holds(condition) => self.value(condition, &Valuation::default())? != 0,
            Guard::Compare(op, left, right) => {
                let (left, right) = (self.quantity(left)?, self.quantity(right)?);
                self.compare(*op, &left, &right)?
            }
            Guard::Not(inner) => !self.guard(inner)?,
            Guard::All(parts) | Guard::Any(parts) => {
                let decisive = matches!(guard, Guard::Any(_));
                for part in parts {
                    if self.guard(part)? == decisive {
                        return Ok(decisive);
                    }
                }
                !decisive
            }
        })
    }

    fn quantity(&mut self, quantity: &Quantity) -> Result<Term, Obstacle> {
        let term = match quantity {
            Quantity::Number(number) => self.number(number)?,
            Quantity::Var(variable) => self.flat(self.place.observables.get(*variable).into()),
            Quantity::Free(_) => unreachable!("a flow has no free constants"),
            Quantity::Ex(inner) => {
                let mut top = vec![RBig::ZERO; self.lumps.count];
                for (state, Member { lump, share }) in
                    self.place.states.iter().zip(&self.lumps.parts)
                {
                    top[*lump] += share * UBig::from(self.value(inner, state)?);
                }
                top.into()
            }
            Quantity::Indicator(inner) => {
                let holds = self.guard(inner)?;
                self.flat(u8::from(holds).into())
            }
            Quantity::Chain(first, rest) => {
                let mut left = self.quantity(first)?;
                for (op, right) in rest {
                    let right = self.quantity(right)?;
                    left = self.apply(*op, left, right)?;
                }
                left
            }
            Quantity::Item(table, index) => {
                self.quantity(table.get(self.value(index, &Valuation::default())?))?
            }
            Quantity::Pow(base, exponent) => {
                let (base, exponent) =
                    (self.quantity(base)?, self.value(exponent, &Valuation::default())?);
                let base = from_fast(base.constant().ok_or_else(|| self.not_linear())?);
                let result = crate::lang::core::power(&base, exponent);
                self.number(&result.map_err(|fault| Obstacle::Fault(fault.at(self.span, &[])))?)?
            }
            Quantity::ArgMax(items) => {
                let mut best = (0_u64, self.quantity(&items[0])?);
                for (item, position) in items.iter().zip(0..).skip(1) {
                    let item = self.quantity(item)?;
                    if self.compare(Comparison::Gt, &item, &best.1)? {
                        best = (position, item);
                    }
                }
                self.flat(best.0.into())
            }
            Quantity::Cases(cases, otherwise) => {
                for (when, result) in cases {
                    if self.guard(when)? {
                        return self.quantity(result);
                    }
                }
                self.quantity(otherwise)?
            }
        };
        self.charged(term)
    }

    /// Spends in advance the work of the next operation on a term, which depends on the length of its numbers.
    fn charged(&mut self, term: Term) -> Result<Term, Obstacle> {
        let numbers = term.top.iter().chain(term.bottom.iter().flatten());
        let words = |it: &RBig| {
            it.numerator().as_sign_words().1.len().max(it.denominator().as_words().len())
        };
        digits::charge(term.top.len(), numbers.map(words).max().unwrap_or(0), self.fuel)?;
        Ok(term)
    }

    fn apply(&mut self, op: Arith, left: Term, right: Term) -> Result<Term, Obstacle> {
        let result = match (op, left.constant(), right.constant()) {
            (Arith::Add, ..) => left.plus(&right),
            (Arith::Sub, ..) => left.plus(&right.times(&RBig::NEG_ONE)),
            (Arith::Min | Arith::Max, ..) => {
                let less = self.compare(Comparison::Lt, &left, &right)?;
                Some(if less == (op == Arith::Min) { left } else { right })
            }
            (_, Some(a), Some(b)) => {
                Some(self.number(&op.on_rationals(&from_fast(a), &from_fast(b)))?)
            }
            (Arith::Mul, Some(factor), _) => Some(right.times(factor)),
            (Arith::Mul, _, Some(factor)) => Some(left.times(factor)),
            (Arith::Div, _, Some(zero)) if zero.is_zero() => Some(right),
            (Arith::Div, _, Some(divisor)) => Some(left.times(&(RBig::ONE / divisor))),
            (Arith::Div, ..) if left.bottom.is_none() && right.bottom.is_none() => {
                Some(self.quotient(&left, &right)?)
            }
            _ => None,
        };
        self.charged(result.ok_or_else(|| self.not_linear())?)
    }

    fn quotient(&mut self, left: &Term, right: &Term) -> Result<Term, Obstacle> {
        if self.has_sign(&right.top, Signs::ZERO)? {
            return Ok(self.flat(RBig::ZERO));
        }
        let sign = RBig::from(if self.has_sign(&right.top, Signs::NEGATIVE)? { -1 } else { 1 });
        Ok(Term { top: left.times(&sign).top, bottom: Some(right.times(&sign).top) })
    }

    fn compare(&mut self, op: Comparison, left: &Term, right: &Term) -> Result<bool, Obstacle> {
        let difference = self.apply(Arith::Sub, left.clone(), right.clone())?;
        self.has_sign(&difference.top, Signs::satisfying(op))
    }

    fn has_sign(&mut self, function: &[RBig], wanted: Signs) -> Result<bool, Obstacle> {
        let Some(first) = function.iter().find(|value| !value.is_zero()) else {
            return Ok(wanted.meets(Signs::ZERO));
        };
        // Scaling the first coefficient to be positive gives equal thresholds the same form.
        let wanted = if *first < RBig::ZERO { wanted.negated() } else { wanted };
        let exact = integers(function.iter().map(|value| value / first).collect(), self.fuel)?;
        if exact.iter().all(|coefficient| *coefficient >= IBig::ZERO) {
            return Ok(wanted.meets(Signs::POSITIVE));
        }
        let form = self.forms.iter().position(|form| form.exact == exact).unwrap_or_else(|| {
            self.forms.push(Form::new(exact));
            self.forms.len() - 1
        });
        self.fuel.spend(self.tests.len() * function.len().min(WIDEST).pow(2))?;
        let cone = Cone::all(function.len()).restrict(&self.tests, self.forms);
        let open = cone.map_or(Signs::ANY, |cone| cone.signs(&self.forms[form]));
        let earlier = self.tests.iter().filter(|test| test.form == form);
        let open = earlier.fold(open, |open, test| open.and(test.wanted));
        if !(open.meets(wanted) && open.meets(wanted.complement())) {
            return Ok(open.meets(wanted));
        }
        if self.asked == self.path.len() {
            self.path.push(true);
        }
        let yes = self.path[self.asked];
        self.asked += 1;
        let wanted = open.and(if yes { wanted } else { wanted.complement() });
        self.tests.push(Test { form, wanted });
        Ok(yes)
    }

    fn value(&self, value: &Value, state: &Valuation) -> Result<u64, Obstacle> {
        let valuation = self.place.observables.with(state);
        eval::value(value, &valuation)
            .map_err(|fault| Obstacle::Fault(self.flow.fault(fault, self.span, value, &valuation)))
    }

    fn number(&self, number: &Rational) -> Result<Term, Obstacle> {
        digits::work(
            self.lumps.count,
            (number.numer().bits().max(number.denom().bits()) / 64) as usize,
        )?;
        Ok(self.flat(to_fast(number)))
    }

    fn flat(&self, number: RBig) -> Term {
        vec![number; self.lumps.count].into()
    }

    fn not_linear(&self) -> Obstacle {
        self.unsupported("is not linear in the belief")
    }

    fn unsupported(&self, what: &str) -> Obstacle {
        let subject = match self.flow.line(self.place.location) {
            Some(line) => format!("line {line}"),
            None => "a post".to_owned(),
        };
        Obstacle::Unsupported(format!("{subject} {what}"))
    }
}

/// The coprime integers with the same ratios and signs.
fn integers(fractions: Vec<RBig>, fuel: &mut Fuel) -> Result<Vec<IBig>, Obstacle> {
    let common = digits::common(fractions.iter().map(RBig::denominator), fractions.len(), fuel)?;
    let whole = |each: &RBig| (each.numerator() * (&common / each.denominator())).into_parts();
    let (signs, mut sizes): (Vec<_>, Vec<_>) = fractions.iter().map(whole).unzip();
    coprime(&mut sizes);
    Ok(signs.into_iter().zip(sizes).map(|(sign, size)| IBig::from_parts(sign, size)).collect())
}
