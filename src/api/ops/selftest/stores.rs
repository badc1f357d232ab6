//! The checks of the stores. They call the ports directly, since `Backends` hides failures.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use super::check::{Check, Verdict, timed};
use crate::api::ops::health::MIGRATE;
use crate::failure::Fault;
use crate::gate::{GateClient, Refusal};
use crate::quota::Use;
use crate::sql::{Rows, Statement};
use crate::stores::{Backends, Counter, KV_CACHE_TTL};
use crate::time::{Millis, SECOND, day_of};
use crate::usage;

const PATIENCE: Millis = 5 * SECOND;
const KEY: &str = "weir:selftest";
/// How long a test value is kept: the shortest life that KV allows.
const SECONDS_KEPT: u64 = 60;
const SEE_HEALTH: &str = "see the health route, and the log: npx wrangler tail";

async fn call<T>(
    backends: &Backends,
    work: LocalBoxFuture<'_, Result<T, Fault>>,
) -> (Result<T, Fault>, Millis) {
    let (result, ms) = timed(backends, backends.within(PATIENCE, work)).await;
    (result.flatten(), ms)
}

fn answered<T>(name: &'static str, detail: &str, (result, ms): (Result<T, Fault>, Millis)) -> Check {
    result.map_or_else(|fault| Check::failed(name, fault, SEE_HEALTH), |_| Check::ok(name, detail)).took(ms)
}

/// A value that no earlier run can have left.
fn new_value(backends: &Backends) -> Bytes {
    backends.random_hex::<8>().unwrap_or_else(|_| backends.now().to_string()).into()
}

pub async fn cache_api(backends: &Backends, host: &str) -> Check {
    let (edge, value, name) = (&backends.ports.edge, new_value(backends), "cache-api");
    let url = format!("https://{host}/weir-selftest-{}", String::from_utf8_lossy(&value));
    if let (Err(fault), ms) = call(backends, edge.put(&url, value.clone(), SECONDS_KEPT)).await {
        return Check::failed(name, fault, SEE_HEALTH).took(ms);
    }
    match call(backends, edge.get(&url)).await {
        (Ok(read), ms) if read.as_ref() != Some(&value) => {
            let fix = "serve Weir on a route or Custom Domain that is not behind Cloudflare Access";
            Check::warning(name, "it keeps nothing here, so pages come from memory and KV alone", fix)
                .took(ms)
        }
        read => answered(name, "a value was stored and read back", read),
    }
}

pub async fn kv(backends: &Backends, gate: &GateClient) -> [Check; 2] {
    let (kv, value) = (&backends.ports.kv, new_value(backends));
    let not_written = |why: &str| Check::skipped("kv-write", format!("nothing was written, since {why}"));
    let write = match gate.permit_trial(KEY).await {
        Ok(None) => {
            backends.counters.add(Counter::KV_WRITES, 1);
            answered(
                "kv-write",
                "one write of the day's budget",
                call(backends, kv.put(KEY, value.clone(), SECONDS_KEPT)).await,
            )
        }
        Ok(Some(Refusal::Stored)) => not_written("the last run was a moment ago"),
        Ok(Some(Refusal::ShareSpent)) => not_written("the self-test has had its 12 writes of the day"),
        Ok(Some(_)) => not_written("the budget is spent, held for later today, or outside KV_WRITE_HOURS"),
        Err(_) => not_written("the Gate gave no permit"),
    };
    backends.counters.add(Counter::KV_READS, 1);
    let read = call(backends, kv.get(KEY, KV_CACHE_TTL / SECOND)).await;
    let detail = match &read.0 {
        Ok(Some(read)) if *read == value => "the write was read back at once",
        _ if write.result == Verdict::Ok => "it answers, but does not show the write yet",
        _ => "it answers",
    };
    [write, answered("kv-read", detail, read)]
}

pub async fn d1(backends: &Backends) -> [Check; 3] {
    let newest_column = "SELECT pruned_day, pages_paused FROM purge_state";
    let (state, ms) =
        timed(backends, backends.db().read_patiently(vec![Statement::new(newest_column)])).await;
    let cron = match state.as_ref().ok().and_then(|state| Rows::of(state, 0).first()?.number("pruned_day")) {
        Some(day) if day + 1 >= day_of(backends.now()) => Check::ok("cron", "it ran today or yesterday"),
        Some(_) => Check::warning(
            "cron",
            "it ran neither today nor yesterday, so usage does not reach D1",
            "after a first deploy, wait half an hour; otherwise check [triggers] in wrangler.toml",
        ),
        None => Check::skipped("cron", "only D1 knows when it ran"),
    };
    let read = match state {
        Err(Fault::Unmigrated(_)) => {
            Check::failed("d1-read", "its tables are missing or out of date", MIGRATE).took(ms)
        }
        state => answered("d1-read", "its tables are up to date", (state, ms)),
    };
    let write = timed(
        backends,
        backends.db().write(Use::Purge.rows(1), vec![Statement::new("UPDATE purge_state SET floor = floor")]),
    )
    .await;
    [read, answered("d1-write", "one row was written", write), cron]
}

pub async fn objects(backends: &Backends, gate: &GateClient) -> [Check; 2] {
    [
        answered(
            "gate",
            "the object for counts and the budget answers",
            timed(backends, gate.status(None)).await,
        ),
        answered(
            "meter",
            "the object that buffers usage answers",
            timed(backends, usage::ping(backends)).await,
        ),
    ]
}

pub async fn r2(backends: &Backends) -> Check {
    match &backends.ports.blobs {
        Some(blobs) => answered("r2", "the bucket answers", call(backends, blobs.get(KEY)).await),
        None => Check::skipped("r2", "BLOBS is not bound"),
    }
}
