//! Terms as SMT-LIB expressions.

use std::collections::BTreeSet;

use dashu_int::IBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::RBig;
use hashbrown::HashMap;

use crate::calculus::wp::range::{Range, UNBOUNDED};
use crate::calculus::wp::store::{Atom, Form, Node, Op, Store, Switch, Term, deep};
use crate::lang::core::VarId;

/// The number of one of the states that the unknown belief mixes. Observable variables have the same
/// value in all of them, and go with `None` in place of an index.
pub(super) type StateIndex = usize;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Sort {
    Bool,
    Real,
    /// An atom, evaluated in a state. Its SMT-LIB sort is `Int` if it is a natural number, and else
    /// `Real`.
    Atom(Option<StateIndex>),
}

pub(super) struct Script<'s, 'a> {
    pub store: &'s Store<'a>,
    pub text: String,
    names: HashMap<(Term, Sort), String>,
    /// The variables that have been declared.
    pub variables: BTreeSet<(Option<StateIndex>, VarId)>,
}

/// Applies an associative SMT-LIB function, whose neutral element is `unit`.
pub(super) fn call(function: &str, unit: &str, operands: &[String]) -> String {
    match operands {
        [] => unit.to_owned(),
        [only] => only.clone(),
        _ => format!("({function} {})", operands.join(" ")),
    }
}

pub(super) fn integer(value: &IBig) -> String {
    if *value < IBig::ZERO { format!("(- {})", value.unsigned_abs()) } else { value.to_string() }
}

pub(super) fn real(value: &RBig) -> String {
    let size = format!("(/ {}.0 {}.0)", value.numerator().unsigned_abs(), value.denominator());
    if *value < RBig::ZERO { format!("(- {size})") } else { size }
}

pub(super) fn variable_name(state: Option<StateIndex>, variable: VarId) -> String {
    state.map_or_else(|| format!("v{}", variable.0), |state| format!("v{}_{state}", variable.0))
}

pub(super) fn in_range(name: &str, range: &Range) -> String {
    let interval = |&(low, high): &(u64, u64)| match high {
        UNBOUNDED => format!("(<= {low} {name})"),
        _ => format!("(<= {low} {name} {high})"),
    };
    call("or", "false", &range.intervals().iter().map(interval).collect::<Vec<_>>())
}

/// `a - b * floor(a / b)`, and `a` if `b` is 0.
fn remainder(a: &str, b: &str) -> String {
    format!("(ite (= {b} 0.0) {a} (- {a} (* {b} (to_real (to_int (/ {a} {b}))))))")
}

impl<'s, 'a> Script<'s, 'a> {
    /// Starts a script that declares free constant i as `ci`, and expectation i as `ei`. The caller
    /// must assert what each `ei` equals.
    pub fn new(store: &'s Store<'a>, expectations: &[Term]) -> Self {
        let (text, names, variables) = Default::default();
        let mut script = Self { store, text, names, variables };
        for index in 0..store.program.free.len() {
            let natural = store.program.natural.iter().any(|id| id.0 as usize == index);
            script.declare(&format!("c{index}"), if natural { "Int" } else { "Real" });
            script.assert(&format!("(>= c{index} 0)"));
        }
        for (index, &term) in expectations.iter().enumerate() {
            script.declare(&format!("e{index}"), "Real");
            script.names.insert((term, Sort::Real), format!("e{index}"));
        }
        script
    }

    pub fn declare(&mut self, name: &str, sort: &str) {
        self.text += &format!("(declare-const {name} {sort})\n");
    }

    pub fn assert(&mut self, formula: &str) {
        self.text += &format!("(assert {formula})\n");
    }

    /// Gives an expression a name, once, so that the script is no larger than the terms.
    fn named(&mut self, term: Term, sort: Sort, write: impl FnOnce(&mut Self) -> String) -> String {
        if let Some(name) = self.names.get(&(term, sort)) {
            return name.clone();
        }
        let expression = deep(|| write(self));
        let name = format!("t{}", self.names.len());
        let sort_name = match sort {
            Sort::Bool => "Bool",
            Sort::Atom(_) if self.store.facts(term).whole => "Int",
            _ => "Real",
        };
        self.text += &format!("(define-fun {name} () {sort_name} {expression})\n");
        self.names.insert((term, sort), name.clone());
        name
    }

    pub fn condition(&mut self, term: Term) -> String {
        let store = self.store;
        self.named(term, Sort::Bool, |this| match store.node(term) {
            Node::Switch(switch) => this.switch(switch, Self::condition),
            Node::Form(Form::Positive, operands) => {
                format!("(> {} 0.0)", this.predicate(operands[0]))
            }
            Node::Form(Form::Zero, operands) => format!("(= {} 0.0)", this.predicate(operands[0])),
            Node::Form(Form::Not, operands) => format!("(not {})", this.condition(operands[0])),
            Node::Form(_, operands) => {
                format!("(and {} {})", this.condition(operands[0]), this.condition(operands[1]))
            }
            _ => (term != Term::ZERO).to_string(),
        })
    }

    fn predicate(&mut self, term: Term) -> String {
        let store = self.store;
        self.named(term, Sort::Real, |this| match store.node(term) {
            Node::Switch(switch) => this.switch(switch, Self::predicate),
            Node::Form(Form::If, operands) => {
                let (then, otherwise) = (this.predicate(operands[1]), this.predicate(operands[2]));
                format!("(ite {} {then} {otherwise})", this.condition(operands[0]))
            }
            Node::Form(form, operands) => {
                let parts: Vec<_> = operands.iter().map(|&part| this.predicate(part)).collect();
                match (form, &parts[..]) {
                    (Form::Min, [a, b]) => format!("(ite (< {a} {b}) {a} {b})"),
                    (Form::Max, [a, b]) => format!("(ite (> {a} {b}) {a} {b})"),
                    (Form::Rem, [a, b]) => remainder(a, b),
                    (Form::Ratio, [a, b, c]) => {
                        format!("(ite (= {c} 0.0) 0.0 (/ (* {a} {b}) {c}))")
                    }
                    _ => call("+", "0.0", &parts),
                }
            }
            _ => this.real_poly(term, None),
        })
    }

    fn switch(&mut self, switch: &Switch, case: fn(&mut Self, Term) -> String) -> String {
        let subject = self.integer_poly(switch.subject, None);
        let mut text = String::new();
        for (cut, &below) in switch.cuts.iter().zip(&switch.cases) {
            text += &format!("(ite (<= {subject} {}) {} ", integer(cut), case(self, below));
        }
        text + &case(self, switch.cases[switch.cuts.len()]) + &")".repeat(switch.cuts.len())
    }

    /// Writes, as an `Int`, a polynomial whose coefficients are integers and whose atoms are natural
    /// numbers.
    pub fn integer_poly(&mut self, term: Term, state: Option<StateIndex>) -> String {
        let summands = self.store.as_poly(term).expect("it is a leaf").summands().iter();
        let summands = summands.map(|(monomial, coefficient)| {
            let mut factors: Vec<_> = monomial.iter().map(|&atom| self.atom(atom, state)).collect();
            factors.extend((!coefficient.is_one()).then(|| integer(coefficient.numerator())));
            call("*", "1", &factors)
        });
        call("+", "0", &summands.collect::<Vec<_>>())
    }

    fn real_poly(&mut self, term: Term, state: Option<StateIndex>) -> String {
        let summands = self.store.as_poly(term).expect("it is a leaf").summands().iter();
        let summands = summands
            .map(|(monomial, c)| format!("(* {} {})", real(c), self.product(monomial, state)));
        call("+", "0.0", &summands.collect::<Vec<_>>())
    }

    /// A product of atoms, as a real number.
    pub fn product(&mut self, atoms: &[Term], state: Option<StateIndex>) -> String {
        let factors = atoms.iter().map(|&atom| match self.store.facts(atom).whole {
            true => format!("(to_real {})", self.atom(atom, state)),
            false => self.atom(atom, state),
        });
        call("*", "1.0", &factors.collect::<Vec<_>>())
    }

    fn atom(&mut self, term: Term, state: Option<StateIndex>) -> String {
        let store = self.store;
        let state = state.filter(|_| store.facts(term).hidden);
        match store.node(term) {
            Node::Atom(Atom::Var(variable)) => {
                let name = variable_name(state, *variable);
                if self.variables.insert((state, *variable)) {
                    self.declare(&name, "Int");
                }
                name
            }
            Node::Atom(Atom::Free(id)) => format!("c{}", id.0),
            Node::Atom(Atom::Call(Op::Power, operands)) => {
                self.named(term, Sort::Atom(state), |this| {
                    this.power(operands[0], operands[1], state)
                })
            }
            Node::Atom(Atom::Call(op, operands)) => {
                self.named(term, Sort::Atom(state), |this| this.operation(*op, operands, state))
            }
            _ => unreachable!("a monomial has only atoms"),
        }
    }

    /// Z3 has no theory of powers, so a power is an unknown with a few of its properties.
    fn power(&mut self, base: Term, exponent: Term, state: Option<StateIndex>) -> String {
        let (b, e) = (self.real_poly(base, state), self.integer_poly(exponent, state));
        let p = format!("p{}", self.text.len());
        self.declare(&p, "Real");
        self.assert(&format!("(=> (<= {e} 0) (= {p} 1.0))"));
        self.assert(&format!("(=> (= {e} 1) (= {p} {b}))"));
        self.assert(&format!("(=> (and (>= {e} 1) (<= 0.0 {b} 1.0)) (<= 0.0 {p} {b}))"));
        self.assert(&format!("(=> (and (>= {e} 1) (>= {b} 1.0)) (>= {p} {b}))"));
        p
    }

    /// Writes an operation on polynomials. SMT-LIB leaves division by 0 unspecified, so the language's
    /// conventions for it are spelled out.
    fn operation(&mut self, op: Op, operands: &[Term], state: Option<StateIndex>) -> String {
        if let [a, b] = *operands {
            let (a, b) = (self.integer_poly(a, state), self.integer_poly(b, state));
            let (by_zero, function) = if op == Op::Quotient { ("0", "div") } else { ("a", "mod") };
            let clamped = format!("(let ((a (ite (< {a} 0) 0 {a})) (b {b}))");
            return format!("{clamped} (ite (<= b 0) {by_zero} ({function} a b)))");
        }
        let x = self.real_poly(operands[0], state);
        match op {
            Op::Inverse => format!("(ite (= {x} 0.0) 0.0 (/ 1.0 {x}))"),
            Op::Floor => format!("(to_real (to_int {x}))"),
            _ => format!("(ite (> {x} 0.0) 1 0)"),
        }
    }
}
