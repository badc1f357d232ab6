//! The first half of a write to a collection in Postgres: one transaction there, whole or not at all.

use std::rc::Rc;

use super::batch::{Batch, Change};
use super::plan::{PushError, Survey};
use super::reach::Reach;
use crate::cache::Backends;
use crate::purge::{Purges, log};
use crate::records::postgres::{Cause, Client, Failure, Found, Step, Talk};
use crate::records::table::guard;
use crate::text::quoted;

pub struct Committer {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    reach: Rc<Reach>,
    client: Rc<Client>,
}

pub struct Upserted {
    /// What the query gave for each, in the transaction.
    pub rows: Vec<Found>,
    /// By Postgres's clock, in microseconds.
    pub at: u64,
}

/// Why a transaction is not committed.
enum Stop {
    Failed(Failure),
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
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, reach: Rc<Reach>, client: Rc<Client>) -> Self {
        Self { backends, purges, reach, client }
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
        let upserting = async |talk: &mut Talk| {
            talk.begin(batch.is_guarded()).await?;
            if batch.is_guarded() {
                batch.check_before(&batch.read(talk).await?, survey)?;
            }
            let mut written =
                talk.run(&Vec::from_iter(batch.steps().into_iter().chain([Step::clock()]))).await?;
            let at = written.pop().and_then(|clock| clock.text?.parse().ok()).unwrap_or_default();
            let rows = batch.read(talk).await?;
            batch.check_after(&rows, &written)?;
            self.check_aliases(batch, &rows, survey).await?;
            self.claim_versions(batch, true).await?;
            talk.commit().await?;
            Ok(Upserted { rows, at })
        };
        self.run(batch, upserting).await.map_err(|stop| self.error_of(batch, stop))
    }

    /// Says whether there was a row.
    pub async fn delete(&self, batch: &Batch<'_>, survey: &Survey) -> Result<bool, PushError> {
        let id = batch.changes.first().map_or("", |change| change.id);
        let deleted = match self
            .run(batch, async |talk: &mut Talk| self.remove(talk, batch, survey, true).await)
            .await
        {
            Err(Stop::Failed(failure))
                if matches!(failure.step, Some(("query", _))) && failure.is_about(id) =>
            {
                Ok(false)
            }
            // A row that the query cannot read must still be open to deletion.
            Err(Stop::Failed(failure))
                if matches!(failure.step, Some(("query", _)))
                    && failure.cause() == Cause::Data
                    && !batch.is_guarded() =>
            {
                self.run(batch, async |talk: &mut Talk| self.remove(talk, batch, survey, false).await).await
            }
            deleted => deleted,
        };
        deleted.map_err(|stop| self.error_of(batch, stop))
    }

    async fn remove(
        &self,
        talk: &mut Talk<'_>,
        batch: &Batch<'_>,
        survey: &Survey,
        looks: bool,
    ) -> Result<bool, Stop> {
        talk.begin(batch.is_guarded()).await?;
        let before = if looks { batch.read(talk).await? } else { Vec::new() };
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
            self.claim_versions(batch, had_row || has_changed).await?;
        }
        talk.commit().await?;
        Ok(had_row)
    }

    /// A refusal of Weir's own ends the talk, which rolls the transaction back.
    async fn run<T>(
        &self,
        batch: &Batch<'_>,
        work: impl AsyncFn(&mut Talk) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let talking = async |talk: &mut Talk| match work(talk).await {
            Err(Stop::Failed(failure)) => Err(failure),
            ended => Ok(ended),
        };
        self.client.talk(batch.queries, batch.patience(&self.backends), talking).await?
    }

    fn error_of(&self, batch: &Batch<'_>, stop: Stop) -> PushError {
        let failure = match stop {
            Stop::Refused(error) => return error,
            Stop::Failed(failure) => failure,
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
        rows: &[Found],
        survey: &Survey,
    ) -> Result<(), PushError> {
        let mut new = Vec::new();
        for row in rows.iter().filter_map(Found::record).filter(|_| batch.by.shops().is_some()) {
            let held = survey.rows.get(&row.id).map_or(&[][..], |held| &held.record.aliases);
            new.extend(row.aliases.iter().filter(|alias| !held.contains(alias)).map(String::as_str));
        }
        if new.is_empty() {
            return Ok(());
        }
        self.reach.guard(batch.collection, &new, batch.by).await?;
        self.reach.check_new_names(batch.collection, &new, batch.by).await
    }

    /// Only D1 knows versions. It is asked while the rows are locked, so that racing writes pass in one order.
    async fn claim_versions(&self, batch: &Batch<'_>, must_be_newest: bool) -> Result<(), PushError> {
        let claims = batch
            .changes
            .iter()
            .filter_map(|change| Some((change.id, change.conditions.version?, change.shop)));
        let (name, claims) = (&batch.collection.name, Vec::from_iter(claims));
        if claims.is_empty() {
            return Ok(());
        }
        let mut statements = Vec::from_iter(must_be_newest.then(|| guard::expect_newest(name, &claims)));
        statements.push(guard::claim_versions(name, &claims, self.backends.now()));
        match self.purges.commit(statements).await {
            Err(fault) if log::was_aborted(&fault) => Err(PushError::Outdated(
                "version: a later write has been applied, so this one is not".to_owned(),
            )),
            claimed => Ok(claimed.map(drop)?),
        }
    }
}
