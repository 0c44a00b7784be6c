//! Finds the nodes of a deterministic graph that behave alike, by Moore's refinement.

use std::hash::Hash;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::solve::meter::{Meter, Stop};

/// For each node, the first one with the same label whose successors, in order, behave alike too.
pub(super) fn representatives<L: Hash + Eq, S: Iterator<Item = usize>>(
    labels: impl Iterator<Item = L>,
    successors: impl Fn(usize) -> S,
    meter: &mut Meter,
) -> Result<Vec<u32>, Stop> {
    let mut classes = firsts(labels.map(Ok))?;
    loop {
        let finer = firsts((0..classes.len()).map(|node| {
            let around = std::iter::once(node).chain(successors(node));
            let signature: SmallVec<[u32; 6]> = around.map(|each| classes[each]).collect();
            meter.spend(4 + signature.len()).map(|()| signature)
        }))?;
        if finer == classes {
            return Ok(classes);
        }
        classes = finer;
    }
}

/// For each key, the place of the first equal one.
fn firsts<K: Hash + Eq>(keys: impl Iterator<Item = Result<K, Stop>>) -> Result<Vec<u32>, Stop> {
    let mut places = HashMap::new();
    keys.zip(0..).map(|(key, place)| Ok(*places.entry(key?).or_insert(place))).collect()
}
