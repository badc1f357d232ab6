//! The jobs of a cron run.

use crate::api::public::webhooks::DELIVERY_MEMORY;
use crate::failure::Fault;
use crate::gate::RowAllowance;
use crate::purge::Purges;
use crate::records::{LargeValues, history, write};
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::day_of;
use crate::usage;
use crate::usage::Reporter;

/// Runs each job. Every job may be repeated or overlap itself, and one that fails does not stop the next.
pub async fn run(
    backends: &Backends,
    purges: &Purges,
    rows: &RowAllowance,
    reporter: &Reporter,
    large: &LargeValues,
) {
    let note = |job: &str, result: Result<(), Fault>| {
        if let Err(fault) = result {
            backends.warn("cron-job-failed", &format!("{job}: {fault}"));
        }
    };
    drop(backends.db().read(Vec::new()).await);
    drop(reporter.send().await);
    note("flush-usage", usage::flush(backends, purges, reporter).await);
    if !purges.d1_is_nearly_spent() {
        note("expire", expire_daily(backends).await);
        note("sweep", write::sweep(backends, rows).await);
        note("trim-history", history::apply_bound(backends, rows).await);
    }
    note("remove-orphans", large.remove_orphans().await);
    drop(reporter.send_counters().await);
}

async fn expire_daily(backends: &Backends) -> Result<(), Fault> {
    let now = backends.now();
    let due = backends
        .db()
        .read_patiently(vec![
            Statement::new("SELECT 1 FROM purge_state WHERE pruned_day < ?1").bind(day_of(now)),
        ])
        .await?;
    if Rows::of(&due, 0).is_empty() {
        return Ok(());
    }
    let mut statements = vec![
        Statement::new("UPDATE purge_state SET pruned_day = ?1").bind(day_of(now)),
        Statement::new("DELETE FROM webhook_deliveries WHERE at < ?1")
            .bind(now.saturating_sub(DELIVERY_MEMORY)),
    ];
    statements.extend(write::expiry(now));
    statements.extend(usage::expiry(backends));
    backends.db().write(statements).await.map(drop)
}
