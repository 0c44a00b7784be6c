//! "Some belief satisfies this condition", as a question to Z3.
//!
//! Each cell gets a mass. Where a polynomial reads hidden variables, the cell also needs their moments.

use std::collections::BTreeMap;

use dashu_ratio::RBig;

use super::cells::Cell;
use super::script::{Script, StateIndex, call, in_range, integer, real, variable_name};
use crate::calculus::wp::evaluate::Belief;
use crate::calculus::wp::range::Range;
use crate::calculus::wp::store::{Node, Store, Term, Terms};
use crate::lang::core::VarId;

/// How the moments of a cell are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Moments {
    /// As unknowns within bounds. Every belief is a solution, but not every solution is a belief.
    Bounded,
    /// As sums over states. By Carathéodory's theorem, k moments need k + 1 states.
    Exact,
}

pub(super) struct Question {
    pub assertions: String,
    /// The free constants, the masses of the points, and the variables.
    pub unknowns: Vec<String>,
    /// Whether it is a relaxation, so that a solution need not describe a belief.
    pub loose: bool,
    /// For each point, default values for the variables that the question does not mention.
    points: Vec<Vec<u64>>,
    variables: Vec<(Option<StateIndex>, VarId)>,
}

/// The linear terms of a condition that depend on the belief.
pub(super) fn expectations(store: &Store<'_>, condition: Term) -> Vec<Term> {
    let (mut found, mut seen, mut pending) =
        (Vec::new(), hashbrown::HashSet::new(), vec![condition]);
    while let Some(term) = pending.pop() {
        match store.node(term) {
            _ if !store.facts(term).hidden || !seen.insert(term) => {}
            Node::Form(_, operands) => pending.extend(operands),
            Node::Switch(switch) if !store.facts(switch.subject).hidden => {
                pending.extend(&switch.cases)
            }
            _ => found.push(term),
        }
    }
    found
}

struct Encoder<'s, 'a> {
    script: Script<'s, 'a>,
    /// The cell of each point. The mass of point i is `mi`.
    points: Vec<&'s Cell>,
    moments: usize,
}

/// The integrals over a cell of products of hidden atoms. That of the empty product is its mass.
type Integrals = BTreeMap<Terms, String>;

impl Question {
    pub fn new(
        store: &Store<'_>,
        condition: Term,
        (expectations, cells): (&[Term], &[Cell]),
        ranges: &[Range],
        moments: Moments,
    ) -> Self {
        let script = Script::new(store, expectations);
        let mut encoder = Encoder { script, points: Vec::new(), moments: 0 };
        let mut parts = vec![Vec::new(); expectations.len()];
        for cell in cells {
            let integrals = encoder.cell(cell, moments);
            for (parts, &poly) in parts.iter_mut().zip(&cell.polys).filter(|it| *it.1 != Term::ZERO)
            {
                parts.push(encoder.integral(poly, &integrals));
            }
        }
        let Encoder { mut script, points, moments } = encoder;
        for (index, parts) in parts.iter().enumerate() {
            script.assert(&format!("(= e{index} {})", call("+", "0.0", parts)));
        }
        let masses: Vec<String> = (0..points.len()).map(|point| format!("m{point}")).collect();
        script.assert(&format!("(= 1.0 {})", call("+", "0.0", &masses)));
        let condition = script.condition(condition);
        script.assert(&condition);

        let constants = (0..store.program.free.len()).map(|index| format!("c{index}"));
        let mut unknowns: Vec<String> = constants.chain(masses).collect();
        let variables: Vec<_> = script.variables.iter().copied().collect();
        for &(point, variable) in &variables {
            let ranges = point.map_or(ranges, |point| &points[point].ranges);
            let name = variable_name(point, variable);
            script.assert(&in_range(&name, &ranges[variable.index()]));
            unknowns.push(name);
        }
        let points = points.iter().map(|cell| cell.ranges.iter().map(Range::least).collect());
        Self {
            assertions: script.text,
            unknowns,
            loose: moments > 0,
            points: points.collect(),
            variables,
        }
    }

    /// The free constants and the belief in a solution.
    pub fn decode(&self, values: &[RBig]) -> Option<(Vec<RBig>, Belief)> {
        let (constants, rest) =
            values.split_at(values.len() - self.variables.len() - self.points.len());
        let (masses, variables) = rest.split_at(self.points.len());
        let mut points = self.points.clone();
        for (&(point, variable), value) in self.variables.iter().zip(variables) {
            let value = u64::try_from(value.floor()).ok()?;
            let states = point.map_or(0..points.len(), |point| point..point + 1);
            points[states].iter_mut().for_each(|state| state[variable.index()] = value);
        }
        // Rounded masses need not add up to 1.
        let total = masses.iter().fold(RBig::ZERO, |total, mass| total + mass);
        let mut belief = BTreeMap::<Vec<u64>, RBig>::new();
        for (state, mass) in points.into_iter().zip(masses).filter(|(_, mass)| !mass.is_zero()) {
            *belief.entry(state).or_default() += mass / &total;
        }
        (!belief.is_empty()).then(|| (constants.to_vec(), belief.into_iter().collect()))
    }
}

impl<'s> Encoder<'s, '_> {
    /// A monomial's hidden atoms, and its other ones.
    fn separate(&self, monomial: &[Term]) -> (Terms, Terms) {
        monomial.iter().copied().partition(|&atom| self.script.store.facts(atom).hidden)
    }

    fn hidden_products(&self, polys: impl Iterator<Item = Term>) -> Integrals {
        let summands =
            polys.filter_map(|poly| self.script.store.as_poly(poly)).flat_map(|it| it.summands());
        let products = summands.map(|(monomial, _)| self.separate(monomial).0);
        products.chain([Terms::new()]).map(|product| (product, String::new())).collect()
    }

    fn cell(&mut self, cell: &'s Cell, moments: Moments) -> Integrals {
        let mut integrals = self.hidden_products(cell.polys.iter().copied());
        if moments == Moments::Bounded && integrals.len() > 1 {
            return self.bounded(cell);
        }
        let points: Vec<StateIndex> = (0..integrals.len()).map(|_| self.point(cell)).collect();
        for (product, integral) in &mut integrals {
            let parts = points.iter().map(|&point| match product.is_empty() {
                true => format!("m{point}"),
                false => format!("(* m{point} {})", self.script.product(product, Some(point))),
            });
            *integral = call("+", "0.0", &parts.collect::<Vec<_>>());
        }
        integrals
    }

    /// Declares a state and its mass. If the mass is above 0, the state lies in the cell.
    fn point(&mut self, cell: &'s Cell) -> StateIndex {
        let point = self.points.len();
        self.points.push(cell);
        self.script.declare(&format!("m{point}"), "Real");
        self.script.assert(&format!("(>= m{point} 0.0)"));
        for (subject, (low, high)) in &cell.tests {
            let subject = self.script.integer_poly(*subject, Some(point));
            for (op, end) in [(">=", low), ("<=", high)] {
                let Some(end) = end else { continue };
                self.script
                    .assert(&format!("(=> (> m{point} 0.0) ({op} {subject} {}))", integer(end)));
            }
        }
        point
    }

    fn bounded(&mut self, cell: &'s Cell) -> Integrals {
        let subjects = cell.tests.iter().map(|test| test.0);
        let mut integrals = self.hidden_products(cell.polys.iter().copied().chain(subjects));
        let mass = format!("m{}", self.point(cell));
        for (product, integral) in &mut integrals {
            if product.is_empty() {
                integral.clone_from(&mass);
                continue;
            }
            *integral = format!("k{}", self.moments);
            self.moments += 1;
            self.script.declare(integral, "Real");
            self.script.assert(&format!("(=> (= {mass} 0.0) (= {integral} 0.0))"));
            self.enclose(integral, self.script.store.product_extent(product, &cell.ranges), &mass);
        }
        for (subject, (low, high)) in &cell.tests {
            let integral = self.integral(*subject, &integrals);
            self.enclose(
                &integral,
                (low.clone().map(RBig::from), high.clone().map(RBig::from)),
                &mass,
            );
        }
        integrals
    }

    fn enclose(&mut self, integral: &str, (low, high): (Option<RBig>, Option<RBig>), mass: &str) {
        for (op, end) in [(">=", low), ("<=", high)] {
            let Some(end) = end else { continue };
            self.script.assert(&format!("({op} {integral} (* {} {mass}))", real(&end)));
        }
    }

    fn integral(&mut self, poly: Term, integrals: &Integrals) -> String {
        let summands = self.script.store.as_poly(poly).expect("a cell has only leaves").summands();
        let summands = summands.iter().map(|(monomial, coefficient)| {
            let (hidden, open) = self.separate(monomial);
            format!(
                "(* {} {} {})",
                real(coefficient),
                self.script.product(&open, None),
                integrals[&hidden]
            )
        });
        call("+", "0.0", &summands.collect::<Vec<_>>())
    }
}
