//! Values in the shapes that counters, flags and indices have, which a run evaluates without walking their trees.

use std::hint::cold_path;

use super::eval::RunError;
use super::runtime::Runtime;
use crate::base::stop::Stop;
use crate::lang::core::{Arith, Comparison, Value, VarId};

/// A compiled [`Value`].
#[derive(Clone, Copy)]
pub(super) struct Term<'p> {
    pub source: &'p Value,
    shape: Shape,
}

#[derive(Clone, Copy)]
enum Shape {
    /// A variable plus a number, but at most `cap`.
    Sum {
        variable: VarId,
        addend: u64,
        cap: u64,
    },
    /// Whether a variable is from `low` to `low + width`. The range may wrap around, which gives its complement.
    Within {
        variable: VarId,
        low: u64,
        width: u64,
    },
    Other,
}

impl<'p> Term<'p> {
    pub fn new(source: &'p Value) -> Self {
        Self { source, shape: Shape::of(source).unwrap_or(Shape::Other) }
    }

    /// The value, if the term has one of the shapes and no fault.
    #[inline(always)]
    pub fn quick_value(&self, state: &[u64]) -> Option<u64> {
        match self.shape {
            Shape::Sum { variable, addend, cap } => {
                Some(state[variable.index()].checked_add(addend)?.min(cap))
            }
            Shape::Within { variable, low, width } => {
                Some((state[variable.index()].wrapping_sub(low) <= width).into())
            }
            Shape::Other => None,
        }
    }
}

impl Shape {
    fn of(value: &Value) -> Option<Self> {
        Some(match value {
            Value::Var(variable) => Self::Sum { variable: *variable, addend: 0, cap: u64::MAX },
            Value::Chain(first, rest) => match (&**first, &rest[..]) {
                (&Value::Var(variable), &[(Arith::Add, Value::Natural(n))]) => {
                    Self::Sum { variable, addend: n, cap: u64::MAX }
                }
                _ => return None,
            },
            Value::Compare(op, left, right) => {
                let (&Value::Var(variable), &(Value::Natural(n) | Value::Symbol(n))) =
                    (&**left, &**right)
                else {
                    return None;
                };
                let (low, high) = match op {
                    Comparison::Eq => (n, n),
                    Comparison::Ne => (n.wrapping_add(1), n.wrapping_sub(1)),
                    Comparison::Lt => (0, n.checked_sub(1)?),
                    Comparison::Le => (0, n),
                    Comparison::Gt => (n.checked_add(1)?, u64::MAX),
                    Comparison::Ge => (n, u64::MAX),
                };
                Self::Within { variable, low, width: high.wrapping_sub(low) }
            }
            // Lowering sends an index that is out of range to one further item of a table.
            Value::Cases(cases, otherwise) => {
                let ([(when, Value::Var(index))], &Value::Natural(beyond)) =
                    (&cases[..], &**otherwise)
                else {
                    return None;
                };
                let Self::Within { variable, low: 0, width } = Self::of(when)? else { return None };
                (variable == *index && width.checked_add(1)? == beyond).then_some(Self::Sum {
                    variable,
                    addend: 0,
                    cap: beyond,
                })?
            }
            _ => return None,
        })
    }
}

impl Runtime<'_> {
    /// Like [`Self::value`].
    #[inline(always)]
    pub fn term(&mut self, term: &Term<'_>) -> Result<u64, Stop<RunError>> {
        match term.quick_value(&self.belief.state) {
            Some(value) => Ok(value),
            None => {
                cold_path();
                self.value(term.source)
            }
        }
    }
}

#[test]
fn a_term_has_the_value_of_its_source() {
    use super::code::{Code, Mode};
    use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
    let (program, budget) = (crate::testing::checked("x = 1;", &[], &[]), Default::default());
    let code = Code::new(&program, &[], Mode::Sparse);
    let mut runtime = Runtime::new(&code, &budget);
    let (numbers, x) = ([0, 1, 2, 3, u64::MAX - 1, u64::MAX], || Value::Var(VarId(0)));
    for n in numbers {
        let mut values = vec![x(), x().apply(Arith::Add, Value::Natural(n))];
        for op in [Eq, Ne, Lt, Le, Gt, Ge] {
            let test = Value::compare(op, x(), Value::Natural(n));
            let index =
                |beyond| Value::Cases(vec![(test.clone(), x())], Box::new(Value::Natural(beyond)));
            values.extend(numbers.map(index));
            values.push(test);
        }
        for (value, state) in values.iter().flat_map(|it| numbers.map(|state| (it, state))) {
            runtime.belief.state = vec![state];
            assert_eq!(
                runtime.term(&Term::new(value)).ok(),
                runtime.value(value).ok(),
                "{value:?} at {state}"
            );
        }
    }
}
