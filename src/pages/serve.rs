//! A request's way through the page cache: a hit, a miss, or straight to the origin.

use std::rc::Rc;

use url::Url;

use super::deploys::{AssetRequest, Deploys};
use super::explain::{PageReport, explain};
use super::fill::filler::Filler;
use super::fill::outages::{Outages, WhileFailing};
use super::fill::predictor::{LastAnswer, Predictor};
use super::origin::proxy;
use super::origin::proxy::{Patience, ProxyError, Route};
use super::rules::decide;
use super::rules::directives::Directives;
use super::rules::freshness::is_failure;
use super::store::kv::KvTier;
use super::store::lookup::Lookup;
use super::store::places::Places;
use super::store::reserve::ReserveTier;
use super::store::retired::Cause;
use super::store::shared_tier::SharedTier;
use super::store::site_purges::SitePurges;
use super::store::tiers::Tiers;
use super::store::withdrawals::Withdrawals;
use super::visit::address::Address;
use super::visit::answer::Served;
use super::visit::redirect_targets::RedirectTargets;
use super::visit::request::Visit;
use super::visit::{answer, cookies, redirects};
use super::warm::Warmer;
use crate::cache::{Check, Memory, Outcome, Reason, Status, Tier};
use crate::gate::GateClient;
use crate::http::{Body, ClientAddress, Request, Response};
use crate::names::tag_headers;
use crate::origins::{Origins, Timing};
use crate::ports::Upstream;
use crate::purge::{Fitness, Judged, Purges};
use crate::stores::{Backends, Leases};
use crate::time::SECOND;

/// The page cache of one isolate.
pub struct Pages {
    backends: Rc<Backends>,
    origins: Rc<Origins>,
    purges: Rc<Purges>,
    site_purges: Rc<SitePurges>,
    gate: Rc<GateClient>,
    tiers: Rc<Tiers>,
    predictor: Rc<Predictor>,
    filler: Rc<Filler>,
    outages: Rc<Outages>,
    withdrawals: Rc<Withdrawals>,
    deploys: Rc<Deploys>,
    reserve: Option<Rc<ReserveTier>>,
    checks: Leases<()>,
    redirect_targets: RedirectTargets,
}

impl Pages {
    pub fn new(
        origins: Rc<Origins>,
        purges: Rc<Purges>,
        memory: Rc<Memory>,
        gate: Rc<GateClient>,
        site_purges: Rc<SitePurges>,
    ) -> Self {
        let backends = origins.backends.clone();
        let places = Rc::new(Places::new(backends.clone()));
        let reserve = (backends.settings.reserve_bytes > 0).then(|| {
            Rc::new(ReserveTier::new(backends.clone(), purges.clone(), gate.clone(), places.clone()))
        });
        let mut shared: Vec<Rc<dyn SharedTier>> =
            vec![Rc::new(KvTier { backends: backends.clone(), gate: gate.clone(), places: places.clone() })];
        shared.extend(reserve.clone().map(|reserve| reserve as _));
        let tiers = Rc::new(Tiers::new(
            backends.clone(),
            purges.clone(),
            memory,
            shared,
            site_purges.pending.clone(),
            places,
        ));
        let predictor = Rc::new(Predictor::new());
        let outages = Rc::new(Outages::new(backends.clone(), purges.clone()));
        let withdrawals = Rc::new(Withdrawals::new(backends.clone(), purges.clone(), tiers.clone()));
        let filler = Rc::new(Filler::new(
            origins.clone(),
            tiers.clone(),
            gate.clone(),
            predictor.clone(),
            outages.clone(),
            withdrawals.clone(),
        ));
        Self {
            deploys: Rc::new(Deploys::new(backends.clone(), tiers.clone(), filler.clone())),
            backends,
            origins,
            purges,
            outages,
            withdrawals,
            reserve,
            site_purges,
            gate,
            tiers,
            predictor,
            filler,
            checks: Leases::new(5 * SECOND),
            redirect_targets: RedirectTargets::new(),
        }
    }

    /// Answers any request that is for the site and not for Weir's API.
    pub async fn serve(&self, mut request: Request) -> Served {
        self.site_purges.resume();
        proxy::receive(&mut request);
        let route = Route::of(&request, &self.backends.settings.pages)?;
        let asset = AssetRequest::of(&request, &route);
        let served = self.answer(request, route).await;
        if let (Some(asset), Ok((response, _))) = (asset, &served) {
            self.deploys.note_answer(asset, response);
        }
        served
    }

    /// Whether page caching was paused when D1 last answered.
    pub fn is_paused(&self) -> bool {
        self.purges.are_pages_paused()
    }

    /// `None` if there is no reserve to keep warmed pages in.
    pub fn warmer(&self) -> Option<Warmer> {
        let (backends, tiers, filler) = (self.backends.clone(), self.tiers.clone(), self.filler.clone());
        Some(Warmer { backends, tiers, filler, reserve: self.reserve.clone()? })
    }

    async fn answer(&self, request: Request, route: Route) -> Served {
        let visit = match Visit::of(request, route, &self.backends.settings) {
            Ok(visit) => Rc::new(visit),
            Err(refused) => {
                let (request, route, reason) = *refused;
                return Box::pin(self.bypass(request, route, reason)).await;
            }
        };
        let (response, outcome) = match self.tiers.find_in_memory(&visit).await {
            Some((copy, check)) if decide::serves_from_memory(&copy, check) => match check {
                Check::NotYet => self.hit(&visit, Lookup::of(copy.clone()), &copy),
                Check::Due => self.hit_and_check(&visit, &copy),
            },
            _ => {
                let served = Box::pin(self.serve_past_memory(visit.clone())).await;
                self.note_if_missed(&visit, &served);
                served?
            }
        };
        if !redirects::is_redirect(response.status) {
            return Ok((response, outcome));
        }
        let now = self.backends.now();
        let may_circle = outcome.status != Status::Bypass
            && response.headers.has("location")
            && self.redirect_targets.is_announced(&visit.address, now);
        let (response, outcome) =
            if may_circle { Box::pin(self.pass_with_params(&visit)).await? } else { (response, outcome) };
        if let Some(target) = redirects::marketing_target(&response, &visit, &self.backends.settings) {
            self.redirect_targets.announce(&target, now);
        }
        Ok((response, outcome))
    }

    /// Counts a page that went to the origin. The query of one that may not be shared can hold a secret, so it is left out.
    fn note_if_missed(&self, visit: &Visit, served: &Served) {
        let failed = Outcome::from_origin(Status::Bypass, Reason::OriginError);
        let Outcome { status, tier, reason } = match served {
            Ok((response, outcome)) if !is_failure(response.status) || outcome.tier != Tier::Origin => {
                *outcome
            }
            _ => failed,
        };
        if tier != Tier::Origin
            || matches!(reason, Reason::Collapsed | Reason::ContentType)
            || visit.wants_asset
        {
            return;
        }
        let mut missed = self.backends.counters.missed.borrow_mut();
        match visit.page.label.split_once('?').filter(|_| status == Status::Bypass) {
            Some((path, _)) => missed.add(&format!("{path}?…"), reason.name()),
            None => missed.add(&visit.page.label, reason.name()),
        }
    }

    pub async fn explain(&self, url: Url, asker: Option<ClientAddress>) -> Result<PageReport, ProxyError> {
        explain(&self.origins, &self.purges, &self.tiers, &self.filler, &self.gate, url, asker).await
    }

    async fn serve_past_memory(&self, visit: Rc<Visit>) -> Served {
        if self.is_paused() {
            self.purges.renew(&[]).await;
        }
        let lookup = if self.is_paused() { Lookup::default() } else { self.tiers.look_up(&visit).await };
        // Asked again, since the lookup may have brought the news.
        if self.is_paused() {
            return self.pass_unfilled(&visit, Reason::Paused).await;
        }
        if let Some(copy) = lookup.best.clone().filter(Judged::is_servable) {
            self.tiers.copy_to_faster_tiers(&visit, &copy, &lookup.seen);
            return Ok(self.hit(&visit, lookup, &copy));
        }
        let mut _probe = None;
        if self.outages.is_failing(&visit)
            && let Some(copy) = self.fallback_at_hand(&visit, &lookup).await
        {
            match self.outages.while_failing(&visit, &copy) {
                WhileFailing::Ask(probe) => _probe = probe,
                WhileFailing::StandIn(probe) => {
                    drop(probe);
                    self.filler.refresh_behind(&visit, Lookup { best: Some(copy.clone()), ..lookup });
                    return Ok(self.stand_in(&visit, &copy));
                }
            }
        }
        let served = match visit.reason_not_to_fill() {
            Some(reason) => self.pass_unfilled(&visit, reason).await,
            None => self.miss(&visit, &lookup).await,
        };
        if served.as_ref().is_ok_and(|(response, _)| !is_failure(response.status)) {
            return served;
        }
        let Some(copy) = self.tiers.fallback(&visit, lookup).await else { return served };
        self.outages.note_stand_in(&visit);
        Ok(self.stand_in(&visit, &copy))
    }

    /// A copy that can stand in. A far tier is read only if the near ones have none.
    async fn fallback_at_hand(&self, visit: &Visit, lookup: &Lookup) -> Option<Judged> {
        let near = lookup.best.clone().filter(|_| lookup.has(Fitness::Fallback));
        self.tiers.fallback(visit, near.map_or_else(|| lookup.unread(), Lookup::of)).await
    }

    /// Serves a copy in place of the failing origin, and keeps it near for the next visitor.
    fn stand_in(&self, visit: &Visit, copy: &Judged) -> (Response, Outcome) {
        if copy.tier != Tier::Memory {
            self.tiers.store_in_memory(visit, &copy.entry);
        }
        (self.filler.answer(visit, &copy.entry), Outcome::new(Status::Stale, copy.tier, Reason::OriginError))
    }

    /// Passes on a HEAD, a range request, or any during a pause. The answer still shows whether the origin is failing, or the page gone or private.
    async fn pass_unfilled(&self, visit: &Rc<Visit>, reason: Reason) -> Served {
        let stamp = self.tiers.start_of_fetch(visit).stamp;
        let served = self.pass(visit.as_sent(), &visit.route, reason).await;
        if visit.is_steered() {
            return served;
        }
        self.outages.note(visit, stamp, served.as_ref().map(|(response, _)| response));
        // The request took along what a fill leaves out, so `private` may be meant for this visitor alone.
        let is_anonymous = || {
            !visit.request.headers.has("cookie")
                && visit.address.marketing.is_empty()
                && visit.unkeyed_headers(&[], &self.backends.settings.pages).is_empty()
        };
        if let Ok((Response { status, headers, .. }, _)) = &served
            && decide::ends_page(*status, Directives::of(headers).private && is_anonymous())
        {
            self.withdrawals.withdraw_if_held(visit, *status);
        }
        served
    }

    /// Fills the page. A fill has no marketing parameters, so if the origin redirects to add one, the visitor's own URL is sent instead.
    async fn miss(&self, visit: &Rc<Visit>, lookup: &Lookup) -> Served {
        let has_params = !visit.address.marketing.is_empty();
        if !has_params || self.predictor.last_answer(visit, self.backends.now()) != Some(LastAnswer::Redirect)
        {
            let (response, outcome) = self.filler.miss(visit, lookup.clone()).await?;
            if !has_params || !redirects::leads_back(&response, visit, &self.backends.settings) {
                return Ok((response, outcome));
            }
        }
        self.pass_with_params(visit).await
    }

    async fn pass_with_params(&self, visit: &Visit) -> Served {
        let (mut response, outcome) = self.pass(visit.as_sent(), &visit.route, Reason::StatusCode).await?;
        // To put them back here would undo a redirect whose purpose is to drop them.
        if !redirects::leads_back(&response, visit, &self.backends.settings) {
            redirects::restore_params(&mut response, visit);
        }
        Ok((response, outcome))
    }

    fn hit(&self, visit: &Rc<Visit>, lookup: Lookup, copy: &Judged) -> (Response, Outcome) {
        if copy.fitness == Fitness::Stale {
            self.filler.refresh_behind(visit, lookup);
        } else {
            self.tiers.count_hit(visit, copy);
            self.backends.counters.add(Timing::SAVED, copy.entry.head.fetch_time);
        }
        (self.filler.answer(visit, &copy.entry), copy.outcome())
    }

    /// Serves a copy that is past `MEMORY_TTL`, and behind the response replaces it from the slower tiers or the origin.
    fn hit_and_check(&self, visit: &Rc<Visit>, copy: &Judged) -> (Response, Outcome) {
        let Some(lease) =
            self.checks.try_lead(&Lookup::of(copy.clone()).lease_key(visit), self.backends.now())
        else {
            return self.hit(visit, Lookup::default(), copy);
        };
        let (tiers, filler, own_visit) = (self.tiers.clone(), self.filler.clone(), visit.clone());
        let entry = copy.entry.clone();
        self.backends.spawn(async move {
            let lookup = tiers.look_up(&own_visit).await;
            match lookup.best.as_ref().filter(|found| found.fitness == Fitness::Fresh) {
                Some(found) => {
                    tiers.copy_to_faster_tiers(&own_visit, found, &lookup.seen);
                    tiers.count_hit(&own_visit, found);
                }
                None => {
                    tiers.set_aside(&entry);
                    filler.refresh_behind(&own_visit, lookup);
                }
            }
            drop(lease);
        });
        self.backends.counters.add(Timing::SAVED, copy.entry.head.fetch_time);
        (self.filler.answer(visit, &copy.entry), copy.outcome())
    }

    async fn pass(&self, request: Request, route: &Route, reason: Reason) -> Served {
        let accepted = request.headers.get("accept-encoding").map(str::to_owned);
        let may_change = may_change_anything(&request);
        let patience = patience(&request, reason);
        let mut response =
            proxy::fetch(&self.origins, route, route.forward(request), Upstream::MayCache, patience).await?;
        let invalidated = tag_headers::invalidated(&response.headers);
        if may_change && !invalidated.is_empty() {
            self.site_purges.purge(route, invalidated).await;
        }
        proxy::settle_encoding(&mut response, accepted.as_deref().unwrap_or_default());
        answer::hide_from_visitor(&mut response);
        Ok((response, Outcome::from_origin(Status::Bypass, reason)))
    }

    /// Passes on a request that may not share a page. If it changes something, its URL and those in its answer are retired (RFC 9111, 4.4).
    async fn bypass(&self, request: Request, route: Route, reason: Reason) -> Served {
        if reason == Reason::Cookie {
            self.backends
                .counters
                .add_cookies(cookies::causes(&request.headers, &self.backends.settings.pages));
        }
        let (may_change, url) = (may_change_anything(&request), request.url.clone());
        let (response, outcome) = self.pass(request, &route, reason).await?;
        if may_change && (200..400).contains(&response.status) {
            let named =
                ["location", "content-location"].map(|name| url.join(response.headers.get(name)?).ok());
            for url in named.iter().flatten().filter(|named| named.origin() == url.origin()).chain([&url]) {
                let address = Address::of(url, &self.backends.settings);
                // React Router sends a page's forms to the URL of its data.
                for address in address.page().iter().chain([&address]) {
                    self.tiers.retire(address, Cause::Changed);
                }
            }
        }
        Ok((response, outcome))
    }
}

/// An upload is waited for longer, and so is whatever may be a long poll: an excluded path, a stream, or a script's own request that bypasses.
fn patience(request: &Request, reason: Reason) -> Patience {
    let may_be_long_poll = match reason {
        Reason::Excluded | Reason::Stream => true,
        Reason::Cookie | Reason::Credentials | Reason::Method => {
            request.headers.get("sec-fetch-dest") == Some("empty")
        }
        _ => false,
    };
    if may_be_long_poll || !matches!(request.body, Body::Empty) { Patience::Long } else { Patience::Usual }
}

/// Whether its method is not known to be safe (RFC 9110, 9.2.1).
fn may_change_anything(request: &Request) -> bool {
    !["GET", "HEAD", "OPTIONS", "TRACE"].contains(&request.method.as_str())
}
