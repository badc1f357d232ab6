//! Deleting records, and what refers to them. The rows themselves go last, since they say what that is.

use super::row::PUSHED_AT;
use crate::names::{Shop, Tag};
use crate::purge::log::MODE_OF_RECORD;
use crate::sql::Statement;
use crate::time::Millis;

fn of_ids(sql: &'static str, collection: &str, ids: &[&str]) -> Statement {
    Statement::new(sql).bind(collection).bind_json(&ids)
}

/// `at` is the time from which the objects' grace runs.
pub(super) fn orphan_blobs(collection: &str, ids: &[&str], at: Millis) -> Statement {
    let sql = "INSERT OR REPLACE INTO orphans (blob, at) SELECT body, ?3 FROM json_each(?2) AS given
               CROSS JOIN records ON collection = ?1 AND records.id = given.value WHERE encoding = 'blob'";
    of_ids(sql, collection, ids).bind(at)
}

/// Frees the records' names, but for those `kept`.
pub(super) fn release_names(collection: &str, ids: &[&str], kept: &[(&str, &str)]) -> Statement {
    let sql = "DELETE FROM names WHERE serial IN (
        SELECT serial FROM (
          SELECT own.value AS name, records.id FROM json_each(?2) AS given
            CROSS JOIN records ON collection = ?1 AND records.id = given.value
            CROSS JOIN json_each(json_insert(aliases, '$[#]', records.id)) AS own
          EXCEPT SELECT value ->> 0, value ->> 1 FROM json_each(?3)) AS freed
        CROSS JOIN names ON collection = ?1 AND names.name = freed.name AND names.id = freed.id)";
    of_ids(sql, collection, ids).bind_json(&kept)
}

pub(super) fn withdraw_claims(collection: &str, ids: &[&str]) -> Statement {
    let sql = "DELETE FROM alias_claims WHERE collection = ?1 AND (name, id) IN (
        SELECT own.value, records.id FROM json_each(?2) AS given
        CROSS JOIN records ON collection = ?1 AND records.id = given.value CROSS JOIN json_each(aliases) AS own)";
    of_ids(sql, collection, ids)
}

/// Whether `claim` is to a free name, by a record that no purge has called into doubt.
fn is_due() -> String {
    format!(
        "NOT EXISTS (SELECT 1 FROM names WHERE collection = claim.collection AND name = claim.name)
         AND EXISTS (SELECT 1 FROM records CROSS JOIN json_each(aliases) AS listed
           WHERE collection = claim.collection AND records.id = claim.id AND listed.value = claim.name
             AND {MODE_OF_RECORD} = 0)"
    )
}

/// Gives each of the records' former names that is free now to a record that waits for it.
pub(super) fn pass_names_on(collection: &str, ids: &[&str]) -> Statement {
    let is_due = is_due();
    let sql = format!(
        "INSERT INTO names (collection, name, id) SELECT ?1, claim.name, min(claim.id) FROM json_each(?2) AS given
         CROSS JOIN records ON records.collection = ?1 AND records.id = given.value
         CROSS JOIN json_each(json_insert(aliases, '$[#]', records.id)) AS own
         CROSS JOIN alias_claims AS claim ON claim.collection = ?1 AND claim.name = own.value
         WHERE {is_due} GROUP BY claim.name"
    );
    Statement::new(sql).bind(collection).bind_json(&ids)
}

/// Takes the records' tags out of the index, but for those `kept`.
pub(super) fn unindex_tags(collection: &str, ids: &[&str], kept: &[(&Tag, &str)]) -> Statement {
    let sql = "DELETE FROM record_tags WHERE (tag, collection, id) IN (SELECT * FROM (
        SELECT own.value, collection, records.id FROM json_each(?2) AS given
          CROSS JOIN records ON collection = ?1 AND records.id = given.value
          CROSS JOIN json_each(tags) AS own WHERE own.value LIKE 'tag:%'
        EXCEPT SELECT value ->> 0, ?1, value ->> 1 FROM json_each(?3)))";
    of_ids(sql, collection, ids).bind_json(&kept)
}

/// The last statement gives the ids that were there.
pub fn by_ids(collection: &str, ids: &[&str], now: Millis) -> Vec<Statement> {
    let delete =
        "DELETE FROM records WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2)) RETURNING id";
    vec![
        orphan_blobs(collection, ids, now),
        unindex_tags(collection, ids, &[]),
        release_names(collection, ids, &[]),
        withdraw_claims(collection, ids),
        pass_names_on(collection, ids),
        of_ids(delete, collection, ids),
    ]
}

/// Spares what was pushed from `before` on.
pub fn of_shop(shop: &Shop, before: Millis) -> Vec<Statement> {
    let is_due = is_due();
    let statements = [
        // Orphaned as of 1970: their copies are purged hard, so the objects need no grace.
        "INSERT OR REPLACE INTO orphans (blob, at) SELECT body, 0 FROM doomed WHERE encoding = 'blob'",
        "DELETE FROM record_tags WHERE (tag, collection, id) IN (
           SELECT own.value, collection, doomed.id FROM doomed CROSS JOIN json_each(tags) AS own)",
        "DELETE FROM names WHERE serial IN (
           SELECT serial FROM doomed CROSS JOIN json_each(json_insert(aliases, '$[#]', doomed.id)) AS own
           CROSS JOIN names ON names.collection = doomed.collection AND name = own.value AND names.id = doomed.id)",
        "DELETE FROM alias_claims WHERE (collection, name, id) IN (
           SELECT collection, own.value, doomed.id FROM doomed CROSS JOIN json_each(aliases) AS own)",
        &format!("INSERT INTO names (collection, name, id) SELECT claim.collection, claim.name, min(claim.id) FROM doomed
         CROSS JOIN json_each(json_insert(aliases, '$[#]', doomed.id)) AS own
         CROSS JOIN alias_claims AS claim ON claim.collection = doomed.collection AND claim.name = own.value
         WHERE {is_due} GROUP BY claim.collection, claim.name"),
        "DELETE FROM records WHERE rowid IN (SELECT rowid FROM doomed)",
    ];
    let doomed = format!(
        "WITH doomed AS (SELECT rowid, * FROM records WHERE shop = ?1 AND coalesce({PUSHED_AT} < ?2, true))"
    );
    statements.map(|sql| Statement::new(format!("{doomed} {sql}")).bind(shop.as_str()).bind(before)).into()
}

/// An id, with a version and a shop besides those that its row may have.
pub type Tombstone<'a> = (&'a str, Option<u64>, Option<&'a Shop>);

/// Remembers each id's highest version, so that no push of it is taken again, and its shop, so that no other
/// shop's token takes the id. The version -1 stands for none.
pub fn tombstones(collection: &str, given: &[Tombstone], now: Millis) -> Statement {
    let sql = "INSERT INTO tombstones (collection, id, version, shop, at)
        SELECT ?1, value ->> 0, max(coalesce(value ->> 1, -1), coalesce(records.version, -1)), coalesce(records.shop, value ->> 2), ?3
        FROM json_each(?2) LEFT JOIN records ON records.collection = ?1 AND records.id = value ->> 0
        WHERE coalesce(records.id, value ->> 1, value ->> 2) NOT NULL
        ON CONFLICT (collection, id) DO UPDATE
          SET version = max(version, excluded.version), at = excluded.at, shop = coalesce(excluded.shop,
            iif(EXISTS (SELECT 1 FROM records WHERE records.collection = ?1 AND records.id = excluded.id), NULL, tombstones.shop))";
    Statement::new(sql).bind(collection).bind_json(&given).bind(now)
}

/// The same for all the shop's records, and for the deleted ones that only its history says were its own.
pub fn tombstones_for_shop(shop: &Shop, now: Millis) -> Statement {
    let sql = "INSERT INTO tombstones (collection, id, version, shop, at)
        SELECT collection, id, coalesce(version, -1), shop, ?2 FROM records WHERE shop = ?1
        UNION ALL SELECT collection, id, -1, shop, ?2 FROM revisions AS own WHERE shop = ?1
          AND NOT EXISTS (SELECT 1 FROM records WHERE records.collection = own.collection AND records.id = own.id)
          AND NOT EXISTS (SELECT 1 FROM revisions AS later
            WHERE later.collection = own.collection AND later.id = own.id AND later.revision > own.revision)
        ON CONFLICT (collection, id) DO UPDATE SET version = max(version, excluded.version), shop = ?1, at = ?2";
    Statement::new(sql).bind(shop.as_str()).bind(now)
}

/// Those from `before` on stay only if the shop does. A config's tombstone from before the column has no `shop`.
pub fn forget_tombstones(shop: &Shop, before: Millis) -> Statement {
    let sql = "DELETE FROM tombstones WHERE (shop = ?1 OR (collection = 'config' AND id = ?1))
        AND (+at < ?2 OR NOT EXISTS (SELECT 1 FROM shops WHERE shops.shop = ?1))";
    Statement::new(sql).bind(shop.as_str()).bind(before)
}

pub fn old_tombstones(before: Millis, most: u64) -> Statement {
    let sql = "DELETE FROM tombstones WHERE (collection, id) IN (SELECT collection, id FROM tombstones WHERE at < ?1 LIMIT ?2)";
    Statement::new(sql).bind(before).bind(most)
}
