//! What is to be tuned, and for what.

use std::sync::Arc;

use super::interval::Interval;
use crate::base::argument::{PROP, PROPS, REQUIRE, VARY};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::number::Rational;
use crate::lang::FrontEnd;
use crate::lang::core::Comparison;
use crate::mdp::solve::Objective;
use crate::tasks::assignments::number;
use crate::tasks::instance::{LeftOut, Queries};
use crate::tasks::settings::Settings;
use crate::tasks::worlds::when::When;
use crate::tasks::{Constants, Instance};

/// The most constants that can be tuned at once.
pub(super) const CONSTANTS: usize = 3;
/// The most constants that can be fitted to the evidence.
const FITTED: usize = 12;

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    /// The values of the constants that are not varied.
    pub(super) fixed: Settings,
    pub varied: Vec<Varied>,
    /// The aim if there is one, then the requirements, and then the queries that are only reported.
    pub criteria: Vec<Criterion>,
    /// The queries of all criteria.
    pub(super) queries: Queries,
}

/// A constant whose value is to be found.
#[derive(Clone, Debug)]
pub(crate) struct Varied {
    pub name: String,
    pub range: Interval,
}

/// A query, with the part that it plays in the choice of a setting.
#[derive(Clone, Debug)]
pub(crate) struct Criterion {
    /// A query of any form.
    pub query: String,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub(crate) enum Role {
    Aim(Objective),
    Requirement(Comparison, Rational),
    /// The query is only reported, and has no bearing on the choice.
    Reported,
}

impl Problem {
    /// `deciding` has the aim and the requirements, and `reported` the other queries.
    pub fn new(
        fixed: Settings,
        varied: Vec<Varied>,
        deciding: &[Criterion],
        reported: &Queries,
    ) -> Result<Self, Diagnostic> {
        let fits =
            |it: &Criterion| matches!(it.role, Role::Aim(_)) && it.query.trim() == "evidence";
        let most = if deciding.iter().any(fits) { FITTED } else { CONSTANTS };
        if !(1..=most).contains(&varied.len()) {
            let error = Diagnostic::error(format!("`tune` varies from 1 to {most} constants"));
            let example = VARY.with("q=0.01..0.5");
            return Err(error.help(format!("name each with its range, as in {example}")));
        } else if let Some((key, _)) = fixed.sweeps().find(|(key, _)| !key.is_actual) {
            let error = Diagnostic::error(format!("`tune` cannot sweep over `{}`", key.name));
            let example = VARY.with(&format!("{}=FROM..TO", key.name));
            return Err(error.help(format!("give it one value, or write {example}")));
        } else if !reported.properties.texts.is_empty() {
            let error = Diagnostic::error(format!("`tune` does not take {PROP} or {PROPS}"));
            let example = REQUIRE.with("'P=? [F x=3] >= 0.9'");
            return Err(error
                .help(format!("write the property in an aim or a requirement, as in {example}")));
        }
        let mut others = reported.texts();
        // If nothing is asked, the post 1 gives the chance to terminate.
        others.extend((deciding.is_empty() && others.is_empty()).then(|| "1".to_owned()));
        let others = others.into_iter().map(|query| Criterion { query, role: Role::Reported });
        let criteria: Vec<_> = deciding.iter().cloned().chain(others).collect();
        let queries = queries(&criteria);
        Ok(Self { fixed, varied, criteria, queries })
    }

    /// The program with all queries, at the first of the [sample settings](Self::sample_settings) at which it compiles.
    pub fn compile(&self, front_end: &Arc<dyn FrontEnd>) -> Result<Instance, Diagnostics> {
        let queries = Queries { left_out: LeftOut::None, ..self.queries.clone() };
        let mut attempts = self.sample_settings().into_iter().map(|setting| {
            Instance::new(front_end.clone(), self.fixed.with(&setting), queries.clone())
        });
        let first = attempts.next().expect("there are four samples");
        first.or_else(|errors| attempts.find_map(Result::ok).ok_or(errors))
    }

    /// Settings in the middle and at the ends of the ranges. A program may have errors at some
    /// settings, as at a fraction where it needs a whole number, so several are tried.
    pub(super) fn sample_settings(&self) -> [Constants; 4] {
        let values: [fn(&Interval) -> Rational; 4] =
            [Interval::inside, |it| it.inside().round(), |it| it.low.ceil(), |it| it.high.clone()];
        values.map(|value| {
            let within = |Varied { name, range }: &Varied| {
                (name.clone(), value(range).clamp(range.low.clone(), range.high.clone()))
            };
            self.varied.iter().map(within).collect()
        })
    }

    /// The aim and the requirements, which come before the queries that are only reported.
    pub fn deciding(&self) -> &[Criterion] {
        &self.criteria[..self.criteria.partition_point(|it| !matches!(it.role, Role::Reported))]
    }

    pub fn aim(&self) -> Option<Objective> {
        if let Role::Aim(objective) = self.criteria.first()?.role { Some(objective) } else { None }
    }
}

impl Criterion {
    pub fn aim(objective: Objective, query: &str) -> Self {
        Self { query: query.trim().to_owned(), role: Role::Aim(objective) }
    }

    /// Reads a requirement, such as `Pr(sick) <= 0.01` or `success <= 0.05 when rate=0.2`.
    pub fn requirement(text: &str) -> Result<Self, Diagnostics> {
        let plain = text.replace('≤', "<=").replace('≥', ">=");
        let When { query: plain, values } = When::of(&plain);
        let sides = plain.rfind(['<', '>']).map(|at| plain.split_at(at));
        let Some((query, right)) = sides.filter(|(_, right)| !right.contains([')', ']'])) else {
            let error =
                Diagnostic::error(format!("the requirement `{text}` does not end in a limit"));
            let cure = match values {
                Some(_) => "put `when` last, as in \"success <= 0.05 when rate=0.2\"",
                None => "write a query, `<=` or `>=`, and a number, as in \"Pr(sick) <= 0.01\"",
            };
            return Err(error.help(cure).into());
        };
        let comparisons = [Comparison::Le, Comparison::Ge, Comparison::Lt, Comparison::Gt];
        let found =
            comparisons.into_iter().find_map(|it| Some((it, right.strip_prefix(it.symbol())?)));
        let (comparison, limit) = found.expect("it starts with `<` or `>`");
        let world = values.map(|values| format!(" when {values}")).unwrap_or_default();
        let role = Role::Requirement(comparison, number(&REQUIRE.label(), limit)?);
        Ok(Self { query: query.trim().to_owned() + &world, role })
    }

    /// Whether less is better.
    pub fn is_cost(&self) -> bool {
        !matches!(
            self.role,
            Role::Aim(Objective::Max) | Role::Requirement(Comparison::Ge | Comparison::Gt, _)
        )
    }
}

/// The queries of some criteria. They may be only a part of what the user asks.
pub(in crate::tasks) fn queries(criteria: &[Criterion]) -> Queries {
    let queries = criteria.iter().map(|criterion| criterion.query.clone()).collect();
    Queries { queries, left_out: LeftOut::Any, ..Queries::default() }
}
