//! Why a push, a rollback or a delete was not applied.

use crate::access::Denied;
use crate::failure::{Fault, Invalid};
use crate::layers::Violation;
use crate::records::source::OriginFailure;
use crate::records::source::postgres::Cause;
use crate::text::quoted;

#[derive(Debug, thiserror::Error)]
pub enum PushError {
    #[error("{0}")]
    Repeated(String),
    #[error("{0}")]
    AliasTaken(String),
    #[error("{0}")]
    Outdated(String),
    #[error("{0}")]
    PreconditionFailed(String),
    #[error("{0}")]
    NotRestorable(String),
    /// Each record's id, or none for a layer, with its violations.
    #[error("nothing was changed, since this breaks the collection's schema")]
    BreaksSchema(Vec<(Option<String>, Vec<Violation>)>),
    #[error("other writes to the same records keep getting in first")]
    Contended,
    #[error(transparent)]
    Denied(#[from] Denied),
    /// It could not say whose a new name is.
    #[error(transparent)]
    Origin(#[from] OriginFailure),
    #[error(transparent)]
    Database(#[from] Fault),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// With Postgres's own message.
    #[error("{0}")]
    RowRefused(String),
    /// With Postgres's own message, if it is about the SQL.
    #[error("nothing was changed: {0}{1}")]
    Postgres(Cause, String),
    #[error(
        "it is not known whether Postgres has committed the change: {0}. It is safe to repeat the request"
    )]
    InDoubt(Cause),
    #[error(
        "Postgres has committed the change, but D1 could not be brought in line, so readers may still get the old \
         value or labels. It is safe to repeat the request"
    )]
    OnlyInPostgres,
}

impl PushError {
    pub fn outdated(id: &str, current: u64, given: u64) -> Self {
        Self::Outdated(format!("version: {} is at {current} already, so {given} is not applied", quoted(id)))
    }
}
