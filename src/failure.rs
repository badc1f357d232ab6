//! The ways in which a call, or a caller's input, can fail.

use std::fmt::Display;

use crate::time::{Millis, iso_time};

/// A store, object or origin did not do what was asked. The text is for logs, not for visitors.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("no answer in time")]
    Timeout,
    #[error("not tried just now")]
    Paused,
    /// A transaction's own guard rolled it back, because something else got in first.
    #[error("the transaction's guard rolled it back")]
    Aborted,
    /// A value does not fit its column.
    #[error("{0}")]
    BadValue(String),
    /// D1 lacks a table or column, because a migration has not been applied.
    #[error("{0}")]
    Unmigrated(String),
    /// One of the platform's daily quotas is spent until 00:00 UTC.
    #[error("{0}")]
    QuotaSpent(String),
    /// D1 has reached its largest size.
    #[error("{0}")]
    DatabaseFull(String),
    /// The object runs a release that does not know the call, as it may for some minutes after a deploy.
    #[error("the object does not know this call")]
    UnknownCall,
    /// Weir did not try, so as to keep a quota for what matters more.
    #[error(transparent)]
    Refused(#[from] NoRoom),
    #[error("{0}")]
    Failed(String),
}

/// Why work was refused before it began. The text is for the caller.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoRoom {
    #[error(
        "{cause}. The rest is kept for {kept_for}. Nothing was changed. The quota is reset at {}; on the paid plan, set PLAN to paid",
        iso_time(*resets_at)
    )]
    Reserved { cause: String, kept_for: &'static str, resets_at: Millis },
    #[error(
        "D1 holds {megabytes} of its {of} MB, and the rest is kept for purges, revocations and rollbacks. Nothing was changed. \
         Delete records, or lower HISTORY_REVISIONS or USAGE_RETENTION_DAYS; on the paid plan, set PLAN to paid"
    )]
    DatabaseFull { megabytes: u64, of: u64 },
    #[error(
        "the Meter is not answering, so it is not known whether this would spend D1's last daily row writes. Nothing was changed"
    )]
    Unknown,
}

impl Fault {
    pub fn of(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    /// Sorts an error of the platform's, which tells them apart only by their text.
    pub fn from_platform(text: String) -> Self {
        let has = |fragments: &[&str]| fragments.iter().any(|fragment| text.contains(fragment));
        if has(&["NOT NULL constraint failed: purge_state.head"]) {
            Self::Aborted
        } else if has(&["constraint failed", "cannot store"]) {
            Self::BadValue(text)
        } else if has(&["no such table", "no such column", "no such index", "has no column named"]) {
            Self::Unmigrated(text)
        } else if has(&["daily row", "limit exceeded for the day", "in Durable Objects free tier"]) {
            Self::QuotaSpent(text)
        } else if has(&["Exceeded maximum DB size", "storage limit", "SQLITE_FULL"]) {
            Self::DatabaseFull(text)
        } else if text.starts_with("unknown variant") {
            Self::UnknownCall
        } else {
            Self::Failed(text)
        }
    }
}

/// Input that cannot be used. The text names the cause, and is shown to whoever sent it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

impl Invalid {
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }

    pub fn within(self, place: &str) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_platforms_errors_are_sorted_by_their_text() {
        let cases = [
            ("D1_ERROR: NOT NULL constraint failed: purge_state.head: SQLITE_CONSTRAINT", "Aborted"),
            ("D1_ERROR: UNIQUE constraint failed: tokens.id", "BadValue"),
            ("D1_ERROR: no such table: audit", "Unmigrated"),
            ("Your account has exceeded D1's free tier daily row read limit.", "QuotaSpent"),
            ("KV put() limit exceeded for the day.", "QuotaSpent"),
            (
                "the object's storage failed: Exceeded allowed rows written in Durable Objects free tier.",
                "QuotaSpent",
            ),
            ("D1_ERROR: Exceeded maximum DB size", "DatabaseFull"),
            ("unknown variant `Ask`, expected one of `Report`, `Peek`", "UnknownCall"),
            ("KV PUT failed: 429 Too Many Requests", "Failed"),
        ];
        for (text, kind) in cases {
            assert!(format!("{:?}", Fault::from_platform(text.to_owned())).starts_with(kind), "{text}");
        }
    }
}
