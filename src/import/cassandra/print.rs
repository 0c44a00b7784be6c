//! Prints a `.pomdp` model as a pBLIMP program: its statements, and then its tables as constants.

use std::fmt::Write;

use super::Pomdp;
use super::statements::{HORIZON, TOTAL};
use super::tables::NamedTable;
use crate::base::argument::{MAX, MIN, REWARD};
use crate::base::number::Rational;
use crate::base::{digits, poll};
use crate::lang::check::Data;

/// The width at which lists are wrapped.
const LINE: usize = 120;

impl Pomdp {
    /// The text of the program. Policies without a fingerprint name its `choose` and its `observe` by line and
    /// column, so these must stay where they are.
    pub(super) fn program(&self, discount: &Rational, horizon: Option<&Rational>) -> String {
        let (aim, flag) = if self.costs { ("least", MIN) } else { ("greatest", MAX) };
        let question = format!("{} {flag}", REWARD.with(TOTAL)).replace('`', "");
        let mut text = format!(
            "// A POMDP from Cassandra's format. For the {aim} expected total, ask {question}.\n{:#}",
            self.statements(discount, horizon.is_some())
        );
        if let Some(steps) = horizon {
            let _ = writeln!(text, "\nconst {HORIZON} = {};", digits::exactly(steps));
        }
        for (noun, items) in [("States", &self.states), ("Actions", &self.actions)] {
            if !items.names.is_empty() {
                let names =
                    items.names.iter().enumerate().map(|(index, name)| format!("{index} {name}"));
                let _ = writeln!(text, "\n// {noun}: {}", wrapped(names, "//     "));
            }
        }
        for NamedTable { name, remark, data: Data { shape, items, cells, .. } } in self.tables() {
            let numbers: Vec<_> = items.iter().map(|item| digits::exactly(item)).collect();
            let _ = writeln!(
                text,
                "\n// {remark}\nconst {name} = {};",
                literal(&shape, &cells, &numbers, 0)
            );
        }
        text
    }
}

/// The items with commas between them, wrapped into lines. All lines but the first start with `indent`.
fn wrapped(items: impl Iterator<Item = String>, indent: &str) -> String {
    let (mut text, mut column) = (String::new(), indent.len() + 16);
    for item in items {
        poll::step();
        if !text.is_empty() && column + item.len() > LINE {
            column = indent.len();
            let _ = write!(text, ",\n{indent}");
        } else if !text.is_empty() {
            text += ", ";
        }
        column += item.len() + 2;
        text += &item;
    }
    text
}

/// A table as nested lists, with a line for each row. Each cell is a position in `numbers`.
fn literal(shape: &[usize], cells: &[u32], numbers: &[String], depth: usize) -> String {
    let indent = "    ".repeat(depth + 1);
    if let [length] = shape {
        let items = cells.iter().map(|&cell| numbers[cell as usize].clone());
        // A single item needs a comma, since `[a]` is an Iverson bracket.
        return format!("[{}{}]", wrapped(items, &indent), if *length == 1 { "," } else { "" });
    }
    let rows = cells
        .chunks(cells.len() / shape[0])
        .map(|row| format!("{indent}{},\n", literal(&shape[1..], row, numbers, depth + 1)));
    format!("[\n{}{}]", rows.collect::<String>(), &indent[4..])
}
