//! Decides which cells to split, and how long to iterate. No bound rests on these heuristics.

use super::average::Averages;
use super::bound::{Gap, Linked, Totals};
use super::graph::Graph;
use super::model::DenseMode;
use super::partition::{Cell, Cut, Partition};
use crate::base::budget::Limit;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::engines::interface::{Enclosure, Task, Turn};
use crate::semantics::flow::Location;

/// The sweeps that bring the visits up to date in one round.
const VISIT_SWEEPS: usize = 12;
/// The share of the visits that goes on at each step, so that endless runs have finitely many.
const SURVIVAL: f32 = 0.9995;
/// Splitting a cell also narrows the bounds of other cells. That gain is estimated as this fraction of
/// its gap times its width.
const SPREAD: f64 = 0.1;
/// Odds closer than this factor are not split.
const NARROWEST: f64 = 1.0 + 1e-11;

/// A [`Grid`] with any number of coordinates.
pub(super) trait Refine: Send + Sync {
    /// Splits some cells, if there are fewer than `most`, and narrows the enclosures that are wanted.
    fn refine(
        &mut self,
        most: usize,
        turn: &Turn<'_>,
        enclosures: &mut [Enclosure],
        fuel: &mut Fuel,
    ) -> Result<(), Stop<Spent>>;

    fn size(&self) -> usize;

    /// The guard of the most visited cell whose beliefs do not all decide it the same way.
    fn ambiguous(&self) -> Option<Location>;
}

/// The bounds of one goal.
enum Values<const D: usize> {
    Total(Totals<D>),
    Average(Averages<D>),
}

pub(super) struct Grid<const D: usize> {
    modes: Vec<DenseMode<D>>,
    partition: Partition<D>,
    /// By goal.
    values: Vec<Values<D>>,
    /// For each cell, an estimate of its expected visits.
    visits: Vec<f32>,
    /// For each cell, the visits that it has been sent for the next sweep.
    arrivals: Vec<f32>,
    /// For each cell, an estimate of what splitting it would gain.
    gains: Vec<f32>,
    /// Roughly the memory of the last round, or 0 before the first.
    bytes: usize,
    ambiguous: Option<Location>,
}

impl<const D: usize> Grid<D> {
    pub fn new(task: &Task<'_>, modes: Vec<DenseMode<D>>) -> Self {
        let may_end = modes.iter().any(|mode| mode.location.is_final());
        let values = task.goals.iter().map(|&goal| match goal.ticks() {
            Some(ticks) => Values::Average(Averages::new(goal, ticks, modes.len(), may_end)),
            None => Values::Total(Totals::new(task, goal, &modes, 0..modes.len())),
        });
        let values = values.collect();
        let (partition, zeros) = (Partition::new(modes.len()), vec![0.0; modes.len()]);
        let (visits, arrivals, gains) = (zeros.clone(), zeros.clone(), zeros);
        Self { modes, partition, values, visits, arrivals, gains, bytes: 0, ambiguous: None }
    }

    /// Splits the `count` cells that may gain most, and hands each cell's data on to its parts. Returns
    /// how many were split.
    fn split(&mut self, count: usize) -> usize {
        let mut gains = self.gains.clone();
        let rank = count.min(gains.len() - 1);
        let least = *gains.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1;
        let parents = self.partition.split(|index, cell| {
            let chosen = count > 0 && self.gains[index] >= least && self.gains[index] > 0.0;
            chosen.then(|| cut(cell, self.modes[cell.mode].size))?.map(|it| it.cut)
        });
        let inherit = |old: &[f32]| -> Vec<f32> {
            let parts = parents.chunk_by(|a, b| a == b);
            parts
                .flat_map(|same| same.iter().map(|&it| old[it as usize] / same.len() as f32))
                .collect()
        };
        (self.visits, self.arrivals) = (inherit(&self.visits), inherit(&self.arrivals));
        self.gains = vec![0.0; parents.len()];
        self.values.iter_mut().for_each(|values| match values {
            Values::Total(totals) => totals.inherit(&parents),
            Values::Average(averages) => averages.inherit(&parents),
        });
        parents.windows(2).filter(|pair| pair[0] == pair[1]).count()
    }

    /// One sweep of the estimated visits. A move shares its visits evenly among its targets, since a
    /// backup may use any of them.
    fn spread(&mut self, graph: &Graph<D>, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        self.arrivals[0] = 1.0;
        for (cell, node) in graph.nodes.iter().enumerate() {
            // The least value keeps some order among cells that are seldom reached, and avoids slow
            // subnormal numbers.
            self.visits[cell] = std::mem::take(&mut self.arrivals[cell]).max(1e-25);
            let share = SURVIVAL * self.visits[cell] / node.choices.count_ones() as f32;
            for step in graph.edges(cell) {
                let targets = graph.targets(step);
                let each = share * step.chance / targets.len() as f32;
                targets.iter().for_each(|&target| self.arrivals[target as usize] += each);
            }
        }
        fuel.spend(graph.nodes.len() / 2 + graph.size() / 5)
    }

    /// Adds what splitting each cell may gain for a goal, as a share of the tolerance.
    fn rate(
        &mut self,
        goal: usize,
        graph: &Graph<D>,
        tolerance: f64,
        fuel: &mut Fuel,
    ) -> Result<(), Stop<Spent>> {
        for (index, cell) in self.partition.cells.iter().enumerate() {
            let Some(Candidate { width, .. }) =
                cut(cell, self.modes[cell.mode].size).filter(|_| !cell.region.is_empty())
            else {
                continue;
            };
            fuel.spend(8 * D)?;
            let visits = f64::from(self.visits[index]);
            let model = Linked { modes: &self.modes, graph };
            let gap = match &self.values[goal] {
                Values::Total(totals) => totals.gap(model, index),
                Values::Average(averages) => averages.gap(model, index),
            };
            let gain = match gap {
                Some(Gap { width: gap, loss }) => {
                    visits * (loss + SPREAD * gap * width.min(1.0)) / tolerance
                }
                // However seldom it is reached, a wide cell that a run could stay in keeps the bound infinite.
                None => width * visits.powf(0.125) * 1e6,
            };
            self.gains[index] += gain as f32;
        }
        Ok(())
    }
}

impl<const D: usize> Refine for Grid<D> {
    fn refine(
        &mut self,
        most: usize,
        turn: &Turn<'_>,
        enclosures: &mut [Enclosure],
        fuel: &mut Fuel,
    ) -> Result<(), Stop<Spent>> {
        let (size, first) = (self.size(), self.bytes == 0);
        fuel.budget.reserve(2 * self.bytes as u64)?;
        if !first && size >= most {
            return Err(Limit::States.into());
        }
        let count = (size / 3).max(16).min(most.saturating_sub(size));
        if self.split(count) == 0 && !first {
            return Err(Limit::Rounding.into());
        }
        let graph = self.partition.link(&self.modes, fuel)?;
        self.bytes =
            graph.nodes.len() * (100 + D * (48 + 16 * self.values.len())) + 12 * graph.size();
        (0..VISIT_SWEEPS).try_for_each(|_| self.spread(&graph, fuel))?;
        let undecided = graph.nodes.iter().zip(&self.visits).filter(|(node, _)| {
            node.choices.count_ones() > 1 && !self.modes[node.mode as usize].chooses
        });
        self.ambiguous = undecided
            .max_by(|(_, a), (_, b)| a.total_cmp(b))
            .map(|(node, _)| self.modes[node.mode as usize].location);
        for (goal, precision) in
            turn.wanted.iter().enumerate().filter_map(|(goal, it)| Some((goal, (*it)?)))
        {
            let model = Linked { modes: &self.modes, graph: &graph };
            let (solved, bounds) = match &mut self.values[goal] {
                Values::Total(totals) => {
                    (totals.solve(model, &self.visits, fuel), totals.at_start())
                }
                Values::Average(averages) => {
                    (averages.solve(model, &self.visits, precision, fuel), averages.bounds)
                }
            };
            enclosures[goal].narrow(bounds.into());
            solved?;
            self.rate(
                goal,
                &graph,
                precision
                    .tolerance(bounds.least_magnitude())
                    .max(1e-9 * bounds.width().min(1e200))
                    .max(f64::MIN_POSITIVE),
                fuel,
            )?;
        }
        Ok(())
    }

    fn size(&self) -> usize {
        self.partition.cells.len()
    }

    fn ambiguous(&self) -> Option<Location> {
        self.ambiguous
    }
}

/// A place where a cell could be split.
struct Candidate {
    cut: Cut,
    /// How much the beliefs of the cell differ along that axis.
    width: f64,
}

/// The middle of the axis on which the beliefs of a cell differ most, unless every axis is too narrow to split.
fn cut<const D: usize>(cell: &Cell<D>, size: usize) -> Option<Candidate> {
    let (region, mut masses) = (&cell.region, [1.0; D]);
    let mut middles = [1.0; D];
    for axis in 0..size - 1 {
        middles[axis] = region.middle(axis);
        masses[axis + 1] = masses[axis] * middles[axis];
    }
    let total: f64 = masses[..size].iter().sum();
    let cuts = (0..size - 1).filter_map(|axis| {
        let (low, odds, high) = (region.low[axis], middles[axis], region.high[axis]);
        // These odds move mass between the coordinates up to the axis and the rest.
        let (before, after) = masses[..size].split_at(axis + 1);
        let weight = (before.iter().sum::<f64>() / total) * (after.iter().sum::<f64>() / total);
        let width = (high / low).ln().min(8.0) * weight.sqrt();
        (low * NARROWEST < odds && odds * NARROWEST < high)
            .then_some(Candidate { cut: Cut { axis, odds }, width })
    });
    cuts.max_by(|a, b| a.width.total_cmp(&b.width))
}
