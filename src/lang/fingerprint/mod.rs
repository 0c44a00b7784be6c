//! Digests by which a saved policy recognises its program after an edit. `docs/reports.md` has the rules.
//!
//! They are taken of the syntax tree with its calls inlined, or of the tables of a `.pomdp` file. So they depend neither
//! on the layout of the text nor on how a program is lowered. Users store them: what goes into a digest must never change.

mod tree;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::hash::Hasher;

use fnv::FnvHasher;

use crate::base::number::to_text;
use crate::base::source::{Sources, Span};
use crate::lang::check::Data;
pub(crate) use tree::of_program;

/// Sixteen hexadecimal digits.
pub(crate) type Digest = String;

/// What the program was like when the policy was made.
#[derive(Clone, Copy)]
pub(crate) struct Earlier<'a> {
    /// The [`Fingerprint::variables`] of that time. A variable that has been renamed since is digested under its old name.
    pub variables: &'a [String],
    /// The names of the constants, with their values of that time as fractions. These replace the present values, so that
    /// changing a constant alone does not change the digests.
    pub constants: &'a [(String, String)],
    /// The name of the query. Only the reward that it asks for counts.
    pub query: &'a str,
}

pub(crate) struct Fingerprint {
    /// The digest of all that bears on the value of the query under a policy.
    pub model: Digest,
    /// The variables and tables, in the order of their first use.
    pub variables: Vec<String>,
    /// Each `choose` and `observe`, in order. The options of a `choose` are taken in the order of their names.
    pub statements: Vec<Interaction>,
}

/// A `choose` or an `observe`. One in a `proc` counts once for each call.
pub(crate) struct Interaction {
    /// Where the statement is. It is empty for a `.pomdp` file.
    pub origin: Origin,
    /// The digest of what it sees or chooses between, without chances, rewards and the values of constants.
    pub form: Digest,
    /// For each option that is written out, a digest that includes its chances and rewards. It shows when two options were swapped.
    pub options: BTreeMap<String, Digest>,
}

/// The offset of a statement in the present text, and the offsets of the calls that it lies in. A statement of the
/// syntax tree and all core statements that it is lowered to have the same origin.
pub(crate) type Origin = Vec<u32>;

pub(crate) fn origin(sources: &Sources, span: Span) -> Origin {
    std::iter::once(span).chain(sources.calls(span)).map(|it| it.start).collect()
}

/// The 64-bit FNV-1a hash of some words, each followed by a space.
#[derive(Default)]
struct Words(FnvHasher);

impl Words {
    fn add(&mut self, word: impl Display) {
        self.0.write(format!("{word} ").as_bytes());
    }

    fn digest(&self) -> Digest {
        format!("{:016x}", self.0.finish())
    }
}

pub(crate) fn digest_of_table(table: &Data) -> Digest {
    let items: Vec<_> = table.items.iter().map(|item| to_text(item)).collect();
    digest([digest(&table.shape), digest(table.cells.iter().map(|&at| &items[at as usize]))])
}

pub(crate) fn digest(words: impl IntoIterator<Item = impl Display>) -> Digest {
    let mut all = Words::default();
    words.into_iter().for_each(|word| all.add(word));
    all.digest()
}
