//! What is kept of an engine that a limit has stopped while others go on, or whose round was cancelled.

use super::Analysis;
use crate::base::budget::{Budget, GRACE, Limit};
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::engines::interface::{Enclosure, EngineError, Goal, Outlook, Solver, Turn};
use crate::engines::policy::Policy;
use crate::mdp::solve::Objective;

/// The last reports of an engine. Its bounds stay in the answers, so what explains and attains them stays too.
pub(super) struct Remains {
    enclosures: Vec<Enclosure>,
    size: usize,
    work: u64,
    outlook: Outlook,
    taken: Vec<Goal>,
    is_closed: bool,
    cut_off: Option<f64>,
    obstacle: Option<String>,
    notes: Vec<String>,
    policy: Option<Policy>,
}

impl Remains {
    /// The reports that take no time to make.
    pub fn new(solver: &dyn Solver, goals: &[Goal]) -> Self {
        Self {
            enclosures: solver.enclosures().to_vec(),
            size: solver.size(),
            work: solver.work(),
            outlook: solver.outlook(),
            taken: goals.iter().copied().filter(|&it| solver.takes(it)).collect(),
            is_closed: solver.is_closed(),
            cut_off: None,
            obstacle: None,
            notes: solver.notes(true),
            policy: None,
        }
    }
}

impl Solver for Remains {
    fn round(&mut self, _: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        Err(Limit::Memory.into())
    }

    fn enclosures(&self) -> &[Enclosure] {
        &self.enclosures
    }

    fn size(&self) -> usize {
        self.size
    }

    fn work(&self) -> u64 {
        self.work
    }

    fn outlook(&self) -> Outlook {
        self.outlook
    }

    fn takes(&self, goal: Goal) -> bool {
        self.taken.contains(&goal)
    }

    fn is_closed(&self) -> bool {
        self.is_closed
    }

    fn cut_off(&self, _: &Budget) -> Option<f64> {
        self.cut_off
    }

    fn obstacle(&self) -> Option<String> {
        self.obstacle.clone()
    }

    fn notes(&self, _: bool) -> Vec<String> {
        self.notes.clone()
    }

    fn policy(&mut self, _: Bounds, _: &Budget) -> Option<Policy> {
        self.policy.take()
    }
}

impl Analysis<'_> {
    /// Replaces an engine by its [`Remains`], which frees its memory.
    pub(super) fn drop_engine(&mut self, index: usize, budget: &Budget) {
        let (is_source, goal) = (self.is_source(&self.entrants[index]), self.task.goals[0]);
        let (entrant, budget) = (&mut self.entrants[index], &budget.at_least(GRACE));
        // An engine may trade a part of the gap for a smaller policy. The other engines may yet
        // close the gap, so this one is told that there is none.
        let inner = goal.objective.unwrap_or(Objective::Max).inner(self.known[0].bounds);
        let wants_policy = self.for_policy && entrant.can_bound(goal);
        let solver = &mut entrant.solver;
        *solver = Box::new(Remains {
            policy: wants_policy.then(|| solver.policy(Bounds::point(inner), budget)).flatten(),
            cut_off: is_source.then(|| solver.cut_off(budget)).flatten(),
            obstacle: solver.obstacle(),
            ..Remains::new(&**solver, &self.task.goals)
        });
    }
}
