//! Visit counts, the write budget and the reserve: the `Gate` object, and the isolate's side of it.

mod digest;
mod isolate;
mod listing;
mod object;
mod protocol;

pub use digest::Digest;
pub use isolate::client::{GateClient, KvState};
pub use isolate::counts::Page;
pub use listing::{Listed, seconds};
pub use object::calls::Gate;
pub use protocol::{
    Call, GateStatus, HotPage, Offer, Permit, Purpose, Refusal, ReserveSize, Standing, Wanted,
};
