//! API keys, which limit and count a shop's reads.

pub mod admin;
pub mod key;
pub mod sealing;
