//! What to ask a source, what its answer means, and what of it to write. Pure.

use super::decide::Urgency;
use crate::cache::{Entry, Reason};
use crate::http::Body;
use crate::names::Tag;
use crate::purge::Judged;
use crate::quota::Use;
use crate::records::copy;
use crate::records::name::Name;
use crate::records::read::recorded::Recorded;
use crate::records::read::wanted::Wanted;
use crate::records::record::Record;
use crate::records::source::{Absence, Answer, OriginFailure};
use crate::records::table::StoredRecord;
use crate::records::value::is_json;
use crate::time::{DAY, Millis};

/// How often a fetched row that is in use is marked so, which keeps it from expiring.
const SIGN_OF_LIFE: Millis = 7 * DAY;
/// Checks this far apart take few rows, and each row spares the origin a fetch from every other isolate.
const RARE_CHECK: Millis = DAY / 2;

/// What is asked of the source, and what its answer is set against.
pub struct Inquiry {
    pub id: Name,
    /// The held record, if the source may answer that it has not changed.
    pub validated: Option<Record>,
    /// The record as it was pushed, as far as is known.
    pushed: Option<Record>,
    was_json: bool,
    reason: Reason,
}

pub fn inquiry(wanted: &Wanted, known: Option<&Judged>, recorded: &Recorded, urgency: Urgency) -> Inquiry {
    let held = known.and_then(|known| copy::to_record(&wanted.collection, &known.entry));
    let row = recorded.row().map(|row| &row.record);
    let previous = row.or(held.as_ref());
    let id = previous.map_or_else(|| wanted.name.clone(), |previous| Name::stored(&previous.id));
    let pushed = previous.filter(|previous| previous.pushed).cloned();
    // After a purge the source's validators are not trusted: a coarse one would bring the old value back.
    let is_purged = urgency == Urgency::Refetch
        || known.is_some_and(Judged::is_purged)
        || recorded.row().is_some_and(|row| row.purged.is_some());
    let reason = if is_purged { Reason::Purged } else { known.map_or(Reason::Cold, |_| Reason::Expired) };
    let held = held.filter(|_| !is_purged);
    let was_json = held.as_ref().is_some_and(|held| is_json(&held.value.content_type));
    // An object in R2 that no row points to may be gone.
    let is_whole =
        |held: &Record| held.value.blob.is_none() || row.is_some_and(|row| row.value.blob == held.value.blob);
    Inquiry { id, validated: held.filter(is_whole), pushed, was_json, reason }
}

/// What a read does once the source has answered.
pub enum AfterSource {
    /// The record is saved and served, and was fetched for this reason.
    Keep(Record, Reason),
    /// The value is too large to keep, and goes to this reader alone.
    Pass(Record, Body),
    /// The record is no longer served.
    Gone(Absence),
    /// The source has no such record, but it may have been pushed, and D1 does not answer.
    Undecided,
    /// Whatever is known has to do.
    Failed(OriginFailure),
}

pub fn after_source(
    wanted: &Wanted,
    inquiry: Inquiry,
    recorded: &Recorded,
    answer: Result<Answer, OriginFailure>,
) -> AfterSource {
    let Inquiry { validated, pushed, was_json, reason, .. } = inquiry;
    let inheriting = |record: Record| match &pushed {
        Some(pushed) => record.inheriting(&wanted.collection, pushed),
        None => record,
    };
    match answer {
        Err(failure) => AfterSource::Failed(failure),
        Ok(Answer::NotModified) => match validated {
            Some(held) => AfterSource::Keep(inheriting(held), Reason::Revalidated),
            None => AfterSource::Failed(OriginFailure::Status(304)),
        },
        Ok(Answer::Gone(_)) if matches!(recorded, Recorded::Unknown) => AfterSource::Undecided,
        Ok(Answer::Gone(absence)) => {
            match pushed.clone().filter(|kept| kept.outlives_source(&wanted.collection)) {
                Some(kept) => AfterSource::Keep(inheriting(Record { aliases: Vec::new(), ..kept }), reason),
                None => AfterSource::Gone(absence),
            }
        }
        Ok(Answer::Passing(record, body)) => AfterSource::Pass(inheriting(record), body),
        // A maintenance page or a login form sent as 200 must not replace good data.
        Ok(Answer::Record(record)) if was_json && !is_json(&record.value.content_type) => {
            AfterSource::Failed(OriginFailure::Unusable("it is not JSON"))
        }
        Ok(Answer::Record(mut record)) => {
            // The same large value again: the new object stays an orphan, and no copy is retired.
            if let Some(row) = recorded.row().filter(|row| row.record.value.etag == record.value.etag) {
                record.value.blob.clone_from(&row.record.value.blob);
            }
            AfterSource::Keep(inheriting(record), reason)
        }
    }
}

/// Whether D1 holds this value already, with no purge outstanding.
pub fn only_confirms(record: &Record, recorded: &Recorded) -> bool {
    recorded.row().is_some_and(|row| row.purged.is_none() && row.record.value.etag == record.value.etag)
}

/// Whether another zone's copy, though older than a purge, is still news beside the held one.
pub fn is_newer(next: &AfterSource, cached_at: Option<Millis>, held: &Entry) -> bool {
    cached_at > Some(held.head.deadlines.fetched_at)
        && matches!(next, AfterSource::Keep(record, _) if record.value.etag != held.head.etag)
}

/// The record that an answer would change in D1, so that it matters whether the answer is current.
pub fn at_stake<'a>(next: &'a AfterSource, recorded: &'a Recorded) -> Option<&'a Record> {
    match next {
        AfterSource::Keep(record, _) if recorded.snapshot().is_some() && !only_confirms(record, recorded) => {
            Some(record)
        }
        AfterSource::Gone(_) => recorded.row().map(|row| &row.record),
        _ => None,
    }
}

/// What D1 is told of a fetched record.
pub enum Write<'a> {
    /// D1 has this record already, and is only told of the check.
    NoteCheck(&'a StoredRecord, Use),
    /// The row is written whole, after a purge of these tags.
    Replace { purged: Vec<Tag> },
}

pub fn write<'a>(wanted: &Wanted, record: &Record, row: Option<&'a StoredRecord>, now: Millis) -> Write<'a> {
    if let Some(row) =
        row.filter(|row| row.record.is_same_as(record) && row.record.value.blob == record.value.blob)
    {
        let purpose = if row.purged.is_some() || seems_idle(row, now) {
            Use::Fill
        } else if now >= row.checked_at + RARE_CHECK {
            Use::Timestamp
        } else {
            Use::FrequentCheck
        };
        return Write::NoteCheck(row, purpose);
    }
    // A new alias may be remembered as missing. If another record has it, that one is checked again,
    // in case the source has moved the alias.
    let is_new = |alias: &&String| row.is_none_or(|row| !row.record.aliases.contains(alias));
    let names = row.map(|_| &record.id).into_iter().chain(record.aliases.iter().filter(is_new));
    Write::Replace { purged: names.map(|name| Tag::record(&wanted.collection.name, name)).collect() }
}

/// Whether a fetched row has gone so long without a write that it must be marked as in use.
pub fn seems_idle(row: &StoredRecord, now: Millis) -> bool {
    !row.record.pushed && row.checked_at.max(row.wanted_at.unwrap_or_default()) + SIGN_OF_LIFE < now
}

#[cfg(test)]
mod tests {
    use super::super::cases::*;
    use super::super::known;
    use super::*;
    use crate::purge::Mode;
    use crate::records::labels::LabelKinds;

    #[test]
    fn an_answer_is_set_against_d1s_row_and_a_404_is_final_only_if_d1_has_no_push() {
        let (a, gone) = (|value| record("a", value), || Ok(Answer::Gone(Absence::Final)));
        let plain = |value| Ok(Answer::Record(with_aliases("a", value, &[])));
        let aliased_by_origin = || row(Record { origin_labels: LabelKinds::ALIASES, ..pushed(a("1")) }, OLD);
        // The held copy, what D1 said, what the source said; and what is done.
        let cases = [
            (None, absent(), plain("2"), "keep 2 [] not-held"),
            (None, absent(), gone(), "gone"),
            (None, row(a("1"), OLD), gone(), "gone"),
            (None, row(a("1"), OLD), plain("2"), "keep 2 [] expired"),
            (None, row(a("1"), OLD), Ok(Answer::NotModified), "keep 1 [alias] revalidated"),
            (None, row(a("1"), OLD), plain("<h1>"), "failed"),
            (None, row(a("1"), OLD), Err(OriginFailure::Timeout), "failed"),
            (None, purged_row(a("1"), Mode::Expire), Ok(Answer::NotModified), "failed"),
            (None, purged_row(a("1"), Mode::Expire), plain("<h1>"), "keep <h1> [] purged"),
            (None, row(pushed(a("1")), OLD), gone(), "keep pushed 1 [alias] expired"),
            (None, row(pushed(a("1")), OLD), plain("2"), "keep pushed 2 [alias] expired"),
            (None, aliased_by_origin(), plain("2"), "keep pushed 2 [] expired"),
            (None, aliased_by_origin(), gone(), "keep pushed 1 [] expired"),
            (None, aliased_by_origin(), Ok(Answer::NotModified), "keep pushed 1 [alias] revalidated"),
            (None, Recorded::Unknown, gone(), "undecided"),
            (None, Recorded::Unknown, plain("2"), "keep 2 [] not-held"),
            (held(pushed(a("1"))).purged(Mode::Expire).some(), Recorded::Unknown, gone(), "undecided"),
            (held(a("1")).checked(OLD).some(), Recorded::Unknown, gone(), "undecided"),
            (held(pushed(a("1"))).checked(OLD).some(), absent(), gone(), "gone"),
        ];
        for (index, (held, recorded, answer, expected)) in cases.into_iter().enumerate() {
            let wanted = wanted("a");
            let known = known::best(&wanted, held, &recorded, NOW);
            let inquiry = inquiry(&wanted, known.as_ref(), &recorded, Urgency::Reader);
            let done = match after_source(&wanted, inquiry, &recorded, answer) {
                AfterSource::Keep(Record { pushed, value, aliases, .. }, reason) => {
                    let (how, value) =
                        (if pushed { "keep pushed" } else { "keep" }, String::from_utf8_lossy(&value.body));
                    format!("{how} {value} [{}] {}", aliases.join(","), reason.name())
                }
                AfterSource::Pass(..) => "pass".to_owned(),
                AfterSource::Gone(_) => "gone".to_owned(),
                AfterSource::Undecided => "undecided".to_owned(),
                AfterSource::Failed(_) => "failed".to_owned(),
            };
            assert_eq!(done, expected, "case {index}");
        }
    }

    #[test]
    fn a_row_is_replaced_only_if_it_differs_and_then_its_copies_and_new_names_are_purged() {
        let a = |value, aliases| with_aliases("a", value, aliases);
        let purged = StoredRecord { purged: Some(Mode::Soft), ..stored(a("1", &[]), STALE) };
        let cases = [
            (None, a("1", &[]), "replace"),
            (None, a("1", &["x"]), "replace x"),
            (Some(stored(a("1", &["x"]), STALE)), a("1", &["x"]), "mark if rows are spare"),
            (Some(stored(a("1", &[]), NOW - DAY)), a("1", &[]), "mark as bookkeeping"),
            (Some(stored(a("1", &[]), OLD)), a("1", &[]), "mark"),
            (Some(purged), a("1", &[]), "mark"),
            (Some(stored(a("1", &["x"]), STALE)), a("2", &["x"]), "replace a"),
            (Some(stored(a("1", &["x"]), STALE)), a("1", &[]), "replace a"),
            (Some(stored(a("1", &["x"]), STALE)), a("1", &["y"]), "replace a y"),
        ];
        for (index, (row, record, expected)) in cases.into_iter().enumerate() {
            let done = match write(&wanted("a"), &record, row.as_ref(), NOW) {
                Write::NoteCheck(_, Use::FrequentCheck) => "mark if rows are spare".to_owned(),
                Write::NoteCheck(_, Use::Timestamp) => "mark as bookkeeping".to_owned(),
                Write::NoteCheck(..) => "mark".to_owned(),
                Write::Replace { purged } => purged.iter().fold("replace".to_owned(), |all, tag| {
                    all + &tag.as_str().replace("record:fetched/", " ")
                }),
            };
            assert_eq!(done, expected, "case {index}");
        }
    }
}
