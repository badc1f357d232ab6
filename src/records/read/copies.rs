//! A record's copies in memory and KV, and the memory that it has none.

use std::rc::Rc;

use super::found::ReadError;
use super::missing::Missing;
use super::rules::decide::{after_kv, backing_of, is_sound};
use super::wanted::Wanted;
use crate::cache::{Backing, BoundedMap, Check, Entry, Memory, Outcome, Reason, Seq, Status, Tier};
use crate::gate::{GateClient, KvState, Refusal};
use crate::layers::DEFAULTS;
use crate::names::{Shop, Tag};
use crate::origins::GRACE_AFTER_404;
use crate::purge::{Fitness, Judged, Purges};
use crate::records::record::Record;
use crate::records::source::{Absence, Room};
use crate::records::table::StoredRecord;
use crate::stores::{Backends, KV_CACHE_TTL, Stored};
use crate::time::{HOUR, Millis};

/// For how long a location keeps a record that it has read from KV. The purge log vouches for it meanwhile.
pub const LONG_CACHE_TTL: Millis = HOUR;

/// The copies of records that this isolate can reach without D1.
pub struct Copies {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    memory: Rc<Memory>,
    gate: Rc<GateClient>,
    missing: Missing,
    /// The names that an unfinished restore may yet bring.
    awaited: Missing,
    /// By collection and id, the rows that their source no longer has, but that D1 could not remove.
    dropped: BoundedMap<Dropped>,
}

/// A value that its source has lacked since some time.
#[derive(Clone)]
struct Dropped {
    etag: String,
    since: Millis,
    absence: Absence,
}

impl Copies {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, memory: Rc<Memory>, gate: Rc<GateClient>) -> Self {
        let [missing, awaited] = [backends.settings.negative_ttl; 2].map(Missing::new);
        Self { backends, purges, memory, gate, missing, awaited, dropped: BoundedMap::new(4096) }
    }

    pub fn in_memory(&self, wanted: &Wanted, now: Millis) -> Option<(Rc<Entry>, Check)> {
        self.memory.get(&wanted.key, now)
    }

    pub fn last_known(&self, wanted: &Wanted) -> Option<Rc<Entry>> {
        self.memory.last_known(&wanted.key)
    }

    pub async fn in_kv(&self, wanted: &Wanted, cache_ttl: Millis) -> Stored {
        match self.backends.kv_get(&wanted.key, cache_ttl).await {
            Stored::Entry(entry) if !is_sound(wanted, &entry) || self.is_dropped(wanted, &entry) => {
                Stored::Absent
            }
            stored => stored,
        }
    }

    /// The answer that the name has had of late, if that was that it has no record.
    pub fn known_absence(&self, wanted: &Wanted) -> Option<ReadError> {
        let (head, now) = (self.purges.head(), self.backends.now());
        if self.missing.holds(&wanted.key, head, now) {
            return Some(ReadError::NotFound(Outcome::new(Status::Hit, Tier::Memory, Reason::Missing), head));
        }
        self.awaited.holds(&wanted.key, head, now).then_some(ReadError::Restoring)
    }

    /// Remembers that the name has no record yet, while a restore is unfinished.
    pub fn note_awaited(&self, wanted: &Wanted, stamp: Seq) {
        self.let_go(wanted);
        self.awaited.note(&wanted.key, stamp, self.backends.now());
    }

    /// Remembers that the source no longer has a record that D1 could not remove.
    pub fn note_dropped(&self, wanted: &Wanted, row: &StoredRecord, absence: Absence) {
        let (path, etag) = (path_of(wanted, &row.record.id), &row.record.value.etag);
        let is_known = |earlier: Dropped| earlier.etag == *etag && row.checked_at <= earlier.since;
        // A further 404 gives the value no more time, and takes no 410 back.
        if absence == Absence::Final || !self.dropped.get(&path).is_some_and(is_known) {
            self.dropped.set(&path, Dropped { etag: etag.clone(), since: self.backends.now(), absence });
        }
    }

    pub fn note_at_source(&self, wanted: &Wanted, record: &Record) {
        self.dropped.remove(&path_of(wanted, &record.id));
    }

    /// Whether a copy is of a value that its source has dropped. A push of the same value outlives that,
    /// unless it goes to Postgres.
    pub fn is_dropped(&self, wanted: &Wanted, copy: &Entry) -> bool {
        self.end_of_dropped(wanted, copy).is_some()
    }

    /// Whether a copy may be served in place of a failing source, as one that was dropped may only for some minutes.
    pub fn may_stand_in(&self, wanted: &Wanted, copy: &Entry) -> bool {
        self.end_of_dropped(wanted, copy).is_none_or(|until| self.backends.now() < until)
    }

    /// Until when a copy can stand in, if it is of a value that was dropped.
    fn end_of_dropped(&self, wanted: &Wanted, copy: &Entry) -> Option<Millis> {
        let about =
            copy.head.record.as_ref().filter(|about| !about.pushed || wanted.collection.has_upsert())?;
        let Dropped { etag, since, absence } = self.dropped.get(&path_of(wanted, &about.id))?;
        match absence {
            _ if etag != copy.head.etag => None,
            Absence::Final => Some(0),
            // Another isolate has had it from the source since.
            Absence::Doubtful if copy.head.deadlines.fetched_at > since => None,
            Absence::Doubtful => Some(since + GRACE_AFTER_404),
        }
    }

    /// Puts a copy in memory, keeping what was worked out from the same body before.
    pub fn hold(&self, wanted: &Wanted, mut copy: Judged) -> Judged {
        if let Some(earlier) =
            self.last_known(wanted).filter(|earlier| earlier.head.etag == copy.entry.head.etag)
        {
            Rc::make_mut(&mut copy.entry).derived = earlier.derived.clone();
        }
        self.missing.forget(&wanted.key);
        self.awaited.forget(&wanted.key);
        self.memory.put(&wanted.key, copy.entry.clone(), self.backends.now());
        copy
    }

    /// Writes a copy to KV behind the response, if it is fresh and D1 holds the same. It keeps its `room` until then.
    pub fn share(self: &Rc<Self>, wanted: &Wanted, copy: &Judged, seen: KvState, room: &Room) {
        if !wanted.may_write_kv
            || copy.fitness != Fitness::Fresh
            || backing_of(&copy.entry) != Backing::Recorded
        {
            return;
        }
        let (this, wanted, entry, room) = (self.clone(), wanted.clone(), copy.entry.clone(), room.clone());
        self.backends.spawn(async move {
            let seen = KvState { answer_age: LONG_CACHE_TTL, ..seen };
            if this.store(&wanted, &entry, seen).await == Some(Refusal::LookAgain)
                && let Some(seen) = this.look_again(&wanted).await
            {
                this.store(&wanted, &entry, seen).await;
            }
            drop(room);
        });
    }

    /// Writes to KV unless a purge covers the copy. Gives the Gate's refusal, if there is one.
    async fn store(&self, wanted: &Wanted, entry: &Entry, seen: KvState) -> Option<Refusal> {
        if self.purges.verdict(&entry.head.tags, entry.head.stamp).await.covered.is_some() {
            return None;
        }
        let shop = entry.head.record.as_ref().and_then(|about| about.shop.as_ref());
        // For an isolate that can learn nothing but what KV holds: this value is not the whole.
        let mut marked = entry.clone();
        let has_layers =
            self.backends.layers.get().is_some_and(|layers| layers.has_any(&wanted.collection.name));
        marked.head.tags.extend(has_layers.then(|| Tag::layer(DEFAULTS)));
        self.gate.store_record(&marked, shop.map_or(&wanted.collection.name, Shop::as_str), seen).await
    }

    /// KV's state if it still needs a new copy. Such a read also renews what the location keeps.
    async fn look_again(&self, wanted: &Wanted) -> Option<KvState> {
        match self.in_kv(wanted, KV_CACHE_TTL).await {
            Stored::Entry(entry) => after_kv(None, self.purges.judge(entry, Tier::Kv).await).1,
            Stored::Absent => Some(KvState::lost(None)),
            Stored::Unreachable => None,
        }
    }

    /// Drops memory's copy.
    pub fn let_go(&self, wanted: &Wanted) {
        self.memory.remove(&wanted.key);
    }

    /// Remembers that the name has no record, as of the purge numbered `stamp`.
    pub fn note_missing(&self, wanted: &Wanted, stamp: Seq) {
        self.let_go(wanted);
        self.missing.note(&wanted.key, stamp, self.backends.now());
    }
}

fn path_of(wanted: &Wanted, id: &str) -> String {
    [&wanted.collection.name, "/", id].concat()
}
