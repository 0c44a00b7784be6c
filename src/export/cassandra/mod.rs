//! The export in Cassandra's format. It uses the POMDP that the point-based engine compiles, because that has one step
//! for each choice, as the format's single discount requires. The format has no labels and so no frontier: a model is
//! written whole or not at all.

mod convert;
mod discounted;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pblimp_exporters::{Kind, Model, Part};

use self::discounted::DiscountedPomdp;
use super::describe::provenance;
use super::tools::Job;
use super::{
    Content, ExportOptions, Exported, ModelKind, Seconds, Writable, WriteError, write_polled,
};
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::stop::Stop;
use crate::mdp::solve::Objective;
use crate::semantics::flow::Flow;

/// pomdp-solve reads a smaller chance as 0.
const LEAST_CHANCE_OF_POMDP_SOLVE: f64 = 1e-10;

pub(crate) struct Cassandra<'f> {
    flow: &'f Flow,
    options: ExportOptions,
    /// The model, or the limit that came before it was whole.
    model: Result<DiscountedPomdp<'f>, Limit>,
    building: Duration,
}

impl<'f> Cassandra<'f> {
    /// The file asks for the `objective`, or else for the maximum.
    pub fn new(
        flow: &'f Flow,
        options: ExportOptions,
        objective: Option<Objective>,
        budget: &Budget,
    ) -> Result<Self, Diagnostic> {
        options.kind(options.asked_model(), &flow.program)?;
        let (started, has_costs) = (Instant::now(), objective == Some(Objective::Min));
        let mut model = match DiscountedPomdp::new(flow, has_costs, &options, budget) {
            Ok(model) => Ok(model),
            Err(Stop::Limit(limit)) => Err(limit),
            Err(Stop::Error(error)) => return Err(error),
        };
        if let Ok(DiscountedPomdp { schema, .. }) = &mut model {
            schema.comments = provenance(ModelKind::Pomdp, &flow.program);
            schema.comments.push(format!("query: {}", flow.program.queries[0].name));
        }
        Ok(Self { flow, options, model, building: started.elapsed() })
    }
}

impl Writable for Cassandra<'_> {
    fn files(&self, path: &Path) -> Vec<(Content, PathBuf)> {
        vec![(Content::Model(Part::Main), path.to_owned())]
    }

    fn write(
        &self,
        _: Content,
        out: &mut dyn Write,
        budget: &Budget,
    ) -> Result<(), Stop<WriteError>> {
        let model =
            self.model.as_ref().map_err(|&limit| Stop::Error(WriteError::NotWhole(limit)))?;
        write_polled(out, budget, |out, _| self.options.writer().write(model, Part::Main, out))
    }

    fn summary(&self, path: Option<&Path>, writing: Duration) -> Exported {
        let model = self.model.as_ref().ok();
        let rare =
            model.map(DiscountedPomdp::least_chance).filter(|&it| it < LEAST_CHANCE_OF_POMDP_SOLVE);
        let warning = rare.map(|chance| {
            Diagnostic::warning(format!("the file has a chance as small as {chance:.1e}"))
                .note(format!(
                    "pomdp-solve reads a chance below {LEAST_CHANCE_OF_POMDP_SOLVE:e} as 0"
                ))
                .help("check another solver's result with `pblimp mc` on the file")
        });
        let states = model.map(Model::states);
        Exported {
            properties: Vec::new(),
            cut: None,
            warnings: Diagnostics::new(warning, &self.flow.program.sources),
            notes: Vec::new(),
            unwritten: None,
            files: path.into_iter().map(Path::to_owned).collect(),
            is_stream: path.is_none(),
            model: ModelKind::Pomdp,
            states,
            memory: Some("none"),
            job: Job {
                writer: self.options.writer(),
                kind: Kind::Pomdp,
                states: states.unwrap_or(0),
                files: vec![(Part::Main, path.unwrap_or(Path::new("model.pomdp")).to_owned())],
                props: None,
                properties: Vec::new(),
            },
            seconds: Seconds {
                build: self.building.as_secs_f64(),
                label: 0.0,
                write: writing.as_secs_f64(),
            },
        }
    }
}
