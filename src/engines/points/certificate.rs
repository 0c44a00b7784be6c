//! The claims that the search hands to the certifier, as plain data. `docs/control.md` says what they prove.

use std::ops::Range;

use super::model::Sparse;

/// A node of a controller: it takes an action, and moves on by what is seen.
#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    pub action: usize,
    /// By branch of the action.
    pub next: Vec<u32>,
    /// By state of the action's class, at most what the controller earns from here.
    pub alpha: Vec<f64>,
}

/// A claim that no controller earns more than certain values from certain beliefs, which are called points.
///
/// The first points are the corners: one for each state of the model, in order, in which that state is certain.
pub(super) trait Ceiling: Sync {
    fn point_count(&self) -> usize;

    fn class(&self, point: u32) -> usize;

    fn belief(&self, point: u32) -> &Sparse;

    /// The most that is earned from a point, for each unit of its weight, by starting with the class's n-th action.
    fn value(&self, point: u32, action: usize) -> f64;

    /// Weights of earlier points that add up to no more than this point. Corners make up the rest.
    fn cover(&self, point: u32) -> &Sparse;

    /// Covers like [`Self::cover`], of any points, for the beliefs after a point's n-th action. Each comes with its
    /// branch, in ascending order, and a branch may have several. It is `None` if the point's own cover is to be used.
    fn covers_after(
        &self,
        point: u32,
        action: usize,
    ) -> Option<impl Iterator<Item = (usize, &Sparse)>>;
}

/// Positions in a list.
pub(super) fn positions(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}
