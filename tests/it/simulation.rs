//! `simulate` and `crosscheck`, as a user runs them.

use serde_json::Value;

use crate::run::{command, encloses, feed, run, run_on};

const TIGER: &str = "examples/tiger.pblimp --post 'Pr(door = tiger)'";

#[test]
fn a_seed_fixes_the_estimate() {
    let simulate = |seed| {
        run(&format!("pblimp simulate {TIGER} --reward listens --seed {seed} --json")).json(0)
    };
    let first = simulate(1);
    assert!(encloses(&first["results"][0], "9/298") && encloses(&first["results"][1], "400/149"));
    assert_eq!(first, simulate(1));
    assert_ne!(first["results"][1]["mean"], simulate(2)["results"][1]["mean"]);
}

#[test]
fn a_trace_shows_the_truth_beside_the_belief() {
    let program = "x = sample(1/4|1> + 3/4|2>);\nseen = observe x;";
    let trace = run_on(program, "pblimp simulate - --trace --json").json(0)["trace"].clone();
    let truth = trace[0]["state"].as_str().unwrap().strip_prefix("x = ").unwrap();
    assert_eq!([&trace[0]["belief"], &trace[1]["belief"]], ["x: 0.25|1> + 0.75|2>", ""]);
    assert_eq!(
        (&trace[1]["line"], &trace[1]["outcome"]),
        (&2.into(), &format!("sees {truth}").into())
    );
}

#[test]
fn choose_follows_the_policy_that_is_named() {
    let program = "x = sample(bernoulli(0.5)); t = sample(0.9|x> + 0.1|1 - x>); observe t;
        choose { guess = 0; } or { guess = 1; }";
    for (option, policy, value) in
        [("", "optimal", "9/10"), ("--min", "optimal", "1/10"), ("--random", "random", "1/2")]
    {
        let output =
            run_on(program, &format!("pblimp simulate - --post 'Pr(guess = x)' {option} --json"));
        let result = &output.json(0)["results"][0];
        assert!(result["policy"] == policy && encloses(result, value), "{result}");
        assert!(!encloses(result, "3/10") && !encloses(result, "7/10"), "{result}");
    }
}

#[test]
fn limits_and_faults_end_a_simulation() {
    let endless = "while (true) { n = n + 1; }";
    let cut = run_on(endless, "pblimp simulate - --runs 5 --max-steps 99 --json").json(0);
    assert_eq!(
        (&cut["results"][0]["cut_off"], cut["results"][0]["upper"].as_f64()),
        (&5.into(), Some(1.0))
    );
    let late = run_on(endless, "pblimp simulate - --max-steps 999999999999 --timeout 0.2 --json");
    assert_eq!(late.json(3)["limit"], "time");
    let broken =
        run_on("x = sample(uniform(1, 3));\ny = sample(bernoulli(x / 2));", "pblimp simulate -");
    assert!(
        broken.status == 2
            && broken.stderr.contains("<stdin>:2:1")
            && broken.stderr.contains("x = 3")
    );
}

#[test]
fn intervals_hold_values_of_any_size() {
    for zeros in [200, 320, 400] {
        let line = format!("pblimp simulate - --post 1e-{zeros} --post 'n * 1e-{zeros}' --json");
        let results =
            &run_on("x = sample(uniform(0, 2)); n = observe x;", &line).json(0)["results"];
        let value = format!("1/1{}", "0".repeat(zeros));
        let is_close = |result| {
            encloses(result, &value) && !encloses(result, &format!("1/1{}", "0".repeat(199)))
        };
        assert!(is_close(&results[0]) && is_close(&results[1]), "{results}");
    }
}

#[test]
fn an_interrupted_run_is_not_cut_off() {
    let program = "while (n < 100) { n = n + 1; reward r += 1; }";
    let line = "pblimp simulate - --reward r --runs 999999999999 --timeout 1 --json";
    let result = &run_on(program, line).json(3)["results"][0];
    assert!(
        result["cut_off"] == 0 && result["upper"].is_f64() && encloses(result, "100"),
        "{result}"
    );
}

#[test]
fn mc_and_simulate_refuse_the_same_binomials() {
    for (binomial, cause) in
        [("10001, 0.5", "the limit is 10000"), ("9000, 1e-50", "too long to hold")]
    {
        let program = format!("x = sample(binomial({binomial}));");
        let [mc, simulate] =
            ["mc", "simulate"].map(|it| run_on(&program, &format!("pblimp {it} - --post 'Ex(x)'")));
        assert!(mc.stderr.contains(cause) && mc.stderr == simulate.stderr, "{mc:?} {simulate:?}");
    }
}

#[test]
fn a_sweep_repeats_the_runs_of_each_point_on_any_number_of_threads() {
    let program = "x = sample(bernoulli(p)); n = observe x;";
    let simulate =
        |options| run_on(program, &format!("pblimp simulate - --post n --json {options}"));
    let sweep = simulate("--const p=0.5:0.4:1.3 --threads 3").json(2);
    assert_eq!(sweep["results"][1], simulate("--const p=0.9 --threads 1").json(0)["results"][0]);
    assert!(encloses(&sweep["results"][0], "1/2") && encloses(&sweep["results"][1], "9/10"));
    assert_eq!(sweep["failures"][0]["constants"]["p"], "13/10");
}

#[test]
fn evidence_that_all_runs_share_may_be_as_unlikely_as_it_likes() {
    let program = "x = sample(bernoulli(0.25));
        for i in 1..2000 { t = sample(bernoulli(x = i % 2 ? 0.1 : 0.2)); condition(t); }";
    let result =
        &run_on(program, "pblimp simulate - --post 'Pr(x)' --runs 20 --json").json(0)["results"][0];
    assert!((result["mean"].as_f64().unwrap() - 0.25).abs() < 1e-9, "{result}");
    let impossible = run_on("x = sample(uniform(1, 6)); condition(x > 6);", "pblimp simulate -");
    assert!(impossible.status == 2 && impossible.stderr.contains("impossible"), "{impossible:?}");
}

#[test]
fn a_saved_policy_is_followed_unless_it_does_not_fit() {
    // Only the second call's observation matters.
    let program = "enum Left, Right; proc peek(v) { observe v; }
        noise = sample(0.5|Left> + 0.5|Right>); x = sample(0.5|Left> + 0.5|Right>); peek(noise); peek(x);
        choose left { guess = Left; } or right { guess = Right; }";
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("best.json");
    let ask = format!("- --post 'Pr(guess = x)' --policy '{}' --json", path.display());
    run_on(program, &format!("pblimp mc {ask} --max")).json(0);
    let result = &run_on(program, &format!("pblimp simulate {ask}")).json(0)["results"][0];
    assert!(
        result["policy"] == "saved" && result["mean"] == 1.0 && result["unguided"] == 0,
        "{result}"
    );

    let saved = std::fs::read_to_string(&path).unwrap();
    for (program, policy, cause) in [
        (
            program.replace("peek(noise); peek(x)", "peek(x); peek(noise)"),
            &saved[..],
            "sees or chooses",
        ),
        (program.replace("or right", "or other"), &saved, "sees or chooses"),
        (program.to_owned(), &saved[..saved.len() / 2], "EOF"),
        (
            program.to_owned(),
            r#"{"format": "pblimp-policy", "version": 1, "nodes": []}"#,
            "no node 0",
        ),
    ] {
        std::fs::write(&path, policy).unwrap();
        let output = run_on(&program, &format!("pblimp simulate {ask}"));
        assert!(output.status == 2 && output.stderr.contains(cause), "{output:?}");
    }
}

#[test]
fn wide_bounds_come_with_an_estimate() {
    let line = format!("pblimp mc {TIGER} --reward listens --engine unfold --max-states 2");
    let result = &run(&format!("{line} --json")).json(3)["results"][1];
    assert!(result["upper"] == "inf" && encloses(&result["estimate"], "400/149"), "{result}");
    assert!(run(&line).stdout.contains("random runs, not a bound"));
}

fn row<'d>(document: &'d Value, comparison: usize, engine: &str) -> &'d Value {
    let rows = document["results"][comparison]["engines"].as_array().unwrap();
    rows.iter().find(|row| row["engine"] == engine).unwrap()
}

/// Cross-checks the tiger with no tools but those in `folder`.
fn crosscheck(folder: &tempfile::TempDir, status: i32) -> Value {
    let mut command = command(&format!("pblimp crosscheck {TIGER} --unroll 3 --json"));
    command.env("PATH", folder.path()).env_remove("PBLIMP_PYTHON").env_remove("PRISM_BIN");
    feed(command, "").json(status)
}

#[test]
fn engines_agree_and_missing_tools_are_listed() {
    let document = crosscheck(&tempfile::tempdir().unwrap(), 0);
    assert_eq!(row(&document, 0, "unfolding")["exact"], "9/298");
    assert!(encloses(row(&document, 0, "simulation"), "9/298"));
    assert!(row(&document, 0, "Storm")["skipped"].as_str().unwrap().contains("stormpy"));
    assert!(row(&document, 0, "PRISM")["skipped"].as_str().unwrap().contains("PRISM_BIN"));
    // Three tests of the guard allow two growls, and both must be wrong.
    assert_eq!(
        [&row(&document, 1, "wp")["exact"], &row(&document, 1, "unfolding")["exact"]],
        ["9/400"; 2]
    );
}

#[test]
#[cfg(unix)]
fn a_tool_that_differs_is_a_disagreement() {
    use crate::calculus::script;
    let folder = tempfile::tempdir().unwrap();
    script(&folder, "storm", "echo 'Result (for initial states): 9/298 (approx. 0.0302)'");
    assert_eq!(row(&crosscheck(&folder, 0), 0, "Storm")["exact"], "9/298");
    script(&folder, "prism", "printf '\\nModel checking: R=?\\nResult: 1/32\\n'");
    let document = crosscheck(&folder, 1);
    assert!(
        document["results"][0]["disagreements"]
            .as_array()
            .unwrap()
            .contains(&serde_json::json!(["unfolding", "PRISM"]))
    );
}

#[test]
#[ignore = "needs Storm: set PBLIMP_PYTHON"]
fn storm_takes_part() {
    let document = run(&format!("pblimp crosscheck {TIGER} --json")).json(0);
    assert_eq!(row(&document, 0, "Storm")["exact"], "9/298");
}
