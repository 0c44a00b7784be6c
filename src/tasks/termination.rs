//! Finds out whether a post leaves out runs that never end.
//!
//! A post counts such a run as 0. That is the meaning of the language, but it makes a risk look too small.

use super::Instance;
use crate::base::budget::Budget;
use crate::base::diagnostic::Diagnostics;
use crate::base::digits::{self, Round};
use crate::base::source::Span;
use crate::engines::scheduler::{Analysis, Options};
use crate::lang::core::faults::endless_runs;
use crate::lang::core::{Located, Program, Quantity, Query, QueryKind, StatementKind, walk};
use crate::mdp::solve::Objective;
use crate::semantics::flow::Flow;

/// The least work for the analysis of termination, which is about half a millisecond.
const LEAST_WORK: u64 = 50_000;
/// The analysis gets as much work as the queries took, up to this amount, or a sixteenth of their work if that is more.
pub(super) const SHORT_WORK: u64 = 500_000;

/// A warning if a post is asked for, and a short analysis proves that some runs never end.
/// `work` is what the queries took; pass [`SHORT_WORK`] if that is not known.
pub(super) fn warning(
    instance: &Instance,
    point: usize,
    objective: Option<Objective>,
    work: u64,
    budget: &Budget,
) -> Diagnostics {
    let work = work.clamp(LEAST_WORK, SHORT_WORK).max(work / 16);
    let program = instance.core();
    let is_asked = program.has_variable_post() && program.free.is_empty();
    let warning = || {
        let place = program.unbounded_statement().filter(|_| is_asked)?.span;
        // The checker may have warned already, from the text alone.
        let warned = program.endless_loop().map_or(place, |endless| endless.span);
        if program.warnings.iter().any(|it| it.span() == Some(warned)) {
            return None;
        }
        // Without an objective, both are answered, and the least value is the misleading one.
        let objective = objective.unwrap_or(Objective::Min);
        let chance = match budget.enforce(|| instance.worlds(point)).ok()? {
            Some(worlds) => worlds.chance_to_end(budget),
            None => chance_to_end(
                budget.enforce(|| instance.core_at(point)).ok()?,
                objective,
                work,
                budget,
            ),
        };
        let missing = Some(1.0 - chance?).filter(|&missing| missing > 1e-12)?;
        let who = match objective {
            _ if !program.has_choose() => "",
            Objective::Min => "under some controller, ",
            Objective::Max => "under every controller, ",
        };
        let chance =
            digits::bound(if missing < 1.0 { missing.next_down() } else { 1.0 }, 2, Round::Down);
        let what = format!("{who}the program never ends with a chance of at least {chance}");
        Some(program.report(endless_runs(&what, place)))
    };
    warning().unwrap_or_default()
}

/// The program without its discounts, which end runs on purpose, and with the chance to end as its query.
pub(super) fn asking_to_end(mut program: Program) -> Program {
    let sources = program.sources.clone();
    walk::replace(program.body_mut(), &mut |statement, block| match statement.kind {
        StatementKind::Discount(_) => {}
        // A discount that is not constant is lowered to a coin and a `diverge`.
        StatementKind::Diverge if !statement.is_written_diverge(&sources) => {}
        _ => block.push(statement),
    });
    let kind = QueryKind::Post(Located { item: Quantity::whole(1), span: Span::default() });
    Program { queries: vec![Query { name: "terminates".to_owned(), kind, given: None }], ..program }
}

/// An upper bound on the chance to end.
fn chance_to_end(
    program: Program,
    objective: Objective,
    work: u64,
    budget: &Budget,
) -> Option<f64> {
    let flow = Flow::new(asking_to_end(program));
    let options = Options { objective: Some(objective), ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.most_work = work;
    analysis.run(&budget.share(2), &|_| {}).ok()?;
    Some(analysis.answers()[0].bounds.upper)
}
