//! What a read serves and writes, as pure functions with a table of cases each.

#[cfg(test)]
pub mod cases;
pub mod decide;
pub mod from_source;
pub mod known;
pub mod recheck;
