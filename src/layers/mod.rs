//! Layers, their releases and collections' schemas. Nothing here does I/O.
//!
//! `Layers` is all that is in force. It gives each record a `Stack`, which merges its value with those of its layers.

mod change;
mod document;
mod layer;
mod merge;
mod schema;
mod set;
mod share;
mod stack;

pub use change::{Change, Decided, Step};
pub use document::{Difference, Document};
pub use layer::{DEFAULTS, Layer, Release, SCHEMA, is_for_all, parse_name};
pub use schema::{Schema, Violation};
pub use set::{Call, Layers, Leeway, Vintage};
pub use share::Share;
pub use stack::{Arm, Stack, Subject};
