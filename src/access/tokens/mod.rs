//! Tokens, which open admin routes.

pub mod admin;
pub mod last_use;
pub mod search;
pub mod token;
