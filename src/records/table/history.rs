//! A record's newest revision is its own row. It is copied to `revisions` when something replaces it.

use std::borrow::Cow;

use serde::Serialize;

use super::row::{HAS_PUSHED_VALUE, ORIGIN_LABELS, PUSHED_AT, encode, in_chunks};
use super::select::HELD_ALIASES;
use crate::access::ORIGIN;
use crate::json;
use crate::names::Shop;
use crate::records::record::Record;
use crate::settings::Collection;
use crate::sql::Statement;
use crate::time::Millis;

/// What a revision counts for besides its labels and value. It also bounds how many there can be.
pub const LEAST_BYTES: u64 = 1024;
/// A revision and its indexes, and the oldest one that it pushes out.
pub const ROWS_OF_A_REVISION: u64 = 4;

const INSERT: &str =
    "INSERT INTO revisions (collection, id, revision, at, author, shop, etag, content_type, size, bytes,
    encoding, tags, aliases, origin_labels, pushed_at, rollback_of, is_own, body)";

/// One column of the newest of a record's rows in `revisions`, which is named `kept`. The arguments are SQL.
fn newest(column: &str, collection: &str, id: &str) -> String {
    format!(
        "(SELECT {column} FROM revisions AS kept WHERE kept.collection = {collection} AND kept.id = {id}
          ORDER BY kept.revision DESC LIMIT 1)"
    )
}

/// A revision's number: `wanted` if that is above the record's others, and otherwise the next one. A history that
/// begins while a restore is unfinished leaves room below it for the backup's. The arguments are SQL.
pub(super) fn number_for(collection: &str, id: &str, wanted: &str) -> String {
    let reserved = "(SELECT reserved_up_to FROM history_size)";
    let last = newest("kept.revision", collection, id);
    let taken = newest(&format!("max(kept.revision, iif(kept.is_own, 0, {reserved}))"), collection, id);
    format!("iif({wanted} > coalesce({last}, 0), {wanted}, coalesce({taken}, {reserved}) + 1)")
}

fn number_of_row() -> String {
    number_for("records.collection", "records.id", "records.revision")
}

/// Which rows' values go to history.
#[derive(Clone, Copy, PartialEq)]
pub enum Keeping {
    /// A copy from an origin too, so that a push or delete can be undone whatever it replaces.
    AnyValue,
    OnlyPushed,
}

impl Keeping {
    /// A write to Postgres keeps the row itself. D1's copy of it may be outdated, and a rollback would write that there.
    pub fn before_push(collection: &Collection) -> Self {
        if collection.has_upsert() { Self::OnlyPushed } else { Self::AnyValue }
    }

    pub fn before_delete(collection: &Collection) -> Self {
        let has_delete = collection.queries.as_ref().is_some_and(|queries| queries.delete.is_some());
        if has_delete { Self::OnlyPushed } else { Self::before_push(collection) }
    }
}

pub fn keep_present(collection: &str, ids: &[&str], keeping: Keeping) -> Statement {
    let number = number_of_row();
    let sql = format!(
        "{INSERT} SELECT collection, records.id, {number}, coalesce(revised_at, iif(revised_by IS NULL, pushed_at, NULL), checked_at),
           iif(revision NOT NULL OR pushed, revised_by, 'origin'), shop, etag, content_type, size,
           ?4 + length(tags) + length(aliases) + CASE encoding WHEN 'text' THEN size WHEN 'base64' THEN size * 4 / 3 ELSE 0 END,
           encoding, tags, {HELD_ALIASES}, {ORIGIN_LABELS}, coalesce({PUSHED_AT}, 0), rollback_of, 1, iif(encoding = 'blob', '', body)
         FROM json_each(?2) AS given CROSS JOIN records ON collection = ?1 AND records.id = given.value
         WHERE ?3 OR {HAS_PUSHED_VALUE}"
    );
    Statement::new(sql).bind(collection).bind_json(&ids).bind(keeping == Keeping::AnyValue).bind(LEAST_BYTES)
}

/// Moves pushed values to history now, since the source is known to have others. The rows stay, as plain copies.
pub fn supersede(collection: &str, ids: &[&str]) -> [Statement; 2] {
    let demote = format!(
        "UPDATE records SET revision = NULL, revised_at = NULL, revised_by = 'origin', rollback_of = NULL
         WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2)) AND {HAS_PUSHED_VALUE}"
    );
    [
        keep_present(collection, ids, Keeping::OnlyPushed),
        Statement::new(demote).bind(collection).bind_json(&ids),
    ]
}

/// Ends a record's history with a deletion, unless it has none or ends so already.
pub fn note_deletion(collection: &str, id: &str, author: &str, now: Millis) -> Statement {
    let (number, last) = (number_for("?1", "?2", "0"), newest("kept.serial", "?1", "?2"));
    let sql = format!(
        "{INSERT} SELECT collection, id, {number}, ?3, ?4, shop, NULL, '', 0, ?5, 'deleted', '[]', '[]', 0, pushed_at, NULL, 1, ''
         FROM revisions WHERE serial = {last} AND encoding != 'deleted'"
    );
    Statement::new(sql).bind(collection).bind(id).bind(now).bind(author).bind(LEAST_BYTES)
}

/// A revision that is not copied from a row of D1's.
#[derive(Clone, Serialize)]
pub struct NewRevision {
    pub id: String,
    /// With none, it is the next one.
    pub revision: Option<u64>,
    pub at: Millis,
    pub author: Option<String>,
    pub shop: Option<Shop>,
    pub etag: Option<String>,
    pub content_type: String,
    pub size: u64,
    pub encoding: String,
    /// These two are JSON.
    pub tags: String,
    pub aliases: String,
    pub origin_labels: Option<u64>,
    pub pushed_at: Millis,
    pub rollback_of: Option<u64>,
    #[serde(skip)]
    pub body: String,
}

impl NewRevision {
    /// The value that a record had at its source at the time `at`.
    pub fn from_source(record: &Record, at: Millis, pushed_at: Option<Millis>) -> Self {
        let (encoding, body) = encode(&record.value);
        Self {
            id: record.id.clone(),
            revision: None,
            at,
            author: Some(ORIGIN.to_owned()),
            shop: record.shop.clone(),
            etag: Some(record.value.etag.clone()),
            content_type: record.value.content_type.clone(),
            size: record.value.size,
            encoding: encoding.to_owned(),
            tags: json::to_string(&record.tags),
            aliases: json::to_string(&record.aliases),
            origin_labels: Some(record.labels_from_source().bits()),
            pushed_at: pushed_at.unwrap_or(0),
            rollback_of: None,
            body: if record.value.blob.is_some() { String::new() } else { body.into_owned() },
        }
    }
}

/// One with a number goes in if that is free, and one without unless the history ends with its value already.
pub fn add(collection: &str, revisions: &[&NewRevision]) -> Vec<Statement> {
    #[derive(Serialize)]
    struct WithBody<'a> {
        #[serde(flatten)]
        revision: &'a NewRevision,
        body: Option<&'a str>,
    }
    let (next, last_etag) =
        (number_for("?1", "value ->> 'id'", "0"), newest("kept.etag", "?1", "value ->> 'id'"));
    let sql = format!(
        "{INSERT} SELECT ?1, value ->> 'id', coalesce(value ->> 'revision', {next}), value ->> 'at', value ->> 'author', value ->> 'shop',
           value ->> 'etag', value ->> 'content_type', value ->> 'size',
           ?4 + length(value ->> 'tags') + length(value ->> 'aliases') + length(CAST(coalesce(value ->> 'body', ?3) AS BLOB)),
           value ->> 'encoding', value ->> 'tags', value ->> 'aliases', value ->> 'origin_labels', value ->> 'pushed_at',
           value ->> 'rollback_of', value ->> 'revision' IS NULL, coalesce(value ->> 'body', ?3)
         FROM json_each(?2) WHERE value ->> 'revision' NOT NULL OR value ->> 'etag' IS NOT {last_etag} ON CONFLICT DO NOTHING"
    );
    in_chunks(
        &Vec::from_iter(revisions.iter().map(|revision| (*revision, Cow::from(&revision.body)))),
        |revision, body| json::to_raw(&WithBody { revision, body }),
        |rows, body| {
            Statement::new(sql.clone()).bind(collection).bind_json(&rows).bind(body).bind(LEAST_BYTES)
        },
    )
}

/// The newest `limit` revisions. With a `number`, only that one, and with its labels and value.
pub fn select(collection: &str, id: &str, number: Option<u64>, limit: u64) -> Statement {
    let columns = "shop, etag, content_type, size, encoding, rollback_of, iif(?3, tags, '[]') AS tags,
        iif(?3, aliases, '[]') AS aliases, iif(?3, body, '') AS body";
    let current = number_of_row();
    // A revision from before the column has its labels from its author.
    let sql = format!(
        "SELECT * FROM (
           SELECT {current} AS number, revised_at AS at, revised_by AS author, 1 AS is_current, {ORIGIN_LABELS} AS origin_labels, {columns}
             FROM records WHERE collection = ?1 AND id = ?2 AND revision NOT NULL
           UNION ALL SELECT * FROM (SELECT revision, at, author, 0, coalesce(origin_labels, 7 * (author IS 'origin')), {columns} FROM revisions
             WHERE collection = ?1 AND id = ?2 AND revision BETWEEN coalesce(?3, 0) AND coalesce(?3, 1e18) ORDER BY revision DESC LIMIT ?4))
         WHERE number = coalesce(?3, number) ORDER BY number DESC LIMIT ?4"
    );
    Statement::new(sql).bind(collection).bind(id).bind(number).bind(limit)
}
