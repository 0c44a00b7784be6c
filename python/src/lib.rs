//! `pblimp._native`: the public Rust interface for Python. Requests come in as dictionaries that the
//! package has checked, and results leave as the commands' JSON. `pblimp/_native.pyi` has the types.

mod deployment;
mod limits;
mod model;
mod outcome;
mod request;

use std::ffi::OsString;
use std::path::PathBuf;

use pblimp::Diagnostics;
use pyo3::prelude::*;

pyo3::import_exception!(pblimp._errors, Error);
pyo3::import_exception!(pblimp._errors, LimitError);

fn refusal(errors: impl Into<Diagnostics>) -> PyErr {
    let errors = errors.into();
    let arguments = (errors.to_string(), errors.to_json());
    match errors.limit() {
        Some(_) => LimitError::new_err(arguments),
        None => Error::new_err(arguments),
    }
}

/// Runs a command as all that the process does, and gives its exit status.
#[pyfunction]
fn run_command(py: Python<'_>, name: &str, words: Vec<OsString>) -> u8 {
    py.detach(|| pblimp::cli::run(name, words))
}

#[pyfunction]
fn find_tools_in(folders: Vec<PathBuf>) {
    pblimp::find_tools_in(folders);
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        deployment::Deployment,
        find_tools_in,
        limits::Limits,
        model::{Model, Program},
        outcome::Outcome,
        run_command,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
