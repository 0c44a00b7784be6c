//! The binary operators, which the syntax tree and the core program share.

use std::cmp::Ordering;
use std::ops::{Add, Div, Mul, Sub};

use dashu_ratio::Relaxed;
use num_traits::Zero;

use crate::base::number::{Rational, from_fast, to_relaxed};

/// An arithmetic operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Arith {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
    Min,
    Max,
}

impl Arith {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Sub => "-",
            Self::Mul => "*",
            Self::Div => "/",
            Self::Rem => "%",
            Self::Min => "min",
            Self::Max => "max",
        }
    }

    /// The operator on natural numbers, or `None` if the result needs more than 64 bits.
    /// Subtraction stops at 0, and division rounds down. `x / 0` is 0, and `x % 0` is `x`.
    #[inline]
    pub fn on_naturals(self, left: u64, right: u64) -> Option<u64> {
        match self {
            Self::Add => left.checked_add(right),
            Self::Sub => Some(left.saturating_sub(right)),
            Self::Mul => left.checked_mul(right),
            Self::Div => Some(left.checked_div(right).unwrap_or(0)),
            Self::Rem => Some(left.checked_rem(right).unwrap_or(left)),
            Self::Min => Some(left.min(right)),
            Self::Max => Some(left.max(right)),
        }
    }

    /// The operator on rationals. `x / 0` is 0, and `x % 0` is `x`.
    pub fn on_rationals(self, left: &Rational, right: &Rational) -> Rational {
        let by_zero = right.is_zero();
        // dashu reduces a fraction many times faster than num-rational does.
        let reduced = |op: fn(Relaxed, Relaxed) -> Relaxed| {
            from_fast(&op(to_relaxed(left), to_relaxed(right)).canonicalize())
        };
        match self {
            Self::Add | Self::Sub | Self::Rem if by_zero => left.clone(),
            Self::Mul | Self::Div if by_zero || left.is_zero() => Rational::zero(),
            Self::Add => reduced(Relaxed::add),
            Self::Sub => reduced(Relaxed::sub),
            Self::Mul => reduced(Relaxed::mul),
            Self::Div => reduced(Relaxed::div),
            Self::Rem => reduced(|a, b| &a - (&a / &b).floor() * b),
            Self::Min => left.min(right).clone(),
            Self::Max => left.max(right).clone(),
        }
    }
}

/// A comparison of two numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "=",
            Self::Ne => "!=",
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Gt => ">",
            Self::Ge => ">=",
        }
    }

    /// Whether the comparison holds when the left side is `order` to the right side.
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
        }
    }

    /// Whether the comparison holds, if the answer is the same for every order from `least` to `greatest`.
    pub fn settled(self, least: Ordering, greatest: Ordering) -> Option<bool> {
        let orders = [Ordering::Less, Ordering::Equal, Ordering::Greater].into_iter();
        let mut truths = orders
            .filter(|order| (least..=greatest).contains(order))
            .map(|order| self.holds(order));
        let first = truths.next()?;
        truths.all(|truth| truth == first).then_some(first)
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            Self::Ge => Self::Lt,
        }
    }

    /// The same comparison with its sides exchanged.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Eq | Self::Ne => self,
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::number::sum;

    /// The reference interpreter uses these operators too, so they are checked against num-rational's.
    #[test]
    fn fractions_are_computed_as_num_rational_does() {
        let parts = || [-30, -7, -1, 0, 1, 4, 9, i128::MAX].into_iter();
        let over = |top: i128| {
            parts().filter(|&it| it > 0).map(move |it| Rational::new(top.into(), it.into()))
        };
        let numbers: Vec<_> = parts().flat_map(over).collect();
        for (a, b) in numbers.iter().flat_map(|a| numbers.iter().map(move |b| (a, b))) {
            let quotient = if b.is_zero() { Rational::zero() } else { a / b };
            let expected = [a + b, a - b, a * b, a - b * quotient.floor(), quotient];
            let ops = [Arith::Add, Arith::Sub, Arith::Mul, Arith::Rem, Arith::Div];
            let raw = Rational::into_raw;
            assert_eq!(ops.map(|op| raw(op.on_rationals(a, b))), expected.map(raw), "{a} {b}");
            assert_eq!(raw(from_fast(&sum([a, b, a].map(to_relaxed)))), raw(a + b + a));
        }
    }
}
