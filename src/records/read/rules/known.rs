//! The best copy of a name, from what is held and what D1 said. Pure.
//!
//! D1 alone says which record a name stands for. A held copy counts only as news of that record.

use std::rc::Rc;

use crate::cache::{Backing, Entry, RecordHead, Tier};
use crate::origins::GRACE_AFTER_404;
use crate::purge::{Covered, Fitness, Judged, Mode, Verdict};
use crate::records::copy;
use crate::records::copy::CopyTerms;
use crate::records::read::recorded::{Recorded, Snapshot};
use crate::records::read::wanted::Wanted;
use crate::records::table::StoredRecord;
use crate::time::Millis;

/// The best copy that may still be served in some way. `held` must have been judged after D1 was asked.
pub fn best(wanted: &Wanted, held: Option<Judged>, recorded: &Recorded, now: Millis) -> Option<Judged> {
    let held = held.filter(|held| held.fitness >= Fitness::Fallback);
    let best = match recorded {
        Recorded::Unknown => held.and_then(|held| without_d1(wanted, held)),
        Recorded::Absent(snapshot) => {
            let is_own = |about: &RecordHead| about.id == wanted.name.as_str() && !about.pushed;
            let held = held
                .filter(|held| wanted.has_source() && held.entry.head.record.as_ref().is_some_and(is_own));
            held.map(|held| beside_d1(held, recorded, snapshot, now))
        }
        Recorded::Present(snapshot, row) => {
            let from_row = of_row(wanted, snapshot, row, now);
            // D1 may have been spared the write of a later check, or of a later value.
            let is_later = |held: &Judged| {
                let Entry { head, .. } = &*held.entry;
                head.record.as_ref().is_some_and(|about| about.id == row.record.id)
                    && wanted.has_source()
                    && !held.is_purged()
                    && held.verdict.is_verified
                    && head.deadlines.fresh_until > from_row.entry.head.deadlines.fresh_until
            };
            Some(match held.filter(is_later) {
                Some(held) => beside_d1(held, recorded, snapshot, now).or_better(Some(from_row)),
                None => from_row,
            })
        }
    };
    best.filter(|copy| copy.fitness >= Fitness::Fallback)
}

/// D1's row as a copy.
pub fn of_row(wanted: &Wanted, snapshot: &Snapshot, row: &StoredRecord, now: Millis) -> Judged {
    let terms = CopyTerms {
        key: &wanted.key,
        stamp: snapshot.head,
        checked_at: row.checked_at,
        allowed_origins: snapshot.origins_of(row.record.shop.as_ref()),
        backing: Backing::Recorded,
        now,
    };
    let mut entry = copy::to_entry(&row.record, &wanted.collection, terms);
    if let Some(since) = row.missing_since {
        entry.head.deadlines.fallback_until = since + GRACE_AFTER_404;
    }
    carrying(entry, row.purged, Tier::D1, now)
}

/// Writes an earlier purge into a copy's deadlines. The copy has the log's newest stamp, so the log would no longer show that purge.
fn carrying(mut entry: Entry, purged: Option<Mode>, tier: Tier, now: Millis) -> Judged {
    if let Some(mode) = purged {
        entry.head.deadlines.fresh_until = 0;
        if mode != Mode::Soft {
            entry.head.deadlines.stale_until = 0;
        }
        entry.head.headers.retain(|name| name == "content-type");
    }
    let verdict = Verdict { covered: purged.map(|mode| Covered { mode, by: None }), is_verified: true };
    Judged::new(Rc::new(entry), tier, verdict, now)
}

fn without_d1(wanted: &Wanted, mut held: Judged) -> Option<Judged> {
    let about = held.entry.head.record.as_ref()?;
    // Whenever a name changes hands, its copies are expired. So this one may be another shop's by now.
    if about.id != wanted.name.as_str()
        && held.verdict.covered.is_some_and(|covered| covered.mode >= Mode::Expire)
    {
        return None;
    }
    if about.backing != Backing::Recorded {
        Rc::make_mut(&mut held.entry).head.record.as_mut()?.backing = Backing::Unchecked;
        held.verdict.is_verified = false;
    }
    Some(held)
}

/// A held copy, brought up to what D1 has just said.
fn beside_d1(held: Judged, recorded: &Recorded, snapshot: &Snapshot, now: Millis) -> Judged {
    let mut entry = Entry::clone(&held.entry);
    let Some(about) = &mut entry.head.record else { return held };
    let row = recorded.row();
    let is_in_d1 =
        about.backing == Backing::Recorded && row.is_some_and(|row| row.record.value.etag == entry.head.etag);
    let is_still_newer = matches!(about.backing, Backing::Unrecorded { beside, .. } if beside == row.map(StoredRecord::revision));
    about.allowed_origins = snapshot.origins_of(about.shop.as_ref());
    if !is_in_d1 {
        about.backing = recorded.backing_of_other();
    }
    // Nothing says that it is newer than what D1 has seen, so it can only stand in.
    if !is_in_d1 && !is_still_newer {
        (entry.head.deadlines.fresh_until, entry.head.deadlines.stale_until) = (0, 0);
    }
    if !held.verdict.is_verified {
        return Judged::new(Rc::new(entry), held.tier, held.verdict, now);
    }
    entry.head.stamp = snapshot.head;
    let purged = held.verdict.covered.map(|covered| covered.mode);
    carrying(entry, purged, if is_in_d1 { Tier::D1 } else { held.tier }, now)
}

#[cfg(test)]
mod tests {
    use super::super::cases::*;
    use super::*;
    use crate::cache::{AllowedOrigins, Revision};
    use crate::purge::Fitness::*;

    #[test]
    fn a_name_follows_d1_and_a_held_copy_is_only_news_of_its_record() {
        let unrecorded = |beside| Backing::Unrecorded { beside, seen_at: 0 };
        let unchecked = Backing::Unchecked;
        let (same, repushed) =
            (Revision { stamp: 1, pushed_at: None }, Revision { stamp: 1, pushed_at: Some(1) });
        let (a, b) = (|value| record("a", value), |value| record("b", value));
        let (old, purged) = (|record| row(record, STALE), purged_row);
        // The name, the held copy, what D1 said; and the value, fitness and tier of the best copy.
        #[rustfmt::skip]
        let cases = [
            ("a", None, absent(), None),
            ("a", None, Recorded::Unknown, None),
            ("a", None, old(a("1")), Some(("1", Stale, Tier::D1))),
            ("a", None, purged(a("1"), Mode::Expire), Some(("1", Fallback, Tier::D1))),
            ("a", None, purged(a("1"), Mode::Hard), None),
            // The alias was dropped, or went to another record.
            ("alias", held(a("1")).some(), absent(), None),
            ("alias", held(a("1")).some(), old(b("2")), Some(("2", Stale, Tier::D1))),
            ("alias", held(a("1")).some(), purged(b("2"), Mode::Hard), None),
            ("alias", held(a("1")).purged(Mode::Expire).some(), Recorded::Unknown, None),
            ("alias", held(a("1")).purged(Mode::Soft).some(), Recorded::Unknown, Some(("1", Stale, Tier::Memory))),
            ("a", held(a("1")).purged(Mode::Expire).some(), Recorded::Unknown, Some(("1", Fallback, Tier::Memory))),
            ("a", held(a("1")).purged(Mode::Hard).some(), Recorded::Unknown, None),
            // A push that D1 no longer has was deleted. A fetched row may only have expired.
            ("a", held(pushed(a("1"))).some(), absent(), None),
            ("a", held(a("1")).some(), absent(), Some(("1", Fallback, Tier::Memory))),
            // A later check that D1 was spared.
            ("a", held(a("1")).some(), old(a("1")), Some(("1", Fresh, Tier::D1))),
            ("a", held(a("1")).some(), purged(a("1"), Mode::Hard), Some(("1", Fresh, Tier::D1))),
            ("a", held(a("1")).purged(Mode::Soft).some(), old(a("2")), Some(("2", Stale, Tier::D1))),
            // A later value that D1 could not take holds until the row is written.
            ("a", held(a("2")).backed(unrecorded(Some(same))).some(), old(a("1")), Some(("2", Fresh, Tier::Memory))),
            ("a", held(a("2")).backed(unrecorded(Some(repushed))).some(), old(a("1")), Some(("1", Stale, Tier::D1))),
            ("a", held(a("2")).backed(unrecorded(None)).some(), old(a("1")), Some(("1", Stale, Tier::D1))),
            ("a", held(a("2")).backed(unrecorded(None)).some(), absent(), Some(("2", Fresh, Tier::Memory))),
            // What was fetched without D1 gives way to D1, even to the same value.
            ("a", held(a("1")).backed(unchecked).some(), old(a("1")), Some(("1", Stale, Tier::D1))),
            ("a", held(a("2")).backed(unchecked).some(), absent(), Some(("2", Fallback, Tier::Memory))),
            ("a", held(a("2")).backed(unchecked).some(), Recorded::Unknown, Some(("2", Fresh, Tier::Memory))),
        ];
        for (index, (name, held, recorded, expected)) in cases.into_iter().enumerate() {
            let best = best(&wanted(name), held, &recorded, NOW);
            assert_eq!(
                best.as_ref().map(|copy| (value_of(copy), copy.fitness, copy.tier)),
                expected,
                "case {index}"
            );
            if let Some((best, snapshot)) = best.zip(recorded.snapshot()) {
                let origins = &best.entry.head.record.as_ref().unwrap().allowed_origins;
                assert_eq!(*origins, AllowedOrigins::Listed(snapshot.origins[0].1.clone()), "case {index}");
            }
        }
    }

    #[test]
    fn without_a_source_only_d1_has_the_record() {
        assert!(best(&pushed_only("a"), held(record("a", "1")).some(), &absent(), NOW).is_none());
    }
}
