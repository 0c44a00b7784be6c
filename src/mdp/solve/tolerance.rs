//! What is wanted of a component's bounds, and what is known so far.

use crate::base::number::{Bounds, Precision};

/// Below this, doubles have no relative precision to speak of.
const NEGLIGIBLE: f64 = 1e-280;

/// How close the bounds of a component's nodes must be.
#[derive(Clone, Copy)]
pub(super) struct Tolerance {
    pub precision: Precision,
    /// The relative width of the bounds of the states that the component leads to. No work on the
    /// component can close that gap.
    pub inherited: f64,
}

impl Tolerance {
    pub fn is_met(self, values: &[Bounds]) -> bool {
        values.iter().all(|&value| value.width() <= self.allowed(value))
    }

    /// The greatest ratio of a node's width to the width that is allowed.
    pub fn excess(self, values: &[Bounds]) -> f64 {
        values.iter().map(|&value| value.width() / self.allowed(value)).fold(0.0, f64::max)
    }

    /// The size below which values need no relative precision.
    pub fn floor(self) -> f64 {
        match self.precision {
            Precision::Absolute(_) => 1.0,
            Precision::Relative(_) => 0.0,
        }
    }

    fn allowed(self, value: Bounds) -> f64 {
        self.precision.tolerance(value.lower) + self.inherited * value.lower + NEGLIGIBLE
    }
}

/// The bounds so far on a system's nodes.
pub(super) struct NodeBounds {
    pub values: Vec<Bounds>,
    /// An optimal policy, where one is known.
    pub policy: Option<Vec<u32>>,
}

impl NodeBounds {
    pub fn narrow(&mut self, values: &[Bounds]) {
        self.values.iter_mut().zip(values).for_each(|(old, &new)| *old = old.meet(new));
    }
}
