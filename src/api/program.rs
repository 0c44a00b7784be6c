//! A parsed program.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::diagnostic::Diagnostics;
use crate::base::{files, source};
use crate::import::{self, Parser};
use crate::lang::{FrontEnd, Pblimp};

/// A parsed program. It prints as source text, without its comments.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) front_end: Arc<dyn FrontEnd>,
    /// The file that it was read from, which no output may replace.
    pub(super) path: Option<PathBuf>,
}

impl Program {
    /// Parses `text`. Errors call it `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self, Diagnostics> {
        Ok(Self { front_end: Arc::new(Pblimp::parse(name, text)?), path: None })
    }

    /// Reads and parses a file in UTF-8, UTF-16 or Windows-1252. The path `-` is standard input.
    /// A name that ends in `.pomdp` is that of a file in Cassandra's format: see [`Self::parse_pomdp`].
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Diagnostics> {
        Self::read_with(path.as_ref(), import::parser_for(path.as_ref()))
    }

    pub(super) fn read_with(path: &Path, parse: Parser) -> Result<Self, Diagnostics> {
        let front_end = parse(&files::name(path), &source::decode(&files::read(path)?))?;
        Ok(Self { front_end, path: Some(files::anchored(path)) })
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.front_end.fmt(f)
    }
}
