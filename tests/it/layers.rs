//! The rules of `docs/internals/architecture.md` on what each part of `src` may know, read from that page.

use std::fs;
use std::path::{Path, PathBuf};

use regex_lite::Regex;

use crate::run::{root, run};

/// The folders of `src` that are no layer.
const OUTSIDE: [&str; 3] = ["bin", "lib.rs", "testing"];

/// A source file without its tests and its comment lines.
struct Module {
    /// Such as `engines::fold::split`.
    path: String,
    code: String,
}

/// The Rust files below a folder.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

fn modules() -> Vec<Module> {
    let source = root().join("src");
    let module = |file: PathBuf| {
        let name = file.strip_prefix(&source).unwrap().with_extension("");
        let names: Vec<_> =
            name.iter().map(|it| it.to_str().unwrap()).filter(|it| *it != "mod").collect();
        let text = fs::read_to_string(&file).unwrap();
        let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code =
            Vec::from_iter(lines.filter(|line| !line.trim_start().starts_with("//"))).join("\n");
        (!names.contains(&"tests")).then(|| Module { path: names.join("::"), code })
    };
    files(&source).into_iter().filter_map(module).collect()
}

impl Module {
    fn lies_in(&self, part: &str) -> bool {
        lies_in(&self.path, part)
    }

    /// Each path of the crate that the module names through `crate` or `super`, with groups written out.
    fn uses(&self) -> Vec<String> {
        let start = Regex::new(r"\b(crate::|(super::)+)").unwrap();
        let own: Vec<_> = self.path.split("::").collect();
        let mut found = Vec::new();
        for start in start.find_iter(&self.code) {
            let base = match start.as_str().matches("super").count() {
                0 => &[][..],
                up => &own[..own.len() - up],
            };
            let prefix: String = base.iter().map(|name| format!("{name}::")).collect();
            expand(&prefix, &mut &self.code[start.end()..], &mut found);
        }
        found
    }
}

/// Reads a path, or a group of paths in braces, from the start of `text`.
fn expand(prefix: &str, text: &mut &str, found: &mut Vec<String>) {
    if let Some(rest) = text.strip_prefix('{') {
        *text = rest;
        while !text.starts_with('}') {
            *text = text.trim_start_matches([',', ' ', '\n']);
            expand(prefix, text, found);
            *text = &text[text.find([',', '}']).unwrap()..];
        }
        *text = &text[1..];
        return;
    }
    let (name, rest) =
        text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
    *text = rest;
    match rest.strip_prefix("::") {
        Some(rest) => {
            *text = rest;
            expand(&format!("{prefix}{name}::"), text, found);
        }
        None => found.extend((!name.is_empty()).then(|| format!("{prefix}{name}"))),
    }
}

fn lies_in(path: &str, part: &str) -> bool {
    path.strip_prefix(part).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

/// A row of a table of the page: the parts in its first cell, and those in its last.
struct Rule {
    parts: Vec<String>,
    others: Vec<String>,
}

/// The rows of the table whose last heading is this.
fn rules(heading: &str) -> Vec<Rule> {
    let page = fs::read_to_string(root().join("docs/internals/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.ends_with(&format!("| {heading} |"))).skip(2);
    let names =
        |cell: &str| cell.split('`').skip(1).step_by(2).map(|it| it.replace('/', "::")).collect();
    let rule = |row: &str| {
        let cells: Vec<_> = row.trim_matches('|').split(" | ").collect();
        Rule { parts: names(cells[0]), others: names(cells[cells.len() - 1]) }
    };
    let rules: Vec<_> = rows.take_while(|line| line.starts_with('|')).map(rule).collect();
    assert!(rules.iter().all(|rule| !rule.parts.is_empty()) && !rules.is_empty(), "{heading}");
    rules
}

#[test]
fn each_layer_uses_only_the_earlier_ones_that_the_page_lists() {
    let (layers, mut faults) = (rules("uses"), Vec::new());
    for (at, Rule { parts, others }) in layers.iter().enumerate() {
        assert!(
            others.iter().all(|used| layers[..at].iter().any(|it| it.parts == [&**used])),
            "{parts:?}"
        );
    }
    for module in modules()
        .iter()
        .filter(|it| !OUTSIDE.iter().any(|name| it.lies_in(name.trim_end_matches(".rs"))))
    {
        let layer = layers.iter().find(|layer| module.lies_in(&layer.parts[0]));
        let Rule { parts, others } =
            layer.unwrap_or_else(|| panic!("{} is in no layer", module.path));
        // What the crate's root exports has a capital letter or is a function, and only `cli` may use it.
        let is_private = |used: &str| layers.iter().any(|it| lies_in(used, &it.parts[0]));
        let is_allowed = |used: &String| {
            parts.iter().chain(others).any(|part| lies_in(used, part))
                || lies_in(used, "testing")
                || module.lies_in("cli") && !is_private(used)
        };
        let wrong = module.uses().into_iter().filter(|used| !is_allowed(used));
        faults.extend(wrong.map(|used| format!("{} uses {used}", module.path)));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn no_part_uses_what_it_must_not_know() {
    let (modules, mut faults) = (modules(), Vec::new());
    for Rule { parts, others } in rules("must not know") {
        for name in parts.iter().chain(&others) {
            assert!(modules.iter().any(|module| module.lies_in(name)), "there is no {name}");
        }
        for (part, module) in parts
            .iter()
            .flat_map(|part| modules.iter().filter(|it| it.lies_in(part)).map(move |it| (part, it)))
        {
            let is_unknown = |used: &String| {
                !lies_in(used, part) && others.iter().any(|other| lies_in(used, other))
            };
            let wrong = module.uses().into_iter().filter(is_unknown);
            faults.extend(wrong.map(|used| format!("{} uses {used}", module.path)));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// The number of lines of the Rust files in a folder of `src`, tests included.
fn lines(folder: &str) -> usize {
    let count = |file: &PathBuf| fs::read_to_string(file).unwrap().lines().count();
    files(&root().join("src").join(folder)).iter().map(count).sum()
}

#[test]
fn the_facade_is_under_4000_lines() {
    assert!((1..4_000).contains(&lines("api")), "{}", lines("api"));
}

#[test]
fn no_layer_is_over_a_quarter_of_the_source() {
    for Rule { parts, .. } in rules("uses") {
        assert!(4 * lines(&parts[0]) <= lines(""), "{parts:?}");
    }
}

#[test]
fn only_the_commands_spell_their_flags() {
    let flag = Regex::new(r"--[a-z][a-z-]+").unwrap();
    let commands = ["mc", "export", "tune", "wp", "verify", "simulate", "crosscheck"];
    let help = commands.map(|command| run(&format!("pblimp {command} --help")).stdout).concat();
    let ours: Vec<_> = flag.find_iter(&help).map(|it| it.as_str()).collect();
    assert!(ours.contains(&"--timeout"));
    // `export::tools` spells the flags of Storm and PRISM.
    let is_exempt =
        |module: &&Module| ["cli", "testing", "export::tools"].iter().any(|it| module.lies_in(it));
    let faults: Vec<_> = modules()
        .iter()
        .filter(|module| !is_exempt(module))
        .flat_map(|module| {
            let spelled = flag.find_iter(&module.code).filter(|it| ours.contains(&it.as_str()));
            spelled.map(|it| format!("{} has {}", module.path, it.as_str()))
        })
        .collect();
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn every_way_to_name_a_part_is_seen() {
    let code = "use crate::api::Model;\nuse super::{a, b::{self, C as D},\n};\n\
                let x = super::super::fold::start(crate::base::caps::N);";
    let module = Module { path: "engines::cells::model".to_owned(), code: code.to_owned() };
    let expected = [
        "api::Model",
        "engines::cells::a",
        "engines::cells::b::self",
        "engines::cells::b::C",
        "engines::fold::start",
        "base::caps::N",
    ];
    assert_eq!(module.uses(), expected);
}
