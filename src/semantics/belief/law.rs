//! The law of a value: the joint values of some factors, grouped by the value's result.
//!
//! `Pr(e = c)` reads one group of the law of `e`, so a thousand such terms share one law.

use std::ops::Range;

use super::kernel::KernelBuilder;
use super::rows::Rows;
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::lang::core::{Comparison, Value, VarId};
use crate::semantics::flow::eval;

/// One joint value of the factors that a law is over.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct JointRow {
    /// The row in the product of all factors but the last.
    pub major: u32,
    /// The row in the last factor.
    pub minor: u32,
}

/// The factors that a law is over, by their indices or their weights. A [`JointRow`] has a row in each of the two.
#[derive(Clone, Copy)]
pub(super) struct FactorPair<T> {
    /// The product of all factors but the last, if there are several.
    pub major: Option<T>,
    /// The last factor.
    pub minor: T,
}

/// How the expectation of a value is read from a law.
pub(super) struct Reading {
    /// Identifies the list of expressions whose law is read. Equal lists have the same number.
    pub subject: usize,
    pub reads: Vec<VarId>,
    /// For a value that compares expressions with constants, those constants.
    pub wanted: Option<Vec<u64>>,
}

/// The expressions whose law gives the expectation of `value`, and the constants that it compares them with.
pub(super) fn subject(value: &Value) -> (Vec<&Value>, Option<Vec<u64>>) {
    fn equality(value: &Value) -> Option<(&Value, u64)> {
        let Value::Compare(Comparison::Eq, left, right) = value else { return None };
        match (&**left, &**right) {
            (other, Value::Natural(n) | Value::Symbol(n)) | (Value::Natural(n), other) => {
                Some((other, *n))
            }
            _ => None,
        }
    }
    let pairs: Option<(Vec<_>, Vec<_>)> = match value {
        // A conjunction may skip its later operands, but a law evaluates all of them. So only variables qualify, which
        // raise no error.
        Value::All(parts) if !parts.is_empty() => parts
            .iter()
            .map(|part| equality(part).filter(|it| matches!(it.0, Value::Var(_))))
            .collect(),
        _ => equality(value).map(|(other, n)| (vec![other], vec![n])),
    };
    pairs.map_or_else(|| (vec![value], None), |(others, wanted)| (others, Some(wanted)))
}

#[derive(Debug)]
pub(super) struct Law {
    /// The results of each group in ascending order, one row after the other.
    results: Vec<u64>,
    /// Where each group's cells start, and where the last one's end.
    starts: Vec<u32>,
    /// Ascending within each group.
    cells: Vec<JointRow>,
}

impl Law {
    pub fn new(builder: &KernelBuilder<'_>, value: &Value, span: Span) -> Result<Self, Stop> {
        let (expressions, (mut cursor, columns)) = (subject(value).0, builder.cursor()?);
        let (mut rows, mut row) = (Rows::new(expressions.len()), Vec::new());
        let mut groups = Vec::with_capacity(columns);
        for column in 0..columns {
            builder.budget.check()?;
            cursor.seek(column);
            let valuation = &|variable| cursor.get(variable);
            row.clear();
            for expression in &expressions {
                let result = eval::value(expression, valuation);
                row.push(
                    result.map_err(|fault| {
                        builder.tables.flow.fault(fault, span, value, valuation)
                    })?,
                );
            }
            groups.push(rows.insert(&row) as usize);
        }
        let (order, places) = rows.sorted(builder.budget)?;
        let mut starts = vec![0_u32; order.len() + 1];
        groups.iter().for_each(|&group| starts[places[group] as usize] += 1);
        (1..starts.len()).for_each(|group| starts[group] += starts[group - 1]);
        let (mut cells, last) =
            (vec![JointRow::default(); columns], builder.inputs[builder.inputs.len() - 1].len());
        for (column, &group) in groups.iter().enumerate().rev() {
            let start = &mut starts[places[group] as usize];
            *start -= 1;
            cells[*start as usize] =
                JointRow { major: (column / last) as u32, minor: (column % last) as u32 };
        }
        let results = order.iter().flat_map(|&group| rows.get(group)).copied().collect();
        Ok(Self { results, starts, cells })
    }

    /// Each group of joint values, with its result. With `wanted`, the value is a test for those results: only the
    /// group that has them is given, with the result 1.
    pub fn groups(&self, wanted: Option<&[u64]>) -> impl Iterator<Item = (u64, &[JointRow])> {
        let (groups, is_test) =
            (wanted.map_or(0..self.starts.len() - 1, |it| self.find(it)), wanted.is_some());
        groups.map(move |group| {
            let cells = &self.cells[self.starts[group] as usize..self.starts[group + 1] as usize];
            (if is_test { 1 } else { self.results[group] }, cells)
        })
    }

    fn find(&self, wanted: &[u64]) -> Range<usize> {
        let mut range = 0..self.starts.len() - 1;
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            match self.results[middle * wanted.len()..][..wanted.len()].cmp(wanted) {
                std::cmp::Ordering::Less => range.start = middle + 1,
                std::cmp::Ordering::Greater => range.end = middle,
                std::cmp::Ordering::Equal => return middle..middle + 1,
            }
        }
        range
    }
}
