#![doc = include_str!("../README.md")]

mod cassandra;
mod dot;
mod drn;
mod explicit;
mod format;
mod fraction;
mod jani;
mod json;
mod model;
mod names;
mod prism;
mod row;
mod umb;

pub use dashu_int::UBig;
pub use format::{Error, Format, Part, Writer};
pub use fraction::Fraction;
pub use model::{Choice, Discounted, Expectation, Kind, Model, Schema, Variable};
pub use names::{Names, one_line};

/// Where the writers write.
type Out<'a> = std::io::BufWriter<&'a mut dyn std::io::Write>;
