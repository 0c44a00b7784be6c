//! Replaces a signed reward by one that is never negative and differs from it by a constant.
//!
//! Each statement gets a debt: a number that is at least what a run can still lose from there on. The new
//! reward's value from a statement on is that of the signed reward plus the debt. This is reward shaping,
//! with the debt as the potential. `docs/internals/lowering.md` has the argument.

use num_traits::{Signed, Zero};

use super::split::{Extents, Site, plus};
use crate::base::number::{Rational, natural};
use crate::lang::core::build::earn;
use crate::lang::core::{Block, Quantity, RewardId, Statement, StatementKind, Value, walk};

/// How a block changes the debt: the debt before it is at most `slope` times the debt after it, plus `loss`.
struct DebtChange {
    slope: Rational,
    loss: Rational,
}

pub(super) struct Shift<'a> {
    /// The signed reward.
    pub asked: RewardId,
    /// The reward that is added, whose amounts are never negative.
    pub shifted: RewardId,
    pub extents: &'a Extents,
}

impl Shift<'_> {
    /// The most that a statement of the reward can lose, if there is a bound.
    fn loss(&self, statement: &Statement) -> Option<Rational> {
        Some(-self.extents.at(Site::Reward(statement.id())).least()?.clone().min(natural(0)))
    }

    /// `None` if the block can lose without a bound.
    fn summary(&self, block: &[Statement]) -> Option<DebtChange> {
        let losing = |loss| DebtChange { slope: natural(1), loss };
        let scaling = |slope| DebtChange { slope, loss: natural(0) };
        let widest = |blocks: Vec<&Block>| {
            blocks.into_iter().try_fold(scaling(natural(0)), |widest, block| {
                let DebtChange { slope, loss } = self.summary(block)?;
                Some(DebtChange { slope: slope.max(widest.slope), loss: loss.max(widest.loss) })
            })
        };
        block.iter().rev().try_fold(scaling(natural(1)), |later, statement| {
            let own = match &statement.kind {
                StatementKind::Reward { reward, .. } if *reward == self.asked => {
                    losing(self.loss(statement)?)
                }
                StatementKind::Discount(factor) => scaling(factor.as_number()?.clone()),
                StatementKind::Diverge => scaling(natural(0)),
                StatementKind::If { cases, otherwise } => {
                    widest(cases.iter().map(|(_, body)| body).chain([otherwise]).collect())?
                }
                StatementKind::Choose { options } => {
                    widest(options.iter().map(|(_, body)| body).collect())?
                }
                StatementKind::While { rounds, body, .. } => {
                    let DebtChange { slope, loss } = self.summary(body)?;
                    losing(match rounds {
                        _ if slope < natural(1) => loss / (natural(1) - slope),
                        Some(Value::Natural(rounds)) => loss * natural(*rounds),
                        _ => Some(loss).filter(Zero::is_zero)?,
                    })
                }
                _ => return Some(later),
            };
            Some(DebtChange {
                slope: &own.slope * later.slope,
                loss: own.slope * later.loss + own.loss,
            })
        })
    }

    /// Adds the shifted reward to a block, given the debt after it. Returns the debt before the block, or `None` if no
    /// finite debt is found.
    pub fn block(&self, block: &mut Block, mut debt: Rational) -> Option<Rational> {
        let mut reversed = Vec::new();
        for mut statement in std::mem::take(block).into_iter().rev() {
            let span = statement.span;
            let release = |surplus: Rational| {
                (!surplus.is_zero()).then(|| earn(self.shifted, Quantity::number(surplus), span))
            };
            // The debt before a branching is the greatest of its branches. Each branch starts by earning the
            // difference to its own.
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
                    let DebtChange { slope, loss } = self.summary(body)?;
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
