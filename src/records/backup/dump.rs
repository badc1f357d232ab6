//! Reads one page of a part. Each is a small query, so the database stays open to everyone else.

use super::part::{Fields, Part};
use crate::failure::Fault;
use crate::http::ByteStream;
use crate::purge::log::MODE_OF_RECORD;
use crate::records::shops::States;
use crate::records::table::row::{ORIGIN_LABELS, PUSHED_AT};
use crate::records::table::select::HELD_ALIASES;
use crate::records::value::large::LargeValues;
use crate::sql::{Row, Rows, Statement, Value};
use crate::stores::Backends;
use crate::time::{NEVER, day_of};
use crate::usage::{Filter, Ledger, Line};

/// A page ends with the row that takes it past this.
const PAGE_BYTES: u64 = 128 << 10;
const WEIGHT_OF_A_RECORD: &str = "length(tags) + iif(pushed AND encoding != 'blob', size, 0)";

pub struct Dumped {
    pub rows: Vec<Fields>,
    /// `None` once a page has come back empty.
    pub next: Option<String>,
    /// False if the Meter could not give all the usage or heartbeats that it holds.
    pub is_complete: bool,
}

/// Of `candidates`, each a `place` and the `found` rowid in `table`, the rows that make about `?3` bytes.
fn within_bytes(candidates: &str, table: &str) -> String {
    format!(
        "(SELECT place, found, sum(weight) OVER (ORDER BY place) - weight AS earlier FROM ({candidates}))
         CROSS JOIN {table} ON {table}.rowid = found WHERE earlier < ?3"
    )
}

/// The rows of `table` after the rowid `?1`: up to `?2` of them, and about `?3` bytes.
fn stretch(table: &str, weight: &str) -> String {
    let candidates = format!(
        "SELECT rowid AS place, rowid AS found, {weight} AS weight FROM {table} WHERE rowid > CAST(?1 AS INTEGER) ORDER BY rowid LIMIT ?2"
    );
    within_bytes(&candidates, table)
}

fn select_records(from: &str) -> String {
    format!(
        "SELECT place AS cursor, collection, id, shop, tags, {HELD_ALIASES} AS aliases, origin_aliases IS records.aliases AS has_origin_aliases,
           {ORIGIN_LABELS} AS origin_labels, etag, content_type, size, version, pushed, {PUSHED_AT} AS pushed_at, checked_at,
           {MODE_OF_RECORD} AS purged, revision, revised_at, revised_by, rollback_of, origin_etag, encoding,
           iif(pushed, body, '') AS body FROM {from} ORDER BY place"
    )
}

/// The records that have the names after the serial `?1`.
fn select_newly_named() -> String {
    let candidates = format!(
        "SELECT serial AS place, records.rowid AS found, {WEIGHT_OF_A_RECORD} AS weight FROM names
         CROSS JOIN records ON records.collection = names.collection AND records.id = names.id
         WHERE serial > CAST(?1 AS INTEGER) ORDER BY serial LIMIT ?2"
    );
    select_records(&within_bytes(&candidates, "records"))
}

/// Each gives a `cursor` with every row. Usage is not only in D1.
fn select(part: Part) -> Option<String> {
    Some(match part {
        Part::Shops => "SELECT shop AS cursor, shop, allowed_origins, origins_at, last_seen, fingerprint, report FROM (
              SELECT *, sum(weight) OVER (ORDER BY shop) - weight AS earlier FROM (
                SELECT *, length(allowed_origins) + coalesce(length(report), 0) AS weight FROM shops WHERE shop > ?1 ORDER BY shop LIMIT ?2))
            WHERE earlier < ?3 ORDER BY shop"
            .to_owned(),
        Part::Keys => format!(
            "SELECT place AS cursor, public_key, shop, sealed_secret, per_minute, per_day, allowed_origins, created_at, expires_at,
               revoked_at, revision FROM {} ORDER BY place",
            stretch("api_keys", "length(allowed_origins)")
        ),
        Part::Tokens => format!(
            "SELECT place AS cursor, id, hash, name, scopes, shops, created_at, expires_at, revoked_at, last_used FROM {} ORDER BY place",
            stretch("tokens", "coalesce(length(shops), 0)")
        ),
        Part::Records => select_records(&stretch("records", WEIGHT_OF_A_RECORD)),
        Part::Versions => "SELECT collection || '/' || id AS cursor, collection, id, nullif(version, -1) AS version, shop, at FROM tombstones
            WHERE (collection, id) > (substr(?1, 1, instr(?1, '/') - 1), substr(?1, instr(?1, '/') + 1)) AND ?3 ORDER BY collection, id LIMIT ?2"
            .to_owned(),
        Part::History => format!(
            "SELECT place AS cursor, collection, id, revision, at, author, shop, etag, content_type, size, bytes, encoding, tags, aliases,
               origin_labels, pushed_at, rollback_of, body FROM {} ORDER BY place",
            stretch("revisions", "bytes")
        ),
        Part::Redactions => "SELECT digest AS cursor, digest, spared_from, at FROM erasures
            WHERE kind = 'redact' AND digest > ?1 AND ?3 ORDER BY digest LIMIT ?2"
            .to_owned(),
        Part::Layers => format!(
            "SELECT place AS cursor, collection, name, revision, is_current, at, author, action, note, value, release FROM {} ORDER BY place",
            stretch("layers", "coalesce(length(value), 0) + coalesce(length(release), 0)")
        ),
        Part::Usage => return None,
    })
}

pub async fn dump(
    backends: &Backends,
    ledger: &Ledger,
    states: &States,
    part: Part,
    after: &str,
) -> Result<Dumped, Fault> {
    match select(part) {
        Some(sql) if part == Part::Shops => {
            Ok(with_heartbeats(dump_page(backends, sql, after).await?, states).await)
        }
        Some(sql) if part == Part::Records => dump_records(backends, sql, after).await,
        Some(sql) => dump_page(backends, sql, after).await,
        None => dump_usage(ledger, after, 200 * backends.settings.plan.batch_scale()).await,
    }
}

/// Puts the Meter's last heartbeats in a page of shops.
async fn with_heartbeats(mut page: Dumped, states: &States) -> Dumped {
    let rows = Vec::from_iter(page.rows.iter().map(|fields| Row(fields.clone().into_iter().collect())));
    let Ok(heartbeats) = states.last_heartbeats(&rows).await else {
        return Dumped { is_complete: false, ..page };
    };
    for (fields, heartbeat) in page.rows.iter_mut().zip(heartbeats) {
        fields.extend(heartbeat.into_iter().flatten().map(|(column, value)| (column.to_owned(), value)));
    }
    page
}

/// Takes every record, and then again those that have gained a name since the first page. An alias that moves
/// meanwhile may otherwise be with its old record alone, or with neither.
///
/// The cursor is the last rowid and the serial of the newest name at the start, and then only the last serial.
async fn dump_records(backends: &Backends, all_records: String, after: &str) -> Result<Dumped, Fault> {
    let (rowid, serial) = match after.split_once('/') {
        Some((rowid, serial)) => (rowid, serial.to_owned()),
        None => {
            let newest = Statement::new("SELECT coalesce(max(serial), 0) AS serial FROM names");
            let results = backends.db().list(vec![newest]).await?;
            (
                after,
                Rows::of(&results, 0).first().and_then(|row| row.number("serial")).unwrap_or(0).to_string(),
            )
        }
    };
    if rowid != "end" {
        let page = dump_page(backends, all_records, rowid).await?;
        if let Some(rowid) = &page.next {
            return Ok(Dumped { next: Some(format!("{rowid}/{serial}")), ..page });
        }
    }
    let page = dump_page(backends, select_newly_named(), &serial).await?;
    Ok(Dumped { next: page.next.as_ref().map(|serial| format!("end/{serial}")), ..page })
}

async fn dump_page(backends: &Backends, sql: String, after: &str) -> Result<Dumped, Fault> {
    let scale = backends.settings.plan.batch_scale();
    let page = Statement::new(sql).bind(after).bind(100 * scale).bind(PAGE_BYTES * scale);
    let found = backends.db().list(vec![page]).await?.results.pop().unwrap_or_default().rows;
    let (mut rows, mut next) = (Vec::new(), None);
    for Row(columns) in found {
        let mut fields = Fields::from_iter(columns);
        next = match fields.remove("cursor") {
            Some(Value::Number(place)) => Some(place.to_string()),
            Some(Value::Text(place)) => Some(place),
            _ => return Err(Fault::of("a row of the backup has no cursor")),
        };
        // A fetched record can be fetched again.
        if fields.get("pushed") != Some(&Value::Number(0)) {
            rows.push(fields);
        }
    }
    Ok(Dumped { rows, next, is_complete: true })
}

async fn dump_usage(ledger: &Ledger, after: &str, limit: u64) -> Result<Dumped, Fault> {
    let (after, to_day) = (Line::place_in(after), day_of(NEVER));
    let totals = ledger.usage(&Filter { after, to_day, limit: limit as usize, ..Filter::default() }).await?;
    let next = totals.items.last().map(Line::cursor);
    let fields_of = |Line { day, shop, key, requests, refused, bytes, last_at }| {
        let numbers = [
            ("day", day),
            ("requests", requests),
            ("refused", refused),
            ("bytes", bytes),
            ("last_at", last_at),
        ];
        let mut fields = Fields::from(numbers.map(|(name, number)| (name.to_owned(), number.into())));
        fields.extend([("shop", shop), ("key", key)].map(|(name, text)| (name.to_owned(), text.into())));
        fields
    };
    Ok(Dumped {
        rows: totals.items.into_iter().map(fields_of).collect(),
        next,
        is_complete: totals.is_complete,
    })
}

/// The object that a record's `body` names, unless it is gone.
pub async fn open_value(large: &LargeValues, key: &str) -> Result<Option<Box<dyn ByteStream>>, Fault> {
    if !key.starts_with("values/") || !large.can_be_kept() || !large.is_there(key).await? {
        return Ok(None);
    }
    large.download(key).await.map(Some)
}
