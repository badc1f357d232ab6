//! A record as D1 holds it.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::cache::{Revision, Seq};
use crate::fleet::Edition;
use crate::names::{Shop, Tag};
use crate::purge::Mode;
use crate::records::labels::LabelKinds;
use crate::records::record::Record;
use crate::records::value::Value;
use crate::sql::{Row, Statement};
use crate::time::Millis;

/// The columns that `StoredRecord::from_row` needs, besides `aliases` and `body`.
pub const COLUMNS: &str = "records.id, records.shop, tags, etag, content_type, size, records.version, pushed,
    origin_etag, origin_modified, cache_version, stamp, checked_at, encoding";

/// When the row `records` was last pushed, or null. A row from before the column has only `checked_at`.
pub const PUSHED_AT: &str = "iif(records.pushed, coalesce(records.pushed_at, records.checked_at), NULL)";

/// The labels of the row `records` that came from its source, as `LabelKinds::bits`.
pub const ORIGIN_LABELS: &str = "iif(records.pushed,
    coalesce(records.origin_labels & 11, 0) | 4 * (records.origin_aliases IS records.aliases), 15)";

/// Whether the value of the row `records` came with a push. One from before there was history has no number.
pub const HAS_PUSHED_VALUE: &str =
    "(records.revision NOT NULL OR (records.pushed AND records.revised_by IS NULL))";

/// Half of what D1 allows a parameter, which leaves room for one more row's escapes.
const CHUNK_BYTES: usize = 800_000;
/// A larger body, or the only one, travels as a parameter of its own, unescaped.
const LARGEST_IN_CHUNK: usize = 200_000;

pub struct StoredRecord {
    pub record: Record,
    pub stamp: Seq,
    pub checked_at: Millis,
    pub cache_version: String,
    /// The strongest purge that covers it.
    pub purged: Option<Mode>,
    pub pushed_at: Option<Millis>,
    pub wanted_at: Option<Millis>,
    /// When its origin began to answer 404 for it, if it has.
    pub missing_since: Option<Millis>,
    /// Whether its value came with a push, so that history gets it whatever replaces it.
    pub has_pushed_value: bool,
    /// Whether its last push changed it without raising its version.
    pub has_inherited_version: bool,
    /// The run of the restore that wrote it, unless it has been pushed since.
    pub restored_in: Option<Seq>,
    /// When its value took an earlier revision's place, unless that was by a rollback.
    pub replaced_at: Option<Millis>,
}

pub fn value_in(row: &Row) -> Option<Value> {
    let text = row.text("body")?;
    let (body, blob) = match row.text("encoding")? {
        "text" => (Bytes::copy_from_slice(text.as_bytes()), None),
        "base64" => (BASE64.decode(text).ok()?.into(), None),
        _ => (Bytes::new(), Some(text.to_owned())),
    };
    Some(Value {
        content_type: row.string("content_type")?,
        etag: row.string("etag")?,
        size: row.number("size")?,
        body,
        blob,
    })
}

pub fn record_in(row: &Row) -> Option<Record> {
    // The first backups say this only of the aliases.
    let aliases = LabelKinds { aliases: row.number("has_origin_aliases") == Some(1), ..LabelKinds::NONE };
    Some(Record {
        id: row.string("id")?,
        shop: row.text("shop").map(Shop::stored),
        tags: row.json("tags")?,
        aliases: row.json("aliases")?,
        value: value_in(row)?,
        version: row.number("version"),
        pushed: row.number("pushed")? != 0,
        origin_labels: row.number("origin_labels").map_or(aliases, LabelKinds::from_bits),
        origin_etag: row.string("origin_etag"),
        origin_modified: row.string("origin_modified"),
        committed_at: row.number("committed_at"),
    })
}

impl StoredRecord {
    pub fn from_row(row: &Row) -> Option<Self> {
        Some(Self {
            record: record_in(row)?,
            stamp: row.number("stamp")?,
            checked_at: row.number("checked_at")?,
            cache_version: row.string("cache_version")?,
            purged: row.number("mode").and_then(Mode::from_number),
            pushed_at: row.number("pushed_at"),
            wanted_at: row.number("wanted_at"),
            missing_since: row.number("missing_since"),
            has_pushed_value: row.number("has_pushed_value") == Some(1),
            has_inherited_version: row.number("has_inherited_version") == Some(1),
            restored_in: row.number("restored_in"),
            replaced_at: row.number("replaced_at"),
        })
    }

    pub fn revision(&self) -> Revision {
        Revision { stamp: self.stamp, pushed_at: self.pushed_at }
    }
}

/// Who wrote a record and when. With no `revised_at` it is no revision.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Provenance<'a> {
    pub revised_at: Option<Millis>,
    pub revised_by: Option<&'a str>,
    pub rollback_of: Option<u64>,
    /// Only a restore gives the rest. By default they are the next number, now, now and none.
    pub revision: Option<u64>,
    pub pushed_at: Option<Millis>,
    pub checked_at: Option<Millis>,
    pub restored_in: Option<Seq>,
}

/// A record's columns, as the statement that writes them takes them.
#[derive(Serialize)]
pub struct NewRow<'a> {
    id: &'a str,
    shop: &'a Option<Shop>,
    tags: &'a [Tag],
    aliases: &'a [String],
    origin_aliases: Option<&'a [String]>,
    origin_labels: u64,
    etag: &'a str,
    content_type: &'a str,
    size: u64,
    version: Option<u64>,
    pushed: bool,
    origin_etag: &'a Option<String>,
    origin_modified: &'a Option<String>,
    committed_at: Option<u64>,
    #[serde(flatten)]
    provenance: Provenance<'a>,
    encoding: &'static str,
    body: Option<&'a str>,
    /// Only for a config whose value is written.
    pub edition: Option<Edition>,
}

impl<'a> NewRow<'a> {
    /// Without a `body`, the statement takes that from a parameter of its own.
    pub fn of(
        (record, provenance): (&'a Record, Provenance<'a>),
        encoding: &'static str,
        body: Option<&'a str>,
    ) -> Self {
        let Record { id, shop, tags, aliases, value, version, pushed, origin_etag, origin_modified, .. } =
            record;
        let Value { etag, content_type, size, .. } = value;
        let (size, version, pushed) = (*size, *version, *pushed);
        Self {
            id,
            shop,
            tags,
            aliases,
            origin_aliases: record.origin_labels.aliases.then_some(aliases),
            origin_labels: record.origin_labels.bits(),
            etag,
            content_type,
            size,
            version,
            pushed,
            origin_etag,
            origin_modified,
            committed_at: record.committed_at,
            provenance,
            encoding,
            body,
            edition: None,
        }
    }
}

/// The `encoding` and `body` columns.
pub fn encode(value: &Value) -> (&'static str, Cow<'_, str>) {
    // SQLite cuts text at a zero byte, and JSON would spend six bytes on any control character.
    let is_plain = |text: &&str| {
        !text.bytes().any(|byte| byte < b' ' && !b"\t\n\r".contains(&byte)) && !text.starts_with('\u{feff}')
    };
    match (&value.blob, std::str::from_utf8(&value.body).ok().filter(is_plain)) {
        (Some(key), _) => ("blob", key.into()),
        (None, Some(text)) => ("text", text.into()),
        (None, None) => ("base64", BASE64.encode(&value.body).into()),
    }
}

/// As few statements as will carry `items`, each of which comes with its body.
///
/// `to_json` is given the body only if that is to travel inside the row. Otherwise `statement` is given it.
pub fn in_chunks<'a, T>(
    items: &'a [(T, Cow<str>)],
    to_json: impl Fn(&'a T, Option<&'a str>) -> Box<RawValue>,
    statement: impl Fn(&[Box<RawValue>], Option<&str>) -> Statement,
) -> Vec<Statement> {
    let (mut statements, mut chunk, mut chunk_bytes) = (Vec::new(), Vec::new(), 0);
    for (item, body) in items {
        if items.len() == 1 || body.len() > LARGEST_IN_CHUNK {
            statements.push(statement(&[to_json(item, None)], Some(body)));
            continue;
        }
        let row = to_json(item, Some(body));
        chunk_bytes += row.get().len();
        chunk.push(row);
        if chunk_bytes > CHUNK_BYTES {
            statements.push(statement(&std::mem::take(&mut chunk), None));
            chunk_bytes = 0;
        }
    }
    if !chunk.is_empty() {
        statements.push(statement(&chunk, None));
    }
    statements
}

#[cfg(test)]
impl StoredRecord {
    /// A row that nothing has happened to.
    pub fn of(record: Record) -> Self {
        Self {
            record,
            stamp: 1,
            checked_at: 1,
            cache_version: "v1".into(),
            purged: None,
            pushed_at: None,
            wanted_at: None,
            missing_since: None,
            has_pushed_value: false,
            has_inherited_version: false,
            restored_in: None,
            replaced_at: None,
        }
    }
}
