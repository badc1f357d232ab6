//! The purge log in D1, and each isolate's view of it.

pub mod log;
mod tag_cache;
mod upkeep;
mod verdict;
mod view;

pub use log::{Mode, Scarce};
pub use upkeep::Upkeep;
pub use verdict::{Covered, Fitness, Judged, Verdict};
pub use view::{Purges, Synced};
