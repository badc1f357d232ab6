//! Usage and daily stats. Isolates tally them, one `Meter` object buffers them durably, and cron
//! adds the buffer's settled buckets to D1.

mod isolate;
mod object;
mod protocol;
mod push_allowance;
mod summary;
mod tally;

pub use isolate::flush::{expiry, flush};
pub use isolate::ledger::{LAST_USED_OF_KEY, LAST_USED_OF_SHOP, Ledger, Totals};
pub use isolate::repeats::Repeats;
pub use isolate::reporter::Reporter;
pub use object::buffer::Buffer;
pub use protocol::{BUFFER, ping};
pub use push_allowance::{NoAllowance, PushAllowance};
pub use summary::Filter;
pub use tally::{Line, Use};
