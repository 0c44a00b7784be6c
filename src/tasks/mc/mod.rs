//! Model checking: the value of each query, at one setting of the constants or at many.

use std::cell::RefCell;

use hashbrown::HashSet;

use super::distribution::Distribution;
use super::explain::{self, Explanation};
use super::simulate::Estimate;
use super::{Constants, Model, sweep};
use crate::base::argument::{ACTUAL, EXPLAIN, TRACE};
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::number::Bounds;
use crate::base::{caps, digits};
use crate::engines::scheduler::{Analysis, Answer, Options};
use crate::lang::core::Program;
use crate::semantics::flow::Flow;

/// The note on several queries of a program with `choose`.
pub(super) const OPTIMISED_APART: &str =
    "each query is optimised by itself, so no one controller need have all of these values";

/// The result of `pblimp mc`. It prints as the command's text.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Results {
    /// The points of the sweep in order. There is just one if nothing is swept.
    pub points: Vec<Point>,
    pub(crate) model: Model,
    pub(crate) options: Options,
}

/// One setting of the constants, with its answers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Point {
    /// The constants that have values.
    pub constants: Constants,
    /// Those of them that are swept, in the order of the question.
    pub swept: Constants,
    /// The actual values of constants, where the world differs from what the controller believes.
    pub actual: Constants,
    /// An answer for each query and objective, or the error at this point of a sweep.
    pub outcome: Result<Vec<Answer>, Diagnostics>,
    /// The distributions that the question asks for.
    pub distributions: Vec<Distribution>,
    /// One for each answer, if the question asks for runs.
    pub explanations: Vec<Explanation>,
    /// Remarks on how the answers were reached.
    pub notes: Vec<String>,
    /// Why the answers, though true, may mislead.
    pub warnings: Diagnostics,
    pub(crate) history: History,
    /// The work that the engines did.
    pub(super) work: u64,
    /// For each answer, or empty.
    pub(super) estimates: Vec<Option<Estimate>>,
}

/// The size of the model and the bounds of every answer, each time that the bounds changed.
pub(crate) type History = Vec<(usize, Vec<Bounds>)>;

impl Model {
    /// Answers the posts and then the rewards, at each point of the question's sweep.
    ///
    /// A limit is no error: it shows in [`Answer::status`]. Some programs are answered only by a limit,
    /// so give the budget one. An error is a fault of the program, such as weights that do not add up
    /// to 1; in a sweep it is the outcome of its point.
    ///
    /// ```
    /// use pblimp::{Budget, Options, Program, Question};
    ///
    /// let program = Program::parse("coins", "heads = sample(binomial(n, 0.5));")?;
    /// let model = program.compile(&Question::default().constants("n=1:3")?.post("Pr(heads = 0)"))?;
    /// let results = model.mc(&Options::default(), &Budget::default())?;
    ///
    /// let chances: Vec<_> = results.answers().map(|answer| answer.bounds.upper).collect();
    /// assert_eq!(chances, [0.5, 0.25, 0.125]);
    /// assert_eq!(results.to_string(), "n  Pr(heads = 0)\n1  0.5\n2  0.25\n3  0.125\n");
    /// assert!(results.to_csv().starts_with("n,query,objective,lower,upper,exact,"));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn mc(&self, options: &Options, budget: &Budget) -> Result<Results, Diagnostics> {
        self.refuse_free_constants().and_then(|()| self.refuse_ranges())?;
        self.refuse_actual_with_choose().map_err(|error| self.core().report(error))?;
        let options = &self.aimed(options);
        let points = caps::with_stack(|| {
            if self.is_sweep() {
                return Ok(sweep::run(self, options, budget));
            }
            self.point(0, options, budget).map(|point| vec![point])
        })?;
        Ok(Results { points, model: self.clone(), options: options.clone() })
    }

    /// All that the question asks at one point. Its parts share the time.
    pub(super) fn point(
        &self,
        index: usize,
        options: &Options,
        budget: &Budget,
    ) -> Result<Point, Diagnostics> {
        self.compile_and_solve(index, options, budget).or_else(|errors| {
            errors.limit().map(|limit| sweep::skipped(self, index, options, limit)).ok_or(errors)
        })
    }

    /// Like [`Self::point`], but a limit that comes while the point is compiled is an error.
    fn compile_and_solve(
        &self,
        index: usize,
        options: &Options,
        budget: &Budget,
    ) -> Result<Point, Diagnostics> {
        let worlds = budget.enforce(|| self.worlds(index))?;
        if worlds.is_some() && self.question.explained_runs > 0 {
            let error = Diagnostic::error(format!("{EXPLAIN} cannot be used with {ACTUAL}"));
            return Err(error.help(format!("the {TRACE} of `simulate` shows single runs")).into());
        }
        let share = &budget.share(1 + self.details());
        let mut point = self.with_estimates(index, share, |shorter| match worlds {
            Some(worlds) => worlds.solve(options, shorter),
            None => {
                let flow = Flow::new(budget.enforce(|| self.core_at(index))?);
                let mut analysis = Analysis::new(&flow, options).with_invariants(&flow);
                analysis.while_wide = Some(shorter.clone());
                Point::solve(&flow, &mut analysis, share)
            }
        })?;
        self.add_details(&mut point, index, options, budget)?;
        Ok(Point {
            swept: self.question.swept(index),
            actual: self.question.actual_at(index),
            ..point
        })
    }

    /// The number of parts that [`Self::add_details`] shares its time between.
    pub(super) fn details(&self) -> u32 {
        self.question.distributions.len() as u32 + u32::from(self.question.explained_runs > 0)
    }

    /// Adds the distributions and the runs that the question asks for, and remarks on the answers.
    pub(super) fn add_details(
        &self,
        point: &mut Point,
        index: usize,
        options: &Options,
        budget: &Budget,
    ) -> Result<(), Diagnostics> {
        let (distributions, runs) = (&self.question.distributions, self.question.explained_runs);
        for (done, value) in distributions.iter().enumerate() {
            point.distributions.push(self.distribution(
                index,
                value,
                options,
                &budget.share(self.details() - done as u32),
            )?);
        }
        if self.estimates {
            point.warnings = self.endless_runs(index, options.objective, point.work, budget);
        }
        if self.core().has_choose() && self.core().queries.len() > 1 {
            point.notes.push(OPTIMISED_APART.to_owned());
        }
        point.notes.extend(point.distributions.iter().filter_map(Distribution::note));
        if runs > 0 {
            let (program, answers) = (self.core_at(index)?, point.answers());
            let queries = program.queries.iter().flat_map(|query| {
                std::iter::repeat_n(query, answers.len() / program.queries.len())
            });
            let explanations = queries.zip(answers).enumerate().map(|(done, (query, answer))| {
                let share = budget.share((answers.len() - done) as u32);
                explain::explain(&program, query, answer.objective, runs, &share)
            });
            point.explanations =
                explanations.collect::<Result<_, _>>().map_err(|error| program.report(error))?;
        }
        Ok(())
    }

    /// What a call of [`Self::mc`] with this budget has shown so far, as if `limit` had stopped it now.
    /// It is for another thread, which cannot wait for that call to return.
    pub fn mc_so_far(&self, options: &Options, budget: &Budget, limit: Limit) -> Results {
        let options = &self.aimed(options);
        let indices = 0..self.question.points();
        let mut points: Vec<_> =
            indices.map(|at| sweep::skipped(self, at, options, limit)).collect();
        let progress = budget.progress();
        for (index, point) in budget.finished::<Point>() {
            points[index] = point;
        }
        // In a question of several parts, the published bounds may be those of any part.
        let is_plain = !self.is_sweep()
            && self.question.distributions.is_empty()
            && self.question.actual_names().next().is_none();
        if let (true, Ok(answers)) = (is_plain, &mut points[0].outcome) {
            for (answer, &bounds) in answers.iter_mut().zip(&progress.bounds) {
                (answer.bounds, answer.states) = (bounds, progress.states);
            }
        }
        Results { points, model: self.clone(), options: options.clone() }
    }

    /// The answers of [`Self::mc`] alone. An error at any point of a sweep is an error here.
    pub fn solve(&self, options: &Options, budget: &Budget) -> Result<Vec<Answer>, Diagnostics> {
        let outcomes = self
            .without_estimates()
            .mc(options, budget)?
            .points
            .into_iter()
            .map(|point| point.outcome);
        Ok(outcomes.collect::<Result<Vec<_>, _>>()?.concat())
    }
}

impl Results {
    /// The answers of all points, in order.
    pub fn answers(&self) -> impl Iterator<Item = &Answer> {
        self.points.iter().flat_map(Point::answers)
    }

    /// The limit that stopped the first answer or distribution that is not as good as was asked.
    pub fn limit(&self) -> Option<Limit> {
        self.limits().next()
    }

    fn limits(&self) -> impl Iterator<Item = Limit> {
        let distributions = self.points.iter().flat_map(|point| &point.distributions);
        self.answers().filter_map(Answer::limit).chain(distributions.filter_map(|it| it.limit))
    }

    /// The warnings of the first point that has any.
    pub fn warnings(&self) -> Diagnostics {
        let Some(point) = self.points.iter().find(|point| !point.warnings.is_empty()) else {
            return Diagnostics::default();
        };
        let count = self.points.iter().filter(|point| !point.warnings.is_empty()).count();
        match (point.swept.is_empty(), count) {
            (true, _) => point.warnings.clone(),
            (_, 1) => point.warnings.clone().note(&format!("this is at {}", point.setting())),
            _ => point
                .warnings
                .clone()
                .note(&format!("this is at {}, the first of {count} such points", point.setting())),
        }
    }

    /// Each note of the points and each limit that was reached, once.
    pub fn notes(&self) -> Vec<String> {
        let mut seen = HashSet::new();
        let limits = self.limits().map(|limit| limit.to_string());
        let notes = self.points.iter().flat_map(|point| point.notes.iter().cloned());
        notes.chain(limits).filter(|note| seen.insert(note.clone())).collect()
    }
}

impl Point {
    /// The answers, or none after an error.
    pub fn answers(&self) -> &[Answer] {
        self.outcome.as_deref().unwrap_or_default()
    }

    /// The swept constants as text, such as `q=0.1, n=3`.
    pub fn setting(&self) -> String {
        let show = |(name, value): &(String, _)| format!("{name}={}", digits::exactly(value));
        self.swept.iter().map(show).collect::<Vec<_>>().join(", ")
    }

    pub(super) fn unsolved(
        constants: Constants,
        outcome: Result<Vec<Answer>, Diagnostics>,
    ) -> Self {
        let (swept, actual, distributions, explanations, notes, history) = Default::default();
        Self {
            constants,
            swept,
            actual,
            outcome,
            distributions,
            explanations,
            notes,
            warnings: Diagnostics::default(),
            history,
            work: 0,
            estimates: Vec::new(),
        }
    }

    /// Answers the queries of a core program.
    pub(super) fn of(
        program: Program,
        options: &Options,
        budget: &Budget,
    ) -> Result<Self, Diagnostics> {
        let flow = Flow::new(program);
        Self::solve(&flow, &mut Analysis::new(&flow, options).with_invariants(&flow), budget)
    }

    /// Runs an analysis of the flow.
    pub(super) fn solve(
        flow: &Flow,
        analysis: &mut Analysis<'_>,
        budget: &Budget,
    ) -> Result<Self, Diagnostics> {
        let history = record(analysis, budget).map_err(|error| flow.program.report(error))?;
        let point = Self::unsolved(flow.program.constants.clone(), Ok(analysis.answers()));
        Ok(Self { notes: analysis.notes().to_vec(), history, work: analysis.work(), ..point })
    }
}

/// Runs an analysis, publishes its progress, and returns the bounds that it had along the way.
pub(super) fn record(analysis: &mut Analysis<'_>, budget: &Budget) -> Result<History, Diagnostic> {
    let history = RefCell::new(History::new());
    let add = |states, bounds: &[Bounds]| {
        budget.publish(|progress| (progress.states, progress.bounds) = (states, bounds.to_vec()));
        let mut history = history.borrow_mut();
        let known = bounds.iter().any(|&bounds| bounds != Bounds::UNKNOWN);
        if known && history.last().is_none_or(|last| last.1 != bounds) {
            history.push((states, bounds.to_vec()));
        }
    };
    analysis.run(budget, &|progress| add(progress.states, progress.bounds))?;
    let answers = analysis.answers();
    let bounds: Vec<_> = answers.iter().map(|answer| answer.bounds).collect();
    add(answers.iter().map(|answer| answer.states).max().unwrap_or(0), &bounds);
    Ok(history.into_inner())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Program, Question};

    #[test]
    fn another_thread_can_read_the_results_so_far() {
        let program = Program::parse("coins", "heads = sample(binomial(n, 0.5));").unwrap();
        for (constants, chances) in [("n=2", &[0.25][..]), ("n=1:3", &[0.5, 0.25, 0.125])] {
            let question = Question::default().constants(constants).unwrap().post("Pr(heads = 0)");
            let (model, options, budget) =
                (program.compile(&question).unwrap(), Options::default(), Budget::default());
            let lower = || {
                model
                    .mc_so_far(&options, &budget, Limit::Time)
                    .answers()
                    .map(|it| it.bounds.lower)
                    .collect::<Vec<_>>()
            };
            assert!(lower().iter().all(|&lower| lower <= 0.0));
            model.mc(&options, &budget).unwrap();
            assert_eq!(lower(), chances);
        }
    }
}
