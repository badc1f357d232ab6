//! When an isolate reports its tally: soon enough to lose little, and seldom enough for the objects' quota.

use std::cell::Cell;

use crate::time::{MINUTE, Millis, SECOND, is_within};
use crate::usage::object::buffer::MOST_LINES;

/// The most that a dying isolate loses. With two calls, it fits the 30 s that `wait_until` gives.
const USUAL_DELAY: Millis = 20 * SECOND;
/// For a report that may wait a little. With its one call, it fits those 30 s too.
const SHORT_WAIT: Millis = 26 * SECOND;
/// A later request sets that timer anew, but never so that a heartbeat waits longer than this.
const LONGEST_SHORT_WAIT: Millis = 55 * SECOND;
/// An isolate that has been quiet reports this soon, a few times running.
const QUICK_DELAY: Millis = 2 * SECOND;
const QUICK_REPORTS: u64 = 5;
const QUICK_REPORT_COST: Millis = MINUTE;
/// What may wait long is still reported this often.
pub const LONG_DELAY: Millis = 10 * MINUTE;
/// An isolate that serves many shops in turn would otherwise report without a break.
const BUSY_PAUSE: Millis = 5 * SECOND;
/// Reached only if the buffer stays down.
pub const MOST_HELD_LINES: usize = 8 * MOST_LINES;

/// What there is to report.
pub struct Unreported<F> {
    /// When the oldest thing in it was counted.
    pub since: Millis,
    pub lines: usize,
    pub has_unconfirmed_report: bool,
    /// When its oldest heartbeat came, if it has any.
    pub heartbeats_since: Option<Millis>,
    /// Asked only if it matters, since most requests find a timer set.
    pub patience: F,
}

/// How long a report may wait for a call that is made anyway, rather than have one of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    None,
    /// As long as a timer can run.
    Short,
    /// Until a later request.
    Long,
}

#[derive(Debug, PartialEq)]
pub enum Due {
    Now,
    /// The caller sets a timer.
    After(Millis),
    /// A timer is set already, or a later request sees to it.
    NotYet,
}

#[derive(Default)]
pub struct Schedule {
    /// When the newest timer rings.
    rings_at: Cell<Option<Millis>>,
    quick_again_at: Cell<Millis>,
}

impl Schedule {
    pub fn has_timer(&self) -> bool {
        self.rings_at.get().is_some()
    }

    /// Notes that the timer which was set for `at` has rung. Says whether it still counts, as no later one was set.
    pub fn note_timer_rang(&self, at: Millis) -> bool {
        let is_newest = self.rings_at.get().is_none_or(|newest| newest <= at);
        self.rings_at.update(|newest| newest.filter(|_| !is_newest));
        is_newest
    }

    pub fn after_request(&self, unreported: Unreported<impl Fn() -> Patience>, now: Millis) -> Due {
        let most_lines =
            if is_within(unreported.since, BUSY_PAUSE, now) { MOST_HELD_LINES / 2 } else { MOST_LINES };
        if unreported.lines >= most_lines && !unreported.has_unconfirmed_report {
            return Due::Now;
        }
        // A timer that should have rung was lost with its request.
        let timer = self.rings_at.get().filter(|at| now < at + 2 * SECOND && *at <= now + SHORT_WAIT);
        let may_put_off = |at: Millis| {
            at + SECOND <= now + SHORT_WAIT
                && unreported
                    .heartbeats_since
                    .is_some_and(|since| now + SHORT_WAIT <= since + LONGEST_SHORT_WAIT)
        };
        if timer.is_some_and(|at| !may_put_off(at)) {
            return Due::NotYet;
        }
        let delay = match (unreported.patience)() {
            Patience::Short => SHORT_WAIT,
            _ if timer.is_some() => return Due::NotYet,
            Patience::Long if is_within(unreported.since, LONG_DELAY, now) => return Due::NotYet,
            Patience::Long | Patience::None => self.prompt_delay(now),
        };
        self.rings_at.set(Some(now + delay));
        Due::After(delay)
    }

    fn prompt_delay(&self, now: Millis) -> Millis {
        let quick_again_at =
            self.quick_again_at.get().max(now.saturating_sub(QUICK_REPORTS * QUICK_REPORT_COST));
        self.quick_again_at.set(quick_again_at.min(now) + QUICK_REPORT_COST);
        if quick_again_at < now { QUICK_DELAY } else { USUAL_DELAY }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::DAY;

    fn unreported(
        age: Millis,
        lines: usize,
        has_unconfirmed_report: bool,
        may_wait: bool,
    ) -> Unreported<impl Fn() -> Patience> {
        Unreported {
            since: DAY - age,
            lines,
            has_unconfirmed_report,
            heartbeats_since: None,
            patience: move || if may_wait { Patience::Long } else { Patience::None },
        }
    }

    #[test]
    fn a_full_tally_goes_at_once_and_any_other_by_a_timer() {
        let cases = [
            (unreported(0, 1, false, false), Due::After(QUICK_DELAY)),
            (unreported(0, MOST_LINES, false, false), Due::After(QUICK_DELAY)),
            (unreported(0, MOST_HELD_LINES / 2, false, true), Due::Now),
            (unreported(BUSY_PAUSE, MOST_LINES, false, true), Due::Now),
            (unreported(BUSY_PAUSE, MOST_LINES, true, false), Due::After(QUICK_DELAY)),
            (unreported(LONG_DELAY - 1, 1, false, true), Due::NotYet),
            (unreported(LONG_DELAY, 1, false, true), Due::After(QUICK_DELAY)),
        ];
        for (index, (unreported, expected)) in cases.into_iter().enumerate() {
            assert_eq!(Schedule::default().after_request(unreported, DAY), expected, "case {index}");
        }
    }

    #[test]
    fn a_short_wait_is_put_off_by_later_requests_but_ends_within_a_minute() {
        let schedule = Schedule::default();
        let due = |seconds| {
            let patience = || Patience::Short;
            let unreported = Unreported {
                since: DAY + seconds * SECOND,
                lines: 1,
                has_unconfirmed_report: false,
                heartbeats_since: Some(DAY),
                patience,
            };
            schedule.after_request(unreported, DAY + seconds * SECOND)
        };
        assert_eq!([0, 0, 20].map(due), [Due::After(SHORT_WAIT), Due::NotYet, Due::After(SHORT_WAIT)]);
        assert!(!schedule.note_timer_rang(DAY + SHORT_WAIT));
        assert_eq!(due(30), Due::NotYet);
        assert!(schedule.note_timer_rang(DAY + 20 * SECOND + SHORT_WAIT) && !schedule.has_timer());
    }

    #[test]
    fn there_is_one_timer_at_a_time_and_only_the_first_few_are_quick() {
        let schedule = Schedule::default();
        let due = |now| schedule.after_request(unreported(0, 1, false, false), now);
        for _ in 0..QUICK_REPORTS {
            assert_eq!([due(DAY), due(DAY)], [Due::After(QUICK_DELAY), Due::NotYet]);
            schedule.note_timer_rang(DAY + QUICK_DELAY);
        }
        assert_eq!(due(DAY), Due::After(USUAL_DELAY));
        assert_ne!(due(DAY + MINUTE), Due::NotYet, "a lost timer is set again");
    }
}
