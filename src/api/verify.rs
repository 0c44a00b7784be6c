//! `verify`: proofs of upper bounds.

use super::model::{CommandRequest, Model};
use super::program::Program;
use super::question::Question;
use super::wp::WpRequest;
use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostics;
use crate::tasks::instance::Queries;
use crate::tasks::verify::{self, Verification, VerifyOptions};

/// A [`Question`] with a claim about its one query, for [`Model::verify`].
#[derive(Clone, Debug)]
pub struct VerifyRequest {
    subject: WpRequest,
    bound: Option<String>,
    assumptions: Vec<String>,
}

impl From<WpRequest> for VerifyRequest {
    fn from(subject: WpRequest) -> Self {
        Self { subject, bound: None, assumptions: Vec::new() }
    }
}

impl From<Question> for VerifyRequest {
    fn from(question: Question) -> Self {
        WpRequest::from(question).into()
    }
}

impl Question {
    /// See [`VerifyRequest::bound`].
    #[must_use]
    pub fn bound(self, text: &str) -> VerifyRequest {
        VerifyRequest::from(self).bound(text)
    }

    /// See [`VerifyRequest::assume`].
    #[must_use]
    pub fn assume(self, text: &str) -> VerifyRequest {
        VerifyRequest::from(self).assume(text)
    }
}

impl WpRequest {
    /// See [`VerifyRequest::bound`].
    #[must_use]
    pub fn bound(self, text: &str) -> VerifyRequest {
        VerifyRequest::from(self).bound(text)
    }

    /// See [`VerifyRequest::assume`].
    #[must_use]
    pub fn assume(self, text: &str) -> VerifyRequest {
        VerifyRequest::from(self).assume(text)
    }
}

impl VerifyRequest {
    /// Sets the claim: the query's value is at most this quantity.
    #[must_use]
    pub fn bound(mut self, text: &str) -> Self {
        self.bound = Some(text.to_owned());
        self
    }

    /// Restricts the claim to the free constants that meet a condition, such as `q <= 1`.
    #[must_use]
    pub fn assume(mut self, text: &str) -> Self {
        self.assumptions.push(text.to_owned());
        self
    }

    /// Lets constants without a value stay free. The claim is then about all of their values.
    #[must_use]
    pub fn symbolic(mut self) -> Self {
        self.subject.symbolic = true;
        self
    }
}

impl CommandRequest for VerifyRequest {
    fn compile_for(&self, program: &Program) -> Result<Model<Self>, Diagnostics> {
        let (bound, assumptions) = (self.bound.clone(), self.assumptions.clone());
        let queries = Queries { bound, assumptions, ..self.subject.queries() };
        Ok(Model::new(program, self, program.instance(&self.subject.question, queries)?))
    }
}

impl<R: Into<VerifyRequest>> Model<R> {
    /// Decides whether the value of the question's one query is at most its [bound](VerifyRequest::bound).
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
        verify::verify(&self.instance, options, budget)
    }
}
