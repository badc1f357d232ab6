//! The back-off for pages: while the origin fails, held copies stand in at once, and one probe at a time asks again.

use std::rc::Rc;

use crate::cache::{BoundedMap, Seq};
use crate::failure::Fault;
use crate::gate::Page;
use crate::http::Response;
use crate::origins::{Failure, Failures, Retry, cached_at};
use crate::pages::origin::proxy::ProxyError;
use crate::pages::rules::freshness::is_failure;
use crate::pages::visit::request::Visit;
use crate::purge::{Judged, Purges};
use crate::stores::{Backends, Lease, Leases};
use crate::time::{MINUTE, Millis, SECOND, delta_seconds, parse_http_date};

/// The right to ask a failing origin. Others get their copies until it is dropped.
pub type Probe = Lease<()>;

/// What a visitor does whose page has a copy that can stand in.
pub enum WhileFailing {
    /// They wait for the origin.
    Ask(Option<Probe>),
    /// They get the copy. With a probe, the origin is asked behind the response.
    StandIn(Option<Probe>),
}

/// What this isolate has seen of the origin's failures, by page and by host.
pub struct Outages {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    /// By a page's key, or by a host.
    failures: Failures,
    /// By host, the last page that needed its copy. One broken page is no outage, but two in a row are.
    last_stood_in: BoundedMap<String>,
    probes: Leases<()>,
}

impl Outages {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        let probes = Leases::new(backends.settings.origin_timeout + 2 * SECOND);
        Self { backends, purges, failures: Failures::default(), last_stood_in: BoundedMap::new(512), probes }
    }

    /// Whether the origin has failed on the page, or on its host as a whole, and has yet to show that it is back.
    pub fn is_failing(&self, visit: &Visit) -> bool {
        [&visit.page.key, &visit.page.host].iter().any(|key| self.failures.last(key).is_some())
            || self.is_probed(&visit.page.key)
    }

    /// A probe may have its headers, which end the back-off, and still wait for a body that never comes.
    fn is_probed(&self, key: &str) -> bool {
        self.probes.under_way(key, self.backends.now()).is_some()
    }

    pub fn while_failing(&self, visit: &Visit, copy: &Judged) -> WhileFailing {
        let (now, Page { key, host, .. }) = (self.backends.now(), &visit.page);
        let is_purged_after = |stamp| self.purges.is_known_purged(&copy.entry.head.tags, stamp);
        let is_failing =
            |key: &&String| self.failures.last(key).is_some_and(|last| !is_purged_after(last.stamp));
        let Some(widest) = [host, key].into_iter().find(is_failing) else {
            let awaits_probe = self.is_probed(key) && !copy.is_purged();
            return if awaits_probe { WhileFailing::StandIn(None) } else { WhileFailing::Ask(None) };
        };
        let retries = [host, key].map(|key| self.failures.retry(key, is_purged_after, now));
        if retries.contains(&Retry::Later) {
            return WhileFailing::StandIn(None);
        }
        match self.probes.try_lead(widest, now) {
            Some(probe) if !retries.contains(&Retry::Behind) => WhileFailing::Ask(Some(probe)),
            probe => WhileFailing::StandIn(probe),
        }
    }

    /// Takes note of how the origin answered a request that began when `stamp` was the newest purge.
    pub fn note(&self, visit: &Visit, stamp: Seq, answer: Result<&Response, &ProxyError>) {
        let (now, Page { key, host, .. }) = (self.backends.now(), &visit.page);
        let (was_timeout, retry_after) = match answer {
            Ok(response) if !is_failure(response.status) => {
                self.failures.note_success(key);
                // An asset that the zone's cache has kept is no sign of life.
                if !visit.looks_like_an_asset || cached_at(&response.headers, now).is_none() {
                    self.failures.note_success(host);
                    self.last_stood_in.remove(host);
                }
                return;
            }
            Ok(response) => (false, retry_after(response, now)),
            Err(error) => (matches!(error, ProxyError::Origin(Fault::Timeout)), None),
        };
        let failure = Failure { stamp, was_timeout, retry_after };
        self.back_off(key, failure);
        if self.failures.last(host).is_some() {
            self.back_off_host(host, failure);
        }
    }

    /// Takes note that an answer began well and never ended. It counts as a hang, so that no visitor is given the next try.
    pub fn note_broken_body(&self, visit: &Visit, stamp: Seq) {
        self.back_off(&visit.page.key, Failure { stamp, was_timeout: true, retry_after: None });
    }

    /// Takes note that a visitor waited for the origin, and then needed the page's copy.
    pub fn note_stand_in(&self, visit: &Visit) {
        let Page { key, host, .. } = &visit.page;
        let Some(failure) = self.failures.last(key) else { return };
        if self.last_stood_in.get(host).is_some_and(|last| last != *key) {
            self.back_off_host(host, failure);
        }
        self.last_stood_in.set(host, key.clone());
    }

    /// A `Retry-After` may be meant for one crawler, so it holds back only the page that it came with.
    fn back_off_host(&self, host: &str, failure: Failure) {
        self.back_off(host, Failure { retry_after: None, ..failure });
    }

    /// Requests that were under way together count as one, or the back-off would double with each.
    fn back_off(&self, key: &str, failure: Failure) {
        let now = self.backends.now();
        if self.failures.retry(key, |stamp| stamp < failure.stamp, now) != Retry::Later {
            self.failures.note_failure(key, failure, now);
        }
    }
}

/// The wait that an answer asks for, in seconds or as a date. A 429 may be meant for one crawler, so its wait is kept short.
fn retry_after(response: &Response, now: Millis) -> Option<Millis> {
    let given = response.headers.get("retry-after")?.trim();
    let wait = delta_seconds(given).or_else(|| Some(parse_http_date(given, now)?.saturating_sub(now)))?;
    Some(if response.status == 429 { wait.min(MINUTE) } else { wait })
}
