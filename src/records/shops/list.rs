//! Shops as the admin sees them: what each last reported, against what its config says.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use crate::access::audit::{Action, Entry};
use crate::access::{Authority, IpRules, audit};
use crate::failure::Fault;
use crate::json;
use crate::names::{HostPattern, Shop, Tag};
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::sql::{Row, Rows, Statement};
use crate::stores::Backends;
use crate::time::Millis;
use crate::usage::LAST_USED_OF_SHOP;

const MOST_SEARCHED: u64 = 2000;
const MOST_DIFFERENCES: usize = 50;
/// Longer rule lists are checked by the explain route, one shop at a time.
const LONGEST_LISTED_RULES: u64 = 16_384;

pub struct ShopSummary {
    pub shop: String,
    pub allowed_origins: Vec<HostPattern>,
    pub last_seen: Option<Millis>,
    pub last_used: Option<Millis>,
    pub report: Option<Value>,
    pub has_config: bool,
    pub drift: Vec<Drift>,
    pub skipped_ip_rules: Vec<String>,
}

/// A field that a storefront reports otherwise than its config has it.
#[derive(Serialize, JsonSchema)]
pub struct Drift {
    field: String,
    reported: Value,
    configured: Value,
}

impl ShopSummary {
    fn from_row(row: &Row) -> Option<Self> {
        let (report, has_config) = (row.json::<Value>("report"), row.number("has_config") == Some(1));
        let mut drift = Vec::new();
        if let Some(reported) = report
            .as_ref()
            .and_then(|report| report.get("protections"))
            .filter(|reported| has_config && !reported.is_null())
        {
            compare("protections", reported, &row.json("protections").unwrap_or_default(), &mut drift);
        }
        let ip_blocking = row.text("ip_blocking").and_then(|text| json::parse(text.as_bytes()).ok());
        Some(Self {
            shop: row.string("shop")?,
            allowed_origins: row.json("allowed_origins").unwrap_or_default(),
            last_seen: row.number("last_seen"),
            last_used: row.number("last_used"),
            skipped_ip_rules: IpRules::compile(ip_blocking).skipped,
            report,
            has_config,
            drift,
        })
    }
}

/// A protection that is off on one side and absent on the other is no difference.
fn compare(field: &str, reported: &Value, configured: &Value, drift: &mut Vec<Drift>) {
    let is_off = |value: &Value| matches!(value, Value::Null | Value::Bool(false));
    let has_fields = |value: &Value| value.is_object() || value.is_null();
    if has_fields(reported) && has_fields(configured) {
        let names = |value: &'_ Value| {
            value.as_object().into_iter().flat_map(|object| object.keys()).cloned().collect::<Vec<_>>()
        };
        let unreported = names(configured).into_iter().filter(|name| reported.get(name).is_none());
        for name in names(reported).into_iter().chain(unreported) {
            let [reported, configured] =
                [reported, configured].map(|side| side.get(&name).unwrap_or(&Value::Null));
            compare(&format!("{field}.{name}"), reported, configured, drift);
        }
    } else if reported != configured
        && !(is_off(reported) && is_off(configured))
        && drift.len() < MOST_DIFFERENCES
    {
        drift.push(Drift {
            field: field.to_owned(),
            reported: reported.clone(),
            configured: configured.clone(),
        });
    }
}

/// One page of the shops that `by` reaches and whose names hold `search`, and the name to go on from.
/// A search looks at only so many names, so a page that is not the last can be short.
pub async fn list(
    backends: &Backends,
    by: &Authority,
    search: &str,
    after: &str,
    limit: u64,
) -> Result<(Vec<ShopSummary>, Option<String>), Fault> {
    let looked_at = if search.is_empty() && by.shops().is_none() { limit + 1 } else { MOST_SEARCHED };
    let stretch = match by.shops() {
        Some(_) => {
            "SELECT shop FROM shops WHERE shop IN (SELECT value FROM json_each(?4)) AND shop > ?1 ORDER BY shop LIMIT ?2"
        }
        None => "SELECT shop FROM shops WHERE ?4 = 'null' AND shop > ?1 ORDER BY shop LIMIT ?2",
    };
    let sql = format!(
        "SELECT json_group_array(shop) FILTER (WHERE instr(shop, ?3)) AS found, iif(count(*) = ?2, max(shop), NULL) AS last FROM ({stretch})"
    );
    let find = Statement::new(sql).bind(after).bind(looked_at).bind(search).bind_json(&by.shops());
    let results = backends.db().list(vec![find]).await?;
    let row = Rows::of(&results, 0).first();
    let mut names: Vec<String> = row.and_then(|row| row.json("found")).unwrap_or_default();
    names.sort_unstable();
    let has_more = names.len() as u64 > limit;
    names.truncate(limit as usize);
    let next = if has_more { names.last().cloned() } else { row.and_then(|row| row.string("last")) };

    let sql = format!(
        "SELECT shops.shop, allowed_origins, last_seen, report, {LAST_USED_OF_SHOP} AS last_used, records.id NOT NULL AS has_config,
           iif(encoding = 'text' AND json_valid(body), body -> '$.protections', NULL) AS protections,
           iif(encoding = 'text' AND json_valid(body), substr(body -> '$.ipBlocking', 1, {LONGEST_LISTED_RULES}), NULL) AS ip_blocking
         FROM json_each(?1) AS given CROSS JOIN shops ON shops.shop = given.value
         LEFT JOIN records ON collection = 'config' AND records.id = shops.shop"
    );
    let results = backends.db().list(vec![Statement::new(sql).bind_json(&names)]).await?;
    Ok((Rows::of(&results, 0).iter().filter_map(ShopSummary::from_row).collect(), next))
}

/// The shop need not be known yet, so that its list can be in place before its first read.
pub async fn allow_origins(
    backends: &Backends,
    shop: &Shop,
    origins: &[HostPattern],
    by: &Authority,
    now: Millis,
) -> Result<(), Fault> {
    let upsert = "INSERT INTO shops (shop, allowed_origins, origins_at) VALUES (?1, ?2, ?3)
        ON CONFLICT (shop) DO UPDATE SET allowed_origins = ?2, origins_at = ?3";
    let mut statements = vec![Statement::new(upsert).bind(shop.as_str()).bind_json(&origins).bind(now)];
    statements.extend(log::purge(&[Tag::access(shop)], Mode::Expire, now));
    let entry = Entry::new(Action::EditShop, by, now).about(shop.as_str(), Some(shop));
    audit::commit(backends, Use::Change.rows(audit::ROWS_OF_A_CHANGE), statements, entry).await.map(drop)
}
