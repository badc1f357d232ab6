//! Why something is or is not cached. Counts no visit and stores nothing.

use serde::Serialize;
use serde_json::{Value, json};

use super::counts::threshold;
use crate::access::Authority;
use crate::api::shared::error::Answer;
use crate::api::shared::input::Query;
use crate::api::shared::naming;
use crate::cache::{Reason, Tier};
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::names::{Shop, Tag};
use crate::pages::{Address, PageReport, Pages};
use crate::purge::{Fitness, Judged};
use crate::records::write::Reach;
use crate::records::{RecordReport, Wanted, Waterfall, ip_rules};
use crate::settings::Settings;
use crate::stores::Backends;
use crate::time::{Millis, NEVER, SECOND, iso_time};

struct Explanation {
    key: Option<String>,
    reason: Reason,
    /// Sentences that follow the reason's own.
    note: String,
    copies: Vec<Judged>,
    tags: Vec<Tag>,
    particulars: Particulars,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum Particulars {
    Page { visits: Option<u32>, threshold: Option<u32>, origin_status: Option<u16> },
    Record { skipped_ip_rules: Vec<String> },
}

pub async fn explain(
    backends: &Backends,
    pages: &Pages,
    waterfall: &Waterfall,
    reach: &Reach,
    request: &Request,
    by: &Authority,
) -> Answer {
    let settings = &backends.settings;
    let query = Query::of(request, &["url", "shop", "record"])?;
    let own_origin = request.url.origin().ascii_serialization();
    let url = query.optional("url", |url| Address::parse_url(url, &own_origin))?;
    let config =
        query.optional("shop", Shop::parse)?.map(|shop| naming::config(settings, shop)).transpose()?;
    let explanation = match (url, config, query.optional("record", |path| naming::by_path(settings, path))?) {
        (Some(url), None, None) if settings.dashboard_host.as_ref().map(Shop::as_str) == url.host_str() => {
            return Err(
                Invalid::new("url: no pages are served on DASHBOARD_HOST; give the page's full URL").into()
            );
        }
        (Some(url), None, None) => {
            let host = url.host_str().unwrap_or_default().trim_end_matches('.');
            by.check_reach(Some(&Shop::stored(host)), host)?;
            of_page(pages.explain(url, request.client_ip()).await?, settings)
        }
        (None, Some(wanted), None) | (None, None, Some(wanted)) => {
            reach.check_owned(std::slice::from_ref(&wanted), by).await?;
            of_record(&wanted, waterfall.explain(&wanted).await)
        }
        _ => return Err(Invalid::new("give exactly one of url, shop and record").into()),
    };
    Ok(respond(explanation, backends.now()))
}

fn of_page(report: PageReport, settings: &Settings) -> Explanation {
    let gate = report.gate.as_ref();
    let needed = gate.and_then(|gate| threshold(gate, settings));
    let is_in_kv = report.copies.iter().any(|copy| copy.tier == Tier::Kv && copy.fitness == Fitness::Fresh);
    let note = match (report.suits_kv, gate, needed) {
            _ if is_in_kv => " It is in KV, for every location.".to_owned(),
            (None, ..) => String::new(),
            (Some(false), ..) => " It stays in the free tiers: KV takes only a 200 that is fresh for KV_MIN_TTL or longer.".to_owned(),
            (_, None, _) => " The Gate is not answering, so nothing is written to KV.".to_owned(),
            (_, _, None) => " KV takes no pages just now: the budget is spent, held for later today, or outside KV_WRITE_HOURS.".to_owned(),
            (_, Some(gate), Some(needed)) => format!(" It has had {} visits, and KV takes pages from {needed} recent visits.", gate.page.visits),
        };
    let note = report.error_page.map_or(note, |page| format!(" Just now, {page}."));
    let visits = gate.map(|gate| gate.page.visits);
    let PageReport { key, reason, copies, tags, origin_status, .. } = report;
    Explanation {
        key,
        reason,
        note,
        copies,
        tags,
        particulars: Particulars::Page { visits, threshold: needed, origin_status },
    }
}

fn of_record(wanted: &Wanted, RecordReport { copies, best, reason, failure }: RecordReport) -> Explanation {
    let is_fresh = best.as_ref().is_some_and(|copy| copy.fitness == Fitness::Fresh);
    let note = match failure {
        Some(failure) => format!(" Just now, {failure}."),
        None if !is_fresh && !wanted.has_source() => {
            " The collection has no origin; PUT the record.".to_owned()
        }
        None => String::new(),
    };
    let entry = best.map(|copy| copy.entry);
    let rules =
        entry.as_ref().filter(|_| wanted.collection.is_config()).and_then(|entry| ip_rules(entry, |_| {}));
    let skipped_ip_rules = rules.map(|rules| rules.skipped.clone()).unwrap_or_default();
    let tags = entry.map(|entry| entry.head.tags.clone()).unwrap_or_default();
    Explanation {
        key: Some(wanted.key.clone()),
        reason,
        note,
        copies,
        tags,
        particulars: Particulars::Record { skipped_ip_rules },
    }
}

fn respond(
    Explanation { key, reason, note, copies, tags, particulars }: Explanation,
    now: Millis,
) -> Response {
    #[derive(Serialize)]
    struct Document {
        key: Option<String>,
        cached: bool,
        reason: &'static str,
        explanation: String,
        copies: Vec<Value>,
        tags: Vec<Tag>,
        #[serde(flatten)]
        particulars: Particulars,
    }
    let describe = |copy: &Judged| {
        let deadlines = &copy.entry.head.deadlines;
        json!({
            "tier": copy.tier.name(),
            "age": now.saturating_sub(deadlines.born_at) / SECOND,
            "freshUntil": Some(deadlines.fresh_until).filter(|until| (1..NEVER).contains(until)).map(iso_time),
            "stale": copy.fitness != Fitness::Fresh,
            "purged": copy.verdict.covered.map(|covered| covered.mode.name()),
        })
    };
    let document = Document {
        key,
        cached: copies.iter().any(Judged::is_servable),
        reason: reason.name(),
        explanation: format!("{}{note}", reason.meaning()),
        copies: copies.iter().map(describe).collect(),
        tags,
        particulars,
    };
    Response::json(200, &document)
}
