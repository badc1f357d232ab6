//! One key's sliding windows, as a `Meter` keeps them.
//!
//! An isolate may borrow requests to let in on its own. Until it says how many it used, the whole
//! loan counts as spent at the last moment it could be, so no limit is ever passed. Loans total at
//! most a tenth of a limit, so nothing is refused under nine tenths.

use serde::{Deserialize, Serialize};

use crate::access::ApiKey;
use crate::time::{DAY, MINUTE, Millis, SECOND};

pub const LOAN_TERM: Millis = 5 * SECOND;
/// The deadlines of what a request that has paid ahead still waits for, and of its refund.
const REFUND_TERM: Millis = 20 * SECOND;
/// Enough for about one call in ten, while leaving some of the tenth for other isolates.
const USUAL_LOAN: u64 = 12;
const LOANS_PER_TENTH: u64 = 8;
const MOST_LOANS: usize = 256;
/// The parts of a window within which requests share one entry.
const GRAINS: u64 = 240;

/// One request, to be counted against a key's limits.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Spend {
    pub per_minute: u64,
    pub per_day: u64,
    /// An earlier loan's id, and how much of it was used.
    pub repay: Option<(u64, u64)>,
    pub borrow: u64,
    /// Whether it may yet be refunded.
    #[serde(default)]
    pub is_ahead: bool,
}

impl Spend {
    pub fn of(key: &ApiKey) -> Self {
        Self { per_minute: key.per_minute, per_day: key.per_day, repay: None, borrow: 0, is_ahead: false }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Decision {
    pub is_admitted: bool,
    pub quota: RateLimit,
    /// A new loan's id and size.
    pub loan: Option<(u64, u64)>,
    #[serde(default)]
    pub charged_at: Option<Millis>,
}

/// The tighter of a key's two windows.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RateLimit {
    pub limit: u64,
    pub remaining: u64,
    /// How long until it next has more room.
    pub reset_in: Millis,
}

/// Moments and counts in order. Near neighbours are merged under the later moment, which bounds
/// the size and can only make a request count a little longer.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Log(Vec<(Millis, u64)>);

impl Log {
    fn add(&mut self, at: Millis, count: u64, span: Millis) {
        let grain = span / GRAINS;
        let place = self.0.partition_point(|(moment, _)| moment / grain < at / grain);
        match self.0.get_mut(place) {
            _ if count == 0 => {}
            Some((moment, sum)) if *moment / grain == at / grain => {
                (*moment, *sum) = (at.max(*moment), *sum + count)
            }
            _ => self.0.insert(place, (at, count)),
        }
    }

    fn take_back(&mut self, at: Millis, span: Millis) {
        let grain = span / GRAINS;
        if let Some((_, count)) = self.0.iter_mut().find(|(moment, _)| moment / grain == at / grain) {
            *count = count.saturating_sub(1);
        }
        self.0.retain(|(_, count)| *count > 0);
    }

    fn slide(&mut self, span: Millis, now: Millis) {
        self.0.retain(|(moment, _)| moment + span > now);
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Loan {
    id: u64,
    size: u64,
    ends_at: Millis,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Windows {
    minute: Log,
    day: Log,
    loans: Vec<Loan>,
    /// Loans that were not repaid within the minute, folded together to make room for new ones.
    written_off: Log,
    last_loan: u64,
    /// Until then, a payment that was made ahead may come back.
    #[serde(default)]
    unsure_until: Millis,
}

/// One window at one moment.
struct View {
    limit: u64,
    span: Millis,
    /// Everything that counts against it, loans included.
    charges: Vec<(Millis, u64)>,
    lent: u64,
}

impl View {
    fn room(&self) -> u64 {
        self.limit.saturating_sub(self.charges.iter().map(|(_, count)| count).sum())
    }

    fn quota(&self, now: Millis) -> RateLimit {
        let mut charges = self.charges.clone();
        charges.sort_unstable();
        let mut charged: u64 = charges.iter().map(|(_, count)| count).sum();
        let freeing = charges.iter().find(|(_, count)| {
            charged -= count;
            charged < self.limit
        });
        let reset_in = freeing.map_or(self.span, |(moment, _)| (moment + self.span).saturating_sub(now));
        RateLimit { limit: self.limit, remaining: self.room(), reset_in }
    }
}

impl Windows {
    pub fn reset(&mut self) {
        *self = Self { last_loan: self.last_loan, ..Self::default() };
    }

    /// Takes back the request that was charged `at` that moment.
    pub fn refund(&mut self, at: Millis) {
        self.minute.take_back(at, MINUTE);
        self.day.take_back(at, DAY);
    }

    pub fn spend(&mut self, spend: &Spend, now: Millis) -> Decision {
        if let Some((id, used)) = spend.repay
            && let Some(loan) = self.loans.extract_if(.., |loan| loan.id == id).last()
        {
            self.charge(loan.ends_at.min(now), used.min(loan.size));
        }
        if self.loans.len() >= MOST_LOANS {
            for loan in self.loans.extract_if(.., |loan| loan.ends_at + MINUTE <= now) {
                self.written_off.add(loan.ends_at, loan.size, DAY);
            }
        }
        self.minute.slide(MINUTE, now);
        self.day.slide(DAY, now);
        self.written_off.slide(DAY, now);
        self.loans.retain(|loan| loan.ends_at + DAY > now);

        let is_admitted = self.views(spend, now).iter().all(|view| view.room() > 0);
        if is_admitted {
            self.charge(now, 1);
        }
        if is_admitted && spend.is_ahead {
            self.unsure_until = now + REFUND_TERM;
        }
        let views = self.views(spend, now);
        let [minute, day] = views.each_ref().map(|view| view.quota(now));
        let day_binds =
            day.remaining < minute.remaining || (day.remaining == 0 && day.reset_in > minute.reset_in);
        let lendable = |view: &View| {
            let tenth = view.limit / 10;
            view.room().min(tenth.saturating_sub(view.lent)).min(USUAL_LOAN.max(tenth / LOANS_PER_TENTH))
        };
        let size = views.iter().map(lendable).fold(spend.borrow, u64::min);
        let loan = (size > 0 && self.loans.len() < MOST_LOANS).then(|| {
            // From the clock, so that an id from before a reset and an eviction is never given again.
            self.last_loan = (self.last_loan + 1).max(now);
            self.loans.push(Loan { id: self.last_loan, size, ends_at: now + LOAN_TERM });
            (self.last_loan, size)
        });
        let mut quota = if day_binds { day } else { minute };
        // An isolate repeats a refusal until this time, so it must not outlast a refund.
        if !is_admitted && now < self.unsure_until {
            quota.reset_in = quota.reset_in.min(self.unsure_until - now);
        }
        Decision { is_admitted, quota, loan, charged_at: is_admitted.then_some(now) }
    }

    fn charge(&mut self, at: Millis, count: u64) {
        self.minute.add(at, count, MINUTE);
        self.day.add(at, count, DAY);
    }

    fn views(&self, spend: &Spend, now: Millis) -> [View; 2] {
        [(spend.per_minute, MINUTE, &self.minute), (spend.per_day, DAY, &self.day)].map(
            |(limit, span, log)| {
                let loans = self
                    .loans
                    .iter()
                    .map(|loan| (loan.ends_at, loan.size))
                    .chain(self.written_off.0.iter().copied());
                let is_counted = |(ends_at, _): &(Millis, u64)| ends_at + span > now;
                let mut charges: Vec<_> = loans.filter(is_counted).collect();
                let lent = charges.iter().map(|(_, size)| size).sum();
                charges.extend(&log.0);
                View { limit, span, charges, lent }
            },
        )
    }
}
