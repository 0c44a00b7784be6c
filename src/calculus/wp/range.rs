//! Sets of natural numbers, as a few intervals.

use std::sync::Arc;

use dashu_int::IBig;
use smallvec::{SmallVec, smallvec};

use super::store::Ends;

/// The upper end of an interval that has no upper bound.
pub(crate) const UNBOUNDED: u64 = u64::MAX;
/// Past this many intervals, the narrowest gaps are filled.
const INTERVALS: usize = 64;

/// A set of natural numbers, as sorted `(low, high)` intervals that neither overlap nor touch. Both
/// ends are included.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Range(SmallVec<[(u64, u64); 1]>);

/// A range for each variable.
pub(crate) type Ranges = Arc<[Range]>;
/// The ranges at a place in the program, or `None` if no run reaches it.
pub(crate) type Reached = Option<Ranges>;

pub(crate) fn join(a: Reached, b: Reached) -> Reached {
    a.into_iter().chain(b).reduce(|a, b| a.iter().zip(&*b).map(|(a, b)| a.join(b)).collect())
}

pub(crate) fn includes(wide: &[Range], narrow: &[Range]) -> bool {
    wide.iter().zip(narrow).all(|(wide, narrow)| wide.includes(narrow))
}

impl Range {
    pub fn all() -> Self {
        Self::between(0, UNBOUNDED)
    }

    pub fn between(low: u64, high: u64) -> Self {
        Self(if low <= high { smallvec![(low, high)] } else { smallvec![] })
    }

    /// The natural numbers between two integers, of which either may be missing.
    pub fn within(Ends { low, high }: Ends) -> Self {
        let fit = |end: IBig| u64::try_from(end.max(IBig::ZERO)).unwrap_or(UNBOUNDED);
        match high {
            Some(high) if high < IBig::ZERO => Self::default(),
            _ => Self::between(low.map_or(0, fit), high.map_or(UNBOUNDED, fit)),
        }
    }

    /// A superset of the union. It is the exact union unless that has more than [`INTERVALS`]
    /// intervals.
    pub fn union(ranges: impl IntoIterator<Item = Self>) -> Self {
        let mut intervals: Vec<_> = ranges.into_iter().flat_map(|range| range.0).collect();
        intervals.sort_unstable();
        let bridge = |intervals: &mut Vec<(u64, u64)>, gap: u64| {
            intervals.dedup_by(|&mut (low, high), (_, kept_high)| {
                let close = low <= kept_high.saturating_add(gap);
                if close {
                    *kept_high = high.max(*kept_high);
                }
                close
            });
        };
        bridge(&mut intervals, 1);
        if intervals.len() > INTERVALS {
            let mut gaps: Vec<u64> = intervals
                .iter()
                .zip(&intervals[1..])
                .map(|((_, high), (low, _))| low - high)
                .collect();
            gaps.sort_unstable();
            bridge(&mut intervals, gaps[gaps.len() - INTERVALS]);
        }
        Self(intervals.into())
    }

    pub fn join(&self, other: &Self) -> Self {
        if self == other { self.clone() } else { Self::union([self.clone(), other.clone()]) }
    }

    pub fn meet(&self, other: &Self) -> Self {
        let common = |(low, high): (u64, u64)| {
            other.0.iter().map(move |&(from, to)| (low.max(from), high.min(to)))
        };
        Self(self.0.iter().copied().flat_map(common).filter(|(low, high)| low <= high).collect())
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.meet(other) == *other
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn intervals(&self) -> &[(u64, u64)] {
        &self.0
    }

    pub fn least(&self) -> u64 {
        self.0.first().map_or(0, |&(low, _)| low)
    }

    pub fn greatest(&self) -> u64 {
        self.0.last().map_or(0, |&(_, high)| high)
    }

    /// The number of values, or [`UNBOUNDED`] if there are infinitely many.
    pub fn count(&self) -> u64 {
        match self.greatest() {
            UNBOUNDED => UNBOUNDED,
            _ => self.0.iter().map(|(low, high)| high - low + 1).sum(),
        }
    }

    pub fn single(&self) -> Option<u64> {
        (self.count() == 1).then(|| self.least())
    }

    pub fn values(&self) -> impl Iterator<Item = u64> + '_ {
        self.0.iter().flat_map(|&(low, high)| low..=high)
    }
}
