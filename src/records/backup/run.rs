//! One run of a restore, as D1 keeps it: how far it has come, and what is known of its backup.

use crate::cache::Seq;
use crate::json;
use crate::purge::log;
use crate::records::table::{StoredRecord, erasures};
use crate::sql::{Row, Statement};
use crate::stores::Restoring;
use crate::time::{Millis, SECOND};

/// What the sender says of a backup before its first row. The first release's command says none of it.
#[derive(Clone, Copy, Default)]
pub struct Outline {
    pub made_at: Option<Millis>,
    /// How many of the rows that it sends first are what storefronts need.
    pub needed: Option<u64>,
    pub highest_revision: Option<u64>,
    /// How many of the very first rows are layers.
    pub layer_rows: u64,
}

pub struct Run {
    /// How many of the backup's rows are in.
    pub done: u64,
    pub is_finished: bool,
    pub(super) is_merge: bool,
    /// Whether it is unfinished, but nothing waits for it any more.
    pub(super) is_given_up: bool,
    /// The purge log's number as it began, which also names it. `None` if an earlier release began it.
    pub(super) number: Option<Seq>,
    pub(super) started_at: Millis,
    /// The earliest that its backup may have been made.
    pub(super) made_at: Millis,
    pub(super) needed: Option<u64>,
    /// The revisions up to this serial were here before it began.
    pub(super) own_revisions: u64,
    /// A revision number that no new history takes, nor any below it.
    pub(super) reserved_up_to: u64,
}

impl Run {
    pub(super) fn select(backup: &str) -> Statement {
        Statement::new(
            "SELECT restores.*, reserved_up_to, restoring FROM restores CROSS JOIN history_size CROSS JOIN purge_state WHERE backup = ?1",
        )
        .bind(backup)
    }

    pub(super) fn from_row(row: &Row, now: Millis) -> Option<Self> {
        Some(Self {
            done: row.number("done")?,
            is_finished: row.number("is_finished")? == 1,
            is_merge: row.number("is_merge") == Some(1),
            is_given_up: row.number("restoring") == Some(Restoring::No as u64),
            number: row.number("run"),
            started_at: row.number("started_at").unwrap_or(now),
            made_at: row.number("made_at").unwrap_or(0),
            needed: row.number("needed"),
            own_revisions: row.number("own_revisions")?,
            reserved_up_to: row.number("reserved_up_to")?,
        })
    }

    /// Whether this run wrote the row, and nobody has pushed it since.
    pub(super) fn wrote(&self, row: &StoredRecord) -> bool {
        self.number.is_some() && row.restored_in == self.number
    }

    /// Whether the row is a push that this run did not write.
    pub(super) fn is_pushed_here(&self, row: &StoredRecord) -> bool {
        row.record.pushed && !self.wrote(row)
    }

    /// Whether a call to start goes on where this run stopped. A merge looks at every row again, unless it is
    /// the very merge that is under way: what was in already may have been deleted since.
    pub(super) fn is_resumed_by(&self, is_merge: bool, outline: Outline) -> bool {
        !self.is_finished
            && self.needed == outline.needed
            && (!is_merge || (self.is_merge && !self.is_given_up))
    }

    /// Rolls the transaction back unless the run is still as it was `seen`, or there is still none.
    pub(super) fn expect(backup: &str, seen: Option<&Self>) -> Statement {
        let seen = seen.map(|run| json::to_string(&(run.number, run.done, u8::from(run.is_finished))));
        log::abort_if("(SELECT json_array(run, done, is_finished) FROM restores WHERE backup = ?1) IS NOT ?2")
            .bind(backup)
            .bind(seen)
    }

    /// Notes that `done` rows are in, unless another call has got in first.
    pub(super) fn advance(&self, backup: &str, done: u64) -> [Statement; 3] {
        [
            Self::expect(backup, Some(self)),
            Statement::new("UPDATE restores SET done = ?2 WHERE backup = ?1").bind(backup).bind(done),
            stage(done, self.needed).announce(),
        ]
    }
}

fn stage(done: u64, needed: Option<u64>) -> Restoring {
    if needed.is_some_and(|needed| done >= needed) { Restoring::TheRest } else { Restoring::Essentials }
}

/// Follows the purge that gives the run its number. One that was left unfinished in another order of rows begins
/// again at the first, which is safe since a row that is in already changes nothing.
pub(super) fn begin(backup: &str, is_merge: bool, outline: Outline, now: Millis) -> Statement {
    let sql = "INSERT INTO restores (backup, done, own_revisions, is_finished, run, started_at, is_merge, made_at, needed)
        VALUES (?1, 0, (SELECT counted FROM history_size), 0, (SELECT head FROM purge_state), ?2, ?3, ?4, ?5)
        ON CONFLICT DO UPDATE SET done = 0, own_revisions = iif(is_finished, excluded.own_revisions, own_revisions),
          is_finished = 0, run = excluded.run, started_at = ?2, is_merge = ?3, made_at = ?4, needed = ?5";
    Statement::new(sql).bind(backup).bind(now).bind(is_merge).bind(outline.made_at).bind(outline.needed)
}

/// Tells every isolate of a run that begins, or goes on after `done` rows.
pub(super) fn announce(is_new: bool, done: u64, outline: Outline, now: Millis) -> [Statement; 2] {
    // No record has had a revision for every second so far.
    let highest = outline.highest_revision.unwrap_or(now / SECOND);
    // For a run that goes on it stays, since histories may have begun just above it.
    let reserve = "UPDATE history_size SET reserved_up_to = ?1 WHERE reserved_up_to < ?1 AND (reserved_up_to = 0 OR ?2)";
    [stage(done, outline.needed).announce(), Statement::new(reserve).bind(highest).bind(is_new)]
}

/// Undoes `announce`.
pub(super) fn end() -> Vec<Statement> {
    let release = Statement::new("UPDATE history_size SET reserved_up_to = 0");
    vec![Restoring::No.announce(), release, erasures::forget_all_but_redactions()]
}
