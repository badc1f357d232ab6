//! An isolate's side of the account: whether a write may go ahead, must be booked first, or is refused.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;

use super::account::{Ask, Booking, Spending};
use super::cost::Cost;
use super::pressure::{Headroom, NearlySpentDays, Pressure};
use super::resource::{Resource, largest_database};
use super::tab::Tab;
use super::table::{DATABASE_FULL, Rank, Use};
use crate::failure::NoRoom;
use crate::settings::Plan;
use crate::time::{Millis, SECOND, day_of, is_within};

/// The rows that the admin, and visitors, may write for one use between two calls, so that small writes cost none.
const UNBOOKED_BY_ADMIN: u64 = 200;
const UNBOOKED_BY_VISITORS: u64 = 64;
/// The same while the account does not answer. The way back may have twice as much.
const ALONE_BY_ADMIN: u64 = 20_000;
const ALONE_BY_VISITORS: u64 = 500;
/// If D1's rows are nearly spent as well, only the way back goes on, and this far.
const ALONE_AND_SHORT: u64 = 1000;
/// For so long the admin is refused by the account's last answer, so that a loop of retries costs few calls.
const ANSWER_LIFE: Millis = 5 * SECOND;
/// For so long an answer of D1's that announced nothing is taken to mean that rows are not short.
const ANNOUNCEMENT_LIFE: Millis = 30 * SECOND;

/// What to do about a write.
#[derive(Debug, PartialEq)]
pub enum Next {
    Write,
    Ask(Ask),
    Refuse(NoRoom),
}

#[derive(Default)]
struct Today {
    /// The account's last answer, with what this isolate has learned since.
    pressure: Pressure,
    heard_at: Option<Millis>,
    tabs: BTreeMap<Use, Tab>,
    /// The rows that are to be held for undoing pushes, and those that rollbacks have freed.
    undo: Tab,
    freed: u64,
}

impl Today {
    fn tab(&self, purpose: Use) -> Tab {
        self.tabs.get(&purpose).copied().unwrap_or_default()
    }
}

pub struct Allowances {
    plan: Plan,
    today: RefCell<Today>,
    /// As of D1's last answer.
    database: RefCell<Database>,
}

#[derive(Default)]
struct Database {
    bytes: Option<u64>,
    unreported_bytes: Option<u64>,
    nearly_spent_days: NearlySpentDays,
    answered_at: Option<Millis>,
}

/// Room for one write. Unless it is settled, its booking is kept for the day: a write that is given up on may still commit.
pub struct Allowance<'a> {
    allowances: &'a Allowances,
    purpose: Use,
    /// What it has taken of its use's tab, and of the tab for undoing.
    taken: (u64, u64),
    day: u64,
    /// The rows that were written, and the change to those held for undoing.
    settled: Option<(u64, i64)>,
}

impl Allowance<'_> {
    pub fn settle(mut self, written: u64, undo: i64) {
        self.settled = Some((written, undo));
    }

    /// For a write that did not happen, or room that was only kept for writes which count their own rows.
    pub fn release(self) {
        self.settle(0, 0);
    }
}

impl Drop for Allowance<'_> {
    fn drop(&mut self) {
        let mut today = self.allowances.today.borrow_mut();
        if today.pressure.day == self.day {
            let ((rows, to_hold), (written, undo)) = (self.taken, self.settled.unzip());
            today.tabs.entry(self.purpose).or_default().end(rows, written);
            today.undo.end(to_hold, undo.map(|undo| undo.max(0).unsigned_abs()));
            today.freed += undo.unwrap_or(0).min(0).unsigned_abs();
        }
    }
}

impl Allowances {
    pub fn new(plan: Plan) -> Self {
        Self { plan, today: RefCell::default(), database: RefCell::default() }
    }

    fn today(&self, now: Millis) -> RefMut<'_, Today> {
        let mut today = self.today.borrow_mut();
        if day_of(now) > today.pressure.day {
            *today = Today::default();
            today.pressure.advance(now);
        }
        today
    }

    /// Takes in the account's answer to a report or an `Ask`.
    pub fn hear(&self, pressure: Pressure, now: Millis) {
        let mut today = self.today(now);
        if pressure.day == today.pressure.day {
            (today.pressure, today.heard_at) = (pressure, Some(now));
        }
    }

    /// The account has the last report, and so counts its rows itself.
    pub fn note_report_confirmed(&self) {
        let today = &mut *self.today.borrow_mut();
        today.tabs.values_mut().chain([&mut today.undo]).for_each(Tab::confirm);
    }

    /// Takes in what came with an answer of D1's. A backup can read a day's rows between two reports.
    pub fn note_query(&self, rows_read: u64, database_bytes: Option<u64>, now: Millis) {
        *self.today(now).pressure.spent.entry(Resource::D1RowsRead).or_default() += rows_read;
        let mut database = self.database.borrow_mut();
        if database_bytes.is_some() {
            (database.bytes, database.unreported_bytes) = (database_bytes, database_bytes);
        }
    }

    /// Takes in a call to an object. Warming can make thousands between two reports.
    pub fn note_object_call(&self, rows_written: u64, now: Millis) {
        let spent = &mut self.today(now).pressure.spent;
        *spent.entry(Resource::ObjectRequests).or_default() += 1;
        *spent.entry(Resource::ObjectRowsWritten).or_default() += rows_written;
    }

    pub fn note_nearly_spent(&self, days: NearlySpentDays, now: Millis) {
        let mut database = self.database.borrow_mut();
        (database.nearly_spent_days, database.answered_at) = (days, Some(now));
    }

    /// The database's size, if D1 has given it since this was last asked. An old one must not pass for news.
    pub fn take_database_bytes(&self) -> Option<u64> {
        self.database.borrow_mut().unreported_bytes.take()
    }

    pub fn database_bytes(&self) -> Option<u64> {
        self.database.borrow().bytes
    }

    /// As of the account's last answer today.
    pub fn pressure(&self, now: Millis) -> Pressure {
        self.today(now).pressure.clone()
    }

    pub fn has_heard(&self, now: Millis) -> bool {
        self.today(now).heard_at.is_some()
    }

    /// Whether any isolate has announced that D1's row writes, and the objects' quotas, are nearly spent today.
    fn announced(&self, now: Millis) -> (bool, bool) {
        let days = self.database.borrow().nearly_spent_days;
        (days.d1_day == Some(day_of(now)), days.objects_day == Some(day_of(now)))
    }

    /// What this isolate knows to be nearly spent, if the others have not been told yet.
    pub fn unannounced(&self, now: Millis) -> Option<NearlySpentDays> {
        let (today, (d1, objects)) = (self.today(now), self.announced(now));
        let day = |resources: &[Resource]| {
            resources
                .iter()
                .any(|resource| today.pressure.is_nearly_spent(*resource, self.plan))
                .then(|| day_of(now))
        };
        let d1_day = day(&[Resource::D1RowsWritten]).filter(|_| !d1);
        let objects_day = day(Use::VisitCount.rule().resources).filter(|_| !objects);
        d1_day.or(objects_day).map(|_| NearlySpentDays { d1_day, objects_day })
    }

    fn room(&self, purpose: Use, now: Millis) -> Headroom {
        let (rule, (d1, objects)) = (purpose.rule(), self.announced(now));
        let is_announced = |resource: &&Resource| match resource {
            Resource::D1RowsWritten => d1,
            Resource::ObjectRequests => objects,
            _ => false,
        };
        // An announcement may be newer than the account's last answer.
        match rule.resources.iter().find(is_announced).filter(|_| rule.gives_way_early()) {
            Some(&resource) => Headroom { left: 0, resource },
            None => self.today(now).pressure.room(purpose, self.plan, now),
        }
    }

    /// How much a use may still spend, as far as this isolate knows.
    pub fn left_for(&self, purpose: Use, now: Millis) -> u64 {
        self.room(purpose, now).left
    }

    /// Whether a use has any room left, with the reason if it has none.
    pub fn check(&self, purpose: Use, now: Millis) -> Result<(), NoRoom> {
        let room = self.room(purpose, now);
        if room.left > 0 { Ok(()) } else { Err(purpose.rows(0).refusal(room, now)) }
    }

    /// Whether D1's row writes are nearly spent, by the account or by any isolate's word.
    pub fn is_short(&self, now: Millis) -> bool {
        self.announced(now).0 || self.today(now).pressure.is_nearly_spent(Resource::D1RowsWritten, self.plan)
    }

    pub fn decide(&self, cost: &Cost, now: Millis) -> Next {
        let (rule, largest) = (cost.purpose.rule(), largest_database(self.plan));
        if cost.is_owed || cost.rows == 0 {
            return Next::Write;
        }
        let is_full = |bytes: &u64| cost.purpose.fills_database() && *bytes >= largest / 100 * DATABASE_FULL;
        if let Some(bytes) = self.database_bytes().filter(is_full) {
            return Next::Refuse(NoRoom::DatabaseFull {
                megabytes: bytes / 1_000_000,
                of: largest / 1_000_000,
            });
        }
        let (room, is_short) = (self.room(cost.purpose, now), self.is_short(now));
        let today = self.today(now);
        let rows = today.tab(cost.purpose).unbooked(cost.rows);
        let undo = if cost.to_hold() > 0 { today.undo.unbooked(cost.to_hold()) } else { 0 };
        let is_current =
            rule.is_by_visitors || today.heard_at.is_some_and(|at| is_within(at, ANSWER_LIFE, now));
        // An isolate that is new or has been idle may have missed that rows are short.
        let is_informed =
            self.database.borrow().answered_at.is_some_and(|at| is_within(at, ANNOUNCEMENT_LIFE, now));
        let unbooked = if rule.is_by_visitors { UNBOOKED_BY_VISITORS } else { UNBOOKED_BY_ADMIN };
        if rows + undo > room.left && is_current {
            Next::Refuse(cost.refusal(room, now))
        } else if rows + undo == 0
            || room.left == u64::MAX
            || (rows + undo <= unbooked.min(room.left) && !is_short && is_informed && cost.host.is_none())
        {
            Next::Write
        } else {
            // What has the day's last rows must not be refused for a report that the account may have after all.
            let unheard = if cost.purpose.may_take_undo_rows() {
                0
            } else {
                today.tabs.values().chain([&today.undo]).map(|tab| tab.unheard()).sum()
            };
            Next::Ask(Ask { purpose: cost.purpose, rows, undo, unheard, host: cost.host.map(str::to_owned) })
        }
    }

    /// Goes on from `Next::Ask`, with the account's answer if it gave one.
    pub fn conclude(
        &self,
        cost: &Cost,
        ask: &Ask,
        answer: Option<Booking>,
        now: Millis,
    ) -> Result<(), NoRoom> {
        let Some(Booking { is_booked, pressure }) = answer else { return self.check_alone(cost, now) };
        let room = pressure.clone().with_rows_written(ask.unheard).room(cost.purpose, self.plan, now);
        self.hear(pressure, now);
        if !is_booked {
            return Err(cost.refusal(room, now));
        }
        let mut today = self.today(now);
        today.tabs.entry(cost.purpose).or_default().book(ask.rows);
        today.undo.book(ask.undo);
        Ok(())
    }

    /// For when the account does not answer: goes by its last answer, and all that this isolate has taken since.
    fn check_alone(&self, cost: &Cost, now: Millis) -> Result<(), NoRoom> {
        let (rule, is_short) = (cost.purpose.rule(), self.is_short(now));
        // Its rows have been held for it, by a push that found room for them.
        if cost.undo < 0 {
            return Ok(());
        }
        let (room, today) = (self.room(cost.purpose, now), self.today(now));
        let own = today.tab(cost.purpose).uncounted(0) + cost.rows;
        let of_uses: u64 = today.tabs.values().map(|tab| tab.uncounted(0)).sum();
        let all = of_uses + cost.rows + today.undo.uncounted(cost.to_hold());
        let fits = match (rule.is_by_visitors, rule.rank <= Rank::WayBack, is_short) {
            (true, ..) => own <= ALONE_BY_VISITORS,
            (_, true, true) => own <= ALONE_AND_SHORT.min(room.left),
            (_, true, false) => all <= (2 * ALONE_BY_ADMIN).min(room.left),
            (_, false, false) => all <= ALONE_BY_ADMIN.min(room.left),
            (_, false, true) => false,
        };
        if fits { Ok(()) } else { Err(NoRoom::Unknown) }
    }

    /// Begins a write that may go ahead.
    pub fn begin(&self, cost: &Cost, now: Millis) -> Allowance<'_> {
        let (mut today, taken) =
            (self.today(now), if cost.is_owed { (0, 0) } else { (cost.rows, cost.to_hold()) });
        today.tabs.entry(cost.purpose).or_default().begin(taken.0);
        today.undo.begin(taken.1);
        Allowance { allowances: self, purpose: cost.purpose, taken, day: today.pressure.day, settled: None }
    }

    /// What the next report says of the rows.
    pub fn take_spending(&self, now: Millis) -> Spending {
        let today = &mut *self.today(now);
        let ((held, booked), freed) = (today.undo.close(), std::mem::take(&mut today.freed));
        let undo = held.cast_signed() - (booked + freed).cast_signed();
        let mut spending = Spending { day: today.pressure.day, undo, ..Spending::default() };
        for (purpose, tab) in &mut today.tabs {
            let (written, released) = tab.close();
            spending.written.extend((written > 0).then_some((*purpose, written)));
            spending.released.extend((released > 0).then_some((*purpose, released)));
        }
        spending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_in_an_unanswered_report_count_against_all_but_a_rollback() {
        let allowances = Allowances::new(Plan::Free);
        allowances.begin(&Use::Change.rows(5000), 0).settle(5000, 0);
        allowances.take_spending(0);
        let unheard = |purpose: Use| match allowances.decide(&purpose.rows(10), 0) {
            Next::Ask(ask) => Some(ask.unheard),
            _ => None,
        };
        assert_eq!([Use::Purge, Use::Undo].map(unheard), [Some(5000), Some(0)]);
        allowances.note_report_confirmed();
        assert_eq!(unheard(Use::Purge), Some(0));
    }
}
