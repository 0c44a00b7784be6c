//! Estimates the size of a tree of beliefs by Knuth's method: along a random path, the product of the
//! numbers of branches so far estimates the number of states at each depth. The result only steers the
//! scheduler.

use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::Unfolding;
use super::expand::Expander;
use super::expansions::{Expansions, Target};
use crate::base::budget::Budget;
use crate::mdp::StateId;
use crate::semantics::belief::{Scratch, Workspace};
use crate::semantics::flow::Location;

/// A model counts as a tree if at least this fraction of its branches leads to a new state.
const TREE: f64 = 2.0 / 3.0;
/// The sizes of model at which an estimate is made. A smaller model shows too little, and a larger one
/// adds nothing.
const SIZES: std::ops::Range<usize> = 1 << 11..1 << 17;
/// The random paths take one step in all for this many states of the model, which keeps their cost
/// small.
const STATES_PER_STEP: usize = 32;

impl Unfolding<'_> {
    /// Estimates the factor by which the model must still grow to close. Final states are left out, as
    /// many paths often end in the same one.
    ///
    /// There is no estimate if paths often meet in other states too, since the number of states may then
    /// grow ever more slowly. Nor is there one if the paths miss the deep parts, and so predict fewer
    /// states than are known.
    pub(super) fn growth_to_close(&self, budget: &Budget) -> Option<f64> {
        let (store, mdp) = (&self.states.store, self.mdp());
        if !SIZES.contains(&mdp.state_count()) {
            return None;
        }
        let goes_on = |words: &[u32]| !Location(words[0]).is_final();
        let is_inner = |&state: &StateId| goes_on(store.get(state));
        let states = mdp.states().filter(is_inner).count() as f64;
        let branches =
            mdp.states().flat_map(|state| mdp.successors(state)).copied().filter(is_inner);
        let new = Some(states / (branches.count() + 1) as f64).filter(|&it| it >= TREE)?;

        let (mut random, start) = (rand_pcg::Pcg64::seed_from_u64(0), store.get(StateId::INITIAL));
        let (out, scratch) = (&mut Expansions::default(), &mut Scratch::default());
        let (mut words, mut width) = (start.to_vec(), 1.0);
        let (mut paths, mut finished, mut sum) = (0, 0.0, 0.0);
        for _ in 0..mdp.state_count() / STATES_PER_STEP {
            let workspace = &mut Workspace::new(&self.tables, scratch, budget);
            Expander::new(self.flow(), store, out).expand(workspace, &words).ok()?;
            let targets = out.branches.iter().map(|branch| match &branch.target {
                Target::Known(state) => store.get(*state),
                Target::New { place, .. } => &out.words[place.clone()],
            });
            let targets: Vec<_> = targets.filter(|words| goes_on(words)).collect();
            sum += width;
            match targets.choose(&mut random) {
                Some(next) => {
                    (words, width) = (next.to_vec(), width * (new * targets.len() as f64).max(1.0))
                }
                None => (words, width, paths, finished) = (start.to_vec(), 1.0, paths + 1, sum),
            }
        }
        // An unfinished path counts only where it raises the mean.
        let size = (finished / f64::from(paths.max(1))).max(sum / f64::from(paths + 1));
        Some(size / states).filter(|&growth| growth >= 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::super::Extent;
    use super::*;
    use crate::semantics::flow::Flow;
    use crate::testing::checked;

    fn final_size(step: &str, rounds: u32) -> Option<f64> {
        let text =
            format!("for i in 1..{rounds} {{ c = sample(uniform(0, 3)); d = observe c; {step} }}");
        let (flow, budget) = (Flow::new(checked(&text, &["n"], &[])), &Budget::default());
        let mut unfolding = Unfolding::new(&flow, Extent::default());
        unfolding.grow(4096, budget).unwrap();
        Some(unfolding.growth_to_close(budget)? * unfolding.mdp().state_count() as f64)
    }

    /// Each sequence of digits has its own number, so the states are 1 + 4 + ... + 4^(rounds - 1), and the final ones.
    #[test]
    fn the_size_of_a_tree_is_foreseen_and_that_of_a_lattice_is_not() {
        for rounds in [12, 25] {
            let states = (4_f64.powi(rounds as i32) - 1.0) / 3.0;
            let found = final_size("n = 4 * n + d;", rounds).unwrap();
            approx::assert_relative_eq!(found, states, max_relative = 0.01);
        }
        assert_eq!(final_size("n = n + d;", 1000), None);
    }
}
