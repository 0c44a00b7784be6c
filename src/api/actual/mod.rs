//! A world whose constants differ from those that the controller believes.

mod product;

use super::Model;
use super::rewrite::rename::Rename;
use super::rewrite::{self, free};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::lang::core::{
    Block, Comparison, Program, Statement, StatementKind, Value, VarId, Variable, walk,
};
use crate::lang::syntax::normalise;

/// The two programs of one setting. They have the same statements, and differ only in the world's.
pub(super) struct Worlds {
    pub believed: Program,
    pub actual: Program,
}

impl Model {
    /// Refuses an actual value that could change nothing, or that has no clear meaning.
    pub(super) fn admit_actual(&self) -> Result<(), Diagnostic> {
        for name in self.question.actual_names() {
            let numbers = self.core().constants.iter().map(|it| it.0.as_str());
            let known = numbers.chain(self.core().tables.iter().map(|it| it.0.as_str()));
            if !known.clone().any(|it| it == normalise(name)) {
                let error = format!("--actual sets `{name}`, which is no constant of the program");
                return Err(Diagnostic::error(error).suggest(name, known).help(format!(
                    "give the believed number a name, as in `const {name} = 0.9;`"
                )));
            }
            let is_unread_at = |point| {
                let mut request = self.question.request_at(point);
                request.constants.retain(|constant| constant.0 != name);
                request.free = vec![name.to_owned()];
                self.program.lower(&request).is_ok_and(|program| !free::in_world(&program))
            };
            let is_number = self.core().constants.iter().any(|constant| constant.0 == name);
            let last = self.question.points() - 1;
            if is_number
                && !self.question.is_trial
                && [0, last / 2, last].into_iter().all(is_unread_at)
            {
                let error =
                    format!("only the controller reads `{name}`, so it has no actual value");
                return Err(Diagnostic::error(error)
                    .note(
                        "the world reads the constants in samples, observations, rewards and posts",
                    )
                    .help(format!("to change the controller, write --const {name}=...")));
            }
        }
        self.refuse_actual(
            |kind| matches!(kind, StatementKind::Condition(_)),
            "`condition` discards the world's runs",
            "`observe` the evidence, and ask for `Pr(a | b)`",
        )
    }

    /// Refuses actual values where nothing says how `choose` is resolved.
    pub(super) fn refuse_actual_with_choose(&self) -> Result<(), Diagnostic> {
        self.refuse_actual(
            |kind| matches!(kind, StatementKind::Choose { .. }),
            "`choose` leaves the controller open",
            "decide with `infer`, or save a policy with `mc --policy` and follow it with `simulate --policy`",
        )
    }

    fn refuse_actual(
        &self,
        is_refused: fn(&StatementKind) -> bool,
        reason: &str,
        cure: &str,
    ) -> Result<(), Diagnostic> {
        let refused =
            self.question.actual_names().next().and_then(|_| self.core().find(is_refused));
        let Some(Statement { span, .. }) = refused else { return Ok(()) };
        let error = Diagnostic::error(format!("--actual cannot be used here: {reason}"));
        Err(error.at(*span, "").help(cure))
    }

    /// Both programs at a point of the sweep, if the question has actual values.
    pub(super) fn worlds(&self, point: usize) -> Result<Option<Worlds>, Diagnostics> {
        let Some(request) = self.question.actual_request_at(point) else { return Ok(None) };
        let believed = self.core_at(point)?;
        let world = self
            .program
            .lower(&request)
            .map_err(|errors| errors.note("with the values of --actual"))?;
        let actual = in_world(&believed, world).ok_or_else(|| {
            Diagnostic::error("--actual changes the statements or the variables of the program")
                .help("give actual values to chances and amounts, not to sizes or the ends of signed ranges")
        })?;
        Ok(Some(Worlds { believed, actual }))
    }
}

/// The world's program with the believed one's guards, loop bounds and assignments.
fn in_world(believed: &Program, mut world: Program) -> Option<Program> {
    let layout = |program: &Program| {
        Vec::from_iter(program.variables.iter().map(|it| (it.name.clone(), it.offset)))
    };
    let fits = layout(believed) == layout(&world) && believed.symbols == world.symbols;
    (fits && copy_controller(&believed.body, world.body_mut())).then(|| {
        let variables = world.variables.iter_mut().zip(&believed.variables);
        variables.filter(|it| !it.1.hidden).for_each(|(variable, _)| variable.range = None);
        Program { constants: believed.constants.clone(), ..world }
    })
}

/// Returns whether the two blocks have the same statements, without which the copy is of no use.
fn copy_controller(from: &Block, to: &mut Block) -> bool {
    use StatementKind::{Assign, Choose, If, Observe, Sample, While};
    let copy = |(from, to): (&Statement, &mut Statement)| match (&from.kind, &mut to.kind) {
        _ if from.span != to.span => false,
        (If { cases, otherwise }, If { cases: own_cases, otherwise: own }) => {
            let same = cases.len() == own_cases.len() && copy_controller(otherwise, own);
            same && cases.iter().zip(own_cases).all(|(case, own)| {
                own.0 = case.0.clone();
                copy_controller(&case.1, &mut own.1)
            })
        }
        (
            While { bound, rounds, guard, body, .. },
            While { bound: b, rounds: r, guard: g, body: own, .. },
        ) => {
            (*b, *r, *g) = (bound.clone(), rounds.clone(), guard.clone());
            copy_controller(body, own)
        }
        (Choose { options }, Choose { options: own }) => {
            options.len() == own.len()
                && options
                    .iter()
                    .zip(own)
                    .all(|(option, own)| copy_controller(&option.1, &mut own.1))
        }
        (Assign { .. }, own @ Assign { .. }) => {
            *own = from.kind.clone();
            true
        }
        (Sample { target, .. }, Sample { target: own, .. }) => target == own,
        (Observe { target, .. }, Observe { target: own, .. }) => target == own,
        (kind, own) => std::mem::discriminant(kind) == std::mem::discriminant(own),
    };
    from.len() == to.len() && from.iter().zip(to).all(copy)
}

impl Worlds {
    /// One program for a simulation, with a second copy of each hidden variable for the controller.
    /// The guards read those copies, and each observation of the world conditions them.
    pub fn side_by_side(&self) -> Program {
        let (mut program, mut copies) = (self.actual.clone(), Vec::new());
        for (variable, index) in self.believed.variables.iter().zip(0..) {
            copies.push(VarId(if variable.hidden {
                program.variables.len() as u32
            } else {
                index
            }));
            let copy = || Variable {
                name: format!("believed {}", variable.name),
                believed: true,
                ..variable.clone()
            };
            program.variables.extend(variable.hidden.then(copy));
        }
        let seen = rewrite::add_variable(&mut program, "seen");
        program.variables[seen.index()].believed = true;
        // Both programs have these statements in the same order.
        let mut believed = Vec::new();
        walk::statements(&self.believed.body, &mut |statement| {
            believed.extend(Some(&statement.kind).filter(|it| {
                matches!(it, StatementKind::Sample { .. } | StatementKind::Observe { .. })
            }));
        });
        let mut believed = believed.into_iter();
        walk::replace(program.body_mut(), &mut |Statement { mut kind, span }, block| {
            let mut more = Vec::new();
            match &mut kind {
                StatementKind::If { cases, .. } => {
                    cases.iter_mut().for_each(|case| case.0.item = case.0.item.renamed(&copies))
                }
                StatementKind::While { guard, .. } => guard.item = guard.item.renamed(&copies),
                StatementKind::Sample { .. } | StatementKind::Observe { .. } => {
                    match believed.next() {
                        Some(StatementKind::Sample { target, distribution }) => {
                            more.push(StatementKind::Sample {
                                target: copies[target.index()],
                                distribution: distribution.renamed(&copies),
                            });
                        }
                        Some(StatementKind::Observe { target, value }) => {
                            // The value may read the target, which is therefore assigned last.
                            more.push(StatementKind::Condition(Value::compare(
                                Comparison::Eq,
                                value.renamed(&copies),
                                Value::Var(seen),
                            )));
                            more.extend(target.map(|target| StatementKind::Assign {
                                target,
                                value: Value::Var(seen),
                            }));
                        }
                        _ => unreachable!("the two programs have the same statements"),
                    }
                }
                _ => {}
            }
            if let StatementKind::Observe { target, .. } = &mut kind {
                *target = Some(seen);
            }
            block.extend([kind].into_iter().chain(more).map(|kind| Statement { kind, span }));
        });
        program
    }
}
