//! D1's side of a read: what it holds under a name, and recording what the source said, within the
//! day's allowance of row writes.

use std::cell::Cell;
use std::rc::Rc;

use super::recorded::{Recorded, Snapshot};
use super::rules::from_source;
use super::rules::from_source::Write;
use super::wanted::Wanted;
use crate::access::ORIGIN;
use crate::backoff::Backoff;
use crate::cache::{AllowedOrigins, Seq};
use crate::failure::Fault;
use crate::names::{HostPattern, Shop, Tag};
use crate::origins::GRACE_AFTER_404;
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::records::record::Record;
use crate::records::source::Absence;
use crate::records::table::change::Writing;
use crate::records::table::history::Keeping;
use crate::records::table::row::Provenance;
use crate::records::table::{StoredRecord, change, erasures, guard, history, missing, remove, select, trim};
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Synced, UNMIGRATED_PAUSE};

pub struct D1Tier {
    backends: Rc<Backends>,
    /// While it holds, D1 is taken to lack the columns of a 404's mark.
    unmigrated: Cell<Backoff>,
}

/// What D1 made of a record from the source.
pub enum Saved {
    /// It holds the record, under the wanted name.
    Recorded(Snapshot),
    /// It holds the record, which no longer has the wanted name.
    Renamed,
    /// It failed, was not answering, or has no rows left today.
    Skipped,
    /// A push, a purge or another fill got in first.
    Overtaken,
}

/// What became of a record that its source no longer has.
pub enum Removed {
    /// Nothing is served under the name, as of this purge.
    Gone(Seq),
    /// D1 failed, or the day has no rows left, so the row is still there.
    Skipped,
    /// It is gone, and another record has the name now.
    Renamed,
    /// A push, a purge or another fill got in first.
    Overtaken,
}

enum Guarded {
    /// With the id that has the wanted name now.
    Done(Synced, Option<String>),
    /// The day has no rows left for it.
    Shed,
    Failed,
    Overtaken,
}

/// A shop with no row has no list. One that cannot be read is unknown.
fn origins_in(row: Option<&Row>) -> Option<Vec<HostPattern>> {
    match row.filter(|row| row.text("allowed_origins").is_some()) {
        Some(row) => row.json("allowed_origins"),
        None => Some(Vec::new()),
    }
}

impl D1Tier {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends, unmigrated: Cell::default() }
    }

    /// Also learns the allowed origins of `shop`, and of the shop of whatever it finds.
    pub async fn look_up(&self, wanted: &Wanted, shop: Option<Shop>) -> Recorded {
        let asked_at = self.backends.now();
        let Ok(Synced { results, head, restoring }) = self.select(wanted, shop.as_ref()).await else {
            return Recorded::Unknown;
        };
        let origins = Vec::from_iter(shop.zip(origins_in(Rows::of(&results, 1).first())));
        let mut snapshot = Snapshot { head, asked_at, restoring, origins };
        let Some(found) = Rows::of(&results, 0).first() else { return Recorded::Absent(snapshot) };
        let Some((mut row, origins)) = StoredRecord::from_row(found).zip(origins_in(Some(found))) else {
            return Recorded::Unknown;
        };
        snapshot.origins.extend(row.record.shop.clone().map(|shop| (shop, origins)));
        if !wanted.has_source() {
            // The only copy is never purged, only the copies of it.
            (row.purged, row.missing_since) = (None, None);
        } else if !row.record.pushed && row.cache_version != self.backends.settings.cache_version {
            row.purged = row.purged.max(Some(Mode::Expire));
        }
        Recorded::Present(snapshot, Box::new(row))
    }

    async fn select(&self, wanted: &Wanted, shop: Option<&Shop>) -> Result<Synced, Fault> {
        let (collection, name) = (&*wanted.collection.name, wanted.name.as_str());
        let ask = |by_name| self.backends.db().read(vec![by_name, select::allowed_origins(shop)]);
        if !self.unmigrated.get().holds(self.backends.now()) {
            match ask(select::by_name(collection, name)).await {
                Err(Fault::Unmigrated(_)) => {
                    self.unmigrated.set(Backoff::of(UNMIGRATED_PAUSE, self.backends.now()))
                }
                answer => return answer,
            }
        }
        ask(select::by_name_unmigrated(collection, name)).await
    }

    pub async fn allowed_origins(&self, shop: Option<&Shop>) -> AllowedOrigins {
        if shop.is_none() {
            return AllowedOrigins::Listed(Vec::new());
        }
        let synced = self.backends.db().read(vec![select::allowed_origins(shop)]).await.ok();
        let origins = synced.and_then(|synced| origins_in(Rows::of(&synced.results, 0).first()));
        origins.map_or(AllowedOrigins::Unknown, AllowedOrigins::Listed)
    }

    pub async fn save(&self, wanted: &Wanted, record: &Record, recorded: &Recorded) -> Saved {
        let Some(snapshot) = recorded.snapshot() else { return Saved::Skipped };
        let (collection, now) = (&*wanted.collection, self.backends.now());
        let writing =
            Writing { collection, is_push: false, cache_version: &self.backends.settings.cache_version, now };
        let purged = match from_source::write(wanted, record, recorded.row(), now) {
            Write::NoteCheck(row, purpose) => {
                let note_check = |purpose: Use| {
                    let stamp = row.purged.map(|_| snapshot.head);
                    self.backends
                        .db()
                        .write(purpose.rows(1), vec![change::mark_checked(row, record, stamp, writing)])
                };
                // A 404's mark that stayed would have cron remove a live record. Each took more rows than this does.
                if matches!(note_check(purpose).await, Err(Fault::Refused(_))) && row.missing_since.is_some()
                {
                    drop(note_check(Use::Purge).await);
                }
                return Saved::Recorded(snapshot.clone());
            }
            Write::Replace { purged } => purged,
        };

        let mut statements = guards(wanted, record, recorded.row(), snapshot);
        if !record.aliases.is_empty() && !purged.is_empty() {
            statements
                .push(change::exempt_holders(&collection.name, &Vec::from_iter(record.claims().skip(1))));
        }
        if !purged.is_empty() {
            statements.extend(log::purge(&purged, Mode::Expire, now));
        }
        let replaces_push = self.backends.settings.keeps_history()
            && recorded
                .row()
                .is_some_and(|row| row.record.pushed && row.record.value.etag != record.value.etag);
        if replaces_push {
            statements.push(history::keep_present(&collection.name, &[&record.id], Keeping::OnlyPushed));
        }
        statements.extend(change::write(
            &[(record, Provenance { revised_by: Some(ORIGIN), ..Provenance::default() })],
            writing,
        ));
        if replaces_push {
            statements.extend(trim::to_bounds(&collection.name, &[&record.id], &self.backends.settings));
        }
        statements.push(select::allowed_origins(record.shop.as_ref()));
        let rows = change::rows_to_write(collection, record, recorded.row().map(|row| &row.record))
            + if replaces_push { history::ROWS_OF_A_REVISION } else { 0 };
        match self.write_guarded(wanted, statements, rows).await {
            Guarded::Done(Synced { results, head, restoring }, owner)
                if owner.as_ref() == Some(&record.id) =>
            {
                let origins = record.shop.clone().zip(origins_in(Rows::of_last(&results).first()));
                Saved::Recorded(Snapshot { head, asked_at: now, restoring, origins: Vec::from_iter(origins) })
            }
            Guarded::Done(..) => Saved::Renamed,
            Guarded::Shed | Guarded::Failed => Saved::Skipped,
            Guarded::Overtaken => Saved::Overtaken,
        }
    }

    /// Removes a row that its source no longer has. After a mere 404 it is first only marked, and can stand in for a while.
    pub async fn withdraw(
        &self,
        wanted: &Wanted,
        row: &StoredRecord,
        snapshot: &Snapshot,
        absence: Absence,
    ) -> Removed {
        let (collection, now) = (&wanted.collection.name, self.backends.now());
        let can_stand_in = absence == Absence::Doubtful
            && !row.record.pushed
            && row.purged != Some(Mode::Hard)
            && row.missing_since.is_none_or(|since| now < since + GRACE_AFTER_404);
        if !can_stand_in || self.is_name_claimed(collection, &row.record).await {
            return self.remove(wanted, row, snapshot).await;
        }
        if row.missing_since.is_some() {
            return Removed::Gone(snapshot.head);
        }
        let mut statements = guards(wanted, &row.record, Some(row), snapshot);
        statements.push(missing::mark(collection, &row.record.id, now));
        statements.extend(log::purge(&[Tag::record(collection, &row.record.id)], Mode::Expire, now));
        match self.write_guarded(wanted, statements, missing::ROWS_OF_A_MARK).await {
            Guarded::Done(synced, _) => Removed::Gone(synced.head),
            Guarded::Overtaken => Removed::Overtaken,
            Guarded::Shed | Guarded::Failed => self.retire(wanted, row, snapshot, Mode::Expire).await,
        }
    }

    /// Whether another record waits for one of its names. The origin is then known to have moved on.
    async fn is_name_claimed(&self, collection: &str, record: &Record) -> bool {
        let asked = self
            .backends
            .db()
            .read(vec![missing::claims(collection, &record.id, &Vec::from_iter(record.names()))])
            .await;
        asked.is_ok_and(|synced| !Rows::of(&synced, 0).is_empty())
    }

    async fn remove(&self, wanted: &Wanted, row: &StoredRecord, snapshot: &Snapshot) -> Removed {
        let (collection, now) = (&wanted.collection.name, self.backends.now());
        let mut statements = guards(wanted, &row.record, Some(row), snapshot);
        let (ids, settings) = ([&*row.record.id], &self.backends.settings);
        let mut rows = change::ROWS_OF_A_WRITE;
        let is_revision = row.record.pushed && settings.keeps_history();
        if is_revision {
            statements.push(history::keep_present(
                collection,
                &ids,
                Keeping::before_delete(&wanted.collection),
            ));
            statements.push(history::note_deletion(collection, &row.record.id, ORIGIN, now));
            rows += 2 * history::ROWS_OF_A_REVISION;
        }
        statements.extend(remove::by_ids(collection, &ids, now));
        if is_revision {
            statements.extend(trim::to_bounds(collection, &ids, settings));
        }
        statements.extend(log::purge(&[Tag::record(collection, &row.record.id)], Mode::Hard, now));
        match self.write_guarded(wanted, statements, rows).await {
            Guarded::Done(synced, None) => Removed::Gone(synced.head),
            Guarded::Shed => self.retire(wanted, row, snapshot, Mode::Hard).await,
            Guarded::Failed => Removed::Skipped,
            Guarded::Done(_, Some(_)) => Removed::Renamed,
            Guarded::Overtaken => Removed::Overtaken,
        }
    }

    /// Purges a row that there is no allowance to remove or mark, so that no isolate goes on serving it.
    /// That takes fewer rows, once, and they are a purge's.
    async fn retire(&self, wanted: &Wanted, row: &StoredRecord, snapshot: &Snapshot, mode: Mode) -> Removed {
        if row.purged >= Some(mode) {
            return Removed::Skipped;
        }
        let mut statements = guards(wanted, &row.record, Some(row), snapshot);
        let tags = [Tag::record(&wanted.collection.name, &row.record.id)];
        statements.extend(log::purge(&tags, mode, self.backends.now()));
        match self.backends.db().write(Use::SitePurge.rows(log::rows_of(&tags)), statements).await {
            Ok(synced) => Removed::Gone(synced.head),
            Err(Fault::Aborted) => Removed::Overtaken,
            _ => Removed::Skipped,
        }
    }

    /// Whether the record or its shop has been erased since the restore began, which then does not bring it back.
    pub async fn is_erased(&self, wanted: &Wanted) -> bool {
        let record = erasures::digest_of_record(&wanted.collection.name, wanted.name.as_str());
        let digests =
            Vec::from_iter(wanted.likely_shop().iter().map(erasures::digest_of_shop).chain([record]));
        let Ok(synced) = self.backends.db().read(vec![erasures::ended_in_restore(&digests)]).await else {
            return false;
        };
        !Rows::of(&synced.results, 0).is_empty()
    }

    /// Keeps a row that stands in for its source from expiring.
    pub async fn note_wanted(&self, wanted: &Wanted, row: &StoredRecord) {
        let now = self.backends.now();
        if from_source::seems_idle(row, now) {
            drop(
                self.backends
                    .db()
                    .write(
                        Use::Fill.rows(1),
                        vec![change::mark_wanted(&wanted.collection.name, &row.record.id, now)],
                    )
                    .await,
            );
        }
    }

    async fn write_guarded(&self, wanted: &Wanted, mut statements: Vec<Statement>, rows: u64) -> Guarded {
        statements.push(select::owner(&wanted.collection.name, wanted.name.as_str()));
        match self.backends.db().write(Use::Fill.rows(rows), statements).await {
            Ok(mut synced) => {
                let owner = synced.results.pop().and_then(|owner| owner.rows.first()?.string("id"));
                Guarded::Done(synced, owner)
            }
            Err(Fault::Aborted) => {
                // Learn of the purge that overtook the fill, so that the reader is not given its result.
                drop(self.backends.db().read(Vec::new()).await);
                Guarded::Overtaken
            }
            Err(Fault::Refused(_)) => Guarded::Shed,
            Err(_) => Guarded::Failed,
        }
    }
}

/// A late fill must never overwrite a push or another fill, take a name, or revive a deleted record.
fn guards(
    wanted: &Wanted,
    record: &Record,
    row: Option<&StoredRecord>,
    snapshot: &Snapshot,
) -> Vec<Statement> {
    let earlier_tags = row.iter().flat_map(|row| &row.record.tags);
    let tags: Vec<Tag> = record.tags.iter().chain(earlier_tags).cloned().collect();
    vec![
        log::abort_if_purged(&tags, snapshot.head),
        guard::expect_row(&wanted.collection.name, wanted.name.as_str(), row),
    ]
}
