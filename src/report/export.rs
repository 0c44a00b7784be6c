//! The report of an export.

use std::fmt;

use pblimp_exporters::{Format, Kind};
use serde::Serialize;

use super::{json, text};
use crate::base::argument::EXACT;
use crate::base::number::to_text;
use crate::export::Exported;

#[derive(Serialize)]
struct Document<'a> {
    files: Vec<String>,
    model: &'a str,
    r#type: &'a str,
    file_format: &'a str,
    exact: bool,
    states: Option<usize>,
    memory: Option<&'a str>,
    cut_off: Option<f64>,
    properties: Vec<Property<'a>>,
    commands: json::Object<&'a str, Option<String>>,
    seconds: json::Object<&'a str, f64>,
    notes: &'a [String],
    diagnostics: Vec<json::Message>,
}

#[derive(Serialize)]
struct Property<'a> {
    query: &'a str,
    objective: Option<&'a str>,
    gives: &'a str,
    property: &'a str,
    factor: u64,
    scale: String,
    offset: String,
    part: Option<&'a str>,
}

impl Exported {
    /// The JSON document `pblimp-export`.
    pub fn to_json(&self) -> String {
        let properties = self.properties.iter().map(|property| Property {
            query: &property.name,
            objective: property.objective.map(text::objective),
            gives: property.side.name(),
            property: &property.text,
            factor: property.factor,
            scale: to_text(&property.scale),
            offset: to_text(&property.offset),
            part: property.part,
        });
        let job = &self.job;
        let body = Document {
            files: self.paths(),
            model: self.model.name(),
            r#type: job.kind.keyword(),
            file_format: job.writer.format().name(),
            exact: job.writer.is_exact(),
            states: self.states,
            memory: self.memory,
            cut_off: self.cut.map(|cut| cut.probability),
            properties: properties.collect(),
            commands: json::Object(vec![
                ("prism", job.prism_command()),
                ("storm", job.storm_command()),
            ]),
            seconds: json::Object(
                ["build", "label", "write"]
                    .into_iter()
                    .zip([self.seconds.build, self.seconds.label, self.seconds.write])
                    .collect(),
            ),
            notes: &self.notes,
            diagnostics: json::diagnostics(&self.warnings),
        };
        json::document("pblimp-export", body)
    }

    fn paths(&self) -> Vec<String> {
        self.files.iter().map(|path| path.display().to_string()).collect()
    }
}

impl fmt::Display for Exported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (job, paths) = (&self.job, self.paths().join(", "));
        let to = if ["", "-"].contains(&&*paths) { String::new() } else { paths + ": " };
        let kind = match job.kind {
            Kind::Chain => "a Markov chain",
            Kind::Mdp => "an MDP",
            Kind::Pomdp => "a POMDP",
        };
        match self.states {
            Some(states) => writeln!(f, "wrote {to}{kind} with {states} states")?,
            None => writeln!(f, "wrote {to}{kind} over the program's variables")?,
        }
        let (prism, storm) = (job.prism_command(), job.storm_command());
        prism.iter().try_for_each(|command| writeln!(f, "check it in PRISM: {command}"))?;
        storm
            .iter()
            .flat_map(|all| all.lines())
            .try_for_each(|command| writeln!(f, "check it in Storm: {command}"))?;
        let is_imported = matches!(job.writer.format(), Format::Umb | Format::Explicit);
        if is_imported && job.writer.is_exact() && prism.is_none() {
            writeln!(f, "to check it in PRISM, write it as .prism or without {EXACT}")?;
        }
        let is_inline =
            (job.props.is_none() || job.kind == Kind::Pomdp) && prism.or(storm).is_some();
        let mut inline = self.properties.iter().filter(|_| is_inline);
        inline.try_for_each(|each| writeln!(f, "    {} gives {}", each.text, each.describe()))
    }
}
