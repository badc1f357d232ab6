//! All isolates' counts for today and the last 30 days, from D1, the usage buffer and the Gate.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::counts::{Counts, limits, threshold};
use super::origin_time::OriginTime;
use super::prometheus;
use super::rechecks::{self, Rechecks};
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::reply::Typed;
use crate::api::shared::services::Services;
use crate::api::shared::shapes::{Day, Time, True};
use crate::cache::Reason;
use crate::http::Response;
use crate::quota::{Next, Pressure, Resource, Use, largest_database};
use crate::settings::{Plan, Settings};
use crate::stores::Counter;
use crate::text::one_of;
use crate::time::{day_fraction, day_of};
use crate::usage::DailyStats;
use crate::usage::protocol::OBJECTS_SPENT;
use crate::watch::{OpenTrouble, Trouble};

const DAYS: u64 = 30;
const PAID_PLAN_USD: f64 = 5.0;
const HOTTEST_SHOWN: usize = 20;
const MISSED_SHOWN: usize = 20;
const COOKIES_SHOWN: usize = 10;
/// A record with many aliases or tags. Fills stop with a few rows left over, so "none left" would not show it.
const ROWS_OF_A_LARGE_FILL: u64 = 64;

#[derive(Serialize, JsonSchema)]
pub struct StatsAnswer {
    success: True,
    timestamp: Time,
    stats: Stats,
}

/// The counts of all isolates.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Stats {
    plan: &'static str,
    kv_writes: KvWrites,
    quotas: BTreeMap<&'static str, QuotaUse>,
    /// Null if D1 has not said.
    database: Option<DatabaseSize>,
    reserve: Reserve,
    /// For each collection whose source has been asked again in the last 7 days.
    rechecks: Vec<Rechecks>,
    shedding: Shedding,
    /// Whether page caching is paused.
    pages_paused: bool,
    /// Since when the oldest buffered usage has waited for cron.
    usage_waiting_since: Option<Time>,
    today: Period,
    last_30_days: Period,
    reason_meanings: BTreeMap<&'static str, &'static str>,
    days: Vec<DayCounts>,
    hottest_pages: Vec<PageVisits>,
    /// The pages that went to the origin most often today, of the requests that could have shared one.
    most_missed_pages: Vec<PageMisses>,
    /// The cookies that caused most of today's bypasses. With many names, the counts are low.
    bypass_cookies: Vec<CookieCount>,
    estimated_cost: Cost,
    /// The stores that did not answer, so that their counts are missing.
    unavailable: Vec<&'static str>,
}

/// Today's KV writes. The counts are null if the Gate did not answer.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct KvWrites {
    used: Option<u32>,
    budget: u32,
    pages: Option<u32>,
    records: Option<u32>,
    by_owner: Vec<OwnerWrites>,
    /// The visits that a page needs for KV just now.
    threshold: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct OwnerWrites {
    owner: String,
    writes: u32,
}

/// Today's use of one daily quota.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct QuotaUse {
    used: u64,
    limit: u64,
    /// Of D1's row writes on the free plan: those that are kept for rolling back today's pushes.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    #[schemars(with = "u64")]
    held_for_undo: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
struct DatabaseSize {
    bytes: u64,
    limit: u64,
}

/// What the reserve holds, compressed. The counts are null if it did not answer.
#[derive(Serialize, JsonSchema)]
struct Reserve {
    pages: Option<u64>,
    bytes: Option<u64>,
    /// `RESERVE_BYTES`.
    limit: u64,
}

/// Which quotas or shares are so nearly spent that Weir leaves out work.
#[derive(Serialize, JsonSchema)]
struct Shedding {
    d1: bool,
    /// Fetched records are not recorded in D1. That can be so for their own share, with D1 far from spent.
    fills: bool,
    objects: bool,
    /// No page is stored in the reserve, until the day's pace has room again.
    reserve: bool,
    postgres: bool,
}

/// Counts by name.
type Sums = BTreeMap<String, u64>;

/// The counts of some days, `from` and `to` included.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Period {
    from: Day,
    to: Day,
    tiers: Sums,
    reasons: Sums,
    errors: Sums,
    used: Sums,
    origin_time: OriginTime,
}

#[derive(Serialize, JsonSchema)]
struct DayCounts {
    day: Day,
    tiers: Sums,
}

#[derive(Serialize, JsonSchema)]
struct PageVisits {
    url: String,
    visits: u32,
}

#[derive(Serialize, JsonSchema)]
struct PageMisses {
    /// Host, path and query. The query of a page that bypassed is `?…`.
    url: String,
    /// At least so many. Among very many pages, one that is seldom missed may have had more.
    misses: u64,
    /// The latest one's detail in `Cache-Status`.
    reason: String,
}

#[derive(Serialize, JsonSchema)]
struct CookieCount {
    name: String,
    requests: u64,
}

/// A month's cost at the pace of the days that had traffic, without CPU time, storage or the objects' duration.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Cost {
    usd_per_month: f64,
    usd_per_month_on_paid_plan: f64,
    /// False if a quota has run out on any of the 30 days, or is on course to today.
    fits_free_plan: bool,
}

fn total(counts: &Counts, from_day: u64, counter: Counter) -> u64 {
    let name = counter.name();
    counts.iter().filter(|count| count.0 >= from_day && count.1 == name).map(|count| count.2).sum()
}

fn group(counts: &Counts, days: std::ops::RangeInclusive<u64>, group: &str) -> Sums {
    let mut sums = Sums::new();
    for (_, name, count) in counts.iter().filter(|count| days.contains(&count.0)) {
        if let Some((_, member)) = name.split_once('.').filter(|(prefix, _)| *prefix == group) {
            *sums.entry(member.to_owned()).or_default() += count;
        }
    }
    sums
}

fn period(counts: &Counts, from: u64, to: u64) -> Period {
    let [tiers, reasons, errors, used] =
        ["tier", "reason", "errors", "quota"].map(|name| group(counts, from..=to, name));
    let origin_time = OriginTime::of(|counter| total(counts, from, counter));
    Period { from: Day(from), to: Day(to), tiers, reasons, errors, used, origin_time }
}

fn monthly_cost(
    counts: &Counts,
    today: &Pressure,
    troubles: &[OpenTrouble],
    settings: &Settings,
    now: u64,
) -> Cost {
    let first_day = counts.first().map_or(day_of(now), |count| count.0);
    let days = (day_of(now).saturating_sub(first_day) as f64 + day_fraction(now)).max(1.0);
    let daily = |counter| total(counts, 0, counter) as f64 / days;
    // On the free plan, health knows whether the spending goes on.
    let is_on_course = |resource| {
        today.by_midnight(resource, now).is_some_and(|times| times > 1.0)
            && (settings.plan != Plan::Free
                || troubles.iter().any(|open| open.trouble == Trouble::Quota(resource)))
    };
    let fits = |resource: Resource| {
        let (counter, quota) = (Counter::of(resource), resource.daily(Plan::Free));
        counts.iter().all(|(_, name, count)| *count <= quota || *name != counter.name())
            && !is_on_course(resource)
    };
    // With their quota spent the objects count nothing, so their own count never shows it.
    let fits_free = Resource::ALL.into_iter().all(fits) && total(counts, 0, OBJECTS_SPENT) == 0;
    let excess = |resource: Resource| resource.price_of(daily(Counter::of(resource)) * 30.0);
    let on_paid = ((PAID_PLAN_USD + Resource::ALL.map(excess).iter().sum::<f64>()) * 100.0).round() / 100.0;
    let is_free = settings.plan == Plan::Free && fits_free;
    Cost {
        usd_per_month: if is_free { 0.0 } else { on_paid },
        usd_per_month_on_paid_plan: on_paid,
        fits_free_plan: fits_free,
    }
}

pub async fn stats(call: Call<'_>) -> Answer<Typed<StatsAnswer>> {
    let Services { backends, ledger, reporter, gate, .. } = call.services;
    call.by.check_unlimited("the stats are of all shops together")?;
    let query = call.query()?;
    let accept = call.request.headers.get("accept").unwrap_or_default();
    let is_scraper = accept.contains("openmetrics-text") || accept.starts_with("text/plain");
    let as_text = query
        .optional("format", |word| one_of(word, &[("json", false), ("prometheus", true)]))?
        .unwrap_or(is_scraper);

    let (settings, now) = (&backends.settings, backends.now());
    let today = day_of(now);
    let first_day = if as_text { today } else { today.saturating_sub(DAYS - 1) };
    // The answer to a report is what tells this isolate how the quotas stand.
    drop(reporter.send_counters().await);
    let (totals, gate) = futures_util::future::join(ledger.stats(first_day), gate.status(None)).await;
    let is_partial = totals.as_ref().is_ok_and(|totals| !totals.is_complete);
    let missing = [("d1", totals.is_err()), ("meter", is_partial), ("gate", gate.is_err())];
    let unavailable: Vec<&str> =
        missing.iter().filter(|(_, is_missing)| *is_missing).map(|(part, _)| *part).collect();
    let totals = totals.unwrap_or_default();
    let rechecks = rechecks::by_collection(&totals, settings, now);
    let DailyStats { counts, waiting_since, cookies, missed, .. } = totals;
    let gate = gate.ok();
    if as_text {
        let text = prometheus::render(&counts, gate.as_ref(), settings);
        return Ok(Typed::raw(Response::of(200, "text/plain; version=0.0.4; charset=utf-8", text)));
    }

    let pressure = backends.allowances.pressure(now);
    let quotas = limits(settings.plan, settings).into_iter();
    let quotas = quotas.map(|(counter, limit)| {
        let held_for_undo = (counter == Counter::D1_ROWS_WRITTEN && settings.plan == Plan::Free)
            .then_some(pressure.held_for_undo);
        (counter.1, QuotaUse { used: total(&counts, today, counter), limit, held_for_undo })
    });
    let database = backends
        .allowances
        .database_bytes()
        .map(|bytes| DatabaseSize { bytes, limit: largest_database(settings.plan) });
    let gate = gate.as_ref();
    let owners = gate.iter().flat_map(|gate| gate.written_by_owner.clone());
    let hottest = gate.iter().flat_map(|gate| &gate.hottest).take(HOTTEST_SHOWN);
    let cookies = cookies.most_first().into_iter().take(COOKIES_SHOWN);
    let missed = missed.most_first().into_iter().take(MISSED_SHOWN);
    let reserve = gate.and_then(|gate| gate.reserve);
    let days =
        (first_day..=today).map(|day| DayCounts { day: Day(day), tiers: group(&counts, day..=day, "tier") });
    let stats = Stats {
        plan: if settings.plan == Plan::Free { "free" } else { "paid" },
        kv_writes: KvWrites {
            used: gate.map(|gate| gate.pages_written + gate.records_written),
            budget: settings.kv_daily_writes,
            pages: gate.map(|gate| gate.pages_written),
            records: gate.map(|gate| gate.records_written),
            by_owner: owners.map(|(owner, writes)| OwnerWrites { owner, writes }).collect(),
            threshold: gate.and_then(|gate| threshold(gate, settings)),
        },
        quotas: quotas.collect(),
        database,
        reserve: Reserve {
            pages: reserve.map(|size| size.pages),
            bytes: reserve.map(|size| size.bytes),
            limit: settings.reserve_bytes,
        },
        rechecks,
        shedding: Shedding {
            d1: backends.allowances.is_short(now)
                || pressure.is_nearly_spent(Resource::D1RowsRead, settings.plan),
            fills: matches!(
                backends.allowances.decide(&Use::Fill.rows(ROWS_OF_A_LARGE_FILL), now),
                Next::Refuse(_)
            ),
            objects: !backends.has_room(Use::VisitCount),
            reserve: settings.reserve_bytes > 0
                && settings.pages.is_proxying()
                && !backends.has_room(Use::ReserveWrite),
            postgres: !backends.has_room(Use::Refresh),
        },
        pages_paused: call.services.pages.is_paused(),
        usage_waiting_since: waiting_since.map(Time),
        today: period(&counts, today, today),
        last_30_days: period(&counts, first_day, today),
        reason_meanings: Reason::ALL.iter().map(|reason| (reason.name(), reason.meaning())).collect(),
        days: days.collect(),
        hottest_pages: hottest.map(|hot| PageVisits { url: hot.label.clone(), visits: hot.visits }).collect(),
        most_missed_pages: missed
            .map(|page| PageMisses { url: page.url, misses: page.count, reason: page.reason })
            .collect(),
        bypass_cookies: cookies
            .map(|(name, requests)| CookieCount { name: name.to_owned(), requests })
            .collect(),
        estimated_cost: monthly_cost(&counts, &pressure, &reporter.findings(), settings, now),
        unavailable,
    };
    Ok(Typed::json(200, &StatsAnswer { success: True, timestamp: Time(now), stats }))
}
