//! Changes that the admin, Shopify or cron makes. Each is one transaction that also logs its purge.

mod d1;
mod erase;
mod error;
mod invalidate;
mod missing;
mod postgres;
mod reach;
mod request;
mod schema_check;
mod sweep;
mod unsaid_labels;
mod writer;

pub(super) use d1::plan::Survey;
pub use d1::plan::{Applied, Effect};
pub(super) use d1::push::MOST_ATTEMPTS;
pub use d1::push::expiry;
pub(super) use d1::survey::{Depth, survey};
pub use erase::{Eraser, Erasure};
pub use error::PushError;
pub use invalidate::{Invalidated, Purge, invalidate};
pub use missing::{remove_missing, select_missing};
pub use reach::Reach;
pub use request::{Conditions, Push};
pub use sweep::{select_sweep, sweep};
pub use writer::Writer;
