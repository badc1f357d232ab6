//! What all handlers share: the table of routes, input, CORS and the one error type.

pub mod cors;
pub mod error;
pub mod input;
pub mod naming;
pub mod routes;
