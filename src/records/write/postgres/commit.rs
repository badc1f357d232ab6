//! The first half of a write to a collection in Postgres: one transaction there, whole or not at all.
//!
//! It reads the rows that it replaces, and has D1 keep them before it commits. So a rollback writes back
//! what Postgres really had, whatever D1's copy was, and even if D1 fails afterwards.

use std::cell::Cell;
use std::rc::Rc;

use super::batch::{Batch, Change};
use crate::access::audit::Action;
use crate::failure::Fault;
use crate::quota::Use;
use crate::records::record::Record;
use crate::records::source::postgres::{Cause, Client, Failure, Found, Step, Talk};
use crate::records::table::{guard, history, remove, trim};
use crate::records::write::d1::plan::Survey;
use crate::records::write::d1::push::{add_replaced, forget_if_redacted};
use crate::records::write::error::PushError;
use crate::records::write::reach::Reach;
use crate::sql::Statement;
use crate::stores::Backends;
use crate::text::quoted;

/// After so many rows that the query fails on, the rest of their batch is not read beforehand either.
const MOST_UNREADABLE: usize = 3;
/// After so many tries that leave a row twice, it is the upsert that does so.
const MOST_DOUBLED: usize = 3;

pub struct Committer {
    backends: Rc<Backends>,
    reach: Rc<Reach>,
    client: Rc<Client>,
}

pub struct Upserted {
    /// What the query gave for each beforehand. Empty if nothing depends on that.
    pub before: Vec<Found>,
    /// What it gave afterwards, in the transaction.
    pub rows: Vec<Found>,
    /// By Postgres's clock, in microseconds.
    pub at: u64,
}

/// The row that a write has replaced, if that was another value and history can keep it.
pub fn replaced<'a>(before: Option<&'a Found>, after: &Found) -> Option<&'a Record> {
    let Some(Found::Record(before)) = before else { return None };
    Some(before).filter(|before| after.record().is_none_or(|after| after.value.etag != before.value.etag))
}

/// Why a transaction is not committed.
enum Stop {
    Failed(Failure),
    /// The query failed on the rows as they were beforehand.
    Unread(Failure),
    Refused(PushError),
}

impl From<PushError> for Stop {
    fn from(error: PushError) -> Self {
        Self::Refused(error)
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Committer {
    pub fn new(backends: Rc<Backends>, reach: Rc<Reach>, client: Rc<Client>) -> Self {
        Self { backends, reach, client }
    }

    pub async fn upsert(&self, batch: &Batch<'_>, survey: &Survey) -> Result<Upserted, PushError> {
        for Change { id, conditions, .. } in &batch.changes {
            let current = survey.rows.get(*id).and_then(|row| row.record.version);
            if let Some((given, current)) = conditions.version.zip(current)
                && given < current
            {
                return Err(PushError::outdated(id, current, given));
            }
        }
        let doubled = Cell::new(0);
        let upserting = async |talk: &mut Talk, unreadable: &[&str]| {
            let looks =
                batch.is_guarded() || batch.by.shops().is_some() || self.backends.settings.keeps_history();
            talk.begin(looks).await?;
            let before = if looks {
                batch.read_but(talk, unreadable).await.map_err(Stop::Unread)?
            } else {
                Vec::new()
            };
            batch.check_before(&before, survey)?;
            let mut written =
                talk.run(&Vec::from_iter(batch.steps().into_iter().chain([Step::clock()]))).await?;
            let at = written.pop().and_then(|clock| clock.text?.parse().ok()).unwrap_or_default();
            let rows = batch.read(talk).await?;
            // A repeatable read still sees a row that another write has deleted, beside the one that it inserts.
            let is_doubled = before
                .iter()
                .zip(&rows)
                .any(|(before, after)| before.record().is_some() && after.is_several());
            if is_doubled && doubled.replace(doubled.get() + 1) < MOST_DOUBLED {
                return Err(Failure::conflict().into());
            }
            batch.check_after(&rows, &written)?;
            batch.check_schema(&self.backends, &rows)?;
            self.check_aliases(batch, &before, &rows, survey).await?;
            let replaced =
                rows.iter().enumerate().filter_map(|(place, row)| replaced(before.get(place), row));
            let mut statements = self.claim_versions(batch, true);
            statements.extend(self.close_versions(batch, &before, &rows, survey));
            statements.extend(self.keep_replaced(batch, replaced, survey));
            self.tell_d1(statements).await?;
            talk.commit().await?;
            Ok(Upserted { before, rows, at })
        };
        self.run(batch, upserting).await.map_err(|stop| self.error_of(batch, stop))
    }

    /// Gives what the query found beforehand.
    pub async fn delete(&self, batch: &Batch<'_>, survey: &Survey) -> Result<Found, PushError> {
        let id = batch.changes.first().map_or("", |change| change.id);
        let removing = async |talk: &mut Talk, unreadable: &[&str]| {
            talk.begin(batch.is_guarded() || self.backends.settings.keeps_history()).await?;
            match batch.read_but(talk, unreadable).await {
                Ok(before) => self.remove(talk, batch, before, survey).await,
                Err(failure) if failure.is_about(id) => Ok(Found::NoRow),
                Err(failure) => Err(Stop::Unread(failure)),
            }
        };
        self.run(batch, removing).await.map_err(|stop| self.error_of(batch, stop))
    }

    async fn remove(
        &self,
        talk: &mut Talk<'_>,
        batch: &Batch<'_>,
        mut before: Vec<Found>,
        survey: &Survey,
    ) -> Result<Found, Stop> {
        batch.check_before(&before, survey)?;
        let had_row = !matches!(before[..], [Found::NoRow]);
        // A row that the query hides may be anyone's, and meets no condition.
        let written =
            if had_row || !batch.is_guarded() { talk.run(&batch.steps()).await? } else { Vec::new() };
        let has_changed = written.first().is_some_and(|done| done.rows > 0);
        // A policy or a trigger may spare a row in silence.
        if let Some(row) = before.first().and_then(Found::record).filter(|_| !has_changed)
            && batch
                .read(talk)
                .await?
                .iter()
                .filter_map(Found::record)
                .any(|after| after.value.etag == row.value.etag)
        {
            let refusal = format!("the delete left {} as it was, so nothing was changed", quoted(&row.id));
            return Err(PushError::RowRefused(refusal).into());
        }
        if had_row || !batch.is_limited() || !survey.rows.is_empty() {
            let mut statements = self.claim_versions(batch, had_row || has_changed);
            let replaced = replaced(before.first(), &Found::NoRow);
            let keeping = self.keep_replaced(batch, replaced.into_iter(), survey);
            let owned =
                replaced.filter(|_| !keeping.is_empty()).and_then(|row| Some((&row.id, row.shop.as_ref()?)));
            statements.extend(keeping);
            if let Some((id, shop)) = owned {
                statements.extend(forget_if_redacted(&batch.collection.name, id, shop, self.backends.now()));
            }
            self.tell_d1(statements).await?;
        }
        talk.commit().await?;
        Ok(before.pop().unwrap_or(Found::NoRow))
    }

    /// A refusal of Weir's own ends the talk, which rolls the transaction back.
    ///
    /// A row that the query fails on must stay open to a write that mends or deletes it. So `work` is then run
    /// again, with the ids that it is not to read beforehand.
    async fn run<T>(
        &self,
        batch: &Batch<'_>,
        work: impl AsyncFn(&mut Talk, &[&str]) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let mut unreadable = Vec::new();
        loop {
            let talking = async |talk: &mut Talk| match work(talk, &unreadable).await {
                Err(Stop::Failed(failure)) => Err(failure),
                Err(Stop::Unread(failure)) if failure.cause() != Cause::Data => Err(failure),
                ended => Ok(ended),
            };
            let failure =
                match self.client.talk(batch.queries, batch.patience(&self.backends), talking).await? {
                    Err(Stop::Unread(failure)) if !batch.is_guarded() => failure,
                    ended => return ended,
                };
            let mut asked = batch.ids().into_iter().filter(|id| !unreadable.contains(id));
            match failure.step.and_then(|(_, place)| asked.nth(place)) {
                Some(id) if unreadable.len() < MOST_UNREADABLE => unreadable.push(id),
                Some(_) => unreadable = batch.ids(),
                None => return Err(failure.into()),
            }
        }
    }

    fn error_of(&self, batch: &Batch<'_>, stop: Stop) -> PushError {
        let failure = match stop {
            Stop::Refused(error) => return error,
            Stop::Failed(failure) | Stop::Unread(failure) => failure,
        };
        // A refusal may quote the value, which no log is to hold.
        if failure.cause() != Cause::Data {
            self.client.log(&batch.collection.name, &failure);
            self.backends.note_failure("origin", &format!("{}: {}", batch.collection.name, failure.cause()));
        }
        batch.error_of(&failure)
    }

    /// A limited token's value may give its row an alias, which must be no name of another shop's.
    async fn check_aliases(
        &self,
        batch: &Batch<'_>,
        before: &[Found],
        after: &[Found],
        survey: &Survey,
    ) -> Result<(), PushError> {
        let mut new = Vec::new();
        for (before, after) in before.iter().zip(after).filter(|_| batch.by.shops().is_some()) {
            let had = before.record().map_or(&[][..], |row| &row.aliases);
            let has = after.record().into_iter().flat_map(|row| &row.aliases);
            new.extend(has.filter(|alias| !had.contains(alias)).map(String::as_str));
        }
        if new.is_empty() {
            return Ok(());
        }
        self.reach.guard(batch.collection, &new, batch.by).await?;
        self.reach.check_new_names(batch.collection, &new, survey.restoring, batch.by).await
    }

    fn claim_versions(&self, batch: &Batch<'_>, must_be_newest: bool) -> Vec<Statement> {
        let claims = batch
            .changes
            .iter()
            .filter_map(|change| Some((change.id, change.conditions.version?, change.shop)));
        let (name, claims) = (&batch.collection.name, Vec::from_iter(claims));
        if claims.is_empty() {
            return Vec::new();
        }
        let mut statements = Vec::from_iter(must_be_newest.then(|| guard::expect_newest(name, &claims)));
        statements.push(guard::claim_versions(name, &claims, self.backends.now()));
        statements
    }

    /// A record's version stays open, so that its push can be repeated. That ends with a rollback, or with a push
    /// that has no version and changes the row: a repeat would now undo them.
    fn close_versions(
        &self,
        batch: &Batch<'_>,
        before: &[Found],
        after: &[Found],
        survey: &Survey,
    ) -> Option<Statement> {
        let etag = |rows: &'_ [Found], place: usize| Some(rows.get(place)?.record()?.value.etag.clone());
        let closed = batch.changes.iter().enumerate().filter_map(|(place, change)| {
            let (current, given) = (survey.rows.get(change.id)?.record.version?, change.conditions.version);
            let is_closed = match batch.action {
                Action::Rollback => given.is_none_or(|given| given == current),
                _ => given.is_none() && etag(before, place) != etag(after, place),
            };
            is_closed.then_some((change.id, Some(current), change.shop))
        });
        let closed = Vec::from_iter(closed);
        (!closed.is_empty()).then(|| remove::tombstones(&batch.collection.name, &closed, self.backends.now()))
    }

    /// Puts in history the replaced rows that D1 does not hold as pushed values.
    fn keep_replaced<'a>(
        &self,
        batch: &Batch<'_>,
        rows: impl Iterator<Item = &'a Record>,
        survey: &Survey,
    ) -> Vec<Statement> {
        let is_kept = |row: &Record| {
            survey
                .rows
                .get(&row.id)
                .is_some_and(|held| held.has_pushed_value && held.record.value.etag == row.value.etag)
        };
        let rows = Vec::from_iter(rows.filter(|row| self.backends.settings.keeps_history() && !is_kept(row)));
        if rows.is_empty() {
            return Vec::new();
        }
        let (name, ids) = (&batch.collection.name, Vec::from_iter(rows.iter().map(|row| &*row.id)));
        let mut statements = Vec::from(history::supersede(name, &ids));
        statements.extend(add_replaced(batch.collection, rows.iter().copied(), survey, self.backends.now()));
        statements.extend(trim::to_bounds(name, &ids, &self.backends.settings));
        statements
    }

    /// Only D1 knows versions and history. It is told while the rows are locked, so that racing writes pass in one order.
    async fn tell_d1(&self, statements: Vec<Statement>) -> Result<(), PushError> {
        if statements.is_empty() {
            return Ok(());
        }
        match self.backends.db().write(Use::Change.rows(0).owed(), statements).await {
            Err(Fault::Aborted) => Err(PushError::Outdated(
                "version: a later write has been applied, so this one is not".to_owned(),
            )),
            told => Ok(told.map(drop)?),
        }
    }
}
