//! Changes that the admin, Shopify or cron makes. Each is one transaction that also logs its purge.

mod batch;
mod commit;
mod erase;
mod invalidate;
mod plan;
mod push;
mod reach;
mod read_back;
mod survey;
mod sweep;
mod writer;

pub use erase::{Eraser, Erasure};
pub use invalidate::{Invalidated, Purge, invalidate};
pub use plan::{Applied, Conditions, Effect, Push, PushError};
pub(super) use push::MOST_ATTEMPTS;
pub use push::tombstone_expiry;
pub use reach::Reach;
pub(super) use survey::survey;
pub use sweep::sweep;
pub use writer::Writer;
