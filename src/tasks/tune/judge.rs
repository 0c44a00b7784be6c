//! Evaluates settings. Every verdict of `tune` rests on the bounds from here.

use std::cell::{Cell, RefCell};

use num_traits::{Signed, ToPrimitive, Zero};

use super::interval::Interval;
use super::problem::{self, Criterion, Problem, Role};
use super::ranking::comparable;
use super::runs::Sampling;
use super::{Optimality, Trial};
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostics;
use crate::base::digits;
use crate::base::number::{Bounds, Exact, Precision, Rational, natural};
use crate::engines::scheduler::{Answer, Engine, Options, Status};
use crate::lang::core::Comparison;
use crate::mdp::solve::Objective;
use crate::tasks::instance::Queries;
use crate::tasks::mc::{Checking, Details};
use crate::tasks::synthesis::Specification;
use crate::tasks::{Constants, Instance, mc};

/// The precisions at which a requirement is solved in turn, until it is decided. They are relative to its limit, if that is below 1.
const LADDER: [f64; 6] = [1e-1, 2e-2, 4e-3, 1e-4, 1e-7, 1e-12];
/// One query at one setting gets the time that is left, divided by this.
const SHARES: u32 = 12;

pub(super) struct Judge<'a> {
    /// The program at some setting at which it compiles.
    pub sample: &'a Instance,
    pub problem: &'a Problem,
    pub options: &'a Options,
    pub budget: &'a Budget,
    /// The first failure of each kind.
    pub failures: RefCell<Vec<SettingError>>,
    /// Whether the aim has been so small at some setting that its precision is relative.
    pub has_small_aim: Cell<bool>,
    /// If set, settings are compared by random runs, and the trials hold no bounds.
    pub sampling: Option<Sampling>,
    tried: Cell<usize>,
}

/// An error in answering a query at a setting.
pub(super) struct SettingError {
    pub kind: Consequence,
    pub errors: Diagnostics,
    /// The setting as text, such as `q=0.1, n=3`.
    pub setting: String,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Consequence {
    /// The program has an error, so the setting is no candidate.
    Invalid,
    /// pblimp does not compute the aim or a requirement, so nothing is known of the setting.
    Refused,
    /// This query has failed, but it is only reported, and so has no bearing on the verdict.
    Reported(String),
    Internal,
}

/// The answer of a query that has failed at a setting.
pub(in crate::tasks) fn unknown(criterion: &Criterion) -> Answer {
    Answer {
        query: criterion.query.clone(),
        objective: None,
        bounds: Bounds::ANY,
        exact: None,
        status: Status::Unknown,
        engine: Engine::Unfold,
        states: 0,
        cut_off: None,
    }
}

/// Whether the comparison with `limit` holds for all values within an answer's bounds (true) or for none (false).
/// `None` if it holds for only some.
fn decide(answer: &Answer, comparison: Comparison, limit: &Rational) -> Option<bool> {
    let holds = |end: f64| {
        let value = match &answer.exact {
            Some(Exact::Finite(value)) => Some(value.clone()),
            _ => Rational::from_float(end),
        };
        comparison.holds(value.map_or(end.total_cmp(&0.0), |value| value.cmp(limit)))
    };
    Some(holds(answer.bounds.lower)).filter(|&first| first == holds(answer.bounds.upper))
}

impl Trial {
    /// The trial at a setting at which the program has an error.
    fn invalid(setting: Vec<Interval>) -> Self {
        Self {
            setting,
            answers: Vec::new(),
            is_uniform: true,
            meets: Some(false),
            estimates: Vec::new(),
        }
    }
}

impl Criterion {
    /// The bounds as a cost: negated if more is better.
    pub(in crate::tasks) fn cost(&self, bounds: Bounds) -> Bounds {
        if self.is_cost() { bounds } else { bounds.negated() }
    }

    /// The objective that gives the query its best value.
    pub(in crate::tasks) fn favourable(&self) -> Objective {
        if self.is_cost() { Objective::Min } else { Objective::Max }
    }

    /// The most by which an answer may miss a requirement, as a fraction of the requirement's limit.
    pub(in crate::tasks) fn excess(&self, answer: &Answer) -> f64 {
        let Role::Requirement(_, limit) = &self.role else { return 0.0 };
        let limit = limit.to_f64().unwrap_or(0.0) * if self.is_cost() { 1.0 } else { -1.0 };
        ((self.cost(answer.bounds).upper - limit) / if limit == 0.0 { 1.0 } else { limit.abs() })
            .max(0.0)
    }

    pub(in crate::tasks) fn is_met(&self, answer: &Answer) -> Option<bool> {
        let Role::Requirement(comparison, limit) = &self.role else { return Some(true) };
        decide(answer, *comparison, limit)
    }
}

impl<'a> Judge<'a> {
    pub fn new(
        sample: &'a Instance,
        problem: &'a Problem,
        options: &'a Options,
        budget: &'a Budget,
    ) -> Self {
        let (failures, has_small_aim, tried) = Default::default();
        Self { sample, problem, options, budget, failures, has_small_aim, sampling: None, tried }
    }

    pub fn named(&self, values: &[Rational]) -> Constants {
        self.problem
            .varied
            .iter()
            .map(|constant| constant.name.clone())
            .zip(values.iter().cloned())
            .collect()
    }

    /// The program at a setting, with the queries of these criteria alone.
    pub fn compile(
        &self,
        setting: &Constants,
        criteria: &[Criterion],
    ) -> Result<Instance, Diagnostics> {
        self.sample.asking(self.problem.fixed.with(setting), problem::queries(criteria))
    }

    /// For each varied constant, whether it is known to take whole numbers only.
    pub fn whole(&self) -> Vec<bool> {
        let is_whole = |at| self.budget.try_enforce(|| self.is_whole(at)) == Ok(true);
        (0..self.problem.varied.len()).map(is_whole).collect()
    }

    /// Whether the program is rejected for a fraction as this constant, but not for a whole number.
    fn is_whole(&self, constant: usize) -> bool {
        let compiles = |setting: &Constants| {
            let criteria = Some(self.problem.deciding()).filter(|it| !it.is_empty());
            let criteria = criteria.unwrap_or(&self.problem.criteria);
            self.compile(setting, criteria).is_ok()
        };
        let samples = self.problem.sample_settings();
        let Some(setting) = samples.into_iter().find(compiles) else { return false };
        // The constant is nudged both up and down, since a chance of 1 is also rejected when it grows.
        // The steps of a half and a fifth find a constant of which only a multiple must be whole.
        let nudged = |by: Rational| {
            let mut setting = setting.clone();
            setting[constant].1 += by;
            setting
        };
        let steps = [1009, 2, 5].map(|parts| natural(1) / natural(parts));
        let mut near = steps.into_iter().flat_map(|step| [-&step, step]).map(nudged);
        setting[constant].1.is_integer() && !near.any(|setting| compiles(&setting))
    }

    pub fn evaluate(&self, values: &[Rational]) -> Trial {
        self.tried.set(self.tried.get() + 1);
        self.budget.publish(|progress| progress.settings = self.tried.get());
        let (setting, intervals) =
            (self.named(values), Vec::from_iter(values.iter().map(Interval::point)));
        if self.seeks_controller() {
            return self.synthesised(&setting, intervals);
        } else if let Some(sampling) = self.sampling {
            let sampled = self.sampled(&setting, intervals.clone(), sampling);
            return sampled.unwrap_or_else(|errors| self.failed(errors, &setting, intervals));
        }
        let (mut answers, mut errors_so_far) = (Vec::new(), 0);
        for criterion in &self.problem.criteria {
            let errors = match self.answer(&setting, criterion) {
                Ok(answer) => {
                    answers.push(answer);
                    continue;
                }
                Err(errors) => errors,
            };
            errors_so_far += usize::from(errors.blames_the_program());
            let kind = match criterion.role {
                _ if errors.is_internal() => Consequence::Internal,
                _ if errors_so_far == self.problem.criteria.len() => Consequence::Invalid,
                Role::Reported => Consequence::Reported(criterion.query.clone()),
                _ if errors.blames_the_program() => Consequence::Invalid,
                _ => Consequence::Refused,
            };
            self.record(&kind, errors, &setting);
            if kind == Consequence::Invalid {
                return Trial::invalid(intervals);
            }
            answers.push(unknown(criterion));
        }
        self.trial(intervals, answers, true)
    }

    /// The trial at a setting at which the aim or a requirement has an error.
    fn failed(&self, errors: Diagnostics, setting: &Constants, intervals: Vec<Interval>) -> Trial {
        let kind = match &errors {
            errors if Diagnostics::is_internal(errors) => Consequence::Internal,
            errors if errors.blames_the_program() => Consequence::Invalid,
            _ => Consequence::Refused,
        };
        self.record(&kind, errors, setting);
        let answers = self.problem.criteria.iter().map(unknown).collect();
        match kind {
            Consequence::Invalid => Trial::invalid(intervals),
            _ => Trial { answers, meets: None, ..Trial::invalid(intervals) },
        }
    }

    fn record(&self, kind: &Consequence, errors: Diagnostics, setting: &Constants) {
        let mut failures = self.failures.borrow_mut();
        if failures.iter().all(|failure| failure.kind != *kind) {
            let setting = digits::setting(setting);
            failures.push(SettingError { kind: kind.clone(), errors, setting });
        }
    }

    pub fn trial(&self, setting: Vec<Interval>, answers: Vec<Answer>, is_uniform: bool) -> Trial {
        let met: Vec<_> = self
            .problem
            .criteria
            .iter()
            .zip(&answers)
            .map(|(it, answer)| it.is_met(answer))
            .collect();
        let meets = if met.contains(&Some(false)) {
            Some(false)
        } else {
            met.iter().all(Option::is_some).then_some(true)
        };
        Trial { setting, answers, is_uniform, meets, estimates: Vec::new() }
    }

    /// Whether the objective favours the aim or a requirement. One controller must then be found for all criteria.
    /// Otherwise each query counts with its worst controller, or with the one that the objective names.
    pub fn seeks_controller(&self) -> bool {
        let is_favoured = |it: &Criterion| self.options.objective == Some(it.favourable());
        self.sample.core().has_choose() && self.problem.deciding().iter().any(is_favoured)
    }

    /// The trial with the best controller that meets the requirements at a setting.
    fn synthesised(&self, setting: &Constants, intervals: Vec<Interval>) -> Trial {
        let (criteria, budget) = (&self.problem.criteria, &self.budget.share(SHARES));
        let options =
            &Options { precision: self.options.precision.scaled(0.5), ..self.options.clone() };
        let specification = Specification {
            criteria: self.problem.deciding().to_vec(),
            ..Specification::default()
        };
        let details = &Details { specification, ..Details::default() };
        let attempt = |criteria| {
            let queries = Queries { has_policy: true, ..problem::queries(criteria) };
            let instance = &budget
                .enforce(|| self.sample.asking(self.problem.fixed.with(setting), queries))?;
            Checking { instance, details, options }.points(budget)
        };
        let points = attempt(criteria).or_else(|errors| {
            // An error in a query that is only reported has no bearing on the verdict.
            let first = criteria.get(self.problem.deciding().len()).ok_or(errors.clone())?;
            let points = attempt(self.problem.deciding())?;
            self.record(&Consequence::Reported(first.query.clone()), errors, setting);
            Ok(points)
        });
        let (mut answers, verdict) = match points {
            Ok(points) => {
                (points[0].answers().to_vec(), points[0].synthesis.as_ref().map(|it| it.verdict))
            }
            Err(errors) => return self.failed(errors, setting, intervals),
        };
        answers.extend(criteria[answers.len()..].iter().map(unknown));
        let meets = verdict
            .filter(|&it| it != Optimality::NoneFound)
            .map(|it| it != Optimality::NoneExists);
        Trial { meets, ..self.trial(intervals, answers, true) }
    }

    fn answer(&self, setting: &Constants, criterion: &Criterion) -> Result<Answer, Diagnostics> {
        let objective = self.options.objective.unwrap_or(criterion.favourable().opposite());
        self.answer_under(objective, setting, criterion)
    }

    /// A requirement is solved only as precisely as it takes to decide it.
    fn answer_under(
        &self,
        objective: Objective,
        setting: &Constants,
        criterion: &Criterion,
    ) -> Result<Answer, Diagnostics> {
        let budget = self.budget.share(SHARES);
        let options = Options { objective: Some(objective), ..self.options.clone() };
        let Role::Requirement(_, limit) = &criterion.role else {
            let precision = options.precision.scaled(0.5);
            let answer =
                self.solve(setting, criterion, Options { precision, ..options.clone() }, &budget)?;
            return match criterion.role {
                Role::Aim(_) => self.sharpen_small_aim(answer, setting, options, &budget),
                _ => Ok(answer),
            };
        };
        let scale =
            if limit.is_zero() { 1.0 } else { limit.abs().to_f64().unwrap_or(1.0).min(1.0) };
        let mut rungs = LADDER.map(Some).into_iter().chain([None]).peekable();
        loop {
            let rung = rungs.next().flatten();
            let precision = Precision::Absolute(scale * rung.unwrap_or(1e-12));
            let options = Options { precision, exact: rung.is_none(), ..options.clone() };
            let answer = self.solve(setting, criterion, options, &budget)?;
            let is_stopped = answer.limit().is_some_and(|limit| limit != Limit::Rounding);
            if criterion.is_met(&answer).is_some() || is_stopped || rungs.peek().is_none() {
                return Ok(answer);
            }
        }
    }

    /// Solves the aim again if it is so small that it needs a relative precision.
    fn sharpen_small_aim(
        &self,
        answer: Answer,
        setting: &Constants,
        options: Options,
        budget: &Budget,
    ) -> Result<Answer, Diagnostics> {
        let size = answer.bounds.least_magnitude();
        let precision = self.aim_precision(size);
        self.has_small_aim.set(self.has_small_aim.get() || precision != options.precision);
        if precision == options.precision
            || answer.status != Status::WithinPrecision
            || precision.scaled(0.5).is_met(answer.bounds)
        {
            return Ok(answer);
        }
        // Bounds on a value of 0 may never meet a relative precision, so they get less time.
        let budget = budget.share(if size == 0.0 { 16 } else { 1 });
        let options = Options { precision: precision.scaled(0.5), ..options };
        let sharper = self.solve(setting, &self.problem.criteria[0], options, &budget)?;
        Ok(match sharper.exact {
            Some(_) => sharper,
            None => Answer { bounds: answer.bounds.meet(sharper.bounds), ..answer },
        })
    }

    /// Solves one criterion at a setting. With a sweep of actual values, the worst answer counts.
    pub fn solve(
        &self,
        setting: &Constants,
        criterion: &Criterion,
        options: Options,
        budget: &Budget,
    ) -> Result<Answer, Diagnostics> {
        let answers =
            match budget.try_enforce(|| self.compile(setting, std::slice::from_ref(criterion))) {
                Ok(instance) => mc::answers(&instance?, &options, budget)?,
                Err(limit) => {
                    vec![Answer { status: Status::LimitReached(limit), ..unknown(criterion) }]
                }
            };
        let badness = |answer: &Answer| {
            let verdict = criterion.is_met(answer);
            (verdict == Some(false), verdict.is_none(), criterion.cost(comparable(answer)).upper)
        };
        let worst = answers
            .into_iter()
            .max_by(|a, b| badness(a).partial_cmp(&badness(b)).expect("no bound is NaN"));
        Ok(worst.expect("a query has an answer"))
    }

    /// The answers of a trial, brought to the precision that was asked for as far as the time allows.
    pub fn refined(&self, setting: &Constants, trial: &Trial) -> Vec<Answer> {
        let is_met = |it: &Answer| {
            it.exact.is_some() || !self.options.exact && self.options.precision.is_met(it.bounds)
        };
        let refine = |(criterion, old): (&Criterion, &Answer)| {
            let again = (!is_met(old) && !self.seeks_controller() && old.status != Status::Unknown)
                .then(|| {
                    let options = Options { objective: old.objective, ..self.options.clone() };
                    self.solve(setting, criterion, options, &self.budget.share(3))
                });
            match again.and_then(Result::ok) {
                Some(new) if new.exact.is_some() => new,
                // Both answers bound the same number, the worst value over the actual values, so they can be intersected.
                Some(new) => Answer { bounds: new.bounds.meet(old.bounds), ..new },
                None if old.exact.is_none() && is_met(old) => {
                    Answer { status: Status::WithinPrecision, ..old.clone() }
                }
                None => old.clone(),
            }
        };
        self.problem.criteria.iter().zip(&trial.answers).map(refine).collect()
    }
}
