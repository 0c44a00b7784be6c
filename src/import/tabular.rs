//! What the readers of explicit models share. Each turns its model into a short program that reads large tables.

use std::fmt::{self, Write};

use num_traits::{One, Signed};

use crate::base::number::{Rational, natural};
use crate::base::{digits, poll};
use crate::lang::check::Data;
use crate::lang::syntax::TreeBuilder;
use crate::lang::syntax::ast::{Arith, Comparison, Expr, ExprKind, Reduction};

/// Each different number in a table costs hundreds of bytes. So numbers that may be larger than this are stored in two
/// tables, as their quotients (their blocks) and their remainders by this number.
pub(super) const BLOCK: u32 = 1 << 14;
/// The most bits that a reward may have as a multiple of its unit.
const VALUE_BITS: u64 = 60;
/// How many of the existing units are tried for a reward before it gets one of its own.
const SHARED_UNITS: usize = 64;
/// The width at which lists are wrapped.
const LINE: usize = 120;

/// A table of a program. It prints as the declaration of a constant.
pub(super) struct NamedTable {
    pub name: String,
    /// A comment that explains its indices.
    remark: String,
    pub data: Data,
}

impl NamedTable {
    pub fn new(name: &str, remark: &str, data: Data) -> Self {
        Self { name: name.to_owned(), remark: remark.to_owned(), data }
    }
}

impl fmt::Display for NamedTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, remark, data: Data { shape, items, cells, .. } } = self;
        let numbers: Vec<_> = items.iter().map(|item| digits::exactly(item)).collect();
        writeln!(f, "\n// {remark}\nconst {name} = {};", literal(shape, cells, &numbers, 0))
    }
}

/// The table whose cells are `number(code)` for each of the `codes`. `number` is called once for each different code.
pub(super) fn table(
    shape: &[usize],
    mut codes: Vec<u32>,
    number: impl Fn(u32) -> Rational,
) -> Data {
    let mut places = vec![None; codes.iter().max().map_or(0, |&most| most as usize + 1)];
    let mut items = Vec::new();
    for code in &mut codes {
        poll::step();
        *code = *places[*code as usize].get_or_insert_with(|| {
            items.push(number(*code).into());
            items.len() as u32 - 1
        });
    }
    Data {
        shape: shape.to_vec(),
        items,
        cells: codes,
        flexible: false,
        labels: [].into(),
        records: None,
    }
}

/// A table of rewards as integers, which `Ex` needs. Each reward is a whole multiple of some unit.
pub(super) struct WholeRewards<'a> {
    rewards: &'a Data,
    /// The names of the tables of the multiples, of each reward's unit and of the units, and of an index into the last.
    names: [String; 4],
    /// As few units as [`VALUE_BITS`] allows.
    pub units: Vec<Rational>,
    /// For each different reward, the position of its unit.
    unit_of: Vec<usize>,
}

impl<'a> WholeRewards<'a> {
    pub fn new(rewards: &'a Data, names: [String; 4]) -> Self {
        let fits = |number: &Rational| number.numer().bits() <= VALUE_BITS;
        // Each unit, with the greatest magnitude of the rewards that are multiples of it.
        let mut units: Vec<(Rational, Rational)> = Vec::new();
        let mut unit_of = |reward: &Rational| {
            poll::steps(units.len().min(SHARED_UNITS));
            for (index, (unit, most)) in units.iter_mut().enumerate().take(SHARED_UNITS) {
                let parts = Rational::from(quotient(reward, unit).denom().clone());
                let (finer, greater) = (quotient(unit, &parts), reward.abs().max(most.clone()));
                if fits(&quotient(&greater, &finer)) {
                    (*unit, *most) = (finer, greater);
                    return index;
                }
            }
            let unit = if fits(reward) { Rational::one() / reward.denom() } else { reward.abs() };
            units.push((unit, reward.abs()));
            units.len() - 1
        };
        let unit_of = rewards.items.iter().map(|item| unit_of(item)).collect();
        Self { rewards, names, units: units.into_iter().map(|(unit, _)| unit).collect(), unit_of }
    }

    /// The tables that [`Self::amount`] reads. `by` says what their indices are.
    pub fn tables(&self, by: &str) -> Vec<NamedTable> {
        let Self { rewards, names: [value, unit, all_units, _], units, unit_of } = self;
        let by_reward = |number: &dyn Fn(usize) -> Rational| {
            table(&rewards.shape, rewards.cells.clone(), |code| number(code as usize))
        };
        let remark = format!("{by}: the expected value of the step, in whole units.");
        let multiples = by_reward(&|at| quotient(&rewards.items[at], &units[unit_of[at]]));
        let mut tables = vec![NamedTable::new(value, &remark, multiples)];
        if units.len() > 1 {
            let positions = by_reward(&|at| natural(unit_of[at] as u64));
            tables.push(NamedTable::new(unit, &format!("{by}: which unit that is."), positions));
            tables.push(NamedTable::new(
                all_units,
                "The units.",
                Data::new(vec![units.len()], units.clone()),
            ));
        }
        tables
    }

    /// The expectation of the reward at these indices.
    pub fn amount(&self, at: TreeBuilder, indices: &[Expr]) -> Expr {
        let [value, unit, units, u] = &self.names;
        let expected = |value| at.expr(ExprKind::Ex(Box::new(value), None));
        let value = at.indexed(value, indices.to_vec());
        match &self.units[..] {
            [unit] if unit.is_one() => expected(value),
            [unit] => at.arithmetic(expected(value), Arith::Mul, at.number(unit)),
            // sum(Ex(unit[i] = u ? value[i] : 0) * units[u] for u in 0..<len(units))
            _ => {
                let has_unit =
                    at.compare(at.indexed(unit, indices.to_vec()), Comparison::Eq, at.read(u));
                let part =
                    at.expr(ExprKind::Cases(vec![(has_unit, value)], Box::new(at.integer(0))));
                let term = at.arithmetic(expected(part), Arith::Mul, at.element(units, &[u]));
                let over = at.counting(u, at.expr(ExprKind::Len(Box::new(at.read(units)))));
                at.expr(ExprKind::Reduce(Reduction::Sum, Box::new(term), over))
            }
        }
    }
}

fn quotient(dividend: &Rational, divisor: &Rational) -> Rational {
    Arith::Div.on_rationals(dividend, divisor)
}

/// The name with `_` for each character that an identifier cannot have.
pub(super) fn plain(name: &str) -> String {
    name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_")
}

/// The items with commas between them, wrapped into lines. All lines but the first start with `indent`.
pub(super) fn wrapped(items: impl Iterator<Item = String>, indent: &str) -> String {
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
