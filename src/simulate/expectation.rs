//! `Ex(value)` on a run's belief, as an interval or exactly.

use dashu_int::UBig;
use dashu_ratio::Relaxed;

use super::belief::{WIDE, plus, times, widening};
use super::eval::{RunError, arithmetic, words};
use super::interval;
use super::kernel::Inputs;
use super::runtime::Runtime;
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Value};

/// If the variables of a value have more joint values than this, its expectation is split by linearity
/// and independence where possible.
const JOINT: usize = 1 << 12;

/// A recipe for computing an expectation from the weights of a belief. It is valid for given supports
/// and certain values.
pub(super) enum Expectation {
    Constant(u64),
    /// The rows of a product of factors in which the value is not 0, each with that value.
    Rows {
        id: u64,
        inputs: Inputs,
        terms: Vec<(u32, u64)>,
    },
    /// A sum, or a product of independent parts.
    Combined(Arith, Vec<Self>),
    /// 1 minus a probability.
    Complement(Box<Self>),
}

impl Runtime<'_> {
    pub fn expectation(&mut self, value: &Value) -> Result<Expectation, Stop<RunError>> {
        let product = self.product(&value.reads());
        if product.len > JOINT
            && let Some(parts) = self.by_parts(value, product.inputs.len())?
        {
            return Ok(parts);
        }
        let (product, mut terms) = (product.check_size()?, Vec::new());
        for row in 0..product.len {
            self.fuel.charge(1 + product.inputs.len())?;
            product.load(row, &mut self.belief.state);
            terms.extend(Some((row as u32, self.value(value)?)).filter(|&(_, value)| value != 0));
        }
        self.caches.bytes += 100 + 16 * terms.len();
        Ok(match terms[..] {
            [] => Expectation::Constant(0),
            [(_, first), ..]
                if terms.len() == product.len && terms.iter().all(|&(_, value)| value == first) =>
            {
                Expectation::Constant(first)
            }
            _ => Expectation::Rows { id: self.ids.next(), inputs: product.inputs, terms },
        })
    }

    /// Splits the expectation of a sum, or of a product or conjunction of independent parts. `factors`
    /// is the number of factors that the whole value reads; the parts are independent if no two of them
    /// read the same one.
    fn by_parts(
        &mut self,
        value: &Value,
        factors: usize,
    ) -> Result<Option<Expectation>, Stop<RunError>> {
        let complement = |it| Expectation::Complement(Box::new(it));
        let condition = |part: &Value| part.clone().into_condition();
        let (op, parts): (_, Vec<_>) = match value {
            Value::Not(inner) => return Ok(Some(complement(self.expectation(&condition(inner))?))),
            Value::All(parts) => (Arith::Mul, parts.iter().map(condition).collect()),
            Value::Any(parts) => {
                let none =
                    Value::All(parts.iter().map(|it| Value::Not(Box::new(it.clone()))).collect());
                return Ok(self.by_parts(&none, factors)?.map(complement));
            }
            Value::Chain(first, rest)
                if let Some(&(op @ (Arith::Add | Arith::Mul), _)) = rest.first()
                    && rest.iter().all(|&(other, _)| other == op) =>
            {
                (
                    op,
                    [&**first]
                        .into_iter()
                        .chain(rest.iter().map(|(_, operand)| operand))
                        .cloned()
                        .collect(),
                )
            }
            _ => return Ok(None),
        };
        let uses: usize = parts.iter().map(|part| self.product(&part.reads()).inputs.len()).sum();
        if op == Arith::Mul && uses > factors {
            return Ok(None);
        }
        let mut combined = Vec::new();
        for part in &parts {
            match self.expectation(part)? {
                // `&&` does not read what follows a part that never holds.
                zero @ Expectation::Constant(0) if op == Arith::Mul => return Ok(Some(zero)),
                part => combined.push(part),
            }
        }
        Ok(Some(Expectation::Combined(op, combined)))
    }

    #[inline(always)]
    pub fn enclose_expectation(&mut self, of: &Expectation) -> Result<Bounds, Stop<RunError>> {
        match of {
            Expectation::Rows { inputs, terms, .. } if terms.len() < WIDE => {
                self.enclose_rows(inputs, terms)
            }
            _ => self.enclose_parts(of),
        }
    }

    #[inline(always)]
    fn enclose_rows(
        &mut self,
        inputs: &[usize],
        terms: &[(u32, u64)],
    ) -> Result<Bounds, Stop<RunError>> {
        let weights = self.belief.joint(inputs);
        let sum = terms.iter().fold(Bounds::ZERO, |sum, &(row, value)| {
            plus(sum, times(weights.rows[row as usize], Bounds::point(value as f64)))
        });
        let Bounds { lower, upper } = weights.total;
        let quotient = Bounds { lower: sum.lower / upper, upper: sum.upper / lower };
        self.fuel.charge(1 + weights.rows.len() / 8)?;
        Ok(times(quotient, widening(terms.len() + weights.rows.len())))
    }

    fn enclose_parts(&mut self, of: &Expectation) -> Result<Bounds, Stop<RunError>> {
        Ok(match of {
            Expectation::Constant(value) => interval::natural(*value),
            Expectation::Rows { id, inputs, terms } => {
                let key = self.belief.shared_key(*id, inputs);
                if let Some(known) = key.as_ref().and_then(|key| self.caches.expectations.get(key))
                {
                    return Ok(*known);
                }
                let result = self.enclose_rows(inputs, terms)?;
                if let Some(key) = key {
                    self.caches.bytes += 100;
                    self.caches.expectations.insert(key, result);
                }
                result
            }
            Expectation::Combined(op, parts) => {
                let first = self.enclose_expectation(&parts[0])?;
                parts[1..].iter().try_fold(first, |left, part| {
                    self.enclose_expectation(part).map(|right| interval::apply(*op, left, right))
                })?
            }
            Expectation::Complement(part) => {
                interval::apply(Arith::Sub, Bounds::point(1.0), self.enclose_expectation(part)?)
            }
        })
    }

    pub fn exact_expectation(&mut self, of: &Expectation) -> Result<Relaxed, Stop<RunError>> {
        Ok(match of {
            Expectation::Constant(value) => (*value).into(),
            Expectation::Rows { inputs, terms, .. } => {
                let weights = self.exact_joint(inputs)?;
                let total: UBig = weights.iter().sum();
                self.fuel.charge(weights.len() * words(&total))?;
                let sum: UBig =
                    terms.iter().map(|&(row, value)| &weights[row as usize] * value).sum();
                Relaxed::from_parts(sum.into(), total)
            }
            Expectation::Combined(op, parts) => {
                let first = self.exact_expectation(&parts[0])?;
                parts[1..].iter().try_fold(first, |left, part| {
                    let right = self.exact_expectation(part)?;
                    arithmetic(*op, left, right, &mut self.fuel)
                })?
            }
            Expectation::Complement(part) => Relaxed::ONE - self.exact_expectation(part)?,
        })
    }
}
