//! Taking revisions out of history: by its two bounds, and with their shop.

use super::erasures::digest_of_shop;
use super::history::LEAST_BYTES;
use crate::names::Shop;
use crate::settings::{Plan, Settings};
use crate::sql::Statement;
use crate::time::Millis;

const MOST_EVICTED: u64 = 10_000;

/// When the record of the revision `old` had last been pushed. A row from before that column goes by its own
/// time, if it is a push.
const PUSHED_AT_OF_OLD: &str =
    "coalesce(old.pushed_at, iif(old.author IS 'origin' OR old.encoding = 'deleted', 0, old.at))";

/// A fifth of the plan's largest database.
fn most_bytes(settings: &Settings) -> u64 {
    if settings.plan == Plan::Free { 100 << 20 } else { 2 << 30 }
}

/// The highest revision of a record that is not among its newest `?3`, which count the record's own row.
/// They are counted, since a restore can leave gaps in their numbers.
fn newest_in_excess(collection: &str, id: &str) -> String {
    let newest_first = format!(
        "SELECT kept.revision FROM revisions AS kept WHERE kept.collection = {collection} AND kept.id = {id} ORDER BY kept.revision DESC"
    );
    format!(
        "iif(EXISTS (SELECT 1 FROM records WHERE records.collection = {collection} AND records.id = {id} AND records.revision NOT NULL),
           ({newest_first} LIMIT 1 OFFSET max(?3 - 1, 0)), ({newest_first} LIMIT 1 OFFSET ?3))"
    )
}

/// Deletes the revisions whose serials are `doomed`, and brings the count of bytes up to date.
fn forget(doomed: &str, bind: impl Fn(Statement) -> Statement) -> [Statement; 2] {
    let count = format!(
        "UPDATE history_size SET counted = max(counted, (SELECT coalesce(max(serial), 0) FROM revisions)),
           bytes = bytes + (SELECT coalesce(sum(added.bytes), 0) FROM revisions AS added WHERE serial > counted)
             - (SELECT coalesce(sum(gone.bytes), 0) FROM revisions AS gone WHERE serial IN ({doomed}))"
    );
    [count, format!("DELETE FROM revisions WHERE serial IN ({doomed})")].map(|sql| bind(Statement::new(sql)))
}

/// Follows whatever adds revisions. It keeps both bounds: on the number for each record, and on all bytes.
pub fn to_bounds(collection: &str, ids: &[&str], settings: &Settings) -> Vec<Statement> {
    let highest = newest_in_excess("?1", "given.value");
    let doomed = format!(
        "SELECT old.serial FROM json_each(?2) AS given CROSS JOIN revisions AS old
           ON old.collection = ?1 AND old.id = given.value AND old.revision <= {highest}"
    );
    let by_number =
        forget(&doomed, |sql| sql.bind(collection).bind_json(&ids).bind(settings.history_revisions));
    [by_number, evict(most_bytes(settings))].concat()
}

/// Deletes the oldest revisions until the rest are within `bytes`.
fn evict(bytes: u64) -> [Statement; 2] {
    let count = "UPDATE history_size SET (evicted, bytes) = (
          SELECT coalesce(max(serial), evicted), coalesce(history_size.bytes - sum(weight), 0) FROM (
            SELECT serial, weight, sum(weight) OVER (ORDER BY serial) - weight AS earlier FROM (
              SELECT serial, bytes AS weight FROM revisions WHERE serial > 0 ORDER BY serial
              LIMIT (SELECT min(CAST((bytes - ?1) / ?3 AS INTEGER) + 1, ?2) FROM history_size)))
          WHERE earlier < history_size.bytes - ?1)
        WHERE bytes > ?1";
    [
        Statement::new(count).bind(bytes).bind(MOST_EVICTED).bind(LEAST_BYTES),
        Statement::new("DELETE FROM revisions WHERE serial <= (SELECT evicted FROM history_size)"),
    ]
}

/// Gives how far cron has come with applying `HISTORY_REVISIONS`.
pub fn progress() -> Statement {
    Statement::new("SELECT trimmed_to, trimmed_through FROM history_size")
}

/// The `length` revisions that follow the serial `after`, each with whether it `is_in_excess` of `kept`.
pub fn stretch(after: u64, length: u64, kept: u64) -> Statement {
    let highest = newest_in_excess("old.collection", "old.id");
    // The numbers alone clear most revisions, at one row read.
    let sql = format!(
        "SELECT serial, iif(old.revision + ?3 - 1 > (SELECT max(last.revision) FROM revisions AS last
             WHERE last.collection = old.collection AND last.id = old.id), 0, old.revision <= {highest}) AS is_in_excess
         FROM revisions AS old WHERE serial > ?1 ORDER BY serial LIMIT ?2"
    );
    Statement::new(sql).bind(after).bind(length).bind(kept)
}

/// Deletes a stretch's `excess`, and notes that cron has applied `kept` up to `through`, or with none, to the end.
pub fn advance(excess: &[u64], kept: u64, through: Option<u64>) -> Vec<Statement> {
    let note = Statement::new("UPDATE history_size SET trimmed_to = ?1, trimmed_through = ?2");
    let mut statements = Vec::from(forget("SELECT value FROM json_each(?1)", |sql| sql.bind_json(&excess)));
    statements.push(note.bind(kept).bind(through));
    statements
}

/// The shop's revisions, and those from when its records had no shop. It spares only what a push from
/// `before` on has left: a later read or delete dates a revision too, but is no sign that the shop is back.
pub fn forget_shop(shop: &Shop, before: Millis) -> [Statement; 2] {
    let doomed = format!(
        "SELECT old.serial FROM revisions AS old WHERE old.shop = ?1 AND {PUSHED_AT_OF_OLD} < ?2
         UNION ALL SELECT old.serial FROM (
             SELECT collection, id FROM records WHERE shop = ?1 UNION SELECT collection, id FROM revisions WHERE shop = ?1) AS owned
           CROSS JOIN revisions AS old ON old.collection = owned.collection AND old.id = owned.id
           WHERE +old.shop IS NULL AND {PUSHED_AT_OF_OLD} < ?2"
    );
    forget(&doomed, |sql| sql.bind(shop.as_str()).bind(before))
}

/// The revisions of one record, if its shop was redacted after `since` and has shown no sign of being back:
/// it has no key, and nothing that was pushed.
pub fn forget_record_of_redacted(collection: &str, id: &str, shop: &Shop, since: Millis) -> [Statement; 2] {
    let doomed =
        "SELECT old.serial FROM erasures CROSS JOIN revisions AS old ON old.collection = ?1 AND old.id = ?2
        WHERE kind = 'redact' AND digest = ?4 AND erasures.at > ?5 AND +old.shop = ?3
          AND NOT EXISTS (SELECT 1 FROM api_keys WHERE api_keys.shop = ?3)
          AND NOT EXISTS (SELECT 1 FROM records WHERE records.shop = ?3 AND pushed)
          AND NOT EXISTS (SELECT 1 FROM revisions AS other WHERE other.shop = ?3 AND other.pushed_at > 0)";
    let digest = digest_of_shop(shop);
    forget(doomed, |sql| sql.bind(collection).bind(id).bind(shop.as_str()).bind(&*digest).bind(since))
}
