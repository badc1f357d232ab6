//! Statements that roll a transaction back if what it was planned on has stopped being true.

use serde::Serialize;

use super::row::{PUSHED_AT, StoredRecord};
use super::select::{OWNER, label_state};
use crate::cache::Seq;
use crate::names::Shop;
use crate::purge::log::abort_if;
use crate::sql::Statement;
use crate::time::Millis;

/// What must still be true of one record that is pushed or deleted.
#[derive(Serialize)]
pub struct Expectation<'a> {
    pub id: &'a str,
    /// Whether it must still have `stamp`, or with none, still be absent.
    pub is_pinned: bool,
    pub stamp: Option<Seq>,
    /// A version that must still be higher than the stored one, or equal to it with this `etag`.
    pub version: Option<u64>,
    pub etag: &'a str,
}

pub fn expect(collection: &str, expectations: &[Expectation]) -> Statement {
    let is_broken = "EXISTS (SELECT 1 FROM json_each(?2) AS expected
        LEFT JOIN records ON records.collection = ?1 AND records.id = expected.value ->> 'id'
        LEFT JOIN tombstones ON tombstones.collection = ?1 AND tombstones.id = expected.value ->> 'id'
        WHERE (expected.value ->> 'is_pinned' AND records.stamp IS NOT expected.value ->> 'stamp')
          OR coalesce(records.version, tombstones.version) > expected.value ->> 'version'
          OR (coalesce(records.version, tombstones.version) = expected.value ->> 'version'
            AND records.etag IS NOT expected.value ->> 'etag'))";
    abort_if(is_broken).bind(collection).bind_json(&expectations)
}

/// Each is an id, and the `label_state` that its row must still have, or none if it must still be absent.
pub fn expect_labels(collection: &str, seen: &[(&str, Option<&String>)]) -> Statement {
    let label_state = label_state();
    let has_changed = format!(
        "EXISTS (SELECT 1 FROM json_each(?2) AS seen WHERE seen.value ->> 1 IS NOT
           (SELECT {label_state} FROM records WHERE records.collection = ?1 AND records.id = seen.value ->> 0))"
    );
    abort_if(&has_changed).bind(collection).bind_json(&seen)
}

/// Each name must belong to the id that it is paired with.
pub fn expect_names(collection: &str, names: &[(&str, &str)]) -> Statement {
    let lost_a_name = "EXISTS (SELECT 1 FROM json_each(?2) AS claim WHERE NOT EXISTS (
        SELECT 1 FROM names WHERE collection = ?1 AND name = claim.value ->> 0 AND names.id = claim.value ->> 1))";
    abort_if(lost_a_name).bind(collection).bind_json(&names)
}

/// The name must still lead to this revision of `row`, or with none, to nothing.
pub fn expect_row(collection: &str, name: &str, row: Option<&StoredRecord>) -> Statement {
    let has_changed = format!(
        "{OWNER} IS NOT ?4 OR EXISTS (
           SELECT 1 FROM records WHERE collection = ?1 AND id = ?4 AND (stamp != ?5 OR {PUSHED_AT} IS NOT ?6))"
    );
    abort_if(&has_changed)
        .bind(collection)
        .bind(name)
        .bind(name.to_lowercase())
        .bind(row.map(|row| &*row.record.id))
        .bind(row.map(|row| row.stamp))
        .bind(row.and_then(|row| row.pushed_at))
}

/// Of the names in `?2`, those that are or last were another's than one of the shops in `?3`. A tombstone comes
/// before history, which loses its last owner's revisions when that shop is deleted.
const FOREIGN_NAMES: &str = "SELECT given.value AS name FROM json_each(?2) AS given WHERE EXISTS (
    SELECT 1 FROM names INDEXED BY names_in_lower_case CROSS JOIN records ON records.collection = ?1 AND records.id = names.id
      WHERE names.collection = ?1 AND lower(name) = lower(given.value) AND name != lower(name)
        AND coalesce(records.shop, '') NOT IN (SELECT value FROM json_each(?3))) OR coalesce(
    (SELECT coalesce(records.shop, '') FROM names CROSS JOIN records ON records.collection = ?1 AND records.id = names.id
      WHERE names.collection = ?1 AND name = given.value),
    (SELECT shop FROM shops WHERE ?1 = 'config' AND shop = given.value),
    (SELECT shop FROM token_shops WHERE ?1 = 'config' AND shop = given.value),
    (SELECT shop FROM tombstones WHERE collection = ?1 AND tombstones.id = given.value),
    (SELECT coalesce(shop, '') FROM revisions WHERE collection = ?1 AND revisions.id = given.value ORDER BY revision DESC LIMIT 1),
    (SELECT iif(?1 = 'config', given.value, '') FROM tombstones WHERE collection = ?1 AND tombstones.id = given.value),
    ?3 ->> 0, '') NOT IN (SELECT value FROM json_each(?3)) LIMIT 1";

pub fn foreign_name(collection: &str, names: &[String], shops: &[Shop]) -> Statement {
    Statement::new(FOREIGN_NAMES).bind(collection).bind_json(&names).bind_json(&shops)
}

pub fn expect_no_foreign_name(collection: &str, names: &[String], shops: &[Shop]) -> Statement {
    abort_if(&format!("EXISTS ({FOREIGN_NAMES})")).bind(collection).bind_json(&names).bind_json(&shops)
}

/// Each is an id and the time of its last push. None may since have been pushed with a row that Postgres
/// wrote at `from` or later.
pub fn expect_no_later_push(collection: &str, seen: &[(&str, Option<Millis>)], from: u64) -> Statement {
    let was_pushed_since = format!(
        "EXISTS (SELECT 1 FROM json_each(?2) AS seen
         CROSS JOIN records ON records.collection = ?1 AND records.id = seen.value ->> 0
         WHERE {PUSHED_AT} IS NOT seen.value ->> 1 AND coalesce(committed_at, 0) >= ?3)"
    );
    abort_if(&was_pushed_since).bind(collection).bind_json(&seen).bind(from)
}

/// An id, a version and a shop.
pub type Claim<'a> = (&'a str, u64, Option<&'a Shop>);

/// No version may be below its record's, or at or below its tombstone's.
pub fn expect_newest(collection: &str, claims: &[Claim]) -> Statement {
    let is_outdated = "EXISTS (SELECT 1 FROM json_each(?2) AS claim
        LEFT JOIN records ON records.collection = ?1 AND records.id = claim.value ->> 0
        LEFT JOIN tombstones ON tombstones.collection = ?1 AND tombstones.id = claim.value ->> 0
        WHERE records.version > claim.value ->> 1 OR tombstones.version >= claim.value ->> 1)";
    abort_if(is_outdated).bind(collection).bind_json(&claims)
}

/// Puts a tombstone over the versions below each. The version itself stays open, so that its write can be repeated.
pub fn claim_versions(collection: &str, claims: &[Claim], now: Millis) -> Statement {
    let sql = "INSERT INTO tombstones (collection, id, version, shop, at)
        SELECT ?1, value ->> 0, (value ->> 1) - 1, value ->> 2, ?3 FROM json_each(?2) WHERE value ->> 1 > 0
        ON CONFLICT (collection, id) DO UPDATE
          SET version = max(version, excluded.version), shop = coalesce(excluded.shop, shop), at = excluded.at";
    Statement::new(sql).bind(collection).bind_json(&claims).bind(now)
}
