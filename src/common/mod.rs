//! Plain types and helpers that every layer shares. Nothing here does I/O of its own.

mod body;
pub mod digest;
mod failure;
mod headers;
pub mod json;
mod message;
mod names;
mod pattern;
mod sql;
mod table;
pub mod text;
pub mod time;

pub use body::{Body, ByteStream, ReadFailure};
pub use failure::{Fault, Invalid};
pub use headers::{Headers, split_list};
pub use message::{Request, Response};
pub use names::{Shop, Tag};
pub use pattern::{HostPattern, Patterns};
pub use sql::{Row, Rows, Statement, Value};
pub use table::Table;
pub use time::Millis;

/// A heap sort. The standard sort is faster, but is large, and is compiled again for each type that it sorts.
pub fn sort<T: Ord>(items: &mut Vec<T>) {
    *items = std::collections::BinaryHeap::from(std::mem::take(items)).into_sorted_vec();
}
