//! Postgres as a collection's source: the statements, the talk with it, and what its answers mean.

mod client;
mod failure;
pub mod health;
mod read;
mod row;
mod step;

pub use client::{Client, Talk};
pub use failure::{Cause, Failure};
pub use read::Postgres;
pub use row::{Found, Large};
pub use step::{ROOM_FOR_LABELS, Step, is_call};
