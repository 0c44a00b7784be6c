//! The best policy of a program with `choose`.

use super::mc::{McRequest, Results};
use super::model::Model;
use crate::base::budget::Budget;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::engines::scheduler::{Answer, Options};
use crate::tasks::policy::{self, FoundPolicy};
use crate::tasks::vectors::AlphaVectors;

/// The best controller of a program with `choose`: observations in, named choices out.
///
/// It prints as a line with its size and what it guarantees.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Policy {
    /// The value of the query, as [`Model::mc`] gives it.
    pub results: Results,
    pub(crate) found: FoundPolicy,
}

impl<R: Clone + Into<McRequest>> Model<R> {
    /// Answers the one query for [`Options::objective`], and finds a controller that attains the value.
    ///
    /// ```
    /// use pblimp::{Budget, Objective, Options, Program, Question};
    ///
    /// let text = "coin = sample(bernoulli(0.7)); choose tails { guess = 0; } or heads { guess = 1; }";
    /// let model = Program::parse("guess", text)?.compile(&Question::default().post("Pr(guess = coin)"))?;
    /// let mut options = Options::default();
    /// options.objective = Some(Objective::Max);
    ///
    /// let policy = model.policy(&options, &Budget::default())?;
    /// assert!(policy.is_optimal() && policy.to_json().contains(r#""option":"heads""#));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn policy(&self, options: &Options, budget: &Budget) -> Result<Policy, Diagnostics> {
        let (point, found) =
            self.checking(options, |checking| policy::optimise(checking, budget))?;
        Ok(Policy { results: self.results(vec![point], options), found })
    }
}

impl Policy {
    /// Whether it is proved that no controller is better.
    pub fn is_optimal(&self) -> bool {
        self.found.view().is_optimal()
    }

    /// The controller of a discounted `.pomdp` model with the value of each node. Always taking the action of the vector
    /// that is best for the current belief earns at least as much as that vector.
    ///
    /// After a limit it goes on, for five seconds at most, until the first vector shows the policy's guarantee.
    pub fn alpha_vectors(&self, budget: &Budget) -> Result<AlphaVectors, Diagnostic> {
        self.found.alpha_vectors(&self.results.instance, self.answer(), budget)
    }

    pub(crate) fn answer(&self) -> &Answer {
        self.results.answers().next().expect("a policy has its answer")
    }
}
