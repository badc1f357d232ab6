//! The isolate's side of the Gate.

pub mod client;
pub mod digest_cache;
pub mod unreported;
