//! The route that says why something is or is not cached. It counts no visit and stores nothing.

use schemars::JsonSchema;
use serde::Serialize;

use super::counts::threshold;
use super::explain_layers::LayersExplained;
use crate::access::Scope;
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::naming;
use crate::api::shared::services::Services;
use crate::api::shared::shapes::Time;
use crate::cache::{Reason, Tier};
use crate::failure::Invalid;
use crate::layers::Violation;
use crate::names::{Shop, Tag};
use crate::pages::{Address, PageReport};
use crate::purge::{Fitness, Judged, Mode};
use crate::records::layers::Own;
use crate::records::{Content, RecordReport, Wanted};
use crate::settings::Settings;
use crate::time::{Millis, NEVER, SECOND};

/// Why a page or record is or is not cached.
#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    key: Option<String>,
    /// Whether a copy could be served now.
    cached: bool,
    /// As `Cache-Status` names it.
    reason: &'static str,
    explanation: String,
    copies: Vec<CachedCopy>,
    tags: Vec<Tag>,
    /// For a page: its visits. Null if the Gate is not answering.
    #[serde(skip_serializing_if = "Option::is_none")]
    visits: Option<Option<u32>>,
    /// For a page: the visits that KV needs just now. Null if it takes no pages.
    #[serde(skip_serializing_if = "Option::is_none")]
    threshold: Option<Option<u32>>,
    /// For a page: the origin's status, if it was asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    origin_status: Option<Option<u16>>,
    /// For a record: the rules in its `ipBlocking` that could not be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Vec<String>")]
    skipped_ip_rules: Option<Vec<String>>,
    /// For a config: what looks like a mistake in its `ipBlocking`, such as an unknown key. Absent if nothing does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Vec<String>")]
    ip_rule_doubts: Option<Vec<String>>,
    /// For a record that has or names any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "LayersExplained")]
    layers: Option<LayersExplained>,
    /// For a record: where the value that is served breaks the schema. Absent if it does not.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    violations: Vec<Violation>,
    /// The same of the value that its source gave just now, which is therefore not served.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<Violation>,
}

/// What one tier holds.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct CachedCopy {
    #[schemars(with = "Tier")]
    tier: &'static str,
    /// In seconds.
    age: u64,
    fresh_until: Option<Time>,
    stale: bool,
    /// The purge that covers it.
    purged: Option<Mode>,
}

impl Explanation {
    /// The part that pages and records share. `note` follows the reason's own sentence.
    fn of(reason: Reason, note: &str, copies: &[Judged], now: Millis) -> Self {
        let describe = |copy: &Judged| {
            let deadlines = &copy.entry.head.deadlines;
            CachedCopy {
                tier: copy.tier.name(),
                age: now.saturating_sub(deadlines.born_at) / SECOND,
                fresh_until: Some(deadlines.fresh_until).filter(|until| (1..NEVER).contains(until)).map(Time),
                stale: copy.fitness != Fitness::Fresh,
                purged: copy.verdict.covered.map(|covered| covered.mode),
            }
        };
        Self {
            cached: reason != Reason::Paused && copies.iter().any(Judged::is_servable),
            reason: reason.name(),
            explanation: format!("{}{note}", reason.meaning()),
            copies: copies.iter().map(describe).collect(),
            ..Self::default()
        }
    }
}

pub async fn explain(call: Call<'_>) -> Answer<Explanation> {
    let Services { backends, pages, waterfall, reach, .. } = call.services;
    let (settings, request, by, query) = (call.settings(), &call.request, &call.by, call.query()?);
    let own_origin = request.url.origin().ascii_serialization();
    let url = query.optional("url", |url| Address::parse_url(url, &own_origin))?;
    let config =
        query.optional("shop", Shop::parse)?.map(|shop| naming::config(settings, shop)).transpose()?;
    match (url, config, query.optional("record", |path| naming::by_path(settings, path))?) {
        (Some(url), None, None) if settings.dashboard_host.as_ref().map(Shop::as_str) == url.host_str() => {
            Err(Invalid::new("url: no pages are served on DASHBOARD_HOST; give the page's full URL").into())
        }
        (Some(url), None, None) => {
            let host = url.host_str().unwrap_or_default().trim_end_matches('.');
            by.check_reach(Some(&Shop::stored(host)), host)?;
            Ok(of_page(pages.explain(url, request.client_address()).await?, settings, backends.now()))
        }
        (None, Some(wanted), None) | (None, None, Some(wanted)) => {
            reach.check_owned(std::slice::from_ref(&wanted), by).await?;
            Ok(of_record(&call, &wanted, waterfall.explain(&wanted).await))
        }
        _ => Err(Invalid::new("give exactly one of url, shop and record").into()),
    }
}

fn of_page(report: PageReport, settings: &Settings, now: Millis) -> Explanation {
    let gate = report.gate.as_ref();
    let needed = gate.and_then(|gate| threshold(gate, settings));
    let is_in = |tier| report.copies.iter().any(|copy| copy.tier == tier && copy.fitness == Fitness::Fresh);
    let is_in_kv = is_in(Tier::Kv);
    let note = match (report.suits_kv, gate, needed) {
            _ if is_in_kv => " It is in KV, for every location.".to_owned(),
            (None, ..) => String::new(),
            (Some(false), ..) => " KV takes only a 200 that is fresh for KV_MIN_TTL or longer.".to_owned(),
            (_, None, _) => " The Gate is not answering, so nothing is written to KV.".to_owned(),
            (_, _, None) => " KV takes no pages just now: the budget is spent, held for later today, or outside KV_WRITE_HOURS.".to_owned(),
            (_, Some(gate), Some(needed)) => format!(" It has had {} visits, and KV takes pages from {needed} recent visits.", gate.page.visits),
        };
    let note = match is_in(Tier::Reserve) && !is_in_kv {
        true => format!(" It is in the reserve, for every location.{note}"),
        false => note,
    };
    let note = report.error_page.map_or(note, |page| format!(" Just now, {page}."));
    Explanation {
        visits: Some(gate.map(|gate| gate.page.visits)),
        threshold: Some(needed),
        origin_status: Some(report.origin_status),
        key: report.key,
        tags: report.tags,
        ..Explanation::of(report.reason, &note, &report.copies, now)
    }
}

fn of_record(
    call: &Call,
    wanted: &Wanted,
    RecordReport { copies, best, reason, failure, refused }: RecordReport,
) -> Explanation {
    let (collection, now) = (&wanted.collection, call.backends().now());
    let is_fresh = best.as_ref().is_some_and(|copy| copy.fitness == Fitness::Fresh);
    let note = match failure {
        Some(failure) => format!(" Just now, {failure}."),
        None if !is_fresh && !wanted.has_source() => {
            " The collection has no origin; PUT the record.".to_owned()
        }
        None => String::new(),
    };
    let entry = best.map(|copy| copy.entry);
    let layers = call.backends().layers.get().unwrap_or_default();
    let own = entry.as_ref().map(|entry| Own::of_copy(collection, entry));
    let rules = entry.as_ref().zip(own).filter(|_| collection.is_config()).and_then(|(entry, own)| {
        call.services.merger.merge(&layers, collection, own, Content::of_copy(entry), now).ip_rules(|_| {})
    });
    let shows_private = call.by.check_scope(Some(Scope::Read)).is_ok();
    Explanation {
        layers: own.and_then(|own| LayersExplained::of(&layers, collection, own, shows_private, now)),
        violations: own.map(|own| own.violations(&layers, now)).unwrap_or_default(),
        refused,
        ip_rule_doubts: rules.as_ref().map(|rules| rules.doubts.clone()).filter(|doubts| !doubts.is_empty()),
        skipped_ip_rules: Some(rules.map(|rules| rules.skipped.clone()).unwrap_or_default()),
        key: Some(wanted.key.clone()),
        tags: entry
            .iter()
            .flat_map(|entry| &entry.head.tags)
            .filter(|tag| tag.layer_name().is_none())
            .cloned()
            .collect(),
        ..Explanation::of(reason, &note, &copies, now)
    }
}
