//! Why a URL is or is not cached. Counts no visit and stores nothing.

use std::rc::Rc;

use url::Url;

use super::fill::fetch::{Extras, Fetched};
use super::fill::filler::Filler;
use super::origin::proxy::{ProxyError, Route};
use super::rules::freshness::is_failure;
use super::rules::{content, decide};
use super::store::tiers::{Tiers, suits_shared_tiers};
use super::visit::request::{Asker, Visit};
use crate::cache::{Head, Reason};
use crate::gate::{GateClient, GateStatus};
use crate::http::{ClientAddress, Headers, ReadFailure, Request};
use crate::names::Tag;
use crate::origins::{ErrorPage, Origins};
use crate::purge::{Fitness, Judged, Purges};
use crate::stores::{Backends, Stored};

/// What the explain route says about a URL.
pub struct PageReport {
    pub key: Option<String>,
    pub reason: Reason,
    pub copies: Vec<Judged>,
    pub tags: Vec<Tag>,
    pub origin_status: Option<u16>,
    /// Set if Cloudflare answered in the origin's place.
    pub error_page: Option<ErrorPage>,
    /// `None` if the Gate did not answer.
    pub gate: Option<GateStatus>,
    /// Whether it lives long enough for KV, where that is known.
    pub suits_kv: Option<bool>,
}

/// Reports on the URL as an anonymous browser at the address `asker` would get it.
pub async fn explain(
    origins: &Origins,
    purges: &Rc<Purges>,
    tiers: &Tiers,
    filler: &Filler,
    gate: &GateClient,
    url: Url,
    asker: Option<ClientAddress>,
) -> Result<PageReport, ProxyError> {
    let settings = &origins.backends.settings;
    let mut headers = Headers::default();
    headers.set("accept", "text/html,*/*;q=0.8");
    if let Some(asker) = asker {
        asker.write(&mut headers);
    }
    let request = Request::new("GET", url, headers);
    let route = Route::of(&request, &settings.pages)?;
    let mut report = PageReport {
        key: None,
        reason: Reason::Cold,
        copies: Vec::new(),
        tags: Vec::new(),
        origin_status: None,
        error_page: None,
        gate: None,
        suits_kv: None,
    };
    let visit = match Visit::of(request, route, settings) {
        Ok(visit) => Visit { asker: Asker::Inspector, ..visit },
        Err(refused) => return Ok(PageReport { reason: refused.2, ..report }),
    };
    report.key = Some(visit.page.key.clone());
    report.tags = visit.address.tags();
    report.gate = gate.status(Some(&visit.page)).await.ok();
    for tier in tiers.all() {
        if let Stored::Entry(entry) = tiers.find(tier, &visit).await.own {
            report.copies.push(tiers.judge(&visit, entry, tier).await);
        }
    }

    if tiers.is_paused_by_now().await {
        // They are shown as they will be after the pause, which hides them all.
        for copy in &mut report.copies {
            *copy = purges.judge(copy.entry.clone(), copy.tier).await;
        }
        return Ok(PageReport { reason: Reason::Paused, ..report });
    }

    let best = report.copies.iter().cloned().reduce(|best, copy| copy.or_better(Some(best)));
    let head = match best.as_ref().filter(|copy| copy.fitness == Fitness::Fresh) {
        Some(copy) => Ok(copy.entry.head.clone()),
        None => match filler.fetch(&visit, None, Extras::HeadersBut(&[])).await {
            Ok(mut fetched) => {
                report.origin_status = Some(fetched.response.status);
                report.error_page = ErrorPage::of(&origins.backends, &mut fetched.response).await;
                storable_head(&origins.backends, filler, &visit, fetched).await
            }
            Err(ProxyError::Cloudflare(page)) => {
                report.error_page = Some(page);
                Err(Reason::OriginError)
            }
            Err(_) => Err(Reason::OriginError),
        },
    };
    let next_visit = report.gate.as_ref().map_or(0, |gate| gate.page.visits).saturating_add(1);
    report.reason = match (&head, &best) {
        (Err(reason), _) => *reason,
        (Ok(_), Some(copy)) => copy.reason(),
        (Ok(_), None) if decide::is_hot(&visit.page, next_visit, settings) => Reason::Cold,
        (Ok(_), None) => Reason::NotHot,
    };
    if let Ok(head) = head {
        report.suits_kv =
            Some(suits_shared_tiers(&visit, &head) && head.deadlines.lifetime() >= settings.pages.kv_min_ttl);
        report.tags = head.tags;
    }
    Ok(report)
}

/// The head that would be stored. It reads the body too, since some reasons against storing show only there.
async fn storable_head(
    backends: &Backends,
    filler: &Filler,
    visit: &Visit,
    Fetched { response, head, cached_at, .. }: Fetched,
) -> Result<Head, Reason> {
    let head =
        head.map_err(|reason| if is_failure(response.status) { Reason::OriginError } else { reason })?;
    if let Some(reason) = filler.reason_to_doubt(visit, &head, cached_at).await {
        return Err(reason);
    }
    let reading = Box::pin(response.body.read(None, backends.settings.pages.max_bytes));
    match backends.within(backends.settings.origin_timeout, reading).await {
        Ok(Ok(body)) => content::check(&head, &body, &visit.visitors_addresses()).map(|()| head),
        Ok(Err(ReadFailure::TooLong)) => Err(Reason::TooLarge),
        _ => Err(Reason::OriginError),
    }
}
