//! `wp`: weakest preexpectations.

use super::model::{CommandRequest, Model};
use super::program::Program;
use super::question::Question;
use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostics;
use crate::tasks::instance::Queries;
use crate::tasks::wp::{self, WpOptions, WpResults};

/// A [`Question`] for [`Model::wp`] that may leave constants free. [`Model::verify`] takes it too.
#[derive(Clone, Debug)]
pub struct WpRequest {
    pub(super) question: Question,
    pub(super) symbolic: bool,
}

impl From<Question> for WpRequest {
    fn from(question: Question) -> Self {
        Self { question, symbolic: false }
    }
}

impl Question {
    /// Lets constants without a value stay free. Only [`wp`](Model::wp) and [`verify`](Model::verify) can work with those.
    #[must_use]
    pub fn symbolic(self) -> WpRequest {
        WpRequest { question: self, symbolic: true }
    }
}

impl WpRequest {
    pub(super) fn queries(&self) -> Queries {
        Queries { symbolic: self.symbolic, ..self.question.queries.clone() }
    }
}

impl CommandRequest for WpRequest {
    fn compile_for(&self, program: &Program) -> Result<Model<Self>, Diagnostics> {
        Ok(Model::new(program, self, program.instance(&self.question, self.queries())?))
    }
}

impl<R: Into<WpRequest>> Model<R> {
    /// Calculates the weakest preexpectation of each query, as a predicate over any starting belief.
    ///
    /// ```
    /// use pblimp::{Budget, Program, Question, WpOptions};
    ///
    /// let program = Program::parse("coin", "coin = sample(bernoulli(bias));")?;
    /// let model = program.compile(&Question::default().post("Pr(coin)").symbolic())?;
    /// let wp = model.wp(&WpOptions::default(), &Budget::default())?;
    /// assert_eq!(wp.results[0].predicate.as_deref(), Some("bias"));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn wp(&self, options: &WpOptions, budget: &Budget) -> Result<WpResults, Diagnostics> {
        wp::wp(&self.instance, options, budget)
    }
}
