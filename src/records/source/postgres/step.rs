//! The statements that Weir sends. An id or value is only ever a parameter.

use crate::settings::Queries;

/// What `Step::read` gives in place of a row's JSON. `TOO_LARGE` is followed by the row's size.
pub(super) const NO_ROW: &str = "none";
pub(super) const SEVERAL_ROWS: &str = "several";
pub(super) const TOO_LARGE: &str = "large";
/// For a row's column names and labels, beyond its value.
pub const ROOM_FOR_LABELS: usize = 64 << 10;

/// Whether the SQL calls a procedure, which cannot be explained and does not say how many rows it changed.
pub fn is_call(sql: &str) -> bool {
    sql.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("call"))
}

/// One statement and its parameters.
pub struct Step<'a> {
    /// The collection's field that it is made from, and that field's SQL.
    pub(super) own: Option<(&'static str, &'a str)>,
    pub(super) sql: String,
    pub(super) params: Vec<Option<&'a str>>,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Read,
    Write,
    Check,
    Control,
}

impl<'a> Step<'a> {
    /// The collection's query, wrapped to give one row of one text column, which Hyperdrive is known to carry.
    /// `now()` and `random()` keep Hyperdrive from caching it.
    pub fn read(queries: &'a Queries, id: &'a str, most_bytes: usize) -> Self {
        let query = &*queries.query;
        let sql = format!(
            "SELECT CASE WHEN count(*) = 0 THEN '{NO_ROW}' WHEN count(*) > 1 THEN '{SEVERAL_ROWS}'
               WHEN max(octet_length(whole)) > {most_bytes} THEN '{TOO_LARGE}' || max(octet_length(whole)) ELSE max(whole) END
             FROM (SELECT row_to_json(weir_row.*)::text AS whole FROM (\n{query}\n) AS weir_row LIMIT 2) AS weir_rows
             WHERE now() IS NOT NULL AND random() >= 0"
        );
        Self { own: Some(("query", query)), sql, params: vec![Some(id)], purpose: Purpose::Read }
    }

    /// The upsert if there is a value, and otherwise the delete.
    pub fn write(sql: &'a str, id: &'a str, value: Option<&'a str>) -> Self {
        let field = if value.is_some() { "upsert" } else { "delete" };
        let params = [id].into_iter().chain(value).map(Some).collect();
        Self { own: Some((field, sql)), sql: sql.to_owned(), params, purpose: Purpose::Write }
    }

    /// They have Postgres check each statement and the role's rights, and read or change no row.
    pub(super) fn checks(queries: &'a Queries) -> Vec<Self> {
        let step = |own, sql, params| Self {
            own: Some(own),
            sql,
            params: vec![None; params],
            purpose: Purpose::Check,
        };
        let query = &*queries.query;
        let reading =
            format!("SELECT row_to_json(weir_row.*)::text, now() FROM (\n{query}\n) AS weir_row LIMIT 0");
        let mut steps = vec![step(("query", query), reading, 1)];
        for (field, sql, params) in [("upsert", &queries.upsert, 2), ("delete", &queries.delete, 1)] {
            if let Some(sql) = sql.as_deref().filter(|sql| !is_call(sql)) {
                steps.push(step((field, sql), format!("EXPLAIN (COSTS OFF) {sql}"), params));
            }
        }
        steps
    }

    /// After writes: has deferred constraints and triggers act now, and not at the commit.
    pub fn finish_writes() -> Self {
        Self::control("SET CONSTRAINTS ALL IMMEDIATE")
    }

    /// Gives the time in microseconds. Taken while rows are locked, it puts the writes to each in order.
    pub fn clock() -> Self {
        let sql = "SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint::text";
        Self { purpose: Purpose::Read, ..Self::control(sql) }
    }

    pub(super) fn control(sql: &str) -> Self {
        Self { own: None, sql: sql.to_owned(), params: Vec::new(), purpose: Purpose::Control }
    }
}
