//! Expressions in PRISM's language. An operation returns `None` where a tool might compute another result, since
//! PRISM's integers have 32 bits and its fractions are doubles. All arithmetic is therefore on integers, and a fraction
//! is one integer divided by another.

use dashu_int::ops::Gcd;
use num_traits::{Signed, ToPrimitive};
use pblimp_exporters::Fraction;

use crate::base::number::{Rational, natural, to_ubig};
use crate::lang::core::faults::show;
use crate::lang::core::{Arith, Comparison};

pub(super) const MOST_INTEGER: u64 = i32::MAX as u64;
/// The longest text that may occur twice in a term. Without a limit, nested terms would grow exponentially.
const MOST_REPEATED: usize = 300;

/// How tightly an expression binds, loosest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Choice,
    Or,
    And,
    Comparison,
    Sum,
    Product,
    Atom,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Term {
    text: String,
    level: Level,
    /// A constant that is still to be added to the text. The offsets of signed variables cancel here.
    shift: i64,
    /// The least and the greatest value of a term of type `int`, for all values of the variables.
    pub range: Option<(i64, i64)>,
    /// Whether it has `mod` outside a condition, which Storm's exact mode lacks in a weight or a reward.
    pub has_mod: bool,
}

impl Term {
    pub fn new(text: String, level: Level) -> Self {
        Self { text, level, shift: 0, range: None, has_mod: false }
    }

    pub fn truth(holds: bool) -> Self {
        Self::new(holds.to_string(), Level::Atom)
    }

    pub fn integer(value: impl TryInto<i64>) -> Option<Self> {
        let value = value.try_into().ok()?;
        Self::new(String::new(), Level::Atom).within((value, value))
    }

    /// A short decimal if there is one, else the fraction.
    pub fn number(value: &Rational) -> Self {
        let (magnitude, whole) = (value.abs(), value.to_i64().filter(|_| value.is_integer()));
        let (text, level) = match &magnitude * natural(10_000) {
            _ if let Some(integer) = whole.and_then(Self::integer) => return integer,
            scaled if scaled.is_integer() && magnitude < natural(1000) => {
                (show(&magnitude), Level::Atom)
            }
            _ => (
                Fraction::new(to_ubig(value.numer()), to_ubig(value.denom())).to_prism(),
                Level::Product,
            ),
        };
        if value.is_negative() {
            Self::new(format!("(-{text})"), Level::Atom)
        } else {
            Self::new(text, level)
        }
    }

    /// The same value under a name, such as that of a formula, which `name` gives for its text.
    pub fn named(self, name: impl FnOnce(String) -> String) -> Self {
        Self { text: name(self.text), level: Level::Atom, ..self }
    }

    pub fn len(&self) -> usize {
        self.text.len()
    }

    pub fn constant(&self) -> Option<i64> {
        self.range.filter(|range| range.0 == range.1).map(|range| range.0)
    }

    /// The truth of a condition, if it is constant.
    pub fn holds(&self) -> Option<bool> {
        self.text.parse().ok()
    }

    pub fn negated(self) -> Self {
        let negation = |text| Self::new(format!("!{text}"), Level::Comparison);
        self.holds().map_or_else(|| negation(self.at(Level::Atom)), |holds| Self::truth(!holds))
    }

    /// The text, in brackets if it binds less tightly than `level`.
    pub fn at(self, level: Level) -> String {
        let Self { text, level: own, .. } = self.unshifted();
        if own < level { format!("({text})") } else { text }
    }

    /// Joins conditions with `&` or `|`.
    pub fn join(mut parts: Vec<Self>, level: Level) -> Self {
        let is_and = level == Level::And;
        parts.retain(|part| part.holds() != Some(is_and));
        match parts.len() {
            0 => Self::truth(is_and),
            1 => parts.remove(0),
            _ if parts.iter().any(|part| part.holds().is_some()) => Self::truth(!is_and),
            _ => {
                // Nobody should have to recall that `&` binds more tightly than `|`.
                let text = |part: Self| {
                    if part.level == level { part.text } else { part.at(Level::Comparison) }
                };
                let texts: Vec<_> = parts.into_iter().map(text).collect();
                Self::new(texts.join(if is_and { " & " } else { " | " }), level)
            }
        }
    }

    /// The comparison of two integers.
    pub fn compare(self, op: Comparison, right: Self) -> Option<Self> {
        let (a, b, shift) = (self.range?, right.range?, self.shift);
        let [least, most] = [a.0.cmp(&b.1), a.1.cmp(&b.0)];
        // If the ranges allow both less and greater, they also allow equality, so the two extremes do not decide the
        // result.
        if !(least.is_lt() && most.is_gt()) && op.holds(least) == op.holds(most) {
            return Some(Self::truth(op.holds(least)));
        }
        let [left, right] =
            [self.shifted(-shift)?, right.shifted(-shift)?].map(|it| it.at(Level::Sum));
        Some(Self::new(format!("{left}{}{right}", op.symbol()), Level::Comparison))
    }

    pub fn choice(condition: Self, then: Self, otherwise: Self) -> Self {
        if condition.holds().is_some() || then == otherwise {
            return if condition.holds() == Some(true) { then } else { otherwise };
        }
        let range = then.range.zip(otherwise.range).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
        let has_mod = then.has_mod || otherwise.has_mod;
        let (condition, then) = (condition.at(Level::Comparison), then.at(Level::Sum));
        let text = format!("{condition} ? {then} : {}", otherwise.at(Level::Choice));
        Self { range, has_mod, ..Self::new(text, Level::Choice) }
    }

    /// The sum or the product of non-negative numbers. Nothing cancels, so doubles do not turn a positive result into
    /// 0.
    pub fn combine(self, op: Arith, right: Self) -> Self {
        let level = if op == Arith::Add { Level::Sum } else { Level::Product };
        Self::new(format!("{}{}{}", self.at(level), op.symbol(), right.at(level)), level)
    }

    /// The operator on integers, other than a division.
    pub fn apply(self, op: Arith, right: Self) -> Option<Self> {
        let (a, b) = (self.range?, right.range?);
        let shift = if self.shift != 0 { self.shift } else { right.shift };
        let term = match (op, self.constant(), right.constant()) {
            (Arith::Add | Arith::Sub, _, Some(0)) | (Arith::Mul, _, Some(1)) => return Some(self),
            (Arith::Add, Some(0), _) | (Arith::Mul, Some(1), _) => return Some(right),
            (Arith::Min | Arith::Max, ..) if a.1 <= b.0 || b.1 <= a.0 => {
                return Some(if (a.1 <= b.0) == (op == Arith::Min) { self } else { right });
            }
            (Arith::Add | Arith::Sub, left, constant) if shift != 0 => {
                let (x, y) = (left.unwrap_or(self.shift), constant.unwrap_or(right.shift));
                let rest = self.shifted(-x)?.apply(op, right.shifted(-y)?)?;
                return rest.shifted(if op == Arith::Add { x + y } else { x - y });
            }
            (Arith::Min | Arith::Max, ..) if shift != 0 => {
                let (left, right) = (self.shifted(-shift)?, right.shifted(-shift)?);
                return left.unshifted().apply(op, right.unshifted())?.shifted(shift);
            }
            (Arith::Add | Arith::Sub, ..) => self.infix(op, Level::Sum, right, Level::Product),
            (Arith::Mul, ..) => self.infix(op, Level::Product, right, Level::Atom),
            (Arith::Min | Arith::Max, ..) => self.call(op.symbol(), right),
            (Arith::Div | Arith::Rem, ..) => return None,
        };
        let ends = [(a.0, b.0), (a.0, b.1), (a.1, b.0), (a.1, b.1)].map(|(x, y)| match op {
            Arith::Add => x + y,
            Arith::Sub => x - y,
            Arith::Min => x.min(y),
            Arith::Max => x.max(y),
            _ => x * y,
        });
        term.within((ends.into_iter().min()?, ends.into_iter().max()?))
    }

    /// The operator as pBLIMP defines it on naturals: subtraction stops at 0, and division rounds down.
    pub fn apply_naturally(self, op: Arith, right: Self, has_mod: bool) -> Option<Self> {
        let (a, b) = (self.range?, right.range?);
        if let Some((x, y)) = self.constant().zip(right.constant()) {
            return Self::integer(op.on_naturals(x as u64, y as u64)?);
        }
        let floor = |left: Self| {
            let quotient = left.infix(Arith::Div, Level::Product, right.clone(), Level::Atom);
            quotient.named(|text| format!("floor({text})")).within((0, a.1 / b.0.max(1)))
        };
        match op {
            Arith::Sub => self.apply(op, right)?.apply(Arith::Max, Self::integer(0)?),
            Arith::Div => right.clone().unless_zero(floor(self)?, Self::integer(0)?),
            Arith::Rem if a.1 < b.0 => Some(self),
            Arith::Rem if (b.0 == 0 || !has_mod) && self.len() > MOST_REPEATED => None,
            Arith::Rem => {
                let rest = if has_mod {
                    Self { has_mod, ..self.clone().call("mod", right.clone()) }
                } else {
                    let whole = right.clone().infix(
                        Arith::Mul,
                        Level::Product,
                        floor(self.clone())?,
                        Level::Atom,
                    );
                    self.clone().infix(Arith::Sub, Level::Sum, whole, Level::Product)
                };
                right.unless_zero(rest.within((0, a.1.min(b.1.max(1) - 1)))?, self)
            }
            _ => self.apply(op, right),
        }
    }

    /// `usual`, or `fallback` where this divisor is 0.
    fn unless_zero(self, usual: Self, fallback: Self) -> Option<Self> {
        let is_zero = self.compare(Comparison::Eq, Self::integer(0)?)?;
        (is_zero.len() <= MOST_REPEATED).then(|| Self::choice(is_zero, fallback, usual))
    }

    /// The term plus a constant.
    pub fn shifted(self, by: i64) -> Option<Self> {
        let (low, high) = self.range?;
        if by == 0 {
            return Some(self);
        }
        Self { shift: self.shift + by, ..self }.within((low + by, high + by))
    }

    /// The term with its shift written into its text.
    fn unshifted(mut self) -> Self {
        let shift = std::mem::take(&mut self.shift);
        let (range, has_mod) = (self.range, self.has_mod);
        match shift {
            0 => self,
            _ => Self {
                range,
                has_mod,
                ..Self::new(format!("{}{shift:+}", self.at(Level::Sum)), Level::Sum)
            },
        }
    }

    /// The term as an integer in this range, if that fits in 32 bits.
    pub fn within(self, range: (i64, i64)) -> Option<Self> {
        let term = match range {
            (low, high) if low.unsigned_abs().max(high.unsigned_abs()) > MOST_INTEGER => {
                return None;
            }
            (low, high) if low < high => self,
            (value, _) if value < 0 => Self::new(format!("({value})"), Level::Atom),
            (value, _) => Self::new(value.to_string(), Level::Atom),
        };
        Some(Self { range: Some(range), ..term })
    }

    fn infix(self, op: Arith, level: Level, right: Self, inner: Level) -> Self {
        let has_mod = self.has_mod || right.has_mod;
        Self { has_mod, ..Self::new(self.at(level) + op.symbol() + &right.at(inner), level) }
    }

    fn call(self, function: &str, right: Self) -> Self {
        let has_mod = self.has_mod || right.has_mod;
        let text = format!("{function}({}, {})", self.at(Level::Or), right.at(Level::Or));
        Self { has_mod, ..Self::new(text, Level::Atom) }
    }
}

/// An integer over a positive one.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Ratio {
    numerator: Term,
    denominator: Term,
}

impl Ratio {
    fn new(numerator: Term, denominator: Term) -> Self {
        Self { numerator, denominator }
    }

    pub fn whole(term: Term) -> Option<Self> {
        Some(Self::new(term, Term::integer(1)?))
    }

    pub fn number(value: &Rational) -> Option<Self> {
        Some(Self::new(
            Term::integer(value.numer().to_i64()?)?,
            Term::integer(value.denom().to_i64()?)?,
        ))
    }

    pub fn constant(&self) -> Option<Rational> {
        Some(Rational::new(self.numerator.constant()?.into(), self.denominator.constant()?.into()))
    }

    /// The fraction as a term. This is its only division, so its value in doubles has the right sign.
    pub fn into_term(self) -> Term {
        match self.constant() {
            Some(number) => Term::number(&number),
            None if self.denominator.constant() == Some(1) => self.numerator,
            None => self.numerator.infix(Arith::Div, Level::Product, self.denominator, Level::Atom),
        }
    }

    pub fn apply(self, op: Arith, right: Self) -> Option<Self> {
        match op {
            Arith::Mul => Some(Self::new(
                self.numerator.apply(op, right.numerator)?,
                self.denominator.apply(op, right.denominator)?,
            )),
            Arith::Div => {
                let (zero, one) = (Term::integer(0)?, Term::integer(1)?);
                let (top, bottom) = match right.numerator.range? {
                    (_, ..0) => (
                        zero.clone().apply(Arith::Sub, right.denominator)?,
                        zero.apply(Arith::Sub, right.numerator)?,
                    ),
                    (0.., _) => (
                        right.numerator.clone().unless_zero(right.denominator, zero)?,
                        right.numerator.apply(Arith::Max, one)?,
                    ),
                    _ => return None,
                };
                self.apply(Arith::Mul, Self::new(top, bottom))
            }
            _ => {
                let [left, right, common] = self.over_one_denominator(right)?;
                Some(Self::new(left.apply(op, right)?, common))
            }
        }
    }

    pub fn compare(self, op: Comparison, right: Self) -> Option<Term> {
        let [left, right, _] = self.over_one_denominator(right)?;
        left.compare(op, right)
    }

    pub fn choice(condition: Term, then: Self, otherwise: Self) -> Option<Self> {
        let [then, otherwise, common] = then.over_one_denominator(otherwise)?;
        Some(Self::new(Term::choice(condition, then, otherwise), common))
    }

    /// Both numerators, and their common denominator.
    fn over_one_denominator(self, other: Self) -> Option<[Term; 3]> {
        let (mine, theirs) = match self.denominator.constant().zip(other.denominator.constant()) {
            _ if self.denominator == other.denominator => {
                return Some([self.numerator, other.numerator, self.denominator]);
            }
            Some((a, b)) => {
                let common = a.unsigned_abs().gcd(b.unsigned_abs()) as i64;
                (Term::integer(b / common)?, Term::integer(a / common)?)
            }
            None if self.denominator.len() + other.denominator.len() > MOST_REPEATED => {
                return None;
            }
            None => (other.denominator, self.denominator.clone()),
        };
        let times = |factor: &Term, term| factor.clone().apply(Arith::Mul, term);
        Some([
            times(&mine, self.numerator)?,
            times(&theirs, other.numerator)?,
            times(&mine, self.denominator)?,
        ])
    }
}
