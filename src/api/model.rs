//! A program compiled for a question. Every command is a method of it.

use std::path::Path;
use std::sync::Arc;

use super::Constants;
use super::constants::too_many_points;
use super::program::Program;
use super::question::{ACTUAL_PREFIX, Question};
use crate::base::caps;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::files::OutputFile;
use crate::import::table::refuse_mixed_orders;
use crate::lang::core;
use crate::lang::syntax::normalise;
use crate::mdp::solve::Objective;

/// How many points of a sweep are checked before an error is blamed on the program, not on the point.
const POINTS_TRIED: usize = 32;

/// A program that is compiled for a [`Question`]. Each command is one of its methods.
#[derive(Clone, Debug)]
pub struct Model {
    pub(super) program: Program,
    pub(super) question: Question,
    /// For a sweep, that of one point without errors.
    core: Arc<core::Program>,
    /// Whether `mc` adds estimates to wide bounds, and warnings.
    pub(super) estimates: bool,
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
    /// The symbols, such as those of an `enum`.
    pub symbols: Vec<String>,
    /// The rewards.
    pub rewards: Vec<String>,
    /// What the checker warns of.
    pub warnings: Diagnostics,
}

impl Program {
    /// Checks the program together with a question. An error at only some points of a sweep is
    /// reported with the results.
    pub fn compile(&self, question: &Question) -> Result<Model, Diagnostics> {
        refuse_mixed_orders(&question.tables)?;
        self.compile_points(question).map_err(|errors| {
            question.tables.iter().fold(errors, |errors, (name, table)| match &table.remark {
                Some(remark) => errors.note_on(name.trim_start_matches(ACTUAL_PREFIX), remark),
                None => errors,
            })
        })
    }

    fn compile_points(&self, question: &Question) -> Result<Model, Diagnostics> {
        if !question.problem.ranges.is_empty() {
            let mut models = question.sample_settings().into_iter().map(|it| {
                self.compile_points(&Question { is_partial: false, ..question.at_setting(&it) })
            });
            let first = models.next().expect("there are some");
            let model = first.or_else(|errors| models.find_map(Result::ok).ok_or(errors))?;
            return Ok(Model { question: question.clone(), ..model });
        }
        let points = question.points();
        if points == 0 {
            return Err(Diagnostic::error("this sweep has no points").help("give values").into());
        } else if points > caps::SWEEP_POINTS {
            return Err(too_many_points().into());
        }
        let core = at_some_point(points, |at| self.lower(&question.request_at(at)))?;
        let model = Model {
            program: self.clone(),
            question: question.clone(),
            core: Arc::new(core),
            estimates: true,
        };
        let admitted = model.admit_actual_names().and_then(|()| model.admit_distributions());
        admitted.map_err(|error| model.core.report(error))?;
        at_some_point(points, |at| model.worlds(at))?;
        Ok(model)
    }
}

/// The first success of `attempt` at some points that are spread over a sweep, or else its first error.
fn at_some_point<T>(
    points: usize,
    attempt: impl Fn(usize) -> Result<T, Diagnostics>,
) -> Result<T, Diagnostics> {
    let tried = points.min(POINTS_TRIED);
    attempt(0).or_else(|first| {
        (1..tried).find_map(|nth| attempt(nth * (points - 1) / (tried - 1)).ok()).ok_or(first)
    })
}

impl Model {
    /// What the checker warns of.
    pub fn warnings(&self) -> Diagnostics {
        self.core.warnings()
    }

    /// Whether the question sweeps a constant.
    pub fn is_sweep(&self) -> bool {
        !self.question.sweeps.is_empty()
    }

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
        let program = self.unswept()?;
        let variables = |hidden| {
            let kind = program.variables.iter().filter(|it| it.hidden == hidden && !it.auxiliary);
            kind.map(|variable| variable.name.clone()).collect()
        };
        Ok(Summary {
            name: program.sources.program().name.clone(),
            hidden: variables(true),
            observable: variables(false),
            constants: program.constants.clone(),
            tables: program.tables.clone(),
            symbols: program.symbols.clone(),
            rewards: program.rewards.clone(),
            warnings: self.warnings(),
        })
    }

    /// Opens a file for a result. It is an error if that would replace one of the model's inputs.
    pub fn create_file(&self, path: &Path) -> Result<OutputFile, Diagnostic> {
        let tables = self.question.tables.iter().flat_map(|it| &it.1.path);
        OutputFile::create(
            path,
            &self.program.path.iter().chain(tables).cloned().collect::<Vec<_>>(),
        )
    }

    /// The same model, for a caller that uses only the bounds of `mc`.
    pub(super) fn without_estimates(&self) -> Self {
        Self { estimates: false, ..self.clone() }
    }

    /// The core program, which for a sweep is that of one point.
    pub(crate) fn core(&self) -> &core::Program {
        &self.core
    }

    /// The core program at a point of the sweep.
    pub(super) fn core_at(&self, point: usize) -> Result<core::Program, Diagnostics> {
        match self.is_sweep() {
            true => self.program.lower(&self.question.request_at(point)),
            false => Ok(self.core().clone()),
        }
    }

    /// The core program, for a command that cannot sweep.
    pub(crate) fn unswept(&self) -> Result<&core::Program, Diagnostic> {
        if let Some(name) = self.question.actual_names().next() {
            let error =
                format!("only `mc`, `simulate` and `tune` can use an actual value of `{name}`");
            return Err(Diagnostic::error(error).help("leave it out"));
        }
        self.refuse_sweeps().map(|()| self.core())
    }

    pub(super) fn refuse_sweeps(&self) -> Result<(), Diagnostic> {
        self.refuse_ranges()?;
        let Some((name, _)) = self.question.sweeps.first() else { return Ok(()) };
        Err(Diagnostic::error(format!("only `mc` and `simulate` can sweep over `{name}`"))
            .help("give it one value, or run `pblimp mc`"))
    }

    /// The core program, for a command that needs one value for every constant.
    pub(crate) fn concrete(&self) -> Result<&core::Program, Diagnostic> {
        self.refuse_free_constants().and_then(|()| self.unswept())
    }

    pub(super) fn refuse_ranges(&self) -> Result<(), Diagnostic> {
        let Some((name, _)) = self.question.problem.ranges.first() else { return Ok(()) };
        Err(Diagnostic::error(format!("only `tune` can vary `{name}`")).help("give it one value"))
    }

    pub(super) fn refuse_free_constants(&self) -> Result<(), Diagnostic> {
        let Some(name) = self.core.free.first() else { return Ok(()) };
        Err(Diagnostic::error(format!("the constant `{name}` has no value"))
            .help("give it one; only `wp` and `verify` work with free constants"))
    }
}

/// The objectives to answer a query for: none without `choose`, else the one wanted or both.
pub(super) fn objectives(
    program: &core::Program,
    wanted: Option<Objective>,
) -> Vec<Option<Objective>> {
    match wanted {
        _ if !program.has_choose() => vec![None],
        None => vec![Some(Objective::Min), Some(Objective::Max)],
        wanted => vec![wanted],
    }
}

/// The variables with these names. The name of an array stands for its elements.
pub(super) fn variables(
    program: &core::Program,
    names: &[String],
) -> Result<Vec<core::VarId>, Diagnostic> {
    let (all, mut meant) = (|| program.variables.iter().map(|each| each.name.as_str()), Vec::new());
    for name in names.iter().map(|name| normalise(name.trim())) {
        let is_meant = |known: &str| {
            known.strip_prefix(&*name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
        };
        let before = meant.len();
        meant.extend(all().zip(0..).filter(|it| is_meant(it.0)).map(|it| core::VarId(it.1)));
        if meant.len() == before {
            return Err(Diagnostic::error(format!("the program has no variable `{name}`"))
                .suggest(&name, all())
                .help("`pblimp check` lists its variables"));
        }
    }
    Ok(meant)
}
