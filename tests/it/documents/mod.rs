//! Snapshots of the JSON that each command writes. A document may gain fields, but must lose none.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use crate::run::{command, feed, root, run};

/// The fields whose values are fixed. Of the others, such as wording and sizes, only the type is.
const FIXED: [&str; 18] = [
    "format",
    "version",
    "query",
    "objective",
    "exact",
    "status",
    "limit",
    "verdict",
    "value",
    "kind",
    "option",
    "column",
    "optimal",
    "complete",
    "severity",
    "model",
    "type",
    "ending",
];

/// A line for each field: its path, and its value or its type.
fn outline(document: &Value) -> BTreeSet<String> {
    let (mut lines, mut pending) = (BTreeSet::new(), vec![(String::new(), document)]);
    while let Some((path, value)) = pending.pop() {
        let shown = match value {
            Value::Object(fields) => {
                pending.extend(fields.iter().map(|(key, it)| (format!("{path}.{key}"), it)));
                "object".to_owned()
            }
            Value::Array(items) => {
                // A list of remarks may be empty or not, and that is no change of the format.
                let items = items.iter().filter(|item| !item.is_string());
                pending.extend(items.map(|item| (format!("{path}[]"), item)));
                "list".to_owned()
            }
            _ if path.rsplit('.').next().is_some_and(|key| FIXED.contains(&key)) => {
                value.to_string()
            }
            Value::Null => "null".to_owned(),
            Value::Bool(_) => "boolean".to_owned(),
            Value::Number(_) => "number".to_owned(),
            Value::String(_) => "string".to_owned(),
        };
        lines.insert(format!("{path}: {shown}"));
    }
    lines
}

/// Runs the commands of `commands.txt` that do or do not need Z3, and compares each outline with its snapshot.
fn check_documents(with_z3: bool) {
    let list = include_str!("commands.txt");
    let cases =
        list.lines().filter(|it| !it.starts_with('#')).map(|it| it.split_once(": ").unwrap());
    for (name, line) in cases.filter(|(name, _)| name.starts_with("z3") == with_z3) {
        let scratch = tempfile::tempdir().unwrap();
        let (out, missing) = (scratch.path().join("out.json"), scratch.path().join("missing"));
        let mut command = command(&format!("pblimp {}", line.replace("OUT", &format!("{out:?}"))));
        command.current_dir(root().join("tests/it/stored/programs"));
        command.env("PBLIMP_PYTHON", &missing).env("PRISM_BIN", &missing);
        let output = feed(command, "");
        let read = |text: &str| match serde_json::from_str(text) {
            Ok(document) => outline(&document),
            Err(error) => panic!("{name}: {error} in {output:#?}"),
        };
        let today = read(&fs::read_to_string(out).unwrap_or(output.stdout.clone()));
        insta::assert_snapshot!(name, Vec::from_iter(today).join("\n"), line);
    }
}

#[test]
fn json_documents_keep_their_fields() {
    check_documents(false);
}

#[test]
#[ignore = "needs Z3"]
fn json_documents_of_proofs_keep_their_fields() {
    check_documents(true);
}

#[test]
fn tables_and_drawings_keep_their_form() {
    let folder = tempfile::tempdir().unwrap();
    let ask = "pblimp-mc tests/it/stored/programs/guesses.pblimp --post right --max";
    let table = run(&format!("{ask} --const N=0:1 --engine unfold --csv")).stdout;
    let without_sizes = table.lines().map(|row| row.rsplitn(3, ',').last().unwrap());
    assert_eq!(
        Vec::from_iter(without_sizes),
        [
            "N,query,objective,lower,upper,exact,status",
            "0,right,max,0.0,0.0,0,exact",
            "1,right,max,0.5999999999999999,0.6000000000000001,3/5,exact"
        ]
    );
    assert!(table.lines().next().unwrap().ends_with(",states,error"));

    let path = folder.path().join("policy.dot");
    assert_eq!(run(&format!("{ask} --policy {path:?}")).status, 0);
    insta::assert_snapshot!("policy_drawing", fs::read_to_string(path).unwrap());
}
