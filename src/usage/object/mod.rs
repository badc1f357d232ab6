//! The shared Meter's side of usage.

mod advances;
pub mod buffer;
