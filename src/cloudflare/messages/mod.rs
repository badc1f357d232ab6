//! Requests, responses and their bodies, on their way between JavaScript and Wasm.

pub mod http;
pub mod response_init;
pub mod shortcut;
pub mod stream;
