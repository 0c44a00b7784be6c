//! Refines an automaton by giving it a longer memory where a decision needs one.
//!
//! The test that an ambiguous node cannot decide is traced back along the likely paths. Wherever
//! some of the edges into a node do decide it, they get a copy of that node, and so of the nodes
//! after it. Cones only ever shrink. This suits filters that forget quickly.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::automaton::{Automaton, Node};
use super::image::{image, work};
use super::lookahead::{Edge, Group, Lookahead};
use super::traps;
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::semantics::modes::Modes;
use crate::semantics::modes::cone::{Cone, Signs, Vector, pairs};
use crate::semantics::modes::transfer::Transfer;

/// If a cone loses this fraction of its width, the cones of its successors are recomputed.
const NOTABLE: f64 = 0.02;
/// The sweeps before and after splitting.
const SWEEPS: usize = 3;
/// The most passes over the ambiguous nodes.
const PASSES: usize = 24;
/// Each pass divides by this the number of visits that makes a node worth splitting.
const LIGHTER: f64 = 3.0;
/// The most moves that a test is traced back.
const DEPTH: usize = 100;

/// Tightens the cones, and splits nodes until there are about `size`. The automaton stays valid
/// even if this is cut short.
pub(super) fn refine(
    automaton: &mut Automaton,
    modes: &Modes,
    size: usize,
    fuel: &mut Fuel,
) -> Result<(), Stop<Spent>> {
    let mut sources = vec![SmallVec::new(); automaton.nodes.len()];
    for (node, from) in automaton.nodes.iter().zip(0..) {
        node.edges()
            .for_each(|(step, target)| sources[target].push(Edge { from, step: step as u32 }));
    }
    let stale = vec![true; sources.len()];
    // A trace may go a little past the size.
    automaton.nodes.reserve_exact((size + size / 16).saturating_sub(sources.len()));
    let mut refiner = Refiner { nodes: &mut automaton.nodes, modes, sources, stale, size };
    refiner.sweep(fuel)?;
    let before = refiner.nodes.len();
    refiner.grow(fuel)?;
    if refiner.nodes.len() > before {
        refiner.sweep(fuel)?;
    }
    automaton.trim();
    automaton.has_trap = automaton.has_trap && traps::open(&mut automaton.nodes, modes, fuel)?;
    Ok(())
}

struct Refiner<'a> {
    nodes: &'a mut Vec<Node>,
    modes: &'a Modes<'a>,
    /// For each node, the edges into it. Edges that have since been moved or cut stay until
    /// [`Self::live_sources`] drops them.
    sources: Vec<SmallVec<[Edge; 2]>>,
    /// Whether a node's cone may be wider than its sources need.
    stale: Vec<bool>,
    size: usize,
}

impl<'a> Refiner<'a> {
    /// Brings the masses and the cones of all nodes closer to what their sources give.
    fn sweep(&mut self, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        for node in std::iter::repeat_n(0..self.nodes.len(), SWEEPS).flatten() {
            let (count, size) = (self.live_sources(node).len(), self.nodes[node].mass.len());
            fuel.spend(3 + count * (2 + size))?;
            let mut mass: Vector = smallvec![f64::from(node == 0); size];
            self.sources[node].iter().for_each(|&edge| self.add_mass(edge, &mut mass));
            self.nodes[node].mass = mass;
            if std::mem::take(&mut self.stale[node]) && self.nodes[node].beliefs.point().is_none() {
                fuel.spend(work(&self.nodes[node], count))?;
                let images = self.sources[node].iter().map(|&edge| self.image(edge));
                if let Some(hull) = images.reduce(|hull, image| hull.hull(&image)) {
                    self.narrow(node, &hull);
                }
            }
        }
        Ok(())
    }

    /// Traces back the tests of the ambiguous nodes, the most visited first.
    fn grow(&mut self, fuel: &mut Fuel) -> Result<(), Stop<Spent>> {
        let mut least = f64::INFINITY;
        for _ in 0..PASSES {
            fuel.spend(self.nodes.len())?;
            let ambiguous =
                |(_, it): &(usize, &Node)| it.choices.are_ambiguous(&self.modes[it.mode]);
            let nodes = self.nodes.iter().enumerate().filter(ambiguous);
            let mut ranked: Vec<_> = nodes.map(|(at, node)| (node.visits(), at)).collect();
            if ranked.is_empty() || self.nodes.len() >= self.size {
                break;
            }
            ranked.sort_by(|(a, _), (b, _)| b.total_cmp(a));
            let (most_visits, _) = ranked[0];
            least = (least.min(most_visits) / LIGHTER).max(f64::MIN_POSITIVE);
            for &(_, node) in ranked.iter().take_while(|&&(visits, _)| visits >= least) {
                for form in &self.modes[self.nodes[node].mode].forms {
                    let Node { mode, beliefs, choices, .. } = &self.nodes[node];
                    let open = beliefs.cone().signs(form) == Signs::ANY;
                    if open && choices.are_ambiguous(&self.modes[*mode]) {
                        self.trace(node, &Lookahead::new(form, least), fuel)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Splits a node by how the edges into it decide a test. If a likely edge leaves the test open, the
    /// node that it comes from is split first.
    fn trace(
        &mut self,
        node: usize,
        lookahead: &Lookahead,
        fuel: &mut Fuel,
    ) -> Result<(), Stop<Spent>> {
        if self.nodes.len() >= self.size {
            return Ok(());
        }
        // If this node's cone decides the test, the ambiguity comes from rounding its image outward, and
        // only smaller cones can help.
        let too_coarse = lookahead.answer(self.nodes[node].beliefs.cone()).is_some();
        let (mut edges, before) = (self.ask(node, lookahead, fuel)?, self.nodes.len());
        for group in &edges {
            let open = !group.exact && (group.answer.is_none() || (too_coarse && edges.len() == 1));
            if open && group.visits >= lookahead.least && lookahead.depth < DEPTH {
                let (edge, source) = (group.edges[0], group.edges[0].from as usize);
                let earlier = lookahead.before(self.transfer(edge), self.nodes[source].share());
                self.trace(source, &earlier, fuel)?;
            }
        }
        if self.nodes.len() > before {
            edges = self.ask(node, lookahead, fuel)?;
        }
        let groups = lookahead.sort(edges, too_coarse);
        let copies = self.copy(node, &groups[..groups.len().saturating_sub(1)]);
        for (node, group) in copies.chain([node]).zip(groups) {
            self.nodes[node].mass = group.mass;
            let (edge, alone) = (group.edges[0], self.live_sources(node).len() == 1);
            let source = self.nodes[edge.from as usize].beliefs.point();
            match (group.exact && alone).then(|| self.transfer(edge).exact_image(source)).flatten()
            {
                Some(point) => {
                    self.nodes[node].beliefs = point.into();
                    self.prune(node);
                }
                None => self.narrow(node, &group.cone),
            }
        }
        Ok(())
    }

    /// A group for each edge into the node, with its answer to the test.
    fn ask(
        &mut self,
        node: usize,
        lookahead: &Lookahead,
        fuel: &mut Fuel,
    ) -> Result<Vec<Group>, Stop<Spent>> {
        let count = self.live_sources(node).len();
        fuel.spend(work(&self.nodes[node], count) + 15 * count)?;
        let ask = |&edge: &Edge| {
            let mut mass: Vector = smallvec![0.0; self.nodes[node].mass.len()];
            self.add_mass(edge, &mut mass);
            let known = self.nodes[edge.from as usize].beliefs.point().is_some();
            lookahead.ask(edge, self.image(edge), mass, known || self.transfer(edge).resets())
        };
        Ok(self.sources[node].iter().map(ask).collect())
    }

    /// Redirects each group of edges to a new copy of the node, and returns the numbers of the copies.
    /// Each copy has the same successors as the node.
    fn copy(&mut self, node: usize, groups: &[Group]) -> Range<usize> {
        let first = self.nodes.len();
        for (group, number) in groups.iter().zip(first as u32..) {
            for &Edge { from, step } in &group.edges {
                self.nodes[from as usize].next[step as usize] = number;
            }
            self.sources.push(group.edges.clone());
            self.stale.push(true);
        }
        for number in first..self.sources.len() {
            self.nodes.push(self.nodes[node].clone());
            for (step, target) in self.nodes[node].edges() {
                self.sources[target].push(Edge { from: number as u32, step: step as u32 });
            }
        }
        first..self.nodes.len()
    }

    /// Intersects a node's cone with `hull`, which must hold all beliefs that arrive at the node.
    fn narrow(&mut self, node: usize, hull: &Cone) {
        let each = &self.nodes[node];
        if each.beliefs.point().is_some() {
            return;
        }
        let old = each.beliefs.cone();
        let new = old.meet(hull);
        let notable = |(i, j)| {
            let width = (new.cap(i, j) * new.cap(j, i) - 1.0).clamp(1e-9, 1.0);
            old.cap(i, j) > new.cap(i, j) * (1.0 + NOTABLE * width)
        };
        if !new.is_all() && pairs(new.size()).any(notable) {
            each.edges().for_each(|(_, target)| self.stale[target] = true);
        }
        self.nodes[node].beliefs = new.into();
        self.prune(node);
    }

    fn prune(&mut self, node: usize) {
        let mode = &self.modes[self.nodes[node].mode];
        self.nodes[node].prune(mode).iter().for_each(|&target| self.stale[target as usize] = true);
    }

    fn live_sources(&mut self, node: usize) -> &[Edge] {
        let leads = |edge: &mut Edge| {
            self.nodes[edge.from as usize].next[edge.step as usize] == node as u32
        };
        self.sources[node].retain(leads);
        &self.sources[node]
    }

    fn transfer(&self, Edge { from, step }: Edge) -> &'a Transfer {
        &self.modes[self.nodes[from as usize].mode].moves[step as usize].transfer
    }

    fn add_mass(&self, edge: Edge, sum: &mut [f64]) {
        let source = &self.nodes[edge.from as usize];
        self.transfer(edge).push(&source.mass, source.share(), sum);
    }

    /// A cone around the beliefs that arrive by an edge.
    fn image(&self, edge: Edge) -> Cone {
        let source = &self.nodes[edge.from as usize];
        let mode = &self.modes[source.mode];
        let clipped = source.choices.are_ambiguous(mode);
        let part =
            clipped.then(|| source.beliefs.taking(mode, mode.moves[edge.step as usize].choice));
        image(part.flatten().as_ref().unwrap_or(source.beliefs.cone()), self.transfer(edge))
    }
}
