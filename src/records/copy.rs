//! A record as the cache tiers hold it, and back.

use super::labels::Labels;
use super::name::Name;
use super::record::Record;
use super::value::Value;
use crate::cache::{AllowedOrigins, Backing, Deadlines, Entry, Head, RecordHead, Seq};
use crate::http::Headers;
use crate::names::Tag;
use crate::settings::Collection;
use crate::time::{DAY, Millis, NEVER};

/// Past its max age, a record is served as stale for this long. A reader then waits for D1, which
/// is what renews an unchanged record's KV copy about once a day.
const STALE_PERIOD: Millis = DAY;
const KV_LIFE: Millis = 2 * DAY;

/// What a copy needs besides the record.
pub struct CopyTerms<'a> {
    pub key: &'a str,
    pub stamp: Seq,
    pub checked_at: Millis,
    pub allowed_origins: AllowedOrigins,
    pub backing: Backing,
    pub now: Millis,
}

pub fn to_entry(record: &Record, collection: &Collection, terms: CopyTerms) -> Entry {
    let fresh_until = if collection.has_source() { terms.checked_at + collection.max_age } else { NEVER };
    let mut headers = Headers::default();
    headers.set("content-type", record.value.content_type.clone());
    for (name, validator) in [("etag", &record.origin_etag), ("last-modified", &record.origin_modified)] {
        if let Some(validator) = validator {
            headers.set(name, validator.clone());
        }
    }
    let head = Head {
        key: terms.key.to_owned(),
        tags: record.tags.iter().cloned().chain(record.shop.iter().map(Tag::access)).collect(),
        stamp: terms.stamp,
        deadlines: Deadlines {
            fetched_at: terms.checked_at,
            born_at: terms.checked_at,
            fresh_until,
            stale_until: fresh_until + STALE_PERIOD,
            fallback_until: NEVER,
            keep_until: terms.now + KV_LIFE,
        },
        status: 200,
        headers,
        etag: record.value.etag.clone(),
        variant: None,
        fetch_time: 0,
        record: Some(RecordHead {
            id: record.id.clone(),
            shop: record.shop.clone(),
            aliases: record.aliases.clone(),
            size: record.value.size,
            blob: record.value.blob.clone(),
            pushed: record.pushed,
            allowed_origins: terms.allowed_origins,
            backing: terms.backing,
        }),
    };
    Entry::new(head, record.value.body.clone())
}

pub fn to_record(collection: &Collection, entry: &Entry) -> Option<Record> {
    let (head, about) = (&entry.head, entry.head.record.as_ref()?);
    let header = |name| head.headers.get(name).map(str::to_owned);
    let value = Value {
        content_type: header("content-type")?,
        etag: head.etag.clone(),
        size: about.size,
        body: entry.body.clone(),
        blob: about.blob.clone(),
    };
    let labels = Labels::stored(about.shop.clone(), &head.tags, about.aliases.clone());
    let record = Record::new(collection, &Name::stored(&about.id), value, labels);
    Some(Record {
        pushed: about.pushed,
        origin_etag: header("etag"),
        origin_modified: header("last-modified"),
        ..record
    })
}
