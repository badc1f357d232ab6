//! The health route: what is missing or wrong, and how to mend it. It is public, so it shows no values.

use futures_util::future::join;
use schemars::JsonSchema;
use serde::Serialize;

use crate::api::shared::call::OpenCall;
use crate::api::shared::error::Answer;
use crate::api::shared::reply::Typed;
use crate::api::shared::services::Services;
use crate::backoff::Backoff;
use crate::failure::Fault;
use crate::origins::{MEND_A_LOOP, Notice, Subject};
use crate::quota::Use;
use crate::settings::{PageSettings, Plan};
use crate::sql::{Rows, Statement};
use crate::stores::Restoring;
use crate::text;
use crate::time::{Millis, SECOND, is_within, iso_time};

const TABLES: [&str; 24] = [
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
    "layers",
];
/// Between two questions to the Meter, and the same while the objects' quota is nearly spent.
const METER_PAUSE: Millis = 5 * SECOND;
const LONG_METER_PAUSE: Millis = 20 * SECOND;
const READ_THE_LOG: &str = "read its error in the log: npx wrangler tail";
const UPGRADE: &str = "wait for that, or take the paid plan and set PLAN to paid";
pub const MIGRATE: &str = "npx wrangler d1 migrations apply DB --remote (--local under wrangler dev)";

/// Whether Weir is set up and working.
#[derive(Serialize, JsonSchema)]
pub struct Health {
    /// Whether there are no `problems`.
    ok: bool,
    status: Status,
    version: &'static str,
    problems: Vec<Finding>,
    /// What is worth knowing, but does not stop Weir from working.
    notes: Vec<Finding>,
}

#[derive(Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "HealthStatus")]
enum Status {
    Ok,
    /// Weir is serving, but a note has a `trouble`.
    Degraded,
    /// There are `problems`.
    Down,
}

/// Something that is wrong, and how to mend it.
#[derive(Serialize, JsonSchema)]
struct Finding {
    detail: String,
    fix: String,
    /// On a note that makes the status `degraded`: its kind, for programs.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    #[schemars(with = "String")]
    trouble: Option<&'static str>,
}

fn finding(detail: String, fix: String) -> Finding {
    Finding { detail, fix, trouble: None }
}

/// Sends the isolate's report, whose answer has the troubles. Anyone can ask, so that is not done each time.
async fn ask_meter(Services { backends, reporter, health, .. }: &Services) -> Result<(), Fault> {
    let (now, has_room) = (backends.now(), backends.has_room(Use::KeylessReport));
    if health.meter_asked.get().holds(now) && !(has_room && reporter.has_news()) {
        return Ok(());
    }
    reporter.send_counters().await?;
    health.meter_asked.set(Backoff::of(if has_room { METER_PAUSE } else { LONG_METER_PAUSE }, now));
    Ok(())
}

/// What goes wrong across all isolates, as the shared Meter knows it.
async fn troubles(services @ Services { backends, reporter, .. }: &Services) -> Vec<Finding> {
    let note = |code, detail: &str, fix: &str| Finding {
        trouble: Some(code),
        ..finding(detail.to_owned(), fix.to_owned())
    };
    let (cause, fix) = match ask_meter(services).await {
        Ok(()) => {
            return reporter
                .findings()
                .iter()
                .map(|found| note(found.trouble.code(), &found.detail, found.trouble.fix()))
                .collect();
        }
        Err(_) if backends.are_objects_spent() => {
            ("the Durable Objects' daily quota is spent until 00:00 UTC", UPGRADE)
        }
        Err(_) => ("the Meter is not answering", READ_THE_LOG),
    };
    let keys = if backends.settings.meter_fail_closed { "are refused" } else { "pass with no limit" };
    let detail = format!(
        "{cause}, so requests with an API key {keys}, usage may be lost, and other trouble is neither seen nor posted"
    );
    vec![note("meter-unavailable", &detail, fix)]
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
        Notice::PassedOn => finding(
            format!("at {at}, a PURGE came with no token and from no address in PURGE_FROM, so it purged nothing and was only passed on to the site"),
            "if it is your site's, add its address to PURGE_FROM, or have it send a token. The log's purge-passed-on has the address".to_owned(),
        ),
        Notice::Capped => finding(
            format!("at {at}, Cache-Group-Invalidation was past its daily cap on D1's row writes, or those were nearly spent, so its purges are late, lost or widened to the whole site"),
            "purge `all` with the invalidate route, which goes on for longer. If the site sends that header when no page has changed, stop it".to_owned(),
        ),
    }
}

pub async fn check(call: OpenCall<'_>) -> Answer<Typed<Health>> {
    let Services { backends, notices, health, .. } = call.services;
    let settings = &backends.settings;
    // Any other parameter is let be: monitors add their own to get past caches.
    let is_strict = match call.request.param("strict") {
        Some(word) => word.is_empty() || text::boolean(&word).map_err(|invalid| invalid.within("strict"))?,
        None => false,
    };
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
    if call.services.pages.is_paused() {
        notes.push(finding(
            "page caching is paused, so every page comes from the origin".to_owned(),
            "weir resume".to_owned(),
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
    if is_bound("METER") {
        notes.extend(troubles(call.services).await);
    }
    let status = match (problems.is_empty(), notes.iter().any(|note| note.trouble.is_some())) {
        (false, _) => Status::Down,
        (true, true) => Status::Degraded,
        (true, false) => Status::Ok,
    };
    let passes = status == Status::Ok || (status == Status::Degraded && !is_strict);
    let report =
        Health { ok: problems.is_empty(), status, version: env!("CARGO_PKG_VERSION"), problems, notes };
    Ok(Typed::json(if passes { 200 } else { 503 }, &report).with("cache-control", "no-store"))
}

async fn check_tables(Services { backends, notices, health, .. }: &Services) -> Option<Finding> {
    // Anyone can ask, and each look reads D1's whole schema.
    if health.migrated_at.get().is_some_and(|at| is_within(at, SECOND, backends.now())) {
        return None;
    }
    let missing = Statement::new(
        "SELECT value FROM json_each(?1) WHERE value NOT IN (SELECT name FROM sqlite_master WHERE type = 'table')
         UNION ALL SELECT name FROM sqlite_master WHERE name = 'records' AND NOT instr(sql, 'missing_since')",
    );
    let results: Result<_, Fault> = backends.db().read_schema(missing.bind_json(&TABLES.as_slice())).await;
    let Ok(results) = results else {
        let (detail, fix) = match backends.is_d1_spent() {
            true => ("D1's daily quota is spent until 00:00 UTC", UPGRADE),
            false => ("D1 is not answering", READ_THE_LOG),
        };
        return Some(finding(detail.to_owned(), fix.to_owned()));
    };
    let missing: Vec<&str> = Rows::of(&results, 0).iter().filter_map(|row| row.text("value")).collect();
    if missing.is_empty() {
        let (_, synced) = join(notices.load(), backends.db().read(Vec::new())).await;
        health.restoring.set(synced.map_or(health.restoring.get(), |synced| synced.restoring));
    }
    health.migrated_at.set(missing.is_empty().then(|| backends.now()));
    (!missing.is_empty()).then(|| {
        finding(
            format!("D1 lacks the tables {}, or their newest columns", missing.join(", ")),
            MIGRATE.to_owned(),
        )
    })
}
