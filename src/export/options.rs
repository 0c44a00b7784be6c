//! What to export.

use pblimp_exporters::{Format, Kind, Writer};

use crate::base::argument::{EXACT, MODEL};
use crate::base::diagnostic::Diagnostic;
use crate::lang::core::Program;

/// What a state of an exported model is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ModelKind {
    /// A location in the program and a belief. The model is a Markov chain, or an MDP if the program has `choose`.
    #[default]
    Belief,
    /// A location, the values of all variables, and the controller's memory. The hidden variables are not observed.
    Pomdp,
    /// The states of [`Self::Pomdp`], fully observed. The model is a Markov chain, or an MDP if the program has
    /// `choose`.
    Hidden,
}

impl ModelKind {
    /// Every model.
    pub const ALL: [Self; 3] = [Self::Belief, Self::Pomdp, Self::Hidden];

    /// Its name in `--model`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Belief => "belief",
            Self::Pomdp => "pomdp",
            Self::Hidden => "hidden",
        }
    }
}

/// The most states that are listed if no limit is given.
const DEFAULT_STATES: usize = 10_000;

/// Which model to export, in which format, and where to cut it off.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ExportOptions {
    /// The model. The default is [`ModelKind::Pomdp`] for [`Format::Pomdp`], and otherwise [`ModelKind::Belief`]. If
    /// the default belief model would be cut off although no limit is given, the formats for PRISM and Storm get
    /// [`ModelKind::Hidden`] instead, provided that it is exact.
    pub model: Option<ModelKind>,
    /// The format.
    pub format: Format,
    /// Whether to write fractions in a format that holds doubles by default.
    pub exact: bool,
    /// The most states to list, besides the sinks. Without it the limit is 10,000, except in [`Format::Pomdp`]. If there
    /// is no limit on the depth either, a larger belief model ends as soon as its frontier is negligible.
    pub max_states: Option<usize>,
    /// States this many transitions from the start are left on the frontier.
    pub max_depth: Option<u32>,
}

impl ExportOptions {
    /// A format, with the defaults of `pblimp export`.
    pub fn new(format: Format) -> Self {
        Self { model: None, format, exact: false, max_states: None, max_depth: None }
    }

    /// The model that is given, or the format's usual one.
    pub(super) fn asked_model(&self) -> ModelKind {
        let usual = if self.format == Format::Pomdp { ModelKind::Pomdp } else { ModelKind::Belief };
        self.model.unwrap_or(usual)
    }

    pub(super) fn state_limit(&self) -> usize {
        self.max_states.unwrap_or(DEFAULT_STATES)
    }

    /// Whether the user has said where to cut the model off.
    pub(super) fn has_limit(&self) -> bool {
        self.max_states.is_some() || self.max_depth.is_some()
    }

    pub(crate) fn writer(&self) -> Writer {
        Writer::new(self.format).with_fractions(self.exact)
    }

    /// The type of the model, or why the format cannot hold it.
    pub(super) fn kind(&self, model: ModelKind, program: &Program) -> Result<Kind, Diagnostic> {
        let kind = match model {
            ModelKind::Pomdp => Kind::Pomdp,
            _ if program.has_choose() => Kind::Mdp,
            _ => Kind::Chain,
        };
        let name = self.format.name();
        if !self.format.holds(kind) && kind != Kind::Pomdp {
            Err(Diagnostic::error(format!(
                "the format `{name}` cannot hold the `{}` model",
                model.name()
            ))
            .help(format!(
                "write it as .prism, .drn or .umb, or use {example}",
                example = MODEL.with("pomdp")
            )))
        } else if !self.format.holds(kind) {
            Err(Diagnostic::error(format!("the format `{name}` cannot hold a POMDP")).help(
                format!(
                    "write it as .prism, .drn or .umb, or use {example}",
                    example = MODEL.with("belief")
                ),
            ))
        } else if self.exact && !self.writer().is_exact() {
            Err(Diagnostic::error(format!("the format `{name}` cannot hold exact numbers")).help(
                format!("write .json for exact beliefs and probabilities, or leave out {EXACT}"),
            ))
        } else {
            Ok(kind)
        }
    }
}
