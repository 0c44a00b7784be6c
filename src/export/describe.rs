//! The descriptive parts of an export: the headers of its files, the .props file, and the warnings.

use pblimp_exporters::{Format, Kind, one_line};
use serde::Serialize;
use serde_json::{Map, Value};

use super::beliefs::{LOADABLE_DIGITS, digits};
use super::plan::{ScaledPart, Structure};
use super::sparse::LABELS;
use super::state::members;
use super::{Cut, Export, ModelKind, properties};
use crate::base::argument::{EXACT, MAX_STATES, MODEL};
use crate::base::diagnostic::Diagnostic;
use crate::base::digits::{self, Round};
use crate::base::number::{natural, to_text};
use crate::base::text::clipped;
use crate::lang::core::Program;

/// PRISM's default engine takes seconds to load 1,000 listed states, and over a minute for 10,000.
const DEFAULT_ENGINE_STATES: usize = 2000;

/// The first members of a JSON model.
#[derive(Serialize)]
struct Head<'a> {
    format: &'a str,
    version: u32,
    model: &'a str,
    source: &'a str,
    constants: Value,
    queries: Vec<Query<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    signed: Vec<SignedQuery<'a>>,
    cut_off: Option<f64>,
}

#[derive(Serialize)]
struct Query<'a> {
    query: &'a str,
    reward: &'a str,
    upper: Option<&'a str>,
}

/// How the structures give a query that can be negative: `plus - minus + offset`.
#[derive(Serialize)]
struct SignedQuery<'a> {
    query: &'a str,
    plus: Option<&'a str>,
    minus: Option<&'a str>,
    offset: String,
}

/// What a reward structure earns, in words.
pub(super) fn meaning(terms: &[ScaledPart], program: &Program) -> String {
    let name = |term: &ScaledPart| program.queries[term.part].name.as_str();
    match terms {
        [only] if only.factor != natural(1) => {
            let divisor = clipped(&to_text(&only.factor.recip()), 60);
            format!(
                "{}, divided by {divisor}, which is the chance of the evidence or a bound on it",
                name(only)
            )
        }
        _ => terms.iter().map(name).collect::<Vec<_>>().join(", less "),
    }
}

/// The first comments of a file, which say what it was made from.
pub(super) fn provenance(model: ModelKind, program: &Program) -> Vec<String> {
    let (file, version) = (&program.sources.program().name, env!("CARGO_PKG_VERSION"));
    let mut lines =
        vec![format!("The {} model of {file}, written by pblimp {version}", model.name())];
    let constants = program.constants.iter().map(|(name, value)| format!("{name} = {value}"));
    let constants = constants.collect::<Vec<_>>().join(", ");
    lines.extend((!constants.is_empty()).then(|| format!("constants: {constants}")));
    lines
}

impl Cut {
    fn sentence(self) -> String {
        let shown = digits::bound(self.probability, 3, Round::Up);
        format!("the model is cut off: a run reaches the frontier with probability at most {shown}")
    }
}

impl Export<'_> {
    /// Fills in the schema and the warnings.
    pub(super) fn describe(&mut self) {
        let own = self.plan.targets().map(|(_, label, _)| label);
        let labels = LABELS
            .into_iter()
            .chain(own)
            .chain(self.plan.as_probabilities().map(|(_, label)| label));
        self.schema.labels = labels.map(str::to_owned).collect();
        self.schema.rewards = self.plan.structures().iter().map(|it| it.name.to_owned()).collect();
        self.schema.actions.clone_from(&self.actions.names);
        self.schema.comments = self.comments();
        self.schema.fields = self.fields();
        self.warnings.extend(self.cut.map(|cut| self.cut_warning(cut)));
        if !matches!(self.options.format, Format::Json | Format::Dot) {
            let omissions = properties::omissions(&self.plan, &self.flow.program);
            self.warnings.extend(omissions.into_iter().map(Diagnostic::warning));
        }
        self.warnings.extend(self.size_warning());
        if matches!(self.options.format, Format::Umb | Format::Explicit) && !self.options.exact {
            let warning = Diagnostic::warning("probabilities and rewards are rounded to doubles");
            self.warnings.push(warning.help(format!("{EXACT} keeps the fractions")));
        }
    }

    fn size_warning(&self) -> Option<Diagnostic> {
        let (format, mdp) = (self.options.format, self.space.mdp());
        let is_for_tools = format != Format::Json && self.options.writer().is_exact();
        let (cause, cure) = match self.states()? {
            // An unfolding that stops at `LOADABLE_DIGITS` drops its last step, but still has over three quarters of
            // that.
            _ if is_for_tools && digits(mdp) > LOADABLE_DIGITS / 4 * 3 => (
                "its fractions have millions of digits, which PRISM and Storm are slow to load"
                    .to_owned(),
                format!("write .umb without {EXACT}, which holds doubles"),
            ),
            states if format == Format::Prism && states > DEFAULT_ENGINE_STATES => (
                format!(
                    "it lists {states} states, and PRISM's default engine may take minutes to load them"
                ),
                "give PRISM `-explicit`, or write .umb or .drn".to_owned(),
            ),
            _ => return None,
        };
        Some(Diagnostic::warning(format!("the model is large: {cause}")).help(cure))
    }

    fn cut_warning(&self, cut: Cut) -> Diagnostic {
        let cause = match cut.limit {
            Some(limit) => limit.to_string(),
            None => format!(
                "the folded automaton leaves guards undecided; raise {MAX_STATES} to refine it"
            ),
        };
        let warning = Diagnostic::warning(cut.sentence())
            .note("the properties give bounds, and say on which side of the value each lies")
            .help(cause);
        match self.model {
            ModelKind::Belief
                if self.flow.has_belief_guard()
                    && self.schema.kind == Kind::Chain
                    && self.options.has_limit() =>
            {
                warning.help(format!(
                    "{example} folds the beliefs, which often gives a finite model",
                    example = MODEL.with("hidden")
                ))
            }
            _ => warning,
        }
    }

    fn comments(&self) -> Vec<String> {
        let program = &self.flow.program;
        let mut lines = provenance(self.model, program);
        lines.extend(self.memory.map(|memory| format!("the controller's memory: {memory}")));
        for Structure { name, terms, is_upper } in self.plan.structures() {
            let more =
                if is_upper { ", plus an upper bound on its value at any frontier" } else { "" };
            lines.push(format!("reward structure {name}: {}{more}", meaning(&terms, program)));
        }
        if program.has_condition() {
            lines.push("a run that a `condition` discards never reaches \"done\"".to_owned());
        }
        if !self.sinks.variables.is_empty() {
            lines.push(
                "v_NAME is the program's variable, or 0 where it can no longer affect a query"
                    .into(),
            );
            let drawn =
                "a hidden one has a value only where \"done\" holds, drawn from the final belief";
            lines.extend((self.model == ModelKind::Belief).then(|| drawn.to_owned()));
            let symbols =
                program.symbols.iter().zip(1..).map(|(name, at)| format!("{name} = {at}"));
            let symbols = symbols.collect::<Vec<_>>().join(", ");
            lines.extend((!symbols.is_empty()).then(|| format!("symbols: {symbols}")));
        }
        lines.extend(self.cut.map(Cut::sentence));
        lines
    }

    fn fields(&self) -> Map<String, Value> {
        let program = &self.flow.program;
        let constants = program.constants.iter().map(|(name, value)| (name, value.to_string()));
        let queries =
            program.queries.iter().zip(&self.plan.queries).map(|(query, planned)| Query {
                query: &query.name,
                reward: &planned.structure,
                upper: planned.upper.as_deref(),
            });
        let structure = |part: usize| self.plan.queries[part].structure.as_str();
        let signed = self
            .plan
            .combinations
            .iter()
            .filter(|it| it.losses.is_some() || it.offset != natural(0));
        let signed = signed.map(|it| SignedQuery {
            query: &it.name,
            plus: it.gains.map(structure),
            minus: it.losses.map(structure),
            offset: to_text(&(&it.offset / &it.divisor.upper)),
        });
        members(Head {
            signed: signed.collect(),
            format: "pblimp-model",
            version: 1,
            model: self.model.name(),
            source: &program.sources.program().name,
            constants: constants.collect(),
            queries: queries.collect(),
            cut_off: self.cut.map(|cut| cut.probability),
        })
    }

    /// The text of the .props file.
    pub(super) fn props(&self) -> String {
        let program = &self.flow.program;
        let comment = |line: &str| format!("// {}\n", one_line(line));
        let notes = self.cut.map(Cut::sentence).into_iter();
        let notes = notes.chain(properties::omissions(&self.plan, program));
        let head = comment(&self.schema.comments[0])
            + &notes.map(|note| comment(&note)).collect::<String>();
        let entries = self.properties.iter().map(|property| {
            let only = if property.suits_prism() { "" } else { " (Storm only)" };
            format!("\n{}{};\n", comment(&(property.describe() + only)), property.text)
        });
        head + &entries.collect::<String>()
    }
}
