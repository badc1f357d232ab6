//! KV as a shared tier. The Gate permits each write, and its digest says which pages KV has.

use std::rc::Rc;

use async_trait::async_trait;

use super::places::Places;
use super::shared_tier::{Recount, Seen, SharedTier};
use crate::cache::{Entry, Seq, Tier};
use crate::gate::{GateClient, KvState, Standing};
use crate::pages::visit::request::Visit;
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
        self.gate.digest.recall(&visit.page.host).await;
    }

    fn may_serve(&self, visit: &Visit) -> bool {
        !self.gate.digest.rules_out(&visit.page.key)
    }

    async fn get(&self, key: &str) -> Stored {
        self.backends.kv_get(key, KV_CACHE_TTL).await
    }

    fn wants(&self, visit: &Visit, entry: &Entry, standing: Standing) -> bool {
        self.gate.deserves_kv(&visit.page, entry, standing)
    }

    async fn put(&self, visit: &Visit, key: &str, entry: &Entry, standing: Standing, seen: &Seen) {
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
        self.gate.store_page(&visit.page, key, &family, entry, standing.score, state).await;
    }

    /// Hits in the nearer tiers count toward KV, so a page that never misses can still get there.
    fn note_hit(&self, visit: &Visit, entry: &Entry, from: Tier) -> Option<Recount> {
        if !self.gate.count_hit(&visit.page, entry, from, visit.request.client_network()) {
            return None;
        }
        let (gate, page) = (self.gate.clone(), visit.page.clone());
        Some(Box::pin(async move {
            let standing = gate.report(&page).await?;
            if standing.is_stored {
                gate.note_stored(&page);
            }
            (!standing.is_stored && from != Tier::Kv).then_some(standing)
        }))
    }

    fn newest_purge(&self) -> Seq {
        self.gate.digest.stamp()
    }
}
