//! Names and comments that every tool takes as plain text.

use std::collections::HashSet;

use crate::{Error, Schema, Variable};

/// What PRISM or Storm will not take as a name, in a model or in a property.
const RESERVED: &str = "A C E F G I P R S U W X LRA T Pmax Pmin Pmaxmax Pmaxmin Pminmax Pminmin \
    Rmax Rmin Rmaxmax Rmaxmin Rminmax Rminmin atLeastOneOf atMostOneOf bool ceil clock const ctmc \
    ctmdp deadlock double dtmc endinit endinvariant endmodule endobservables endplayer endrewards \
    endsystem exactlyOneOf false filter floor formula func global init int invariant label log ma \
    max maxmax maxmin mdp min minmax minmin mod module nondeterministic observable observables \
    player pomdp popta pow prob probabilistic pta rate rewards round smg stochastic system true";

fn is_identifier(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.chars().all(|each| each.is_ascii_alphanumeric() || each == '_')
        && !RESERVED.split_whitespace().any(|word| word == name)
}

/// Gives out distinct ASCII identifiers that are no keywords.
#[derive(Clone, Debug, Default)]
pub struct Names(HashSet<String>);

impl Names {
    /// An identifier as close to `wish` as can be. Other characters become their code points, as
    /// in `caf_ue9`, and a name that is taken gets `_2`, `_3` and so on.
    pub fn add(&mut self, wish: &str) -> String {
        let spell = |each: char| match each {
            'a'..='z' | 'A'..='Z' | '0'..='9' | '_' => each.to_string(),
            _ => format!("_u{:x}", u32::from(each)),
        };
        let mut stem: String = wish.chars().map(spell).collect();
        if !is_identifier(&stem) {
            stem.insert_str(0, "n_");
        }
        self.distinct(&stem)
    }

    /// `stem`, with a number after it if it is taken.
    pub(crate) fn distinct(&mut self, stem: &str) -> String {
        let (mut name, mut number) = (stem.to_owned(), 1);
        while !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{stem}_{number}");
        }
        name
    }
}

/// Text that cannot end the comment which holds it: line breaks and other controls become spaces.
pub fn one_line(text: &str) -> String {
    text.replace(|each: char| each.is_control() || matches!(each, '\u{2028}' | '\u{2029}'), " ")
}

/// Checks that all names are distinct identifiers. Labels, rewards and variables share one namespace, as all are
/// variables in JANI.
pub(crate) fn check(schema: &Schema, variables: &[Variable]) -> Result<(), Error> {
    let variables: Vec<_> = variables.iter().map(|variable| variable.name.clone()).collect();
    let spaces =
        [schema.actions.clone(), [&schema.labels[..], &schema.rewards, &variables].concat()];
    for space in spaces {
        let mut seen = HashSet::new();
        if let Some(bad) = space.iter().find(|&name| !is_identifier(name) || !seen.insert(name)) {
            return Err(Error::Name(bad.clone()));
        }
    }
    Ok(())
}
