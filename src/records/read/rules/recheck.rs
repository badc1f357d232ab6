//! What a fetch says about its collection's max age. A *re-check* is one that only the max age caused. If
//! none ever finds a change, purges are doing that job, and the max age can be raised.

use super::decide::Urgency;
use super::from_source::AfterSource;
use crate::purge::Judged;
use crate::records::read::recorded::Recorded;
use crate::records::record::Record;
use crate::records::source::Absence;
use crate::stores::Recheck;
use crate::time::{Millis, day_of};

/// `None` if there was nothing to compare the answer with, or no answer.
pub fn recheck(
    known: Option<&Judged>,
    recorded: &Recorded,
    next: &AfterSource,
    urgency: Urgency,
    now: Millis,
) -> Option<Recheck> {
    let (row, held) = (recorded.row()?, known.map(|known| &known.entry.head));
    let fetched = match next {
        AfterSource::Keep(record, _) => Some(record),
        // It may be a router's, during a deploy.
        AfterSource::Gone(Absence::Doubtful) => return None,
        AfterSource::Gone(Absence::Final) => None,
        AfterSource::Pass(..) | AfterSource::Undecided | AfterSource::Failed(_) => return None,
    };
    if row.missing_since.is_some() {
        return None;
    }
    if urgency == Urgency::Refetch || row.purged.is_some() || known.is_some_and(Judged::is_purged) {
        return Some(Recheck::AfterPurge);
    }
    // A change that D1 had no rows to record is news only once.
    let is_known = |record: &Record| {
        has_value_of(record, &row.record) || held.is_some_and(|held| held.etag == record.value.etag)
    };
    let checked_at = row.checked_at.max(held.map_or(0, |held| held.deadlines.fetched_at));
    Some(match fetched.is_some_and(is_known) {
        false => Recheck::FoundChange,
        true if day_of(checked_at) == day_of(now) => Recheck::AgainToday,
        true => Recheck::FirstToday,
    })
}

/// A backend may push its JSON in one layout and serve it in another.
fn has_value_of(fetched: &Record, stored: &Record) -> bool {
    let parsed = |record: &Record| serde_json::from_slice::<serde_json::Value>(&record.value.body).ok();
    fetched.value.etag == stored.value.etag
        || (stored.pushed && parsed(stored).is_some_and(|stored| Some(stored) == parsed(fetched)))
}
