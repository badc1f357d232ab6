//! All isolates' counts for today and the last 30 days, from D1, the usage buffer and the Gate.

use serde_json::{Map, Value, json};

use super::counts::{Counts, limits, priced, threshold};
use super::prometheus;
use crate::access::Authority;
use crate::api::shared::error::Answer;
use crate::api::shared::input::Query;
use crate::cache::Reason;
use crate::gate::GateClient;
use crate::http::{Request, Response};
use crate::purge::Purges;
use crate::settings::{Plan, Settings};
use crate::stores::{Backends, Counter};
use crate::text::one_of;
use crate::time::{day_fraction, day_of, iso_date, iso_time};
use crate::usage::{Ledger, Reporter};

const DAYS: u64 = 30;
const PAID_PLAN_USD: f64 = 5.0;
const HOTTEST_SHOWN: usize = 20;
const COOKIES_SHOWN: usize = 10;

fn total(counts: &Counts, from_day: u64, counter: Counter) -> u64 {
    let name = counter.name();
    counts.iter().filter(|count| count.0 >= from_day && count.1 == name).map(|count| count.2).sum()
}

fn group(counts: &Counts, days: std::ops::RangeInclusive<u64>, group: &str) -> Map<String, Value> {
    let mut sums = Map::new();
    for (_, name, count) in counts.iter().filter(|count| days.contains(&count.0)) {
        if let Some((_, member)) = name.split_once('.').filter(|(prefix, _)| *prefix == group) {
            let sum = sums.get(member).and_then(Value::as_u64).unwrap_or(0) + count;
            sums.insert(member.to_owned(), sum.into());
        }
    }
    sums
}

fn period(counts: &Counts, from: u64, to: u64) -> Value {
    let [tiers, reasons, errors, quotas] =
        ["tier", "reason", "errors", "quota"].map(|name| group(counts, from..=to, name));
    json!({ "from": iso_date(from), "to": iso_date(to), "tiers": tiers, "reasons": reasons, "errors": errors, "used": quotas })
}

/// At the pace of the days that had traffic. CPU time, storage and the objects' duration are not known here.
fn monthly_cost(counts: &Counts, settings: &Settings, now: u64) -> Value {
    let first_day = counts.first().map_or(day_of(now), |count| count.0);
    let days = (day_of(now).saturating_sub(first_day) as f64 + day_fraction(now)).max(1.0);
    let daily = |counter| total(counts, 0, counter) as f64 / days;
    let fits_free = limits(&Plan::Free.quotas(), settings)
        .iter()
        .all(|(counter, quota)| daily(*counter) <= *quota as f64);
    let excess = |(counter, included, price): (Counter, u64, f64)| {
        (daily(counter) * 30.0 - included as f64 * 31.0).max(0.0) * price / 1e6
    };
    let on_paid = ((PAID_PLAN_USD + priced(&Plan::Paid.quotas()).map(excess).iter().sum::<f64>()) * 100.0)
        .round()
        / 100.0;
    let is_free = settings.plan == Plan::Free && fits_free;
    json!({ "usdPerMonth": if is_free { 0.0 } else { on_paid }, "usdPerMonthOnPaidPlan": on_paid, "fitsFreePlan": fits_free })
}

pub async fn stats(
    backends: &Backends,
    purges: &Purges,
    ledger: &Ledger,
    reporter: &Reporter,
    gate: &GateClient,
    request: &Request,
    by: &Authority,
) -> Answer {
    by.check_unlimited("the stats are of all shops together")?;
    let query = Query::of(request, &["format"])?;
    let accept = request.headers.get("accept").unwrap_or_default();
    let is_scraper = accept.contains("openmetrics-text") || accept.starts_with("text/plain");
    let as_text = query
        .optional("format", |word| one_of(word, &[("json", false), ("prometheus", true)]))?
        .unwrap_or(is_scraper);

    let (settings, now) = (&backends.settings, backends.now());
    let today = day_of(now);
    let first_day = if as_text { today } else { today.saturating_sub(DAYS - 1) };
    let (totals, gate) = futures_util::future::join(ledger.stats(first_day), gate.status(None)).await;
    let is_partial = totals.as_ref().is_ok_and(|(totals, _)| !totals.is_complete);
    let missing = [("d1", totals.is_err()), ("meter", is_partial), ("gate", gate.is_err())];
    let unavailable: Vec<&str> =
        missing.iter().filter(|(_, is_missing)| *is_missing).map(|(part, _)| *part).collect();
    let (counts, waiting_since, cookies) =
        totals.map(|(totals, cookies)| (totals.items, totals.waiting_since, cookies)).unwrap_or_default();
    let gate = gate.ok();
    if as_text {
        return Ok(Response::of(
            200,
            "text/plain; version=0.0.4; charset=utf-8",
            prometheus::render(&counts, gate.as_ref(), settings),
        ));
    }

    let mut quotas = Map::new();
    for (counter, limit) in limits(&settings.plan.quotas(), settings) {
        quotas
            .insert(counter.1.to_owned(), json!({ "used": total(&counts, today, counter), "limit": limit }));
    }
    let gate = gate.as_ref();
    let owners = gate
        .iter()
        .flat_map(|gate| &gate.written_by_owner)
        .map(|(owner, writes)| json!({ "owner": owner, "writes": writes }));
    let hottest = gate
        .iter()
        .flat_map(|gate| &gate.hottest)
        .take(HOTTEST_SHOWN)
        .map(|hot| json!({ "url": hot.label, "visits": hot.visits }));
    let cookies = cookies.most_first().into_iter().take(COOKIES_SHOWN);
    let cookies = cookies.map(|(name, requests)| json!({ "name": name, "requests": requests }));
    let stats = json!({
        "plan": if settings.plan == Plan::Free { "free" } else { "paid" },
        "kvWrites": {
            "used": gate.map(|gate| gate.pages_written + gate.records_written),
            "budget": settings.kv_daily_writes,
            "pages": gate.map(|gate| gate.pages_written),
            "records": gate.map(|gate| gate.records_written),
            "byOwner": owners.collect::<Vec<_>>(),
            "threshold": gate.and_then(|gate| threshold(gate, settings)),
        },
        "quotas": quotas,
        "shedding": { "d1": purges.d1_is_nearly_spent(), "objects": purges.objects_are_nearly_spent(), "postgres": reporter.postgres_is_nearly_spent() },
        "usageWaitingSince": waiting_since.map(iso_time),
        "today": period(&counts, today, today),
        "last30Days": period(&counts, first_day, today),
        "reasonMeanings": Map::from_iter(Reason::ALL.iter().map(|reason| (reason.name().to_owned(), reason.meaning().into()))),
        "days": (first_day..=today).map(|day| json!({ "day": iso_date(day), "tiers": group(&counts, day..=day, "tier") })).collect::<Vec<_>>(),
        "hottestPages": hottest.collect::<Vec<_>>(),
        "bypassCookies": cookies.collect::<Vec<_>>(),
        "estimatedCost": monthly_cost(&counts, settings, now),
        "unavailable": unavailable,
    });
    Ok(Response::json(200, &json!({ "success": true, "timestamp": iso_time(now), "stats": stats })))
}
