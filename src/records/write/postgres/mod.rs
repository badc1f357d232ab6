//! A write to a collection in Postgres: one transaction there, and then one that brings D1 in line.

pub mod batch;
pub mod commit;
pub mod read_back;
