//! A linear bound on the value for each node, and the Bellman backup that improves it.
//!
//! The value satisfies the Bellman equation, so a backup of sound bounds is sound, in any order and
//! however early the sweeps stop. A lower bound is kept as an upper bound on the negated value.

use super::boxes::{Extent, ROUNDING, Vector, dot, greater, zip};
use super::graph::Graph;
use super::model::Mode;
use crate::base::budget::{Budget, Limit};
use crate::base::fuel::{Fuel, Spent};
use crate::base::number::Bounds;
use crate::base::stop::Stop;
use crate::engines::interface::{Goal, Task};
use crate::mdp::solve::Objective;

/// The most sweeps at a time. They stop early when one gains less than this share of the gap.
const SWEEPS: usize = 1000;
const SETTLED: f64 = 0.35;
/// The nodes between two polls of the budget, and the least that pay for a second thread.
const POLL: usize = 1 << 12;
/// A greater bound counts as infinite, so that nothing overflows.
const HUGE: f64 = 1e200;

/// The modes, and a graph over them.
type Model<'a, const D: usize> = (&'a [Mode<D>], &'a Graph<D>);

/// The lower and the upper bound of one goal.
pub(super) struct Values<const D: usize>([Bound<D>; 2]);

impl<const D: usize> Values<D> {
    /// The range of the query, for nodes with these modes.
    pub fn new(
        task: &Task<'_>,
        goal: Goal,
        modes: &[Mode<D>],
        nodes: impl Iterator<Item = usize> + Clone,
    ) -> Self {
        Self([(-1.0, Objective::Max), (1.0, Objective::Min)].map(|(sign, objective)| {
            let ranges = modes.iter().map(|mode| task.ranges[goal.query][mode.location.index()]);
            let ends =
                ranges.map(|range| if sign > 0.0 { range.upper } else { -range.lower.min(HUGE) });
            let known: Vec<_> = ends.map(|end| (end <= HUGE).then_some(end)).collect();
            let vectors = nodes.clone().map(|mode| Some([known[mode]?; D])).collect::<Option<_>>();
            let any_option = goal.objective == Some(objective);
            Bound {
                query: goal.query,
                sign,
                any_option,
                known,
                vectors: vectors.unwrap_or_default(),
            }
        }))
    }

    /// Gives each new node the bounds of the old one that its beliefs were in.
    pub fn inherit(&mut self, parents: &[u32]) {
        for bound in self.0.iter_mut().filter(|bound| !bound.vectors.is_empty()) {
            bound.vectors = parents.iter().map(|&parent| bound.vectors[parent as usize]).collect();
        }
    }

    /// Sweeps until the gain, weighted by `visits`, is small beside the gap. The bounds
    /// stay sound if it is cut short.
    pub fn solve(
        &mut self,
        model: Model<'_, D>,
        visits: &[f32],
        fuel: &mut Fuel,
    ) -> Result<(), Stop<Spent>> {
        if self.0[1].vectors.is_empty() {
            self.0[1].climb(model, fuel)?;
        }
        for turn in 0..SWEEPS {
            fuel.spend(2 * sweep_work(model.1))?;
            let (budget, [lower, upper]) = (fuel.budget, &mut self.0);
            let sweep = |bound: &mut Bound<D>| bound.sweep(model, visits, turn % 2 == 0, budget);
            let gains = if visits.len() < POLL {
                (sweep(lower), sweep(upper))
            } else {
                rayon::join(|| sweep(lower), || sweep(upper))
            };
            let gain = gains.0? + gains.1?;
            let bounds = self.at_start();
            if gain
                <= SETTLED
                    * if bounds.upper.is_finite() { bounds.width() } else { bounds.lower / 16.0 }
            {
                break;
            }
        }
        Ok(())
    }

    /// The first mode has one coordinate, so a function of its belief is a number.
    pub fn at_start(&self) -> Bounds {
        let end = |side: usize| self.0[side].vectors.first().map_or(f64::INFINITY, |it| it[0]);
        Bounds { lower: 0.0 - end(0), upper: end(1) }
    }

    /// The gap at the centre of a node, and about how much of it the node's own backup adds.
    pub fn gap(&self, model: Model<'_, D>, node: usize) -> Option<(f64, f64)> {
        let (mut gap, mut loss) = (0.0, 0.0);
        for bound in &self.0 {
            let vector = bound.vectors.get(node)?;
            gap += dot(vector, &model.1.extents[node].centre);
            loss += bound.backup(model, node).loss;
        }
        Some((gap, loss))
    }
}

struct Bound<const D: usize> {
    query: usize,
    /// 1 for an upper bound, and -1 for a lower bound.
    sign: f64,
    /// Whether `choose` minimises `sign` times the value, so that any one option gives a bound.
    any_option: bool,
    /// By mode, the bound that the range of the query gives, if it is finite.
    known: Vec<Option<f64>>,
    /// For each node, a function that is at least `sign` times the value at each belief that a run
    /// reaches there. It is empty while no finite bound is known.
    vectors: Vec<Vector<D>>,
}

/// The result of a backup.
struct Backup<const D: usize> {
    vector: Vector<D>,
    /// About what it gave away at the centre to cover several nodes or choices.
    loss: f64,
}

impl<const D: usize> Bound<D> {
    /// Backs up every node. Returns the improvements at the centres, weighted by `visits`.
    fn sweep(
        &mut self,
        (modes, graph): Model<'_, D>,
        visits: &[f32],
        downward: bool,
        budget: &Budget,
    ) -> Result<f64, Limit> {
        let mut total = 0.0;
        for turn in 0..self.vectors.len() {
            if turn % POLL == POLL - 1 {
                budget.check()?;
            }
            let node = if downward { self.vectors.len() - 1 - turn } else { turn };
            let new = self.backup((modes, graph), node).vector;
            let gain =
                dot(&zip(&self.vectors[node], &new, |a, b| a - b), &graph.extents[node].centre);
            if gain > 0.0 {
                self.vectors[node] = new;
                total += gain * f64::from(visits[node]);
            }
        }
        Ok(total)
    }

    /// Looks for a first upper bound on a reward.
    ///
    /// Constants climb, each time by `step` more than they must, until a sweep raises none. They are
    /// then inductive, and so above the least fixed point.
    fn climb(&mut self, (modes, graph): Model<'_, D>, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        let amounts =
            modes.iter().flat_map(|mode| &mode.choices).flat_map(|it| it.earned[self.query]);
        let step = amounts.fold(f64::MIN_POSITIVE, f64::max);
        let known = |node: usize| self.known[graph.nodes[node].mode as usize];
        let open: Vec<_> =
            (0..graph.nodes.len()).rev().filter(|&node| known(node).is_none()).collect();
        let vectors = (0..graph.nodes.len()).map(|node| [known(node).unwrap_or(0.0); D]).collect();
        let mut trial = Self { vectors, known: Vec::new(), ..*self };
        for _ in 0..SWEEPS.min(4 * graph.nodes.len()) {
            fuel.spend(sweep_work(graph))?;
            let mut raised = false;
            for &node in &open {
                if node % POLL == POLL - 1 {
                    fuel.budget.check()?;
                }
                let vector = trial.backup((modes, graph), node).vector;
                let needed = graph.extents[node].peak(&vector) + ROUNDING * magnitude(&vector);
                if needed > trial.vectors[node][0] {
                    (trial.vectors[node], raised) = ([needed + step; D], true);
                }
            }
            if !raised {
                self.vectors = trial.vectors;
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn backup(&self, (modes, graph): Model<'_, D>, index: usize) -> Backup<D> {
        let (node, extent) = (&graph.nodes[index], &graph.extents[index]);
        let (mode, mut steps) = (&modes[node.mode as usize], graph.edges(index).iter());
        let mut best: Option<Backup<D>> = None;
        for (_, choice) in
            mode.choices.iter().enumerate().filter(|it| node.choices >> it.0 & 1 == 1)
        {
            let mut vector = zip(&choice.earned[self.query], &[self.sign; D], |a, b| a * b);
            let (mut loss, mut size) = (0.0, magnitude(&vector));
            for ((_, matrix), step) in choice.moves.iter().zip(&mut steps) {
                // Every belief of a mode can make each move, so no run takes a choice that leads nowhere.
                let Some((&first, others)) = graph.targets(step).split_first() else { continue };
                let of = |node: u32| (&self.vectors[node as usize], &graph.extents[node as usize]);
                let next = match others {
                    [] => Backup { vector: self.vectors[first as usize], loss: 0.0 },
                    _ => cover(of(first), others.iter().map(|&other| of(other))),
                };
                for (row, value) in matrix.iter().zip(next.vector) {
                    vector = zip(&vector, row, |sum, chance| sum + chance * value);
                }
                loss += f64::from(step.chance) * next.loss;
                size = greater(size, magnitude(&next.vector));
            }
            // Products that underflow lose less than the least normal double.
            let error = ROUNDING * size * (1 + choice.moves.len() / 4) as f64 + f64::MIN_POSITIVE;
            let this = Backup { vector: zip(&vector, &[error; D], |a, b| a + b), loss };
            best = Some(match best {
                None => this,
                Some(that) if mode.chooses && self.any_option => {
                    let better =
                        dot(&this.vector, &extent.centre) < dot(&that.vector, &extent.centre);
                    if better { this } else { that }
                }
                Some(that) => either(this, that, extent, mode.chooses),
            });
        }

        best.expect("every belief takes some choice")
    }
}

fn sweep_work<const D: usize>(graph: &Graph<D>) -> usize {
    graph.size() * D / 2
}

/// A function that is at least both of two on a node.
fn either<const D: usize>(
    this: Backup<D>,
    that: Backup<D>,
    extent: &Extent<D>,
    chooses: bool,
) -> Backup<D> {
    let lead = dot(&this.vector, &extent.centre) - dot(&that.vector, &extent.centre);
    let (high, low) = if lead > 0.0 { (this, that) } else { (that, this) };
    let both = cover((&high.vector, extent), std::iter::once((&low.vector, extent)));
    // A `choose` may really take the better option, but a guard goes one way for each belief.
    let jump = if chooses { 0.0 } else { lead.abs() / 2.0 };
    Backup { vector: both.vector, loss: high.loss + both.loss + jump }
}

/// A function that is at least each of several on its own node: the first one raised by a constant,
/// or the greatest coefficients, whichever is less at the first centre.
#[inline]
fn cover<'a, const D: usize>(
    (first, extent): (&Vector<D>, &Extent<D>),
    others: impl Iterator<Item = (&'a Vector<D>, &'a Extent<D>)>,
) -> Backup<D> {
    let (mut raise, mut greatest, mut size) = (0.0, *first, 0.0);
    for (other, extent) in others {
        let difference = zip(other, first, |a, b| a - b);
        raise = greater(raise, extent.peak(&difference));
        greatest = zip(&greatest, other, greater);
        size = greater(size, magnitude(&difference));
    }
    let excess = dot(&zip(&greatest, first, |a, b| a - b), &extent.centre);
    if excess <= raise {
        return Backup { vector: greatest, loss: excess };
    }
    let error = ROUNDING * (size + magnitude(first));
    Backup { vector: zip(first, &[raise + error; D], |a, b| a + b), loss: raise }
}

#[inline]
fn magnitude<const D: usize>(vector: &Vector<D>) -> f64 {
    vector.iter().fold(0.0, |most, value| greater(most, value.abs()))
}
