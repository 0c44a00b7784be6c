//! Signed arithmetic, expressed in the natural numbers of the core program.

use crate::base::source::Span;
use crate::lang::core::walk::Visit;
use crate::lang::core::{Arith, Check, Comparison, Subject, Value};

const ZERO: Value = Value::Natural(0);

/// The integer `plus - minus + constant`.
#[derive(Clone, Debug)]
pub(super) struct Integer {
    pub plus: Value,
    pub minus: Value,
    pub constant: i128,
}

fn add(left: Value, right: Value) -> Value {
    match (left, right) {
        (ZERO, only) | (only, ZERO) => only,
        (left, right) => left.apply(Arith::Add, right),
    }
}

/// `left - right`, stopping at 0.
fn monus(left: Value, right: Value) -> Value {
    if right == ZERO { left } else { left.apply(Arith::Sub, right) }
}

fn times(left: Value, right: Value) -> Value {
    match (left, right) {
        (Value::Natural(1), only) | (only, Value::Natural(1)) => only,
        (ZERO, _) => ZERO,
        (left, right) => left.apply(Arith::Mul, right),
    }
}

/// The number, or a value that overflows if the number does not fit in 64 bits.
fn natural(number: u128) -> Value {
    let overflow = |_| Value::Natural(u64::MAX).apply(Arith::Add, Value::Natural(1));
    u64::try_from(number).map_or_else(overflow, Value::Natural)
}

impl From<Value> for Integer {
    fn from(value: Value) -> Self {
        Self::new(value, ZERO, 0)
    }
}

impl From<i128> for Integer {
    fn from(constant: i128) -> Self {
        Self::new(ZERO, ZERO, constant)
    }
}

impl Integer {
    pub fn new(mut plus: Value, mut minus: Value, mut constant: i128) -> Self {
        for (part, sign) in [(&mut plus, 1), (&mut minus, -1)] {
            if let Value::Natural(n) = part {
                constant += sign * i128::from(std::mem::take(n));
            }
        }
        // Keeping the constant small keeps sums of constants from overflowing an `i128`.
        if constant.unsigned_abs() > u128::from(u64::MAX) {
            return Self { plus: natural(constant.unsigned_abs()), minus: ZERO, constant: 0 };
        }
        Self { plus, minus, constant }
    }

    /// The integer that is stored as `stored`.
    pub fn stored(stored: Value, offset: u64) -> Self {
        Self::new(stored, ZERO, -i128::from(offset))
    }

    pub fn as_constant(&self) -> Option<i128> {
        (self.plus == ZERO && self.minus == ZERO).then_some(self.constant)
    }

    /// Whether the form of the integer shows that it is not negative.
    pub fn is_natural(&self) -> bool {
        self.minus == ZERO && self.constant >= 0
    }

    pub fn size(&self) -> usize {
        self.plus.size() + self.minus.size()
    }

    /// Two naturals whose difference is this integer.
    pub fn parts(self) -> (Value, Value) {
        let amount = natural(self.constant.unsigned_abs());
        if self.constant < 0 {
            (self.plus, add(self.minus, amount))
        } else {
            (add(self.plus, amount), self.minus)
        }
    }

    /// `max(self, 0)`.
    pub fn positive(self) -> Value {
        let (plus, minus) = self.parts();
        monus(plus, minus)
    }

    /// `max(-self, 0)`.
    fn negative(self) -> Value {
        if self.is_natural() { ZERO } else { self.negate().positive() }
    }

    pub fn magnitude(self) -> Value {
        add(self.clone().positive(), self.negative())
    }

    /// A value that is 0 exactly where this is.
    pub fn truth(self) -> Value {
        if self.is_natural() { self.positive() } else { self.compare(Comparison::Ne, 0.into()) }
    }

    pub fn negate(self) -> Self {
        Self { plus: self.minus, minus: self.plus, constant: -self.constant }
    }

    pub fn sum(self, other: Self) -> Self {
        Self::new(
            add(self.plus, other.plus),
            add(self.minus, other.minus),
            self.constant + other.constant,
        )
    }

    pub fn compare(self, op: Comparison, other: Self) -> Value {
        let (left, right) = self.sum(other.negate()).parts();
        Value::compare(op, left, right)
    }

    /// The operator over the integers. `/` rounds down, and `%` matches it.
    pub fn apply(self, op: Arith, other: Self) -> Self {
        match op {
            Arith::Add => self.sum(other),
            Arith::Sub => self.sum(other.negate()),
            _ if self.is_natural() && other.is_natural() => {
                self.positive().apply(op, other.positive()).into()
            }
            Arith::Mul => self.product(other),
            Arith::Div | Arith::Rem => self.divide(op, other),
            Arith::Min | Arith::Max => {
                // Adding the same to both sides makes them natural.
                let least = self.constant.min(other.constant);
                let raise = |it: Self, by: Value| {
                    add(add(it.plus, by), natural((it.constant - least) as u128))
                };
                let (first, second) = (self.minus.clone(), other.minus.clone());
                let extreme = raise(self, second.clone()).apply(op, raise(other, first.clone()));
                Self::new(extreme, add(first, second), least)
            }
        }
    }

    fn product(self, other: Self) -> Self {
        let (large, small) = if self.size() >= other.size() && self.as_constant().is_none() {
            (self, other)
        } else {
            (other, self)
        };
        if let Some(factor) = small.as_constant()
            && let Some(constant) =
                large.constant.checked_mul(factor).filter(|it| it.unsigned_abs() < 1 << 32)
        {
            let scale = |part| times(part, natural(factor.unsigned_abs()));
            let (plus, minus) = (scale(large.plus), scale(large.minus));
            return if factor < 0 {
                Self::new(minus, plus, constant)
            } else {
                Self::new(plus, minus, constant)
            };
        }
        // Each factor is split into its positive and its negative part, one of which is 0. Then no partial product
        // overflows unless the whole does. The split doubles the expression, so a large factor is not split, or nested
        // products would grow too fast.
        let signs = |it: Self| (it.clone().positive(), it.negative());
        let ((a, b), (c, d)) =
            (if large.size() < 256 { signs(large) } else { large.parts() }, signs(small));
        let product = |left: &Value, right: &Value| {
            if *right == ZERO { ZERO } else { times(left.clone(), right.clone()) }
        };
        // Both parts read `a` even if the other factor is 0, so that an error in it is still found.
        Self::new(
            add(times(a.clone(), c.clone()), product(&b, &d)),
            add(product(&a, &d), product(&b, &c)),
            0,
        )
    }

    fn divide(self, op: Arith, divisor: Self) -> Self {
        if let Some(by @ 1..) = divisor.as_constant()
            && self.minus == ZERO
        {
            let rest = add(self.plus, natural(self.constant.rem_euclid(by) as u128));
            let whole = if op == Arith::Div { self.constant.div_euclid(by) } else { 0 };
            return Self::new(rest.apply(op, natural(by as u128)), ZERO, whole);
        } else if !divisor.is_natural() {
            // a / b = -a / -b, and a % b = -(-a % -b).
            let is_negative = divisor.clone().compare(Comparison::Lt, 0.into());
            let flip = |it: Self| Self::cases(vec![(is_negative.clone(), it.clone().negate())], it);
            let result = flip(self).divide(op, divisor.magnitude().into());
            return if op == Arith::Div { result } else { flip(result) };
        }
        let by = divisor.positive();
        let up = add(self.clone().negative(), monus(by.clone(), Value::Natural(1)));
        let (above, below) = (
            self.clone().positive().apply(Arith::Div, by.clone()),
            up.apply(Arith::Div, by.clone()),
        );
        match op {
            Arith::Div => Self::new(above, below, 0),
            _ => self.sum(Self::new(times(below, by.clone()), times(above, by), 0)),
        }
    }

    /// The power, where `raise` gives that of a natural base.
    pub fn power(self, exponent: Value, raise: impl FnOnce(Value, Value) -> Value) -> Self {
        if self.is_natural() {
            return raise(self.positive(), exponent).into();
        }
        let is_odd = exponent.clone().apply(Arith::Rem, Value::Natural(2));
        let is_negative = Value::all(vec![is_odd, self.clone().compare(Comparison::Lt, 0.into())]);
        let size = Self::from(raise(self.magnitude(), exponent));
        Self::cases(vec![(is_negative, size.clone().negate())], size)
    }

    /// The result of the first case whose condition holds.
    pub fn cases(cases: Vec<(Value, Self)>, otherwise: Self) -> Self {
        let (cases, otherwise) = open_cases(cases, otherwise, Value::as_truth);
        if cases.is_empty() {
            return otherwise;
        }
        let results = || cases.iter().map(|case| &case.1).chain([&otherwise]);
        let least = results().map(|result| result.constant).fold(0, i128::min);
        let minus = match results().any(|result| result.minus != ZERO) {
            true => Value::Cases(
                cases.iter().map(|(when, then)| (when.clone(), then.minus.clone())).collect(),
                Box::new(otherwise.minus.clone()),
            ),
            false => ZERO,
        };
        let plus = |it: Self| add(it.plus, natural((it.constant - least) as u128));
        let cases = cases.into_iter().map(|(when, then)| (when, plus(then))).collect();
        Self::new(Value::Cases(cases, Box::new(plus(otherwise))), minus, least)
    }

    /// This integer plus `offset`, with an error in the run unless the integer lies from `low` to `high`.
    pub fn checked(
        self,
        (low, high): (i128, i128),
        offset: u64,
        subject: Subject,
        span: Span,
    ) -> Value {
        if let Some(number) = self.as_constant().filter(|number| (low..=high).contains(number)) {
            return Value::Natural((number + i128::from(offset)) as u64);
        }
        let (plus, minus) = self.parts();
        Value::Checked(Box::new(Check { plus, minus, low, high, offset, subject, span }))
    }

    /// This integer as a natural number, with an error in the run if it is negative.
    pub fn non_negative(self, subject: Subject, span: Span) -> Value {
        if self.is_natural() {
            self.positive()
        } else {
            self.checked((0, u64::MAX.into()), 0, subject, span)
        }
    }
}

/// Drops the cases that constants rule out. `truth` tells whether a condition is a constant, and which.
pub(super) fn open_cases<C, T>(
    cases: Vec<(C, T)>,
    otherwise: T,
    truth: impl Fn(&C) -> Option<bool>,
) -> (Vec<(C, T)>, T) {
    let mut open = Vec::with_capacity(cases.len());
    for (when, then) in cases {
        match truth(&when) {
            Some(true) => return (open, then),
            Some(false) => {}
            None => open.push((when, then)),
        }
    }
    (open, otherwise)
}

/// The power of a natural base. It overflows only if the result does.
pub(super) fn natural_power(base: Value, mut exponent: Value, span: Span) -> Value {
    // The exponent is capped at 64 below, which is right only because a larger power overflows. wp computes with
    // unbounded numbers, so an explicit check must tell it where that happens.
    let may_pass = match (&base, &exponent) {
        (Value::Natural(0 | 1), _) => false,
        (_, Value::Natural(count)) => *count > 64,
        // The last item of a table of powers overflows, which wp sees.
        (base, _) => !matches!(base, Value::Natural(_)),
    };
    if may_pass {
        let grows = Value::compare(Comparison::Gt, base.clone(), Value::Natural(1));
        let fits = Integer::from(exponent.clone()).checked((0, 63), 0, Subject::Size, span);
        exponent = Value::Cases(vec![(grows, fits)], Box::new(exponent));
    }
    // Past 64, the power of 0 or 1 stays as it is, and any other has overflowed.
    let exponent = exponent.apply(Arith::Min, Value::Natural(64));
    // The first factor is read even for the exponent 0, so that an error in it is still found.
    let repeat = |count: u64| match count {
        0 => base.clone().apply(Arith::Mul, ZERO).apply(Arith::Add, Value::Natural(1)),
        _ => (1..count).fold(base.clone(), |product, _| product.apply(Arith::Mul, base.clone())),
    };
    match (&base, exponent) {
        (_, Value::Natural(count)) => repeat(count),
        (Value::Natural(_), exponent) => Value::Item(
            crate::lang::core::Table::new("pow", (0..=64).map(repeat).collect()),
            Box::new(exponent),
        ),
        (_, exponent) => (0..7).fold(Value::Natural(1), |product, bit| {
            let is_set = exponent
                .clone()
                .apply(Arith::Div, Value::Natural(1 << bit))
                .apply(Arith::Rem, Value::Natural(2));
            times(
                product,
                Value::Cases(vec![(is_set, repeat(1 << bit))], Box::new(Value::Natural(1))),
            )
        }),
    }
}
