//! The scheduler, on engines that report what a test tells them to.

use super::*;
use crate::base::diagnostic::Diagnostics;
use crate::base::number::{Exact, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{EngineError, Priority, Solver, Turn};
use crate::engines::policy::Guarantee;
use crate::mdp::solve::Objective;
use crate::testing::{checked, fraction};

/// An engine that doubles its work in each round, and whose enclosure is a function of that work.
struct Scripted {
    script: fn(f64) -> Enclosure,
    enclosure: [Enclosure; 1],
    work: u64,
}

impl Solver for Scripted {
    fn round(&mut self, _: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        self.work = (2 * self.work).max(1 << 20);
        self.enclosure = [(self.script)(self.work as f64)];
        Ok(())
    }

    fn enclosures(&self) -> &[Enclosure] {
        &self.enclosure
    }

    fn size(&self) -> usize {
        1
    }

    fn work(&self) -> u64 {
        self.work
    }

    fn priority(&self) -> Priority {
        Priority { head_start: 0, behind: 1.0 / 16.0, ahead: 1.0 }
    }
}

/// The work that each engine got.
fn race(scripts: &[fn(f64) -> Enclosure]) -> Result<Vec<u64>, Diagnostic> {
    let (flow, options) = (Flow::new(checked("skip;", &["1"], &[])), Options::default());
    let mut analysis = Analysis::new(&flow, &options);
    analysis.entrants.extend(scripts.iter().map(|&script| {
        let solver = Scripted { script, enclosure: [Bounds::UNKNOWN.into()], work: 0 };
        Entrant::new(Engine::Fold, Box::new(solver))
    }));
    analysis.take_turns(&mut Vec::new(), &Budget::default(), &|_| ())?;
    Ok(analysis.entrants.iter().map(|it| it.solver.work()).collect())
}

fn around_half(width: f64) -> Enclosure {
    Bounds { lower: 0.5 - width / 2.0, upper: 0.5 + width / 2.0 }.into()
}

#[test]
fn the_engine_that_converges_fastest_gets_most_work_though_it_starts_behind() {
    let slow = |work: f64| around_half(1e-3 * (1e6 / work).powf(0.2));
    let fast = |work: f64| around_half(0.5 * 1e6 / work);
    let (alone, shared) = (race(&[fast]).unwrap()[0], race(&[slow, fast]).unwrap());
    assert_eq!(shared[1], alone);
    assert!(shared[0] <= alone / 8, "{shared:?}");
}

#[test]
fn bounds_that_contradict_each_other_are_an_error() {
    let high = |_| Bounds { lower: 0.6, upper: 0.7 }.into();
    let error = race(&[|_| around_half(0.1), high]).unwrap_err();
    assert!(error.message().contains("contradict"), "{}", error.message());
    assert!(Diagnostics::from(error).is_internal());
    // An exact value does not override the bounds.
    let error = race(&[high, |_| Exact::Finite(fraction("1/3")).into()]).unwrap_err();
    assert!(error.message().contains("contradict"), "{}", error.message());
}

#[test]
fn two_fractions_between_the_same_doubles_contradict_each_other() {
    let mut third = Enclosure::from(Exact::Finite(fraction("1/3")));
    let close = fraction("1/3") + fraction("1/1000000000000000000000000000000");
    third.narrow(Exact::Finite(close).into());
    assert!(third.bounds.lower > third.bounds.upper);
}

fn answer(text: &str, query: &str, objective: Option<Objective>) -> Result<Answer, Diagnostic> {
    let program = query
        .strip_prefix("reward ")
        .map_or_else(|| checked(text, &[query], &[]), |name| checked(text, &[], &[name]));
    let (flow, options) =
        (Flow::new(program), Options { objective, max_states: Some(5000), ..Options::default() });
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ())?;
    Ok(analysis.answers().remove(0))
}

#[track_caller]
fn assert_value(text: &str, query: &str, objective: Option<Objective>, value: &str) {
    let (answer, value) = (answer(text, query, objective).unwrap(), fraction(value));
    let around = Bounds::around(&value);
    assert!(answer.limit().is_none() && Precision::default().is_met(answer.bounds), "{answer:?}");
    assert!(
        answer.bounds.lower <= around.lower && around.upper <= answer.bounds.upper,
        "{answer:?}"
    );
    assert!(answer.exact.is_none_or(|exact| exact == Exact::Finite(value)));
}

#[test]
fn signed_values_are_differences_of_goals() {
    let coin = "while (!done) { x = sample(bernoulli(1/4)); done = observe x; reward r -= 1; reward s += 3 * done - 1; }";
    assert_value(coin, "reward r", None, "-4");
    assert_value(coin, "reward s", None, "-1");
    assert_value("x = sample(uniform(0, 3));", "Ex(x) - 2", None, "-1/2");
    let doors = "choose a { reward r -= 1; } or b { reward r -= 3; } while (1) { discount 1/2; reward r -= 1; }";
    assert_value(doors, "reward r", Some(Objective::Max), "-2");
    assert_value(doors, "reward r", Some(Objective::Min), "-4");
    let waits =
        "while (!done) { choose go { reward r -= 2; done = 1; } or wait { reward r -= 1; } }";
    assert_value(waits, "reward r", Some(Objective::Max), "-2");
    let endless = answer(waits, "reward r", Some(Objective::Min)).unwrap();
    assert_eq!((endless.bounds.upper, endless.status), (f64::NEG_INFINITY, Status::Exact));
}

#[test]
fn the_precision_applies_to_a_quotient_however_rare_the_evidence() {
    // The number of tosses is geometric, so it is as likely to be odd after 60 of them as at the start.
    let tosses = "while (!done) { x = sample(bernoulli(1/2)); done = observe x; n = n + 1; }";
    assert_value(tosses, "Pr(n % 2 = 1 | n > 60)", None, "2/3");
    assert_value(&format!("{tosses} condition(n > 20);"), "n % 2", None, "2/3");
    let underflows =
        "x = sample(bernoulli(1/2)); y = sample(bernoulli(x ? 3e-400 : 1e-400)); condition(y);";
    assert_value(underflows, "Pr(x)", None, "3/4");
}

#[test]
fn impossible_evidence_and_two_infinities_are_errors() {
    let error = |text, query| answer(text, query, None).unwrap_err().message().to_owned();
    assert!(
        error("x = sample(uniform(1, 6)); condition(x * x = 5);", "Ex(x)").contains("impossible")
    );
    assert!(
        error("while (1) { reward r += 1; reward r -= 2; }", "reward r").contains("both infinite")
    );
}

#[test]
fn after_a_limit_a_note_names_the_guard_that_holds_the_gap_open() {
    let text = "x = sample(bernoulli(0.5));
        while (Pr(x) < 0.9) { x = sample(0.95|x> + 0.05|1 - x>); y = sample(bernoulli(x ? 0.7 : 0.35)); observe y; }";
    let flow = Flow::new(checked(text, &["Pr(x)"], &[]));
    let options = Options { engine: Engine::Cells, max_states: Some(300), ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    assert_eq!(analysis.advice(), None);
    analysis.limit = Some(Limit::Time);
    let advice = analysis.advice().unwrap();
    assert!(
        advice.contains("the test on line 2") && advice.contains("`precision` 1e-"),
        "{advice}"
    );
}

#[test]
fn an_amount_that_only_seems_signed_keeps_its_fraction_and_its_policy() {
    // The ranges of `a` and `b` do not show that they are equal.
    let text = "x = sample(uniform(0, 3)); a = observe x; b = a;
        while (!over) { choose low { reward r += a - b; } or high { reward r += a - b + Pr(x = 3); over = 1; } }";
    let flow = Flow::new(checked(text, &[], &["r"]));
    assert!(flow.program.queries.len() > 1, "the reward is split");
    for engine in [Engine::Auto, Engine::Fold] {
        let options = Options { objective: Some(Objective::Max), engine, ..Options::default() };
        let mut analysis = Analysis::new(&flow, &options);
        analysis.for_policy = true;
        analysis.run(&Budget::default(), &|_| ()).unwrap();
        assert_eq!(analysis.answers()[0].exact, Some(Exact::Finite(fraction("1/4"))));
        let policy = analysis.policy(&Budget::default());
        assert!(policy.guarantee == Guarantee::Optimal && policy.controller.is_complete());
    }
}

#[test]
fn an_engine_that_is_dropped_for_its_memory_leaves_its_policy() {
    let text = include_str!("../../../examples/tiger_choice.pblimp");
    let flow = Flow::new(checked(text, &[], &["payoff"]));
    for engine in [Engine::Fold, Engine::Points] {
        let options = Options { objective: Some(Objective::Max), engine, ..Options::default() };
        let mut analysis = Analysis::new(&flow, &options);
        (analysis.for_policy, analysis.most_work) = (true, 1_000_000);
        analysis.run(&Budget::default(), &|_| ()).unwrap();
        while !analysis.entrants.is_empty() {
            analysis.drop_engine(0, &Budget::default());
        }
        let lower = analysis.answers()[0].bounds.lower;
        // The published value is 2019.37, and listening for ever earns only 1980.
        assert!(lower > 2000.0, "{lower}");
        if let Guarantee::Bound(bound) = analysis.policy(&Budget::default()).guarantee {
            assert!(bound >= lower * (1.0 - 1e-6), "{bound} is below {lower}");
        }
    }
}

/// The options of this model differ by less than its bounds are wide. The expected value is Storm's, in
/// doubles.
#[test]
fn near_ties_in_a_large_cycle_leave_the_fraction_cheap() {
    let text = include_str!("../../../benchmarks/problems/ice.pblimp");
    let flow = Flow::new(checked(text, &[], &["seconds"]));
    let options = Options { objective: Some(Objective::Min), ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    let answer = analysis.answers().remove(0);
    assert_eq!(answer.status, Status::Exact);
    approx::assert_relative_eq!(answer.bounds.lower, 154.0572, max_relative = 1e-5);
}

/// Unfolding meets the precision of the minimum at once, and folding must still come back to it.
#[test]
fn both_optima_of_a_small_endless_game_are_exact() {
    let text = include_str!("../../../examples/tiger_choice.pblimp");
    let (flow, options) = (Flow::new(checked(text, &[], &["payoff"])), Options::default());
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    let statuses: Vec<_> = analysis.answers().iter().map(|it| it.status).collect();
    assert_eq!(statuses, [Status::Exact; 2]);
}

/// Runs the example `inspect`, whose beliefs grow fourfold each day.
fn inspect<T>(days: u32, most_work: u64, read: impl FnOnce(Analysis<'_>) -> T) -> T {
    let text = include_str!("../../../examples/inspect.pblimp");
    let text = text.replace("const days = 8", &format!("const days = {days}"));
    let flow = Flow::new(checked(&text, &[], &["output"]));
    let options = Options { objective: Some(Objective::Max), ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.most_work = most_work;
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    read(analysis)
}

#[test]
fn a_tree_that_is_too_large_does_not_hold_up_the_answer() {
    let (status, work) = inspect(16, 400_000_000, |it| (it.answers()[0].status, it.work()));
    assert!(status == Status::WithinPrecision && work < 200_000_000, "{status:?} {work}");
}

#[test]
fn a_tree_that_will_close_keeps_the_work_and_a_limit_says_so() {
    inspect(12, 3_000_000, |mut analysis| {
        assert_eq!(analysis.task.forecast.closes(), Some(true));
        assert!(analysis.entrants[0].solver.work() > analysis.work() * 9 / 10);
        analysis.limit = Some(Limit::Time);
        let advice = analysis.advice().unwrap();
        assert!(advice.ends_with("times the work should list them all"), "{advice}");
        analysis.task.forecast.revise(1, None, &Budget::default().with_memory(1));
        assert_eq!(analysis.task.forecast.closes(), Some(false));
        assert!(analysis.advice().unwrap().ends_with("with a higher `max_memory`"));
    });
}
