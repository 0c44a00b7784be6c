//! Keeps the numbers of a mode short enough that no pass over them overruns a limit.
//!
//! A pass, such as reducing the entries of a matrix, polls the budget only before it starts. A program that needs
//! longer passes is left to unfolding, whose arithmetic can be interrupted.

use dashu_int::UBig;

use super::Obstacle;
use crate::base::fuel::Fuel;
use crate::base::number::lcm;
use crate::base::stop::Stop;

/// The most work of one pass. The estimate is cautious, so that is a fifth of a second or so.
const PASS: usize = 60_000_000;

/// Spends the work of a pass that takes gcds of `count` numbers of `words` machine words each.
pub(super) fn charge(count: usize, words: usize, fuel: &mut Fuel) -> Result<(), Obstacle> {
    let work = work(count, words)?;
    Ok(fuel.spend(work)?)
}

/// The work of a pass that takes gcds of `count` numbers of `words` machine words each. Fails if it exceeds [`PASS`].
pub(super) fn work(count: usize, words: usize) -> Result<usize, Obstacle> {
    let work = count.saturating_mul(words.saturating_mul(20 + words));
    if work > PASS {
        return Err(Obstacle::Unsupported("its exact numbers have too many digits".to_owned()));
    }
    Ok(work)
}

/// The greatest length, in machine words, of a belief's masses that matrices with this many entries still map exactly.
pub(super) fn longest_belief(entries: usize) -> usize {
    (PASS / entries.max(1)).isqrt()
}

/// The least common multiple of some denominators. Fails if `count` numbers of that length would be too much for a
/// pass.
pub(super) fn common<'a>(
    denominators: impl IntoIterator<Item = &'a UBig>,
    count: usize,
    fuel: &mut Fuel,
) -> Result<UBig, Obstacle> {
    denominators.into_iter().try_fold(UBig::ONE, |all, each| {
        fuel.spend(all.as_words().len() * each.as_words().len())?;
        let all = lcm(all, each, fuel.budget).map_err(Stop::from)?;
        work(count, all.as_words().len()).map(|_| all)
    })
}
