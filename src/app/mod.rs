//! Builds an isolate's services, and hands each request and cron run to them.

mod cron;
mod dispatch;
mod wiring;

pub use wiring::Weir;
