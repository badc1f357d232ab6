//! Reading a record. `rules` says what to serve and what to write; `waterfall` and `refill` do it.

mod copies;
mod d1_tier;
mod explain;
mod found;
mod missing;
mod recorded;
mod refill;
mod rules;
mod schema_check;
mod wanted;
mod waterfall;

pub use explain::RecordReport;
pub use found::{Found, ReadError};
pub use wanted::Wanted;
pub use waterfall::{Owner, Refetched, Waterfall};
