//! Checks proposed ranges, one statement at a time. A proposal that cannot be confirmed is replaced by
//! the full range, so the resulting table is sound even if the proposals are wrong.

use crate::base::stop::Stop;
use crate::calculus::verify::solver::{BRIEF, BeliefSolver, Found};
use crate::calculus::wp::calculus::Loop;
use crate::calculus::wp::infer::{ProposeRanges, RangeTable};
use crate::calculus::wp::range::{Range, Ranges, Reached, UNBOUNDED, includes, join};
use crate::calculus::wp::store::{Built, CalculusError, Form, Store, Term};
use crate::calculus::wp::support::TermInterval;
use crate::lang::core::{Comparison, Statement, StatementKind, VarId};

/// Ranges for the runs from the all-zero start. If `declared`, a run ends where it leaves a declared range.
pub fn checked_ranges(
    store: &mut Store<'_>,
    solver: &mut BeliefSolver,
    proposer: &mut dyn ProposeRanges,
    declared: bool,
) -> Built<RangeTable> {
    let program = store.program;
    let start: Ranges = program.variables.iter().map(|_| Range::between(0, 0)).collect();
    let table = RangeTable { start: start.clone(), declared, ..RangeTable::default() };
    let mut checker = RangeChecker { store, solver, proposer, table };
    let end = checker.block(&program.body, Some(start))?;
    Ok(RangeTable { end, ..checker.table })
}

/// Each visit of a statement overwrites its entry. The last round of a loop starts from ranges that
/// include those of all earlier rounds, so the last visit covers every run.
struct RangeChecker<'s, 'a> {
    store: &'s mut Store<'a>,
    solver: &'s mut BeliefSolver,
    proposer: &'s mut dyn ProposeRanges,
    table: RangeTable,
}

impl RangeChecker<'_, '_> {
    fn block(&mut self, block: &[Statement], mut reached: Reached) -> Built<Reached> {
        for statement in block {
            let Some(ranges) = reached else { break };
            self.store.spend(1 + ranges.len() / 8)?;
            self.table.before.insert(statement.id(), ranges.clone());
            reached = self.statement(statement, ranges)?;
        }
        Ok(reached)
    }

    fn statement(&mut self, statement: &Statement, ranges: Ranges) -> Built<Reached> {
        match &statement.kind {
            StatementKind::Diverge => Ok(None),
            StatementKind::If { cases, otherwise } => {
                let (mut after, mut open) = (None, Some(ranges));
                for (guard, body) in cases {
                    let Some(ranges) = open else { break };
                    let guard = self.store.guard(&guard.item)?;
                    let then = self.assume(guard, true, &ranges)?;
                    after = join(after, self.block(body, then)?);
                    open = self.assume(guard, false, &ranges)?;
                }
                Ok(join(after, self.block(otherwise, open)?))
            }
            StatementKind::Choose { options } => options.iter().try_fold(None, |after, option| {
                Ok(join(after, self.block(&option.1, Some(ranges.clone()))?))
            }),
            StatementKind::While { .. } => self.repeat(Loop::of(statement), ranges),
            _ => match statement.kind.target() {
                Some(target) => self.assign(statement, target, &ranges),
                None => Ok(Some(ranges)),
            },
        }
    }

    /// Whether no belief within the ranges satisfies `condition` and gives a chance to a state where `event` is 1.
    fn excluded(&mut self, condition: Term, event: Term, ranges: &Ranges) -> Built<bool> {
        let event = self.store.narrow(event, ranges)?;
        let possible = self.store.relate(Comparison::Gt, event, Term::ZERO)?;
        let both = self.store.form(Form::And, &[condition, possible])?;
        match self.solver.find(self.store, both, ranges, BRIEF) {
            // Z3 is missing.
            Err(Stop::Error(CalculusError::Refused(_))) => Ok(false),
            found => Ok(matches!(found?, Found::Nothing)),
        }
    }

    fn intervals(&mut self, range: &Range) -> Built<Vec<TermInterval>> {
        let intervals = range.intervals().iter().map(|&(low, high)| {
            let high = (high != UNBOUNDED).then(|| self.store.constant(high)).transpose()?;
            Ok(TermInterval { least: self.store.constant(low)?, greatest: high })
        });
        intervals.collect()
    }

    fn assign(&mut self, statement: &Statement, target: VarId, ranges: &Ranges) -> Built<Reached> {
        let proposed = self.proposer.assigned(self.store, statement, ranges)?;
        let intervals = self.intervals(&proposed)?;
        let mut leaves = self.store.may_leave(statement, &intervals)?;
        if self.table.declared {
            let fault = self.store.leaves_declared(statement)?;
            leaves = self.store.select(fault, Term::ZERO, leaves)?;
        }
        let confirmed = self.excluded(Term::ONE, leaves, ranges)?;
        let mut after = ranges.to_vec();
        after[target.index()] = if confirmed { proposed } else { Range::all() };
        Ok((!after[target.index()].is_empty()).then(|| after.into()))
    }

    /// The ranges where a guard has this truth value.
    fn assume(&mut self, guard: Term, holds: bool, ranges: &Ranges) -> Built<Reached> {
        let guard = if holds { guard } else { self.store.form(Form::Not, &[guard])? };
        let Some(proposed) = self.proposer.refined(self.store, guard, ranges)? else {
            return Ok((!self.excluded(guard, Term::ONE, ranges)?).then(|| ranges.clone()));
        };
        let mut refined = ranges.to_vec();
        for (index, (range, proposed)) in (0..).zip(refined.iter_mut().zip(&*proposed)) {
            if range != proposed && !proposed.is_empty() {
                let (value, intervals) =
                    (self.store.variable(VarId(index)), self.intervals(proposed)?);
                let outside = self.store.outside(value, value, &intervals)?;
                if self.excluded(guard, outside, ranges)? {
                    range.clone_from(proposed);
                }
            }
        }
        Ok(Some(refined.into()))
    }

    /// The proposed greatest number of tests of a bounded loop's guard, if it can be confirmed.
    fn tests(&mut self, of: Loop<'_>, entry: &Ranges) -> Built<Option<u64>> {
        let proposed = self.proposer.tests(self.store, of.statement, entry)?;
        let Some((bound, tests)) = of.bound.zip(proposed) else { return Ok(None) };
        let (bound, most) = (self.store.value(bound)?, self.store.constant(tests)?);
        // A `for` tests its guard once more than it has rounds.
        let above = self.store.compare(
            if of.is_for { Comparison::Ge } else { Comparison::Gt },
            bound,
            most,
        )?;
        Ok(self.excluded(Term::ONE, above, entry)?.then_some(tests))
    }

    /// Finds the ranges at a loop's head by following rounds, until one stays within those ranges or
    /// the loop has no tests left. Returns the ranges after the loop.
    fn repeat(&mut self, of: Loop<'_>, entry: Ranges) -> Built<Reached> {
        let (id, guard) = (of.statement.id(), self.store.guard(&of.guard.item)?);
        let tests = self.tests(of, &entry)?;
        let mut head = match tests {
            Some(_) => entry,
            None => {
                let proposed = self.proposer.closed(self.store, of, &entry)?;
                join(Some(entry), Some(proposed)).expect("the entry is reached")
            }
        };
        self.table.counted.remove(&id);
        for test in 1.. {
            let inside = self.assume(guard, true, &head)?;
            let Some(after) = self.block(of.body, inside)? else { break };
            if includes(&head, &after) {
                break;
            }
            if tests.is_some_and(|tests| test >= tests) {
                self.table.counted.insert(id);
                break;
            }
            let grown = head.iter().zip(&*after).map(|(head, after)| match tests {
                None if !head.includes(after) => Range::all(),
                _ => head.join(after),
            });
            head = grown.collect();
        }
        self.table.heads.insert(id, head.clone());
        self.assume(guard, false, &head)
    }
}
