//! Shops: their storefronts' heartbeats, and the admin's list of them.

mod heartbeat;
mod list;

pub use heartbeat::{Heartbeat, Heartbeats};
pub use list::*;
