//! Takes a fetched page into the cache, behind the visitor's response.

use std::rc::Rc;

use bytes::Bytes;
use xxhash_rust::xxh64::xxh64;

use super::predictor::{LastAnswer, Predictor};
use crate::cache::{Entry, Head, Reason, Tier};
use crate::gate::GateClient;
use crate::http::{Body, ReadFailure};
use crate::pages::origin::proxy::ProxyError;
use crate::pages::rules::decide::Finding;
use crate::pages::rules::freshness::is_failure;
use crate::pages::rules::{content, decide};
use crate::pages::store::lookup::Lookup;
use crate::pages::store::shared_tier::Seen;
use crate::pages::store::tiers::Tiers;
use crate::pages::store::withdrawals::Withdrawals;
use crate::pages::visit::redirects;
use crate::pages::visit::request::Visit;
use crate::purge::Fitness;
use crate::stores::{Backends, Lease};
use crate::time::{Millis, SECOND};

/// Reading a body must end inside the 30 s that `wait_until` gives.
const BODY_PATIENCE: Millis = 20 * SECOND;

/// What the request that fetches a page shares with those that wait for it.
pub type Fill = Result<Filled, ProxyError>;

/// A page that has been read whole.
#[derive(Clone)]
pub struct Filled {
    pub entry: Rc<Entry>,
    /// Whether its body is an earlier copy's, which a 304 confirmed.
    pub was_revalidated: bool,
}

/// What is left to do once the visitor has their answer.
pub struct Keeping {
    pub head: Head,
    pub body: Body,
    pub declared_length: Option<u64>,
    /// How many the page has had, as of this one.
    pub visits: u32,
    pub is_hot: bool,
    pub was_revalidated: bool,
    pub seen: Seen,
    pub lease: Option<Lease<Fill>>,
}

/// What became of a page that was to be stored.
pub enum Kept {
    /// It is in the tiers that it has earned.
    Done(Rc<Entry>),
    /// It is too long or too slow, or there was no memory to spare for it.
    Skipped(Reason),
    /// The origin went silent or broke off before the body's end.
    CutShort,
    /// Its body is not for sharing.
    Refused(Reason),
    /// A purge covers it.
    Overtaken,
}

/// Decides whether a fetched page may be stored, and stores it.
pub struct Keeper {
    backends: Rc<Backends>,
    tiers: Rc<Tiers>,
    gate: Rc<GateClient>,
    predictor: Rc<Predictor>,
    withdrawals: Rc<Withdrawals>,
}

impl Keeper {
    pub fn new(
        backends: Rc<Backends>,
        tiers: Rc<Tiers>,
        gate: Rc<GateClient>,
        predictor: Rc<Predictor>,
        withdrawals: Rc<Withdrawals>,
    ) -> Self {
        Self { backends, tiers, gate, predictor, withdrawals }
    }

    /// Takes note of what the origin said, and gives the head if it may be stored.
    pub async fn accept(
        &self,
        visit: &Rc<Visit>,
        lookup: &Lookup,
        status: u16,
        head: Result<Head, Reason>,
    ) -> Result<Head, Reason> {
        let (now, refusal) = (self.backends.now(), head.as_ref().err().copied());
        let has_room = head.as_ref().is_ok_and(|head| self.tiers.places.ask(visit, head));
        let holds_page = lookup.best.as_ref().is_some_and(|copy| copy.entry.head.status == 200);
        // A held 404 does not count against a new 404, which would otherwise retire it and not be stored.
        let mut has_fallback =
            lookup.has(Fitness::Fallback) && (holds_page || refusal.is_some() || is_failure(status));
        // A tier that was skipped may have a copy that can stand in, which changes what these answers mean.
        if !lookup.skipped.is_empty() && !has_fallback {
            match decide::classify(status, refusal, true, has_room) {
                Finding::Unstored(Reason::OriginError) if head.is_ok() => {
                    has_fallback = self.tiers.fallback(visit, lookup.unread()).await.is_some();
                }
                Finding::Withdrawn(reason) => {
                    let (tiers, visit, unread) = (self.tiers.clone(), visit.clone(), lookup.unread());
                    let (withdrawals, gate) = (self.withdrawals.clone(), self.gate.clone());
                    self.backends.spawn(async move {
                        // The answer to this miss's count may be about to say that the reserve has a copy.
                        gate.counts.finish_call(&visit.page).await;
                        if let Some(copy) = tiers.fallback(&visit, unread).await {
                            withdrawals.withdraw(&visit, &copy, status, reason);
                        }
                    });
                }
                _ => {}
            }
        }
        // Other isolates may still have the copy that this one has retired, or another variant. A tier that was
        // skipped may have one too, which only a 410 ends.
        let may_be_held =
            holds_page || lookup.other_variant.is_some() || (status == 410 && !lookup.skipped.is_empty());
        if may_be_held && !has_fallback && decide::ends_page(status, refusal == Some(Reason::Private)) {
            self.withdrawals.withdraw_if_held(visit, status);
        }
        let unshareable =
            if redirects::is_redirect(status) { LastAnswer::Redirect } else { LastAnswer::Unshareable };
        match decide::classify(status, refusal, has_fallback, has_room) {
            Finding::Shareable => match head {
                Ok(head) if self.would_replace_a_page(visit, lookup, &head).await => Err(Reason::StatusCode),
                head => head,
            },
            Finding::Unstored(reason) => Err(reason),
            Finding::Unshareable(reason) => {
                self.predictor.note(visit, unshareable, now);
                Err(reason)
            }
            Finding::Withdrawn(reason) => {
                self.predictor.note(visit, unshareable, now);
                lookup.best.iter().for_each(|copy| self.withdrawals.withdraw(visit, copy, status, reason));
                Err(reason)
            }
        }
    }

    /// Whether this is a 404 or a failure that would be stored over another variant, which can still stand in.
    /// One that varies on the same headers is stored beside it.
    async fn would_replace_a_page(&self, visit: &Visit, lookup: &Lookup, head: &Head) -> bool {
        let Some(other) = lookup.other_variant.clone() else { return false };
        (head.status == 404 || is_failure(head.status))
            && other.head.status == 200
            && other.head.varied() != head.varied()
            && self.tiers.judge(visit, other, Tier::Memory).await.fitness >= Fitness::Fallback
    }

    /// Reads the body, gives the page to the requests that wait for it, and stores it in the tiers that it has earned.
    pub async fn keep(&self, visit: &Visit, keeping: Keeping) -> Kept {
        let Keeping { mut head, body, declared_length, mut visits, is_hot, was_revalidated, seen, lease } =
            keeping;
        let body = match self.read_whole(visit, body, declared_length).await {
            Ok(body) => body,
            Err(kept) => return kept,
        };
        self.backends.note_bytes(body.len());
        if let Err(reason) = content::check(&head, &body, &visit.visitors_addresses()) {
            self.predictor.note(visit, LastAnswer::BadBody(reason), self.backends.now());
            return Kept::Refused(reason);
        }
        self.predictor.note(visit, LastAnswer::shareable(head.status), self.backends.now());
        head.etag = format!("W/\"{:x}\"", xxh64(&body, 0));
        let entry = Rc::new(Entry::new(head, body));
        // A fill that a purge overtook is not worth a write, and must not push out a newer copy.
        let is_current = !self.tiers.judge(visit, entry.clone(), Tier::Origin).await.is_purged();
        let followers = lease.as_ref().map_or(0, Lease::followers);
        if let Some(lease) = lease {
            lease.share(Ok(Filled { entry: entry.clone(), was_revalidated }));
        }
        if !is_current {
            return Kept::Overtaken;
        }

        let settings = &self.backends.settings;
        let earns_a_place = |visits| {
            (is_hot || decide::is_hot(&visit.page, visits, settings))
                && self.tiers.places.take(visit, &entry.head)
        };
        if earns_a_place(visits.saturating_add(followers)) {
            self.tiers.store_in_memory(visit, &entry);
        }
        if followers > 0 {
            visits = self.gate.counts.count_misses(&visit.page, followers, None).await.visits;
        }
        if earns_a_place(visits) {
            self.tiers.store_past_memory(visit, &entry, &seen).await;
        }
        Kept::Done(entry)
    }

    async fn read_whole(
        &self,
        visit: &Visit,
        body: Body,
        declared_length: Option<u64>,
    ) -> Result<Bytes, Kept> {
        let portion = Rc::default();
        let has_room = |bytes| self.backends.ration.try_take(&portion, bytes, self.backends.now());
        let reading =
            Box::pin(body.read_while(declared_length, self.backends.settings.pages.max_bytes, has_room));
        match self.backends.within(BODY_PATIENCE, reading).await {
            Ok(Ok(bytes)) => return Ok(bytes),
            Ok(Err(ReadFailure::TooLong)) => {
                self.predictor.note(visit, LastAnswer::BadBody(Reason::TooLarge), self.backends.now());
                return Err(Kept::Skipped(Reason::TooLarge));
            }
            Err(_) => self.predictor.note(visit, LastAnswer::Unshareable, self.backends.now()),
            Ok(Err(ReadFailure::NoRoom)) => {}
            Ok(Err(ReadFailure::CutShort(_))) => {
                self.backends.note_failure("origin", &format!("{}: body cut short", visit.page.host));
                return Err(Kept::CutShort);
            }
        }
        Err(Kept::Skipped(Reason::OriginError))
    }
}
