//! What the page cache needs of a store that all locations share.

use async_trait::async_trait;
use futures_util::future::LocalBoxFuture;

use crate::cache::{Entry, Seq, Tier};
use crate::pages::rules::variants;
use crate::pages::visit::request::Visit;
use crate::purge::Judged;
use crate::stores::Stored;

/// A tier below the Cache API. It is a far trip away and its writes may be scarce, so it says
/// which pages are worth asking for, and which it takes. `Tiers` judges whatever it gives.
#[async_trait(?Send)]
pub trait SharedTier {
    /// Its name in `X-Cache-Tier`.
    fn tier(&self) -> Tier;
    /// Learns what `chance` needs to know. It runs beside the read of the Cache API.
    async fn prepare(&self, _visit: &Visit) {}
    /// Whether it has a copy that could be served. `held` is a nearer tier's, and shows which tags that is likely to have.
    fn chance(&self, visit: &Visit, held: Option<&Judged>) -> Chance;
    /// The copy under a page's or a variant's key. Under the page's, it may be another visitor's variant.
    async fn get(&self, visit: &Visit, key: &str) -> Stored;
    /// Any variant of the page, whatever the isolate has heard.
    async fn get_any(&self, visit: &Visit) -> Stored {
        self.get(visit, &visit.page.key).await
    }
    /// Notes that a copy of its own could not be served, so that the next visitor need not wait for it.
    fn note_outdated(&self, _copy: &Judged) {}
    /// Whether the page has earned a `put`.
    fn wants(&self, visit: &Visit, entry: &Entry, seen: &Seen) -> bool;
    /// Stores the page, if it can. A failure is only logged.
    async fn put(&self, visit: &Visit, entry: &Entry, seen: &Seen);
    /// Puts a copy with less time left in place of its own, if it has one and writes to spare.
    async fn replace(&self, _visit: &Visit, _entry: &Entry) {}
    /// Notes a hit in any tier. It may give work to run behind the response, and if that gives
    /// true, the page is offered to this tier.
    fn note_hit(&self, _visit: &Visit, _entry: &Entry, _from: Tier) -> Option<Recount> {
        None
    }
    /// The newest purge that `prepare` has heard of, which may be ahead of this isolate's tag cache.
    fn newest_purge(&self) -> Seq {
        0
    }
}

/// What is known of a tier's copy before it is read.
#[derive(Clone, Copy, PartialEq)]
pub enum Chance {
    /// It has none to serve, and is read only for one that can stand in.
    None,
    Unknown,
    Listed,
}

/// The key for an entry, in a tier whose first variant lives under the page's key. `first` reads that, and is awaited
/// only for a variant. `None` if the tier does not answer.
pub async fn key_for(entry: &Entry, first: impl Future<Output = Stored>) -> Option<String> {
    if entry.head.variant.is_none() {
        return Some(entry.head.key.clone());
    }
    match first.await {
        Stored::Entry(first) => Some(variants::key_for(entry, Some(&first))),
        Stored::Absent => Some(entry.head.key.clone()),
        Stored::Unreachable => None,
    }
}

/// Finds out whether a page that is being hit has earned a place by now.
pub type Recount = LocalBoxFuture<'static, bool>;

/// What a lookup saw of a page's earlier copies, by which a tier tells a needed write from a repeat.
#[derive(Clone, Default)]
pub struct Seen {
    /// The newest logged purge that covers one of them.
    pub retired_by: Option<Seq>,
    /// The shared tiers that were read, and had no copy or an outdated one.
    pub lacking: Vec<Tier>,
}
