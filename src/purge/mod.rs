//! The purge log in D1, and each isolate's view of it.

pub mod log;
mod renew_ahead;
mod tag_cache;
mod verdict;
mod view;
pub mod widening;

pub use log::Mode;
pub use renew_ahead::RenewAhead;
pub use tag_cache::SharedTagCache;
pub use verdict::{Covered, Fitness, Judged, Verdict};
pub use view::Purges;
