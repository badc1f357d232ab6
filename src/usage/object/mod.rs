//! The logic of the `Meter` object that buffers usage.

pub mod buffer;
