//! The one door to D1. Every transaction also renews the isolate's view of the purge log, so that
//! learning of purges seldom costs a query of its own.

use std::ops::Deref;

use super::backends::Backends;
use super::counters::Counter;
use super::log_state::{Restoring, Rider};
use crate::cache::Seq;
use crate::failure::Fault;
use crate::sql::{Rows, Statement, Value};
use crate::time::{Millis, SECOND};

/// How long a visitor waits, who has something else to do if D1 is slow.
const VISITOR_PATIENCE: Millis = 2 * SECOND;
/// How long the admin and cron wait, besides the time to send the parameters.
const ADMIN_PATIENCE: Millis = 5 * SECOND;
const BYTES_SENT_EACH_MILLISECOND: u64 = 500;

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

/// Who waits for a transaction.
#[derive(Clone, Copy, PartialEq)]
enum Waiter {
    Visitor,
    Admin,
}

#[derive(Clone, Copy)]
pub struct Db<'a>(&'a Backends);

impl Backends {
    pub fn db(&self) -> Db<'_> {
        Db(self)
    }
}

impl Db<'_> {
    /// For a visitor, who waits briefly, and not at all if D1 has just been silent.
    pub async fn read(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.read_with(statements, self.rider()).await
    }

    /// `read`, with a question of the caller's own for the purge log.
    pub async fn read_with(self, statements: Vec<Statement>, rider: Rider) -> Result<Synced, Fault> {
        self.sync(statements, rider, Waiter::Visitor).await
    }

    /// For the admin or cron, whose work only D1 can do.
    pub async fn read_patiently(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.sync(statements, self.rider(), Waiter::Admin).await
    }

    /// `read`, of a database that may lack even the purge log's tables.
    pub async fn read_schema(self, statement: Statement) -> Result<Vec<Rows>, Fault> {
        self.run(&[statement], Waiter::Visitor).await
    }

    /// A purge among the statements holds in this isolate at once. After a timeout they may still commit.
    pub async fn write(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.sync(statements, self.rider(), Waiter::Admin).await
    }

    /// `write`, for what a visitor has caused.
    pub async fn write_briefly(self, statements: Vec<Statement>) -> Result<Synced, Fault> {
        self.sync(statements, self.rider(), Waiter::Visitor).await
    }

    fn rider(self) -> Rider {
        self.0.log.rider(self.0.now())
    }

    async fn sync(
        self,
        mut statements: Vec<Statement>,
        rider: Rider,
        waiter: Waiter,
    ) -> Result<Synced, Fault> {
        let own = statements.len();
        statements.extend(rider.statements);
        let mut results = self.run(&statements, waiter).await?;
        let state = (rider.absorb)(results.get(own..).unwrap_or_default())?;
        self.0.nearly_spent_days.set(state.nearly_spent_days);
        results.truncate(own);
        Ok(Synced { results, head: state.head, restoring: state.restoring })
    }

    async fn run(self, statements: &[Statement], waiter: Waiter) -> Result<Vec<Rows>, Fault> {
        let Self(backends) = self;
        let deadline = match waiter {
            Waiter::Visitor => backends.check_pause(&backends.database).map(|()| VISITOR_PATIENCE)?,
            Waiter::Admin => ADMIN_PATIENCE + bytes_in(statements) / BYTES_SENT_EACH_MILLISECOND,
        };
        if let Some(task) = backends.current.get() {
            task.costs.queries.update(|queries| queries + 1);
        }
        let results =
            backends.attempt(&backends.database, deadline, backends.ports.database.batch(statements)).await?;
        backends.counters.add(Counter::D1_ROWS_READ, results.iter().map(|result| result.read).sum());
        backends.counters.add(Counter::D1_ROWS_WRITTEN, results.iter().map(|result| result.written).sum());
        Ok(results)
    }
}

fn bytes_in(statements: &[Statement]) -> u64 {
    let params = statements.iter().flat_map(|statement| &statement.params);
    params.map(|param| if let Value::Text(text) = param { text.len() as u64 } else { 0 }).sum()
}
