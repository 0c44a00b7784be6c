//! Finds the likely cause behind a syntax error.

use super::distribution::FAMILIES;
use super::expression::FUNCTIONS;
use super::foreign;
use super::input::{Input, SyntaxError, peek};
use super::lexer::{KEYWORDS, Kind, Token};
use crate::base::diagnostic::{Diagnostic, closest};

/// Turns a failure into a diagnostic. `tokens` start at the statement that failed, and `input` is where parsing stopped.
pub(super) fn explain(failure: SyntaxError, tokens: &[Token<'_>], input: &Input<'_>) -> Diagnostic {
    let expected = match failure {
        SyntaxError::Explained(diagnostic) => return diagnostic,
        SyntaxError::Expected(expected) => expected,
        SyntaxError::Mismatch => "something else".to_owned(),
    };
    let found = peek(input);
    let (before, rest) = tokens.split_at(tokens.len() - input.input.len());
    let cause = foreign::construct(before, rest)
        .or_else(|| decimal_comma(before, rest).filter(|_| expected != "`]`"));
    cause.or_else(|| misspelling(before, rest)).unwrap_or_else(|| {
        let error = Diagnostic::error(format!("expected {expected}, found {}", describe(&found)))
            .at(found.span, "");
        match advice(&expected, before.last(), rest) {
            Some(advice) => error.help(advice),
            None => error,
        }
    })
}

fn describe(token: &Token<'_>) -> String {
    match (token.kind, token.text.chars().next()) {
        (Kind::End, _) => "the end of the text".to_owned(),
        (Kind::Stray, Some(c)) if c.is_control() => format!("the character U+{:04X}", c as u32),
        (Kind::Stray, Some(c)) if !c.is_ascii() => format!("`{c}` (U+{:04X})", c as u32),
        _ => format!("`{}`", token.text.chars().take(40).collect::<String>()),
    }
}

fn decimal_comma(before: &[Token<'_>], rest: &[Token<'_>]) -> Option<Diagnostic> {
    let (Some(whole), [comma, decimals, ..]) = (before.last(), rest) else { return None };
    let tight = whole.span.end == comma.span.start && comma.span.end == decimals.span.start;
    (tight && comma.is(",") && whole.kind == Kind::Number && decimals.kind == Kind::Number).then(
        || {
            Diagnostic::error("a number is written with a decimal point, not a comma")
                .at(whole.span.to(decimals.span), "")
                .help(format!("write `{}.{}`", whole.text, decimals.text))
        },
    )
}

/// Looks for a misspelt keyword or function. It is parsed as a name or a call, so the parser fails only after it.
fn misspelling(before: &[Token<'_>], rest: &[Token<'_>]) -> Option<Diagnostic> {
    // The name of the innermost call that is still open, or that has just ended.
    let mut depth = 0;
    let open = before.iter().enumerate().rev().find(|(at, token)| {
        depth += i32::from(token.is(")") && at + 1 < before.len()) - i32::from(token.is("("));
        depth < 0
    });
    let callee = open.and_then(|(at, _)| before[..at].last());
    let words = || KEYWORDS.into_iter().chain(super::SOFT_KEYWORDS);
    let first = before.first().filter(|_| before.len() == 1 && !rest[0].is("+="));
    let candidates = [(callee, true), (first, true), (before.last(), false), (rest.first(), false)];
    let (word, meant) = candidates.into_iter().find_map(|(token, may_be_mistyped)| {
        let word = token.filter(|word| word.kind == Kind::Name)?;
        let is_callee = callee.is_some_and(|callee| callee.span == word.span);
        let known = words().chain(FUNCTIONS.into_iter().chain(FAMILIES).filter(|_| is_callee));
        let meant = closest(word.text, known.clone())
            .filter(|_| !known.clone().any(|each| each == word.text))?;
        (may_be_mistyped || meant.eq_ignore_ascii_case(word.text)).then_some((word, meant))
    })?;
    let error = Diagnostic::error(format!("`{}` is not a word of the language", word.text))
        .at(word.span, "");
    Some(error.help(match meant.eq_ignore_ascii_case(word.text) {
        true => format!("upper and lower case differ: write `{meant}`"),
        false => format!("did you mean `{meant}`?"),
    }))
}

fn advice(expected: &str, last: Option<&Token<'_>>, rest: &[Token<'_>]) -> Option<String> {
    let found = &rest[0];
    let assigned = rest.get(1).is_some_and(|next| next.is("=") || next.is(":="));
    let is_keyword = |token: &Token<'_>| KEYWORDS.contains(&token.text);
    let advice = match found.text {
        word if is_keyword(found) && (assigned || expected == "a name") => {
            return Some(format!("`{word}` is a keyword; choose another name"));
        }
        "=" if last.is_some_and(is_keyword) => {
            "a keyword cannot be assigned to; choose another name"
        }
        "sample" | "observe" => {
            "`sample` and `observe` must be all that follows the `=` of a statement"
        }
        "&" => "write `&&` for \"and\"",
        "\u{1b}" => "this is a terminal's colour code; save the program as plain text",
        "#" => "a comment starts with `//`",
        "-" | "−" if expected == "`=`" => {
            "write `x = x - 1;`, or `reward x -= 1;` to count a loss"
        }
        _ if expected == "`=`" && last.is_some_and(|last| last.is_word("condition")) => {
            "write `condition(...);`, with brackets"
        }
        _ if expected == "`in`" => "write `for i in 1..6`, or `0..<n` to leave out the end",
        "," if expected == "`]`" => {
            "a table stands only in `const T = [1, 2];`, and is read with one index a bracket: `T[i][j]`. A range is `1..6`"
        }
        "for" => {
            "`for` stands in a table, or in `sum`, `min`, `max`, `all`, `any`, `argmin`, `argmax`, `categorical` or `weighted`"
        }
        _ if expected == "`..`" => "a range is `1..6`, or `0..<n` without its end",
        "*" if last.is_some_and(|last| last.is("*")) => "write a power as `pow(base, exponent)`",
        "+=" | "+" if expected == "`=`" => {
            "write `x = x + 1;`, or `reward x += 1;` to count a cost"
        }
        "==" if expected == "`=`" => "`==` compares; an assignment is written with `=`",
        ";" if expected == "a statement" => "remove this `;`",
        "}" if expected == "a statement" => "this `}` closes no block; remove it",
        "else" if expected == "a statement" => "`else` must follow the block of an `if` or `infer`",
        "|" if expected == "an expression" => {
            "a weight stands right before its ket, as in `x = sample(0.5|0> + 0.5|1>);`"
        }
        "|" => "kets belong inside `sample(...)`; write `||` for \"or\"",
        "^" => "write a power as `pow(base, exponent)`",
        _ if expected == "`>`" => "inside a ket, anything looser than `+` and `-` needs brackets",
        _ if expected == "`{`" => "a block needs braces, even around one statement",
        _ if expected == "`(`" => "guards and arguments stand in round brackets",
        _ => return None,
    };
    Some(advice.to_owned())
}
