//! Runs another program within a budget.

use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::OnceLock;
use std::time::Duration;

use crate::base::budget::{Budget, Limit};

pub(crate) struct Finished {
    pub status: ExitStatus,
    pub output: String,
    pub errors: String,
}

/// A child process that is killed when this is dropped, so that no early return leaves it running.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The extensions of programs. On Windows, PRISM is a batch file.
const EXTENSIONS: &[&str] = if cfg!(windows) { &["exe", "bat"] } else { &[""] };

static OWN_FOLDERS: OnceLock<Vec<PathBuf>> = OnceLock::new();

/// Sets the folders that are searched for Z3, Storm and PRISM before `PATH`. By default, that is the folder of the
/// running program, which does not suit a host such as Python. Only the first call counts.
pub fn find_tools_in(folders: Vec<PathBuf>) {
    _ = OWN_FOLDERS.set(folders);
}

/// The candidates for a tool: the path in the environment `variable` if that is set, or else the programs called `name`
/// beside pblimp's executable and on `PATH`. The former finds what pip has installed in a virtual environment that is not activated.
pub(crate) fn locate(variable: Option<&str>, name: &str) -> impl Iterator<Item = PathBuf> + use<> {
    if let Some(named) = variable.and_then(std::env::var_os).filter(|path| !path.is_empty()) {
        return vec![named.into()].into_iter();
    }
    let ours = std::env::current_exe().ok().and_then(|ours| Some(ours.parent()?.to_owned()));
    let ours = OWN_FOLDERS.get().cloned().unwrap_or_else(|| ours.into_iter().collect());
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = ours.iter().flat_map(|folder| with_data_folder(folder));
    let folders: Vec<_> = folders.chain(std::env::split_paths(&path)).collect();
    programs(&folders, name, EXTENSIONS).into_iter()
}

/// `folder`, and also its sibling `bin` if it is called `Scripts`. On Windows pip installs most programs in `Scripts`,
/// but it puts those that a package ships as data, as `z3-solver` does, in `bin`.
fn with_data_folder(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let data = folder.ends_with("Scripts").then(|| folder.with_file_name("bin"));
    std::iter::once(folder.to_owned()).chain(data)
}

/// The files in these folders that have this name and one of these extensions.
fn programs(folders: &[PathBuf], name: &str, extensions: &[&str]) -> Vec<PathBuf> {
    let files = folders.iter().flat_map(|folder| {
        extensions.iter().map(move |extension| folder.join(name).with_extension(extension))
    });
    files.filter(|file| file.is_file()).collect()
}

/// Runs a command with `input` as its standard input, and kills it when the budget ends.
/// Its streams are nameless files, so none can fill up and block it.
pub(crate) fn run(
    command: &mut Command,
    input: &str,
    budget: &Budget,
) -> io::Result<Result<Finished, Limit>> {
    let [mut stdin, stdout, stderr] =
        [tempfile::tempfile()?, tempfile::tempfile()?, tempfile::tempfile()?];
    stdin.write_all(input.as_bytes())?;
    stdin.rewind()?;
    command.stdin(Stdio::from(stdin)).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
    let mut running = Running(command.spawn()?);
    let status = loop {
        let status = running.0.try_wait()?;
        // Ctrl-C reaches the other program too, so after an interrupt its result is discarded even if it has exited.
        match (budget.check(), status) {
            (Err(limit), _) => return Ok(Err(limit)),
            (_, Some(status)) => break status,
            _ => std::thread::sleep(Duration::from_millis(2)),
        }
    };
    let text = |mut file: std::fs::File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
        io::Result::Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    Ok(Ok(Finished { status, output: text(stdout)?, errors: text(stderr)? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tools_are_found_in_a_python_environment_as_windows_lays_it_out() {
        let environment = tempfile::tempdir().unwrap();
        let [z3, prism] =
            ["bin/z3.exe", "Scripts/prism.bat"].map(|name| environment.path().join(name));
        for file in [&z3, &prism] {
            std::fs::create_dir(file.parent().unwrap()).unwrap();
            std::fs::write(file, "").unwrap();
        }
        let folders: Vec<_> = with_data_folder(&environment.path().join("Scripts")).collect();
        assert_eq!(programs(&folders, "z3", &["exe", "bat"]), [z3]);
        assert_eq!(programs(&folders, "prism", &["exe", "bat"]), [prism]);
    }
}
