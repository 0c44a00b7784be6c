//! Every example states its questions and their known answers in its header:
//!
//! ```text
//! // ask: --post "Pr(sick)"
//! // answer: 54297/1374530 (where it comes from)
//! ```
//!
//! An answer is a fraction, `inf`, or `LOW..HIGH` for a range that is known to hold the value.

use std::path::{Path, PathBuf};

use crate::run::{encloses, root, run};

pub struct Case {
    pub path: PathBuf,
    /// The options of `pblimp-mc`.
    pub ask: String,
    pub answer: String,
}

pub fn cases() -> Vec<Case> {
    cases_in(&root().join("examples"))
}

fn cases_in(folder: &Path) -> Vec<Case> {
    let mut paths: Vec<_> =
        std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "pblimp"));
    paths.sort();
    let of_file = |path: PathBuf| {
        let text = std::fs::read_to_string(&path).unwrap();
        let field =
            |name| text.lines().filter_map(move |line| line.strip_prefix(name)).map(str::trim);
        assert!(
            field("// ask:").count() > 0 && field("// ask:").count() == field("// answer:").count(),
            "{path:?}"
        );
        let case = |(ask, answer): (&str, &str)| Case {
            path: path.clone(),
            ask: ask.to_owned(),
            answer: answer.split(' ').next().unwrap().to_owned(),
        };
        field("// ask:").zip(field("// answer:")).map(case).collect::<Vec<_>>()
    };
    paths.into_iter().flat_map(of_file).collect()
}

#[test]
fn examples_have_their_known_answers() {
    cases().iter().for_each(check);
}

pub fn check(Case { path, ask, answer }: &Case) {
    let line = format!("pblimp-mc '{}' {ask} --json", path.display());
    let result = &run(&line).json(0)["results"][0];
    if let Some((low, high)) = answer.split_once("..") {
        let (lower, upper) = (result["lower"].as_f64().unwrap(), result["upper"].as_f64().unwrap());
        assert!(
            lower <= high.parse().unwrap() && upper >= low.parse().unwrap(),
            "{line}: {result}"
        );
    } else {
        assert!(encloses(result, answer), "{line}: {result}");
        assert_eq!(
            run(&format!("{line} --exact")).json(0)["results"][0]["exact"],
            *answer,
            "{line}"
        );
    }
}

/// These programs are in version 1 of the language, as its first release had them. Never edit them.
#[test]
fn stored_programs_keep_their_answers() {
    let cases = cases_in(&root().join("tests/it/stored/programs"));
    assert!(cases.len() >= 17);
    cases.iter().for_each(check);
}
