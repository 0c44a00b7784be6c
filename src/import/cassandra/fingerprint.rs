//! The fingerprint of a `.pomdp` file, which has one `choose` and one `observe`.

use std::collections::{BTreeMap, BTreeSet};

use super::{HORIZON, Items, Pomdp, Row};
use crate::base::number::to_text;
use crate::lang::check::Request;
use crate::lang::fingerprint::{Digest, Fingerprint, Interaction, Origin, digest, digest_of_table};

/// The digests leave out the discount and the length of the horizon, since a policy records its constants separately.
pub(super) fn of_pomdp(pomdp: &Pomdp, request: &Request) -> Fingerprint {
    let numbers: Vec<_> = pomdp.numbers.iter().map(to_text).collect();
    let rewards: Vec<_> = pomdp.rewards.items.iter().map(|item| to_text(item)).collect();
    let row = |row: &Row| {
        digest(row.iter().map(|pair| format!("{} {}", pair.outcome, numbers[pair.chance as usize])))
    };
    let names = |items: &Items| Vec::from_iter((0..items.count).map(|at| items.name(at)));
    let (states, observations) = (pomdp.states.count, names(&pomdp.observations));
    let effect = |action: usize| {
        digest((action * states..(action + 1) * states).flat_map(|pair| {
            let rows = [&pomdp.transitions, &pomdp.sensing].map(|it| row(it.row(pair)));
            rows.into_iter().chain([rewards[pomdp.rewards.cells[pair] as usize].clone()])
        }))
    };
    let options: BTreeMap<_, Digest> =
        (0..pomdp.actions.count).map(|at| (pomdp.actions.name(at), effect(at))).collect();
    let has_horizon = request.number(HORIZON).is_some();
    let parts = [
        format!("{} {has_horizon}", pomdp.costs),
        row(pomdp.start.row(0)),
        digest(&observations),
        digest(options.iter().flat_map(|(name, effect)| [name, effect])),
    ];
    let given = request.tables.iter().flat_map(|(name, it)| [name.clone(), digest_of_table(it)]);
    let model = digest(parts.into_iter().chain(given));
    let choose = Interaction { origin: Origin::new(), form: digest(options.keys()), options };
    let form = digest(BTreeSet::from_iter(observations));
    let observe = Interaction { origin: Origin::new(), form, options: BTreeMap::new() };
    Fingerprint { model, variables: Vec::new(), statements: vec![choose, observe] }
}
