//! Finds the values that the variables take. Listing the true states gives exact ranges and finds run-time errors. If
//! there are too many states, interval analysis gives the ranges.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use hashbrown::HashSet;

use super::terms::MOST_INTEGER;
use crate::base::budget::{Budget, Limit};
use crate::base::diagnostic::Diagnostic;
use crate::export::fusion::{Fusion, liveness};
use crate::export::product::{Extent, Product};
use crate::lang::core::VarId;
use crate::lang::core::walk::Reads;
use crate::mdp::StateId;
use crate::semantics::flow::ranges::Ranges;
use crate::semantics::flow::{Flow, Location};

/// The most states, and the most words in them, that are listed unless the user allows more.
const STATES: usize = 250_000;
const WORDS: usize = 1 << 23;
/// The most rows of a table.
pub(super) const MOST_ROWS: usize = 300;

/// A variable of the PRISM file: one of the program's, or with `None`, the last observation `seen`.
pub(super) type Slot = Option<VarId>;

/// The joint values that the variables which a statement reads take in the listed states.
struct Valuations {
    reads: Vec<VarId>,
    rows: HashSet<Vec<u64>>,
}

/// The valuations at a statement, or `None` if there are more than [`MOST_ROWS`].
type Table = Option<Valuations>;

pub(in crate::export) struct Survey<'a> {
    pub product: Product<'a>,
    /// The greatest value of each variable in a state.
    pub highest: Vec<u64>,
    /// The greatest value that is observed, if all states are known.
    pub most_seen: Option<u64>,
    /// The variables that can exceed their entry in `highest`. The model is cut off where they do.
    pub capped: FixedBitSet,
    /// The limit that determined the ranges of the capped variables.
    pub stopped: Option<Limit>,
    /// The table of each location.
    tables: Vec<Table>,
    /// The states at each location, if all are known.
    states: Option<Vec<Vec<StateId>>>,
}

impl<'a> Survey<'a> {
    /// A variable without a known bound is cut off at the greatest value that it has within `extent`.
    pub fn new(
        flow: &'a Flow,
        is_pomdp: bool,
        extent: Extent,
        budget: &Budget,
    ) -> Result<Self, Diagnostic> {
        let count = flow.program.variables.len();
        let wide =
            Extent { states: STATES.min(WORDS / (count + 1)).max(extent.states), depth: u32::MAX };
        let fresh = || Product::new(flow, None, Fusion::new(flow, is_pomdp, true));
        let (mut product, mut tables) = explore(flow, fresh(), wide, budget)?;
        let (mut highest, mut capped, mut stopped) =
            (Vec::new(), FixedBitSet::with_capacity(count), None);
        if product.stopped.is_some() {
            highest = bounds(flow, &product.fusion.starts);
            capped.extend((0..count).filter(|&variable| highest[variable] > MOST_INTEGER));
        }
        if !capped.is_clear() {
            let (reached, mut caps) =
                (fresh().explore(extent, budget, &mut |_, _| ())?, vec![u64::MAX; count]);
            stopped = reached.stopped;
            let reached = maxima(&reached, reached.mdp.states());
            for variable in capped.ones() {
                (caps[variable], highest[variable]) = (reached[variable], reached[variable]);
            }
            (product, tables) = explore(flow, fresh().with_caps(caps), wide, budget)?;
        }
        let states = product.stopped.is_none().then(|| {
            let inner = || product.mdp.states().filter(|&state| !product.mdp.is_frontier(state));
            highest = maxima(&product, inner());
            let mut states = vec![Vec::new(); flow.nodes.len()];
            inner().for_each(|state| states[product.location(state).index()].push(state));
            states
        });
        let most_seen =
            states.as_ref().and_then(|_| product.mdp.states().map(|it| product.seen(it)).max());
        Ok(Self { product, highest, most_seen, capped, stopped, tables, states })
    }

    pub fn is_complete(&self) -> bool {
        self.states.is_some()
    }

    /// The joint values of some of the variables that a statement reads, in ascending order.
    pub fn valuations(
        &self,
        location: Location,
        variables: &[VarId],
    ) -> Option<BTreeSet<Vec<u64>>> {
        let Valuations { reads, rows } =
            self.tables[location.index()].as_ref().filter(|_| self.is_complete())?;
        let columns = variables.iter().map(|variable| reads.binary_search(variable).ok());
        let columns: Vec<_> = columns.collect::<Option<_>>()?;
        Some(rows.iter().map(|row| columns.iter().map(|&column| row[column]).collect()).collect())
    }

    /// Describes a set of states at a location by few slots and their joint values. The set includes all states of
    /// `must`, and none outside `may`.
    pub fn separate(
        &self,
        location: Location,
        (must, may): (&FixedBitSet, &FixedBitSet),
        mut slots: Vec<Slot>,
    ) -> (Vec<Slot>, BTreeSet<Vec<u64>>) {
        let states = self.states.as_ref().map_or(&[][..], |states| &states[location.index()]);
        let inside = || states.iter().filter(|state| must[state.index()]);
        let Some(&first) = inside().next() else { return Default::default() };
        slots
            .retain(|&slot| states.iter().any(|&at| self.read(at, slot) != self.read(first, slot)));
        for place in (0..slots.len()).rev() {
            let slot = slots.remove(place);
            let taken: HashSet<_> = inside().map(|&state| self.project(state, &slots)).collect();
            let mut outside = states.iter().filter(|state| !may[state.index()]);
            if outside.any(|&state| taken.contains(&self.project(state, &slots))) {
                slots.insert(place, slot);
            }
        }
        let values = inside().map(|&state| self.project(state, &slots)).collect();
        (slots, values)
    }

    fn project(&self, state: StateId, slots: &[Slot]) -> Vec<u64> {
        slots.iter().map(|&slot| self.read(state, slot)).collect()
    }

    fn read(&self, state: StateId, slot: Slot) -> u64 {
        let product = &self.product;
        slot.map_or_else(|| product.seen(state), |variable| product.values(state)[variable.index()])
    }
}

/// Lists the states, and fills the table of each statement on the way.
fn explore<'a>(
    flow: &Flow,
    product: Product<'a>,
    extent: Extent,
    budget: &Budget,
) -> Result<(Product<'a>, Vec<Table>), Diagnostic> {
    let posts: BTreeSet<_> = flow.posts().flat_map(|(_, post)| post.item.reads()).collect();
    let reads = |at| {
        if at == Location::EXIT {
            posts.iter().copied().collect()
        } else {
            flow[at].instruction.reads()
        }
    };
    let mut tables: Vec<Table> = flow
        .locations()
        .map(|at| Some(Valuations { reads: reads(at), rows: HashSet::new() }))
        .collect();
    let product = product.explore(extent, budget, &mut |at, values| {
        tables[at.index()].take_if(|Valuations { reads, rows }| {
            rows.insert(reads.iter().map(|read| values[read.index()]).collect());
            rows.len() > MOST_ROWS
        });
    })?;
    Ok((product, tables))
}

/// The greatest value that interval analysis allows each variable in a state.
fn bounds(flow: &Flow, starts: &FixedBitSet) -> Vec<u64> {
    let (intervals, mut highest) = (Ranges::new(flow), vec![0; flow.program.variables.len()]);
    for (at, live) in flow.locations().zip(liveness(flow)).filter(|(at, _)| starts[at.index()]) {
        for variable in live {
            highest[variable.index()] =
                intervals.at(at, variable).high.max(highest[variable.index()]);
        }
    }
    highest
}

fn maxima(product: &Product, states: impl Iterator<Item = StateId>) -> Vec<u64> {
    let mut highest = vec![0; product.values(StateId::INITIAL).len()];
    for state in states {
        let pairs = highest.iter_mut().zip(product.values(state));
        pairs.for_each(|(most, &value)| *most = value.max(*most));
    }
    highest
}
