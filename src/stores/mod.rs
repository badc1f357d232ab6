//! The ports as the logic uses them, with a deadline on every call and a count of what it spends.

mod backends;
mod commonest;
mod counters;
mod db;
mod invocation;
mod known_layers;
mod last_layers;
mod lease;
mod log_state;
mod most_missed;
mod rechecks;
mod room;

pub use backends::{Backends, KV_CACHE_TTL, SHARED_METER, Stored};
pub use commonest::Commonest;
pub use counters::{Counter, Counters};
pub use db::{Synced, UNMIGRATED_PAUSE};
pub use invocation::{Current, Started, Task};
pub use lease::{Lease, Leases, Turn};
pub use log_state::{LogReader, LogState, Restoring, Rider};
pub use most_missed::{Missed, MostMissed};
pub use rechecks::{LatestUnannounced, Recheck, Unannounced};
