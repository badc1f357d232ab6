//! Cron's removal of the fetched records that their origin has lacked for too long to stand in.

use std::collections::BTreeMap;

use crate::failure::Fault;
use crate::names::Tag;
use crate::origins::GRACE_AFTER_404;
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::records::table::{change, missing, remove};
use crate::sql::{Row, Statement};
use crate::stores::Backends;
use crate::time::Millis;

const MOST_IN_A_RUN: u64 = 200;
/// A mark and its index.
const ROWS_OF_AN_UNMARKING: u64 = 2;

/// The rows for `remove_missing`.
pub fn select_missing(now: Millis) -> Statement {
    missing::due(now.saturating_sub(GRACE_AFTER_404), MOST_IN_A_RUN)
}

/// Also clears the marks of records that have come back.
pub async fn remove_missing(backends: &Backends, marked: &[Row]) -> Result<(), Fault> {
    let now = backends.now();
    let before = now.saturating_sub(GRACE_AFTER_404);
    let (mut due, mut rows) = (BTreeMap::<(&str, bool), Vec<&str>>::new(), 0);
    for row in marked {
        let Some((collection, id)) = row.text("collection").zip(row.text("id")) else { continue };
        let is_gone = row.number("is_missing") == Some(1);
        due.entry((collection, is_gone)).or_default().push(id);
        let aliases = row.number("aliases").unwrap_or(0);
        rows += if is_gone { change::ROWS_OF_A_WRITE + 2 * aliases } else { ROWS_OF_AN_UNMARKING };
    }
    let mut statements = Vec::new();
    for ((collection, is_gone), ids) in due {
        if is_gone {
            let tags = Vec::from_iter(ids.iter().map(|id| Tag::record(collection, id)));
            statements.push(missing::expect(collection, &ids, before));
            statements.extend(remove::by_ids(collection, &ids, now));
            statements.extend(log::purge(&tags, Mode::Hard, now));
        } else {
            statements.push(missing::unmark(collection, &ids));
        }
    }
    if statements.is_empty() {
        return Ok(());
    }
    match backends.db().write(Use::Chore.rows(rows), statements).await {
        // One of them has just come back, and the next run takes the rest.
        Err(Fault::Aborted) => Ok(()),
        committed => committed.map(drop),
    }
}
