//! Rewrites predicates for assignment, sampling and conditioning.
//!
//! These are the paper's *resolutions*: a modifier such as [x ↦ E] passes through the structure of a
//! predicate, and changes only the E inside each Ex(E).

use hashbrown::HashMap;

use super::poly::Poly;
use super::store::{Atom, Built, Form, Node, Store, Term, Terms, deep};
use crate::lang::core::VarId;

/// The weight of a ket and its value, both linear terms.
#[derive(Clone, Copy)]
pub(super) struct Ket {
    pub weight: Term,
    pub value: Term,
}

/// The result of a rewriting pass for each term that it has visited.
pub(super) type Memo = HashMap<Term, Term>;

type Rewrite<'s, 'a> = &'s mut dyn FnMut(&mut Store<'a>, Term) -> Built;

impl<'a> Store<'a> {
    /// Assign: Ex(E)[x ↦ E'] = Ex(E[x / E']).
    pub fn assign(&mut self, term: Term, variable: VarId, value: Term) -> Built {
        self.substitute(term, variable, value, &mut Memo::new())
    }

    fn substitute(&mut self, term: Term, variable: VarId, value: Term, done: &mut Memo) -> Built {
        let is_atom = matches!(self.node(term), Node::Atom(_));
        if is_atom && self.as_variable(term) == Some(variable) {
            return Ok(value);
        }
        if !is_atom && !self.may_read(term, variable) {
            return Ok(term);
        }
        self.once(term, done, |store, done| {
            store.rebuild(term, &mut |store, part| store.substitute(part, variable, value, done))
        })
    }

    /// Sample: Ex(E)[x ↦ f] = Ex(Σ p · E[x / E']) over the kets p|E'> of f.
    pub(super) fn sample(&mut self, predicate: Term, variable: VarId, kets: &[Ket]) -> Built {
        let mut done = vec![Memo::new(); kets.len()];
        // The weights add up to 1, so a term that does not read the variable is unchanged.
        let independent = |store: &Self, term| !store.may_read(term, variable);
        self.map_linear(predicate, &mut Memo::new(), &independent, &mut |store, term| {
            let summands = kets.iter().zip(&mut done).map(|(ket, done)| {
                let drawn = store.substitute(term, variable, ket.value, done)?;
                store.mul(ket.weight, drawn)
            });
            let summands = summands.collect::<Built<Vec<_>>>()?;
            store.add_all(&summands)
        })
    }

    /// Observe: `Pr(P) · Ex(E)|P = Ex(E · [P])`. The result is Pr(P) · F|P.
    pub(super) fn condition(&mut self, predicate: Term, event: Term) -> Built {
        let mut restrict = |store: &mut Self, term| store.mul(term, event);
        self.map_linear(predicate, &mut Memo::new(), &Self::ignores_belief, &mut restrict)
    }

    /// Whether a term is a condition on observable variables and constants alone, so that conditioning
    /// the belief does not change it.
    pub(super) fn ignores_belief(&self, term: Term) -> bool {
        use Form::{And, Not, Positive, Zero};
        matches!(self.node(term), Node::Form(Positive | Zero | Not | And, _))
            && !self.facts(term).hidden
    }

    /// Adds in a balanced tree, so that n small diagrams take n log n steps.
    pub(super) fn add_all(&mut self, terms: &[Term]) -> Built {
        match terms {
            [] => Ok(Term::ZERO),
            [only] => Ok(*only),
            _ => {
                let (left, right) = terms.split_at(terms.len() / 2);
                let (left, right) = (self.add_all(left)?, self.add_all(right)?);
                self.add(left, right)
            }
        }
    }

    /// Applies `map` to the E of each Ex(E) in a predicate, and skips the subterms for which `stays`
    /// holds.
    fn map_linear(
        &mut self,
        term: Term,
        done: &mut Memo,
        stays: &dyn Fn(&Self, Term) -> bool,
        map: Rewrite<'_, 'a>,
    ) -> Built {
        if stays(self, term) {
            return Ok(term);
        }
        self.once(term, done, |store, done| match store.facts(term).linear {
            true => map(store, term),
            false => store.map_operands(term, &mut |s, part| s.map_linear(part, done, stays, map)),
        })
    }

    /// Runs one step of a rewriting pass, memoised.
    pub(super) fn once(
        &mut self,
        term: Term,
        done: &mut Memo,
        step: impl FnOnce(&mut Self, &mut Memo) -> Built,
    ) -> Built {
        if let Some(&known) = done.get(&term) {
            return Ok(known);
        }
        self.spend(1)?;
        let result = deep(|| step(self, done))?;
        done.insert(term, result);
        Ok(result)
    }

    /// Rewrites the operands of a form or the cases of a switch.
    pub(super) fn map_operands(&mut self, term: Term, map: Rewrite<'_, 'a>) -> Built {
        match &*self.shared(term) {
            Node::Switch(switch) => {
                let cases = switch.cases.iter().map(|&case| map(self, case));
                match cases.collect::<Built<Vec<_>>>()? {
                    same if same == switch.cases => Ok(term),
                    cases => self.switch(switch.subject, &switch.cuts, &cases),
                }
            }
            Node::Form(form, operands) => {
                let mut mapped = Terms::new();
                for &operand in operands {
                    match (form, &mapped[..]) {
                        (Form::If, [Term::ONE]) => return map(self, operands[1]),
                        (Form::If, [Term::ZERO]) => return map(self, operands[2]),
                        _ => mapped.push(map(self, operand)?),
                    }
                }
                if mapped == *operands { Ok(term) } else { self.form(*form, &mapped) }
            }
            Node::Atom(_) | Node::Poly(_) => Ok(term),
        }
    }

    /// Rebuilds a term from its direct parts, each rewritten by `map`. For an atom, the result is a
    /// linear term.
    pub(super) fn rebuild(&mut self, term: Term, map: Rewrite<'_, 'a>) -> Built {
        match &*self.shared(term) {
            Node::Atom(Atom::Call(op, operands)) => {
                let operands = operands.iter().map(|&operand| map(self, operand));
                let operands = operands.collect::<Built<Terms>>()?;
                self.apply(*op, &operands)
            }
            Node::Atom(_) => self.poly(Poly::atom(term)),
            Node::Poly(poly) => {
                let mut summands = Vec::new();
                for (monomial, coefficient) in poly.summands() {
                    let mut product = self.constant(coefficient.clone())?;
                    for &atom in monomial {
                        product = map(self, atom).and_then(|factor| self.mul(product, factor))?;
                    }
                    summands.push(product);
                }
                self.add_all(&summands)
            }
            Node::Switch(switch) => match map(self, switch.subject)? {
                same if same == switch.subject => self.map_operands(term, map),
                subject => match self.as_constant(subject) {
                    Some(value) => map(self, switch.case_at(&value.floor())),
                    None => self.branch(subject, &switch.cuts, &mut |s, i| map(s, switch.cases[i])),
                },
            },
            Node::Form(..) => self.map_operands(term, map),
        }
    }
}
