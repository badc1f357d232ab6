//! An isolate's visit counts, and the call that reports them. That call also reads or writes the reserve, and its answer
//! brings the bar, KV's digest and the reserve's news.

use std::net::IpAddr;
use std::rc::Rc;

use bytes::Bytes;

use super::digest_cache::DigestCache;
use super::hearsay::Hearsay;
use super::reserve_lists::ReserveLists;
use super::unreported::Unreported;
use crate::cache::{BoundedMap, ExpiringMap};
use crate::failure::Fault;
use crate::gate::protocol::{BUDGET_SHARD, Count, Counted};
use crate::gate::{Call, Offer, Standing, Wanted};
use crate::hashes::hash64;
use crate::ports::ObjectClass;
use crate::purge::Purges;
use crate::quota::Use;
use crate::stores::{Backends, Leases};
use crate::time::{MINUTE, Millis, SECOND, is_within};

/// The bar moves slowly, but a remembered one must not shut pages out for good.
const BAR_MEMORY: Millis = 10 * MINUTE;
/// A request that was counted ahead has become a hit or a miss by then.
const AHEAD_MEMORY: Millis = 30 * SECOND;

/// A page as the Gate counts it: by key, whatever its variant.
#[derive(Clone)]
pub struct Page {
    pub key: String,
    pub host: String,
    /// Host, path and query, for the list of hottest pages.
    pub label: String,
    pub is_always_hot: bool,
}

#[derive(Clone, Copy, Default)]
struct Note {
    /// The Gate's last word, plus the visits seen here since.
    standing: Standing,
    seen_at: Millis,
    /// The visits that a read of the reserve has counted, and that are not to be counted again as hits or misses.
    ahead: u32,
}

/// What a call does besides counting.
enum Errand {
    None,
    Get(Wanted),
    Put(Offer, Bytes),
}

/// What an answer says of the call's own page.
struct Answer {
    standing: Option<Standing>,
    /// The copy that was wanted, which is empty if there is none; or why the reserve has not answered.
    copy: Result<Bytes, Fault>,
    is_full: bool,
}

/// The visits that this isolate has seen, and what the Gates have said of them.
pub struct VisitCounts {
    pub digest: Rc<DigestCache>,
    pub reserve: Rc<ReserveLists>,
    pub hearsay: Hearsay,
    /// By host, the score that KV needs.
    pub(super) bars: ExpiringMap<f32>,
    pub(super) unreported: Unreported,
    backends: Rc<Backends>,
    notes: BoundedMap<Note>,
    /// By the key of their page, the calls that are under way.
    calls: Leases<()>,
}

impl VisitCounts {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        let digest = Rc::new(DigestCache::new(backends.clone(), purges));
        let reserve = Rc::new(ReserveLists::new(backends.clone(), digest.clone()));
        Self {
            hearsay: Hearsay::new(backends.clone(), digest.clone(), reserve.clone()),
            reserve,
            digest,
            bars: ExpiringMap::new(512, BAR_MEMORY),
            unreported: Unreported::default(),
            backends,
            notes: BoundedMap::new(8192),
            calls: Leases::new(SECOND),
        }
    }

    /// The Gate that counts the page whose key has this hash, and keeps it in its reserve.
    pub fn shard(&self, page: u64) -> u64 {
        page % self.backends.settings.gate_shards
    }

    /// Counts in this isolate, which is all there is to go by while the Gate does not answer. Gives the page's standing,
    /// and whether any of the visits had not been counted ahead.
    pub(super) fn note_visits(&self, page: &Page, count: u32, client: Option<IpAddr>) -> (Standing, bool) {
        let now = self.backends.now();
        let (standing, count) = self.notes.update(&page.key, |note| {
            if now.saturating_sub(note.seen_at) > self.backends.settings.counter_ttl {
                note.standing = Standing::default();
            }
            let ahead = if is_within(note.seen_at, AHEAD_MEMORY, now) { note.ahead } else { 0 };
            note.ahead = ahead.saturating_sub(count);
            let count = count.saturating_sub(ahead);
            note.standing.visits = note.standing.visits.saturating_add(count);
            note.standing.score += count as f32;
            note.seen_at = now;
            (note.standing, count)
        });
        if count > 0 {
            self.unreported.add(&page.key, &page.label, count, client);
        }
        (standing, count > 0)
    }

    /// Counts a visit before it is known to be a hit or a miss, so that it goes with a read of the reserve.
    pub fn count_ahead(&self, page: &Page, client: Option<IpAddr>) {
        let now = self.backends.now();
        let earlier = self.notes.update(&page.key, |note| {
            let ahead = std::mem::take(&mut note.ahead);
            if is_within(note.seen_at, AHEAD_MEMORY, now) { ahead } else { 0 }
        });
        self.note_visits(page, 1, client);
        self.notes.update(&page.key, |note| note.ahead = earlier.saturating_add(1));
    }

    pub fn standing(&self, page: &Page) -> Standing {
        self.notes.get(&page.key).unwrap_or_default().standing
    }

    /// Counts misses, and gives the page's standing among all isolates as of these visits.
    pub async fn count_misses(&self, page: &Page, count: u32, client: Option<IpAddr>) -> Standing {
        let (own, is_new) = self.note_visits(page, count, client);
        if !self.backends.has_room(Use::VisitCount) {
            self.hearsay.share(self.shard(hash64(&page.key)), &page.host, false);
        }
        if !is_new || self.can_go_with_page(page, own) {
            return own;
        }
        self.report(page).await.unwrap_or(own)
    }

    /// Whether calls are short, and this is the first visit here to a page that goes to the reserve whatever its count.
    fn can_go_with_page(&self, page: &Page, own: Standing) -> bool {
        let settings = &self.backends.settings;
        (own.visits, settings.local_min_visits) == (1, 1)
            && settings.min_visits > 1
            && !self.backends.has_room(Use::FirstVisitCount)
            && self.backends.has_room(Use::ReserveWrite)
            && self.reserve.is_open(self.shard(hash64(&page.key)))
    }

    /// Sends the visits not yet reported to `page`'s shard.
    pub async fn report(&self, page: &Page) -> Option<Standing> {
        self.call(page, Errand::None).await.ok()?.standing
    }

    /// The packed copy, which is empty if the reserve has none.
    pub async fn get_from_reserve(&self, page: &Page, wanted: Wanted) -> Result<Bytes, Fault> {
        self.call(page, Errand::Get(wanted)).await?.copy
    }

    /// Says whether the reserve had room.
    pub async fn put_in_reserve(&self, page: &Page, offer: Offer, packed: Bytes) -> Result<bool, Fault> {
        let answer = self.call(page, Errand::Put(offer, packed)).await?;
        answer.copy.map(|_| !answer.is_full)
    }

    /// Waits for the call that is under way for the page, if one is, but not past its first second.
    pub async fn finish_call(&self, page: &Page) {
        if let Some(call) = self.calls.under_way(&page.key, self.backends.now()) {
            call.wait(&self.backends, "gate").await;
        }
    }

    async fn call(&self, page: &Page, errand: Errand) -> Result<Answer, Fault> {
        let (backends, shard) = (&self.backends, self.shard(hash64(&page.key)));
        let (keys, visits) = self.unreported.take(|page| self.shard(page) == shard);
        backends.check_room(Use::VisitCount)?;
        if visits.is_empty() && matches!(errand, Errand::None) {
            return Ok(Answer { standing: None, copy: Ok(Bytes::new()), is_full: false });
        }
        let (asked_at, name) = (backends.now(), shard.to_string());
        let (_lease, heard_up_to) =
            (self.calls.try_lead(&page.key, asked_at), self.reserve.heard_up_to(shard));
        self.unreported.note_report(asked_at);
        if name != BUDGET_SHARD {
            self.digest.fetch_behind(&page.host);
        }
        let has_reserve = backends.settings.reserve_bytes > 0;
        let count = Count {
            owner: page.host.clone(),
            visits,
            wants_digest: name == BUDGET_SHARD && self.digest.is_due(),
            heard_up_to: has_reserve.then_some(heard_up_to),
            wanted: None,
        };
        let (counted, copy): (Counted, Bytes) = match errand {
            Errand::None => {
                (backends.call(ObjectClass::Gate, &name, &Call::Count(count)).await?, Bytes::new())
            }
            Errand::Get(wanted) => {
                let call = Call::Count(Count { wanted: Some(wanted), ..count });
                backends.call_reserve(&name, &call, Bytes::new()).await?
            }
            Errand::Put(offer, packed) => {
                backends.call_reserve(&name, &Call::Put(count, offer), packed).await?
            }
        };

        let Counted { standings, bar, digest, reserve, is_full } = counted;
        if name == BUDGET_SHARD {
            self.bars.set(&page.host, bar, backends.now());
        }
        let has_digest = digest.is_some();
        if let Some(digest) = digest {
            self.digest.adopt(digest, asked_at);
        }
        let failure = reserve.as_ref().and_then(|news| news.as_ref().err()).cloned();
        if let Some(failure) = &failure {
            backends.note_failure("reserve", failure);
        }
        if has_reserve {
            self.reserve.hear(shard, reserve.and_then(Result::ok), heard_up_to, asked_at);
        }
        self.hearsay.share(shard, &page.host, has_digest);
        let mut own = None;
        for (key, standing) in keys.iter().zip(standings) {
            if standing.is_stored {
                self.digest.note_stored(key);
            }
            self.notes.update(key, |note| note.standing = standing);
            own = own.or((*key == page.key).then_some(standing));
        }
        Ok(Answer {
            standing: own,
            copy: failure.map_or(Ok(copy), |text| Err(Fault::from_platform(text))),
            is_full,
        })
    }
}
