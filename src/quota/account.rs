//! The day's one account of the quotas, as the shared `Meter` object keeps it.
//!
//! Isolates report what they have spent up to 20 s late, and an import outruns that. So larger writes are
//! booked here beforehand, and the report that counts the rows releases the booking.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bounded_counts::BoundedCounts;
use super::pressure::Pressure;
use super::resource::Resource;
use super::table::{PROMPT_REPORTS, SITE_PURGES_OF_ONE_HOST, Use};
use crate::settings::Plan;
use crate::time::{DAY, MINUTE, Millis, day_of};

/// The time over which the pace of calls to the objects is taken.
const PACE_WINDOW: Millis = 3 * MINUTE;

/// What an isolate says to the account. No release knows this call.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gives `Booking`.
    Ask(Ask),
}

/// A request to book some of D1's row writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ask {
    pub purpose: Use,
    pub rows: u64,
    /// Further rows to hold for undoing it. They are held from now, since the isolate may not live to report them.
    #[serde(default)]
    pub undo: u64,
    /// Rows in a report that the account may lack, as after it has been silent. They must fit too.
    #[serde(default)]
    pub unheard: u64,
    /// The site that asks for a purge, if there are several.
    pub host: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Booking {
    pub is_booked: bool,
    pub pressure: Pressure,
}

/// In a report: what D1's row writes were for, and the bookings that are over.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Spending {
    pub day: u64,
    pub written: BTreeMap<Use, u64>,
    pub released: BTreeMap<Use, u64>,
    /// The rows that pushes have added to those held for undoing them, less those that were held with a booking,
    /// and those that rollbacks have freed.
    pub undo: i64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Account {
    /// What isolates have reported. Its `held_for_undo` is in `undo` instead.
    reported: Pressure,
    booked: BTreeMap<Use, u64>,
    /// Below zero while a rollback is reported and its push is not yet.
    undo: i64,
    site_purges_by_host: BoundedCounts,
    /// The objects' requests of the last few minutes, weighted by age, and when that was worked out.
    recent_calls: (f64, Millis),
}

impl Account {
    pub fn advance(&mut self, now: Millis) {
        if day_of(now) > self.reported.day {
            *self = Self { recent_calls: self.recent_calls, ..Self::default() };
            self.reported.advance(now);
        }
    }

    /// What is spent, and what is booked.
    pub fn pressure(&self) -> Pressure {
        let mut pressure = self.reported();
        for (purpose, rows) in &self.booked {
            *pressure.spent.entry(Resource::D1RowsWritten).or_default() += rows;
            *pressure.written_for.entry(*purpose).or_default() += rows;
        }
        pressure
    }

    /// What isolates have reported, without what is only booked.
    pub fn reported(&self) -> Pressure {
        Pressure { held_for_undo: self.undo.max(0).unsigned_abs(), ..self.reported.clone() }
    }

    /// Takes in a report: how much of each resource it says was spent today, and on what.
    pub fn add(&mut self, spent: impl Fn(Resource) -> u64, spending: Spending, now: Millis) {
        for resource in Resource::ALL {
            *self.reported.spent.entry(resource).or_default() += spent(resource);
        }
        self.recent_calls = (self.recent_calls(now) + spent(Resource::ObjectRequests) as f64, now);
        if spending.day != self.reported.day {
            return;
        }
        self.undo += spending.undo;
        for (purpose, rows) in spending.written {
            *self.reported.written_for.entry(purpose).or_default() += rows;
        }
        for (purpose, rows) in spending.released {
            self.booked.entry(purpose).and_modify(|booked| *booked = booked.saturating_sub(rows));
        }
    }

    fn recent_calls(&self, now: Millis) -> f64 {
        let (calls, at) = self.recent_calls;
        calls * (-(now.saturating_sub(at) as f64) / PACE_WINDOW as f64).exp()
    }

    /// Whether the objects are called so often that reports should ride on calls that are made anyway.
    pub fn is_busy(&self, plan: Plan, now: Millis) -> bool {
        let at_that_pace = self.recent_calls(now) * (DAY / PACE_WINDOW) as f64;
        plan == Plan::Free
            && at_that_pace > (Resource::ObjectRequests.daily(plan) / 100 * PROMPT_REPORTS) as f64
    }

    pub fn book(
        &mut self,
        Ask { purpose, rows, undo, unheard, host }: &Ask,
        plan: Plan,
        now: Millis,
    ) -> Booking {
        let share =
            purpose.rule().share.map_or(0, |share| share.of(Resource::D1RowsWritten.daily(plan), now));
        // A host's last purge may cross its line, or a large one would never fit in the morning.
        let has_had_its_part = host.as_deref().is_some_and(|host| {
            f64::from(self.site_purges_by_host.of(host)) >= share as f64 * SITE_PURGES_OF_ONE_HOST
        });
        let room = self.pressure().with_rows_written(*unheard).room(*purpose, plan, now);
        let is_booked = !has_had_its_part && rows + undo <= room.left;
        if is_booked {
            *self.booked.entry(*purpose).or_default() += rows;
            self.undo += undo.cast_signed();
            if let Some(host) = host {
                self.site_purges_by_host.add(host, u32::try_from(*rows).unwrap_or(u32::MAX));
            }
        }
        Booking { is_booked, pressure: self.pressure() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::HOUR;

    #[test]
    fn sites_purges_are_paced_and_one_host_gets_about_half() {
        let mut account = Account::default();
        // At midnight the share has 3,000 rows.
        let cases = [
            ("a.test", 3001, 0, false),
            ("a.test", 2000, 0, true),
            ("a.test", 1, 0, false),
            ("b.test", 1001, 0, false),
            ("b.test", 900, 0, true),
            ("a.test", 1000, 12 * HOUR, true),
        ];
        for case @ (host, rows, now, expected) in cases {
            let ask = Ask { purpose: Use::SitePurge, rows, undo: 0, unheard: 0, host: Some(host.to_owned()) };
            assert_eq!(account.book(&ask, Plan::Free, now).is_booked, expected, "{case:?}");
        }
    }

    #[test]
    fn unheard_rows_count_against_the_day_and_not_against_a_share() {
        for (unheard, expected) in [(18_000, true), (91_950, false)] {
            let ask = Ask { purpose: Use::SitePurge, rows: 100, undo: 0, unheard, host: None };
            assert_eq!(Account::default().book(&ask, Plan::Free, 0).is_booked, expected, "{unheard}");
        }
    }

    #[test]
    fn a_booking_counts_until_its_report_and_a_report_of_yesterday_releases_none_of_todays() {
        let mut account = Account::default();
        account.advance(DAY);
        account.book(
            &Ask { purpose: Use::Change, rows: 500, undo: 0, unheard: 0, host: None },
            Plan::Free,
            DAY,
        );
        let mut after_report = |day, written| {
            let spending = Spending { day, released: [(Use::Change, 500)].into(), ..Spending::default() };
            account.add(
                |resource| if resource == Resource::D1RowsWritten { written } else { 0 },
                spending,
                DAY,
            );
            account.pressure().spent(Resource::D1RowsWritten)
        };
        assert_eq!([after_report(0, 0), after_report(1, 300)], [500, 300]);
    }
}
