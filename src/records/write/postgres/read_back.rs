//! The second half of a write to Postgres: D1 takes what the query gives, not what was pushed.
//!
//! A row is written only if nothing has purged its record since before it was read, and is otherwise read
//! again. A push gives way to one that Postgres took later. So racing writes end as they did in Postgres.

use std::rc::Rc;

use super::batch::Batch;
use super::commit::{Upserted, replaced};
use crate::access::audit;
use crate::access::audit::{Action, Entry};
use crate::failure::Fault;
use crate::names::Tag;
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::records::name::Name;
use crate::records::record::Record;
use crate::records::source::postgres::{Client, Found, Talk};
use crate::records::table::guard;
use crate::records::write::d1::plan::{Applied, Effect, Survey, plan};
use crate::records::write::d1::push::{D1Writer, Transaction};
use crate::records::write::d1::survey::{Depth, survey, survey_of};
use crate::records::write::error::PushError;
use crate::records::write::request::{Conditions, Push};
use crate::records::write::unsaid_labels;
use crate::records::write::unsaid_labels::Said;
use crate::stores::Backends;

/// Each takes up to four of the invocation's 50 D1 queries.
const MOST_ATTEMPTS: usize = 6;
/// After so many, purges are no longer waited out.
const EXACT_ATTEMPTS: usize = 3;

pub struct ReadBack {
    backends: Rc<Backends>,
    client: Rc<Client>,
    d1: Rc<D1Writer>,
}

/// A batch of pushes that Postgres has committed.
pub struct Committed<'a> {
    pub batch: &'a Batch<'a>,
    /// In the order of the batch's changes, as are the rows that they left.
    pub pushes: &'a [Push],
    pub upserted: &'a Upserted,
    /// What D1 held before.
    pub before: &'a Survey,
}

/// How far the rows are trusted. Below `Whole` they are stored for their labels and history, and purged at once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    /// Nor are their new aliases taken, which only a read can sort out.
    WithoutAliases,
    /// Postgres could not be asked again, so they may have been deleted, and must not stand in for it.
    MayBeGone,
    MayBeOutdated,
    Whole,
}

/// What D1 is to do about one push.
#[derive(Clone, Copy, PartialEq)]
enum Follow {
    /// It takes Postgres's row, with this push's labels.
    Write,
    /// A later push has brought its own.
    Leave,
    /// There is no row to take, so the copies are retired.
    Purge,
}

impl ReadBack {
    pub fn new(backends: Rc<Backends>, client: Rc<Client>, d1: Rc<D1Writer>) -> Self {
        Self { backends, client, d1 }
    }

    pub async fn record(&self, committed: &Committed<'_>) -> Result<Vec<Applied>, PushError> {
        let Committed { batch, before, .. } = *committed;
        let (mut later, mut read_again, mut trust) = (None, None::<Vec<Found>>, Trust::Whole);
        for attempt in 1..=MOST_ATTEMPTS {
            let rows = read_again.as_deref().unwrap_or(&committed.upserted.rows);
            match self.attempt(committed, later.as_ref().unwrap_or(before), rows, trust).await {
                Ok(applied) => return Ok(applied),
                Err(PushError::Database(Fault::Aborted)) => {}
                Err(PushError::Database(_)) => return Err(PushError::OnlyInPostgres),
                Err(_) if trust == Trust::WithoutAliases => break,
                Err(_) => trust = Trust::WithoutAliases,
            }
            later = Some(self.look(batch, Depth::needed_by(committed.pushes)).await?);
            read_again = self.read(batch).await;
            let at_most = match read_again {
                None => Trust::MayBeGone,
                Some(_) if attempt >= EXACT_ATTEMPTS => Trust::MayBeOutdated,
                Some(_) => Trust::Whole,
            };
            trust = trust.min(at_most);
        }
        drop(self.retire(batch, Mode::Expire, Some(batch.action)).await);
        Err(PushError::OnlyInPostgres)
    }

    /// `rows` were read after `seen`.
    async fn attempt(
        &self,
        committed: &Committed<'_>,
        seen: &Survey,
        rows: &[Found],
        trust: Trust,
    ) -> Result<Vec<Applied>, PushError> {
        let Committed { batch, pushes, upserted, .. } = *committed;
        let (collection, now) = (batch.collection, self.backends.now());
        let (follows, written) = decide(committed, seen, rows, trust);
        let survey = survey_of(&self.backends, &collection.name, &written).await?;
        let reach = self.d1.admit(collection, &written, &survey, batch.by, false).await?;
        let plan = plan(collection, &written, &survey)?;
        let Transaction { statements: writing, mut entry, cost } =
            self.d1.transaction(collection, &plan, &survey, batch.by, batch.action);

        let times =
            Vec::from_iter(written.iter().map(|push| (&*push.record.id, seen.pushed_at(&push.record.id))));
        let mut statements = vec![guard::expect_no_later_push(&collection.name, &times, upserted.at)];
        statements.extend(unsaid_labels::guard(collection, pushes, seen));
        if trust == Trust::Whole && !written.is_empty() {
            let records =
                written.iter().map(|push| &push.record).chain(seen.rows.values().map(|row| &row.record));
            let tags = Vec::from_iter(records.flat_map(|record| &record.tags).cloned());
            statements.push(log::abort_if_purged(&tags, seen.head));
        }
        statements.extend(reach.into_iter().chain(writing));
        let (mut purged, mut applied, mut planned) = (Vec::new(), Vec::new(), plan.applied.into_iter());
        for (place, ((change, follow), own)) in
            batch.changes.iter().zip(follows).zip(&upserted.rows).enumerate()
        {
            if follow == Follow::Purge || (follow == Follow::Write && trust < Trust::Whole) {
                purged.push(Tag::record(&collection.name, change.id));
            }
            let done = if follow == Follow::Write { planned.next() } else { None };
            if done.is_none() {
                entry.add(&format!("{}/{}", collection.name, change.id), change.shop);
            }
            let etag = own.record().map(|record| record.value.etag.clone());
            let mut done = Applied { etag, ..done.unwrap_or_else(|| unwritten(own)) };
            done.warnings.extend(upserted.before.get(place).and_then(|before| self.not_kept(before)));
            let known = committed.before.rows.get(change.id).map(|row| &row.record.value.etag);
            let is_news =
                replaced(upserted.before.get(place), own).is_some_and(|row| Some(&row.value.etag) != known);
            if is_news && batch.action == Action::Rollback {
                let warning = "the row had been changed in Postgres, and that value is now in history";
                done.warnings.push(warning.to_owned());
            }
            applied.push(done);
        }
        if !purged.is_empty() {
            let mode = if trust == Trust::MayBeGone { Mode::Hard } else { Mode::Expire };
            statements.extend(log::purge(&purged, mode, now));
        }
        audit::commit(&self.backends, cost.owed(), statements, entry).await?;
        Ok(applied)
    }

    /// The warning for a replaced row that history cannot keep.
    pub fn not_kept(&self, before: &Found) -> Option<String> {
        let why = match before {
            Found::Record(_) | Found::NoRow => return None,
            Found::Large(_) | Found::TooLarge => "it is over 1 MiB, or too large for its batch",
            Found::Unusable(why) => why,
        };
        self.backends
            .settings
            .keeps_history()
            .then(|| format!("the row that was there is not in history, so this cannot be undone: {why}"))
    }

    /// After a delete, which found `row` in Postgres.
    pub async fn forget(&self, batch: &Batch<'_>, before: &Survey, row: &Found) -> Result<(), PushError> {
        let (had_row, replaced) = (!matches!(row, Found::NoRow), replaced(Some(row), &Found::NoRow));
        let Some(change) = batch.changes.first() else { return Ok(()) };
        let mut later = None;
        for _ in 0..EXACT_ATTEMPTS {
            let seen = later.as_ref().unwrap_or(before);
            let (name, held) =
                (&batch.collection.name, seen.rows.get(change.id).and_then(|row| row.record.version));
            let conditions =
                Conditions { version: change.conditions.version.max(held), ..Conditions::default() };
            let (deletion, mut entry) =
                self.d1.deletion(batch.collection, change.id, &conditions, replaced, seen, batch.by)?;
            if had_row && seen.rows.is_empty() {
                entry.add(&format!("{name}/{}", change.id), change.shop);
            }
            let unpushed = guard::expect_no_later_push(name, &[(change.id, seen.pushed_at(change.id))], 0);
            let statements = [unpushed].into_iter().chain(deletion).collect();
            match audit::commit(&self.backends, Use::Purge.rows(0).owed(), statements, entry).await {
                Err(Fault::Aborted) => {}
                committed => return committed.map(drop).map_err(|_| PushError::OnlyInPostgres),
            }
            later = Some(self.look(batch, Depth::Rows).await?);
            // A later push keeps its record, whose labels only D1 has.
            if !matches!(self.read(batch).await.as_deref(), Some([Found::NoRow])) {
                break;
            }
        }
        self.retire(batch, Mode::Hard, Some(Action::Delete)).await.map_err(|_| PushError::OnlyInPostgres)
    }

    async fn look(&self, batch: &Batch<'_>, depth: Depth) -> Result<Survey, PushError> {
        survey(&self.backends, &batch.collection.name, &batch.ids(), &[], depth)
            .await
            .map_err(|_| PushError::OnlyInPostgres)
    }

    async fn read(&self, batch: &Batch<'_>) -> Option<Vec<Found>> {
        let reading = async |talk: &mut Talk| batch.read(talk).await;
        let rows = self.client.talk(batch.queries, batch.patience(&self.backends), reading).await;
        rows.inspect_err(|failure| self.client.log(&batch.collection.name, failure)).ok()
    }

    /// Purges the batch's records. With `action`, the audit log has it as a change to them.
    pub async fn retire(&self, batch: &Batch<'_>, mode: Mode, action: Option<Action>) -> Result<(), Fault> {
        let (name, now) = (&batch.collection.name, self.backends.now());
        let tags = Vec::from_iter(batch.changes.iter().map(|change| Tag::record(name, change.id)));
        let statements = Vec::from_iter(log::purge(&tags, mode, now));
        let Some(action) = action else {
            return self.backends.db().write(Use::Purge.rows(0).owed(), statements).await.map(drop);
        };
        let mut entry = Entry::new(action, batch.by, now);
        for change in &batch.changes {
            entry.add(&format!("{name}/{}", change.id), change.shop);
        }
        audit::commit(&self.backends, Use::Purge.rows(0).owed(), statements, entry).await.map(drop)
    }
}

/// What to do about each push, and the records of those that are to be written.
fn decide(committed: &Committed, seen: &Survey, rows: &[Found], trust: Trust) -> (Vec<Follow>, Vec<Push>) {
    let Committed { batch, pushes, upserted, before, .. } = *committed;
    let (mut follows, mut written) = (Vec::new(), Vec::new());
    let pushes = unsaid_labels::settle(batch.collection, pushes, seen, &Said::Nothing);
    for (place, (push @ Push { record: pushed, .. }, row)) in pushes.iter().zip(rows).enumerate() {
        let (id, held) = (&*pushed.id, seen.rows.get(&pushed.id).map(|row| &row.record));
        // Only a push that came meanwhile can be later, whatever a clock that was set back may say.
        let is_overtaken = seen.pushed_at(id) != before.pushed_at(id)
            && held.and_then(|held| held.committed_at) >= Some(upserted.at);
        follows.push(match row {
            _ if is_overtaken => Follow::Leave,
            Found::Record(row) => {
                let mut labels = row.labels();
                let is_held = |alias: &String| held.is_some_and(|held| held.aliases.contains(alias));
                labels.aliases.retain(|alias| trust > Trust::WithoutAliases || is_held(alias));
                let record = Record {
                    version: pushed.version.max(held.and_then(|held| held.version)),
                    origin_etag: row.origin_etag.clone(),
                    committed_at: Some(upserted.at),
                    ..Record::new(batch.collection, &Name::stored(id), row.value.clone(), labels)
                };
                let record = record.inheriting(batch.collection, pushed);
                let own = upserted.rows.get(place);
                written.push(Push {
                    rollback_of: push.rollback_of,
                    // The row's own were checked before the commit.
                    has_vouched_aliases: push.has_vouched_aliases || record.origin_labels.aliases,
                    replaced: own.and_then(|own| replaced(upserted.before.get(place), own)).cloned(),
                    warnings: push.warnings.clone(),
                    ..Push::of(record)
                });
                Follow::Write
            }
            _ => Follow::Purge,
        });
    }
    (follows, written)
}

fn unwritten(own: &Found) -> Applied {
    let why = if own.record().is_some() {
        "another write has replaced it already"
    } else {
        "the query finds no row for it"
    };
    Applied {
        warnings: vec![format!("it is committed, but {why}, so it has no revision")],
        ..Effect::Updated.into()
    }
}
