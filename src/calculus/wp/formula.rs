//! Writes the parts of a predicate that are values: conditions on a state, and natural numbers.

use dashu_int::IBig;
use dashu_int::ops::UnsignedAbs;
use hashbrown::HashSet;

use super::print::Printer;
use super::range::{Range, UNBOUNDED};
use super::rewrite::Memo;
use super::store::{Atom, Built, Ends, Node, Op, Switch, Term, deep, ends};
use super::summands::{Summand, factor, sides};
use crate::base::brackets::top_level;
use crate::lang::core::VarId;

/// Writes a conjunction, with brackets around each part that is a disjunction.
pub(super) fn all(parts: &[String]) -> String {
    let part = |text: &String| match parts.len() > 1 && top_level(text).any(|(_, c)| c == '|') {
        true => format!("({text})"),
        false => text.clone(),
    };
    parts.iter().map(part).collect::<Vec<_>>().join(" && ")
}

impl Printer<'_, '_> {
    /// The leaves of a diagram, from left to right, each once.
    pub fn leaves(&self, term: Term) -> Vec<Term> {
        let (mut leaves, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![term]);
        while let Some(term) = pending.pop() {
            match self.store.as_switch(term) {
                _ if !seen.insert(term) => {}
                Some(switch) => pending.extend(switch.cases.iter().rev()),
                None => leaves.push(term),
            }
        }
        leaves
    }

    /// The condition that a diagram ends in this leaf.
    pub fn leading_to(&mut self, term: Term, leaf: Term, done: &mut Memo) -> Built {
        if self.store.as_switch(term).is_none() {
            return Ok(Term::truth(term == leaf));
        }
        if let Some(&known) = done.get(&term) {
            return Ok(known);
        }
        let Node::Switch(switch) = &*self.store.shared(term) else { return Ok(term) };
        let cases = switch.cases.iter().map(|&case| deep(|| self.leading_to(case, leaf, done)));
        let cases = cases.collect::<Built<Vec<_>>>()?;
        let event = self.store.switch(switch.subject, &switch.cuts, &cases)?;
        done.insert(term, event);
        Ok(event)
    }

    /// Writes a diagram whose leaves are 1 and 0 as a Boolean condition.
    pub fn formula(&mut self, event: Term) -> Built<String> {
        let Node::Switch(switch) = &*self.store.shared(event) else {
            return Ok((event == Term::ONE).to_string());
        };
        if !self.store.facts(switch.subject).whole || self.sign_test(switch.subject).is_some() {
            return Err(self.unwritable(switch.subject));
        }
        let cases = self.cases(switch)?;
        // `a || !a && b` is written as `a || b`.
        let covered = !switch.cases.contains(&Term::ZERO) && cases.len() == 2;
        let absorbs = covered && switch.cases.contains(&Term::ONE);
        let mut options = Vec::new();
        for (case, condition) in cases {
            self.count(condition.len())?;
            match case {
                Term::ONE => options.insert(0, condition),
                _ if absorbs => options.push(deep(|| self.formula(case))?),
                _ => options.push(all(&[condition, deep(|| self.formula(case))?])),
            }
        }
        Ok(options.join(" || "))
    }

    /// The distinct cases of a switch other than 0, each with the text of the condition under which it
    /// applies.
    pub fn cases(&mut self, switch: &Switch) -> Built<Vec<(Term, String)>> {
        let mut groups: Vec<(Term, Vec<usize>)> = Vec::new();
        self.store.spend(switch.cases.len())?;
        for (index, &case) in
            switch.cases.iter().enumerate().filter(|(_, case)| **case != Term::ZERO)
        {
            match groups.iter_mut().find(|(known, _)| *known == case) {
                Some((_, indices)) => indices.push(index),
                None => groups.push((case, vec![index])),
            }
        }
        groups.into_iter().map(|(case, at)| Ok((case, self.test(switch, &at)?))).collect()
    }

    /// If the subject is the atom `[p > 0]` for a polynomial p that is not integer-valued, returns p.
    fn sign_test(&self, subject: Term) -> Option<Term> {
        match self.store.node(self.store.as_poly(subject)?.as_atom()?) {
            Node::Atom(Atom::Call(Op::Positive, operands)) => Some(operands[0]),
            _ => None,
        }
    }

    /// Writes the condition that a switch takes one of the cases with these indices.
    fn test(&mut self, switch: &Switch, cases: &[usize]) -> Built<String> {
        if let Some(operand) = self.sign_test(switch.subject) {
            return self.comparison(operand, false, cases == [1]);
        }
        let pieces: Vec<_> = cases.iter().map(|&case| ends(&switch.cuts, case)).collect();
        let variable = self.store.as_variable(switch.subject);
        let others = (0..switch.cases.len()).filter(|case| !cases.contains(case));
        let others: Vec<_> = others.map(|case| ends(&switch.cuts, case)).collect();
        if let Some(variable) = variable.filter(|&it| self.store.program.variable(it).holds_symbols)
        {
            return Ok(self.symbol_test(variable, &pieces, &others));
        }
        let range = variable.map(|variable| self.ranges[variable.index()].clone());
        let single = |piece: &Ends| match &range {
            Some(range) => range.meet(&Range::within(piece.clone())).single().map(IBig::from),
            None => piece.low.clone().filter(|_| piece.low == piece.high),
        };
        if let ([_, _], [other]) = (&pieces[..], &others[..])
            && let Some(value) = single(other)
        {
            return self.bound(switch.subject, "!=", value);
        }
        let options = pieces.iter().map(|piece| match single(piece) {
            Some(value) => self.bound(switch.subject, "=", value),
            None => {
                let bounds = [(">=", piece.low.clone()), ("<=", piece.high.clone())].into_iter();
                let bounds =
                    bounds.filter_map(|(op, end)| Some(self.bound(switch.subject, op, end?)));
                Ok(bounds.collect::<Built<Vec<_>>>()?.join(" && "))
            }
        });
        Ok(options.collect::<Built<Vec<_>>>()?.join(" || "))
    }

    /// Writes the condition that a variable that holds symbols lies in one of the `pieces`, rather than
    /// the `others`. Its initial value 0 has no name, so a condition that includes 0 is written with
    /// `!=`.
    fn symbol_test(&self, variable: VarId, pieces: &[Ends], others: &[Ends]) -> String {
        let program = self.store.program;
        let range =
            self.ranges[variable.index()].meet(&Range::between(0, program.symbols.len() as u64));
        let codes = |pieces: &[Ends]| -> Vec<u64> {
            let parts: Vec<_> =
                pieces.iter().map(|it| range.meet(&Range::within(it.clone()))).collect();
            parts.iter().flat_map(Range::values).collect()
        };
        let name = &program.variable(variable).name;
        let tests = |op: &str, codes: Vec<u64>| -> Vec<String> {
            codes.iter().map(|&code| format!("{name} {op} {}", program.show(code, true))).collect()
        };
        match (codes(pieces), codes(others)) {
            (none, _) if none.is_empty() => "false".to_owned(),
            (_, none) if none.is_empty() => "true".to_owned(),
            (inside, outside) if inside.contains(&0) => tests("!=", outside).join(" && "),
            (inside, _) => tests("=", inside).join(" || "),
        }
    }

    /// Writes `subject op value` without a minus sign, since `-` on values stops at 0.
    fn bound(&mut self, subject: Term, op: &str, value: IBig) -> Built<String> {
        if let Some(variable) =
            self.store.as_variable(subject).map(|it| self.store.program.variable(it))
            && variable.offset > 0
        {
            return Ok(format!("{} {op} {}", variable.name, value - IBig::from(variable.offset)));
        }
        let gap = self.store.constant(value).and_then(|value| self.store.sub(subject, value))?;
        let (left, right) = sides(self.natural_sum(gap)?);
        Ok(format!("{left} {op} {right}"))
    }

    pub fn natural_sum(&mut self, term: Term) -> Built<Vec<Summand>> {
        let Node::Poly(poly) = &*self.store.shared(term) else { return Err(self.unwritable(term)) };
        let poly = self.without_offsets(poly)?;
        let summands = poly.summands().iter().rev().map(|(monomial, coefficient)| {
            let fits = coefficient.numerator().unsigned_abs() <= UNBOUNDED.into();
            if !fits || !coefficient.denominator().is_one() {
                return Err(self.unwritable(term));
            }
            Ok(Summand {
                coefficient: coefficient.clone(),
                product: self.natural_product(monomial)?,
            })
        });
        summands.collect()
    }

    /// Writes a product of atoms as a value. The empty product gives the empty string.
    pub fn natural_product(&mut self, atoms: &[Term]) -> Built<String> {
        let program = self.store.program;
        let factors = atoms.iter().map(|&atom| {
            self.count("x * ".len())?;
            match &*self.store.shared(atom) {
                Node::Atom(Atom::Var(variable)) => Ok(program.variable(*variable).name.clone()),
                Node::Atom(Atom::Free(id)) => Ok(program.free[id.0 as usize].clone()),
                Node::Atom(Atom::Call(op @ (Op::Quotient | Op::Modulo), operands)) => {
                    let mut side =
                        |i: usize| deep(|| self.natural_sum(operands[i])).map(|sum| factor(&sum));
                    let op = if *op == Op::Quotient { "/" } else { "%" };
                    Ok(format!("({} {op} {})", side(0)?, side(1)?))
                }
                _ => Err(self.unwritable(atom)),
            }
        });
        Ok(factors.collect::<Built<Vec<_>>>()?.join(" * "))
    }
}
