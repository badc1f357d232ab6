//! Pushing and deleting in D1.

pub mod plan;
pub mod push;
pub mod survey;
