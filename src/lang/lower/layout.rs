//! Lays out the variables of the core program: one for each array element, with its declared range and offset.

use std::rc::Rc;

use hashbrown::HashMap;
use num_traits::ToPrimitive;

use super::places::Array;
use super::visibility::Reader;
use super::{Lowering, Meaning};
use crate::base::argument::CONST;
use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::lang::core::{Block, Located, Statement, Value, VarId, Variable};
use crate::lang::syntax::ast::{self, Declaration, Expr, Name, Range};
use crate::lang::syntax::walk;

/// The range in a declaration of variables. Both ends are included.
#[derive(Clone)]
struct DeclaredRange {
    /// The ends as natural numbers, which may be free constants.
    ends: (Value, Value),
    /// The ends as integers, if they are known.
    numbers: Option<(i128, i128)>,
    span: Span,
}

impl Lowering<'_> {
    /// The meaning of an array that is declared with these sizes.
    pub(super) fn sized(&mut self, name: &Name, sizes: &[Expr]) -> Meaning {
        let Meaning::Variable(scalar) = self.meanings[name.text.as_str()].clone() else {
            return Meaning::Faulty;
        };
        let mut shape = Vec::new();
        for size in sizes {
            let Some(length) = self.known(size, "the size of an array") else {
                return Meaning::Faulty;
            };
            shape.push(length.to_usize().unwrap_or(0));
            let elements = shape.iter().fold(1, |all: usize, &length| all.saturating_mul(length));
            if !(1..=caps::ARRAY_ELEMENTS).contains(&elements) {
                let message = format!("an array has from 1 to {} elements", caps::ARRAY_ELEMENTS);
                let error = Diagnostic::error(message)
                    .at(size.span, "")
                    .help(format!("this size is {length}; each element is a variable of its own"));
                self.report.add(if length < 1 { error } else { error.refusal() });
                return Meaning::Faulty;
            }
        }
        Meaning::Variable(Rc::new(Array { shape, ..(*scalar).clone() }))
    }

    /// Makes a core variable for each variable and array element. Returns the statements that start signed variables
    /// at 0.
    pub(super) fn lay_out(&mut self, program: &ast::Program) -> Block {
        let mut ranges = HashMap::new();
        for declaration in &program.declarations {
            if let Declaration::Variables { places, range: Some(range), .. } = declaration
                && places.iter().any(|place| self.meanings.is_own(&place.name.text))
            {
                let declared = self.declared_range(range);
                ranges.extend(
                    places.iter().map(|place| (place.name.text.as_str(), declared.clone())),
                );
            }
        }
        let mut has_hidden_if = false;
        walk::statements(&program.body, &mut |statement| {
            has_hidden_if |= self.hidden_test(statement).is_some()
        });
        let mut setup = Vec::new();
        for name in &self.names.variables {
            if !self.meanings.is_own(name) {
                continue;
            }
            let Some(Meaning::Variable(mut placed)) =
                self.meanings.insert(name.clone(), Meaning::Faulty)
            else {
                continue;
            };
            let (array, origin) = (Rc::make_mut(&mut placed), self.names.globals[name].origin);
            array.first = VarId(self.variables.len() as u32);
            let mut variable = Variable {
                holds_symbols: array.symbols,
                ..Variable::new(String::new(), array.hidden)
            };
            if let Some(DeclaredRange { ends, numbers, span }) = ranges.remove(&**name) {
                if array.symbols {
                    self.report.error(
                        span,
                        format!("`{name}` holds symbols, which have no range"),
                        "remove the range",
                    );
                }
                // Lowering checks a range itself where the core program cannot. That is so for a signed range. It is
                // also so for a range above 0 if there is a hidden `if`: a branch that is not taken stores the old
                // value again, which may be the initial 0.
                let is_own =
                    |&(low, _): &(i128, i128)| low < 0 || low > 0 && array.hidden && has_hidden_if;
                array.bounds = numbers;
                array.checks = numbers.filter(is_own).map(|_| span);
                array.offset = numbers.map_or(0, |(low, _)| (-low).max(0) as u64);
                let stored = numbers
                    .filter(is_own)
                    .map(|(_, high)| (high.max(0) + i128::from(array.offset)) as u64);
                let item = stored.map_or(ends, |high| (Value::Natural(0), Value::Natural(high)));
                (variable.range, variable.offset) = (Some(Located { item, span }), array.offset);
            }
            if !self.spend(array.len() * 8, origin) {
                continue;
            }
            for position in 0..array.len() {
                self.variables
                    .push(Variable { name: array.element_name(position), ..variable.clone() });
                if array.offset > 0 {
                    let kind =
                        array.assignment(array.element(position), Value::Natural(array.offset));
                    setup.push(Statement::new(kind, origin));
                }
            }
            self.meanings.insert(name.clone(), Meaning::Variable(placed));
        }
        setup
    }

    fn declared_range(&mut self, range: &Range) -> DeclaredRange {
        let before = self.report.faults;
        let (low, high) = self.ends(range, Reader::Constant);
        let mut numbers = low.as_constant().zip(high.as_constant());
        let is_empty = numbers.is_some_and(|(low, high)| low > high);
        let error = match numbers {
            _ if is_empty => Some(("this range is empty", "put the smaller end first".to_owned())),
            Some((low, high)) if high - low.min(0) > u64::MAX.into() => {
                Some(("this range has more than 2^64 values", "narrow it".to_owned()))
            }
            None if !low.is_natural() => Some((
                "the ends of a signed range must be known numbers",
                format!("give the constants in it values with {CONST}"),
            )),
            _ => None,
        };
        if let Some((message, help)) = error {
            numbers = None;
            if self.report.faults == before {
                let error = Diagnostic::error(message).at(range.span, "").help(help);
                self.report.add(if is_empty { error } else { error.refusal() });
            }
        }
        DeclaredRange { ends: (low.positive(), high.positive()), numbers, span: range.span }
    }
}
