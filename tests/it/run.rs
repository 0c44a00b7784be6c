//! Runs the built commands.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pblimp::Rational;
use serde_json::Value;

#[derive(Debug)]
pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The JSON document of a run that must have ended with this status.
    #[track_caller]
    pub fn json(&self, status: i32) -> Value {
        assert_eq!(self.status, status, "{self:#?}");
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self:#?}"))
    }
}

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The folder with the three binaries.
pub fn binaries() -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_pblimp")).parent().unwrap().to_owned()
}

/// A command line such as `pblimp-mc - --post "Pr(x)"`, to be run in the project's root.
pub fn command(line: &str) -> Command {
    let words = shlex::split(line).unwrap();
    let mut command = Command::new(binaries().join(&words[0]));
    command.args(&words[1..]).current_dir(root()).env_remove("CLICOLOR_FORCE");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Runs a command with this standard input.
pub fn feed(mut command: Command, input: impl AsRef<[u8]>) -> Output {
    let mut child = command.spawn().unwrap();
    // A command may refuse its input before it has read all of it.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    collect(child)
}

pub fn collect(child: std::process::Child) -> Output {
    let output = child.wait_with_output().unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
    Output {
        status: output.status.code().unwrap_or(-1),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

pub fn run(line: &str) -> Output {
    feed(command(line), "")
}

/// Runs a command line whose FILE is `-` on a program.
pub fn run_on(program: &str, line: &str) -> Output {
    feed(command(line), program)
}

/// Whether the bounds of a JSON result hold a value, which is a fraction or `inf`.
pub fn encloses(result: &Value, value: &str) -> bool {
    let end = |key: &str| result[key].as_f64().map(|end| Rational::from_float(end).unwrap());
    match value.parse::<Rational>() {
        Ok(value) => {
            end("lower").is_some_and(|lower| lower <= value)
                && end("upper").map_or(result["upper"] == "inf", |upper| value <= upper)
        }
        Err(_) => value == "inf" && result["upper"] == "inf",
    }
}
