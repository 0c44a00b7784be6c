//! The joint values that a factor's variables can have.

use std::sync::OnceLock;

use super::split::Product;
use crate::base::budget::Limit;
use crate::base::fuel::Fuel;
use crate::lang::core::VarId;

/// The number of a support. It depends on the order in which threads meet supports, so nothing may be ordered by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SupportId(pub u32);

#[derive(Debug)]
pub(super) struct Support {
    /// The variables, sorted. Each has at least two values.
    pub variables: Vec<VarId>,
    /// Distinct rows in ascending order, with a column for each variable.
    pub cells: Vec<u64>,
    len: usize,
    product: OnceLock<Option<Box<Product>>>,
}

impl Support {
    pub fn new(variables: Vec<VarId>, cells: Vec<u64>) -> Self {
        Self { len: cells.len() / variables.len(), variables, cells, product: OnceLock::new() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn row(&self, index: usize) -> &[u64] {
        &self.cells[index * self.variables.len()..][..self.variables.len()]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u64]> {
        self.cells.chunks_exact(self.variables.len())
    }

    /// False only if the support is known not to be a Cartesian product.
    pub fn may_be_product(&self) -> bool {
        self.variables.len() > 1 && self.product.get().is_none_or(Option::is_some)
    }

    /// The support as a Cartesian product, if it is one. Only then can a factor on it split into independent ones.
    #[inline]
    pub fn product(&self, fuel: &mut Fuel) -> Result<Option<&Product>, Limit> {
        if self.variables.len() > 1 && self.product.get().is_none() {
            _ = self.product.set(Product::of(self, fuel)?.map(Box::new));
        }
        Ok(self.product.get().and_then(Option::as_deref))
    }
}
