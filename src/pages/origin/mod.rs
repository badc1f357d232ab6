//! Requests to the site behind Weir.

pub mod probe;
pub mod proxy;
pub mod rehost;
