//! A `.pomdp` model as a program with tables.

use std::fmt::Write;

use hashbrown::HashSet;
use num_traits::{One, Signed};

use super::{CELLS, Items, Pomdp, Rows, table};
use crate::base::diagnostic::Diagnostic;
use crate::base::digits;
use crate::base::number::{Rational, natural};
use crate::base::poll;
use crate::lang::check::Data;
use crate::lang::syntax::{FAMILIES, FUNCTIONS, KEYWORDS};

/// The name of the reward.
pub(crate) const TOTAL: &str = "total";
/// The constant that ends the program after so many steps, if it is given.
pub(crate) const HORIZON: &str = "horizon";
/// The other names in the program.
const NAMES: [&str; 23] = [
    "discount",
    "start",
    "transition",
    "successor",
    "successor_block",
    "sensor",
    "reading",
    "reading_block",
    "value",
    "names",
    "state",
    "way",
    "signal",
    "seen",
    "step",
    "act",
    "action",
    "a",
    "unit",
    "units",
    "u",
    TOTAL,
    HORIZON,
];
/// A table of at most so many cells has a column for every outcome, which is easiest to read.
const SMALL: usize = 2000;
/// Each different number in a table costs hundreds of bytes. So with more outcomes than this, they are numbered by a
/// block of this size and a place within it, in two tables.
const BLOCK: u32 = 1 << 14;
/// The bits of a value in its unit, and how many units are tried for it.
const VALUE_BITS: u64 = 60;
const SHARED_UNITS: usize = 64;
const LINE: usize = 120;

/// The tables of the transitions or of the observations.
struct Distributions<'a> {
    rows: &'a Rows,
    outcomes: usize,
    /// The names of the table of chances, of the outcomes that these belong to if zeros are left out, and of their blocks.
    names: [&'static str; 3],
}

impl Distributions<'_> {
    /// The length of the rows, if they leave zeros out.
    fn sparse_width(&self) -> Option<usize> {
        let widest = self.rows.iter().map(<[_]>::len).max().unwrap_or(1);
        (self.rows.iter().len().saturating_mul(self.outcomes) > SMALL
            && 2 * widest <= self.outcomes)
            .then_some(widest)
    }

    fn width(&self) -> usize {
        self.sparse_width().unwrap_or(self.outcomes)
    }

    fn has_blocks(&self) -> bool {
        self.outcomes > BLOCK as usize
    }

    fn draw(&self, target: &str) -> String {
        let [chances, outcomes, blocks] = self.names;
        let draw = format!("sample({}({chances}[a][state]));", sampler(self.rows));
        if self.sparse_width().is_none() {
            return format!("    {target} = {draw}\n");
        }
        let mut outcome = format!("{outcomes}[a][state][way]");
        if self.has_blocks() {
            // The minimum changes no outcome. It shows the range analysis that the last block is not full.
            let last = self.outcomes - 1;
            outcome = format!("min({BLOCK} * {blocks}[a][state][way] + {outcome}, {last})");
        }
        format!("    way = {draw}\n    {target} = {outcome};\n")
    }
}

fn sampler(rows: &Rows) -> &'static str {
    if rows.rounded { "weighted" } else { "categorical" }
}

/// A name with `_` for each character that an identifier cannot have.
pub(super) fn plain(name: &str) -> String {
    name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_")
}

/// The items' names as a program can have them: each differs from the others and from those `taken`.
fn identifiers(items: &Items, mut taken: HashSet<String>) -> Vec<String> {
    let identifier = |(index, name): (usize, &String)| {
        let mut name = plain(name);
        if !name.starts_with(|first: char| first.is_ascii_alphabetic()) {
            name.insert(0, 'x');
        }
        while [&KEYWORDS[..], &FUNCTIONS, &FAMILIES].iter().any(|words| words.contains(&&*name))
            || !taken.insert(name.clone())
        {
            name = format!("{name}_{index}");
        }
        name
    };
    items.names.iter().enumerate().map(identifier).collect()
}

impl Pomdp {
    fn distributions(&self) -> [Distributions<'_>; 2] {
        [
            Distributions {
                rows: &self.transitions,
                outcomes: self.states.count,
                names: ["transition", "successor", "successor_block"],
            },
            Distributions {
                rows: &self.sensing,
                outcomes: self.observations.count,
                names: ["sensor", "reading", "reading_block"],
            },
        ]
    }

    pub(super) fn admit_tables(&self) -> Result<(), Diagnostic> {
        if self
            .distributions()
            .iter()
            .all(|table| table.rows.iter().len().saturating_mul(table.width()) <= CELLS)
        {
            return Ok(());
        }
        Err(Diagnostic::error(format!(
            "the model is too large: one of its tables has more than {CELLS} cells"
        ))
        .note("every row takes as many cells as the longest")
        .help("write the model as a program, whose variables need no table of all states"))
    }

    /// `Ex` takes integers, so each reward is given as a whole number of some unit. Returns the units, which are as few as
    /// the size of an integer allows, and for each different reward its unit and its number.
    fn values(&self) -> (Vec<Rational>, Vec<(usize, Rational)>) {
        let distinct = &self.rewards;
        let fits = |number: &Rational| number.numer().bits() <= VALUE_BITS;
        // For each unit, the greatest magnitude that it has to measure.
        let mut units: Vec<(Rational, Rational)> = Vec::new();
        let mut unit_of = |reward: &Rational| {
            poll::steps(units.len().min(SHARED_UNITS));
            for (index, (unit, most)) in units.iter_mut().enumerate().take(SHARED_UNITS) {
                let (finer, greater) =
                    (&*unit / (reward / &*unit).denom(), reward.abs().max(most.clone()));
                if fits(&(&greater / &finer)) {
                    (*unit, *most) = (finer, greater);
                    return index;
                }
            }
            let unit = if fits(reward) { Rational::one() / reward.denom() } else { reward.abs() };
            units.push((unit, reward.abs()));
            units.len() - 1
        };
        let places: Vec<usize> = distinct.items.iter().map(|item| unit_of(item)).collect();
        let values: Vec<_> = places
            .iter()
            .zip(&distinct.items)
            .map(|(&unit, reward)| (unit, &**reward / &units[unit].0))
            .collect();
        (units.into_iter().map(|unit| unit.0).collect(), values)
    }

    /// Whether the start is uniform on so many states that the program has no table for it.
    fn has_uniform_start(&self) -> bool {
        let start = self.start.row(0);
        start.len() == self.states.count
            && start.len() > SMALL
            && start.iter().all(|pair| pair.1 == start[0].1)
    }

    /// The program without its [`Self::tables`]. With `finite`, it ends after [`HORIZON`] steps.
    pub fn statements(&self, discount: &Rational, finite: bool) -> String {
        let [transitions, sensing] = self.distributions();
        let (aim, flag) = if self.costs { ("least", "--min") } else { ("greatest", "--max") };
        let mut text = format!(
            "// A POMDP from Cassandra's format. For the {aim} expected total, ask --reward {TOTAL} {flag}.\n"
        );
        let _ = writeln!(text, "const discount = {};", digits::exactly(discount));
        let symbols =
            identifiers(&self.observations, NAMES.map(str::to_owned).into_iter().collect());
        let mut seen = "signal";
        if !symbols.is_empty() {
            let symbols = symbols.join(", ");
            let _ = writeln!(
                text,
                "enum {symbols};\nconst names = [{symbols}{}];",
                if self.observations.count == 1 { "," } else { "" }
            );
            seen = "names[signal]";
        }
        let amount = match &self.values().0[..] {
            [unit] if unit.is_one() => "Ex(value[a][state])".to_owned(),
            [unit] => format!("Ex(value[a][state]) * {}", digits::exactly(unit)),
            _ => "sum(Ex(unit[a][state] = u ? value[a][state] : 0) * units[u] for u in 0..<len(units))".to_owned(),
        };
        let _ = writeln!(
            text,
            "hidden state, signal;\n\nproc act(a) {{\n    reward {TOTAL} += {amount};"
        );
        text += &(transitions.draw("state") + &sensing.draw("signal"));
        let start = match self.has_uniform_start() {
            true => format!("uniform(0, {})", self.states.count - 1),
            false => format!("{}(start)", sampler(&self.start)),
        };
        let _ = write!(text, "    observe {seen};\n}}\n\nstate = sample({start});\n");
        text += &if finite {
            format!("for step in 0..<{HORIZON} {{\n")
        } else {
            "while (true) {\n".to_owned()
        };
        let options = identifiers(&self.actions, HashSet::new());
        if options.len() < 2 {
            let _ = writeln!(
                text,
                "    choose action in 0..<{} {{ act(action); }}",
                self.actions.count
            );
        } else {
            for (index, option) in options.iter().enumerate() {
                let _ = writeln!(
                    text,
                    "    {} {option} {{ act({index}); }}",
                    if index == 0 { "choose" } else { "or" }
                );
            }
        }
        text + "    discount discount;\n}\n"
    }

    /// The tables, each with its name and a remark on its indices.
    pub fn tables(&self) -> Vec<(&'static str, &'static str, Data)> {
        let (states, actions) = (self.states.count, self.actions.count);
        let chances = |shape: &[usize], codes| {
            table(shape, codes, |code| self.numbers[code as usize].clone())
        };
        let dense = |rows: &Rows, width: usize| {
            poll::reserve::<u32>(rows.iter().len() * width);
            let mut cells = vec![0; rows.iter().len() * width];
            for (row, cells) in rows.iter().zip(cells.chunks_mut(width)) {
                row.iter().for_each(|&(outcome, number)| cells[outcome as usize] = number);
            }
            cells
        };
        let mut tables = Vec::new();
        if !self.has_uniform_start() {
            tables.push(("start", "By state.", chances(&[states], dense(&self.start, states))));
        }
        let remarks = [
            [
                "By action, state and next state.",
                "By action and state: the chances of the successors.",
                "The next states.",
            ],
            [
                "By action, next state and observation.",
                "By action and next state: the chances of the readings.",
                "The observations.",
            ],
        ];
        for (own, remarks) in self.distributions().into_iter().zip(remarks) {
            let shape = [actions, states, own.width()];
            let Some(width) = own.sparse_width() else {
                tables.push((
                    own.names[0],
                    remarks[0],
                    chances(&shape, dense(own.rows, own.outcomes)),
                ));
                continue;
            };
            let padded = |part: fn(&(u32, u32)) -> u32| {
                poll::reserve::<u32>(actions * states * width);
                let mut cells = vec![0; actions * states * width];
                for (row, cells) in own.rows.iter().zip(cells.chunks_mut(width)) {
                    cells.iter_mut().zip(row).for_each(|(cell, pair)| *cell = part(pair));
                }
                cells
            };
            let naturals = |codes| table(&shape, codes, |code| natural(code.into()));
            tables.push((own.names[0], remarks[1], chances(&shape, padded(|pair| pair.1))));
            tables.push((own.names[1], remarks[2], naturals(padded(|pair| pair.0 % BLOCK))));
            if own.has_blocks() {
                let remark = "The blocks within which those are numbered.";
                tables.push((own.names[2], remark, naturals(padded(|pair| pair.0 / BLOCK))));
            }
        }
        let (units, values) = self.values();
        let by_pair = |part: &dyn Fn(&(usize, Rational)) -> Rational| {
            table(&[actions, states], self.rewards.cells.clone(), |code| {
                part(&values[code as usize])
            })
        };
        let remark = "By action and state: the expected value of the step, in whole units.";
        tables.push(("value", remark, by_pair(&|value| value.1.clone())));
        if units.len() > 1 {
            tables.push((
                "unit",
                "By action and state: which unit that is.",
                by_pair(&|value| natural(value.0 as u64)),
            ));
            tables.push(("units", "The units.", Data::new(vec![units.len()], units)));
        }
        tables
    }

    /// The whole program. Its statements are on the same lines as in [`Self::statements`].
    pub fn program(&self, discount: &Rational, horizon: Option<&Rational>) -> String {
        let mut text = self.statements(discount, horizon.is_some());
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
        for (name, remark, Data { shape, items, cells, .. }) in self.tables() {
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

/// The items with commas between them, in lines of which the later ones start with `indent`.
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

fn literal(shape: &[usize], cells: &[u32], numbers: &[String], depth: usize) -> String {
    let indent = "    ".repeat(depth + 1);
    if let [length] = shape {
        let items = cells.iter().map(|&cell| numbers[cell as usize].clone());
        // Without a comma, it would be the brackets of a condition.
        return format!("[{}{}]", wrapped(items, &indent), if *length == 1 { "," } else { "" });
    }
    let rows = cells
        .chunks(cells.len() / shape[0])
        .map(|row| format!("{indent}{},\n", literal(&shape[1..], row, numbers, depth + 1)));
    format!("[\n{}{}]", rows.collect::<String>(), &indent[4..])
}
