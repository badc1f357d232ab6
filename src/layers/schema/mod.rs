//! A collection's JSON Schema. The jsonschema crate validates, and `vet` and `work` keep what it is given within bounds.

mod keywords;
mod validator;
mod vet;
mod work;

pub use validator::{Schema, Violation};
