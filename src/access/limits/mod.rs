//! A key's rate limits: the isolate's side, the `Meter` object, and the windows that it keeps.

pub mod isolate;
pub mod object;
pub mod windows;
