//! Tabulates a step or an `Ex` over all rows of its group, once for each value of the observable variables that it reads.

use std::collections::BTreeMap;
use std::sync::Arc;

use dashu_int::UBig;
use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::DenseBelief;
use super::matrix::{Entry, Matrix, padded};
use super::memo::{Memo, Results};
use super::plan::{Access, Group, Plan, Step};
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::lang::core::{Statement, StatementKind};
use crate::simulate::eval::{RunError, Scope, words};
use crate::simulate::lookup::Lookup;
use crate::simulate::runtime::Runtime;

/// The most ways through the samples of a step, over all rows.
const PATHS: usize = 1 << 21;

/// An index that is beyond the end of any table.
const UNKNOWN: u32 = u32::MAX;

/// All that is cached from run to run. Equal matrices have one index, and so have equal columns.
#[derive(Default)]
pub(in crate::simulate) struct Tables {
    /// For each step, its index into `effects`.
    pub(super) steps: Vec<Lookup<u32>>,
    /// One for each step.
    pub shortcuts: Vec<Shortcut>,
    pub(super) effects: Vec<Effect>,
    pub(super) matrices: Vec<Matrix>,
    matrix_indices: HashMap<(usize, Arc<[Entry]>), u32>,
    /// For each `Ex`, its index into `columns`.
    pub(super) operands: Vec<Lookup<u32>>,
    /// One for each `Ex`.
    pub(super) fixed_columns: Vec<FixedColumn>,
    pub(super) columns: Vec<Column>,
    column_indices: HashMap<Vec<Option<u64>>, u32>,
    pub(super) memo: Memo,
    pub bytes: usize,
}

/// What a step does, if it depends on no variable, has no fault, and either multiplies or resets its factor.
#[derive(Clone, Copy)]
pub(in crate::simulate) struct Shortcut {
    pub group: u32,
    /// The index of the matrix for each of the least values that can be seen, or [`UNKNOWN`].
    pub matrices: [u32; 6],
    /// Whether the step observes nothing, and only sets its whole group to 0.
    pub resets: bool,
}

/// Where to find the column of an `Ex`, if it depends on no variable and has no fault.
#[derive(Clone, Copy)]
pub(super) struct FixedColumn {
    pub group: u32,
    /// The index of the column, or [`UNKNOWN`].
    pub column: u32,
}

/// What a step does to the belief.
pub(super) struct Effect {
    /// One for each value that can be seen, in ascending order. Without an observation, the value is 0.
    pub cases: Vec<Case>,
    /// The rows from which the step has a fault. That is an error only if the belief gives one of them a chance.
    pub faulty: Vec<usize>,
    /// Whether the step only sets its whole group to 0.
    pub resets: bool,
}

pub(super) struct Case {
    pub seen: u64,
    pub matrix: u32,
}

/// The value inside an `Ex`, in each row.
pub(super) struct Column {
    pub values: Vec<u64>,
    pub doubles: Vec<f64>,
    /// The rows in which the value has a fault.
    pub faulty: Vec<usize>,
    pub enclosures: Results<Bounds>,
}

/// One way through a step.
struct Path {
    seen: u64,
    to: usize,
    chance: RBig,
}

impl Effect {
    /// The index of the matrix for a value that is seen.
    pub fn matrix(&self, seen: u64) -> Option<u32> {
        let case = self.cases.get(seen as usize).filter(|it| it.seen == seen);
        let search =
            || Some(&self.cases[self.cases.binary_search_by_key(&seen, |it| it.seen).ok()?]);
        Some(case.or_else(search)?.matrix)
    }
}

/// The tables of an `Ex` that has a [`FixedColumn`].
#[derive(Clone, Copy)]
pub(in crate::simulate) struct Reader<'t> {
    pub(super) fixed: FixedColumn,
    pub(super) column: &'t Column,
    pub(super) enclosures: &'t [Option<Bounds>],
}

impl Tables {
    #[inline(always)]
    pub fn reader(&self, number: usize) -> Option<Reader<'_>> {
        let fixed = self.fixed_columns[number];
        let column = self.columns.get(fixed.column as usize)?;
        Some(Reader { fixed, column, enclosures: &column.enclosures })
    }

    pub fn new(plan: &Plan<'_>) -> Self {
        let (steps, operands) =
            (Lookup::several(plan.steps.len()), Lookup::several(plan.operands.len()));
        let shortcut = |it: &Step<'_>| Shortcut {
            group: it.access.group as u32,
            matrices: [UNKNOWN; _],
            resets: false,
        };
        let fixed = |it: &Access| FixedColumn { group: it.group as u32, column: UNKNOWN };
        let (shortcuts, fixed_columns) =
            (plan.steps.iter().map(shortcut).collect(), plan.operands.iter().map(fixed).collect());
        Self { steps, shortcuts, operands, fixed_columns, ..Self::default() }
    }

    fn intern(&mut self, rows: usize, entries: Arc<[Entry]>) -> u32 {
        *self.matrix_indices.entry((rows, entries.clone())).or_insert_with(|| {
            let size = |it: &Entry| 128 + 16 * words(it.chance.denominator());
            self.bytes += 500 + 8 * rows + entries.iter().map(size).sum::<usize>();
            self.matrices.push(Matrix::new(rows, entries));
            self.matrices.len() as u32 - 1
        })
    }
}

impl Runtime<'_> {
    /// Calls `work` in each of some rows, and gives `None` where it has a fault. The true state is kept.
    fn in_rows<T>(
        &mut self,
        group: &Group,
        rows: &[usize],
        mut work: impl FnMut(&mut Self) -> Result<T, Stop<RunError>>,
    ) -> Result<Vec<Option<T>>, Stop<RunError>> {
        let truth = self.belief.state.clone();
        let results = rows.iter().map(|&row| {
            self.fuel.charge(4)?;
            if self.fuel.spent() > self.dense.allowance {
                return Err(Stop::Error(RunError::NotDense));
            }
            group.load(row, &mut self.belief.state);
            match work(self) {
                Ok(result) => Ok(Some(result)),
                Err(stop @ (Stop::Limit(_) | Stop::Error(RunError::NotDense))) => Err(stop),
                Err(Stop::Error(_)) => Ok(None),
            }
        });
        let results = results.collect();
        self.belief.state = truth;
        results
    }

    #[cold]
    pub(super) fn tabulate_step(
        &mut self,
        plan: &Plan<'_>,
        number: usize,
    ) -> Result<u32, Stop<RunError>> {
        let step = &plan.steps[number];
        let (group, mut left) = (&plan.groups[step.access.group], PATHS);
        let rows: Vec<_> = match step.is_initial {
            _ if step.forgets => vec![0],
            true => self.dense.factor(step.access.group).support().collect(),
            false => (0..group.rows).collect(),
        };
        let paths = self.in_rows(group, &rows, |runtime| {
            let mut paths = Vec::new();
            runtime.follow(&step.statements, group, RBig::ONE, &mut |path| {
                left = left.checked_sub(1).ok_or(Stop::Error(RunError::NotDense))?;
                paths.push(path);
                Ok(())
            })?;
            Ok(paths)
        })?;
        let (mut by_seen, mut faulty) = (BTreeMap::<u64, Vec<Entry>>::new(), Vec::new());
        for (&from, paths) in rows.iter().zip(paths) {
            faulty.extend(paths.is_none().then_some(from));
            let mut paths = paths.unwrap_or_default();
            paths.sort_by_key(|it| it.to);
            for Path { seen, to, chance } in paths {
                self.fuel.charge(16)?;
                let entries = by_seen.entry(seen).or_default();
                match entries.last_mut() {
                    Some(last) if (last.from, last.to) == (from, to) => last.chance += chance,
                    _ => entries.push(Entry { from, to, chance }),
                }
            }
        }
        if by_seen.len() * group.rows > 8 * PATHS {
            return Err(Stop::Error(RunError::NotDense));
        }
        let stays = [Entry { from: 0, to: 0, chance: RBig::ONE }];
        let resets = step.forgets && by_seen.values().all(|it| it[..] == stays);
        let DenseBelief { tables, widest, .. } = &mut self.dense;
        let cases = by_seen
            .into_iter()
            .map(|(seen, it)| Case { seen, matrix: tables.intern(group.rows, it.into()) });
        let effect = Effect { cases: cases.collect(), faulty, resets };
        tables.bytes += 200 + 16 * (effect.cases.len() + effect.faulty.len());
        // A shortcut would not measure the support.
        if widest.is_none() && step.access.selector.is_constant() && effect.faulty.is_empty() {
            let shortcut = &mut tables.shortcuts[number];
            shortcut.resets = resets
                && step.statements.iter().all(|it| matches!(it.kind, StatementKind::Sample { .. }));
            for (seen, matrix) in (0..).zip(&mut shortcut.matrices).filter(|_| !step.forgets) {
                *matrix = effect.matrix(seen).unwrap_or(UNKNOWN);
            }
        }
        tables.effects.push(effect);
        let index = tables.effects.len() as u32 - 1;
        tables.steps[number].insert(&step.access.selector, &self.belief.state, index);
        Ok(index)
    }

    /// Visits each way through some statements from the current state, which has this chance.
    fn follow(
        &mut self,
        statements: &[&Statement],
        group: &Group,
        chance: RBig,
        visit: &mut dyn FnMut(Path) -> Result<(), Stop<RunError>>,
    ) -> Result<(), Stop<RunError>> {
        self.fuel.charge(32 + words(chance.denominator()).pow(2))?;
        let seen = match statements.first().map(|it| &it.kind) {
            Some(StatementKind::Sample { target, distribution }) => {
                let weighted = self.state_scope().distribution(distribution)?;
                let total: UBig = weighted.iter().map(|(_, weight)| weight).sum();
                let before = self.belief.state[target.index()];
                for (value, weight) in weighted {
                    self.check_range(*target, value)?;
                    self.belief.state[target.index()] = value;
                    let chance = &chance * RBig::from_parts(weight.into(), total.clone());
                    self.follow(&statements[1..], group, chance, visit)?;
                }
                self.belief.state[target.index()] = before;
                return Ok(());
            }
            Some(StatementKind::Observe { value, .. } | StatementKind::Condition(value)) => {
                self.value(value)?
            }
            _ => 0,
        };
        visit(Path { seen, to: group.row_of(&self.belief.state), chance })
    }

    #[cold]
    pub(super) fn tabulate_operand(
        &mut self,
        plan: &Plan<'_>,
        number: usize,
    ) -> Result<u32, Stop<RunError>> {
        let (access, value) = (&plan.operands[number], self.code.expectations[number].value);
        let group = &plan.groups[access.group];
        let found = self.in_rows(group, &Vec::from_iter(0..group.rows), |it| it.value(value))?;
        let Tables { operands, fixed_columns, columns, column_indices, bytes, .. } =
            &mut self.dense.tables;
        *bytes += 100;
        let index = *column_indices.entry(found).or_insert_with_key(|found| {
            let mut values: Vec<_> = found.iter().map(|it| it.unwrap_or(0)).collect();
            values.resize(padded(group.rows), 0);
            let doubles = values.iter().map(|&it| it as f64).collect();
            let faulty = (0..group.rows).filter(|&row| found[row].is_none()).collect();
            *bytes += 200 + 32 * values.len();
            columns.push(Column { values, doubles, faulty, enclosures: Results::new() });
            columns.len() as u32 - 1
        });
        if access.selector.is_constant() && columns[index as usize].faulty.is_empty() {
            fixed_columns[number].column = index;
        }
        operands[number].insert(&access.selector, &self.belief.state, index);
        Ok(index)
    }
}
