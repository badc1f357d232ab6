//! What becomes of a page's copies once the origin says that it is missing, gone or private.

use std::rc::Rc;

use super::retired::Cause;
use super::site_purges::log_for_site;
use super::tiers::Tiers;
use crate::cache::{ExpiringMap, Head, Reason};
use crate::pages::rules::{decide, variants};
use crate::pages::visit::address::Address;
use crate::pages::visit::request::Visit;
use crate::purge::{Fitness, Judged, Mode, Purges};
use crate::stores::{Backends, Stored};
use crate::time::{MINUTE, Millis};

/// How many of a host's pages an isolate purges, until `PURGE_WINDOW` passes with none.
/// Visitors may be able to cause those purges, and must not spend the row writes that the site's own need.
const MOST_PURGES: u32 = 10;
const PURGE_WINDOW: Millis = 10 * MINUTE;

/// Takes such pages out of service: in this isolate, and if the answer is final, everywhere.
pub struct Withdrawals {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    tiers: Rc<Tiers>,
    /// By host, how many pages were lately purged.
    purge_counts: ExpiringMap<u32>,
    /// The pages that were searched for within the last minute.
    searched: ExpiringMap,
    /// The copies that were purged within the last minute.
    purged: ExpiringMap,
}

impl Withdrawals {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, tiers: Rc<Tiers>) -> Self {
        let [searched, purged] = [MINUTE; 2].map(|life| ExpiringMap::new(1024, life));
        Self { backends, purges, tiers, purge_counts: ExpiringMap::new(256, PURGE_WINDOW), searched, purged }
    }

    /// Retires a page that the origin no longer shares, as its answer with `status` has shown.
    pub fn withdraw(&self, visit: &Rc<Visit>, copy: &Judged, status: u16, reason: Reason) {
        if status == 404 {
            self.tiers.keep_as_fallback(visit, copy);
        } else if decide::ends_page(status, reason == Reason::Private) {
            self.withdraw_everywhere(visit, &copy.entry.head);
        } else {
            self.tiers.retire(&visit.address, Cause::Withdrawn);
        }
    }

    /// Withdraws the page if any tier holds it, after an answer that ends it came to a request with no copy at hand.
    /// A 410 ends every variant, and `private` only the visitor's own.
    pub fn withdraw_if_held(self: &Rc<Self>, visit: &Rc<Visit>, status: u16) {
        if !self.add_if_new(&self.searched, &format!("{} {status}", visit.page.key)) {
            return;
        }
        let (this, tiers, visit) = (self.clone(), self.tiers.clone(), visit.clone());
        self.backends.spawn(async move {
            for tier in tiers.all() {
                let held = match tiers.read_any(tier, &visit).await {
                    Stored::Entry(other) if status != 410 && !variants::fits(&other, &visit) => {
                        tiers.find(tier, &visit).await.own
                    }
                    held => held,
                };
                let Stored::Entry(entry) = held else { continue };
                // By the purge log alone, since `Tiers::judge` hides every copy during a pause.
                let copy = this.purges.judge(entry, tier).await;
                if copy.entry.head.status == 200 && copy.fitness >= Fitness::Fallback {
                    return this.withdraw_everywhere(&visit, &copy.entry.head);
                }
            }
        });
    }

    /// Retires the page here, and purges it hard, once for each copy.
    fn withdraw_everywhere(&self, visit: &Rc<Visit>, copy: &Head) {
        let (now, address) = (self.backends.now(), &visit.address);
        self.tiers.retire(address, Cause::Withdrawn);
        if !self.add_if_new(&self.purged, &format!("{} {}", copy.key, copy.deadlines.fetched_at)) {
            return;
        }
        let earlier = self.purge_counts.get(&address.host, now).unwrap_or(0);
        let has_room = earlier < MOST_PURGES;
        if has_room {
            self.purge_counts.set(&address.host, earlier + 1, now);
        }
        let (backends, visit) = (self.backends.clone(), visit.clone());
        self.backends.spawn(async move {
            let (Address { host, path, .. }, tags) = (&visit.address, visit.address.purge_tags());
            if !has_room || !log_for_site(&backends, &visit.route, &Vec::from_iter(tags), Mode::Hard).await {
                let detail = format!("{host}: {path} is gone or private, but its purge could not be logged");
                backends.warn("purges-capped", &detail);
            }
        });
    }

    fn add_if_new(&self, recent: &ExpiringMap, key: &str) -> bool {
        let is_new = !recent.has(key, self.backends.now());
        if is_new {
            recent.set(key, (), self.backends.now());
        }
        is_new
    }
}
