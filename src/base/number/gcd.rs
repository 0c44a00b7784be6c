//! Greatest common divisors that a limit can interrupt.
//!
//! dashu multiplies, divides and prints in nearly linear time, but its gcd is quadratic. Long
//! numbers are therefore first shortened by the half-gcd method: Euclid's algorithm on their
//! leading bits gives a matrix, which is then applied to the whole. The matrix has determinant ±1,
//! so it keeps the gcd whether or not it was a good guess.

use dashu_int::ops::{BitTest, DivRem, Gcd, UnsignedAbs};
use dashu_int::{IBig, UBig};
use dashu_ratio::Relaxed;

use crate::base::budget::{Budget, Limit};

/// Below this many bits, a gcd takes less time than a few polls of the budget.
const UNPOLLED_BITS: usize = 1 << 11;
/// Up to this many bits, dashu's gcd takes some tens of milliseconds at most.
const DIRECT_BITS: usize = 1 << 18;

/// The greatest common divisor of two numbers that are not both 0. Long numbers poll the budget.
#[inline]
pub(crate) fn gcd(a: &UBig, b: &UBig, budget: &Budget) -> Result<UBig, Limit> {
    if a.bit_len().max(b.bit_len()) <= UNPOLLED_BITS {
        return Ok(a.gcd(b));
    }
    long_gcd(a, b, DIRECT_BITS, budget)
}

/// The least common multiple of two positive numbers.
pub(crate) fn lcm(a: UBig, b: &UBig, budget: &Budget) -> Result<UBig, Limit> {
    Ok(if a.is_multiple_of(b) { a } else { b / gcd(&a, b, budget)? * a })
}

/// The same fraction in lowest terms.
pub(crate) fn lowest_terms(fraction: Relaxed, budget: &Budget) -> Result<Relaxed, Limit> {
    let (numerator, denominator) = fraction.into_parts();
    let common = gcd(&(&numerator).unsigned_abs(), &denominator, budget)?;
    Ok(Relaxed::from_parts(numerator / &common, denominator / common))
}

fn long_gcd(a: &UBig, b: &UBig, direct_bits: usize, budget: &Budget) -> Result<UBig, Limit> {
    budget.check()?;
    if a.bit_len().min(b.bit_len()) <= direct_bits {
        return Ok(a.gcd(b));
    }
    let mut pair = Remainders { numbers: [a.max(b).clone(), a.min(b).clone()], matrix: None };
    pair.shorten(direct_bits, budget)?;
    let [a, b] = pair.numbers;
    Ok(a.gcd(b))
}

type Matrix = [[IBig; 2]; 2];

const IDENTITY: Matrix = [[IBig::ONE, IBig::ZERO], [IBig::ZERO, IBig::ONE]];

struct Remainders {
    /// The greater comes first.
    numbers: [UBig; 2],
    /// The matrix that maps the initial numbers to these, if the caller needs it.
    matrix: Option<Matrix>,
}

impl Remainders {
    /// Runs Euclid's algorithm until the lesser number has at most `bits` bits. It recurses on at most half the length.
    fn shorten(&mut self, bits: usize, budget: &Budget) -> Result<(), Limit> {
        let longest_stride = (self.numbers[0].bit_len() / 4).max(62);
        while self.numbers[1].bit_len() > bits {
            let length = self.numbers[0].bit_len();
            if length > UNPOLLED_BITS {
                budget.check()?;
            }
            // The leading 2k bits decide the quotients that shorten the numbers by k bits.
            let stride = (length - bits).min(longest_stride);
            let leading = self.numbers.each_ref().map(|n| n >> length.saturating_sub(2 * stride));
            self.apply(match leading.each_ref().map(i128::try_from) {
                [Ok(a), Ok(b)] => euclid([a, b], stride),
                _ => {
                    let mut leading = Self { numbers: leading, matrix: Some(IDENTITY) };
                    leading.shorten(stride + 2, budget)?;
                    leading.matrix.expect("it is tracked")
                }
            });
            if self.numbers[1].bit_len() > bits {
                self.divide();
            }
        }
        Ok(())
    }

    /// Applies a matrix of determinant ±1, unless that would make the greater number grow.
    fn apply(&mut self, mut step: Matrix) {
        let [a, b] = &self.numbers;
        let mut numbers = step.each_mut().map(|row| {
            let image = &row[0] * a + &row[1] * b;
            row.iter_mut().for_each(|entry| *entry *= image.sign());
            image.unsigned_abs()
        });
        if numbers[0] < numbers[1] {
            numbers.swap(0, 1);
            step.swap(0, 1);
        }
        if numbers[0] <= *a {
            self.numbers = numbers;
            if let Some(old) = &mut self.matrix {
                *old = step.map(|[x, y]| [0, 1].map(|at| &x * &old[0][at] + &y * &old[1][at]));
            }
        }
    }

    /// One step of Euclid's algorithm, which is sure to make progress.
    fn divide(&mut self) {
        let (quotient, remainder) = (&self.numbers[0]).div_rem(&self.numbers[1]);
        self.numbers[0] = remainder;
        self.numbers.swap(0, 1);
        if let Some([first, second]) = &mut self.matrix {
            first.iter_mut().zip(&*second).for_each(|(entry, below)| *entry -= below * &quotient);
            std::mem::swap(first, second);
        }
    }
}

/// The matrix of Euclid's algorithm on machine words, up to a remainder of at most `bits` bits.
fn euclid([mut a, mut b]: [i128; 2], bits: usize) -> Matrix {
    let (mut first, mut second) = ([1, 0], [0, 1]);
    while b >> bits.min(127) > 0 {
        let quotient = a / b;
        (a, b) = (b, a - quotient * b);
        (first, second) = (second, [0, 1].map(|at| first[at] - quotient * second[at]));
    }
    [first, second].map(|row| row.map(IBig::from))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_half_gcd_agrees_with_lehmers() {
        let mut random = rand_pcg::Pcg64::seed_from_u64(3);
        for _ in 0..300 {
            let mut draw = |most: usize| {
                let mut bytes = vec![0_u8; random.random_range(1..most)];
                random.fill(&mut bytes[..]);
                (UBig::from_le_bytes(&bytes) << random.random_range(0..most)) + UBig::ONE
            };
            let (common, a, b) = (draw(300), draw(900), draw(900));
            for (a, b) in [(&a * &common, &b * &common), (&a * &b + &common, &a * &b)] {
                assert_eq!(long_gcd(&a, &b, 0, &Budget::default()), Ok((&a).gcd(&b)));
            }
        }
    }

    /// gcd(2^m − 1, 2^n − 1) = 2^gcd(m, n) − 1, and the quotients on the way are very long.
    #[test]
    fn long_numbers_have_their_known_divisor_and_can_be_interrupted() {
        let ones = |bits: usize| (UBig::ONE << bits) - UBig::ONE;
        let (a, b) = (ones(1_001_000), ones(610_000));
        assert_eq!(gcd(&a, &b, &Budget::default()), Ok(ones(1000)));
        let interrupted = Budget::default().with_interrupt(Arc::new(true.into()));
        assert_eq!(gcd(&a, &b, &interrupted), Err(Limit::Interrupt));
    }
}
