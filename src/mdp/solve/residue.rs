//! Arithmetic modulo the prime 2⁶² − 57, which is so close to a power of two that reducing needs no division.

use dashu_int::IBig;
use dashu_int::ops::UnsignedAbs;

use super::factor::Scalar;

const BITS: u32 = 62;
const SHORTFALL: u64 = 57;
pub(super) const PRIME: u64 = (1 << BITS) - SHORTFALL;

/// A number modulo the prime.
#[derive(Clone, Copy, Debug)]
pub(super) struct Residue(pub u64);

impl Residue {
    /// Since 2⁶² is 57 modulo the prime, the high bits are multiplied by 57 and added to the low ones,
    /// twice.
    #[inline]
    fn reduce(wide: u128) -> Self {
        const MASK: u64 = (1 << BITS) - 1;
        let once = (wide >> BITS) * u128::from(SHORTFALL) + u128::from(wide as u64 & MASK);
        let twice = (once >> BITS) as u64 * SHORTFALL + (once as u64 & MASK);
        Self(twice.min(twice.wrapping_sub(PRIME)))
    }

    #[inline]
    pub fn of(number: &IBig) -> Self {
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

    /// By Fermat's little theorem, the inverse is the power `PRIME` − 2.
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
