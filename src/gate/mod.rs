//! Visit counts and the write budget: the `Gate` object, and the isolate's side of it.

mod digest;
mod isolate;
mod object;
mod protocol;
mod row_allowance;
mod row_shares;

pub use digest::Digest;
pub use isolate::client::{GateClient, KvState, Page};
pub use object::calls::Gate;
pub use protocol::{Call, GateStatus, HotPage, Permit, Purpose, Refusal, Standing};
pub use row_allowance::{Need, RowAllowance};
