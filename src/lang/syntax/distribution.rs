//! The argument of `sample`.

use winnow::combinator::{delimited, preceded, repeat, terminated};
use winnow::prelude::*;

use super::ast::{Distribution, DistributionKind, Expr, ExprKind, Weights};
use super::expression::{disjunction, items, parenthesised, sum, two_arguments};
use super::input::{
    Input, Parsed, SyntaxError, bracket_length, eat, expect, fixed, name, nested, peek, previous,
};
use super::lexer::Token;
use crate::base::diagnostic::Diagnostic;

pub(crate) const FAMILIES: [&str; 5] =
    ["bernoulli", "uniform", "binomial", "categorical", "weighted"];

pub(super) fn bracketed(input: &mut Input<'_>) -> Parsed<Distribution> {
    delimited(expect("("), distribution, expect(")")).parse_next(input)
}

pub(super) fn distribution(input: &mut Input<'_>) -> Parsed<Distribution> {
    nested(input, |input| {
        let first = peek(input).span;
        let mut cases = Vec::new();
        let last = loop {
            let start = peek(input).span;
            let kind = if starts_family(&input.input) {
                family(input)?
            } else if peek(input).is("(")
                && has_distribution(&input.input[..bracket_length(&input.input)])
            {
                bracketed(input)?.kind
            } else if peek(input).is("|") {
                kets(input, None)?
            } else {
                let lead = disjunction(input)?;
                if eat(input, "?") {
                    cases.push((lead, terminated(distribution, expect(":")).parse_next(input)?));
                    continue;
                }
                match called(&lead).filter(|_| !peek(input).is("|")) {
                    Some(call) => call.kind,
                    None => check_weight(input, &lead).and_then(|()| kets(input, Some(lead)))?,
                }
            };
            break Distribution { kind, span: start.to(previous(input)) };
        };
        if cases.is_empty() {
            return Ok(last);
        }
        Ok(Distribution {
            span: first.to(last.span),
            kind: DistributionKind::Cases(cases, Box::new(last)),
        })
    })
}

/// An expression as a distribution, if it is a call or chooses between calls.
fn called(expr: &Expr) -> Option<Distribution> {
    let kind = match &expr.kind {
        ExprKind::Call(name, arguments) => {
            DistributionKind::Call((**name).clone(), arguments.clone())
        }
        ExprKind::Cases(cases, otherwise) => {
            let cases = cases.iter().map(|(when, then)| Some((when.clone(), called(then)?)));
            DistributionKind::Cases(cases.collect::<Option<_>>()?, Box::new(called(otherwise)?))
        }
        _ => return None,
    };
    Some(Distribution { kind, span: expr.span })
}

fn starts_call(tokens: &[Token<'_>], words: &[&str]) -> bool {
    matches!(tokens, [word, next, ..] if next.is("(") && words.iter().any(|each| word.is_word(each)))
}

fn starts_family(tokens: &[Token<'_>]) -> bool {
    starts_call(tokens, &FAMILIES)
}

/// Whether the tokens have a ket or a named distribution. The bar of `Pr(a | b)` is no ket.
pub(super) fn has_distribution(mut tokens: &[Token<'_>]) -> bool {
    while let [first, rest @ ..] = tokens {
        if first.is("|") || starts_family(tokens) {
            return true;
        }
        let is_belief = starts_call(tokens, &["Pr", "p", "Ex"]);
        tokens = if is_belief { &rest[bracket_length(rest)..] } else { rest };
    }
    false
}

fn family(input: &mut Input<'_>) -> Parsed<DistributionKind> {
    Ok(match name(input)?.text.as_str() {
        "bernoulli" => DistributionKind::Bernoulli(parenthesised(input)?),
        "uniform" => {
            two_arguments(input).map(|(low, high)| DistributionKind::Uniform(low, high))?
        }
        word @ ("categorical" | "weighted") => {
            let weights = match items(input)? {
                (mut item, Some(over)) => Weights::Over(item.remove(0), over),
                (mut row, None) if row.len() == 1 => Weights::Row(row.remove(0)),
                (list, None) => Weights::List(list),
            };
            DistributionKind::Categorical { normalises: word == "weighted", weights }
        }
        _ => two_arguments(input)
            .map(|(trials, chance)| DistributionKind::Binomial(trials, chance))?,
    })
}

/// Checks the weight of the first ket. It was parsed as a possible condition of `? :`, so it may have an operator
/// that binds too loosely for a weight.
fn check_weight(input: &Input<'_>, weight: &Expr) -> Parsed<()> {
    if !peek(input).is("|") {
        return Err(SyntaxError::Expected("`|` and a value, as in `0.5|1>`".to_owned()));
    }
    let start = |inner: &Expr| inner.span.start;
    let bare = match &weight.kind {
        ExprKind::Compare(_, first, _) | ExprKind::Within(first, _) => {
            start(first) == start(weight)
        }
        ExprKind::All(parts) | ExprKind::Any(parts) => start(&parts[0]) == start(weight),
        ExprKind::Not(inner) => inner.span.end == weight.span.end,
        _ => false,
    };
    if bare {
        let error = Diagnostic::error("a condition as a weight needs brackets").at(weight.span, "");
        return Err(error.help("write `[condition]|value>`").into());
    }
    Ok(())
}

fn kets(input: &mut Input<'_>, first_weight: Option<Expr>) -> Parsed<DistributionKind> {
    let first = (first_weight, ket(input)?);
    let weight =
        |input: &mut Input<'_>| if peek(input).is("|") { Ok(None) } else { sum(input).map(Some) };
    let mut kets: Vec<_> = repeat(0.., preceded(fixed("+"), (weight, ket))).parse_next(input)?;
    kets.insert(0, first);
    Ok(DistributionKind::Kets(kets))
}

fn ket(input: &mut Input<'_>) -> Parsed<Expr> {
    delimited(expect("|"), sum, expect(">")).parse_next(input)
}
