//! Answers that are true but would mislead come with a warning, a note or a limit.

use crate::run::run_on;

const COIN: &str = "c = sample(bernoulli(0.25)); stuck = observe c;";

#[test]
fn a_post_that_leaves_out_endless_runs_gets_a_warning() {
    let watch =
        "while (true) { x = sample(bernoulli(0.5)); seen = observe x; broken = broken || seen; }";
    // The guard of this loop is not constant, but nothing changes `n`.
    let uncounted = &watch.replace("true", "n < 5").replace("while", "n = 0; while");
    for command in ["mc", "verify --bound 0", "wp --unroll 2", "simulate --runs 1", "check"] {
        for program in [watch, uncounted] {
            let output = run_on(program, &format!("pblimp {command} - --post broken"));
            assert_eq!(output.stderr.matches("never ends").count(), 1, "{output:#?}");
        }
    }
    for (program, ask, chance) in [
        (format!("{COIN} while (stuck) {{ skip; }}"), "mc", "0.2"),
        (format!("{COIN} while (stuck) {{ skip; }}"), "verify --bound 0", "0.2"),
        (format!("{COIN} if (stuck) {{ diverge; }}"), "mc", "0.2"),
        (format!("{COIN} while^3 (stuck) {{ skip; }}"), "mc", "0.2"),
        // A walk that is trapped at one end, and a cycle that folding finds.
        ("n = 30; while (n < 60) { c = sample(bernoulli(0.5)); up = observe c; n = n > 0 ? n + 2 * up - 1 : 0; } stuck = n;".into(), "mc", "0."),
        (format!("{COIN} while (stuck) {{ stuck = stuck % 2 + 1; }}"), "mc --engine fold", "0.2"),
        // The belief never changes, so the guard holds for ever.
        ("c = sample(bernoulli(0.5)); stuck = 1; while (Pr(c) > 0.1) { skip; }".into(), "mc", "1"),
        ("stuck = 1; while (!go) { choose { go = 1; } or { skip; } }".into(), "mc --min", "1"),
        (
            "const p = 0.1; c = sample(bernoulli(p)); stuck = observe c; while (stuck) { skip; }"
                .into(),
            "mc --actual p=0.45",
            "0.4",
        ),
    ] {
        let output = run_on(&program, &format!("pblimp {ask} - --post stuck"));
        let warning = format!("never ends with a chance of at least {chance}");
        assert!(output.status == 0 && output.stderr.contains(&warning), "{output:#?}");
    }
}

#[test]
fn there_is_no_warning_where_every_run_ends_or_no_post_is_misled() {
    for (program, ask) in [
        ("while (!done) { c = sample(bernoulli(0.01)); done = observe c; }", "--post done"),
        ("while (!go) { choose { go = 1; } or { skip; } }", "--post go --max"),
        ("while (n < 3) { n = n + 1; discount 0.9; discount 1 / n; }", "--post n"),
        ("while (true) { reward r += 1; discount 0.9; }", "--reward r"),
        ("while (true) { skip; }", "--post 1"),
    ] {
        let output = run_on(program, &format!("pblimp mc - {ask}"));
        assert!(output.status == 0 && !output.stderr.contains("warning"), "{output:#?}");
    }
}

#[test]
fn several_queries_are_said_to_have_their_own_controllers() {
    let ask = |queries| {
        run_on("choose { a = 1; } or { b = 1; }", &format!("pblimp mc - --max {queries}"))
    };
    assert!(ask("--post a --post b").stderr.contains("optimised by itself"));
    assert!(!ask("--post a").stderr.contains("optimised by itself"));
}

#[test]
fn a_distribution_whose_results_were_not_found_is_no_success() {
    // Every run ends, but only after more steps than the search is allowed.
    let late = "for i in 1..500 { c = sample(bernoulli(0.5)); } x = sample(uniform(1, 2));";
    let output = run_on(late, "pblimp mc - --distribution x --max-states 20 --json");
    assert!(output.stderr.contains("leaves out results") && output.status == 3, "{output:#?}");
    let many = run_on("x = sample(uniform(1, 1250));", "pblimp mc - --distribution x");
    assert!(many.stderr.contains("leaves out results with a chance of up to 0.2"), "{many:#?}");
}

#[test]
fn infinite_gains_less_infinite_losses_have_no_value() {
    for body in [
        "reward r += 1; choose { reward r -= 1; } or { reward r -= 1; }",
        "reward r += 1; choose { reward r -= 2; } or { reward r -= 3; }",
    ] {
        for engine in ["auto", "unfold", "points"] {
            let line = format!("pblimp mc - --reward r --engine {engine}");
            let output = run_on(&format!("while (true) {{ {body} }}"), &line);
            assert!(output.status == 2 && output.stderr.contains("both infinite"), "{output:#?}");
        }
    }
    // Stopping is better than looping for ever, whatever value the endless loop is given.
    for loss in [1, 3] {
        let program = format!(
            "while (!done) {{ choose {{ reward r += 1; reward r -= {loss}; }} or {{ reward r += 5; done = 1; }} }}"
        );
        let found = run_on(&program, "pblimp mc - --reward r --max --exact --json").json(0);
        assert_eq!(found["results"][0]["exact"], "5");
    }
}

#[test]
fn a_distribution_has_the_results_of_the_actual_world() {
    let die = "const n = 2; x = sample(uniform(1, n));";
    let found = run_on(die, "pblimp mc - --actual n=4 --distribution x --json").json(0);
    let last = &found["distributions"][0]["values"][3];
    assert_eq!([&last["value"], &last["exact"]], ["4", "1/4"]);
}
