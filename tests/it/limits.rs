//! Large programs are answered, and input past a limit is refused. Both run under a cap on memory and time.
#![cfg(unix)]

use std::io::Write;
use std::process::{Command, Stdio};

use crate::run::{Output, binaries, collect, command, encloses, feed, run_on};

/// Runs `pblimp-mc` with 2 GB of address space, a minute of processor time and a small stack.
fn capped(program: &str, options: &str) -> Output {
    let mut shell = Command::new("sh");
    let script = format!(
        "ulimit -v 2000000; ulimit -t 60; ulimit -s 1024; exec \"$0\" - --threads 2 {options}"
    );
    shell.arg("-c").arg(script).arg(binaries().join("pblimp-mc"));
    shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    feed(shell, program)
}

fn joined(count: usize, separator: &str, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect::<Vec<_>>().join(separator)
}

#[test]
fn long_programs_are_answered() {
    let deep = |open: &str, inner: &str, close: &str| {
        format!("{}{inner}{}", open.repeat(190), close.repeat(190))
    };
    let arms = joined(1000, " else ", |i| format!("if (n = {i}) {{ m = {i}; }}"));
    let cases = [
        (joined(100_000, "\n", |_| "n = n + 1;".into()), "n", "100000"),
        (
            format!("x0 = 0; {}", joined(100_000, "\n", |i| format!("x{} = x{i} + 1;", i + 1))),
            "x100000",
            "100000",
        ),
        (
            format!(
                "hidden x; {}",
                joined(100_000, "\n", |_| "x = sample(0.5|1 - x> + 0.5|x>);".into())
            ),
            "Pr(x)",
            "1/2",
        ),
        (
            format!("x = sample({});", joined(10_000, " + ", |i| format!("1e-4|{i}>"))),
            "Ex(x)",
            "9999/2",
        ),
        (format!("x = sample(uniform(0, 999)); n = observe x; {arms}"), "m", "999/2"),
        (format!("n = 1; m = {};", joined(100_000, " + ", |_| "n".into())), "m", "100000"),
        (
            format!("n = 9000; m = {} 0;", joined(10_000, "", |i| format!("n = {i} ? {i} : "))),
            "m",
            "9000",
        ),
        (format!("n = 1; m = {};", deep("(n + ", "n", ")")), "m", "191"),
        (deep("while (!n) { ", "n = 7;", "}"), "n", "7"),
    ];
    for (program, post, expected) in cases {
        let result = &capped(&program, &format!("--post '{post}' --json")).json(0)["results"][0];
        assert!(encloses(result, expected) && result["exact"] == expected, "{post}: {result}");
    }
}

#[test]
fn input_past_a_limit_is_refused() {
    let cases = [
        (" ".repeat(33 << 20), "larger than 32 MiB"),
        (format!("x = {}1;", "(".repeat(1_000_000)), "nested more than 200"),
        (format!("x = {}1;", "!".repeat(1_000_000)), "nested more than 200"),
        (format!("x = sample({}|1>);", "(".repeat(100_000)), "nested more than 200"),
        ("if (1) {".repeat(100_000), "nested more than 200"),
        (format!("const c = {};", "9".repeat(1_000_000)), "more than 10000 digits"),
        ("const c = 1e999999999999;".to_owned(), "exponent"),
        (
            format!(
                "const c0 = 3; {}",
                joined(99, "", |i| format!("const c{} = c{i} * c{i};", i + 1))
            ),
            "bits",
        ),
        ("n = 99999999; x = sample(uniform(0, n));".to_owned(), "100000000 values"),
        ("x = sample(binomial(1000000, 0.5));".to_owned(), "1000000 trials"),
        (
            "a = sample(uniform(0, 9999)); b = sample(uniform(0, 9999)); x = a * b;hidden x;"
                .to_owned(),
            "joint values",
        ),
    ];
    for (program, cause) in cases {
        let output = capped(&program, "--post 'Pr(x)'");
        assert!(
            output.status == 2 && output.stderr.contains(cause),
            "{cause}: {:.600}",
            output.stderr
        );
    }
}

/// A program whose bounds never meet. It ends with chance 1/2, and otherwise counts up for ever, so
/// that its unfolding never closes.
const ENDLESS: &str =
    "c = sample(bernoulli(1/2)); on = observe c; while (on) { n = n + 1; on = n > 0; }";

#[track_caller]
fn assert_stopped(output: &Output, limit: &str, cure: &str) {
    let result = &output.json(3)["results"][0];
    assert!(result["limit"] == limit && output.stderr.contains(cure), "{output:#?}");
    assert!(encloses(result, "1/2") && !encloses(result, "49/100"), "{result}");
}

#[test]
fn every_limit_ends_with_the_bounds_so_far_and_names_its_flag() {
    for (flag, value, limit) in [
        ("--timeout", "0.5", "time"),
        ("--max-memory", "60MB", "memory"),
        ("--max-states", "500", "states"),
        ("--max-depth", "9", "depth"),
    ] {
        assert_stopped(
            &run_on(ENDLESS, &format!("pblimp-mc - {flag} {value} --json")),
            limit,
            flag,
        );
    }
}

/// Starts `pblimp-mc` on [`ENDLESS`], and waits until it unfolds. `env` sets how it inherits the signals.
#[cfg(target_os = "linux")]
fn unfolding(signals: &str, options: &[&str]) -> std::process::Child {
    let mut env = Command::new("env");
    env.arg(format!("--{signals}-signal=INT,TERM,HUP")).arg(binaries().join("pblimp-mc"));
    env.args(["-", "--json"]).args(options);
    let mut child =
        env.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(ENDLESS.as_bytes()).unwrap();
    // Memory that has grown shows that the unfolding is under way.
    let pages = || std::fs::read_to_string(format!("/proc/{}/statm", child.id())).unwrap();
    while (1..10_000).contains(&pages().split(' ').nth(1).unwrap().parse::<u64>().unwrap()) {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    child
}

#[cfg(target_os = "linux")]
fn send(signal: &str, child: &std::process::Child) {
    let kill = format!("kill -{signal} {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[test]
#[cfg(target_os = "linux")]
fn ctrl_c_ends_with_the_bounds_so_far() {
    let child = unfolding("default", &[]);
    send("INT", &child);
    assert_stopped(&collect(child), "interrupt", "interrupted");
}

#[test]
#[cfg(target_os = "linux")]
fn a_terminated_command_prints_its_bounds_touches_no_file_and_ends_by_the_signal() {
    use std::os::unix::process::ExitStatusExt;
    for (signal, number) in [("TERM", 15), ("HUP", 1)] {
        let folder = tempfile::tempdir().unwrap();
        let report = folder.path().join("report.html");
        std::fs::write(&report, "old").unwrap();
        let child = unfolding("default", &["--report", report.to_str().unwrap()]);
        send(signal, &child);
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.signal(), Some(number), "{output:?}");
        let document: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let result = &document["results"][0];
        assert!(encloses(result, "1/2") && !encloses(result, "49/100"), "{result}");
        assert_eq!(std::fs::read_to_string(&report).unwrap(), "old");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_ignored_signal_stays_ignored() {
    let child = unfolding("ignore", &["--max-memory", "100MB"]);
    ["INT", "TERM", "HUP"].into_iter().for_each(|signal| send(signal, &child));
    assert_stopped(&collect(child), "memory", "--max-memory");
}

/// A short program whose compilation takes hundreds of megabytes if `N` is 4000.
const GROWING: &str = "m = 1; n = sum(sum(m * i % (j + 1) for i in 0..<N) for j in 0..<N / 8);";

#[test]
fn every_command_stops_compiling_at_the_limit_on_memory() {
    for command in [
        "check",
        "mc",
        "export -o /dev/null",
        "tune --vary q=0..1 --post q",
        "wp",
        "verify",
        "simulate",
        "crosscheck",
    ] {
        let line = format!("pblimp {command} - --const N=4000 --max-memory 50MB --json");
        let document = run_on(GROWING, &line).json(3);
        let error = &document["diagnostics"][0];
        assert!(error["message"].as_str().unwrap().contains("--max-memory"), "{document}");
        // The watchdog, which acts only well past the limit, adds no note.
        assert!(error["notes"][0].as_str().unwrap().contains("compiling"), "{document}");
    }
}

#[test]
fn a_large_file_is_read_only_as_far_as_the_limit_on_memory() {
    let folder = tempfile::tempdir().unwrap();
    let (pomdp, table) = (folder.path().join("wide.pomdp"), folder.path().join("wide.csv"));
    let text = "discount: 0.9 values: reward states: 2000000 actions: 2 observations: 2
        T: * identity O: * uniform R: * : * : * : * 1";
    std::fs::write(&pomdp, text).unwrap();
    let row = |row: usize| joined(1000, ",", |column| format!("{row}.{column}1"));
    std::fs::write(&table, joined(1000, "\n", row)).unwrap();
    let policy = folder.path().join("long.json");
    let nodes = joined(800_000, ",", |_| r#"{"kind":"end"}"#.to_owned());
    let text = format!(r#"{{"format":"pblimp-policy","version":1,"nodes":[{nodes}]}}"#);
    std::fs::write(&policy, text).unwrap();
    let (pomdp, table, policy) = (pomdp.display(), table.display(), policy.display());
    for line in [
        format!("mc '{pomdp}'"),
        format!("import '{pomdp}'"),
        format!("mc - --const 'T=@{table}'"),
        format!("simulate - --actual 'T=@{table}'"),
        format!("simulate - --policy '{policy}'"),
    ] {
        let line = format!("pblimp {line} --max-memory 50MB");
        let output = run_on("const T = [[1, 2], [3, 4]]; reward r += T[0][1];", &line);
        assert!(output.status == 3 && output.stderr.contains("while reading"), "{output:#?}");
    }
}

#[test]
fn a_point_that_is_too_large_to_compile_leaves_the_others_their_answers() {
    let options = "- --const N=8:3992:4000 --post n --max-memory 50MB --threads 1 --json";
    let results = &run_on(GROWING, &format!("pblimp mc {options}")).json(3)["results"];
    assert!(results[0]["exact"] == "0" && results[1]["limit"] == "memory", "{results}");
    assert!(results[1]["states"] == 0 && results[1]["upper"] == "inf", "{results}");
    let estimates = run_on(GROWING, &format!("pblimp simulate {options} --runs 9")).json(3);
    let runs = |point: usize| &estimates["results"][point]["runs"];
    assert!(runs(0) == 9 && runs(1) == 0, "{estimates}");
}

/// Only the setting that is too large to compile meets the requirement.
#[test]
fn a_setting_that_is_too_large_to_compile_is_not_ruled_out() {
    let program =
        format!("const N = 8 + 3992 * [k = 4]; {GROWING} for i in 0..<k {{ c = c + 1; }}");
    let line = "pblimp tune - --vary k=0..4 --require 'c >= 4' --max-memory 50MB --json";
    let output = run_on(&program, line);
    assert!([1, 3].contains(&output.status), "{output:#?}");
    assert_eq!(output.json(output.status)["verdict"], "none-found", "{output:#?}");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let mut child = command("pblimp-mc - --json").spawn().unwrap();
    drop(child.stdout.take());
    child.stdin.take().unwrap().write_all(b"skip;").unwrap();
    let output = collect(child);
    assert_eq!((output.status, output.stderr.as_str()), (0, ""));
}
