//! Evaluates quantities and guards in a belief. Where it can, it uses the independence of factors to avoid building
//! their product.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use dashu_int::UBig;
use dashu_ratio::Relaxed;
use smallvec::SmallVec;

use super::kernel::Operation;
use super::law::{self, FactorPair, Law, Reading};
use super::weights::{Weights, product_work};
use super::working::{Slot, WorkingBelief};
use super::workspace::{LastArgMax, LastProduct, WorkingFactor, Workspace};
use crate::base::budget::{Budget, Limit};
use crate::base::caps;
use crate::base::number::{Rational, lowest_terms};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::faults::Fault;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Guard, Quantity, Value, VarId};
use crate::semantics::flow::eval::{self, EvalError, Scope};

/// The factors that a value reads are always multiplied out if their product has at most this many joint values.
const JOINED: usize = 256;
/// Up to three factors are multiplied out if their product has at most this many joint values. Sums and Boolean
/// combinations are excepted, since their operands can be evaluated apart.
const JOINED_FEW: usize = 1 << 16;

/// Weights by value.
type Histogram = BTreeMap<u64, UBig>;

/// The [`Scope`] of a working belief. Errors are reported at `span`.
pub(super) struct BeliefScope<'w, 'a> {
    pub workspace: &'w mut Workspace<'a>,
    pub belief: &'w WorkingBelief,
    span: Span,
}

/// A [`Law`], together with the factors of a belief that give its joint values their weights.
pub(super) struct Joined<'a> {
    pub law: &'a Law,
    pub wanted: Option<&'a [u64]>,
    pub factors: FactorPair<u32>,
}

impl<'a> Workspace<'a> {
    pub fn holds(
        &mut self,
        guard: &'a Guard,
        span: Span,
        belief: &WorkingBelief,
    ) -> Result<bool, Stop> {
        let mut reader = BeliefScope { workspace: self, belief, span };
        eval::guard(guard, &mut reader).map_err(|failure| reader.explain(failure, guard))
    }

    /// The numerator and denominator of a post or a reward. `negative` is the fault if it is below 0.
    pub fn amount(
        &mut self,
        (quantity, span): (&'a Quantity, Span),
        belief: &WorkingBelief,
        negative: fn(Box<Rational>) -> Fault,
    ) -> Result<(UBig, UBig), Stop> {
        let mut reader = BeliefScope { workspace: self, belief, span };
        let amount = eval::quantity(quantity, &mut reader)
            .and_then(|amount| Ok(eval::non_negative(amount, negative)?));
        amount.map_err(|failure| reader.explain(failure, quantity))
    }
}

impl<'a> Scope<'a> for BeliefScope<'_, 'a> {
    type Error = Stop<EvalError>;

    fn variable(&self, variable: VarId) -> u64 {
        self.belief.value(variable)
    }

    fn expectation(&mut self, value: &'a Value) -> Result<Relaxed, Stop<EvalError>> {
        Ok(self.expect(value)?)
    }

    fn within<T>(
        &self,
        work: impl FnOnce(&Budget) -> Result<T, Limit>,
    ) -> Result<T, Stop<EvalError>> {
        Ok(work(self.workspace.fuel.budget)?)
    }

    fn quick_order(
        &mut self,
        left: &'a Quantity,
        right: &'a Quantity,
    ) -> Result<Option<Ordering>, Stop<EvalError>> {
        self.clear_order(left, right)
    }

    /// An assignment of an `argmax` is a binary search that reads it many times, so the result is kept.
    fn argmax(&mut self, items: &'a [Quantity]) -> Result<u64, Stop<EvalError>> {
        let address = items.as_ptr().addr();
        let last = self.workspace.scratch.argmax.as_ref();
        if let Some(last) =
            last.filter(|last| last.address == address && last.belief == *self.belief)
        {
            return Ok(last.best);
        }
        let best = match self.contenders(items)?[..] {
            [only] => only as u64,
            ref several => eval::argmax_among(items, several.iter().copied(), self)?,
        };
        self.workspace.scratch.argmax =
            Some(LastArgMax { address, belief: self.belief.clone(), best });
        Ok(best)
    }
}

impl<'a> BeliefScope<'_, 'a> {
    fn explain(&mut self, failure: Stop<EvalError>, part: &dyn Reads) -> Stop {
        Stop::of(failure, |fault| {
            let (flow, reads) = (self.workspace.tables.flow, part.reads());
            let snapshot = match self.workspace.snapshot(self.belief) {
                Ok(belief) => belief,
                Err(limit) => return limit.into(),
            };
            let known =
                reads.iter().filter(|&&read| matches!(self.belief.slot(read), Slot::Known(_)));
            let factors = snapshot
                .factors
                .iter()
                .filter(|factor| factor.variables.iter().any(|each| reads.contains(each)));
            let involved = known
                .map(|&read| flow.show(read, snapshot.value(read)))
                .chain(factors.map(|factor| factor.describe(flow, 6)));
            fault.at(self.span, &involved.collect::<Vec<_>>()).into()
        })
    }

    /// The factors that a value reads, sorted.
    fn parts(&self, reads: &[VarId]) -> SmallVec<[u32; 4]> {
        let uncertain = reads.iter().filter_map(|&read| match self.belief.slot(read) {
            Slot::Uncertain(part) => Some(part),
            Slot::Known(_) => None,
        });
        let mut parts: SmallVec<_> = uncertain.collect();
        parts.sort_unstable();
        parts.dedup();
        parts
    }

    fn reading(&mut self, value: &'a Value) -> Result<&'a Reading, Stop> {
        let (tables, key) =
            (self.workspace.tables, (std::ptr::from_ref(value).addr() as u64).rotate_left(2));
        tables.readings.get(&[key], &mut self.workspace.scratch.index, || {
            let (expressions, wanted) = law::subject(value);
            let subject = tables.intern_subject(expressions.into_iter().cloned().collect());
            Ok((Reading { subject, reads: value.reads(), wanted }, 0))
        })
    }

    /// The law of a value over the product of the factors that it reads. Gives `None` if it reads no factor, or if the
    /// product is too large and `must` is not set.
    pub(super) fn joined(
        &mut self,
        value: &'a Value,
        must: bool,
    ) -> Result<Option<Joined<'a>>, Stop> {
        let (Reading { subject, reads, wanted }, span) = (self.reading(value)?, self.span);
        let (parts, workspace) = (self.parts(reads), &mut *self.workspace);
        workspace.fuel.charge(16)?;
        let size = |&part: &u32| {
            workspace.tables.support(workspace.scratch.factors[part as usize].support).len()
        };
        let size = parts.iter().map(size).fold(1, usize::saturating_mul);
        let separable = wanted.is_none()
            && (is_sum(value) || matches!(value, Value::All(_) | Value::Any(_) | Value::Not(_)));
        let most = if parts.len() <= 3 && !separable { JOINED_FEW } else { JOINED };
        if parts.is_empty() || !must && parts.len() > 1 && size > most {
            return Ok(None);
        }
        let (laws, operation) = (&workspace.tables.laws, Operation::Law(*subject, span));
        let (law, mut inputs) =
            workspace.compile(laws, operation, reads, self.belief, |builder| {
                Law::new(builder, value, span)
            })?;
        workspace.fuel.charge(if wanted.is_some() { 0 } else { size / 4 })?;
        let last = inputs.pop().expect("it reads a factor");
        let others = match (&inputs[..], &workspace.scratch.product) {
            ([] | [_], _) => inputs.first().copied(),
            (_, Some(product)) if product.inputs == inputs => Some(product.factor),
            _ => {
                // This product is part of no belief, and only its weights are read. So any support will do.
                let (weights, scratch) =
                    (workspace.join(&inputs, 0)?.weights, &mut *workspace.scratch);
                scratch.factors.push(WorkingFactor::new(
                    scratch.factors[last as usize].support,
                    weights,
                    0,
                ));
                let factor = scratch.factors.len() as u32 - 1;
                scratch.product = Some(LastProduct { inputs, factor });
                Some(factor)
            }
        };
        Ok(Some(Joined {
            law,
            wanted: wanted.as_deref(),
            factors: FactorPair { major: others, minor: last },
        }))
    }

    /// The weights of the factors of a law, and the sum of their product.
    fn weights(&mut self, factors: FactorPair<u32>) -> (FactorPair<Weights>, UBig) {
        let major = factors.major.map(|it| self.workspace.load(it));
        let (minor, arena) = (self.workspace.load(factors.minor), &self.workspace.scratch.arena);
        let total = major.iter().fold(arena.total(minor), |total, &it| total * arena.total(it));
        (FactorPair { major, minor }, total)
    }

    fn expect(&mut self, value: &'a Value) -> Result<Relaxed, Stop> {
        if let Some(Joined { law, wanted, factors }) = self.joined(value, false)? {
            let ((weights, total), Workspace { scratch, fuel, .. }) =
                (self.weights(factors), &mut *self.workspace);
            return Ok(Relaxed::from_parts(
                scratch.arena.weigh(law.groups(wanted), weights, fuel)?.into(),
                total,
            ));
        }
        let reads = &self.reading(value)?.reads;
        if self.parts(reads).is_empty() {
            return Ok(self.certain(value)?.into());
        }
        if let Value::Chain(first, rest) = value
            && is_sum(value)
        {
            let mut terms = [&**first].into_iter().chain(rest.iter().map(|(_, term)| term));
            return terms.try_fold(Relaxed::ZERO, |sum, term| {
                Ok(lowest_terms(sum + self.expect(term)?, self.workspace.fuel.budget)?)
            });
        }
        let law = self.law(value)?;
        let sum: UBig = law.iter().map(|(&value, weight)| weight * value).sum();
        Ok(Relaxed::from_parts(sum.into(), law.values().sum()))
    }

    fn certain(&self, value: &Value) -> Result<u64, Stop> {
        let valuation = &|variable| self.belief.value(variable);
        eval::value(value, valuation).map_err(|fault| {
            self.workspace.tables.flow.fault(fault, self.span, value, valuation).into()
        })
    }

    /// The distribution of a value. Operands that read different factors are combined by convolution.
    fn law(&mut self, value: &'a Value) -> Result<Histogram, Stop> {
        let reads = value.reads();
        let parts = self.parts(&reads);
        if parts.is_empty() {
            return Ok(Histogram::from([(self.certain(value)?, UBig::ONE)]));
        }
        let operands: Vec<&Value> = match value {
            Value::Not(inner) => vec![inner],
            Value::Chain(first, rest) => {
                [&**first].into_iter().chain(rest.iter().map(|(_, operand)| operand)).collect()
            }
            Value::Compare(_, left, right) => vec![left, right],
            Value::All(operands) | Value::Any(operands) => operands.iter().collect(),
            _ => Vec::new(),
        };
        let separate =
            operands.iter().map(|operand| self.parts(&operand.reads()).len()).sum::<usize>()
                == parts.len();
        if let Some(Joined { law, wanted, factors }) = self.joined(value, !separate)? {
            let ((weights, mut rest), mut histogram) = (self.weights(factors), Histogram::new());
            for (result, cells) in law.groups(wanted).filter(|&(result, _)| result != 0) {
                let Workspace { scratch, fuel, .. } = &mut *self.workspace;
                let weight = scratch.arena.weigh([(1, cells)].into_iter(), weights, fuel)?;
                rest -= &weight;
                histogram.insert(result, weight);
            }
            histogram.extend((!rest.is_zero()).then_some((0, rest)));
            return Ok(histogram);
        }
        let mut law = self.law(operands[0])?;
        if matches!(value, Value::Not(_)) {
            return self.convolve(&law, &Histogram::from([(0, UBig::ONE)]), |inner, _| {
                Some(u64::from(inner == 0))
            });
        }
        for (at, operand) in operands[1..].iter().enumerate() {
            let next = self.law(operand)?;
            law = self.convolve(&law, &next, |left, right| match value {
                Value::Chain(_, rest) => rest[at].0.on_naturals(left, right),
                Value::Compare(op, ..) => Some(u64::from(op.holds(left.cmp(&right)))),
                Value::All(_) => Some(u64::from(left != 0 && right != 0)),
                _ => Some(u64::from(left != 0 || right != 0)),
            })?;
        }
        Ok(law)
    }

    fn convolve(
        &mut self,
        left: &Histogram,
        right: &Histogram,
        op: impl Fn(u64, u64) -> Option<u64>,
    ) -> Result<Histogram, Stop> {
        if left.len() * right.len() > caps::SUPPORT {
            return Err(Fault::TooManyJointValues.at(self.span, &[]).into());
        }
        let mut law = Histogram::new();
        for (&a, first) in left {
            for (&b, second) in right {
                self.workspace.fuel.charge(8 + product_work(first, second))?;
                *law.entry(op(a, b).ok_or_else(|| Fault::Overflow.at(self.span, &[]))?)
                    .or_default() += first * second;
            }
        }
        Ok(law)
    }
}

fn is_sum(value: &Value) -> bool {
    matches!(value, Value::Chain(_, rest) if rest.iter().all(|(op, _)| *op == Arith::Add))
}
