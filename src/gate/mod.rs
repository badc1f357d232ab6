//! Visit counts and the write budget: the `Gate` object, and the isolate's side of it.

mod bounded_counts;
mod budget;
mod client;
mod digest;
mod held_digest;
mod object;
mod popularity;
mod protocol;
mod row_allowance;
mod row_shares;
mod stored_pages;
mod unreported;

pub use client::{GateClient, KvState, Page};
pub use digest::Digest;
pub use object::Gate;
pub use protocol::{Call, GateStatus, HotPage, Permit, Purpose, Refusal, Standing};
pub use row_allowance::{Need, RowAllowance};
