//! Finite controllers for programs whose beliefs never repeat. `docs/folding.md` has the method.
//!
//! `search` proposes automata over the moves of the program's modes, and `certify` checks them.
//! `product` and `evaluate` turn a certified automaton into bounds.

mod automaton;
mod certify;
mod cover;
mod evaluate;
mod extract;
mod faults;
mod growth;
mod image;
mod inner;
mod lookahead;
mod policy;
mod product;
mod rounds;
mod search;
mod split;
#[cfg(test)]
pub(crate) mod tests;
mod traps;

pub(crate) use self::{extract::controller, rounds::start};
