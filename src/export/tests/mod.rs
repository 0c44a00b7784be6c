//! Exports are checked against the reference interpreter and, where they are installed, the tools.

mod cases;
mod cassandra;
mod harness;
mod models;
mod tools;
