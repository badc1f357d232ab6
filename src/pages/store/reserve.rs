//! The reserve as a shared tier: compressed pages in the Gates' own storage, for the long tail that KV has no writes for.
//!
//! Each variant has a key of its own there. The Gate says which headers its copies vary on, so one call finds any of them.

use std::cell::Cell;
use std::rc::Rc;

use async_trait::async_trait;

use super::places::Places;
use super::shared_tier::{Chance, Seen, SharedTier};
use crate::backoff::Backoff;
use crate::cache::{Entry, Tier, envelope};
use crate::failure::Fault;
use crate::gate::{GateClient, Listed, Offer, Wanted, seconds};
use crate::hashes::hash64;
use crate::names::Tag;
use crate::pages::rules::variants;
use crate::pages::visit::request::{Asker, Visit};
use crate::purge::{Fitness, Judged, Mode, Purges};
use crate::quota::Use;
use crate::stores::{Backends, Leases, Stored, Turn};
use crate::time::{MINUTE, Millis, SECOND};

/// How long a visitor may be kept waiting.
const PATIENCE: Millis = SECOND;
/// For how long visitors leave alone a reserve that took longer. It is also more than any call takes.
const PAUSE: Millis = 10 * SECOND;
/// A row may have 2 MB, its label included.
const LARGEST_ROW: usize = 1_900_000;
/// What an envelope may hold besides the page's body.
const LARGEST_HEAD: usize = 2 << 20;

/// Why the reserve has not taken a page.
#[derive(Debug, PartialEq)]
pub enum NotReserved {
    /// It would expire before other locations heard of it.
    ShortLived,
    TooLarge,
    /// The objects' quotas have no room for it just now.
    Quota,
    Full,
    Failed(Fault),
}

/// What an isolate has heard of a page in the reserve.
struct Heard {
    /// Each with the strongest purge of its URL that is known to cover it.
    copies: Vec<(Listed, Option<Mode>)>,
    /// Whether others are not worth asking for.
    is_trusted: bool,
    /// Whether the page's shard takes pages.
    is_open: bool,
}

/// The pages in the reserve.
pub struct ReserveTier {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    gate: Rc<GateClient>,
    places: Rc<Places>,
    reads: Leases<Stored>,
    backoff: Cell<Backoff>,
}

impl ReserveTier {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, gate: Rc<GateClient>, places: Rc<Places>) -> Self {
        Self { backends, purges, gate, places, reads: Leases::new(PATIENCE), backoff: Cell::default() }
    }

    fn can_be_read(&self, visit: &Visit) -> bool {
        let counts = &self.gate.counts;
        !self.backoff.get().holds(self.backends.now())
            && self.backends.has_room(Use::VisitCount)
            && (self.purges.is_within_bound()
                || !counts.hearsay.says_to_spare(counts.shard(hash64(&visit.page.key))))
    }

    /// The hashes of the page's key, and of those under which the visitor's variant may be.
    fn wanted(&self, visit: &Visit) -> Wanted {
        let page = hash64(&visit.page.key);
        let varied = self.gate.counts.reserve.varied(self.gate.counts.shard(page));
        let ids = varied.iter().map(|names| hash64(&variants::key_by(names, visit)));
        Wanted { page, ids: ids.chain([page]).collect() }
    }

    /// What this isolate has heard of the visitor's copies. They are taken to have the tags of `held`, or else only their URL's.
    fn heard(&self, visit: &Visit, held: Option<&Judged>) -> Heard {
        let (counts, page) = (&self.gate.counts, hash64(&visit.page.key));
        let (shard, mut copies) = (counts.shard(page), counts.reserve.find(counts.shard(page), page));
        if !copies.is_empty() {
            let ids = self.wanted(visit).ids;
            copies.retain(|copy| ids.iter().any(|id| *id as u32 == copy.id));
        }
        let with_purge = |copy: Listed| {
            let tags = held.map_or_else(|| visit.address.tags(), |held| held.entry.head.tags.clone());
            (copy, self.purges.verdict_so_far(&tags, copy.stamp).covered.map(|covered| covered.mode))
        };
        Heard {
            copies: copies.into_iter().map(with_purge).collect(),
            // Without a digest KV is read, and a read beside that costs no trip.
            is_trusted: counts.reserve.is_trusted(shard) && counts.digest.is_trusted(),
            is_open: counts.reserve.is_open(shard),
        }
    }

    /// Whether the list shows that the reserve has nothing of use for the visitor.
    fn is_ruled_out(&self, visit: &Visit) -> bool {
        let heard = self.heard(visit, None);
        heard.is_trusted && heard.copies.iter().all(|(_, purge)| *purge == Some(Mode::Hard))
    }

    /// Takes a copy off this isolate's list of those that can be served, or wholly.
    fn unlist(&self, page: u64, ids: &[u64], can_stand_in: bool) {
        let (lists, shard) = (&self.gate.counts.reserve, self.gate.counts.shard(page));
        for copy in
            lists.find(shard, page).into_iter().filter(|copy| ids.iter().any(|id| *id as u32 == copy.id))
        {
            let keep_until = if can_stand_in { copy.keep_until } else { 0 };
            lists.correct(shard, Listed { serve_until: 0, keep_until, ..copy });
        }
    }

    /// `read`, which visitors who come at once share.
    async fn read_together(&self, visit: &Visit, key: &str) -> Stored {
        if !self.can_be_read(visit) {
            return Stored::Unreachable;
        }
        match self.reads.join(key, self.backends.now()) {
            Turn::Follow(flight) => {
                flight.wait(&self.backends, "reserve").await.unwrap_or(Stored::Unreachable)
            }
            Turn::Lead(lease) => {
                let stored = self.read(visit, key).await;
                lease.share(stored.clone());
                stored
            }
        }
    }

    /// Asks the page's shard. The call counts the visit, so a miss that follows needs none of its own.
    async fn read(&self, visit: &Visit, key: &str) -> Stored {
        let is_visitor = visit.asker == Asker::Visitor;
        if is_visitor && visit.reason_not_to_fill().is_none() && visit.may_count_ahead.take() {
            self.gate.counts.count_ahead(&visit.page, visit.request.client_network());
        }
        let (gate, page, wanted) = (self.gate.clone(), visit.page.clone(), self.wanted(visit));
        let (asked, asked_at) = (wanted.clone(), self.backends.now());
        // It goes on if the visitor stops waiting, since its answer brings the standing and the list.
        let call = self.backends.start(async move { gate.counts.get_from_reserve(&page, asked).await });
        let Ok(answer) =
            self.backends.within(if is_visitor { PATIENCE } else { PAUSE }, Box::pin(call.finish())).await
        else {
            self.backends.note_wait("reserve", asked_at);
            self.pause();
            return Stored::Unreachable;
        };
        let Some(Ok(packed)) = answer else { return Stored::Unreachable };
        let largest = self.backends.settings.pages.max_bytes + LARGEST_HEAD;
        let stored = self.backends.open(key, Ok(envelope::unpack(&packed, largest)));
        if !matches!(&stored, Stored::Entry(entry) if variants::fits(entry, visit)) {
            self.unlist(wanted.page, &wanted.ids, false);
        }
        stored
    }

    fn pause(&self) {
        self.backoff.set(Backoff::of(PAUSE, self.backends.now()));
    }

    /// Whether other locations can hear of the page before it expires.
    fn lives_long_enough(&self, entry: &Entry) -> bool {
        let shortest = self.backends.settings.pages.kv_min_ttl.clamp(SECOND, MINUTE);
        entry.head.deadlines.lifetime() >= shortest && self.backends.now() < entry.head.deadlines.fresh_until
    }

    /// Stores the page, or says why not.
    pub async fn store(&self, visit: &Visit, entry: &Entry) -> Result<(), NotReserved> {
        if !self.lives_long_enough(entry) {
            return Err(NotReserved::ShortLived);
        }
        self.send(visit, entry).await
    }

    async fn send(&self, visit: &Visit, entry: &Entry) -> Result<(), NotReserved> {
        if !self.backends.has_room(Use::ReserveWrite) {
            return Err(NotReserved::Quota);
        }
        if visit.asker == Asker::Visitor && self.backoff.get().holds(self.backends.now()) {
            return Err(NotReserved::Failed(Fault::Paused));
        }
        let packed = envelope::pack(entry);
        if packed.len() > LARGEST_ROW {
            return Err(NotReserved::TooLarge);
        }
        let mut warmed_after = None;
        if visit.asker == Asker::Warmer {
            let covered = self.purges.verdict(&[Tag::everything()], 0).await.covered;
            warmed_after = Some(covered.and_then(|covered| covered.by).unwrap_or(0));
        }
        let (head, deadlines) = (&entry.head, &entry.head.deadlines);
        let offer = Offer {
            id: hash64(&variants::own_key(head)),
            page: hash64(&head.key),
            family: hash64(&visit.family(head.status, &self.backends.settings)),
            varied: head.varied().to_vec(),
            has_won: self.places.has_won(visit, head),
            warmed_after,
            url: format!(
                "{}{}",
                visit.request.url.origin().ascii_serialization(),
                visit.address.path_and_query()
            ),
            stamp: head.stamp,
            fetched_at: deadlines.fetched_at,
            serve_until: deadlines.stale_until,
            keep_until: deadlines.keep_until,
        };
        match self.gate.counts.put_in_reserve(&visit.page, offer, packed).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(NotReserved::Full),
            Err(Fault::Refused(_)) => Err(NotReserved::Quota),
            Err(fault) => {
                if fault == Fault::Timeout {
                    self.pause();
                }
                Err(NotReserved::Failed(fault))
            }
        }
    }
}

#[async_trait(?Send)]
impl SharedTier for ReserveTier {
    fn tier(&self) -> Tier {
        Tier::Reserve
    }

    fn chance(&self, visit: &Visit, held: Option<&Judged>) -> Chance {
        let (heard, now) = (self.heard(visit, held), seconds(self.backends.now()));
        let can_be_served =
            |(copy, purge): &(Listed, _)| now < copy.serve_until && *purge <= Some(Mode::Soft);
        match heard.copies.iter().any(can_be_served) {
            _ if !self.can_be_read(visit) => Chance::None,
            true => Chance::Listed,
            false if heard.is_trusted => Chance::None,
            false => Chance::Unknown,
        }
    }

    async fn get(&self, visit: &Visit, key: &str) -> Stored {
        if visit.asker != Asker::Visitor {
            return self.read(visit, key).await;
        }
        // Otherwise every answer that may not be stored would cost a call, in search of a copy to withdraw.
        if self.is_ruled_out(visit) {
            return Stored::Absent;
        }
        self.read_together(visit, key).await
    }

    async fn get_any(&self, visit: &Visit) -> Stored {
        self.read_together(visit, &visit.page.key).await
    }

    fn note_outdated(&self, copy: &Judged) {
        let head = &copy.entry.head;
        self.unlist(
            hash64(&head.key),
            &[hash64(&variants::own_key(head))],
            copy.fitness >= Fitness::Fallback,
        );
    }

    async fn replace(&self, visit: &Visit, entry: &Entry) {
        if !self.heard(visit, None).copies.is_empty() {
            drop(self.send(visit, entry).await);
        }
    }

    fn wants(&self, visit: &Visit, entry: &Entry, seen: &Seen) -> bool {
        let (heard, deadlines) = (self.heard(visit, None), &entry.head.deadlines);
        // Another location may have stored it just now. The answer to this miss's count has then said so.
        let is_as_good = |(copy, purge): &(Listed, Option<Mode>)| {
            purge.is_none()
                && seen.retired_by <= Some(copy.stamp)
                && copy.serve_until >= seconds(deadlines.stale_until.saturating_sub(deadlines.lifetime() / 2))
        };
        // Warming stores its page by itself, so as to know how that went.
        heard.is_open
            && visit.asker != Asker::Warmer
            && (seen.lacking.contains(&Tier::Reserve) || !heard.copies.iter().any(is_as_good))
    }

    async fn put(&self, visit: &Visit, entry: &Entry, _seen: &Seen) {
        drop(self.store(visit, entry).await);
    }
}
