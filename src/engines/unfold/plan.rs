//! Plans: expansions that are compiled to matrices, for states that differ only in the weights of one
//! factor.
//!
//! If no guard reads the belief, a branch's probability times its posterior is linear in the prior, and
//! so is a linear reward. For a factor with n weights, expanding n + 1 made-up beliefs, the *probes*,
//! therefore determines the matrices for all such states.

use std::collections::{BTreeMap, BTreeSet};

use dashu_int::UBig;
use dashu_int::ops::BitTest;
use dashu_ratio::RBig;
use hashbrown::HashMap;

use super::expansions::{Branch, Choice, Expanded, Expansions, Reward, Target};
use super::store::Store;
use crate::base::budget::Budget;
use crate::base::number::lcm;
use crate::mdp::StateId;
use crate::semantics::belief::{SoleFactor, Tables, Word, push_coprime, read_weights};
use crate::semantics::flow::Location;

/// One state in this many is counted, to find those that are worth a plan.
pub(super) const SAMPLING: usize = 16;
/// The most weights of a factor that gets a plan. On larger factors the arithmetic dominates, so
/// interpreting the statements costs little.
const LARGEST: usize = 64;
/// The counts are cleared when this many control states have one, which bounds their memory.
const COUNTED: usize = 1 << 16;

/// The plans by *control state*, which is the words of a state without its weights. Only the thread that
/// numbers the states adds plans, so they are the same for any number of threads.
#[derive(Default)]
pub(super) struct Plans {
    /// `None` marks a control state that can have no plan.
    plans: HashMap<Box<[u32]>, Option<Plan>>,
    /// How many of the sampled states had each control state.
    counts: HashMap<Box<[u32]>, usize>,
}

pub(super) struct Plan {
    choose: Option<Location>,
    choices: Vec<PlannedChoice>,
    /// The most bits by which a result can be longer than the total weight of the input.
    growth: usize,
}

struct PlannedChoice {
    observe: Option<Location>,
    branches: Vec<PlannedBranch>,
    rewards: Vec<PlannedReward>,
}

/// A reward of `row` · weights / (`unit` · total weight).
struct PlannedReward {
    query: usize,
    row: Matrix,
    unit: u64,
}

struct PlannedBranch {
    seen: u64,
    successor: Successor,
    /// Gives the weights of the successor's factor. If the successor has none, its one row gives the
    /// branch's weight.
    matrix: Matrix,
}

#[derive(PartialEq)]
enum Successor {
    Known(StateId),
    /// The words before and after the weights. Without a factor, `before` is the whole state.
    Words {
        before: Vec<u32>,
        after: Option<Vec<u32>>,
    },
}

/// A sparse matrix.
struct Matrix {
    rows: Vec<Box<[Entry]>>,
}

struct Entry {
    column: u32,
    coefficient: u64,
}

impl Matrix {
    #[inline]
    fn times<'m, W: Word>(&'m self, input: &'m [W]) -> impl Iterator<Item = W> + 'm {
        let term = |sum: W, it: &Entry| sum + input[it.column as usize] * it.coefficient.into();
        self.rows.iter().map(move |row| row.iter().fold(W::zero(), term))
    }
}

/// The control state of `words`, written into `key`.
fn control<'k>(words: &[u32], factor: &SoleFactor, key: &'k mut Vec<u32>) -> &'k [u32] {
    key.clear();
    key.extend_from_slice(&words[..factor.weights.start]);
    key.extend_from_slice(&words[factor.weights.end..]);
    key
}

impl Plans {
    /// Counts a state, and compiles a plan once there have been enough like it to repay the work.
    pub fn count(
        &mut self,
        words: &[u32],
        tables: &Tables<'_>,
        store: &Store,
        expand: impl Fn(&[u32]) -> Option<Expansions>,
    ) {
        let Some(factor) = tables.sole_factor(words, 1).filter(|it| it.size <= LARGEST) else {
            return;
        };
        let mut key = Vec::new();
        if self.plans.contains_key(control(words, &factor, &mut key)) {
            return;
        } else if self.counts.len() >= COUNTED {
            self.counts.clear();
        }
        let count = self.counts.entry(key[..].into()).or_default();
        *count += 1;
        if *count > 2 * factor.size {
            // The first probe has equal weights. Each further one doubles one of them.
            let probes = (0..=factor.size).map(|doubled| {
                let weights = (1..=factor.size).map(|row| 1 + u32::from(row == doubled));
                let mut probe = key.clone();
                probe.splice(
                    factor.weights.start..factor.weights.start,
                    [1].into_iter().chain(weights),
                );
                expand(&probe)
            });
            let plan =
                probes.collect::<Option<Vec<_>>>().and_then(|it| Plan::new(&it, tables, store));
            self.plans.insert(key.into(), plan);
        }
    }

    /// Expands a state by its plan. Returns false if it has none, or if the results may not fit in 128
    /// bits.
    #[inline]
    pub fn expand(
        &self,
        words: &[u32],
        tables: &Tables<'_>,
        store: &Store,
        out: &mut Expansions,
    ) -> bool {
        if self.plans.is_empty() {
            return false;
        }
        let Some(factor) = tables.sole_factor(words, 1) else { return false };
        let Some(Some(plan)) = self.plans.get(control(words, &factor, &mut out.key)) else {
            return false;
        };
        let weights = &words[factor.weights];
        match weights[0] {
            ..=2 => plan.run::<u64>(weights, store, out) || plan.run::<u128>(weights, store, out),
            3 | 4 => plan.run::<u128>(weights, store, out),
            _ => false,
        }
    }
}

impl Plan {
    /// The plan that the expansions of the probes determine. There is none unless they all have the same
    /// choices and successors, apart from the weights, and the coefficients fit in 64 bits.
    fn new(probes: &[Expansions], tables: &Tables<'_>, store: &Store) -> Option<Self> {
        let first = &probes[0];
        let mut plan = Self { choose: first.states[0].choose, choices: Vec::new(), growth: 0 };
        let ends =
            |probe: &Expansions| probe.choices.iter().map(|it| it.branches).collect::<Vec<_>>();
        if probes.iter().any(|probe| ends(probe) != ends(first)) {
            return None;
        }
        let mut start = 0;
        for (at, choice) in first.choices.iter().enumerate() {
            let branches = std::mem::replace(&mut start, choice.branches)..choice.branches;
            let (mut successors, mut images) = (Vec::new(), Vec::new());
            for branch in branches.clone() {
                let read = probes.iter().map(|probe| {
                    let total: UBig =
                        probe.branches[branches.clone()].iter().map(|it| &it.weight).sum();
                    let chance =
                        RBig::from_parts(probe.branches[branch].weight.clone().into(), total);
                    successor(probe, branch, tables, store, chance)
                });
                let (forms, values): (Vec<_>, Vec<_>) = read.collect::<Option<_>>()?;
                if forms.iter().any(|form| *form != forms[0]) {
                    return None;
                }
                successors.extend(forms.into_iter().next());
                images.push(values);
            }
            let (matrices, _) = plan.matrices(&images)?;
            let branches = first.branches[branches].iter().zip(successors).zip(matrices);
            let branches = branches.map(|((branch, successor), matrix)| PlannedBranch {
                seen: branch.seen,
                successor,
                matrix,
            });
            let (branches, mut rewards) = (branches.collect(), Vec::new());
            let earned = |probe: &'_ Expansions| -> BTreeMap<usize, RBig> {
                let start = at.checked_sub(1).map_or(0, |before| probe.choices[before].rewards);
                let rewards = probe.rewards[start..probe.choices[at].rewards].iter().cloned();
                rewards
                    .map(|it| (it.query, RBig::from_parts(it.numerator.into(), it.denominator)))
                    .collect()
            };
            let earned: Vec<_> = probes.iter().map(earned).collect();
            for query in BTreeSet::from_iter(earned.iter().flat_map(BTreeMap::keys).copied()) {
                let amount =
                    |all: &BTreeMap<_, RBig>| vec![all.get(&query).cloned().unwrap_or_default()];
                let (mut rows, unit) = plan.matrices(&[earned.iter().map(amount).collect()])?;
                rewards.push(PlannedReward { query, row: rows.pop()?, unit });
            }
            plan.choices.push(PlannedChoice { observe: choice.observe, branches, rewards });
        }
        Some(plan)
    }

    /// Recovers linear maps from their results on the probes, as integer matrices and their common
    /// denominator. `images[m][p]` is the result of map `m` on the normalised weights of probe `p`.
    fn matrices(&mut self, images: &[Vec<Vec<RBig>>]) -> Option<(Vec<Matrix>, u64)> {
        let rows = |probes: &Vec<Vec<RBig>>| -> Vec<Vec<RBig>> {
            let size = UBig::from(probes.len() - 1);
            let entry = |probe: &Vec<RBig>, row: usize| {
                &probe[row] * (&size + 1_u8) - &probes[0][row] * &size
            };
            (0..probes[0].len())
                .map(|row| probes[1..].iter().map(|probe| entry(probe, row)).collect())
                .collect()
        };
        let exact: Vec<_> = images.iter().map(rows).collect();
        let unit = exact.iter().flatten().flatten().try_fold(UBig::ONE, |unit, entry| {
            Some(Budget::unlimited(|budget| lcm(unit, entry.denominator(), budget)))
                .filter(|it| it.bit_len() < 64)
        })?;
        let (mut matrices, mut sums) = (Vec::new(), HashMap::<u32, u128>::new());
        for matrix in exact {
            let mut rows = Vec::new();
            for row in matrix {
                let entry = |(column, value): (u32, RBig)| {
                    Some(Entry {
                        column,
                        coefficient: (value * &unit).numerator().try_into().ok()?,
                    })
                };
                let entries = (0..).zip(row).filter(|(_, value)| !value.is_zero());
                let entries: Box<[Entry]> = entries.map(entry).collect::<Option<_>>()?;
                for entry in &entries {
                    *sums.entry(entry.column).or_default() += u128::from(entry.coefficient);
                }
                rows.push(entries);
            }
            matrices.push(Matrix { rows });
        }
        let unit = u64::try_from(unit).ok()?;
        let largest = sums.into_values().fold(unit.into(), u128::max);
        self.growth = self.growth.max(largest.ilog2() as usize + 1);
        Some((matrices, unit))
    }

    /// Applies the plan to a state's encoded weights. Returns false, and does nothing, if the results
    /// may not fit in `W`.
    #[inline]
    fn run<W: Word>(&self, encoded: &[u32], store: &Store, out: &mut Expansions) -> bool {
        let (mut input, mut image) = ([W::zero(); LARGEST], [W::zero(); LARGEST]);
        let input = read_weights(encoded, &mut input);
        let sum = |weights: &[W]| weights.iter().fold(W::zero(), |sum, &weight| sum + weight);
        let total = sum(input);
        if (total.leading_zeros() as usize) < self.growth {
            return false;
        }
        for choice in &self.choices {
            let (first, mut all) = (out.branches.len(), 0.0);
            for PlannedBranch { seen, successor, matrix } in &choice.branches {
                let image = &mut image[..matrix.rows.len()];
                image
                    .iter_mut()
                    .zip(matrix.times(input))
                    .for_each(|(place, weight)| *place = weight);
                let (weight, start) = (sum(image), out.words.len());
                let target = match successor {
                    Successor::Known(state) => Target::Known(*state),
                    Successor::Words { before, after } => {
                        out.words.extend_from_slice(before);
                        if let Some(after) = after {
                            push_coprime(image, &mut out.words);
                            out.words.extend_from_slice(after);
                        }
                        Target::new(store, &mut out.words, start)
                    }
                };
                let chance = weight.to_f64().unwrap_or_default();
                out.branches.push(Branch { target, weight: weight.into(), chance, seen: *seen });
                all += chance;
            }
            out.branches[first..].iter_mut().for_each(|branch| branch.chance /= all);
            for PlannedReward { query, row, unit } in &choice.rewards {
                let amount = row.times(input).map(|amount| Reward {
                    query: *query,
                    numerator: amount.into(),
                    denominator: (total * (*unit).into()).into(),
                });
                out.rewards.extend(amount);
            }
            out.choices.push(Choice {
                branches: out.branches.len(),
                rewards: out.rewards.len(),
                observe: choice.observe,
            });
        }
        out.states.push(Expanded { choices: out.choices.len(), choose: self.choose });
        true
    }
}

/// The successor of one branch of a probe, without its weights, and those weights scaled to add up to
/// `chance`. There is none if a plan cannot describe that successor.
fn successor(
    probe: &Expansions,
    branch: usize,
    tables: &Tables<'_>,
    store: &Store,
    chance: RBig,
) -> Option<(Successor, Vec<RBig>)> {
    let target = &probe.branches[branch].target;
    let words = match target {
        Target::Known(state) => store.get(*state),
        Target::New { place, .. } => &probe.words[place.clone()],
    };
    match (&tables.belief(&words[1..]).factors[..], target) {
        ([], Target::Known(state)) => Some((Successor::Known(*state), vec![chance])),
        ([], _) => Some((Successor::Words { before: words.to_vec(), after: None }, vec![chance])),
        ([factor], _) => {
            // A factor whose support is a product may split into independent ones. That depends on its
            // weights, which a plan cannot foresee.
            let place = tables
                .sole_factor(words, 1)
                .filter(|it| it.size <= LARGEST && !it.may_split)?
                .weights;
            let scale = chance / factor.total();
            let form = Successor::Words {
                before: words[..place.start].to_vec(),
                after: Some(words[place.end..].to_vec()),
            };
            Some((form, factor.weights.iter().map(|weight| &scale * weight).collect()))
        }
        _ => None,
    }
}
