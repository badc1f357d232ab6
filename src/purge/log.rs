//! The log's SQL. A tag has one row, with the number of its latest purge in each mode.

use crate::cache::Seq;
use crate::failure::Invalid;
use crate::names::Tag;
use crate::sql::{Row, Rows, Statement};
use crate::stores::LogState;
use crate::text::one_of;
use crate::time::Millis;

/// An isolate that is further behind than this starts afresh instead of catching up.
const MOST_CHANGES: u64 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    /// The old value is served while the new one is fetched.
    Soft = 1,
    /// The next read waits for the origin, and gets the old value only if that fails.
    Expire = 2,
    /// The old value is never served again.
    Hard = 3,
}

impl Mode {
    pub const STRONGEST_FIRST: [Self; 3] = [Self::Hard, Self::Expire, Self::Soft];

    pub fn parse(word: &str) -> Result<Self, Invalid> {
        one_of(word, &Self::STRONGEST_FIRST.map(|mode| (mode.name(), mode)))
    }

    pub fn from_number(number: u64) -> Option<Self> {
        Self::STRONGEST_FIRST.into_iter().find(|mode| number >= *mode as u64)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Soft => "soft",
            Self::Expire => "expire",
            Self::Hard => "hard",
        }
    }
}

/// A tag's row in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marker {
    pub soft: Seq,
    pub expire: Seq,
    pub hard: Seq,
}

impl Marker {
    pub fn of(&self, mode: Mode) -> Seq {
        match mode {
            Mode::Soft => self.soft,
            Mode::Expire => self.expire,
            Mode::Hard => self.hard,
        }
    }

    pub fn raise(&mut self, other: Self) {
        *self = Self {
            soft: self.soft.max(other.soft),
            expire: self.expire.max(other.expire),
            hard: self.hard.max(other.hard),
        };
    }
}

/// What an isolate asks of the log.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// The newest purge that it knows, unless it has never asked.
    pub after: Option<Seq>,
    pub tags: &'a [Tag],
    pub older: Option<Older>,
}

/// The `most` newest markers up to a number, or of all.
#[derive(Clone, Copy)]
pub struct Older {
    pub up_to: Option<Seq>,
    pub most: u64,
}

/// One answer from the log.
pub struct Changes {
    pub state: LogState,
    /// Set if `markers` holds every purge after this number.
    pub complete_after: Option<Seq>,
    /// `markers` also holds every marker after the first number, up to the second.
    pub older: Option<(Seq, Seq)>,
    /// Also holds each tag that was asked for, with an empty marker if it was never purged.
    pub markers: Vec<(Tag, Marker)>,
}

pub fn changes(Question { after, tags, older }: Question) -> Vec<Statement> {
    let mut statements = vec![
        Statement::new("SELECT tag, soft, expire, hard FROM purges WHERE seq > ?1 LIMIT ?2")
            .bind(after)
            .bind(MOST_CHANGES),
    ];
    if !tags.is_empty() {
        let lookup = "SELECT tag, soft, expire, hard FROM json_each(?1) CROSS JOIN purges ON tag = value";
        statements.push(Statement::new(lookup).bind_json(&tags));
    }
    if let Some(Older { up_to, most }) = older {
        let sql = "SELECT tag, soft, expire, hard, seq FROM purges WHERE seq <= coalesce(?1, 1e18) ORDER BY seq DESC LIMIT ?2";
        statements.push(Statement::new(sql).bind(up_to).bind(most));
    }
    statements
}

impl Changes {
    pub fn read(state: LogState, results: &[Rows], Question { after, tags, older }: Question) -> Self {
        let head = state.head;
        let never_purged = tags.iter().map(|tag| (tag.clone(), Marker::default()));
        let markers = results.iter().flat_map(|result| &result.rows);
        Self {
            state,
            complete_after: after.filter(|_| (Rows::of(results, 0).len() as u64) < MOST_CHANGES),
            older: older.and_then(|older| older.reach(Rows::of_last(results), head)),
            markers: never_purged.chain(markers.map(|row| read_marker(row, head))).collect(),
        }
    }
}

impl Older {
    /// A full answer may have ended among the markers of its oldest purge.
    fn reach(self, markers: &[Row], head: Seq) -> Option<(Seq, Seq)> {
        let after = if (markers.len() as u64) < self.most { 0 } else { markers.last()?.number("seq")? };
        Some((after, self.up_to.unwrap_or(head)))
    }
}

/// What cannot be read counts as purged just now.
fn read_marker(row: &Row, head: Seq) -> (Tag, Marker) {
    let marker = || {
        Some(Marker { soft: row.number("soft")?, expire: row.number("expire")?, hard: row.number("hard")? })
    };
    let just_purged = Marker { hard: head, ..Marker::default() };
    match row.text("tag") {
        Some(tag) => (Tag::stored(tag), marker().unwrap_or(just_purged)),
        None => (Tag::everything(), just_purged),
    }
}

/// The rows that `purge` writes: the number, and each marker with its index.
pub fn rows_of(tags: &[Tag]) -> u64 {
    1 + 2 * tags.len() as u64
}

/// Takes the next number and marks `tags` with it.
pub fn purge(tags: &[Tag], mode: Mode, now: Millis) -> [Statement; 2] {
    let mark = "INSERT INTO purges (tag, seq, soft, expire, hard, at)
        SELECT value, head, iif(?2 = 1, head, 0), iif(?2 = 2, head, 0), iif(?2 = 3, head, 0), ?3
        FROM purge_state CROSS JOIN json_each(?1) WHERE true
        ON CONFLICT (tag) DO UPDATE SET seq = excluded.seq, at = excluded.at, soft = max(soft, excluded.soft),
          expire = max(expire, excluded.expire), hard = max(hard, excluded.hard)";
    [
        Statement::new("UPDATE purge_state SET head = head + 1"),
        Statement::new(mark).bind_json(&tags).bind(mode as u64).bind(now),
    ]
}

/// Pauses or resumes page caching. It takes a number, by which an isolate tells the later of two answers.
pub fn pause_pages(is_paused: bool) -> Statement {
    Statement::new("UPDATE purge_state SET head = head + 1, pages_paused = ?1").bind(is_paused)
}

/// Retires every cached copy, and no row of D1's. The numbers go on from the time, so that they pass
/// even those of a database that this one has replaced.
pub fn retire_copies(now: Millis) -> Vec<Statement> {
    let raise = Statement::new("UPDATE purge_state SET head = max(head + 1, ?1), floor = max(head + 1, ?1)");
    // Markers below the floor are pruned only along with one above it.
    [raise.bind(now)].into_iter().chain(purge(&[Tag::stored("floor")], Mode::Soft, now)).collect()
}

/// Gives a row if any of `tags` was purged after `moment`.
pub fn purged_since(tags: &[Tag], moment: Millis) -> Statement {
    let sql = "SELECT 1 FROM json_each(?1) CROSS JOIN purges ON tag = value WHERE at > ?2 LIMIT 1";
    Statement::new(sql).bind_json(&tags).bind(moment)
}

/// Rolls the transaction back with `Fault::Aborted` if `condition` holds. D1 has no other way to branch inside a batch.
pub fn abort_if(condition: &str) -> Statement {
    Statement::new(format!("UPDATE purge_state SET head = NULL WHERE {condition}"))
}

/// Rolls the transaction back if any of `tags` was purged after `stamp`.
pub fn abort_if_purged(tags: &[Tag], stamp: Seq) -> Statement {
    abort_if(
        "floor > ?2 OR EXISTS (SELECT 1 FROM json_each(?1) CROSS JOIN purges ON tag = value WHERE seq > ?2)",
    )
    .bind_json(&tags)
    .bind(stamp)
}

/// The strongest mode, as a number, that covers the row `records`; 0 if none does.
pub const MODE_OF_RECORD: &str = "max(records.purged, coalesce((
    SELECT max(CASE WHEN hard > records.stamp THEN 3 WHEN expire > records.stamp THEN 2 WHEN soft > records.stamp THEN 1 END)
    FROM json_each(records.tags) AS own CROSS JOIN purges ON tag = own.value), 0))";

/// Gives `up_to`: the newest of the first `most` markers from before `before`, if there are any.
pub fn prunable(before: Millis, most: u64) -> Statement {
    let sql = "WITH kept AS (SELECT floor FROM purge_state)
        SELECT max(seq) AS up_to FROM (
          SELECT seq FROM purges WHERE seq > (SELECT floor FROM kept) AND seq < coalesce(
            (SELECT seq FROM purges WHERE seq > (SELECT floor FROM kept) AND at >= ?1 ORDER BY seq LIMIT 1), 1e18)
          ORDER BY seq LIMIT ?2)";
    Statement::new(sql).bind(before).bind(most)
}

/// Drops markers that have been applied to D1's records. The floor then turns every cached copy that
/// they could have covered into a miss.
pub fn prune(up_to: Seq) -> [Statement; 2] {
    [
        Statement::new("UPDATE purge_state SET floor = max(floor, ?1)").bind(up_to),
        Statement::new("DELETE FROM purges WHERE seq <= ?1 AND tag != '*'").bind(up_to),
    ]
}
