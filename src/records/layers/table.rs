//! The SQL of the table `layers`, which has a row for each revision. What is in force is read with the purge log.

use crate::json;
use crate::layers::{Document, Layer, Step};
use crate::purge::log::abort_if;
use crate::sql::{Row, Statement};
use crate::time::Millis;

/// For one layer, and how many changes to any layer a revision outlasts once it has been replaced.
const MOST_REVISIONS: u64 = 20;
const MOST_CHANGES: u64 = 500;
/// The new row, the one that it replaces and two that it pushes out, with their indexes, and the version.
pub const ROWS_OF_A_CHANGE: u64 = 12;

/// One past or present state of a layer.
pub struct Revision {
    pub layer: Layer,
    pub at: Millis,
    pub author: String,
    pub action: String,
    pub note: Option<String>,
    /// When the next revision was made.
    pub replaced_at: Option<Millis>,
}

impl Revision {
    pub fn from_row(row: &Row) -> Option<Self> {
        let mut layer = Layer::blank(row.text("collection")?, row.text("name")?);
        layer.revision = row.number("revision")?;
        layer.value = row.text("value").map(Document::new);
        layer.release = row.text("release").map(|_| row.json("release").ok_or(())).transpose().ok()?;
        Some(Self {
            layer,
            at: row.number("at")?,
            author: row.string("author")?,
            action: row.string("action")?,
            note: row.string("note"),
            replaced_at: row.number("replaced_at"),
        })
    }

    /// The value that it had left in force by the time that it was replaced.
    pub fn value(&self, now: Millis) -> Option<&Document> {
        self.layer.in_force(self.replaced_at.unwrap_or(now))
    }
}

/// A layer's revisions, newest first.
pub fn history(collection: &str, name: &str) -> Statement {
    let sql = "SELECT *, lead(at) OVER (ORDER BY revision) AS replaced_at FROM layers
        WHERE collection = ?1 AND name = ?2 ORDER BY revision DESC";
    Statement::new(sql).bind(collection).bind(name)
}

/// The `name` of each of a collection's layers that has a history, with the `revision`, `at` and `author` of its newest.
pub fn newest(collection: &str) -> Statement {
    let sql = "SELECT name, max(revision) AS revision, at, author FROM layers WHERE collection = ?1 GROUP BY name ORDER BY name";
    Statement::new(sql).bind(collection)
}

/// Has every isolate read the layers again. The number is the time, so that it differs from those of a database
/// that this one has replaced. Moving the log's head on ends the answers that isolates repeat.
pub fn announce(now: Millis) -> Statement {
    Statement::new("UPDATE purge_state SET head = head + 1, layers_version = max(layers_version + 1, ?1)")
        .bind(now)
}

/// Rolls the transaction back if any layer has changed since this version.
pub fn expect_version(version: u64) -> Statement {
    abort_if("layers_version != ?1").bind(version)
}

/// Who made a change, and what there is to say of it.
pub struct Credit<'a> {
    pub step: Step,
    pub author: &'a str,
    pub note: Option<&'a str>,
    pub at: Millis,
}

/// Adds a revision, which is the last statement's `revision`.
pub fn write(layer: &Layer, Credit { step, author, note, at }: Credit) -> Vec<Statement> {
    let of_layer = |sql: &'static str| Statement::new(sql).bind(&*layer.collection).bind(&*layer.name);
    let replace = "UPDATE layers SET is_current = 0 WHERE collection = ?1 AND name = ?2 AND +is_current";
    let trim_own = "DELETE FROM layers WHERE serial = (
        SELECT serial FROM layers WHERE collection = ?1 AND name = ?2 ORDER BY revision DESC LIMIT 1 OFFSET ?3)";
    let trim_all = "DELETE FROM layers WHERE serial = (SELECT serial FROM layers AS old
        WHERE serial <= (SELECT max(serial) FROM layers) - ?1 AND NOT +is_current AND NOT EXISTS (
            SELECT 1 FROM layers AS next WHERE next.collection = old.collection AND next.name = old.name
            AND next.revision = old.revision + 1 AND +next.serial > (SELECT max(serial) FROM layers) - ?1)
        ORDER BY serial LIMIT 1)";
    let insert = "INSERT INTO layers (collection, name, revision, is_current, at, author, action, note, value, release)
        VALUES (?1, ?2, coalesce((SELECT max(revision) FROM layers WHERE collection = ?1 AND name = ?2), 0) + 1,
        ?3, ?4, ?5, ?6, ?7, ?8, ?9) RETURNING revision";
    let insert = of_layer(insert).bind(layer.exists()).bind(at).bind(author).bind(step.name()).bind(note);
    vec![
        announce(at),
        Statement::new(trim_all).bind(MOST_CHANGES),
        of_layer(replace),
        of_layer(trim_own).bind(MOST_REVISIONS - 1),
        insert
            .bind(layer.value.as_ref().map(Document::text))
            .bind(layer.release.as_ref().map(json::to_string)),
    ]
}
