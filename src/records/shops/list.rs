//! Shops as the admin sees them: their states, and what each last reported against what its config says.

use serde_json::Value;

use super::drift::{self, Drift};
use super::error_text;
use super::heartbeat::LONG_REPORT_PAUSE;
use super::roll::IS_OBJECT;
use crate::access::IpRules;
use crate::failure::Fault;
use crate::fleet::{ShopState, Status};
use crate::json;
use crate::layers::{Document, Layers, Stack, Subject};
use crate::names::{HostPattern, Shop, Tag};
use crate::records::value::LARGEST_INLINE;
use crate::settings::CONFIG;
use crate::sql::{Row, Rows, Statement};
use crate::stores::Backends;
use crate::time::Millis;
use crate::usage::LAST_USED_OF_SHOP;

/// Longer rule lists are checked only if one shop is asked for.
const LONGEST_LISTED_RULES: u64 = 16_384;

/// Which shops a page is to have.
pub struct Query<'a> {
    /// `None` for all.
    pub among: Option<&'a [Shop]>,
    /// Part of their names.
    pub search: &'a str,
    pub state: Option<ShopState>,
    pub after: &'a str,
    pub limit: u64,
}

pub struct ShopSummary {
    pub shop: String,
    /// `None` if the Meter did not answer. The heartbeat is then the last that D1 holds, if any.
    pub state: Option<ShopState>,
    pub last_seen: Option<Millis>,
    pub silent_from: Option<Millis>,
    pub report: Option<Value>,
    /// The latest with the config that is served now, and its time.
    pub last_error: Option<(String, Millis)>,
    pub allowed_origins: Vec<HostPattern>,
    pub last_used: Option<Millis>,
    pub has_config: bool,
    pub drift: Vec<Drift>,
    pub skipped_ip_rules: Vec<String>,
}

/// A shop's last report: the Meter's, with what that had to leave out if D1 has it. `row` is of `shops`.
pub fn last_report(status: &Status, row: &Row) -> Option<Value> {
    let is_recent = row.number("last_seen").map(|at| at + LONG_REPORT_PAUSE) >= status.seen_at;
    let in_d1 = || row.json("report").filter(|_| is_recent);
    let Some(report) = &status.report else { return in_d1() };
    let mut fields = if let Some(Value::Object(fields)) = report.is_cut.then(in_d1).flatten() {
        fields
    } else {
        Default::default()
    };
    fields.extend(serde_json::from_str::<serde_json::Map<_, _>>(&report.json).ok()?);
    Some(fields.into())
}

/// The `protections` and `ipBlocking` of a shop's config as it is served, as JSON.
fn configured(row: &Row, layers: &Layers, now: Millis) -> [Option<String>; 2] {
    let fields = ["protections", "ipBlocking"].map(|name| (name, row.text(name)));
    let tags: Vec<Tag> = row.json("tags_if_object").unwrap_or_default();
    let stack = Stack::of(
        layers,
        Subject { collection: CONFIG, tags: &tags, owner: row.text("shop").unwrap_or_default() },
        now,
    );
    fields.map(|(name, own)| match own {
        _ if tags.is_empty() || stack.applied.is_empty() => own.map(str::to_owned),
        // A list of rules that was cut short.
        Some(own) if json::parse_any_depth(own.as_bytes()).is_err() => None,
        Some(own) => stack.merge_field(&Document::new(format!("{{\"{name}\":{own}}}")), name),
        None => stack.merge_field(&Document::new("{}"), name),
    })
}

impl ShopSummary {
    fn new(
        row: &Row,
        status: Option<&Status>,
        [protections, ip_blocking]: [Option<String>; 2],
    ) -> Option<Self> {
        let report = status.map_or_else(|| row.json("report"), |status| last_report(status, row));
        let last_seen = status.map_or(row.number("last_seen"), |status| status.seen_at);
        // A report from before the config changed says nothing against it.
        let current = report.as_ref().filter(|_| status.is_some_and(|status| status.is_report_of_served));
        let configured = || protections.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
        let ip_blocking = ip_blocking.as_ref().and_then(|text| json::parse(text.as_bytes()).ok());
        Some(Self {
            shop: row.string("shop")?,
            state: status.map(|status| status.state),
            silent_from: status.and_then(|status| status.silent_from),
            last_error: status
                .and_then(|status| status.error.clone())
                .or_else(|| current.and_then(error_text::of_report).zip(last_seen)),
            drift: current.map(|report| drift::between(report, &configured())).unwrap_or_default(),
            allowed_origins: row.json("allowed_origins").unwrap_or_default(),
            last_used: row.number("last_used"),
            has_config: row.number("has_config") == Some(1),
            skipped_ip_rules: IpRules::compile(ip_blocking).skipped,
            last_seen,
            report,
        })
    }
}

/// The summaries of these shops, in their order. Those that are not among `statuses` get no state.
pub async fn summarise(
    backends: &Backends,
    names: &[String],
    statuses: &[Status],
) -> Result<Vec<ShopSummary>, Fault> {
    let sql = format!(
        "SELECT shops.shop, allowed_origins, last_seen, report, {LAST_USED_OF_SHOP} AS last_used, records.id NOT NULL AS has_config,
           iif(encoding = 'text' AND json_valid(body), body -> '$.protections', NULL) AS protections,
           iif(encoding = 'text' AND json_valid(body), substr(body -> '$.ipBlocking', 1, ?2), NULL) AS ipBlocking,
            iif({IS_OBJECT}, tags, NULL) AS tags_if_object
         FROM json_each(?1) AS given CROSS JOIN shops ON shops.shop = given.value
         LEFT JOIN records ON collection = 'config' AND records.id = shops.shop"
    );
    let longest_rules = if names.len() == 1 { LARGEST_INLINE as u64 } else { LONGEST_LISTED_RULES };
    let results =
        backends.db().read_patiently(vec![Statement::new(sql).bind_json(&names).bind(longest_rules)]).await?;
    let status_of = |row: &Row| statuses.iter().find(|status| Some(&*status.shop) == row.text("shop"));
    let (layers, now) = (backends.layers.get().unwrap_or_default(), backends.now());
    let summary = |row: &Row| {
        let [protections, ip_blocking] = configured(row, &layers, now);
        ShopSummary::new(
            row,
            status_of(row),
            [protections, ip_blocking.filter(|rules| rules.len() as u64 <= longest_rules)],
        )
    };
    Ok(Rows::of(&results, 0).iter().filter_map(summary).collect())
}
