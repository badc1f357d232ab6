//! What a read gives.

use std::rc::Rc;

use crate::cache::{Entry, Outcome, Reason, RecordHead, Seq, Status, Tier};
use crate::failure::Invalid;
use crate::http::Body;
use crate::purge::Judged;
use crate::records::source::{OriginFailure, Room};

/// A record for one reader, and how it is labelled.
pub struct Found {
    pub entry: Rc<Entry>,
    pub outcome: Outcome,
    /// The body of a value that is too large to hold, on its way from the origin.
    pub passing: Option<Body>,
    /// The purge that a stale answer is already labelled for.
    pub(super) known_purge: Option<Seq>,
    /// Whether D1 refused it because a push, a purge or another fill got in first.
    pub(super) is_overtaken: bool,
    /// Whether D1 or the source gave it during its load, so that it lacks no change from before that began.
    pub(super) is_current_as_of_load: bool,
    /// Keeps the value counted against the ration until its response is made.
    pub(super) _room: Option<Room>,
}

impl Found {
    pub(super) fn of(copy: &Judged, outcome: Outcome) -> Self {
        Self {
            entry: copy.entry.clone(),
            outcome,
            passing: None,
            known_purge: copy.retired_by(),
            is_overtaken: false,
            is_current_as_of_load: false,
            _room: None,
        }
    }

    /// A copy that is served because something better cannot be had.
    pub(super) fn stand_in(copy: &Judged, reason: Reason) -> Self {
        Self::of(copy, Outcome::new(Status::Stale, copy.tier, reason))
    }

    pub fn about(&self) -> Option<&RecordHead> {
        self.entry.head.record.as_ref()
    }
}

/// Why a read gives no record.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ReadError {
    #[error("there is no such record")]
    NotFound(Outcome, Seq),
    #[error(transparent)]
    Origin(#[from] OriginFailure),
    #[error("D1 is not answering, and no copy is held")]
    Database,
    #[error("R2 is not answering, or BLOBS is no longer bound")]
    Blobs,
    /// D1 changed during the load. With a stamp, the source had no record of that name as of that purge.
    #[error("the record keeps being changed while it is fetched")]
    Overtaken(Option<Seq>),
    #[error("a restore is unfinished, and this record may not be back yet")]
    Restoring,
    #[error("{0}")]
    BadSetting(Invalid),
}

impl ReadError {
    /// `stamp` is the newest purge by the time that the name was found to have no record.
    pub(super) fn not_found(tier: Tier, stamp: Seq) -> Self {
        Self::NotFound(Outcome::new(Status::Miss, tier, Reason::Missing), stamp)
    }
}

/// The same answer for a request that waited for this one. A passing body cannot be shared.
pub fn for_follower(loaded: &Result<Found, ReadError>) -> Option<Result<Found, ReadError>> {
    match loaded {
        Ok(Found { passing: Some(_), .. }) => None,
        Ok(found) => {
            let collapsed = Outcome::new(Status::Hit, Tier::Memory, Reason::Collapsed);
            let outcome = if found.outcome.status == Status::Miss { collapsed } else { found.outcome };
            Some(Ok(Found { entry: found.entry.clone(), outcome, passing: None, _room: None, ..*found }))
        }
        Err(error) => Some(Err(error.clone())),
    }
}
