//! Sign analysis: which signs a term may have, judged by its structure alone.

use dashu_ratio::RBig;

use super::store::{Atom, Form, Node, Op, Store, Term};

/// A field is false only if the term never has that sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signs {
    pub negative: bool,
    pub zero: bool,
    pub positive: bool,
}

impl Signs {
    const ANY: Self = Self { negative: true, zero: true, positive: true };
    const ZERO: Self = Self { negative: false, zero: true, positive: false };
    const NOT_NEGATIVE: Self = Self { negative: false, zero: true, positive: true };
    pub const POSITIVE: Self = Self { negative: false, zero: false, positive: true };

    fn of(value: &RBig) -> Self {
        Self { negative: *value < RBig::ZERO, zero: value.is_zero(), positive: *value > RBig::ZERO }
    }

    /// The signs of a term that is one or the other, depending on the state. A positive and a negative
    /// case may average to an expectation of 0.
    fn either(self, other: Self) -> Self {
        let (negative, positive) =
            (self.negative || other.negative, self.positive || other.positive);
        Self { negative, zero: self.zero || other.zero || negative && positive, positive }
    }

    fn plus(self, other: Self) -> Self {
        let either = self.either(other);
        Self { zero: self.zero && other.zero || either.negative && either.positive, ..either }
    }

    fn times(self, other: Self) -> Self {
        Self {
            negative: self.negative && other.positive || self.positive && other.negative,
            zero: self.zero || other.zero,
            positive: self.positive && other.positive || self.negative && other.negative,
        }
    }
}

impl Store<'_> {
    pub(super) fn signs(&self, node: &Node) -> Signs {
        let of = |term: &Term| self.facts(*term).signs;
        match node {
            Node::Atom(Atom::Call(Op::Inverse, operands)) => of(&operands[0]),
            Node::Atom(Atom::Call(Op::Floor, operands)) => of(&operands[0]).either(Signs::ZERO),
            Node::Atom(Atom::Call(Op::Power, operands)) => match of(&operands[0]) {
                base if base.negative => Signs::ANY,
                base => Signs { positive: true, ..base },
            },
            Node::Atom(_) => Signs::NOT_NEGATIVE,
            Node::Poly(poly) => (poly.summands().iter())
                .map(|(monomial, c)| monomial.iter().map(of).fold(Signs::of(c), Signs::times))
                .fold(Signs::ZERO, Signs::plus),
            Node::Switch(switch) => {
                switch.cases.iter().map(of).fold(of(&switch.cases[0]), Signs::either)
            }
            Node::Form(form, operands) => {
                let signs = || operands.iter().map(of);
                match form {
                    Form::Sum => signs().fold(Signs::ZERO, Signs::plus),
                    Form::If => of(&operands[1]).either(of(&operands[2])),
                    Form::Min => signs().fold(of(&operands[0]), Signs::either),
                    Form::Max if signs().any(|each| !each.negative) => Signs::NOT_NEGATIVE,
                    Form::Ratio => signs().fold(Signs::POSITIVE, Signs::times),
                    Form::Max | Form::Rem => Signs::ANY,
                    Form::Positive | Form::Zero | Form::Not | Form::And => Signs::NOT_NEGATIVE,
                }
            }
        }
    }
}
