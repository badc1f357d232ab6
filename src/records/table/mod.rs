//! The SQL that reads and writes records. Every statement is part of a caller's transaction.
//!
//! A list is joined with `CROSS JOIN`, which makes SQLite walk the list and look each item up. Left
//! to itself it may walk the table, and the whole list for each row.

pub mod change;
pub mod erasures;
pub mod guard;
pub mod history;
pub mod missing;
pub mod remove;
pub mod row;
pub mod select;
pub mod sweep;
pub mod trim;

pub use row::StoredRecord;
