//! What records and pages share: the entry and its envelope, the memory tier, leases, and guarded
//! access to the stores.

mod backends;
mod bounded_map;
mod commonest;
mod counters;
mod entry;
pub mod envelope;
mod invocation;
mod lease;
mod memory;
mod outcome;

pub use backends::{Backends, KV_CACHE_TTL, Stored};
pub use bounded_map::BoundedMap;
pub use commonest::Commonest;
pub use counters::{Counter, Counters};
pub use entry::{
    AllowedOrigins, Backing, Deadlines, Entry, Head, LONGEST_LIFE, RecordHead, Revision, Seq, Variant,
};
pub use invocation::{Current, Started, Task};
pub use lease::{Lease, Leases, Turn};
pub use memory::{Check, Memory};
pub use outcome::{Outcome, Reason, Status, Tier};
