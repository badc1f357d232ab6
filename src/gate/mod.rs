//! Visit counts and the write budget: the `Gate` object, and the isolate's side of it.

mod digest;
mod isolate;
mod object;
mod protocol;

pub use digest::Digest;
pub use isolate::client::{GateClient, KvState, Page};
pub use object::calls::Gate;
pub use protocol::{Call, GateStatus, HotPage, Permit, Purpose, Refusal, Standing};
