//! Cron's jobs. Each may be repeated or overlap itself, and one that fails does not stop the next.

use std::mem::take;

use crate::api::public::webhooks::DELIVERY_MEMORY;
use crate::failure::Fault;
use crate::gate::GateClient;
use crate::quota::Use;
use crate::records::shops::States;
use crate::records::{LargeValues, history, write};
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Synced};
use crate::time::day_of;
use crate::usage::{self, Flushed, Reporter};
use crate::watch::Trouble;

/// What a day's expiry deletes besides usage: mostly the tombstones, of which it takes a bounded number.
const ROWS_OF_AN_EXPIRY: u64 = 7000;
/// A row of usage, and its two indexes.
const ROWS_OF_A_LINE: u64 = 3;

pub async fn run(
    backends: &Backends,
    reporter: &Reporter,
    large: &LargeValues,
    states: &States,
    gate: &GateClient,
) {
    let mut has_finished = true;
    let mut note = |job: &str, result: Result<(), Fault>| match result {
        // A job that there are no rows for waits until there are.
        Ok(()) | Err(Fault::Refused(_)) => {}
        Err(fault) => {
            backends.warn("cron-job-failed", &format!("{job}: {fault}"));
            has_finished = false;
        }
    };
    let [expiry, missing, sweep, trim] = find_chores(backends).await;
    // The answer says how the quotas stand, which a new isolate does not know.
    drop(reporter.send_counters().await);
    if reporter.findings().iter().any(|open| open.trouble == Trouble::ShopsFailing) {
        // A census shows the Meter which of them have been given another config, and so ends the alert.
        drop(states.count(None, Use::Listing).await);
    }
    let flushed = usage::flush(backends, reporter, Use::Usage).await;
    note("flush-usage", flushed.clone().map(drop));
    if backends.has_room(Use::Chore) {
        note(
            "expire",
            async { if expiry?.is_empty() { Ok(()) } else { expire_daily(backends).await } }.await,
        );
        note("remove-missing", async { write::remove_missing(backends, &missing?).await }.await);
        note("sweep", async { write::sweep(backends, sweep?.first()).await }.await);
        note("trim-history", async { history::apply_bound(backends, trim?.first()).await }.await);
    }
    if backends.settings.pages.is_proxying() {
        // Like any cache's failure, this one is logged and counted, and fails nothing else.
        drop(gate.tidy_reserve().await);
    }
    note("remove-orphans", large.remove_orphans().await);
    backends.signs.borrow_mut().cron_finished = Some(has_finished && flushed != Ok(Flushed::TooLittle));
    drop(reporter.send_counters().await);
}

/// What each chore has to do, which on most runs is nothing. It takes one query, unless a migration is missing: then each
/// is asked apart, so that the others go on.
async fn find_chores(backends: &Backends) -> [Result<Vec<Row>, Fault>; 4] {
    let (db, now) = (backends.db(), backends.now());
    let expiry = Statement::new("SELECT 1 FROM purge_state WHERE pruned_day < ?1").bind(day_of(now));
    let questions = [expiry, write::select_missing(now), write::select_sweep(), history::select_progress()];
    let rows_at = |answer: &mut Result<Synced, Fault>, place| match answer {
        Ok(Synced { results, .. }) => {
            Ok(results.get_mut(place).map(|own: &mut Rows| take(&mut own.rows)).unwrap_or_default())
        }
        Err(fault) => Err(fault.clone()),
    };
    let mut together = db.read_patiently(questions.to_vec()).await;
    let mut found = std::array::from_fn(|place| rows_at(&mut together, place));
    if let Err(Fault::Unmigrated(_)) = together {
        for (own, question) in found.iter_mut().zip(questions) {
            *own = rows_at(&mut db.read_patiently(vec![question]).await, 0);
        }
    }
    found
}

async fn expire_daily(backends: &Backends) -> Result<(), Fault> {
    let (db, now) = (backends.db(), backends.now());
    // A backlog of usage takes two thirds of the rows that are left for chores, and the rest of it waits for tomorrow.
    let spare = (backends.allowances.left_for(Use::Chore, now) / 3 * 2).saturating_sub(ROWS_OF_AN_EXPIRY);
    let counted = db.read_patiently(vec![usage::count_expired(backends, spare / ROWS_OF_A_LINE)]).await?;
    let lines = Rows::of(&counted, 0).first().and_then(|row| row.number("count")).unwrap_or(0);
    let mut statements = vec![
        Statement::new("UPDATE purge_state SET pruned_day = ?1").bind(day_of(now)),
        Statement::new("DELETE FROM webhook_deliveries WHERE at < ?1")
            .bind(now.saturating_sub(DELIVERY_MEMORY)),
    ];
    statements.extend(write::expiry(now));
    statements.extend(usage::expiry(backends, lines));
    db.write(Use::Chore.rows(ROWS_OF_AN_EXPIRY + ROWS_OF_A_LINE * lines), statements).await.map(drop)
}
