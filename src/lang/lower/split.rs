//! Turns signed and conditional queries into plain ones, whose values give theirs.
//!
//! `docs/lowering.md` has the argument for shifting a reward.

use std::sync::Arc;

use hashbrown::HashMap;
use num_traits::{Signed as _, Zero};

use super::quantity::negated;
use super::ranges::{self, Extent, Ranges};
use crate::base::caps;
use crate::base::number::{Rational, natural};
use crate::base::source::Span;
use crate::lang::core::build::earn;
use crate::lang::core::walk;
use crate::lang::core::{
    Arith, Block, Comparison, Guard, Located, Program, Quantity, Query, QueryKind, RewardId,
    Statement, StatementId, StatementKind, Value, VarId,
};

/// A program whose posts and rewards are never negative, and whose queries have no `given`.
#[derive(Debug)]
pub(crate) struct Split {
    pub program: Program,
    /// One for each query that was asked. Its numbers are places in the queries of `program`.
    pub formulas: Vec<Formula>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Formula {
    pub value: Signed,
    pub divisor: Option<Divisor>,
}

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
    /// With `choose`, the two must be optimised together.
    Difference {
        gains: usize,
        losses: usize,
    },
}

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
enum Site {
    /// The post of the query with this index.
    Post(usize),
    Reward(StatementId),
}

/// Bounds on each post, and on the amount of each statement that earns a reward that is asked for.
struct Extents(HashMap<Site, Extent>);

fn is_natural(extent: &Extent) -> bool {
    extent.0.as_ref().is_some_and(|low| !low.is_negative())
}

fn is_negative(extent: &Extent) -> bool {
    extent.1.as_ref().is_some_and(|high| !high.is_positive())
}

impl Extents {
    fn new(program: &Program) -> Self {
        let asked = |reward| {
            program
                .queries
                .iter()
                .any(|query| matches!(query.kind, QueryKind::Reward(id) if id == reward))
        };
        let note = |extents: &mut HashMap<_, _>, statement: &Statement, ranges: &Ranges| {
            if let StatementKind::Reward { reward, amount } = &statement.kind
                && asked(*reward)
            {
                extents.insert(
                    Site::Reward(statement.id()),
                    ranges.sharp_extent(&amount.item, program),
                );
            }
        };
        let note_posts = |extents: &mut HashMap<_, _>, ranges: &Ranges| {
            for (index, query) in program.queries.iter().enumerate() {
                if let QueryKind::Post(post) = &query.kind {
                    extents.insert(Site::Post(index), ranges.sharp_extent(&post.item, program));
                }
            }
        };
        let (mut coarse, declared) = (HashMap::new(), Ranges::declared(program));
        walk::statements(&program.body, &mut |statement| note(&mut coarse, statement, &declared));
        note_posts(&mut coarse, &declared);
        let mut fine = HashMap::new();
        if !coarse.values().all(is_natural)
            && let Some(end) = ranges::analyse(program, false, &mut |statement, ranges| {
                note(&mut fine, statement, ranges)
            })
        {
            end.iter().for_each(|end| note_posts(&mut fine, end));
            return Self(fine);
        }
        Self(coarse)
    }

    /// What no run reaches is 0.
    fn at(&self, site: Site) -> Extent {
        self.0.get(&site).cloned().unwrap_or((Some(natural(0)), Some(natural(0))))
    }
}

pub(crate) fn split(program: &Program) -> Split {
    caps::with_stack(|| Split::new(program.clone()))
}

impl Split {
    pub fn new(mut parts: Program) -> Self {
        caps::with_stack(|| {
            let (extents, rewards) = (Extents::new(&parts), parts.rewards.len());
            let asked = std::mem::take(&mut parts.queries);
            if !extents.0.values().all(is_natural) {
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
            let mut splitter = Splitter { parts, extents, may_diverge, kept: None };
            let formulas = asked
                .iter()
                .enumerate()
                .map(|(index, query)| splitter.formula(index, query))
                .collect();
            let mut parts = splitter.parts;
            // Policies name statements by their spans, so only the added ones may get new spans.
            if parts.rewards.len() > rewards {
                walk::statements_mut(Arc::make_mut(&mut parts.body), &mut |statement| {
                    if matches!(statement.kind, StatementKind::Reward { reward, .. } if reward.0 as usize >= rewards)
                    {
                        statement.span = parts.sources.add_copy(statement.span);
                    }
                });
            }
            Self { program: parts, formulas }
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
    // The intervals on entry are those at a `skip` before the loop.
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
    let mut counts = HashMap::new();
    let finished = ranges::analyse(&marked, false, &mut |statement, ranges| {
        if let Some(&(the_loop, (variable, end))) = counters.get(&statement.id()) {
            let (low, high) = ranges.of(&Value::Var(variable));
            counts.extend((low == high).then(|| (the_loop, end.saturating_sub(low))));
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
    extents: Extents,
    may_diverge: bool,
    /// The chance that no `condition` discards the run, once a query has needed it.
    kept: Option<Divisor>,
}

/// `max(amount, 0)`.
fn gain(amount: Quantity) -> Quantity {
    amount.apply(Arith::Max, Quantity::whole(0))
}

fn plus(amount: Quantity, more: Rational) -> Quantity {
    match amount {
        Quantity::Number(number) => Quantity::number(&*number + more),
        _ if more.is_zero() => amount,
        _ => amount.apply(Arith::Add, Quantity::number(more)),
    }
}

impl Splitter {
    fn ask(&mut self, name: String, kind: QueryKind) -> usize {
        self.parts.queries.push(Query { name, kind, given: None });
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

    fn formula(&mut self, index: usize, query: &Query) -> Formula {
        let value = match &query.kind {
            QueryKind::Post(post) => self.post(index, &query.name, post),
            QueryKind::Reward(reward) => self.reward(&query.name, *reward),
        };
        let divisor = match &query.given {
            Some(given) => Some(Divisor::Part(self.ask_post(
                format!("the evidence of {}", query.name),
                given.item.clone(),
                given.span,
            ))),
            None => self.parts.has_condition().then(|| self.kept()),
        };
        Formula { value, divisor }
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
        let (gains, losses) = match extent.0.clone() {
            _ if is_natural(&extent) => {
                return Signed::Plain(self.ask_post(name.to_owned(), item, span));
            }
            _ if is_negative(&extent) => {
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
            // Adding the same to both sides keeps a linear post linear.
            Some(least) if reads_belief => (plus(item, -&least), Quantity::number(-least)),
            _ => (gain(item.clone()), gain(negated(item))),
        };
        let gains = self.ask_post(format!("gains of {name}"), gains, span);
        Signed::Difference {
            gains,
            losses: self.ask_post(format!("losses of {name}"), losses, span),
        }
    }

    fn reward(&mut self, name: &str, asked: RewardId) -> Signed {
        let (mut all_natural, mut all_negative) = (true, true);
        walk::statements(&self.parts.body, &mut |statement| {
            if matches!(statement.kind, StatementKind::Reward { reward, .. } if reward == asked) {
                let extent = self.extents.at(Site::Reward(statement.id()));
                (all_natural, all_negative) =
                    (all_natural && is_natural(&extent), all_negative && is_negative(&extent));
            }
        });
        if all_natural {
            return Signed::Plain(self.ask(name.to_owned(), QueryKind::Reward(asked)));
        }
        // A shift comes first even for losses alone: the best controller then still maximises.
        let shift = Shift {
            asked,
            shifted: RewardId(self.parts.rewards.len() as u32),
            extents: &self.extents,
        };
        let mut body = self.parts.body.to_vec();
        if let Some(debt) = shift.block(&mut body, natural(0)) {
            self.parts.body = body.into();
            return Signed::Shifted {
                part: self.ask_reward(format!("{name}, shifted")).0,
                by: -debt,
            };
        }
        let losses = self.part(format!("losses of {name}"), asked, |amount, extent| match amount {
            _ if is_natural(extent) => None,
            _ if is_negative(extent) => Some(negated(amount)),
            _ => Some(gain(negated(amount))),
        });
        if all_negative {
            return Signed::Negated(losses);
        }
        let gains = self.part(format!("gains of {name}"), asked, |amount, extent| match amount {
            _ if is_natural(extent) => Some(amount),
            _ if is_negative(extent) => None,
            _ => Some(gain(amount)),
        });
        Signed::Difference { gains, losses }
    }

    /// Asks for a new reward that earns `share` of each amount of the reward `asked`.
    fn part(
        &mut self,
        name: String,
        asked: RewardId,
        share: fn(Quantity, &Extent) -> Option<Quantity>,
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

/// Adds a reward whose value, from each statement on, is that of a signed one plus the statement's debt.
/// The debt is a number that is at least what can still be lost.
struct Shift<'a> {
    asked: RewardId,
    shifted: RewardId,
    extents: &'a Extents,
}

impl Shift<'_> {
    /// The most that a statement of the reward can lose, if there is a bound.
    fn loss(&self, statement: &Statement) -> Option<Rational> {
        Some(-self.extents.at(Site::Reward(statement.id())).0?.min(natural(0)))
    }

    /// A slope and a constant: the debt before a block is at most the slope times that after it, plus the constant.
    fn summary(&self, block: &[Statement]) -> Option<(Rational, Rational)> {
        block.iter().rev().try_fold((natural(1), natural(0)), |(slope, constant), statement| {
            let widest = |blocks: Vec<&Block>| {
                blocks.into_iter().try_fold((natural(0), natural(0)), |(slope, constant), block| {
                    self.summary(block).map(|it| (slope.max(it.0), constant.max(it.1)))
                })
            };
            let (factor, loss) = match &statement.kind {
                StatementKind::Reward { reward, .. } if *reward == self.asked => {
                    (natural(1), self.loss(statement)?)
                }
                StatementKind::Discount(factor) => (factor.as_number()?.clone(), natural(0)),
                StatementKind::Diverge => (natural(0), natural(0)),
                StatementKind::If { cases, otherwise } => {
                    widest(cases.iter().map(|case| &case.1).chain([otherwise]).collect())?
                }
                StatementKind::Choose { options } => {
                    widest(options.iter().map(|option| &option.1).collect())?
                }
                StatementKind::While { rounds, body, .. } => match (self.summary(body)?, rounds) {
                    ((slope, loss), _) if slope < natural(1) => {
                        (natural(1), loss / (natural(1) - slope))
                    }
                    ((_, loss), Some(Value::Natural(rounds))) => {
                        (natural(1), loss * natural(*rounds))
                    }
                    ((_, loss), _) => (natural(1), Some(loss).filter(Zero::is_zero)?),
                },
                _ => return Some((slope, constant)),
            };
            Some((&factor * slope, factor * constant + loss))
        })
    }

    /// Adds the shifted reward to a block after which there is this debt, and gives the debt before it.
    fn block(&self, block: &mut Block, mut debt: Rational) -> Option<Rational> {
        let mut reversed = Vec::new();
        for mut statement in std::mem::take(block).into_iter().rev() {
            let span = statement.span;
            let release = |surplus: Rational| {
                (!surplus.is_zero()).then(|| earn(self.shifted, Quantity::number(surplus), span))
            };
            // Each branch starts by earning the part of the greatest debt that it does not have.
            let branches = |blocks: Vec<&mut Block>, after: &Rational| {
                let debts = blocks
                    .into_iter()
                    .map(|block| Some((self.block(block, after.clone())?, block)));
                let debts = debts.collect::<Option<Vec<_>>>()?;
                let most = debts.iter().map(|each| &each.0).max()?.clone();
                debts
                    .into_iter()
                    .for_each(|(own, block)| _ = block.splice(..0, release(&most - own)));
                Some(most)
            };
            let loss = self.loss(&statement);
            match &mut statement.kind {
                StatementKind::Reward { reward, amount } if *reward == self.asked => {
                    debt += loss.as_ref()?;
                    reversed.push(earn(self.shifted, plus(amount.item.clone(), loss?), span));
                }
                StatementKind::Discount(factor) => debt *= factor.as_number()?,
                StatementKind::Diverge => debt = natural(0),
                StatementKind::If { cases, otherwise } => {
                    debt = branches(
                        cases.iter_mut().map(|case| &mut case.1).chain([otherwise]).collect(),
                        &debt,
                    )?;
                }
                StatementKind::Choose { options } => {
                    debt =
                        branches(options.iter_mut().map(|option| &mut option.1).collect(), &debt)?
                }
                StatementKind::While { bound, rounds, body, .. } => {
                    let (slope, loss) = self.summary(body)?;
                    if always_ends(body) && rounds.is_some() {
                        // Each round pays back the same debt.
                        let each = self.block(body, natural(0))?;
                        match rounds {
                            Some(Value::Natural(rounds)) => debt += each * natural(*rounds),
                            _ => Some(each).filter(Zero::is_zero).map(drop)?,
                        }
                    } else {
                        // A run that never leaves the loop never pays, so its debt must be 0 or be discounted away.
                        let fades = slope < natural(1) && bound.is_none();
                        let head = if fades {
                            debt.clone().max(loss / (natural(1) - slope))
                        } else {
                            debt.clone() + loss
                        };
                        let surplus = &head - self.block(body, head.clone())?;
                        if surplus.is_negative() || !(fades || head.is_zero()) {
                            return None;
                        }
                        body.splice(..0, release(surplus));
                        reversed.extend(release(&head - debt));
                        debt = head;
                    }
                }
                _ => {}
            }
            reversed.push(statement);
        }
        block.extend(reversed.into_iter().rev());
        Some(debt)
    }
}

/// Whether every run of a block reaches its end.
fn always_ends(block: &[Statement]) -> bool {
    let mut ends = true;
    walk::statements(block, &mut |statement| {
        ends &= match &statement.kind {
            StatementKind::Discount(factor) => *factor == Quantity::whole(1),
            kind => {
                !matches!(kind, StatementKind::Diverge | StatementKind::While { rounds: None, .. })
            }
        }
    });
    ends
}
