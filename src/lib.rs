//! A compiler and model checker for pBLIMP.
#![allow(dead_code)]

mod budget;
mod mdp;
mod number;
mod solve;
