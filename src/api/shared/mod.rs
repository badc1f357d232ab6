//! What all handlers share: their context, input, answers, CORS and the one error type.

pub mod body;
pub mod call;
pub mod cors;
pub mod error;
pub mod input;
pub mod naming;
pub mod params;
pub mod reply;
pub mod route;
pub mod services;
pub mod shapes;
