//! Polynomials with rational coefficients: the leaves of every term.

use dashu_int::ops::{BitTest, Gcd, UnsignedAbs};
use dashu_int::{IBig, UBig};
use dashu_ratio::RBig;
use smallvec::SmallVec;

use super::store::Term;

/// A product of atoms, sorted, with repetitions.
pub(crate) type Monomial = SmallVec<[Term; 4]>;

/// A sum of monomials, each with its coefficient, which is never 0. They are sorted by monomial, so the
/// constant comes first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Poly(Vec<(Monomial, RBig)>);

/// A polynomial written as `factor * (primitive - root)`, so that comparing it with 0 compares `primitive` with `root`.
pub(crate) struct Normalised {
    pub factor: RBig,
    /// A polynomial without a constant, whose coefficients are coprime integers. The first is positive.
    pub primitive: Poly,
    pub root: RBig,
}

impl Poly {
    pub fn new(mut summands: Vec<(Monomial, RBig)>) -> Self {
        summands.sort_by(|(a, _), (b, _)| a.cmp(b));
        summands.dedup_by(|(later, coefficient), (kept, sum)| {
            let same = later == kept;
            if same {
                *sum += &*coefficient;
            }
            same
        });
        summands.retain(|(_, coefficient)| !coefficient.is_zero());
        summands.shrink_to_fit();
        Self(summands)
    }

    pub fn constant(value: RBig) -> Self {
        Self::new(vec![(Monomial::new(), value)])
    }

    pub fn atom(atom: Term) -> Self {
        Self(vec![(Monomial::from_slice(&[atom]), RBig::ONE)])
    }

    pub fn summands(&self) -> &[(Monomial, RBig)] {
        &self.0
    }

    pub fn atoms(&self) -> impl Iterator<Item = Term> + '_ {
        self.0.iter().flat_map(|(monomial, _)| monomial.iter().copied())
    }

    pub fn as_constant(&self) -> Option<RBig> {
        match &self.0[..] {
            [] => Some(RBig::ZERO),
            [(monomial, value)] if monomial.is_empty() => Some(value.clone()),
            _ => None,
        }
    }

    pub fn as_atom(&self) -> Option<Term> {
        match &self.0[..] {
            [(monomial, coefficient)] if monomial.len() == 1 && coefficient.is_one() => {
                Some(monomial[0])
            }
            _ => None,
        }
    }

    pub fn plus(&self, other: &Self) -> Self {
        Self::new([&self.0[..], &other.0[..]].concat())
    }

    pub fn times(&self, other: &Self) -> Self {
        let products = self.0.iter().flat_map(|(left, a)| {
            other.0.iter().map(move |(right, b)| {
                let mut monomial: Monomial = left.iter().chain(right).copied().collect();
                monomial.sort_unstable();
                (monomial, a * b)
            })
        });
        Self::new(products.collect())
    }

    /// Panics if the polynomial is constant.
    pub fn normalised(&self) -> Normalised {
        let (constant, rest) = match self.0.split_first() {
            Some(((monomial, value), rest)) if monomial.is_empty() => (value.clone(), rest),
            _ => (RBig::ZERO, &self.0[..]),
        };
        let (top, bottom) = rest.iter().fold((UBig::ZERO, UBig::ONE), |(top, bottom), (_, c)| {
            let common = (&bottom).gcd(c.denominator());
            (top.gcd(c.numerator().unsigned_abs()), bottom / common * c.denominator())
        });
        let factor = RBig::from_parts(IBig::from(top) * rest[0].1.sign(), bottom);
        let primitive = Self(rest.iter().map(|(m, c)| (m.clone(), c / &factor)).collect());
        let root = -constant / &factor;
        Normalised { factor, primitive, root }
    }

    /// Roughly the memory that the polynomial takes, in units of 64 bytes.
    pub fn size(&self) -> usize {
        let bits = |c: &RBig| c.numerator().bit_len() + c.denominator().bit_len();
        self.0.iter().map(|(monomial, c)| 1 + monomial.len() / 16 + bits(c) / 512).sum()
    }
}
