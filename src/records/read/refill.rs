//! The bottom of the waterfall: D1, and then the source.

use std::rc::Rc;

use super::copies::Copies;
use super::d1_tier::{D1Tier, Removed, Saved};
use super::found::{Found, ReadError};
use super::recorded::Recorded;
use super::rules::decide::{AfterD1, Urgency};
use super::rules::from_source::AfterSource;
use super::rules::recheck::recheck;
use super::rules::{decide, from_source, known};
use super::schema_check;
use super::wanted::Wanted;
use crate::cache::{AllowedOrigins, Backing, Entry, ExpiringMap, Outcome, Reason, Seq, Status, Tier};
use crate::gate::KvState;
use crate::http::Body;
use crate::origins::{Failure, Failures, Origins, Retry};
use crate::purge::{Fitness, Judged, Purges, Verdict};
use crate::records::copy;
use crate::records::copy::CopyTerms;
use crate::records::name::Name;
use crate::records::record::Record;
use crate::records::source::{Absence, Answer, IfLarge, OriginFailure, Question, Room, Sources};
use crate::stores::{Backends, Leases, Recheck, Restoring, Unannounced};
use crate::time::{Millis, SECOND};

/// Loads a record from D1 or its source, and puts what it finds in the faster tiers.
pub struct Refiller {
    backends: Rc<Backends>,
    origins: Rc<Origins>,
    purges: Rc<Purges>,
    copies: Rc<Copies>,
    d1: Rc<D1Tier>,
    sources: Rc<Sources>,
    refreshes: Leases<()>,
    failures: Failures,
    /// The records that the source has lately said it lacks, while D1 could not say whether that is final.
    undecided: ExpiringMap,
}

/// What the faster tiers had.
#[derive(Default)]
pub struct FasterTiers {
    pub held: Option<(Rc<Entry>, Tier)>,
    /// Set if KV is known to need a new copy.
    pub kv_due: Option<KvState>,
}

/// One load, once D1 has been asked.
struct Load<'a> {
    wanted: &'a Wanted,
    room: &'a Room,
    faster: FasterTiers,
    recorded: Recorded,
    /// The newest purge known before the source is asked.
    stamp: Seq,
}

impl Load<'_> {
    /// Marks a record that no purge from before this load can cover: D1 answered, and it is no old copy.
    fn vouch_for(&self, found: Found) -> Found {
        let is_current_as_of_load = self.recorded.snapshot().is_some()
            && found.outcome.status != Status::Stale
            && found.entry.head.stamp >= self.stamp;
        Found { is_current_as_of_load, ..found }
    }

    /// The error for a name that the source no longer has, when something overtook the write that was to tell D1.
    fn gone_but_overtaken(&self) -> ReadError {
        let is_final =
            self.recorded.snapshot().is_some_and(|snapshot| snapshot.restoring != Restoring::Essentials);
        ReadError::Overtaken(is_final.then_some(self.stamp))
    }
}

/// The longest that a load takes: the source's time, and that of the tiers and the Gate around it.
pub fn longest_load(backends: &Backends) -> Millis {
    backends.settings.origin_timeout + 8 * SECOND
}

impl Refiller {
    pub fn new(
        origins: Rc<Origins>,
        purges: Rc<Purges>,
        copies: Rc<Copies>,
        d1: Rc<D1Tier>,
        sources: Rc<Sources>,
    ) -> Self {
        let backends = origins.backends.clone();
        let refreshes = Leases::new(longest_load(&backends));
        Self {
            undecided: ExpiringMap::new(2048, backends.settings.negative_ttl),
            backends,
            origins,
            purges,
            copies,
            d1,
            sources,
            refreshes,
            failures: Failures::default(),
        }
    }

    /// When the source may be asked for a record of which this copy is held.
    pub fn retry(&self, wanted: &Wanted, copy: &Judged) -> Retry {
        // What is left of the quota is for purged records and new ones.
        if copy.fitness == Fitness::Stale
            && !copy.is_purged()
            && self.sources.is_nearly_spent(&wanted.collection)
        {
            return Retry::Later;
        }
        let is_purged_after = |stamp| self.purges.is_known_purged(&copy.entry.head.tags, stamp);
        self.failures.retry(&wanted.key, is_purged_after, self.backends.now())
    }

    /// Gives the copy as it stands, and refreshes it behind the response unless it is fresh.
    pub fn serve(self: &Rc<Self>, wanted: &Wanted, copy: &Judged, kv_due: Option<KvState>) -> Found {
        if copy.fitness != Fitness::Fresh {
            self.refresh_behind(wanted, copy, kv_due);
        }
        Found::of(copy, copy.outcome())
    }

    /// Gives the copy in place of a failing source, and tries the source again behind the response.
    pub fn stand_in(self: &Rc<Self>, wanted: &Wanted, copy: &Judged, kv_due: Option<KvState>) -> Found {
        self.refresh_behind(wanted, copy, kv_due);
        Found::stand_in(copy, Reason::OriginError)
    }

    /// Loads the record again behind the response, unless that is under way or the source is being left alone.
    pub fn refresh_behind(self: &Rc<Self>, wanted: &Wanted, copy: &Judged, kv_due: Option<KvState>) {
        let room = Room::new(&self.backends);
        // Without room it is left to a later read, since it would hold the copy while it waited.
        if self.retry(wanted, copy) == Retry::Later || !room.try_fit(copy.entry.body.len()) {
            return;
        }
        let Some(lease) = self.refreshes.try_lead(&wanted.key, self.backends.now()) else { return };
        let retired = copy.retired_by().map(KvState::retired);
        let faster = FasterTiers { held: Some((copy.entry.clone(), copy.tier)), kv_due: kv_due.or(retired) };
        let (this, wanted) = (self.clone(), wanted.clone());
        self.backends.spawn(async move {
            drop(this.load(&wanted, faster, Urgency::Refresh, &room).await);
            drop(lease);
        });
    }

    /// Asks D1, and then the source if D1's copy will not do.
    pub async fn load(
        self: &Rc<Self>,
        wanted: &Wanted,
        faster: FasterTiers,
        urgency: Urgency,
        room: &Room,
    ) -> Result<Found, ReadError> {
        let held_shop = faster.held.as_ref().and_then(|(entry, _)| entry.head.record.as_ref()?.shop.clone());
        let shop = held_shop.or_else(|| wanted.likely_shop());
        let size_of = |recorded: &Recorded| recorded.row().map_or(0, |row| row.record.value.body.len());
        let recorded = room.read(async || self.d1.look_up(wanted, shop.clone()).await, size_of).await;
        let stamp = recorded.snapshot().map_or_else(|| self.purges.head(), |snapshot| snapshot.head);
        let held = match faster.held.clone() {
            Some((entry, tier)) => Some(self.purges.judge(entry, tier).await),
            None => None,
        };
        if let Some(row) = recorded.row() {
            self.note_handled(&row.record);
        }
        let known = self.best(wanted, held, &recorded);
        let retry = known.as_ref().map_or(Retry::Now, |known| self.retry(wanted, known));
        let load = Load { wanted, room, faster, recorded, stamp };
        let loaded = match decide::after_d1(wanted, known, &load.recorded, urgency, retry) {
            AfterD1::Serve(copy) => Ok(self.serve(wanted, &self.keep(&load, copy), load.faster.kv_due)),
            AfterD1::StandIn(copy, Reason::OriginError) => {
                Ok(self.stand_in(wanted, &self.copies.hold(wanted, copy), load.faster.kv_due))
            }
            AfterD1::StandIn(copy, reason) => Ok(Found::stand_in(&copy, reason)),
            AfterD1::AskSource(known) => self.fetch(&load, known, urgency).await,
            AfterD1::Missing => Err(self.missing(&load, Tier::D1, stamp).await),
            AfterD1::Unavailable => Err(ReadError::Database),
        };
        loaded.map(|found| load.vouch_for(found))
    }

    fn best(&self, wanted: &Wanted, held: Option<Judged>, recorded: &Recorded) -> Option<Judged> {
        let best = known::best(wanted, held, recorded, self.backends.now());
        best.filter(|copy| !self.copies.is_dropped(wanted, &copy.entry))
    }

    /// Counts a value toward the request's CPU time. It is parsed and passes through D1 as text, which costs four times what a page does.
    fn note_handled(&self, record: &Record) {
        self.backends.note_bytes(4 * record.value.body.len());
    }

    /// Holds a copy, and offers KV one that D1 has just given or taken.
    fn keep(&self, Load { wanted, room, faster, .. }: &Load, copy: Judged) -> Judged {
        let copy = self.copies.hold(wanted, copy);
        let is_new = faster.held.as_ref().is_some_and(|(held, _)| held.head.etag != copy.entry.head.etag);
        let replaced = is_new.then_some(KvState::retired(copy.entry.head.stamp));
        if let Some(seen) =
            faster.kv_due.or(replaced).filter(|_| matches!(copy.tier, Tier::D1 | Tier::Origin))
        {
            self.copies.share(wanted, &copy, seen, room);
        }
        copy
    }

    async fn fetch(
        &self,
        load: &Load<'_>,
        known: Option<Judged>,
        urgency: Urgency,
    ) -> Result<Found, ReadError> {
        let Load { wanted, recorded, .. } = load;
        if recorded.snapshot().is_none() && self.undecided.has(&wanted.key, self.backends.now()) {
            return without_d1(known);
        }
        let inquiry = from_source::inquiry(wanted, known.as_ref(), recorded, urgency);
        let (collection, id, held) = (&*wanted.collection, &inquiry.id, inquiry.validated.as_ref());
        let reply =
            self.sources.ask_in(load.room, Question { collection, id, held, if_large: IfLarge::Keep }).await;
        let cached_at = reply.as_ref().ok().and_then(|reply| reply.cached_at);
        let mut next = from_source::after_source(wanted, inquiry, recorded, reply.map(|reply| reply.answer));
        if !schema_check::passes(&self.backends, wanted, &next, recorded).await {
            next = AfterSource::Failed(OriginFailure::BreaksSchema);
        }
        let doubt = match from_source::at_stake(&next, recorded) {
            // Its purge is logged only afterwards.
            _ if urgency == Urgency::Refetch => cached_at.map(|_| Reason::OlderThanPurge),
            Some(record) => self.origins.doubt(&record.tags, cached_at).await,
            None => None,
        };
        if doubt == Some(Reason::OlderThanPurge) {
            self.backends.warn("older-than-purge", &format!("{}/{}", collection.name, wanted.name.as_str()));
        }
        if doubt.is_some()
            && known.as_ref().is_some_and(|held| !from_source::is_newer(&next, cached_at, &held.entry))
        {
            next = AfterSource::Failed(OriginFailure::Unusable("it is older than the last purge"));
        }
        if !matches!(next, AfterSource::Failed(_)) {
            self.failures.note_success(&wanted.key);
        }
        let recheck = recheck(known.as_ref(), recorded, &next, urgency, self.backends.now())
            .filter(|_| doubt.is_none());
        let loaded = match next {
            AfterSource::Keep(record, reason) => match doubt {
                Some(doubt) => {
                    let unstored = Outcome::from_origin(Status::Bypass, doubt);
                    Ok(Found::of(&self.unrecorded(load, &record, load.stamp).await?, unstored))
                }
                None => self.save(load, &record, reason).await,
            },
            AfterSource::Pass(record, body) => self.pass(load, &record, body).await,
            AfterSource::Gone(absence) => {
                Err(self.missing(load, Tier::Origin, self.remove(load, absence).await?).await)
            }
            AfterSource::Undecided => {
                self.undecided.set(&wanted.key, (), self.backends.now());
                without_d1(known)
            }
            AfterSource::Failed(failure) => self.fall_back(load, known, failure).await,
        };
        // A change that a purge or another fill has overtaken is no news.
        let is_overtaken =
            matches!(loaded, Ok(Found { is_overtaken: true, .. }) | Err(ReadError::Overtaken(..)));
        if let Some((recheck, row)) = recheck.zip(recorded.row()).filter(|_| !is_overtaken) {
            self.note_recheck(recheck, &collection.name, &row.record);
        }
        loaded
    }

    fn note_recheck(&self, recheck: Recheck, collection: &str, Record { id, shop, .. }: &Record) {
        let counters = &self.backends.counters;
        counters.add_recheck(recheck, collection);
        if recheck == Recheck::FoundChange {
            let (record, shop) = (format!("{collection}/{id}"), shop.as_ref().map(ToString::to_string));
            counters.unannounced.borrow_mut().add(Unannounced { record, shop, at: self.backends.now() });
        }
    }

    async fn save(&self, load: &Load<'_>, record: &Record, reason: Reason) -> Result<Found, ReadError> {
        self.note_handled(record);
        self.copies.note_at_source(load.wanted, record);
        // Without D1, it is only the held copy that says whose alias this is.
        let is_guess = load.recorded.snapshot().is_none() && record.id != load.wanted.name.as_str();
        let miss = Outcome::from_origin(Status::Miss, if is_guess { Reason::Unverified } else { reason });
        match self.d1.save(load.wanted, record, &load.recorded).await {
            Saved::Recorded(snapshot) => {
                let origins = snapshot.origins_of(record.shop.as_ref());
                let copy = self.copy_of(load.wanted, record, snapshot.head, origins, Backing::Recorded);
                Ok(Found::of(&self.keep(load, copy), miss))
            }
            Saved::Renamed => Err(ReadError::Overtaken(None)),
            Saved::Skipped => {
                Ok(Found::of(&self.keep(load, self.unrecorded(load, record, load.stamp).await?), miss))
            }
            Saved::Overtaken if !record.has_name(&load.wanted.name) => Err(load.gone_but_overtaken()),
            Saved::Overtaken => Ok(Found {
                is_overtaken: true,
                ..Found::of(&self.unrecorded(load, record, load.stamp).await?, miss)
            }),
        }
    }

    async fn pass(&self, load: &Load<'_>, record: &Record, body: Body) -> Result<Found, ReadError> {
        let removed = if record.pushed { Ok(load.stamp) } else { self.remove(load, Absence::Final).await };
        let (stamp, is_overtaken) = match removed {
            Err(ReadError::Overtaken(Some(stamp))) if record.has_name(&load.wanted.name) => (stamp, true),
            removed => (removed?, false),
        };
        self.copies.let_go(load.wanted);
        let copy = self.unrecorded(load, record, stamp).await?;
        Ok(Found {
            passing: Some(body),
            is_overtaken,
            ..Found::of(&copy, Outcome::from_origin(Status::Bypass, Reason::TooLarge))
        })
    }

    /// Takes D1's row out of service if it has one, and gives the stamp for the knowledge that there is none.
    async fn remove(&self, load: &Load<'_>, absence: Absence) -> Result<Seq, ReadError> {
        let Recorded::Present(snapshot, row) = &load.recorded else { return Ok(load.stamp) };
        let has_moved = absence == Absence::Doubtful && self.has_alias_moved(load.wanted, &row.record).await;
        let absence = if has_moved { Absence::Final } else { absence };
        match self.d1.withdraw(load.wanted, row, snapshot, absence).await {
            // The read starts again, and now takes the alias for an id.
            Removed::Gone(_) if has_moved => Err(ReadError::Overtaken(None)),
            Removed::Gone(stamp) => Ok(stamp),
            Removed::Skipped => {
                self.copies.note_dropped(load.wanted, row, absence);
                Ok(load.stamp)
            }
            Removed::Renamed => Err(ReadError::Overtaken(None)),
            Removed::Overtaken => Err(load.gone_but_overtaken()),
        }
    }

    /// Whether a record was wanted by an alias under which its source has another value, while it still has none under the id.
    async fn has_alias_moved(&self, wanted: &Wanted, record: &Record) -> bool {
        if record.id == wanted.name.as_str() || Name::id(&wanted.collection, wanted.name.as_str()).is_err() {
            return false;
        }
        let ask = async |name| {
            Some(self.sources.ask(Question::to_pass(&wanted.collection, name)).await.ok()?.answer)
        };
        let id = Name::stored(&record.id);
        let has_another = match ask(&wanted.name).await {
            Some(Answer::Record(other)) => other.value.etag != record.value.etag,
            answer => matches!(answer, Some(Answer::Passing(..))),
        };
        has_another && matches!(ask(&id).await, Some(Answer::Gone(_)))
    }

    async fn fall_back(
        &self,
        load: &Load<'_>,
        known: Option<Judged>,
        failure: OriginFailure,
    ) -> Result<Found, ReadError> {
        let wanted = load.wanted;
        let was_timeout = matches!(failure, OriginFailure::Timeout);
        self.failures.note_failure(
            &wanted.key,
            Failure { stamp: load.stamp, was_timeout, retry_after: None },
            self.backends.now(),
        );
        let copy = match known {
            Some(copy) => copy,
            // Another isolate may have had better luck while this one waited.
            None => {
                let recorded = self.d1.look_up(wanted, None).await;
                let best = known::best(wanted, None, &recorded, self.backends.now());
                best.filter(|copy| self.copies.may_stand_in(wanted, &copy.entry)).ok_or(failure)?
            }
        };
        // From memory, a dropped value would be served without asking the source.
        let is_dropped = self.copies.is_dropped(wanted, &copy.entry);
        let copy = if is_dropped { copy } else { self.copies.hold(wanted, copy) };
        if let Some(row) = load.recorded.row() {
            self.d1.note_wanted(wanted, row).await;
        }
        Ok(Found::stand_in(&copy, Reason::OriginError))
    }

    /// A copy of a record that D1 does not hold.
    async fn unrecorded(&self, load: &Load<'_>, record: &Record, stamp: Seq) -> Result<Judged, ReadError> {
        let Load { wanted, faster, recorded, .. } = load;
        if !record.has_name(&wanted.name) {
            // The source has taken the alias away. It is not remembered as missing, since D1 still has it.
            self.copies.let_go(wanted);
            return Err(recorded
                .snapshot()
                .map_or(ReadError::Database, |_| ReadError::not_found(Tier::Origin, stamp)));
        }
        let shop = record.shop.as_ref();
        let mut origins =
            recorded.snapshot().map_or(AllowedOrigins::Unknown, |snapshot| snapshot.origins_of(shop));
        if origins == AllowedOrigins::Unknown {
            origins = self.d1.allowed_origins(shop).await;
        }
        let mut backing = recorded.backing_of_other();
        if origins == AllowedOrigins::Unknown {
            let held = faster.held.as_ref().and_then(|(entry, _)| entry.head.record.as_ref());
            let last_known =
                held.filter(|held| held.shop.as_ref() == shop).map(|held| held.allowed_origins.clone());
            (origins, backing) = (last_known.unwrap_or(origins), Backing::Unchecked);
        }
        Ok(self.copy_of(wanted, record, stamp, origins, backing))
    }

    fn copy_of(
        &self,
        wanted: &Wanted,
        record: &Record,
        stamp: Seq,
        allowed_origins: AllowedOrigins,
        backing: Backing,
    ) -> Judged {
        let now = self.backends.now();
        let terms = CopyTerms { key: &wanted.key, stamp, checked_at: now, allowed_origins, backing, now };
        Judged::new(
            Rc::new(copy::to_entry(record, &wanted.collection, terms)),
            Tier::Origin,
            Verdict::CLEAR,
            now,
        )
    }

    /// The error for a name with no record. While a restore may yet bring it, that is no 404, which would make browsers drop their saved configs.
    async fn missing(&self, Load { wanted, recorded, .. }: &Load<'_>, tier: Tier, stamp: Seq) -> ReadError {
        if recorded.snapshot().is_some_and(|snapshot| snapshot.restoring == Restoring::Essentials)
            && !self.d1.is_erased(wanted).await
        {
            self.copies.note_awaited(wanted, stamp);
            return ReadError::Restoring;
        }
        self.copies.note_missing(wanted, stamp);
        ReadError::not_found(tier, stamp)
    }
}

fn without_d1(known: Option<Judged>) -> Result<Found, ReadError> {
    known.map(|copy| Found::stand_in(&copy, Reason::DatabaseError)).ok_or(ReadError::Database)
}
