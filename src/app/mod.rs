//! Builds an isolate's services, and hands each request and cron run to them.

mod cron;
mod dispatch;
mod rehearsal;
mod wiring;

pub use rehearsal::rehearse;
pub use wiring::Weir;
