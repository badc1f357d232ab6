//! A key's rate limits: the windows that a `Meter` object keeps, and the isolate's side of them.

pub mod isolate;
pub mod meters;
pub mod protocol;
pub mod windows;
