//! Finding a page in the tiers, and putting one there.

use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{join, join_all, maybe_done, select};

use super::lookup::{Found, Lookup};
use super::pending_purges::PendingPurges;
use super::places::Places;
use super::recent::RecentPages;
use super::retired::{Cause, Retirements};
use super::shared_tier::{Chance, Seen, SharedTier, key_for};
use crate::cache::{Check, Entry, Head, Memory, Seq, Tier};
use crate::names::{Tag, tag_headers};
use crate::origins::GRACE_AFTER_404;
use crate::pages::rules::{assets, variants};
use crate::pages::visit::address::Address;
use crate::pages::visit::answer::Dating;
use crate::pages::visit::request::Visit;
use crate::purge::{Covered, Fitness, Judged, Mode, Purges, Verdict};
use crate::settings::FIRST_CACHE_VERSION;
use crate::stores::{Backends, Stored};
use crate::time::Millis;

/// A shared tier that lists a page may have it near. Only if it takes longer than this is the next one asked too.
const HEAD_START: Millis = 50;

/// Memory, the Cache API and the shared tiers, read and written as one.
pub struct Tiers {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    memory: Rc<Memory>,
    /// In the order in which they are read.
    shared: Vec<Rc<dyn SharedTier>>,
    retirements: Retirements,
    pending: Rc<PendingPurges>,
    pub places: Rc<Places>,
    pub recent: RecentPages,
}

/// When a fetch began, by the purge log and by this isolate's retirements.
#[derive(Clone, Copy)]
pub struct FetchStart {
    pub stamp: Seq,
    pub at: Millis,
    /// Whether the stamp may lack purges from before the purge bound.
    pub is_stamp_old: bool,
}

impl Tiers {
    pub fn new(
        backends: Rc<Backends>,
        purges: Rc<Purges>,
        memory: Rc<Memory>,
        shared: Vec<Rc<dyn SharedTier>>,
        pending: Rc<PendingPurges>,
        places: Rc<Places>,
    ) -> Self {
        let (retirements, recent) = (Retirements::new(), RecentPages::new());
        Self { backends, purges, memory, shared, retirements, pending, places, recent }
    }

    /// Whether page caching is paused, once the question that a miss put to D1 beside its fetch is answered.
    pub async fn is_paused_by_now(&self) -> bool {
        self.purges.finish_renewal().await;
        self.purges.are_pages_paused()
    }

    /// Says what a copy is good for, by its age, the purge log and what this isolate has retired by itself.
    pub async fn judge(&self, visit: &Visit, entry: Rc<Entry>, tier: Tier) -> Judged {
        let verdict = self.purges.verdict(&entry.head.tags, entry.head.stamp).await;
        self.with_verdict(visit, entry, tier, verdict)
    }

    /// `judge`, without waiting for D1 if the copy has expired, since it is not going to be served.
    async fn judge_found(&self, visit: &Visit, entry: Rc<Entry>, tier: Tier) -> Judged {
        if self.backends.now() < entry.head.deadlines.stale_until {
            return self.judge(visit, entry, tier).await;
        }
        let verdict = self.purges.verdict_so_far(&entry.head.tags, entry.head.stamp);
        self.with_verdict(visit, entry, tier, verdict)
    }

    fn with_verdict(&self, visit: &Visit, entry: Rc<Entry>, tier: Tier, mut verdict: Verdict) -> Judged {
        if let Some(mode) = self.retired_here(visit, &entry.head.tags, entry.head.deadlines.fetched_at) {
            let logged = verdict.covered.unwrap_or(Covered { mode, by: None });
            verdict.covered = Some(Covered { mode: logged.mode.max(mode), ..logged });
        }
        Judged::new(entry, tier, verdict, self.backends.now())
    }

    /// How this isolate has retired a copy from `fetched_at`, by anything that is not in the purge log. A pause retires all, while it lasts.
    pub fn retired_here(&self, visit: &Visit, tags: &[Tag], fetched_at: Millis) -> Option<Mode> {
        if self.purges.are_pages_paused() || self.pending.covers(tags, fetched_at) {
            return Some(Mode::Hard);
        }
        self.retirements.covering(&visit.address, fetched_at, self.backends.now())
    }

    /// Whether the page's `Last-Modified` can be trusted, which it can only if the page is known never to have been purged.
    pub fn dating(&self, visit: &Visit, head: &Head) -> Dating {
        let is_asked = ["if-modified-since", "if-range"].iter().any(|name| visit.request.headers.has(name));
        let was_never_purged = || {
            let Verdict { covered, is_verified } = self.purges.verdict_so_far(&head.tags, 0);
            is_verified
                && covered.is_none()
                && self.retired_here(visit, &head.tags, 0).is_none()
                && self.backends.settings.cache_version == FIRST_CACHE_VERSION
        };
        if !is_asked || was_never_purged() {
            Dating::Trusted
        } else {
            Dating::Doubted { fetched_at: head.deadlines.fetched_at }
        }
    }

    /// Retires a URL in this isolate and its location's Cache API. Any visitor can cause this, so it costs no D1 or KV write.
    pub fn retire(&self, address: &Address, cause: Cause) {
        self.retirements.retire(address, cause, self.backends.now());
        let (backends, host) = (self.backends.clone(), address.host.clone());
        let key = address.key(&backends.settings.cache_version, "");
        self.backends.spawn(async move { backends.edge_delete(&host, &key).await });
    }

    /// Leaves a page that is now a 404 good only for standing in, for some minutes, here, in the location's Cache API and in the reserve.
    pub fn keep_as_fallback(self: &Rc<Self>, visit: &Rc<Visit>, copy: &Judged) {
        let (now, mut entry) = (self.backends.now(), Entry::clone(&copy.entry));
        let deadlines = &mut entry.head.deadlines;
        if self.retirements.cause(&visit.address, deadlines.fetched_at, now) == Some(Cause::Missing) {
            return;
        }
        self.retirements.retire(&visit.address, Cause::Missing, now);
        let until = deadlines.fallback_until.min(now + GRACE_AFTER_404);
        (deadlines.fresh_until, deadlines.stale_until) = (0, 0);
        (deadlines.fallback_until, deadlines.keep_until) = (until, until);
        let (this, visit, entry) = (self.clone(), visit.clone(), Rc::new(entry));
        self.store_in_memory(&visit, &entry);
        self.backends.spawn(async move {
            this.backends.edge_delete(&visit.page.host, &visit.plain_key(&this.backends.settings)).await;
            let replacing = this.shared.iter().map(|shared| shared.replace(&visit, &entry));
            join(this.store_at_edge(&visit, &entry), join_all(replacing)).await;
        });
    }

    pub fn start_of_fetch(&self, visit: &Visit) -> FetchStart {
        FetchStart {
            stamp: self.shared.iter().map(|shared| shared.newest_purge()).fold(self.purges.head(), Seq::max),
            is_stamp_old: !self.purges.is_within_bound(),
            at: self.retirements.fetch_time(&visit.address, self.backends.now()),
        }
    }

    pub async fn find_in_memory(&self, visit: &Visit) -> Option<(Judged, Check)> {
        let now = self.backends.now();
        let first = self.memory.last_known(&visit.page.key)?;
        let (entry, check) = if variants::fits(&first, visit) {
            self.memory.get(&visit.page.key, now)?
        } else {
            let beside = self.memory.get(&variants::key_beside(&first, visit), now);
            beside.filter(|(entry, _)| variants::fits(entry, visit))?
        };
        Some((self.judge_found(visit, entry, Tier::Memory).await, check))
    }

    /// Every tier, nearest first.
    pub fn all(&self) -> impl Iterator<Item = Tier> {
        [Tier::Memory, Tier::Edge].into_iter().chain(self.shared.iter().map(|shared| shared.tier()))
    }

    fn shared(&self, tier: Tier) -> Option<&dyn SharedTier> {
        self.shared.iter().map(|shared| &**shared).find(|shared| shared.tier() == tier)
    }

    /// Any variant of the page that a tier has.
    pub async fn read_any(&self, tier: Tier, visit: &Visit) -> Stored {
        match self.shared(tier) {
            Some(shared) => retagged(shared.get_any(visit).await, visit),
            None => self.read(tier, visit, &visit.page.key).await,
        }
    }

    /// What a tier has under a key, whichever variant that is.
    pub async fn read(&self, tier: Tier, visit: &Visit, key: &str) -> Stored {
        let stored = match self.shared(tier) {
            Some(shared) => shared.get(visit, key).await,
            None if tier == Tier::Edge => self.backends.edge_get(&visit.page.host, key).await,
            None => return self.memory.last_known(key).map_or(Stored::Absent, Stored::Entry),
        };
        capped(retagged(stored, visit), self.backends.settings.pages.max_ttl)
    }

    /// The visitor's variant in one tier.
    pub async fn find(&self, tier: Tier, visit: &Visit) -> Found {
        let first = self.read(tier, visit, &visit.page.key).await;
        let other = match first {
            Stored::Entry(other) if !variants::fits(&other, visit) => other,
            own => return Found { own, other_variant: None },
        };
        let own = match self.read(tier, visit, &variants::key_beside(&other, visit)).await {
            Stored::Entry(entry) if !variants::fits(&entry, visit) => Stored::Absent,
            found => found,
        };
        Found { own, other_variant: Some(other) }
    }

    /// Goes down the tiers until one has a fresh copy.
    pub async fn look_up(&self, visit: &Visit) -> Lookup {
        let mut lookup = Lookup::default();
        if let Stored::Entry(entry) = lookup.note(self.find(Tier::Memory, visit).await) {
            // The caller has chosen not to serve memory's copy, but it can still stand in or be revalidated.
            let copy = self.judge_found(visit, entry, Tier::Memory).await;
            lookup.consider(Judged { fitness: copy.fitness.min(Fitness::Fallback), ..copy });
        }
        // The shared tiers hold no assets, and each would cost a read.
        let shared = if visit.wants_asset && !visit.page.is_always_hot { &[][..] } else { &self.shared };
        let preparing = join_all(shared.iter().map(|shared| shared.prepare(visit)));
        if let Stored::Entry(entry) = lookup.note(join(self.find(Tier::Edge, visit), preparing).await.0) {
            lookup.consider(self.judge_found(visit, entry, Tier::Edge).await);
        }
        if lookup.has(Fitness::Fresh) {
            return lookup;
        }
        let chances = shared.iter().map(|shared| (shared.tier(), shared.chance(visit, lookup.best.as_ref())));
        let (skipped, read): (Vec<_>, Vec<_>) = chances.partition(|(_, chance)| *chance == Chance::None);
        lookup.skipped = skipped.into_iter().map(|(tier, _)| tier).collect();
        if read.is_empty() {
            // No read has renewed the tag cache. The fetch need not wait for that: an older stamp is only more cautious.
            self.purges.renew_behind();
        }
        self.look_in_each(&read, visit, &mut lookup).await;
        visit.may_count_ahead.set(false);
        lookup
    }

    /// The best copy that can stand in, of those that the lookup found and those in the tiers that it skipped.
    pub async fn fallback(&self, visit: &Visit, mut lookup: Lookup) -> Option<Judged> {
        let skipped = Vec::from_iter(lookup.skipped.drain(..).map(|tier| (tier, Chance::Unknown)));
        self.look_in_each(&skipped, visit, &mut lookup).await;
        // Judged again: a hard purge may have come since it was found.
        let Judged { entry, tier, .. } = lookup.best?;
        Some(self.judge(visit, entry, tier).await).filter(|copy| copy.fitness >= Fitness::Fallback)
    }

    /// Looks in shared tiers until one has a fresh copy. The later ones are read meanwhile, so that all take one far trip.
    async fn look_in_each(&self, tiers: &[(Tier, Chance)], visit: &Visit, lookup: &mut Lookup) {
        let reads =
            tiers.iter().map(|&(tier, chance)| (tier, chance, Box::pin(maybe_done(self.find(tier, visit)))));
        let mut reads = VecDeque::from_iter(reads);
        while let Some((tier, chance, mut read)) = reads.pop_front() {
            let reading = async {
                read.as_mut().await;
                read.as_mut().take_output()
            };
            let reading_ahead = async {
                if chance == Chance::Listed && !reads.is_empty() {
                    self.backends.ports.runtime.sleep(HEAD_START).await;
                }
                join_all(reads.iter_mut().map(|(_, _, read)| read)).await;
                std::future::pending::<()>().await;
            };
            select(pin!(self.look_in(tier, reading, visit, lookup)), pin!(reading_ahead)).await;
            if lookup.has(Fitness::Fresh) {
                break;
            }
        }
    }

    /// Judges what the read of a shared tier gives, and reads the purge log beside it.
    async fn look_in(
        &self,
        tier: Tier,
        reading: impl Future<Output = Option<Found>>,
        visit: &Visit,
        lookup: &mut Lookup,
    ) {
        let reading = async { reading.await.map_or(Stored::Unreachable, |found| lookup.note(found)) };
        match self.purges.while_reading(&visit.address.tags(), reading).await {
            Stored::Entry(entry) => {
                let copy = self.judge(visit, entry, tier).await;
                let has_expired = !copy.is_purged() && copy.fitness != Fitness::Fresh;
                lookup.seen.lacking.extend((has_expired || copy.retired_by().is_some()).then_some(tier));
                if let Some(shared) = self.shared(tier).filter(|_| !copy.is_servable()) {
                    shared.note_outdated(&copy);
                }
                lookup.consider(copy);
            }
            Stored::Absent => lookup.seen.lacking.push(tier),
            Stored::Unreachable => {}
        }
    }

    pub fn store_in_memory(&self, visit: &Visit, entry: &Rc<Entry>) {
        if entry.head.status == 200 && entry.head.headers.media_type() == "text/html" {
            self.recent.add(&visit.page.host, &visit.request.url);
        }
        let key = variants::key_for(entry, self.memory.last_known(&entry.head.key).as_deref());
        self.memory.put(&key, entry.clone(), self.backends.now());
    }

    /// Stops memory's copy from being served. Until it is replaced, it can only stand in or be revalidated.
    pub fn set_aside(&self, entry: &Entry) {
        self.memory.set_aside(&variants::key_for(entry, self.memory.last_known(&entry.head.key).as_deref()));
    }

    /// Puts a page in the Cache API, and offers it to every shared tier.
    pub async fn store_past_memory(&self, visit: &Visit, entry: &Entry, seen: &Seen) {
        let offers = self.shared.iter().map(|shared| self.offer(&**shared, visit, entry, seen));
        join(self.store_at_edge(visit, entry), join_all(offers)).await;
    }

    async fn store_at_edge(&self, visit: &Visit, entry: &Entry) {
        if let Some(key) = key_for(entry, self.read(Tier::Edge, visit, &entry.head.key)).await {
            self.backends.edge_put(&visit.page.host, &key, entry).await;
        }
    }

    async fn offer(&self, to: &dyn SharedTier, visit: &Visit, entry: &Entry, seen: &Seen) {
        if suits_shared_tiers(visit, &entry.head) && to.wants(visit, entry, seen) {
            to.put(visit, entry, seen).await;
        }
    }

    /// Puts a copy in the nearer tiers, and offers it to the shared ones that are read before its own.
    pub fn copy_to_faster_tiers(self: &Rc<Self>, visit: &Rc<Visit>, copy: &Judged, seen: &Seen) {
        self.store_in_memory(visit, &copy.entry);
        if !matches!(copy.tier, Tier::Memory | Tier::Edge) && copy.fitness == Fitness::Fresh {
            let (this, visit, Judged { entry, tier, .. }, seen) =
                (self.clone(), visit.clone(), copy.clone(), seen.clone());
            self.backends.spawn(async move {
                let earlier = this.shared.iter().take_while(|shared| shared.tier() != tier);
                let offers = earlier.map(|shared| this.offer(&**shared, &visit, &entry, &seen));
                join(this.store_at_edge(&visit, &entry), join_all(offers)).await;
            });
        }
    }

    /// Counts a hit, by which a variant keeps its place, and a page may earn one in a shared tier.
    pub fn count_hit(self: &Rc<Self>, visit: &Rc<Visit>, copy: &Judged) {
        self.places.ask(visit, &copy.entry.head);
        for shared in self.shared.iter().filter(|_| suits_shared_tiers(visit, &copy.entry.head)) {
            let Some(recount) = shared.note_hit(visit, &copy.entry, copy.tier) else { continue };
            let (this, shared, visit, entry) =
                (self.clone(), shared.clone(), visit.clone(), copy.entry.clone());
            self.backends.spawn(async move {
                if recount.await {
                    this.offer(&*shared, &visit, &entry, &Seen::default()).await;
                }
            });
        }
    }
}

/// Whether a page may go to the shared tiers. Assets do not: browsers keep them, and they would use up the writes.
pub fn suits_shared_tiers(visit: &Visit, head: &Head) -> bool {
    head.status == 200 && (visit.page.is_always_hot || !assets::is_asset(&visit.address.path, &head.headers))
}

/// Applies `MAX_TTL` to a page that may have been stored before it was set.
fn capped(mut stored: Stored, max_ttl: Option<Millis>) -> Stored {
    if let (Stored::Entry(entry), Some(longest)) = (&mut stored, max_ttl) {
        Rc::make_mut(entry).head.deadlines.cap(longest);
    }
    stored
}

/// Adds the tags from headers that release 0.1.0 stored but did not read, so that a purge reaches those pages too.
fn retagged(stored: Stored, visit: &Visit) -> Stored {
    match stored {
        Stored::Entry(mut entry) if !tag_headers::present(&entry.head.headers).is_empty() => {
            let Ok(tags) = visit.tags(&entry.head.headers) else { return Stored::Absent };
            Rc::make_mut(&mut entry).head.tags = tags;
            Stored::Entry(entry)
        }
        stored => stored,
    }
}
