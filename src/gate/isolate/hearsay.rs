//! What the isolates of one location tell each other through the Cache API: KV's digest, and a shard's list of its reserve.
//! With those, a new isolate's miss need ask neither KV nor the reserve.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::digest_cache::DigestCache;
use super::reserve_lists::{Extent, ReserveLists};
use crate::backoff::Backoff;
use crate::cache::{BoundedMap, Deadlines, Entry, Head, LONGEST_LIFE};
use crate::gate::digest::Digest;
use crate::gate::listing::Listing;
use crate::json;
use crate::quota::Use;
use crate::stores::{Backends, Stored};
use crate::time::{Millis, SECOND, day_of, is_within};

/// After a look in the Cache API, the location is unlikely to know more this soon.
const RECALL_PAUSE: Millis = 10 * SECOND;

/// All but the listing, which is the entry's body.
#[derive(Default, Serialize, Deserialize)]
struct Told {
    /// With when it was asked for.
    digest: Option<(Digest, Millis)>,
    extent: Extent,
    /// The day on which the objects' quota was nearly spent. A new isolate hears that from D1 only after its first call.
    short_day: Option<u64>,
}

#[derive(Clone, Copy, Default)]
struct Exchanges {
    shared_at: Option<Millis>,
    recalled: Backoff,
    short_day: Option<u64>,
}

/// Writes and reads the location's entries, of which there is one for each shard.
pub struct Hearsay {
    backends: Rc<Backends>,
    digest: Rc<DigestCache>,
    lists: Rc<ReserveLists>,
    /// By the entry's key.
    exchanges: BoundedMap<Exchanges>,
}

impl Hearsay {
    pub fn new(backends: Rc<Backends>, digest: Rc<DigestCache>, lists: Rc<ReserveLists>) -> Self {
        Self { backends, digest, lists, exchanges: BoundedMap::new(128) }
    }

    fn key(&self, shard: u64) -> String {
        let settings = &self.backends.settings;
        format!("{}:heard:{shard}/{}", settings.cache_version, settings.gate_shards)
    }

    /// Whether another isolate has said that the objects are to be spared today.
    pub fn says_to_spare(&self, shard: u64) -> bool {
        self.exchanges
            .get(&self.key(shard))
            .is_some_and(|own| own.short_day == Some(day_of(self.backends.now())))
    }

    /// Tells the location what a shard has just answered, with each new digest or else at that pace. While the objects are to
    /// be spared it tells only that, once: without a digest, a new isolate asks D1 before the Gate.
    pub fn share(&self, shard: u64, host: &str, has_new_digest: bool) {
        let (now, key) = (self.backends.now(), self.key(shard));
        let short_day = (!self.backends.has_room(Use::VisitCount)).then(|| day_of(now));
        let is_due = self.exchanges.update(&key, |own| {
            let is_old = own.shared_at.is_none_or(|at| !is_within(at, self.digest.trust() / 4, now));
            let is_due =
                if short_day.is_some() { own.short_day != short_day } else { has_new_digest || is_old };
            if is_due {
                (own.shared_at, own.short_day) = (Some(now), short_day);
            }
            is_due
        });
        if !is_due {
            return;
        }
        let (extent, listing) = self.lists.snapshot(shard);
        let told = Told { digest: self.digest.snapshot().filter(|_| short_day.is_none()), extent, short_day };
        // An old list is still worth having, since only what has changed since then need be sent.
        let deadlines = Deadlines { fetched_at: now, keep_until: now + LONGEST_LIFE, ..Deadlines::default() };
        let mut head = Head { key, stamp: self.digest.stamp(), deadlines, ..Head::default() };
        head.headers.set("told", json::to_string(&told));
        let (backends, host, entry) =
            (self.backends.clone(), host.to_owned(), Entry::new(head, listing.into()));
        self.backends.spawn(async move { backends.edge_put(&host, &entry.head.key, &entry).await });
    }

    /// Takes what the location knows, if this isolate lacks a digest or a list that it trusts.
    pub async fn recall(&self, shard: u64, host: &str) {
        let has_list = self.backends.settings.reserve_bytes == 0 || self.lists.is_trusted(shard);
        if has_list && self.digest.is_trusted() {
            return;
        }
        let key = self.key(shard);
        if self.exchanges.get(&key).is_some_and(|own| own.recalled.holds(self.backends.now())) {
            return;
        }
        let stored = self.backends.edge_get(host, &key).await;
        self.exchanges.update(&key, |own| own.recalled = Backoff::of(RECALL_PAUSE, self.backends.now()));
        let Stored::Entry(entry) = stored else { return };
        let told = entry.head.headers.get("told").and_then(|told| serde_json::from_str(told).ok());
        let Told { digest, extent, short_day } = told.unwrap_or_default();
        self.exchanges.update(&key, |own| {
            own.shared_at = own.shared_at.max(Some(entry.head.deadlines.fetched_at));
            own.short_day = own.short_day.max(short_day);
        });
        if let Some((digest, asked_at)) = digest {
            self.digest.take_shared(digest, asked_at, entry.head.stamp);
        }
        self.lists.take_shared(shard, extent, || Listing::from_bytes(&entry.body));
    }
}
