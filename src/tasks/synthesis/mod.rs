//! Synthesis: one controller that is best for an aim and meets requirements, perhaps of a limited size; or the whole
//! trade-off between two aims. `docs/internals/synthesis.md` has the methods and why their bounds hold.

mod columns;
mod mixture;
mod nodes;
mod optimum;
pub(crate) mod pareto;
mod problem;
#[cfg(test)]
mod tests;

use std::time::Duration;

use dashu_ratio::RBig;

use super::Instance;
use super::instance::{LeftOut, Queries};
use super::mc::{Checking, Details, Point};
use super::policy::{FINISHING, FoundPolicy};
use super::tune::problem::{self as criteria, Criterion, Role};
use super::tune::{Optimality, unknown};
use crate::base::argument::{MAX, MAXIMISE, MIN, MINIMISE, NODES, PARETO, REQUIRE};
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::fuel::Fuel;
use crate::engines::policy::{Guarantee, Policy};
use crate::engines::scheduler::{Answer, Options, Status};
use crate::import::policy::schema::Requirement;
use crate::semantics::minimise::minimal;
use columns::Columns;
use mixture::Evaluated;
use optimum::Best;
use pareto::Pareto;
use problem::{Optimum, Problem, Weight};

/// What one controller is asked to achieve. The default asks for nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Specification {
    /// The aims, and then the requirements. Their queries are the first of the instance.
    pub criteria: Vec<Criterion>,
    pub pareto: bool,
    pub nodes: Option<usize>,
}

/// What the search for one controller has shown.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Synthesis {
    /// Whether a controller meets the requirements, and whether the one that was found is the best.
    pub verdict: Optimality,
    /// The number of nodes of that controller. It is 0 if there is none, or if the program leaves nothing to choose.
    pub nodes: usize,
    /// The number of controllers that its coin picks between, or 1 if it tosses none.
    pub mixed: usize,
    /// With a limit on its nodes, the value of the aim under that controller.
    pub attained: Option<Answer>,
    /// For each requirement, an estimate of how much the aim improves for each unit by which its limit is relaxed.
    pub prices: Vec<f64>,
    /// The trade-off between two aims, if that was asked for.
    pub pareto: Option<Pareto>,
    /// The limit that ended the search.
    pub limit: Option<Limit>,
    /// Whether the bounds on the optimum, and a proof that there is none, are only about controllers whose averages converge.
    pub assumes_convergence: bool,
    /// Whether the program, or the policy that it follows, left nothing to choose.
    pub(crate) is_given: bool,
    pub(crate) criteria: Vec<Criterion>,
}

/// The outcome of the search, before the other queries are answered.
struct Found {
    synthesis: Synthesis,
    /// One for each criterion. Without a controller, only the aims have bounds.
    answers: Vec<Answer>,
    policy: Option<Policy>,
}

impl Specification {
    pub fn is_empty(&self) -> bool {
        self.criteria.is_empty() && !self.pareto && self.nodes.is_none()
    }

    fn aims(&self) -> usize {
        self.criteria.iter().filter(|it| matches!(it.role, Role::Aim(_))).count()
    }

    /// Fails if the parts of the specification do not go together, or do not suit the program.
    pub fn check(&self, instance: &Instance) -> Result<(), Diagnostic> {
        let (cause, cure) = if self.pareto && self.aims() != 2 {
            (format!("{PARETO} needs two aims"), format!("give each with {MINIMISE} or {MAXIMISE}"))
        } else if !self.pareto && self.aims() > 1 {
            let cure = format!(
                "bound all but one with {REQUIRE}, or ask for the trade-off between two with {PARETO}"
            );
            ("no one controller need be best for several aims".to_owned(), cure)
        } else if self.pareto && self.nodes.is_some() {
            let cure = format!("pick a point of the trade-off, and ask for it with {REQUIRE}");
            (format!("{NODES} cannot be used with {PARETO}"), cure)
        } else if self.pareto && instance.core().queries.len() > self.criteria.len() {
            let cure = format!("pick a point of the trade-off, and ask for it with {REQUIRE}");
            ("each point of a trade-off has its own value of a further query".to_owned(), cure)
        } else if self.pareto && instance.settings.is_sweep() {
            (
                format!("{PARETO} cannot be used with a sweep"),
                "give each constant one value".to_owned(),
            )
        } else if !self.is_empty() && !instance.core().properties.is_empty() {
            let cure = format!("write it as a query, as in {}", MAXIMISE.with("\"ever(x = 3)\""));
            ("a property has a controller of its own, and cannot be asked together with an aim, a requirement or a size".to_owned(), cure)
        } else if self.nodes == Some(0) {
            (
                "a controller has at least one node".to_owned(),
                format!("give {NODES} a number from 1 up"),
            )
        } else if (self.pareto || self.nodes.is_some()) && !instance.core().has_choose() {
            let argument = if self.pareto { PARETO } else { NODES };
            let cure =
                "leave a decision open with `choose`; to compare settings of constants, run `tune`";
            (format!("{argument} cannot be used here: there is nothing to choose"), cure.to_owned())
        } else {
            return Ok(());
        };
        Err(Diagnostic::error(cause).help(cure))
    }

    /// The criteria. A limit on nodes alone is for the one query of the instance, under the objective of the options.
    fn criteria(
        &self,
        instance: &Instance,
        options: &Options,
    ) -> Result<Vec<Criterion>, Diagnostic> {
        match (&instance.core().queries[..], options.objective) {
            _ if !self.criteria.is_empty() => Ok(self.criteria.clone()),
            ([only], Some(objective)) => {
                let query = if only.name == "terminates" && instance.queries.is_empty() {
                    "1"
                } else {
                    &only.name
                };
                Ok(vec![Criterion { query: query.to_owned(), role: Role::Aim(objective) }])
            }
            _ => {
                Err(Diagnostic::error(format!("{NODES} needs to know what the controller is for"))
                    .help(format!(
                        "give {MINIMISE} or {MAXIMISE}, or one query with {MIN} or {MAX}"
                    )))
            }
        }
    }
}

impl Checking<'_> {
    /// The point with this index, and the controller that its answers are about.
    pub(super) fn synthesise(
        &self,
        index: usize,
        budget: &Budget,
    ) -> Result<(Point, Option<FoundPolicy>), Diagnostics> {
        let Self { instance, details, options } = *self;
        let (specification, settings) = (&details.specification, instance.settings.at(index));
        let criteria = specification.criteria(instance, options)?;
        let plain = Details { specification: Specification::default(), ..details.clone() };
        if !instance.core().has_choose() {
            return Ok((
                Checking { details: &plain, ..*self }.judged(criteria, index, budget)?,
                None,
            ));
        }
        let deciding =
            budget.enforce(|| instance.asking(settings.clone(), criteria::queries(&criteria)))?;
        let problem = budget.enforce(|| Problem::new(&deciding, &criteria))?;
        let others = instance.queries.queries.get(criteria.len()..).unwrap_or_default().to_vec();
        let has_more = !others.is_empty() || details.parts() > 0;
        let reserved = |left: Duration| if has_more { left / 3 } else { FINISHING.min(left / 10) };
        let time = budget.remaining().map_or(Duration::MAX, |left| left - reserved(left));
        let Found { synthesis, answers, policy } =
            search(&problem, specification, options, &budget.clone().with_timeout(time))?;

        let mut point = Point::new(deciding.core().constants.clone(), Ok(answers));
        point.notes.extend(deciding.core().rounding_note());
        let found = policy.map(|policy| {
            let mut found =
                FoundPolicy::new(policy, problem.flow.clone(), &deciding, requirements(&criteria));
            found.assumes_random = criteria.len() > 1
                || !found.requirements.is_empty()
                || synthesis.attained.is_some();
            found
        });
        if let Some(found) = found.as_ref().filter(|_| has_more) {
            // The other queries follow the very document that would be saved.
            let is_explained = details.explained_runs > 0;
            let asked = if is_explained { instance.queries.queries.clone() } else { others };
            let queries = Queries { queries: asked, left_out: LeftOut::Any, ..Queries::default() };
            let policy = found.saved();
            let options = &Options { objective: None, ..options.clone() };
            let following =
                budget.try_enforce(|| deciding.following(policy)?.asking(settings, queries));
            let under = following
                .map(|it| Checking { instance: &it?, details: &plain, options }.point(0, budget));
            let limit = under.as_ref().err().copied();
            match under {
                Ok(Ok(under)) => {
                    let repeated =
                        under.answers().len() + criteria.len() - instance.core().queries.len();
                    point = under.after(point.answers(), repeated);
                }
                Ok(Err(errors)) if errors.is_internal() => return Err(errors),
                // A query may have no value under the controller that was found, which must not be lost for that.
                failure => {
                    let cause =
                        failure.ok().and_then(Result::err).map(|it| it.summaries().swap_remove(0));
                    point.notes.extend(cause.map(|it| {
                        format!("the other queries have no answers under this controller: {it}")
                    }));
                    let status = limit.map_or(Status::Unknown, Status::LimitReached);
                    let names = instance.query_names().split_off(criteria.len());
                    let open = names
                        .iter()
                        .map(|name| Answer { status, ..Answer::stopped(name, Limit::Time) });
                    point.outcome = Ok(point.answers().iter().cloned().chain(open).collect());
                }
            }
        }
        point.synthesis =
            Some(Synthesis { assumes_convergence: problem.assumes_convergence(), ..synthesis });
        Ok((point, found))
    }

    /// The point of a program that is its own controller, with the verdict on its requirements.
    fn judged(
        &self,
        criteria: Vec<Criterion>,
        index: usize,
        budget: &Budget,
    ) -> Result<Point, Diagnostics> {
        let decide = |point: &Point| {
            Vec::from_iter(
                criteria.iter().zip(point.answers()).map(|(it, answer)| it.is_met(answer)),
            )
        };
        let mut point = self.point(index, budget)?;
        let verdicts = decide(&point);
        if verdicts.contains(&None) && !verdicts.contains(&Some(false)) && budget.check().is_ok() {
            let options = &Options { exact: true, ..self.options.clone() };
            let exact = Checking { options, ..*self }.point(index, budget)?;
            if !decide(&exact).contains(&None) {
                point = exact;
            }
        }
        let verdict = match decide(&point) {
            verdicts if verdicts.contains(&Some(false)) => Optimality::NoneExists,
            verdicts if verdicts.contains(&None) => Optimality::NoneFound,
            _ => Optimality::Feasible,
        };
        let limit = budget.check().err().filter(|_| verdict == Optimality::NoneFound);
        point.synthesis =
            Some(Synthesis { limit, is_given: true, ..Synthesis::new(verdict, &criteria) });
        Ok(point)
    }
}

impl Answer {
    /// The answer of a query that a limit has kept from being solved.
    pub(super) fn stopped(query: &str, limit: Limit) -> Self {
        let criterion = Criterion { query: query.to_owned(), role: Role::Reported };
        Self { status: Status::LimitReached(limit), ..unknown(&criterion) }
    }
}

impl Synthesis {
    pub(super) fn new(verdict: Optimality, criteria: &[Criterion]) -> Self {
        let (attained, prices, pareto, limit) = Default::default();
        Self {
            verdict,
            nodes: 0,
            mixed: 1,
            attained,
            prices,
            pareto,
            limit,
            assumes_convergence: false,
            is_given: false,
            criteria: criteria.to_vec(),
        }
    }
}

fn search(
    problem: &Problem<'_>,
    specification: &Specification,
    options: &Options,
    budget: &Budget,
) -> Result<Found, Diagnostics> {
    let first = &budget.share(if specification.nodes.is_some() { 2 } else { 1 });
    let mut found = match problem.criteria {
        _ if specification.pareto => return trade_off(problem, options, budget),
        [Criterion { role: Role::Aim(_), .. }] => unconstrained(problem, options, first)?,
        _ => constrained(problem, options, first)?,
    };
    if let Some(most) = specification.nodes {
        found = shrink(problem, found, most, options, budget)?;
    }
    found.synthesis.nodes = found.policy.as_ref().map_or(0, |it| it.controller.nodes.len());
    Ok(found)
}

/// The requirements, as a policy records them.
fn requirements(criteria: &[Criterion]) -> Vec<Requirement> {
    let recorded = criteria.iter().filter_map(|Criterion { query, role }| {
        let Role::Requirement(comparison, limit) = role else { return None };
        Some(Requirement {
            query: query.clone(),
            comparison: comparison.symbol().to_owned(),
            limit: limit.clone(),
        })
    });
    recorded.collect()
}

fn verdict_on(aim: &Answer) -> Optimality {
    if aim.limit().is_none() { Optimality::ProvedBest } else { Optimality::BestFound }
}

fn unconstrained(
    problem: &Problem<'_>,
    options: &Options,
    budget: &Budget,
) -> Result<Found, Diagnostics> {
    let time = budget.remaining().map_or(Duration::MAX, |left| left - FINISHING.min(left / 6));
    let weight = Weight { cost: RBig::ONE, miss: RBig::ZERO };
    let Optimum { policy, answer, .. } =
        problem.optimise(&[weight], options, [&budget.clone().with_timeout(time), budget])?;
    let synthesis = Synthesis::new(verdict_on(&answer), problem.criteria);
    let answer = Answer { query: problem.criteria[0].query.clone(), ..answer };
    Ok(Found { synthesis, answers: vec![answer], policy: Some(policy) })
}

fn constrained(
    problem: &Problem<'_>,
    options: &Options,
    budget: &Budget,
) -> Result<Found, Diagnostics> {
    let mut columns = Columns::new(problem, options);
    let Best { mixture, aim, prices } = columns.optimise(options, budget)?;
    let Some(mixture) = mixture else {
        let synthesis = without_controller(&columns);
        return Ok(Found {
            synthesis,
            answers: Vec::from_iter(aim.filter(|_| !columns.is_infeasible)),
            policy: None,
        });
    };
    let mut controller = mixture.controller(&columns.controllers);
    controller.nodes =
        minimal(&controller.nodes, &mut Fuel::unlimited(budget)).unwrap_or(controller.nodes);
    let guarantee = match aim.as_ref().and_then(|aim| aim.exact.as_ref()) {
        Some(_) => Guarantee::Optimal,
        None => attained(&problem.criteria[0], &mixture.answers[0]),
    };
    let verdict = aim.as_ref().map_or(Optimality::Feasible, verdict_on);
    let prices = if aim.is_some() { prices } else { Vec::new() };
    let synthesis = Synthesis {
        mixed: mixture.parts.len(),
        prices,
        ..Synthesis::new(verdict, problem.criteria)
    };
    let answers = aim.into_iter().chain(mixture.answers.into_iter().skip(columns.aims())).collect();
    Ok(Found { synthesis, answers, policy: Some(Policy { controller, guarantee }) })
}

/// What a controller is proved to attain, if this is its value.
fn attained(criterion: &Criterion, value: &Answer) -> Guarantee {
    Guarantee::Bound(criterion.favourable().inner(value.bounds))
}

fn without_controller(columns: &Columns<'_>) -> Synthesis {
    match columns.is_infeasible {
        true => Synthesis::new(Optimality::NoneExists, columns.problem.criteria),
        false => Synthesis {
            limit: columns.limit,
            ..Synthesis::new(Optimality::NoneFound, columns.problem.criteria)
        },
    }
}

fn trade_off(
    problem: &Problem<'_>,
    options: &Options,
    budget: &Budget,
) -> Result<Found, Diagnostics> {
    let mut columns = Columns::new(problem, options);
    let (pareto, mut answers) = columns.pareto(options, budget)?;
    let mut synthesis = without_controller(&columns);
    if !pareto.achieved.is_empty() {
        synthesis.verdict =
            if pareto.limit.is_none() { Optimality::ProvedBest } else { Optimality::BestFound };
    }
    answers.retain(|_| !columns.is_infeasible);
    Ok(Found {
        synthesis: Synthesis { limit: pareto.limit, pareto: Some(pareto), ..synthesis },
        answers,
        policy: None,
    })
}

/// Replaces a controller that has more than `most` nodes by the best small one that is found.
fn shrink(
    problem: &Problem<'_>,
    found: Found,
    most: usize,
    options: &Options,
    budget: &Budget,
) -> Result<Found, Diagnostics> {
    let Some(large) =
        found.policy.as_ref().map(|it| &it.controller).filter(|it| it.nodes.len() > most)
    else {
        return Ok(found);
    };
    let (first, aims) =
        (&problem.criteria[0], usize::from(matches!(problem.criteria[0].role, Role::Aim(_))));
    let least = if aims > 0 { first.cost(found.answers[0].bounds).lower } else { 0.0 };
    let enough =
        if least.is_finite() { least + options.precision.tolerance(least.abs()) } else { least };
    let small = nodes::small_controller(problem, large, (most, enough), options, budget)?;
    let (limit, mut answers) = (budget.check().err(), found.answers[..aims].to_vec());
    let Some(Evaluated { controller, answers: values }) = small else {
        let synthesis =
            Synthesis { limit, ..Synthesis::new(Optimality::NoneFound, problem.criteria) };
        return Ok(Found { synthesis, answers, policy: None });
    };
    let verdict = match first.cost(values[0].bounds).upper {
        _ if aims == 0 => Optimality::Feasible,
        cost if cost <= enough => Optimality::ProvedBest,
        _ => Optimality::BestFound,
    };
    answers.extend_from_slice(&values[aims..]);
    let value = (aims > 0).then(|| values[0].clone());
    let synthesis =
        Synthesis { attained: value, limit, ..Synthesis::new(verdict, problem.criteria) };
    Ok(Found {
        synthesis,
        answers,
        policy: Some(Policy { controller, guarantee: attained(first, &values[0]) }),
    })
}
