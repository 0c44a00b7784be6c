//! Proposes an automaton by exploring the beliefs, and rounding them outward to cones so that paths meet
//! again.
//!
//! The likeliest beliefs stay exact. The others are placed on grids in the logarithms of the odds, each
//! twice as coarse as the last, and finally in the cone of all beliefs. A node is expanded on a grid if
//! its expected visits times the grid's step exceed a tolerance. This suits filters that forget slowly.

use std::collections::{BTreeSet, VecDeque};

use dashu_int::UBig;
use hashbrown::HashMap;
use smallvec::{SmallVec, smallvec};

use super::automaton::{Automaton, Beliefs, NOWHERE, Node};
use super::image::{image, work};
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::semantics::modes::Modes;
use crate::semantics::modes::cone::{Cone, Vector};
use crate::semantics::modes::transfer::BeliefVector;

/// The coarsest step of a grid.
const COARSEST: f64 = 1.0;
/// From this step on, a grid has few cells, so more nodes are spent on trying to cover all that are
/// reached.
const CLOSING: f64 = 0.1;
/// Widening: a cone that must grow after its node was expanded gets this margin, in steps of the grid.
const ROOM: f64 = 0.12;
/// The margin rises by this factor, for each dimension, every further time that the cone grows.
const MORE_ROOM: f64 = 1.05;
/// Cones up to this many steps wide share a cell.
const NARROW: f64 = 32.0;
/// The number of exact beliefs keeps doubling as long as each doubling cuts the unexpanded probability
/// to this fraction.
const PAYS: f64 = 0.3;
/// Odds whose logarithm is beyond this share a cell.
const FARTHEST: f64 = 40.0;

/// How fine an automaton to propose.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fineness {
    /// The number of nodes with an exact belief to aim at.
    pub points: usize,
    /// The least product of visits and grid step for which a node is expanded. If it is infinite, there
    /// is no grid.
    pub tolerance: f64,
    /// Past this many nodes, the automaton is completed as quickly as possible.
    pub most: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The node is not expanded yet, and its cone may still grow.
    Open,
    /// Not expanded yet, and kept exact on every grid, because some move maps all beliefs to this one.
    Pinned,
    /// Expanded. `growths` counts how often its cone has been widened since.
    Done {
        growths: u16,
    },
    MergedInto(u32),
}

struct Cover<'a, 'f, 'b> {
    modes: &'a mut Modes<'f>,
    fuel: &'a mut Fuel<'b>,
    nodes: Vec<Node>,
    stages: Vec<Stage>,
    /// The mass that has reached each node and not yet been passed on.
    waiting: Vec<Vector>,
    /// The nodes that were open when last looked at, oldest first.
    open: VecDeque<u32>,
    /// The node of each exact belief, by its mode and its weights.
    points: HashMap<(usize, BeliefVector), u32>,
    /// Nodes by a hash of their grid and cell. A collision only makes a cone wider.
    cells: HashMap<u64, u32>,
    /// The step of the grid: 0 while beliefs are exact, infinite at the end.
    step: f64,
    /// The steps of the earlier grids that have enough nodes to be searched too.
    finer: Vec<f64>,
    /// The number of expanded nodes.
    done: usize,
    /// The expanded nodes whose cones have grown, so that their targets must be found again.
    grown: BTreeSet<u32>,
}

pub(super) fn cover(
    modes: &mut Modes,
    fineness: Fineness,
    fuel: &mut Fuel,
) -> Result<Automaton, Stop<Spent>> {
    let (nodes, stages, waiting, open, points, cells, finer, grown) = Default::default();
    let mut cover = Cover {
        modes,
        fuel,
        nodes,
        stages,
        waiting,
        open,
        points,
        cells,
        step: 0.0,
        finer,
        done: 0,
        grown,
    };
    cover.at_point(0, Box::new([UBig::ONE]), true);
    cover.waiting[0][0] = 1.0;
    let least = cover.expand_exact(fineness)?;
    let mut step = (fineness.tolerance / least / 4.0).max(1e-9).log2().floor().exp2();
    while step <= COARSEST && cover.has_open() {
        let before = cover.done;
        cover.regrid(step)?;
        cover.propagate(fineness.tolerance / step, fineness.most)?;
        cover.reconnect()?;
        // Unlikely nodes are expanded too, as they may close the automaton on this grid.
        let share = if step < CLOSING { 16 } else { 4 };
        let most = cover.done + cover.done.min(fineness.most) / share;
        while cover.done < most && cover.has_open() {
            cover.expand_oldest(most)?;
            cover.reconnect()?;
        }
        if cover.done - before > cover.done / 8 {
            cover.finer.push(step);
        }
        step *= 2.0;
    }
    cover.regrid(f64::INFINITY)?;
    cover.expand_oldest(usize::MAX)?;
    Ok(cover.finish())
}

impl Cover<'_, '_, '_> {
    /// Expands exact beliefs, likeliest first, and more than were asked for as long as that
    /// [pays](PAYS). Returns the least mass for which a node was expanded.
    fn expand_exact(&mut self, fineness: Fineness) -> Result<f64, Stop<Spent>> {
        let (mut least, mut points, mut left) = (0.5, fineness.points.div_ceil(2), 1.0);
        loop {
            while self.done < points && least > 1e-30 && self.has_open() {
                self.propagate(least, points)?;
                least /= if self.done < points { 2.0 } else { 1.0 };
            }
            self.expand_oldest(points)?;
            let before = std::mem::replace(&mut left, self.waiting.iter().flatten().sum());
            let pays = left < before * PAYS && 2 * points <= fineness.most;
            if !self.has_open() || (points >= fineness.points && !pays) {
                return Ok(least);
            }
            points *= 2;
        }
    }

    fn has_open(&mut self) -> bool {
        while self.open.front().is_some_and(|&node| !self.is_open(node)) {
            self.open.pop_front();
        }
        !self.open.is_empty()
    }

    fn is_open(&self, node: u32) -> bool {
        matches!(self.stages[node as usize], Stage::Open | Stage::Pinned)
    }

    /// Passes mass on until less than `least` waits at each node, or `most` nodes have moves.
    fn propagate(&mut self, least: f64, most: usize) -> Result<(), Stop<Spent>> {
        let heavy = |mass: &Vector| mass.iter().sum::<f64>() >= least;
        self.fuel.spend(self.nodes.len())?;
        let mut queue: VecDeque<_> =
            (0..self.nodes.len()).filter(|&node| heavy(&self.waiting[node])).collect();
        let mut turns = 0;
        while let Some(node) = queue.pop_front() {
            turns += 1;
            if self.done >= most || turns > 32 * (self.done + 8) {
                break;
            } else if self.is_open(node as u32) {
                self.expand(node)?;
            }
            let empty = smallvec![0.0; self.waiting[node].len()];
            let mass = std::mem::replace(&mut self.waiting[node], empty);
            self.nodes[node].mass.iter_mut().zip(&mass).for_each(|(sum, more)| *sum += more);
            let (source, mode) = (&self.nodes[node], &self.modes[self.nodes[node].mode]);
            for (step, target) in source.edges() {
                let (target, transfer) = (self.resolve(target), &mode.moves[step].transfer);
                let queued = heavy(&self.waiting[target]);
                transfer.push(&mass, source.share(), &mut self.waiting[target]);
                self.fuel.spend(4 + transfer.entries.len() / 4)?;
                if !queued && heavy(&self.waiting[target]) {
                    queue.push_back(target);
                }
            }
        }
        Ok(())
    }

    fn expand_oldest(&mut self, most: usize) -> Result<(), Stop<Spent>> {
        while self.done < most && self.has_open() {
            self.expand(self.open[0] as usize)?;
        }
        Ok(())
    }

    fn expand(&mut self, node: usize) -> Result<(), Stop<Spent>> {
        let mode = self.nodes[node].mode;
        self.modes.compile(mode, self.fuel)?;
        if self.step > 0.0 && self.stages[node] == Stage::Open {
            self.nodes[node].beliefs = self.nodes[node].beliefs.cone().clone().into();
        }
        self.stages[node] = Stage::Done { growths: 0 };
        self.done += 1;
        self.connect(node)
    }

    /// Finds new targets for the nodes whose cones have grown, until none grows.
    fn reconnect(&mut self) -> Result<(), Stop<Spent>> {
        let mut from = 0;
        while let Some(&node) = self.grown.range(from..).next().or(self.grown.first()) {
            self.grown.remove(&node);
            from = node + 1;
            self.connect(node as usize)?;
        }
        Ok(())
    }

    /// Finds or makes a target for each move that the node's beliefs can make.
    fn connect(&mut self, node: usize) -> Result<(), Stop<Spent>> {
        let mode = self.nodes[node].mode;
        let (beliefs, moves) = (self.nodes[node].beliefs.clone(), self.modes[mode].moves.len());
        self.fuel.spend(work(&self.nodes[node], moves) + 30 * moves)?;
        let mut next = smallvec![NOWHERE; moves];
        for choice in 0..self.modes[mode].choices.len() {
            let Some(cone) = beliefs.taking(&self.modes[mode], choice) else { continue };
            for step in self.modes[mode].choices[choice].moves.clone() {
                let each = &self.modes[mode].moves[step];
                let (target, transfer) = (each.target, &each.transfer);
                self.fuel.spend(transfer.entries.len() / 4)?;
                let exact = transfer.exact_image(beliefs.point().filter(|_| self.step == 0.0));
                next[step] = match exact {
                    Some(point) => self.at_point(target, point, transfer.resets()),
                    None => {
                        let cone = image(&cone, transfer);
                        self.at_cone(target, cone, None)
                    }
                };
            }
        }
        (self.nodes[node].choices, self.nodes[node].next) =
            (beliefs.choices(&self.modes[mode]), next);
        Ok(())
    }

    fn at_point(&mut self, mode: usize, point: BeliefVector, pinned: bool) -> u32 {
        let key = (mode, point);
        if let Some(&node) = self.points.get(&key) {
            return node;
        }
        let stage = if pinned { Stage::Pinned } else { Stage::Open };
        let node = self.add(mode, key.1.clone().into(), stage);
        self.points.insert(key, node);
        node
    }

    /// A node whose cone holds `cone`, widened if need be. If the grid cell of `cone` has no node yet,
    /// `spare` or else a new node becomes that cell's.
    fn at_cone(&mut self, mode: usize, cone: Cone, spare: Option<u32>) -> u32 {
        let outline = Outline::new(mode, &cone);
        let find = |step| {
            let node = *self.cells.get(&outline.cell(step))?;
            let other = &self.nodes[node as usize];
            let holds = || other.beliefs.cone().holds(&cone);
            let done = matches!(self.stages[node as usize], Stage::Done { .. });
            (other.mode == mode && (step == self.step || (done && holds()))).then_some(node)
        };
        if let Some(node) = self.finer.iter().copied().chain([self.step]).find_map(find) {
            self.widen(node, &cone);
            return node;
        }
        let cone = if self.step == f64::INFINITY { Cone::all(cone.size()) } else { cone };
        let node = spare.unwrap_or_else(|| self.add(mode, cone.clone().into(), Stage::Open));
        self.nodes[node as usize].beliefs = cone.into();
        self.cells.insert(outline.cell(self.step), node);
        node
    }

    fn widen(&mut self, node: u32, cone: &Cone) {
        let beliefs = &mut self.nodes[node as usize].beliefs;
        if beliefs.cone().holds(cone) {
            return;
        }
        let mut room = 1.0;
        if let Stage::Done { growths } = &mut self.stages[node as usize] {
            room =
                (self.step * ROOM * MORE_ROOM.powi(i32::from(*growths) * (cone.size() as i32 - 1)))
                    .exp();
            *growths += 1;
            self.grown.insert(node);
        }
        let cap = |i, j| match (beliefs.cone().cap(i, j), cone.cap(i, j)) {
            (old, new) if new > old => new * room,
            (old, _) => old,
        };
        *beliefs = Cone::new(cone.size(), cap).into();
    }

    fn add(&mut self, mode: usize, beliefs: Beliefs, stage: Stage) -> u32 {
        let (number, node) = (self.nodes.len() as u32, Node::new(mode, beliefs));
        self.waiting.push(node.mass.clone());
        self.nodes.push(node);
        self.stages.push(stage);
        self.open.push_back(number);
        number
    }

    /// Moves on to a coarser grid, on which some of the open nodes meet.
    fn regrid(&mut self, step: f64) -> Result<(), Stop<Spent>> {
        self.step = step;
        for node in std::mem::take(&mut self.open) {
            let at = node as usize;
            if self.stages[at] == Stage::Open {
                let cone = self.nodes[at].beliefs.cone().clone();
                self.fuel.spend(30 + cone.size() * 10)?;
                let other = self.at_cone(self.nodes[at].mode, cone, Some(node));
                if other != node {
                    self.stages[at] = Stage::MergedInto(other);
                    self.nodes[at].beliefs = Cone::all(0).into();
                    let (mass, sum) = (std::mem::take(&mut self.waiting[at]), other as usize);
                    self.waiting[sum].iter_mut().zip(mass).for_each(|(sum, more)| *sum += more);
                }
            }
            if self.is_open(node) {
                self.open.push_back(node);
            }
        }
        Ok(())
    }

    fn resolve(&self, mut node: usize) -> usize {
        while let Stage::MergedInto(other) = self.stages[node] {
            node = other as usize;
        }
        node
    }

    fn finish(mut self) -> Automaton {
        for node in 0..self.nodes.len() {
            let edges: SmallVec<[_; 4]> = self.nodes[node].edges().collect();
            for (step, target) in edges {
                self.nodes[node].next[step] = self.resolve(target) as u32;
            }
            let mass = self.nodes[node].mass.iter_mut();
            mass.zip(&self.waiting[node]).for_each(|(sum, more)| *sum += more);
        }
        let mut automaton = Automaton { nodes: self.nodes, has_trap: true };
        automaton.trim();
        automaton
    }
}

/// Where a cone lies and how wide it is, in the logarithms of the odds between neighbours.
struct Outline {
    mode: usize,
    centre: Vector,
    width: f64,
}

impl Outline {
    fn new(mode: usize, cone: &Cone) -> Self {
        let log = |i, j| cone.cap(i, j).ln().clamp(-FARTHEST, FARTHEST);
        let (mut centre, mut width) = (Vector::new(), 0.0);
        for k in 1..cone.size() {
            let (high, low) = (log(k, k - 1), -log(k - 1, k));
            centre.push((high + low) / 2.0);
            width += (high - low) / (cone.size() - 1) as f64;
        }
        Self { mode, centre, width }
    }

    /// A hash of the cone's cell on the grid with this step. Wide cones get other cells than narrow
    /// ones, which would lose their precision by sharing a node with them.
    fn cell(&self, step: f64) -> u64 {
        let class = (1.0 + self.width / step / NARROW).log2();
        let parts = self.centre.iter().map(|centre| (centre / step).round()).chain([class]);
        let words = parts.map(|part| part as i64 as u64).chain([step.to_bits(), self.mode as u64]);
        words
            .fold(0, |hash, word| (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}
