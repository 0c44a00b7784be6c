//! Source text: decoding it as people save it, and places in it.

use std::sync::Arc;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::base::poll;

/// A range of bytes in one of a program's [`Sources`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub source: u32,
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// From the start of this span to the end of `last`, if that comes later in the same source.
    pub fn to(self, last: Self) -> Self {
        if last.source == self.source { Self { end: last.end.max(self.end), ..self } } else { self }
    }

    /// The empty span just after this one.
    pub fn after(self) -> Self {
        Self { start: self.end, ..self }
    }

    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A named text whose lines end in `\n`.
#[derive(Debug)]
pub(crate) struct Source {
    pub name: String,
    pub text: String,
    line_starts: Vec<usize>,
}

impl Source {
    pub fn new(name: &str, text: &str) -> Self {
        poll::reserve::<u8>(2 * text.len());
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let text = text.replace(['\r', '\u{85}', '\u{2028}', '\u{2029}'], "\n");
        poll::reserve::<usize>(text.matches('\n').count());
        let line_starts =
            [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self { name: name.to_owned(), text, line_starts }
    }

    /// The line of a byte, counted from 1.
    pub fn line(&self, offset: u32) -> usize {
        self.line_starts.partition_point(|&start| start <= offset as usize)
    }

    /// The column of a byte in characters, counted from 1.
    pub fn column(&self, offset: u32) -> usize {
        self.text[self.line_starts[self.line(offset) - 1]..offset as usize].chars().count() + 1
    }
}

/// The program's text, followed by the texts of queries such as posts, and by copies of any of these.
///
/// A copy shares the text of its original but has a number of its own, so that spans in it differ from those in the
/// original. Each inlined call gets a copy, which records the call, so that an error in the body can show the calls that led there.
#[derive(Clone, Debug)]
pub(crate) struct Sources(Arc<Vec<SourceEntry>>);

#[derive(Clone, Debug)]
struct SourceEntry {
    text: Arc<Source>,
    /// The number of the source that this is a copy of, or its own number if it is no copy.
    original: u32,
    /// For an inlined body, the call. For an inlined argument, the use of the parameter.
    call: Option<Span>,
}

impl Sources {
    pub fn new(program: Source) -> Self {
        let mut sources = Self(Arc::default());
        sources.add(program);
        sources
    }

    fn push(&mut self, entry: SourceEntry) -> u32 {
        Arc::make_mut(&mut self.0).push(entry);
        self.0.len() as u32 - 1
    }

    /// Adds a text and returns its number.
    pub fn add(&mut self, source: Source) -> u32 {
        self.push(SourceEntry { text: Arc::new(source), original: self.0.len() as u32, call: None })
    }

    /// Adds a copy of a source for what stands in the place of a call or a parameter, and returns its number.
    pub fn add_call(&mut self, source: u32, call: Span) -> u32 {
        self.push(SourceEntry { call: Some(call), ..self.0[source as usize].clone() })
    }

    /// A span with the same text in a fresh copy of its source, so that it differs from all existing spans.
    pub fn add_copy(&mut self, span: Span) -> Span {
        Span { source: self.push(self.0[span.source as usize].clone()), ..span }
    }

    /// The corresponding span in the original source.
    pub fn original(&self, span: Span) -> Span {
        Span { source: self.0[span.source as usize].original, ..span }
    }

    /// Whether a span lies in the program, rather than in a query.
    pub fn is_program(&self, span: Span) -> bool {
        self.original(span).source == 0
    }

    /// The calls and the uses of parameters that a span lies in, innermost first.
    pub fn calls(&self, span: Span) -> impl Iterator<Item = Span> {
        let call = |span: &Span| self.0[span.source as usize].call;
        std::iter::successors(call(&span), call)
    }

    pub fn get(&self, number: u32) -> &Source {
        &self.0[number as usize].text
    }

    pub fn program(&self) -> &Source {
        self.get(0)
    }

    pub fn text(&self, span: Span) -> &str {
        &self.get(span.source).text[span.range()]
    }

    pub fn line(&self, span: Span) -> usize {
        self.get(span.source).line(span.start)
    }
}

/// Reads UTF-8, UTF-16 with or without a byte-order mark, and Windows-1252.
///
/// The library tells them apart. Its guess among the legacy encodings is not used, since it takes a
/// short text such as `¬a` for Chinese.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let detected = disarm::api::detect_encoding(bytes).label;
    let unicode = [UTF_8, UTF_16LE, UTF_16BE].into_iter().find(|it| it.name() == detected);
    unicode.unwrap_or(WINDOWS_1252).decode(bytes).0.into_owned()
}
