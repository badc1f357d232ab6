//! HTTP in and out: a handler for each route.

pub(crate) mod admin;
pub(crate) mod ops;
pub(crate) mod public;
pub(crate) mod shared;

pub use public::shortcuts::Shortcut;
pub use shared::routes::{Audience, ROUTES};
