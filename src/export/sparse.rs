//! A model as the writers see it: the states of the MDP, and then its sinks.

use std::cell::OnceCell;
use std::io;

use dashu_int::{Sign, UBig};
use dashu_ratio::Relaxed;
use num_traits::One;
use pblimp_exporters::{Choice, Expectation, Fraction, Model, Names, Schema, Variable};
use serde_json::{Map, Value};

use super::Export;
use super::plan::{ScaledPart, Structure};
use super::sinks::{Sink, Sinks, ToSink};
use super::state::Describer;
use crate::base::budget::Budget;
use crate::base::number::to_relaxed;
use crate::mdp::{ChoiceId, Mdp, StateId};
use crate::semantics::flow::Location;

/// The labels that every model has, in the order of the schema.
pub(super) const LABELS: [&str; 3] = ["done", "frontier", "stop"];

static TO_FIRST_SINK: [ToSink; 1] = [ToSink { sink: 0, chance: Fraction::ONE }];

/// Where a choice of the written model comes from.
enum Origin<'a> {
    Inner(ChoiceId),
    /// A choice at the exit, with its branches into the sinks.
    Exit(ChoiceId, &'a [ToSink]),
    Frontier,
    Stay,
}

pub(super) struct Sparse<'a> {
    export: &'a Export<'a>,
    budget: &'a Budget,
    mdp: &'a Mdp,
    sinks: &'a Sinks,
    /// Each reward structure, and whether it is a single part with the factor 1, which needs no arithmetic.
    structures: Vec<(Structure<'a>, bool)>,
    /// The number of the first sink's observation.
    observations: usize,
    describer: OnceCell<Describer<'a>>,
}

impl<'a> Sparse<'a> {
    pub fn new(export: &'a Export<'a>, budget: &'a Budget) -> Self {
        let plan = &export.plan;
        Self {
            export,
            budget,
            mdp: export.space.mdp(),
            sinks: &export.sinks,
            structures: plan
                .structures()
                .into_iter()
                .map(|it| {
                    let is_plain = matches!(&it.terms[..], [only] if only.factor.is_one());
                    (it, is_plain)
                })
                .collect(),
            observations: export.observations.iter().max().map_or(0, |&last| last as usize + 1),
            describer: OnceCell::new(),
        }
    }

    #[inline]
    fn inner(&self, state: usize) -> Result<StateId, Sink> {
        match state.checked_sub(self.mdp.state_count()) {
            None => Ok(StateId(state as u32)),
            Some(sink) => Err(self.sinks.all[sink]),
        }
    }

    #[inline(always)]
    fn origin(&self, choice: Choice) -> Origin<'a> {
        let Ok(state) = self.inner(choice.state) else { return Origin::Stay };
        match self.mdp.choices(state).next().map(|first| ChoiceId(first.0 + choice.index as u32)) {
            None => Origin::Frontier,
            Some(id) if !self.mdp.targets(id).is_empty() => Origin::Inner(id),
            Some(id) => self.ending(state, id),
        }
    }

    /// The origin of a choice that has no branches in the MDP.
    fn ending(&self, state: StateId, id: ChoiceId) -> Origin<'a> {
        match self.sinks.exits(state) {
            Some([]) => Origin::Stay,
            Some(branches) => Origin::Exit(id, branches),
            None if self.export.space.location(state) == Location::EXIT => {
                Origin::Exit(id, &TO_FIRST_SINK)
            }
            None => Origin::Stay,
        }
    }

    /// The numerator and the denominator of what a choice earns of one part of a query.
    #[inline]
    fn earned(&self, choice: Choice, part: usize, is_upper: bool) -> (UBig, UBig) {
        match self.origin(choice) {
            Origin::Inner(id) | Origin::Exit(id, _) => self.mdp.reward(id, part),
            Origin::Frontier if is_upper => {
                let location = self.export.space.location(StateId(choice.state as u32));
                let most = Relaxed::try_from(self.export.ranges[part][location.index()].upper);
                let (numerator, denominator) = most.expect("the frontier is bounded").into_parts();
                (numerator.into_parts().1, denominator)
            }
            _ => (UBig::ZERO, UBig::ONE),
        }
    }

    fn describer(&self) -> &Describer<'a> {
        self.describer.get_or_init(|| Describer::new(self.export.flow, &self.export.space))
    }
}

impl Model for Sparse<'_> {
    fn schema(&self) -> &Schema {
        &self.export.schema
    }

    fn states(&self) -> usize {
        self.mdp.state_count() + self.sinks.all.len()
    }

    #[inline]
    fn choices(&self, state: usize) -> usize {
        self.inner(state).map_or(1, |state| self.mdp.choices(state).len().max(1))
    }

    #[inline]
    fn action(&self, choice: Choice) -> usize {
        let Export { actions, space, .. } = self.export;
        match self.inner(choice.state) {
            Ok(state) if actions.names.len() > 1 => actions.at(space.chooser(state), choice.index),
            _ => 0,
        }
    }

    #[inline]
    fn branches(&self, choice: Choice) -> usize {
        match self.origin(choice) {
            Origin::Inner(id) => self.mdp.targets(id).len(),
            Origin::Exit(_, branches) => branches.len(),
            _ => 1,
        }
    }

    #[inline]
    fn target(&self, choice: Choice, branch: usize) -> usize {
        match self.origin(choice) {
            Origin::Inner(id) => self.mdp.targets(id)[branch].index(),
            Origin::Exit(_, branches) => self.mdp.state_count() + branches[branch].sink,
            Origin::Frontier => self.mdp.state_count() + self.sinks.first(Sink::Cut),
            Origin::Stay => choice.state,
        }
    }

    #[inline]
    fn probability(&self, choice: Choice, branch: usize) -> Fraction {
        match self.origin(choice) {
            Origin::Inner(id) if self.mdp.targets(id).len() > 1 => {
                Fraction::new(self.mdp.weight(id, branch), self.mdp.total(id))
            }
            Origin::Exit(_, branches) => branches[branch].chance.clone(),
            _ => Fraction::ONE,
        }
    }

    #[inline]
    fn reward(&self, choice: Choice, structure: usize) -> Fraction {
        let (Structure { terms, is_upper, .. }, is_plain) = &self.structures[structure];
        if *is_plain {
            let (numerator, denominator) = self.earned(choice, terms[0].part, *is_upper);
            return Fraction::new(numerator, denominator);
        }
        let term = |ScaledPart { part, factor }: &ScaledPart| {
            let (numerator, denominator) = self.earned(choice, *part, *is_upper);
            Relaxed::from_parts(numerator.into(), denominator) * to_relaxed(factor)
        };
        let (numerator, denominator) =
            terms.iter().map(term).fold(Relaxed::ZERO, |sum, it| sum + it).into_parts();
        match numerator.into_parts() {
            (Sign::Negative, size) => Fraction::new(size, denominator).negated(),
            (Sign::Positive, size) => Fraction::new(size, denominator),
        }
    }

    #[inline]
    fn has_label(&self, state: usize, label: usize) -> bool {
        let plan = &self.export.plan;
        match (label, self.inner(state)) {
            (0, state) => state.is_err_and(|sink| sink != Sink::Cut),
            (1, Ok(state)) => self.mdp.is_frontier(state),
            (1, Err(sink)) => sink == Sink::Cut,
            (2, state) => state.map_or(true, |state| plan.stop[state.index()]),
            (_, state) => match plan.targets().nth(label - LABELS.len()) {
                Some((.., states)) => state.map_or(true, |state| states[state.index()]),
                None => {
                    let won =
                        plan.as_probabilities().nth(label - LABELS.len() - plan.targets().count());
                    state.err() == won.map(|(query, _)| Sink::Won(query))
                }
            },
        }
    }

    fn observation(&self, state: usize) -> usize {
        match self.inner(state) {
            Ok(state) => self.export.observations[state.index()] as usize,
            Err(sink) => self.observations + self.sinks.first(sink),
        }
    }

    fn variables(&self) -> &[Variable] {
        &self.sinks.variables
    }

    #[inline]
    fn valuation(&self, state: usize) -> &[i32] {
        self.sinks.valuation(state)
    }

    fn expectations(&self) -> Vec<Expectation> {
        let mut names = Names::default();
        self.export.properties.iter().filter_map(|it| it.expectation(&mut names)).collect()
    }

    fn caption(&self, state: usize) -> Vec<String> {
        match self.inner(state) {
            Ok(state) => self.describer().caption(state),
            Err(Sink::Cut) => vec!["cut off".to_owned()],
            Err(_) => vec!["terminated".to_owned()],
        }
    }

    fn fields(&self, state: usize) -> Map<String, Value> {
        let name = |sink| if sink == Sink::Cut { "cut" } else { "done" };
        self.describer().fields(self.inner(state).map_err(name))
    }

    fn poll(&self) -> io::Result<()> {
        super::poll(self.budget)
    }

    fn signals(&self, choice: Choice) -> Vec<Value> {
        let signals = |state| self.describer().signals(state, choice.index);
        self.inner(choice.state).map(signals).unwrap_or_default()
    }
}
