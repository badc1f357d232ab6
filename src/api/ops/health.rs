//! What is missing or wrong, and the command that mends it. It is public, so it shows no values.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::future::join;
use serde_json::{Value, json};

use crate::api::shared::error::Answer;
use crate::failure::Fault;
use crate::http::Response;
use crate::origins::{MEND_A_LOOP, Notice, Notices, Subject};
use crate::records::postgres::Client;
use crate::records::postgres::health::PostgresHealth;
use crate::settings::{PageSettings, Plan};
use crate::sql::{Rows, Statement};
use crate::stores::{Backends, Restoring};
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

fn finding(detail: String, fix: String) -> Value {
    json!({ "detail": detail, "fix": fix })
}

fn unset(name: &str, effect: &str) -> Value {
    finding(format!("the secret {name} is not set, so {effect}"), format!("npx wrangler secret put {name}"))
}

fn noticed(subject: Subject, notice: Notice, at: Millis) -> Value {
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

pub struct Health {
    /// When D1 was last seen to have its tables.
    migrated_at: Cell<Option<Millis>>,
    /// As it was then.
    restoring: Cell<Restoring>,
    postgres: PostgresHealth,
}

impl Health {
    pub fn new(client: Rc<Client>) -> Self {
        Self {
            migrated_at: Cell::new(None),
            restoring: Cell::default(),
            postgres: PostgresHealth::new(client),
        }
    }

    pub async fn check(&self, backends: &Backends, notices: &Notices) -> Answer {
        let settings = &backends.settings;
        let is_bound = |binding: &str| backends.ports.runtime.is_bound(binding);
        let bindings = [
            ("KV", "kv_namespaces"),
            ("DB", "d1_databases"),
            ("GATE", "durable_objects.bindings"),
            ("METER", "durable_objects.bindings"),
        ];
        let mut problems: Vec<Value> = bindings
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
            problems.extend(self.check_tables(backends, notices).await);
        }
        for (detail, fix) in self.postgres.findings(backends).await {
            problems.push(finding(detail, fix.to_owned()));
        }

        let optional = [
            (&settings.secrets.key_encryption, "KEY_ENCRYPTION_SECRET", "API keys cannot be created"),
            (&settings.secrets.shopify, "SHOPIFY_API_SECRET", "Shopify's webhooks and app proxy are refused"),
        ];
        let mut notes: Vec<Value> = optional
            .iter()
            .filter(|(secret, ..)| secret.is_none())
            .map(|(_, name, effect)| unset(name, effect))
            .collect();
        if settings.plan == Plan::Free && settings.pages.max_bytes as u64 > PageSettings::LARGEST_ON_FREE_PLAN
        {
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
        match self.restoring.get() {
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
        let report = json!({ "ok": problems.is_empty(), "version": env!("CARGO_PKG_VERSION"), "problems": problems, "notes": notes });
        Ok(Response::json(if problems.is_empty() { 200 } else { 503 }, &report)
            .with("cache-control", "no-store"))
    }

    async fn check_tables(&self, backends: &Backends, notices: &Notices) -> Option<Value> {
        // Anyone can ask, and each look reads D1's whole schema.
        if self.migrated_at.get().is_some_and(|at| is_within(at, SECOND, backends.now())) {
            return None;
        }
        let missing = Statement::new(
            "SELECT value FROM json_each(?1) WHERE value NOT IN (SELECT name FROM sqlite_master WHERE type = 'table')",
        );
        let results: Result<_, Fault> =
            backends.db().read_schema(missing.bind_json(&TABLES.as_slice())).await;
        let Ok(results) = results else {
            return Some(finding(
                "D1 is not answering".to_owned(),
                "read its error in the log: npx wrangler tail".to_owned(),
            ));
        };
        let missing: Vec<&str> = Rows::of(&results, 0).iter().filter_map(|row| row.text("value")).collect();
        if missing.is_empty() {
            let (_, synced) = join(notices.load(), backends.db().read(Vec::new())).await;
            self.restoring.set(synced.map_or(self.restoring.get(), |synced| synced.restoring));
        }
        self.migrated_at.set(missing.is_empty().then(|| backends.now()));
        (!missing.is_empty())
            .then(|| finding(format!("D1 lacks the tables {}", missing.join(", ")), MIGRATE.to_owned()))
    }
}
