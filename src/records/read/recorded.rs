//! What D1 said when it was asked for a name.

use crate::cache::{AllowedOrigins, Backing, Seq};
use crate::names::{HostPattern, Shop};
use crate::records::table::StoredRecord;
use crate::stores::Restoring;
use crate::time::Millis;

/// What D1 said of a name.
pub enum Recorded {
    /// It did not answer, so the name may or may not have a record.
    Unknown,
    /// No record has the name.
    Absent(Snapshot),
    /// The name is this record's id, or an alias of it.
    Present(Snapshot, Box<StoredRecord>),
}

/// What came with D1's answer.
#[derive(Clone)]
pub struct Snapshot {
    pub head: Seq,
    pub asked_at: Millis,
    pub restoring: Restoring,
    /// The allowed origins of the shops that were asked about.
    pub origins: Vec<(Shop, Vec<HostPattern>)>,
}

impl Snapshot {
    pub fn origins_of(&self, shop: Option<&Shop>) -> AllowedOrigins {
        let Some(shop) = shop else { return AllowedOrigins::Listed(Vec::new()) };
        match self.origins.iter().find(|(known, _)| known == shop) {
            Some((_, origins)) => AllowedOrigins::Listed(origins.clone()),
            None => AllowedOrigins::Unknown,
        }
    }
}

impl Recorded {
    pub fn snapshot(&self) -> Option<&Snapshot> {
        match self {
            Self::Unknown => None,
            Self::Absent(snapshot) | Self::Present(snapshot, _) => Some(snapshot),
        }
    }

    pub fn row(&self) -> Option<&StoredRecord> {
        if let Self::Present(_, row) = self { Some(row) } else { None }
    }

    /// The backing of a copy that is not what D1 holds.
    pub fn backing_of_other(&self) -> Backing {
        match self.snapshot() {
            Some(snapshot) => Backing::Unrecorded {
                beside: self.row().map(StoredRecord::revision),
                seen_at: snapshot.asked_at,
            },
            None => Backing::Unchecked,
        }
    }
}
