//! Usage and daily stats. Isolates tally them, one `Meter` object buffers them durably, and cron
//! adds the buffer's settled buckets to D1.

mod buffer;
mod ledger;
mod query;
mod repeats;
mod reporter;
mod tally;

pub use buffer::{BUFFER, Buffer};
pub use ledger::Ledger;
pub use query::{Filter, LAST_USED_OF_KEY, LAST_USED_OF_SHOP, Pending};
pub use repeats::Repeats;
pub use reporter::Reporter;
pub use tally::Line;
