//! What records and pages share: the entry, its envelope, and what an isolate keeps in memory.

mod bounded_map;
mod entry;
pub mod envelope;
mod memory;
mod outcome;
mod ration;

pub use bounded_map::{BoundedMap, ExpiringMap};
pub use entry::{
    AllowedOrigins, Backing, Deadlines, Entry, Head, LONGEST_LIFE, RecordHead, Revision, Seq, Variant,
};
pub use memory::{Check, Memory};
pub use outcome::{Outcome, Reason, Status, Tier};
pub use ration::{Portion, Ration};
