//! Keeps the tag cache current for a while after a request, so that the next visitor does not wait for D1.

use std::cell::Cell;
use std::rc::Rc;

use super::Purges;
use crate::backoff::Backoff;
use crate::quota::Use;
use crate::settings::Plan;
use crate::stores::Backends;
use crate::time::{MINUTE, Millis, SECOND, is_within};

/// With D1's deadline, the last renewal ends inside the 30 s that `wait_until` gives.
const TERM: Millis = 26 * SECOND;
/// At two rows each, a day's requests on the free plan read at most 28% of its rows this way.
const MOST_RENEWALS: usize = 7;
/// A busy isolate hands the work on to a newer request only this often.
const HANDOVER_PAUSE: Millis = 2 * SECOND;
/// A request that has spent more than this leaves the work to others. The free plan allows 50 queries and 10 ms.
const MOST_QUERIES: u32 = 20;
const MOST_BYTES_ON_FREE_PLAN: usize = 128 << 10;
/// A D1 that fails, or takes longer than this, is spared for a while.
const SLOW: Millis = SECOND;
const REST: Millis = MINUTE;

pub struct RenewAhead {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    offered_at: Cell<Option<Millis>>,
    /// When the newest request came that has taken up the work.
    taken_at: Cell<Millis>,
    backoff: Cell<Backoff>,
}

impl RenewAhead {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        let (offered_at, taken_at, backoff) = Default::default();
        Self { backends, purges, offered_at, taken_at, backoff }
    }

    /// Call after a request that the tag cache served, or could have.
    pub fn after_read(self: &Rc<Self>, now: Millis) {
        if self.offered_at.get().is_some_and(|at| is_within(at, HANDOVER_PAUSE, now)) || !self.can_afford(now)
        {
            return;
        }
        self.offered_at.set(Some(now));
        let this = self.clone();
        self.backends.spawn(async move { this.run(now).await });
    }

    fn can_afford(&self, now: Millis) -> bool {
        let settings = &self.backends.settings;
        let is_light = self.backends.current.get().is_some_and(|task| {
            task.costs.queries.get() < MOST_QUERIES
                && (settings.plan != Plan::Free || task.costs.bytes.get() <= MOST_BYTES_ON_FREE_PLAN)
        });
        is_light
            && settings.tag_cache_ttl > 0
            && self.backends.has_room(Use::RenewalAhead)
            && !self.backoff.get().holds(now)
    }

    async fn run(&self, came_at: Millis) {
        if self.backends.allowances.has_heard(came_at) && self.backends.has_room(Use::OlderMarkers) {
            self.purges.read_older_markers().await;
        }
        let mut renewals = 0;
        while renewals < MOST_RENEWALS && self.purges.renewal_due_at() < came_at + TERM {
            // Never no time at all: a renewal that is due may be another request's.
            let pause = self.purges.renewal_due_at().saturating_sub(self.backends.now());
            self.backends.ports.runtime.sleep(pause.max(self.backends.settings.tag_cache_ttl / 5)).await;
            let now = self.backends.now();
            if !is_within(came_at, TERM, now) || self.taken_at.get() > came_at || !self.can_afford(now) {
                return;
            }
            self.taken_at.set(came_at);
            let Some(renewal) = self.purges.due_renewal() else { continue };
            renewals += 1;
            if !renewal.await || !is_within(now, SLOW, self.backends.now()) {
                return self.backoff.set(Backoff::of(REST, self.backends.now()));
            }
        }
    }
}
