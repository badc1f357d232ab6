//! What storefronts' heartbeats say of each shop. Nothing here does I/O.
//!
//! A heartbeat is a `Presence`. An isolate merges those of each shop until its next report, and the shared
//! Meter merges the reports. D1 knows which `Edition` of a config is served, and a `Census` puts the two together.

mod ballot;
mod census;
mod edition;
mod pace;
mod presence;
mod unsent;

pub use ballot::{Ballot, Side, Tally, Verdict};
pub use census::{Call, Census, Counted, Enrolled, Recorded, ShopState, StateCounts, Status};
pub use edition::Edition;
pub use pace::Pace;
pub use presence::{AppReport, Client, Presence, Trial, shop_key};
pub use unsent::Unsent;
