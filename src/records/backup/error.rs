//! Why a call of a restore was refused.

use crate::failure::{Fault, Invalid, NoRoom};
use crate::records::value::ValueError;
use crate::records::write::PushError;

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(
        "this deployment already has pushed records, keys or tokens. Restore into a new D1 database, \
         or merge, which adds only what this one lacks"
    )]
    NotEmpty,
    #[error("this backup's restore has not been started, or has finished")]
    NotStarted,
    #[error("{0} rows of this backup are in; go on from there")]
    OutOfStep(u64),
    /// The sender has not said that it sends the records first.
    #[error(
        "{0}. If the records are not back yet, update the `weir` command, which now sends them first, and run it again today"
    )]
    RecordsMayFollow(NoRoom),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Write(#[from] PushError),
    #[error(transparent)]
    Value(#[from] ValueError),
    #[error(transparent)]
    Database(#[from] Fault),
}
