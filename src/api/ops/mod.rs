//! The routes that say how Weir is doing.

pub mod counts;
pub mod explain;
mod explain_layers;
pub mod health;
mod origin_time;
pub mod prometheus;
pub mod rechecks;
pub mod selftest;
pub mod stats;
pub mod usage;
