//! The manual is true: its commands print what it says, and its links and source paths exist.
//!
//! A block such as `pblimp NAME` or `csv NAME` is saved under that name. In a `console` block, each
//! line after `$ ` is run, and the lines below it are what it prints, errors included. A line of
//! `...` stands for any lines.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::run::{binaries, root, run};

/// The pages whose commands need Storm or Z3.
const NEED_TOOLS: [&str; 3] = ["docs/tutorial.md", "docs/simulation.md", "docs/wp.md"];

/// Every page of the manual, relative to the project's root.
fn pages() -> Vec<PathBuf> {
    let mut pages = vec![PathBuf::from("README.md"), PathBuf::from("CHANGELOG.md")];
    for folder in ["docs", "docs/internals"] {
        let entries = std::fs::read_dir(root().join(folder)).unwrap();
        let paths = entries.map(|entry| Path::new(folder).join(entry.unwrap().file_name()));
        pages.extend(paths.filter(|path| path.extension().is_some_and(|it| it == "md")));
    }
    pages
}

/// The text of a page outside its code blocks.
fn prose(page: &Path) -> String {
    std::fs::read_to_string(root().join(page)).unwrap().split("```").step_by(2).collect()
}

/// The anchor that GitHub gives to a line, if the line is a heading.
fn anchor(line: &str) -> Option<String> {
    let title = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase();
    let kept = title.chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
    Some(kept.collect::<String>().replace(' ', "-"))
}

fn matches(expected: &[&str], actual: &[&str]) -> bool {
    match expected.split_first() {
        None => actual.is_empty(),
        Some((&"...", rest)) => (0..=actual.len()).any(|skipped| matches(rest, &actual[skipped..])),
        Some((line, rest)) => actual.first() == Some(line) && matches(rest, &actual[1..]),
    }
}

/// Runs the commands of a page, and returns how many there are.
fn check(page: &Path) -> usize {
    let (text, folder) =
        (std::fs::read_to_string(root().join(page)).unwrap(), tempfile::tempdir().unwrap());
    std::fs::create_dir(folder.path().join("examples")).unwrap();
    for example in std::fs::read_dir(root().join("examples")).unwrap().map(Result::unwrap) {
        std::fs::copy(example.path(), folder.path().join("examples").join(example.file_name()))
            .unwrap();
    }
    let path = format!("{}:{}", binaries().display(), std::env::var("PATH").unwrap());
    let mut commands = 0;
    for (heading, body) in
        text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
    {
        if let Some((_language, name)) = heading.split_once(' ') {
            std::fs::write(folder.path().join(name), body).unwrap();
        }
        for command in format!("\n{body}").split("\n$ ").skip(1).filter(|_| heading == "console") {
            let lines: Vec<_> = command.lines().collect();
            let script = format!("{} 2>&1", lines[0].replace("cargo run --release --", "pblimp"));
            let mut shell = Command::new("sh");
            shell
                .args(["-c", &script])
                .current_dir(&folder)
                .env("PATH", &path)
                .env("NO_COLOR", "1")
                .env_remove("PRISM_BIN");
            let printed = String::from_utf8(shell.output().unwrap().stdout).unwrap();
            assert!(
                matches(&lines[1..], &printed.lines().collect::<Vec<_>>()),
                "{}: `{}` printed\n{printed}",
                page.display(),
                lines[0]
            );
            commands += 1;
        }
    }
    commands
}

#[test]
fn the_commands_of_the_manual_print_what_it_says() {
    let pages =
        pages().into_iter().filter(|page| !NEED_TOOLS.iter().any(|it| page == Path::new(it)));
    assert!(pages.map(|page| check(&page)).sum::<usize>() > 0);
}

#[test]
#[ignore = "needs Storm and Z3"]
fn the_commands_that_need_tools_print_what_the_manual_says() {
    for page in NEED_TOOLS {
        assert!(check(Path::new(page)) > 0, "{page} has no commands");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in pages() {
        let text = prose(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || prose(&target).lines().filter_map(anchor).any(|it| it == heading);
            if !(root().join(&target).exists() && (heading.is_empty() || has_heading())) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_lists_every_page() {
    let readme = prose(Path::new("README.md"));
    for page in pages().iter().filter(|page| page.starts_with("docs")) {
        let link = format!("]({})", page.display()).replace('\\', "/");
        assert!(readme.contains(&link), "{link}");
    }
}

#[test]
fn every_source_path_in_the_manual_exists() {
    for page in pages() {
        let text = prose(&page);
        let code = text.split('`').skip(1).step_by(2);
        for path in code.filter(|it| it.starts_with("src/") && !it.contains('*')) {
            assert!(root().join(path).exists(), "{}: {path}", page.display());
        }
    }
}

#[test]
fn the_gallery_has_every_question_of_every_example() {
    let gallery = std::fs::read_to_string(root().join("docs/examples.md")).unwrap();
    for case in crate::examples::cases() {
        let link = format!("(../examples/{})", case.path.file_name().unwrap().display());
        assert!(
            gallery.contains(&link) && gallery.contains(&format!("`{}`", case.ask)),
            "{link} {}",
            case.ask
        );
    }
}

#[test]
fn every_command_has_examples_in_its_help_a_man_page_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(run(&format!("pblimp man --dir '{}'", folder.path().display())).status, 0);
    let completions = run("pblimp completions bash").stdout;
    for name in ["check", "mc", "export", "wp", "verify", "simulate", "crosscheck"] {
        assert!(run(&format!("pblimp {name} --help")).stdout.contains("Examples:"), "{name}");
        let page = std::fs::read_to_string(folder.path().join(format!("pblimp-{name}.1"))).unwrap();
        assert!(page.contains("\\-\\-const") && completions.contains(name), "{name}");
    }
}
