//! `wp`, `verify`, and invariants in `mc`, as a user runs them.

use serde_json::Value;

use crate::run::{command, encloses, feed, run, run_on};

const DISCHARGE: &str = "examples/discharge.pblimp --post 'Pr(sick)'";
const TOSSES: &str = "while (!heads) invariant n + 2 * [!heads] {
    coin = sample(bernoulli(1/2)); heads = observe coin; n = n + 1;
}";

/// A shell script that stands in for a tool.
#[cfg(unix)]
pub fn script(folder: &tempfile::TempDir, name: &str, body: &str) -> std::path::PathBuf {
    // A shell writes the file, because a file cannot be executed while this process has it open for
    // writing.
    let path = folder.path().join(name);
    let mut shell = std::process::Command::new("/bin/sh");
    shell.args(["-c", "printf '#!/bin/sh\\n%s\\n' \"$1\" > \"$0\" && chmod +x \"$0\""]);
    assert!(shell.arg(&path).arg(body).status().unwrap().success());
    path
}

#[test]
fn a_symbolic_predicate_parses_again_to_the_value_for_given_constants() {
    let symbolic = run(&format!("pblimp wp {DISCHARGE} --unroll 2 --json")).json(0);
    assert_eq!((&symbolic["format"], &symbolic["value"]), (&"pblimp-wp".into(), &Value::Null));
    let predicate = symbolic["predicate"].as_str().unwrap();
    // One dose leaves 0.48 sick, and a tenth of those swab negative: 0.048 / 0.516 is below 0.1.
    let again = run_on("skip;", &format!("pblimp-mc - --const q=0.1 --post '{predicate}' --json"));
    assert_eq!(again.json(0)["results"][0]["exact"], "6/125");
    let given = run(&format!("pblimp wp {DISCHARGE} --unroll 2 --const q=0.1 --json"));
    assert_eq!(given.json(0)["value"], "6/125");
}

#[test]
fn steps_show_the_predicate_before_each_statement() {
    let output = run_on(
        "hidden x in 0..1;\nx = sample(0.5|x> + 0.5|1>);\nn = n + 2;",
        "pblimp wp - --post 'n * Pr(x)' --steps --json",
    );
    let steps = output.json(0)["steps"].as_array().unwrap().clone();
    let lines: Vec<_> = steps.iter().map(|step| step["line"].as_u64()).collect();
    assert_eq!(lines, [Some(2), Some(3), None]);
    assert_eq!(steps[1]["predicate"], "2 * Pr(x = 1) + n * Pr(x = 1)");
}

#[test]
fn choose_is_a_maximum_or_a_minimum() {
    let line = "pblimp wp - --post n --json";
    let results = run_on("choose { n = 1; } or { n = 3; }", line).json(0)["results"].clone();
    assert_eq!([&results[0]["value"], &results[1]["value"]], ["3", "1"]);
}

#[test]
fn wp_says_what_would_help() {
    for (program, post, status, words) in [
        (TOSSES, "n", 2, "--unroll N"),
        ("hidden x, y; observe x;", "[Pr(y) > 0.5]", 2, "`hidden x in 0..9;`"),
        ("x = sample(uniform(0, N));", "Ex(x)", 2, "--const"),
        ("x = sample(uniform(1, 3)); y = sample(bernoulli(x / 2));", "Pr(y)", 2, "x = 3"),
        ("const T = [0, 1]; x = sample(uniform(0, 2));", "Ex(T[x])", 2, "the index 2"),
        (
            "hidden x in 0..1; while^999 (Pr(x) > q) { t = sample(0.9|x> + 0.1|1 - x>); observe t; }",
            "1",
            3,
            "--timeout",
        ),
    ] {
        let timeout = if status == 3 { "0.2" } else { "60" };
        let output = run_on(program, &format!("pblimp wp - --post '{post}' --timeout {timeout}"));
        assert!(output.status == status && output.stderr.contains(words), "{output:#?}");
    }
}

#[test]
fn a_predicate_too_long_to_write_still_has_its_value() {
    let doubling = "a = (a % 999983 + b) % 999979 * (a % 999961); ".repeat(30);
    let output = run_on(&format!("observable b; {doubling}"), "pblimp wp - --post a --json");
    assert!(output.stderr.contains("too long to write"), "{output:#?}");
    assert_eq!(
        (&output.json(3)["predicate"], &output.json(3)["value"]),
        (&Value::Null, &"0".into())
    );
}

#[test]
#[ignore = "needs Z3"]
fn each_verdict_has_its_status() {
    let verify =
        |line: &str, status| run(&format!("pblimp verify {DISCHARGE} {line} --json")).json(status);
    assert_eq!(verify("--bound q", 0)["invariants"][0]["origin"], "written");
    assert_eq!(verify("--bound 0.5 --const q=0.9", 1)["counterexample"]["lower"], "4/5");
    let wrong =
        run_on(&TOSSES.replace("n + 2", "n + 1"), "pblimp verify - --post n --bound 2 --json")
            .json(1);
    let example = &wrong["counterexample"];
    let n = example["belief"][0]["state"]["n"].as_u64().unwrap();
    assert_eq!(wrong["verdict"], "not-inductive");
    assert_eq!(
        [&example["invariant"], &example["phi"]],
        [&format!("{}", n + 1), &format!("{}/2", 2 * n + 3)]
    );
    // The claim is true, as the second moment is 6, but none of the guessed invariants is quadratic.
    let open = TOSSES.replace("invariant n + 2 * [!heads]", "");
    assert_eq!(
        run_on(&open, "pblimp verify - --post 'n * n' --bound 6 --timeout 3 --json").json(3)["verdict"],
        "unknown"
    );
}

#[test]
#[ignore = "needs Z3"]
fn an_invariant_closes_an_unbounded_counter() {
    assert!(encloses(&run_on(TOSSES, "pblimp-mc - --post n --json").json(0)["results"][0], "2"));
}

#[test]
fn without_z3_verify_says_how_to_get_it_and_mc_goes_on() {
    let without = |line: &str, input| {
        let mut command = command(line);
        command.env("PBLIMP_Z3", "no-such-z3");
        feed(command, input)
    };
    let output = without(&format!("pblimp verify {DISCHARGE} --bound q"), "");
    assert!(output.status == 2 && output.stderr.contains("pip install z3-solver"), "{output:#?}");
    let output = without(
        "pblimp-mc - --post 'n * n' --max-states 300 --json",
        &TOSSES.replace("n + 2", "1 / (n + 1) + n + 2"),
    );
    assert_eq!(
        output.stderr.lines().filter(|line| line.contains("invariant is not used")).count(),
        1
    );
    assert_eq!(output.json(3)["results"][0]["upper"], "inf");
}

#[test]
#[cfg(unix)]
fn a_solver_that_fails_proves_nothing_and_is_ended() {
    let folder = tempfile::tempdir().unwrap();
    let pid = folder.path().join("pid");
    let hang = format!("echo $$ > '{}'; exec sleep 600", pid.display());
    let lie = "echo sat; echo '((0 0) (c0 0) (m0 1) (m1 0))'";
    for body in ["echo unknown", "exit 1", "echo '(error \"x\")'; echo unsat", lie, &hang] {
        let mut command = command("pblimp verify - --post 'Pr(x)' --bound q --timeout 1 --json");
        command.env("PBLIMP_Z3", script(&folder, "z3", body));
        let program =
            "while (Pr(x) > q || !n) invariant q { x = sample(0.5|1 - n> + 0.5|0>); n = 1; }";
        assert_eq!(feed(command, program).json(3)["verdict"], "unknown", "{body}");
    }
    let pid = std::fs::read_to_string(pid).unwrap();
    let alive = std::process::Command::new("sh").args(["-c", "kill -0 $0", pid.trim()]).output();
    assert!(!alive.unwrap().status.success());
}

#[test]
fn wp_stops_at_its_limits_on_long_expressions() {
    let joined =
        |separator| (0..20_000).map(|i| format!("a{i}")).collect::<Vec<_>>().join(separator);
    let declared = format!("observable {};", joined(", "));
    for statement in
        [format!("r = {};", joined(" + ")), format!("if ({}) {{ r = 1; }}", joined(" && "))]
    {
        let line = "pblimp wp - --post r --timeout 1 --max-memory 500MB";
        let output = run_on(&format!("{declared} {statement}"), line);
        assert_eq!(output.status, 3, "{output:?}");
    }
}
