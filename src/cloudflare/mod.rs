//! The ports on workerd.
//!
//! Most bindings are declared here rather than taken from `worker`'s wrappers. Those buffer or
//! re-encode bodies, or hide the error texts by which quota failures are told apart.

mod d1;
mod edge;
mod env;
mod http;
mod isolate;
mod js;
mod kv;
mod objects;
mod origin;
mod postgres;
mod r2;
mod response_init;
mod runtime;
mod shortcut;
mod socket;
mod stream;

pub use isolate::{answer, repeat, run_cron};
pub use runtime::{pulse, was_cut_off};
