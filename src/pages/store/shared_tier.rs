//! What the page cache needs of a store that all locations share.

use async_trait::async_trait;
use futures_util::future::LocalBoxFuture;

use crate::cache::{Entry, Seq, Tier};
use crate::gate::Standing;
use crate::pages::visit::request::Visit;
use crate::stores::Stored;

/// A tier below the Cache API. It is a far trip away and its writes may be scarce, so it says
/// which pages are worth asking for, and which it takes. `Tiers` judges whatever it gives.
#[async_trait(?Send)]
pub trait SharedTier {
    /// Its name in `X-Cache-Tier`.
    fn tier(&self) -> Tier;
    /// Learns what `may_serve` needs to know. It runs beside the read of the Cache API.
    async fn prepare(&self, _visit: &Visit) {}
    /// False if it has no copy that could be served. It is then read only for one that can stand in.
    fn may_serve(&self, visit: &Visit) -> bool;
    /// The copy under a page's or a variant's key.
    async fn get(&self, key: &str) -> Stored;
    /// Whether the page has earned a `put`.
    fn wants(&self, visit: &Visit, entry: &Entry, standing: Standing) -> bool;
    /// Stores the page, if it can. A failure is only logged.
    async fn put(&self, visit: &Visit, key: &str, entry: &Entry, standing: Standing, seen: &Seen);
    /// Notes a hit in any tier. It may give work to run behind the response, and if that ends with
    /// a standing, the page is offered to this tier.
    fn note_hit(&self, _visit: &Visit, _entry: &Entry, _from: Tier) -> Option<Recount> {
        None
    }
    /// The newest purge that `prepare` has heard of, which may be ahead of this isolate's tag cache.
    fn newest_purge(&self) -> Seq {
        0
    }
}

/// Finds out whether a page that is being hit has earned a place by now.
pub type Recount = LocalBoxFuture<'static, Option<Standing>>;

/// What a lookup saw of a page's earlier copies, by which a tier tells a needed write from a repeat.
#[derive(Clone, Default)]
pub struct Seen {
    /// The newest logged purge that covers one of them.
    pub retired_by: Option<Seq>,
    /// The shared tiers that were read, and had no copy or an outdated one.
    pub lacking: Vec<Tier>,
}
