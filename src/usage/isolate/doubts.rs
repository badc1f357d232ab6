//! Tells D1 when an isolate holds usage that it cannot report. That usage is lost if the isolate ends
//! first, so those days are not called complete until a report has caught up.

use std::cell::RefCell;
use std::collections::BTreeSet;

use crate::failure::Fault;
use crate::quota::Use;
use crate::sql::Statement;
use crate::stores::{Backends, Leases};
use crate::time::{SECOND, day_of};
use crate::usage::protocol::{DOUBTS, DOUBTS_CLEARED, OBJECTS_SPENT};
use crate::usage::tally::Tally;

pub struct Doubts {
    /// Those that D1 has been told of.
    days: RefCell<BTreeSet<u64>>,
    writing: Leases<()>,
}

impl Doubts {
    pub fn new() -> Self {
        Self { days: RefCell::default(), writing: Leases::new(3 * SECOND) }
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
        let add =
            "INSERT INTO daily_stats (day, name, count) SELECT value ->> 0, value ->> 1, 1 FROM json_each(?1)
            WHERE true ON CONFLICT (day, name) DO UPDATE SET count = count + 1";
        let (cost, add) = (Use::Notice.rows(stats.len() as u64), Statement::new(add).bind_json(&stats));
        if !stats.is_empty() && backends.db().write(cost, vec![add]).await.is_ok() {
            self.days.borrow_mut().extend(days);
        }
    }

    /// For the report that has all that was held.
    pub fn clear_with(&self, tally: &mut Tally) {
        for day in self.days.take() {
            tally.add_stat(day, DOUBTS_CLEARED.name(), 1);
        }
    }
}
