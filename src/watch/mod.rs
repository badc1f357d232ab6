//! Notices trouble across all isolates. Nothing here does I/O.
//!
//! Each isolate's reports carry its `Signs` to one object. There a `Watch` works out the troubles that
//! health shows, and an `Outbox` says when one of them is to be posted to `ALERT_WEBHOOK_URL`.

mod failing_shops;
mod guard;
mod outbox;
mod refused_answers;
mod signs;
mod trouble;
mod watcher;

pub use failing_shops::FailingShops;
pub use outbox::{Alert, Outbox};
pub use refused_answers::Checked;
pub use signs::Signs;
pub use trouble::{Dependency, OpenTrouble, Trouble};
pub use watcher::{Facts, Watch};
