//! Exact solutions of large sparse systems, by Dixon's p-adic lifting.
//!
//! The rows are eliminated once, modulo a prime. Each solve with those factors then gives one more
//! base-p digit of every unknown, with no long number and no gcd. A first run finds a common
//! denominator. A second finds the numerators, and its residual of exactly 0 is the proof.

use dashu_int::ops::{BitTest, DivRem, UnsignedAbs};
use dashu_int::{IBig, UBig};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::factor::{Factors, Row, Scalar};
use super::fraction::{Fraction, gcd_work};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::lcm;
use crate::base::stop::Stop;

const BITS: u32 = 62;
const SHORTFALL: u64 = 57;
pub(super) const PRIME: u64 = (1 << BITS) - SHORTFALL;
/// A random sum of the unknowns has all their denominator but, by chance, some small factors.
/// This many sums seldom all miss the same one.
const SUMS: usize = 8;
/// A reconstructed fraction is tried when it is this many bits shorter than the modulus.
const SPARE_BITS: usize = 40;

/// The solution for these constants, unless the prime divides a pivot. Converting from base p is
/// the slowest step for long numbers, so the values that are not `wanted` are left at 0.
pub(super) fn lift(
    rows: &[Row<UBig>],
    constants: &[&Fraction],
    wanted: impl Fn(usize) -> bool,
    fuel: &mut Fuel,
) -> Result<Option<Vec<Fraction>>, Stop<Spent>> {
    let residues = rows.iter().map(|row| row.map(|weight| Residue(weight % PRIME))).collect();
    let Some(factors) = Factors::new(residues, fuel)? else { return Ok(None) };
    let (constants, unit) = over_one_denominator(constants, fuel)?;
    let narrow_rows = rows.iter().map(narrow_row).collect();
    let system = Integers { rows, narrow_rows, factors, constants };
    let (mut scale, mut random, mut digits) = (UBig::ONE, Pcg64::seed_from_u64(0), 1);
    loop {
        // After a wrong guess, the next looks at more digits, so that some guess is right.
        let missing = system.denominator(&scale, &mut digits, &mut random, fuel)?;
        scale *= missing;
        let Some(places) = system.numerators(&scale, digits, fuel)? else { continue };
        let (denominator, mut values) = (scale * unit, vec![Fraction::ZERO; rows.len()]);
        for node in (0..rows.len()).filter(|&node| wanted(node)) {
            let mut whole = UBig::ZERO;
            for (count, place) in places.iter().rev().enumerate() {
                fuel.spend(2 + count / 8)?;
                whole = whole * PRIME + place[node].0;
            }
            values[node] = Fraction::settled(whole, denominator.clone());
        }
        return Ok(Some(values));
    }
}

/// The numerators over the least common denominator, and that denominator.
pub(super) fn over_one_denominator(
    fractions: &[&Fraction],
    fuel: &mut Fuel,
) -> Result<(Vec<IBig>, UBig), Stop<Spent>> {
    let mut common = UBig::ONE;
    for fraction in fractions {
        fuel.spend(gcd_work(common.as_words().len(), fraction.words()) / 8)?;
        common = lcm(common, &fraction.denominator, fuel.budget)?;
    }
    let scale = |fraction: &&Fraction| {
        fuel.spend(4 + common.as_words().len() * fraction.words() / 4)?;
        Ok((&common / &fraction.denominator * &fraction.numerator).into())
    };
    Ok((fractions.iter().map(scale).collect::<Result<_, Stop<Spent>>>()?, common))
}

/// The row in machine words, if its total fits in one.
fn narrow_row(row: &Row<UBig>) -> Option<Row<i64>> {
    let total = row.branches.iter().map(|(_, weight)| weight).sum::<UBig>() + &row.exit;
    (total.bit_len() < 64).then(|| row.map(|weight| weight.try_into().expect("it is a part")))
}

/// Equations with integer weights and constants.
struct Integers<'a> {
    rows: &'a [Row<UBig>],
    narrow_rows: Vec<Option<Row<i64>>>,
    factors: Factors<Residue>,
    constants: Vec<IBig>,
}

impl Integers<'_> {
    /// Guesses a denominator for the solution times `scale`, and raises `digits` to those it took.
    fn denominator(
        &self,
        scale: &UBig,
        digits: &mut usize,
        random: &mut Pcg64,
        fuel: &mut Fuel,
    ) -> Result<UBig, Stop<Spent>> {
        let weights: Vec<[u8; SUMS]> = self.rows.iter().map(|_| random.random()).collect();
        let (mut sums, mut modulus) = ([UBig::ZERO; SUMS], UBig::ONE);
        let (mut expansion, mut count) = (Expansion::new(self, scale), 0);
        loop {
            let mut parts = [0_u128; SUMS];
            for (digit, weights) in expansion.next(fuel)?.iter().zip(&weights) {
                for (part, &weight) in parts.iter_mut().zip(weights) {
                    *part += u128::from(digit.0) * u128::from(u64::from(weight) + 1);
                }
            }
            fuel.spend(SUMS * (4 + count / 4))?;
            sums.iter_mut().zip(parts).for_each(|(sum, part)| *sum += &modulus * part);
            modulus *= PRIME;
            count += 1;
            if count > *digits + *digits / 4 {
                *digits = count;
                if let Some(denominator) = common_denominator(&sums, &modulus, fuel)? {
                    return Ok(denominator);
                }
            }
        }
    }

    /// The digits of the solution times `scale`, if that is whole and has at most `most` of them.
    fn numerators(
        &self,
        scale: &UBig,
        most: usize,
        fuel: &mut Fuel,
    ) -> Result<Option<Vec<Vec<Residue>>>, Stop<Spent>> {
        let (mut expansion, mut places) = (Expansion::new(self, scale), Vec::new());
        while !expansion.is_complete() {
            if places.len() > most {
                return Ok(None);
            }
            places.push(expansion.next(fuel)?);
        }
        Ok(Some(places))
    }

    /// One entry of A·digits, where A·x = constants is the system.
    #[inline]
    fn apply(&self, node: usize, digits: &[Residue]) -> IBig {
        let own = digits[node].0 as i64;
        let drop = |target: u32| own - digits[target as usize].0 as i64;
        if let Some(row) = &self.narrow_rows[node] {
            let terms = row.branches.iter().map(|&(t, w)| i128::from(w) * i128::from(drop(t)));
            return (terms.sum::<i128>() + i128::from(row.exit) * i128::from(own)).into();
        }
        let row = &self.rows[node];
        let terms = row.branches.iter().map(|(target, weight)| weight * IBig::from(drop(*target)));
        terms.sum::<IBig>() + &row.exit * IBig::from(own)
    }
}

/// The digits of the solution times a scale, from the lowest up.
///
/// With y the k digits so far: A·y + pᵏ·(residuals + scale · constants) = first scale · constants.
struct Expansion<'a> {
    system: &'a Integers<'a>,
    /// The digits of the scale go in one at a time, which keeps the residuals short.
    scale: UBig,
    residuals: Vec<IBig>,
}

impl<'a> Expansion<'a> {
    fn new(system: &'a Integers, scale: &UBig) -> Self {
        Self { system, scale: scale.clone(), residuals: vec![IBig::ZERO; system.rows.len()] }
    }

    fn is_complete(&self) -> bool {
        self.scale.is_zero() && self.residuals.iter().all(IBig::is_zero)
    }

    fn next(&mut self, fuel: &mut Fuel) -> Result<Vec<Residue>, Stop<Spent>> {
        let (rest, lowest) = std::mem::take(&mut self.scale).div_rem(PRIME);
        self.scale = rest;
        let mut digits = Vec::with_capacity(self.residuals.len());
        for (residual, constant) in self.residuals.iter_mut().zip(&self.system.constants) {
            if lowest != 0 && !constant.is_zero() {
                *residual += constant * lowest;
            }
            fuel.spend(6 + residual.as_sign_words().1.len())?;
            digits.push(Residue::of(residual));
        }
        self.system.factors.solve(&mut digits, fuel)?;
        for (node, residual) in self.residuals.iter_mut().enumerate() {
            let left = std::mem::take(residual) - self.system.apply(node, &digits);
            let (quotient, remainder) = left.div_rem(PRIME as i64);
            assert_eq!(remainder, 0, "the digits solve the equations modulo the prime");
            *residual = quotient;
        }
        Ok(digits)
    }
}

/// The least common denominator of the short fractions that the sums are congruent to.
fn common_denominator(
    sums: &[UBig],
    modulus: &UBig,
    fuel: &mut Fuel,
) -> Result<Option<UBig>, Stop<Spent>> {
    let mut common = UBig::ONE;
    for sum in sums {
        let Some(more) = reconstruct(sum * &common % modulus, modulus, fuel)? else {
            return Ok(None);
        };
        common *= more;
    }
    Ok(Some(common))
}

/// Rational reconstruction: Euclid's algorithm meets every short fraction congruent to `residue`. Returns its denominator.
fn reconstruct(
    residue: UBig,
    modulus: &UBig,
    fuel: &mut Fuel,
) -> Result<Option<UBig>, Stop<Spent>> {
    let (mut above, mut numerator) = (modulus.clone(), residue);
    let (mut before, mut denominator) = (UBig::ZERO, UBig::ONE);
    while !numerator.is_zero() || denominator.is_one() {
        if numerator.bit_len() + denominator.bit_len() + SPARE_BITS < modulus.bit_len() {
            return Ok(Some(denominator));
        }
        fuel.spend(8 + modulus.as_words().len() / 4)?;
        let (quotient, remainder) = above.div_rem(&numerator);
        (above, numerator) = (numerator, remainder);
        before += quotient * &denominator;
        std::mem::swap(&mut before, &mut denominator);
    }
    Ok(None)
}

/// A number modulo the prime.
#[derive(Clone, Copy, Debug)]
struct Residue(u64);

impl Residue {
    #[inline]
    fn reduce(wide: u128) -> Self {
        const MASK: u64 = (1 << BITS) - 1;
        let once = (wide >> BITS) * u128::from(SHORTFALL) + u128::from(wide as u64 & MASK);
        let twice = (once >> BITS) as u64 * SHORTFALL + (once as u64 & MASK);
        Self(twice.min(twice.wrapping_sub(PRIME)))
    }

    #[inline]
    fn of(number: &IBig) -> Self {
        let size = number.unsigned_abs();
        let size = u128::try_from(&size).map_or_else(|_| Self(size % PRIME), Self::reduce);
        if *number < IBig::ZERO && size.0 != 0 { Self(PRIME - size.0) } else { size }
    }
}

impl Scalar for Residue {
    #[inline]
    fn add(&mut self, other: &Self) {
        let sum = self.0 + other.0;
        self.0 = sum.min(sum.wrapping_sub(PRIME));
    }

    #[inline]
    fn times(&self, other: &Self) -> Self {
        Self::reduce(u128::from(self.0) * u128::from(other.0))
    }

    /// By Fermat's little theorem.
    fn inverse_of_sum<'a>(terms: impl Iterator<Item = &'a Self>) -> Option<Self> {
        let sum = Self::reduce(terms.map(|term| u128::from(term.0)).sum());
        let power = (0..BITS).rev().fold(Self(1), |power, bit| {
            let square = power.times(&power);
            if (PRIME - 2) >> bit & 1 == 1 { square.times(&sum) } else { square }
        });
        (sum.0 != 0).then_some(power)
    }

    #[inline]
    fn add_products<'a>(&mut self, pairs: impl Iterator<Item = (&'a Self, &'a Self)>) {
        let (mut low, mut high) = (u128::from(self.0), 0_u64);
        for (a, b) in pairs {
            let (sum, carry) = low.overflowing_add(u128::from(a.0) * u128::from(b.0));
            (low, high) = (sum, high + u64::from(carry));
        }
        // 2¹²⁸ is 16 · 57² modulo the prime.
        let carries = u128::from(high) * u128::from(16 * SHORTFALL * SHORTFALL);
        *self = Self::reduce(u128::from(Self::reduce(low).0) + carries);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::budget::Budget;

    /// The random sums now and then miss a factor, and the values are far shorter than their
    /// denominators.
    #[test]
    fn a_missed_factor_is_found_on_a_further_try() {
        let budget = Budget::default();
        for size in 1..300 {
            let exit = |node| UBig::from(if node == size - 1 { 30_u8 } else { 1 }) << 400;
            let rows: Vec<_> =
                (0..size).map(|node| Row { branches: vec![], exit: exit(node) }).collect();
            let one = Fraction::new(UBig::ONE, UBig::ONE);
            let fuel = &mut Fuel::new(&budget, 10_000_000);
            let values = lift(&rows, &vec![&one; size], |_| true, fuel).unwrap().unwrap();
            for (value, row) in values.iter().zip(&rows) {
                assert_eq!(*value, Fraction::new(UBig::ONE, row.exit.clone()));
            }
        }
    }
}
