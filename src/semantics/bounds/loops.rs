//! The loops of a flow, and how many rounds each can make.

use hashbrown::HashMap;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};

use super::change::{IntegerRange, NO_BOUND, change};
use super::{Analyser, times};
use crate::lang::core::range::ValueRange;
use crate::lang::core::walk::Reads;
use crate::lang::core::{Arith, Comparison, Guard, Value, VarId};
use crate::semantics::flow::{Instruction, Location};

/// A strongly connected component.
pub(super) enum Component {
    Statement(Location),
    Loop(Loop),
}

pub(super) struct Loop {
    pub head: Location,
    /// All locations of the loop, sorted.
    pub locations: Vec<Location>,
    /// The strongly connected components that remain without the edges into the head, in reverse topological order.
    pub body: Vec<Component>,
    /// An upper bound on the number of rounds that pass the guard, where each round is weighted by the discounts
    /// before it.
    pub rounds: f64,
    /// Whether a ranking function bounds the rounds.
    is_counted: bool,
}

impl Loop {
    pub fn contains(&self, at: Location) -> bool {
        self.locations.binary_search(&at).is_ok()
    }
}

/// Whether every loop among these, at any depth, has a ranking function.
pub(super) fn are_counted(parts: &[Component]) -> bool {
    parts.iter().all(|part| match part {
        Component::Statement(_) => true,
        Component::Loop(inner) => inner.is_counted && are_counted(&inner.body),
    })
}

/// An edge that leaves a loop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Exit {
    pub from: Location,
    pub to: Location,
}

/// A candidate for a ranking function: a sum of values with signs, plus a constant. It is at least 1 wherever a guard
/// lets a round start.
struct Rank<'f> {
    terms: Vec<RankTerm<'f>>,
    constant: i128,
}

struct RankTerm<'f> {
    /// 1 or −1.
    sign: i8,
    value: &'f Value,
}

impl<'f> Analyser<'f> {
    pub(super) fn targets(&self, at: Location) -> impl Iterator<Item = Location> + use<'f> {
        self.flow[at].instruction.edges().into_iter().map(|edge| edge.to)
    }

    pub(super) fn exits(&self, of: &Loop) -> impl Iterator<Item = Exit> {
        let edges = of
            .locations
            .iter()
            .flat_map(|&from| self.targets(from).map(move |to| Exit { from, to }));
        edges.filter(|edge| !of.contains(edge.to))
    }

    /// The graph of some sorted locations, without the edges into `head`.
    pub(super) fn subgraph(
        &self,
        locations: &[Location],
        head: Option<Location>,
    ) -> DiGraph<Location, ()> {
        let mut graph = DiGraph::new();
        locations.iter().for_each(|&at| _ = graph.add_node(at));
        for (from, &at) in (0..).zip(locations) {
            let targets = self.targets(at).filter(|&to| Some(to) != head);
            let targets = targets.filter_map(|to| locations.binary_search(&to).ok());
            targets.for_each(|to| _ = graph.add_edge(NodeIndex::new(from), NodeIndex::new(to), ()));
        }
        graph
    }

    /// The components of the whole flow.
    pub(super) fn all_parts(&self) -> Vec<Component> {
        // Without loops, the order of the locations is a reverse topological order already.
        if self.flow.nodes.iter().all(|node| node.loop_head.is_none()) {
            return self.flow.locations().map(Component::Statement).collect();
        }
        let locations: Vec<Location> = self.flow.locations().collect();
        crate::base::caps::with_stack(|| self.parts(&locations, None))
    }

    /// The strongly connected components of some sorted locations, without the edges into `head`, in reverse
    /// topological order.
    pub(super) fn parts(&self, locations: &[Location], head: Option<Location>) -> Vec<Component> {
        let graph = self.subgraph(locations, head);
        let part = |nodes: Vec<NodeIndex>| {
            if let [only] = nodes[..]
                && !graph.contains_edge(only, only)
            {
                return Component::Statement(graph[only]);
            }
            let mut locations: Vec<Location> = nodes.into_iter().map(|node| graph[node]).collect();
            locations.sort_unstable();
            // The slicer numbers a loop's head before its body, so the first head is that of the outermost loop.
            let head = locations.iter().find(|&&at| self.flow[at].loop_head.is_some());
            let head = *head.expect("every cycle passes through the head of a loop");
            let body = self.parts(&locations, Some(head));
            let found = Loop { head, locations, body, rounds: f64::INFINITY, is_counted: false };
            let counted = self.counted_rounds(&found);
            let rounds = counted.min(self.discounted_rounds(&found));
            Component::Loop(Loop { rounds, is_counted: counted.is_finite(), ..found })
        };
        kosaraju_scc(&graph).into_iter().map(part).collect()
    }

    /// The greatest weight of a path through one round, or `None` if no bound is found. `step` gives the weight from a
    /// statement on, given the weight of the rest of the round. An inner loop may run any number of times. It counts
    /// as `neutral`, provided that none of its statements weighs more.
    fn heaviest_round<T: Copy + PartialOrd>(
        &self,
        of: &Loop,
        neutral: T,
        step: impl Fn(Location, T) -> T,
    ) -> Option<T> {
        let mut rest = HashMap::<Location, T>::new();
        for part in &of.body {
            let heaviest = |targets: &mut dyn Iterator<Item = Location>| {
                let weights = targets.filter_map(|to| {
                    if to == of.head { Some(neutral) } else { rest.get(&to).copied() }
                });
                weights.reduce(|a, b| if b > a { b } else { a })
            };
            match part {
                Component::Statement(at) => {
                    let later = heaviest(&mut self.targets(*at))?;
                    rest.insert(*at, step(*at, later));
                }
                Component::Loop(inner)
                    if inner.locations.iter().all(|&at| step(at, neutral) <= neutral) =>
                {
                    let later = heaviest(&mut self.exits(inner).map(|exit| exit.to))?;
                    rest.extend(inner.locations.iter().map(|&at| (at, later)));
                }
                Component::Loop(_) => return None,
            }
        }
        rest.get(&of.head).copied()
    }

    /// An upper bound on the probability that a run goes on at a `discount`. It is 1 at any other location.
    pub(super) fn discount(&self, at: Location) -> f64 {
        self.flow.discount(at).map_or(1.0, |factor| {
            self.quantity(factor, at, &|_| ValueRange::ZERO, &|_| None).upper.min(1.0)
        })
    }

    /// A bound on the discounted number of rounds: 1 / (1 − s), where s bounds the probability of surviving the
    /// discounts of one round.
    fn discounted_rounds(&self, of: &Loop) -> f64 {
        match self.heaviest_round(of, 1.0, |at, later| times(self.discount(at), later)) {
            Some(survives) if survives < 1.0 => (1.0 / (1.0 - survives).next_down()).next_up(),
            _ => f64::INFINITY,
        }
    }

    /// The least bound on the number of rounds, among the ranking functions that the guards at the loop's head
    /// suggest.
    fn counted_rounds(&self, of: &Loop) -> f64 {
        let (mut at, mut least) = (of.head, f64::INFINITY);
        while let Instruction::Branch { guard, then, otherwise } = &self.flow[at].instruction
            && of.contains(then.to) != of.contains(otherwise.to)
        {
            let (holds, mut ranks) = (of.contains(then.to), Vec::new());
            self.ranks(guard, holds, at, &mut ranks);
            least = ranks.iter().filter_map(|rank| self.rounds(of, rank, at)).fold(least, f64::min);
            at = if holds { then.to } else { otherwise.to };
            if self.flow[at].loop_head.is_some() {
                break;
            }
        }
        least
    }

    fn ranks(&self, guard: &'f Guard, holds: bool, at: Location, ranks: &mut Vec<Rank<'f>>) {
        match guard {
            Guard::Holds(condition) => self.value_ranks(condition, holds, at, ranks),
            Guard::Not(inner) => self.ranks(inner, !holds, at, ranks),
            Guard::All(parts) | Guard::Any(parts) if matches!(guard, Guard::All(_)) == holds => {
                parts.iter().for_each(|part| self.ranks(part, holds, at, ranks));
            }
            _ => {}
        }
    }

    fn value_ranks(
        &self,
        condition: &'f Value,
        holds: bool,
        at: Location,
        ranks: &mut Vec<Rank<'f>>,
    ) {
        match condition {
            Value::Not(inner) => self.value_ranks(inner, !holds, at, ranks),
            Value::All(parts) | Value::Any(parts)
                if matches!(condition, Value::All(_)) == holds =>
            {
                parts.iter().for_each(|part| self.value_ranks(part, holds, at, ranks));
            }
            Value::Compare(op, left, right) => {
                let op = if holds { *op } else { op.negated() };
                for (op, low, high) in [(op, left, right), (op.mirrored(), right, left)] {
                    let range = |value| IntegerRange::of(value, &|id| self.ranges.at(at, id));
                    let constant = match op {
                        Comparison::Lt => 0,
                        Comparison::Le | Comparison::Eq => 1,
                        Comparison::Ne if range(low).most <= range(high).least => 0,
                        _ => continue,
                    };
                    let terms = summands(high)
                        .map(|value| RankTerm { sign: 1, value })
                        .chain(summands(low).map(|value| RankTerm { sign: -1, value }));
                    ranks.push(Rank { terms: terms.collect(), constant });
                }
            }
            _ if holds => ranks
                .push(Rank { terms: vec![RankTerm { sign: 1, value: condition }], constant: 0 }),
            _ => {}
        }
    }

    /// The bound on the number of rounds from one ranking function: its greatest value at the guard, divided by the
    /// least amount by which a round decreases it.
    fn rounds(&self, of: &Loop, rank: &Rank<'_>, guard: Location) -> Option<f64> {
        let assigned: Vec<VarId> =
            of.locations.iter().filter_map(|&at| self.flow[at].instruction.target()).collect();
        let mut greatest = rank.constant;
        for &RankTerm { sign, value: term } in &rank.terms {
            if !matches!(term, Value::Var(_)) && term.reads().iter().any(|id| assigned.contains(id))
            {
                return None;
            }
            let IntegerRange { least, most } =
                IntegerRange::of(term, &|id| self.ranges.at(guard, id));
            greatest += if sign > 0 { Some(most).filter(|&it| it < NO_BOUND)? } else { -least };
        }
        let growth = |at: Location, later: i128| {
            let (target, source) = match &self.flow[at].instruction {
                Instruction::Assign { target, value, .. } => (*target, Some(value)),
                other => match other.target() {
                    Some(target) => (target, None),
                    None => return later,
                },
            };
            let ranges = |id| self.ranges.at(at, id);
            // If the value does not read the target, the target is dead before and its range shows 0. Its true change
            // is then unknown.
            let known = source.filter(|value| value.reads().contains(&target));
            let IntegerRange { least, most } =
                known.map_or(IntegerRange::ANY, |it| change(it, target, &ranges));
            let own = rank.terms.iter().filter(|term| *term.value == Value::Var(target));
            own.map(|term| if term.sign > 0 { most } else { -least }).sum::<i128>() + later
        };
        let fall = -self.heaviest_round(of, 0, growth).filter(|&growth| growth < 0)?;
        let rounds = (greatest.max(0) + fall - 1) / fall;
        Some(if rounds < 1 << 53 { rounds as f64 } else { (rounds as f64).next_up() })
    }
}

fn summands(value: &Value) -> impl Iterator<Item = &Value> {
    let (first, rest) = match value {
        Value::Chain(first, rest) if rest.iter().all(|it| it.0 == Arith::Add) => {
            (&**first, &rest[..])
        }
        _ => (value, &[][..]),
    };
    std::iter::once(first).chain(rest.iter().map(|it| &it.1))
}
