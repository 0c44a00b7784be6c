//! Tuning: the setting of some constants that is best for an aim, among those that meet requirements.
//!
//! Any search may propose a setting. Only the bounds of `mc` at that setting accept it, or fresh random runs
//! if the user states a confidence.

pub(crate) mod interval;
mod judge;
pub(crate) mod problem;
mod ranking;
mod runs;
mod search;
mod smooth;
mod staircase;
#[cfg(test)]
mod tests;

use super::mc::{OPTIMISED_APART, Point};
use super::simulate::{Estimate, SimulateOptions};
use super::termination::{self, SHORT_WORK};
use super::{Constants, Instance};
use crate::base::argument::{MAX, MIN};
use crate::base::budget::{Budget, Limit};
use crate::base::caps;
use crate::base::diagnostic::Diagnostics;
use crate::base::number::Bounds;
use crate::engines::scheduler::{Answer, Options, Status, is_wide};
use interval::Interval;
pub(super) use judge::unknown;
use judge::{Consequence, Judge, SettingError};
use problem::{Problem, Role};
use staircase::Staircase;

/// The outcome of the search. [`Tuning`](crate::Tuning) describes the fields.
pub(crate) struct Tuned {
    pub verdict: Optimality,
    pub setting: Constants,
    pub chosen: Option<Chosen>,
    pub range: Vec<Interval>,
    pub trials: Vec<Trial>,
    pub is_staircase: bool,
    pub limit: Option<Limit>,
    pub notes: Vec<String>,
    pub whole: Vec<bool>,
}

/// The program at the chosen setting, and its answers there.
pub(crate) struct Chosen {
    pub instance: Instance,
    pub point: Point,
}

/// What a [`Tuning`](crate::Tuning) has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Optimality {
    /// The setting meets the requirements, and no other one beats it by more than the precision.
    ProvedBest,
    /// The setting meets the requirements, and is the best of those that were tried.
    BestFound,
    /// The setting meets the requirements, and there is no aim.
    Feasible,
    /// No setting within the ranges meets the requirements.
    NoneExists,
    /// None of the settings that were tried was proved to meet the requirements.
    NoneFound,
    /// Random runs say, with the stated confidence, that the setting meets the requirements. This is no proof.
    Likely,
    /// At each setting that was tried, random runs say that a requirement fails. This is no proof.
    Unlikely,
}

/// What is known at one setting, or at every setting of an interval.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trial {
    /// The values of each varied constant.
    pub setting: Vec<Interval>,
    /// The aim, each requirement, and then the other queries. The bounds hold at each of those values.
    /// There are none if the program has an error there. A query that fails alone is [`Status::Unknown`].
    pub answers: Vec<Answer>,
    /// Whether the program is proved to behave alike at all of those values.
    pub is_uniform: bool,
    /// Whether the requirements hold at all of them (true), or at none (false), if that is proved.
    pub meets: Option<bool>,
    /// One for each answer if the setting was tried by random runs, and otherwise none.
    pub estimates: Vec<Estimate>,
}

/// Searches for the best setting. `sample` is the result of [`Problem::compile`].
pub(crate) fn tune(
    sample: &Instance,
    problem: &Problem,
    options: &Options,
    confidence: Option<f64>,
    budget: &Budget,
) -> Result<Tuned, Diagnostics> {
    confidence.map(SimulateOptions::check_confidence).transpose()?;
    let judge = |budget| Judge::new(sample, problem, options, budget);
    let (obstacle, third) =
        (confidence.and_then(|_| judge(budget).obstacle_to_runs()), budget.share(3));
    caps::with_stack(|| {
        let Some(confidence) = confidence.filter(|_| obstacle.is_none()) else {
            let mut tuned = judge(budget).tune()?;
            tuned.notes.extend(obstacle.filter(|_| !tuned.is_settled()));
            return Ok(tuned);
        };
        let proved = judge(&third).tune()?;
        let has_requirements =
            problem.criteria.iter().any(|it| matches!(it.role, Role::Requirement(..)));
        let is_enough = has_requirements && proved.verdict == Optimality::Feasible;
        if proved.is_settled() || is_enough || budget.check().is_err() {
            return Ok(proved);
        }
        let whole = if proved.is_staircase { judge(budget).whole() } else { proved.whole.clone() };
        let likely = judge(budget).tune_by_runs(&whole, confidence)?;
        let keeps_proof = match (&proved.chosen, &likely.chosen) {
            (Some(proved), Some(likely)) => {
                let cost = |bounds| problem.criteria[0].cost(bounds);
                let estimate = likely.point.estimate(0).map_or(Bounds::ANY, |it| it.interval);
                cost(proved.point.answers()[0].bounds).upper <= cost(estimate).upper
            }
            (proved, _) => proved.is_some(),
        };
        Ok(if keeps_proof { proved } else { likely })
    })
}

impl Tuned {
    /// Whether the bounds have decided all that was asked, so that random runs could add nothing.
    fn is_settled(&self) -> bool {
        let is_decided = |trial: &Trial| {
            trial.meets.is_some()
                && !trial
                    .answers
                    .first()
                    .is_some_and(|it| it.limit().is_some() && is_wide(it.bounds))
        };
        match self.verdict {
            Optimality::ProvedBest | Optimality::NoneExists => true,
            _ => self.limit.is_none() && self.trials.iter().all(is_decided),
        }
    }
}

/// The trials in ascending order of their settings.
fn in_order(mut trials: Vec<Trial>) -> Vec<Trial> {
    trials.sort_by(|a, b| {
        a.setting.iter().map(Interval::start).cmp(b.setting.iter().map(Interval::start))
    });
    trials
}

impl Judge<'_> {
    fn tune(self) -> Result<Tuned, Diagnostics> {
        let half = self.budget.share(2);
        let staircase = Staircase::new(&self).and_then(|staircase| staircase.build(&half));
        let is_staircase = staircase.is_some();
        let whole =
            if is_staircase { vec![false; self.problem.varied.len()] } else { self.whole() };
        let (trials, is_covered) = match staircase {
            Some(parts) => (parts, true),
            None if smooth::applies(&self, &whole) => (smooth::search(&self, &whole), false),
            None => search::search(&self, &whole),
        };
        let trials = in_order(trials);
        let (mut notes, mut limit) = (self.notes(&trials)?, self.budget.check().err());
        let best = self.best(&trials);
        let cost = best.map_or(Bounds::ZERO, |at| self.cost(&trials[at]));
        if cost.upper == f64::INFINITY && cost.lower < cost.upper {
            notes.push(
                "the aim has no finite bound on its bad side, so the settings could not be ranked"
                    .to_owned(),
            );
        }
        let is_proved = is_covered
            && trials.iter().all(|trial| !self.may_beat(trial, best.map(|at| &trials[at])));
        limit = limit.or(half.check().err().filter(|_| is_staircase && !is_proved));
        let undecided = trials.iter().filter(|it| it.meets.is_none() && !is_proved);
        let mut limits = undecided.flat_map(|it| &it.answers).filter_map(Answer::limit);
        // Only limits that the user gave are reported. The staircase sets limits of its own, and each setting gets only a share of the time.
        let is_given = self.options.max_states.is_some() || self.options.max_depth.is_some();
        limit = limit.or(limits.find(|it| is_given && matches!(it, Limit::States | Limit::Depth)));
        let verdict = match best {
            None if is_proved => Optimality::NoneExists,
            None => Optimality::NoneFound,
            Some(_) if self.problem.aim().is_none() => Optimality::Feasible,
            Some(_) if is_proved => Optimality::ProvedBest,
            Some(_) => Optimality::BestFound,
        };
        let (mut setting, mut chosen, mut range) = (Vec::new(), None, Vec::new());
        if let Some(at) = best {
            setting =
                self.named(&trials[at].setting.iter().map(Interval::inside).collect::<Vec<_>>());
            let answers = self.refined(&setting, &trials[at]);
            limit = limit.or(answers
                .first()
                .filter(|_| self.problem.aim().is_some())
                .and_then(Answer::limit));
            let compile = || self.compile_chosen(&setting);
            // A setting that was solved has been compiled within the limits, and keeps its result after them.
            let is_unsolved = answers.iter().all(|it| it.states == 0 && it.limit().is_some());
            let instance = if is_unsolved { self.budget.enforce(compile) } else { compile() }?;
            let mut point = Point::new(instance.core().constants.clone(), Ok(answers));
            point.warnings =
                termination::warning(&instance, 0, self.options.objective, SHORT_WORK, self.budget);
            chosen = Some(Chosen { instance, point });
            range = if is_staircase {
                trials[at].setting.clone()
            } else {
                feasible_around(&trials, at)
            };
        }
        Ok(Tuned { verdict, setting, chosen, range, trials, is_staircase, whole, limit, notes })
    }

    /// The program at a setting with all queries, or without those that are only reported if one of them fails.
    fn compile_chosen(&self, setting: &Constants) -> Result<Instance, Diagnostics> {
        let with_all_queries =
            self.sample.asking(self.problem.fixed.with(setting), self.problem.queries.clone());
        with_all_queries.or_else(|_| self.compile(setting, self.problem.deciding()))
    }

    /// Remarks on what the trials leave out. It is an error if they hold no answer at all.
    fn notes(&self, trials: &[Trial]) -> Result<Vec<String>, Diagnostics> {
        let mut answers = trials.iter().flat_map(|trial| &trial.answers);
        let is_refuted = |trial: &Trial| trial.meets == Some(false) && !trial.answers.is_empty();
        let has_answer =
            answers.any(|it| it.status != Status::Unknown) || trials.iter().any(is_refuted);
        let mut notes = Vec::from_iter(self.sample.core().rounding_note());
        for SettingError { kind, errors, setting } in self.failures.take() {
            let cause = errors.summaries().swap_remove(0);
            notes.push(match kind {
                Consequence::Internal => return Err(errors),
                _ if !has_answer => return Err(errors),
                Consequence::Invalid => {
                    format!("settings with an error are left out, such as {setting}: {cause}")
                }
                Consequence::Refused => {
                    format!("nothing is known of some settings, such as {setting}: {cause}")
                }
                Consequence::Reported(query) => {
                    format!("{query} has no answer at some settings, such as {setting}: {cause}")
                }
            });
        }
        if self.sample.core().has_choose() && self.options.objective.is_none() {
            notes.push(format!(
                "each query counts with its worst controller; for the best one that meets the requirements, give {}",
 if self.problem.criteria[0].is_cost() { MIN } else { MAX }
            ));
        }
        let is_reported = self.problem.deciding().len() < self.problem.criteria.len();
        if self.sample.core().has_choose()
            && is_reported
            && self.problem.criteria.len() > 1
            && !self.seeks_controller()
        {
            notes.push(OPTIMISED_APART.to_owned());
        }
        Ok(notes)
    }
}

/// The range around a trial within which the last constant meets the requirements at every value that was tried.
fn feasible_around(trials: &[Trial], at: usize) -> Vec<Interval> {
    let mut range = trials[at].setting.clone();
    let last = range.len() - 1;
    let works = |trial: &&Trial| {
        trial.meets == Some(true) && trial.setting[..last] == trials[at].setting[..last]
    };
    let low = trials[..=at].iter().rev().take_while(works).last().unwrap_or(&trials[at]);
    let high = trials[at..].iter().take_while(works).last().unwrap_or(&trials[at]);
    range[last] = low.setting[last].up_to(&high.setting[last]);
    range
}
