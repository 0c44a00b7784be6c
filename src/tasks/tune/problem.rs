//! What is to be tuned, and for what.

use super::interval::Interval;
use crate::api::constants::number;
use crate::api::question::Question;
use crate::base::argument::{REQUIRE, VARY};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::number::Rational;
use crate::lang::core::Comparison;
use crate::lang::syntax::normalise;
use crate::mdp::solve::Objective;

#[derive(Clone, Debug, Default)]
pub(crate) struct Problem {
    pub ranges: Vec<(String, Interval)>,
    /// The aim first, if there is one.
    pub criteria: Vec<Criterion>,
}

#[derive(Clone, Debug)]
pub(crate) struct Criterion {
    /// A post, or `reward NAME`.
    pub query: String,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub(crate) enum Role {
    Aim(Objective),
    Requirement(Comparison, Rational),
    /// It is only reported.
    Other,
}

impl Problem {
    /// The aim and the requirements, which come before the queries that are only reported.
    pub fn deciding(&self) -> &[Criterion] {
        &self.criteria[..self.criteria.partition_point(|it| !matches!(it.role, Role::Other))]
    }

    pub fn aim(&self) -> Option<Objective> {
        if let Role::Aim(objective) = self.criteria.first()?.role { Some(objective) } else { None }
    }
}

impl Criterion {
    /// The name of its reward, unless it is a post.
    pub fn reward(&self) -> Option<&str> {
        let (word, name) = self.query.split_once(char::is_whitespace)?;
        (word == "reward" && name.trim().chars().all(unicode_ident::is_xid_continue))
            .then(|| name.trim())
    }

    /// Whether less is better.
    pub fn is_cost(&self) -> bool {
        !matches!(
            self.role,
            Role::Aim(Objective::Max) | Role::Requirement(Comparison::Ge | Comparison::Gt, _)
        )
    }
}

impl Question {
    /// Lets [`tune`](crate::Model::tune) vary constants within ranges, ends included: `q=0.01..0.5,n=1..20`.
    /// A constant that the program needs as a whole number takes whole numbers only.
    pub fn vary(mut self, text: &str) -> Result<Self, Diagnostics> {
        for part in text.split(',') {
            let cure = format!("write, for example, {example}", example = VARY.with("q=0.01..0.5"));
            let parts = part
                .split_once('=')
                .and_then(|(name, range)| Some((name, range.split_once("..")?)));
            let Some((name, (low, high))) =
                parts.map(|(name, range)| (normalise(name.trim()), range))
            else {
                return Err(Diagnostic::error(format!(
                    "`{part}` is not of the form NAME=FROM..TO"
                ))
                .help(cure)
                .into());
            };
            let option = format!("{VARY} {name}");
            let range = Interval::closed(number(&option, low)?, number(&option, high)?);
            if range.low > range.high {
                return Err(Diagnostic::error(format!("the range `{part}` is empty"))
                    .help("put the lower end first")
                    .into());
            } else if self.unset(&name) {
                let error = Diagnostic::error(format!("`{name}` is given two values or ranges"));
                return Err(error.help("keep one").into());
            }
            self.problem.ranges.push((name, range));
        }
        Ok(self)
    }

    /// Adds a requirement for [`tune`](crate::Model::tune), such as `Pr(sick) <= 0.01` or `reward wins >= 3`.
    pub fn require(mut self, text: &str) -> Result<Self, Diagnostics> {
        let plain = text.replace('≤', "<=").replace('≥', ">=");
        let sides = plain.rfind(['<', '>']).map(|at| plain.split_at(at));
        let Some((query, right)) = sides.filter(|(_, right)| !right.contains([')', ']'])) else {
            let error =
                Diagnostic::error(format!("the requirement `{text}` does not end in a limit"));
            return Err(error
                .help("write a query, `<=` or `>=`, and a number, as in \"Pr(sick) <= 0.01\"")
                .into());
        };
        let comparisons = [Comparison::Le, Comparison::Ge, Comparison::Lt, Comparison::Gt];
        let found =
            comparisons.into_iter().find_map(|it| Some((it, right.strip_prefix(it.symbol())?)));
        let (comparison, limit) = found.expect("it starts with `<` or `>`");
        let role = Role::Requirement(comparison, number(&REQUIRE.label(), limit)?);
        self.problem.criteria.push(Criterion { query: query.trim().to_owned(), role });
        Ok(self)
    }

    /// Sets the aim of [`tune`](crate::Model::tune): the least value of a post, or of `reward NAME`.
    #[must_use]
    pub fn minimise(self, query: &str) -> Self {
        self.aim(Objective::Min, query)
    }

    /// Sets the aim of [`tune`](crate::Model::tune): the greatest value of a post, or of `reward NAME`.
    #[must_use]
    pub fn maximise(self, query: &str) -> Self {
        self.aim(Objective::Max, query)
    }

    fn aim(mut self, objective: Objective, query: &str) -> Self {
        let aim = Criterion { query: query.trim().to_owned(), role: Role::Aim(objective) };
        self.problem.criteria.splice(..usize::from(self.problem.aim().is_some()), [aim]);
        self
    }

    /// The problem, with the question's other queries as its last criteria.
    pub(super) fn problem(&self) -> Problem {
        let mut problem = self.problem.clone();
        let rewards = self.request.rewards.iter().map(|name| format!("reward {name}"));
        let mut others: Vec<_> = self.request.posts.iter().cloned().chain(rewards).collect();
        others.extend((others.is_empty() && problem.criteria.is_empty()).then(|| "1".to_owned()));
        problem
            .criteria
            .extend(others.into_iter().map(|query| Criterion { query, role: Role::Other }));
        problem
    }

    /// The question for `mc` at one setting, with every query of the problem.
    pub(in crate::api) fn at_setting(&self, setting: &[(String, Rational)]) -> Self {
        let question = self.asking(setting, &self.problem.criteria);
        let question = self.request.posts.iter().fold(question, |it, post| it.post(post));
        self.request.rewards.iter().fold(question, |it, name| it.reward(name))
    }

    /// The question for `mc` at one setting, with just these queries.
    pub(super) fn asking(&self, setting: &[(String, Rational)], criteria: &[Criterion]) -> Self {
        let mut question = Self { is_partial: true, ..self.without_queries() };
        question.request.constants.extend_from_slice(setting);
        criteria.iter().fold(question, |it, criterion| match criterion.reward() {
            Some(name) => it.reward(name),
            None => it.post(&criterion.query),
        })
    }

    /// Some settings at which to check the program, since others may have errors: the middle of each range, and its ends.
    pub(in crate::api) fn sample_settings(&self) -> [Vec<(String, Rational)>; 4] {
        let values: [fn(&Interval) -> Rational; 4] =
            [Interval::inside, |it| it.inside().round(), |it| it.low.ceil(), |it| it.high.clone()];
        values.map(|value| {
            let within =
                |range: &Interval| value(range).clamp(range.low.clone(), range.high.clone());
            self.problem.ranges.iter().map(|(name, range)| (name.clone(), within(range))).collect()
        })
    }
}
