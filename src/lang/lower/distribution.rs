//! Lowers distributions. Constant weights are checked here, whether or not the statement is ever run.

use std::sync::Arc;

use dashu_ratio::RBig;
use hashbrown::HashMap;
use num_traits::{One, Signed, Zero};

use super::Lowering;
use super::integer::{Integer, open_cases};
use super::places::{Array, ConstantTable, Whole};
use super::quantity::Position;
use super::value::Sort;
use super::visibility::Reader;
use crate::base::caps;
use crate::base::number::{self, from_fast, natural, to_relaxed};
use crate::base::poll;
use crate::base::source::Span;
use crate::lang::core::build::sample;
use crate::lang::core::faults::Fault;
use crate::lang::core::{Arith, Distribution, Guard, Quantity, Table, Value};
use crate::lang::syntax::ast::{self, DistributionKind, Expr, Weights};

/// What the weights of a `sample` read of the belief.
#[derive(Default)]
pub(super) struct Draw {
    expectations: Vec<Quantity>,
    /// The length of the path condition at the start of the statement.
    depth: usize,
}

impl Lowering<'_> {
    /// The stand-in for an expectation in a weight. The expectation is taken before any state is looked at. So it is
    /// replaced by 0 where observable conditions skip it, since it might raise an error there.
    pub(super) fn believed(&mut self, expectation: Quantity) -> Quantity {
        let conditions = self.path.iter().skip(self.draw.depth);
        let reads = Value::all(conditions.filter(|it| !self.reads_hidden(*it)).cloned().collect());
        let expectation = match reads {
            Value::Natural(1) => expectation,
            reads => Quantity::Cases(
                vec![(Guard::Holds(reads), expectation)],
                Box::new(Quantity::whole(0)),
            ),
        };
        self.draw.expectations.push(expectation);
        Quantity::stand_in(self.draw.expectations.len() - 1)
    }

    /// A distribution over what `target` stores.
    pub(super) fn stored_distribution(
        &mut self,
        syntax: &ast::Distribution,
        target: &Array,
    ) -> Distribution {
        self.draw = Draw { expectations: Vec::new(), depth: self.path.len() };
        let mut distribution = self.distribution(syntax, target);
        if let expectations @ [_, ..] = &self.draw.expectations[..] {
            distribution = Distribution::OnBelief(expectations.to_vec(), Box::new(distribution));
        }
        let mut has_binomial = false;
        distribution
            .each_leaf_mut(&mut |leaf| has_binomial |= matches!(leaf, Distribution::Binomial(..)));
        if has_binomial && target.checks.is_some() {
            // The result of a `binomial` cannot be shifted by an offset or checked in place, so it is first drawn into
            // an auxiliary variable.
            let (count, mut counts) = (self.auxiliary("count", true), distribution.clone());
            counts.each_leaf_mut(&mut |leaf| {
                if !matches!(leaf, Distribution::Binomial(..)) {
                    *leaf = Distribution::certain(Value::Natural(0));
                }
            });
            self.before.push(sample(count, counts, self.current));
            distribution.each_leaf_mut(&mut |leaf| {
                if matches!(leaf, Distribution::Binomial(..)) {
                    *leaf = Distribution::certain(self.stored(
                        Value::Var(count).into(),
                        target,
                        syntax.span,
                    ));
                }
            });
        }
        distribution
    }

    fn distribution(&mut self, syntax: &ast::Distribution, target: &Array) -> Distribution {
        let (before, span) = (self.report.faults, syntax.span);
        if !matches!(syntax.kind, DistributionKind::Kets(_) | DistributionKind::Cases(..)) {
            self.require_sort(Sort::Number, span, target);
        }
        let lowered = match &syntax.kind {
            DistributionKind::Kets(kets) => {
                let kets = kets.iter().map(|(weight, value)| {
                    let weight = weight.as_ref().map_or(Quantity::whole(1), |weight| {
                        self.quantity(weight, Position::Weight)
                    });
                    (weight, self.stored_value(value, target))
                });
                Distribution::Kets(kets.collect())
            }
            DistributionKind::Bernoulli(chance) => {
                Distribution::Bernoulli(self.quantity(chance, Position::Weight))
            }
            DistributionKind::Uniform(low, high) => {
                let [low, high] = [low, high].map(|end| self.number(end, Reader::World));
                if let (Some(low), Some(high)) = (low.as_constant(), high.as_constant())
                    && low > high
                    && target.offset > 0
                    && self.known_locals == 0
                {
                    let message = format!("`uniform({low}, {high})` has no value to draw");
                    self.report.error(
                        span,
                        message,
                        "put the smaller end first; both ends are included",
                    );
                }
                Distribution::Uniform(
                    self.stored(low, target, span),
                    self.stored(high, target, span),
                )
            }
            DistributionKind::Binomial(trials, chance) => Distribution::Binomial(
                self.count(trials, Reader::World, "the number of trials"),
                self.quantity(chance, Position::Weight),
            ),
            DistributionKind::Categorical { normalises, weights } => {
                self.categorical(weights, *normalises, target, span)
            }
            DistributionKind::Cases(cases, otherwise) => {
                return self.distribution_cases(cases, otherwise, target);
            }
            DistributionKind::Call(name, arguments) => {
                return self.rounded_distribution(name, arguments, target, span);
            }
        };
        // No error is reported in an unrolled round, because no run may reach that round.
        if self.report.faults == before
            && self.known_locals == 0
            && !self.is_dead()
            && let Some(fault) = constant_fault(&lowered)
        {
            let involved = self.constants_in(syntax);
            self.report.add(fault.at(span, &involved));
        }
        match lowered {
            Distribution::Bernoulli(chance) if target.checks.is_some() => {
                let weights = [Quantity::whole(1).apply(Arith::Sub, chance.clone()), chance];
                self.numbered(weights.into_iter().zip(0..).collect(), false, target, span)
            }
            lowered => lowered,
        }
    }

    fn distribution_cases(
        &mut self,
        cases: &[(Expr, ast::Distribution)],
        otherwise: &ast::Distribution,
        target: &Array,
    ) -> Distribution {
        let depth = self.path.len();
        let cases = cases.iter().map(|(when, then)| {
            let when = self.number(when, Reader::World).truth();
            let then = self.under(when.clone(), |this| this.distribution(then, target));
            self.assume(&when, false);
            (when, then)
        });
        let (cases, last) =
            open_cases(cases.collect(), self.distribution(otherwise, target), Value::as_truth);
        self.path.truncate(depth);
        if cases.is_empty() { last } else { Distribution::Cases(cases, Box::new(last)) }
    }

    fn categorical(
        &mut self,
        weights: &Weights,
        normalises: bool,
        target: &Array,
        span: Span,
    ) -> Distribution {
        let before = self.report.faults;
        let weights: Vec<_> = match weights {
            Weights::List(list) => {
                list.iter().map(|weight| self.quantity(weight, Position::Weight)).zip(0..).collect()
            }
            Weights::Over(weight, over) => {
                self.over(over, |this, number| (this.quantity(weight, Position::Weight), number))
            }
            Weights::Row(expr) => {
                match self.row(expr, "a distribution with one argument", Reader::World) {
                    Some(row) if row.rest.len() > 1 => {
                        self.report.error(
                            expr.span,
                            "a distribution needs one row, but this is a table of rows",
                            "add an index",
                        );
                        Vec::new()
                    }
                    Some(row) => match &row.whole {
                        Whole::Table(table)
                            if !matches!(row.position, Value::Natural(_)) && !table.symbols =>
                        {
                            return Distribution::Item(
                                self.rows(table, normalises, target, span),
                                row.position,
                            );
                        }
                        _ => self.rational_row(&row, expr.span).into_iter().zip(0..).collect(),
                    },
                    None => Vec::new(),
                }
            }
        };
        if weights.is_empty() && self.report.faults == before && !self.is_dead() {
            self.report.error(
                span,
                "this distribution has no value to draw",
                "give its range at least one value",
            );
        }
        self.numbered(weights, normalises, target, span)
    }

    /// Each row of a table as a distribution. Equal rows share one.
    fn rows(
        &mut self,
        table: &ConstantTable,
        normalises: bool,
        target: &Array,
        span: Span,
    ) -> Table<Distribution> {
        let is_plain = target.checks.is_none();
        if let Some(rows) = table.rows.borrow().get(&normalises).filter(|_| is_plain) {
            return rows.clone();
        }
        let items = table.items.distinct();
        let is_zero: Vec<_> =
            items.iter().map(|item| item.as_number().is_some_and(Zero::is_zero)).collect();
        let (mut distinct, mut places) = (Vec::new(), HashMap::new());
        let cells = table.items.cells().chunks(table.shape[table.shape.len() - 1]).map(|row| {
            *places.entry(row).or_insert_with(|| {
                poll::steps(row.len());
                let possible =
                    row.iter().zip(0..).filter(|(cell, at)| *at == 0 || !is_zero[**cell as usize]);
                let weights =
                    possible.map(|(&cell, at)| (items[cell as usize].clone(), at)).collect();
                distinct.push(self.numbered(weights, normalises, target, span));
                distinct.len() as u32 - 1
            })
        });
        let cells = cells.collect();
        let rows = Table::shared(table.items.name(), distinct, cells);
        table.rows.borrow_mut().extend(is_plain.then(|| (normalises, rows.clone())));
        rows
    }

    /// Kets for numbers with these weights. Constant zeros are left out, and constants are normalised now.
    pub(super) fn numbered(
        &mut self,
        mut weights: Vec<(Quantity, i128)>,
        normalises: bool,
        target: &Array,
        span: Span,
    ) -> Distribution {
        let is_zero = |weight: &Quantity| weight.as_number().is_some_and(Zero::is_zero);
        if !weights.iter().all(|each| is_zero(&each.0)) {
            weights.retain(|each| !is_zero(&each.0));
        }
        poll::reserve::<(Quantity, Value)>(weights.len());
        let kets = weights
            .into_iter()
            .map(|(weight, number)| (weight, self.stored(Integer::from(number), target, span)));
        let mut kets: Vec<_> = kets.collect();
        if !normalises {
            return Distribution::Kets(kets);
        }
        match constant_sum(&kets)
            .filter(|sum| *sum > RBig::ZERO && negative_weight(&kets).is_none())
        {
            Some(sum) => {
                // Equal numbers of a table share one allocation. Their quotients share one too, which saves memory and
                // divisions.
                let mut quotients = HashMap::new();
                for (weight, _) in &mut kets {
                    poll::step();
                    let Quantity::Number(number) = weight else { continue };
                    let quotient = || (to_relaxed(number) / sum.as_relaxed()).canonicalize();
                    let divide = || Arc::new(from_fast(&quotient()));
                    *number = quotients.entry(Arc::as_ptr(number)).or_insert_with(divide).clone();
                }
                Distribution::Kets(kets)
            }
            None => Distribution::Weighted(kets),
        }
    }
}

/// The sum of the weights, if all are numbers.
pub(super) fn constant_sum(kets: &[(Quantity, Value)]) -> Option<RBig> {
    let numbers = || kets.iter().map(|(weight, _)| weight.as_number());
    numbers().all(|it| it.is_some()).then(|| number::sum(numbers().flatten().map(to_relaxed)))
}

fn negative(weight: &Quantity) -> Option<Fault> {
    weight
        .as_number()
        .filter(|value| value.is_negative())
        .map(|value| Fault::NegativeWeight(Box::new(value.clone())))
}

fn negative_weight(kets: &[(Quantity, Value)]) -> Option<Fault> {
    kets.iter().find_map(|(weight, _)| negative(weight))
}

fn constant_fault(distribution: &Distribution) -> Option<Fault> {
    match distribution {
        Distribution::Kets(kets) => negative_weight(kets).or_else(|| {
            let sum = from_fast(&constant_sum(kets)?);
            (!sum.is_one()).then(|| Fault::WeightSum(Box::new(sum)))
        }),
        Distribution::Weighted(kets) => {
            negative_weight(kets).or_else(|| constant_sum(kets).map(|_| Fault::ZeroWeights))
        }
        Distribution::Binomial(Value::Natural(trials), _) if *trials > caps::BINOMIAL_TRIALS => {
            Some(Fault::TooManyTrials(*trials))
        }
        Distribution::Bernoulli(chance) | Distribution::Binomial(_, chance) => {
            let above = chance.as_number().filter(|value| **value > natural(1));
            negative(chance).or_else(|| above.map(|value| Fault::Chance(Box::new(value.clone()))))
        }
        Distribution::Uniform(Value::Natural(low), Value::Natural(high)) => {
            Fault::uniform_size(*low, *high).err()
        }
        Distribution::Uniform(..)
        | Distribution::Cases(..)
        | Distribution::Item(..)
        | Distribution::OnBelief(..) => None,
    }
}
