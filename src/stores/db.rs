//! The one door to D1. No write passes without an allowance, so no route can spend the day's last rows.
//! Every transaction also renews the isolate's view of the purge log and the layers, which so seldom costs a query of its own.

use std::ops::Deref;

use futures_util::future::{Either, LocalBoxFuture, select};

use super::backends::Backends;
use super::counters::Counter;
use super::log_state::{LogState, Restoring, Rider};
use crate::backoff::Backoff;
use crate::cache::Seq;
use crate::failure::Fault;
use crate::quota::{Cost, Use};
use crate::sql::{Rows, Statement, Value};
use crate::time::{Millis, SECOND};

/// How long a visitor waits, who has something else to do if D1 is slow.
const VISITOR_PATIENCE: Millis = 2 * SECOND;
/// How long the admin and cron wait, besides the time to send the parameters.
const ADMIN_PATIENCE: Millis = 5 * SECOND;
const BYTES_SENT_EACH_MILLISECOND: u64 = 500;
/// For so long a database is not asked again for what a migration has yet to add. It is inside the usual purge bound.
pub const UNMIGRATED_PAUSE: Millis = 4 * SECOND;

/// A transaction's results, with the newest purge and the state of any restore as of its end.
pub struct Synced {
    pub results: Vec<Rows>,
    pub head: Seq,
    pub restoring: Restoring,
}

impl Deref for Synced {
    type Target = [Rows];

    fn deref(&self) -> &[Rows] {
        &self.results
    }
}

/// What kind of transaction it is, and so how long it is waited for.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    VisitorsRead,
    VisitorsWrite,
    Admins,
}

#[derive(Clone, Copy)]
pub struct Db<'a>(&'a Backends);

impl Backends {
    pub fn db(&self) -> Db<'_> {
        Db(self)
    }
}

impl<'a> Db<'a> {
    /// For a visitor, who waits briefly, and not at all if D1 has just been silent.
    pub async fn read(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.read_with(statements, self.rider()).await
    }

    /// `read`, with a question of the caller's own for the purge log.
    pub async fn read_with(self, statements: Vec<Statement>, rider: Rider) -> Result<Synced, Fault> {
        self.sync(statements, rider, Kind::VisitorsRead).await
    }

    /// For the admin or cron, whose work only D1 can do.
    pub async fn read_patiently(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.sync(statements, self.rider(), Kind::Admins).await
    }

    /// `read`, of a database that may lack even the purge log's tables.
    pub async fn read_schema(self, statement: Statement) -> Result<Vec<Rows>, Fault> {
        self.run(&[statement], Kind::VisitorsRead).await
    }

    /// `read_patiently`, for a list or a backup, which must not take the day's last row reads.
    pub async fn list(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.0.check_room(Use::Listing)?;
        self.read_patiently(statements).await
    }

    /// Runs the statements if there is room for them. A purge among them holds in this isolate at once.
    /// After a timeout they may still commit.
    pub async fn write(self, cost: Cost<'_>, statements: Vec<Statement>) -> Result<Synced, Fault> {
        let allowance = self.0.allow(cost).await?;
        let kind = if cost.purpose.rule().is_by_visitors { Kind::VisitorsWrite } else { Kind::Admins };
        let synced = self.sync(statements, self.rider(), kind).await;
        match &synced {
            Ok(synced) => allowance.settle(synced.iter().map(|result| result.written).sum(), cost.undo),
            Err(Fault::Timeout) => {}
            Err(_) => allowance.release(),
        }
        synced
    }

    fn rider(self) -> Rider {
        self.0.log.rider(self.0.now())
    }

    async fn sync(self, mut statements: Vec<Statement>, rider: Rider, kind: Kind) -> Result<Synced, Fault> {
        let (own, layers, asked_at) = (statements.len(), self.0.layers.get(), self.0.now());
        let is_unmigrated = self.0.layers.unmigrated.get().holds(asked_at);
        let version = layers.as_ref().map(|layers| layers.version);
        statements.push(if is_unmigrated {
            LogState::select_unmigrated()
        } else {
            LogState::select(version)
        });
        statements.extend(rider.statements);
        let mut results = match self.run(&statements, kind).await {
            Err(Fault::Unmigrated(lacking)) if lacking.contains("layers") && !is_unmigrated => {
                self.0.layers.unmigrated.set(Backoff::of(UNMIGRATED_PAUSE, asked_at));
                statements.splice(own..=own, [LogState::select_unmigrated()]);
                self.run(&statements, kind).await?
            }
            results => results?,
        };
        let row = Rows::of(&results, own).first();
        let (row, state) = row
            .zip(row.and_then(LogState::from_row))
            .ok_or_else(|| Fault::of("the purge log's state cannot be read"))?;
        self.0.layers.absorb(row, &state, layers, asked_at);
        (rider.absorb)(state, results.get(own + 1..).unwrap_or_default());
        self.0.allowances.note_nearly_spent(state.nearly_spent_days, self.0.now());
        results.truncate(own);
        Ok(Synced { results, head: state.head, restoring: state.restoring })
    }

    async fn run(self, statements: &[Statement], kind: Kind) -> Result<Vec<Rows>, Fault> {
        let (Self(backends), breaker) = (self, &self.0.database);
        if kind != Kind::Admins {
            backends.check_pause(breaker)?;
        }
        let results = match kind {
            Kind::VisitorsRead => {
                backends.attempt(breaker, VISITOR_PATIENCE, Box::pin(self.send_twice(statements))).await
            }
            Kind::VisitorsWrite => {
                backends.attempt_apart(breaker, VISITOR_PATIENCE, self.send(statements)).await
            }
            Kind::Admins => {
                let deadline = ADMIN_PATIENCE + bytes_in(statements) / BYTES_SENT_EACH_MILLISECOND;
                backends.attempt_apart(breaker, deadline, self.send(statements)).await
            }
        }?;
        let (read, bytes) = (
            results.iter().map(|result| result.read).sum(),
            results.last().and_then(|last| last.database_bytes),
        );
        backends.counters.add(Counter::D1_ROWS_READ, read);
        backends.counters.add(Counter::D1_ROWS_WRITTEN, results.iter().map(|result| result.written).sum());
        backends.allowances.note_query(read, bytes, backends.now());
        Ok(results)
    }

    fn send<'s>(self, statements: &'s [Statement]) -> LocalBoxFuture<'s, Result<Vec<Rows>, Fault>>
    where
        'a: 's,
    {
        if let Some(task) = self.0.current.get() {
            task.costs.queries.update(|queries| queries + 1);
        }
        self.0.ports.database.batch(statements)
    }

    /// Sends a read again if it has been silent for half its time. One lost call does not mean that D1 is
    /// down, and a reader who took it so would be given a purged copy.
    async fn send_twice(self, statements: &[Statement]) -> Result<Vec<Rows>, Fault> {
        match select(self.send(statements), self.0.ports.runtime.sleep(VISITOR_PATIENCE / 2)).await {
            Either::Left((result, _)) => result,
            Either::Right((_, first)) => select(first, self.send(statements)).await.factor_first().0,
        }
    }
}

fn bytes_in(statements: &[Statement]) -> u64 {
    let params = statements.iter().flat_map(|statement| &statement.params);
    params.map(|param| if let Value::Text(text) = param { text.len() as u64 } else { 0 }).sum()
}
