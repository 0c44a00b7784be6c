//! Partitions the states into *cells*: sets on which the E of each Ex(E) in a condition is a single
//! polynomial.

use hashbrown::HashSet;

use crate::calculus::wp::range::Range;
use crate::calculus::wp::store::{Built, Ends, Store, Term, Terms, deep, ends};
use crate::lang::core::VarId;

/// The most cells in one question to Z3.
pub(super) const CELLS: usize = 20_000;
/// A hidden variable in a nonlinear monomial gets one cell for each of its values, if it has at most
/// this many.
const FEW: u64 = 16;

/// The condition that a polynomial lies between two integers.
#[derive(Clone)]
pub(super) struct Constraint {
    pub subject: Term,
    pub ends: Ends,
}

#[derive(Clone)]
pub(super) struct StateCell {
    /// What each of the terms is on this cell.
    pub polys: Terms,
    pub ranges: Vec<Range>,
    /// Further conditions on the cell's states, which ranges of single variables cannot express.
    pub tests: Vec<Constraint>,
}

/// Splits the states within the ranges into cells, or returns `None` if there are more than [`CELLS`].
/// A state may be left out if some cell has a state on which all the terms have the same values.
pub(super) fn cells(
    store: &mut Store<'_>,
    terms: &[Term],
    ranges: &[Range],
) -> Built<Option<Vec<StateCell>>> {
    let mut splitter = Splitter { store, ranges, cells: Vec::new(), covered: HashSet::new() };
    splitter.split(StateCell {
        polys: terms.into(),
        ranges: ranges.to_vec(),
        tests: Vec::new(),
    })?;
    Ok(Some(splitter.cells).filter(|cells| cells.len() <= CELLS))
}

struct Splitter<'s, 'a> {
    store: &'s mut Store<'a>,
    ranges: &'s [Range],
    cells: Vec<StateCell>,
    /// Lists of terms for which earlier cells already yield every possible combination of values. A
    /// later cell with such a list is dropped.
    covered: HashSet<Terms>,
}

impl Splitter<'_, '_> {
    /// Splits a cell until all its terms are polynomials. Returns whether the resulting cells yield
    /// every combination of values that these terms can have, regardless of the tests that led to this
    /// cell.
    fn split(&mut self, cell: StateCell) -> Built<bool> {
        self.store.spend(1 + cell.polys.len())?;
        if self.cells.len() > CELLS || self.covered.contains(&cell.polys) {
            return Ok(true);
        }
        let (parts, mut general) = self.parts(&cell)?;
        general &= cell.tests.is_empty();
        let polys = cell.polys.clone();
        match parts {
            Some(parts) => {
                for part in parts {
                    general &= deep(|| self.split(part))?;
                }
            }
            None => self.cells.push(cell),
        }
        if general {
            self.covered.insert(polys);
        }
        Ok(general)
    }

    /// Splits a cell by one more test, or returns `None` if it needs none. The flag tells whether this
    /// step is independent of the tests that led to the cell.
    fn parts(&mut self, cell: &StateCell) -> Built<(Option<Vec<StateCell>>, bool)> {
        if let Some(split) = self.store.split(&cell.polys) {
            let variable = self.store.as_variable(split.subject);
            let variable = variable.filter(|_| self.store.facts(split.subject).hidden);
            let parts = split.cases.into_iter().enumerate().filter_map(|(index, polys)| {
                let (mut part, ends) =
                    (StateCell { polys, ..cell.clone() }, ends(&split.cuts, index));
                match variable.map(|variable| &mut part.ranges[variable.index()]) {
                    Some(range) => *range = range.meet(&Range::within(ends)),
                    None => part.tests.push(Constraint { subject: split.subject, ends }),
                }
                (!part.ranges.iter().any(Range::is_empty)).then_some(part)
            });
            let fresh = |it: VarId| cell.ranges[it.index()] == self.ranges[it.index()];
            return Ok((Some(parts.collect()), variable.is_some_and(fresh)));
        }
        let Some(variable) = self.nonlinear_variable(cell) else {
            return Ok((None, cell.polys.iter().all(|&poly| !self.store.facts(poly).hidden)));
        };
        let parts = cell.ranges[variable.index()].values().map(|value| {
            let (mut part, constant) = (cell.clone(), self.store.constant(value)?);
            part.ranges[variable.index()] = Range::between(value, value);
            for poly in &mut part.polys {
                *poly = self.store.assign(*poly, variable, constant)?;
            }
            Ok(part)
        });
        Ok((Some(parts.collect::<Built<_>>()?), false))
    }

    /// A hidden variable with at most [`FEW`] values that occurs nonlinearly: with another hidden
    /// factor, or inside an operation.
    fn nonlinear_variable(&self, cell: &StateCell) -> Option<VarId> {
        let store = &*self.store;
        let summands = cell.polys.iter().filter_map(|&poly| store.as_poly(poly));
        summands.flat_map(|poly| poly.summands()).find_map(|(monomial, _)| {
            let hidden: Terms =
                monomial.iter().copied().filter(|&it| store.facts(it).hidden).collect();
            if matches!(hidden[..], [only] if store.as_variable(only).is_some()) {
                return None;
            }
            let mut variables = hidden.iter().flat_map(|&atom| store.variables(atom));
            variables.find(|&it| {
                store.program.variable(it).hidden && cell.ranges[it.index()].count() <= FEW
            })
        })
    }
}
