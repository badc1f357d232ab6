//! Shops: their storefronts' heartbeats, their states, and the admin's list of them.

mod drift;
mod error_text;
mod heartbeat;
mod list;
mod origins;
mod roll;
mod states;

pub use drift::Drift;
pub use heartbeat::{Heartbeat, Heartbeats, NotKept};
pub use list::{Query, ShopSummary};
pub use origins::allow_origins;
pub use states::{StateError, States};
