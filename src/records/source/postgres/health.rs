//! Whether each collection's Postgres can be used. Anyone may ask, so Postgres is asked seldom.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::future::join_all;

use super::{Cause, Client, Failure};
use crate::settings::{Collection, Queries, Settings};
use crate::stores::{Backends, Leases, Turn};
use crate::time::{HOUR, MINUTE, Millis, SECOND, is_within};

/// Each is a connection, of which a role or a pool has few.
const CHECKS_AT_ONCE: usize = 3;

/// What is wrong, with no SQL, host or password, and its mend.
pub type Finding = (String, &'static str);

pub struct PostgresHealth {
    client: Rc<Client>,
    last: RefCell<Option<(Millis, Vec<Finding>)>>,
    checks: Leases<()>,
}

pub fn collections(settings: &Settings) -> impl Iterator<Item = (&Collection, &Queries)> {
    settings.collections.iter().filter_map(|collection| Some((&**collection, collection.queries.as_ref()?)))
}

/// The setting that a failure is about, and its cause.
pub fn describe(collection: &Collection, queries: &Queries, failure: &Failure) -> String {
    let field = failure.step.map(|(field, _)| format!(".{field}")).unwrap_or_default();
    let cause = match failure.cause() {
        Cause::Unbound => format!("the Hyperdrive binding {} is missing", queries.binding),
        cause => cause.to_string(),
    };
    format!("COLLECTIONS.{}{field}: {cause}", collection.name)
}

impl PostgresHealth {
    pub fn new(client: Rc<Client>) -> Self {
        Self { client, last: RefCell::new(None), checks: Leases::new(15 * SECOND) }
    }

    pub async fn findings(&self, backends: &Backends) -> Vec<Finding> {
        let now = backends.now();
        let is_recent = |(at, findings): &(Millis, Vec<Finding>)| {
            let memory = match (findings.is_empty(), self.client.is_nearly_spent()) {
                (true, true) => HOUR,
                (true, false) | (false, true) => MINUTE,
                (false, false) => 5 * SECOND,
            };
            is_within(*at, memory, now)
        };
        if backends.settings.uses_postgres() && !self.last.borrow().as_ref().is_some_and(is_recent) {
            match self.checks.join("", now) {
                Turn::Lead(_lease) => drop(self.last.replace(Some((now, self.check(backends).await)))),
                Turn::Follow(flight) => drop(flight.wait(backends, "postgres").await),
            }
        }
        self.last.borrow().as_ref().map(|(_, findings)| findings.clone()).unwrap_or_default()
    }

    async fn check(&self, backends: &Backends) -> Vec<Finding> {
        let (mut findings, mut lost) = (Vec::new(), Vec::new());
        let mut due = Vec::from_iter(collections(&backends.settings));
        while !due.is_empty() {
            let turn = Vec::from_iter(due.drain(..due.len().min(CHECKS_AT_ONCE)));
            let results = join_all(turn.iter().map(|(_, queries)| self.client.check(queries))).await;
            for ((collection, queries), result) in turn.into_iter().zip(results) {
                let Err(failure) = result else { continue };
                self.client.log(&collection.name, &failure);
                let code = failure.server_error().map(|error| format!(" (SQLSTATE {})", error.code));
                findings.push((
                    describe(collection, queries, &failure) + &code.unwrap_or_default(),
                    failure.cause().mend(),
                ));
                // A failure of no statement's is the binding's, and the others need not wait for it too.
                if failure.step.is_none() {
                    lost.push(&queries.binding);
                }
            }
            due.retain(|(_, queries)| !lost.contains(&&queries.binding));
        }
        findings
    }
}
