//! Reading a record. `known`, `decide` and `from_source` say what to serve and what to write, and do no
//! I/O. `waterfall` and `refill` do it.

mod backoff;
#[cfg(test)]
mod cases;
mod copies;
mod d1_tier;
mod decide;
mod explain;
mod found;
mod from_source;
mod known;
mod missing;
mod recorded;
mod refill;
mod wanted;
mod waterfall;

pub use explain::RecordReport;
pub use found::{Found, ReadError};
pub use wanted::Wanted;
pub use waterfall::{Owner, Refetched, Waterfall};
