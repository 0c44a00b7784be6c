//! The names and ranges of the variables in the PRISM file, and the value of `pc` at each start of a transition.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;

use hashbrown::HashMap;
use pblimp_exporters::{Kind, Names};

use super::survey::{Slot, Survey};
use super::terms::{Level, Term};
use crate::base::budget::Budget;
use crate::export::fusion::{Fusion, liveness};
use crate::export::names::{self, Actions};
use crate::lang::core::VarId;
use crate::semantics::flow::{Flow, Location};

pub(super) struct Layout<'a> {
    pub flow: &'a Flow,
    pub survey: &'a Survey<'a>,
    pub budget: &'a Budget,
    pub kind: Kind,
    actions: Actions,
    variables: Vec<String>,
    pub symbols: Vec<String>,
    /// The starts of transitions, in the order of the source.
    pub starts: Vec<Location>,
    /// The live variables at each location.
    pub live: Vec<Vec<VarId>>,
    /// The variables that are live in some state.
    pub declared: Vec<VarId>,
    /// The greatest value of `seen` in the commands so far.
    pub most_seen: Cell<u64>,
    pub formulas: RefCell<Formulas>,
    numbers: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Formulas {
    names: Names,
    by_text: HashMap<String, String>,
    pub lines: Vec<String>,
}

impl<'a> Layout<'a> {
    pub fn new(flow: &'a Flow, survey: &'a Survey<'a>, kind: Kind, budget: &'a Budget) -> Self {
        let (live, is_start) =
            (liveness(flow), |at: &Location| survey.product.fusion.starts[at.index()]);
        let mut starts: Vec<_> =
            flow.locations().filter(|&at| !at.is_final()).filter(is_start).collect();
        starts.sort_by_key(|&at| (flow[at].span.start, Reverse(at)));
        let mut numbers = vec![0; flow.nodes.len()];
        starts.iter().enumerate().for_each(|(number, at)| numbers[at.index()] = number);
        let declared = starts.iter().chain([&Location::EXIT]).flat_map(|at| &live[at.index()]);
        let mut declared: Vec<_> = declared.copied().collect();
        declared.sort_unstable();
        declared.dedup();
        Self {
            actions: Actions::new(flow),
            variables: names::variables(&flow.program),
            symbols: names::symbols(&flow.program),
            most_seen: Cell::new(1),
            formulas: RefCell::default(),
            flow,
            survey,
            budget,
            kind,
            starts,
            live,
            declared,
            numbers,
        }
    }

    pub fn fusion(&self) -> &Fusion {
        &self.survey.product.fusion
    }

    /// The value of `pc` at a location.
    pub fn place(&self, location: Location) -> String {
        match location {
            Location::EXIT => "EXIT".to_owned(),
            Location::DIVERGE => "DIVERGED".to_owned(),
            _ => self.numbers[location.index()].to_string(),
        }
    }

    pub fn at(&self, location: Location) -> Term {
        Term::new(format!("pc={}", self.place(location)), Level::Comparison)
    }

    /// Whether the initial state is the only one at a location, so that all variables are 0 there.
    pub fn is_initial(&self, location: Location) -> bool {
        location == self.flow.entry && self.flow[location].loop_head.is_none()
    }

    /// What the controller of a POMDP sees besides `pc`. In other models, all variables.
    pub fn visible(&self) -> Vec<Slot> {
        let is_visible = |&&variable: &&VarId| {
            self.kind != Kind::Pomdp || !self.flow.program.variable(variable).hidden
        };
        let seen = (!self.fusion().shown.is_clear()).then_some(None);
        self.declared.iter().filter(is_visible).copied().map(Some).chain(seen).collect()
    }

    pub fn name(&self, slot: Slot) -> &str {
        slot.map_or("seen", |variable| &self.variables[variable.index()])
    }

    /// The stored value of a slot minus its value in the file. A signed variable is stored with an offset, but the file
    /// has its true value.
    pub fn offset(&self, slot: Slot) -> Option<i64> {
        slot.map_or(0, |variable| self.flow.program.variable(variable).offset).try_into().ok()
    }

    /// The range that the file declares for a variable. It contains 0, and at least two values, since PRISM rejects a
    /// range with one.
    pub fn range(&self, variable: VarId) -> Option<(i64, i64)> {
        let (offset, highest) =
            (self.offset(Some(variable))?, self.survey.highest[variable.index()]);
        let high = i64::try_from(highest).ok()? - offset;
        Term::integer(0)?.within((-offset, high.max((offset == 0).into())))?.range
    }

    /// The greatest stored value of a slot that is being assigned `value`. For `seen`, this also widens the declared
    /// range.
    pub fn highest(&self, slot: Slot, value: &Term) -> Option<u64> {
        let Some(variable) = slot else {
            let highest = self.survey.most_seen.unwrap_or(value.range?.1 as u64);
            self.most_seen.update(|most| most.max(highest));
            return Some(highest);
        };
        match self.survey.capped[variable.index()] {
            true => Some(self.survey.highest[variable.index()]),
            false => Some((self.range(variable)?.1 + self.offset(slot)?) as u64),
        }
    }

    /// What a variable stores in a state at `start`.
    pub fn stored(&self, start: Location, variable: VarId) -> Option<Term> {
        if self.is_initial(start) {
            return Term::integer(0);
        }
        let name = Term::new(self.name(Some(variable)).to_owned(), Level::Atom);
        name.within(self.range(variable)?)?.shifted(self.offset(Some(variable))?)
    }

    /// The name of a formula with this text, which is a new value of `variable`.
    pub fn formula(&self, variable: VarId, text: String) -> String {
        let Formulas { names, by_text, lines } = &mut *self.formulas.borrow_mut();
        let define = |text: &String| {
            let name = names.add(&self.name(Some(variable)).replacen("v_", "new_", 1));
            lines.push(format!("formula {name} = {text};"));
            name
        };
        let name = by_text.entry(text).or_insert_with_key(define).clone();
        by_text.entry(name.clone()).or_insert(name).clone()
    }

    /// The condition that the slots store these values.
    pub fn equal(&self, slots: &[Slot], values: &[u64]) -> Option<Term> {
        let equal = |(&slot, &value): (&Slot, &u64)| {
            let value = i64::try_from(value).ok()? - self.offset(slot)?;
            Some(Term::new(format!("{}={value}", self.name(slot)), Level::Comparison))
        };
        Some(Term::join(slots.iter().zip(values).map(equal).collect::<Option<_>>()?, Level::And))
    }

    /// The name between the brackets of a command.
    pub fn action(&self, choose: Location, option: usize) -> &str {
        if self.kind == Kind::Chain {
            ""
        } else {
            &self.actions.names[self.actions.at(choose, option)]
        }
    }
}
