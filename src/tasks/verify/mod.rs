//! Proofs of upper bounds.

mod decide;
pub(super) mod explicit;
mod invariants;
#[cfg(test)]
mod tests;

use super::explain::{Explanation, explain};
use super::termination::SHORT_WORK;
use super::{Constants, Model};
use crate::base::argument::{POST, REWARD};
use crate::base::budget::Budget;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::digits;
use crate::base::number::{Bounds, Exact, Rational};
use crate::lang::core::FreeId;
use crate::mdp::solve::Objective;

/// The runs that are shown with a refutation.
const RUNS: usize = 3;

/// How [`Model::verify`] reads the program. Start from the default and set what you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VerifyOptions {
    /// With `choose`, whose value the claim is about. The default is the maximum, and so every controller's.
    pub objective: Option<Objective>,
}

/// The result of `pblimp verify`. It prints as the command's text.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verification {
    /// Whether the claim holds.
    pub verdict: Verdict,
    /// For a refuted claim, the runs that add most to the query.
    pub explanation: Option<Explanation>,
    /// The text of the post, `reward NAME`, or `terminates`.
    pub query: String,
    /// Whose value it is, for a program with `choose`.
    pub objective: Option<Objective>,
    /// The right side of the claim, as it was asked.
    pub bound: Option<String>,
    /// What was assumed of the constants.
    pub assumptions: Vec<String>,
    /// The constants that have values. The verdict is about these values only.
    pub constants: Constants,
    /// The constants that range over all numbers from 0 up.
    pub free: Vec<String>,
    /// Those of them that range over the natural numbers only.
    pub natural: Vec<String>,
    /// Why a proof, though sound, may mislead.
    pub warnings: Diagnostics,
}

/// Such as `q = 0.1, N = 3`.
pub(crate) fn describe(constants: &[(String, Rational)]) -> String {
    let each = constants.iter().map(|(name, value)| format!("{name} = {}", digits::exactly(value)));
    each.collect::<Vec<_>>().join(", ")
}

/// Whether a claim holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Verdict {
    /// It holds for all values of the free constants that meet the assumptions.
    Proved(Evidence),
    /// It is false for these values of the free constants.
    #[non_exhaustive]
    Refuted {
        /// The values of the free constants.
        constants: Constants,
        /// A lower bound on the query's value.
        lower: Exact,
        /// The value of the claimed bound, which is less.
        bound: Rational,
    },
    /// A written invariant is not inductive. The claim may still be true.
    NotInductive(Violation),
    /// It was neither proved nor refuted, for these reasons.
    Unknown(Vec<String>),
}

/// How a claim was proved.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Evidence {
    /// By the wp calculus.
    #[non_exhaustive]
    Calculus {
        /// The upper bound on the all-zero start, unless it is too long to write.
        upper: Option<String>,
        /// The invariant of each loop.
        invariants: Vec<Invariant>,
    },
    /// By model checking.
    #[non_exhaustive]
    Explicit {
        /// They hold the query's value.
        bounds: Bounds,
        /// The value itself, if it was found.
        exact: Option<Exact>,
    },
}

/// A loop's invariant in a proof.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Invariant {
    /// The line of the loop.
    pub line: usize,
    /// `written` in the program, `found` by a search, or `exact`: the least fixed point itself.
    pub origin: &'static str,
    /// The predicate, unless it is too long to write.
    pub text: Option<String>,
}

/// A belief on which a written invariant I fails.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Violation {
    /// The line of the loop.
    pub line: usize,
    /// The values of the free constants.
    pub constants: Constants,
    /// Each state, as the names and values of the variables, with its probability.
    pub belief: Vec<(Vec<(String, String)>, Rational)>,
    /// I on that belief.
    pub invariant: Rational,
    /// Φ(I) on that belief, which is greater. It is missing if I fails by being negative.
    pub phi: Option<Rational>,
}

impl Model {
    /// Decides whether the value of the question's one query is at most its [bound](crate::Question::bound).
    ///
    /// A proof for free constants needs Z3: `z3` on `PATH`, or its path in `PBLIMP_Z3`.
    ///
    /// ```
    /// use pblimp::{Budget, Program, Question, Verdict, VerifyOptions};
    ///
    /// let program = Program::parse("die", "face = sample(uniform(1, 6));")?;
    /// let verdict = |bound| {
    ///     let model = program.compile(&Question::default().post("Ex(face)").bound(bound))?;
    ///     model.verify(&VerifyOptions::default(), &Budget::default()).map(|it| it.verdict)
    /// };
    /// assert!(matches!(verdict("3.5")?, Verdict::Proved(_)));
    /// assert!(matches!(verdict("3.4")?, Verdict::Refuted { .. }));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn verify(
        &self,
        options: &VerifyOptions,
        budget: &Budget,
    ) -> Result<Verification, Diagnostics> {
        let (program, request) = (self.unswept()?, &self.question.request);
        let [query] = &program.queries[..] else {
            let error = Diagnostic::error("a claim is about one query");
            return Err(error.help(format!("pass one {POST} or one {REWARD}")).into());
        };
        let objective = options.objective.unwrap_or(Objective::Max);
        let decide = || decide::decide(self, objective, decide::Effort::default(), budget);
        let verdict = crate::base::caps::with_stack(decide)?;
        let natural =
            program.free.iter().zip(0..).filter(|it| program.natural.contains(&FreeId(it.1)));
        let runs = || {
            let Verdict::Refuted { constants, .. } = &verdict else { return None };
            let mut request = self.question.request_at(0);
            request.constants.extend_from_slice(constants);
            let program = budget
                .enforce(|| self.program.lower(&request))
                .ok()
                .filter(|it| it.free.is_empty())?;
            let objective = program.has_choose().then_some(objective);
            explain(&program, &program.queries[0], objective, RUNS, &budget.share(4)).ok()
        };
        let warnings = || match verdict {
            Verdict::Proved(_) => self.endless_runs(0, Some(objective), SHORT_WORK, budget),
            _ => Diagnostics::default(),
        };
        Ok(Verification {
            warnings: crate::base::caps::with_stack(warnings),
            explanation: crate::base::caps::with_stack(runs),
            verdict,
            query: query.name.clone(),
            objective: program.has_choose().then_some(objective),
            bound: request.bound.clone(),
            assumptions: request.assumptions.clone(),
            constants: program.constants.clone(),
            free: program.free.clone(),
            natural: natural.map(|it| it.0.clone()).collect(),
        })
    }
}
