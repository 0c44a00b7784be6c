//! The commands that need no request of their own: a plain question and their options say all.

use super::model::Model;
use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostics;
use crate::tasks::crosscheck::{self, Crosscheck, CrosscheckOptions};
use crate::tasks::deploy::{self, DeployOptions, Deployment};
use crate::tasks::simulate::{self, Estimates, SimulateOptions, Trace};

impl Model {
    /// Estimates the queries from random runs, each with a true hidden state beside the belief.
    /// Every point of a sweep uses the same seed. The result does not depend on the number of threads.
    ///
    /// ```
    /// use pblimp::{Budget, Program, Question, SimulateOptions};
    ///
    /// let program = Program::parse("die", "face = sample(uniform(1, 6));")?;
    /// let model = program.compile(&Question::default().post("Ex(face)"))?;
    /// let estimates = model.simulate(&SimulateOptions::default(), &Budget::default())?;
    /// let interval = estimates.results[0].interval;
    /// assert!(interval.lower <= 3.5 && 3.5 <= interval.upper && interval.width() < 0.5);
    ///
    /// let trace = model.trace(&SimulateOptions::default(), &Budget::default())?;
    /// assert_eq!((trace.steps[0].line, trace.ending), (1, "terminated"));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn simulate(
        &self,
        options: &SimulateOptions,
        budget: &Budget,
    ) -> Result<Estimates, Diagnostics> {
        simulate::simulate(&self.instance, options, budget)
    }

    /// One random run, statement by statement. With `choose`, it follows the first query's policy.
    pub fn trace(&self, options: &SimulateOptions, budget: &Budget) -> Result<Trace, Diagnostics> {
        simulate::trace(&self.instance, options, budget)
    }

    /// Answers the queries with every engine, and with Storm and PRISM if they are installed.
    ///
    /// ```
    /// use pblimp::{Agreement, Budget, CrosscheckOptions, Program, Question};
    ///
    /// let program = Program::parse("die", "face = sample(uniform(1, 6));")?;
    /// let model = program.compile(&Question::default().post("Pr(face > 4)"))?;
    /// let crosscheck = model.crosscheck(&CrosscheckOptions::default(), &Budget::default())?;
    /// assert_eq!(crosscheck.verdict(), Agreement::Agree);
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn crosscheck(
        &self,
        options: &CrosscheckOptions,
        budget: &Budget,
    ) -> Result<Crosscheck, Diagnostics> {
        crosscheck::crosscheck(&self.instance, options, budget)
    }

    /// Starts the program as the controller of an environment, and runs it until it needs an input.
    ///
    /// Its belief is exact, so it decides every guard as [`Self::mc`] does. It ignores queries, rewards
    /// and discounts, and takes each `condition` to hold. A limit is an error.
    ///
    /// ```
    /// use pblimp::{Budget, DeployOptions, Program, Question, Value, Waiting};
    ///
    /// let text = "tiger = sample(uniform(0, 1));
    ///             while (Pr(tiger = 0) in (0.1, 0.9)) { growl = sample(0.85|tiger> + 0.15|1 - tiger>); observe growl; }
    ///             door = Pr(tiger = 0) > 0.5;";
    /// let (model, budget) = (Program::parse("tiger", text)?.compile(&Question::default())?, Budget::default());
    /// let mut run = model.deploy(&DeployOptions::default(), &budget)?;
    ///
    /// run.observe(0, &budget)?;
    /// assert_eq!(run.belief(&["tiger"])?[0].1.to_string(), "17/20");
    /// run.observe(0, &budget)?;
    /// assert_eq!((run.waiting(), run.value("door")?), (Waiting::Terminated, Value::Number(1)));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn deploy(
        &self,
        options: &DeployOptions,
        budget: &Budget,
    ) -> Result<Deployment, Diagnostics> {
        deploy::deploy(&self.instance, options, budget)
    }
}
