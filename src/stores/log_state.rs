//! What every isolate learns with each answer from D1: the one row of `purge_state`, and the layers if they have changed.

use crate::cache::Seq;
use crate::quota::NearlySpentDays;
use crate::sql::{Row, Rows, Statement};
use crate::time::Millis;

/// The isolate's view of the purge log.
pub trait LogReader {
    /// What renews the view, for a transaction that is sent at `now`.
    fn rider(&self, now: Millis) -> Rider;
}

/// Statements that end a transaction, and what takes in their results.
pub struct Rider {
    pub statements: Vec<Statement>,
    pub absorb: Absorb,
}

type Absorb = Box<dyn FnOnce(LogState, &[Rows])>;

/// That row, as of a transaction's end.
#[derive(Clone, Copy)]
pub struct LogState {
    /// The newest purge.
    pub head: Seq,
    /// A copy with a lower stamp is a miss, since the purges that cover it may have been pruned.
    pub floor: Seq,
    pub restoring: Restoring,
    pub nearly_spent_days: NearlySpentDays,
    /// Whether every page is to bypass the cache.
    pub are_pages_paused: bool,
}

impl LogState {
    /// Its row also has the `layers` that are in force, unless those are still of the version `known`.
    pub(super) fn select(known: Option<u64>) -> Statement {
        let sql = "SELECT *, CASE WHEN layers_version NOT IN (0, ?1) THEN (
            SELECT json_group_array(json_array(collection, name, revision, value, json(release))) FROM layers WHERE is_current = 1
            ) END AS layers FROM purge_state";
        Statement::new(sql).bind(known.unwrap_or(0))
    }

    /// It names no column, so that reads and purges go on if the code is deployed before its migrations.
    pub(super) fn select_unmigrated() -> Statement {
        Statement::new("SELECT * FROM purge_state")
    }

    pub fn from_row(row: &Row) -> Option<Self> {
        let day = |column| row.number(column).filter(|day| *day > 0);
        Some(Self {
            head: row.number("head")?,
            floor: row.number("floor")?,
            restoring: Restoring::from_number(row.number("restoring")),
            are_pages_paused: row.number("pages_paused") == Some(1),
            nearly_spent_days: NearlySpentDays {
                d1_day: day("d1_scarce_day"),
                objects_day: day("objects_scarce_day"),
            },
        })
    }
}

/// How far a restore has come. Every isolate must know, so it travels with the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Restoring {
    #[default]
    No = 0,
    /// All that storefronts need is back, but not yet all history and usage.
    TheRest = 1,
    /// A record, key or token that D1 lacks may only not be back yet.
    Essentials = 2,
}

impl Restoring {
    fn from_number(number: Option<u64>) -> Self {
        [Self::TheRest, Self::Essentials]
            .into_iter()
            .find(|stage| number == Some(*stage as u64))
            .unwrap_or_default()
    }

    /// Gives a row while a restore is unfinished.
    pub fn select() -> Statement {
        Statement::new("SELECT 1 FROM purge_state WHERE restoring")
    }

    pub fn announce(self) -> Statement {
        Statement::new("UPDATE purge_state SET restoring = ?1 WHERE restoring != ?1").bind(self as u64)
    }
}
