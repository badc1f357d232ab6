//! How much of today's quotas is spent, and what that leaves for each use.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::resource::Resource;
use super::table::{NEARLY_SPENT, Use};
use crate::settings::Plan;
use crate::sql::Statement;
use crate::time::{Millis, day_fraction, day_of};

/// A rollback reads about so many rows for each that it writes.
const READS_OF_AN_UNDO_ROW: u64 = 10;
/// The part of a quota from which its spending shows the day's pace.
const PACE_SHOWS_FROM: f64 = 0.3;

/// One day's spending by all isolates, as far as it is known.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pressure {
    pub day: u64,
    /// D1's row writes include those that are booked and not yet reported.
    pub spent: BTreeMap<Resource, u64>,
    /// D1's row writes, by what they were for.
    pub written_for: BTreeMap<Use, u64>,
    /// The row writes that it would take to roll back every record that a push has replaced today.
    pub held_for_undo: u64,
}

/// What a use may still spend, and the quota that bounds it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Headroom {
    pub left: u64,
    pub resource: Resource,
}

impl Pressure {
    /// Starts afresh if `now` is on a later day. The day never moves back, whatever the clock does.
    pub fn advance(&mut self, now: Millis) {
        if day_of(now) > self.day {
            *self = Self { day: day_of(now), ..Self::default() };
        }
    }

    pub fn spent(&self, resource: Resource) -> u64 {
        self.spent.get(&resource).copied().unwrap_or(0)
    }

    /// What is spent, with what is held for undoing pushes.
    pub fn taken(&self, resource: Resource) -> u64 {
        let for_each_held_row = match resource {
            Resource::D1RowsWritten => 1,
            Resource::D1RowsRead => READS_OF_AN_UNDO_ROW,
            _ => 0,
        };
        self.spent(resource) + for_each_held_row * self.held_for_undo
    }

    /// The same with more of D1's row writes spent, on no use in particular.
    pub fn with_rows_written(mut self, rows: u64) -> Self {
        *self.spent.entry(Resource::D1RowsWritten).or_default() += rows;
        self
    }

    pub fn is_nearly_spent(&self, resource: Resource, plan: Plan) -> bool {
        plan == Plan::Free && self.taken(resource) >= resource.daily(plan) / 100 * NEARLY_SPENT
    }

    /// What is spent by work that does not stop by itself well short of the quota.
    pub fn unbounded(&self, resource: Resource) -> u64 {
        let gives_way =
            |purpose: &Use| resource == Resource::D1RowsWritten && purpose.rule().gives_way_early();
        let bounded = self.written_for.iter().filter(|(purpose, _)| gives_way(purpose)).map(|(_, rows)| rows);
        self.spent(resource).saturating_sub(bounded.sum())
    }

    /// How many times over the free plan's quota would be spent by midnight, if that work kept the day's pace.
    /// A small part of the quota shows no pace. Nor do KV's writes, which the Gate paces.
    pub fn by_midnight(&self, resource: Resource, now: Millis) -> Option<f64> {
        let part = |amount: u64| amount as f64 / resource.daily(Plan::Free) as f64;
        let (spent, unbounded) = (part(self.spent(resource)), part(self.unbounded(resource)));
        (resource != Resource::KvWrites && unbounded >= PACE_SHOWS_FROM)
            .then(|| spent - unbounded + unbounded / day_fraction(now).max(1.0 / 1440.0))
    }

    /// In units of the use's first resource. Any other only stops it, once that has reached the use's line.
    pub fn room(&self, purpose: Use, plan: Plan, now: Millis) -> Headroom {
        let (rule, mut room) =
            (purpose.rule(), Headroom { left: u64::MAX, resource: Resource::D1RowsWritten });
        for (place, &resource) in rule.resources.iter().enumerate().filter(|_| plan == Plan::Free) {
            let taken =
                if purpose.may_take_undo_rows() { self.spent(resource) } else { self.taken(resource) };
            let left = rule.line.of(resource.daily(plan), now).saturating_sub(taken);
            if place == 0 || left == 0 {
                room = Headroom { left, resource };
            }
        }
        if let Some(share) = rule.share.filter(|_| plan == Plan::Free || rule.is_by_visitors) {
            let own = self.written_for.get(&purpose).copied().unwrap_or(0);
            room.left = room.left.min(share.of(Resource::D1RowsWritten.daily(plan), now).saturating_sub(own));
        }
        room
    }
}

/// The last day on which each quota was nearly spent, if any. It is in `purge_state`, so that a new isolate
/// learns of it with its first query.
#[derive(Clone, Copy, Default)]
pub struct NearlySpentDays {
    pub d1_day: Option<u64>,
    pub objects_day: Option<u64>,
}

impl NearlySpentDays {
    /// The columns have 0 for no day.
    pub fn announce(self) -> Statement {
        Statement::new(
            "UPDATE purge_state SET d1_scarce_day = max(d1_scarce_day, ?1), objects_scarce_day = max(objects_scarce_day, ?2)
             WHERE d1_scarce_day < ?1 OR objects_scarce_day < ?2",
        )
        .bind(self.d1_day.unwrap_or(0))
        .bind(self.objects_day.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::HOUR;

    #[test]
    fn each_use_has_what_those_above_it_leave_and_the_rows_held_for_undo_are_for_nothing_else() {
        let pressure = Pressure {
            day: 0,
            spent: [(Resource::D1RowsWritten, 50_000), (Resource::D1RowsRead, 2_500_000)].into(),
            written_for: [(Use::Timestamp, 23_000)].into(),
            held_for_undo: 20_000,
        };
        let cases = [
            (Use::Undo, 48_000),
            (Use::Revocation, 27_000),
            (Use::Purge, 25_000),
            (Use::Change, 20_000),
            (Use::Fill, 10_000),
            (Use::Chore, 5_000),
            (Use::Timestamp, 1_000),
            (Use::RenewalAhead, 0),
        ];
        for (purpose, left) in cases {
            assert!(pressure.room(purpose, Plan::Free, 12 * HOUR).left.abs_diff(left) <= 1, "{purpose:?}");
        }
        assert_eq!(pressure.room(Use::Change, Plan::Paid, 0).left, u64::MAX);
    }

    #[test]
    fn frequent_checks_get_only_what_the_day_so_far_has_left_over() {
        let pressure = Pressure { spent: [(Resource::D1RowsWritten, 30_000)].into(), ..Pressure::default() };
        let left = |purpose, hour| pressure.room(purpose, Plan::Free, hour * HOUR).left;
        assert_eq!([6, 12].map(|hour| left(Use::FrequentCheck, hour).div_ceil(1000)), [0, 6]);
        assert_eq!(left(Use::Timestamp, 6).div_ceil(1000), 16);
    }

    #[test]
    fn work_that_stops_by_itself_is_not_on_course_to_spend_a_quota() {
        let by_midnight = |fills, pushes| {
            let spent = [(Resource::D1RowsWritten, fills + pushes)].into();
            let written_for = [(Use::Fill, fills), (Use::Change, pushes)].into();
            Pressure { spent, written_for, ..Pressure::default() }
                .by_midnight(Resource::D1RowsWritten, 12 * HOUR)
        };
        assert_eq!([by_midnight(55_000, 5_000), by_midnight(25_000, 50_000)], [None, Some(1.25)]);
    }

    #[test]
    fn spent_row_reads_stop_writes_too() {
        let pressure = Pressure { spent: [(Resource::D1RowsRead, 4_500_000)].into(), ..Pressure::default() };
        assert_eq!(
            pressure.room(Use::Change, Plan::Free, 0),
            Headroom { left: 0, resource: Resource::D1RowsRead }
        );
        assert_eq!(pressure.room(Use::Purge, Plan::Free, 0).left, 95_000);
    }
}
