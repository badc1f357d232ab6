//! What the tables of cases in this folder are written with.

use std::rc::Rc;

use crate::cache::{AllowedOrigins, Backing, Tier};
use crate::names::{HostPattern, Shop};
use crate::purge::{Covered, Judged, Mode, Verdict};
use crate::records::copy;
use crate::records::copy::CopyTerms;
use crate::records::labels::Labels;
use crate::records::name::Name;
use crate::records::read::recorded::{Recorded, Snapshot};
use crate::records::read::wanted::Wanted;
use crate::records::record::Record;
use crate::records::table::StoredRecord;
use crate::records::value::Value;
use crate::settings::Settings;
use crate::stores::Restoring;
use crate::time::{DAY, HOUR, Millis};

pub const NOW: Millis = 1000 * DAY;
/// Times of a last check that leave a copy stale, and good only for standing in.
pub const STALE: Millis = NOW - HOUR;
pub const OLD: Millis = NOW - 30 * DAY;

fn in_collection(collection: &str, name: &str) -> Wanted {
    let declared = r#"{"fetched": {"origin": "https://origin.test/{id}"}, "pushed": {}}"#;
    let settings = Settings::parse(&vec![("COLLECTIONS".to_owned(), declared.to_owned())]);
    Wanted::new(&settings, settings.collection(collection).unwrap(), Name::stored(name))
}

pub fn wanted(name: &str) -> Wanted {
    in_collection("fetched", name)
}

pub fn pushed_only(name: &str) -> Wanted {
    in_collection("pushed", name)
}

/// It has the alias `alias`. A `value` that is not JSON makes it plain bytes.
pub fn record(id: &str, value: &str) -> Record {
    with_aliases(id, value, &["alias"])
}

pub fn with_aliases(id: &str, value: &str, aliases: &[&str]) -> Record {
    let Wanted { collection, name, .. } = wanted(id);
    let aliases = aliases.iter().map(|alias| (*alias).to_owned()).collect();
    let labels = Labels { shop: Some(Shop::stored("shop.test")), aliases, ..Labels::default() };
    Record::new(&collection, &name, Value::inline(&collection, "", value.to_owned().into()).unwrap(), labels)
}

pub fn pushed(record: Record) -> Record {
    Record { pushed: true, ..record }
}

pub fn snapshot() -> Snapshot {
    Snapshot {
        head: 5,
        asked_at: NOW,
        restoring: Restoring::No,
        origins: vec![(Shop::stored("shop.test"), vec![HostPattern::parse("shop.test").unwrap()])],
    }
}

pub fn absent() -> Recorded {
    Recorded::Absent(snapshot())
}

pub fn stored(record: Record, checked_at: Millis) -> StoredRecord {
    StoredRecord { checked_at, ..StoredRecord::of(record) }
}

pub fn row(record: Record, checked_at: Millis) -> Recorded {
    Recorded::Present(snapshot(), Box::new(stored(record, checked_at)))
}

pub fn purged_row(record: Record, mode: Mode) -> Recorded {
    Recorded::Present(snapshot(), Box::new(StoredRecord { purged: Some(mode), ..stored(record, STALE) }))
}

/// A copy in memory: fresh and recorded, unless it is told otherwise.
pub struct CopyBuilder {
    record: Record,
    checked_at: Millis,
    backing: Backing,
    purged: Option<Mode>,
}

pub fn held(record: Record) -> CopyBuilder {
    CopyBuilder { record, checked_at: NOW, backing: Backing::Recorded, purged: None }
}

impl CopyBuilder {
    pub fn checked(self, checked_at: Millis) -> Self {
        Self { checked_at, ..self }
    }

    pub fn backed(self, backing: Backing) -> Self {
        Self { backing, ..self }
    }

    /// By purge number 3.
    pub fn purged(self, mode: Mode) -> Self {
        Self { purged: Some(mode), ..self }
    }

    pub fn judged(self) -> Judged {
        let (Self { record, checked_at, backing, purged }, wanted) = (self, wanted("a"));
        let allowed_origins = AllowedOrigins::Unknown;
        let terms = CopyTerms { key: &wanted.key, stamp: 2, checked_at, allowed_origins, backing, now: NOW };
        let verdict =
            Verdict { covered: purged.map(|mode| Covered { mode, by: Some(3) }), is_verified: true };
        Judged::new(Rc::new(copy::to_entry(&record, &wanted.collection, terms)), Tier::Memory, verdict, NOW)
    }

    pub fn some(self) -> Option<Judged> {
        Some(self.judged())
    }
}

pub fn value_of(copy: &Judged) -> &str {
    std::str::from_utf8(&copy.entry.body).unwrap()
}
