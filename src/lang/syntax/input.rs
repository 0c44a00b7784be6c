//! The token stream that the parsers read, and the small parsers that all of them use.

use winnow::combinator::{opt, separated, terminated};
use winnow::error::ParserError;
use winnow::prelude::*;
use winnow::stream::{Stateful, TokenSlice};
use winnow::token::any;

use super::ast::Name;
use super::lexer::{Kind, Token, normalise};
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::base::{caps, poll};

pub(super) type Input<'a> = Stateful<TokenSlice<'a, Token<'a>>, ParserState>;
pub(super) type Parsed<T> = Result<T, SyntaxError>;

#[derive(Debug, Default)]
pub(super) struct ParserState {
    depth: usize,
    /// Whether the parser is in the bound of a `while^`, where the last pair of parentheses is the guard and not a call.
    pub in_bound: bool,
    /// Errors that parsing has recovered from.
    pub errors: Vec<Diagnostic>,
}

#[derive(Debug)]
pub(super) enum SyntaxError {
    /// The next token is not the one that was tried. Nothing was consumed, so an alternative may be tried.
    Mismatch,
    /// The next token is wrong, and no alternative is left. The text describes what was expected.
    Expected(String),
    Explained(Diagnostic),
}

impl<'a> ParserError<Input<'a>> for SyntaxError {
    type Inner = Self;

    fn from_input(_: &Input<'a>) -> Self {
        Self::Mismatch
    }

    fn is_backtrack(&self) -> bool {
        matches!(self, Self::Mismatch)
    }

    fn into_inner(self) -> Result<Self, Self> {
        Ok(self)
    }
}

impl From<Diagnostic> for SyntaxError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Explained(diagnostic)
    }
}

pub(super) fn start<'a>(tokens: &'a [Token<'a>]) -> Input<'a> {
    Stateful { input: TokenSlice::new(tokens), state: ParserState::default() }
}

/// The next token. No parser consumes [`Kind::End`], so there always is one.
pub(super) fn peek<'a>(input: &Input<'a>) -> Token<'a> {
    poll::step();
    input.input[0]
}

/// The token after the next `ahead` ones, or the final one.
pub(super) fn peek_at<'a>(input: &Input<'a>, ahead: usize) -> Token<'a> {
    input.input[ahead.min(input.input.len() - 1)]
}

/// The number of tokens from the opening bracket at the start through its closing bracket, or to the end of the
/// statement if it is not closed.
pub(super) fn bracket_length(tokens: &[Token<'_>]) -> usize {
    let mut depth = 0;
    for (at, token) in tokens.iter().enumerate() {
        match token.kind {
            Kind::Fixed("(" | "[") => depth += 1,
            Kind::Fixed(")" | "]") if depth > 1 => depth -= 1,
            Kind::Fixed(")" | "]") => return at + 1,
            Kind::Fixed(";" | "{") | Kind::End => return at,
            _ => {}
        }
    }
    tokens.len()
}

/// `(item, item, ...)`, with any number of items.
pub(super) fn list<'a, T>(
    input: &mut Input<'a>,
    item: fn(&mut Input<'a>) -> Parsed<T>,
) -> Parsed<Vec<T>> {
    expect("(").parse_next(input)?;
    if eat(input, ")") {
        return Ok(Vec::new());
    }
    terminated(separated(1.., item, fixed(",")), expect(")")).parse_next(input)
}

/// The span of the token last consumed.
pub(super) fn previous(input: &Input<'_>) -> Span {
    input.input.previous_tokens().next().map_or(peek(input).span, |token| token.span)
}

/// Matches a keyword or punctuation.
pub(super) fn fixed<'a>(spelling: &'static str) -> impl Parser<Input<'a>, Span, SyntaxError> {
    any.verify(move |token: &Token<'a>| token.is(spelling)).map(|token: &Token<'a>| token.span)
}

/// Consumes `spelling` if it comes next.
pub(super) fn eat(input: &mut Input<'_>, spelling: &'static str) -> bool {
    matches!(opt(fixed(spelling)).parse_next(input), Ok(Some(_)))
}

/// Demands a keyword or punctuation.
pub(super) fn expect<'a>(spelling: &'static str) -> impl Parser<Input<'a>, Span, SyntaxError> {
    move |input: &mut Input<'a>| {
        opt(fixed(spelling))
            .parse_next(input)?
            .ok_or_else(|| SyntaxError::Expected(format!("`{spelling}`")))
    }
}

pub(super) fn maybe_name<'a>(input: &mut Input<'a>) -> Parsed<Option<Name>> {
    let token = opt(any::<_, SyntaxError>.verify(|token: &Token<'a>| token.kind == Kind::Name))
        .parse_next(input)?;
    Ok(token.map(|token| Name { text: normalise(token.text), span: token.span }))
}

pub(super) fn name(input: &mut Input<'_>) -> Parsed<Name> {
    maybe_name(input)?.ok_or_else(|| SyntaxError::Expected("a name".to_owned()))
}

/// Runs `parser` one level deeper, within the limit on nesting.
pub(super) fn nested<'a, T>(
    input: &mut Input<'a>,
    parser: impl FnOnce(&mut Input<'a>) -> Parsed<T>,
) -> Parsed<T> {
    if input.state.depth >= caps::NESTING {
        return Err(Diagnostic::error(format!(
            "this is nested more than {} levels deep",
            caps::NESTING
        ))
        .at(peek(input).span, "")
        .help("name an inner part with a variable or a constant, or use `else if`")
        .into());
    }
    input.state.depth += 1;
    let result = parser(input);
    input.state.depth -= 1;
    result
}
