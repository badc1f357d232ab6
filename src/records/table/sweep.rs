//! The statements of cron's pass over the records, each for one stretch of them.

use crate::cache::Seq;
use crate::purge::log::abort_if;
use crate::sql::Statement;
use crate::time::{Millis, day_of};

/// A record's collection and id, which is the order of the pass.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Place(pub String, pub String);

#[derive(Clone, Debug, PartialEq)]
pub struct Pass {
    /// Rises with every stretch, so that two runs cannot both take the same one.
    pub step: u64,
    pub day: u64,
    /// The write-through collections when it began, as JSON.
    pub write_through: String,
    /// The markers that it applies, and prunes at its end.
    pub prune_up_to: Option<Seq>,
    /// `None` once it has ended.
    pub after: Option<Place>,
}

fn of_stretch(sql: &'static str, after: &Place, last: &Place) -> Statement {
    Statement::new(sql).bind(&*after.0).bind(&*after.1).bind(&*last.0).bind(&*last.1)
}

pub fn state() -> Statement {
    Statement::new("SELECT * FROM sweep")
}

pub fn advance(Pass { step, day, write_through, prune_up_to, after }: &Pass) -> [Statement; 2] {
    let update = "UPDATE sweep SET step = step + 1, day = ?1, write_through = ?2, prune_up_to = ?3, after_collection = ?4, after_id = ?5";
    let update = Statement::new(update).bind(*day).bind(&**write_through).bind(*prune_up_to);
    [
        abort_if("(SELECT step FROM sweep) != ?1").bind(*step),
        update.bind(after.as_ref().map(|after| &*after.0)).bind(after.as_ref().map(|after| &*after.1)),
    ]
}

/// The last of the next `length` records, and how many of them there are.
pub fn end_of_stretch(after: &Place, length: u64) -> Statement {
    let sql = "SELECT collection, id, count(*) OVER () AS length FROM (
                 SELECT collection, id FROM records WHERE (collection, id) > (?1, ?2) ORDER BY collection, id LIMIT ?3)
               ORDER BY collection DESC, id DESC LIMIT 1";
    Statement::new(sql).bind(&*after.0).bind(&*after.1).bind(length)
}

/// The stretch's records that are idle, or that have tags missing from the index. A shop's config is
/// not idle while D1 holds a recent heartbeat of the shop, or it has any record read. Any other heartbeat reads the config.
pub fn chores(after: &Place, last: &Place, idle_before: Millis, write_through: &[&str]) -> Statement {
    let sql = "SELECT * FROM (
          SELECT collection, id, shop, checked_at, json_array_length(aliases) AS aliases,
            NOT pushed AND checked_at < ?5 AND coalesce(wanted_at, 0) < ?5 AND NOT (collection = 'config' AND (
              EXISTS (SELECT 1 FROM shops WHERE shops.shop = records.shop AND last_seen >= ?5)
              OR EXISTS (SELECT 1 FROM usage WHERE usage.shop = records.shop AND day >= ?6 AND requests > 0))) AS is_idle,
            iif(collection IN (SELECT value FROM json_each(?7)), (
              SELECT json_group_array(own.value) FROM json_each(tags) AS own WHERE own.value LIKE 'tag:%' AND NOT EXISTS (
                SELECT 1 FROM record_tags
                WHERE tag = own.value AND record_tags.collection = records.collection AND record_tags.id = records.id)
            ), '[]') AS unindexed
          FROM records WHERE (collection, id) > (?1, ?2) AND (collection, id) <= (?3, ?4) ORDER BY collection, id)
        WHERE is_idle OR unindexed != '[]' ORDER BY collection, id";
    of_stretch(sql, after, last).bind(idle_before).bind(day_of(idle_before)).bind_json(&write_through)
}

/// Writes into the stretch's rows what the markers up to `up_to` say of them.
pub fn apply_markers(after: &Place, last: &Place, up_to: Seq, collections: &[&str]) -> Statement {
    let sql = "UPDATE records SET purged = marked.mode FROM (
          SELECT found.rowid AS place, max(CASE WHEN hard > stamp THEN 3 WHEN expire > stamp THEN 2 ELSE 1 END) AS mode
          FROM records AS found CROSS JOIN json_each(tags) AS own CROSS JOIN purges ON tag = own.value
          WHERE (collection, found.id) > (?1, ?2) AND (collection, found.id) <= (?3, ?4) AND stamp < ?5
            AND +collection IN (SELECT value FROM json_each(?6)) AND seq > stamp AND seq <= ?5 AND tag != '*'
          GROUP BY +found.rowid) AS marked
        WHERE records.rowid = marked.place AND purged < marked.mode";
    of_stretch(sql, after, last).bind(up_to).bind_json(&collections)
}

/// Rolls the transaction back if any of the records has been pushed, checked or wanted meanwhile.
pub fn expect_idle(collection: &str, ids: &[&str], idle_before: Millis) -> Statement {
    let is_in_use =
        "EXISTS (SELECT 1 FROM json_each(?2) CROSS JOIN records ON collection = ?1 AND records.id = value
        WHERE pushed OR checked_at >= ?3 OR wanted_at >= ?3)";
    abort_if(is_in_use).bind(collection).bind_json(&ids).bind(idle_before)
}

/// Of these shops, deletes those that have nothing left.
pub fn remove_empty_shops(shops: &[&str], idle_before: Millis) -> Statement {
    let sql = "DELETE FROM shops WHERE shop IN (SELECT value FROM json_each(?1))
        AND allowed_origins = '[]' AND coalesce(last_seen, 0) < ?2
        AND NOT EXISTS (SELECT 1 FROM records WHERE records.shop = shops.shop)
        AND NOT EXISTS (SELECT 1 FROM api_keys WHERE api_keys.shop = shops.shop)";
    Statement::new(sql).bind_json(&shops).bind(idle_before)
}
