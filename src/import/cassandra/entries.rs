//! Reads what follows the header: the start, and the entries `T:`, `O:` and `R:`.

use std::ops::Range;

use dashu_ratio::RBig;

use super::header::{Declared, Header, too_large};
use super::rewards::{ANY, Rewards};
use super::rows::{RowName, RowsBuilder, Scaled};
use super::tokens::{HEADS, ONE, TokenLine, Tokens, ZERO};
use super::{CELLS, Pomdp, Possibility, Row};
use crate::base::diagnostic::Diagnostic;
use crate::base::number::from_fast;
use crate::base::poll;
use crate::base::source::Span;
use crate::base::text::counted;

struct EntryParser<'a, 't> {
    tokens: &'a mut Tokens<'t>,
    header: &'a Header<'t>,
    start: Vec<Possibility>,
    /// How many numbers the entries have set.
    cells: usize,
}

pub(super) fn parse<'t>(
    tokens: &mut Tokens<'t>,
    header: Header<'t>,
) -> Result<(Pomdp, Option<Scaled>), Diagnostic> {
    let (states, actions) = (&header.states.items, &header.actions.items);
    let mut parser = EntryParser { tokens, header: &header, start: Vec::new(), cells: 0 };
    let mut start = RowsBuilder::new(1);
    let mut spans = header.spans.clone();
    let span = parser.start(&mut spans.start)?;
    start.replace([0], &parser.start, span);
    let [mut transitions, mut sensing] =
        [(); 2].map(|()| RowsBuilder::new(states.count * actions.count));
    let mut rewards = Rewards::default();
    while !parser.tokens.next.text.is_empty() {
        let head = parser.tokens.take();
        let with_colon = head.span.to(parser.tokens.next.span);
        match head.text {
            "T" => {
                spans.transitions.get_or_insert(with_colon);
                parser.distributions(head.span, &mut transitions, &header.states)?;
            }
            "O" => {
                spans.sensing.get_or_insert(with_colon);
                parser.distributions(head.span, &mut sensing, &header.observations)?;
            }
            "R" => {
                spans.rewards.get_or_insert(with_colon);
                parser.rewards(head.span, &mut rewards)?;
            }
            text => {
                let error = head.expected("`T:`, `O:` or `R:`").suggest(text, HEADS);
                return Err(error.help(match text {
                    _ if head.is_numeric() => "the entry before it has all its numbers; delete this one, or check the sizes in the header",
                    _ if HEADS.contains(&text) => "give it once, before all entries; `start:` comes after the rest of the header",
                    _ => "start each entry with one of these, and each comment with `#`",
                }));
            }
        }
    }
    let (numbers, mut scaled): (_, Option<Scaled>) = (&tokens.numbers, None);
    let pair = |what: &'static str, head: &'static str, state_is: &'static str| {
        let describe = move |row: usize| {
            let (action, state) =
                (actions.name(row / states.count), states.name(row % states.count));
            RowName {
                subject: format!(
                    "the {what} probabilities of action {action} {state_is} state {state}"
                ),
                entry: format!("{head}: {action} : {state}"),
            }
        };
        (header.actions.span, describe)
    };
    let start = start.finish(
        numbers,
        &mut scaled,
        (span, |_| RowName { subject: "the start probabilities".to_owned(), entry: String::new() }),
    )?;
    let transitions = transitions.finish(numbers, &mut scaled, pair("transition", "T", "from"))?;
    let sensing = sensing.finish(numbers, &mut scaled, pair("observation", "O", "into"))?;
    let ways = |(row, next): (usize, &Row)| -> usize {
        poll::steps(next.len());
        next.iter()
            .map(|entry| sensing.row(row - row % states.count + entry.outcome as usize).len())
            .sum()
    };
    if transitions.iter().enumerate().map(ways).sum::<usize>() > 4 * CELLS {
        let cause = format!("its steps have more than {} outcomes in all", 4 * CELLS);
        return Err(too_large(cause, header.states.span));
    }
    let rewards = rewards.expected(states.count, &transitions, &sensing, numbers);
    let Header { discount, costs, states, actions, observations, .. } = header;
    let (states, actions, observations) = (states.items, actions.items, observations.items);
    let (discount, numbers) = (from_fast(&discount), numbers.iter().map(from_fast).collect());
    Ok((
        Pomdp {
            spans,
            discount,
            costs,
            states,
            actions,
            observations,
            numbers,
            start,
            transitions,
            sensing,
            rewards,
        },
        scaled,
    ))
}

/// The numbers that an entry has to list: one row, or a matrix with a row for each state.
struct Numbers<'a, 't> {
    head: Span,
    first: Span,
    /// How many rows the matrix has, if it is one.
    rows: Option<usize>,
    columns: &'a Declared<'t>,
}

impl Numbers<'_, '_> {
    /// Fails if the entry ends where another number has to come.
    fn expect_more(&self, tokens: &Tokens<'_>) -> Result<(), Diagnostic> {
        if !tokens.at_head() {
            return Ok(());
        }
        let (lines, width, noun) =
            (tokens.lines_since(self.first), self.columns.items.count, self.columns.noun);
        let found = counted(lines.iter().map(|line| line.count).sum(), "number");
        let message = match self.rows {
            None => format!("a row has {found}, but there are {}", counted(width, noun)),
            Some(rows) => {
                format!("a matrix has {found}, but needs {} of {width}", counted(rows, "row"))
            }
        };
        // TokenThe format ignores line ends. But if a matrix has a line for each row, the error can point at the short row.
        let short =
            lines.iter().find(|line| line.count < width).filter(|_| Some(lines.len()) == self.rows);
        let error = match short {
            Some(&TokenLine { count, span }) => {
                Diagnostic::error(message).at(span, format!("this row has {count}"))
            }
            None => Diagnostic::error(message).at(tokens.last, "the numbers end here"),
        };
        let rows = if self.rows.is_some() { "a row for each state, with " } else { "" };
        Err(error
            .at(self.head, "in this entry")
            .help(format!("give {rows}a number for each {noun}")))
    }
}

impl EntryParser<'_, '_> {
    /// Counts numbers that an entry sets, and fails once there are too many in all.
    fn count(&mut self, cells: usize, head: Span) -> Result<(), Diagnostic> {
        poll::steps(cells);
        self.cells = self.cells.saturating_add(cells);
        if self.cells > CELLS {
            return Err(too_large(format!("its entries set more than {CELLS} numbers"), head));
        }
        Ok(())
    }

    fn uniform(&mut self, outcomes: impl Iterator<Item = usize> + Clone) -> Vec<Possibility> {
        let share = self.tokens.intern(RBig::ONE / RBig::from(outcomes.clone().count().max(1)));
        outcomes.map(|outcome| Possibility { outcome: outcome as u32, chance: share }).collect()
    }

    /// Reads the start, which is uniform unless it is given. Returns the place for errors in it.
    /// If the file has a `start:`, its span goes into `keyword`.
    fn start(&mut self, keyword: &mut Option<Span>) -> Result<Span, Diagnostic> {
        let (states, head) = (&self.header.states, self.tokens.next.span);
        let all = 0..states.items.count;
        if !self.tokens.eat("start") {
            self.start = self.uniform(all);
            return Ok(head);
        }
        let (include, exclude) = (self.tokens.eat("include"), self.tokens.eat("exclude"));
        self.tokens.colon("`start`")?;
        *keyword = Some(head.to(self.tokens.last));
        let is_list = include
            || exclude
            || !self.tokens.next.is_numeric()
            || self.tokens.is_lone_integer() && all.len() > 1;
        if self.tokens.eat("uniform") || all.len() == 1 && self.tokens.eat("0") {
            self.start = self.uniform(all.filter(|_| !exclude));
        } else if is_list {
            let mut listed = vec![false; all.len()];
            while !self.tokens.at_head() {
                let named = states.read(self.tokens)?;
                self.count(named.len(), head)?;
                listed[named].fill(true);
            }
            self.start = self.uniform(all.filter(|&state| listed[state] != exclude));
        } else {
            let numbers = self.numbers(head, None, states);
            self.start = self.row(&numbers)?;
        }
        if self.start.is_empty() {
            return Err(Diagnostic::error("no state can be the start")
                .at(head, "")
                .help("give at least one state a chance"));
        }
        Ok(head)
    }

    /// Describes the list of numbers that starts at the next token.
    fn numbers<'a, 't>(
        &self,
        head: Span,
        rows: Option<usize>,
        columns: &'a Declared<'t>,
    ) -> Numbers<'a, 't> {
        Numbers { head, first: self.tokens.next.span, rows, columns }
    }

    /// Reads a probability for each outcome.
    fn row(&mut self, numbers: &Numbers<'_, '_>) -> Result<Vec<Possibility>, Diagnostic> {
        let mut row = Vec::new();
        for outcome in 0..numbers.columns.items.count {
            numbers.expect_more(self.tokens)?;
            let chance = self.tokens.probability()?;
            row.extend((chance != ZERO).then_some(Possibility { outcome: outcome as u32, chance }));
        }
        Ok(row)
    }

    /// Reads an entry `T:` or `O:`, which sets a matrix, a row or one number.
    fn distributions(
        &mut self,
        head: Span,
        table: &mut RowsBuilder,
        outcomes: &Declared<'_>,
    ) -> Result<(), Diagnostic> {
        let (states, width) = (self.header.states.items.count, outcomes.items.count);
        self.tokens.colon("the entry's letter")?;
        let actions = self.header.actions.read(self.tokens)?;
        let given =
            self.tokens.eat(":").then(|| self.header.states.read(self.tokens)).transpose()?;
        let rows = |from: Range<usize>| {
            actions
                .clone()
                .flat_map(move |action| from.clone().map(move |state| action * states + state))
        };
        if let Some(from) = given.clone().filter(|_| self.tokens.eat(":")) {
            let to = outcomes.read(self.tokens)?;
            // POMDPFiles.jl writes a colon before the number.
            self.tokens.eat(":");
            let number = self.tokens.probability()?;
            self.count(
                if number == ZERO { 0 } else { actions.len() * from.len() * to.len() },
                head,
            )?;
            let span = head.to(self.tokens.last);
            if to.len() == width {
                let row = to.map(|outcome| Possibility { outcome: outcome as u32, chance: number });
                let row: Vec<_> = row.take_while(|_| number != ZERO).collect();
                table.replace(rows(from.clone()), &row, span);
                return self.count(actions.len() * from.len(), head);
            }
            for row in rows(from) {
                let moved = table.set(row, to.clone(), number, span);
                self.count(1 + moved.saturating_sub(to.len()), head)?;
            }
            return Ok(());
        }
        let word = self.tokens.next;
        let shared = match word.text {
            "uniform" => Some((self.uniform(0..width), self.tokens.take().span)),
            "reset" if outcomes.noun == "state" => {
                Some((self.start.clone(), self.tokens.take().span))
            }
            "identity" if width == states => {
                self.tokens.take();
                for state in given.unwrap_or(0..states) {
                    table.replace(
                        rows(state..state + 1),
                        &[Possibility { outcome: state as u32, chance: ONE }],
                        word.span,
                    );
                    self.count(actions.len(), head)?;
                }
                return Ok(());
            }
            "identity" | "reset" => {
                let error = Diagnostic::error(format!(
                    "`{}` cannot stand for these observation probabilities",
                    word.text
                ));
                return Err(error.at(word.span, "").help("write the numbers, or `uniform`"));
            }
            _ if given.is_some() => {
                Some((self.row(&self.numbers(head, None, outcomes))?, word.span))
            }
            _ => None,
        };
        let mut fill = |parser: &mut Self, from: Range<usize>, (row, span): (Vec<_>, Span)| {
            parser.count(actions.len() * from.len() * (row.len() + 1), head)?;
            table.replace(rows(from), &row, span);
            Ok(())
        };
        if let Some(row) = shared {
            return fill(self, given.unwrap_or(0..states), row);
        }
        let matrix = self.numbers(head, Some(states), outcomes);
        (0..states).try_for_each(|state| {
            let first = self.tokens.next.span;
            let row = self.row(&matrix)?;
            fill(self, state..state + 1, (row, first))
        })
    }

    /// Reads an entry `R:`, which sets one number, one for each observation, or one for each next state and observation.
    fn rewards(&mut self, head: Span, rewards: &mut Rewards) -> Result<(), Diagnostic> {
        let Header { states, actions, observations, .. } = self.header;
        let (mut key, mut given) = ([ANY; 4], 0);
        for (part, items) in key.iter_mut().zip([actions, states, states, observations]) {
            if given < 2 {
                self.tokens.colon(if given == 0 {
                    "the entry's letter"
                } else {
                    "the action, and then the state"
                })?;
            } else if !self.tokens.eat(":") {
                break;
            }
            let named = items.read(self.tokens)?;
            *part = if named.len() == items.items.count { ANY } else { named.start as u32 };
            given += 1;
        }
        if given == 4 {
            self.tokens.eat(":");
            rewards.set(key, self.tokens.number("the value")?);
            return Ok(());
        }
        let numbers = self.numbers(head, (given == 2).then_some(states.items.count), observations);
        for next in if given == 3 { key[2]..=key[2] } else { 0..=states.items.count as u32 - 1 } {
            for seen in 0..observations.items.count {
                numbers.expect_more(self.tokens).map_err(|error| {
                    error.help(
                        "for one value whatever follows, write `R: action : state : * : * value`",
                    )
                })?;
                rewards.set([key[0], key[1], next, seen as u32], self.tokens.number("a value")?);
            }
        }
        Ok(())
    }
}
