//! Today's stats in Prometheus's text format. The counters start again at 00:00 UTC, which
//! Prometheus takes as a reset. No label holds a visitor's text.

use super::counts::{Counts, limits, threshold};
use crate::gate::GateStatus;
use crate::origins::{BANDS, Timing};
use crate::settings::Settings;
use crate::stores::Counter;

fn metric(name: &str, kind: &str, help: &str, label: &str, samples: &[(&str, u64)]) -> String {
    let lines = samples.iter().map(|(value, count)| match label {
        "" => format!("weir_{name} {count}\n"),
        _ => format!("weir_{name}{{{label}=\"{value}\"}} {count}\n"),
    });
    [format!("# HELP weir_{name} {help}\n# TYPE weir_{name} {kind}\n")].into_iter().chain(lines).collect()
}

pub fn render(today: &Counts, gate: Option<&GateStatus>, settings: &Settings) -> String {
    let group = |prefix: &str| {
        Vec::from_iter(today.iter().filter_map(|(_, name, count)| Some((name.strip_prefix(prefix)?, *count))))
    };
    let limits = limits(settings.plan, settings);
    let limits = Vec::from_iter(limits.iter().map(|(counter, limit)| (counter.1, *limit)));
    let writes = gate
        .iter()
        .flat_map(|gate| [("pages", gate.pages_written.into()), ("records", gate.records_written.into())]);
    let threshold = gate.and_then(|gate| threshold(gate, settings)).map(|visits| ("", visits.into()));
    let count = |counter: Counter| {
        today.iter().filter(|(_, name, _)| *name == counter.name()).map(|stat| stat.2).sum()
    };
    let origins = [("pages", Timing::PAGES), ("records", Timing::RECORDS)];
    let answers =
        origins.map(|(kind, timing)| (kind, BANDS.iter().map(|band| count(Counter(timing.0, band.1))).sum()));
    let waited = origins.map(|(kind, timing)| (kind, count(timing.total())));
    let reserved = Vec::from_iter(gate.and_then(|gate| gate.reserve).map(|size| ("", size.bytes)));
    [
        metric(
            "answers_total",
            "counter",
            "Answers today, by the tier that gave them.",
            "tier",
            &group("tier."),
        ),
        metric(
            "answer_reasons_total",
            "counter",
            "Answers today, by Cache-Status detail.",
            "reason",
            &group("reason."),
        ),
        metric(
            "errors_total",
            "counter",
            "Failed calls today, by what was called.",
            "part",
            &group("errors."),
        ),
        metric("quota_used_total", "counter", "Use of each daily quota.", "quota", &group("quota.")),
        metric("quota_limit", "gauge", "Each daily quota of the plan.", "quota", &limits),
        metric(
            "kv_writes_total",
            "counter",
            "KV write permits given today.",
            "kind",
            &Vec::from_iter(writes),
        ),
        metric("kv_write_budget", "gauge", "KV_DAILY_WRITES.", "", &[("", settings.kv_daily_writes.into())]),
        metric(
            "kv_threshold_visits",
            "gauge",
            "Recent visits that a page needs for KV.",
            "",
            &Vec::from_iter(threshold),
        ),
        metric("reserve_bytes", "gauge", "What the reserve holds, compressed.", "", &reserved),
        metric(
            "origin_answers_total",
            "counter",
            "Origins' answers today that were timed.",
            "kind",
            &answers,
        ),
        metric("origin_milliseconds_total", "counter", "What those took to begin.", "kind", &waited),
        metric(
            "origin_saved_milliseconds_total",
            "counter",
            "The origin's time that hits on pages saved today.",
            "",
            &[("", count(Timing::SAVED))],
        ),
    ]
    .concat()
}
