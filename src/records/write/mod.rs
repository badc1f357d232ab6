//! Changes that the admin, Shopify or cron makes. Each is one transaction that also logs its purge.

mod erase;
mod error;
mod invalidate;
mod plan;
mod postgres;
mod push;
mod reach;
mod request;
mod survey;
mod sweep;
mod unsaid_labels;
mod writer;

pub use erase::{Eraser, Erasure};
pub use error::PushError;
pub use invalidate::{Invalidated, Purge, invalidate};
pub(super) use plan::Survey;
pub use plan::{Applied, Effect};
pub(super) use push::MOST_ATTEMPTS;
pub use push::expiry;
pub use reach::Reach;
pub use request::{Conditions, Push};
pub(super) use survey::{Depth, survey};
pub use sweep::sweep;
pub use writer::Writer;
