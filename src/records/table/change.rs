//! Writing records.

use std::collections::HashSet;

use serde_json::value::RawValue;

use super::remove;
use super::row::{NewRow, PUSHED_AT, Provenance, StoredRecord, encode};
use crate::cache::Seq;
use crate::json;
use crate::names::{Shop, Tag};
use crate::purge::Mode;
use crate::purge::log::MODE_OF_RECORD;
use crate::records::record::Record;
use crate::settings::Collection;
use crate::sql::Statement;
use crate::time::Millis;

/// Half of what D1 allows a parameter, which leaves room for one more row's escapes.
const CHUNK_BYTES: usize = 800_000;
/// A larger body, or the only one, travels as a parameter of its own, unescaped.
const LARGEST_IN_CHUNK: usize = 200_000;

/// A record, its name and its shop, a purge marker, and their indexes.
pub const ROWS_OF_A_WRITE: u64 = 8;
/// Its name, its purge marker, and their indexes.
const ROWS_OF_AN_ALIAS: u64 = 4;
/// Once for a batch: the log's number, two serials, history's size, and an audit entry and the one it pushes out.
pub const ROWS_OF_A_BATCH: u64 = 6;

/// What `earlier` had and the record has not must be deleted, which counts as written too.
pub fn rows_to_write(collection: &Collection, record: &Record, earlier: Option<&Record>) -> u64 {
    let aliases: HashSet<&String> =
        [record].into_iter().chain(earlier).flat_map(|own| &own.aliases).collect();
    let tags: HashSet<&Tag> = [record].into_iter().chain(earlier).flat_map(Record::user_tags).collect();
    let indexed = if collection.is_write_through() { tags.len() as u64 } else { 0 };
    let with_capitals = record.names().filter(|name| name.contains(|c: char| c.is_ascii_uppercase())).count();
    ROWS_OF_A_WRITE + ROWS_OF_AN_ALIAS * aliases.len() as u64 + indexed + with_capitals as u64
}

#[derive(Clone, Copy)]
pub struct Writing<'a> {
    pub collection: &'a Collection,
    /// A fill leaves the time of the last push as it is.
    pub is_push: bool,
    pub cache_version: &'a str,
    pub now: Millis,
}

/// Writes records with the log's newest number as their stamp. An id always wins its name, and an
/// alias only a free one.
pub fn write(written: &[(&Record, Provenance)], writing: Writing) -> Vec<Statement> {
    let records = Vec::from_iter(written.iter().map(|(record, _)| *record));
    let collection = &*writing.collection.name;
    let ids: Vec<&str> = records.iter().map(|record| &*record.id).collect();
    let names: Vec<_> = records.iter().flat_map(|record| record.claims()).collect();
    let shops: Vec<&Shop> = records.iter().filter_map(|record| record.shop.as_ref()).collect();
    let blobs: Vec<&String> = records.iter().filter_map(|record| record.value.blob.as_ref()).collect();
    let mut indexed = Vec::new();
    if writing.collection.is_write_through() {
        indexed.extend(records.iter().flat_map(|record| record.user_tags().map(|tag| (tag, &*record.id))));
    }
    let mut statements = vec![
        remove::orphan_blobs(collection, &ids, writing.now),
        remove::unindex_tags(collection, &ids, &indexed),
        remove::release_names(collection, &ids, &names),
        remove::withdraw_claims(collection, &ids),
        untag_holders(collection, &ids),
        take_names(collection, &names),
        remove::pass_names_on(collection, &ids),
        Statement::new("INSERT OR IGNORE INTO shops (shop) SELECT value FROM json_each(?1)")
            .bind_json(&shops),
    ];
    if !writing.is_push && names.len() > ids.len() {
        statements.push(wait_for_names(collection, &names));
    }
    if !indexed.is_empty() {
        statements.push(index_tags(collection, &indexed));
    }
    if !blobs.is_empty() {
        statements.push(
            Statement::new("DELETE FROM orphans WHERE blob IN (SELECT value FROM json_each(?1))")
                .bind_json(&blobs),
        );
    }
    statements.extend(upserts(written, writing));
    statements
}

/// A record that loses an alias to one of these ids keeps the purges of that name so far, and takes no later one.
fn untag_holders(collection: &str, ids: &[&str]) -> Statement {
    let sql = format!(
        "UPDATE records SET purged = {MODE_OF_RECORD}, tags = (SELECT json_group_array(own.value) FROM json_each(records.tags) AS own
           WHERE own.value NOT IN (SELECT value ->> 1 FROM json_each(?2)))
         WHERE rowid IN (SELECT found.rowid FROM json_each(?2) CROSS JOIN names ON names.collection = ?1 AND name = value ->> 0
           CROSS JOIN records AS found ON found.collection = ?1 AND found.id = names.id WHERE names.id != name)"
    );
    let tagged = Vec::from_iter(ids.iter().map(|id| (id, Tag::record(collection, id))));
    Statement::new(sql).bind(collection).bind_json(&tagged)
}

/// Only what is new is inserted: a refused insert would still spend a row on the serial.
fn take_names(collection: &str, names: &[(&str, &str)]) -> Statement {
    let sql =
        "INSERT INTO names (collection, name, id) SELECT ?1, value ->> 0, value ->> 1 FROM json_each(?2)
        WHERE NOT EXISTS (SELECT 1 FROM names WHERE collection = ?1 AND name = value ->> 0
          AND (names.id = value ->> 1 OR value ->> 0 != value ->> 1))
        ON CONFLICT (collection, name) DO UPDATE SET id = excluded.id WHERE excluded.name = excluded.id";
    Statement::new(sql).bind(collection).bind_json(&names)
}

fn wait_for_names(collection: &str, names: &[(&str, &str)]) -> Statement {
    let sql = "INSERT OR IGNORE INTO alias_claims (collection, name, id) SELECT ?1, name, value ->> 1 FROM json_each(?2)
        CROSS JOIN names ON collection = ?1 AND name = value ->> 0 WHERE names.id != value ->> 1";
    Statement::new(sql).bind(collection).bind_json(&names)
}

pub fn index_tags(collection: &str, tags: &[(&Tag, &str)]) -> Statement {
    let sql = "INSERT OR IGNORE INTO record_tags (tag, collection, id) SELECT value ->> 0, ?1, value ->> 1 FROM json_each(?2)";
    Statement::new(sql).bind(collection).bind_json(&tags)
}

fn upserts(
    records: &[(&Record, Provenance)],
    Writing { collection, is_push, cache_version, now }: Writing,
) -> Vec<Statement> {
    let is_same_revision = "excluded.revision IS NULL AND excluded.etag = etag";
    let sql = format!(
        "INSERT INTO records (collection, id, shop, tags, aliases, etag, content_type, size, version, pushed,
           origin_etag, origin_modified, cache_version, stamp, purged, checked_at, pushed_at, origin_aliases,
           revision, revised_at, revised_by, committed_at, encoding, body)
         SELECT ?1, value ->> 'id', value ->> 'shop', value ->> 'tags', value ->> 'aliases', value ->> 'etag',
           value ->> 'content_type', value ->> 'size', value ->> 'version', value ->> 'pushed', value ->> 'origin_etag',
           value ->> 'origin_modified', ?4, (SELECT head FROM purge_state), 0, ?5, coalesce(value ->> 'pushed_at', ?6),
           value ->> 'origin_aliases', iif(value ->> 'revised_at', coalesce(value ->> 'revision',
             (SELECT coalesce(max(revision), 0) + 1 FROM revisions WHERE collection = ?1 AND revisions.id = value ->> 'id')), NULL),
           value ->> 'revised_at', value ->> 'revised_by', value ->> 'committed_at', value ->> 'encoding',
           coalesce(value ->> 'body', ?3)
         FROM json_each(?2) WHERE true
         ON CONFLICT (collection, id) DO UPDATE SET shop = excluded.shop, tags = excluded.tags, aliases = excluded.aliases,
           etag = excluded.etag, content_type = excluded.content_type, size = excluded.size,
           version = coalesce(excluded.version, version), pushed = excluded.pushed, origin_etag = excluded.origin_etag,
           origin_modified = excluded.origin_modified, cache_version = excluded.cache_version, stamp = excluded.stamp,
           purged = 0, checked_at = ?5, pushed_at = coalesce(excluded.pushed_at, {PUSHED_AT}), encoding = excluded.encoding,
           revision = iif({is_same_revision}, revision, excluded.revision),
           revised_at = iif({is_same_revision}, revised_at, excluded.revised_at),
           revised_by = iif({is_same_revision}, revised_by, excluded.revised_by),
           committed_at = iif(?6 IS NULL, committed_at, excluded.committed_at),
           origin_aliases = excluded.origin_aliases, body = excluded.body"
    );
    let upsert = |rows: &[Box<RawValue>], lone_body: Option<&str>| {
        let statement = Statement::new(sql.clone()).bind(&*collection.name).bind_json(&rows).bind(lone_body);
        statement.bind(cache_version).bind(now).bind(is_push.then_some(now))
    };
    let encoded: Vec<_> = records.iter().map(|record| (*record, encode(&record.0.value))).collect();
    let (mut statements, mut chunk, mut chunk_bytes) = (Vec::new(), Vec::new(), 0);
    for (record, (encoding, body)) in &encoded {
        if records.len() == 1 || body.len() > LARGEST_IN_CHUNK {
            statements.push(upsert(&[json::to_raw(&NewRow::of(*record, encoding, None))], Some(body)));
            continue;
        }
        let row = json::to_raw(&NewRow::of(*record, encoding, Some(body)));
        chunk_bytes += row.get().len();
        chunk.push(row);
        if chunk_bytes > CHUNK_BYTES {
            statements.push(upsert(&std::mem::take(&mut chunk), None));
            chunk_bytes = 0;
        }
    }
    if !chunk.is_empty() {
        statements.push(upsert(&chunk, None));
    }
    statements
}

/// Notes that the source still has `row`, whose validators are now `checked`'s. With `stamp`, the
/// purges up to that number no longer cover it.
pub fn mark_checked(row: &StoredRecord, checked: &Record, stamp: Option<Seq>, writing: Writing) -> Statement {
    let sql = format!(
        "UPDATE records SET checked_at = ?3, pushed_at = {PUSHED_AT}, origin_etag = ?4, origin_modified = ?5,
           cache_version = ?6, stamp = coalesce(?7, stamp), purged = iif(?7 IS NULL, purged, 0)
         WHERE collection = ?1 AND id = ?2 AND stamp = ?8"
    );
    Statement::new(sql)
        .bind(&*writing.collection.name)
        .bind(&*row.record.id)
        .bind(writing.now)
        .bind(checked.origin_etag.as_deref())
        .bind(checked.origin_modified.as_deref())
        .bind(writing.cache_version)
        .bind(stamp)
        .bind(row.stamp)
}

pub fn mark_wanted(collection: &str, id: &str, now: Millis) -> Statement {
    Statement::new("UPDATE records SET wanted_at = ?3 WHERE collection = ?1 AND id = ?2")
        .bind(collection)
        .bind(id)
        .bind(now)
}

/// Notes that records were pushed again unchanged, at one row each.
/// The time of the push always moves on, since that is what stops a fill that is under way.
pub fn confirm(collection: &str, records: &[&Record], now: Millis) -> Statement {
    let sql = format!(
        "UPDATE records SET checked_at = ?3, pushed_at = max(?3, {PUSHED_AT} + 1), stamp = (SELECT head FROM purge_state),
           purged = 0, origin_aliases = NULL, version = coalesce(given.value ->> 1, version),
           origin_etag = coalesce(given.value ->> 2, origin_etag), committed_at = coalesce(given.value ->> 3, committed_at)
         FROM json_each(?2) AS given
         WHERE records.rowid = (SELECT rowid FROM records AS found WHERE collection = ?1 AND found.id = given.value ->> 0)"
    );
    let given = records.iter().map(|own| (&own.id, own.version, &own.origin_etag, own.committed_at));
    Statement::new(sql).bind(collection).bind_json(&Vec::from_iter(given)).bind(now)
}

/// Records that come back without a version go on from the one that they were deleted at.
pub fn resume_versions(collection: &str, ids: &[&str]) -> Statement {
    let sql = "UPDATE records SET version = (SELECT version FROM tombstones WHERE collection = ?1 AND tombstones.id = records.id)
        WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2))";
    Statement::new(sql).bind(collection).bind_json(&ids)
}

/// Frees these names of the fetched records that have them as aliases.
pub fn take_from_fetched(collection: &str, aliases: &[&str]) -> Statement {
    let sql = "DELETE FROM names WHERE serial IN (SELECT serial FROM json_each(?2) CROSS JOIN names ON names.collection = ?1 AND name = value
        CROSS JOIN records ON records.collection = ?1 AND records.id = names.id WHERE NOT pushed AND name != names.id)";
    Statement::new(sql).bind(collection).bind_json(&aliases)
}

/// For records that were purged when they were exported.
pub fn mark_purged(collection: &str, ids: &[&str], mode: Mode) -> Statement {
    Statement::new(
        "UPDATE records SET purged = ?3 WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2))",
    )
    .bind(collection)
    .bind_json(&ids)
    .bind(mode as u64)
}

/// Keeps the transaction's next purge from covering these records. Each is a collection, an id and an ETag.
pub fn exempt(records: &[[&str; 3]]) -> Statement {
    let sql = format!(
        "UPDATE records SET stamp = (SELECT head + 1 FROM purge_state)
         WHERE rowid IN (SELECT found.rowid FROM json_each(?1) CROSS JOIN records AS found
           ON collection = value ->> 0 AND found.id = value ->> 1 AND etag = value ->> 2) AND {MODE_OF_RECORD} = 0"
    );
    Statement::new(sql).bind_json(&records)
}

/// The same for the shop's records that were pushed from `since` on.
pub fn exempt_pushed(shop: &Shop, since: Millis) -> Statement {
    let sql = format!(
        "UPDATE records SET stamp = (SELECT head + 1 FROM purge_state)
         WHERE shop = ?1 AND {PUSHED_AT} >= ?2 AND {MODE_OF_RECORD} = 0"
    );
    Statement::new(sql).bind(shop.as_str()).bind(since)
}

/// The same for other records that were pushed with one of the aliases that the record `id` claims.
pub fn exempt_holders(collection: &str, id: &str, aliases: &[String]) -> Statement {
    let sql = format!(
        "UPDATE records SET stamp = (SELECT head + 1 FROM purge_state)
         WHERE rowid IN (SELECT found.rowid FROM json_each(?2) CROSS JOIN names ON names.collection = ?1 AND name = value
             CROSS JOIN records AS found ON found.collection = ?1 AND found.id = names.id)
           AND pushed AND origin_aliases IS NOT aliases AND id != ?3 AND {MODE_OF_RECORD} = 0"
    );
    Statement::new(sql).bind(collection).bind_json(&aliases).bind(id)
}
