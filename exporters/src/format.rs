//! The file formats, the kinds of model that each can hold, and the dispatch to their writers.

use std::fmt;
use std::io::{self, BufWriter, Write};

use crate::{Kind, Model, Schema, cassandra, dot, drn, explicit, jani, json, names, prism, umb};

const BUFFER_BYTES: usize = 1 << 17;

/// A file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// The PRISM language, for PRISM and Storm.
    Prism,
    /// PRISM's explicit files: `.tra` and its companions.
    Explicit,
    /// Storm's direct encoding.
    Drn,
    /// The unified Markov binary format, for PRISM and Storm.
    Umb,
    /// JANI, for Storm.
    Jani,
    /// JSON with exact fractions and the model's own fields.
    Json,
    /// A picture for Graphviz.
    Dot,
    /// Cassandra's format, for pomdp-solve and SARSOP. It holds a [`Discounted`](crate::Discounted) POMDP.
    Pomdp,
}

impl Format {
    /// Every format.
    pub const ALL: [Self; 8] = [
        Self::Prism,
        Self::Explicit,
        Self::Drn,
        Self::Umb,
        Self::Jani,
        Self::Json,
        Self::Dot,
        Self::Pomdp,
    ];

    /// A short name in lower case.
    pub fn name(self) -> &'static str {
        if self == Self::Explicit { "explicit" } else { self.extensions()[0] }
    }

    /// The extensions that its main file may have, the usual one first.
    pub fn extensions(self) -> &'static [&'static str] {
        match self {
            Self::Prism => &["prism", "pm", "nm"],
            Self::Explicit => &["tra"],
            Self::Drn => &["drn"],
            Self::Umb => &["umb"],
            Self::Jani => &["jani"],
            Self::Json => &["json"],
            Self::Dot => &["dot", "gv"],
            Self::Pomdp => &["pomdp"],
        }
    }

    /// The format that an extension stands for, in either case.
    pub fn from_extension(extension: &str) -> Option<Self> {
        let is_it = |own: &&str| own.eq_ignore_ascii_case(extension);
        Self::ALL.into_iter().find(|format| format.extensions().iter().any(is_it))
    }

    /// Whether the format shows [`Model::variables`].
    pub fn has_variables(self) -> bool {
        matches!(self, Self::Prism | Self::Explicit | Self::Umb | Self::Jani)
    }

    /// Whether the format has this type of model.
    pub fn holds(self, kind: Kind) -> bool {
        match self {
            Self::Jani => kind != Kind::Pomdp,
            Self::Pomdp => kind == Kind::Pomdp,
            _ => true,
        }
    }
}

/// One of the files of an export. Only [`Format::Explicit`] has more than the main one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// The whole model, or its transitions.
    Main,
    /// The labels.
    Labels,
    /// The variables. Each label is one too, `is_NAME`, since PRISM's exact engine imports no labels.
    States,
    /// One of [`Schema::rewards`].
    Rewards(usize),
}

impl Part {
    /// What takes the place of the main file's extension, such as `lab` or `cost.srew`.
    pub fn extension(self, schema: &Schema) -> Option<String> {
        match self {
            Self::Main => None,
            Self::Labels => Some("lab".to_owned()),
            Self::States => Some("sta".to_owned()),
            Self::Rewards(structure) => {
                let end = if schema.kind == Kind::Chain { "srew" } else { "trew" };
                Some(format!("{}.{end}", schema.rewards[structure]))
            }
        }
    }
}

/// Writes models in one format.
#[derive(Clone, Copy, Debug)]
pub struct Writer {
    format: Format,
    fractions: bool,
}

impl Writer {
    /// A writer with the format's usual numbers.
    pub fn new(format: Format) -> Self {
        Self { format, fractions: false }
    }

    /// Whether to write fractions in UMB and explicit files, which otherwise hold doubles.
    #[must_use]
    pub fn with_fractions(self, fractions: bool) -> Self {
        Self { fractions, ..self }
    }

    /// The format that is written.
    pub fn format(self) -> Format {
        self.format
    }

    /// Whether every number is written without rounding.
    pub fn is_exact(self) -> bool {
        match self.format {
            Format::Explicit | Format::Umb => self.fractions,
            format => !matches!(format, Format::Dot | Format::Pomdp),
        }
    }

    /// The files that make up a model, the main one first.
    pub fn parts(self, schema: &Schema) -> Vec<Part> {
        let mut parts = vec![Part::Main];
        if self.format == Format::Explicit {
            parts.extend([Part::Labels, Part::States]);
            parts.extend((0..schema.rewards.len()).map(Part::Rewards));
        }
        parts
    }

    /// Writes one of [`Self::parts`]. The output needs no buffer of its own.
    pub fn write(self, model: &impl Model, part: Part, out: &mut dyn Write) -> Result<(), Error> {
        let schema = model.schema();
        if schema.discounted.is_none() {
            names::check(schema, model.variables())?;
        }
        if !self.format.holds(schema.kind) || !self.parts(schema).contains(&part) {
            return Err(Error::Unsupported(self.format));
        }
        let out = &mut BufWriter::with_capacity(BUFFER_BYTES, out);
        match (self.format, &schema.discounted) {
            (Format::Pomdp, Some(problem)) => cassandra::write(model, problem, out)?,
            (Format::Pomdp, None) | (_, Some(_)) => return Err(Error::Unsupported(self.format)),
            (Format::Prism, None) => prism::write(model, out)?,
            (Format::Explicit, None) => explicit::write(model, part, self.fractions, out)?,
            (Format::Drn, None) => drn::write(model, out)?,
            (Format::Umb, None) => umb::write(model, self.fractions, out)?,
            (Format::Jani, None) => jani::write(model, out)?,
            (Format::Json, None) => json::write(model, out)?,
            (Format::Dot, None) => dot::write(model, out)?,
        }
        Ok(out.flush()?)
    }
}

/// Why a model was not written.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The output failed.
    Io(io::Error),
    /// The format has no such type of model, or no such part.
    Unsupported(Format),
    /// A name in the schema is repeated, a keyword, or no identifier.
    Name(String),
    /// A reward is beyond the range of doubles.
    TooLarge,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::Unsupported(format) => write!(f, "the format {} cannot hold this", format.name()),
            Self::Name(name) => write!(f, "{name:?} is repeated, a keyword, or no identifier"),
            Self::TooLarge => f.write_str("a reward is too large for a double"),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
