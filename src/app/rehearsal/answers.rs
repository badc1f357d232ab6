//! What the rehearsal's D1 and origin say. There is no database, so a statement is told by a piece of its text.

use crate::http::{Request, Response};
use crate::sql::{Row, Rows, Statement, Value};
use crate::time::{DAY, HOUR, Millis, http_date};

/// The shop whose config D1 has. It has a key too.
pub const KNOWN_SHOP: &str = "known.example";
pub const KEY: &str = "pk_00000000000000000000000000000000";

const CONFIG: &str = r#"{"banner":{"text":"A \"fern\"","size":1.5,"shown":true},"rules":[1,null],"ipBlocking":{"enabled":true,"blockedCidrs":["192.0.2.0/24"]}}"#;
const LAYERS: &str = r#"[["config","defaults",1,"{\"banner\":{\"colour\":\"green\"}}",null],["config","$schema",1,"{\"type\":\"object\",\"required\":[\"banner\"],\"properties\":{\"banner\":{\"properties\":{\"shown\":{\"type\":\"boolean\"},\"colour\":{\"type\":\"string\",\"pattern\":\"^[a-z]+$\"}}}}}",null]]"#;

type Columns<'a, T> = &'a [(&'a str, T)];

pub fn of_origin(request: &Request, now: Millis) -> Response {
    let path = request.url.path();
    let (content_type, body) = match path.starts_with("/config/") {
        true => ("application/json", CONFIG.to_owned()),
        false => {
            ("text/html; charset=utf-8", "<p><a href=\"/page\">A fern</a></p>\n".repeat(8) + &"-".repeat(400))
        }
    };
    let policy =
        if path == "/private" { "private" } else { "public, max-age=600, stale-while-revalidate=600" };
    Response::of(200, content_type, body)
        .with("cache-control", policy)
        .with("date", http_date(now))
        .with("last-modified", http_date(now - DAY))
        .with("etag", "\"1\"")
        .with("cache-groups", "\"ferns\"")
        .with("vary", if path == "/varied" { "Accept-Language" } else { "Accept-Encoding" })
}

pub fn of_d1(Statement { sql, params }: &Statement, now: Millis) -> Rows {
    let given = |index| params.get(index).cloned().unwrap_or(Value::Null);
    let (numbers, texts): (Columns<u64>, Columns<&str>) = if sql.contains("AS layers FROM purge_state") {
        (&[("head", 2), ("floor", 0), ("layers_version", 1)], &[("layers", LAYERS)])
    } else if sql.contains("ORDER BY seq DESC") {
        (&[("soft", 0), ("expire", 0), ("hard", 2), ("seq", 2)], &[("tag", "tag:others")])
    } else if sql.contains("AS missing_since") && given(1) == KNOWN_SHOP.into() {
        (
            &[("size", CONFIG.len() as u64), ("pushed", 0), ("stamp", 2), ("checked_at", now - now % HOUR)],
            &[
                ("id", KNOWN_SHOP),
                ("shop", KNOWN_SHOP),
                ("tags", r#"["*"]"#),
                ("aliases", "[]"),
                ("body", CONFIG),
                ("encoding", "text"),
                ("content_type", "application/json"),
                ("etag", "\"1\""),
                ("cache_version", "v1"),
                ("allowed_origins", r#"["*.example"]"#),
            ],
        )
    } else if sql.contains("FROM api_keys") {
        (
            &[("per_minute", 100), ("per_day", 1000), ("created_at", 1), ("revision", 1)],
            &[
                ("public_key", KEY),
                ("shop", KNOWN_SHOP),
                ("sealed_secret", ""),
                ("allowed_origins", "[]"),
                ("shop_origins", "[]"),
            ],
        )
    } else if sql.contains("AS layers, last_seen") {
        (&[], &[("edition", r#"["1",null]"#), ("layers", "[]")])
    } else if sql.ends_with("AS id") {
        return Rows { rows: vec![Row(vec![("id".to_owned(), given(1))])], ..Rows::default() };
    } else if sql.contains("FROM sweep") || sql.contains("WHERE pruned_day <") {
        (&[("step", 1), ("day", 1)], &[("write_through", "[]")])
    } else {
        return Rows::default();
    };
    let numbers = numbers.iter().map(|&(name, number)| (name.to_owned(), number.into()));
    let texts = texts.iter().map(|&(name, text)| (name.to_owned(), text.into()));
    Rows { rows: vec![Row(numbers.chain(texts).collect())], read: 1, written: 0, database_bytes: Some(1) }
}
