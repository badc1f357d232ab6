//! What goes wrong between Weir and any origin: its failures, Cloudflare's error pages, and other zones' caches.

mod error_page;
mod failures;
mod notices;
mod timing;
mod watch;

pub use error_page::{Author, BRIEFLY, ErrorPage};
pub use failures::{Failure, Failures, GRACE_AFTER_404, Retry};
pub use notices::{Notice, Notices, Subject};
pub use timing::{BANDS, Timing};
pub use watch::{MEND_A_LOOP, Origins, cached_at};
