//! The isolate's side of the rate limits: it spends its loan, remembers a refusal, and otherwise
//! asks a `Meter`, one request at a time.

use std::rc::Rc;

use super::meters::{Meters, Payment};
use super::windows::{Decision, LOAN_TERM, Spend};
use crate::access::{ApiKey, Denied, PublicKey, RateLimit};
use crate::cache::{BoundedMap, ExpiringMap};
use crate::stores::{Backends, Leases, Started, Turn};
use crate::time::{MINUTE, Millis, SECOND, is_within};
use crate::usage::Reporter;
use crate::usage::protocol::Cover;

/// How long a request queues behind others before it asks the Meter itself.
const PATIENCE: Millis = 3 * SECOND;
const FIRST_LOAN: u64 = 12;
/// Requests that pay ahead beside the first. The rest of a burst waits for a loan.
const MOST_BESIDE: usize = 7;

#[derive(Clone, Copy, Default)]
struct Balance {
    revision: u64,
    quota: RateLimit,
    /// When the Meter was asked. The loan's term runs from here, so it ends before the Meter's does.
    asked_at: Millis,
    answered_at: Millis,
    is_refused: bool,
    loan: Option<Loan>,
}

#[derive(Clone, Copy)]
struct Loan {
    id: u64,
    size: u64,
    used: u64,
}

impl Balance {
    fn has_loan_left(&self, key: &ApiKey, now: Millis) -> bool {
        self.revision == key.revision
            && is_within(self.asked_at, LOAN_TERM, now)
            && self.loan.is_some_and(|loan| loan.used < loan.size)
    }

    fn quota_at(&self, now: Millis) -> RateLimit {
        RateLimit { reset_in: (self.answered_at + self.quota.reset_in).saturating_sub(now), ..self.quota }
    }
}

/// A request's payment to the Meter, begun before it is sure to be let in. It must be spent or refunded.
pub struct Prepaid {
    key: PublicKey,
    revision: u64,
    payment: Started<Payment>,
}

/// A request that its key's limits let in.
#[derive(Default)]
pub struct Passed {
    /// `None` if the Meter is down.
    pub quota: Option<RateLimit>,
    /// To go with the request's count.
    pub cover: Option<Cover>,
}

pub struct Limiter {
    meters: Meters,
    backends: Rc<Backends>,
    balances: BoundedMap<Balance>,
    /// The keys that have had a refund in the last minute.
    refunded: ExpiringMap,
    /// Shares whether the Meter answered.
    calls: Leases<bool>,
}

impl Limiter {
    pub fn new(backends: Rc<Backends>, reporter: Rc<Reporter>) -> Self {
        Self {
            meters: Meters::new(backends.clone(), reporter),
            backends,
            refunded: ExpiringMap::new(256, MINUTE),
            balances: BoundedMap::new(4096),
            calls: Leases::new(PATIENCE + SECOND),
        }
    }

    /// Refuses a caller who was refused and may not yet retry. Spends nothing.
    pub fn check_refusal(&self, key: &ApiKey) -> Result<(), Denied> {
        let now = self.backends.now();
        let is_in_force = |balance: &Balance| {
            balance.is_refused
                && balance.revision == key.revision
                && is_within(balance.answered_at, balance.quota.reset_in, now)
        };
        let refusal = self.balances.get(key.public_key.as_str()).filter(is_in_force);
        refusal.map_or(Ok(()), |balance| Err(Denied::OverLimit(balance.quota_at(now))))
    }

    /// Asks the Meter while the request waits for something else, if it would have to be asked anyway.
    pub fn prepay(self: &Rc<Self>, key: &ApiKey) -> Option<Prepaid> {
        let now = self.backends.now();
        let balance = self.balances.get(key.public_key.as_str()).unwrap_or_default();
        if balance.has_loan_left(key, now) || self.check_refusal(key).is_err() {
            return None;
        }
        // Whatever refused the last one, such as D1 being down, would have each request cost two calls.
        if self.refunded.has(key.public_key.as_str(), now) {
            return None;
        }
        let lead = self.calls.try_lead(key.public_key.as_str(), now);
        let beside = |place| self.calls.try_lead(&format!("{} {place}", key.public_key.as_str()), now);
        let (is_leading, lease) = (lead.is_some(), lead.or_else(|| (0..MOST_BESIDE).find_map(beside))?);
        let (this, own_key) = (self.clone(), key.clone());
        let payment = self.backends.start(async move {
            let spend = Spend { is_ahead: true, ..Spend::of(&own_key) };
            let payment = if is_leading {
                this.ask_and_borrow(&own_key, spend).await
            } else {
                this.meters.spend(&own_key, spend).await
            };
            lease.share(payment.decision.is_some());
            payment
        });
        Some(Prepaid { key: key.public_key.clone(), revision: key.revision, payment })
    }

    pub async fn refund(&self, Prepaid { key, payment, .. }: Prepaid) {
        self.refunded.set(key.as_str(), (), self.backends.now());
        self.meters.refund(&key, payment.finish().await.unwrap_or_default()).await;
    }

    /// Spends one request.
    pub async fn spend(&self, key: &ApiKey, prepaid: Option<Prepaid>) -> Result<Passed, Denied> {
        match prepaid {
            Some(prepaid) if prepaid.revision == key.revision => {
                return self.heed(prepaid.payment.finish().await.unwrap_or_default());
            }
            // It was judged by the key's old limits.
            Some(prepaid) => self.refund(prepaid).await,
            None => {}
        }
        let arrived_at = self.backends.now();
        loop {
            self.check_refusal(key)?;
            if let Some(quota) = self.spend_from_loan(key) {
                return Ok(Passed { quota: Some(quota), cover: None });
            }
            let payment = match self.calls.join(key.public_key.as_str(), self.backends.now()) {
                Turn::Lead(lease) => {
                    let payment = self.ask_and_borrow(key, Spend::of(key)).await;
                    lease.share(payment.decision.is_some());
                    payment
                }
                Turn::Follow(_) if !is_within(arrived_at, PATIENCE, self.backends.now()) => {
                    self.meters.spend(key, Spend::of(key)).await
                }
                Turn::Follow(flight) => match flight.wait(&self.backends, "meter").await {
                    Some(true) => continue,
                    Some(false) => Payment::default(),
                    None => self.meters.spend(key, Spend::of(key)).await,
                },
            };
            return self.heed(payment);
        }
    }

    fn heed(&self, Payment { decision, cover, .. }: Payment) -> Result<Passed, Denied> {
        let quota = match decision {
            Some(Decision { is_admitted: true, quota, .. }) => Ok(Some(quota)),
            Some(Decision { quota, .. }) => Err(Denied::OverLimit(quota)),
            None if self.backends.settings.meter_fail_closed => Err(Denied::MeterDown),
            None => Ok(None),
        };
        match quota {
            Ok(quota) => Ok(Passed { quota, cover }),
            Err(denied) => {
                self.meters.withdraw(cover);
                Err(denied)
            }
        }
    }

    fn spend_from_loan(&self, key: &ApiKey) -> Option<RateLimit> {
        let now = self.backends.now();
        self.balances.update(key.public_key.as_str(), |balance| {
            let is_left = balance.has_loan_left(key, now);
            balance.loan.as_mut().filter(|_| is_left)?.used += 1;
            balance.quota.remaining = balance.quota.remaining.saturating_sub(1);
            Some(balance.quota_at(now))
        })
    }

    async fn ask_and_borrow(&self, key: &ApiKey, spend: Spend) -> Payment {
        let asked_at = self.backends.now();
        let (loan, is_busy) = self.balances.update(key.public_key.as_str(), |balance| {
            (balance.loan.take(), is_within(balance.asked_at, 2 * LOAN_TERM, asked_at))
        });
        let borrow = if is_busy { FIRST_LOAN.max(2 * loan.map_or(0, |loan| loan.used)) } else { 0 };
        let payment = self
            .meters
            .spend(key, Spend { repay: loan.map(|loan| (loan.id, loan.used)), borrow, ..spend })
            .await;
        let Some(decision) = payment.decision else { return payment };
        let balance = Balance {
            revision: key.revision,
            quota: decision.quota,
            asked_at,
            answered_at: self.backends.now(),
            is_refused: !decision.is_admitted,
            loan: decision.loan.map(|(id, size)| Loan { id, size, used: 0 }),
        };
        self.balances.set(key.public_key.as_str(), balance);
        payment
    }
}
