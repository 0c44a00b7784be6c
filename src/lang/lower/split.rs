//! Turns signed, conditional and temporal queries into plain ones, whose values give theirs.
//!
//! A plain query is never negative and has no condition. `docs/internals/lowering.md` lists the ways to split one.

use std::sync::Arc;

use hashbrown::HashMap;
use num_traits::Zero;

use super::quantity::negated;
use super::ranges::{self, AbstractState};
use super::shift::Shift;
use super::watch::{self, Reaching, Stopping, Watched};
use crate::base::caps;
use crate::base::number::{Rational, natural};
use crate::base::source::Span;
use crate::lang::core::build::earn;
use crate::lang::core::interval::Interval;
use crate::lang::core::range::VariableRanges;
use crate::lang::core::walk;
use crate::lang::core::{
    Arith, Comparison, Guard, Located, Program, Quantity, Query, QueryKind, RewardId, Statement,
    StatementId, StatementKind, Value, VarId,
};

/// A program whose posts and rewards are never negative, and whose queries have no `given`.
#[derive(Debug)]
pub(crate) struct Split {
    pub program: Program,
    /// One formula for each query that was asked. The numbers in a formula are indices into the queries of `program`.
    pub formulas: Vec<Formula>,
    /// For each query of `program`, how its amounts add up to its value.
    pub measures: Vec<Measure>,
}

/// How the amounts of a plain query add up to its value. The numbers are the indices of other plain queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    /// Their expected total.
    Total,
    /// Their expected total, which is the chance to reach a goal.
    Chance(Reaching<usize>),
    /// Their expected total if a goal is reached with probability 1, and infinity otherwise.
    Until(Reaching<usize>),
    /// Their long-run ratio to `ticks`.
    Average { ticks: usize },
}

impl Measure {
    pub fn is_total(self) -> bool {
        matches!(self, Self::Total | Self::Chance(_))
    }
}

/// How the value of a query follows from those of plain queries: `value`, divided by `divisor` if there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Formula {
    pub value: Signed,
    pub divisor: Option<Divisor>,
    /// For a signed `reward until`: a plain query to be added, which is 0 or infinite.
    pub penalty: Option<usize>,
}

impl Formula {
    pub fn plain(part: usize) -> Self {
        Self { value: Signed::Plain(part), divisor: None, penalty: None }
    }
}

/// How a value that may be negative follows from plain queries, which are named by their indices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Signed {
    Plain(usize),
    /// The part plus a negative number, under every controller.
    Shifted {
        part: usize,
        by: Rational,
    },
    /// Minus the part, so that the best controller for one is the worst for the other.
    Negated(usize),
    /// 1 minus the part.
    Complement(usize),
    /// The gains minus the losses. With `choose`, the two must be optimised together.
    Difference {
        gains: usize,
        losses: usize,
    },
    /// The natural logarithm of the probability of the evidence.
    Logarithm(Divisor),
}

/// The probability of the evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Divisor {
    Part(usize),
    /// 1 − `discarded`, in a program that may diverge. It is at least `ends`, the chance to end.
    Kept {
        ends: usize,
        discarded: usize,
    },
}

/// Where a program yields a quantity that counts towards a query.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Site {
    /// The post of the query with this index.
    Post(usize),
    Reward(StatementId),
}

/// Bounds on each post, and on the amount of each statement that earns a reward that is asked for.
pub(super) struct Extents(HashMap<Site, Interval>);

impl Extents {
    fn new(program: &Program) -> Self {
        let asked = |reward| {
            program
                .queries
                .iter()
                .any(|query| matches!(query.kind, QueryKind::Reward(id) if id == reward))
        };
        let note = |extents: &mut HashMap<_, _>, statement: &Statement, ranges: &AbstractState| {
            if let StatementKind::Reward { reward, amount } = &statement.kind
                && asked(*reward)
            {
                extents.insert(
                    Site::Reward(statement.id()),
                    ranges.sharp_extent(&amount.item, program),
                );
            }
        };
        let note_posts = |extents: &mut HashMap<_, _>, ranges: &AbstractState| {
            for (index, query) in program.queries.iter().enumerate() {
                if let QueryKind::Post(post) = &query.kind {
                    extents.insert(Site::Post(index), ranges.sharp_extent(&post.item, program));
                }
            }
        };
        let (mut coarse, declared) = (HashMap::new(), AbstractState::declared(program));
        walk::statements(&program.body, &mut |statement| note(&mut coarse, statement, &declared));
        note_posts(&mut coarse, &declared);
        let mut fine = HashMap::new();
        if !coarse.values().all(Interval::is_non_negative)
            && let Some(end) = ranges::analyse(program, false, &mut |statement, ranges| {
                note(&mut fine, statement, ranges)
            })
        {
            end.iter().for_each(|end| note_posts(&mut fine, end));
            return Self(fine);
        }
        Self(coarse)
    }

    /// The bounds at a site. A site that no run reaches counts as 0.
    pub fn at(&self, site: Site) -> Interval {
        self.0.get(&site).cloned().unwrap_or_else(|| Interval::point(natural(0)))
    }
}

pub(crate) fn split(program: &Program) -> Split {
    caps::with_stack(|| Split::new(program.clone(), Stopping::WhenKnown))
}

impl Split {
    pub fn new(mut parts: Program, stopping: Stopping) -> Self {
        caps::with_stack(|| {
            let watched = watch::as_rewards(&mut parts, stopping);
            let (extents, rewards) = (Extents::new(&parts), parts.rewards.len());
            let asked = std::mem::take(&mut parts.queries);
            if !extents.0.values().all(Interval::is_non_negative) {
                count_rounds(&mut parts);
            }
            let may_diverge = parts.find(|kind| {
                matches!(
                    kind,
                    StatementKind::Diverge
                        | StatementKind::Discount(_)
                        | StatementKind::While { rounds: None, .. }
                )
            });
            let may_diverge = may_diverge.is_some();
            let mut splitter =
                Splitter { parts, measures: Vec::new(), extents, may_diverge, kept: None };
            let formulas =
                asked.iter().zip(watched).enumerate().map(|(index, (query, watched))| {
                    let is_average = matches!(watched, Some(Watched::Average { .. }));
                    let formula = splitter.formula(index, query, is_average);
                    watched.into_iter().fold(formula, |it, watched| splitter.measure(it, watched))
                });
            let formulas = formulas.collect();
            let Splitter { mut parts, measures, .. } = splitter;
            // Policies name statements by their spans, so only the added ones may get new spans.
            if parts.rewards.len() > rewards {
                walk::statements_mut(Arc::make_mut(&mut parts.body), &mut |statement| {
                    if matches!(statement.kind, StatementKind::Reward { reward, .. } if reward.0 as usize >= rewards)
                    {
                        statement.span = parts.sources.add_copy(statement.span);
                    }
                });
            }
            Self { program: parts, formulas, measures }
        })
    }
}

/// The variable and the end of a loop `while (v < end) { ...; v = v + 1; ... }` that writes `v` nowhere else.
fn counter(kind: &StatementKind) -> Option<(VarId, u64)> {
    let StatementKind::While { bound: None, rounds: None, guard, body, .. } = kind else {
        return None;
    };
    let Guard::Holds(Value::Compare(op, left, right)) = &guard.item else { return None };
    let (variable, end) = match (op, &**left, &**right) {
        (Comparison::Lt, &Value::Var(variable), &Value::Natural(end)) => (variable, end),
        (Comparison::Le, &Value::Var(variable), &Value::Natural(last)) => {
            (variable, last.checked_add(1)?)
        }
        _ => return None,
    };
    let (next, mut writes) = (Value::Var(variable).apply(Arith::Add, Value::Natural(1)), 0);
    walk::statements(body, &mut |each| writes += usize::from(each.kind.target() == Some(variable)));
    let steps = |each: &Statement| matches!(&each.kind, StatementKind::Assign { target, value } if *target == variable && *value == next);
    (writes == 1 && body.iter().any(steps)).then_some((variable, end))
}

/// Gives each `while` that counts from a known start its number of rounds, as a `for` has it.
fn count_rounds(program: &mut Program) {
    // At a loop the analysis reports the ranges at the guard. A `skip` before the loop shows those on entry.
    let mut marked = program.clone();
    let mut counters = HashMap::new();
    walk::replace(marked.body_mut(), &mut |statement, block| {
        if let Some(counter) = counter(&statement.kind) {
            let skip = Statement::new(StatementKind::Skip, statement.span);
            counters.insert(skip.id(), (statement.id(), counter));
            block.push(skip);
        }
        block.push(statement);
    });
    if counters.is_empty() {
        return;
    }
    let mut counts = HashMap::new();
    let finished = ranges::analyse(&marked, false, &mut |statement, ranges| {
        if let Some(&(the_loop, (variable, end))) = counters.get(&statement.id()) {
            let start = ranges.of_variable(variable).as_point();
            counts.extend(start.map(|start| (the_loop, end.saturating_sub(start))));
        }
    });
    walk::statements_mut(program.body_mut(), &mut |statement| {
        let count = counts.get(&statement.id());
        if let (StatementKind::While { rounds, .. }, Some(&count), Some(_)) =
            (&mut statement.kind, count, &finished)
        {
            *rounds = Some(Value::Natural(count));
        }
    });
}

struct Splitter {
    parts: Program,
    measures: Vec<Measure>,
    extents: Extents,
    may_diverge: bool,
    /// The chance that no `condition` discards the run, once a query has needed it.
    kept: Option<Divisor>,
}

/// `max(amount, 0)`.
fn gain(amount: Quantity) -> Quantity {
    amount.apply(Arith::Max, Quantity::whole(0))
}

/// `amount + more`.
pub(super) fn plus(amount: Quantity, more: Rational) -> Quantity {
    match amount {
        Quantity::Number(number) => Quantity::number(&*number + more),
        _ if more.is_zero() => amount,
        _ => amount.apply(Arith::Add, Quantity::number(more)),
    }
}

impl Splitter {
    fn ask(&mut self, name: String, kind: QueryKind) -> usize {
        self.parts.queries.push(Query { name, kind, given: None });
        self.measures.push(Measure::Total);
        self.parts.queries.len() - 1
    }

    fn ask_post(&mut self, name: String, item: Quantity, span: Span) -> usize {
        self.ask(name, QueryKind::Post(Located { item, span }))
    }

    /// Asks for a new reward, which the caller makes statements earn.
    fn ask_reward(&mut self, name: String) -> (usize, RewardId) {
        let reward = RewardId(self.parts.rewards.len() as u32);
        self.parts.rewards.push(name.clone());
        (self.ask(name, QueryKind::Reward(reward)), reward)
    }

    fn formula(&mut self, index: usize, query: &Query, is_average: bool) -> Formula {
        let value = match &query.kind {
            QueryKind::Post(post) => self.post(index, &query.name, post),
            QueryKind::Reward(reward) => self.reward(&query.name, *reward, is_average),
            QueryKind::Temporal(_) => unreachable!("queries about time are rewritten first"),
            QueryKind::Evidence(_) => {
                return Formula { value: Signed::Logarithm(self.kept()), ..Formula::plain(0) };
            }
        };
        let divisor = match &query.given {
            Some(given) => Some(Divisor::Part(self.ask_post(
                format!("the evidence of {}", query.name),
                given.item.clone(),
                given.span,
            ))),
            None => self.parts.has_condition().then(|| self.kept()),
        };
        Formula { value, divisor, penalty: None }
    }

    /// Turns the formula for the total of a reward into that for the query about time that the reward stands for.
    fn measure(&mut self, mut formula: Formula, watched: Watched) -> Formula {
        let mut ask = |reward: RewardId| {
            self.ask(self.parts.rewards[reward.0 as usize].clone(), QueryKind::Reward(reward))
        };
        let measure = match watched {
            Watched::Chance { reaching, .. } => Measure::Chance(reaching.map(ask)),
            Watched::Until(reaching) => Measure::Until(reaching.map(ask)),
            Watched::Average { ticks } => Measure::Average { ticks: ask(ticks) },
        };
        match (&mut formula.value, measure) {
            (Signed::Negated(_) | Signed::Difference { .. }, Measure::Until(reaching)) => {
                self.measures[reaching.missed] = measure;
                formula.penalty = Some(reaching.missed);
            }
            (Signed::Logarithm(_), _) => unreachable!("the evidence is not about time"),
            (Signed::Difference { gains, losses }, _) => {
                (self.measures[*gains], self.measures[*losses]) = (measure, measure);
            }
            (
                Signed::Plain(part)
                | Signed::Shifted { part, .. }
                | Signed::Negated(part)
                | Signed::Complement(part),
                _,
            ) => {
                let part = *part;
                self.measures[part] = measure;
                if matches!(watched, Watched::Chance { negated: true, .. }) {
                    formula.value = Signed::Complement(part);
                }
            }
        }
        formula
    }

    fn kept(&mut self) -> Divisor {
        if let Some(kept) = self.kept {
            return kept;
        }
        let ends = self.ask_post("the evidence".to_owned(), Quantity::whole(1), Span::default());
        let mut kept = Divisor::Part(ends);
        if self.may_diverge {
            let (discarded, reward) = self.ask_reward("discarded runs".to_owned());
            (kept, self.parts.discarded) = (Divisor::Kept { ends, discarded }, Some(reward));
        }
        *self.kept.insert(kept)
    }

    fn post(&mut self, index: usize, name: &str, post: &Located<Quantity>) -> Signed {
        let (extent, item, span) =
            (self.extents.at(Site::Post(index)), post.item.clone(), post.span);
        let reads_belief = self.parts.reads_hidden(&item);
        let (gains, losses) = match extent.least().cloned() {
            _ if extent.is_non_negative() => {
                return Signed::Plain(self.ask_post(name.to_owned(), item, span));
            }
            _ if extent.is_non_positive() => {
                return Signed::Negated(self.ask_post(
                    format!("losses of {name}"),
                    negated(item),
                    span,
                ));
            }
            Some(by) if !self.may_diverge && !self.parts.has_condition() => {
                return Signed::Shifted {
                    part: self.ask_post(format!("{name}, shifted"), plus(item, -&by), span),
                    by,
                };
            }
            // Unlike `max`, adding a constant to both the gains and the losses keeps a linear post linear.
            Some(least) if reads_belief => (plus(item, -&least), Quantity::number(-least)),
            _ => (gain(item.clone()), gain(negated(item))),
        };
        let gains = self.ask_post(format!("gains of {name}"), gains, span);
        Signed::Difference {
            gains,
            losses: self.ask_post(format!("losses of {name}"), losses, span),
        }
    }

    fn reward(&mut self, name: &str, asked: RewardId, is_average: bool) -> Signed {
        let (mut all_natural, mut all_negative) = (true, true);
        walk::statements(&self.parts.body, &mut |statement| {
            if matches!(statement.kind, StatementKind::Reward { reward, .. } if reward == asked) {
                let extent = self.extents.at(Site::Reward(statement.id()));
                (all_natural, all_negative) = (
                    all_natural && extent.is_non_negative(),
                    all_negative && extent.is_non_positive(),
                );
            }
        });
        if all_natural {
            return Signed::Plain(self.ask(name.to_owned(), QueryKind::Reward(asked)));
        }
        // A shift is preferred even if there are only losses, because the best controller then still maximises.
        let shift = Shift {
            asked,
            shifted: RewardId(self.parts.rewards.len() as u32),
            extents: &self.extents,
        };
        let mut body = self.parts.body.to_vec();
        if !is_average && let Some(debt) = shift.block(&mut body, natural(0)) {
            self.parts.body = body.into();
            return Signed::Shifted {
                part: self.ask_reward(format!("{name}, shifted")).0,
                by: -debt,
            };
        }
        // Unlike `max`, adding a constant to both the gains and the losses keeps an amount linear. It could make both
        // totals infinite, which matters to no average.
        let offset = move |extent: &Interval| extent.least().filter(|_| is_average).map(|it| -it);
        let losses = self.part(format!("losses of {name}"), asked, |amount, extent| match amount {
            _ if extent.is_non_negative() => None,
            _ if extent.is_non_positive() => Some(negated(amount)),
            _ => Some(offset(extent).map_or_else(|| gain(negated(amount)), Quantity::number)),
        });
        if all_negative {
            return Signed::Negated(losses);
        }
        let gains =
            self.part(format!("gains of {name}"), asked, |amount, extent| match offset(extent) {
                _ if extent.is_non_negative() => Some(amount),
                _ if extent.is_non_positive() => None,
                Some(offset) => Some(plus(amount, offset)),
                None => Some(gain(amount)),
            });
        Signed::Difference { gains, losses }
    }

    /// Asks for a new reward that earns `share` of each amount of the reward `asked`.
    fn part(
        &mut self,
        name: String,
        asked: RewardId,
        share: impl Fn(Quantity, &Interval) -> Option<Quantity>,
    ) -> usize {
        let (query, part) = self.ask_reward(name);
        walk::replace(self.parts.body_mut(), &mut |statement, block| {
            let share = match &statement.kind {
                StatementKind::Reward { reward, amount } if *reward == asked => {
                    share(amount.item.clone(), &self.extents.at(Site::Reward(statement.id())))
                }
                _ => None,
            };
            let span = statement.span;
            block.push(statement);
            block.extend(share.map(|item| earn(part, item, span)));
        });
        query
    }
}
