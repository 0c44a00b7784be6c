mod certifier;
mod idle;
mod known;
mod random;

use std::sync::Arc;
use std::time::Duration;

use fearless_simd::Level;
use rand::{Rng, SeedableRng};

use super::compile::Compiler;
use super::model::Model;
use crate::base::budget::Budget;
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{Enclosure, Engine, EngineError, Goal, Options, Task, Turn};
use crate::engines::scheduler::{Analysis, Answer};
use crate::lang::core::Program;
use crate::mdp::solve::Objective;
use crate::semantics::flow::Flow;

/// The bounds of the point-based engine alone, once they are within 1e-6 or it has done the given work. Fails if the
/// certifier rejects a claim.
fn bounds(program: &Program, objective: Objective, work: u64) -> Result<Bounds, Stop<EngineError>> {
    let flow = Flow::new(program.clone());
    let options =
        Options { objective: Some(objective), engine: Engine::Points, ..Options::default() };
    let mut solver = super::start(&Task::new(&flow, &options)).map_err(Stop::inapplicable)?;
    let goals = solver.enclosures().len();
    let wanted: Vec<_> = (0..goals).map(|goal| (goal == 0).then(Precision::default)).collect();
    let known = vec![Enclosure::from(Bounds::ANY); goals];
    let turn = Turn {
        budget: &Budget::default(),
        allowance: work,
        wanted: &wanted,
        known: &known,
        progress: &|_| (),
    };
    while solver.work() < work && !Precision::default().is_met(solver.enclosures()[0].bounds) {
        match solver.round(&turn) {
            Err(Stop::Error(EngineError::Program(error))) => {
                return Err(Stop::program_error(error));
            }
            Err(_) => break,
            Ok(()) => {}
        }
    }
    solver.finish(&turn)?;
    assert_eq!(solver.notes(true), [""; 0]);
    Ok(solver.enclosures()[0].bounds)
}

fn answer(program: &Program, options: Options) -> Answer {
    let flow = Flow::new(program.clone());
    let mut analysis = Analysis::new(&flow, &options);
    // If a cycle is left with a chance that doubles cannot hold, each solve of the unfolding takes seconds.
    analysis.run(&Budget::default().with_timeout(Duration::from_secs(30)), &|_| ()).unwrap();
    analysis.answers().remove(0)
}

fn unfolded(program: &Program, objective: Objective) -> Answer {
    let max_states = Some(400);
    answer(
        program,
        Options {
            objective: Some(objective),
            engine: Engine::Unfold,
            max_states,
            ..Options::default()
        },
    )
}

/// The model of a program, and the rewards that are maximised for its first query.
fn model(program: &Program, objective: Objective) -> (Arc<Model>, Vec<Bounds>) {
    let flow = Flow::new(program.clone());
    let mut compiler = Compiler::new(&flow).unwrap();
    compiler.grow(u64::MAX, &Budget::default()).unwrap();
    let model = Model::new(&compiler.pomdp, &Budget::default()).unwrap();
    let goal = Goal {
        query: 0,
        objective: Some(objective),
        losses: None,
        measure: crate::lang::lower::Measure::Total,
    };
    let rewards = super::solver::rewards(&compiler, &model, goal).unwrap();
    (Arc::new(model), rewards)
}

/// Every instruction set that this machine has, from the best to the portable one.
fn levels() -> Vec<Level> {
    let mut levels = vec![Level::new(), Level::baseline(), Level::fallback()];
    #[cfg(target_arch = "x86_64")]
    levels.extend(Level::new().as_avx2().map(Level::Avx2));
    levels
}

/// A POMDP that may go on for ever, with the reward `r` and the observable `won`. It may have cycles that earn nothing,
/// and traps. With `certain`, steps and observations are functions of the state, so there are finitely many beliefs.
pub(crate) fn random_pomdp(seed: u64, certain: bool) -> String {
    let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
    let states = random.random_range(2..5_u32);
    let by_state = |random: &mut rand_pcg::Pcg64, values: u32, certain: bool| {
        let mut ket = || {
            let (first, second, tenths) = (
                random.random_range(0..values),
                random.random_range(0..values),
                random.random_range(1..10),
            );
            match certain || random.random_bool(0.3) {
                true => format!("|{first}>"),
                false => format!("0.{tenths}|{first}> + 0.{}|{second}>", 10 - tenths),
            }
        };
        (1..states).map(|state| format!("s = {state} ? ({}) : ", ket())).collect::<String>()
            + &format!("({})", ket())
    };
    let discounted = random.random_bool(0.4);
    let options: Vec<_> = (0..random.random_range(2..4))
        .map(|_| {
            let (state, other) = (random.random_range(0..states), random.random_range(0..states));
            let mut text = match random.random_range(0..3) {
                0 => String::new(),
                1 => format!("reward r += Pr(s = {state}) / 3;\n"),
                _ => format!("reward r += 1 + 7 * Pr(s != {state});\n"),
            };
            if random.random_bool(0.7) {
                text += &format!("s = sample({});\n", by_state(&mut random, states, certain));
            }
            if random.random_bool(0.6) {
                text +=
                    &format!("o = sample({});\nobserve o;\n", by_state(&mut random, 2, certain));
            }
            match random.random_range(0..4) {
                0 => text + &format!("won = observe s = {other};\nover = true;\n"),
                1 => text + &format!("won = observe s = {other};\nover = won;\n"),
                _ => text,
            }
        })
        .collect();
    let coin = "coin = sample(bernoulli(0.7));\ngoes = observe coin;\nif (!goes) { diverge; }\n";
    format!(
        "s = sample(0.1|0> + 0.3|1> + 0.6|{}>);\nwon = 0;\nover = 0;\nreward r += 0;\nwhile (!over) {{\nchoose {{\n{}}}\n{}}}\n",
        states - 1,
        options.join("} or {\n"),
        if discounted { coin } else { "" }
    )
}
