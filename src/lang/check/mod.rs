//! Decides what each name of a program means, and inlines its calls.

mod expand;
mod names;
mod report;
mod request;

use std::borrow::Cow;

use crate::base::argument::{ASSUME, Argument, BOUND, POST};
use crate::base::diagnostic::Diagnostic;
use crate::base::source::{Source, Sources, Span};
use crate::lang::syntax::ast;
use expand::Inliner;

pub(super) use expand::{is_local, written_name};
pub(super) use names::{Global, Kind, Names};
pub(super) use report::Report;
pub(crate) use request::{Actual, Data, Request};

/// Parses a post, a bound or an assumption, whose text is the source with this number.
pub(crate) type QueryParser<'a> = &'a dyn Fn(&Sources, u32) -> Result<ast::Expr, Diagnostic>;

/// A program and the expressions of a request, with all calls inlined and a unique name for each local.
pub(super) struct Checked<'a> {
    /// The program, without its `def`s and `proc`s.
    pub program: Cow<'a, ast::Program>,
    pub posts: Vec<Post>,
    pub bound: Option<ast::Expr>,
    pub assumptions: Vec<ast::Expr>,
    pub names: Names,
}

pub(super) struct Post {
    /// The text as the user gave it, which is the name of the query.
    pub text: String,
    pub expr: ast::Expr,
}

/// Checks a program and a request together, since a post may bring constants of its own.
/// Returns `None` if a call could not be inlined. After any other error it returns a result, so that lowering can report more.
pub(super) fn resolve<'a>(
    syntax: &'a ast::Program,
    request: &Request,
    parse_query: QueryParser<'_>,
    report: &mut Report,
) -> Option<Checked<'a>> {
    if syntax.body.is_empty() {
        let message = if syntax.declarations.is_empty() {
            "the program is empty"
        } else {
            "the program has no statement"
        };
        let warning = Diagnostic::warning(message).at(Span::default(), "");
        report.add(warning.help("check that this is the right file and that it was saved; a `proc` runs only when it is called"));
    }
    let mut parse = |option: Argument, text: &String| {
        // The text is a source of its own, so that errors can point into it.
        let source = report.sources.add(Source::new(&option.label(), text));
        parse_query(&report.sources, source).map_err(|error| report.add(error)).ok()
    };
    let posts = request
        .posts
        .iter()
        .filter_map(|text| Some(Post { text: text.trim().to_owned(), expr: parse(POST, text)? }));
    let mut posts: Vec<_> = posts.collect();
    let mut bound = request.bound.as_ref().and_then(|text| parse(BOUND, text));
    let mut assumptions: Vec<_> =
        request.assumptions.iter().filter_map(|text| parse(ASSUME, text)).collect();

    let before = report.faults;
    let mut inliner = Inliner::new(syntax, report)?;
    let program = inliner.program(syntax);
    let asked =
        posts.iter_mut().map(|post| &mut post.expr).chain(&mut bound).chain(&mut assumptions);
    asked.for_each(|expr| inliner.expr(expr));
    drop(inliner);
    if report.faults > before {
        return None;
    }
    let asked = posts.iter().map(|post| &post.expr).chain(&bound).chain(&assumptions);
    let names = Names::new(syntax, &program, asked, request, report);
    Some(Checked { program, posts, bound, assumptions, names })
}

/// Checks an expression that belongs to no program, and so can call nothing.
pub(super) fn resolve_alone(expr: &mut ast::Expr, report: &mut Report) -> Option<()> {
    Inliner::new(&ast::Program { declarations: Vec::new(), body: Vec::new() }, report)?.expr(expr);
    (report.faults == 0).then_some(())
}
