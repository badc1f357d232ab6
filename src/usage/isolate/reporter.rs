//! An isolate's tally, and its way to the buffer. No request waits for any of it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::repeats::Repeats;
use super::schedule::{Due, MOST_HELD_LINES, Schedule, Unreported};
use crate::cache::Outcome;
use crate::failure::Fault;
use crate::purge::{Purges, RenewAhead};
use crate::stores::{Backends, Counter, Leases, NearlySpentDays, Turn};
use crate::time::{Millis, SECOND, day_of};
use crate::usage::protocol::{Call, NearlySpent, Report, ask};
use crate::usage::tally::{Tally, Use};

const MOST_OPEN_REPEATS: usize = 512;

pub struct Reporter {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    renew_ahead: Rc<RenewAhead>,
    name: String,
    tally: RefCell<Tally>,
    repeats: RefCell<Vec<Rc<Repeats>>>,
    /// When the oldest thing in the tally and the counters was counted.
    opened_at: Cell<Option<Millis>>,
    /// A report that the buffer may or may not have, and when it was first sent.
    unconfirmed: RefCell<Option<(Report, Millis)>>,
    reports_made: Cell<u64>,
    schedule: Schedule,
    sending: Leases<()>,
    postgres_nearly_spent_on: Cell<Option<u64>>,
}

impl Reporter {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, renew_ahead: Rc<RenewAhead>) -> Self {
        Self {
            name: backends.random_hex::<8>().unwrap_or_else(|_| backends.now().to_string()),
            backends,
            purges,
            renew_ahead,
            tally: RefCell::default(),
            repeats: RefCell::default(),
            opened_at: Cell::new(None),
            unconfirmed: RefCell::new(None),
            reports_made: Cell::new(0),
            schedule: Schedule::default(),
            sending: Leases::new(7 * SECOND),
            postgres_nearly_spent_on: Cell::new(None),
        }
    }

    /// Whether the answer to a report has said that today's Hyperdrive statements are nearly spent.
    pub fn postgres_is_nearly_spent(&self) -> bool {
        self.postgres_nearly_spent_on.get() == Some(day_of(self.backends.now()))
    }

    pub fn count(&self, shop: &str, key: &str, used: Use, now: Millis) {
        let mut tally = self.tally.borrow_mut();
        if tally.lines.len() >= MOST_HELD_LINES {
            return self.backends.counters.add(Counter("errors", "usage-dropped"), 1);
        }
        if let Some(line) = tally.line(day_of(now), shop, key) {
            match used {
                Use::Admitted { bytes } => {
                    (line.requests, line.bytes, line.last_at) = (line.requests + 1, line.bytes + bytes, now)
                }
                Use::Refused => line.refused += 1,
            }
        }
    }

    /// A count for hits that do not come through `count` and `after_request`. There is none unless a
    /// report is on its way to collect it.
    pub fn expect_repeats(&self, shop: &str, body_bytes: u64, now: Millis) -> Option<Rc<Repeats>> {
        if !self.schedule.has_timer() {
            return None;
        }
        if self.repeats.borrow().len() >= MOST_OPEN_REPEATS {
            self.collect_repeats();
        }
        let repeats = Rc::new(Repeats::new(shop, body_bytes, now));
        self.repeats.borrow_mut().push(repeats.clone());
        Some(repeats)
    }

    fn collect_repeats(&self) {
        for repeats in self.repeats.take() {
            let (answers, bytes) = repeats.close();
            self.backends.counters.add(Counter::REQUESTS, answers);
            self.backends.counters.add_answers(&Outcome::MEMORY_HIT, answers);
            if let Some(line) = self.tally.borrow_mut().line(day_of(repeats.at), &repeats.shop, "") {
                (line.requests, line.bytes) = (line.requests + answers, line.bytes + bytes);
            }
        }
    }

    /// Call after every request: sees to it that a report is on its way.
    pub fn after_request(self: &Rc<Self>, now: Millis) {
        self.backends.counters.add(Counter::REQUESTS, 1);
        if self.opened_at.get().is_some_and(|opened_at| day_of(opened_at) != day_of(now)) {
            self.collect_counters();
        }
        let since = self.opened_at.get().unwrap_or(now);
        self.opened_at.set(Some(since));
        let is_keyless = || self.tally.borrow().lines.iter().all(|line| line.key.is_empty());
        let unreported = Unreported {
            since,
            lines: self.tally.borrow().lines.len(),
            has_unconfirmed_report: self.unconfirmed.borrow().is_some(),
            may_wait_long: || self.purges.objects_are_nearly_spent() && is_keyless(),
        };
        let this = self.clone();
        match self.schedule.after_request(unreported, now) {
            Due::NotYet => {}
            Due::Now => {
                self.prepare_report();
                self.backends.spawn(async move { drop(this.send().await) });
            }
            Due::After(delay) => self.backends.spawn(async move {
                this.backends.ports.runtime.sleep(delay).await;
                this.schedule.note_timer_rang();
                drop(this.send().await);
            }),
        }
    }

    fn collect_counters(&self) {
        self.collect_repeats();
        let day = day_of(self.opened_at.take().unwrap_or_else(|| self.backends.now()));
        for (counter, count) in self.backends.counters.take() {
            self.tally.borrow_mut().add_stat(day, counter.name(), count);
        }
    }

    fn prepare_report(&self) {
        self.collect_counters();
        self.reports_made.set(self.reports_made.get() + 1);
        let report = Report {
            reporter: self.name.clone(),
            number: self.reports_made.get(),
            retry_age: None,
            tally: self.tally.take(),
            cookies: self.backends.counters.take_cookies(),
        };
        self.unconfirmed.replace(Some((report, self.backends.now())));
    }

    /// Reports everything counted so far. A report is repeated unchanged until it is confirmed, and
    /// the buffer knows a repeat by its number.
    pub async fn send(&self) -> Result<(), Fault> {
        let _lease = match self.sending.join("", self.backends.now()) {
            Turn::Lead(lease) => Some(lease),
            Turn::Follow(flight) => {
                flight.wait(&self.backends, "meter").await;
                self.sending.try_lead("", self.backends.now())
            }
        };
        self.deliver().await?;
        if self.unconfirmed.borrow().is_none()
            && (self.opened_at.get().is_some() || !self.tally.borrow().is_empty())
        {
            self.prepare_report();
        }
        self.deliver().await
    }

    /// The same for work that no request stands behind, which would otherwise never be reported.
    pub async fn send_counters(&self) -> Result<(), Fault> {
        self.opened_at.set(self.opened_at.get().or(Some(self.backends.now())));
        self.send().await
    }

    async fn deliver(&self) -> Result<(), Fault> {
        let report = self.unconfirmed.borrow_mut().as_mut().map(|(report, first_sent_at)| {
            let age = self.backends.now().saturating_sub(*first_sent_at);
            let is_retry = report.retry_age.replace(age).is_some();
            Report { retry_age: is_retry.then_some(age), ..report.clone() }
        });
        let Some(report) = report else { return Ok(()) };
        let (number, today) = (report.number, day_of(self.backends.now()));
        let nearly_spent: NearlySpent = ask(&self.backends, Call::Report(report)).await?;
        self.unconfirmed.borrow_mut().take_if(|(report, _)| report.number == number);
        self.postgres_nearly_spent_on.set(nearly_spent.postgres.then_some(today));
        if let Some(percent) = nearly_spent.d1_reads {
            self.renew_ahead.note_reads_spent(percent);
        }

        if (nearly_spent.d1 && !self.purges.d1_is_nearly_spent())
            || (nearly_spent.objects && !self.purges.objects_are_nearly_spent())
        {
            let day = |is_nearly_spent: bool| is_nearly_spent.then(|| day_of(self.backends.now()));
            let nearly_spent_days =
                NearlySpentDays { d1_day: day(nearly_spent.d1), objects_day: day(nearly_spent.objects) };
            self.backends.warn(
                "quota-scarce",
                "a daily quota is nearly spent; optional work is left out until 00:00 UTC",
            );
            drop(self.backends.db().write_briefly(vec![nearly_spent_days.announce()]).await);
        }
        Ok(())
    }
}
