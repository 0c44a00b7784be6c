//! The distribution of a value at termination.
//!
//! An unfolding only proposes the values. The chance of each is then an ordinary query.

use std::collections::BTreeSet;

use super::instance::{LeftOut, Queries, variables};
use super::policy::best_policy;
use super::rewrite::policy::Undecided;
use super::simulate::Chooser;
use super::solve::solve;
use super::{Instance, mc, rewrite};
use crate::base::argument::DISTRIBUTION;
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::digits::{self, Round};
use crate::base::number::{Bounds, Exact, Rational, from_relaxed, natural};
use crate::base::stop::Stop;
use crate::engines::scheduler::{Answer, Options};
use crate::engines::unfold::{Extent, Unfolding};
use crate::lang::core::walk::Reads;
use crate::lang::core::{Program, QueryKind};
use crate::semantics::flow::{Flow, Location, eval};

/// The most values that are listed.
const VALUES: usize = 1_000;
/// The most states that are unfolded to find the values, and the most joint values that are read in one belief.
const STATES: usize = 1 << 16;
/// The most states that are unfolded as long as no run has ended.
const LONGEST_RUN: usize = 1 << 22;

/// A policy, and the query that it is for.
type Followed = (Chooser, String);

/// The chance of each result of a value at termination.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Distribution {
    /// The text of the value.
    pub of: String,
    /// The likely results with their chances, numbers in ascending order.
    pub values: Vec<Chance>,
    /// The chance to end with another result, or never to end.
    pub rest: Bounds,
    /// The limit that came before all chances were as precise as was asked.
    pub limit: Option<Limit>,
    /// With `choose` and an objective: the policy that the runs follow, and the query that it is for.
    pub policy: Option<(Chooser, String)>,
    /// Whether the program has `choose`. The bounds hold for all choices that no policy makes.
    pub(crate) has_choose: bool,
    /// An upper bound on the chance to end with a result that is not listed.
    others: f64,
    /// Whether `others` is more than the precision allows.
    lacks_results: bool,
}

/// One result of a [`Distribution`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Chance {
    /// An integer, or the name of a symbol.
    pub value: String,
    /// Bounds on the chance to end with that result.
    pub bounds: Bounds,
    /// The chance itself, if it was found.
    pub exact: Option<Rational>,
}

impl Distribution {
    /// A remark for the user if likely results are missing.
    pub(super) fn note(&self) -> Option<String> {
        let (of, chance) = (&self.of, digits::bound(self.others, 2, Round::Up));
        let cause = match self.limit {
            Some(_) => "a limit ended the search for its results",
            None => "it has too many results to list; group them, as with `x / 10`",
        };
        self.lacks_results.then(|| {
            format!("the distribution of {of} leaves out results with a chance of up to {chance}, as {cause}")
        })
    }

    /// Two results between which the least x lies with Pr(the run ends with at most x) ≥ `level`.
    /// An end is `None` if the bounds do not determine it. Both are `None` if the results are symbols.
    pub fn quantile(&self, level: &Rational) -> (Option<&str>, Option<&str>) {
        let first = |start: f64, end: fn(Bounds) -> f64| {
            let mut sum = Rational::from_float(start).filter(|sum| sum < level)?;
            let reached = self.values.iter().find(|chance| {
                sum += chance
                    .exact
                    .clone()
                    .or(Rational::from_float(end(chance.bounds)))
                    .unwrap_or(natural(1));
                sum >= *level
            });
            reached
                .map(|chance| &chance.value[..])
                .filter(|value| value.parse::<Rational>().is_ok())
        };
        let upper = first(0.0, |bounds| bounds.lower);
        // The results that are not listed might all be less than the listed ones, so their chance counts from the start.
        let lower = first(self.others, |bounds| bounds.upper);
        (lower, upper)
    }
}

/// The distribution of the value `of` at one point.
pub(super) fn distribution(
    instance: &Instance,
    point: usize,
    of: &str,
    options: &Options,
    budget: &Budget,
) -> Result<Distribution, Diagnostics> {
    let ask = |posts| {
        instance.asking(
            instance.settings.at(point),
            Queries { posts, left_out: LeftOut::Any, ..Queries::default() },
        )
    };
    let equals = |value: &String| format!("({of}\n) = {value}");
    let mut stopped = None;
    let values = match ask(vec![format!("Ex({of}\n)")]) {
        Ok(expectation) => {
            // The actual world may have results that the controller does not believe in.
            let world = expectation.worlds(0)?.map(|worlds| worlds.side_by_side());
            let program = world.as_ref().unwrap_or(expectation.core());
            let (values, limit) = likely_values(program, options, &budget.share(2));
            stopped = limit;
            values.iter().map(Rational::to_string).collect()
        }
        // The value may be a symbol, which has no expected value. Then every symbol is a candidate.
        Err(errors) => {
            let fits = |symbol: &&String| ask(vec![format!("Pr({})", equals(symbol))]).is_ok();
            instance.core().symbols.iter().find(fits).ok_or(errors)?;
            instance.core().symbols.iter().take(VALUES).cloned().collect::<Vec<_>>()
        }
    };
    let listed =
        values.iter().map(equals).chain(["false".to_owned()]).collect::<Vec<_>>().join(" || ");
    let posts = values.iter().map(equals).chain([format!("!({listed})"), listed]);
    let posts = posts.map(|post| format!("Pr({post})")).collect();
    let (answers, policy) = match instance.core().has_choose() {
        true => chances_with_choose(instance, point, posts, options, budget)?,
        false => (mc::answers(&ask(posts)?, options, budget)?, None),
    };

    let mut chances = answers.chunks(answers.len() / (values.len() + 2)).map(hull);
    let values = values.into_iter().zip(&mut chances);
    let values = values.map(|(value, (bounds, exact))| Chance { value, bounds, exact });
    let values = values.filter(|chance| chance.bounds.upper > 0.0).collect();
    let [(others, _), (listed, exact)] = [(); 2].map(|()| chances.next().expect("two more posts"));
    let complement =
        |chance: Option<Rational>| Bounds::around(&(natural(1) - chance.unwrap_or_default()));
    let [low, high] = [listed.lower, listed.upper]
        .map(|end| complement(exact.clone().or(Rational::from_float(end))));
    let lacks_results = others.upper > 2.0 * options.precision.tolerance(1.0);
    Ok(Distribution {
        of: of.trim().to_owned(),
        values,
        rest: Bounds { lower: high.lower, upper: low.upper },
        limit: answers.iter().find_map(Answer::limit).or(stopped.filter(|_| lacks_results)),
        lacks_results,
        policy,
        has_choose: instance.core().has_choose(),
        others: others.upper,
    })
}

/// The least and the greatest value of each post, under the best policy for the first query if
/// there is an objective. Optimising each post by itself would mix several controllers.
fn chances_with_choose(
    instance: &Instance,
    point: usize,
    posts: Vec<String>,
    options: &Options,
    budget: &Budget,
) -> Result<(Vec<Answer>, Option<Followed>), Diagnostics> {
    let (mut request, own) = (instance.request_at(point), posts.len());
    request.posts.splice(..0, posts);
    let (mut program, mut policy) = (instance.front_end.lower(&request)?, None);
    let asked = program.queries.split_off(own);
    if let (Some(query), Some(objective)) = (asked.first(), options.objective) {
        let found = best_policy(&program, query, objective, options.clone(), &budget.share(2));
        let (controller, chooser) = found.map_err(|error| program.report(error))?;
        rewrite::policy::follow(&mut program, &controller, Undecided::Open);
        policy = Some((chooser, query.name.clone()));
    }
    let solved = solve(program, &Options { objective: None, ..options.clone() }, budget)?;
    Ok((solved.answers, policy))
}

/// Refuses the distribution of a name that is no variable, before any work is done.
pub(crate) fn check_names(program: &Program, values: &[String]) -> Result<(), Diagnostic> {
    let is_name = |text: &&String| {
        text.starts_with(char::is_alphabetic)
            && text.chars().all(unicode_ident::is_xid_continue)
            && !program.constants.iter().any(|(name, _)| name == *text)
    };
    for name in values.iter().filter(is_name) {
        variables(program, std::slice::from_ref(name)).map_err(|error| {
            error.help(format!("for {DISTRIBUTION}, count rounds or a reward in a variable"))
        })?;
    }
    Ok(())
}

/// The bounds on one probability over its objectives, and its value if that is the same for all.
fn hull(answers: &[Answer]) -> (Bounds, Option<Rational>) {
    let (first, last) = (&answers[0], &answers[answers.len() - 1]);
    let bounds = Bounds { lower: first.bounds.lower.max(0.0), upper: last.bounds.upper.min(1.0) };
    match &first.exact {
        Some(Exact::Finite(value)) if first.exact == last.exact => (bounds, Some(value.clone())),
        _ => (bounds, None),
    }
}

/// The results of the value whose expectation is the program's post, in the likeliest final beliefs,
/// and the limit that ended the search for them.
fn likely_values(
    program: &Program,
    options: &Options,
    budget: &Budget,
) -> (BTreeSet<Rational>, Option<Limit>) {
    let QueryKind::Post(post) = &program.queries[0].kind else { unreachable!("a post was asked") };
    // The query is dropped and only its variables are kept, since the post may be negative.
    let (reads, mut values) = (post.item.reads(), BTreeSet::new());
    let flow = Flow::keeping(Program { queries: Vec::new(), ..program.clone() }, &reads);
    let mut unfolding = Unfolding::new(
        &flow,
        Extent { max_states: options.max_states, max_depth: options.max_depth },
    );
    // Conditioning divides all chances by that of the evidence, so the frontier must be smaller by that factor.
    // The chance of the evidence is estimated by the mass of the frontier just before the first run ends.
    let (has_condition, mut evidence) = (program.has_condition(), 1.0);
    let mut is_enough = |unfolding: &Unfolding<'_>| {
        let (mass, mut states) = (unfolding.frontier_mass(), unfolding.mdp().states());
        if has_condition && states.all(|state| unfolding.location(state) != Location::EXIT) {
            evidence = mass;
        }
        unfolding.is_closed() || mass <= evidence * options.precision.tolerance(1.0) / 4.0
    };
    let has_ended = |unfolding: &Unfolding<'_>| {
        unfolding.mdp().states().any(|state| unfolding.location(state) == Location::EXIT)
    };
    let mut size: usize = if has_condition { 1 } else { 16 };
    let limit = loop {
        match unfolding.grow(size, &budget.share(2)) {
            Err(Stop::Limit(limit)) => break Some(limit),
            // A fault is left for the engines to report.
            Err(_) => break None,
            Ok(()) if is_enough(&unfolding) => break None,
            Ok(()) => size += size.div_ceil(4),
        }
        if size >= STATES && has_ended(&unfolding) {
            break None;
        } else if size >= LONGEST_RUN {
            break Some(Limit::States);
        }
    };

    for state in
        unfolding.mdp().states().filter(|&state| unfolding.location(state) == Location::EXIT)
    {
        let belief = unfolding.belief(state);
        let factors: Vec<_> = belief
            .factors
            .iter()
            .filter(|it| it.variables.iter().any(|it| reads.contains(it)))
            .collect();
        let rows =
            factors.iter().fold(1_usize, |rows, factor| rows.saturating_mul(factor.weights.len()));
        for row in (0..rows.min(STATES)).take_while(|row| row % 1024 > 0 || budget.check().is_ok())
        {
            let valuation = |variable| {
                let mut rest = row;
                let cell = factors.iter().find_map(|factor| {
                    let own = rest % factor.weights.len();
                    rest /= factor.weights.len();
                    let column = factor.variables.binary_search(&variable).ok()?;
                    Some(factor.cells[own * factor.variables.len() + column])
                });
                cell.unwrap_or_else(|| belief.value(variable))
            };
            let value = eval::quantity(&post.item, &mut eval::Certain(valuation)).ok();
            values.extend(value.and_then(|value| from_relaxed(value, budget).ok()));
            if values.len() == VALUES {
                return (values, None);
            }
        }
    }
    // If the search was cut short, the value may be a counter. Folding can bound the chances of results
    // that the unfolding never reached, so as many successors of the greatest result are proposed as well.
    if let (false, Some(last)) = (is_enough(&unfolding), values.last().cloned()) {
        values.extend(
            (1..=values.len().min(VALUES - values.len())).map(|more| &last + natural(more as u64)),
        );
    }
    (values, limit.or(budget.check().err()))
}
