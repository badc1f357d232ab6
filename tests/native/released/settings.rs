//! Every var, secret and collection field that a release read must still do what it did.

use serde_json::{Value, json};
use weir::settings::{Collection, Plan, Preset, Readers, Settings, Strategy};

type Effect<Of> = fn(&Of) -> bool;

/// A name, a value for it, and what holds with that value and not without.
const SETTINGS: &[(&str, &str, Effect<Settings>)] = &[
    ("CONFIG_ORIGIN_URL", "https://app.test/{shop}", |s| config(s).origin.is_some()),
    ("PAGE_ORIGIN_URL", "https://origin.test", |s| s.pages.is_proxying()),
    ("API_PREFIX", "/edge", |s| s.api_prefix == "/edge"),
    ("DASHBOARD_HOST", "weir.test", |s| s.dashboard_host.is_some()),
    ("PLAN", "paid", |s| s.plan == Plan::Paid),
    ("CACHE_VERSION", "v2", |s| s.cache_version == "v2"),
    ("MEMORY_TTL", "7", |s| s.memory_ttl == 7000),
    ("MEMORY_BYTES", "7", |s| s.memory_bytes == 7),
    ("TAG_CACHE_TTL", "7", |s| s.tag_cache_ttl == 7000),
    ("ORIGIN_TIMEOUT", "7", |s| s.origin_timeout == 7000),
    ("CONFIG_MAX_AGE", "7", |s| config(s).max_age == 7000),
    ("PRIVATE_FIELDS", "/a", |s| config(s).private_fields == [["a"]]),
    ("NEGATIVE_TTL", "7", |s| s.negative_ttl == 7000),
    ("UNKNOWN_LOOKUPS_PER_MINUTE", "7", |s| s.unknown_lookups_per_minute == 7),
    ("METER_FAIL_CLOSED", "true", |s| s.meter_fail_closed),
    ("USAGE_RETENTION_DAYS", "7", |s| s.usage_retention_days == 7),
    ("COLLECTIONS", r#"{"a": {}}"#, |s| s.collection("a").is_some()),
    ("CACHE_CONTENT_TYPES", "image/*", |s| s.pages.content_types.matches("image/png")),
    ("CACHE_TTL", "7", |s| s.pages.default_ttl == 7000),
    ("OVERRIDE_ZERO_TTL", "7", |s| s.pages.zero_ttl_override == 7000),
    ("BROWSER_TTL", "7", |s| s.pages.browser_ttl == Some(7000)),
    ("STALE_IF_ERROR", "7", |s| s.pages.stale_if_error == 7000),
    ("MAX_PAGE_BYTES", "7", |s| s.pages.max_bytes == 7),
    ("EXCLUDE_PATHS", "/cart", |s| s.pages.excluded_paths.matches("/cart")),
    ("IGNORED_PARAMS", "ref", |s| s.pages.ignored_params.matches("ref")),
    ("IGNORED_COOKIES", "seen", |s| s.pages.ignored_cookies.matches("seen")),
    ("VARY_COOKIES", "currency", |s| s.pages.vary_cookies.matches("currency")),
    ("VARY_HEADERS", "X-Tier", |s| s.pages.vary_headers == ["x-tier"]),
    ("VARY_COUNTRY", "true", |s| s.pages.vary_country),
    ("MAX_VARIANTS", "7", |s| s.pages.max_variants == 7),
    ("MIN_VISITS_TO_CACHE", "7", |s| s.min_visits == 7),
    ("LOCAL_MIN_VISITS", "7", |s| s.local_min_visits == 7),
    ("COUNTER_TTL", "7", |s| s.counter_ttl == 7000),
    ("KV_DAILY_WRITES", "7", |s| s.kv_daily_writes == 7),
    ("KV_MIN_TTL", "7", |s| s.pages.kv_min_ttl == 7000),
    ("ALWAYS_HOT_PATHS", "/", |s| s.pages.always_hot_paths.matches("/")),
    ("KV_WRITE_HOURS", "7", |s| s.kv_write_hours == 1 << 7),
    ("GATE_SHARDS", "7", |s| s.gate_shards == 7),
    ("ADMIN_TOKEN", "x", |s| s.secrets.admin_token.is_some()),
    ("ORIGIN_TOKEN", "x", |s| s.secrets.origin_token.is_some()),
    ("KEY_ENCRYPTION_SECRET", "x", |s| s.secrets.key_encryption.is_some()),
    ("KEY_ENCRYPTION_SECRET_PREVIOUS", "x", |s| s.secrets.previous_key_encryption.is_some()),
    ("SHOPIFY_API_SECRET", "x", |s| s.secrets.shopify.is_some()),
    // From the second release on.
    ("OBJECT_LOCATION", "weur", |s| s.object_location == Some("weur")),
    ("HISTORY_REVISIONS", "7", |s| s.history_revisions == 7),
    ("SITE_PRESET", "wordpress", |s| s.pages.bypass_cookies.matches("wordpress_logged_in_1")),
    ("SITE_PRESET", "nextjs", |s| s.pages.content_types.matches("text/x-component")),
    ("SITE_PRESET", "next.js", |s| s.pages.preset == Some(Preset::NextJs)),
    ("SITE_PRESET", "django", |s| s.pages.bypass_cookies.matches("sessionid")),
    ("SITE_PRESET", "astro", |s| s.pages.bypass_cookies.matches("astro-session")),
    ("MAX_TTL", "7", |s| s.pages.max_ttl == Some(7000)),
    ("EXCLUDE_PARAMS", "preview", |s| s.pages.excluded_params.matches("preview")),
    ("BYPASS_COOKIES", "member", |s| s.pages.bypass_cookies.matches("member")),
    ("IGNORED_VARY", "User-Agent", |s| s.pages.ignored_vary == ["user-agent"]),
    ("SITE_LANGUAGES", "en, pt-BR", |s| s.pages.languages == ["en", "pt-BR"]),
];

/// The same for a collection's fields, with the values in JSON.
const FIELDS: &[(&str, &str, Effect<Collection>)] = &[
    ("origin", r#""https://a.test/{id}""#, |c| c.origin.is_some()),
    ("max_age", "7", |c| c.max_age == 7000),
    ("private_fields", r#"["/b"]"#, |c| c.private_fields == [["b"]]),
    ("readers", r#""key""#, |c| c.readers == Readers::Key),
    ("readers", r#""signed""#, |c| c.readers == Readers::Signed),
    ("readers", r#""admin""#, |c| c.readers == Readers::Admin),
    ("strategy", r#""write-through""#, |c| c.strategy == Strategy::WriteThrough),
    ("query", r#""SELECT $1""#, |c| c.queries.as_ref().is_some_and(|sql| sql.query == "SELECT $1")),
];

/// The fields that may be given only beside a `query`.
const POSTGRES_FIELDS: &[(&str, &str, Effect<Collection>)] = &[
    ("upsert", r#""CALL put($1, $2)""#, |c| c.has_upsert()),
    ("delete", r#""CALL remove($1)""#, |c| c.queries.as_ref().is_some_and(|sql| sql.delete.is_some())),
    ("binding", r#""OTHER""#, |c| c.queries.as_ref().is_some_and(|sql| sql.binding == "OTHER")),
];

fn parse(vars: &[(&str, &str)]) -> Settings {
    Settings::parse(&vars.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect())
}

fn config(settings: &Settings) -> &Collection {
    settings.collection("config").unwrap()
}

fn declared(table: &Value) -> Collection {
    let settings = parse(&[("COLLECTIONS", &json!({ "a": table }).to_string())]);
    assert!(settings.problems.is_empty(), "{table}");
    Collection::clone(settings.collection("a").unwrap())
}

#[test]
fn every_released_setting_still_has_its_effect() {
    for (name, value, has_effect) in SETTINGS {
        assert_eq!((has_effect(&parse(&[])), has_effect(&parse(&[(name, value)]))), (false, true), "{name}");
    }
    let by_host = ("PAGE_ORIGIN_URL", "https://{host}");
    assert!(parse(&[by_host]).pages.origin.is_err());
    assert!(parse(&[by_host, ("ORIGIN_HOSTS", "a.test")]).pages.origin.is_ok());
}

#[test]
fn every_released_collection_field_still_has_its_effect() {
    for (fields, without) in [(FIELDS, json!({})), (POSTGRES_FIELDS, json!({ "query": "SELECT $1" }))] {
        for (name, value, has_effect) in fields {
            let mut with = without.clone();
            with[name] = serde_json::from_str(value).unwrap();
            assert_eq!(
                (has_effect(&declared(&without)), has_effect(&declared(&with))),
                (false, true),
                "{name}"
            );
        }
    }
}

#[test]
fn no_name_that_a_release_documented_is_left_out_of_these_tests() {
    let fields = FIELDS.iter().chain(POSTGRES_FIELDS).map(|case| case.0);
    let tested = Vec::from_iter(SETTINGS.iter().map(|case| case.0).chain(fields).chain(["ORIGIN_HOSTS"]));
    for recorded in [
        include_str!("../../fixtures/release-0.1.0/settings.json"),
        include_str!("../../fixtures/release-071718b/settings.json"),
    ] {
        for name in serde_json::from_str::<Vec<&str>>(recorded).unwrap() {
            assert!(tested.contains(&name), "{name}");
        }
    }
}
