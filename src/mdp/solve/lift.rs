//! Exact solutions of large sparse systems, by Dixon's p-adic lifting.
//!
//! The rows are eliminated once, modulo a prime p. Each solve with those factors then gives one more
//! base-p digit of every unknown, with no long number and no gcd. A first run of the lifting guesses a
//! common denominator. A second finds the numerators, and they are accepted only if their residual is
//! exactly 0.

use dashu_int::ops::{BitTest, DivRem};
use dashu_int::{IBig, UBig};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::factor::{Factors, Row};
use super::fraction::{Fraction, gcd_work};
use super::residue::{PRIME, Residue};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::lcm;
use crate::base::stop::Stop;

/// The denominator of a random combination of the unknowns is their common denominator, unless by chance
/// some small factor cancels. This many combinations seldom all lose the same factor.
const SUMS: usize = 8;
/// A reconstructed fraction is tried when it is this many bits shorter than the modulus.
const SPARE_BITS: usize = 40;

/// Solves the rows for these constants, unless the prime divides a pivot. Converting from base p is the
/// slowest step for long numbers, so the values that are not `wanted` are left at 0.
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

/// The row in 64-bit integers, if the sum of its weights fits in one.
fn narrow_row(row: &Row<UBig>) -> Option<Row<i64>> {
    let total = row.branches.iter().map(|branch| &branch.weight).sum::<UBig>() + &row.exit;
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
    /// Guesses a common denominator of the solution times `scale`. `digits` is raised to the number of
    /// base-p digits that the guess took.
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

    /// The base-p digits of the solution times `scale`, lowest first, if that is a vector of integers
    /// with at most about `most` digits.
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
            let terms =
                row.branches.iter().map(|it| i128::from(it.weight) * i128::from(drop(it.state)));
            return (terms.sum::<i128>() + i128::from(row.exit) * i128::from(own)).into();
        }
        let row = &self.rows[node];
        let terms = row.branches.iter().map(|it| &it.weight * IBig::from(drop(it.state)));
        terms.sum::<IBig>() + &row.exit * IBig::from(own)
    }
}

/// Yields the base-p digits of the solution times a scale, from the lowest up.
///
/// If y has the k digits so far, then A·y + pᵏ·(`residuals` + `scale` · constants) = initial scale ·
/// constants.
struct Expansion<'a> {
    system: &'a Integers<'a>,
    /// What is left of the scale. Its digits are fed in one at a time, which keeps the residuals short.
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

/// Rational reconstruction: the denominator of a short fraction that is congruent to `residue`, if there
/// is one. The extended Euclidean algorithm passes through every such fraction.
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
