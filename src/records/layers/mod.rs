//! Layers as records meet them: merged on the way out, checked against a schema on the way in, and changed in D1.

pub mod change;
mod merger;
mod own;
pub mod preview;
pub mod table;

pub use merger::{Merger, Served, Unlayered};
pub use own::Own;
