//! KV as a shared tier. The Gate permits each write, and its digest says which pages KV has.

use std::rc::Rc;

use async_trait::async_trait;

use super::places::Places;
use super::shared_tier::{Chance, Recount, Seen, SharedTier, key_for};
use crate::cache::{Entry, Seq, Tier};
use crate::gate::{GateClient, KvState};
use crate::hashes::hash64;
use crate::pages::visit::request::{Asker, Visit};
use crate::purge::Judged;
use crate::stores::{Backends, KV_CACHE_TTL, Stored};

/// The pages in KV.
pub struct KvTier {
    pub backends: Rc<Backends>,
    pub gate: Rc<GateClient>,
    pub places: Rc<Places>,
}

#[async_trait(?Send)]
impl SharedTier for KvTier {
    fn tier(&self) -> Tier {
        Tier::Kv
    }

    async fn prepare(&self, visit: &Visit) {
        // This brings the reserve's list too.
        let counts = &self.gate.counts;
        counts.hearsay.recall(counts.shard(hash64(&visit.page.key)), &visit.page.host).await;
    }

    fn chance(&self, visit: &Visit, _held: Option<&Judged>) -> Chance {
        match self.gate.counts.digest.lists(&visit.page.key) {
            Some(true) => Chance::Listed,
            Some(false) => Chance::None,
            None => Chance::Unknown,
        }
    }

    async fn get(&self, _visit: &Visit, key: &str) -> Stored {
        self.backends.kv_get(key, KV_CACHE_TTL).await
    }

    fn wants(&self, visit: &Visit, entry: &Entry, _seen: &Seen) -> bool {
        visit.asker != Asker::Warmer
            && self.gate.deserves_kv(&visit.page, entry, self.gate.counts.standing(&visit.page))
    }

    async fn put(&self, visit: &Visit, entry: &Entry, seen: &Seen) {
        let Some(key) = key_for(entry, self.get(visit, &entry.head.key)).await else { return };
        // The Gate gives a family's writes to the first who ask, so variants that have proved more popular count apart.
        let kind =
            if self.places.has_won(visit, &entry.head) && key != visit.plain_key(&self.backends.settings) {
                " won"
            } else {
                ""
            };
        let family = visit.family(entry.head.status, &self.backends.settings) + kind;
        let is_lost = seen.lacking.contains(&Tier::Kv);
        let state = KvState { retired_by: seen.retired_by, is_lost, answer_age: 0 };
        let score = self.gate.counts.standing(&visit.page).score;
        self.gate.store_page(&visit.page, &key, &family, entry, score, state).await;
    }

    /// Hits in the nearer tiers count toward KV, so a page that never misses can still get there.
    fn note_hit(&self, visit: &Visit, entry: &Entry, from: Tier) -> Option<Recount> {
        if !self.gate.count_hit(&visit.page, entry, from, visit.request.client_network()) {
            return None;
        }
        let (gate, page) = (self.gate.clone(), visit.page.clone());
        Some(Box::pin(async move {
            let Some(standing) = gate.counts.report(&page).await else { return false };
            if standing.is_stored {
                gate.note_stored(&page);
            }
            !standing.is_stored && from != Tier::Kv
        }))
    }

    fn newest_purge(&self) -> Seq {
        self.gate.counts.digest.stamp()
    }
}
