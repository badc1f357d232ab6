//! HTTP in and out: the table of routes, and a handler for each.

pub(crate) mod admin;
#[cfg(not(target_arch = "wasm32"))]
pub mod describe;
pub(crate) mod ops;
pub(crate) mod public;
mod routes;
pub(crate) mod shared;

pub use public::shortcuts::Shortcut;
pub use routes::ROUTES;
#[cfg(not(target_arch = "wasm32"))]
pub use routes::operations;
pub use shared::route::Audience;
