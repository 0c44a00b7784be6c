//! Uses the ranges of the variables to simplify terms and to bound their values, and refines ranges by
//! conditions.

use dashu_int::IBig;
use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::range::{Range, UNBOUNDED};
use super::rewrite::Memo;
use super::store::{Atom, Built, Ends, Form, Node, Op, Store, Switch, Term, deep, ends};
use crate::lang::core::VarId;

/// A nonlinear expression whose variables have at most this many joint values is replaced by a table of
/// its values, so that equal functions become equal terms.
const TABLE: u64 = 256;
/// The limit that replaces [`TABLE`] for a fraction that reads hidden variables. It is higher because
/// inside `Ex`, such a fraction can be printed only as a table.
const FRACTION_TABLE: u64 = 1 << 16;

/// Ranges for some variables, or `None` for no state at all.
type Constraints = Option<HashMap<VarId, Range>>;

impl Store<'_> {
    /// Simplifies a term. The result is equal to it wherever the variables are within their ranges.
    pub fn narrow(&mut self, term: Term, ranges: &[Range]) -> Built {
        self.narrowed(term, ranges, &mut Memo::new())
    }

    fn narrowed(&mut self, term: Term, ranges: &[Range], done: &mut Memo) -> Built {
        let node = self.shared(term);
        let settled = |atom: Term| match self.node(atom) {
            Node::Atom(Atom::Var(variable)) => ranges[variable.index()].single().is_none(),
            _ => self.facts(atom).reads == 0,
        };
        match &*node {
            Node::Atom(Atom::Var(variable)) => {
                let single = ranges[variable.index()].single();
                return single.map_or(Ok(self.variable(*variable)), |value| self.constant(value));
            }
            Node::Atom(_) => {}
            _ if self.facts(term).reads == 0 => return Ok(term),
            Node::Poly(poly) if poly.atoms().all(settled) && self.power(term).is_none() => {
                return Ok(term);
            }
            _ => {}
        }
        self.once(term, done, |store, done| {
            if let Some(variable) = store.variable_to_tabulate(term, ranges) {
                let table = store.table(term, variable, &ranges[variable.index()])?;
                return store.narrowed(table, ranges, done);
            }
            match &*node {
                Node::Switch(switch) => store.narrow_switch(switch, ranges, done),
                _ => store.rebuild(term, &mut |store, part| store.narrowed(part, ranges, done)),
            }
        })
    }

    /// A variable that occurs in a polynomial with an exponent above 1.
    fn power(&self, term: Term) -> Option<VarId> {
        let mut pairs =
            self.as_poly(term)?.summands().iter().flat_map(|(monomial, _)| monomial.windows(2));
        pairs.find_map(|pair| self.as_variable(pair[0]).filter(|_| pair[0] == pair[1]))
    }

    fn variable_to_tabulate(&self, term: Term, ranges: &[Range]) -> Option<VarId> {
        let first_if_few = |variables: Vec<VarId>, most: u64| {
            let counts = variables.iter().map(|variable| ranges[variable.index()].count());
            variables.first().copied().filter(|_| counts.fold(1, u64::saturating_mul) <= most)
        };
        match self.node(term) {
            Node::Atom(Atom::Call(op, _)) => {
                let mut variables = self.variables(term);
                if matches!(op, Op::Quotient | Op::Modulo) || !self.facts(term).hidden {
                    return first_if_few(variables, TABLE);
                }
                variables.retain(|&variable| self.program.variable(variable).hidden);
                first_if_few(variables, FRACTION_TABLE)
            }
            Node::Poly(_) => first_if_few(vec![self.power(term)?], TABLE),
            _ => None,
        }
    }

    /// A polynomial or an atom, as a switch over the values of one variable.
    fn table(&mut self, term: Term, variable: VarId, range: &Range) -> Built {
        let cases = range
            .values()
            .map(|value| self.constant(value).and_then(|value| self.assign(term, variable, value)));
        let cases = cases.collect::<Built<Vec<_>>>()?;
        let cuts: Vec<IBig> = range.values().take(cases.len() - 1).map(IBig::from).collect();
        self.switch(self.variable(variable), &cuts, &cases)
    }

    /// Rewrites a linear term as a switch over its variables' values, if they have at most [`TABLE`]
    /// joint values. Otherwise the term is unchanged.
    fn tabulate(&mut self, mut term: Term, ranges: &[Range]) -> Built {
        let variables = self.variables(term);
        let counts = variables.iter().map(|variable| ranges[variable.index()].count());
        if counts.fold(1, u64::saturating_mul) <= TABLE {
            for &variable in variables.iter().rev() {
                term = self.table(term, variable, &ranges[variable.index()])?;
            }
        }
        Ok(term)
    }

    fn narrow_switch(&mut self, switch: &Switch, ranges: &[Range], done: &mut Memo) -> Built {
        let Switch { subject, cuts, cases } = switch;
        let Some(variable) = self.as_variable(*subject) else {
            let subject = self.narrowed(*subject, ranges, done)?;
            let subject = self.tabulate(subject, ranges)?;
            let Ends { low, high } = self.extent(subject, ranges);
            let first = low.map_or(0, |low| cuts.partition_point(|cut| *cut < low.ceil()));
            let last = high.map_or(cuts.len(), |high| cuts.partition_point(|c| *c < high.floor()));
            return self.branch(subject, &cuts[first.min(last)..last], &mut |store, case| {
                store.narrowed(cases[first.min(last) + case], ranges, done)
            });
        };
        let (mut kept_cuts, mut kept) = (Vec::new(), Vec::new());
        for (index, &case) in cases.iter().enumerate() {
            let range = ranges[variable.index()].meet(&Range::within(ends(cuts, index)));
            if range.is_empty() {
                continue;
            }
            let case = match range.single().filter(|_| self.may_read(case, variable)) {
                Some(value) => self.constant(value).and_then(|c| self.assign(case, variable, c))?,
                None => case,
            };
            kept.push(self.narrowed(case, ranges, done)?);
            kept_cuts.extend(match range.greatest() {
                UNBOUNDED => cuts.get(index).cloned(),
                greatest => Some(greatest.into()),
            });
        }
        self.switch(*subject, &kept_cuts[..kept.len() - 1], &kept)
    }

    /// Bounds on a polynomial or an atom. Any other term is bounded only by its sign.
    pub fn extent(&self, term: Term, ranges: &[Range]) -> Ends<RBig> {
        let unsigned = (!self.facts(term).signs.negative).then_some(RBig::ZERO);
        let add = |a: Option<RBig>, b: Option<RBig>| Some(a? + b?);
        match self.node(term) {
            // Shared subterms are visited once for each use, which can take exponential time. So the
            // budget is polled, and the trivial bounds are returned when it has run out.
            Node::Atom(Atom::Call(..)) if self.budget.check().is_err() => {
                Ends { low: unsigned, high: None }
            }
            Node::Atom(Atom::Var(variable)) => {
                let range = &ranges[variable.index()];
                let high = Some(range.greatest()).filter(|&high| high != UNBOUNDED);
                Ends { low: Some(range.least().into()), high: high.map(RBig::from) }
            }
            Node::Atom(Atom::Call(op @ (Op::Quotient | Op::Modulo), operands)) => {
                let [top, bottom] = [0, 1].map(|i| deep(|| self.extent(operands[i], ranges)));
                let top = top.high.map(|high| high.max(RBig::ZERO));
                let high = match (op, bottom.low.filter(|low| *low >= RBig::ONE)) {
                    (_, None) => top,
                    (Op::Quotient, Some(low)) => top.map(|top| (top / low).floor().into()),
                    _ => top.into_iter().chain(bottom.high.map(|high| high - RBig::ONE)).min(),
                };
                Ends { low: unsigned, high }
            }
            Node::Atom(Atom::Call(Op::Power, operands)) => {
                let base = deep(|| self.extent(operands[0], ranges));
                let shrinks = unsigned.is_some() && base.high.is_some_and(|high| high <= RBig::ONE);
                Ends { low: unsigned, high: shrinks.then_some(RBig::ONE) }
            }
            Node::Poly(poly) => {
                let summands = poly.summands().iter().map(|(monomial, coefficient)| {
                    let Ends { low, high } = self.product_extent(monomial, ranges);
                    let [low, high] = [low, high].map(|end| Some(end? * coefficient));
                    if *coefficient > RBig::ZERO { (low, high) } else { (high, low) }
                });
                let zero = Ends { low: Some(RBig::ZERO), high: Some(RBig::ZERO) };
                summands.fold(zero, |sum, (low, high)| Ends {
                    low: add(sum.low, low),
                    high: add(sum.high, high),
                })
            }
            _ => Ends { low: unsigned, high: None },
        }
    }

    /// Bounds on a product of atoms.
    pub fn product_extent(&self, atoms: &[Term], ranges: &[Range]) -> Ends<RBig> {
        let product = atoms.iter().try_fold((RBig::ONE, Some(RBig::ONE)), |(low, high), &atom| {
            self.budget.check().ok()?;
            let Ends { low: least, high: greatest } = self.extent(atom, ranges);
            Some((low * least?, high.zip(greatest).map(|(a, b)| a * b)))
        });
        product.map_or(Ends { low: None, high: None }, |(low, high)| Ends { low: Some(low), high })
    }

    /// A superset of the values of a linear term, which must be natural numbers.
    pub fn values(&mut self, term: Term, ranges: &[Range]) -> Built<Range> {
        let term = self.narrow(term, ranges)?;
        self.leaf_values(term, ranges, &mut HashMap::new())
    }

    fn leaf_values(
        &mut self,
        term: Term,
        ranges: &[Range],
        done: &mut HashMap<Term, Range>,
    ) -> Built<Range> {
        if let Some(known) = done.get(&term) {
            return Ok(known.clone());
        }
        self.spend(1)?;
        let range = match &*self.shared(term) {
            Node::Switch(switch) => {
                let variable = self.as_variable(switch.subject);
                let cases = switch.cases.iter().enumerate().map(|(index, &case)| {
                    let Some(variable) = variable.filter(|&it| self.may_read(case, it)) else {
                        return deep(|| self.leaf_values(case, ranges, done));
                    };
                    let mut inner = ranges.to_vec();
                    let range = &mut inner[variable.index()];
                    *range = range.meet(&Range::within(ends(&switch.cuts, index)));
                    if range.is_empty() {
                        return Ok(Range::default());
                    }
                    deep(|| self.leaf_values(case, &inner, &mut HashMap::new()))
                });
                Range::union(cases.collect::<Built<Vec<_>>>()?)
            }
            _ if let Some(variable) = self.as_variable(term) => ranges[variable.index()].clone(),
            _ => match self.tabulate(term, ranges)? {
                table if table != term => self.leaf_values(table, ranges, done)?,
                _ => {
                    let Ends { low, high } = self.extent(term, ranges);
                    Range::within(Ends {
                        low: low.map(|low| low.ceil()),
                        high: high.map(|high| high.floor()),
                    })
                }
            },
        };
        done.insert(term, range.clone());
        Ok(range)
    }

    /// The ranges where a condition holds, or `None` if it cannot.
    pub fn refine(&mut self, condition: Term, ranges: &[Range]) -> Built<Option<Vec<Range>>> {
        let condition = self.narrow(condition, ranges)?;
        let Some(constraints) = self.constraints(condition, &mut HashMap::new())? else {
            return Ok(None);
        };
        let mut refined = ranges.to_vec();
        for (variable, range) in constraints {
            refined[variable.index()] = ranges[variable.index()].meet(&range);
        }
        Ok(Some(refined).filter(|refined| !refined.iter().any(Range::is_empty)))
    }

    /// The ranges where a condition holds, and those where it does not.
    pub fn fork(&mut self, condition: Term, ranges: &[Range]) -> Built<[Option<Vec<Range>>; 2]> {
        let negated = self.form(Form::Not, &[condition])?;
        Ok([self.refine(condition, ranges)?, self.refine(negated, ranges)?])
    }

    fn constraints(
        &mut self,
        condition: Term,
        done: &mut HashMap<Term, Constraints>,
    ) -> Built<Constraints> {
        let Node::Switch(switch) = &*self.shared(condition) else {
            return Ok((condition != Term::ZERO).then(HashMap::new));
        };
        if let Some(known) = done.get(&condition) {
            return Ok(known.clone());
        }
        let mut joined: Constraints = None;
        for (index, &case) in switch.cases.iter().enumerate() {
            let Some(mut inner) = deep(|| self.constraints(case, done))? else { continue };
            self.spend(1 + inner.len() / 8)?;
            let range = Range::within(ends(&switch.cuts, index));
            inner.extend(self.as_variable(switch.subject).map(|variable| (variable, range)));
            if let Some(earlier) = joined {
                inner.retain(|variable, range| {
                    earlier.get(variable).map(|it| *range = it.join(range)).is_some()
                });
            }
            joined = Some(inner);
        }
        done.insert(condition, joined.clone());
        Ok(joined)
    }
}
