//! One table of numbers, with transactions and row locks. It fails when the origin does. The SQL itself is
//! tested against the real Postgres: here a statement is known by a word in it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use async_trait::async_trait;
use weir::ports::postgres::{Command, Done, PostgresFault, ServerError};
use weir::ports::{Postgres, Session};
use weir::time::Millis;

use super::isolate::Link;
use super::{Part, World};

/// Each commit to one id, and its time. `None` is no row.
pub type Commits = Vec<(Millis, Option<u64>)>;

#[derive(Default)]
pub struct Table {
    pub commits: RefCell<BTreeMap<String, Commits>>,
    /// By id, further columns of its row, as JSON members.
    pub labels: RefCell<BTreeMap<String, String>>,
    /// The SQLSTATEs with which the next statements fail.
    pub errors: RefCell<Vec<&'static str>>,
    /// By id, the connection that holds the row.
    locks: RefCell<BTreeMap<String, u64>>,
    connections_made: Cell<u64>,
    clock: Cell<u64>,
}

impl Table {
    pub fn row(&self, id: &str) -> Option<u64> {
        self.commits.borrow().get(id)?.last()?.1
    }

    pub fn is_locked(&self, id: &str) -> bool {
        self.locks.borrow().contains_key(id)
    }

    pub fn set(&self, id: &str, value: Option<u64>, now: Millis) {
        self.commits.borrow_mut().entry(id.to_owned()).or_default().push((now, value));
    }
}

struct Backend {
    world: Rc<World>,
    number: u64,
    written: RefCell<BTreeMap<String, Option<u64>>>,
    is_aborted: Cell<bool>,
    /// In a repeatable read: by id, how many commits it had when the transaction first read it.
    seen: RefCell<Option<BTreeMap<String, usize>>>,
}

impl Backend {
    fn end_transaction(&self) {
        self.written.take();
        self.seen.take();
        self.world.postgres.locks.borrow_mut().retain(|_, holder| *holder != self.number);
    }

    fn refuse(&self, code: &str) -> PostgresFault {
        self.is_aborted.set(true);
        self.end_transaction();
        PostgresFault::Server(ServerError { code: code.to_owned(), ..ServerError::default() })
    }

    fn execute(&self, Command { sql, params, .. }: &Command) -> Result<Done, PostgresFault> {
        let table = &self.world.postgres;
        let id = params.first().cloned().flatten().unwrap_or_default();
        let row = self.written.borrow().get(&id).copied().unwrap_or_else(|| table.row(&id));
        if self.is_aborted.get() {
            return Err(self.refuse("25P02"));
        }
        if let Some(code) = table.errors.borrow_mut().pop() {
            return Err(self.refuse(code));
        }
        if sql.starts_with("EXPLAIN") {
            return Ok(Done { rows: 0, text: None });
        }
        if sql.contains("clock_timestamp") {
            table.clock.update(|tick| tick + 1);
            return Ok(Done { rows: 1, text: Some(table.clock.get().to_string()) });
        }
        if sql.contains("REPEATABLE READ") {
            self.seen.replace(Some(BTreeMap::new()));
        }
        let commits = table.commits.borrow().get(&id).map_or(0, Vec::len);
        let is_outdated = self
            .seen
            .borrow_mut()
            .as_mut()
            .is_some_and(|seen| *seen.entry(id.clone()).or_insert(commits) != commits);
        if sql.contains("QUERY") {
            let labels =
                table.labels.borrow().get(&id).map(|members| format!(",{members}")).unwrap_or_default();
            let text = row.map_or("none".to_owned(), |value| {
                format!(r#"{{"value":{value},"weir_tags":"rows"{labels}}}"#)
            });
            return Ok(Done { rows: 1, text: Some(text) });
        }
        if sql.contains("UPSERT") || sql.contains("REMOVE") {
            let value = params.get(1).map(|value| value.as_deref().unwrap().parse::<u64>());
            let value = value.transpose().map_err(|_| self.refuse("22P02"))?;
            // The real one would wait for the lock.
            if is_outdated
                || *table.locks.borrow_mut().entry(id.clone()).or_insert(self.number) != self.number
            {
                return Err(self.refuse("40001"));
            }
            self.written.borrow_mut().insert(id, value);
            return Ok(Done { rows: u64::from(value.or(row).is_some()), text: None });
        }
        if sql == "COMMIT" {
            for (id, value) in self.written.take() {
                table.set(&id, value, self.world.clock.now());
            }
        }
        if sql == "COMMIT" || sql == "ROLLBACK" {
            self.end_transaction();
        }
        Ok(Done::default())
    }
}

/// A call that is still on its way keeps the backend, and so may yet commit.
impl Drop for Backend {
    fn drop(&mut self) {
        self.end_transaction();
    }
}

#[async_trait(?Send)]
impl Postgres for Link {
    async fn connect(&self, _binding: &str) -> Result<Box<dyn Session>, PostgresFault> {
        let (world, made) = (self.world.clone(), &self.world.postgres.connections_made);
        let number = made.replace(made.get() + 1);
        Ok(Box::new(Connection(Rc::new(Backend {
            world,
            number,
            written: RefCell::default(),
            is_aborted: false.into(),
            seen: RefCell::default(),
        }))))
    }
}

struct Connection(Rc<Backend>);

#[async_trait(?Send)]
impl Session for Connection {
    async fn run(&mut self, commands: &[Command]) -> Vec<Result<Done, PostgresFault>> {
        let (backend, own) = (self.0.clone(), commands.to_vec());
        let running = move || Ok(Vec::from_iter(own.iter().map(|command| backend.execute(command))));
        self.0.world.chaos.call(Part::Origin, true, running).await.unwrap_or_else(|fault| {
            commands.iter().map(|_| Err(PostgresFault::Broken(fault.to_string()))).collect()
        })
    }

    async fn close(self: Box<Self>) {}
}
