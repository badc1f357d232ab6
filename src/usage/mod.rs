//! Usage and daily stats. Isolates tally them, one `Meter` object buffers them durably, and cron
//! adds the buffer's settled buckets to D1.

mod buffer;
mod flush;
mod ledger;
mod protocol;
mod push_allowance;
mod repeats;
mod reporter;
mod schedule;
mod summary;
mod tally;

pub use buffer::Buffer;
pub use flush::{expiry, flush};
pub use ledger::{LAST_USED_OF_KEY, LAST_USED_OF_SHOP, Ledger, Totals};
pub use protocol::{BUFFER, ping};
pub use push_allowance::{NoAllowance, PushAllowance};
pub use repeats::Repeats;
pub use reporter::Reporter;
pub use summary::Filter;
pub use tally::{Line, Use};
