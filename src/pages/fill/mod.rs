//! Fetching a page for the cache, and taking it in.

pub mod fetch;
pub mod filler;
pub mod keep;
pub mod outages;
pub mod predictor;
