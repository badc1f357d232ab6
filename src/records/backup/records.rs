//! Puts a backup's records where `placement` says. One that is not written goes to history if it can.

use super::erased::Erased;
use super::error::RestoreError;
use super::part::{Batch, Part};
use super::placement::{Candidate, Placement, place};
use super::revisions::{Fate, Offered};
use super::run::Run;
use super::{erased, revisions};
use crate::failure::Invalid;
use crate::names::Tag;
use crate::purge::{Mode, log};
use crate::records::labels::Labels;
use crate::records::record::Record;
use crate::records::table::change::Writing;
use crate::records::table::erasures::Kind;
use crate::records::table::guard::Expectation;
use crate::records::table::history::{Keeping, NewRevision};
use crate::records::table::row::Provenance;
use crate::records::table::{change, guard, history, remove, row, trim};
use crate::records::value::ValueError;
use crate::records::value::large::LargeValues;
use crate::records::write::{Depth, Survey, survey};
use crate::settings::Collection;
use crate::sql::{Row, Statement};
use crate::stores::Backends;
use crate::text::quoted;
use crate::time::Millis;

/// A tombstone or a purge's marker, and their indexes.
const ROWS_OF_A_NOTE: u64 = 3;

/// A record of the backup, and the rest of its row.
pub struct Restorable<'a> {
    collection: &'a str,
    record: Record,
    row: &'a Row,
}

impl<'a> Restorable<'a> {
    /// By collection, and in each in the backup's order.
    pub fn read_all(rows: &'a [Row]) -> Result<Vec<Self>, Invalid> {
        let read = |(index, row): (usize, &'a Row)| {
            let (collection, record) = row
                .text("collection")
                .zip(row::record_in(row).filter(|record| record.pushed))
                .ok_or_else(|| Invalid(format!("rows[{index}]: not a record as a backup has them")))?;
            Ok(Self { collection, record, row })
        };
        let mut all = rows.iter().enumerate().map(read).collect::<Result<Vec<_>, Invalid>>()?;
        all.sort_by_key(|each| each.collection);
        Ok(all)
    }

    fn name(&self) -> String {
        format!("{}/{}", self.collection, self.record.id)
    }

    fn pushed_at(&self) -> Millis {
        self.row.number("pushed_at").unwrap_or(0)
    }

    /// It keeps its age, so that it does not pass for news of its source. No time is later than the run's start,
    /// whatever the clock said where the backup was made.
    fn provenance(&self, run: &Run) -> Provenance<'_> {
        Provenance {
            revised_at: self.row.number("revised_at"),
            revised_by: self.row.text("revised_by"),
            rollback_of: self.row.number("rollback_of"),
            revision: self.row.number("revision"),
            pushed_at: Some(self.pushed_at().min(run.started_at)),
            checked_at: Some(self.row.number("checked_at").unwrap_or(self.pushed_at()).min(run.started_at)),
            restored_in: run.number,
        }
    }

    /// A source may have moved the aliases that it gave, so it is asked before they are served again.
    fn purged(&self, collection: &Collection) -> Option<Mode> {
        let is_doubtful = collection.has_source() && self.record.claims_by_source().next().is_some();
        self.row.number("purged").and_then(Mode::from_number).max(is_doubtful.then_some(Mode::Expire))
    }

    fn with_aliases(&self, collection: &Collection, aliases: &[String]) -> Record {
        let labels = Labels { aliases: aliases.to_vec(), ..self.record.labels() };
        self.record.clone().pushed_with(collection, labels, self.record.origin_labels)
    }

    fn as_revision(&self, run: &Run) -> Offered {
        let at = self.row.number("revised_at").unwrap_or(self.pushed_at());
        let revision = NewRevision {
            revision: self.row.number("revision").or(Some(run.reserved_up_to.max(1))),
            author: self.row.string("revised_by"),
            rollback_of: self.row.number("rollback_of"),
            ..NewRevision::from_source(&self.record, at, Some(self.pushed_at()))
        };
        Offered { collection: self.collection.to_owned(), owner: revision.shop.clone(), revision }
    }
}

/// One batch of records on its way in.
pub struct RecordRestore<'a> {
    pub backends: &'a Backends,
    pub large: &'a LargeValues,
    pub run: &'a Run,
    pub erased: &'a Erased,
}

impl RecordRestore<'_> {
    pub async fn restore(&self, all: &[Restorable<'_>]) -> Result<Batch, RestoreError> {
        let (mut batch, mut unwritten) = (Batch::default(), Vec::new());
        for given in all.chunk_by(|one, other| one.collection == other.collection) {
            let name = given.first().map_or("", |first| first.collection);
            let declared =
                self.backends.settings.collection(name).map(|declared| Collection::clone(declared));
            let collection = &declared.unwrap_or_else(|| Collection::new(name));
            let due = self.without_erased(name, given, &mut batch);
            let survey = self.survey(name, &due).await?;
            let candidates = due.iter().map(|each| Candidate {
                record: &each.record,
                pushed_at: each.pushed_at().min(self.run.started_at),
                is_deleted: self.erased.has_record(name, &each.record.id),
            });
            let placed = Vec::from_iter(due.iter().copied().zip(place(
                self.run,
                &Vec::from_iter(candidates),
                &survey,
            )));
            batch.statements.extend(guards(name, &due, &survey));
            self.write(collection, &placed, &survey, &mut batch);
            for (each, placement) in placed {
                let lost = placement
                    .aliases()
                    .map(|had| each.record.aliases.iter().filter(|alias| !had.contains(alias)));
                for alias in lost.into_iter().flatten() {
                    batch.skip(
                        Part::Records,
                        Some(each.name()),
                        format!("its alias {} is another record's", quoted(alias)),
                    );
                }
                let here = survey.rows.get(&each.record.id);
                match placement {
                    Placement::Leave(reason) => unwritten.push((each, reason)),
                    Placement::Adopt(_)
                        if here.is_some_and(|row| row.record.value.etag != each.record.value.etag) =>
                    {
                        unwritten.push((each, "its source has given a later value, which stays".to_owned()))
                    }
                    Placement::Write(_) if here.is_some_and(|row| self.run.is_pushed_here(row)) => {
                        let reason = "a lower version had been pushed here, which the backup's has replaced";
                        batch.warnings.push(format!("{}: {reason}", each.name()));
                    }
                    _ => {}
                }
            }
        }
        let offered = Vec::from_iter(unwritten.iter().map(|(each, _)| each.as_revision(self.run)));
        let fates = revisions::offer(self.backends, self.run, &offered, &mut batch).await?;
        for (((each, reason), offered), fate) in unwritten.into_iter().zip(offered).zip(fates) {
            let is_kept =
                matches!(fate, Fate::Added | Fate::ThereAlready) && each.record.value.blob.is_none();
            let kept_as = offered.revision.revision.filter(|_| is_kept);
            let whereabouts =
                kept_as.map(|number| format!("; the backup's is revision {number}")).unwrap_or_default();
            batch.skip(Part::Records, Some(each.name()), reason + &whereabouts);
        }
        Ok(batch)
    }

    /// Leaves out the records that went with their shop. A deleted shop's leave their tombstones, as they would have.
    fn without_erased<'a>(
        &self,
        collection: &str,
        given: &'a [Restorable<'a>],
        batch: &mut Batch,
    ) -> Vec<&'a Restorable<'a>> {
        let (mut due, mut deleted) = (Vec::new(), Vec::new());
        for each in given {
            let Record { id, shop, version, .. } = &each.record;
            let Some(kind) = self.erased.with_shop(shop.as_ref(), each.pushed_at().into()) else {
                due.push(each);
                continue;
            };
            erased::skip(batch, Part::Records, kind, each.name());
            deleted.extend((kind == Kind::Delete).then_some((&**id, *version, shop.as_ref())));
        }
        self.add_tombstones(collection, &deleted, batch);
        due
    }

    fn add_tombstones(&self, collection: &str, given: &[remove::Tombstone], batch: &mut Batch) {
        if !given.is_empty() {
            batch.statements.push(remove::tombstones(collection, given, self.backends.now()));
            batch.rows += ROWS_OF_A_NOTE * given.len() as u64;
        }
    }

    /// The rows of these records and of whatever has one of their names, and which of them R2 has lost.
    async fn survey(&self, collection: &str, due: &[&Restorable<'_>]) -> Result<Survey, RestoreError> {
        let names = Vec::from_iter(due.iter().flat_map(|each| each.record.names()));
        let mut found = survey(self.backends, collection, &names, &[], Depth::WithPurges).await?;
        let holders = found.owners.values().filter(|owner| !found.rows.contains_key(*owner));
        let holders = Vec::from_iter(holders.map(String::as_str));
        if !holders.is_empty() {
            let rows = survey(self.backends, collection, &holders, &[], Depth::Rows).await?.rows;
            found.rows.extend(rows);
        }
        for Restorable { record, .. } in due {
            let here = found
                .rows
                .get(&record.id)
                .map(|row| &row.record.value)
                .filter(|here| here.etag == record.value.etag);
            if let Some((key, other)) =
                here.and_then(|here| here.blob.as_ref()).zip(record.value.blob.as_ref())
                && key != other
                && !self.large.is_there(key).await.map_err(ValueError::Blobs)?
            {
                found.lost.insert(record.id.clone());
            }
        }
        Ok(found)
    }

    fn write(
        &self,
        collection: &Collection,
        placed: &[(&Restorable, Placement)],
        survey: &Survey,
        batch: &mut Batch,
    ) {
        let (name, now) = (&*collection.name, self.backends.now());
        let (mut written, mut adopted, mut mended) = (Vec::new(), Vec::new(), Vec::new());
        let (mut raised, mut deleted) = (Vec::new(), Vec::new());
        for (each, placement) in placed {
            let Record { id, version, shop, value, .. } = &each.record;
            let here = survey.rows.get(id).map(|row| &row.record);
            match (placement, here, &value.blob) {
                (Placement::Write(aliases), ..) => {
                    written.push((each.with_aliases(collection, aliases), *each))
                }
                (Placement::Adopt(aliases), Some(fetched), _) => {
                    let record =
                        fetched.clone().inheriting(collection, &each.with_aliases(collection, aliases));
                    if fetched.value.etag == value.etag {
                        // Written whole, the row is the backup's newest revision too.
                        let with_labels = each.record.clone().pushed_with(
                            collection,
                            record.labels(),
                            record.origin_labels,
                        );
                        written.push((with_labels, *each));
                    } else {
                        adopted.push((Record { version: *version, ..record }, *each));
                    }
                }
                (Placement::MendBlob, _, Some(blob)) => mended.push((&**id, blob)),
                // A late retry of the backup's version must still be refused, whatever has taken its place.
                (Placement::Leave(_) | Placement::Nothing, Some(here), _) if here.pushed => {
                    let may_rise = here.version < *version && (here.version.is_none() || !self.run.is_merge);
                    raised.extend(version.filter(|_| may_rise).map(|version| (&**id, version)));
                }
                (Placement::Leave(_), ..) if self.erased.has_record(name, id) => {
                    deleted.push((&**id, *version, shop.as_ref()));
                }
                _ => {}
            }
        }

        let records = || written.iter().chain(&adopted).map(|(record, _)| record);
        let taken = Vec::from_iter(
            records().flat_map(Record::names).filter(|name| survey.owners.contains_key(*name)),
        );
        let retired =
            taken.iter().chain(mended.iter().map(|(id, _)| id)).map(|taken| Tag::record(name, taken));
        batch.statements.extend(log::purge(&Vec::from_iter(retired), Mode::Expire, now));
        let won = placed.iter().filter_map(|(each, placement)| Some((&each.record.id, placement.aliases()?)));
        let won = won.flat_map(|(id, aliases)| {
            aliases.iter().filter(move |alias| survey.owners.get(*alias).is_some_and(|owner| owner != id))
        });
        // A source may have answered for one of the aliases as if it were an id.
        let (as_ids, as_aliases): (Vec<&str>, Vec<&str>) =
            won.map(String::as_str).partition(|alias| survey.rows.contains_key(*alias));
        if !as_ids.is_empty() {
            batch.statements.extend(remove::by_ids(name, &as_ids, now));
        }
        batch.statements.push(change::free_aliases(name, &[as_ids, as_aliases].concat()));

        let writing =
            Writing { collection, is_push: true, cache_version: &self.backends.settings.cache_version, now };
        if !adopted.is_empty() {
            let rows = adopted.iter().map(|(record, each)| (record, each.provenance(self.run)));
            batch.statements.extend(change::adopt(&Vec::from_iter(rows), writing));
        }
        if !written.is_empty() {
            let rows = written.iter().map(|(record, each)| (record, each.provenance(self.run)));
            let replaced = written.iter().map(|(record, _)| &*record.id);
            let replaced = Vec::from_iter(
                replaced.filter(|id| survey.rows.get(*id).is_some_and(|row| self.run.is_pushed_here(row))),
            );
            if !replaced.is_empty() && self.backends.settings.keeps_history() {
                batch.statements.push(history::keep_present(name, &replaced, Keeping::OnlyPushed));
                batch.statements.extend(trim::to_bounds(name, &replaced, &self.backends.settings));
            }
            batch.statements.extend(change::write(&Vec::from_iter(rows), writing));
            batch
                .statements
                .extend(self.mark_purged(collection, &Vec::from_iter(written.iter().map(|(_, each)| *each))));
        }
        batch.statements.extend(mended.iter().flat_map(|(id, blob)| change::mend_blob(name, id, blob)));
        batch.statements.push(change::raise_versions(name, &raised));
        self.add_tombstones(name, &deleted, batch);
        batch.rows += records().map(|record| change::rows_to_write(collection, record, None)).sum::<u64>();
        batch.rows += ROWS_OF_A_NOTE * mended.len() as u64 + raised.len() as u64;
        batch.added += (records().count() + mended.len()) as u64;
    }

    /// Gives the written records the purges that they had in the backup, and those that have come since.
    fn mark_purged(&self, collection: &Collection, written: &[&Restorable]) -> Vec<Statement> {
        let ids_where = |holds: &dyn Fn(&Restorable) -> bool| {
            Vec::from_iter(written.iter().filter(|each| holds(each)).map(|each| &*each.record.id))
        };
        let mut statements = Vec::from(Mode::STRONGEST_FIRST.map(|mode| {
            change::mark_purged(
                &collection.name,
                &ids_where(&|each| each.purged(collection) == Some(mode)),
                mode,
            )
        }));
        if collection.has_source() {
            statements.push(change::apply_later_purges(
                &collection.name,
                &ids_where(&|_| true),
                self.run.number,
            ));
        }
        statements
    }
}

/// Roll the transaction back if any of the records' names has changed since the survey.
fn guards(collection: &str, due: &[&Restorable], survey: &Survey) -> [Statement; 2] {
    let names = Vec::from_iter(due.iter().flat_map(|each| each.record.names()));
    let pin = |id| Expectation {
        id,
        is_pinned: true,
        stamp: survey.rows.get(id).map(|row| row.stamp),
        version: None,
        etag: "",
    };
    let holders = survey.owners.values().map(String::as_str);
    let tags = Vec::from_iter(names.iter().copied().chain(holders).map(|name| Tag::record(collection, name)));
    [
        guard::expect(collection, &Vec::from_iter(names.iter().copied().map(pin))),
        log::abort_if_purged(&tags, survey.head),
    ]
}
