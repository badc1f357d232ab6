use super::missing::MISSING_SINCE;
use super::row::{COLUMNS, HAS_PUSHED_VALUE, ORIGIN_LABELS, PUSHED_AT};
use crate::names::{Shop, Tag};
use crate::purge::log::MODE_OF_RECORD;
use crate::sql::Statement;

/// The id that has the name `?2` in the collection `?1`, or else the alias `?3`, which is `?2` in lower case.
pub const OWNER: &str = "coalesce(
    (SELECT id FROM names WHERE collection = ?1 AND name = ?2),
    (SELECT id FROM names WHERE collection = ?1 AND name = ?3 AND name != id))";

/// Past this many, the records that a purge covers are neither counted nor ranked.
const MOST_COVERED: u64 = 1000;

fn of_name(sql: String, collection: &str, name: &str) -> Statement {
    Statement::new(sql).bind(collection).bind(name).bind(name.to_lowercase())
}

/// The aliases of the row `records`, in the collection `?1`, that it has or waits for another record to give up.
const CLAIMED_ALIASES: &str = "(SELECT json_group_array(own.value) FROM json_each(records.aliases) AS own
    CROSS JOIN names ON names.collection = ?1 AND names.name = own.value
    WHERE names.id = records.id OR EXISTS (SELECT 1 FROM alias_claims AS claim
      WHERE claim.collection = ?1 AND claim.name = own.value AND claim.id = records.id))";

pub fn by_name(collection: &str, name: &str) -> Statement {
    let sql = format!(
        "SELECT {COLUMNS}, body, {MODE_OF_RECORD} AS mode, {PUSHED_AT} AS pushed_at, wanted_at,
           {MISSING_SINCE} AS missing_since,
           {ORIGIN_LABELS} AS origin_labels, {CLAIMED_ALIASES} AS aliases,
           (SELECT allowed_origins FROM shops WHERE shops.shop = records.shop) AS allowed_origins
         FROM records WHERE collection = ?1 AND id = {OWNER}"
    );
    of_name(sql, collection, name)
}

/// The same from release 0.1.0's tables, so that reads go on if the code is deployed before the migration.
pub fn by_name_unmigrated(collection: &str, name: &str) -> Statement {
    let sql = format!(
        "SELECT {COLUMNS}, body, aliases, {MODE_OF_RECORD} AS mode,
           (SELECT allowed_origins FROM shops WHERE shops.shop = records.shop) AS allowed_origins
         FROM records WHERE collection = ?1 AND id = {OWNER}"
    );
    of_name(sql, collection, name)
}

pub fn owner(collection: &str, name: &str) -> Statement {
    of_name(format!("SELECT {OWNER} AS id"), collection, name)
}

pub fn allowed_origins(shop: Option<&Shop>) -> Statement {
    Statement::new("SELECT allowed_origins FROM shops WHERE shop = ?1").bind(shop.map(Shop::as_str))
}

/// A text that changes with the labels of the row `records`, with their givers, and with its first purge.
pub fn label_state() -> String {
    format!("json_array(records.shop, records.tags, records.aliases, {ORIGIN_LABELS}, {MODE_OF_RECORD})")
}

/// A row for each id as `given`: its record without the value, if it has one, its `deleted_version`, and
/// the `owner` of that name. Its purge and its `label_state` cost more rows, and come only `with_purges`.
pub fn by_ids(collection: &str, ids: &[&str], with_purges: bool) -> Statement {
    let label_state = label_state();
    let sql = format!(
        "SELECT given.value AS given, {COLUMNS}, {CLAIMED_ALIASES} AS aliases, iif(encoding = 'blob', body, '') AS body,
           {PUSHED_AT} AS pushed_at, committed_at, restored_in, has_inherited_version, {HAS_PUSHED_VALUE} AS has_pushed_value,
           iif(records.revision > 1 AND rollback_of IS NULL, revised_at, NULL) AS replaced_at,
           {ORIGIN_LABELS} AS origin_labels, nullif(tombstones.version, -1) AS deleted_version, tombstones.at AS deleted_at,
           iif(?3, {MODE_OF_RECORD}, NULL) AS mode, iif(?3 AND records.id NOT NULL, {label_state}, NULL) AS label_state,
           coalesce(records.id, (SELECT id FROM names WHERE collection = ?1 AND name = given.value)) AS owner
         FROM json_each(?2) AS given
         LEFT JOIN records ON records.collection = ?1 AND records.id = given.value
         LEFT JOIN tombstones ON tombstones.collection = ?1 AND tombstones.id = given.value"
    );
    Statement::new(sql).bind(collection).bind_json(&ids).bind(with_purges)
}

/// Each is a collection and a name in it, or with no collection, a shop. Gives the `place` in that list of the first few that D1 has nothing of.
pub fn unknown(names: &[(Option<String>, String)]) -> Statement {
    let sql = "SELECT given.key AS place FROM json_each(?1) AS given
        WHERE NOT EXISTS (SELECT 1 FROM names WHERE collection = coalesce(value ->> 0, 'config') AND name IN (value ->> 1, lower(value ->> 1)))
          AND NOT (coalesce(value ->> 0, 'config') = 'config' AND EXISTS (SELECT 1 FROM shops WHERE shop = value ->> 1))
        LIMIT 20";
    Statement::new(sql).bind_json(&names)
}

pub fn owners(collection: &str, names: &[&str]) -> Statement {
    let sql = "SELECT name AS given, names.id AS owner FROM json_each(?2) CROSS JOIN names ON collection = ?1 AND name = value";
    Statement::new(sql).bind(collection).bind_json(&names)
}

/// The most recently checked records of write-through `collections` that a purge covers, and their `total`.
pub fn covered(collections: &[&str], tags: &[Tag], shops: &[Shop], limit: u64) -> Statement {
    let sql = "WITH wanted AS (SELECT value AS collection FROM json_each(?1)),
        covered AS (
          SELECT records.collection, records.id, checked_at FROM wanted
            CROSS JOIN records ON records.collection = wanted.collection WHERE ?2
          UNION ALL SELECT records.collection, records.id, checked_at FROM json_each(?3) AS given
            CROSS JOIN records INDEXED BY records_by_shop ON records.shop = given.value WHERE records.collection IN wanted
          UNION ALL SELECT records.collection, records.id, checked_at FROM json_each(?3) AS given
            CROSS JOIN names ON names.collection = 'config' AND name = given.value
            CROSS JOIN records ON records.collection = 'config' AND records.id = names.id WHERE 'config' IN wanted
          UNION ALL SELECT records.collection, records.id, checked_at FROM json_each(?4) AS given CROSS JOIN wanted
            CROSS JOIN record_tags ON tag = given.value AND record_tags.collection = wanted.collection
            CROSS JOIN records ON records.collection = record_tags.collection AND records.id = record_tags.id)
        SELECT collection, id, count(*) OVER () AS total FROM (SELECT DISTINCT * FROM covered LIMIT ?5)
        ORDER BY checked_at DESC LIMIT ?6";
    let own_tags: Vec<&Tag> = tags.iter().filter(|tag| tag.user_name().is_some()).collect();
    Statement::new(sql)
        .bind_json(&collections)
        .bind(tags.contains(&Tag::everything()))
        .bind_json(&shops)
        .bind_json(&own_tags)
        .bind(MOST_COVERED)
        .bind(limit)
}

/// Each is a collection, a name and its lower case. Gives the `place` in that list and the `shop` of each
/// record that has one. With `in_any_case`, also of those whose id differs from it only in the case of A to Z.
pub fn holders(names: &[[String; 3]], in_any_case: bool) -> Statement {
    let sql = "SELECT given.key AS place, shop FROM json_each(?1) AS given
          CROSS JOIN names ON names.collection = value ->> 0 AND name IN (value ->> 1, value ->> 2)
          CROSS JOIN records ON records.collection = names.collection AND records.id = names.id
        UNION ALL SELECT given.key, shop FROM json_each(?1) AS given
          CROSS JOIN names INDEXED BY names_in_lower_case ON names.collection = value ->> 0
            AND lower(name) = lower(value ->> 1) AND name != lower(name)
          CROSS JOIN records ON records.collection = names.collection AND records.id = names.id WHERE ?2";
    Statement::new(sql).bind_json(&names).bind(in_any_case)
}

/// The ids after `after`, each with the bytes of its labels and of its inline value. With `shops`, only theirs.
pub fn sizes(collection: &str, shops: Option<&[Shop]>, after: &str, limit: u64) -> Statement {
    let from = if shops.is_some() {
        "json_each(?4) CROSS JOIN records INDEXED BY records_by_shop ON shop = value WHERE"
    } else {
        "records WHERE ?4 = 'null' AND"
    };
    let sql = format!(
        "SELECT records.id, length(tags) + length(aliases) AS label_bytes, iif(encoding = 'blob', 0, size) AS value_bytes
         FROM {from} collection = ?1 AND records.id > ?2 ORDER BY records.id LIMIT ?3"
    );
    Statement::new(sql).bind(collection).bind(after).bind(limit).bind_json(&shops)
}

/// The aliases of the row `records`, less those that another record has.
pub const HELD_ALIASES: &str = "(SELECT json_group_array(own.value) FROM json_each(records.aliases) AS own
    CROSS JOIN names ON names.collection = records.collection AND name = own.value AND names.id = records.id)";

/// In the order of `ids`, and such that they can be pushed again. One that its origin now lacks is left out.
pub fn for_export(collection: &str, ids: &[&str], with_values: bool) -> Statement {
    let sql = format!(
        "SELECT {COLUMNS}, iif(?3 OR encoding = 'blob', body, '') AS body, {MODE_OF_RECORD} AS mode, {HELD_ALIASES} AS aliases,
           {ORIGIN_LABELS} AS origin_labels
         FROM json_each(?2) AS given CROSS JOIN records ON collection = ?1 AND records.id = given.value
         WHERE {MISSING_SINCE} IS NULL"
    );
    Statement::new(sql).bind(collection).bind_json(&ids).bind(with_values)
}
