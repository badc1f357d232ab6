//! Fetching a page for the cache, once for many visitors. The visitor's copy streams while the
//! cache's is read behind it.

use std::rc::Rc;

use super::fetch::{Extras, Fetched, Question, fetch};
use super::keep::{Fill, Keeper, Keeping, Kept};
use super::outages::{Outages, WhileFailing};
use super::predictor::{LastAnswer, Predictor};
use crate::cache::{Entry, ExpiringMap, Head, Outcome, Reason, Status, Tier};
use crate::failure::Fault;
use crate::gate::{GateClient, Standing};
use crate::http::Response;
use crate::origins::Origins;
use crate::pages::origin::proxy;
use crate::pages::origin::proxy::ProxyError;
use crate::pages::rules::decide::{Following, Miss, Storing};
use crate::pages::rules::{decide, variants};
use crate::pages::store::lookup::Lookup;
use crate::pages::store::tiers::Tiers;
use crate::pages::store::withdrawals::Withdrawals;
use crate::pages::visit::answer;
use crate::pages::visit::answer::{Dating, Served};
use crate::pages::visit::request::Visit;
use crate::purge::Judged;
use crate::stores::{Backends, Lease, Leases, Started, Turn};
use crate::time::{MINUTE, Millis, SECOND};

/// From the start of the count, how long a visitor may be kept waiting for the Gate.
const GATE_PATIENCE: Millis = SECOND;
const REFRESH_PAUSE: Millis = 5 * SECOND;

/// Fetches the pages that the tiers lack.
pub struct Filler {
    backends: Rc<Backends>,
    origins: Rc<Origins>,
    tiers: Rc<Tiers>,
    gate: Rc<GateClient>,
    predictor: Rc<Predictor>,
    outages: Rc<Outages>,
    keeper: Keeper,
    fills: Leases<Fill>,
    /// The pages whose refresh has just failed.
    failed_refreshes: ExpiringMap,
}

/// Why a fill with no visitor waiting got no page to keep.
pub enum Unfilled {
    Unanswered(ProxyError),
    /// `status` is the origin's, if it was asked.
    Refused {
        reason: Reason,
        status: Option<u16>,
    },
}

/// How a miss asks the origin, as decided before it does.
struct Approach {
    /// Whether the Gate counts this miss.
    is_counted: bool,
    /// Whether the request takes cookies that the key leaves out.
    has_unkeyed_cookies: bool,
    last_answer: Option<LastAnswer>,
}

/// A miss on its way to the Gate.
struct Count {
    standing: Started<Standing>,
    started_at: Millis,
}

impl Filler {
    pub fn new(
        origins: Rc<Origins>,
        tiers: Rc<Tiers>,
        gate: Rc<GateClient>,
        predictor: Rc<Predictor>,
        outages: Rc<Outages>,
        withdrawals: Rc<Withdrawals>,
    ) -> Self {
        let backends = origins.backends.clone();
        Self {
            keeper: Keeper::new(
                backends.clone(),
                tiers.clone(),
                gate.clone(),
                predictor.clone(),
                withdrawals,
            ),
            fills: Leases::new(backends.settings.origin_timeout + 2 * SECOND),
            failed_refreshes: ExpiringMap::new(1024, REFRESH_PAUSE),
            backends,
            origins,
            tiers,
            gate,
            predictor,
            outages,
        }
    }

    fn expects_uncacheable(&self, visit: &Visit) -> bool {
        self.predictor.expects_uncacheable(visit, self.backends.now())
    }

    /// Asks the origin for the page, with the validators of `held` if no purge covers it.
    pub async fn fetch(
        &self,
        visit: &Visit,
        held: Option<&Judged>,
        extras: Extras<'_>,
    ) -> Result<Fetched, ProxyError> {
        let ask = async |held| {
            let (start, expects_uncacheable) =
                (self.tiers.start_of_fetch(visit), self.expects_uncacheable(visit));
            let fetched =
                fetch(&self.origins, Question { visit, held, extras, start, expects_uncacheable }).await;
            self.outages.note(visit, start.stamp, fetched.as_ref().map(|fetched| &fetched.response));
            fetched
        };
        let fetched = ask(held).await?;
        // An expired copy's validators went out before D1 had said whether they can be trusted.
        if let Some(copy) = held.filter(|copy| fetched.was_revalidated && !copy.verdict.is_verified)
            && self.tiers.judge(visit, copy.entry.clone(), copy.tier).await.is_purged()
        {
            return ask(None).await;
        }
        Ok(fetched)
    }

    /// Why an answer may not be stored, if another zone's cache has had it since `cached_at` and a purge came later.
    pub async fn reason_to_doubt(
        &self,
        visit: &Visit,
        head: &Head,
        cached_at: Option<Millis>,
    ) -> Option<Reason> {
        match self.tiers.retired_here(visit, &head.tags, cached_at?) {
            Some(_) => Some(Reason::OlderThanPurge),
            None => self.origins.doubt(&head.tags, cached_at).await,
        }
    }

    pub fn answer(&self, visit: &Visit, entry: &Entry) -> Response {
        let dating = self.tiers.dating(visit, &entry.head);
        answer::from_entry(visit, entry, dating, &self.backends.settings.pages, self.backends.now())
    }

    /// Serves a page that no tier has. Simultaneous visitors share one fetch.
    pub async fn miss(self: &Rc<Self>, visit: &Rc<Visit>, lookup: Lookup) -> Served {
        // A page that must be revalidated every time has nothing to share either.
        if self.expects_uncacheable(visit) || lookup.lifetime() == Some(0) {
            return self.fill(visit, lookup, None).await;
        }
        // The second fetch that a visitor waits for began after they came.
        for is_repeat in [false, true] {
            let flight = match self.fills.join(&lookup.lease_key(visit), self.backends.now()) {
                Turn::Lead(lease) => return self.fill(visit, lookup, Some(lease)).await,
                Turn::Follow(flight) => flight,
            };
            let Some(filled) = flight.wait(&self.backends, "collapsed").await.transpose()? else {
                // The origin has just failed the leader, so whoever has a copy does not ask it again.
                if self.outages.is_failing(visit)
                    && self.tiers.fallback(visit, lookup.clone()).await.is_some()
                {
                    return Err(ProxyError::Origin(Fault::Paused));
                }
                break;
            };
            let shared = self.tiers.judge(visit, filled.entry, Tier::Memory).await;
            // A 304 proves nothing here: the copy that it confirmed may have been purged before they came.
            let is_new_to_visitor = is_repeat
                && !filled.was_revalidated
                && self.backends.now() < shared.entry.head.deadlines.fresh_until;
            match decide::follow(&shared, variants::fits(&shared.entry, visit), is_new_to_visitor) {
                Following::Serve(outcome) => {
                    return Ok((self.answer(visit, &shared.entry), outcome));
                }
                Following::WaitAgain => {}
                Following::FetchAlone => break,
            }
        }
        self.fill(visit, lookup, None).await
    }

    fn count(&self, visit: &Rc<Visit>) -> Count {
        let (gate, visit) = (self.gate.clone(), visit.clone());
        let counting =
            async move { gate.counts.count_misses(&visit.page, 1, visit.request.client_network()).await };
        Count { standing: self.backends.start(counting), started_at: self.backends.now() }
    }

    /// The Gate's count if it comes in time, and otherwise this isolate's.
    async fn standing(&self, visit: &Visit, count: Option<Count>) -> Standing {
        if let Some(Count { standing, started_at }) = count {
            let patience = GATE_PATIENCE.saturating_sub(self.backends.now().saturating_sub(started_at));
            if let Ok(Some(standing)) = self.backends.within(patience, Box::pin(standing.finish())).await {
                return standing;
            }
            self.backends.note_wait("gate", started_at);
        }
        self.gate.counts.standing(&visit.page)
    }

    /// Fetches the page for a visitor who waits, in the phases that are numbered here.
    async fn fill(
        self: &Rc<Self>,
        visit: &Rc<Visit>,
        lookup: Lookup,
        mut lease: Option<Lease<Fill>>,
    ) -> Served {
        // 1. Ask the origin, while the Gate counts the miss.
        let approach = self.approach(visit, &lookup);
        let count = (approach.is_counted && !self.expects_uncacheable(visit)).then(|| self.count(visit));
        let Fetched { mut response, head, was_revalidated, is_stamp_old, cached_at } =
            self.ask(visit, &lookup, &approach, &mut lease).await?;

        // 2. Pass on an answer that may not be shared. An isolate that was idle hears only now of a pause.
        let head = if self.tiers.is_paused_by_now().await { Err(Reason::Paused) } else { head };
        let head = match self.keeper.accept(visit, &lookup, response.status, head).await {
            Ok(head) => head,
            Err(reason) => return Ok(self.pass_on(visit, response, reason)),
        };
        if !approach.has_unkeyed_cookies && !matches!(approach.last_answer, Some(LastAnswer::BadBody(_))) {
            self.predictor.note(visit, LastAnswer::shareable(response.status), self.backends.now());
        }

        // 3. Plan what to store, by how popular the page is and what the origin saw.
        let settings = &self.backends.settings;
        let standing =
            self.standing(visit, count.or_else(|| approach.is_counted.then(|| self.count(visit)))).await;
        let is_hot = lookup.best.is_some() || decide::is_hot(&visit.page, standing.visits, settings);
        let miss = Miss {
            is_hot,
            cause: decide::cause_of_miss(lookup.best.as_ref(), was_revalidated),
            has_unkeyed_headers: !visit.unkeyed_headers(head.varied(), &settings.pages).is_empty(),
            has_unkeyed_cookies: approach.has_unkeyed_cookies,
            last_answer: approach.last_answer,
            has_followers: lease.as_ref().is_some_and(|lease| lease.followers() > 0),
        };
        let (outcome, storing) = self.plan(visit, miss, &head, cached_at).await;

        // 4. Store it behind the response. If the origin goes silent, both copies of the body fail.
        let (declared_length, dating) = (response.headers.plain_length(), self.tiers.dating(visit, &head));
        proxy::settle_encoding(&mut response, "");
        response.body.fail_if_silent(settings.origin_timeout, declared_length).map_err(ProxyError::Origin)?;
        match storing {
            Storing::No => {}
            Storing::ThisAnswer => {
                let (body, seen) = (response.body.tee().map_err(ProxyError::Origin)?, lookup.seen.clone());
                let keeping = Keeping {
                    head,
                    body,
                    declared_length,
                    visits: standing.visits,
                    is_hot,
                    was_revalidated,
                    seen,
                    lease,
                };
                self.backends.spawn(self.clone().keep(visit.clone(), lookup, keeping, is_stamp_old));
            }
            Storing::AnotherFetch => {
                let (this, visit) = (self.clone(), visit.clone());
                self.backends.spawn(async move { _ = this.refill(&visit, lookup, lease).await });
            }
        }

        // 5. Answer the visitor.
        if approach.is_counted {
            response.headers.set("x-visit-count", standing.visits.to_string());
        }
        answer::set_browser_rules(&mut response, visit, &settings.pages, 0);
        Ok((answer::for_visitor(response, visit, dating, self.backends.now()), outcome))
    }

    fn approach(&self, visit: &Visit, lookup: &Lookup) -> Approach {
        let last_answer = self.predictor.last_answer(visit, self.backends.now());
        // A stored page that is too short-lived for KV is known to be popular, and need not be counted each time it expires.
        let shortest_counted = self.backends.settings.pages.kv_min_ttl.min(MINUTE);
        Approach {
            is_counted: lookup.lifetime().is_none_or(|life| life >= shortest_counted),
            has_unkeyed_cookies: visit.cookies.has_doubtful
                && decide::sends_doubtful_cookies(last_answer, lookup.best.is_some()),
            last_answer,
        }
    }

    /// Fetches the page. If that fails, the requests that wait on `lease` get the same error.
    async fn ask(
        &self,
        visit: &Visit,
        lookup: &Lookup,
        approach: &Approach,
        lease: &mut Option<Lease<Fill>>,
    ) -> Result<Fetched, ProxyError> {
        let fetched = match approach.has_unkeyed_cookies {
            // A 304 to a visitor's cookies would say nothing of the held page, so that is not revalidated.
            true => self.fetch(visit, None, Extras::HeadersAndCookies).await,
            false => self.fetch(visit, lookup.best.as_ref(), Extras::HeadersBut(&[])).await,
        };
        fetched
            .inspect_err(|error| lease.take().into_iter().for_each(|lease| lease.share(Err(error.clone()))))
    }

    fn pass_on(&self, visit: &Visit, mut response: Response, reason: Reason) -> (Response, Outcome) {
        proxy::settle_encoding(
            &mut response,
            visit.request.headers.get("accept-encoding").unwrap_or_default(),
        );
        let response = answer::for_visitor(response, visit, Dating::Trusted, self.backends.now());
        (response, Outcome::from_origin(Status::Bypass, reason))
    }

    /// `decide::plan`, unless the answer came from another zone's cache and may be older than a purge.
    async fn plan(
        &self,
        visit: &Visit,
        miss: Miss,
        head: &Head,
        cached_at: Option<Millis>,
    ) -> (Outcome, Storing) {
        let (outcome, storing) = decide::plan(miss);
        if storing == Storing::ThisAnswer
            && let Some(reason) = self.reason_to_doubt(visit, head, cached_at).await
        {
            return (Outcome::from_origin(Status::Bypass, reason), Storing::No);
        }
        (outcome, storing)
    }

    /// Stores the visitor's answer. With an old stamp, a purge from before the fetch covers it too, so it is fetched again.
    async fn keep(self: Rc<Self>, visit: Rc<Visit>, lookup: Lookup, keeping: Keeping, is_stamp_old: bool) {
        let is_hot = keeping.is_hot;
        if matches!(self.read_and_keep(&visit, keeping).await, Kept::Overtaken) && is_stamp_old && is_hot {
            let lookup = Lookup { best: None, ..lookup };
            if let Some(lease) = self.fills.try_lead(&lookup.lease_key(&visit), self.backends.now()) {
                drop(self.refill(&visit, lookup, Some(lease)).await);
            }
        }
    }

    async fn read_and_keep(&self, visit: &Visit, keeping: Keeping) -> Kept {
        let stamp = keeping.head.stamp;
        let kept = self.keeper.keep(visit, keeping).await;
        if matches!(kept, Kept::CutShort) {
            self.outages.note_broken_body(visit, stamp);
        }
        kept
    }

    /// Fetches a page again behind the response, unless that is under way, has just failed, or the origin is being left alone.
    pub fn refresh_behind(self: &Rc<Self>, visit: &Rc<Visit>, lookup: Lookup) {
        let now = self.backends.now();
        if self.failed_refreshes.has(&visit.page.key, now) {
            return;
        }
        let probe = match lookup.best.as_ref().map(|copy| self.outages.while_failing(visit, copy)) {
            Some(WhileFailing::StandIn(None)) => return,
            Some(WhileFailing::StandIn(probe) | WhileFailing::Ask(probe)) => probe,
            None => None,
        };
        let Some(lease) = self.fills.try_lead(&lookup.lease_key(visit), now) else { return };
        let (this, visit) = (self.clone(), visit.clone());
        self.backends.spawn(async move {
            let is_for_kv =
                lookup.lifetime().is_some_and(|life| life >= this.backends.settings.pages.kv_min_ttl);
            if is_for_kv {
                this.gate.counts.count_misses(&visit.page, 1, visit.request.client_network()).await;
            }
            if matches!(this.refill(&visit, lookup, Some(lease)).await, Err(_) | Ok(Kept::Refused(_))) {
                this.failed_refreshes.set(&visit.page.key, (), this.backends.now());
            }
            drop(probe);
        });
    }

    /// A fill with no visitor waiting, which can leave out every header that the key does not account for.
    pub async fn refill(
        &self,
        visit: &Rc<Visit>,
        lookup: Lookup,
        lease: Option<Lease<Fill>>,
    ) -> Result<Kept, Unfilled> {
        let pages = &self.backends.settings.pages;
        let mut left_out =
            visit.unkeyed_headers(lookup.best.as_ref().map_or(&[], |copy| copy.entry.head.varied()), pages);
        // Twice at most: the first answer may show that a header left out is one that it varies on.
        for _ in 0..2 {
            let fetched = self.fetch(visit, lookup.best.as_ref(), Extras::HeadersBut(&left_out)).await;
            let Fetched { response, head, was_revalidated, cached_at, .. } =
                fetched.map_err(Unfilled::Unanswered)?;
            let refused = |reason| Unfilled::Refused { reason, status: Some(response.status) };
            let head = self.keeper.accept(visit, &lookup, response.status, head).await.map_err(refused)?;
            if let Some(reason) = self.reason_to_doubt(visit, &head, cached_at).await {
                return Err(refused(reason));
            }
            let unkeyed = visit.unkeyed_headers(head.varied(), pages);
            if unkeyed == left_out {
                let (declared_length, mut body, seen) =
                    (response.headers.plain_length(), response.body, lookup.seen);
                body.fail_if_silent(self.backends.settings.origin_timeout, declared_length)
                    .map_err(|fault| Unfilled::Unanswered(ProxyError::Origin(fault)))?;
                let keeping = Keeping {
                    head,
                    body,
                    declared_length,
                    visits: 0,
                    is_hot: true,
                    was_revalidated,
                    seen,
                    lease,
                };
                return Ok(self.read_and_keep(visit, keeping).await);
            }
            left_out = unkeyed;
        }
        Err(Unfilled::Refused { reason: Reason::UnkeyedHeader, status: None })
    }
}
