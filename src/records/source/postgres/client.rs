//! Talks to Postgres: a connection for each talk, with a deadline, a count of its statements, and another
//! try where that may help.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use super::failure::{Cause, Failure};
use super::step::{Purpose, Step};
use crate::cache::ExpiringMap;
use crate::ports::Session;
use crate::ports::postgres::{Command, Done, PostgresFault, Typing};
use crate::quota::Use;
use crate::settings::Queries;
use crate::stores::{Backends, Counter};
use crate::time::{MINUTE, Millis, SECOND};
use crate::watch::Dependency;

/// Two statements may each need the other typing, a connection may break, and transactions may conflict.
const MOST_TRIES: usize = 12;
/// Writes that conflicted wait up to this long for each try so far, so that they do not all meet again.
const PAUSE_AFTER_A_CONFLICT: Millis = 25;
const CHECK_PATIENCE: Millis = 5 * SECOND;
const GOODBYE_PATIENCE: Millis = 5 * SECOND;
const MEMORY_OF_A_REFUSAL: Millis = 5 * MINUTE;

pub struct Client {
    backends: Rc<Backends>,
    /// Of the collections' statements, those that work only with parameters declared as text.
    as_text: RefCell<HashSet<String>>,
    /// And those that Postgres refused when they last ran. A check cannot see a trigger's or a sequence's needs.
    refused: ExpiringMap<Failure>,
}

/// One try, on one connection.
pub struct Talk<'a> {
    client: &'a Client,
    binding: &'a str,
    session: Option<Box<dyn Session>>,
    phase: Phase,
    /// The collection's statement that failed, and how it was typed.
    failed: Option<(String, Typing)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    InTransaction,
    Committing,
}

impl Client {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends, as_text: RefCell::default(), refused: ExpiringMap::new(256, MEMORY_OF_A_REFUSAL) }
    }

    /// Whether today's statements are nearly spent.
    pub fn is_nearly_spent(&self) -> bool {
        !self.backends.has_room(Use::Refresh)
    }

    /// `work` may run more than once. A transaction that it does not commit is rolled back.
    pub async fn talk<T>(
        &self,
        queries: &Queries,
        patience: Millis,
        work: impl AsyncFn(&mut Talk) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let result = self.keep_trying(queries, patience, work).await;
        // Postgres that refuses a value, or has two writes in conflict, is working.
        let has_failed =
            result.as_ref().is_err_and(|failure| failure.cause() != Cause::Data && !failure.is_conflict());
        self.backends.signs.borrow_mut().note_call(Dependency::Postgres, has_failed);
        result
    }

    async fn keep_trying<T>(
        &self,
        queries: &Queries,
        patience: Millis,
        work: impl AsyncFn(&mut Talk) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let until = self.backends.now() + patience;
        let (mut tries, mut has_reconnected) = (0, false);
        let mut retyped = Vec::<(String, Failure)>::new();
        loop {
            let binding = &queries.binding;
            let mut talk = Talk { client: self, binding, session: None, phase: Phase::Idle, failed: None };
            let left = until.saturating_sub(self.backends.now());
            let result = self.backends.wait_on("postgres", left, Box::pin(work(&mut talk))).await;
            let Talk { session, phase, failed, .. } = talk;
            self.hang_up(session, phase == Phase::InTransaction && result.is_ok());
            let mut failure = match result {
                Ok(Ok(done)) => return Ok(done),
                Ok(Err(failure)) => failure,
                Err(_) => PostgresFault::Timeout.into(),
            };
            let cause = failure.cause();
            failure.may_have_committed =
                phase == Phase::Committing && cause != Cause::Data && !failure.is_conflict();
            tries += 1;
            if failure.may_have_committed || tries == MOST_TRIES {
                return Err(failure);
            }
            if let Some((sql, typing)) = failed.filter(|_| failure.is_about_types()) {
                self.avoid(&sql, typing);
                match retyped.iter().find(|(earlier, _)| *earlier == sql) {
                    // Neither will do. The complaint about text would hide the real fault.
                    Some((_, first)) if typing == Typing::Text => return Err(first.clone()),
                    Some(_) => return Err(failure),
                    None => retyped.push((sql, failure)),
                }
            } else if cause == Cause::Unreachable && !has_reconnected {
                has_reconnected = true;
            } else if failure.is_conflict() {
                let mut chance = [u8::MAX];
                drop(self.backends.ports.runtime.random(&mut chance));
                let longest = PAUSE_AFTER_A_CONFLICT * tries as u64;
                self.backends.ports.runtime.sleep(longest * u64::from(u8::from_le_bytes(chance)) / 256).await;
            } else {
                return Err(failure);
            }
        }
    }

    /// Whether the binding, the login, the SQL and the role's rights are all in order.
    pub async fn check(&self, queries: &Queries) -> Result<(), Failure> {
        let checking = async |talk: &mut Talk| {
            for step in Step::checks(queries) {
                // The parameters are null, which a domain or a function may refuse.
                talk.run(&[step]).await.map(drop).or_else(|failure| match failure.cause() {
                    Cause::Data => Ok(()),
                    _ => Err(failure),
                })?;
            }
            Ok(())
        };
        self.talk(queries, CHECK_PATIENCE.min(self.backends.settings.origin_timeout), checking).await?;
        let mut own = [&queries.query].into_iter().chain(&queries.upsert).chain(&queries.delete);
        own.find_map(|sql| self.refused.get(sql, self.backends.now())).map_or(Ok(()), Err)
    }

    /// Postgres's own words go to the log alone.
    pub fn log(&self, collection: &str, failure: &Failure) {
        let field = failure.step.map(|(field, _)| format!(".{field}")).unwrap_or_default();
        self.backends.warn("postgres-error", &format!("{collection}{field}: {}", failure.fault));
    }

    fn note(&self, step: &Step, failure: Option<&Failure>) {
        let Some((_, sql)) = step.own.filter(|_| step.purpose != Purpose::Check) else { return };
        match failure.filter(|failure| matches!(failure.cause(), Cause::BadSql | Cause::Forbidden)) {
            Some(failure) => self.refused.set(sql, failure.clone(), self.backends.now()),
            None => self.refused.remove(sql),
        }
    }

    fn avoid(&self, sql: &str, typing: Typing) {
        match typing {
            Typing::Inferred => self.as_text.borrow_mut().insert(sql.to_owned()),
            Typing::Text => self.as_text.borrow_mut().remove(sql),
        };
    }

    fn command(&self, step: &Step) -> Command {
        let is_text = step.own.is_some_and(|(_, sql)| self.as_text.borrow().contains(sql));
        Command {
            sql: step.sql.clone(),
            params: step.params.iter().map(|param| param.map(str::to_owned)).collect(),
            typing: if is_text { Typing::Text } else { Typing::Inferred },
            gives_text: step.purpose == Purpose::Read,
        }
    }

    /// A pool would have to drop a connection that is left in a transaction.
    fn hang_up(&self, session: Option<Box<dyn Session>>, rolls_back: bool) {
        let Some(mut session) = session else { return };
        let (backends, rollback) = (self.backends.clone(), self.command(&Step::control("ROLLBACK")));
        if rolls_back {
            backends.counters.add(Counter::POSTGRES_STATEMENTS, 1);
        }
        let goodbye = Box::pin(async move {
            if rolls_back {
                session.run(&[rollback]).await;
            }
            session.close().await;
        });
        self.backends.spawn(async move { drop(backends.within(GOODBYE_PATIENCE, goodbye).await) });
    }
}

impl Talk<'_> {
    /// Sends the steps together. The failure is that of the first to fail.
    pub async fn run(&mut self, steps: &[Step<'_>]) -> Result<Vec<Done>, Failure> {
        let backends = &self.client.backends;
        let session = match &mut self.session {
            Some(session) => session,
            none => none.insert(backends.ports.postgres.connect(self.binding).await?),
        };
        let commands = Vec::from_iter(steps.iter().map(|step| self.client.command(step)));
        backends.counters.add(Counter::POSTGRES_STATEMENTS, commands.len() as u64);
        let results = session.run(&commands).await;
        let mut done = Vec::new();
        for ((step, command), result) in steps.iter().zip(&commands).zip(results) {
            let place = step.own.map(|(field, _)| (field, done.len()));
            let result = result.map_err(|fault| Failure { step: place, ..fault.into() });
            self.client.note(step, result.as_ref().err());
            if result.is_err() {
                self.failed = step.own.map(|(_, sql)| (sql.to_owned(), command.typing));
            }
            done.push(result?);
        }
        Ok(done)
    }

    /// With `is_repeatable`, a write fails as a conflict if its row has changed since the transaction read it.
    pub async fn begin(&mut self, is_repeatable: bool) -> Result<(), Failure> {
        let sql = if is_repeatable { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "BEGIN" };
        self.run(&[Step::control(sql)]).await?;
        self.phase = Phase::InTransaction;
        Ok(())
    }

    pub async fn commit(&mut self) -> Result<(), Failure> {
        self.phase = Phase::Committing;
        self.run(&[Step::control("COMMIT")]).await.map(drop)
    }
}
