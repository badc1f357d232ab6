//! KV with its lag and quotas, the Cache API by location, D1 as real SQLite, and the objects' storage.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use rusqlite::types::{Value as Sql, ValueRef};
use weir::failure::Fault;
use weir::ports::{ObjectStorage, ReserveTable};
use weir::sql::{Row, Rows, Statement, Value};
use weir::time::{MINUTE, Millis, SECOND, day_of};

pub struct Written {
    pub value: Bytes,
    pub at: Millis,
    pub expires_at: Millis,
    pub location: usize,
}

#[derive(Default)]
pub struct KvStore {
    /// Each key's last two versions.
    pub versions: RefCell<BTreeMap<String, Vec<Written>>>,
    /// Attempts by day, whether or not they were taken.
    pub writes: RefCell<BTreeMap<u64, u32>>,
    pub reads: Cell<u64>,
    /// When each location last fetched a key from afar.
    cached_at: RefCell<BTreeMap<(usize, String), Millis>>,
    /// The account's daily quota, if it has one.
    pub quota: Cell<Option<u32>>,
}

impl KvStore {
    /// When the location cached the key, if that was within `term`. Otherwise it does so now.
    pub fn cache(&self, key: &str, location: usize, now: Millis, term: Millis) -> Option<Millis> {
        let mut cached_at = self.cached_at.borrow_mut();
        let known = cached_at.get(&(location, key.to_owned())).copied().filter(|at| now < at + term);
        cached_at.insert((location, key.to_owned()), known.unwrap_or(now));
        known
    }

    pub fn get(&self, key: &str, location: usize, as_of: Option<Millis>, now: Millis) -> Option<Bytes> {
        self.reads.set(self.reads.get() + 1);
        let versions = self.versions.borrow();
        let visible = versions
            .get(key)?
            .iter()
            .rfind(|version| version.location == location || as_of.unwrap_or(now) >= version.at + MINUTE)?;
        (now < visible.expires_at).then(|| visible.value.clone())
    }

    pub fn put(&self, key: &str, written: Written) -> Result<(), Fault> {
        assert!(key.len() < 512 && written.expires_at >= written.at + MINUTE, "KV would refuse {key}");
        let mut writes = self.writes.borrow_mut();
        let today = writes.entry(day_of(written.at)).or_default();
        *today += 1;
        if self.quota.get().is_some_and(|quota| *today > quota) {
            return Err(Fault::from_platform("KV put() limit exceeded for the day.".to_string()));
        }
        let mut all = self.versions.borrow_mut();
        let versions = all.entry(key.to_owned()).or_default();
        if versions.last().is_some_and(|last| written.at < last.at + SECOND) {
            return Err(Fault::of("KV PUT failed: 429 Too Many Requests"));
        }
        versions.drain(..versions.len().saturating_sub(1));
        versions.push(written);
        Ok(())
    }
}

pub struct Sqlite(pub rusqlite::Connection);

fn migrations() -> Vec<String> {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations")).unwrap();
    let in_order: std::collections::BTreeSet<_> = files.map(|file| file.unwrap().path()).collect();
    in_order.iter().map(|file| std::fs::read_to_string(file).unwrap()).collect()
}

impl Sqlite {
    pub fn migrated() -> Self {
        Self::migrated_around(0, "")
    }

    /// Runs `rows` once the first `count` migrations are applied, and then the rest of them.
    pub fn migrated_around(count: usize, rows: &str) -> Self {
        let connection = rusqlite::Connection::open_in_memory().unwrap();
        connection.set_prepared_statement_cache_capacity(200);
        let mut scripts = migrations();
        scripts.insert(count, rows.to_owned());
        scripts.iter().for_each(|script| connection.execute_batch(script).unwrap());
        Self(connection)
    }

    /// As if the Worker were bound to a new database.
    pub fn empty(&self) {
        let tables =
            self.texts("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'");
        tables.iter().for_each(|table| self.0.execute_batch(&format!("DROP TABLE {table}")).unwrap());
        migrations().iter().for_each(|script| self.0.execute_batch(script).unwrap());
    }

    /// From now on, rows written are counted as D1 does: also each entry put into an index (but none that
    /// is removed), and one for a statement that moves an `AUTOINCREMENT` on. SQLite counts only table rows,
    /// so triggers change one more row for each. They slow every write, which is why a test has to ask.
    pub fn count_indexes(&self) {
        let mut script = "CREATE TEMP TABLE extra (writes); INSERT INTO extra VALUES (0);".to_owned();
        let mut triggers = 0;
        let mut count = |event: &str, table: &str, condition: &str| {
            triggers += 1;
            script += &format!(
                "CREATE TEMP TRIGGER extra_{triggers} AFTER {event} ON {table} WHEN {condition}
                 BEGIN UPDATE extra SET writes = writes + 1; END;"
            );
        };
        for table in self.texts("SELECT name FROM sqlite_master WHERE sql LIKE '%AUTOINCREMENT%'") {
            // The sequence is saved as the statement ends, so only its first new row matches.
            let saved = format!("SELECT seq FROM sqlite_sequence WHERE name = '{table}'");
            count("INSERT", &table, &format!("NEW.rowid = coalesce(({saved}), 0) + 1"));
        }
        // The primary key of a table `WITHOUT ROWID` is the table itself, and is not listed here.
        for index in self.texts("SELECT name FROM sqlite_master WHERE type = 'index'") {
            let field =
                |name| self.texts(&format!("SELECT {name} FROM sqlite_master WHERE name = '{index}'"));
            let (table, definition) = (field("tbl_name").concat(), field("sql").concat());
            let (_, terms) = definition.split_once('(').unwrap_or_default();
            let stored = self.texts(&format!("SELECT name FROM pragma_index_xinfo('{index}')"));
            let mut columns = self.texts(&format!("SELECT name FROM pragma_table_info('{table}')"));
            columns.retain(|column| {
                stored.contains(column)
                    || terms.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == column)
            });
            let row = Vec::from_iter(columns.iter().map(|column| format!("NEW.{column} AS {column}")));
            let filter = terms.split_once(" WHERE ").map_or("true", |(_, filter)| filter);
            let is_indexed = format!("(SELECT {filter} FROM (SELECT {}))", row.join(", "));
            count("INSERT", &table, &is_indexed);
            count(&format!("UPDATE OF {}", columns.join(", ")), &table, &is_indexed);
        }
        self.0.execute_batch(&script).unwrap();
    }

    /// The first column of a query's rows, without its nulls.
    pub fn texts(&self, query: &str) -> Vec<String> {
        self.0.prepare(query).unwrap().query_map([], |row| row.get(0)).unwrap().flatten().collect()
    }

    pub fn batch(&self, statements: &[Statement]) -> Result<Vec<Rows>, Fault> {
        let transaction = self.0.unchecked_transaction().unwrap();
        let results =
            statements.iter().map(|statement| self.run(statement)).collect::<Result<_, _>>().map_err(
                |error| {
                    assert!(error.to_string().contains("constraint failed"), "{error}");
                    Fault::from_platform(error.to_string())
                },
            )?;
        transaction.commit().unwrap();
        Ok(results)
    }

    /// Rows written are counted without their indexes until `count_indexes`, and rows read not at all.
    fn run(&self, Statement { sql, params }: &Statement) -> rusqlite::Result<Rows> {
        let before = self.0.total_changes();
        let mut prepared = self.0.prepare_cached(sql)?;
        let names: Vec<String> = prepared.column_names().into_iter().map(str::to_owned).collect();
        // D1 binds every number as a float.
        let params = params.iter().map(|param| match param {
            Value::Null => Sql::Null,
            Value::Number(number) => Sql::Real(*number as f64),
            Value::Text(text) => Sql::Text(text.clone()),
        });
        let read = |value: ValueRef| match value {
            ValueRef::Integer(number) => u64::try_from(number).map_or(Value::Null, Value::Number),
            ValueRef::Real(number) => Value::Number(number as u64),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
            _ => Value::Null,
        };
        let to_row = |row: &rusqlite::Row| {
            Ok(Row(names
                .iter()
                .enumerate()
                .map(|(index, name)| (name.clone(), read(row.get_ref_unwrap(index))))
                .collect()))
        };
        let rows =
            prepared.query_map(rusqlite::params_from_iter(params), to_row)?.collect::<Result<_, _>>()?;
        Ok(Rows { rows, read: 0, written: self.0.total_changes() - before, database_bytes: None })
    }
}

#[derive(Default)]
pub struct Storage {
    pub rows: RefCell<BTreeMap<String, Vec<u8>>>,
    pub reserve: RefCell<BTreeMap<u64, LabelAndValue>>,
    pub is_reserve_broken: Cell<bool>,
    pub rows_written: Cell<u64>,
    pub labels_read: Cell<u64>,
}

type LabelAndValue = (Vec<u8>, Vec<u8>);

impl Storage {
    fn check_reserve(&self) -> Result<(), Fault> {
        if self.is_reserve_broken.get() { Err(Fault::of("database disk image is malformed")) } else { Ok(()) }
    }
}

impl ReserveTable for Storage {
    fn get(&self, number: u64) -> Result<Option<Vec<u8>>, Fault> {
        self.check_reserve()?;
        Ok(self.reserve.borrow().get(&number).map(|(_, value)| value.clone()))
    }

    fn put(&self, number: u64, label: &[u8], value: &[u8]) -> Result<(), Fault> {
        self.check_reserve()?;
        assert!(label.len() + value.len() < 2_000_000, "the row {number} is over the platform's limit");
        self.rows_written.update(|rows| rows + 1);
        self.reserve.borrow_mut().insert(number, (label.to_vec(), value.to_vec()));
        Ok(())
    }

    fn delete(&self, number: u64) -> Result<(), Fault> {
        self.check_reserve()?;
        self.rows_written
            .update(|rows| rows + u64::from(self.reserve.borrow_mut().remove(&number).is_some()));
        Ok(())
    }

    fn labels_after(&self, number: u64, most: u32) -> Result<Vec<(u64, Vec<u8>)>, Fault> {
        self.check_reserve()?;
        let labels = Vec::from_iter(
            self.reserve
                .borrow()
                .range(number + 1..)
                .take(most as usize)
                .map(|(number, row)| (*number, row.0.clone())),
        );
        self.labels_read.update(|read| read + labels.len() as u64);
        Ok(labels)
    }
}

impl ObjectStorage for Storage {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.rows.borrow().get(key).cloned())
    }

    fn put(&self, key: &str, value: &[u8]) -> Result<(), Fault> {
        assert!(value.len() < 2_000_000, "the row {key} is over the platform's limit");
        self.rows_written.set(self.rows_written.get() + 1);
        self.rows.borrow_mut().insert(key.to_owned(), value.to_vec());
        Ok(())
    }

    fn delete(&self, key: &str) -> Result<(), Fault> {
        self.rows_written.set(self.rows_written.get() + 1);
        self.rows.borrow_mut().remove(key);
        Ok(())
    }

    fn reserve(&self) -> &dyn ReserveTable {
        self
    }
}
