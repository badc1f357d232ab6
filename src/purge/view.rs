//! An isolate's view of the purge log: it keeps the tag cache within the purge bound, and judges copies by it.

use std::rc::Rc;

use futures_util::future::join;

use super::log::Older;
use super::tag_cache::SharedTagCache;
use super::verdict::{Judged, Verdict};
use crate::cache::{Entry, Seq, Tier};
use crate::names::Tag;
use crate::stores::{Backends, Leases, Stored, Turn};
use crate::time::{Millis, SECOND, is_within};

/// A lookup can be undone by the cache starting afresh, but hardly twice running.
const MOST_LOOKUPS: usize = 3;
/// As many as can be read well inside a request's CPU time.
const OLDER_MARKERS: u64 = 250;

/// Judges copies by the purge log, and asks D1 when the tag cache is too old or lacks a tag.
pub struct Purges {
    backends: Rc<Backends>,
    cache: SharedTagCache,
    renewals: Leases<()>,
}

impl Purges {
    pub fn new(backends: Rc<Backends>, cache: SharedTagCache) -> Self {
        Self { backends, cache, renewals: Leases::new(2 * SECOND) }
    }

    /// The newest purge that this isolate knows, which is the stamp for a fill that begins now.
    pub fn head(&self) -> Seq {
        self.cache.0.borrow().head()
    }

    /// Whether page caching was paused when D1 last answered.
    pub fn are_pages_paused(&self) -> bool {
        self.cache.0.borrow().are_pages_paused()
    }

    /// Waits for a renewal that began behind the response, if the tag cache is too old without it, but not for long.
    pub async fn finish_renewal(&self) {
        if let Some(flight) =
            self.renewals.under_way("", self.backends.now()).filter(|_| !self.is_within_bound())
        {
            let patience = (flight.started_at() + SECOND).saturating_sub(self.backends.now());
            drop(self.backends.within(patience, Box::pin(flight.wait(&self.backends, "d1"))).await);
        }
    }

    /// Says whether D1 answered.
    async fn ask(&self, tags: &[Tag], older: Option<Older>) -> bool {
        self.backends
            .db()
            .read_with(Vec::new(), self.cache.rider_for(tags, older, self.backends.now()))
            .await
            .is_ok()
    }

    /// Brings the tag cache within the purge bound, and says whether that worked. If it has to ask
    /// D1, it learns `tags` in the same query.
    pub async fn renew(self: &Rc<Self>, tags: &[Tag]) -> bool {
        if self.is_current() {
            return true;
        }
        let _lease = match self.renewals.join("", self.backends.now()) {
            Turn::Lead(lease) => Some(lease),
            Turn::Follow(_) if self.backends.settings.tag_cache_ttl == 0 => None,
            Turn::Follow(flight) => {
                flight.wait(&self.backends, "d1").await;
                if self.is_current() {
                    return true;
                }
                None
            }
        };
        self.ask(tags, None).await
    }

    pub fn renewal_due_at(&self) -> Millis {
        self.cache.0.borrow().asked_at().map_or(0, |at| at + self.backends.settings.tag_cache_ttl * 7 / 10)
    }

    /// Whether a copy can be judged without a renewal.
    pub fn is_within_bound(&self) -> bool {
        self.is_within_bound_at(self.backends.now())
    }

    fn is_within_bound_at(&self, now: Millis) -> bool {
        self.cache
            .0
            .borrow()
            .asked_at()
            .is_some_and(|at| is_within(at, self.backends.settings.tag_cache_ttl, now))
    }

    /// A busy isolate renews in the background, so that none of its readers ever waits.
    fn is_current(self: &Rc<Self>) -> bool {
        let now = self.backends.now();
        let is_current = self.is_within_bound_at(now);
        if is_current && now >= self.renewal_due_at() {
            self.renew_behind();
        }
        is_current
    }

    /// Renews the tag cache behind the response, if that is due.
    pub fn renew_behind(self: &Rc<Self>) {
        if let Some(renewal) = self.due_renewal() {
            self.backends.spawn(async move { _ = renewal.await });
        }
    }

    /// A renewal that says whether it worked, unless none is due or one is under way.
    pub(super) fn due_renewal(self: &Rc<Self>) -> Option<impl Future<Output = bool> + use<>> {
        let now = self.backends.now();
        let is_due = now >= self.renewal_due_at();
        let (lease, this) = (is_due.then(|| self.renewals.try_lead("", now))??, self.clone());
        Some(async move {
            let has_worked = this.ask(&[], None).await;
            drop(lease);
            has_worked
        })
    }

    /// Reads markers from before the tag cache's first, if copies of that age have needed lookups.
    pub(super) async fn read_older_markers(&self) {
        let Some(up_to) = self.cache.0.borrow_mut().take_wanted() else { return };
        let older = Older { up_to: Some(up_to), most: OLDER_MARKERS };
        self.ask(&[], Some(older)).await;
    }

    /// Reads a copy from afar, and meanwhile learns the tags that it is `likely` to have.
    pub async fn while_reading(
        self: &Rc<Self>,
        likely: &[Tag],
        reading: impl Future<Output = Stored>,
    ) -> Stored {
        let unknown = self.cache.0.borrow().unknown_at_worst(likely);
        if !self.is_current() {
            return join(reading, self.renew(&unknown)).await.0;
        }
        if unknown.is_empty() {
            return reading.await;
        }
        let this = self.clone();
        let learning = self.backends.start(async move { this.ask(&unknown, None).await });
        let stored = reading.await;
        if let Stored::Entry(entry) = &stored {
            self.cache.0.borrow_mut().note_lookup(entry.head.stamp);
            if !self.cache.0.borrow().unknown(&entry.head.tags, entry.head.stamp).is_empty() {
                learning.finish().await;
            }
        }
        stored
    }

    /// Whether a purge later than `stamp` names any of `tags`.
    pub async fn verdict(self: &Rc<Self>, tags: &[Tag], stamp: Seq) -> Verdict {
        let is_settled = self.is_current() && self.cache.0.borrow().unknown(tags, stamp).is_empty();
        // Boxed, so that the future of every memory hit need not have room for a query.
        let is_verified = is_settled || Box::pin(self.learn(tags, stamp)).await;
        Verdict { covered: self.cache.0.borrow().covering(tags, stamp), is_verified }
    }

    async fn learn(self: &Rc<Self>, tags: &[Tag], stamp: Seq) -> bool {
        let unknown = || self.cache.0.borrow().unknown(tags, stamp);
        if !self.renew(&unknown()).await {
            return false;
        }
        for _ in 0..MOST_LOOKUPS {
            let wanted = unknown();
            if wanted.is_empty() {
                return true;
            }
            self.cache.0.borrow_mut().note_lookup(stamp);
            if !self.ask(&wanted, None).await {
                return false;
            }
        }
        unknown().is_empty()
    }

    /// `verdict`, without waiting for D1.
    pub fn verdict_so_far(&self, tags: &[Tag], stamp: Seq) -> Verdict {
        let cache = self.cache.0.borrow();
        let is_verified = self.is_within_bound() && cache.unknown(tags, stamp).is_empty();
        Verdict { covered: cache.covering(tags, stamp), is_verified }
    }

    /// The same as far as the tag cache knows, without a query.
    pub fn is_known_purged(&self, tags: &[Tag], stamp: Seq) -> bool {
        self.cache.0.borrow().covering(tags, stamp).is_some()
    }

    pub async fn judge(self: &Rc<Self>, entry: Rc<Entry>, tier: Tier) -> Judged {
        let verdict = self.verdict(&entry.head.tags, entry.head.stamp).await;
        Judged::new(entry, tier, verdict, self.backends.now())
    }
}
