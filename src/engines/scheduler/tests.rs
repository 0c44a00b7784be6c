//! The scheduler, on engines that report what a test tells them to.

use super::*;
use crate::base::diagnostic::Diagnostics;
use crate::base::number::{Exact, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{EngineError, Outlook, Solver, Turn};
use crate::engines::policy::Guarantee;
use crate::mdp::solve::Objective;
use crate::testing::{checked, fraction};

/// An engine that can pause anywhere, and whose enclosure is a function of its work.
struct Scripted {
    script: fn(f64) -> Enclosure,
    outlook: Outlook,
    /// The limit that the engine meets in its first round.
    limit: Option<Limit>,
    /// The bounds that it has not checked yet.
    unchecked: Option<Bounds>,
    enclosure: [Enclosure; 1],
    work: u64,
}

fn scripted(script: fn(f64) -> Enclosure) -> Scripted {
    let enclosure = [Bounds::UNKNOWN.into()];
    Scripted { script, outlook: Outlook::Narrows, limit: None, unchecked: None, enclosure, work: 0 }
}

impl Solver for Scripted {
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        self.work += turn.allowance.min(self.work / 8).max(1 << 20);
        self.enclosure = [(self.script)(self.work as f64)];
        self.limit.map_or(Ok(()), |limit| Err(limit.into()))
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

    fn next_round(&self) -> u64 {
        self.work / 8
    }

    fn outlook(&self) -> Outlook {
        self.outlook
    }

    fn unchecked(&self, _: usize) -> Option<Bounds> {
        self.unchecked
    }

    fn obstacle(&self) -> Option<String> {
        Some("it is scripted".to_owned())
    }
}

/// Runs the engines for at most 10^13 units of work. The first stands in for the unfolding.
fn with_race<T>(
    engines: Vec<Scripted>,
    read: impl FnOnce(Analysis<'_>) -> T,
) -> Result<T, Diagnostic> {
    let (flow, options) = (Flow::new(checked("skip;", &["1"], &[])), Options::default());
    let mut analysis = Analysis::new(&flow, &options);
    analysis.most_work = 10_000_000_000_000;
    let entrants = ENGINES.iter().zip(engines);
    analysis.entrants.extend(entrants.map(|(it, solver)| Entrant::new(it, Box::new(solver))));
    analysis.limit = analysis.take_turns(&mut Vec::new(), &Budget::default(), &|_| ())?;
    Ok(read(analysis))
}

/// The work that each engine got.
fn works(engines: Vec<Scripted>) -> Result<Vec<f64>, Diagnostic> {
    with_race(engines, |it| it.entrants.iter().map(|it| it.solver.work() as f64).collect())
}

fn race(scripts: &[fn(f64) -> Enclosure]) -> Result<Vec<f64>, Diagnostic> {
    works(scripts.iter().copied().map(scripted).collect())
}

fn around_half(width: f64) -> Enclosure {
    Bounds { lower: 0.5 - width / 2.0, upper: 0.5 + width / 2.0 }.into()
}

fn slow(work: f64) -> Enclosure {
    around_half(1e-3 * (1e6 / work).powf(0.2))
}

/// It meets the precision at a work of 5e11.
fn fast(work: f64) -> Enclosure {
    around_half(0.5 * 1e6 / work)
}

/// It shows no progress until it is exact, at a work of 1e9.
fn jumping(work: f64) -> Enclosure {
    around_half(if work < 1e9 { 1.0 } else { 0.0 })
}

#[test]
fn the_engine_that_converges_fastest_gets_most_work_though_it_starts_behind() {
    let work = race(&[slow, fast]).unwrap();
    assert!((1.0 / 20.0..1.0 / 12.0).contains(&(work[0] / work[1])), "{work:?}");
}

#[test]
fn an_engine_that_is_setting_up_or_may_close_keeps_a_full_share() {
    let setting_up = |work| if work < 1e9 { Bounds::UNKNOWN.into() } else { jumping(work) };
    for (engine, most) in [
        (scripted(setting_up), 1.2e9),
        (Scripted { outlook: Outlook::MayClose, ..scripted(jumping) }, 1.2e9),
        (Scripted { outlook: Outlook::ClosesAt(1_000_000_000), ..scripted(jumping) }, 0.6e9),
        // With no sign of its jump, it has the least share.
        (scripted(jumping), 20e9),
    ] {
        let work = works(vec![engine, scripted(fast)]).unwrap();
        assert!(work[0] >= 1e9 && work[1] <= most, "{work:?}");
    }
}

/// The second engine proves at a work of 1e9 what it has claimed from the start.
#[test]
fn bounds_that_are_not_checked_yet_show_that_another_engine_is_behind() {
    let late = |work| if work < 1e9 { Bounds::UNKNOWN.into() } else { around_half(1e-7) };
    let claiming = Scripted { unchecked: Some(around_half(1e-7).bounds), ..scripted(late) };
    let converging = || scripted(|work| around_half(1e3 / work.sqrt()));
    let [unwarned, warned] =
        [scripted(late), claiming].map(|it| works(vec![converging(), it]).unwrap()[0]);
    assert!(unwarned > 0.7e9 && warned < 0.3e9, "{unwarned} {warned}");
}

/// The exponential gap meets the precision at a work of 1e9 · ln(1e6) = 1.4e10. At a work of 1e9 it is 700 times that of
/// `fast`, and falls no faster.
#[test]
fn an_engine_whose_gap_falls_exponentially_is_not_kept_waiting() {
    let work = race(&[|work| around_half((-work / 1e9).exp()), fast]).unwrap();
    assert!(work[0] + work[1] < 3.0 * 1.4e10, "{work:?}");
}

/// After n misses the token is on one of the cells from n to 199, so each belief has a support of its own. Compiling the
/// step for it evaluates each of these states, which costs far more than the word that stores its weight.
#[test]
fn compiling_for_new_supports_counts_as_work() {
    let text = "x = sample(uniform(0, 199));
        while (!found) { x = sample(|(x + 1) % 1000>); found = observe (x = 200); }";
    let flow = Flow::new(checked(text, &["1"], &[]));
    let options = Options { engine: Engine::Unfold, ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    assert!(analysis.work() > 20 * (1..=200).sum::<u64>(), "{}", analysis.work());
}

#[test]
fn engines_that_give_one_bound_each_share_the_work() {
    let lower = |work: f64| Bounds { lower: 0.5 - 1e4 / work, upper: f64::INFINITY }.into();
    let upper = |work: f64| Bounds { lower: 0.0, upper: 0.5 + 1e4 / work }.into();
    let work = race(&[lower, upper]).unwrap();
    // The best split is the even one, with 2e10 each.
    assert!(work[0] + work[1] < 1.2 * 4e10, "{work:?}");
    // An engine whose bound has arrived gives way to the other, which needs 1e10.
    let work = race(&[|_| Bounds { lower: 0.5, upper: f64::INFINITY }.into(), upper]).unwrap();
    assert!(work[0] + work[1] < 1.2 * 1e10, "{work:?}");
}

#[test]
fn the_others_go_on_when_one_engine_runs_out_of_time_or_memory_and_a_note_says_so() {
    for (limit, flag) in [(Limit::Time, "`timeout`"), (Limit::Memory, "`max_memory`")] {
        let stopping = Scripted { limit: Some(limit), ..scripted(jumping) };
        with_race(vec![stopping, scripted(fast)], |analysis| {
            assert_eq!(analysis.answers()[0].status, Status::WithinPrecision);
            let notes = analysis.limits_of_engines();
            assert!(
                notes[0].contains("unfolding had to stop") && notes[0].contains(flag),
                "{notes:?}"
            );
        })
        .unwrap();
    }
}

#[test]
fn the_note_on_a_gap_says_what_was_measured() {
    let advice = |engines| {
        let read = |mut analysis: Analysis<'_>| {
            analysis.limit = Some(Limit::Time);
            analysis.advice().unwrap()
        };
        with_race(engines, read).unwrap()
    };
    // At the end the gap is 0.04, and 14 times the work would close it.
    let steep = scripted(|work| around_half((0.04 * (1e13 / work).powi(4)).min(1.0)));
    assert!(advice(vec![steep]).contains("up to 100 times the work would close it"));
    assert!(advice(vec![scripted(slow)]).contains("still narrowing, but slowly"));
    let stalled = || scripted(|_| around_half(0.5));
    assert!(advice(vec![stalled()]).contains("hardly narrowed"));
    let silent = scripted(|_| Bounds::UNKNOWN.into());
    assert!(advice(vec![stalled(), silent]).contains("had given no bounds yet"));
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
        for index in 0..analysis.entrants.len() {
            analysis.drop_engine(index, &Budget::default());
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
fn bounds_on_a_goal_that_needs_no_work_give_no_lead() {
    let idle = Entrant::new(FALLBACK, Box::new(scripted(fast)));
    let mut entrants = [idle, Entrant::new(&ENGINES[1], Box::new(scripted(fast)))];
    entrants[0].record(vec![0.0, 0.5]);
    entrants[1].record(vec![0.5, 0.0]);
    let shares = schedule::shares(&entrants.each_ref(), &[Some(1e-6), None]);
    assert_eq!(shares, Some(vec![1.0, 1.0]));
}

#[test]
fn a_tree_that_is_too_large_does_not_hold_up_the_answer() {
    let (status, work) = inspect(16, 400_000_000, |it| (it.answers()[0].status, it.work()));
    assert!(status == Status::WithinPrecision && work < 200_000_000, "{status:?} {work}");
}

#[test]
fn a_limit_says_how_much_work_would_close_a_tree() {
    let text = include_str!("../../../examples/inspect.pblimp").replace("days = 8", "days = 11");
    let flow = Flow::new(checked(&text, &[], &["output"]));
    let options = Options { objective: Some(Objective::Max), exact: true, ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.most_work = 3_000_000;
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    analysis.limit = Some(Limit::Time);
    // Of its 932,072 states, some 20,000 are listed.
    let advice = analysis.advice().unwrap();
    assert!(advice.contains("about 100 times the work should list them all"), "{advice}");
}
