//! Outputs that are links, pipes or descriptors, or that lead to a file which has another use.
#![cfg(unix)]

use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::run::{Output, binaries, feed};

const PROGRAM: &str = "x = sample(bernoulli(1/2)); choose a { n = 1; } or b { n = 2; }";
const POMDP: &str = "discount: 0.5 values: reward states: 2 actions: 2 observations: 2
    T: * identity O: * uniform R: * : * : * : * 1";

/// A folder with the program `p.pblimp`, the model `m.pomdp`, and a `log` of one line.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in [("p.pblimp", PROGRAM), ("m.pomdp", POMDP), ("log", "before\n")] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        Self(folder)
    }

    fn run(&self, script: &str) -> Output {
        let mut shell = Command::new("sh");
        shell.arg("-ec").arg(format!("PATH=\"$0:$PATH\"; {script}")).arg(binaries());
        shell.current_dir(&self.0).stdin(Stdio::piped());
        shell.stdout(Stdio::piped()).stderr(Stdio::piped());
        feed(shell, "")
    }

    /// Runs a shell script that must succeed, and returns what it prints.
    #[track_caller]
    fn output(&self, script: &str) -> String {
        let output = self.run(script);
        assert_eq!(output.status, 0, "{script}: {output:#?}");
        output.stdout
    }

    #[track_caller]
    fn assert_refused(&self, script: &str, cause: &str) {
        let output = self.run(script);
        assert!(output.status == 2 && output.stderr.contains(cause), "{script}: {output:#?}");
    }
}

#[test]
fn an_open_descriptor_is_added_to() {
    for command in ["export p.pblimp", "export m.pomdp --format pomdp", "import m.pomdp"] {
        let model = Folder::new().output(&format!("pblimp {command} -o -"));
        for script in [
            "pblimp COMMAND -o /dev/stdout >> log; echo after >> log",
            "pblimp COMMAND -o /dev/fd/3 3>> log > /dev/null; echo after >> log",
            "ln -s /dev/fd/1 link; pblimp COMMAND -o link >> log; echo after >> log",
            "{ echo before; pblimp COMMAND -o /dev/stdout; echo after; } > log",
        ] {
            let script = script.replace("COMMAND", command) + "; cat log";
            assert_eq!(
                Folder::new().output(&script),
                format!("before\n{model}after\n"),
                "{script}"
            );
        }
    }
}

#[test]
fn a_descriptor_that_is_closed_or_only_for_reading_is_refused() {
    let folder = Folder::new();
    folder.assert_refused("pblimp export p.pblimp -o /dev/fd/9 9< log", "cannot write");
    folder.assert_refused("pblimp export p.pblimp -o /dev/fd/99", "cannot write");
    folder.assert_refused("pblimp export p.pblimp -o /dev/stdout --json", "cannot share");
    assert_eq!(folder.output("cat log"), "before\n");
}

#[test]
fn links_and_pipes_stay_what_they_are() {
    let model = Folder::new().output("pblimp import m.pomdp");
    for script in [
        "ln -s log out; pblimp import m.pomdp -o out >&2; test -L out; cat log",
        "mkdir d; ln -s ../new d/out; pblimp import m.pomdp -o d/out >&2; test -L d/out; cat new",
        "mkfifo out; cat out & pblimp import m.pomdp -o out >&2; wait; test -p out",
    ] {
        assert_eq!(Folder::new().output(script), model, "{script}");
    }
    Folder::new().assert_refused("ln -s out out; pblimp import m.pomdp -o out", "loop");
    Folder::new().assert_refused("pblimp import m.pomdp -o new/", "add a file name");
}

#[test]
fn a_file_keeps_its_permissions_and_a_new_one_follows_the_umask() {
    let listing = Folder::new().output(
        "umask 027; chmod 604 log; for out in log new; do pblimp import m.pomdp -o $out >&2; done
         ls -l log new | cut -c 1-10; LC_ALL=C ls -A",
    );
    assert_eq!(listing, "-rw----r--\n-rw-r-----\nlog\nm.pomdp\nnew\np.pblimp\n");
}

#[test]
fn two_outputs_that_lead_to_one_file_are_refused() {
    let mc = "pblimp mc p.pblimp --post n --max --policy a.json";
    for (setup, second) in [
        (":", "--controller a.json"),
        ("mkdir d", "--controller d/../a.json"),
        ("ln -s . here", "--controller here/a.json"),
        ("ln -s a.json b.html", "--report b.html"),
        ("ln log a.json; ln log b.html", "--report b.html"),
        ("ln -s /dev/fd/3 b.html", "--report b.html 3> a.json"),
        (":", "> a.json"),
    ] {
        let folder = Folder::new();
        folder.assert_refused(&format!("{setup}; {mc} {second}"), "its own file");
        assert_eq!(folder.output("cat log; test ! -s a.json || cmp log a.json"), "before\n");
    }
    let export = "ln -s log m.prism; ln -s log m.props; pblimp export p.pblimp -o m.prism";
    Folder::new().assert_refused(export, "its own file");
    Folder::new()
        .output(&format!("ln -s /dev/null a.json; ln -s a.json b.html; {mc} --report b.html"));
}

#[test]
fn no_name_of_an_input_is_written_to() {
    for script in [
        "ln -s p.pblimp out.prism; pblimp export p.pblimp -o out.prism",
        "ln p.pblimp out.props; pblimp export p.pblimp -o out.prism",
        "ln p.pblimp out.html; pblimp mc - --report out.html < p.pblimp",
        "ln -s p.pblimp out.html; pblimp tune p.pblimp --vary q=0..1 --post q --report out.html",
        "pblimp export p.pblimp -o /dev/stdout >> p.pblimp",
        "pblimp import /dev/fd/3 -o m.pomdp 3< m.pomdp",
        "echo '[1, 2]' > t.json; pblimp export p.pblimp --const T=@t.json --post 'T[0]' -o ./t.json",
    ] {
        let folder = Folder::new();
        folder.assert_refused(script, "never overwritten");
        assert_eq!(folder.output("cat p.pblimp m.pomdp"), [PROGRAM, POMDP].concat());
    }
}
