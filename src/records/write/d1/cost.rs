//! What a push or a delete costs of D1's daily row writes, and what it would cost to take it back.
//!
//! A push that replaces a value is taken only if the day also has the rows for its rollback, and those
//! are then held until midnight. One rollback undoes any number of a record's pushes, so they are held once.

use super::plan::{Effect, Plan, Survey};
use crate::access::audit::Action;
use crate::quota::{Cost, Use};
use crate::records::table::history::ROWS_OF_A_REVISION;
use crate::records::table::{StoredRecord, change};
use crate::settings::Collection;
use crate::time::{Millis, day_of};

/// The tombstone, with its indexes, by which a write to Postgres claims its version beforehand.
pub const ROWS_OF_A_CLAIM: u64 = 3;
/// Once the audit log is full, each entry pushes out another.
const ROWS_OF_A_FULL_AUDIT_LOG: u64 = 1;

pub fn of_push(
    collection: &Collection,
    plan: &Plan,
    survey: &Survey,
    action: Action,
    keeps_history: bool,
    now: Millis,
) -> Cost<'static> {
    let is_rollback = action == Action::Rollback;
    let purpose = match (is_rollback, plan.changed.is_empty()) {
        // A rollback that is repeated must not be refused as if it had not been done.
        (true, true) => Use::Undo,
        (true, false) => Use::Purge,
        (false, _) => Use::Change,
    };
    let mut cost = purpose.rows(plan.rows);
    for (push, effect) in
        plan.changed.iter().filter(|(_, effect)| keeps_history && *effect != Effect::Unchanged)
    {
        let row = survey.rows.get(&push.record.id);
        cost.rows += if row.is_some() { ROWS_OF_A_REVISION } else { 0 };
        let earlier = row.map(|row| &row.record);
        let own_rows = change::rows_to_write(collection, &push.record, earlier);
        let claim = if collection.has_upsert() { ROWS_OF_A_CLAIM } else { 0 };
        let undo = (own_rows + ROWS_OF_A_REVISION + ROWS_OF_A_FULL_AUDIT_LOG + claim).cast_signed();
        let is_held = row.and_then(|row| row.replaced_at).is_some_and(|at| day_of(at) == day_of(now));
        // Postgres may have a row that D1 has never seen, and a deleted record has a history to go back to.
        let replaces =
            *effect == Effect::Updated || collection.has_upsert() || survey.deleted.contains(&push.record.id);
        match (is_rollback, is_held) {
            (true, true) => (cost.purpose, cost.undo) = (Use::Undo, cost.undo - undo),
            (false, false) if replaces => cost.undo += undo,
            // Its rollback now has more aliases or tags to take away.
            (false, true) => {
                let held_for =
                    earlier.map_or(own_rows, |earlier| change::rows_to_write(collection, earlier, None));
                cost.undo += own_rows.saturating_sub(held_for).cast_signed();
            }
            _ => {}
        }
    }
    cost
}

/// A delete leaves two revisions: the value, and the deletion itself.
pub fn of_delete(collection: &Collection, row: Option<&StoredRecord>) -> Cost<'static> {
    let own = row.map_or(change::ROWS_OF_A_WRITE, |row| change::rows_to_write(collection, &row.record, None));
    Use::Purge.rows(own + 2 * ROWS_OF_A_REVISION + change::ROWS_OF_A_BATCH)
}
