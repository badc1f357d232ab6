//! The stores, the objects and the origin: one file for each port.

mod d1;
pub mod edge;
mod kv;
mod objects;
pub mod origin;
mod postgres;
mod r2;
mod socket;
mod storage;
