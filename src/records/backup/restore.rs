//! Takes a backup's rows in order. D1 counts them in the same transaction, so each goes in once,
//! and a restore can go on from any machine. Nothing that is already there is replaced.

use std::rc::Rc;

use super::part::{Fields, Part};
use super::records::{self, Restorable};
use crate::access::audit::{self, Action, Entry};
use crate::access::{Authority, token_admin};
use crate::cache::Backends;
use crate::failure::{Fault, Invalid};
use crate::http::{Body, Headers};
use crate::purge::{Purges, log};
use crate::records::large::LargeValues;
use crate::records::table::{change, history};
use crate::records::value::ValueError;
use crate::records::write::{MOST_ATTEMPTS, PushError};
use crate::settings::Collection;
use crate::sql::{Rows, Statement, Value};
use crate::usage::PushAllowance;

/// A row and its indexes, in any part but the records.
const ROWS_OF_A_ROW: u64 = 3;
/// Two histories of one record would give wrong numbers, and so a wrong rollback.
const HAS_NO_HISTORY_HERE: &str = "NOT EXISTS (SELECT 1 FROM records WHERE collection = value ->> 'collection' AND records.id = value ->> 'id' AND pushed)
    AND NOT EXISTS (SELECT 1 FROM revisions WHERE collection = value ->> 'collection' AND revisions.id = value ->> 'id'
      AND +serial <= (SELECT own_revisions FROM restores WHERE backup = ?3))";

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(
        "this deployment already has pushed records, keys or tokens. Restore into a new D1 database, \
         or merge, which adds only what this one lacks"
    )]
    NotEmpty,
    #[error("this backup's restore has not been started, or has finished")]
    NotStarted,
    #[error("{0} rows of this backup are in; go on from there")]
    OutOfStep(u64),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Write(#[from] PushError),
    #[error(transparent)]
    Database(#[from] Fault),
}

pub struct Progress {
    pub done: u64,
    pub is_finished: bool,
}

pub struct Restorer {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    allowance: Rc<PushAllowance>,
    large: Rc<LargeValues>,
}

/// The table, its columns, and what to do where a row is there already.
fn destination(part: Part) -> Option<(&'static str, &'static str, &'static str)> {
    Some(match part {
        Part::Shops => (
            "shops",
            "shop allowed_origins last_seen fingerprint report",
            "DO UPDATE SET allowed_origins = excluded.allowed_origins WHERE allowed_origins = '[]' AND excluded.allowed_origins != '[]'",
        ),
        Part::Keys => (
            "api_keys",
            "public_key shop sealed_secret per_minute per_day allowed_origins created_at expires_at revoked_at revision",
            "DO NOTHING",
        ),
        Part::Tokens => ("tokens", "id hash name scopes shops created_at expires_at revoked_at last_used", "DO NOTHING"),
        Part::Versions => ("tombstones", "collection id version shop at", "DO NOTHING"),
        Part::History => (
            "revisions",
            "collection id revision at author shop etag content_type size bytes encoding tags aliases body",
            "DO NOTHING",
        ),
        // Adding the two might count a request twice.
        Part::Usage => (
            "usage",
            "shop day key requests refused bytes last_at",
            "DO UPDATE SET requests = max(requests, excluded.requests), refused = max(refused, excluded.refused),
               bytes = max(bytes, excluded.bytes), last_at = max(last_at, excluded.last_at)",
        ),
        Part::Records => return None,
    })
}

impl Restorer {
    pub fn new(
        backends: Rc<Backends>,
        purges: Rc<Purges>,
        allowance: Rc<PushAllowance>,
        large: Rc<LargeValues>,
    ) -> Self {
        Self { backends, purges, allowance, large }
    }

    async fn progress(&self, backup: &str) -> Result<Option<Progress>, Fault> {
        let select = Statement::new("SELECT done, is_finished FROM restores WHERE backup = ?1").bind(backup);
        let results = self.backends.transact(&[select]).await?;
        Ok(Rows::of(&results, 0).first().and_then(|row| {
            Some(Progress { done: row.number("done")?, is_finished: row.number("is_finished")? == 1 })
        }))
    }

    /// Fetched records do not count, since visitors bring them about. The oldest 2,000 records are looked at.
    async fn is_empty(&self) -> Result<bool, Fault> {
        let sql = "SELECT 1 WHERE EXISTS (SELECT 1 FROM api_keys WHERE serial > 0) OR EXISTS (SELECT 1 FROM tokens WHERE serial > 0)
            OR EXISTS (SELECT 1 FROM (SELECT pushed FROM records WHERE rowid > 0 ORDER BY rowid LIMIT 2000) WHERE pushed)";
        Ok(Rows::of(&self.backends.transact(&[Statement::new(sql)]).await?, 0).is_empty())
    }

    /// Starts a restore, or says how far it has come. With `is_merge`, one that has finished starts again.
    pub async fn start(
        &self,
        backup: &str,
        is_merge: bool,
        by: &Authority,
    ) -> Result<Progress, RestoreError> {
        if let Some(progress) =
            self.progress(backup).await?.filter(|progress| !(progress.is_finished && is_merge))
        {
            return Ok(progress);
        }
        if !is_merge && !self.is_empty().await? {
            return Err(RestoreError::NotEmpty);
        }
        let start = "INSERT INTO restores (backup, done, own_revisions, is_finished) VALUES (?1, 0, (SELECT counted FROM history_size), 0)
            ON CONFLICT DO UPDATE SET done = 0, own_revisions = excluded.own_revisions, is_finished = 0 WHERE is_finished";
        self.mark(Statement::new(start).bind(backup), backup, Action::StartRestore, by).await?;
        Ok(Progress { done: 0, is_finished: false })
    }

    /// `done` is how many rows the backup has.
    pub async fn finish(&self, backup: &str, done: u64, by: &Authority) -> Result<(), RestoreError> {
        match self.progress(backup).await?.ok_or(RestoreError::NotStarted)? {
            progress if progress.done != done => Err(RestoreError::OutOfStep(progress.done)),
            progress if progress.is_finished => Ok(()),
            _ => {
                let finish =
                    Statement::new("UPDATE restores SET is_finished = 1 WHERE backup = ?1").bind(backup);
                Ok(self.mark(finish, backup, Action::FinishRestore, by).await?)
            }
        }
    }

    async fn mark(&self, mark: Statement, backup: &str, action: Action, by: &Authority) -> Result<(), Fault> {
        let now = self.backends.now();
        let entry = Entry::new(action, by, now).about(backup, None);
        audit::commit(&self.purges, [vec![mark], log::retire_copies(now)].concat(), entry).await.map(drop)
    }

    /// Gives the name for its record's `body`. If no record comes to have it, cron removes it.
    pub async fn take_value(&self, headers: &Headers, body: Body) -> Result<Option<String>, ValueError> {
        Ok(self.large.upload(&Collection::new(""), headers, body).await?.blob)
    }

    /// Takes the rows that follow the first `done`. A repeat of the last call changes nothing.
    pub async fn take(
        &self,
        backup: &str,
        done: u64,
        part: Part,
        rows: Vec<Fields>,
    ) -> Result<u64, RestoreError> {
        let after = done + rows.len() as u64;
        let (plain, records) = match destination(part) {
            Some(destination) => (self.inserts(backup, part, destination, rows), Vec::new()),
            None => (Vec::new(), Restorable::read(rows)?),
        };
        for _ in 0..MOST_ATTEMPTS {
            match self.progress(backup).await?.filter(|progress| !progress.is_finished) {
                None => return Err(RestoreError::NotStarted),
                Some(progress) if progress.done == after => return Ok(after),
                Some(progress) if progress.done != done => {
                    return Err(RestoreError::OutOfStep(progress.done));
                }
                Some(_) => {}
            }
            let (mut statements, written) =
                records::statements(&self.backends, &self.purges, &records).await?;
            statements.extend(plain.iter().cloned());
            statements.extend([
                log::abort_if("(SELECT done FROM restores WHERE backup = ?1) IS NOT ?2")
                    .bind(backup)
                    .bind(done),
                Statement::new("UPDATE restores SET done = ?2 WHERE backup = ?1").bind(backup).bind(after),
            ]);
            let written = if part == Part::Records { written } else { ROWS_OF_A_ROW * (after - done) };
            match self
                .allowance
                .spend(written + change::ROWS_OF_A_BATCH, self.purges.commit(statements))
                .await
                .map_err(PushError::from)?
            {
                Ok(_) => return Ok(after),
                Err(fault) if log::was_aborted(&fault) => {}
                Err(fault)
                    if ["constraint failed", "cannot store"].iter().any(|text| fault.mentions(text)) =>
                {
                    return Err(Invalid(format!("rows: not {} as a backup has them", part.name())).into());
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        Err(PushError::Contended.into())
    }

    fn inserts(
        &self,
        backup: &str,
        part: Part,
        (table, columns, on_conflict): (&str, &str, &str),
        mut rows: Vec<Fields>,
    ) -> Vec<Statement> {
        // Escaped, the largest value would not fit in a parameter.
        let lone_body = if let [row] = &mut rows[..] { row.remove("body") } else { None };
        let is_wanted = if part == Part::History { HAS_NO_HISTORY_HERE } else { "?3 NOT NULL" };
        let value_of = |column| match column {
            "body" => "coalesce(value ->> 'body', ?1)".to_owned(),
            _ => format!("value ->> '{column}'"),
        };
        let (names, values) =
            (columns.replace(' ', ", "), Vec::from_iter(columns.split(' ').map(value_of)).join(", "));
        let sql = format!(
            "INSERT INTO {table} ({names}) SELECT {values} FROM json_each(?2) WHERE {is_wanted} ON CONFLICT {on_conflict}"
        );
        let mut statements =
            vec![Statement::new(sql).bind(lone_body.unwrap_or(Value::Null)).bind_json(&rows).bind(backup)];
        let ids = rows
            .iter()
            .filter_map(|row| if let Some(Value::Text(id)) = row.get("id") { Some(&**id) } else { None });
        match part {
            Part::Tokens => statements.push(token_admin::index_shops(&Vec::from_iter(ids))),
            Part::History => statements.extend(history::trim("", &[], &self.backends.settings)),
            _ => {}
        }
        statements
    }
}
