//! Finding a page in the tiers, and putting one there.

use std::rc::Rc;

use futures_util::future::{OptionFuture, join};

use super::lookup::Lookup;
use super::pending_purges::PendingPurges;
use super::retired::Retirements;
use crate::cache::{Check, Entry, Head, Memory, Seq, Tier};
use crate::gate::{GateClient, KvState, Standing};
use crate::names::{Tag, tag_headers};
use crate::pages::rules::{assets, variants};
use crate::pages::visit::address::Address;
use crate::pages::visit::answer::Dating;
use crate::pages::visit::request::Visit;
use crate::purge::{Covered, Fitness, Judged, Mode, Purges, Verdict};
use crate::settings::FIRST_CACHE_VERSION;
use crate::stores::{Backends, KV_CACHE_TTL, Stored};
use crate::time::Millis;

pub struct Tiers {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    memory: Rc<Memory>,
    gate: Rc<GateClient>,
    retirements: Retirements,
    pending: Rc<PendingPurges>,
}

/// When a fetch began, by the purge log and by this isolate's retirements.
#[derive(Clone, Copy)]
pub struct Start {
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
        gate: Rc<GateClient>,
        pending: Rc<PendingPurges>,
    ) -> Self {
        Self { backends, purges, memory, gate, retirements: Retirements::new(), pending }
    }

    /// Against the purge log, and against what this isolate has retired by itself.
    pub async fn judge(&self, visit: &Visit, entry: Rc<Entry>, tier: Tier) -> Judged {
        let verdict = self.purges.verdict(&entry.head.tags, entry.head.stamp).await;
        self.with_verdict(visit, entry, tier, verdict)
    }

    /// The same for a copy that a lookup has found. An expired one is not served, and so need not wait for D1.
    async fn weigh(&self, visit: &Visit, entry: Rc<Entry>, tier: Tier) -> Judged {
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

    /// What covers a copy from `fetched_at` without being in the purge log.
    pub fn retired_here(&self, visit: &Visit, tags: &[Tag], fetched_at: Millis) -> Option<Mode> {
        let unwritten = self.pending.covers(tags, fetched_at).then_some(Mode::Hard);
        unwritten.or_else(|| self.retirements.covering(&visit.address, fetched_at))
    }

    /// Only a page that is known never to have been purged is dated by its origin alone.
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

    /// Anyone can cause this, so it writes to neither the purge log nor KV.
    pub fn retire(&self, address: &Address, mode: Mode) {
        self.retirements.retire(address, mode, self.backends.now());
        let (backends, host) = (self.backends.clone(), address.host.clone());
        let key = address.key(&backends.settings.cache_version, "");
        self.backends.spawn(async move { backends.edge_delete(&host, &key).await });
    }

    pub fn start_of_fetch(&self, visit: &Visit) -> Start {
        Start {
            stamp: self.gate.digest.stamp(),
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
        Some((self.weigh(visit, entry, Tier::Memory).await, check))
    }

    async fn read(&self, tier: Tier, visit: &Visit, key: &str) -> Stored {
        let stored = match tier {
            Tier::Edge => self.backends.edge_get(&visit.page.host, key).await,
            Tier::Kv => self.backends.kv_get(key, KV_CACHE_TTL).await,
            _ => return self.memory.last_known(key).map_or(Stored::Absent, Stored::Entry),
        };
        capped(retagged(stored, visit), self.backends.settings.pages.max_ttl)
    }

    /// The visitor's variant in one tier.
    pub async fn find(&self, tier: Tier, visit: &Visit, lookup: &mut Lookup) -> Stored {
        let first = self.read(tier, visit, &visit.page.key).await;
        let Stored::Entry(other) = &first else { return first };
        if variants::fits(other, visit) {
            return first;
        }
        match self.read(tier, visit, lookup.variant_key.insert(variants::key_beside(other, visit))).await {
            Stored::Entry(entry) if !variants::fits(&entry, visit) => Stored::Absent,
            found => found,
        }
    }

    /// Goes down the tiers as far as `deepest`, until one has a fresh copy.
    pub async fn look_up(&self, visit: &Visit, deepest: Tier) -> Lookup {
        let mut lookup = Lookup::default();
        if let Stored::Entry(entry) = self.find(Tier::Memory, visit, &mut lookup).await {
            // It is the slower tiers' word that is wanted, but this can still stand in or be revalidated.
            let copy = self.weigh(visit, entry, Tier::Memory).await;
            lookup.consider(Judged { fitness: copy.fitness.min(Fitness::Fallback), ..copy });
        }
        let recalling =
            OptionFuture::from((deepest == Tier::Kv).then(|| self.gate.digest.recall(&visit.page.host)));
        if let (Stored::Entry(entry), _) = join(self.find(Tier::Edge, visit, &mut lookup), recalling).await {
            lookup.consider(self.weigh(visit, entry, Tier::Edge).await);
        }
        if lookup.has(Fitness::Fresh) {
            return lookup;
        }
        lookup.is_ruled_out = deepest == Tier::Kv && self.gate.digest.rules_out(&visit.page.key);
        if deepest == Tier::Edge || lookup.is_ruled_out {
            // The fetch need not wait for it: an older stamp is only more cautious.
            self.purges.renew_behind();
        } else {
            self.look_in_kv(visit, &mut lookup).await;
        }
        lookup
    }

    pub async fn has_fallback_in_kv(&self, visit: &Visit) -> bool {
        let mut lookup = Lookup::default();
        self.look_in_kv(visit, &mut lookup).await;
        lookup.has(Fitness::Fallback)
    }

    pub async fn look_in_kv(&self, visit: &Visit, lookup: &mut Lookup) {
        match self.purges.while_reading(&visit.address.tags(), self.find(Tier::Kv, visit, lookup)).await {
            Stored::Entry(entry) => {
                let copy = self.judge(visit, entry, Tier::Kv).await;
                let has_expired = !copy.is_purged() && copy.fitness != Fitness::Fresh;
                lookup.kv.is_lost = has_expired || copy.retired_by().is_some();
                lookup.consider(copy);
            }
            Stored::Absent => lookup.kv.is_lost = true,
            Stored::Unreachable => {}
        }
    }

    /// Only a varied page needs to know what else a tier holds. `None` if the tier cannot say.
    async fn key_in(&self, tier: Tier, visit: &Visit, entry: &Entry) -> Option<String> {
        match entry.head.variant {
            None => Some(entry.head.key.clone()),
            Some(_) => match self.read(tier, visit, &entry.head.key).await {
                Stored::Entry(first) => Some(variants::key_for(entry, Some(&first))),
                Stored::Absent => Some(entry.head.key.clone()),
                Stored::Unreachable => None,
            },
        }
    }

    pub fn store_in_memory(&self, entry: &Rc<Entry>) {
        let key = variants::key_for(entry, self.memory.last_known(&entry.head.key).as_deref());
        self.memory.put(&key, entry.clone(), self.backends.now());
    }

    /// Until it is replaced, memory's copy can only stand in or be revalidated.
    pub fn set_aside(&self, entry: &Entry) {
        self.memory.set_aside(&variants::key_for(entry, self.memory.last_known(&entry.head.key).as_deref()));
    }

    pub async fn store_at_edge(&self, visit: &Visit, entry: &Entry) {
        if let Some(key) = self.key_in(Tier::Edge, visit, entry).await {
            self.backends.edge_put(&visit.page.host, &key, entry).await;
        }
    }

    pub async fn store_in_kv(&self, visit: &Visit, entry: &Entry, standing: Standing, seen: KvState) {
        if may_reach_kv(visit, &entry.head)
            && self.gate.deserves_kv(&visit.page, entry, standing)
            && let Some(key) = self.key_in(Tier::Kv, visit, entry).await
        {
            let family = visit.family(entry.head.status, &self.backends.settings);
            self.gate.store_page(&visit.page, &key, &family, entry, standing.score, seen).await;
        }
    }

    pub fn copy_to_faster_tiers(self: &Rc<Self>, visit: &Rc<Visit>, copy: &Judged) {
        self.store_in_memory(&copy.entry);
        if copy.tier == Tier::Kv && copy.fitness == Fitness::Fresh {
            let (this, visit, entry) = (self.clone(), visit.clone(), copy.entry.clone());
            self.backends.spawn(async move { this.store_at_edge(&visit, &entry).await });
        }
    }

    /// Hits in the free tiers count toward KV, so a page that never misses can still get there.
    pub fn count_hit(self: &Rc<Self>, visit: &Rc<Visit>, copy: &Judged) {
        if !may_reach_kv(visit, &copy.entry.head)
            || !self.gate.count_hit(&visit.page, &copy.entry, copy.tier, visit.request.client_network())
        {
            return;
        }
        let (this, visit, copy) = (self.clone(), visit.clone(), copy.clone());
        self.backends.spawn(async move {
            match this.gate.report(&visit.page).await {
                Some(standing) if standing.is_stored => this.gate.note_stored(&visit.page),
                Some(standing) if copy.tier != Tier::Kv => {
                    this.store_in_kv(&visit, &copy.entry, standing, KvState::default()).await
                }
                _ => {}
            }
        });
    }
}

/// Browsers keep assets, and a site has so many that they would take its pages' writes.
pub fn may_reach_kv(visit: &Visit, head: &Head) -> bool {
    head.status == 200 && (visit.page.is_always_hot || !assets::is_answer(&visit.address.path, &head.headers))
}

/// `MAX_TTL` holds for a page that was stored before it was set, too.
fn capped(mut stored: Stored, max_ttl: Option<Millis>) -> Stored {
    if let (Stored::Entry(entry), Some(longest)) = (&mut stored, max_ttl) {
        Rc::make_mut(entry).head.deadlines.cap(longest);
    }
    stored
}

/// Release 0.1.0 stored tag headers that it did not read, and a purge must reach those pages too.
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
