//! The logic of a `Meter` object. The one that all isolates share keeps the usage buffer, the account of the
//! quotas, shops' heartbeats, the watch for trouble and, on the free plan, keys' rate windows. Any other keeps one key's windows.

mod object;
mod presences;
mod shared;
mod shelves;

pub use object::Meter;
