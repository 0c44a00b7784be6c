//! Errors and warnings, each with its place, its cause and its cure.

use std::fmt;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::base::budget::Limit;
use crate::base::source::{Sources, Span};

/// One error or warning. A client can make its own, and print them as [`Diagnostics`].
// The parts are boxed to keep the `Result`s of inner loops small.
#[derive(Clone, Debug)]
pub struct Diagnostic(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    warning: bool,
    internal: bool,
    /// The limit that ended reading or compiling.
    limit: Option<Limit>,
    refusal: bool,
    /// The query that has no value, as its gains and its losses are both infinite.
    undefined: Option<String>,
    message: String,
    /// The first is the place of the problem; the others are context.
    labels: Vec<SpanLabel>,
    notes: Vec<String>,
    helps: Vec<String>,
}

/// A place that a diagnostic underlines, with the words that are shown beside it.
#[derive(Clone, Debug)]
struct SpanLabel {
    span: Span,
    text: String,
}

/// A place as messages name it. Lines and columns count from 1.
#[derive(Clone, Copy)]
struct FilePosition<'a> {
    file: &'a str,
    line: usize,
    column: usize,
}

impl Diagnostic {
    /// An error without a place.
    pub fn error(message: impl Into<String>) -> Self {
        Self(Box::new(Parts { message: message.into(), ..Parts::default() }))
    }

    pub(crate) fn warning(message: impl Into<String>) -> Self {
        Self(Box::new(Parts { warning: true, message: message.into(), ..Parts::default() }))
    }

    /// An error that is a fault of pblimp, and not of its input.
    pub(crate) fn internal(message: &str) -> Self {
        let message = format!("internal error: {message}");
        Self(Box::new(Parts { internal: true, message, ..Parts::default() }))
            .help("this is a fault in pblimp; please report it with the program and the command")
    }

    /// Marks an error as a refusal: the program may well have a value, but pblimp does not compute it,
    /// as it is past a limit on size or could be read in two ways.
    pub(crate) fn refusal(mut self) -> Self {
        self.0.refusal = true;
        self
    }

    /// Marks an error as being that this query would be infinity minus infinity.
    pub(crate) fn undefined(mut self, query: &str) -> Self {
        self.0.undefined = Some(query.to_owned());
        self
    }

    /// Points at a place. The first label is the place of the problem; `text` may be empty.
    pub(crate) fn at(mut self, span: Span, text: impl Into<String>) -> Self {
        self.0.labels.push(SpanLabel { span, text: text.into() });
        self
    }

    pub(crate) fn without_place(mut self) -> Self {
        self.0.labels.clear();
        self
    }

    pub(crate) fn note(mut self, text: impl Into<String>) -> Self {
        self.0.notes.push(text.into());
        self
    }

    /// Adds a line that says what to do about it.
    pub fn help(mut self, text: impl Into<String>) -> Self {
        self.0.helps.push(text.into());
        self
    }

    /// Adds "did you mean" if one of the candidates is close to `word`.
    pub fn suggest<'a>(self, word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        match closest(word, candidates) {
            Some(candidate) => self.help(format!("did you mean `{candidate}`?")),
            None => self,
        }
    }

    pub(crate) fn is_error(&self) -> bool {
        !self.0.warning
    }

    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    pub(crate) fn span(&self) -> Option<Span> {
        self.0.labels.first().map(|label| label.span)
    }

    /// Adds a label for each call or use of a parameter through which the place of the problem was reached.
    /// Of a long chain, it shows the innermost three and the outermost.
    fn with_calls(mut self, sources: &Sources) -> Self {
        let mut calls: Vec<_> =
            self.span().into_iter().flat_map(|span| sources.calls(span)).collect();
        if calls.len() > 4 {
            calls.drain(3..calls.len() - 1);
        }
        let label =
            |span| if sources.text(span).ends_with(')') { "in this call" } else { "used here" };
        self.0
            .labels
            .extend(calls.into_iter().map(|span| SpanLabel { span, text: label(span).to_owned() }));
        self.0.labels.iter_mut().for_each(|label| label.span = sources.original(label.span));
        self
    }

    fn render(&self, sources: Option<&Sources>, renderer: &Renderer) -> String {
        let Parts { warning, message, labels, notes, helps, .. } = &*self.0;
        let level = if *warning { Level::WARNING } else { Level::ERROR };
        let mut group = Group::with_title(level.primary_title(message));
        let mut kind = AnnotationKind::Primary;
        for (run, sources) in
            labels.chunk_by(|a, b| a.span.source == b.span.source).zip(sources.iter().cycle())
        {
            let source = sources.get(run[0].span.source);
            let mut snippet = Snippet::source(&source.text).path(&source.name);
            for SpanLabel { span, text } in run {
                let label = (!text.is_empty()).then_some(text.as_str());
                snippet = snippet.annotation(kind.span(span.range()).label(label));
                kind = AnnotationKind::Context;
            }
            group = group.element(snippet);
        }
        let notes = notes.iter().map(|text| Level::NOTE.message(text));
        let helps = helps.iter().map(|text| Level::HELP.message(text));
        renderer.render(&[group.elements(notes).elements(helps)])
    }
}

/// The candidate nearest to `word` by edit distance, if it is near enough to be a likely typo. Case is ignored.
pub(crate) fn closest<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let lower = word.to_lowercase();
    let most = (word.chars().count() / 3).min(3);
    candidates
        .into_iter()
        .filter(|candidate| *candidate != word && candidate.len().abs_diff(word.len()) <= 2 * most)
        .filter(|candidate| candidate.len() < 200)
        .map(|candidate| (strsim::osa_distance(&lower, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= most)
        .min()
        .map(|(_, candidate)| candidate)
}

/// Errors or warnings about a program. They print like a compiler's, with the source line.
#[derive(Clone, Default)]
pub struct Diagnostics {
    list: Vec<Diagnostic>,
    sources: Option<Sources>,
}

/// One error or warning of a [`Diagnostics`], as plain data.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// Whether it is an error, and not a warning.
    pub is_error: bool,
    /// The cause, in one line.
    pub message: String,
    /// The file, or the option such as `--post`, that it points into.
    pub file: Option<String>,
    /// The line there, counted from 1.
    pub line: Option<usize>,
    /// The column there in characters, counted from 1.
    pub column: Option<usize>,
    /// More about the cause.
    pub notes: Vec<String>,
    /// What to do about it.
    pub help: Vec<String>,
}

impl Diagnostics {
    pub(crate) fn new(list: impl IntoIterator<Item = Diagnostic>, sources: &Sources) -> Self {
        Self {
            list: list.into_iter().map(|each| each.with_calls(sources)).collect(),
            sources: Some(sources.clone()),
        }
    }

    /// These diagnostics, and then the others. Those that have a place must be about the same sources.
    pub(crate) fn and(mut self, others: Self) -> Self {
        self.list.extend(others.list);
        Self { sources: self.sources.or(others.sources), ..self }
    }

    /// Adds a note to each error, or to each warning if there is no error.
    pub(crate) fn note(mut self, text: &str) -> Self {
        let has_error = self.list.iter().any(Diagnostic::is_error);
        let gravest = self.list.iter_mut().filter(|each| each.is_error() == has_error);
        gravest.for_each(|each| each.0.notes.push(text.to_owned()));
        self
    }

    /// Adds a note to each error whose place is a use of `name`, with or without indices.
    pub(crate) fn note_on(mut self, name: &str, text: &str) -> Self {
        for error in self.list.iter_mut().filter(|each| each.is_error()) {
            let place = self.sources.as_ref().zip(error.span()).map(|(all, span)| all.text(span));
            if place.and_then(|place| place.split('[').next()).map(str::trim) == Some(name) {
                error.0.notes.push(text.to_owned());
            }
        }
        self
    }

    /// Whether one of them is a fault of pblimp, and not of its input.
    pub fn is_internal(&self) -> bool {
        self.list.iter().any(|each| each.0.internal)
    }

    /// The limit that ended the work of [`Budget::enforce`](crate::Budget::enforce). If there is one,
    /// the input need not be at fault.
    pub fn limit(&self) -> Option<Limit> {
        self.list.iter().find_map(|each| each.0.limit)
    }

    /// Whether the errors show that the program itself is wrong. A [refusal](Diagnostic::refusal) or a limit does
    /// not show that, and any other errors that come with one may just be its consequences.
    pub(crate) fn blames_the_program(&self) -> bool {
        !self.list.iter().any(|each| each.0.refusal || each.0.internal || each.0.limit.is_some())
    }

    /// Whether an error is that this query is [undefined](Diagnostic::undefined).
    pub(crate) fn leave_undefined(&self, query: &str) -> bool {
        self.list.iter().any(|each| each.0.undefined.as_deref() == Some(query))
    }

    /// The place of the first diagnostic.
    pub(crate) fn span(&self) -> Option<Span> {
        self.list.first()?.span()
    }

    /// Whether there is nothing to report.
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// One line for each diagnostic: `FILE:LINE:COLUMN: message`, or the message alone if it has no place.
    pub fn summaries(&self) -> Vec<String> {
        let summary = |diagnostic: &Diagnostic| match self.place(diagnostic) {
            Some(FilePosition { file, line, column }) => {
                format!("{file}:{line}:{column}: {}", diagnostic.message())
            }
            None => diagnostic.message().to_owned(),
        };
        self.list.iter().map(summary).collect()
    }

    /// The full text, with terminal colours.
    pub fn styled(&self) -> String {
        self.render(&Renderer::styled())
    }

    /// Each error or warning, with its place.
    pub fn messages(&self) -> Vec<Message> {
        let message = |diagnostic: &Diagnostic| {
            let place = self.place(diagnostic);
            Message {
                is_error: diagnostic.is_error(),
                message: diagnostic.message().to_owned(),
                file: place.map(|place| place.file.to_owned()),
                line: place.map(|place| place.line),
                column: place.map(|place| place.column),
                notes: diagnostic.0.notes.clone(),
                help: diagnostic.0.helps.clone(),
            }
        };
        self.list.iter().map(message).collect()
    }

    fn place(&self, diagnostic: &Diagnostic) -> Option<FilePosition<'_>> {
        let span = diagnostic.span()?;
        let source = self.sources.as_ref()?.get(span.source);
        let (line, column) = (source.line(span.start), source.column(span.start));
        Some(FilePosition { file: &source.name, line, column })
    }

    fn render(&self, renderer: &Renderer) -> String {
        let texts =
            self.list.iter().map(|diagnostic| diagnostic.render(self.sources.as_ref(), renderer));
        texts.collect::<Vec<_>>().join("\n\n")
    }
}

/// For problems that have no place in a source, such as a file that cannot be read.
impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self { list: vec![diagnostic], sources: None }
    }
}

/// For a limit that came while files were read or a program was compiled.
impl From<Limit> for Diagnostics {
    fn from(limit: Limit) -> Self {
        let parts = Parts { limit: Some(limit), message: limit.to_string(), ..Parts::default() };
        Diagnostic(Box::new(parts)).note("this was while reading or compiling the input").into()
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(&Renderer::plain()))
    }
}

impl fmt::Debug for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Diagnostics {}
