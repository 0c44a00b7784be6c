//! Finds a range for each variable at each location, by abstract interpretation over the control-flow graph.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::{Flow, Instruction, Location};
use crate::lang::core::range::{Refine, ValueRange, VariableRanges};
use crate::lang::core::{Distribution, Subject, Value, VarId};

/// Once the state at a loop head has grown this often, its ranges are widened to the next threshold.
const WIDEN_AFTER: u32 = 3;
/// Once it has grown this often, widening drops the upper bounds that still grow.
const GIVE_UP_AFTER: u32 = 24;
/// The number of ranges that the analysis may copy before it gives up and falls back on the declared ranges.
const WORK: usize = 2_000_000;

/// A range for each variable. A variable that is absent is 0.
type LiveRanges = HashMap<VarId, ValueRange>;

/// The values that each variable can have where it is live.
pub(crate) struct Ranges<'a> {
    flow: &'a Flow,
    /// `None` if the analysis gave up; an inner `None` for a location that is never reached.
    states: Option<Vec<Option<LiveRanges>>>,
    /// Whether the declared ranges are taken to hold.
    declared: bool,
}

impl<'a> Ranges<'a> {
    /// Ranges that hold until a run leaves a declared range.
    pub fn new(flow: &'a Flow) -> Self {
        Self { flow, states: Worklist::run(flow, true), declared: true }
    }

    /// Ranges that hold whether or not the declared ones do.
    pub fn inferred(flow: &'a Flow) -> Self {
        Self { flow, states: Worklist::run(flow, false), declared: false }
    }

    /// False only if no run arrives there.
    pub fn is_reached(&self, location: Location) -> bool {
        self.states.as_ref().is_none_or(|states| states[location.index()].is_some())
    }

    /// The variables for which the analysis cannot show that they stay in their declared ranges.
    pub fn assumed(&self) -> Vec<VarId> {
        let assumed = self.flow.locations().filter(|&at| self.is_reached(at)).filter_map(|at| {
            let (target, range) = assigned(&self.flow[at].instruction, &|id| self.at(at, id))?;
            let declared = self.flow.declared_range(target)?;
            (declared.hull(range) != declared).then_some(target)
        });
        assumed.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn at(&self, location: Location, variable: VarId) -> ValueRange {
        match &self.states {
            Some(states) => states[location.index()]
                .as_ref()
                .map_or(ValueRange::ZERO, |state| lookup(state, variable)),
            None => self
                .flow
                .declared_range(variable)
                .filter(|_| self.declared)
                .map_or(ValueRange::ANY, |range| ValueRange::new(0, range.high)),
        }
    }
}

fn lookup(state: &LiveRanges, variable: VarId) -> ValueRange {
    state.get(&variable).copied().unwrap_or(ValueRange::ZERO)
}

/// The variable that an instruction assigns, and the values that it gets before its declared range is checked.
fn assigned(
    instruction: &Instruction,
    ranges: &impl VariableRanges,
) -> Option<(VarId, ValueRange)> {
    let unchecked = |source: &Value| match source {
        Value::Checked(check) if matches!(check.subject, Subject::Variable(_, Some(_))) => {
            ranges.of(&check.unchecked())
        }
        _ => ranges.of(source),
    };
    match instruction {
        Instruction::Assign { target, value: source, .. }
        | Instruction::Observe { target: Some(target), value: source, .. } => {
            Some((*target, unchecked(source)))
        }
        Instruction::Sample { target, distribution: Distribution::Kets(kets), .. } => Some((
            *target,
            kets.iter()
                .map(|(_, result)| unchecked(result))
                .reduce(ValueRange::hull)
                .unwrap_or(ValueRange::ANY),
        )),
        Instruction::Sample { target, distribution: source, .. } => {
            Some((*target, ranges.of_distribution(source)))
        }
        _ => None,
    }
}

struct Worklist {
    declared: bool,
    states: Vec<Option<LiveRanges>>,
    growths: Vec<u32>,
    pending: BTreeSet<Location>,
    /// The bounds that guards, declared ranges and assignments impose, which are the likely ends of a range.
    thresholds: BTreeSet<u64>,
}

impl Worklist {
    fn run(flow: &Flow, declared: bool) -> Option<Vec<Option<LiveRanges>>> {
        let count = flow.nodes.len();
        let (pending, thresholds) = Default::default();
        let mut analysis = Self {
            declared,
            states: vec![None; count],
            growths: vec![0; count],
            pending,
            thresholds,
        };
        analysis.reach(flow, flow.entry, LiveRanges::new());
        let mut work = 0;
        // Later statements have smaller locations, so this follows the program.
        while let Some(location) = analysis.pending.pop_last() {
            let instruction = &flow[location].instruction;
            for (index, edge) in instruction.edges().into_iter().enumerate() {
                let mut state = analysis.states[location.index()].clone()?;
                work += state.len() + 1;
                if work > WORK {
                    return None;
                }
                if analysis.transfer(flow, instruction, index == 0, &mut state) {
                    edge.dead.iter().for_each(|dead| _ = state.remove(dead));
                    analysis.reach(flow, edge.to, state);
                }
            }
        }
        Some(analysis.states)
    }

    /// Moves a state along an edge of an instruction. `first` tells whether it is the first edge, which a branch takes
    /// if its guard holds. Returns false if no run can take the edge.
    fn transfer(
        &mut self,
        flow: &Flow,
        instruction: &Instruction,
        first: bool,
        state: &mut LiveRanges,
    ) -> bool {
        if let Instruction::Branch { guard, .. } = instruction {
            return Refinement { state, thresholds: &mut self.thresholds }
                .assume_guard(guard, first);
        }
        let Some((target, mut range)) = assigned(instruction, &|id| lookup(state, id)) else {
            return true;
        };
        self.thresholds
            .extend(assigned(instruction, &|_| ValueRange::ANY).map(|(_, anywhere)| anywhere.high));
        if let Some(declared) = flow.declared_range(target).filter(|_| self.declared) {
            range = range.clamp(declared);
            self.thresholds.insert(declared.high);
        }
        state.insert(target, range);
        true
    }

    fn reach(&mut self, flow: &Flow, location: Location, mut new: LiveRanges) {
        if let Some(old) = &self.states[location.index()] {
            old.keys().for_each(|&variable| _ = new.entry(variable).or_insert(ValueRange::ZERO));
            let growths =
                if flow[location].loop_head.is_some() { self.growths[location.index()] } else { 0 };
            // Widening alternates with a plain join, because a counter often steps a little past the bound in its
            // guard.
            let widen = growths >= WIDEN_AFTER && (growths - WIDEN_AFTER).is_multiple_of(2);
            let mut grown = false;
            for (&variable, range) in &mut new {
                let before = lookup(old, variable);
                *range = before.hull(*range);
                grown |= *range != before;
                if widen && range.low < before.low {
                    range.low = 0;
                }
                if widen && range.high > before.high {
                    let next = self.thresholds.range(range.high..).next();
                    range.high =
                        next.filter(|_| growths < GIVE_UP_AFTER).map_or(u64::MAX, |next| *next);
                }
            }
            if !grown {
                return;
            }
            self.growths[location.index()] += 1;
        }
        self.states[location.index()] = Some(new);
        self.pending.insert(location);
    }
}

/// A state that a guard refines, with the thresholds that the guard's comparisons add to.
struct Refinement<'a> {
    state: &'a mut LiveRanges,
    thresholds: &'a mut BTreeSet<u64>,
}

impl VariableRanges for Refinement<'_> {
    fn of_variable(&self, variable: VarId) -> ValueRange {
        lookup(self.state, variable)
    }
}

impl Refine for Refinement<'_> {
    fn set(&mut self, variable: VarId, range: ValueRange) {
        self.state.insert(variable, range);
    }

    fn note_comparison(&mut self, with: ValueRange) {
        self.thresholds.insert(with.high);
    }
}
