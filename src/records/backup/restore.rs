//! Takes a backup's rows in order. D1 counts them in the same transaction, so each goes in once,
//! and a restore can go on from any machine. Nothing that is already there is replaced by something older.

use std::rc::Rc;

use super::erased::Erased;
use super::error::RestoreError;
use super::part::{Batch, Fields, Part};
use super::plain::Table;
use super::records::{RecordRestore, Restorable};
use super::revisions::Offered;
use super::run::{Outline, Run};
use super::{layers, plain, revisions, run};
use crate::access::audit::{Action, Entry};
use crate::access::{Authority, audit};
use crate::failure::{Fault, Invalid};
use crate::http::{Body, Headers};
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::records::table::change;
use crate::records::value::ValueError;
use crate::records::value::large::LargeValues;
use crate::records::write::{MOST_ATTEMPTS, PushError};
use crate::settings::Collection;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Restoring};

pub struct Progress {
    pub done: u64,
    pub is_finished: bool,
}

pub struct Restorer {
    backends: Rc<Backends>,
    large: Rc<LargeValues>,
}

impl Restorer {
    pub fn new(backends: Rc<Backends>, large: Rc<LargeValues>) -> Self {
        Self { backends, large }
    }

    async fn run_of(&self, backup: &str) -> Result<Option<Run>, Fault> {
        let results = self.backends.db().read_patiently(vec![Run::select(backup)]).await?;
        Ok(Rows::of(&results, 0).first().and_then(|row| Run::from_row(row, self.backends.now())))
    }

    /// Fetched records do not count, since visitors bring them about. The oldest 2,000 records are looked at.
    async fn is_empty(&self) -> Result<bool, Fault> {
        let sql = "SELECT 1 WHERE EXISTS (SELECT 1 FROM api_keys WHERE serial > 0) OR EXISTS (SELECT 1 FROM tokens WHERE serial > 0)
            OR EXISTS (SELECT 1 FROM (SELECT pushed FROM records WHERE rowid > 0 ORDER BY rowid LIMIT 2000) WHERE pushed)";
        Ok(Rows::of(&self.backends.db().read_patiently(vec![Statement::new(sql)]).await?, 0).is_empty())
    }

    /// Starts a restore, or says how far it has come. With `is_merge`, one that has finished starts again.
    pub async fn start(
        &self,
        backup: &str,
        is_merge: bool,
        outline: Outline,
        by: &Authority,
    ) -> Result<Progress, RestoreError> {
        let (seen, now) = (self.run_of(backup).await?, self.backends.now());
        let mut statements = vec![Run::expect(backup, seen.as_ref())];
        let mut entry = Entry::new(Action::StartRestore, by, now);
        let (is_new, done) = match &seen {
            Some(run) if run.is_finished && !is_merge => {
                return Ok(Progress { done: run.done, is_finished: true });
            }
            Some(run) if run.is_resumed_by(is_merge, outline) => {
                statements.extend(log::purge(&[], Mode::Soft, now));
                (false, run.done)
            }
            None if !is_merge && !self.is_empty().await? => return Err(RestoreError::NotEmpty),
            _ => {
                statements.extend(log::retire_copies(now));
                statements.push(run::begin(
                    backup,
                    is_merge || seen.as_ref().is_some_and(|run| run.is_merge),
                    outline,
                    now,
                ));
                entry.add(backup, None);
                (true, 0)
            }
        };
        // For one that goes on too: it may have been abandoned, or another may have finished, since its last row.
        statements.extend(run::announce(is_new, done, outline, now));
        // A merge is into a deployment that is serving, and must not stop that.
        let is_merge = is_merge || seen.is_some_and(|run| run.is_merge);
        statements.push(layers::await_rows(if is_merge {
            0
        } else {
            outline.layer_rows.saturating_sub(done)
        }));
        match audit::commit(&self.backends, Use::Purge.rows(audit::ROWS_OF_A_CHANGE), statements, entry).await
        {
            Err(Fault::Aborted) => Err(PushError::Contended.into()),
            committed => Ok(committed.map(|_| Progress { done, is_finished: false })?),
        }
    }

    /// `done` is how many rows the backup has.
    pub async fn finish(&self, backup: &str, done: u64, by: &Authority) -> Result<(), RestoreError> {
        match self.run_of(backup).await?.ok_or(RestoreError::NotStarted)? {
            run if run.done != done => Err(RestoreError::OutOfStep(run.done)),
            run if run.is_finished => Ok(()),
            run => {
                let now = self.backends.now();
                let finish =
                    Statement::new("UPDATE restores SET is_finished = 1 WHERE backup = ?1").bind(backup);
                let statements =
                    [vec![Run::expect(backup, Some(&run)), finish], run::end(), log::retire_copies(now)]
                        .concat();
                let entry = Entry::new(Action::FinishRestore, by, now).about(backup, None);
                Ok(audit::commit(
                    &self.backends,
                    Use::Revocation.rows(audit::ROWS_OF_A_CHANGE),
                    statements,
                    entry,
                )
                .await
                .map(drop)?)
            }
        }
    }

    /// Stops waiting for what an unfinished restore has not brought back. Says whether there was one.
    pub async fn abandon(&self, by: &Authority) -> Result<bool, Fault> {
        if self.backends.db().read_patiently(Vec::new()).await?.restoring == Restoring::No {
            return Ok(false);
        }
        let now = self.backends.now();
        // The purge ends what isolates remember of the wait.
        let statements = run::end().into_iter().chain(log::purge(&[], Mode::Soft, now)).collect();
        audit::commit(
            &self.backends,
            Use::Revocation.rows(audit::ROWS_OF_A_CHANGE),
            statements,
            Entry::new(Action::AbandonRestore, by, now).about("all", None),
        )
        .await
        .map(|_| true)
    }

    /// Gives the name for its record's `body`. If no record comes to have it, cron removes it.
    pub async fn take_value(&self, headers: &Headers, body: Body) -> Result<Option<String>, ValueError> {
        Ok(self.large.upload(Use::Change, &Collection::new(""), headers, body).await?.blob)
    }

    /// Takes the rows that follow the first `done`, and says what came of them.
    /// A repeat of the last call changes nothing, and lists what it skipped again.
    pub async fn take(
        &self,
        backup: &str,
        done: u64,
        part: Part,
        rows: Vec<Fields>,
    ) -> Result<Batch, RestoreError> {
        let after = done + rows.len() as u64;
        let rows = Vec::from_iter(rows.into_iter().map(|fields| Row(fields.into_iter().collect())));
        for _ in 0..MOST_ATTEMPTS {
            let run =
                self.run_of(backup).await?.filter(|run| !run.is_finished).ok_or(RestoreError::NotStarted)?;
            if ![done, after].contains(&run.done) {
                return Err(RestoreError::OutOfStep(run.done));
            }
            let erased = Erased::among(&self.backends, &run, part, &rows).await?;
            let mut batch = self.plan(&run, &erased, part, &rows).await?;
            let (statements, written) = (std::mem::take(&mut batch.statements), batch.rows);
            if run.done == after {
                return Ok(batch);
            }
            let purpose = if part.can_wait() && written > 0 { Use::Chore } else { Use::Change };
            let statements =
                [erased.guard()].into_iter().chain(statements).chain(run.advance(backup, after)).collect();
            match self.backends.db().write(purpose.rows(written + change::ROWS_OF_A_BATCH), statements).await
            {
                Ok(_) => return Ok(batch),
                Err(Fault::Aborted) => {}
                Err(Fault::BadValue(_)) => {
                    return Err(Invalid(format!("rows: not {} as a backup has them", part.name())).into());
                }
                Err(Fault::Refused(no_room)) if purpose == Use::Chore && run.needed.is_none() => {
                    return Err(RestoreError::RecordsMayFollow(no_room));
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        Err(PushError::Contended.into())
    }

    async fn plan(
        &self,
        run: &Run,
        erased: &Erased,
        part: Part,
        rows: &[Row],
    ) -> Result<Batch, RestoreError> {
        let Self { backends, large, .. } = self;
        match Table::of(part) {
            Some(table) => {
                let mut batch = table.restore(backends, erased, rows, backends.now()).await?;
                if part == Part::Versions && !run.is_merge {
                    plain::warn_of_revived(backends, run, rows, &mut batch).await?;
                }
                Ok(batch)
            }
            None if part == Part::Layers => layers::restore(backends, run, rows).await,
            None if part == Part::History => {
                Ok(revisions::restore(backends, run, erased, &Offered::read_all(rows)?).await?)
            }
            None => {
                RecordRestore { backends, large, run, erased }.restore(&Restorable::read_all(rows)?).await
            }
        }
    }
}
