//! The ports on workerd.
//!
//! Most bindings are declared here rather than taken from `worker`'s wrappers. Those buffer or
//! re-encode bodies, or hide the error texts by which quota failures are told apart.

mod bindings;
mod env;
mod isolate;
mod js;
mod messages;
mod runtime;

pub use isolate::{answer, repeat, run_cron};
pub use runtime::{pulse, was_cut_off};
