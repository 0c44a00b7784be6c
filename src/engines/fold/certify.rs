//! Checks an automaton, and trusts nothing about how it was found.
//!
//! If node 0 holds the first belief, and every move maps the beliefs of a node into those of its
//! target, then by induction each node holds every belief that arrives at it. A run can then only
//! take the choices that are returned here.

use dashu_int::UBig;
use dashu_int::ops::UnsignedAbs;
use dashu_ratio::Relaxed;
use rayon::prelude::*;

use super::automaton::{Automaton, Beliefs, Choices, Node};
use crate::base::fuel::{Fuel, Spent};
use crate::base::stop::Stop;
use crate::semantics::modes::cone::{Cone, Vector, add, pairs};
use crate::semantics::modes::transfer::Transfer;
use crate::semantics::modes::{Modes, Move};

/// The work between two checks of the budget.
const BATCH: usize = 1 << 20;
/// The fewest nodes that are worth handing to a thread.
const LEAST_SHARE: usize = 256;

/// For each node, the choices that its beliefs may take. A node that fails a check gets none, which
/// stands for knowing nothing about the runs that reach it.
pub(super) fn certify(
    automaton: &Automaton,
    modes: &Modes,
    fuel: &mut Fuel,
) -> Result<Vec<Choices>, Stop<Spent>> {
    let nodes = &automaton.nodes;
    let verdict = |node: &Node| {
        let choices = node.beliefs.choices(&modes[node.mode]);
        let sound = choices.iter().all(|choice| choice_is_sound(node, choice, nodes, modes));
        if sound { choices } else { Choices::default() }
    };
    let (mut verdicts, mut work) = (Vec::with_capacity(nodes.len()), 0);
    for (end, node) in (1..).zip(nodes) {
        let entries = modes[node.mode].moves.iter().map(|each| each.transfer.entries.len());
        work += (super::image::work(node, node.next.len()) + entries.sum::<usize>()) / 3;
        if work >= BATCH || end == nodes.len() {
            fuel.spend(std::mem::take(&mut work))?;
            // Starting the threads takes longer than all the work on a small automaton.
            match &nodes[verdicts.len()..end] {
                few if few.len() < 4 * LEAST_SHARE => verdicts.extend(few.iter().map(verdict)),
                many => verdicts.par_extend(many.par_iter().with_min_len(LEAST_SHARE).map(verdict)),
            }
        }
    }
    // Mode 0 has one coordinate, so up to scale it has one belief, and any exact belief there is the
    // first one.
    if nodes[0].mode != 0 || nodes[0].beliefs.point().is_none() {
        verdicts[0] = Choices::default();
    }
    Ok(verdicts)
}

/// Whether each move of a choice maps the beliefs of the node that take it into those of the move's
/// target.
fn choice_is_sound(node: &Node, choice: usize, nodes: &[Node], modes: &Modes) -> bool {
    let mode = &modes[node.mode];
    let Some(cone) = node.beliefs.taking(mode, choice) else { return true };
    mode.choices[choice].moves.clone().all(|step| {
        let Move { target, transfer, .. } = &mode.moves[step];
        let next = node.next.get(step).and_then(|&next| nodes.get(next as usize));
        next.is_some_and(|next| {
            next.mode == *target && maps_into(&node.beliefs, &cone, transfer, &next.beliefs)
        })
    })
}

/// Whether `transfer` maps those beliefs of `source` that lie in `cone` into `target`.
fn maps_into(source: &Beliefs, cone: &Cone, transfer: &Transfer, target: &Beliefs) -> bool {
    let exact = || transfer.exact_image(source.point());
    if let Some(point) = target.point() {
        return exact().is_some_and(|image| *image == *point);
    }
    let target = target.cone();
    target.is_all()
        || pairs(target.size()).all(|(i, j)| keeps_cap(cone, transfer, (i, j), target.cap(i, j)))
        || exact().is_some_and(|image| contains(target, &image))
}

/// Whether `image[i] − cap · image[j] ≤ 0` for the image of every belief in the cone.
fn keeps_cap(cone: &Cone, transfer: &Transfer, (i, j): (usize, usize), cap: f64) -> bool {
    transfer.inherited_cap(cone, i, j) <= cap
        || transfer.row_bounds(j, i).is_some_and(|(low, high)| {
            let excess = |(low, high): (&f64, &f64)| add(*high, -(cap * low).next_down().max(0.0));
            cone.keeps_below(&low.iter().zip(high).map(excess).collect::<Vector>())
        })
}

fn contains(cone: &Cone, point: &[UBig]) -> bool {
    pairs(cone.size()).all(|(i, j)| {
        // The conversion fails only for an infinite cap, which every point satisfies.
        Relaxed::try_from(cone.cap(i, j)).ok().is_none_or(|cap| {
            &point[i] * cap.denominator() <= &point[j] * cap.numerator().unsigned_abs()
        })
    })
}
