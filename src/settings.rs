//! Vars and secrets, parsed and checked once per isolate. A bad value falls back to its default and
//! is listed in `problems`; where a default could expose something, the feature is refused instead.

mod collections;
mod origin_url;
mod pages;
mod plan;
mod presets;
mod queries;
mod reader;

use std::rc::Rc;

pub use collections::{CONFIG, Collection, Readers, Strategy};
pub use origin_url::OriginUrl;
pub use pages::PageSettings;
pub use plan::Plan;
pub use presets::Preset;
pub use queries::Queries;
use reader::{Reader, parse_seconds};
pub use reader::{Vars, is_plain_word};
use url::Url;

use crate::failure::Invalid;
use crate::hashes::fingerprint;
use crate::names::{HostPattern, Shop};
use crate::text;
use crate::text::quoted;
use crate::time::{DAY, MINUTE, Millis, SECOND};

pub const FIRST_CACHE_VERSION: &str = "v1";
/// Cloudflare's location hints.
const LOCATIONS: [&str; 11] =
    ["wnam", "enam", "sam", "weur", "eeur", "apac", "apac-ne", "apac-se", "oc", "afr", "me"];

#[derive(PartialEq)]
pub struct Secrets {
    pub admin_token: Option<String>,
    pub origin_token: Option<String>,
    pub key_encryption: Option<String>,
    pub previous_key_encryption: Option<String>,
    pub shopify: Option<String>,
    pub alert_webhook: Option<Url>,
}

#[derive(PartialEq)]
pub struct Settings {
    pub api_prefix: String,
    pub dashboard_host: Option<Shop>,
    pub plan: Plan,
    pub cache_version: String,
    pub memory_ttl: Millis,
    pub memory_bytes: u64,
    pub negative_ttl: Millis,
    pub tag_cache_ttl: Millis,
    pub origin_timeout: Millis,
    pub min_visits: u32,
    pub local_min_visits: u32,
    pub counter_ttl: Millis,
    pub kv_daily_writes: u32,
    /// One bit for each UTC hour in which KV may be written.
    pub kv_write_hours: u32,
    pub gate_shards: u64,
    /// Of all shards together.
    pub reserve_bytes: u64,
    /// Where Cloudflare is asked to create the Durable Objects.
    pub object_location: Option<&'static str>,
    pub meter_fail_closed: bool,
    pub unknown_lookups_per_minute: u32,
    pub usage_retention_days: u64,
    pub history_revisions: u64,
    pub collections: Vec<Rc<Collection>>,
    pub pages: PageSettings,
    /// Changes when any origin's URL does, or `PURGE_FROM`.
    pub origins_digest: String,
    pub secrets: Secrets,
    pub problems: Vec<Invalid>,
}

impl Settings {
    pub fn parse(vars: &Vars) -> Self {
        let mut reader = Reader::new(vars);
        let plan =
            reader.read("PLAN", |word| text::one_of(word, &[("free", Plan::Free), ("paid", Plan::Paid)]));
        let plan = plan.unwrap_or(Plan::Free);
        let min_visits = reader.number("MIN_VISITS_TO_CACHE", 3, 1, 1_000_000);
        let origin_hosts = reader.list("ORIGIN_HOSTS", "", parse_origin_host).unwrap_or_default();
        let origins = ["PAGE_ORIGIN_URL", "CONFIG_ORIGIN_URL", "COLLECTIONS"];
        let default_writes = if plan == Plan::Free { 900 } else { 30_000 };
        let gate_shards = reader.number("GATE_SHARDS", 1, 1, 32);
        let largest_reserve = plan.largest_reserve(gate_shards);
        Self {
            api_prefix: reader.read("API_PREFIX", parse_prefix).unwrap_or_else(|| "/api".to_owned()),
            dashboard_host: reader.read("DASHBOARD_HOST", Shop::parse),
            plan,
            cache_version: reader
                .read("CACHE_VERSION", parse_version)
                .unwrap_or_else(|| FIRST_CACHE_VERSION.to_owned()),
            memory_ttl: reader.seconds("MEMORY_TTL", 60),
            memory_bytes: reader.bytes("MEMORY_BYTES", 16 << 20, 64 << 20),
            negative_ttl: reader.seconds("NEGATIVE_TTL", 10),
            tag_cache_ttl: reader.seconds("TAG_CACHE_TTL", 5),
            origin_timeout: reader.read("ORIGIN_TIMEOUT", parse_timeout).unwrap_or(10 * SECOND),
            min_visits: min_visits as u32,
            local_min_visits: reader.number("LOCAL_MIN_VISITS", min_visits, 1, 1_000_000) as u32,
            counter_ttl: reader.seconds("COUNTER_TTL", 2 * DAY / SECOND),
            kv_daily_writes: reader.number("KV_DAILY_WRITES", default_writes, 0, 100_000_000) as u32,
            kv_write_hours: parse_hours(&mut reader),
            gate_shards,
            reserve_bytes: reader.bytes(
                "RESERVE_BYTES",
                largest_reserve.min(Plan::USUAL_RESERVE),
                largest_reserve,
            ),
            object_location: reader
                .read("OBJECT_LOCATION", |word| text::one_of(word, &LOCATIONS.map(|hint| (hint, hint)))),
            meter_fail_closed: reader.read("METER_FAIL_CLOSED", text::boolean).unwrap_or(false),
            unknown_lookups_per_minute: reader.number("UNKNOWN_LOOKUPS_PER_MINUTE", 60, 0, 1_000_000) as u32,
            usage_retention_days: reader.number("USAGE_RETENTION_DAYS", 400, 1, 3660),
            history_revisions: reader.number("HISTORY_REVISIONS", 20, 0, 1000),
            collections: collections::parse(&mut reader, &origin_hosts).into_iter().map(Rc::new).collect(),
            pages: PageSettings::parse(&mut reader, &origin_hosts, plan == Plan::Free),
            origins_digest: fingerprint(
                origins.map(|name| reader.given(name).unwrap_or_default()).join("\n")
                    + reader.given("PURGE_FROM").unwrap_or_default(),
            ),
            secrets: Secrets {
                admin_token: reader.secret("ADMIN_TOKEN"),
                origin_token: reader.secret("ORIGIN_TOKEN"),
                key_encryption: reader.secret("KEY_ENCRYPTION_SECRET"),
                previous_key_encryption: reader.secret("KEY_ENCRYPTION_SECRET_PREVIOUS"),
                alert_webhook: reader
                    .secret("ALERT_WEBHOOK_URL")
                    .and_then(|url| reader.check("ALERT_WEBHOOK_URL", parse_webhook(&url)).ok()),
                shopify: reader.secret("SHOPIFY_API_SECRET"),
            },
            problems: reader.problems,
        }
    }

    pub fn collection(&self, name: &str) -> Option<&Rc<Collection>> {
        self.collections.iter().find(|collection| collection.name.eq_ignore_ascii_case(name))
    }

    pub fn reserve_bytes_of_a_shard(&self) -> u64 {
        self.reserve_bytes / self.gate_shards
    }

    pub fn keeps_history(&self) -> bool {
        self.history_revisions > 0
    }

    pub fn uses_postgres(&self) -> bool {
        self.collections.iter().any(|collection| collection.queries.is_some())
    }

    pub fn collections_that(&self, holds: impl Fn(&Collection) -> bool) -> Vec<&str> {
        self.collections
            .iter()
            .filter(|collection| holds(collection))
            .map(|collection| &*collection.name)
            .collect()
    }
}

fn parse_origin_host(word: &str) -> Result<HostPattern, Invalid> {
    let pattern = HostPattern::parse(word)?;
    if pattern.is_any() {
        Err(Invalid::new("expected named hosts, since * would allow any"))
    } else {
        Ok(pattern)
    }
}

fn parse_timeout(word: &str) -> Result<Millis, Invalid> {
    let timeout = parse_seconds(word).ok().filter(|timeout| (SECOND..=5 * MINUTE).contains(timeout));
    timeout.ok_or_else(|| {
        Invalid(format!("expected from 1 to 300 seconds, or a time such as 30s, got {}", quoted(word)))
    })
}

/// The error does not repeat the URL, which is a secret.
fn parse_webhook(text: &str) -> Result<Url, Invalid> {
    let url = Url::parse(text.trim_matches(['"', '\'', '<', '>'])).ok();
    url.filter(|url| {
        matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none()
    })
    .ok_or_else(|| {
        Invalid::new("expected a URL that starts with http:// or https://, without a user name or password")
    })
}

fn parse_prefix(word: &str) -> Result<String, Invalid> {
    let path = word.trim_matches('/');
    match path {
        "" => Ok(String::new()),
        _ if path.split('/').all(is_plain_word) => Ok(format!("/{path}")),
        _ => Err(Invalid(format!("expected a path such as /api, got {}", quoted(word)))),
    }
}

fn parse_version(word: &str) -> Result<String, Invalid> {
    // Any text must work as a version: falling back to the default would bring old copies back.
    Ok(if is_plain_word(word) { word.to_owned() } else { fingerprint(word) })
}

/// `8-20` is 08:00 until 20:00, `22-2` runs past midnight, and `5` is that one hour.
fn parse_hours(reader: &mut Reader) -> u32 {
    let spans = reader.list("KV_WRITE_HOURS", "", |span| {
        let hour = |word: &str, most| text::whole_number(word.trim().trim_end_matches(":00"), 0, most);
        let (from, until) = match span.split_once(['-', '–']) {
            Some((from, until)) => (hour(from, 23)?, hour(until, 24)?),
            None => hour(span, 23).map(|from| (from, from + 1))?,
        };
        let until = if until <= from { until + 24 } else { until };
        Ok((from..until).fold(0, |hours, hour| hours | 1 << (hour % 24)))
    });
    spans.unwrap_or_default().into_iter().reduce(|all, span| all | span).unwrap_or((1 << 24) - 1)
}
