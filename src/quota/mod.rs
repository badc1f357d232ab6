//! The platform's daily quotas, and who may spend how much of them.

mod bounded_counts;

pub use bounded_counts::BoundedCounts;
