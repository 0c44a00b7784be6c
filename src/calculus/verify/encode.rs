//! Encodes "some belief satisfies this condition" as a query for Z3.
//!
//! The unknown belief is a mixture of a few states from each cell (see `cells`), whose masses are real
//! unknowns. If a polynomial reads hidden variables, its expectation also depends on their moments
//! within the cell.

use std::collections::BTreeMap;

use dashu_ratio::RBig;

use super::cells::{Constraint, StateCell};
use super::script::{Script, StateIndex, call, in_range, integer, real, variable_name};
use super::solver::Example;
use crate::calculus::wp::range::Range;
use crate::calculus::wp::store::{Ends, Node, Store, Term, Terms};
use crate::lang::core::VarId;

/// How the moments of the hidden variables in a cell are encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MomentEncoding {
    /// As unknowns within bounds. Every belief is a solution, but not every solution is a belief.
    Bounded,
    /// As sums over states. By Carathéodory's theorem, k moments need k + 1 states.
    Exact,
}

pub(super) struct SmtQuery {
    pub assertions: String,
    /// The names whose values are read from a solution: the free constants, the masses of the states,
    /// and the variables.
    pub unknowns: Vec<String>,
    /// Whether the query is a relaxation, so that a solution need not describe a belief.
    pub is_relaxed: bool,
    /// For each state of the mixture, the values of the variables that the query does not mention.
    states: Vec<Vec<u64>>,
    variables: Vec<(Option<StateIndex>, VarId)>,
}

/// The maximal linear subterms of a condition that read hidden variables: the E of each Ex(E) in it.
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
    /// The cell of each state of the mixture. The mass of state i is the unknown `mi`.
    states: Vec<&'s StateCell>,
    moments: usize,
}

/// For each product of hidden atoms, the SMT-LIB expression for its integral over a cell. The integral
/// of the empty product is the cell's mass.
type Integrals = BTreeMap<Terms, String>;

impl SmtQuery {
    pub fn new(
        store: &Store<'_>,
        condition: Term,
        expectations: &[Term],
        cells: &[StateCell],
        ranges: &[Range],
        moments: MomentEncoding,
    ) -> Self {
        let script = Script::new(store, expectations);
        let mut encoder = Encoder { script, states: Vec::new(), moments: 0 };
        let mut parts = vec![Vec::new(); expectations.len()];
        for cell in cells {
            let integrals = encoder.cell(cell, moments);
            for (parts, &poly) in
                parts.iter_mut().zip(&cell.polys).filter(|(_, poly)| **poly != Term::ZERO)
            {
                parts.push(encoder.integral(poly, &integrals));
            }
        }
        let Encoder { mut script, states, moments } = encoder;
        for (index, parts) in parts.iter().enumerate() {
            script.assert(&format!("(= e{index} {})", call("+", "0.0", parts)));
        }
        let masses: Vec<String> = (0..states.len()).map(|state| format!("m{state}")).collect();
        script.assert(&format!("(= 1.0 {})", call("+", "0.0", &masses)));
        let condition = script.condition(condition);
        script.assert(&condition);

        let constants = (0..store.program.free.len()).map(|index| format!("c{index}"));
        let mut unknowns: Vec<String> = constants.chain(masses).collect();
        let variables: Vec<_> = script.variables.iter().copied().collect();
        for &(state, variable) in &variables {
            let ranges = state.map_or(ranges, |state| &states[state].ranges);
            let name = variable_name(state, variable);
            script.assert(&in_range(&name, &ranges[variable.index()]));
            unknowns.push(name);
        }
        let states = states.iter().map(|cell| cell.ranges.iter().map(Range::least).collect());
        Self {
            assertions: script.text,
            unknowns,
            is_relaxed: moments > 0,
            states: states.collect(),
            variables,
        }
    }

    /// The free constants and the belief in a solution.
    pub fn decode(&self, values: &[RBig]) -> Option<Example> {
        let (constants, rest) =
            values.split_at(values.len() - self.variables.len() - self.states.len());
        let (masses, variables) = rest.split_at(self.states.len());
        let mut states = self.states.clone();
        for (&(state, variable), value) in self.variables.iter().zip(variables) {
            let value = u64::try_from(value.floor()).ok()?;
            let affected = state.map_or(0..states.len(), |state| state..state + 1);
            states[affected].iter_mut().for_each(|values| values[variable.index()] = value);
        }
        // Rounded masses need not add up to 1.
        let total = masses.iter().fold(RBig::ZERO, |total, mass| total + mass);
        let mut belief = BTreeMap::<Vec<u64>, RBig>::new();
        for (state, mass) in states.into_iter().zip(masses).filter(|(_, mass)| !mass.is_zero()) {
            *belief.entry(state).or_default() += mass / &total;
        }
        (!belief.is_empty()).then(|| Example {
            constants: constants.to_vec(),
            belief: belief.into_iter().collect(),
        })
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

    fn cell(&mut self, cell: &'s StateCell, moments: MomentEncoding) -> Integrals {
        let mut integrals = self.hidden_products(cell.polys.iter().copied());
        if moments == MomentEncoding::Bounded && integrals.len() > 1 {
            return self.bounded(cell);
        }
        let states: Vec<StateIndex> =
            (0..integrals.len()).map(|_| self.declare_state(cell)).collect();
        for (product, integral) in &mut integrals {
            let parts = states.iter().map(|&state| match product.is_empty() {
                true => format!("m{state}"),
                false => format!("(* m{state} {})", self.script.product(product, Some(state))),
            });
            *integral = call("+", "0.0", &parts.collect::<Vec<_>>());
        }
        integrals
    }

    /// Declares a state and its mass. If the mass is above 0, the state lies in the cell.
    fn declare_state(&mut self, cell: &'s StateCell) -> StateIndex {
        let state = self.states.len();
        self.states.push(cell);
        self.script.declare(&format!("m{state}"), "Real");
        self.script.assert(&format!("(>= m{state} 0.0)"));
        for Constraint { subject, ends: Ends { low, high } } in &cell.tests {
            let subject = self.script.integer_poly(*subject, Some(state));
            for (op, end) in [(">=", low), ("<=", high)] {
                let Some(end) = end else { continue };
                self.script
                    .assert(&format!("(=> (> m{state} 0.0) ({op} {subject} {}))", integer(end)));
            }
        }
        state
    }

    /// Declares the moments of a cell as unknowns, constrained only by the bounds that the cell
    /// implies.
    fn bounded(&mut self, cell: &'s StateCell) -> Integrals {
        let subjects = cell.tests.iter().map(|test| test.subject);
        let mut integrals = self.hidden_products(cell.polys.iter().copied().chain(subjects));
        let mass = format!("m{}", self.declare_state(cell));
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
        for Constraint { subject, ends: Ends { low, high } } in &cell.tests {
            let integral = self.integral(*subject, &integrals);
            self.enclose(
                &integral,
                Ends { low: low.clone().map(RBig::from), high: high.clone().map(RBig::from) },
                &mass,
            );
        }
        integrals
    }

    fn enclose(&mut self, integral: &str, Ends { low, high }: Ends<RBig>, mass: &str) {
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
