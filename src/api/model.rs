//! A program compiled for a request. Every command is a method of it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::program::Program;
use super::question::Question;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::files::OutputFile;
use crate::import::prism;
use crate::lang::FrontEnd;
use crate::mdp::solve::Objective;
use crate::tasks::follow::Following;
use crate::tasks::instance::Queries;
use crate::tasks::{Constants, Instance};

/// What a program can be compiled for: a [`Question`], or a request that adds to one what a single command takes.
///
/// Only this crate can implement it.
pub trait CommandRequest: Clone {
    /// The work of [`Program::compile`].
    #[doc(hidden)]
    fn compile_for(&self, program: &Program) -> Result<Model<Self>, Diagnostics>;
}

/// A program that is compiled for a request of type `R`. It has a method for each command that can serve the request.
///
/// A plain [`Question`] serves every command but `tune`. A model that varies a constant cannot be solved, only tuned:
///
/// ```compile_fail,E0599
/// use pblimp::{Budget, Options, Program, Question};
///
/// let program = Program::parse("coin", "coin = sample(bernoulli(p));")?;
/// let model = program.compile(&Question::default().vary("p=0..1")?)?;
/// model.solve(&Options::default(), &Budget::default())?;
/// # Ok::<(), pblimp::Diagnostics>(())
/// ```
#[derive(Clone, Debug)]
pub struct Model<R = Question> {
    pub(crate) instance: Instance,
    pub(super) request: R,
    /// The file of the program and the properties beside it, which no output may replace.
    paths: Vec<PathBuf>,
}

/// The names in a program: the result of `pblimp check`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The name of the program.
    pub name: String,
    /// The hidden variables. Each element of an array is one.
    pub hidden: Vec<String>,
    /// The observable variables.
    pub observable: Vec<String>,
    /// The constants that have values.
    pub constants: Constants,
    /// The constants that are tables, each with its length in each dimension.
    pub tables: Vec<(String, Vec<usize>)>,
    /// The tables that have headings, each with those of its columns of numbers, as a program can write them.
    pub columns: Vec<(String, Vec<String>)>,
    /// The symbols, such as those of an `enum`.
    pub symbols: Vec<String>,
    /// The rewards.
    pub rewards: Vec<String>,
    /// What the checker warns of.
    pub warnings: Diagnostics,
}

impl Program {
    /// Checks the program together with a [`Question`] or another request. An error at only some
    /// points of a sweep is reported with the results.
    pub fn compile<R: CommandRequest>(&self, request: &R) -> Result<Model<R>, Diagnostics> {
        request.compile_for(self)
    }

    /// The file of properties that lies beside the model.
    fn properties_file(&self) -> Option<PathBuf> {
        prism::properties_beside(self.path.as_ref().filter(|_| self.front_end.takes_properties())?)
    }

    /// Checks the program with the constants of a question, and with `queries` in place of the question's own.
    pub(super) fn instance(
        &self,
        question: &Question,
        mut queries: Queries,
    ) -> Result<Instance, Diagnostics> {
        if queries.is_empty()
            && let Some(path) = self.properties_file()
        {
            queries.properties.texts.push(prism::read_properties(&path)?);
        }
        Instance::new(self.front_end_for(question), question.settings.clone(), queries)
    }

    /// The program under the policy that a question follows, if it follows one.
    pub(super) fn front_end_for(&self, question: &Question) -> Arc<dyn FrontEnd> {
        match &question.policy {
            Some(policy) => Arc::new(Following::new(self.front_end.clone(), policy.clone())),
            None => self.front_end.clone(),
        }
    }
}

impl CommandRequest for Question {
    fn compile_for(&self, program: &Program) -> Result<Model, Diagnostics> {
        Ok(Model::new(program, self, program.instance(self, self.queries.clone())?))
    }
}

impl<R: Clone> Model<R> {
    pub(super) fn new(program: &Program, request: &R, instance: Instance) -> Self {
        let paths = program.path.clone().into_iter().chain(program.properties_file()).collect();
        Self { instance, request: request.clone(), paths }
    }
}

impl<R> Model<R> {
    /// What the checker warns of.
    pub fn warnings(&self) -> Diagnostics {
        self.instance.core().warnings()
    }

    /// A text that changes with the program's statements, constants and tables, but not with its layout, comments or rewards.
    /// Store it with the [inputs](crate::Deployment::inputs) of a deployment, which hold for the same program only.
    pub fn digest(&self) -> String {
        self.instance.digest()
    }

    /// Whether the question sweeps a constant.
    pub fn is_sweep(&self) -> bool {
        self.instance.settings.is_sweep()
    }

    /// The objective that a `.pomdp` file asks for: the minimum of costs, or the maximum of rewards. For properties, it is the one that they all have.
    pub fn objective(&self) -> Option<Objective> {
        self.instance.objective()
    }

    /// Opens a file for a result. It is an error if that would replace one of the model's inputs.
    pub fn create_file(&self, path: &Path) -> Result<OutputFile, Diagnostic> {
        let settings = &self.instance.settings;
        let tables = settings.tables().map(|(_, table)| table).chain(settings.scenario_table());
        let tables = tables.flat_map(|table| &table.path);
        let policy = Following::of(&self.instance).and_then(|it| it.policy.path.as_ref());
        let properties = self.instance.queries.properties.texts.iter().flat_map(|it| &it.path);
        OutputFile::create(
            path,
            &Vec::from_iter(
                self.paths.iter().chain(tables).chain(properties).chain(policy).cloned(),
            ),
        )
    }

    #[cfg(test)]
    pub(crate) fn core(&self) -> &crate::lang::core::Program {
        self.instance.core()
    }
}

impl Model {
    /// The names in the program, as `pblimp check` lists them.
    ///
    /// ```
    /// use pblimp::{Program, Question};
    ///
    /// let program = Program::parse("coin", "coin = sample(bernoulli(p)); seen = observe coin;")?;
    /// let summary = program.compile(&Question::default().constants("p=0.4")?)?.summary()?;
    /// assert_eq!((summary.hidden, summary.observable), (vec!["coin".into()], vec!["seen".into()]));
    ///
    /// let errors = program.compile(&Question::default()).unwrap_err().messages();
    /// assert_eq!((errors[0].line, errors[0].column), (Some(1), Some(25)));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn summary(&self) -> Result<Summary, Diagnostics> {
        let program = self.instance.single_setting()?;
        let variables = |hidden| {
            let kind = program.variables.iter().filter(|it| it.hidden == hidden && !it.auxiliary);
            kind.map(|variable| variable.name.clone()).collect()
        };
        let columns = self
            .instance
            .settings
            .tables()
            .map(|(key, table)| (key.name.clone(), table.column_names()));
        Ok(Summary {
            name: program.sources.program().name.clone(),
            hidden: variables(true),
            observable: variables(false),
            constants: program.constants.clone(),
            tables: program.tables.clone(),
            columns: columns.filter(|(_, names)| !names.is_empty()).collect(),
            symbols: program.symbols.clone(),
            rewards: program.rewards.clone(),
            warnings: self.warnings(),
        })
    }
}
