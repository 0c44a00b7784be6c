//! Reads files in formats other than pBLIMP: models and tables.

pub(crate) mod cassandra;
pub(crate) mod table;
