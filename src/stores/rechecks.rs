//! The evidence on whether a collection's max age can be raised, as an isolate counts it and a report carries it.

use serde::{Deserialize, Serialize};

use crate::time::Millis;

/// How many of the latest unannounced changes are named.
const MOST_NAMED: usize = 10;

/// What came of asking a source again for a record that D1 has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recheck {
    /// A purge had asked for it.
    AfterPurge,
    /// Only its max age had, and it was unchanged.
    FirstToday,
    /// The same, and a max age of a day would have spared the fetch.
    AgainToday,
    /// It had changed, and no purge had said so.
    FoundChange,
}

impl Recheck {
    /// The name of its daily count for a collection.
    pub fn stat(self, collection: &str) -> String {
        let kind = match self {
            Self::AfterPurge => "afterPurge",
            Self::FirstToday => "first",
            Self::AgainToday => "again",
            Self::FoundChange => "changed",
        };
        format!("rechecks.{kind}.{collection}")
    }
}

/// A record that had changed at its source with no purge.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unannounced {
    /// Its collection and id, with a slash between.
    pub record: String,
    pub shop: Option<String>,
    pub at: Millis,
}

/// The latest of them, newest first, with each record once.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LatestUnannounced(pub Vec<Unannounced>);

impl LatestUnannounced {
    pub fn add(&mut self, change: Unannounced) {
        self.0.retain(|known| known.record != change.record);
        self.0.insert(self.0.partition_point(|known| known.at > change.at), change);
        self.0.truncate(MOST_NAMED);
    }
}
