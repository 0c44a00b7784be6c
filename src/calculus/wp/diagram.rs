//! Arithmetic on linear terms. Each operation acts pointwise on states, by the usual "apply" algorithm
//! for decision diagrams.

use dashu_int::IBig;
use dashu_ratio::RBig;

use super::poly::Normalised;
use super::store::{Atom, Built, Node, Op, Store, Switch, Term, Terms, deep};
use crate::lang::core::{Arith, Comparison};

/// The cofactors of several terms with respect to one subject: the polynomial that a switch tests.
pub(crate) struct Split {
    pub subject: Term,
    pub cuts: Vec<IBig>,
    /// For each case, what each of the terms is in that case.
    pub cases: Vec<Terms>,
}

impl Op {
    pub fn on_numbers(self, operands: &[RBig]) -> RBig {
        let natural = |index: usize| operands[index].floor().max(IBig::ZERO);
        match self {
            Self::Add => &operands[0] + &operands[1],
            Self::Mul => &operands[0] * &operands[1],
            Self::Select => operands[1 + usize::from(operands[0].is_zero())].clone(),
            Self::Quotient if natural(1).is_zero() => RBig::ZERO,
            Self::Quotient => (natural(0) / natural(1)).into(),
            Self::Modulo if natural(1).is_zero() => natural(0).into(),
            Self::Modulo => (natural(0) % natural(1)).into(),
            Self::Inverse if operands[0].is_zero() => RBig::ZERO,
            Self::Inverse => RBig::ONE / &operands[0],
            Self::Floor => operands[0].floor().into(),
            Self::Power if operands[0].is_zero() || operands[0].is_one() => {
                if natural(1).is_zero() { RBig::ONE } else { operands[0].clone() }
            }
            Self::Power => operands[0].pow(isize::try_from(natural(1)).unwrap_or(isize::MAX)),
            Self::Positive => u8::from(operands[0] > RBig::ZERO).into(),
        }
    }
}

impl Store<'_> {
    pub fn add(&mut self, left: Term, right: Term) -> Built {
        self.apply(Op::Add, &[left.min(right), left.max(right)])
    }

    pub fn mul(&mut self, left: Term, right: Term) -> Built {
        self.apply(Op::Mul, &[left.min(right), left.max(right)])
    }

    pub fn sub(&mut self, left: Term, right: Term) -> Built {
        let minus = self.constant(-1)?;
        let negated = self.mul(minus, right)?;
        self.add(left, negated)
    }

    /// If-then-else on a 0/1 term. If the condition is observable, the branches may be any predicates;
    /// otherwise they must be linear.
    pub fn select(&mut self, condition: Term, then: Term, otherwise: Term) -> Built {
        self.apply(Op::Select, &[condition, then, otherwise])
    }

    pub fn not(&mut self, condition: Term) -> Built {
        self.select(condition, Term::ZERO, Term::ONE)
    }

    pub fn or(&mut self, left: Term, right: Term) -> Built {
        self.select(left, Term::ONE, right)
    }

    pub fn compare(&mut self, op: Comparison, left: Term, right: Term) -> Built {
        let mut above = |a, b| self.sub(a, b).and_then(|gap| self.apply(Op::Positive, &[gap]));
        let unless = match op {
            Comparison::Gt => return above(left, right),
            Comparison::Lt => return above(right, left),
            Comparison::Le => above(left, right)?,
            Comparison::Ge => above(right, left)?,
            Comparison::Eq => self.compare(Comparison::Ne, left, right)?,
            Comparison::Ne => {
                let (greater, less) = (above(left, right)?, above(right, left)?);
                return self.or(greater, less);
            }
        };
        self.not(unless)
    }

    /// An operator on natural numbers, as in a value: `-` stops at 0, and `/` rounds down.
    pub fn on_naturals(&mut self, op: Arith, left: Term, right: Term) -> Built {
        match op {
            Arith::Sub => {
                let gap = self.sub(left, right)?;
                self.on_rationals(Arith::Max, gap, Term::ZERO)
            }
            Arith::Div => self.apply(Op::Quotient, &[left, right]),
            Arith::Rem => self.apply(Op::Modulo, &[left, right]),
            _ => self.on_rationals(op, left, right),
        }
    }

    /// An operator on rational numbers, as in a weight.
    pub fn on_rationals(&mut self, op: Arith, left: Term, right: Term) -> Built {
        match op {
            Arith::Add => self.add(left, right),
            Arith::Sub => self.sub(left, right),
            Arith::Mul => self.mul(left, right),
            Arith::Div => self.apply(Op::Inverse, &[right]).and_then(|by| self.mul(left, by)),
            Arith::Rem => {
                let ratio = self.on_rationals(Arith::Div, left, right)?;
                let times = self.apply(Op::Floor, &[ratio])?;
                self.mul(times, right).and_then(|taken| self.sub(left, taken))
            }
            Arith::Min | Arith::Max => {
                // A tie goes to the term that was made first, which tends to be the simpler.
                let (simple, other) = (left.min(right), left.max(right));
                let beats = if op == Arith::Min { Comparison::Lt } else { Comparison::Gt };
                self.compare(beats, other, simple).and_then(|wins| self.select(wins, other, simple))
            }
        }
    }

    pub fn apply(&mut self, op: Op, operands: &[Term]) -> Built {
        match (op, operands) {
            (Op::Mul, &([Term::ZERO, _] | [_, Term::ZERO])) => return Ok(Term::ZERO),
            (Op::Add, &([Term::ZERO, term] | [term, Term::ZERO]))
            | (Op::Mul, &([Term::ONE, term] | [term, Term::ONE]))
            | (Op::Select, &([Term::ONE, term, _] | [Term::ZERO, _, term]))
            | (Op::Select, &[term, Term::ONE, Term::ZERO]) => return Ok(term),
            (Op::Select, &[_, then, otherwise]) if then == otherwise => return Ok(then),
            _ => {}
        }
        if !operands.iter().any(|&operand| matches!(self.node(operand), Node::Switch(_))) {
            return self.on_polys(op, operands);
        }
        self.spend(1)?;
        let key = (op, Terms::from_slice(operands));
        if let Some(&known) = self.applied.get(&key) {
            return Ok(known);
        }
        let split = self.split(operands).expect("one operand is a switch");
        let cases = split.cases.iter().map(|case| deep(|| self.apply(op, case)));
        let cases = cases.collect::<Built<Vec<_>>>()?;
        let result = self.switch(split.subject, &split.cuts, &cases)?;
        self.applied.insert(key, result);
        Ok(result)
    }

    fn on_polys(&mut self, op: Op, operands: &[Term]) -> Built {
        let poly =
            |index: usize| self.as_poly(operands[index]).expect("the leaves are polynomials");
        match op {
            Op::Add => return self.poly(poly(0).plus(poly(1))),
            Op::Mul => {
                let (left, right) = (poly(0), poly(1));
                let count = |a: usize, b: usize| a.saturating_mul(b).saturating_mul(4);
                self.admit(count(left.size(), right.summands().len()))?;
                self.admit(count(right.size(), left.summands().len()))?;
                return self.poly(left.times(right));
            }
            _ => {}
        }
        let numbers: Option<Vec<_>> = operands.iter().map(|&term| self.as_constant(term)).collect();
        if op == Op::Power {
            return self.power_of_polys(operands[0], operands[1]);
        } else if let Some(numbers) = numbers {
            return self.constant(op.on_numbers(&numbers));
        }
        match (op, operands) {
            (Op::Positive, &[operand]) => self.above_zero(operand),
            (Op::Quotient, &([Term::ZERO, _] | [_, Term::ZERO]))
            | (Op::Modulo, &([Term::ZERO, _] | [_, Term::ONE])) => Ok(Term::ZERO),
            (Op::Quotient, &[term, Term::ONE]) | (Op::Modulo, &[term, Term::ZERO]) => {
                self.on_rationals(Arith::Max, term, Term::ZERO)
            }
            _ => self.atom(Atom::Call(op, Terms::from_slice(operands))),
        }
    }

    /// Multiplies out the constant part of the exponent, so that pow(b, n + 1) is b · pow(b, n).
    fn power_of_polys(&mut self, base: Term, exponent: Term) -> Built {
        let summands = self.as_poly(exponent).expect("it is a leaf").summands();
        let constant = summands
            .first()
            .filter(|(monomial, _)| monomial.is_empty())
            .map(|(_, coefficient)| coefficient.floor());
        let count =
            usize::try_from(constant.unwrap_or_default().max(IBig::ZERO)).unwrap_or(usize::MAX);
        let rest = self.constant(count).and_then(|count| self.sub(exponent, count))?;
        let (mut power, mut count) = match self.facts(rest).signs {
            signs if base == Term::ONE || !signs.positive && (count == 0 || !signs.negative) => {
                (Term::ONE, count)
            }
            signs if signs.negative => {
                return self.atom(Atom::Call(Op::Power, Terms::from_slice(&[base, exponent])));
            }
            _ => (self.atom(Atom::Call(Op::Power, Terms::from_slice(&[base, rest])))?, count),
        };
        let mut square = base;
        while count > 0 {
            power = if count % 2 == 1 { self.mul(power, square)? } else { power };
            count /= 2;
            square = if count > 0 { self.mul(square, square)? } else { square };
        }
        Ok(power)
    }

    /// The test that a polynomial, which is not constant, is above 0.
    fn above_zero(&mut self, term: Term) -> Built {
        let facts = self.facts(term);
        if !facts.signs.positive || !facts.signs.zero {
            return Ok(Term::truth(facts.signs.positive));
        }
        if !facts.whole {
            let subject = self.atom(Atom::Call(Op::Positive, Terms::from_slice(&[term])))?;
            return self.switch(subject, &[IBig::ZERO], &[Term::ZERO, Term::ONE]);
        }
        let Normalised { factor, primitive, root } =
            self.as_poly(term).expect("it is a leaf").normalised();
        let subject = self.poly(primitive)?;
        if factor > RBig::ZERO {
            self.switch(subject, &[root.floor()], &[Term::ZERO, Term::ONE])
        } else {
            self.switch(subject, &[root.ceil() - IBig::ONE], &[Term::ONE, Term::ZERO])
        }
    }

    /// The position of a subject in the variable order of the diagrams. Observable subjects come first.
    fn rank(&self, subject: Term) -> (bool, Term) {
        (self.facts(subject).hidden, subject)
    }

    pub fn as_switch(&self, term: Term) -> Option<&Switch> {
        if let Node::Switch(switch) = self.node(term) { Some(switch) } else { None }
    }

    /// Of the subjects at the roots of these terms, the first in the variable order.
    pub fn top(&self, terms: &[Term]) -> Option<Term> {
        let subjects = terms.iter().filter_map(|&term| Some(self.as_switch(term)?.subject));
        subjects.min_by_key(|&subject| self.rank(subject))
    }

    /// The cofactors of the terms with respect to [`Self::top`], or `None` if no term is a switch.
    pub fn split(&self, terms: &[Term]) -> Option<Split> {
        let subject = self.top(terms)?;
        let tests = |term| self.as_switch(term).filter(|switch| switch.subject == subject);
        let mut cuts: Vec<IBig> =
            terms.iter().filter_map(|&term| tests(term)).flat_map(|s| s.cuts.clone()).collect();
        cuts.sort();
        cuts.dedup();
        let beyond = cuts.last()? + IBig::ONE;
        let case = |value| {
            terms.iter().map(|&term| tests(term).map_or(term, |s| s.case_at(value))).collect()
        };
        let cases = cuts.iter().chain([&beyond]).map(case).collect();
        Some(Split { subject, cuts, cases })
    }

    /// Builds the reduced diagram that tests `subject`, which must be valid as [`Switch::subject`]. The
    /// cases may test subjects that come earlier in the variable order; the result is reordered then.
    pub fn switch(&mut self, subject: Term, cuts: &[IBig], cases: &[Term]) -> Built {
        if self.top(cases).is_some_and(|top| self.rank(top) <= self.rank(subject)) {
            return self.branch(subject, cuts, &mut |_, case| Ok(cases[case]));
        }
        let unsigned = !self.facts(subject).signs.negative;
        let kept = |&index: &usize| {
            cases[index] != cases[index + 1] && !(unsigned && cuts[index] < IBig::ZERO)
        };
        let kept: Vec<usize> = (0..cuts.len()).filter(kept).collect();
        if kept.is_empty() {
            return Ok(cases[cuts.len()]);
        }
        self.intern(Node::Switch(Switch {
            subject,
            cuts: kept.iter().map(|&index| cuts[index].clone()).collect(),
            cases: kept.iter().chain([&cuts.len()]).map(|&index| cases[index]).collect(),
        }))
    }

    /// Like [`Self::switch`], for a subject that is any linear term with integer values. `case` builds
    /// the case with a given index, and is not called for cases that the subject is seen never to
    /// select.
    pub fn branch(
        &mut self,
        subject: Term,
        cuts: &[IBig],
        case: &mut dyn FnMut(&mut Self, usize) -> Built,
    ) -> Built {
        self.bisect(subject, cuts, 0, case)
    }

    fn bisect(
        &mut self,
        subject: Term,
        cuts: &[IBig],
        first: usize,
        case: &mut dyn FnMut(&mut Self, usize) -> Built,
    ) -> Built {
        let middle = cuts.len() / 2;
        let Some(cut) = cuts.get(middle) else { return case(self, first) };
        let cut = self.constant(cut.clone())?;
        let above = self.compare(Comparison::Gt, subject, cut)?;
        let (mut low, mut high) = (Term::ZERO, Term::ZERO);
        if above != Term::ONE {
            low = self.bisect(subject, &cuts[..middle], first, case)?;
        }
        if above != Term::ZERO {
            high = self.bisect(subject, &cuts[middle + 1..], first + middle + 1, case)?;
        }
        self.select(above, high, low)
    }
}
