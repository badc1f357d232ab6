//! Tokens, which open admin routes.

pub mod admin;
pub mod search;
pub mod token;
