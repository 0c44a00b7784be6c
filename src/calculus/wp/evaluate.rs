//! The value of a predicate on one belief, in exact arithmetic.

use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::store::{Atom, Form, Node, Op, Store, Term, deep};

/// States with their probabilities, which add up to 1. The states agree on the observable variables.
pub(crate) type ListedBelief = Vec<(Vec<u64>, RBig)>;

impl Store<'_> {
    /// The value of a predicate on a belief; a condition gives 1 or 0. `constants` has a value for each
    /// free constant.
    pub fn evaluate(&self, predicate: Term, belief: &ListedBelief, constants: &[RBig]) -> RBig {
        let known = vec![HashMap::new(); belief.len() + 1];
        Evaluation { store: self, belief, constants, known }.value(predicate, belief.len())
    }
}

struct Evaluation<'s, 'a> {
    store: &'s Store<'a>,
    belief: &'s ListedBelief,
    constants: &'s [RBig],
    /// The values found so far, by place: place i is state i of the belief, and the last place is the
    /// whole belief.
    known: Vec<HashMap<Term, RBig>>,
}

impl Evaluation<'_, '_> {
    fn value(&mut self, term: Term, place: usize) -> RBig {
        if let Some(known) = self.known[place].get(&term) {
            return known.clone();
        }
        let value = deep(|| match self.belief.get(place) {
            Some((state, _)) => self.in_state(term, state, place),
            None => self.on_belief(term),
        });
        self.known[place].insert(term, value.clone());
        value
    }

    fn in_state(&mut self, term: Term, state: &[u64], place: usize) -> RBig {
        let (store, constants) = (self.store, self.constants);
        let mut value = |part: &Term| self.value(*part, place);
        match store.node(term) {
            Node::Atom(Atom::Var(variable)) => state[variable.index()].into(),
            Node::Atom(Atom::Free(id)) => constants[id.0 as usize].clone(),
            Node::Atom(Atom::Call(op, operands)) => {
                op.on_numbers(&operands.iter().map(value).collect::<Vec<_>>())
            }
            Node::Poly(poly) => poly.summands().iter().fold(RBig::ZERO, |sum, (monomial, c)| {
                sum + monomial.iter().map(&mut value).fold(c.clone(), |a, b| a * b)
            }),
            Node::Switch(switch) => {
                let case = switch.case_at(&value(&switch.subject).floor());
                value(&case)
            }
            Node::Form(..) => unreachable!("a linear term has no forms"),
        }
    }

    fn on_belief(&mut self, term: Term) -> RBig {
        let (store, belief) = (self.store, self.belief);
        let (form, operands) = match store.node(term) {
            Node::Form(form, operands) => (form, operands),
            Node::Switch(switch) if !store.facts(switch.subject).hidden => {
                let case = switch.case_at(&self.value(switch.subject, 0).floor());
                return self.value(case, belief.len());
            }
            _ => {
                let parts = belief.iter().enumerate().map(|(i, (_, p))| self.value(term, i) * p);
                return parts.fold(RBig::ZERO, |sum, part| sum + part);
            }
        };
        let mut operand = |index: usize| self.value(operands[index], belief.len());
        let truth = |holds: bool| RBig::from(u8::from(holds));
        match form {
            Form::Sum => (0..operands.len()).fold(RBig::ZERO, |sum, index| sum + operand(index)),
            Form::If if operand(0).is_zero() => operand(2),
            Form::If => operand(1),
            Form::Min => operand(0).min(operand(1)),
            Form::Max => operand(0).max(operand(1)),
            Form::Ratio => operand(0) * operand(1) * Op::Inverse.on_numbers(&[operand(2)]),
            Form::Rem => {
                let times = (operand(0) * Op::Inverse.on_numbers(&[operand(1)])).floor();
                operand(0) - operand(1) * RBig::from(times)
            }
            Form::Positive => truth(operand(0) > RBig::ZERO),
            Form::Zero | Form::Not => truth(operand(0).is_zero()),
            Form::And => operand(0) * operand(1),
        }
    }
}
