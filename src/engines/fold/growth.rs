//! How much larger the next automaton is made.
//!
//! Each round sweeps, certifies and solves all nodes anew. So once the gap falls as a steady power of
//! the size, few large steps to the size that the precision needs cost less than doubling.

/// The factor until the gap is seen to fall steadily, and the least and the greatest one.
pub(super) const USUAL: f64 = 2.0;
pub(super) const LEAST: f64 = 1.25;
const GREATEST: f64 = 6.0;
/// Smaller automata are cheap, and their gaps jump.
const STEADY_SIZE: f64 = 16_000.0;
/// The powers that count as steady.
const RATES: std::ops::Range<f64> = 0.25..2.0;
/// Falling just short would cost a whole round, so it aims at this multiple of the predicted size.
const SPARE: f64 = 1.15;

/// For each round, the size and the factor by which the bounds were too wide.
#[derive(Default)]
pub(super) struct Growth(Vec<(f64, f64)>);

impl Growth {
    pub fn note(&mut self, size: usize, excess: f64) {
        self.0.push((size as f64, excess));
    }

    /// The factor that reaches the predicted size in equal steps.
    pub fn next(&self) -> f64 {
        let [.., (small, wide), _, (size, excess)] = self.0[..] else { return USUAL };
        let rate = (wide / excess).ln() / (size / small).ln();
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
