//! Estimates that run until they are narrow, and verdicts from random runs.

use pblimp::{Budget, Program, Question, SimulateOptions};

use crate::run::run_on;

/// The belief about 40 coins is far too large to unfold, as each is observed with noise.
/// The guard picks one of two coins that it does not read, so `heads` is 1 with chance `p`.
const COINS: &str = "const p = 0.3; hidden c[40] in 0..1; hidden heads in 0..1;
    for i in 0..<40 { c[i] = sample(bernoulli(p)); seen = sample(0.8|c[i]> + 0.2|1 - c[i]>); observe seen; }
    if (sum(Pr(c[i]) * Pr(c[i]) * (i + 1) for i in 2..<40) > 130) { heads = c[0]; } else { heads = c[1]; }
    reward cost += 1 - p;";

#[test]
fn verify_says_likely_or_unlikely_only_where_it_has_no_proof() {
    let verify = |program, more: &str| {
        run_on(program, &format!("pblimp verify - --confidence 0.999 --timeout 4 --json {more}"))
    };
    let ask = |bound| verify(COINS, &format!("--post Pr(heads) --bound {bound}"));
    let (likely, unlikely) = (ask(0.4).json(0), ask(0.2).json(1));
    assert_eq!((&likely["verdict"], &unlikely["verdict"]), (&"likely".into(), &"unlikely".into()));
    let ends = ["lower", "upper"].map(|end| likely["estimate"][end].as_f64().unwrap());
    assert!(ends[0] < 0.3 && 0.3 < ends[1] && ends[1] < 0.4, "{ends:?}");
    let small = verify("x = sample(bernoulli(0.3));", "--post Pr(x) --bound 0.4");
    assert_eq!(small.json(0)["verdict"], "proved");
}

#[test]
fn tune_confirms_its_setting_by_fresh_runs() {
    let tune = |limit| {
        let aim =
            "--vary p=0.1..0.9 --minimise 'reward cost' --confidence 0.99 --timeout 12 --json";
        run_on(COINS, &format!("pblimp tune - {aim} --require 'Pr(heads) <= {limit}'"))
    };
    let found = tune(0.5).json(0);
    let p: pblimp::Rational = found["constants"]["p"].as_str().unwrap().parse().unwrap();
    assert!(p <= "1/2".parse().unwrap() && p > "35/100".parse().unwrap(), "{p}");
    assert_eq!(found["verdict"], "likely");
    assert!(found["results"][1]["estimate"]["upper"].as_f64().unwrap() <= 0.5);
    // The trials have estimates, which must not pass for bounds or for proofs.
    let trial = &found["trials"][0];
    assert!(trial["meets"].is_null() && trial["results"][1]["upper"] == "inf", "{trial}");
}

#[test]
fn wide_bounds_have_their_estimate_in_csv_and_under_a_policy() {
    let csv =
        run_on(COINS, "pblimp-mc - --post Pr(heads) --max-states 5 --engine unfold --csv").stdout;
    let rows = Vec::from_iter(csv.lines().map(|line| Vec::from_iter(line.split(','))));
    let cell =
        |name| rows[1][rows[0].iter().position(|it| *it == name).unwrap()].parse::<f64>().unwrap();
    assert!(cell("estimate lower") < 0.3 && 0.3 < cell("estimate upper"), "{csv}");

    let program = format!("choose spoil {{ diverge; }} or go {{ skip; }} {COINS}");
    let line = "pblimp-mc - --post Pr(heads) --max --max-states 50 --engine unfold --json";
    let estimate = &run_on(&program, line).json(3)["results"][0]["estimate"];
    assert!(
        estimate["policy"] == "best-found" && estimate["lower"].as_f64().unwrap() < 0.3,
        "{estimate}"
    );
}

/// With a guard on the belief, point-based search gives an outer bound only, and so the value of no controller.
#[test]
fn an_outer_bound_alone_leaves_room_for_an_estimate() {
    let program = "choose spoil { diverge; } or go { skip; }
        x = sample(uniform(0, 5));
        for i in 1..200 {
            x = sample(0.7|x> + 0.2|(x + 1) % 6> + 0.1|(x * x) % 6>);
            y = sample(0.6|x % 3> + 0.2|(x + 1) % 3> + 0.2|(x + 2) % 3>);
            observe y;
        }
        guess = argmax(Pr(x = k) for k in 0..5);
        right = observe (guess = x);";
    let line = "pblimp-mc - --post right --max --max-states 200 --json";
    let found = &run_on(program, line).json(3)["results"][0];
    assert!(found["estimate"]["policy"] == "best-found", "{found}");
}

#[test]
fn runs_go_on_until_the_interval_is_narrow() {
    let program = Program::parse("coin", "x = sample(bernoulli(0.3)); observe x;").unwrap();
    let model = program.compile(&Question::default().post("Pr(x)")).unwrap();
    let runs = [0.05, 0.01].map(|width| {
        let mut options = SimulateOptions::default();
        options.precision = Some(width);
        let found = &model.simulate(&options, &Budget::default()).unwrap().results[0];
        let (lower, upper) = (found.interval.lower, found.interval.upper);
        assert!(
            lower < 0.3 && 0.3 < upper && upper - lower <= width && upper - lower > width / 2.0
        );
        found.runs
    });
    assert!(runs[1] > 10 * runs[0], "{runs:?}");
}

/// Nothing is observed, so every run has the same belief, in which both coins show 1 with chance 1/16.
#[test]
fn a_post_over_independent_parts_is_read_on_the_belief() {
    let program = "hidden c[2] in 0..1; for t in 1..3 { for i in 0..<2 { if (Pr(c[i]) < 0.5) { c[i] = sample(bernoulli(0.25)); } } }";
    let found =
        run_on(program, "pblimp simulate - --post 'Pr(c[0] && c[1])' --runs 7 --json").json(0);
    approx::assert_abs_diff_eq!(
        found["results"][0]["mean"].as_f64().unwrap(),
        0.0625,
        epsilon = 1e-12
    );
}
