//! The isolate's side of the Gate.

pub mod client;
pub mod counts;
pub mod digest_cache;
pub mod hearsay;
pub mod reserve_lists;
pub mod unreported;
