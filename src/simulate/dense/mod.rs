//! A belief as one vector for each group of variables, over all their joint values.
//!
//! The groups are fixed by the program's text, so the matrix of a step serves every belief, whatever its support. This
//! is far faster than the sparse belief of [`belief`](super::belief), but needs small ranges. It reports no fault itself:
//! it stops with [`RunError::NotDense`], and leaves the program to the sparse belief.

mod factor;
mod factors;
mod matrix;
mod memo;
mod plan;
mod tables;

use dashu_int::UBig;
use dashu_ratio::Relaxed;

use super::code::Operand;
use super::eval::{RunError, words};
use super::runtime::Runtime;
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use factor::Factor;
pub(super) use factors::Factors;
pub(super) use plan::{Draft, Plan, prepared};
pub(super) use tables::{Reader, Tables};

/// The most joint values of several groups over which a post is averaged.
const JOINT_ROWS: usize = 256;

pub(super) struct DenseBelief {
    pub factors: Factors,
    pub tables: Tables,
    /// No further table is built once this much fuel is spent.
    pub allowance: u64,
    /// The most rows that a factor has given a chance, if that is asked for.
    pub widest: Option<usize>,
}

impl DenseBelief {
    pub fn new(factors: Factors, tables: Tables) -> Self {
        Self { factors, tables, allowance: u64::MAX, widest: None }
    }

    /// The belief at the start of a run, with empty tables. Its roots in the memo depend only on the plan.
    pub fn initial(plan: Option<&Plan<'_>>) -> Self {
        let mut tables = plan.map(Tables::new).unwrap_or_default();
        Self::new(Factors::new(plan, Some(&mut tables.memo)), tables)
    }

    #[inline(always)]
    fn factor(&self, group: usize) -> &Factor {
        self.factors.get(&self.tables.memo, group)
    }
}

impl<'a> Runtime<'a> {
    #[inline(always)]
    fn plan(&self) -> &'a Plan<'a> {
        self.code.plan.as_ref().expect("only code with a plan has a dense belief")
    }

    #[inline(always)]
    fn effect(&mut self, step: usize) -> Result<usize, Stop<RunError>> {
        let (plan, steps) = (self.plan(), &self.dense.tables.steps);
        let cached =
            steps[step].get(&plan.steps[step].access.selector, &self.belief.state).copied();
        Ok(cached.map_or_else(|| self.tabulate_step(plan, step), Ok)? as usize)
    }

    /// The values that a step can show from some row.
    pub fn outcomes_of(&mut self, step: usize) -> Result<Vec<u64>, Stop<RunError>> {
        let effect = self.effect(step)?;
        Ok(self.dense.tables.effects[effect].cases.iter().map(|it| it.seen).collect())
    }

    /// Applies a step in which the true state has shown `seen`.
    #[inline(always)]
    pub fn filter(&mut self, step: usize, seen: u64) -> Result<(), Stop<RunError>> {
        self.argmax = None;
        let DenseBelief { factors, tables, .. } = &mut self.dense;
        match factors.take(&tables.shortcuts[step], tables, seen) {
            Some(0) => Ok(()),
            Some(work) => Ok(self.fuel.charge(work)?),
            None => self.filter_in_general(step, seen),
        }
    }

    #[cold]
    #[inline(never)]
    fn filter_in_general(&mut self, number: usize, seen: u64) -> Result<(), Stop<RunError>> {
        let (effect, step) = (self.effect(number)?, &self.plan().steps[number]);
        let (dense, group) = (&mut self.dense, step.access.group);
        if step.forgets {
            dense.factors.reset(group);
        }
        let effect = &dense.tables.effects[effect];
        let index = effect.matrix(seen).filter(|_| !dense.factor(group).allows_any(&effect.faulty));
        let index = index.ok_or(Stop::Error(RunError::NotDense))?;
        if !effect.resets {
            dense.factors.apply(&mut dense.tables, group, index);
        }
        dense.widest = dense.widest.map(|it| dense.factor(group).support().count().max(it));
        Ok(self.fuel.charge(dense.tables.matrices[index as usize].work)?)
    }

    /// Like [`Self::filter`], for a value that comes from outside, and so may have no chance in the belief.
    pub fn impose(&mut self, step: usize, seen: u64) -> Result<(), Stop<RunError>> {
        self.filter(step, seen)?;
        let factor = self.dense.factor(self.plan().steps[step].access.group);
        factor.support().next().map(drop).ok_or(Stop::Error(RunError::NotDense))
    }

    /// The indices of the column and of the group of an `Ex`.
    #[inline(always)]
    fn column(&mut self, number: usize) -> Result<(usize, usize), Stop<RunError>> {
        let (plan, operands) = (self.plan(), &self.dense.tables.operands);
        let access = &plan.operands[number];
        let cached = operands[number].get(&access.selector, &self.belief.state).copied();
        let column = cached.map_or_else(|| self.tabulate_operand(plan, number), Ok)?;
        Ok((column as usize, access.group))
    }

    pub fn enclose_dense(&mut self, number: usize) -> Result<Bounds, Stop<RunError>> {
        let (column, group) = self.column(number)?;
        self.dense
            .factors
            .enclose(&mut self.dense.tables, group, column)
            .ok_or(Stop::Error(RunError::NotDense))
    }

    pub fn expect_dense(&mut self, number: usize) -> Result<Relaxed, Stop<RunError>> {
        self.enclose_dense(number)?;
        let (column, group) = self.column(number)?;
        let DenseBelief { factors, tables: Tables { columns, matrices, memo, .. }, .. } =
            &mut self.dense;
        let (values, factor) = (&columns[column].values, factors.get(memo, group));
        let first = factor.support().next().map_or(0, |row| values[row]);
        if factor.support().all(|row| values[row] == first) {
            return Ok(first.into());
        }
        let weights = factors.own(memo, group).exact(matrices, &mut self.fuel)?;
        let total: UBig = weights.iter().sum();
        self.fuel.charge(weights.len() * words(&total))?;
        let sum: UBig = weights.iter().zip(values).map(|(weight, &value)| weight * value).sum();
        Ok(Relaxed::from_parts(sum.into(), total))
    }

    /// The mean of an `Ex` over the product of its groups, or its value in the true state if that product is large.
    /// Both have the same mean over the runs, but the first varies less.
    pub fn joint_mean(&mut self, number: usize) -> Result<f64, Stop<RunError>> {
        let Operand { value, reads, .. } = &self.code.expectations[number];
        let groups = self.plan().groups.iter().zip(0..);
        let groups =
            groups.filter(|(group, _)| group.axes.iter().any(|it| reads.contains(&it.variable)));
        let groups =
            Vec::from_iter(groups.map(|(group, at)| (group, self.dense.factor(at).chances())));
        let size = groups.iter().fold(1, |size: usize, (_, rows)| size.saturating_mul(rows.len()));
        if size > JOINT_ROWS {
            return Ok(self.value(value)? as f64);
        }
        let (truth, mut mean) = (self.belief.state.clone(), 0.0);
        for joint in 0..size {
            let (mut rest, mut chance) = (joint, 1.0);
            for (group, rows) in &groups {
                let (row, own) = rows[rest % rows.len()];
                group.load(row, &mut self.belief.state);
                (rest, chance) = (rest / rows.len(), chance * own);
            }
            mean += chance * self.value(value)? as f64;
        }
        self.belief.state = truth;
        Ok(mean)
    }

    /// Whether two `Ex` take the same values of factors with the same history, as those of identical parts do.
    pub fn are_twins(&mut self, left: usize, right: usize) -> Result<bool, Stop<RunError>> {
        let ((column, left), (other, right)) = (self.column(left)?, self.column(right)?);
        let (left, right) = (self.dense.factor(left), self.dense.factor(right));
        Ok(column == other && (std::ptr::eq(left, right) || left.has_history_of(right)))
    }
}
