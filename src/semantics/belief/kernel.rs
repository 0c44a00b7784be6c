//! Compiles an operation on given supports and known values to integer matrices.

use dashu_int::UBig;
use dashu_int::ops::BitTest;

use smallvec::SmallVec;

use super::matrix::{BigEntry, Matrix};
use super::rows::Rows;
use super::support::{Support, SupportId};
use super::tables::Tables;
use super::update::{Observe, Sample, Update};
use super::weights::product_work;
use crate::base::budget::Budget;
use crate::base::caps;
use crate::base::fuel::Fuel;
use crate::base::number::lcm;
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::VarId;
use crate::lang::core::faults::Fault;
use crate::semantics::flow::Edge;
use crate::semantics::flow::eval::{self, CertainWithin, Outcomes};

#[derive(Clone, Copy)]
pub(super) enum Operation<'a> {
    Update(&'a Update<'a>),
    /// Sums out the variables that die on the edge.
    Forget(&'a Edge),
    /// Builds no kernel but the [`Law`](super::law::Law) of the expressions with this number.
    Law(usize, Span),
}

impl Operation<'_> {
    /// Tells operations apart by the address of their part of the flow, which outlives every kernel.
    pub fn identity(self) -> u64 {
        let (address, kind) = match self {
            Self::Update(update) => (std::ptr::from_ref(update).addr(), 1),
            Self::Forget(edge) => (std::ptr::from_ref(edge).addr(), 2),
            Self::Law(subject, _) => (subject, 3),
        };
        (address as u64).rotate_left(2) ^ kind
    }
}

/// An operation as integer matrices, one for each possible observation. Their input is the Kronecker product of the
/// factors that the operation reads.
#[derive(Debug)]
pub(super) struct Kernel {
    /// The outcomes, in ascending order of the observed value.
    pub outcomes: Vec<Outcome>,
    /// The number of bits by which the kernel can lengthen the sum of its input: no column, summed over all outcomes,
    /// has more bits than this.
    pub growth: usize,
}

#[derive(Debug)]
pub(super) struct Outcome {
    pub seen: u64,
    /// The variables that have one value only after this outcome.
    pub certain: Vec<(VarId, u64)>,
    /// The support of the other variables, if there are any.
    pub support: Option<SupportId>,
    pub matrix: Matrix,
}

/// The valuation of the variables involved, as it runs through the joint values of the inputs.
pub(super) struct Cursor<'a> {
    inputs: &'a [&'a Support],
    variables: Vec<VarId>,
    values: Vec<u64>,
}

impl Cursor<'_> {
    pub fn get(&self, variable: VarId) -> u64 {
        self.variables.binary_search(&variable).map_or(0, |at| self.values[at])
    }

    fn set(&mut self, variable: VarId, value: u64) {
        let at =
            self.variables.binary_search(&variable).expect("it lists every variable that is set");
        self.values[at] = value;
    }

    pub fn seek(&mut self, mut column: usize) {
        for input in self.inputs.iter().rev() {
            let row = input.row(column % input.len());
            input
                .variables
                .iter()
                .zip(row)
                .for_each(|(&variable, &value)| self.set(variable, value));
            column /= input.len();
        }
    }
}

pub(super) struct KernelBuilder<'a> {
    pub tables: &'a Tables<'a>,
    pub budget: &'a Budget,
    pub operation: Operation<'a>,
    pub inputs: &'a [&'a Support],
    pub known: &'a [(VarId, u64)],
}

/// The entries of a kernel before they are sorted into outcomes.
struct Raw {
    /// The distinct results. Each is the observed value, followed by the values of the variables that stay live.
    rows: Rows,
    entries: Vec<BigEntry>,
    /// For each column, the sum of its weights.
    totals: Vec<UBig>,
}

impl<'a> KernelBuilder<'a> {
    /// The variables of the inputs, and those that are sampled.
    fn uncertain(&self) -> impl Iterator<Item = VarId> {
        let samples =
            if let Operation::Update(update) = self.operation { &update.samples[..] } else { &[] };
        let inputs = self.inputs.iter().flat_map(|input| input.variables.iter().copied());
        inputs.chain(samples.iter().map(|sample| sample.target))
    }

    /// A cursor over the joint values of the inputs, and their number.
    pub fn cursor(&self) -> Result<(Cursor<'a>, usize), Stop> {
        let columns =
            self.inputs.iter().try_fold(1_usize, |count, input| count.checked_mul(input.len()));
        let columns =
            columns.filter(|&count| count <= caps::SUPPORT).ok_or_else(|| self.too_large())?;
        let variables =
            sorted(self.uncertain().chain(self.known.iter().map(|&(variable, _)| variable)));
        let mut cursor =
            Cursor { inputs: self.inputs, values: vec![0; variables.len()], variables };
        self.known.iter().for_each(|&(variable, value)| cursor.set(variable, value));
        Ok((cursor, columns))
    }

    /// The kernel, which sums out the sorted variables `dead`.
    pub fn kernel(&self, dead: &[VarId]) -> Result<Kernel, Stop> {
        let (mut cursor, columns) = self.cursor()?;
        let kept =
            sorted(self.uncertain().filter(|variable| dead.binary_search(variable).is_err()));
        let mut raw =
            Raw { rows: Rows::new(kept.len() + 1), entries: Vec::new(), totals: Vec::new() };
        let (mut row, fuel) = (Vec::new(), &mut Fuel::unlimited(self.budget));
        for column in 0..columns {
            // An expression may be of any size, so even one column can take long.
            self.budget.check()?;
            cursor.seek(column);
            let total = self.column(&mut cursor, &mut |cursor, seen, weight| {
                fuel.charge(16 + weight.as_words().len().pow(2))?;
                row.clear();
                row.extend(
                    [seen].into_iter().chain(kept.iter().map(|&variable| cursor.get(variable))),
                );
                raw.entries.push(BigEntry {
                    row: raw.rows.insert(&row),
                    column: column as u32,
                    factor: weight,
                });
                if raw.rows.len() > caps::SUPPORT || raw.entries.len() > caps::KERNEL_ENTRIES {
                    return Err(self.too_large());
                }

                Ok(())
            })?;
            raw.totals.push(total);
        }
        self.assemble(raw, &kept, fuel)
    }

    /// Calls `emit` with the observed value and the weight of each successor of the cursor's valuation. Returns the
    /// sum of the weights.
    fn column(
        &self,
        cursor: &mut Cursor<'_>,
        emit: &mut impl FnMut(&Cursor<'_>, u64, UBig) -> Result<(), Stop>,
    ) -> Result<UBig, Stop> {
        let flow = self.tables.flow;
        let read = |cursor: &Cursor<'_>, Observe { target, value, span }: Observe<'_>| {
            let valuation = &|variable| cursor.get(variable);
            let seen = eval::value(value, valuation)
                .map_err(|fault| flow.fault(fault, span, value, valuation))?;
            target
                .map_or(Ok(()), |target| flow.check_range((target, seen), span, value, valuation))
                .map(|()| seen)
        };
        let Operation::Update(update) = self.operation else {
            return emit(cursor, 0, UBig::ONE).map(|()| UBig::ONE);
        };
        let seen =
            |cursor: &Cursor<'_>| update.observe.map_or(Ok(0), |observe| read(cursor, observe));
        let (earlier, last) = match update.samples[..] {
            [] => return emit(cursor, seen(cursor)?, UBig::ONE).map(|()| UBig::ONE),
            [last] => (None, last),
            [earlier, .., last] => (Some(earlier), last),
        };
        let saved: SmallVec<[_; 2]> = update
            .samples
            .iter()
            .map(|sample| (sample.target, cursor.get(sample.target)))
            .collect();
        // The last sample's outcomes after each outcome of the earlier one.
        let mut draws = SmallVec::<[_; 3]>::new();
        let mut total = UBig::ONE;
        if let Some(earlier) = earlier {
            let outcomes = self.draw(earlier, cursor)?;
            total = outcomes.total;
            for (value, weight) in outcomes.values {
                cursor.set(earlier.target, value);
                draws.push((Some((earlier.target, value)), weight, self.draw(last, cursor)?));
            }
        } else {
            draws.push((None, UBig::ONE, self.draw(last, cursor)?));
        }
        let common = draws.iter().try_fold(UBig::ONE, |common, (.., outcomes)| {
            lcm(common, &outcomes.total, self.budget)
        })?;
        for (drawn, weight, outcomes) in draws {
            drawn.into_iter().for_each(|(variable, value)| cursor.set(variable, value));
            let scale = &common / outcomes.total * weight;
            for (value, weight) in outcomes.values {
                cursor.set(last.target, value);
                emit(cursor, seen(cursor)?, weight * &scale)?;
            }
        }
        saved.into_iter().for_each(|(variable, value)| cursor.set(variable, value));
        Ok(total * common)
    }

    fn draw(
        &self,
        Sample { target, distribution, span }: Sample<'_>,
        cursor: &Cursor<'_>,
    ) -> Result<Outcomes, Stop> {
        let (flow, valuation) = (self.tables.flow, &|variable| cursor.get(variable));
        let outcomes = eval::outcomes_in(distribution, &mut CertainWithin(valuation, self.budget))
            .map_err(|failure| {
                Stop::of(failure, |fault| flow.fault(fault, span, distribution, valuation).into())
            })?;
        for (value, _) in outcomes.values.first().into_iter().chain(outcomes.values.last()) {
            flow.check_range((target, *value), span, distribution, valuation)?;
        }
        Ok(outcomes)
    }

    fn assemble(
        &self,
        Raw { rows, entries, mut totals }: Raw,
        kept: &[VarId],
        fuel: &mut Fuel,
    ) -> Result<Kernel, Stop> {
        let common = totals.iter().try_fold(UBig::ONE, |common, total| {
            // If the columns have different sums, their least common multiple can be very long, and so can every
            // entry.
            if common.as_words().len() > 2 {
                self.budget.reserve((size_of_val(common.as_words()) * entries.len()) as u64)?;
            }
            lcm(common, total, self.budget)
        })?;
        for total in &mut totals {
            fuel.charge(product_work(&common, total))?;
            *total = &common / &*total;
        }
        let (order, places) = rows.sorted(self.budget)?;
        let (mut outcomes, mut starts) = (Vec::with_capacity(1), Vec::new());
        for same in order.chunk_by(|&a, &b| rows.get(a)[0] == rows.get(b)[0]) {
            fuel.charge(32 + same.len())?;
            starts.push(places[same[0] as usize]);
            outcomes.push(self.outcome(&rows, same, kept, totals.len()));
        }
        for BigEntry { row, column, factor: weight } in entries {
            fuel.charge(product_work(&weight, &totals[column as usize]))?;
            let place = places[row as usize];
            let at = starts.partition_point(|&start| start <= place) - 1;
            outcomes[at].matrix.add(place - starts[at], column, weight * &totals[column as usize]);
        }
        for outcome in &mut outcomes {
            fuel.charge(outcome.matrix.size())?;
            outcome.matrix.finish();
        }
        Ok(Kernel { outcomes, growth: common.bit_len() })
    }

    /// The outcome with these rows, still without entries.
    fn outcome(&self, rows: &Rows, same: &[u32], kept: &[VarId], columns: usize) -> Outcome {
        let first = rows.get(same[0]);
        let (fixed, varying): (Vec<_>, Vec<_>) = (1..first.len())
            .partition(|&at| same.iter().all(|&row| rows.get(row)[at] == first[at]));
        let support = (!varying.is_empty()).then(|| {
            let cells =
                same.iter().flat_map(|&row| varying.iter().map(move |&at| rows.get(row)[at]));
            self.tables.intern(Support::new(
                varying.iter().map(|&at| kept[at - 1]).collect(),
                cells.collect(),
            ))
        });
        let certain = fixed.into_iter().map(|at| (kept[at - 1], first[at])).collect();
        Outcome { seen: first[0], certain, support, matrix: Matrix::new(same.len(), columns) }
    }

    fn too_large(&self) -> Stop {
        let span = match self.operation {
            Operation::Update(update) => update
                .samples
                .last()
                .map(|sample| sample.span)
                .or(update.observe.map(|observe| observe.span)),
            Operation::Law(_, span) => Some(span),
            Operation::Forget(_) => None,
        };
        Fault::TooManyJointValues.at(span.unwrap_or_default(), &[]).into()
    }
}

fn sorted(variables: impl Iterator<Item = VarId>) -> Vec<VarId> {
    let mut variables: Vec<_> = variables.collect();
    variables.sort_unstable();
    variables.dedup();
    variables
}
