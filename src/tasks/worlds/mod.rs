//! A world whose constants differ from those that the controller believes.

mod product;
#[cfg(test)]
mod tests;

use super::Model;
use crate::base::argument::{ACTUAL, POLICY};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::lang::core::{Comparison, Program, Statement, StatementKind, Value, VarId, walk};
use crate::lang::syntax::normalise;

/// A controller with its belief, and the actual world that it acts in.
///
/// Both come from one lowering (see `lang/lower/worlds.rs`), so they have the same guards and the
/// same observations in the same order. The methods give the parts that the engines need.
pub(super) struct Worlds {
    both: Program,
    /// The variable in which the world's `observe` statements store their results.
    reading: VarId,
}

impl Model {
    /// Refuses an actual value for a name that is no constant.
    pub(super) fn admit_actual_names(&self) -> Result<(), Diagnostic> {
        let numbers = self.core().constants.iter().map(|it| it.0.as_str());
        let known = numbers.chain(self.core().tables.iter().map(|it| it.0.as_str()));
        let is_unknown = |name: &&str| !known.clone().any(|it| it == normalise(name));
        let Some(name) = self.question.actual_names().find(is_unknown) else { return Ok(()) };
        let error = format!("{ACTUAL} sets `{name}`, which is no constant of the program");
        Err(Diagnostic::error(error)
            .suggest(name, known)
            .help(format!("give the believed number a name, as in `const {name} = 0.9;`")))
    }

    /// Refuses actual values where nothing says how `choose` is resolved.
    pub(super) fn refuse_actual_with_choose(&self) -> Result<(), Diagnostic> {
        let choose = self.core().find(|kind| matches!(kind, StatementKind::Choose { .. }));
        let Some(choose) = self.question.actual_names().next().and(choose) else { return Ok(()) };
        Err(Diagnostic::error(format!("{ACTUAL} cannot be used here: `choose` leaves the controller open"))
            .at(choose.span, "")
            .help(format!("decide with `infer`, or save a policy with the {POLICY} of `mc` and follow it with the {POLICY} of `simulate`")))
    }

    /// The controller and the world at a point of the sweep, if the question has actual values.
    pub(super) fn worlds(&self, point: usize) -> Result<Option<Worlds>, Diagnostics> {
        let Some(request) = self.question.actual_request_at(point) else { return Ok(None) };
        let both = self.program.lower(&request).or_else(|errors| {
            self.core_at(point)?;
            Err(errors.note(&format!("with the values of {ACTUAL}")))
        })?;
        let reading = both.reading().expect("the request has actual values");
        Ok(Some(Worlds { both, reading }))
    }
}

impl Worlds {
    /// The program as the controller believes it, without rewards and discounts.
    pub fn believed(&self) -> Program {
        let mut program = self.both.clone();
        walk::replace(program.body_mut(), &mut |statement, block| match statement.kind {
            StatementKind::Sample { target, .. } if !self.both.variable(target).believed => {}
            StatementKind::Reward { .. } | StatementKind::Discount(_) => {}
            // Only the coin of a variable discount is read afterwards, and 1 lets the run go on.
            StatementKind::Observe { target: Some(target), .. } if target == self.reading => {
                let kind = StatementKind::Assign { target, value: Value::Natural(1) };
                block.push(Statement::new(kind, statement.span));
            }
            _ => block.push(statement),
        });
        program
    }

    /// The world, without the controller's samples. The controller's guards on beliefs and its
    /// `observe` statements are still there, and must be replaced before the program is run.
    fn actual(&self) -> Program {
        let mut program = self.both.clone();
        walk::replace(program.body_mut(), &mut |statement, block| match statement.kind {
            StatementKind::Sample { target, .. } if self.both.variable(target).believed => {}
            _ => block.push(statement),
        });
        program
    }

    /// One program for a simulation, in which the controller conditions its belief on what the world shows.
    pub fn side_by_side(&self) -> Program {
        let (mut program, reading) = (self.both.clone(), Value::Var(self.reading));
        walk::replace(program.body_mut(), &mut |Statement { kind, span, .. }, block| match kind {
            StatementKind::Observe { target, value } if target != Some(self.reading) => {
                let agrees = Value::compare(Comparison::Eq, value, reading.clone());
                block.push(Statement::new(StatementKind::Condition(agrees), span));
                let store = |target| StatementKind::Assign { target, value: reading.clone() };
                block.extend(target.map(|target| Statement::new(store(target), span)));
            }
            kind => block.push(Statement::new(kind, span)),
        });
        program
    }
}
