//! `.pomdp` files through the commands, and policies in the formats of other solvers.

use crate::run::{encloses, run, run_on};

const TIGER: &str = "tests/it/models/tiger.pomdp";
/// The value of listening until one door leads by two growls, which is best.
const VALUE: &str = "4063900/209789";

fn assert_solves(line: &str, value: &str) {
    let result = &run(&format!("{line} --json")).json(0)["results"][0];
    assert!(encloses(result, value), "{line}: {result}");
}

#[test]
fn the_tiger_keeps_its_value_through_import_and_export() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path().display();
    assert_solves(&format!("pblimp-mc {TIGER}"), VALUE);
    assert_eq!(
        run(&format!("pblimp import {TIGER} -o {folder}/t.pblimp --json")).json(0)["states"],
        2
    );
    assert_solves(&format!("pblimp-mc {folder}/t.pblimp --reward total --max"), VALUE);
    run(&format!("pblimp2prism {folder}/t.pblimp --reward total -o {folder}/t.POMDP --json"))
        .json(0);
    assert_solves(&format!("pblimp-mc {folder}/t.POMDP"), VALUE);

    // Listen twice, and open a door if the growls agree: -2 + (0.85² · 10 - 0.15² · 100) - 2 · 0.85 · 0.15.
    let short = run(&format!("pblimp-mc {TIGER} --const horizon=3,discount=1 --json")).json(0);
    assert_eq!(short["results"][0]["exact"], "68/25");
}

/// A coin is seen at the start and earns 4 if it is 1. The first choice shows the old state while it draws a new one, and
/// the run ends after the second, which has other options. Looking and naming what was seen earns 8 · 3/4 / 2.
#[test]
fn an_export_keeps_the_value_of_what_the_format_lacks() {
    let program = "hidden y; coin = sample(bernoulli(1/2)); c = observe coin; reward r += 4 * c;
        x = sample(bernoulli(1/2));
        choose look { y = x; x = sample(3/4|y> + 1/4|1 - y>); observe y; } or pass { reward r -= 1; }
        discount 1/2;
        choose guess in 0..1 { reward r += 8 * Pr(x = guess); }
        discount 1/2;";
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("m.pomdp");
    run_on(program, &format!("pblimp2prism - --reward r -o {} --json", file.display())).json(0);
    assert_solves(&format!("pblimp-mc {}", file.display()), "5");
}

/// The `.pomdp` file for the reward `r` of a program.
fn exported(program: &str, options: &str) -> String {
    let output =
        run_on(program, &format!("pblimp2prism - --reward r --format pomdp -o - {options}"));
    assert_eq!(output.status, 0, "{output:#?}");
    output.stdout
}

/// The exact value of the first steps of a `.pomdp` file.
fn value_of(file: &str, horizon: u32) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("m.pomdp");
    std::fs::write(&path, file).unwrap();
    let line = format!("pblimp-mc '{}' --const horizon={horizon} --exact --json", path.display());
    run(&line).json(0)["results"][0]["exact"].as_str().unwrap().to_owned()
}

#[test]
fn an_export_keeps_rare_events() {
    // The second step loses 1e14 · 2e-14, and counts 9/10.
    let breaking = "while (true) { choose { } or { }
        reward r -= 1e14 * Pr(broken); broken = sample(broken ? |1> : bernoulli(2e-14)); discount 0.9; }";
    assert_eq!(value_of(&exported(breaking, ""), 2), "-9/5");

    // An alarm sounds only if x is 1, and then with a chance of 1e-30. A bet on it earns 1/2 · 1e-30 · 4e30, and counts half.
    let alarm = "x = sample(bernoulli(1/2)); while (true) {
        choose pass { } or bet { reward r += 4e30 * Pr(x) - 8e30 * Pr(!x); }
        alarm = sample(bernoulli(x * 1e-30)); observe alarm; discount 1/2; }";
    assert_eq!(value_of(&exported(alarm, ""), 2), "1");

    // The chance of the alarm depends on the state before, by less than an absolute tolerance would notice. So each
    // value of x needs three states: at the start, after an alarm, and after none.
    let before = "x = sample(bernoulli(1/2)); while (true) { choose { } or { reward r += Pr(x); }
        alarm = sample(bernoulli((1 + x) * 1e-30)); x = sample(bernoulli(1/2)); observe alarm; discount 1/2; }";
    assert!(exported(before, "").contains("states: 6\n"));
}

#[test]
fn an_export_keeps_a_discount_that_is_close_to_0_or_1() {
    for (discount, written) in
        [("1 - 1.25e-15", "0.99999999999999875"), ("1.25e-15", "0.00000000000000125")]
    {
        let program =
            format!("while (true) {{ choose {{ }} or {{ reward r += 1; }} discount {discount}; }}");
        let file = exported(&program, "");
        assert!(
            file.contains(&format!("discount: {written}\nvalues: reward\nstates: 1\n")),
            "{file}"
        );
    }
}

#[test]
fn an_export_keeps_options_and_observations_apart_whose_names_are_spelled_alike() {
    let program = "enum é, u00e9; x = sample(1/2|é> + 1/2|u00e9>); while (true) {
        choose ü { reward r += Pr(x = é); } or u00fc { reward r += Pr(x = u00e9); } observe x; discount 1/2; }";
    // The first guess is made blind, and the second with certainty.
    assert_eq!(value_of(&exported(program, ""), 2), "1");
}

#[test]
fn an_export_of_costs_has_costs() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("costs.pomdp");
    let text =
        "discount: 0.5 values: cost states: 1 actions: 2 observations: 1 T: * identity O: * uniform
        R: 0 : * : * : * 1  R: 1 : * : * : * 5";
    std::fs::write(&path, text).unwrap();
    let file = run(&format!("pblimp2prism '{}' --format pomdp -o -", path.display())).stdout;
    assert_eq!(value_of(&file, 2), "3/2");
}

#[test]
fn an_export_heeds_the_options_of_all_formats() {
    let program = "for day in 0..<3 { choose { reward r += 1; } or { spare = 7; } discount 1/2; }";
    assert!(!exported(program, "--model pomdp --max-states 3 --max-depth 2").contains("spare"));
    assert!(exported(program, "--keep spare").contains("spare = 7"));

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("m.pomdp");
    for (options, status, cause) in [
        ("--keep nosuch", 2, "no variable `nosuch`"),
        ("--model belief", 2, "cannot hold the `belief` model"),
        ("--model hidden", 2, "cannot hold the `hidden` model"),
        ("--exact", 2, "cannot hold exact numbers"),
        ("--max-states 2", 3, "--max-states"),
        ("--max-depth 1", 3, "--max-depth"),
    ] {
        let output = run_on(
            program,
            &format!("pblimp2prism - --reward r -o '{}' {options}", path.display()),
        );
        assert!(
            output.status == status && output.stderr.contains(cause) && !path.exists(),
            "{output:#?}"
        );
    }
}

#[test]
fn an_export_says_why_it_cannot_be_written() {
    let rounds = |end: &str| {
        format!(
            "x = sample(bernoulli(1/2));\nwhile (true) {{\nchoose {{ reward r += Pr(x); }} or {{ observe x; }} {end} }}"
        )
    };
    for (program, cause) in [
        (rounds(""), "one `discount` for each choice"),
        (
            rounds("infer (Pr(x) > 0.7) { reward r += 1; } discount 0.9;"),
            "a guard reads the belief",
        ),
        (rounds("reward r += Pr(x) * Pr(x); discount 0.9;"), "multiplies two expectations"),
        (rounds("reward r += 1e20; reward r -= 1e20 * Pr(x < 2); discount 0.9;"), "cancel"),
        ("reward r += 1;".to_owned(), "no `choose`"),
    ] {
        let output = run_on(&program, "pblimp2prism - --reward r --format pomdp -o -");
        assert!(
            output.status == 2 && output.stdout.is_empty() && output.stderr.contains(cause),
            "{output:#?}"
        );
    }
}

#[test]
fn the_tigers_policy_is_the_published_graph_of_five_nodes() {
    let folder = tempfile::tempdir().unwrap();
    let written = |name: &str| {
        let file = folder.path().join(name);
        run(&format!("pblimp-mc {TIGER} --policy {} --json", file.display())).json(0);
        std::fs::read_to_string(file).unwrap()
    };
    assert_eq!(written("t.pg"), "0 0  1 2 \n1 0  3 0 \n2 0  0 4 \n3 2  0 0 \n4 1  0 0 \n");

    let alpha = written("t.alpha");
    let numbers: Vec<f64> = alpha.split_whitespace().map(|word| word.parse().unwrap()).collect();
    let value = 4_063_900.0 / 209_789.0;
    // Opening the right door earns 10 or -100, and starts again.
    let expected =
        [(1, value), (2, value), (9, 2.0), (10, 10.0 + 0.95 * value), (11, -100.0 + 0.95 * value)];
    expected.into_iter().for_each(|(index, value)| {
        approx::assert_abs_diff_eq!(numbers[index], value, epsilon = 1e-5)
    });

    let first = alpha.lines().nth(1).unwrap();
    let sarsop = written("t.policy");
    assert!(
        sarsop.contains(&format!(
            "numVectors=\"5\">\n<Vector action=\"0\" obsValue=\"0\">{first}</Vector>"
        )),
        "{sarsop}"
    );

    let file = folder.path().join("no.alpha");
    let refused = run(&format!("pblimp-mc {TIGER} --const horizon=3 --policy {}", file.display()));
    assert!(
        refused.status == 2 && refused.stderr.contains("with a horizon") && !file.exists(),
        "{refused:#?}"
    );
}

#[test]
fn a_file_without_a_discount_gets_bounds_and_the_advice_of_a_horizon() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("endless.pomdp");
    let text =
        "discount: 1 values: reward states: 1 actions: 2 observations: 1 T: * identity O: * uniform
        R: 0 : * : * : * 2  R: 1 : * : * : * -1";
    std::fs::write(&path, text).unwrap();
    let output = run(&format!("pblimp-mc '{}'", path.display()));
    assert!(output.stdout.contains("inf]") && output.stderr.contains("horizon=N"), "{output:#?}");
}

#[test]
fn a_file_of_costs_is_minimised_by_every_command() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("costs.pomdp");
    let text = "discount: 0.5\nvalues: cost\nstates: 1\nactions: 2\nobservations: 1\nT: * identity\nO: * uniform
        R: 0 : * : * : * 1\nR: 1 : * : * : * 5";
    std::fs::write(&path, text).unwrap();
    for (command, options) in [
        ("mc", "--const horizon=1"),
        ("simulate", "--const horizon=1"),
        ("tune", "--vary horizon=1..2 --minimise 'reward total'"),
    ] {
        let found = run(&format!("pblimp {command} '{}' {options} --json", path.display())).json(0);
        assert_eq!(found["results"][0]["objective"], "min", "{command}");
        assert!(encloses(&found["results"][0], "1"), "{found}");
    }
}
