//! `--report`, without a browser.

use std::fs;

use crate::run::{Output, run, run_on};

pub const HOSTILE: &str = "// </pre></span><script>alert(1)</script> &lt; \"\nx = sample(bernoulli(q)); /* <!--\n</style> */ observe x<1;";
pub const HOSTILE_POST: &str = "Pr(x<1) /* </text></svg>\"><img src=x> */";

/// Runs a command on a program, and returns its output and the HTML page that it wrote.
fn report(program: &str, options: &str) -> (Output, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.html");
    let output = run_on(program, &format!("pblimp-mc - {options} --report '{}'", path.display()));
    let page = fs::read_to_string(path).unwrap_or_else(|_| panic!("{output:#?}"));
    assert!(
        !page.contains("could not be")
            && !page.contains("NaN")
            && !output.stderr.contains("panick"),
        "{output:#?}"
    );
    (output, page)
}

#[test]
fn a_report_has_the_answer_and_the_final_beliefs_and_changes_no_result() {
    let (program, ask) = (include_str!("../../examples/tiger.pblimp"), "--post 'Pr(door = tiger)'");
    let (output, page) = report(program, ask);
    assert_eq!(
        (output.status, &output.stdout),
        (0, &run_on(program, &format!("pblimp-mc - {ask}")).stdout)
    );
    // Two growls ahead make the odds 0.85^2 to 0.15^2, and either side is as likely as the other.
    for expected in ["9/298", "50%", "door = Right", "tiger: 0.9698|Left&gt; + 0.0302|Right&gt;"] {
        assert!(page.contains(expected), "{expected}");
    }
    assert_eq!(page, report(program, &format!("{ask} --threads 1")).1);
}

#[test]
fn the_page_has_no_markup_from_the_user_and_names_nothing_to_load() {
    let (_, page) = report(HOSTILE, &format!("--const q=0:0.5:1.5 --post '{HOSTILE_POST}'"));
    for forbidden in ["<script", "<img", "<!--", "<link", "@import", "href=\"http"] {
        assert!(!page.contains(forbidden), "{forbidden}");
    }
}

#[test]
fn odd_values_and_shapes_are_drawn() {
    let walk = "while (at < n) { x = sample(bernoulli(0.5)); step = observe x; at = at + step; reward r += 1; }";
    for (program, options, status) in [
        ("", "", 0),
        ("diverge;", "", 0),
        ("while (n) { reward r += 1; }", "--const n=0:1:2 --reward r --post 1", 0),
        (walk, "--const n=1:2:9 --reward r --post at --max-states 4 --engine unfold", 3),
        (
            "x = sample(bernoulli(q));",
            "--const q=1e-320:1e-320:3e-320 --post 'Pr(x)' --post '1e400 * q'",
            0,
        ),
        ("x = sample(bernoulli(q));", "--const q=0.5:1:0.5 --post 'Pr(x)'", 0),
        (
            "x = sample(uniform(a, 500)); y = observe x;",
            "--const a=0:1:9,b=0:1:9 --post 'y + b'",
            0,
        ),
        (include_str!("../../examples/maze.pblimp"), "--reward moves --post 1", 0),
    ] {
        let (output, page) = report(program, options);
        assert!(
            output.status == status && page.contains("class=\"graph\""),
            "{options}: {output:#?}"
        );
    }
}

#[test]
fn a_run_that_meets_its_limit_is_reported() {
    let endless = "while (true) { i = i + 1; reward r += 1 / (i * i); }";
    let (output, page) = report(endless, "--reward r --timeout 0.3");
    assert!(
        output.status == 3
            && page.contains("raise --timeout")
            && page.contains("no finite upper bound"),
        "{output:#?}"
    );
}

#[test]
fn a_path_that_will_not_do_is_refused_before_the_work() {
    for (path, cause) in
        [("no/such/folder/out.html", "folder does not exist"), ("out.csv", "end the name in .html")]
    {
        let output = run(&format!("pblimp-mc examples/tiger.pblimp --report {path}"));
        assert!(
            output.status == 2 && output.stdout.is_empty() && output.stderr.contains(cause),
            "{output:#?}"
        );
    }
}
