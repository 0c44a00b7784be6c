//! Finite controllers for programs whose beliefs never repeat.

pub(crate) mod controller;
