//! The point-based search behind the interface of an engine.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use fearless_simd::Level;

use super::certificate::Node;
use super::compile::Compiler;
use super::model::Model;
use super::optimiser::Optimiser;
use super::{policy, target};
use crate::base::budget::GRACE;
use crate::base::budget::{Budget, Limit};
use crate::base::number::{Bounds, Precision};
use crate::base::stop::Stop;
use crate::engines::interface::{
    Enclosure, EngineError, Goal, Solver, Task, Turn, UNKNOWN_CHOICES,
};
use crate::engines::policy::{Guarantee, Policy};
use crate::lang::lower::{Measure, Signed};
use crate::mdp::solve::Objective;

/// The number of the search's units of work in one of the scheduler's.
const UNIT: u64 = 10;
/// The least work of a round, in the search's units.
const LEAST_ROUND: u64 = 500_000;
/// The search aims at this fraction of the requested precision, which is slightly tighter than the scheduler asks.
const AIM: f64 = 0.98;
/// The fraction of the gap that a policy may give up in order to be small.
const SMALLER: f64 = 0.02;
/// The most time that is spent on making a policy small.
const COMPRESSING: Duration = Duration::from_secs(5);

struct PointBased<'f> {
    task: Task<'f>,
    compiler: Compiler<'f>,
    model: Option<Arc<Model>>,
    /// The optimiser of each goal, once the goal has had a turn.
    optimisers: Vec<Option<Optimiser>>,
    /// For each goal, whether this engine can do no more for it.
    finished: Vec<bool>,
    enclosures: Vec<Enclosure>,
    /// The precision that was last asked of the first goal. Unlike that of the options, it allows for a shift of the
    /// rewards.
    precision: Precision,
    /// Whether a goal was given up because its value may be undefined.
    is_undefined: bool,
}

pub(crate) fn start<'f>(task: &Task<'f>) -> Result<Box<dyn Solver + 'f>, String> {
    task.flow.require_linear_draws()?;
    let program = &task.flow.program;
    if !program.has_choose() {
        return Err("the program has no `choose`".to_owned());
    }
    let compiler = Compiler::new(task.flow)?;
    // The compiler splits a signed amount into gains and losses in each true state, and both then exceed those under
    // the belief. Only their difference is right, so a goal that asks for one alone is not answered.
    let is_one_side = |goal: &Goal| {
        goal.losses.is_none()
            && task.flow.asked.iter().any(|asked| {
                matches!(asked.formula.value, Signed::Difference { gains, losses } if [gains, losses].contains(&goal.query))
            })
    };
    let finished =
        task.goals.iter().map(|goal| compiler.has_signed_amount && is_one_side(goal)).collect();
    Ok(Box::new(PointBased {
        task: task.clone(),
        compiler,
        model: None,
        optimisers: task.goals.iter().map(|_| None).collect(),
        finished,
        enclosures: task.goals.iter().map(|goal| goal.unknown()).collect(),
        is_undefined: false,
        precision: task.options.precision,
    }))
}

/// Converts bounds between the objective and the search, which always maximises. For a minimum it negates them.
pub(super) fn oriented(objective: Option<Objective>, bounds: Bounds) -> Bounds {
    match objective {
        Some(Objective::Min) => Bounds { lower: 0.0 - bounds.upper, upper: 0.0 - bounds.lower },
        _ => bounds,
    }
}

/// The reward that is maximised for a goal, for each row of the model. It is `None` if both gains and losses may be
/// infinite, as the value may then be undefined, or if a maximum may miss its goal.
pub(super) fn rewards(compiler: &Compiler<'_>, model: &Model, goal: Goal) -> Option<Vec<Bounds>> {
    let (gains, losses) =
        (&compiler.rewards[goal.query], goal.losses.map(|query| &compiler.rewards[query]));
    if let Some(losses) = losses {
        let is_endless = |amounts: &[Bounds]| {
            model.recurrent.ones().any(|row| amounts[model.origins[row] as usize].upper > 0.0)
        };
        if is_endless(gains) && is_endless(losses) {
            return None;
        }
    }
    let costs;
    let gains = match goal.measure {
        Measure::Until(reaching) => {
            let reaching = reaching.map(|query| &compiler.rewards[query][..]);
            costs = target::costs(gains, reaching, goal.objective)?;
            &costs
        }
        _ => gains,
    };
    let earned = |&row: &u32| {
        let Bounds { lower, upper } = gains[row as usize];
        let net = match losses.map(|losses| losses[row as usize]).filter(|loss| loss.upper > 0.0) {
            Some(loss) => Bounds {
                lower: (lower - loss.upper).next_down(),
                upper: (upper - loss.lower).next_up(),
            },
            None => Bounds { lower, upper },
        };
        oriented(goal.objective, net)
    };
    Some(model.origins.iter().map(earned).collect())
}

impl Solver for PointBased<'_> {
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        let work = (self.work() / 2).min(turn.allowance).saturating_mul(UNIT).max(LEAST_ROUND);
        self.precision = turn.wanted[0].unwrap_or(self.precision);
        let Some(model) = self.model.clone() else {
            self.compiler.grow(self.compiler.work + work, turn.budget)?;
            if self.compiler.is_complete() {
                let model = Model::new(&self.compiler.pomdp, turn.budget)?;
                self.model = Some(Arc::new(model));
                self.compiler.work += 40 * self.compiler.pomdp.transition_count() as u64;
            }
            (turn.progress)(self.size());
            return Ok(());
        };
        let open = (0..self.finished.len())
            .filter(|&goal| !self.finished[goal] && turn.wanted[goal].is_some());
        match open.min_by_key(|&goal| self.optimisers[goal].as_ref().map(Optimiser::work)) {
            Some(goal) => self.improve(goal, model, work, turn),
            None if self.compiler.relaxed => {
                Err(Stop::inapplicable("guards on beliefs leave it the outer bound only"))
            }
            None if self.is_undefined => {
                Err(Stop::inapplicable("both gains and losses may be infinite"))
            }
            None => Err(Limit::Rounding.into()),
        }
    }

    fn enclosures(&self) -> &[Enclosure] {
        &self.enclosures
    }

    fn size(&self) -> usize {
        self.compiler.pomdp.state_count()
            + self.optimisers.iter().flatten().map(Optimiser::size).sum::<usize>()
    }

    fn work(&self) -> u64 {
        (self.compiler.work + self.optimisers.iter().flatten().map(Optimiser::work).sum::<u64>())
            / UNIT
    }

    fn unchecked(&self, goal: usize) -> Option<Bounds> {
        let optimiser = self.optimisers[goal].as_ref().filter(|_| !self.compiler.relaxed)?;
        Some(oriented(self.task.goals[goal].objective, optimiser.claimed()))
    }

    fn takes(&self, goal: Goal) -> bool {
        goal.ticks().is_none()
    }

    /// Compiling and searching can pause anywhere, but setting up a search and listing all histories cannot.
    fn next_round(&self) -> u64 {
        let open = self.optimisers.iter().zip(&self.finished).filter(|(_, finished)| !**finished);
        let next = open.map(|(it, _)| it).min_by_key(|it| it.as_ref().map(Optimiser::work));
        let work = match next {
            Some(Some(optimiser)) => optimiser.due_tree_work(),
            _ => self.model.is_some().then_some(self.compiler.work),
        };
        work.unwrap_or(0) / UNIT
    }

    fn has_evaluated_controller(&self) -> bool {
        let is_evaluated = |(goal, own): (&Goal, &Enclosure)| {
            let inner = |bounds| oriented(goal.objective, bounds).lower;
            inner(own.bounds) > inner(goal.unknown().bounds)
        };
        self.task.goals.iter().zip(&self.enclosures).any(is_evaluated)
    }

    fn is_closed(&self) -> bool {
        self.model.is_some()
    }

    fn finish(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        for goal in (0..self.optimisers.len()).filter(|&goal| turn.wanted[goal].is_some()) {
            self.check(goal, turn.budget)?;
        }
        Ok(())
    }

    fn obstacle(&self) -> Option<String> {
        (self.model.is_some() && !self.compiler.relaxed).then(|| UNKNOWN_CHOICES.to_owned())
    }

    fn notes(&self, answered: bool) -> Vec<String> {
        let rejected = self.optimisers.iter().flatten().any(|optimiser| optimiser.rejected > 0);
        let notes = [
            (
                rejected,
                "the point-based search claimed bounds that did not pass their check, and are not used",
            ),
            (
                self.compiler.relaxed && !answered && self.model.is_some(),
                "with guards on beliefs, the point-based search gives the outer bound only",
            ),
        ];
        notes.into_iter().filter(|note| note.0).map(|note| note.1.to_owned()).collect()
    }

    fn policy(&mut self, known: Bounds, budget: &Budget) -> Option<Policy> {
        let optimiser = self.optimisers[0]
            .as_ref()
            .filter(|it| !it.controller.is_empty() && !self.compiler.relaxed)?;
        let (objective, precision) = (self.task.goals[0].objective, self.precision);
        let Bounds { lower, upper } = optimiser.bounds;
        let least_upper = upper.min(oriented(objective, known).upper).max(lower);
        let gap = least_upper - lower;
        // The smaller policy may lose whatever the precision still allows, or else a small fraction of the gap.
        let spare = precision.tolerance(lower.abs().min(least_upper.abs())) - gap;
        let loss = if spare >= 0.0 { spare } else { SMALLER * gap.min(lower.abs()) };
        let target = lower - loss.max(1e-9 * lower.abs());
        let time = budget.remaining().map_or(COMPRESSING, |left| (left / 2).min(COMPRESSING));
        let (nodes, earned) = optimiser
            .small_controller(target, &budget.clone().with_timeout(time).at_least(GRACE / 2));
        let model = self.model.as_ref()?;
        // The smaller controller may miss a goal that the whole one reaches.
        let (nodes, earned) = match self.may_miss(0, &nodes) {
            true if self.may_miss(0, &optimiser.controller) => return None,
            true => (Cow::Borrowed(&optimiser.controller[..]), lower),
            false => (nodes, earned),
        };
        let controller = policy::controller(&self.compiler, model, &nodes, &budget.at_least(GRACE));
        let bounds = oriented(objective, Bounds { lower: earned, upper })
            .meet(self.task.goals[0].unknown().bounds);
        let guarantee = Guarantee::Bound(objective.unwrap_or(Objective::Max).inner(bounds));
        Some(Policy { controller, guarantee })
    }
}

impl PointBased<'_> {
    fn improve(
        &mut self,
        index: usize,
        model: Arc<Model>,
        work: u64,
        turn: &Turn<'_>,
    ) -> Result<(), Stop<EngineError>> {
        let (goal, relaxed) = (self.task.goals[index], self.compiler.relaxed);
        let optimiser = match &mut self.optimisers[index] {
            Some(optimiser) => optimiser,
            none => {
                let Some(rewards) = rewards(&self.compiler, &model, goal) else {
                    (self.finished[index], self.is_undefined) = (true, goal.losses.is_some());
                    return Ok(());
                };
                let optimiser =
                    none.insert(Optimiser::new(model, rewards, Level::new(), turn.budget)?);
                optimiser.compiling = self.compiler.work;
                return Ok(());
            }
        };
        // For shifted rewards, the scheduler derives the wanted precision from the certified bounds, which lag far
        // behind the search. So the shift is undone here, and the precision of the options is used.
        let shift = self.task.flow.asked.iter().find_map(|asked| match &asked.formula.value {
            Signed::Shifted { part, by } if *part == goal.query => Some(Bounds::around(by).lower),
            _ => None,
        });
        let precision = turn.wanted[index]
            .map(|wanted| shift.map_or(wanted, |_| self.task.options.precision.scaled(AIM)));
        let (known, shift) = (turn.known[index].bounds, shift.unwrap_or(0.0));
        let enough = |bounds| {
            let bounds = oriented(goal.objective, bounds);
            // A relaxed model is judged by its own gap, which shows when its outer bound has stopped falling.
            let bounds =
                if relaxed || self.task.wants_policy { bounds } else { bounds.meet(known) };
            let Bounds { lower, upper } = bounds;
            precision
                .is_some_and(|it| it.is_met(Bounds { lower: lower + shift, upper: upper + shift }))
        };
        let outcome = optimiser.improve(optimiser.work() + work, enough, turn.budget);
        let (stalled, claimed) = (optimiser.is_stalled(), enough(optimiser.claimed()));
        if outcome.is_err() || stalled || claimed || optimiser.is_check_due() {
            optimiser.check(&turn.budget.at_least(GRACE))?;
            self.finished[index] = stalled || enough(optimiser.bounds) && relaxed;
            self.take_bounds(index);
        }
        (turn.progress)(self.size());
        Ok(outcome?)
    }

    fn check(&mut self, goal: usize, budget: &Budget) -> Result<(), Limit> {
        let outcome =
            self.optimisers[goal].as_mut().map_or(Ok(()), |optimiser| optimiser.check(budget));
        self.take_bounds(goal);
        outcome
    }

    fn take_bounds(&mut self, goal: usize) {
        let Some(Optimiser { mut bounds, .. }) = self.optimisers[goal] else { return };
        let controller = self.optimisers[goal].as_ref().map_or(&[][..], |it| &it.controller);
        if self.compiler.relaxed || self.may_miss(goal, controller) {
            bounds.lower = f64::NEG_INFINITY;
        }
        self.enclosures[goal].narrow(oriented(self.task.goals[goal].objective, bounds).into());
    }

    /// Whether the goal is a `reward until` whose condition the controller may miss. Its alpha vectors then prove
    /// nothing.
    fn may_miss(&self, goal: usize, controller: &[Node]) -> bool {
        let (Measure::Until(reaching), Some(model)) = (self.task.goals[goal].measure, &self.model)
        else {
            return false;
        };
        target::may_miss(model, controller, &self.compiler.rewards[reaching.missed])
    }
}
