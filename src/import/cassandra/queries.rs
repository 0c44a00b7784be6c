//! Lets a query call states and observations by their names, as in `Pr(state = tiger-left)`.
//!
//! The program knows them by their numbers. Their names need not be identifiers, and a state may have the name of an
//! observation. So a name counts only where it is compared with `state` or `signal`, and is replaced in the query's text.

use super::program::plain;
use super::{Items, Pomdp};
use crate::base::text::clipped;
use crate::lang::check::Request;

/// The characters that end a name in a query, besides white space.
const OPERATORS: &str = "()[]{},|&?:=!<>+*/%≠∧∨¬";

/// Splits a text into names, and what is between them.
fn pieces(text: &str) -> Vec<&str> {
    let is_between = |letter: char| letter.is_whitespace() || OPERATORS.contains(letter);
    let (mut pieces, mut rest) = (Vec::new(), text);
    while let Some(first) = rest.chars().next() {
        let end = rest.find(|letter| is_between(letter) != is_between(first));
        let (piece, after) = rest.split_at(end.unwrap_or(rest.len()));
        pieces.push(piece);
        rest = after;
    }
    pieces
}

/// The item that has this name, or else the only one that has it with `_` for its punctuation.
fn position(items: &Items, name: &str) -> Option<usize> {
    items.names.iter().position(|own| own == name).or_else(|| {
        let mut alike = (0..items.names.len()).filter(|&at| plain(&items.names[at]) == name);
        alike.next().filter(|_| alike.next().is_none())
    })
}

impl Pomdp {
    /// The query with numbers in place of the names. A constant of the request, or a name that a `for` in the query
    /// binds, keeps its meaning.
    pub fn with_numbers(&self, query: &str, request: &Request) -> String {
        let pieces = pieces(query);
        let items = |variable: &str| match variable {
            "state" => Some(&self.states),
            "signal" => Some(&self.observations),
            _ => None,
        };
        let has_meaning = |name: &str| {
            items(name).is_some()
                || request.gives(name)
                || pieces.windows(3).any(|three| three[0] == "for" && three[2] == name)
        };
        let mut written: Vec<String> = pieces.iter().map(|&piece| piece.to_owned()).collect();
        for (at, three) in pieces.windows(3).enumerate() {
            if !["=", "==", "!=", "≠"].contains(&three[1].trim()) {
                continue;
            }
            for (variable, name) in [(at, at + 2), (at + 2, at)] {
                if let Some(items) = items(pieces[variable])
                    && !has_meaning(pieces[name])
                    && let Some(number) = position(items, pieces[name])
                {
                    written[name] = number.to_string();
                }
            }
        }
        written.concat()
    }

    /// How a query speaks of the states, as a note for an error in one.
    pub fn advice_on_queries(&self) -> String {
        let all = match &self.states.names[..] {
            [] => format!("numbered from 0 to {}", self.states.count - 1),
            names => clipped(&names.join(", "), 200),
        };
        let example = self.states.name(0);
        format!("ask for a state as in `Pr(state = {example})`; the states are {all}")
    }
}
