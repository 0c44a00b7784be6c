//! Tests of the commands, as a user runs them. They share one binary, which saves linking time.

mod examples;
mod run;
