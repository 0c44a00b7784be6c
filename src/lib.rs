//! A compiler and model checker for pBLIMP.
#![allow(dead_code, unused_imports)]

mod budget;
mod caps;
mod check;
mod diagnostic;
mod flow;
mod fold;
mod mdp;
mod number;
mod solve;
mod source;
mod syntax;
#[cfg(test)]
mod testing;
