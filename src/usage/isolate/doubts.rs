//! Tells D1 when an isolate holds usage that it cannot report. That usage is lost if the isolate ends
//! first, so those days are not called complete until a report has caught up.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use crate::backoff::Backoff;
use crate::failure::Fault;
use crate::quota::Use;
use crate::sql::Statement;
use crate::stores::{Backends, Leases};
use crate::time::{Millis, SECOND, day_of};
use crate::usage::protocol::{DOUBTS, DOUBTS_CLEARED, OBJECTS_SPENT};
use crate::usage::tally::Tally;

const PAUSE_BETWEEN_TRIES: Millis = 5 * SECOND;

pub struct Doubts {
    /// Those that D1 has been told of.
    days: RefCell<BTreeSet<u64>>,
    writing: Leases<()>,
    /// The last day of which D1 has been told that keyless counts are held back to spare the objects.
    held_back_on: Cell<u64>,
    next_try: Cell<Backoff>,
}

impl Doubts {
    pub fn new() -> Self {
        Self {
            days: RefCell::default(),
            held_back_on: Cell::new(0),
            next_try: Cell::default(),
            writing: Leases::new(3 * SECOND),
        }
    }

    pub fn are_open(&self) -> bool {
        !self.days.borrow().is_empty()
    }

    /// `fault` is why the report failed. Each of the `days` costs a row once.
    pub async fn raise(&self, backends: &Backends, mut days: BTreeSet<u64>, fault: &Fault) {
        let Some(_lease) = self.writing.try_lead("", backends.now()) else { return };
        let spent_on = matches!(fault, Fault::QuotaSpent(_)).then(|| day_of(backends.now()));
        days.extend(spent_on);
        days.retain(|day| !self.days.borrow().contains(day));
        let mut stats = Vec::from_iter(days.iter().map(|day| (*day, DOUBTS.name())));
        stats.extend(spent_on.filter(|day| days.contains(day)).map(|day| (day, OBJECTS_SPENT.name())));
        if !stats.is_empty() && add_to_d1(backends, &stats).await.is_ok() {
            self.days.borrow_mut().extend(days);
        }
    }

    /// Says whether the caller is to `raise_for_good`, now that counts are held back to spare the objects.
    pub fn begins_holding(&self, now: Millis) -> bool {
        let is_due = self.held_back_on.get() != day_of(now) && !self.next_try.get().holds(now);
        if is_due {
            self.next_try.set(Backoff::of(PAUSE_BETWEEN_TRIES, now));
        }
        is_due
    }

    /// For a day on which counts are held back. Raising and clearing a doubt for each wait would take too many rows.
    pub async fn raise_for_good(&self, backends: &Backends, now: Millis) {
        if add_to_d1(backends, &[(day_of(now), DOUBTS.name())]).await.is_ok() {
            self.held_back_on.set(day_of(now));
        }
    }

    /// For the report that has all that was held.
    pub fn clear_with(&self, tally: &mut Tally) {
        for day in self.days.take() {
            tally.add_stat(day, DOUBTS_CLEARED.name(), 1);
        }
    }
}

/// Adds one to each day's stat.
async fn add_to_d1(backends: &Backends, stats: &[(u64, String)]) -> Result<(), Fault> {
    let sql =
        "INSERT INTO daily_stats (day, name, count) SELECT value ->> 0, value ->> 1, 1 FROM json_each(?1)
        WHERE true ON CONFLICT (day, name) DO UPDATE SET count = count + 1";
    let add = Statement::new(sql).bind_json(&stats);
    backends.db().write(Use::Notice.rows(stats.len() as u64), vec![add]).await.map(drop)
}
