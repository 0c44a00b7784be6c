//! A parsed program.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cassandra::Imported;
use crate::base::diagnostic::Diagnostics;
use crate::base::source::{self, Source, Sources};
use crate::base::{caps, files};
use crate::lang;
use crate::lang::check::Request;
use crate::lang::core;
use crate::lang::syntax::{self, ast};

/// A parsed program. It prints as source text, without its comments.
#[derive(Clone, Debug)]
pub struct Program {
    sources: Sources,
    syntax: Arc<ast::Program>,
    /// The file that it was read from, which no output may replace.
    pub(super) path: Option<PathBuf>,
    pub(super) imported: Option<Arc<Imported>>,
}

impl Program {
    /// Parses `text`. Errors call it `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self, Diagnostics> {
        let sources = Sources::new(Source::new(name, text));
        let syntax =
            syntax::parse_program(&sources).map_err(|errors| Diagnostics::new(errors, &sources))?;
        Ok(Self { sources, syntax: Arc::new(syntax), path: None, imported: None })
    }

    /// Reads and parses a file in UTF-8, UTF-16 or Windows-1252. The path `-` is standard input.
    /// A name that ends in `.pomdp` is that of a file in Cassandra's format: see [`Self::parse_pomdp`].
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Diagnostics> {
        let path = path.as_ref();
        if crate::import::cassandra::is_named(path) {
            return Self::read_pomdp(path);
        }
        let program = Self::parse(&files::name(path), &source::decode(&files::read(path)?))?;
        Ok(Self { path: Some(files::anchored(path)), ..program })
    }

    /// The syntax tree, and the text that its spans lie in.
    pub(super) fn parsed(&self) -> (&ast::Program, &Sources) {
        (&self.syntax, &self.sources)
    }

    /// Checks the program together with a request, and lowers it to the core program.
    pub(crate) fn lower(&self, request: &Request) -> Result<core::Program, Diagnostics> {
        if let Some(imported) = &self.imported {
            return imported.lower(request);
        }
        lang::compile(&self.syntax, &self.sources, request)
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.imported.as_deref() {
            Some(Imported { pomdp, .. }) => f.write_str(&pomdp.program(&pomdp.discount, None)),
            None => caps::with_stack(|| self.syntax.fmt(f)),
        }
    }
}
