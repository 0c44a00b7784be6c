//! Tests the HTML reports in headless Chromium. The script in `browser.html` inspects the rendered
//! page.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::reports::{HOSTILE, HOSTILE_POST};
use crate::run::run;

/// Renders the `report.html` in a folder, and returns what `browser.html` found. It fails on any fault
/// of layout, in a wide or a narrow window.
fn survey(folder: &Path) -> Value {
    let harness = folder.join("harness.html");
    fs::write(&harness, include_str!("browser.html")).unwrap();
    let mut chromium =
        Command::new(std::env::var_os("PBLIMP_CHROMIUM").expect("PBLIMP_CHROMIUM names a browser"));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.args(["--allow-file-access-from-files", "--dump-dom"]);
    // Chromium refuses to start its sandbox as root.
    if Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout == b"0\n") {
        chromium.arg("--no-sandbox");
    }
    let output = chromium
        .arg(format!("--user-data-dir={}", folder.join("profile").display()))
        .arg(harness)
        .output()
        .unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let body = dom.split_once("<body>").and_then(|(_, rest)| rest.split_once("</body>"));
    let mut surveys: Vec<Value> = body
        .and_then(|(body, _)| serde_json::from_str(body).ok())
        .unwrap_or_else(|| panic!("{output:?}"));
    for (name, found) in surveys.iter().flat_map(|survey| survey["faults"].as_object().unwrap()) {
        assert_eq!(found, &json!([]), "{name}");
    }
    surveys.remove(0)
}

#[test]
#[ignore = "needs Chromium: set PBLIMP_CHROMIUM"]
fn a_sweep_shows_its_charts_and_its_graph() {
    let folder = tempfile::tempdir().unwrap();
    let output = run(&format!(
        "pblimp-mc examples/tiger.pblimp --const sure=0.6:0.05:0.95 --post 'Pr(door = tiger)' --reward listens --report '{}/report.html'",
        folder.path().display()
    ));
    assert_eq!(output.status, 0, "{output:#?}");
    let page = survey(folder.path());
    assert_eq!(
        page["sections"],
        json!(["sweep", "results", "program", "bounds", "endings", "graph"])
    );
    assert_eq!(page["captions"][0], "Pr(door = tiger) against reward listens");
    assert_eq!((&page["rows"], &page["dots"]), (&json!(8), &json!([8, 8, 8])));
    assert_eq!(page["program"], include_str!("../../examples/tiger.pblimp").trim_end());
    assert!(page["boxes"].as_u64().unwrap() >= 3);
}

#[test]
#[ignore = "needs Chromium: set PBLIMP_CHROMIUM"]
fn text_from_the_user_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let name = "\"><img src=x onerror=alert(1)>&amp;.pblimp";
    let path = folder.path().join(name);
    fs::write(&path, HOSTILE).unwrap();
    let (path, place) = (path.display(), folder.path().display());
    let output = run(&format!(
        "pblimp-mc '{path}' --const q=0:0.5:1.5 --post '{HOSTILE_POST}' --report '{place}/report.html'"
    ));
    assert_eq!(output.status, 2, "the last point fails: {output:#?}");
    let page = survey(folder.path());
    assert_eq!(page["title"], format!("{name} · pblimp report"));
    assert_eq!((&page["program"], &page["heads"]), (&json!(HOSTILE), &json!(["q", HOSTILE_POST])));
    assert_eq!((&page["rows"], &page["dots"]), (&json!(4), &json!([3])));
}

#[test]
#[ignore = "needs Chromium: set PBLIMP_CHROMIUM"]
fn a_folded_run_shows_its_controller() {
    let folder = tempfile::tempdir().unwrap();
    let output = run(&format!(
        "pblimp-mc examples/tiger.pblimp --reward listens --engine fold --report '{}/report.html'",
        folder.path().display()
    ));
    assert_eq!(output.status, 0, "{output:#?}");
    let sections = json!(["results", "program", "bounds", "controller", "endings", "graph"]);
    assert_eq!(survey(folder.path())["sections"], sections);
}
