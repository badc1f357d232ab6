//! A Durable Object's SQLite storage.

use std::cell::Cell;

use worker::{SqlStorage, SqlStorageValue};

use crate::failure::Fault;
use crate::ports::{ObjectStorage, ReserveTable};

const STATE: &str =
    "CREATE TABLE IF NOT EXISTS state (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID";
/// The label comes first, so that SQLite can read it without the value.
const RESERVE: &str = "CREATE TABLE IF NOT EXISTS reserve (number INTEGER PRIMARY KEY, label BLOB NOT NULL, value BLOB NOT NULL)";

type Row = Vec<SqlStorageValue>;

/// The platform's text is kept, since only it tells a spent quota from any other failure.
fn storage_fault(error: worker::Error) -> Fault {
    Fault::from_platform(format!("the object's storage failed: {error}"))
}

/// A value of another type is there but unreadable, which is not the same as absent.
fn last_column(mut row: Row) -> Vec<u8> {
    if let Some(SqlStorageValue::Blob(bytes)) = row.pop() { bytes } else { Vec::new() }
}

/// One table, which is created when it is first used.
struct Table {
    sql: SqlStorage,
    create: Cell<Option<&'static str>>,
    rows_written: Cell<u64>,
}

impl Table {
    fn run(&self, query: &str, params: Row) -> Result<Vec<Row>, Fault> {
        if let Some(create) = self.create.get() {
            self.sql.exec(create, None).map_err(storage_fault)?;
            self.create.set(None);
        }
        let cursor = self.sql.exec(query, params).map_err(storage_fault)?;
        let rows = cursor.raw().collect::<Result<_, _>>().map_err(storage_fault)?;
        self.rows_written.update(|written| written + cursor.rows_written() as u64);
        Ok(rows)
    }
}

/// An object's tables.
pub struct Storage {
    state: Table,
    reserve: Table,
}

impl Storage {
    pub fn new(sql: SqlStorage) -> Self {
        let table =
            |create| Table { sql: sql.clone(), create: Cell::new(Some(create)), rows_written: Cell::new(0) };
        Self { state: table(STATE), reserve: table(RESERVE) }
    }

    /// The rows that were written since this was last asked.
    pub fn take_rows_written(&self) -> u64 {
        self.state.rows_written.take() + self.reserve.rows_written.take()
    }
}

impl ObjectStorage for Storage {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.state.run("SELECT value FROM state WHERE key = ?", vec![key.into()])?.pop().map(last_column))
    }

    fn put(&self, key: &str, value: &[u8]) -> Result<(), Fault> {
        let query = "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value";
        self.state.run(query, vec![key.into(), value.to_vec().into()]).map(drop)
    }

    fn delete(&self, key: &str) -> Result<(), Fault> {
        self.state.run("DELETE FROM state WHERE key = ?", vec![key.into()]).map(drop)
    }

    fn reserve(&self) -> &dyn ReserveTable {
        &self.reserve
    }
}

impl ReserveTable for Table {
    fn get(&self, number: u64) -> Result<Option<Vec<u8>>, Fault> {
        let query = "SELECT value FROM reserve WHERE number = ?";
        Ok(self.run(query, vec![number.cast_signed().into()])?.pop().map(last_column))
    }

    fn put(&self, number: u64, label: &[u8], value: &[u8]) -> Result<(), Fault> {
        let query =
            "INSERT INTO reserve VALUES (?, ?, ?) ON CONFLICT (number) DO UPDATE SET value = excluded.value";
        self.run(query, vec![number.cast_signed().into(), label.to_vec().into(), value.to_vec().into()])
            .map(drop)
    }

    fn delete(&self, number: u64) -> Result<(), Fault> {
        self.run("DELETE FROM reserve WHERE number = ?", vec![number.cast_signed().into()]).map(drop)
    }

    fn labels_after(&self, number: u64, most: u32) -> Result<Vec<(u64, Vec<u8>)>, Fault> {
        let query = "SELECT number, label FROM reserve WHERE number > ? ORDER BY number LIMIT ?";
        let labelled = |row: Row| match row.first() {
            Some(&SqlStorageValue::Integer(number)) => Some((number.unsigned_abs(), last_column(row))),
            _ => None,
        };
        Ok(self
            .run(query, vec![number.cast_signed().into(), i64::from(most).into()])?
            .into_iter()
            .filter_map(labelled)
            .collect())
    }
}
