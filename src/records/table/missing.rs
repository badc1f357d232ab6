//! The mark on a fetched row whose origin has answered 404. The row is kept for some minutes, in case the origin then fails.

use crate::purge::log::abort_if;
use crate::sql::Statement;
use crate::time::Millis;

/// Since when the origin has lacked the row `records`, or null. A mark from before the row's last write no longer counts.
pub const MISSING_SINCE: &str = "iif(missing_stamp = stamp AND NOT pushed, missing_since, NULL)";
/// The row and its index, and the purge that goes with it.
pub const ROWS_OF_A_MARK: u64 = 5;

/// It must go with a purge of the record, so that the row's next write has another stamp.
pub fn mark(collection: &str, id: &str, now: Millis) -> Statement {
    let sql =
        "UPDATE records SET missing_since = ?3, missing_stamp = stamp WHERE collection = ?1 AND id = ?2";
    Statement::new(sql).bind(collection).bind(id).bind(now)
}

/// Gives a row if another record than `id` waits for one of these names.
pub fn claims(collection: &str, id: &str, names: &[&str]) -> Statement {
    let sql = "SELECT 1 FROM json_each(?2) CROSS JOIN alias_claims AS claim ON collection = ?1 AND claim.name = value
        WHERE claim.id != ?3 LIMIT 1";
    Statement::new(sql).bind(collection).bind_json(&names).bind(id)
}

/// The oldest marks from before `before`. `is_missing` says whether each still counts.
pub fn due(before: Millis, most: u64) -> Statement {
    let sql = format!(
        "SELECT collection, id, json_array_length(aliases) AS aliases, {MISSING_SINCE} IS NOT NULL AS is_missing
         FROM records INDEXED BY missing_records WHERE missing_since < ?1 ORDER BY missing_since LIMIT ?2"
    );
    Statement::new(sql).bind(before).bind(most)
}

/// Rolls the transaction back unless all these records are still missing since before `before`.
pub fn expect(collection: &str, ids: &[&str], before: Millis) -> Statement {
    let is_back = format!(
        "EXISTS (SELECT 1 FROM json_each(?2) CROSS JOIN records ON collection = ?1 AND records.id = value
         WHERE coalesce({MISSING_SINCE} >= ?3, true))"
    );
    abort_if(&is_back).bind(collection).bind_json(&ids).bind(before)
}

/// Clears those of these records' marks that no longer count.
pub fn unmark(collection: &str, ids: &[&str]) -> Statement {
    let sql = format!(
        "UPDATE records SET missing_since = NULL, missing_stamp = NULL
         WHERE collection = ?1 AND id IN (SELECT value FROM json_each(?2)) AND {MISSING_SINCE} IS NULL"
    );
    Statement::new(sql).bind(collection).bind_json(&ids)
}
