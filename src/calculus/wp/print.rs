//! Writes a predicate so that it reads well and parses again to the same meaning.

use dashu_ratio::RBig;

use super::poly::Poly;
use super::range::Range;
use super::store::{Atom, Built, CalculusError, Form, Node, Op, Store, Switch, Term, deep};
use super::summands::{Summand, factor, sides, sum};
use crate::base::argument::UNROLL;
use crate::base::brackets::nesting;
use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::stop::Stop;
use crate::lang::core::Comparison;

/// Up to this depth of brackets, a guarded sum is written as `[c] * (a + b)`. Deeper down it is written
/// as `[c] * a + [c] * b`, to stay within the parser's limit on nesting.
const FLAT_DEPTH: usize = 40;
/// For a diagram with at most this many leaves, the printer looks for the leaf with the longest
/// condition, and writes that leaf as a constant offset so that its condition is not needed.
const FEW_LEAVES: usize = 8;

impl Store<'_> {
    /// Writes a predicate. The text has the predicate's value wherever the variables are within their
    /// ranges.
    pub fn show(&mut self, predicate: Term, ranges: &[Range]) -> Built<String> {
        if self.least_length(predicate) > caps::PREDICATE_TEXT {
            return Err(CalculusError::TooLong.into());
        }
        let mut printer = Printer { store: self, ranges, written: 0, depth: 0 };
        let text = sum(&printer.summands(predicate)?);
        let digits = text.split(|c: char| !c.is_ascii_digit()).map(str::len).max();
        // The parser also counts one level for a `!` before a bracket, and one for the whole
        // expression.
        let too_deep = nesting(&text) + 2 > caps::NESTING;
        if too_deep || text.len() > caps::PREDICATE_TEXT || digits > Some(caps::LITERAL_DIGITS) {
            return Err(CalculusError::TooLong.into());
        }
        Ok(text)
    }

    /// A lower bound on the length of the text, in time linear in the number of distinct terms.
    fn least_length(&self, predicate: Term) -> usize {
        let mut lengths = hashbrown::HashMap::<Term, usize>::new();
        for term in self.within(&[predicate]) {
            let (node, facts) = (self.node(term), self.facts(term));
            let mut parts: Vec<Term> = node.parts().into_vec();
            parts.sort_unstable();
            parts.dedup();
            let parts = parts.iter().map(|part| lengths[part]);
            let length = match node {
                // A linear diagram may be written as a sum over its leaves, which can be shorter than
                // any of its cases.
                Node::Switch(_) if facts.linear => 1,
                Node::Form(Form::Positive | Form::Zero, _) => {
                    parts.fold("[ > 0] * ".len(), usize::saturating_add)
                }
                Node::Atom(Atom::Call(..)) => parts.fold("( / )".len(), usize::saturating_add),
                _ => parts.fold(0, usize::saturating_add),
            };
            lengths.insert(term, length);
        }
        lengths[&predicate]
    }
}

pub(super) struct Printer<'s, 'a> {
    pub store: &'s mut Store<'a>,
    pub ranges: &'s [Range],
    written: usize,
    depth: usize,
}

type Summands = Built<Vec<Summand>>;

impl Printer<'_, '_> {
    /// Counts written characters, and fails past the limit. A shared term is written once for each use,
    /// so the text can be exponentially larger than the terms.
    pub fn count(&mut self, characters: usize) -> Built<()> {
        self.written += characters;
        self.store.spend(1 + characters / 64)?;
        if self.written > caps::PREDICATE_TEXT {
            Err(CalculusError::TooLong.into())
        } else {
            Ok(())
        }
    }

    fn summands(&mut self, term: Term) -> Summands {
        self.count(1)?;
        deep(|| match &*self.store.shared(term) {
            Node::Poly(poly) => self.expectation(poly, None),
            Node::Switch(switch) => self.switch(term, switch),
            Node::Form(form, operands) => self.form(*form, operands),
            Node::Atom(_) => unreachable!("an atom is no predicate"),
        })
    }

    fn nested(&mut self, term: Term) -> Summands {
        self.depth += 1;
        let summands = self.summands(term);
        self.depth -= 1;
        summands
    }

    /// `[condition] * (term)`.
    fn guarded(&mut self, condition: &str, term: Term) -> Summands {
        let mut summands = self.nested(term)?;
        if summands.len() > 1 && self.depth < FLAT_DEPTH {
            summands = vec![Summand::of(factor(&summands))];
        }
        self.count(summands.len() * (condition.len() + 5))?;
        let bracket = format!("[{condition}]");
        Ok(summands.into_iter().map(|summand| summand.times(&bracket)).collect())
    }

    fn form(&mut self, form: Form, operands: &[Term]) -> Summands {
        let mut all = Vec::new();
        match (form, operands) {
            (Form::Sum, _) => {
                for &operand in operands {
                    all.extend(self.summands(operand)?);
                }
            }
            (Form::If, &[condition, then, otherwise]) => {
                for (holds, case) in [(true, then), (false, otherwise)] {
                    if case != Term::ZERO {
                        let condition = self.condition(condition, holds)?;
                        all.extend(self.guarded(&condition, case)?);
                    }
                }
            }
            (Form::Min | Form::Max, &[a, b]) => {
                let name = if form == Form::Min { "min" } else { "max" };
                let (a, b) = (sum(&self.nested(a)?), sum(&self.nested(b)?));
                all.push(Summand::of(format!("{name}({a}, {b})")));
            }
            (Form::Rem, &[a, b]) => {
                let (a, b) = (factor(&self.nested(a)?), factor(&self.nested(b)?));
                all.push(Summand::of(format!("({a} % {b})")));
            }
            _ => {
                let factors = operands[..2].iter().filter(|&&operand| operand != Term::ONE);
                let factors = factors.map(|&operand| Ok(factor(&self.nested(operand)?)));
                let mut text = factors.collect::<Built<Vec<_>>>()?.join(" * ");
                if operands[2] != Term::ONE {
                    let top = if text.is_empty() { "1" } else { &text };
                    text = format!("{top} / {}", factor(&self.nested(operands[2])?));
                }
                all.push(Summand::of(text));
            }
        }
        Ok(all)
    }

    /// A condition on the belief, or its negation.
    fn condition(&mut self, condition: Term, holds: bool) -> Built<String> {
        let Node::Form(form, operands) = &*self.store.shared(condition) else {
            unreachable!("tests of observable variables are above all forms");
        };
        match form {
            Form::Not => deep(|| self.condition(operands[0], !holds)),
            Form::And => {
                let parts = operands.iter().map(|&part| deep(|| self.condition(part, holds)));
                let parts = parts.collect::<Built<Vec<_>>>()?;
                Ok(if holds { super::formula::all(&parts) } else { parts.join(" || ") })
            }
            _ => self.comparison(operands[0], *form == Form::Zero, holds),
        }
    }

    /// `term > 0` or `term = 0`, or its negation, solved for a probability if it has one.
    pub fn comparison(&mut self, term: Term, equality: bool, holds: bool) -> Built<String> {
        use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
        let mut summands = self.nested(term)?;
        let on_belief = |text: &str| text.contains("Pr(") || text.contains("Ex(");
        let rank = |each: &&Summand| {
            (!on_belief(&each.product), each.product.is_empty(), each.product.len())
        };
        let pivot = summands.iter().min_by_key(rank).map_or(RBig::ONE, |it| it.coefficient.clone());
        summands.iter_mut().for_each(|each| each.coefficient /= &pivot);
        let (mut left, right) = sides(summands);
        // Without `Pr` or `Ex`, the parser would read this as a comparison of natural numbers.
        if !on_belief(&left) && !on_belief(&right) {
            left += " * Ex(1)";
        }
        let ops = match pivot > RBig::ZERO {
            _ if equality => [Ne, Eq],
            true => [Le, Gt],
            false => [Ge, Lt],
        };
        Ok(format!("{left} {} {right}", ops[usize::from(holds)].symbol()))
    }

    fn switch(&mut self, term: Term, switch: &Switch) -> Summands {
        // If the diagram is a sum of which one summand tests only this subject, that summand is
        // written separately. Otherwise a sum of n such summands would be written as 2^n cases.
        if self.store.facts(term).linear && self.store.as_switch(switch.cases[0]).is_some() {
            let own = self.store.sub(term, switch.cases[0])?;
            let is_poly = |&case: &Term| self.store.as_poly(case).is_some();
            if self.store.as_switch(own).is_some_and(|own| own.cases.iter().all(is_poly)) {
                return Ok([self.summands(own)?, self.summands(switch.cases[0])?].concat());
            }
        }
        if self.store.facts(switch.subject).hidden {
            return self.table(term);
        }
        let mut all = Vec::new();
        for (case, condition) in self.cases(switch)?.into_iter().rev() {
            all.extend(self.guarded(&condition, case)?);
        }
        Ok(all)
    }

    /// A diagram over hidden variables, as a sum over its leaves.
    fn table(&mut self, mut term: Term) -> Summands {
        let (mut all, leaves) = (Vec::new(), self.leaves(term));
        let mut events = Vec::new();
        if !leaves.contains(&Term::ZERO) {
            // The leaves' probabilities add up to 1, so one of them need not be written.
            for &leaf in leaves.iter().filter(|_| leaves.len() <= FEW_LEAVES) {
                events.push((self.event(term, leaf)?.len(), leaf));
            }
            let base = events
                .iter()
                .rev()
                .max_by_key(|(length, _)| length)
                .map_or(leaves[0], |&(_, leaf)| leaf);
            if !self.store.facts(base).hidden {
                all = self.summands(base)?;
                term = self.store.sub(term, base)?;
            }
        }
        for leaf in self.leaves(term).into_iter().filter(|&leaf| leaf != Term::ZERO) {
            let event = self.event(term, leaf)?;
            let Node::Poly(poly) = &*self.store.shared(leaf) else { continue };
            all.extend(self.expectation(poly, Some(&event))?);
        }
        Ok(all)
    }

    fn event(&mut self, term: Term, leaf: Term) -> Built<String> {
        self.leading_to(term, leaf, &mut Default::default()).and_then(|event| self.formula(event))
    }

    /// Writes `Ex([event] · poly)`, with the observable factors moved out of the `Ex`.
    fn expectation(&mut self, poly: &Poly, event: Option<&str>) -> Summands {
        let poly = self.without_offsets(poly)?;
        let summands = poly.summands().iter().map(|(monomial, coefficient)| {
            let (hidden, open): (Vec<Term>, Vec<Term>) =
                monomial.iter().partition(|&&atom| self.store.facts(atom).hidden);
            let product = match (event, self.natural_product(&hidden)?) {
                (None, none) if none.is_empty() => none,
                (Some(event), none) if none.is_empty() => format!("Pr({event})"),
                (None, product) => format!("Ex({product})"),
                (Some(event), product) => format!("Ex([{event}] * {product})"),
            };
            let summand = Summand { coefficient: coefficient.clone(), product };
            let summand = open.iter().rev().try_fold(summand, |summand, &atom| {
                self.observable(atom).map(|it| summand.times(&it))
            })?;
            self.count(summand.product.len() + poly.size() / poly.summands().len() * 4)?;
            Ok(summand)
        });
        summands.collect()
    }

    /// Rewrites a polynomial over the stored values of variables as one over the numbers that users
    /// mean. They differ for a signed variable, which is stored with an offset.
    pub fn without_offsets(&mut self, poly: &Poly) -> Built<Poly> {
        let mut summands = Vec::new();
        for (monomial, coefficient) in poly.summands() {
            let mut product = Poly::constant(coefficient.clone());
            for &atom in monomial {
                let offset = self
                    .store
                    .as_variable(atom)
                    .map_or(0, |it| self.store.program.variable(it).offset);
                product = product.times(&Poly::atom(atom).plus(&Poly::constant(offset.into())));
                self.count(product.summands().len() - 1)?;
            }
            summands.extend_from_slice(product.summands());
        }
        Ok(Poly::new(summands))
    }

    /// An atom without hidden variables, as a factor of a quantity.
    fn observable(&mut self, atom: Term) -> Built<String> {
        match &*self.store.shared(atom) {
            Node::Atom(Atom::Call(Op::Inverse, operands)) => {
                Ok(format!("(1 / {})", factor(&self.nested(operands[0])?)))
            }
            Node::Atom(Atom::Call(Op::Floor, operands)) => {
                let operand = factor(&self.nested(operands[0])?);
                Ok(format!("({operand} - {operand} % 1)"))
            }
            Node::Atom(Atom::Call(Op::Power, operands)) => {
                let (base, exponent) = (self.nested(operands[0])?, self.natural_sum(operands[1])?);
                // An exponent below 0 is an error, even in a summand that a condition makes 0.
                Ok(match self.store.facts(operands[1]).signs.negative {
                    true => format!("pow({}, max({}, 0))", sum(&base), sum(&exponent)),
                    false => format!("pow({}, {})", sum(&base), sum(&exponent)),
                })
            }
            Node::Atom(Atom::Call(..)) => Ok(format!("Ex{}", self.natural_product(&[atom])?)),
            _ => self.natural_product(&[atom]),
        }
    }

    /// The error for a term that must be written inside `Ex`, but is not an expression over natural
    /// numbers of 64 bits.
    pub fn unwritable(&self, term: Term) -> Stop<CalculusError> {
        let program = self.store.program;
        let hidden = self.store.variables(term).into_iter().map(|id| program.variable(id));
        let names: Vec<&str> = hidden.filter(|it| it.hidden).map(|it| it.name.as_str()).collect();
        let error =
            Diagnostic::error("the predicate needs a fraction or a number past 64 bits in a value")
                .note("inside `Pr` and `Ex`, all arithmetic is on natural numbers");
        let error = match names[..] {
            [] => error.help(format!("use smaller numbers, or a smaller {UNROLL}")),
            _ => {
                error.help(format!("declare a range, as in `hidden {} in 0..9;`", names.join(", ")))
            }
        };
        CalculusError::Refused(error).into()
    }
}
