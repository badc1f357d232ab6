//! Whether a copy will do, at each step of the way down and once more as it is delivered. Pure.

use crate::cache::{Backing, Check, Entry, Outcome, Reason, Status, Tier};
use crate::gate::KvState;
use crate::names::Tag;
use crate::origins::Retry;
use crate::purge::{Covered, Fitness, Judged, Mode, Verdict};
use crate::records::read::found::Found;
use crate::records::read::recorded::Recorded;
use crate::records::read::wanted::Wanted;
use crate::time::{Millis, is_within};

/// Who a load is for, which says how old a copy will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// A stale copy will do for now.
    Reader,
    /// A fresh one is wanted.
    Refresh,
    /// The source has changed, whatever any copy says.
    Refetch,
}

pub fn backing_of(entry: &Entry) -> Backing {
    entry.head.record.as_ref().map_or(Backing::Recorded, |about| about.backing)
}

/// Whether a copy can be judged by the purge log alone just now. `bound` is the purge bound.
pub fn is_vouched_for(entry: &Entry, bound: Millis, now: Millis) -> bool {
    match backing_of(entry) {
        Backing::Recorded => true,
        Backing::Unrecorded { seen_at, .. } => is_within(seen_at, bound, now),
        Backing::Unchecked => false,
    }
}

/// What a read does with memory's copy.
#[derive(Debug, PartialEq)]
pub enum AfterMemory {
    /// The copy will do, and is refreshed behind if it is stale.
    Serve,
    /// It is past `MEMORY_TTL`, but the purge log vouches for it. It is compared with D1 behind.
    ServeAndCheck,
    /// The source is being left alone, and no purge says that another tier has anything better.
    StandIn,
    GoOn,
}

pub fn after_memory(copy: &Judged, check: Check, retry: impl FnOnce() -> Retry) -> AfterMemory {
    let is_known_good = copy.is_servable() && !copy.is_purged() && copy.verdict.is_verified;
    match copy.fitness {
        _ if check == Check::Due && is_known_good => AfterMemory::ServeAndCheck,
        _ if check == Check::Due => AfterMemory::GoOn,
        Fitness::Fresh | Fitness::Stale => AfterMemory::Serve,
        Fitness::Fallback if !copy.is_purged() && retry() != Retry::Now => AfterMemory::StandIn,
        _ => AfterMemory::GoOn,
    }
}

/// Whether KV's copy may be used. Release 0.1.0 could store one under a name that it had lost, or without its allowed origins.
pub fn is_sound(wanted: &Wanted, in_kv: &Entry) -> bool {
    in_kv.head.record.as_ref().is_some_and(|about| wanted.name.is_one_of(&about.id, &about.aliases))
        && !in_kv.head.tags.iter().any(Tag::marks_unrecorded)
}

/// What a read does once KV has answered.
pub enum AfterKv {
    /// The copy will do without D1.
    Serve(Judged),
    /// D1 is asked, with this copy in hand.
    AskD1(Option<Judged>),
}

/// Chooses between memory's copy and KV's. Also gives KV's state, if KV needs a new copy.
pub fn after_kv(in_memory: Option<Judged>, in_kv: Judged) -> (AfterKv, Option<KvState>) {
    let is_good = in_kv.is_servable();
    let kv_due = (!is_good || in_kv.is_purged()).then(|| KvState::lost(in_kv.retired_by()));
    let etag = in_kv.entry.head.etag.clone();
    // KV's copy is rarely rewritten, so this isolate may know that it was checked since.
    let mut best = match in_memory {
        Some(held) => held.or_better(Some(in_kv)),
        None => in_kv,
    };
    if kv_due.is_none() && best.entry.head.etag == etag {
        best.tier = Tier::Kv;
    }
    let will_do = is_good && (kv_due.is_none() || best.fitness == Fitness::Stale);
    (if will_do { AfterKv::Serve(best) } else { AfterKv::AskD1(Some(best)) }, kv_due)
}

/// What a read does once D1 has answered.
pub enum AfterD1 {
    /// The copy will do, and is refreshed behind if it is stale.
    Serve(Judged),
    /// The copy has to do, for this reason.
    StandIn(Judged, Reason),
    /// The source is asked, with this copy in hand.
    AskSource(Option<Judged>),
    /// There is no such record.
    Missing,
    /// Only D1 could have the record, and it does not answer.
    Unavailable,
}

pub fn after_d1(
    wanted: &Wanted,
    known: Option<Judged>,
    recorded: &Recorded,
    urgency: Urgency,
    retry: Retry,
) -> AfterD1 {
    let is_reader = urgency == Urgency::Reader;
    match known {
        known if urgency == Urgency::Refetch => AfterD1::AskSource(known),
        Some(copy) if copy.fitness == Fitness::Fresh => AfterD1::Serve(copy),
        Some(copy) if copy.fitness == Fitness::Stale && is_reader => AfterD1::Serve(copy),
        Some(copy) if !wanted.has_source() => AfterD1::StandIn(copy, Reason::DatabaseError),
        Some(copy) if retry == Retry::Later || (retry == Retry::Behind && is_reader) => {
            AfterD1::StandIn(copy, Reason::OriginError)
        }
        known if wanted.has_source() => AfterD1::AskSource(known),
        _ if matches!(recorded, Recorded::Unknown) => AfterD1::Unavailable,
        _ => AfterD1::Missing,
    }
}

/// What is known when a loaded record is about to be given to one reader.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub verdict: Verdict,
    /// Whether the reader came more than the purge bound after the load that it shared began.
    pub is_late: bool,
    /// Whether this is not the read's first load, and so began after the reader came.
    pub is_repeat: bool,
    /// Whether no further load will be made.
    pub is_last_attempt: bool,
}

/// How the record is labelled, or `None` if it must be loaded again.
pub fn on_delivery(
    found: &Found,
    Delivery { verdict, is_late, is_repeat, is_last_attempt }: Delivery,
) -> Option<Outcome> {
    let (outcome, backing) = (found.outcome, backing_of(&found.entry));
    // The purge log cannot show what D1 has learnt since about a copy that it lacks, or had purged already.
    let rests_on_d1 = backing != Backing::Recorded || found.known_purge.is_some();
    let is_outdated = found.is_overtaken
        || (is_late && rests_on_d1)
        || matches!(verdict.covered, Some(Covered { mode: Mode::Expire, by }) if by > found.known_purge);
    let is_hard_purged = verdict.covered.is_some_and(|covered| covered.mode == Mode::Hard);
    // It was current at a moment during this read, and another load might be overtaken just the same.
    let will_do = is_repeat && found.is_current_as_of_load;
    if !will_do && (is_hard_purged || (is_outdated && !is_last_attempt)) {
        return None;
    }
    let is_unchecked = !verdict.is_verified || backing == Backing::Unchecked;
    Some(match outcome.status {
        Status::Stale => outcome,
        _ if is_outdated || verdict.covered.is_some() => {
            Outcome::new(Status::Stale, outcome.tier, Reason::Purged)
        }
        Status::Hit if is_unchecked => Outcome { reason: Reason::Unverified, ..outcome },
        _ => outcome,
    })
}

#[cfg(test)]
mod tests {
    use super::super::cases::*;
    use super::*;
    use crate::purge::Mode::*;

    fn copy() -> CopyBuilder {
        held(record("a", "1"))
    }

    #[test]
    fn only_a_recorded_copy_is_vouched_for_past_the_purge_bound() {
        let cases = [
            (Backing::Recorded, true),
            (Backing::Unrecorded { beside: None, seen_at: NOW - 4999 }, true),
            (Backing::Unrecorded { beside: None, seen_at: NOW - 5000 }, false),
            (Backing::Unchecked, false),
        ];
        for (backing, expected) in cases {
            assert_eq!(
                is_vouched_for(&copy().backed(backing).judged().entry, 5000, NOW),
                expected,
                "{backing:?}"
            );
        }
    }

    #[test]
    fn memory_stands_in_only_during_a_back_off_and_only_if_it_is_not_purged() {
        let cases = [
            (copy(), Retry::Now, AfterMemory::Serve),
            (copy().checked(STALE), Retry::Later, AfterMemory::Serve),
            (copy().purged(Soft), Retry::Now, AfterMemory::Serve),
            (copy().checked(OLD), Retry::Now, AfterMemory::GoOn),
            (copy().checked(OLD), Retry::Later, AfterMemory::StandIn),
            (copy().checked(OLD), Retry::Behind, AfterMemory::StandIn),
            (copy().purged(Expire), Retry::Later, AfterMemory::GoOn),
            (copy().purged(Hard), Retry::Later, AfterMemory::GoOn),
        ];
        for (index, (copy, retry, expected)) in cases.into_iter().enumerate() {
            assert_eq!(after_memory(&copy.judged(), Check::NotYet, || retry), expected, "case {index}");
        }
    }

    #[test]
    fn past_memory_ttl_a_copy_is_served_only_if_the_purge_log_vouches_for_it() {
        let unverified = Judged { verdict: Verdict { covered: None, is_verified: false }, ..copy().judged() };
        let cases = [
            (copy().judged(), AfterMemory::ServeAndCheck),
            (copy().checked(STALE).judged(), AfterMemory::ServeAndCheck),
            (copy().checked(OLD).judged(), AfterMemory::GoOn),
            (copy().purged(Soft).judged(), AfterMemory::GoOn),
            (unverified, AfterMemory::GoOn),
        ];
        for (index, (copy, expected)) in cases.into_iter().enumerate() {
            assert_eq!(after_memory(&copy, Check::Due, || Retry::Later), expected, "case {index}");
        }
    }

    #[test]
    fn a_copy_in_kv_must_have_the_name_and_have_been_recorded() {
        let mut entry = Entry::clone(&copy().judged().entry);
        assert_eq!(
            ["a", "ALIAS", "A", "dropped"].map(|name| is_sound(&wanted(name), &entry)),
            [true, true, false, false]
        );
        entry.head.tags.push(Tag::stored("unrecorded:fetched/a"));
        assert!(!is_sound(&wanted("a"), &entry));
    }

    #[test]
    fn kv_spares_d1_unless_its_copy_needs_replacing() {
        // In memory, in KV; and whether it is served, and whether KV needs a new copy.
        let cases = [
            (None, copy(), (true, false)),
            (None, copy().checked(STALE), (true, false)),
            (None, copy().checked(OLD), (false, true)),
            (None, copy().purged(Soft), (true, true)),
            (None, copy().purged(Expire), (false, true)),
            (copy().some(), copy().checked(STALE), (true, false)),
            (copy().some(), copy().purged(Soft), (false, true)),
        ];
        for (index, (in_memory, in_kv, expected)) in cases.into_iter().enumerate() {
            let (next, kv_due) = after_kv(in_memory, in_kv.judged());
            assert_eq!((matches!(next, AfterKv::Serve(_)), kv_due.is_some()), expected, "case {index}");
        }
    }

    #[test]
    fn the_source_is_asked_only_if_nothing_will_do_and_it_is_not_being_left_alone() {
        use Retry::*;
        use Urgency::*;
        let (stale, old) = (|| copy().checked(STALE).some(), || copy().checked(OLD).some());
        let cases = [
            (wanted("a"), copy().some(), absent(), Reader, Now, "serve"),
            (wanted("a"), copy().some(), absent(), Refetch, Later, "ask"),
            (wanted("a"), stale(), absent(), Reader, Now, "serve"),
            (wanted("a"), stale(), absent(), Refresh, Now, "ask"),
            (wanted("a"), old(), absent(), Reader, Now, "ask"),
            (wanted("a"), old(), absent(), Reader, Behind, "origin-error"),
            (wanted("a"), old(), absent(), Refresh, Behind, "ask"),
            (wanted("a"), old(), absent(), Refresh, Later, "origin-error"),
            (wanted("a"), None, absent(), Reader, Later, "ask"),
            (wanted("a"), None, Recorded::Unknown, Reader, Now, "ask"),
            (pushed_only("a"), old(), Recorded::Unknown, Reader, Now, "d1-error"),
            (pushed_only("a"), None, Recorded::Unknown, Reader, Now, "503"),
            (pushed_only("a"), None, absent(), Reader, Now, "404"),
        ];
        for (index, (wanted, known, recorded, urgency, retry, expected)) in cases.into_iter().enumerate() {
            let next = match after_d1(&wanted, known, &recorded, urgency, retry) {
                AfterD1::Serve(_) => "serve",
                AfterD1::StandIn(_, reason) => reason.name(),
                AfterD1::AskSource(_) => "ask",
                AfterD1::Missing => "404",
                AfterD1::Unavailable => "503",
            };
            assert_eq!(next, expected, "case {index}");
        }
    }

    #[test]
    fn a_load_that_was_overtaken_is_repeated_and_in_the_end_is_stale() {
        let hit = |copy: CopyBuilder| Found::of(&copy.judged(), Outcome::MEMORY_HIT);
        let purged = |mode, by| Verdict { covered: Some(Covered { mode, by: Some(by) }), is_verified: true };
        let unverified = Verdict { covered: None, is_verified: false };
        let stand_in = || Found::stand_in(&copy().purged(Expire).judged(), Reason::OriginError);
        let unrecorded = || hit(copy().backed(Backing::Unrecorded { beside: None, seen_at: NOW }));
        // What was loaded, the verdict now, a late reader; and the reason given at first, and at the last attempt.
        #[rustfmt::skip]
        let cases = [
            (hit(copy()), Verdict::CLEAR, true, [Some("fresh"); 2]),
            (hit(copy()), unverified, false, [Some("purges-unchecked"); 2]),
            (hit(copy()), purged(Soft, 4), false, [Some("purged"); 2]),
            (hit(copy()), purged(Expire, 4), false, [None, Some("purged")]),
            (hit(copy()), purged(Hard, 4), false, [None; 2]),
            (Found { is_current_as_of_load: true, ..hit(copy()) }, purged(Hard, 4), false, [None, Some("purged")]),
            (stand_in(), purged(Hard, 4), false, [None; 2]),
            (stand_in(), purged(Expire, 3), false, [Some("origin-error"); 2]),
            (stand_in(), purged(Expire, 3), true, [None, Some("origin-error")]),
            (stand_in(), purged(Expire, 4), false, [None, Some("origin-error")]),
            (Found { is_overtaken: true, ..hit(copy()) }, Verdict::CLEAR, false, [None, Some("purged")]),
            (unrecorded(), Verdict::CLEAR, false, [Some("fresh"); 2]),
            (unrecorded(), Verdict::CLEAR, true, [None, Some("purged")]),
            (hit(copy().backed(Backing::Unchecked)), Verdict::CLEAR, false, [Some("purges-unchecked"); 2]),
        ];
        for (index, (found, verdict, is_late, expected)) in cases.into_iter().enumerate() {
            let deliver = |is_last_attempt| {
                on_delivery(
                    &found,
                    Delivery { verdict, is_late, is_repeat: is_last_attempt, is_last_attempt },
                )
            };
            assert_eq!(
                [false, true].map(|is_last| deliver(is_last).map(|outcome| outcome.reason.name())),
                expected,
                "case {index}"
            );
        }
    }
}
