//! Usage and daily stats. Isolates tally them, one `Meter` object buffers them durably, and cron
//! adds the buffer's settled buckets to D1.

mod isolate;
mod object;
pub mod protocol;
mod summary;
mod tally;

pub use isolate::flush::{Flushed, count_expired, expiry, flush};
pub use isolate::ledger::{DailyStats, LAST_USED_OF_KEY, LAST_USED_OF_SHOP, Ledger, Totals};
pub use isolate::repeats::Repeats;
pub use isolate::reporter::Reporter;
pub use isolate::webhook::post_alert;
pub use object::buffer::Buffer;
pub use protocol::ping;
pub use summary::Filter;
pub use tally::{Counted, Line, Tally};
