//! Programs, and a method for each command.

use std::path::{Path, PathBuf};

use pblimp::{
    Budget, CommandRequest, CrosscheckOptions, DeployOptions, Diagnostics, ExportOptions, Format,
    ModelKind, OutputFile, OutputPaths, VerifyOptions, WpOptions,
};
use pyo3::prelude::*;

use crate::deployment::Deployment;
use crate::limits::{Ended, Limits};
use crate::outcome::Outcome;
use crate::refusal;
use crate::request::{
    McArguments, Policy, Question, Simulation, Solver, TuneArguments, VerifyArguments, named,
    objective,
};

#[pyclass(frozen, module = "pblimp._native")]
pub(crate) struct Program(pblimp::Program);

#[pymethods]
impl Program {
    #[staticmethod]
    fn parse(
        py: Python<'_>,
        name: String,
        text: String,
        pomdp: bool,
        limits: &Limits,
    ) -> PyResult<Self> {
        let parse = match pomdp {
            true => pblimp::Program::parse_pomdp,
            false if pblimp::Program::is_prism(&name) => pblimp::Program::parse_prism,
            false => pblimp::Program::parse,
        };
        limits.enforce(py, move || parse(&name, &text).map(Self))
    }

    #[staticmethod]
    fn read(py: Python<'_>, path: PathBuf, limits: &Limits) -> PyResult<Self> {
        limits.enforce(py, || pblimp::Program::read(path).map(Self))
    }

    fn text(&self) -> String {
        self.0.to_string()
    }

    /// Compiles for the commands that take a plain question. Each of the others compiles its own request.
    fn compile(&self, py: Python<'_>, question: Question, limits: Py<Limits>) -> PyResult<Model> {
        let model = self.compile_for(py, limits.get(), || question.build())?;
        Ok(Model { model, limits })
    }

    fn mc(
        &self,
        py: Python<'_>,
        request: McArguments,
        limits: &Limits,
        solver: Solver,
        files: [Option<PathBuf>; 3],
    ) -> PyResult<Outcome> {
        let model = self.compile_for(py, limits, || request.build())?;
        let options = solver.build().map_err(refusal)?;
        let (own_model, own_options) = (model.clone(), options.clone());
        // A call that has files to write cannot return early with the results so far, since the files would be missing.
        let has_files = files.iter().any(Option::is_some);
        let mut paths = OutputPaths::default();
        [paths.policy, paths.controller, paths.report] = files;
        if paths.policy.is_some() {
            limits.wait_for_policy();
        }
        let work = move |budget: &Budget| {
            let (results, outputs) = own_model.mc_with(&paths, &own_options, budget)?;
            let mut outcome = Outcome::from(results.clone());
            outputs.write(&results, budget, |note| outcome.notes.push(note))?;
            Ok(outcome)
        };
        let so_far =
            |limit| (!has_files).then(|| model.mc_so_far(&options, &limits.budget, limit).into());
        limits.run(py, work, so_far).map(Outcome::from)
    }

    fn policy(
        &self,
        py: Python<'_>,
        request: McArguments,
        limits: &Limits,
        solver: Solver,
    ) -> PyResult<Outcome> {
        let model = self.compile_for(py, limits, || request.build())?;
        limits.wait_for_policy();
        run(py, limits, move |budget| {
            let policy = model.policy(&solver.build()?, budget)?;
            Ok(Outcome { dot: policy.to_dot(), ..Outcome::new(&policy, policy.to_json()) })
        })
    }

    fn tune(
        &self,
        py: Python<'_>,
        request: TuneArguments,
        limits: &Limits,
        solver: Solver,
        report: Option<PathBuf>,
    ) -> PyResult<Outcome> {
        let model = self.compile_for(py, limits, || request.build())?;
        run(py, limits, move |budget| {
            let report = report.map(|path| model.create_report(&path)).transpose()?;
            let tuning = model.tune(&solver.build()?, budget)?;
            report.map(|file| file.save(&tuning.to_html(budget))).transpose()?;
            Ok(tuning.into())
        })
    }

    fn wp(
        &self,
        py: Python<'_>,
        question: Question,
        limits: &Limits,
        maximum: Option<bool>,
        unroll: Option<u64>,
        steps: bool,
    ) -> PyResult<Outcome> {
        let model = self.compile_for(py, limits, || Ok(question.build()?.symbolic()))?;
        let mut options = WpOptions::default();
        (options.objective, options.unroll, options.steps) = (objective(maximum), unroll, steps);
        run(py, limits, move |budget| {
            let wp = model.wp(&options, budget)?;
            let stops = wp.results.iter().filter_map(|result| result.stopped.as_ref());
            Ok(Outcome::new(&wp, wp.to_json()).warning(stops))
        })
    }

    fn verify(
        &self,
        py: Python<'_>,
        request: VerifyArguments,
        limits: &Limits,
        maximum: Option<bool>,
        confidence: Option<f64>,
    ) -> PyResult<Outcome> {
        let model = self.compile_for(py, limits, || request.build())?;
        let mut options = VerifyOptions::default();
        (options.objective, options.confidence) = (objective(maximum), confidence);
        run(py, limits, move |budget| {
            model
                .verify(&options, budget)
                .map(|it| Outcome::new(&it, it.to_json()).warning([&it.warnings]))
        })
    }
}

impl Program {
    /// Builds a request and compiles the program for it, within the limits. The checker's warnings become Python's.
    fn compile_for<R: CommandRequest + Send + 'static>(
        &self,
        py: Python<'_>,
        limits: &Limits,
        request: impl FnOnce() -> Result<R, Diagnostics> + Send + 'static,
    ) -> PyResult<pblimp::Model<R>> {
        let program = self.0.clone();
        let model = limits.enforce(py, move || program.compile(&request()?))?;
        py.import("pblimp._errors")?.call_method1("warn", (model.warnings().to_json(),))?;
        Ok(model)
    }
}

/// Runs a command that has no result until it returns.
fn run(
    py: Python<'_>,
    limits: &Limits,
    work: impl FnOnce(&Budget) -> Result<Outcome, Diagnostics> + Send + 'static,
) -> PyResult<Outcome> {
    limits.run(py, work, |_| None).map(Outcome::from)
}

/// A program that is compiled for a plain question, with the limits of the call that it was compiled for.
#[pyclass(frozen, module = "pblimp._native")]
pub(crate) struct Model {
    model: pblimp::Model,
    limits: Py<Limits>,
}

impl Model {
    fn run(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&pblimp::Model, &Budget) -> Result<Outcome, Diagnostics> + Send + 'static,
    ) -> PyResult<Outcome> {
        let model = self.model.clone();
        run(py, self.limits.get(), move |budget| work(&model, budget))
    }
}

impl From<Ended<Self>> for Outcome {
    fn from(Ended { result, interrupted }: Ended<Self>) -> Self {
        Self { interrupted, ..result }
    }
}

#[pymethods]
impl Model {
    fn has_costs(&self) -> bool {
        self.model.objective() == Some(pblimp::Objective::Min)
    }

    fn digest(&self) -> String {
        self.model.digest()
    }

    fn check(&self, py: Python<'_>) -> PyResult<Outcome> {
        self.run(py, |model, _| model.summary().map(|it| Outcome::new(&it, it.to_json())))
    }

    fn export(&self, py: Python<'_>, request: Export) -> PyResult<Outcome> {
        self.run(py, move |model, budget| {
            let Export { output, format, exact, keep, max_states, max_depth, .. } = &request;
            let mut options = match format {
                Some(name) => {
                    ExportOptions::new(named("format", name, &Format::ALL, Format::name)?)
                }
                None => ExportOptions::for_path(output)?,
            };
            let kind = request
                .model
                .as_deref()
                .map(|it| named("model", it, &ModelKind::ALL, ModelKind::name));
            (options.model, options.exact) = (kind.transpose()?, *exact);
            (options.max_states, options.max_depth) = (*max_states, *max_depth);
            let mut exported = model.export_to(output, &options, keep, budget)?;
            let Some(limit) = exported.unwritten.take() else {
                return Ok(
                    Outcome::new(&exported, exported.to_json()).warning([&exported.warnings])
                );
            };
            exported.files.clear();
            Ok(Outcome::new(&limit, exported.to_json()).warning([&limit]))
        })
    }

    fn import_pomdp(&self, py: Python<'_>, output: Option<PathBuf>) -> PyResult<Outcome> {
        self.run(py, |model, budget| {
            let file = output.map(|path| model.create_file(&path)).transpose()?;
            let converted = budget.enforce(|| model.to_program())?;
            let json = converted.to_json(file.as_ref().map_or(Path::new("-"), OutputFile::path));
            file.map(|file| file.save(&converted.text)).transpose()?;
            Ok(Outcome::new(&converted.text, json))
        })
    }

    fn simulate(&self, py: Python<'_>, simulation: Simulation) -> PyResult<Outcome> {
        self.run(py, |model, budget| {
            let estimates = model.simulate(&budget.enforce(|| simulation.build())?, budget)?;
            let failure = estimates.failures.first().map(|(_, errors)| errors);
            Ok(Outcome::new(&estimates, estimates.to_json())
                .warning(failure.into_iter().chain([&estimates.warnings])))
        })
    }

    fn trace(&self, py: Python<'_>, simulation: Simulation) -> PyResult<Outcome> {
        self.run(py, |model, budget| {
            let trace = model.trace(&budget.enforce(|| simulation.build())?, budget)?;
            Ok(Outcome::new(&trace, trace.to_json()).warning([&trace.warnings]))
        })
    }

    fn crosscheck(
        &self,
        py: Python<'_>,
        unroll: Option<u64>,
        runs: u64,
        seed: u64,
    ) -> PyResult<Outcome> {
        let mut options = CrosscheckOptions::default();
        (options.unroll, options.runs, options.seed) = (unroll, runs, seed);
        self.run(py, move |model, budget| {
            model.crosscheck(&options, budget).map(|it| Outcome::new(&it, it.to_json()))
        })
    }

    fn deploy(
        &self,
        py: Python<'_>,
        policy: Option<Policy>,
        keep: Option<Vec<String>>,
        seed: Option<u64>,
        waits_at_ticks: bool,
    ) -> PyResult<Deployment> {
        let model = self.model.clone();
        self.limits.get().finish(py, move |budget| {
            let mut options = DeployOptions::default();
            options.policy = budget.enforce(|| policy.map(Policy::build).transpose())?;
            (options.keep, options.seed, options.waits_at_ticks) = (keep, seed, waits_at_ticks);
            budget.enforce(|| model.deploy(&options, budget)).map(Deployment)
        })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Export {
    output: PathBuf,
    model: Option<String>,
    format: Option<String>,
    exact: bool,
    keep: Vec<String>,
    max_states: Option<usize>,
    max_depth: Option<u32>,
}
