use std::fmt::Display;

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
    #[error("{0}")]
    Failed(String),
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
        } else if has(&["no such table", "no such column", "has no column named"]) {
            Self::Unmigrated(text)
        } else if has(&["daily row", "limit exceeded for the day"]) {
            Self::QuotaSpent(text)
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
