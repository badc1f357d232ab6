//! The health route: what is missing or wrong, and how to mend it. It is public, so it shows no values.

use futures_util::future::join;
use schemars::JsonSchema;
use serde::Serialize;

use crate::api::shared::call::OpenCall;
use crate::api::shared::error::Answer;
use crate::api::shared::reply::Typed;
use crate::api::shared::services::Services;
use crate::failure::Fault;
use crate::origins::{MEND_A_LOOP, Notice, Subject};
use crate::settings::{PageSettings, Plan};
use crate::sql::{Rows, Statement};
use crate::stores::Restoring;
use crate::time::{Millis, SECOND, is_within, iso_time};

const TABLES: [&str; 23] = [
    "purge_state",
    "purges",
    "records",
    "names",
    "tombstones",
    "orphans",
    "shops",
    "api_keys",
    "usage",
    "daily_stats",
    "ledger",
    "webhook_deliveries",
    "alias_claims",
    "record_tags",
    "sweep",
    "notices",
    "revisions",
    "history_size",
    "tokens",
    "token_shops",
    "audit",
    "restores",
    "erasures",
];
pub const MIGRATE: &str = "npx wrangler d1 migrations apply DB --remote (--local under wrangler dev)";

/// Whether Weir is set up and working.
#[derive(Serialize, JsonSchema)]
pub struct Health {
    /// Whether there are no `problems`.
    ok: bool,
    version: &'static str,
    problems: Vec<Finding>,
    /// What is worth knowing, but does not stop Weir from working.
    notes: Vec<Finding>,
}

/// Something that is wrong, and how to mend it.
#[derive(Serialize, JsonSchema)]
struct Finding {
    detail: String,
    fix: String,
}

fn finding(detail: String, fix: String) -> Finding {
    Finding { detail, fix }
}

fn unset(name: &str, effect: &str) -> Finding {
    finding(format!("the secret {name} is not set, so {effect}"), format!("npx wrangler secret put {name}"))
}

fn noticed(subject: Subject, notice: Notice, at: Millis) -> Finding {
    let at = iso_time(at);
    match notice {
        Notice::ErrorPage(page, _) => {
            let wanted = if subject == Subject::Pages { "a page" } else { "a record" };
            finding(format!("asked for {wanted} at {at}, {}", page.cause()), page.mend().to_owned())
        }
        Notice::Loop(_) => finding(
            format!("at {at}, a page of the site was in a redirect loop: the origin sent its visitor back to the same URL"),
            MEND_A_LOOP.to_owned(),
        ),
        Notice::Capped => finding(
            format!("at {at}, Cache-Group-Invalidation was past its daily cap on D1's row writes, or pushes had nearly spent those, so its purges are late, lost or widened to the whole site"),
            "purge `all` with the invalidate route, which has no cap. If the site sends that header when no page has changed, stop it".to_owned(),
        ),
    }
}

pub async fn check(call: OpenCall<'_>) -> Answer<Typed<Health>> {
    let Services { backends, notices, health, .. } = call.services;
    let settings = &backends.settings;
    let is_bound = |binding: &str| backends.ports.runtime.is_bound(binding);
    let bindings = [
        ("KV", "kv_namespaces"),
        ("DB", "d1_databases"),
        ("GATE", "durable_objects.bindings"),
        ("METER", "durable_objects.bindings"),
    ];
    let mut problems: Vec<Finding> = bindings
        .iter()
        .filter(|(name, _)| !is_bound(name))
        .map(|(name, table)| {
            finding(
                format!("the binding {name} is missing"),
                format!("add it under [[{table}]] in wrangler.toml, then: npx wrangler deploy"),
            )
        })
        .collect();
    for problem in &settings.problems {
        // What follows is the value itself, which only the log shows.
        let expectation = problem.0.split(", got ").next().unwrap_or_default();
        problems.push(finding(
            expectation.to_owned(),
            "correct it under [vars] in wrangler.toml, then: npx wrangler deploy".to_owned(),
        ));
    }
    if settings.secrets.admin_token.is_none() {
        problems.push(unset("ADMIN_TOKEN", "admin routes refuse"));
    }
    if is_bound("DB") {
        problems.extend(check_tables(call.services).await);
    }
    for (detail, fix) in health.postgres.findings(backends).await {
        problems.push(finding(detail, fix.to_owned()));
    }

    let optional = [
        (&settings.secrets.key_encryption, "KEY_ENCRYPTION_SECRET", "API keys cannot be created"),
        (&settings.secrets.shopify, "SHOPIFY_API_SECRET", "Shopify's webhooks and app proxy are refused"),
    ];
    let mut notes: Vec<Finding> = optional
        .iter()
        .filter(|(secret, ..)| secret.is_none())
        .map(|(_, name, effect)| unset(name, effect))
        .collect();
    if settings.plan == Plan::Free && settings.pages.max_bytes as u64 > PageSettings::LARGEST_ON_FREE_PLAN {
        notes.push(finding(
            "MAX_PAGE_BYTES allows pages that may take over the free plan's 10 ms of CPU time to store"
                .to_owned(),
            "remove it from [vars] in wrangler.toml; on the paid plan, set PLAN to paid".to_owned(),
        ));
    }
    let unfinished = |effect| {
        let fix = "run `weir restore FILE` again, or give it up with: weir restore --abandon";
        finding(format!("a restore is unfinished, so {effect}"), fix.to_owned())
    };
    match health.restoring.get() {
        Restoring::Essentials => {
            problems.push(unfinished("records, keys and tokens that are not back yet get 503"))
        }
        Restoring::TheRest => notes.push(unfinished("some history or usage is not back yet")),
        Restoring::No => {}
    }
    for (subject, notice, at) in notices.current() {
        let list = if notice.is_problem() { &mut problems } else { &mut notes };
        list.push(noticed(subject, notice, at));
    }
    let ok = problems.is_empty();
    let report = Health { ok, version: env!("CARGO_PKG_VERSION"), problems, notes };
    Ok(Typed::json(if ok { 200 } else { 503 }, &report).with("cache-control", "no-store"))
}

async fn check_tables(Services { backends, notices, health, .. }: &Services) -> Option<Finding> {
    // Anyone can ask, and each look reads D1's whole schema.
    if health.migrated_at.get().is_some_and(|at| is_within(at, SECOND, backends.now())) {
        return None;
    }
    let missing = Statement::new(
        "SELECT value FROM json_each(?1) WHERE value NOT IN (SELECT name FROM sqlite_master WHERE type = 'table')",
    );
    let results: Result<_, Fault> = backends.db().read_schema(missing.bind_json(&TABLES.as_slice())).await;
    let Ok(results) = results else {
        return Some(finding(
            "D1 is not answering".to_owned(),
            "read its error in the log: npx wrangler tail".to_owned(),
        ));
    };
    let missing: Vec<&str> = Rows::of(&results, 0).iter().filter_map(|row| row.text("value")).collect();
    if missing.is_empty() {
        let (_, synced) = join(notices.load(), backends.db().read(Vec::new())).await;
        health.restoring.set(synced.map_or(health.restoring.get(), |synced| synced.restoring));
    }
    health.migrated_at.set(missing.is_empty().then(|| backends.now()));
    (!missing.is_empty())
        .then(|| finding(format!("D1 lacks the tables {}", missing.join(", ")), MIGRATE.to_owned()))
}
