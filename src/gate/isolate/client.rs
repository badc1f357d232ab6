//! The isolate's side of the Gate. It remembers what the Gate last said, so that it asks for a
//! permit only when the answer may be yes.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;

use super::digest_cache::DigestCache;
use super::unreported::Unreported;
use crate::backoff::Backoff;
use crate::cache::{BoundedMap, Entry, ExpiringMap, Seq, Tier};
use crate::failure::Fault;
use crate::gate::protocol::{BUDGET_SHARD, CLOSED_BAR, Counted, NOT_RETIRED};
use crate::gate::{Call, GateStatus, Permit, Purpose, Refusal, Standing};
use crate::hashes::hash64;
use crate::ports::ObjectClass;
use crate::purge::Purges;
use crate::quota::Use;
use crate::stores::Backends;
use crate::time::{HOUR, MINUTE, Millis, SECOND};

/// The bar moves slowly, but a remembered one must not shut pages out for good.
const BAR_MEMORY: Millis = 10 * MINUTE;

/// A page as the Gate counts it: by key, whatever its variant.
#[derive(Clone)]
pub struct Page {
    pub key: String,
    pub host: String,
    /// Host, path and query, for the list of hottest pages.
    pub label: String,
    pub is_always_hot: bool,
}

/// What the caller saw of the copy in KV, by which the Gate tells a needed write from a repeat.
#[derive(Clone, Copy, Default)]
pub struct KvState {
    pub retired_by: Option<Seq>,
    pub is_lost: bool,
    /// How old KV's answer may be, if older than its usual lag.
    pub answer_age: Millis,
}

impl KvState {
    pub fn lost(retired_by: Option<Seq>) -> Self {
        Self { retired_by, is_lost: true, answer_age: 0 }
    }

    pub fn retired(by: Seq) -> Self {
        Self { retired_by: Some(by), ..Self::default() }
    }
}

#[derive(Clone, Copy, Default)]
struct Note {
    /// The Gate's last word, plus the visits seen here since.
    standing: Standing,
    seen_at: Millis,
    /// No permit is asked for on a hit before this.
    settled_until: Millis,
}

pub struct GateClient {
    pub digest: Rc<DigestCache>,
    backends: Rc<Backends>,
    notes: BoundedMap<Note>,
    /// By host.
    bars: ExpiringMap<f32>,
    unreported: Unreported,
    /// Meanwhile no permit is asked for, since the Gate or KV has said that nothing more is to be written.
    pages_closed: Cell<Backoff>,
    records_closed: Cell<Backoff>,
    /// The last such pause for records. It doubles until a permit is given, since their share may be gone for the day.
    records_pause: Cell<Millis>,
}

impl GateClient {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self {
            digest: Rc::new(DigestCache::new(backends.clone(), purges)),
            backends,
            notes: BoundedMap::new(8192),
            bars: ExpiringMap::new(512, BAR_MEMORY),
            unreported: Unreported::default(),
            pages_closed: Cell::default(),
            records_closed: Cell::default(),
            records_pause: Cell::new(0),
        }
    }

    fn shard(&self, page: u64) -> u64 {
        page % self.backends.settings.gate_shards
    }

    /// Counts in this isolate, which is all there is to go by while the Gate does not answer.
    fn note_visits(&self, page: &Page, count: u32, client: Option<IpAddr>) -> Note {
        let now = self.backends.now();
        self.unreported.add(&page.key, &page.label, count, client);
        self.notes.update(&page.key, |note| {
            if now.saturating_sub(note.seen_at) > self.backends.settings.counter_ttl {
                note.standing = Standing::default();
            }
            note.standing.visits = note.standing.visits.saturating_add(count);
            note.standing.score += count as f32;
            note.seen_at = now;
            *note
        })
    }

    pub fn standing(&self, page: &Page) -> Standing {
        self.notes.get(&page.key).unwrap_or_default().standing
    }

    /// Counts misses, and gives the page's standing among all isolates as of these visits.
    pub async fn count_misses(&self, page: &Page, count: u32, client: Option<IpAddr>) -> Standing {
        let own = self.note_visits(page, count, client).standing;
        self.report(page).await.unwrap_or(own)
    }

    /// Counts a hit. True if it is time to `report` the page and perhaps `store_page` it.
    pub fn count_hit(&self, page: &Page, entry: &Entry, tier: Tier, client: Option<IpAddr>) -> bool {
        let now = self.backends.now();
        let note = self.note_visits(page, 1, client);
        let may_be_promoted =
            tier != Tier::Kv && now >= note.settled_until && self.deserves_kv(page, entry, note.standing);
        let is_due = may_be_promoted || self.unreported.are_due(now);
        if tier == Tier::Kv || may_be_promoted {
            self.settle(&page.key, if may_be_promoted { 10 * SECOND } else { HOUR });
        }
        if is_due {
            self.unreported.note_report(now);
        }
        is_due
    }

    fn settle(&self, key: &str, duration: Millis) {
        self.notes.update(key, |note| note.settled_until = self.backends.now() + duration);
    }

    /// Sends the visits not yet reported to `page`'s shard.
    pub async fn report(&self, page: &Page) -> Option<Standing> {
        let shard = self.shard(hash64(&page.key));
        let (keys, visits) = self.unreported.take(|page| self.shard(page) == shard);
        if visits.is_empty() || !self.backends.has_room(Use::VisitCount) {
            return None;
        }
        let (asked_at, name) = (self.backends.now(), shard.to_string());
        self.unreported.note_report(asked_at);
        let wants_digest = name == BUDGET_SHARD && self.digest.is_due();
        if name != BUDGET_SHARD {
            self.digest.fetch_behind(&page.host);
        }
        let call = Call::Count { owner: page.host.clone(), visits, wants_digest };
        let counted: Counted = self.backends.call(ObjectClass::Gate, &name, &call).await.ok()?;
        if name == BUDGET_SHARD {
            self.bars.set(&page.host, counted.bar, self.backends.now());
        }
        if let Some(digest) = counted.digest {
            self.digest.adopt(digest, asked_at, &page.host);
        }
        let mut own = None;
        for (key, standing) in keys.iter().zip(counted.standings) {
            if standing.is_stored {
                self.digest.note_stored(key);
            }
            self.notes.update(key, |note| note.standing = standing);
            own = own.or((*key == page.key).then_some(standing));
        }
        own
    }

    fn bar(&self, page: &Page) -> f32 {
        self.bars.get(&page.host, self.backends.now()).unwrap_or(0.0)
    }

    pub fn deserves_kv(&self, page: &Page, entry: &Entry, standing: Standing) -> bool {
        let (now, settings) = (self.backends.now(), &self.backends.settings);
        entry.head.status == 200
            && entry.head.deadlines.fresh_until >= now + settings.pages.kv_min_ttl.max(SECOND)
            && (page.is_always_hot
                || (standing.visits >= settings.min_visits && standing.score >= self.bar(page)))
    }

    /// Asks for a permit to write a page under `key`, which is its URL's `plain_key` or a variant's.
    pub async fn store_page(
        &self,
        page: &Page,
        key: &str,
        plain_key: &str,
        entry: &Entry,
        score: f32,
        seen: KvState,
    ) {
        let variant_of = (key != plain_key).then(|| hash64(plain_key));
        let purpose = Purpose::Page { score, is_always_hot: page.is_always_hot, variant_of };
        let life = entry.head.deadlines.fresh_until.saturating_sub(self.backends.now());
        let refusal = self.store(key, entry, &page.host, purpose, life, seen).await;
        if let Some(Refusal::BelowBar(bar)) = refusal {
            self.bars.set(&page.host, bar, self.backends.now());
        }
        let is_stored = matches!(refusal, None | Some(Refusal::Stored));
        if is_stored {
            self.digest.note_stored(&page.key);
        }
        self.settle(&page.key, if is_stored { life.min(HOUR) } else { 5 * MINUTE });
    }

    /// A KV copy that the Gate knows of needs no promotion, whatever tier this isolate serves from.
    pub fn note_stored(&self, page: &Page) {
        self.settle(&page.key, HOUR);
    }

    pub async fn store_record(&self, entry: &Entry, owner: &str, seen: KvState) -> Option<Refusal> {
        let (key, deadlines) = (&entry.head.key, &entry.head.deadlines);
        let now = self.backends.now();
        if self.notes.get(key).is_some_and(|note| now < note.settled_until) {
            return Some(Refusal::ShareSpent);
        }
        let life = deadlines.stale_until.min(deadlines.keep_until).saturating_sub(now);
        let refusal = self.store(key, entry, owner, Purpose::Record, life, seen).await;
        if refusal == Some(Refusal::ShareSpent) {
            self.settle(key, HOUR);
        }
        refusal
    }

    /// For a write that only tries KV out. It counts as a record's, and so has a record's daily limit.
    pub async fn permit_trial(&self, key: &str) -> Result<Option<Refusal>, Fault> {
        let permit = Permit {
            key: hash64(key),
            owner: "(selftest)".to_owned(),
            purpose: Purpose::Record,
            life: 0,
            stamp: 0,
            retired_by: NOT_RETIRED,
            is_lost: true,
            answer_age: 0,
            listing: None,
        };
        self.backends.call(ObjectClass::Gate, BUDGET_SHARD, &Call::Permit(permit)).await
    }

    /// One permit is one attempt. Without an answer from the Gate, nothing is written.
    async fn store(
        &self,
        key: &str,
        entry: &Entry,
        owner: &str,
        purpose: Purpose,
        life: Millis,
        seen: KvState,
    ) -> Option<Refusal> {
        let (pages, records) = (&self.pages_closed, &self.records_closed);
        let closed = if matches!(purpose, Purpose::Record) { records } else { pages };
        let asked_at = self.backends.now();
        if closed.get().holds(asked_at)
            || self.backends.settings.kv_daily_writes == 0
            || !self.backends.has_room(Use::KvPermit)
        {
            return Some(Refusal::Closed);
        }
        let KvState { retired_by, is_lost, answer_age } = seen;
        let permit = Permit {
            key: hash64(key),
            owner: owner.to_owned(),
            purpose,
            life,
            stamp: entry.head.stamp,
            retired_by: retired_by.unwrap_or(NOT_RETIRED),
            is_lost,
            answer_age,
            listing: Some((
                hash64(&entry.head.key),
                entry.head.deadlines.stale_until.saturating_sub(asked_at),
            )),
        };
        let Ok(refusal) = self.backends.call(ObjectClass::Gate, BUDGET_SHARD, &Call::Permit(permit)).await
        else {
            return Some(Refusal::Closed);
        };
        // Never past the hour, when the day or the write hours may open again.
        let pause = |duration: Millis| Backoff::of(duration.min(HOUR - asked_at % HOUR), asked_at);
        match refusal {
            // Pages are closed host by host, and each count says so through the bar.
            Some(Refusal::Closed) if matches!(purpose, Purpose::Record) => {
                self.records_pause.update(|last| (2 * last).clamp(5 * MINUTE, HOUR));
                records.set(pause(self.records_pause.get()));
            }
            Some(Refusal::Closed) => self.bars.set(owner, CLOSED_BAR, asked_at),
            Some(_) => {}
            None => {
                self.records_pause.update(|last| if matches!(purpose, Purpose::Record) { 0 } else { last });
                // Other Workers of the account draw on the same quota.
                if matches!(self.backends.kv_put(key, entry).await, Err(Fault::QuotaSpent(_))) {
                    pages.set(pause(10 * MINUTE));
                    records.set(pause(10 * MINUTE));
                }
            }
        }
        refusal
    }

    /// The budget and the hottest pages of all shards; with a `page`, its standing instead of the latter.
    pub async fn status(&self, page: Option<&Page>) -> Result<GateStatus, Fault> {
        let key = page.map(|page| hash64(&page.key));
        let call = Call::Status { owner: page.map(|page| page.host.clone()), page: key };
        let mut status: GateStatus = self.backends.call(ObjectClass::Gate, BUDGET_SHARD, &call).await?;
        for shard in (1..self.backends.settings.gate_shards)
            .filter(|shard| key.is_none_or(|key| self.shard(key) == *shard))
        {
            let other: GateStatus = self.backends.call(ObjectClass::Gate, &shard.to_string(), &call).await?;
            status.page = other.page;
            for hot in other.hottest {
                let place = status.hottest.iter().take_while(|known| known.score >= hot.score).count();
                status.hottest.insert(place, hot);
            }
        }
        Ok(status)
    }
}
