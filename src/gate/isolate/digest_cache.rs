//! An isolate's copy of the digest.
//!
//! An old digest lacks the newest pages. That costs a hit, and never gives a wrong answer.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::cache::Seq;
use crate::gate::digest::{Digest, ShortHash};
use crate::gate::protocol::{BUDGET_SHARD, Call, Count, Counted};
use crate::hashes::hash64;
use crate::ports::ObjectClass;
use crate::purge::Purges;
use crate::stores::Backends;
use crate::time::{DAY, MINUTE, Millis, is_within};

/// KV may take this long to show a write, so a younger digest costs nothing.
const SHORTEST_TRUST: Millis = MINUTE;
const LONGEST_TRUST: Millis = 15 * MINUTE;
/// In between, a digest is trusted until the budget's pace would have added one page for so many in it.
const PAGES_FOR_EACH_MISSING: u64 = 50;
/// A smaller budget may be spent faster than its pace.
const SLOWEST_PACE: u32 = 900;

struct Trusted {
    digest: Digest,
    asked_at: Millis,
    trust: Millis,
}

pub struct DigestCache {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    held: RefCell<Option<Trusted>>,
    /// The newest purge that another isolate of the location is known to have seen.
    shared_stamp: Cell<Seq>,
    fetched_at: Cell<Option<Millis>>,
}

impl DigestCache {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self {
            backends,
            purges,
            held: RefCell::new(None),
            shared_stamp: Cell::new(0),
            fetched_at: Cell::new(None),
        }
    }

    /// Whether it is within this fraction of the time for which it is trusted.
    fn is_young(&self, divisor: u64) -> bool {
        let held = self.held.borrow();
        held.as_ref().is_some_and(|held| is_within(held.asked_at, held.trust / divisor, self.backends.now()))
    }

    /// For how long the last digest is trusted.
    pub fn trust(&self) -> Millis {
        self.held.borrow().as_ref().map_or(SHORTEST_TRUST, |held| held.trust)
    }

    pub fn is_trusted(&self) -> bool {
        self.is_young(1)
    }

    pub fn is_due(&self) -> bool {
        !self.is_young(4)
    }

    /// Whether KV may have the page. `None` without a digest that is trusted.
    pub fn lists(&self, key: &str) -> Option<bool> {
        let held = self.held.borrow();
        held.as_ref()
            .filter(|_| self.is_trusted())
            .map(|held| !held.digest.rules_out(hash64(key) as ShortHash))
    }

    pub fn note_stored(&self, key: &str) {
        if let Some(held) = self.held.borrow_mut().as_mut() {
            held.digest.insert(hash64(key) as ShortHash);
        }
    }

    /// The stamp for a fill that begins now. It is worth having before the isolate has heard from D1.
    pub fn stamp(&self) -> Seq {
        self.purges.head().max(self.shared_stamp.get())
    }

    /// Takes the Gate's digest.
    pub fn adopt(&self, digest: Digest, asked_at: Millis) {
        self.held.replace(Some(Trusted { trust: self.trust_in(&digest), digest, asked_at }));
    }

    fn trust_in(&self, digest: &Digest) -> Millis {
        let between_writes = DAY / u64::from(self.backends.settings.kv_daily_writes.max(SLOWEST_PACE));
        (digest.keys() as u64 * between_writes / PAGES_FOR_EACH_MISSING).clamp(SHORTEST_TRUST, LONGEST_TRUST)
    }

    /// The digest, and when it was asked for.
    pub fn snapshot(&self) -> Option<(Digest, Millis)> {
        self.held.borrow().as_ref().map(|held| (held.digest.clone(), held.asked_at))
    }

    /// Takes another isolate's digest and stamp, if that digest is trusted and this isolate's is not.
    pub fn take_shared(&self, digest: Digest, asked_at: Millis, stamp: Seq) {
        if !self.is_trusted() && is_within(asked_at, self.trust_in(&digest), self.backends.now()) {
            self.shared_stamp.update(|own| own.max(stamp));
            self.adopt(digest, asked_at);
        }
    }

    /// For a count that goes to another shard than the one that has the digest.
    pub fn fetch_behind(self: &Rc<Self>, host: &str) {
        let now = self.backends.now();
        if self.is_young(2) || self.fetched_at.get().is_some_and(|at| is_within(at, SHORTEST_TRUST / 2, now))
        {
            return;
        }
        self.fetched_at.set(Some(now));
        let (this, host) = (self.clone(), host.to_owned());
        self.backends.spawn(async move {
            let call = Call::Count(Count { owner: host, wants_digest: true, ..Count::default() });
            if let Ok(Counted { digest: Some(digest), .. }) =
                this.backends.call(ObjectClass::Gate, BUDGET_SHARD, &call).await
            {
                this.adopt(digest, now);
            }
        });
    }
}
