//! Where a collection's records come from when no tier has them.

mod choice;
mod http;
pub mod postgres;
mod room;

use async_trait::async_trait;
pub use choice::Sources;
pub use http::LOOP_MARK;
use postgres::Cause;
pub use room::Room;

use super::name::Name;
use super::record::Record;
use crate::http::Body;
use crate::origins::ErrorPage;
use crate::settings::Collection;
use crate::time::Millis;

/// A place that records are fetched from: an HTTP origin, or Postgres.
#[async_trait(?Send)]
pub trait Source {
    /// Answers within `ORIGIN_TIMEOUT`, besides the time that a large value waits for `room` or takes to reach R2.
    async fn ask(&self, question: Question<'_>, room: &Room) -> Result<Reply, OriginFailure>;
}

/// What a source is asked.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub collection: &'a Collection,
    pub id: &'a Name,
    /// With this, the source may answer that nothing has changed since.
    pub held: Option<&'a Record>,
    pub if_large: IfLarge,
}

impl<'a> Question<'a> {
    /// For an answer that is not going to be stored.
    pub fn to_pass(collection: &'a Collection, id: &'a Name) -> Self {
        Self { collection, id, held: None, if_large: IfLarge::Pass }
    }
}

/// What to do with a value that is too large for D1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfLarge {
    /// Put it in R2, if that is bound and answers.
    Keep,
    Pass,
}

/// A source's answer, and how old it may be.
pub struct Reply {
    pub answer: Answer,
    /// When a cache in front of the source stored the answer, if that is who gave it.
    pub cached_at: Option<Millis>,
}

/// What a source has under an id.
pub enum Answer {
    Record(Record),
    /// Too large to keep: the record without its body, and the body.
    Passing(Record, Body),
    /// The held record is still right.
    NotModified,
    /// The source has no such record.
    Gone(Absence),
}

/// How far a source's word that it lacks a record can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Final,
    /// A 404, which a router may have given in the origin's place.
    Doubtful,
}

/// Why a source gave no usable answer. The texts are safe to show: none repeats what the origin sent.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OriginFailure {
    #[error("the origin did not answer within ORIGIN_TIMEOUT")]
    Timeout,
    #[error("the connection to the origin failed")]
    Unreachable,
    #[error("the origin answered with status {0}")]
    Status(u16),
    #[error("the origin's answer cannot be used: {0}")]
    Unusable(&'static str),
    #[error("the source's value breaks the collection's schema; `weir explain` says where")]
    BreaksSchema,
    #[error("{0}")]
    Cloudflare(ErrorPage),
    #[error("{0}")]
    Postgres(Cause),
}

impl From<Cause> for OriginFailure {
    fn from(cause: Cause) -> Self {
        if cause == Cause::Slow { Self::Timeout } else { Self::Postgres(cause) }
    }
}
