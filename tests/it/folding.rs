//! Folding from the command line: the choice of engine, its notes, its limits and the controller.

use serde_json::Value;
use tempfile::tempdir;

use crate::run::{encloses, run, run_on};

const TREATMENT: &str = "const q = 0.1;
sick = sample(bernoulli(0.9));
while (Pr(sick) > q) {
    sick = sample(0.75|sick> + 0.25|0>);
    reward doses += 1;
    test = sample(0.95|sick> + 0.05|1 - sick>);
    observe test;
}";

#[test]
fn auto_folds_where_unfolding_never_ends() {
    for engine in ["auto", "fold"] {
        let line = format!("pblimp-mc - --post Pr(sick) --reward doses --engine {engine} --json");
        let results = &run_on(TREATMENT, &line).json(0)["results"];
        assert_eq!(results[0]["exact"], "54297/1374530");
        assert_eq!(results[1]["exact"], "4418990168/1042031193");
        assert_eq!(results[0]["engine"], "fold");
    }
}

#[test]
fn a_limit_leaves_bounds_no_wider_than_unfolding_gives() {
    let bounds = |engine: &str| {
        let limits = "--const q=0.0001 --precision 1e-14 --max-states 100";
        let line = format!("pblimp-mc - --post Pr(sick) {limits} --engine {engine} --json");
        let result = run_on(TREATMENT, &line).json(3)["results"][0].clone();
        assert!(encloses(&result, "1506477/100000000000") && result["limit"] == "states");
        ["lower", "upper"].map(|end| result[end].as_f64().unwrap())
    };
    let (auto, unfolded) = (bounds("auto"), bounds("unfold"));
    assert!(unfolded[0] < auto[0] && auto[1] < unfolded[1]);
}

#[test]
fn a_reward_with_choose_is_bounded_on_both_sides_of_a_cut() {
    // Ten days of `inspect` earn this at best, by Storm.
    let line =
        "pblimp-mc examples/inspect.pblimp --const days=10 --reward output --max --max-states 500";
    let result = &run(&format!("{line} --engine fold --json")).json(3)["results"][0];
    assert!(encloses(result, "3459204138528377/448403343750000"));
    assert!(
        result["lower"].as_f64() > Some(7.0) && result["upper"].as_f64().is_some_and(|it| it < 8.5)
    );
}

#[test]
fn where_folding_does_not_apply_one_line_says_why() {
    // A probability's square is above 0.09 exactly if the probability is above 0.3.
    let squared = TREATMENT.replace("Pr(sick) > q", "Pr(sick) * Pr(sick) > 0.09");
    let output =
        run_on(&squared, "pblimp-mc - --post Pr(sick) --engine fold --precision 1e-4 --json");
    assert_eq!(output.stderr.lines().count(), 1, "{output:#?}");
    assert!(output.stderr.contains("line 3 is not linear in the belief"), "{output:#?}");
    assert!(encloses(&output.json(0)["results"][0], "27/230"));
}

#[test]
fn the_controller_says_what_the_threshold_does() {
    let folder = tempdir().unwrap();
    let write = |name: &str| {
        let path = folder.path().join(name);
        let output = run_on(TREATMENT, &format!("pblimp-mc - --controller '{}'", path.display()));
        assert_eq!(output.status, 0, "{output:#?}");
        std::fs::read_to_string(path).unwrap()
    };
    let controller: Value = serde_json::from_str(&write("c.json")).unwrap();
    assert!(controller["format"] == "pblimp-controller" && controller["complete"] == true);
    let after = |node: &Value, edge: usize| {
        &controller["nodes"][node["next"][edge]["to"].as_u64().unwrap() as usize]
    };
    // Bayes' rule, in doubles: none of these beliefs is near the threshold.
    for tests in 0..64_usize {
        let (mut node, mut sick) = (&controller["nodes"][0], 0.9);
        for positive in (0..6).map(|turn| tests >> turn & 1) {
            assert_eq!(node["holds"], sick > 0.1);
            if sick > 0.1 {
                let hit = if positive == 1 { 0.95 } else { 0.05 };
                sick = 0.75 * sick * hit / (0.75 * sick * hit + (1.0 - 0.75 * sick) * (1.0 - hit));
                node = after(after(node, 0), positive);
            }
        }
    }
    assert!(write("c.dot").contains("line 3: while (Pr(sick) > q) is false"));
}

#[test]
fn a_controller_that_cannot_be_written_is_refused_before_any_work() {
    for (options, cause) in [("c.png", ".json"), ("c.json --const q=0.1:0.1:0.3", "sweep")] {
        let output = run_on(TREATMENT, &format!("pblimp-mc - --controller {options}"));
        assert!(output.status == 2 && output.stdout.is_empty() && output.stderr.contains(cause));
    }
}
