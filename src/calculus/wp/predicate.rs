//! Arithmetic on predicates. Each operation acts pointwise on beliefs, and simplifies its result.

use dashu_int::ops::Abs;
use dashu_ratio::RBig;

use super::signs::Signs;
use super::store::{Built, Form, Node, Op, Store, Term, Terms, deep};
use crate::lang::core::{Arith, Comparison};

impl Store<'_> {
    pub fn sum(&mut self, left: Term, right: Term) -> Built {
        self.form(Form::Sum, &[left, right])
    }

    pub fn product(&mut self, left: Term, right: Term) -> Built {
        self.form(Form::Ratio, &[left, right, Term::ONE])
    }

    pub fn difference(&mut self, left: Term, right: Term) -> Built {
        let minus = self.constant(-1)?;
        let negated = self.product(minus, right)?;
        self.sum(left, negated)
    }

    /// `[condition] * then + [!condition] * otherwise`.
    pub fn either(&mut self, condition: Term, then: Term, otherwise: Term) -> Built {
        self.form(Form::If, &[condition, then, otherwise])
    }

    /// An operator on the values of two predicates, as in a quantity.
    pub fn on_predicates(&mut self, op: Arith, left: Term, right: Term) -> Built {
        match op {
            Arith::Add => self.sum(left, right),
            Arith::Sub => self.difference(left, right),
            Arith::Mul => self.product(left, right),
            Arith::Div => self.form(Form::Ratio, &[left, Term::ONE, right]),
            Arith::Rem => self.form(Form::Rem, &[left, right]),
            Arith::Min => self.form(Form::Min, &[left, right]),
            Arith::Max => self.form(Form::Max, &[left, right]),
        }
    }

    /// The condition `left op right` on the values of two predicates.
    pub fn relate(&mut self, op: Comparison, left: Term, right: Term) -> Built {
        use Comparison::{Eq, Ge, Le, Lt, Ne};
        let (above, below) = if matches!(op, Lt | Ge) { (right, left) } else { (left, right) };
        let gap = self.difference(above, below)?;
        let test =
            self.form(if matches!(op, Eq | Ne) { Form::Zero } else { Form::Positive }, &[gap])?;
        if matches!(op, Le | Ge | Ne) { self.form(Form::Not, &[test]) } else { Ok(test) }
    }

    /// Applies a form to its operands. Tests of observable variables are moved out above the form.
    pub fn form(&mut self, form: Form, operands: &[Term]) -> Built {
        match (form, operands) {
            (Form::If, &([Term::ONE, term, _] | [Term::ZERO, _, term]))
            | (Form::Ratio, &([Term::ONE, term, Term::ONE] | [term, Term::ONE, Term::ONE]))
            | (Form::Sum, &([term] | [Term::ZERO, term] | [term, Term::ZERO]))
            | (Form::And, &([Term::ONE, term] | [term, Term::ONE])) => return Ok(term),
            (Form::Ratio | Form::And, _) if operands.contains(&Term::ZERO) => {
                return Ok(Term::ZERO);
            }
            (Form::If, &[_, a, b]) | (Form::Min | Form::Max | Form::And, &[a, b]) if a == b => {
                return Ok(a);
            }
            (Form::Sum, _) if operands.iter().all(|&operand| self.facts(operand).linear) => {
                return operands.iter().try_fold(Term::ZERO, |sum, &term| self.add(sum, term));
            }
            _ => {}
        }
        let key = (form, Terms::from_slice(operands));
        if let Some(&known) = self.formed.get(&key) {
            return Ok(known);
        }
        let result = deep(|| {
            if self.top(operands).is_none_or(|subject| self.facts(subject).hidden) {
                return self.simplify(form, operands);
            }
            let split = self.split(operands).expect("one operand is a switch");
            let cases = split.cases.iter().map(|case| self.form(form, case));
            let cases = cases.collect::<Built<Vec<_>>>()?;
            self.switch(split.subject, &split.cuts, &cases)
        })?;
        self.formed.insert(key, result);
        Ok(result)
    }

    /// Whether a term is *plain*: a polynomial without hidden variables, which has one value in all
    /// states of a belief.
    fn is_plain(&self, term: Term) -> bool {
        self.as_poly(term).is_some() && !self.facts(term).hidden
    }

    fn operands_of(&self, term: Term, wanted: Form) -> Option<Terms> {
        match self.node(term) {
            Node::Form(form, operands) if *form == wanted => Some(operands.clone()),
            _ => None,
        }
    }

    /// Stores a form as it is, without simplifying it.
    fn keep(&mut self, form: Form, operands: &[Term]) -> Built {
        self.intern(Node::Form(form, Terms::from_slice(operands)))
    }

    /// Applies a form to operands of which none starts with a test of an observable variable.
    fn simplify(&mut self, form: Form, operands: &[Term]) -> Built {
        match (form, operands) {
            (Form::Sum, _) => self.collect(operands),
            (Form::If, &[condition, then, otherwise]) => self.guarded(condition, then, otherwise),
            (Form::Ratio, &[a, b, c]) => self.ratio(a, b, c),
            (Form::Min | Form::Max, &[a, b]) => self.extreme(form, a.min(b), a.max(b)),
            (Form::Rem, &[a, b]) if self.is_plain(a) && self.is_plain(b) => {
                self.on_rationals(Arith::Rem, a, b)
            }
            (Form::Positive | Form::Zero, &[term]) => self.test(form, term),
            (Form::Not, &[truth @ (Term::ZERO | Term::ONE)]) => self.not(truth),
            (Form::Not, &[term]) if let Some(inner) = self.operands_of(term, Form::Not) => {
                Ok(inner[0])
            }
            _ => self.keep(form, operands),
        }
    }

    /// Builds a flat sum. Linear summands are merged into one, and so are summands that are equal or
    /// that branch on the same condition.
    fn collect(&mut self, operands: &[Term]) -> Built {
        let flat = |&term: &Term| self.operands_of(term, Form::Sum).unwrap_or([term][..].into());
        let (linear, mut others): (Vec<Term>, Vec<Term>) =
            operands.iter().flat_map(flat).partition(|&term| self.facts(term).linear);
        let key = |store: &Self, term| store.operands_of(term, Form::If).map_or(term, |it| it[0]);
        others.sort_by_key(|&term| key(self, term));
        let alike = |pair: &[Term]| key(self, pair[0]) == key(self, pair[1]);
        if let Some(index) = others.windows(2).position(alike) {
            let (a, b) = (others.remove(index), others[index]);
            others[index] = match (self.operands_of(a, Form::If), self.operands_of(b, Form::If)) {
                (Some(a), Some(b)) => {
                    let (then, otherwise) = (self.sum(a[1], b[1])?, self.sum(a[2], b[2])?);
                    self.either(a[0], then, otherwise)?
                }
                _ => self.constant(2).and_then(|two| self.product(two, a))?,
            };
            return self.form(Form::Sum, &[linear, others].concat());
        }
        others.extend(Some(self.form(Form::Sum, &linear)?).filter(|&sum| sum != Term::ZERO));
        if let [only] = others[..] { Ok(only) } else { self.keep(Form::Sum, &others) }
    }

    fn guarded(&mut self, condition: Term, then: Term, otherwise: Term) -> Built {
        if let Some(negated) = self.operands_of(condition, Form::Not) {
            return self.either(negated[0], otherwise, then);
        }
        let again = |term, side: usize| {
            let inner = self.operands_of(term, Form::If).filter(|inner| inner[0] == condition);
            inner.map_or(term, |inner| inner[side])
        };
        match (again(then, 1), again(otherwise, 2)) {
            (a, b) if a == b => Ok(a),
            (a, b) => self.keep(Form::If, &[condition, a, b]),
        }
    }

    /// Whether a term is a step function of the belief, like an Iverson bracket: made of plain terms by
    /// sums and conditions that nest at most `depth` deep.
    fn is_stepwise(&self, term: Term, depth: u32) -> bool {
        let all = |terms: &[Term]| terms.iter().all(|&term| self.is_stepwise(term, depth - 1));
        match self.node(term) {
            Node::Form(Form::If, operands) => depth > 0 && all(&operands[1..]),
            Node::Form(Form::Sum, operands) => depth > 0 && all(operands),
            _ => self.is_plain(term),
        }
    }

    fn ratio(&mut self, a: Term, b: Term, c: Term) -> Built {
        const STEPS: u32 = 8;
        if self.is_plain(c) {
            for (factor, term) in [(a, b), (b, a)] {
                if self.is_plain(factor) {
                    let factor = self.on_rationals(Arith::Div, factor, c)?;
                    return self.scale(factor, term);
                }
            }
            for (steps, term) in [(a, b), (b, a)] {
                if self.is_stepwise(steps, STEPS) {
                    return self.distribute(steps, |s, step| s.form(Form::Ratio, &[step, term, c]));
                }
            }
        }
        self.keep(Form::Ratio, &[a.min(b), a.max(b), c])
    }

    /// Applies `map` to each operand of a form, except the condition of an `If`. The caller must know
    /// that `map` distributes over the form.
    fn distribute(&mut self, term: Term, map: impl Fn(&mut Self, Term) -> Built) -> Built {
        let Node::Form(form, operands) = &*self.shared(term) else { return map(self, term) };
        let mut operands = operands.clone();
        for operand in &mut operands[usize::from(*form == Form::If)..] {
            *operand = map(self, *operand)?;
        }
        self.form(*form, &operands)
    }

    /// Multiplies a predicate by a plain factor.
    fn scale(&mut self, factor: Term, term: Term) -> Built {
        let signs = self.facts(factor).signs;
        let times = |store: &mut Self, operand| store.product(factor, operand);
        match &*self.shared(term) {
            Node::Form(Form::Sum | Form::If, _) => self.distribute(term, times),
            Node::Form(Form::Min | Form::Max | Form::Rem, _) if !signs.negative => {
                self.distribute(term, times)
            }
            Node::Form(Form::Ratio, operands) => {
                let first = times(self, operands[0])?;
                self.form(Form::Ratio, &[first, operands[1], operands[2]])
            }
            Node::Form(..) if factor == Term::ONE => Ok(term),
            Node::Form(..) => self.keep(Form::Ratio, &[factor, term, Term::ONE]),
            _ => self.mul(factor, term),
        }
    }

    /// The minimum or the maximum of two predicates, decided at once if their difference has a known
    /// sign.
    fn extreme(&mut self, form: Form, a: Term, b: Term) -> Built {
        let linear = self.facts(a).linear && self.facts(b).linear;
        let gap = match a {
            Term::ZERO => b,
            _ if linear => self.sub(b, a)?,
            _ => return self.keep(form, &[a, b]),
        };
        let (greater, less) = if form == Form::Max { (b, a) } else { (a, b) };
        match self.facts(gap) {
            facts if !facts.signs.negative => Ok(greater),
            facts if !facts.signs.positive => Ok(less),
            facts if facts.whole && self.is_plain(gap) => {
                self.apply(Op::Positive, &[gap]).and_then(|wins| self.select(wins, greater, less))
            }
            _ => self.keep(form, &[a, b]),
        }
    }

    fn test(&mut self, form: Form, term: Term) -> Built {
        let facts = self.facts(term);
        let is_zero = form == Form::Zero;
        if term == Term::ZERO || !facts.signs.zero || !is_zero && !facts.signs.positive {
            let holds = if is_zero { term == Term::ZERO } else { facts.signs == Signs::POSITIVE };
            return Ok(Term::truth(holds));
        }
        if facts.whole && self.is_plain(term) {
            let op = if is_zero { Comparison::Eq } else { Comparison::Gt };
            return self.compare(op, term, Term::ZERO);
        }
        // Scaling the leading coefficient to ±1 makes tests equal that differ only by a positive
        // factor.
        let term = match self.leading_coefficient(term) {
            Some(lead) => {
                self.constant(RBig::ONE / lead.abs()).and_then(|by| self.mul(by, term))?
            }
            None => term,
        };
        self.keep(form, &[term])
    }

    fn leading_coefficient(&self, mut term: Term) -> Option<RBig> {
        while let Some(switch) = self.as_switch(term) {
            term = *switch.cases.iter().find(|&&case| case != Term::ZERO)?;
        }
        Some(self.as_poly(term)?.summands().first()?.1.clone())
    }
}
