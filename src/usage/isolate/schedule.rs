//! When an isolate reports its tally: soon enough to lose little, and seldom enough for the objects' quota.

use std::cell::Cell;

use crate::time::{MINUTE, Millis, SECOND, is_within};
use crate::usage::object::buffer::MOST_LINES;

/// The most that a dying isolate loses. With two calls, it fits the 30 s that `wait_until` gives.
const USUAL_DELAY: Millis = 20 * SECOND;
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
    /// Whether it is better left for a later request than given a call of its own.
    pub may_wait_long: F,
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
    timer_set_at: Cell<Option<Millis>>,
    quick_again_at: Cell<Millis>,
}

impl Schedule {
    pub fn has_timer(&self) -> bool {
        self.timer_set_at.get().is_some()
    }

    pub fn note_timer_rang(&self) {
        self.timer_set_at.set(None);
    }

    pub fn after_request(&self, unreported: Unreported<impl Fn() -> bool>, now: Millis) -> Due {
        let most_lines =
            if is_within(unreported.since, BUSY_PAUSE, now) { MOST_HELD_LINES / 2 } else { MOST_LINES };
        if unreported.lines >= most_lines && !unreported.has_unconfirmed_report {
            return Due::Now;
        }
        // A timer that is older was lost with its request.
        let is_timed = self.timer_set_at.get().is_some_and(|at| is_within(at, USUAL_DELAY + 2 * SECOND, now));
        if is_timed || (is_within(unreported.since, LONG_DELAY, now) && (unreported.may_wait_long)()) {
            return Due::NotYet;
        }
        let quick_again_at =
            self.quick_again_at.get().max(now.saturating_sub(QUICK_REPORTS * QUICK_REPORT_COST));
        self.quick_again_at.set(quick_again_at.min(now) + QUICK_REPORT_COST);
        self.timer_set_at.set(Some(now));
        Due::After(if quick_again_at < now { QUICK_DELAY } else { USUAL_DELAY })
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
    ) -> Unreported<impl Fn() -> bool> {
        Unreported { since: DAY - age, lines, has_unconfirmed_report, may_wait_long: move || may_wait }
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
    fn there_is_one_timer_at_a_time_and_only_the_first_few_are_quick() {
        let schedule = Schedule::default();
        let due = |now| schedule.after_request(unreported(0, 1, false, false), now);
        for _ in 0..QUICK_REPORTS {
            assert_eq!([due(DAY), due(DAY)], [Due::After(QUICK_DELAY), Due::NotYet]);
            schedule.note_timer_rang();
        }
        assert_eq!(due(DAY), Due::After(USUAL_DELAY));
        assert_ne!(due(DAY + MINUTE), Due::NotYet, "a lost timer is set again");
    }
}
