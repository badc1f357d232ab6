//! The isolate's side of the Gate. It remembers what the Gate last said, so that it asks for a
//! permit only when the answer may be yes.

use std::cell::Cell;
use std::collections::HashSet;
use std::net::IpAddr;
use std::rc::Rc;

use bytes::Bytes;

use super::counts::{Page, VisitCounts};
use crate::backoff::Backoff;
use crate::cache::{BoundedMap, Entry, Seq, Tier};
use crate::failure::Fault;
use crate::gate::protocol::{BUDGET_SHARD, CLOSED_BAR, NOT_RETIRED};
use crate::gate::{Call, GateStatus, Permit, Purpose, Refusal, ReserveSize, Standing};
use crate::hashes::hash64;
use crate::ports::ObjectClass;
use crate::purge::Purges;
use crate::quota::Use;
use crate::stores::Backends;
use crate::time::{HOUR, MINUTE, Millis, SECOND};

/// As in wrangler.toml.
const CRON_PERIOD: Millis = 15 * MINUTE;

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

/// Asks the Gate for permits and for its status.
pub struct GateClient {
    pub counts: VisitCounts,
    backends: Rc<Backends>,
    /// By key, the moment before which no hit asks for a permit.
    settled_until: BoundedMap<Millis>,
    /// Meanwhile no permit is asked for, since the Gate or KV has said that nothing more is to be written.
    pages_closed: Cell<Backoff>,
    records_closed: Cell<Backoff>,
    /// The last such pause for records. It doubles until a permit is given, since their share may be gone for the day.
    records_pause: Cell<Millis>,
}

impl GateClient {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self {
            counts: VisitCounts::new(backends.clone(), purges),
            backends,
            settled_until: BoundedMap::new(8192),
            pages_closed: Cell::default(),
            records_closed: Cell::default(),
            records_pause: Cell::new(0),
        }
    }

    /// Counts a hit. True if it is time to `report` the page and perhaps `store_page` it.
    pub fn count_hit(&self, page: &Page, entry: &Entry, tier: Tier, client: Option<IpAddr>) -> bool {
        let (now, (standing, _)) = (self.backends.now(), self.counts.note_visits(page, 1, client));
        // A hit in the reserve has brought its standing along, and is offered to KV without a report.
        let may_be_promoted = !matches!(tier, Tier::Kv | Tier::Reserve)
            && !self.is_settled(&page.key)
            && self.deserves_kv(page, entry, standing)
            && self.counts.digest.lists(&page.key) != Some(true);
        let is_due = may_be_promoted || self.counts.unreported.are_due(now);
        if tier == Tier::Kv || may_be_promoted {
            self.settle(&page.key, if may_be_promoted { 10 * SECOND } else { HOUR });
        }
        if is_due {
            self.counts.unreported.note_report(now);
        }
        is_due
    }

    fn settle(&self, key: &str, duration: Millis) {
        self.settled_until.set(key, self.backends.now() + duration);
    }

    fn is_settled(&self, key: &str) -> bool {
        self.settled_until.get(key).is_some_and(|until| self.backends.now() < until)
    }

    fn bar(&self, page: &Page) -> f32 {
        self.counts.bars.get(&page.host, self.backends.now()).unwrap_or(0.0)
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
            self.counts.bars.set(&page.host, bar, self.backends.now());
        }
        let is_stored = matches!(refusal, None | Some(Refusal::Stored));
        if is_stored {
            self.counts.digest.note_stored(&page.key);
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
        if self.is_settled(key) {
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
            Some(Refusal::Closed) => self.counts.bars.set(owner, CLOSED_BAR, asked_at),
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

    /// Has one shard's reserve delete what it need not keep. Each of cron's runs takes the next shard.
    pub async fn tidy_reserve(&self) -> Result<(), Fault> {
        self.backends.check_room(Use::ReserveWrite)?;
        let shard = self.counts.shard(self.backends.now() / CRON_PERIOD);
        match self.backends.call(ObjectClass::Gate, &shard.to_string(), &Call::Tidy).await {
            Err(Fault::UnknownCall) => Ok(()),
            tidied => tidied,
        }
    }

    /// The URLs of the reserve's most visited pages, the most first.
    pub async fn hottest_in_reserve(&self, most: usize) -> Result<Vec<String>, Fault> {
        let mut pages: Vec<(String, f32)> = Vec::new();
        for shard in (0..self.backends.settings.gate_shards).map(|shard| shard.to_string()) {
            let (own, _): (Vec<_>, _) =
                self.backends.call_reserve(&shard, &Call::Hottest(most), Bytes::new()).await?;
            pages.extend(own);
        }
        pages.sort_by(|(_, one), (_, other)| other.total_cmp(one));
        let mut seen = HashSet::new();
        Ok(pages.into_iter().map(|(url, _)| url).filter(|url| seen.insert(url.clone())).take(most).collect())
    }

    /// The budget and the hottest pages of all shards; with a `page`, its standing instead of the latter.
    pub async fn status(&self, page: Option<&Page>) -> Result<GateStatus, Fault> {
        let key = page.map(|page| hash64(&page.key));
        let call = Call::Status { owner: page.map(|page| page.host.clone()), page: key };
        let mut status: GateStatus = self.backends.call(ObjectClass::Gate, BUDGET_SHARD, &call).await?;
        for shard in (1..self.backends.settings.gate_shards)
            .filter(|shard| key.is_none_or(|key| self.counts.shard(key) == *shard))
        {
            let other: GateStatus = self.backends.call(ObjectClass::Gate, &shard.to_string(), &call).await?;
            status.page = other.page;
            status.reserve = status.reserve.zip(other.reserve).map(|(one, other)| ReserveSize {
                pages: one.pages + other.pages,
                bytes: one.bytes + other.bytes,
            });
            for hot in other.hottest {
                let place = status.hottest.iter().take_while(|known| known.score >= hot.score).count();
                status.hottest.insert(place, hot);
            }
        }
        Ok(status)
    }
}
