//! A partition of the beliefs of each mode into cells, as a k-d tree, and the graph between the cells.
//!
//! Invariant: every belief that a run reaches lies in the box of the cell that the tree leads it to.
//! Splitting a cell anywhere keeps it, and so does shrinking each box to the images that arrive in it.

use super::boxes::{Envelope, Region, dot};
use super::graph::Graph;
use super::model::{DenseMode, Move};
use crate::base::budget::Limit;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::mdp::Mdp;

#[derive(Clone, Copy)]
enum Tree {
    /// No run reaches these beliefs.
    Empty,
    Cell(u32),
    /// An index into [`Partition::forks`].
    Fork(u32),
}

/// Odds up to `odds` on `axis` go to the first side.
struct Fork {
    axis: usize,
    odds: f64,
    sides: [Tree; 2],
}

#[derive(Clone, Copy)]
pub(super) struct Cell<const D: usize> {
    pub mode: usize,
    pub region: Region<D>,
}

/// Where to split a cell.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    pub axis: usize,
    pub odds: f64,
}

/// Cell 0 holds the first belief.
pub(super) struct Partition<const D: usize> {
    roots: Vec<Tree>,
    forks: Vec<Fork>,
    /// By mode, and then in the order of the tree.
    pub cells: Vec<Cell<D>>,
}

impl<const D: usize> Partition<D> {
    /// One cell for each mode.
    pub fn new(modes: usize) -> Self {
        let cells = (0..modes).map(|mode| Cell { mode, region: Region::ALL }).collect();
        Self { roots: (0..modes as u32).map(Tree::Cell).collect(), forks: Vec::new(), cells }
    }

    /// Builds the graph between the cells, and then shrinks each cell's box to the hull of the images
    /// that arrive in it.
    pub fn link(
        &mut self,
        modes: &[DenseMode<D>],
        fuel: &mut Fuel,
    ) -> Result<Graph<D>, Stop<Spent>> {
        let (mut graph, mut corners, mut pending) = (Graph::default(), Vec::new(), Vec::new());
        let mut hulls = vec![Region::EMPTY; self.cells.len()];
        hulls[0] = Region::ALL;
        let mut targets = Vec::new();
        for &Cell { mode: index, region } in &self.cells {
            let (mode, before) = (&modes[index], graph.size());
            region.corners(mode.size, &mut corners);
            let (envelope, choices) = (Envelope::new(&corners), mode.choices.iter().enumerate());
            let taken = choices.clone().filter(|(_, choice)| mode.may_take(choice, &corners));
            let taken: u64 = taken.map(|(bit, _)| 1 << bit).sum();
            graph.add_node(index, taken, envelope);
            let choices = choices.filter(|(bit, _)| taken >> bit & 1 == 1);
            for Move { target, matrix } in choices.flat_map(|(_, choice)| &choice.moves) {
                let image = Region::image(&corners, matrix, modes[*target].size);
                pending.push(self.roots[*target]);
                targets.clear();
                self.overlaps(&image, &mut pending, |cell, part| {
                    hulls[cell as usize] = hulls[cell as usize].hull(&part);
                    targets.push(cell);
                });
                graph.add_edge(
                    matrix.iter().map(|row| dot(row, &envelope.centre)).sum::<f64>() as f32,
                    &targets,
                );
                if graph.size() > Mdp::CAPACITY {
                    return Err(Limit::States.into());
                }
            }
            fuel.spend(4 + corners.len() * mode.work() + 3 * (graph.size() - before))?;
        }
        self.cells.iter_mut().zip(hulls).for_each(|(cell, hull)| cell.region = hull);
        Ok(graph)
    }

    /// Calls `visit` with each cell under the `pending` trees that meets `image`, and with their
    /// intersection. The cell nearest to the middle of `image` comes first.
    fn overlaps(
        &self,
        image: &Region<D>,
        pending: &mut Vec<Tree>,
        mut visit: impl FnMut(u32, Region<D>),
    ) {
        while let Some(mut tree) = pending.pop() {
            while let Tree::Fork(index) = tree {
                let Fork { axis, odds, sides } = self.forks[index as usize];
                let (low, high) = (image.low[axis], image.high[axis]);
                let side = if low > odds || high <= odds {
                    low > odds
                } else {
                    let nearer = low * high > odds * odds;
                    pending.push(sides[usize::from(!nearer)]);
                    nearer
                };
                tree = sides[usize::from(side)];
            }
            if let Tree::Cell(cell) = tree {
                let part = image.meet(&self.cells[cell as usize].region);
                if !part.is_empty() {
                    visit(cell, part);
                }
            }
        }
    }

    /// Drops the empty cells, and splits each other cell for which `cut` gives a place. Returns, for
    /// each new cell, the index of the old one that it comes from.
    pub fn split(&mut self, cut: impl Fn(usize, &Cell<D>) -> Option<Cut>) -> Vec<u32> {
        let old = std::mem::replace(self, Self::new(0));
        let mut parents = Vec::new();
        self.roots =
            old.roots.iter().map(|&root| self.copy(&old, root, &cut, &mut parents)).collect();
        parents
    }

    /// Copies a subtree of `old`, and splits its cells on the way. A tree grows by at most one level in
    /// a round, so this recursion is shallow.
    fn copy(
        &mut self,
        old: &Self,
        tree: Tree,
        cut: &impl Fn(usize, &Cell<D>) -> Option<Cut>,
        parents: &mut Vec<u32>,
    ) -> Tree {
        let fork = match tree {
            Tree::Fork(index) => {
                let fork = &old.forks[index as usize];
                match fork.sides.map(|side| self.copy(old, side, cut, parents)) {
                    [Tree::Empty, other] | [other, Tree::Empty] => return other,
                    sides => Fork { sides, ..*fork },
                }
            }
            Tree::Cell(index) if !old.cells[index as usize].region.is_empty() => {
                let cell = old.cells[index as usize];
                let mut add = |region| {
                    self.cells.push(Cell { region, ..cell });
                    parents.push(index);
                    Tree::Cell(self.cells.len() as u32 - 1)
                };
                let Some(Cut { axis, odds }) = cut(index as usize, &cell) else {
                    return add(cell.region);
                };
                let mut halves = [cell.region; 2];
                (halves[0].high[axis], halves[1].low[axis]) = (odds, odds);
                Fork { axis, odds, sides: halves.map(add) }
            }
            _ => return Tree::Empty,
        };
        self.forks.push(fork);
        Tree::Fork(self.forks.len() as u32 - 1)
    }
}
