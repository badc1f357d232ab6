//! An isolate's tally and heartbeats, and their way to the buffer. No request waits for it, but a report may ride on a
//! key's charge, for which one waits anyway.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use super::doubts::Doubts;
use super::errands::{Errands, TakeBack};
use super::repeats::Repeats;
use super::schedule::{Due, LONG_DELAY, MOST_HELD_LINES, Patience, Schedule, Unreported};
use super::webhook::post_alert;
use crate::cache::Outcome;
use crate::failure::Fault;
use crate::fleet::{Presence, Unsent, shop_key};
use crate::quota::Use;
use crate::stores::{Backends, Counter, Lease, Leases, Turn};
use crate::time::{Millis, SECOND, day_of, is_within};
use crate::usage::object::buffer::MOST_LINES;
use crate::usage::protocol::{Advance, Call, Cover, DOUBTS, Receipt, Report, ask};
use crate::usage::tally::{Counted, Tally};
use crate::watch::{OpenTrouble, Signs};

const MOST_OPEN_REPEATS: usize = 512;
/// Of charges that got no answer, which pile up while the Meter is down. The buffer holds fewer advances than this.
const MOST_COVERS: usize = 1024;

/// A longer report would hold up the visitor whose charge it rode on.
const MOST_LINES_ON_A_CHARGE: usize = 64;
/// An isolate that dies while its report waits takes one request's counts of the quotas with it. After so
/// many charges, that is a small part of what it has reported.
const CHARGES_BEFORE_RIDING: u64 = 4;
/// A backlog of heartbeats goes in several reports, and one request sends no more than this many.
const MOST_REPORTS_AT_ONCE: usize = 5;

pub struct Reporter {
    backends: Rc<Backends>,
    name: String,
    tally: RefCell<Tally>,
    heartbeats: RefCell<Unsent>,
    repeats: RefCell<Vec<Rc<Repeats>>>,
    charges_made: Cell<u64>,
    /// The advances that the tally takes the place of.
    covers: RefCell<Vec<Cover>>,
    charged_at: Cell<Option<Millis>>,
    /// When the oldest thing in the tally and the counters was counted.
    opened_at: Cell<Option<Millis>>,
    /// Whether the tally has requests that no charge has counted in the buffer.
    has_only_copy: Cell<bool>,
    /// A report that the buffer may or may not have, and when it was first sent.
    unconfirmed: RefCell<Option<(Report, Millis)>>,
    reports_made: Cell<u64>,
    schedule: Schedule,
    sending: Leases<()>,
    doubts: Doubts,
    errands: Errands,
    /// What the last receipt said.
    is_busy: Cell<bool>,
    findings: RefCell<Vec<OpenTrouble>>,
}

/// A charge on its way to the shared Meter.
pub struct Ride {
    cover: Cover,
    /// The number of the report that rides on it, and the right to send that.
    report: Option<(u64, Lease<()>)>,
}

impl Reporter {
    pub fn new(backends: Rc<Backends>, take_back: TakeBack) -> Self {
        Self {
            name: backends.random_hex::<8>().unwrap_or_else(|_| backends.now().to_string()),
            errands: Errands::new(backends.clone(), take_back),
            backends,
            tally: RefCell::default(),
            heartbeats: RefCell::default(),
            repeats: RefCell::default(),
            charges_made: Cell::new(0),
            covers: RefCell::default(),
            charged_at: Cell::new(None),
            opened_at: Cell::new(None),
            has_only_copy: Cell::new(false),
            unconfirmed: RefCell::new(None),
            reports_made: Cell::new(0),
            schedule: Schedule::default(),
            sending: Leases::new(7 * SECOND),
            doubts: Doubts::new(),
            is_busy: Cell::new(false),
            findings: RefCell::default(),
        }
    }

    /// `cover` is from the request's charge, if that may have counted it in the buffer already.
    pub fn count(&self, shop: &str, key: &str, used: Counted, cover: Option<Cover>, now: Millis) {
        let mut tally = self.tally.borrow_mut();
        self.has_only_copy.update(|has| has || !cover.as_ref().is_some_and(|cover| cover.is_advanced));
        cover.into_iter().for_each(|cover| self.add_cover(cover));
        if tally.lines.len() >= MOST_HELD_LINES {
            self.backends.counters.add(DOUBTS, 1);
            return self.backends.counters.add(Counter("errors", "usage-dropped"), 1);
        }
        if let Some(line) = tally.line(day_of(now), shop, key) {
            match used {
                Counted::Admitted { bytes } => {
                    (line.requests, line.bytes, line.last_at) = (line.requests + 1, line.bytes + bytes, now)
                }
                Counted::Refused => line.refused += 1,
            }
        }
    }

    /// Keeps a heartbeat for the next report. Says whether there was room for it.
    pub fn note_heartbeat(&self, shop: &str, presence: Presence) -> bool {
        self.heartbeats.borrow_mut().add(shop_key(shop), presence)
    }

    /// Whether there are heartbeats that the Meter may lack.
    pub fn has_heartbeats(&self) -> bool {
        self.heartbeats.borrow().shops() > 0
            || self.unconfirmed.borrow().as_ref().is_some_and(|(report, _)| !report.heartbeats.is_empty())
    }

    /// The lines of usage and the shops with heartbeats that are in no report yet.
    fn lines(&self) -> usize {
        self.tally.borrow().lines.len() + self.heartbeats.borrow().shops()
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
        self.has_only_copy.set(true);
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
        let unreported = Unreported {
            since,
            lines: self.lines(),
            has_unconfirmed_report: self.unconfirmed.borrow().is_some(),
            heartbeats_since: self.heartbeats.borrow().since,
            patience: || self.patience(now),
        };
        let this = self.clone();
        match self.schedule.after_request(unreported, now) {
            Due::NotYet
                if !self.schedule.has_timer()
                    && self.has_only_copy.get()
                    && self.doubts.begins_holding(now) =>
            {
                self.backends.spawn(async move { this.doubts.raise_for_good(&this.backends, now).await });
            }
            Due::NotYet => {}
            Due::Now => {
                self.prepare_report();
                self.backends.spawn(async move { drop(this.send().await) });
            }
            Due::After(delay) => self.backends.spawn(async move {
                this.backends.ports.runtime.sleep(delay).await;
                if !this.schedule.note_timer_rang(now + delay) {
                    return;
                }
                // A charge may have taken the report along meanwhile.
                let now = this.backends.now();
                if this.has_heartbeats()
                    || !(this.can_ride(now)
                        && this.opened_at.get().is_none_or(|at| is_within(at, LONG_DELAY, now)))
                {
                    drop(this.send().await);
                }
            }),
        }
    }

    fn patience(&self, now: Millis) -> Patience {
        let is_keyless = || self.tally.borrow().lines.iter().all(|line| line.key.is_empty());
        let would_wait = self.can_ride(now)
            || (!self.backends.has_room(Use::KeylessReport) && is_keyless() && !self.has_news());
        match would_wait {
            false => Patience::None,
            true if self.has_heartbeats() && self.backends.has_room(Use::HeartbeatReport) => Patience::Short,
            true if self.heartbeats.borrow().has_urgent && self.backends.has_room(Use::GuardReport) => {
                Patience::Short
            }
            true => Patience::Long,
        }
    }

    /// Whether this isolate has seen a trouble that the Meter does not know of, or has an errand for it.
    pub fn has_news(&self) -> bool {
        let is_known = |trouble| self.findings.borrow().iter().any(|open| open.trouble == trouble);
        !self.backends.signs.borrow().troubles().all(is_known) || self.errands.are_due()
    }

    /// Whether the report should wait for the next charge. If none comes, no request is lost with it.
    fn can_ride(&self, now: Millis) -> bool {
        self.is_busy.get()
            && self.charges_made.get() > CHARGES_BEFORE_RIDING
            && !self.has_only_copy.get()
            && self.unconfirmed.borrow().is_none()
            && self.charged_at.get().is_some_and(|at| is_within(at, LONG_DELAY, now))
            && !self.has_news()
    }

    fn collect_counters(&self) {
        self.collect_repeats();
        let day = day_of(self.opened_at.take().unwrap_or_else(|| self.backends.now()));
        for (name, count) in self.backends.counters.take() {
            self.tally.borrow_mut().add_stat(day, name, count);
        }
    }

    fn prepare_report(&self) {
        self.collect_counters();
        let Backends { allowances, signs, .. } = &*self.backends;
        let now = self.backends.now();
        self.doubts.clear_with(&mut self.tally.borrow_mut());
        self.has_only_copy.set(false);
        self.reports_made.set(self.reports_made.get() + 1);
        let report = Report {
            reporter: self.name.clone(),
            number: self.reports_made.get(),
            retry_age: None,
            tally: self.tally.take(),
            cookies: self.backends.counters.take_cookies(),
            missed: self.backends.counters.missed.take(),
            unannounced: self.backends.counters.unannounced.take(),
            spending: allowances.take_spending(now),
            signs: Signs { database_bytes: allowances.take_database_bytes(), ..signs.take() },
            covers: self.covers.take(),
            heartbeats: self.heartbeats.borrow_mut().take(MOST_LINES),
            layers: self.errands.layers_for_meter(),
        };
        self.unconfirmed.replace(Some((report, now)));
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
        for _ in 0..MOST_REPORTS_AT_ONCE {
            let waiting = self.heartbeats.borrow().shops();
            let has_counts = self.opened_at.get().is_some()
                || !self.tally.borrow().is_empty()
                || self.doubts.are_open()
                || self.errands.are_due();
            if self.unconfirmed.borrow().is_none() && (has_counts || waiting > 0) {
                self.prepare_report();
            }
            self.deliver().await?;
            self.errands.carry_out_verdicts().await;
            if waiting <= MOST_LINES && !self.errands.are_due() {
                break;
            }
        }
        Ok(())
    }

    /// The same for work that no request stands behind, which would otherwise never be reported.
    pub async fn send_counters(&self) -> Result<(), Fault> {
        self.opened_at.set(self.opened_at.get().or(Some(self.backends.now())));
        self.send().await
    }

    /// Gives the Meter the layers, which this isolate has just changed.
    pub async fn send_layers(&self) -> Result<(), Fault> {
        self.errands.note_change();
        self.send().await
    }

    /// The troubles that the Meter knew of at its last answer.
    pub fn findings(&self) -> Vec<OpenTrouble> {
        self.findings.borrow().clone()
    }

    /// The report that is yet to be confirmed, as it is to be sent now.
    fn outgoing(&self) -> Option<Report> {
        self.unconfirmed.borrow_mut().as_mut().map(|(report, first_sent_at)| {
            let age = self.backends.now().saturating_sub(*first_sent_at);
            let is_retry = report.retry_age.replace(age).is_some();
            Report { retry_age: is_retry.then_some(age), ..report.clone() }
        })
    }

    async fn deliver(&self) -> Result<(), Fault> {
        let Some(report) = self.outgoing() else { return Ok(()) };
        let number = report.number;
        match ask(&self.backends, Call::Report(Box::new(report))).await {
            Ok(receipt) => {
                self.take_receipt(Some(number), receipt).await;
                Ok(())
            }
            Err(fault) => {
                self.raise_doubt(&fault).await;
                Err(fault)
            }
        }
    }

    /// Begins a charge of `key`. Gives what it is to carry: the report, if none is under way, and the request's advance.
    pub fn board(&self, shop: &str, key: &str) -> (Ride, Option<Report>, Advance) {
        let now = self.backends.now();
        let is_small =
            self.unconfirmed.borrow().as_ref().map_or_else(
                || self.lines(),
                |(report, _)| report.tally.lines.len() + report.heartbeats.len(),
            ) <= MOST_LINES_ON_A_CHARGE;
        let lease = self.sending.try_lead("", now).filter(|_| is_small);
        if lease.is_some() && self.unconfirmed.borrow().is_none() {
            self.prepare_report();
        }
        let report = lease.as_ref().and_then(|_| self.outgoing());
        self.charges_made.update(|made| made + 1);
        let (number, after_report) = (self.charges_made.get(), self.reports_made.get());
        let cover = Cover { number, key: key.to_owned(), is_advanced: false };
        self.charged_at.set(Some(now));
        let advance = Advance {
            reporter: self.name.clone(),
            number,
            after_report,
            shop: shop.to_owned(),
            key: key.to_owned(),
        };
        (Ride { cover, report: report.as_ref().map(|report| report.number).zip(lease) }, report, advance)
    }

    /// Ends a charge, with its receipt and whether the buffer has counted its request.
    /// If it has or may have, gives the cover that the request must `count` or `withdraw`.
    pub fn arrive(&self, ride: Ride, answer: Result<(Receipt, bool), &Fault>) -> Option<Cover> {
        match answer {
            Ok((receipt, is_advanced)) => {
                let is_due = receipt.alert.is_some();
                let chores = self.take_receipt(ride.report.map(|(number, _)| number), receipt);
                if is_due || self.backends.allowances.unannounced(self.backends.now()).is_some() {
                    self.backends.spawn(chores);
                }
                is_advanced.then_some(Cover { is_advanced, ..ride.cover })
            }
            Err(Fault::Paused | Fault::QuotaSpent(_) | Fault::UnknownCall) => None,
            // After any other fault it may have arrived.
            Err(_) => Some(ride.cover),
        }
    }

    /// The name by which the buffer knows this isolate.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Has the next report remove the advance of a request that was refused.
    pub fn withdraw(&self, cover: Cover) {
        // A refund may have removed it after all, which must not be taken for its having gone on to D1.
        self.add_cover(Cover { is_advanced: false, ..cover });
        self.has_only_copy.set(true);
    }

    fn add_cover(&self, cover: Cover) {
        let mut covers = self.covers.borrow_mut();
        if cover.is_advanced || covers.len() < MOST_COVERS {
            covers.push(cover);
        }
    }

    /// Takes in a receipt at once, and gives the work that it calls for.
    fn take_receipt(&self, number: Option<u64>, receipt: Receipt) -> impl Future<Output = ()> + use<> {
        let (backends, now) = (self.backends.clone(), self.backends.now());
        let confirmed = self.unconfirmed.borrow_mut().take_if(|(report, _)| Some(report.number) == number);
        self.is_busy.set(receipt.is_busy);
        self.findings.replace(receipt.findings);
        // These heartbeats go again: a Meter that runs an earlier version of Weir ignores all of them, and one
        // whose layers are behind may have ignored the guard's votes.
        let is_earlier_version = receipt.pressure.is_none();
        let is_behind = self.errands.hear(receipt.layers, receipt.verdicts);
        if let Some(pressure) = receipt.pressure {
            backends.allowances.hear(pressure, now);
            if confirmed.is_some() {
                backends.allowances.note_report_confirmed();
            }
        }
        for (key, presence) in confirmed.into_iter().flat_map(|(report, _)| report.heartbeats) {
            if is_earlier_version || (is_behind && presence.is_a_vote()) {
                self.heartbeats.borrow_mut().add(key, presence);
            }
        }
        async move {
            if let Some(days) = backends.allowances.unannounced(now) {
                backends.warn(
                    "quota-scarce",
                    "a daily quota is nearly spent; optional work is left out until 00:00 UTC",
                );
                drop(backends.db().write(Use::Notice.rows(1).owed(), vec![days.announce()]).await);
            }
            if let Some((alert, url)) = receipt.alert.zip(backends.settings.secrets.alert_webhook.as_ref())
                && post_alert(&backends, url, &alert.text).await.is_ok()
            {
                drop(ask::<()>(&backends, Call::Posted(alert.up_to)).await);
            }
        }
    }

    async fn raise_doubt(&self, fault: &Fault) {
        let mut days = BTreeSet::from_iter(self.tally.borrow().lines.iter().map(|line| line.day));
        let unconfirmed = self
            .unconfirmed
            .borrow()
            .as_ref()
            .map(|(report, _)| Vec::from_iter(report.tally.lines.iter().map(|line| line.day)));
        days.extend(unconfirmed.into_iter().flatten());
        self.doubts.raise(&self.backends, days, fault).await;
    }
}
