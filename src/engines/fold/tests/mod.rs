mod certifier;
mod controllers;
mod known;
pub(crate) mod random;

use super::*;
use crate::base::budget::{Budget, Limit};
use crate::base::number::{Bounds, Exact, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{Engine, EngineError, Options, Solver, Start, Task, Turn};
use crate::mdp::solve::{Method, Objective};
use crate::semantics::flow::Flow;
use crate::testing::checked;

/// The paper's example, with its threshold left to fill in.
fn treatment(threshold: &str) -> String {
    format!(
        "sick = sample(bernoulli(0.9));
         while (Pr(sick) > {threshold}) {{
             sick = sample(0.75|sick> + 0.25|0>);
             reward doses += 1;
             test = sample(0.95|sick> + 0.05|1 - sick>);
             observe test;
         }}"
    )
}

/// A query is a post, or `reward NAME`. It is not split, so it is the one goal even if it may be negative.
pub(crate) fn flow(text: &str, query: &str) -> Flow {
    let program = match query.strip_prefix("reward ") {
        Some(name) => checked(text, &[], &[name]),
        None => checked(text, &[query], &[]),
    };
    Flow::keeping(program, &[])
}

/// Folds until the one query is answered, and gives the reason if that ends otherwise.
fn fold<'f>(
    flow: &'f Flow,
    objective: Objective,
    options: Options,
) -> (Box<dyn Solver + 'f>, Option<Stop<EngineError>>) {
    let options = Box::leak(Box::new(Options { objective: Some(objective), ..options }));
    run(start, &Task::new(flow, options))
}

/// Runs one engine until the one goal is met or the engine stops.
pub(crate) fn run<'f>(
    start: Start,
    task: &Task<'f>,
) -> (Box<dyn Solver + 'f>, Option<Stop<EngineError>>) {
    let (mut solver, options) = (start(task).unwrap(), task.options);
    let (budget, wanted) = (&Budget::default(), &[Some(options.precision)]);
    let turn = Turn {
        budget,
        allowance: u64::MAX,
        wanted,
        known: &[Bounds::UNKNOWN.into()],
        progress: &|_| (),
    };
    while !solver.enclosures()[0].meets(options.precision, options.exact) {
        if let Err(stop) = solver.round(&turn) {
            return (solver, Some(stop));
        }
    }
    (solver, None)
}

fn exactly(nodes: usize) -> Options {
    Options { exact: true, engine: Engine::Fold, max_states: Some(nodes), ..Options::default() }
}

fn within(epsilon: f64, nodes: usize) -> Options {
    Options { precision: Precision::Absolute(epsilon), exact: false, ..exactly(nodes) }
}
