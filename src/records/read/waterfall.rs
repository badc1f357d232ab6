//! Takes a read through memory and KV, and shares one load among many readers.

use std::rc::Rc;

use super::copies::{Copies, LONG_CACHE_TTL};
use super::d1_tier::D1Tier;
use super::explain::{RecordReport, explain};
use super::found::{Found, ReadError, for_follower};
use super::refill::{FasterTiers, Refiller, longest_load};
use super::rules::decide;
use super::rules::decide::{AfterKv, AfterMemory, Delivery, Urgency, backing_of};
use super::wanted::Wanted;
use crate::cache::{Backing, Memory, Outcome, Reason, RecordHead, Status, Tier};
use crate::gate::{GateClient, KvState};
use crate::http::Body;
use crate::names::Shop;
use crate::origins::Origins;
use crate::purge::Purges;
use crate::records::name::Name;
use crate::records::source::postgres::Client;
use crate::records::source::{Answer, OriginFailure, Question, Reply, Room, Sources};
use crate::records::value::large::LargeValues;
use crate::stores::{Backends, Leases, Stored, Turn};
use crate::time::Millis;

/// The most loads for one read. Purges alone cause no more than two.
const MOST_ATTEMPTS: usize = 4;

/// Reads records: from memory, KV, D1 and then the source.
pub struct Waterfall {
    backends: Rc<Backends>,
    origins: Rc<Origins>,
    purges: Rc<Purges>,
    large: Rc<LargeValues>,
    copies: Rc<Copies>,
    d1: Rc<D1Tier>,
    sources: Rc<Sources>,
    refiller: Rc<Refiller>,
    loads: Leases<Rc<Result<Found, ReadError>>>,
}

/// Whose a record is, as far as that can be told without a store.
pub enum Owner {
    /// This shop's, or no shop's.
    Likely(Option<Shop>),
    Unknown,
}

/// What became of a record that was fetched ahead of its purge.
pub enum Refetched {
    /// D1 holds what the source has now.
    Current { id: String, etag: String },
    /// The source no longer has it.
    Gone,
    /// The next read has to fetch it.
    Unsettled,
}

impl Waterfall {
    pub fn new(
        origins: Rc<Origins>,
        purges: Rc<Purges>,
        memory: Rc<Memory>,
        gate: Rc<GateClient>,
        large: Rc<LargeValues>,
        client: Rc<Client>,
    ) -> Self {
        let backends = origins.backends.clone();
        let copies = Rc::new(Copies::new(backends.clone(), purges.clone(), memory, gate));
        let d1 = Rc::new(D1Tier::new(backends.clone()));
        let sources = Rc::new(Sources::new(origins.clone(), client, large.clone()));
        let refiller =
            Refiller::new(origins.clone(), purges.clone(), copies.clone(), d1.clone(), sources.clone());
        let loads = Leases::new(longest_load(&backends));
        Self { backends, origins, purges, large, copies, d1, sources, refiller: Rc::new(refiller), loads }
    }

    /// Whether this isolate already knows that the name exists, or that it does not.
    pub fn is_familiar(&self, wanted: &Wanted) -> bool {
        self.copies.last_known(wanted).is_some() || self.copies.known_absence(wanted).is_some()
    }

    /// Whose the record is, by what memory holds and by its name.
    pub fn owner(&self, wanted: &Wanted) -> Owner {
        match self.copies.last_known(wanted) {
            Some(entry) => {
                entry.head.record.as_ref().map_or(Owner::Unknown, |about| Owner::Likely(about.shop.clone()))
            }
            None => wanted.likely_shop().map_or(Owner::Unknown, |shop| Owner::Likely(Some(shop))),
        }
    }

    /// The record with this name, from the nearest tier whose copy will do.
    pub async fn read(&self, wanted: &Wanted) -> Result<Found, ReadError> {
        if let Some(problem) = &wanted.collection.problem {
            return Err(ReadError::BadSetting(problem.clone()));
        }
        let (bound, now) = (self.backends.settings.tag_cache_ttl, self.backends.now());
        if let Some((entry, check)) = self.copies.in_memory(wanted, now)
            && decide::is_vouched_for(&entry, bound, now)
        {
            let copy = self.purges.judge(entry, Tier::Memory).await;
            match decide::after_memory(&copy, check, || self.refiller.retry(wanted, &copy)) {
                AfterMemory::Serve => return Ok(self.refiller.serve(wanted, &copy, None)),
                AfterMemory::ServeAndCheck => {
                    self.refiller.refresh_behind(wanted, &copy, None);
                    return Ok(Found::of(&copy, copy.outcome()));
                }
                AfterMemory::StandIn => return Ok(self.refiller.stand_in(wanted, &copy, None)),
                AfterMemory::GoOn => {}
            }
        }
        Box::pin(self.read_past_memory(wanted)).await
    }

    async fn read_past_memory(&self, wanted: &Wanted) -> Result<Found, ReadError> {
        let came_at = self.backends.now();
        let horizon = came_at.saturating_sub(self.backends.settings.tag_cache_ttl);
        if self.copies.known_absence(wanted).is_some() {
            self.purges.renew(&[]).await;
            if let Some(absence) = self.copies.known_absence(wanted) {
                return Err(absence);
            }
        }
        // Time passes during a load, and a follower may have come after a purge that the leader never saw.
        // Every load but the first begins after this reader came, so its result will do whatever overtakes it.
        for attempt in 1..=MOST_ATTEMPTS {
            let (is_repeat, is_last_attempt) = (attempt > 1, attempt == MOST_ATTEMPTS);
            let (loaded, began_at) = self.load_once(wanted).await;
            let is_late = began_at < horizon;
            match loaded {
                Ok(found) => {
                    let verdict = self.purges.verdict(&found.entry.head.tags, found.entry.head.stamp).await;
                    if let Some(outcome) =
                        decide::on_delivery(&found, Delivery { verdict, is_late, is_repeat, is_last_attempt })
                    {
                        return Ok(Found { outcome, ..found });
                    }
                }
                Err(ReadError::NotFound(outcome, stamp)) if !is_repeat => {
                    let is_verified = self.purges.renew(&[]).await;
                    if self.purges.head() <= stamp {
                        let reason = if is_verified { outcome.reason } else { Reason::Unverified };
                        return Err(ReadError::NotFound(Outcome { reason, ..outcome }, stamp));
                    }
                }
                Err(ReadError::Overtaken(Some(stamp))) if is_repeat => {
                    return Err(ReadError::not_found(Tier::Origin, stamp));
                }
                Err(ReadError::Overtaken(_)) => {}
                // D1 may have come back, or a restore finished, since the load that this reader joined.
                Err(ReadError::Database | ReadError::Restoring) if began_at < came_at => {}
                Err(error) => return Err(error),
            }
        }
        Err(ReadError::Overtaken(None))
    }

    /// Loads, or shares a load that is under way. Also gives the time at which that began.
    async fn load_once(&self, wanted: &Wanted) -> (Result<Found, ReadError>, Millis) {
        let now = self.backends.now();
        let lease = match self.loads.join(&wanted.key, now) {
            Turn::Lead(lease) => Some(lease),
            Turn::Follow(flight) => {
                let shared = flight.wait(&self.backends, "collapsed").await;
                if let Some(loaded) = shared.and_then(|loaded| for_follower(&loaded)) {
                    return (loaded, flight.started_at());
                }
                None
            }
        };
        let room = Room::new(&self.backends);
        let loaded = self.load(wanted, &room).await.map(|found| Found { _room: Some(room), ..found });
        if let Some((lease, shared)) = lease.zip(for_follower(&loaded)) {
            lease.share(Rc::new(shared));
        }
        (loaded, now)
    }

    async fn load(&self, wanted: &Wanted, room: &Room) -> Result<Found, ReadError> {
        room.fit(self.copies.last_known(wanted).map_or(0, |held| held.body.len())).await;
        let held = self.copies.last_known(wanted);
        // Only D1 can say whether such a copy still holds, so KV is not asked.
        if let Some(entry) = held.clone().filter(|entry| backing_of(entry) != Backing::Recorded) {
            let faster = FasterTiers { held: Some((entry, Tier::Memory)), kv_due: None };
            return self.refiller.load(wanted, faster, Urgency::Reader, room).await;
        }
        let size_of = |stored: &Stored| if let Stored::Entry(entry) = stored { entry.body.len() } else { 0 };
        let reading = room.read(async || self.copies.in_kv(wanted, LONG_CACHE_TTL).await, size_of);
        let stored = self.purges.while_reading(&wanted.likely_tags(), reading).await;
        let held = match held {
            Some(entry) => Some(self.purges.judge(entry, Tier::Memory).await),
            None => None,
        };
        let (next, kv_due) = match stored {
            Stored::Entry(entry) => decide::after_kv(held, self.purges.judge(entry, Tier::Kv).await),
            Stored::Absent => (AfterKv::AskD1(held), Some(KvState::lost(None))),
            Stored::Unreachable => (AfterKv::AskD1(held), None),
        };
        match next {
            AfterKv::Serve(copy) => Ok(self.refiller.serve(wanted, &self.copies.hold(wanted, copy), kv_due)),
            AfterKv::AskD1(held) => {
                let faster = FasterTiers { held: held.map(|held| (held.entry, held.tier)), kv_due };
                self.refiller.load(wanted, faster, Urgency::Reader, room).await
            }
        }
    }

    /// Asks the source, whatever any copy says.
    pub async fn refetch(&self, wanted: &Wanted) -> Refetched {
        match self
            .refiller
            .load(wanted, FasterTiers::default(), Urgency::Refetch, &Room::new(&self.backends))
            .await
        {
            Ok(found) => match found.about() {
                Some(about) if found.outcome.status == Status::Miss && about.backing == Backing::Recorded => {
                    Refetched::Current { id: about.id.clone(), etag: found.entry.head.etag.clone() }
                }
                _ => Refetched::Unsettled,
            },
            Err(ReadError::NotFound(..)) => Refetched::Gone,
            Err(_) => Refetched::Unsettled,
        }
    }

    /// The body of a value in R2. If R2 fails, it comes from the source where there is one.
    pub async fn open_blob(
        &self,
        wanted: &Wanted,
        about: &RecordHead,
        key: &str,
    ) -> Result<(Body, Option<Outcome>), ReadError> {
        if let Ok(stream) = self.large.download(key).await {
            return Ok((Body::Stream(stream), None));
        }
        if about.pushed {
            return Err(ReadError::Blobs);
        }
        let (record, body) = match self
            .sources
            .ask(Question::to_pass(&wanted.collection, &Name::stored(&about.id)))
            .await?
            .answer
        {
            Answer::Passing(record, body) => (record, body),
            Answer::Record(record) => (record.clone(), Body::Bytes(record.value.body)),
            Answer::Gone(_) | Answer::NotModified => return Err(ReadError::Blobs),
        };
        // The reader was let in for the held record's name and shop, which may have changed since.
        if !record.has_name(&wanted.name) || record.shop != about.shop {
            return Err(ReadError::Blobs);
        }
        Ok((body, Some(Outcome::from_origin(Status::Bypass, Reason::TooLarge))))
    }

    /// Asks the source for an id, and stores nothing.
    pub async fn probe(&self, wanted: &Wanted) -> Result<Reply, OriginFailure> {
        self.sources.ask(Question::to_pass(&wanted.collection, &wanted.name)).await
    }

    /// Says why the record is or is not cached.
    pub async fn explain(&self, wanted: &Wanted) -> RecordReport {
        explain(&self.origins, &self.purges, &self.copies, &self.d1, &self.sources, wanted).await
    }
}
