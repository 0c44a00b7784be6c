//! Bad input exits with status 2, and its message is pinned by a snapshot.

use crate::run::{run, run_on};

/// Each case is a name, a program and options for `pblimp-mc`.
fn snapshot(group: &str, cases: &[(&str, &str, &str)]) {
    let rendered = cases.iter().map(|(name, program, options)| {
        let output = run_on(program, &format!("pblimp-mc - {options}"));
        assert_eq!((output.status, output.stdout.as_str()), (2, ""), "{name}: {output:#?}");
        format!("=== {name}\n{}", output.stderr)
    });
    insta::assert_snapshot!(group, rendered.collect::<Vec<_>>().join("\n"));
}

const COIN: &str = "x = sample(0.5|0> + 0.5|1>);\n";

#[test]
fn syntax() {
    snapshot(
        "syntax",
        &[
            ("missing semicolon", "x = 1\ny = 2;\n", ""),
            ("several at a time", "x = ;\nif (x) { y = 1 +; }\nz = 3\n", ""),
            ("decimal comma", "x = sample(0,5|0> + 0,5|1>);", ""),
            ("keyword in the wrong case", "While (x) { skip; }\ny = Observe x;", ""),
            ("misspelt keyword", "whlie (x) { skip; }", ""),
            ("misspelt distribution", "x = sample(bernouli(0.5));", ""),
            ("distribution without sample", "x = uniform(1, 6);", ""),
            ("keyword as a name", "reward = 1;", ""),
            ("chained comparison", "if (1 < x < 3) { skip; }", ""),
            ("missing braces", "if (x) y = 1;", ""),
            ("unclosed block", "while (x) {\n    skip;\n", ""),
            ("unclosed comment", "x = 1; /* note", ""),
            ("declaration in a block", "if (1) { const n = 1; }", ""),
            ("stray character", "x = 1 § 2;", ""),
            ("one option", "choose { skip; }", ""),
            ("PRISM model", "dtmc\nmodule m\n  s : [0..1];\n  [] s=0 -> (s'=1);\nendmodule\n", ""),
            ("error in a post", COIN, "--post 'Pr(x = 1'"),
        ],
    );
}

#[test]
fn names_and_kinds() {
    let with_coin = |rest| format!("{COIN}{rest}");
    snapshot(
        "names_and_kinds",
        &[
            ("leak into a variable", &with_coin("y = x + 1;"), ""),
            ("leak into a guard", &with_coin("if (x = 1) { y = 1; }"), ""),
            ("hidden variable in a post", COIN, "--post x"),
            ("probability as a value", &with_coin("y = Pr(x);"), ""),
            ("probability as a condition", &with_coin("while (Pr(x)) { skip; }"), ""),
            ("belief in a weight", &with_coin("y = sample(bernoulli(Pr(x)));"), ""),
            ("typo", "count = 1;\ny = cuont + 1;", ""),
            ("missing constant", &with_coin("infer (p(x) > q) { skip; }"), ""),
            ("unused constant", "const rate = 1;", "--const rtae=2"),
            ("variable given as a constant", "n = 1;", "--const n=2"),
            ("decimal comma in --const", "const q;", "--const q=0,1"),
            ("circular constants", "const a = b + 1;\nconst b = a;", ""),
            ("constant assigned", "const n = 1;\nn = 2;", ""),
            ("decimal in a value", "const q = 0.1;\nx = 0.5 + q;", ""),
            ("symbols and numbers", "c = sample(0.5|Heads> + 0.5|1>);\nobserve c + 1;", ""),
            ("observable sampled", "observable x;\nx = sample(uniform(0, 1));", ""),
            ("unknown reward", "reward doses += 1;", "--reward dose"),
        ],
    );
}

#[test]
fn numbers() {
    snapshot(
        "numbers",
        &[
            ("bad sum", "x = sample(0.5|0> + 0.6|1>);", ""),
            ("rounded thirds", "x = sample(0.333|0> + 0.333|1> + 0.333|2>);", ""),
            ("chance above one", "const p = 90;\nx = sample(bernoulli(p));", ""),
            ("negative weight", "n = 3;\nx = sample(n/2|0> + (1 - n/2)|1>);", "--post 'Pr(x)'"),
            (
                "bad sum for one hidden value",
                "h = sample(uniform(1, 2));\nx = sample(1/2|0> + h/2|1>);",
                "--post 'Pr(x)'",
            ),
            ("overflow", "x = 2;\nwhile (x > 0) {\n    x = x * x;\n}", ""),
            ("huge support", "x = sample(uniform(0, 1000000000000));", ""),
            ("broken promise", "observable n in 0..2;\nwhile (n < 5) { n = n + 1; }", ""),
            ("negative post", COIN, "--post 'Pr(x) - 1'"),
            ("negative reward", "n = 1;\nreward r += n - 2;", "--reward r"),
        ],
    );
}

#[test]
fn a_fraction_in_a_value_warns_and_is_zero() {
    let output = run_on("x = 1/2;", "pblimp-mc - --post x --json");
    assert_eq!(output.json(0)["results"][0]["exact"], "0");
    assert!(
        output.stderr.contains("warning: this fraction is 0")
            && output.stderr.contains("<stdin>:1:5")
    );
}

#[test]
fn an_empty_program_warns() {
    let output = run_on("// nothing yet", "pblimp check -");
    assert!(
        output.status == 0 && output.stderr.contains("warning: the program is empty"),
        "{output:#?}"
    );
}

#[test]
fn check_lists_every_error_as_json_too() {
    let document = run_on("x = sample(0.5|0>);\ny = x;\nz = w;", "pblimp check - --json").json(2);
    assert_eq!(document["format"], "pblimp-error");
    let lines: Vec<_> =
        document["diagnostics"].as_array().unwrap().iter().map(|error| &error["line"]).collect();
    assert_eq!(lines, [1, 2, 3]);
}

#[test]
fn a_missing_file_is_named_with_its_likely_spelling() {
    let output = run("pblimp-mc examples/tigre.pblimp");
    assert_eq!(output.status, 2);
    assert!(output.stderr.contains("cannot read examples/tigre.pblimp"), "{output:#?}");
    assert!(output.stderr.contains("did you mean examples/tiger.pblimp?"), "{output:#?}");
}
