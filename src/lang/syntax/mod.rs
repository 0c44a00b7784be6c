//! Text to syntax tree, with spans. It knows nothing of what names mean.

pub(crate) mod ast;
mod build;
mod declaration;
mod distribution;
#[cfg(test)]
mod editors;
mod expression;
mod foreign;
mod hints;
mod input;
mod lexer;
mod print;
mod statement;
#[cfg(test)]
mod tests;
pub(crate) mod walk;

use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Sources;

pub(crate) use build::TreeBuilder;
pub(crate) use distribution::FAMILIES;
pub(crate) use expression::FUNCTIONS;
pub(crate) use foreign::advice_on_word;
pub(crate) use lexer::{KEYWORDS, Kind, Literal, SOFT_KEYWORDS, normalise, tokens};

/// Parses the program in `sources`, reporting several errors at a time.
pub(crate) fn parse_program(sources: &Sources) -> Result<ast::Program, Vec<Diagnostic>> {
    let text = &sources.program().text;
    let parsed = lexer::tokens(text, 0)
        .map_err(|error| vec![error])
        .and_then(|tokens| caps::with_stack(|| statement::program(&mut input::start(&tokens))));
    parsed.map_err(|errors| foreign::file(text).map_or(errors, |error| vec![error]))
}

/// Parses the text numbered `source` as one expression.
pub(crate) fn parse_expression(sources: &Sources, source: u32) -> Result<ast::Expr, Diagnostic> {
    parse_with_literals(sources, source, &[])
}

/// Like [`parse_expression`], for a text in which some names stand for numbers.
pub(crate) fn parse_with_literals(
    sources: &Sources,
    source: u32,
    literals: &[Literal],
) -> Result<ast::Expr, Diagnostic> {
    let tokens = lexer::tokens_with_literals(&sources.get(source).text, source, literals)?;
    let input = &mut input::start(&tokens);
    caps::with_stack(|| expression::whole(input))
        .map_err(|failure| hints::explain(failure, &tokens, input))
}
