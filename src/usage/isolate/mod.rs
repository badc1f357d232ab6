//! The isolate's side of usage: counting it, reporting it, reading it back and moving it to D1.

pub mod doubts;
mod errands;
pub mod flush;
pub mod ledger;
pub mod repeats;
pub mod reporter;
pub mod schedule;
pub mod webhook;
