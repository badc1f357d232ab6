//! Writing records.

use std::collections::HashSet;

use serde_json::value::RawValue;

use super::row::{NewRow, PUSHED_AT, Provenance, StoredRecord, encode, in_chunks};
use super::{history, remove};
use crate::cache::Seq;
use crate::json;
use crate::names::{Shop, Tag};
use crate::purge::Mode;
use crate::purge::log::MODE_OF_RECORD;
use crate::records::record::Record;
use crate::records::value::view::Content;
use crate::settings::Collection;
use crate::sql::Statement;
use crate::time::Millis;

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
    [follow_labels(&records, writing), upserts(written, writing)].concat()
}

/// Makes fetched rows pushed ones, with the labels and versions of `records`. Their values stay.
pub fn adopt(records: &[(&Record, Provenance)], writing: Writing) -> Vec<Statement> {
    let sql = "UPDATE records SET shop = value ->> 'shop', tags = value ->> 'tags', aliases = value ->> 'aliases',
          origin_aliases = value ->> 'origin_aliases', origin_labels = value ->> 'origin_labels',
          version = value ->> 'version', pushed = 1, pushed_at = value ->> 'pushed_at', revised_by = 'origin',
          restored_in = value ->> 'restored_in'
        FROM json_each(?2)
        WHERE records.rowid = (SELECT rowid FROM records AS found WHERE collection = ?1 AND found.id = value ->> 'id')";
    let rows = Vec::from_iter(records.iter().map(|record| NewRow::of(*record, "", None)));
    let mut statements = follow_labels(&Vec::from_iter(records.iter().map(|(record, _)| *record)), writing);
    statements.push(Statement::new(sql).bind(&*writing.collection.name).bind_json(&rows));
    statements
}

/// Each is an id and a version, which its row takes if its own is lower.
pub fn raise_versions(collection: &str, versions: &[(&str, u64)]) -> Statement {
    let sql = "UPDATE records SET version = value ->> 1 FROM json_each(?2) WHERE coalesce(version, -1) < value ->> 1
        AND records.rowid = (SELECT rowid FROM records AS found WHERE collection = ?1 AND found.id = value ->> 0)";
    Statement::new(sql).bind(collection).bind_json(&versions)
}

/// Points a row whose object in R2 is gone to another with the same content.
pub fn mend_blob(collection: &str, id: &str, blob: &str) -> [Statement; 2] {
    let point = Statement::new("UPDATE records SET body = ?3 WHERE collection = ?1 AND id = ?2");
    [point.bind(collection).bind(id).bind(blob), take_blobs(&[blob])]
}

fn take_blobs(blobs: &[&str]) -> Statement {
    Statement::new("DELETE FROM orphans WHERE blob IN (SELECT value FROM json_each(?1))").bind_json(&blobs)
}

/// Brings names, tags, shops and R2's orphans in line with `records`, whose rows are written next.
fn follow_labels(records: &[&Record], writing: Writing) -> Vec<Statement> {
    let collection = &*writing.collection.name;
    let ids: Vec<&str> = records.iter().map(|record| &*record.id).collect();
    let names: Vec<_> = records.iter().flat_map(|record| record.claims()).collect();
    let shops: Vec<&Shop> = records.iter().filter_map(|record| record.shop.as_ref()).collect();
    let blobs: Vec<&str> = records.iter().filter_map(|record| record.value.blob.as_deref()).collect();
    let by_source: Vec<_> = records.iter().flat_map(|record| record.claims_by_source()).collect();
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
    if !by_source.is_empty() {
        statements.push(wait_for_names(collection, &by_source));
    }
    if !indexed.is_empty() {
        statements.push(index_tags(collection, &indexed));
    }
    if !blobs.is_empty() {
        statements.push(take_blobs(&blobs));
    }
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
    let number = history::number_for("?1", "value ->> 'id'", "value ->> 'revision'");
    let sql = format!(
        "INSERT INTO records (collection, id, shop, tags, aliases, etag, content_type, size, version, pushed,
           origin_etag, origin_modified, cache_version, stamp, purged, checked_at, pushed_at, origin_aliases,
           revision, revised_at, revised_by, committed_at, origin_labels, rollback_of, restored_in, edition, encoding, body)
         SELECT ?1, value ->> 'id', value ->> 'shop', value ->> 'tags', value ->> 'aliases', value ->> 'etag',
           value ->> 'content_type', value ->> 'size', value ->> 'version', value ->> 'pushed', value ->> 'origin_etag',
           value ->> 'origin_modified', ?4, (SELECT head FROM purge_state), 0, coalesce(value ->> 'checked_at', ?5),
           coalesce(value ->> 'pushed_at', ?6), value ->> 'origin_aliases', iif(value ->> 'revised_at', {number}, NULL),
           value ->> 'revised_at', value ->> 'revised_by', value ->> 'committed_at', value ->> 'origin_labels',
           value ->> 'rollback_of', value ->> 'restored_in', value ->> 'edition', value ->> 'encoding',
           coalesce(value ->> 'body', ?3)
         FROM json_each(?2) WHERE true
         ON CONFLICT (collection, id) DO UPDATE SET shop = excluded.shop, tags = excluded.tags, aliases = excluded.aliases,
           etag = excluded.etag, content_type = excluded.content_type, size = excluded.size,
           version = coalesce(excluded.version, version), pushed = excluded.pushed, origin_etag = excluded.origin_etag,
           origin_modified = excluded.origin_modified, cache_version = excluded.cache_version, stamp = excluded.stamp,
           purged = 0, checked_at = excluded.checked_at, pushed_at = coalesce(excluded.pushed_at, {PUSHED_AT}), encoding = excluded.encoding,
           revision = iif({is_same_revision}, revision, excluded.revision),
           revised_at = iif({is_same_revision}, revised_at, excluded.revised_at),
           revised_by = iif({is_same_revision}, revised_by, excluded.revised_by),
           committed_at = iif(?6 IS NULL, committed_at, excluded.committed_at),
           rollback_of = iif({is_same_revision}, rollback_of, excluded.rollback_of),
           has_inherited_version = iif(?6 IS NULL, has_inherited_version, excluded.version IS NULL OR excluded.version = version),
           restored_in = iif(?6 IS NULL, restored_in, excluded.restored_in),
           origin_aliases = excluded.origin_aliases, origin_labels = excluded.origin_labels, edition = excluded.edition,
           body = excluded.body"
    );
    let upsert = |rows: &[Box<RawValue>], lone_body: Option<&str>| {
        let statement = Statement::new(sql.clone()).bind(&*collection.name).bind_json(&rows).bind(lone_body);
        statement.bind(cache_version).bind(now).bind(is_push.then_some(now))
    };
    let encoded = Vec::from_iter(records.iter().map(|record| {
        let (encoding, body) = encode(&record.0.value);
        ((*record, encoding), body)
    }));
    in_chunks(
        &encoded,
        |(record, encoding), body| {
            let mut row = NewRow::of(*record, encoding, body);
            row.edition =
                collection.is_config().then(|| Content::of_value(&record.0.value).edition(collection));
            json::to_raw(&row)
        },
        upsert,
    )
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
           purged = 0, restored_in = NULL, version = coalesce(given.value ->> 1, version),
           origin_labels = given.value ->> 4, origin_aliases = iif((given.value ->> 4) & 4, aliases, NULL),
           origin_etag = coalesce(given.value ->> 2, origin_etag), committed_at = coalesce(given.value ->> 3, committed_at)
         FROM json_each(?2) AS given
         WHERE records.rowid = (SELECT rowid FROM records AS found WHERE collection = ?1 AND found.id = given.value ->> 0)"
    );
    let given = records
        .iter()
        .map(|own| (&own.id, own.version, &own.origin_etag, own.committed_at, own.origin_labels.bits()));
    Statement::new(sql).bind(collection).bind_json(&Vec::from_iter(given)).bind(now)
}

/// Records that come back without a version go on from the one that they were deleted at.
pub fn resume_versions(collection: &str, ids: &[&str]) -> Statement {
    let sql = "UPDATE records SET version = (SELECT version FROM tombstones WHERE collection = ?1 AND tombstones.id = records.id)
        WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2))";
    Statement::new(sql).bind(collection).bind_json(&ids)
}

/// Frees those of these names that are aliases.
pub fn free_aliases(collection: &str, names: &[&str]) -> Statement {
    let sql = "DELETE FROM names WHERE serial IN (
        SELECT serial FROM json_each(?2) CROSS JOIN names ON names.collection = ?1 AND name = value WHERE name != names.id)";
    Statement::new(sql).bind(collection).bind_json(&names)
}

/// For restored records: has the purges since each was last checked cover it. Only a hard purge after the
/// number `run`, with which the restore began, keeps the value from standing in for its source.
pub fn apply_later_purges(collection: &str, ids: &[&str], run: Option<Seq>) -> Statement {
    let strongest = "(SELECT max(iif(hard > ?3, 3, 2)) FROM json_each(records.tags) AS own
        CROSS JOIN purges ON tag = own.value WHERE seq > ?3 OR purges.at >= records.checked_at)";
    let sql = format!(
        "UPDATE records SET purged = {strongest}
         WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2)) AND purged < {strongest}"
    );
    Statement::new(sql).bind(collection).bind_json(&ids).bind(run)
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

/// The same for records that were pushed with an alias that another claims. Each claim is an alias and an id.
pub fn exempt_holders(collection: &str, claims: &[(&str, &str)]) -> Statement {
    let sql = format!(
        "UPDATE records SET stamp = (SELECT head + 1 FROM purge_state)
         WHERE rowid IN (SELECT found.rowid FROM json_each(?2) CROSS JOIN names ON names.collection = ?1 AND name = value ->> 0
             CROSS JOIN records AS found ON found.collection = ?1 AND found.id = names.id WHERE found.id != value ->> 1)
           AND pushed AND origin_aliases IS NOT aliases AND {MODE_OF_RECORD} = 0"
    );
    Statement::new(sql).bind(collection).bind_json(&claims)
}
