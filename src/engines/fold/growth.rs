//! How much larger the next automaton is made.
//!
//! Each round sweeps, certifies and solves all nodes anew. So once the gap falls as a steady power of
//! the size, few large steps to the size that the precision needs cost less than doubling.

/// The factor of growth until the gap is seen to fall steadily.
pub(super) const USUAL: f64 = 2.0;
/// The least and the greatest factor after that.
pub(super) const LEAST: f64 = 1.25;
const GREATEST: f64 = 6.0;
/// Below this size no prediction is made: such automata are cheap, and their gaps fall in jumps.
const STEADY_SIZE: f64 = 16_000.0;
/// The gap counts as falling steadily if it is proportional to size^(−rate), for a rate in this range.
const RATES: std::ops::Range<f64> = 0.25..2.0;
/// The aim is this multiple of the predicted size, since falling just short would cost a whole round.
const SPARE: f64 = 1.15;

/// The result of one round.
#[derive(Clone, Copy)]
struct Round {
    size: f64,
    /// The factor by which the bounds were too wide.
    excess: f64,
}

/// The rounds so far.
#[derive(Default)]
pub(super) struct Growth(Vec<Round>);

impl Growth {
    pub fn note(&mut self, size: usize, excess: f64) {
        self.0.push(Round { size: size as f64, excess });
    }

    /// The factor by which to grow next, chosen so that a few equal steps reach the predicted size.
    pub fn next(&self) -> f64 {
        let [.., earlier, _, Round { size, excess }] = self.0[..] else { return USUAL };
        let rate = (earlier.excess / excess).ln() / (size / earlier.size).ln();
        if size < STEADY_SIZE || excess <= 1.0 || !RATES.contains(&rate) {
            return USUAL;
        }
        let needed = SPARE.ln() + excess.ln() / rate;
        (needed / (needed / GREATEST.ln()).ceil()).exp().max(LEAST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_that_falls_as_one_over_the_size_is_closed_in_few_rounds() {
        let (mut growth, mut sizes) = (Growth::default(), vec![5_000]);
        while let Some(&size) = sizes.last().filter(|&&size| size < 1_000_000) {
            growth.note(size, 1e6 / size as f64);
            sizes.push((size as f64 * growth.next()) as usize);
        }
        // From 20,000, three steps of at most 6 reach 1,150,000.
        assert_eq!(sizes.len(), 6);
        assert!(sizes[5].abs_diff(1_150_000) < 10, "{sizes:?}");
    }

    #[test]
    fn an_infinite_or_a_stalled_gap_predicts_nothing() {
        for gaps in [[f64::INFINITY; 3], [f64::INFINITY, 9.0, 4.0], [5.0; 3]] {
            let mut growth = Growth::default();
            (0..3).for_each(|round| growth.note(20_000 << round, gaps[round]));
            assert_eq!(growth.next(), USUAL);
        }
    }
}
