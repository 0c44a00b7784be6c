//! The five lines that start a `.pomdp` file, in any order.

use std::ops::Range;

use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::tokens::{HEADS, Token, Tokens};
use super::{Items, ROWS, Spans};
use crate::base::argument::CONST;
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::base::text::{clipped, counted};

const HEADER: &str = "a .pomdp file starts with `discount:`, `values:`, `states:`, `actions:` and `observations:`, in any order";

/// The declaration of the states, the actions or the observations, in which entries look up names.
#[derive(Default)]
pub(super) struct Declared<'t> {
    /// `state`, `action` or `observation`.
    pub noun: &'static str,
    pub items: Items,
    pub span: Span,
    positions: HashMap<&'t str, usize>,
}

impl<'t> Declared<'t> {
    fn parse(tokens: &mut Tokens<'t>, noun: &'static str, head: Span) -> Result<Self, Diagnostic> {
        let mut declared = Self { noun, span: head, ..Self::default() };
        let cure = format!(
            "write how many there are, or their names, as in `{noun}s: 2` or `{noun}s: left right`"
        );
        if tokens.next.is_numeric() {
            declared.items.count = Self::count(tokens, noun, &cure)?;
        }
        while declared.items.count == declared.positions.len() && !tokens.at_head() {
            let token = tokens.take();
            if !token.text.starts_with(|first: char| first.is_alphabetic() || first == '_')
                || token.text.contains([',', ';'])
            {
                return Err(token
                    .expected(&format!("a name for each {noun}"))
                    .help("start each name with a letter, and put only spaces between them"));
            } else if declared.positions.insert(token.text, declared.items.count).is_some() {
                let error = Diagnostic::error(format!(
                    "two {noun}s are called `{}`",
                    clipped(token.text, 40)
                ));
                return Err(error.at(token.span, "").help("rename one"));
            }
            declared.items.names.push(token.text.to_owned());
            declared.items.count += 1;
        }
        match declared.items.count {
            0 => Err(Diagnostic::error(format!("there are no {noun}s")).at(head, "").help(cure)),
            1..=ROWS => Ok(declared),
            _ => Err(too_large(format!("there are more than {ROWS} {noun}s"), tokens.last)),
        }
    }

    /// Reads the count of the items. POMDPFiles.jl lists integer items as `0 1 2` instead, which is accepted too.
    fn count(tokens: &mut Tokens<'_>, noun: &str, cure: &str) -> Result<usize, Diagnostic> {
        let first = tokens.take();
        let mut listed = 1;
        while first.text == "0" && tokens.eat(&listed.to_string()) {
            listed += 1;
        }
        if !first.text.bytes().all(|byte| byte.is_ascii_digit()) || tokens.next.is_numeric() {
            let article = if noun == "state" { "a" } else { "an" };
            return Err(Diagnostic::error(format!(
                "the name of {article} {noun} must start with a letter"
            ))
            .at(first.span, "")
            .note(format!(
                "in an entry, a number is the position of {article} {noun}, counted from 0"
            ))
            .help(cure));
        }
        Ok(if listed > 1 { listed } else { first.text.parse().unwrap_or(usize::MAX) })
    }

    /// Reads a name, a number or `*`, and returns the positions of the items that it stands for.
    pub fn read(&self, tokens: &mut Tokens<'_>) -> Result<Range<usize>, Diagnostic> {
        let (token, count, noun) = (tokens.take(), self.items.count, self.noun);
        if token.text == "*" {
            return Ok(0..count);
        }
        let index = match token.text.parse::<usize>() {
            Ok(index) if index < count => index,
            Ok(_) => {
                let error = Diagnostic::error(format!("there is no {noun} {}", token.text))
                    .at(token.span, "");
                return Err(error
                    .at(self.span, format!("declares {}", counted(count, noun)))
                    .help(format!("they are numbered from 0 to {}", count - 1)));
            }
            Err(_) => *self.positions.get(token.text).ok_or_else(|| self.unknown(token))?,
        };
        Ok(index..index + 1)
    }

    fn unknown(&self, token: Token<'_>) -> Diagnostic {
        let noun = self.noun;
        if token.is_numeric() || ["", ":"].contains(&token.text) {
            return token
                .expected(&format!("the {noun}"))
                .help("write its name, its number, or `*` for all");
        }
        Diagnostic::error(format!("there is no {noun} called `{}`", clipped(token.text, 40)))
            .at(token.span, "")
            .suggest(token.text, self.items.names.iter().map(String::as_str))
            .help(format!("write a name from the line `{noun}s:`, or a number"))
    }
}

/// The error for a word and a colon that start no line of the format.
fn unknown_line(head: Token<'_>) -> Diagnostic {
    let message = format!("`{}:` is not a line of a .pomdp file", clipped(head.text, 40));
    let error = Diagnostic::error(message).at(head.span, "").note(HEADER);
    match head.text {
        "agents" => error.help("this is a Dec-POMDP; pblimp solves models with one controller"),
        "horizon" => error.help(format!(
            "delete the line, and give {example}",
            example = CONST.with("horizon=N")
        )),
        other => error.suggest(other, HEADS).help("delete the line, or make it a comment with `#`"),
    }
}

pub(super) fn too_large(cause: String, at: Span) -> Diagnostic {
    Diagnostic::error(format!("the model is too large: {cause}"))
        .at(at, "")
        .help("check the sizes; or write the model as a program, whose variables need no table of all states")
}

pub(super) struct Header<'t> {
    pub discount: RBig,
    pub costs: bool,
    pub states: Declared<'t>,
    pub actions: Declared<'t>,
    pub observations: Declared<'t>,
    pub spans: Spans,
}

impl<'t> Header<'t> {
    pub fn parse(tokens: &mut Tokens<'t>) -> Result<Self, Diagnostic> {
        let (mut discount, mut costs, mut sets) = (None, None, [None, None, None]);
        let (mut lines, mut spans) = ([None::<Span>; 5], Spans::default());
        while let Some(line) = HEADS[..5].iter().position(|&head| head == tokens.next.text) {
            let head = tokens.take();
            if let Some(first) = lines[line].replace(head.span) {
                let error = Diagnostic::error(format!("`{}:` is given twice", head.text));
                return Err(error.at(head.span, "").at(first, "first here").help("delete one"));
            }
            tokens.colon(&format!("`{}`", head.text))?;
            let Spans { discount_keyword, values, states, actions, observations, .. } = &mut spans;
            *[discount_keyword, values, states, actions, observations][line] =
                head.span.to(tokens.last);
            match line {
                0 => {
                    discount = Some(Self::discount(tokens)?);
                    spans.discount = head.span.to(tokens.last);
                }
                1 => costs = Some(Self::has_costs(tokens)?),
                _ => {
                    sets[line - 2] = Some(Declared::parse(
                        tokens,
                        ["state", "action", "observation"][line - 2],
                        head.span,
                    )?)
                }
            }
        }
        if tokens.at_head() && !tokens.next.text.is_empty() && !HEADS.contains(&tokens.next.text) {
            return Err(unknown_line(tokens.next));
        }
        let (Some(discount), Some(costs), [Some(states), Some(actions), Some(observations)]) =
            (discount, costs, sets)
        else {
            let missing = lines.iter().position(Option::is_none).unwrap_or(0);
            let example = ["0.95", "reward", "2", "3", "2"][missing];
            let error = tokens
                .next
                .expected(&format!("`{}:`", HEADS[missing]))
                .suggest(tokens.next.text, HEADS);
            let cure = format!("add a line such as `{}: {example}`", HEADS[missing]);
            return Err(error.note(HEADER).help(match tokens.next.text {
                "start" => format!("move `start` below the header, or {cure}"),
                _ => cure,
            }));
        };
        if states.items.count.saturating_mul(actions.items.count) > ROWS {
            return Err(too_large(
                format!("there are more than {ROWS} pairs of a state and an action"),
                states.span,
            ));
        }
        Ok(Self { discount, costs, states, actions, observations, spans })
    }

    fn has_costs(tokens: &mut Tokens<'_>) -> Result<bool, Diagnostic> {
        let word = tokens.take();
        match &*word.text.to_ascii_lowercase() {
            "reward" | "rewards" => Ok(false),
            "cost" | "costs" => Ok(true),
            _ => Err(word
                .expected("`reward` or `cost`")
                .help("write `reward` for a maximum, or `cost` for a minimum")),
        }
    }

    fn discount(tokens: &mut Tokens<'_>) -> Result<RBig, Diagnostic> {
        let position = tokens.number("the discount")?;
        let discount = tokens.numbers[position as usize].clone();
        if discount < RBig::ZERO || discount > RBig::ONE {
            return Err(Diagnostic::error("the discount is not between 0 and 1")
                .at(tokens.last, "")
                .help("write a factor such as 0.95, or 1 for none"));
        }
        Ok(discount)
    }
}
