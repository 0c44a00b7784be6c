//! Builds the PRISM commands of one transition, by executing its statements symbolically.

use std::collections::BTreeMap;

use num_traits::Zero;

use super::layout::Layout;
use super::statement::{Draws, Ket, Statement, Weight, lookup};
use super::survey::{MOST_ROWS, Slot};
use super::terms::{Level, Term};
use crate::base::number::natural;
use crate::lang::core::{Arith, Comparison, Distribution, Guard, Quantity, VarId};
use crate::semantics::flow::{Edge, Instruction, Location};

/// A term longer than this becomes a named formula when a later statement reads it.
const INLINE_WIDTH: usize = 16;
const LINE_WIDTH: usize = 100;
/// The most outcomes that a command may have.
const MOST_SIZE: usize = 200_000;

#[derive(Clone)]
pub(super) struct Command {
    conditions: Vec<Term>,
    /// The location of its `choose`, or the exit if it has none.
    choose: Location,
    option: usize,
    outcomes: Vec<Outcome>,
    /// Amounts, each with its query.
    pub earned: Vec<(usize, Term)>,
    /// The statements that it runs.
    pub statements: Vec<Location>,
}

/// One probabilistic branch of a command, as far as it has been executed.
#[derive(Clone)]
struct Outcome {
    location: Location,
    has_arrived: bool,
    weight: Weight,
    assigned: BTreeMap<Slot, Term>,
}

pub(super) struct Transition<'a> {
    pub layout: &'a Layout<'a>,
    pub start: Location,
}

impl Transition<'_> {
    pub fn commands(&self) -> Option<Vec<Command>> {
        let (assigned, conditions, earned, statements) = Default::default();
        let first = Outcome {
            location: self.start,
            has_arrived: false,
            weight: natural(1).into(),
            assigned,
        };
        let first = Command {
            conditions,
            choose: Location::EXIT,
            option: 0,
            outcomes: vec![first],
            earned,
            statements,
        };
        let (mut pending, mut commands) = (vec![first], Vec::new());
        while let Some(mut command) = pending.pop() {
            self.layout.budget.check().ok()?;
            let running =
                command.outcomes.iter().filter(|it| !it.has_arrived).map(|it| it.location);
            let Some(at) = running.min_by_key(|at| self.layout.fusion().ranks[at.index()]) else {
                commands.extend((!command.outcomes.is_empty()).then_some(command));
                continue;
            };
            command.statements.push(at);
            pending.extend(self.execute(command, at)?.into_iter().rev());
        }
        Some(commands)
    }

    /// The action and the guard.
    pub fn head(&self, command: &Command) -> (&str, String) {
        let conditions = [self.layout.at(self.start)].into_iter().chain(command.conditions.clone());
        let guard = Term::join(conditions.collect(), Level::And).at(Level::Choice);
        (self.layout.action(command.choose, command.option), guard)
    }

    pub fn text(&self, command: &Command) -> Option<String> {
        let mut updates: Vec<(Weight, String)> = Vec::new();
        let mut places = BTreeMap::new();
        for outcome in &command.outcomes {
            self.layout.budget.check().ok()?;
            let (weight, update) = (&outcome.weight, self.update(outcome)?);
            let factors: Vec<_> =
                weight.factors.iter().map(|it| it.clone().at(Level::Atom)).collect();
            match *places.entry((update.clone(), factors)).or_insert(updates.len()) {
                new if new == updates.len() => updates.push((weight.clone(), update)),
                known => updates[known].0.constant += &weight.constant,
            }
        }
        let (action, guard) = self.head(command);
        Some(line(
            action,
            &guard,
            updates.into_iter().map(|(weight, update)| (weight.term(), update)).collect(),
        ))
    }

    /// Runs the statement at `at` for the outcomes that have reached it.
    fn execute(&self, mut command: Command, at: Location) -> Option<Vec<Command>> {
        let instruction = &self.layout.flow[at].instruction;
        let is_here = |outcome: &Outcome| !outcome.has_arrived && outcome.location == at;
        let (mut here, others): (Vec<_>, Vec<_>) =
            std::mem::take(&mut command.outcomes).into_iter().partition(is_here);
        command.outcomes = others;
        for read in instruction.reads() {
            let terms = here.iter_mut().filter_map(|outcome| outcome.assigned.get_mut(&Some(read)));
            for term in terms.filter(|term| term.len() > INLINE_WIDTH && term.constant().is_none())
            {
                *term = term.clone().named(|text| self.layout.formula(read, text));
            }
        }
        let (target, value, next) = match instruction {
            Instruction::Exit | Instruction::Diverge => return None,
            Instruction::Assign { target, value, next } => (Some(*target), value, next),
            Instruction::Observe { target, value, next } => (*target, value, next),
            Instruction::Sample { target, distribution, next } => {
                return self.sample(command, here, (*target, distribution, next));
            }
            Instruction::Branch { guard, then, otherwise } => {
                return self.branch(command, here, guard, [then, otherwise]);
            }
            Instruction::Reward { queries, amount, next } => {
                let amount = self.expected(&here, amount, command.outcomes.is_empty())?;
                command.earned.extend(queries.iter().map(|&query| (query, amount.clone())));
                return Some(vec![self.with(command, here, next)]);
            }
            Instruction::Choose { options } => {
                let take = |(option, (_, edge)): (usize, &(_, Edge))| {
                    self.with(Command { choose: at, option, ..command.clone() }, here.clone(), edge)
                };
                return Some(options.iter().enumerate().map(take).collect());
            }
        };
        let is_shown = self.layout.fusion().shown[at.index()];
        for outcome in here.iter_mut().filter(|_| is_shown || target.is_some()) {
            let term = self.statement(outcome).value(value)?;
            let slots = target.map(Some).into_iter().chain(is_shown.then_some(None));
            outcome.assigned.extend(slots.map(|slot| (slot, term.clone())));
        }
        Some(vec![self.with(command, here, next)])
    }

    /// A guard that depends on the state splits the command in two.
    fn branch(
        &self,
        mut command: Command,
        here: Vec<Outcome>,
        guard: &Guard,
        edges: [&Edge; 2],
    ) -> Option<Vec<Command>> {
        let mut rest = here.into_iter();
        while let Some(outcome) = rest.next() {
            let test = |truth| self.statement(&outcome).guard(guard, truth);
            let sides = [test(true)?, test(false)?];
            let is_known =
                |side: &Term| side.holds() == Some(true) || command.conditions.contains(side);
            if let Some(side) = sides.iter().position(is_known) {
                command = self.with(command, vec![outcome], edges[side]);
                continue;
            }
            command.outcomes.extend([outcome].into_iter().chain(rest));
            let under = |side| Command {
                conditions: [&command.conditions[..], &[side]].concat(),
                ..command.clone()
            };
            return Some(sides.map(under).into());
        }
        Some(vec![command])
    }

    /// Executes a sample. If the command has a single outcome, each case of the distribution becomes a command.
    /// Otherwise the cases become conditions within the weights.
    fn sample(
        &self,
        mut command: Command,
        here: Vec<Outcome>,
        (target, distribution, next): (VarId, &Distribution, &Edge),
    ) -> Option<Vec<Command>> {
        let drawn = |outcome: &Outcome, draws: Draws| {
            let possible = draws.into_iter().filter(|draw| !draw.weight.constant.is_zero());
            let outcomes = possible.map(|Ket { weight, value }| {
                let mut drawn =
                    Outcome { weight: outcome.weight.times(&weight), ..outcome.clone() };
                drawn.assigned.insert(Some(target), value);
                drawn
            });
            outcomes.collect()
        };
        if let ([only], []) = (&here[..], &command.outcomes[..]) {
            let split = |(condition, draws)| {
                let conditions = [&command.conditions[..], &[condition]].concat();
                self.with(Command { conditions, ..command.clone() }, drawn(only, draws), next)
            };
            return Some(
                self.statement(only).distribution(distribution)?.into_iter().map(split).collect(),
            );
        }
        for outcome in &here {
            command = match self.statement(outcome).distribution(distribution)? {
                // No listed state gets here with a chance above 0, so any successor will do.
                cases if cases.is_empty() => self.with(
                    command,
                    vec![outcome.clone()],
                    &Edge { to: Location::DIVERGE, dead: Vec::new() },
                ),
                cases => self.with(command, drawn(outcome, merged(cases)?), next),
            };
        }
        (command.outcomes.len() <= MOST_SIZE).then(|| vec![command])
    }

    /// The expected amount over the outcomes. `are_all` is whether the command has no other outcomes.
    fn expected(&self, outcomes: &[Outcome], amount: &Quantity, are_all: bool) -> Option<Term> {
        let amounts = outcomes.iter().map(|outcome| self.statement(outcome).amount(amount));
        let amounts: Vec<_> = amounts.collect::<Option<_>>()?;
        if are_all && amounts.iter().all(|amount| *amount == amounts[0]) {
            return amounts.into_iter().next();
        }
        let earning =
            outcomes.iter().zip(amounts).filter(|(_, amount)| amount.constant() != Some(0));
        let parts: Vec<_> =
            earning.map(|(outcome, amount)| outcome.weight.times(&amount.into()).term()).collect();
        let sum = (parts.len() <= MOST_ROWS)
            .then(|| parts.into_iter().reduce(|sum, part| sum.combine(Arith::Add, part)))?;
        sum.or(Term::integer(0))
    }

    /// Moves the outcomes along an edge, and adds them to the command.
    fn with(&self, mut command: Command, outcomes: Vec<Outcome>, edge: &Edge) -> Command {
        let has_arrived = edge.to.is_final() || self.layout.fusion().starts[edge.to.index()];
        command.outcomes.extend(outcomes.into_iter().map(|it| Outcome {
            location: edge.to,
            has_arrived,
            ..it
        }));
        command
    }

    fn statement<'s>(&'s self, outcome: &'s Outcome) -> Statement<'s> {
        Statement {
            layout: self.layout,
            start: self.start,
            location: outcome.location,
            assigned: &outcome.assigned,
        }
    }

    /// The update of an outcome. It sets `pc` and the changed variables, and resets dead variables to 0 so that
    /// equivalent states coincide. Each new value is clamped to its range, since PRISM's default engine checks ranges
    /// even in unreachable states.
    fn update(&self, outcome: &Outcome) -> Option<String> {
        let (layout, live) = (self.layout, &self.layout.live[outcome.location.index()]);
        let (mut text, mut beyond) = (String::new(), Vec::new());
        let is_live =
            |slot: Slot| slot.is_none_or(|variable| live.binary_search(&variable).is_ok());
        for (&slot, stored) in outcome.assigned.iter().filter(|entry| is_live(*entry.0)) {
            let highest = Term::integer(layout.highest(slot, stored)?)?;
            if slot.is_some_and(|variable| layout.survey.capped[variable.index()]) {
                beyond.push(stored.clone().compare(Comparison::Gt, highest.clone())?);
            }
            let value = stored
                .clone()
                .apply(Arith::Min, highest)?
                .shifted(-layout.offset(slot)?)?
                .at(Level::Or);
            if value != layout.name(slot) {
                text += &format!("({}'={value}) & ", layout.name(slot));
            }
        }
        let dead =
            layout.live[self.start.index()].iter().filter(|&&variable| !is_live(Some(variable)));
        text.extend(
            dead.filter(|_| !layout.is_initial(self.start))
                .map(|&it| format!("({}'=0) & ", layout.name(Some(it)))),
        );
        let [frontier, place] = ["FRONTIER".to_owned(), layout.place(outcome.location)]
            .map(|it| Term::new(it, Level::Atom));
        Some(format!(
            "{text}(pc'={})",
            Term::choice(Term::join(beyond, Level::Or), frontier, place).at(Level::Or)
        ))
    }
}

/// Merges the cases into one distribution, whose weights test the conditions. The last case also covers the states in
/// which no condition holds.
fn merged(mut cases: Vec<(Term, Draws)>) -> Option<Draws> {
    if cases.len() == 1 {
        return cases.pop().map(|(_, draws)| draws);
    }
    let mut values = Vec::new();
    for Ket { value, .. } in cases.iter().flat_map(|(_, draws)| draws) {
        if !values.contains(value) {
            values.push(value.clone());
        }
        if cases.len() > MOST_ROWS || values.len() > MOST_ROWS {
            return None;
        }
    }
    let draw = |value: Term| {
        let weight = |draws: &Draws| {
            let weights =
                draws.iter().filter(|draw| draw.value == value).map(|draw| draw.weight.term());
            weights.reduce(|sum, weight| sum.combine(Arith::Add, weight)).or(Term::integer(0))
        };
        let weight =
            lookup(cases.iter().map(|(when, draws)| (when.clone(), draws)).collect(), weight)?;
        Some(Ket { weight: weight.into(), value })
    };
    values.into_iter().map(draw).collect()
}

/// A command from its updates, each with its probability.
pub(super) fn line(action: &str, guard: &str, updates: Vec<(Term, String)>) -> String {
    let (head, is_sure) = (format!("  [{action}] {guard} ->"), updates.len() == 1);
    let weighted = |(weight, update): (Term, _)| match is_sure {
        true => update,
        false => format!("{} : {update}", weight.at(Level::Product)),
    };
    let updates: Vec<_> = updates.into_iter().map(weighted).collect();
    match updates.join(" + ") {
        line if is_sure || head.len() + line.len() < LINE_WIDTH => format!("{head} {line};"),
        _ => format!("{head}\n      {};", updates.join("\n    + ")),
    }
}
