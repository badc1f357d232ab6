//! What D1 knows of shops that bears on their states: which there are, and the config that each is served.

use crate::fleet::Edition;
use crate::names::Shop;
use crate::purge::log::MODE_OF_RECORD;
use crate::records::table::row::{COLUMNS, PUSHED_AT};
use crate::records::value::view::privacy_mark;
use crate::settings::Collection;
use crate::sql::Statement;

/// In `shops.fingerprint`, where a release has a digest: the row holds only the long report of a heartbeat that the Meter gets too.
pub const LONG_REPORT_MARK: &str = "long";

/// Some shops in the order of their names.
#[derive(Clone, Copy)]
pub struct Stretch<'a> {
    /// `None` for all that D1 has.
    pub among: Option<&'a [Shop]>,
    pub after: &'a str,
    /// How many names are looked at.
    pub length: u64,
    /// Of those, only the ones that hold this are taken.
    pub search: &'a str,
}

impl<'a> Stretch<'a> {
    pub fn of(shops: &'a [Shop]) -> Self {
        Self { among: Some(shops), after: "", length: shops.len() as u64 + 1, search: "" }
    }
}

/// Of the row `records`, with the privacy mark in `?1`: its `Edition`, its short ETag, and the digest of its public part.
fn edition_sql() -> [String; 3] {
    let whole = format!("substr(trim(etag, '\"'), 1, {})", Edition::ETAG_LENGTH);
    let public = format!("iif(edition ->> 0 = {whole} || ?1, edition ->> 1, NULL)");
    [format!("json_array({whole} || ?1, {public})"), whole, public]
}

/// Whether the value of the row `records` is one that layers are merged with.
pub const IS_OBJECT: &str = "encoding = 'text' AND ltrim(body, char(9, 10, 13, 32)) GLOB '{*'";

/// The tags of the row `records` that name its layers, which come last, as a JSON array.
const LAYER_TAGS: &str =
    r#"iif(instr(tags, ',"layer:'), '[' || substr(tags, instr(tags, ',"layer:') + 1), '[]')"#;

/// A row if D1 knows the shop, with its config's `edition` and `layers`, and the `last_seen` of a heartbeat that D1 holds.
pub fn of_one(config: &Collection, shop: &Shop) -> Statement {
    let [edition, ..] = edition_sql();
    let sql = format!(
        "SELECT iif(etag IS NULL, NULL, {edition}) AS edition, {LAYER_TAGS} AS layers, last_seen FROM shops
         LEFT JOIN records ON collection = 'config' AND records.id = shops.shop WHERE shops.shop = ?2"
    );
    Statement::new(sql).bind(privacy_mark(config)).bind(shop.as_str())
}

/// The configs of these shops, as far as they make about `bytes`.
pub fn configs(shops: &[&str], bytes: u64) -> Statement {
    let sql = format!(
        "SELECT {COLUMNS}, aliases, body FROM (
            SELECT records.rowid AS found, sum(size) OVER (ORDER BY given.key) - size AS earlier FROM json_each(?1) AS given
            CROSS JOIN records ON collection = 'config' AND records.id = given.value WHERE encoding = 'text')
        CROSS JOIN records ON records.rowid = found WHERE earlier < ?2"
    );
    Statement::new(sql).bind_json(&shops).bind(bytes)
}

/// One row, whose `shops` is a JSON array of `count` times `Enrolled`, and whose `last` is the name to go on from.
/// A row for each shop would take more CPU time to read than the free plan has.
pub fn of_stretch(config: &Collection, stretch: Stretch, has_layers: bool) -> Statement {
    let names = match stretch.among {
        Some(_) => "shop IN (SELECT value FROM json_each(?5))",
        None => "?5 = 'null'",
    };
    let [edition, whole, public] = edition_sql();
    let as_json = |condition: String| format!("json(iif({condition}, 'true', 'false'))");
    let reported = |field| format!("iif(json_valid(report), report ->> '$.weir.{field}', NULL)");
    let (etag, error) = (reported("etag"), reported("error"));
    // A fetched row does not say when it changed. One that has no edition has not changed since the upgrade.
    let changed_at = format!("coalesce(revised_at, {PUSHED_AT}, iif(edition IS NULL, 0, checked_at))");
    let is_of_served = as_json(format!(
        "coalesce(instr({etag}, {whole}) OR instr({etag}, {public}), last_seen >= {changed_at})"
    ));
    let is_long_report = as_json(format!("fingerprint = '{LONG_REPORT_MARK}'"));
    let has_error = as_json(format!("coalesce({error}, '') NOT IN ('', 0)"));
    let of_layers = match has_layers {
        true => format!(", json(iif({IS_OBJECT}, {LAYER_TAGS}, NULL)), CAST({etag} AS TEXT)"),
        false => String::new(),
    };
    let sql = format!(
        "SELECT json_group_array(json_array(own.shop,
             CASE WHEN etag IS NULL THEN NULL WHEN ?6 AND {MODE_OF_RECORD} THEN NULL ELSE {edition} END,
             iif(last_seen IS NULL, NULL, json_array(last_seen, {is_of_served}, {has_error}, {is_long_report}, silent_from)){of_layers}
           )) FILTER (WHERE instr(own.shop, ?4)) AS shops, count(*) FILTER (WHERE instr(own.shop, ?4)) AS count,
            iif(count(*) = ?3, max(own.shop), NULL) AS last
         FROM (SELECT shop, last_seen, report, fingerprint, silent_from FROM shops WHERE {names} AND shop > ?2 ORDER BY shop LIMIT ?3) AS own
         LEFT JOIN records ON collection = 'config' AND records.id = iif(instr(own.shop, ?4), own.shop, NULL)"
    );
    Statement::new(sql)
        .bind(privacy_mark(config))
        .bind(stretch.after)
        .bind(stretch.length)
        .bind(stretch.search)
        .bind_json(&stretch.among)
        .bind(config.has_source())
}
