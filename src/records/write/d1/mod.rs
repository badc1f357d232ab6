//! Pushing and deleting in D1.

pub mod cost;
pub mod plan;
pub mod push;
pub mod survey;
