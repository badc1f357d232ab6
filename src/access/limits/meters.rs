//! Takes a key's calls to the Meter that keeps its windows.
//!
//! The free plan allows about one call to an object for each request. So there the shared Meter keeps all
//! windows, and a charge carries the isolate's report. On the paid plan each key has a Meter of its own,
//! so that no one object bounds the traffic.

use std::rc::Rc;

use super::protocol::{Call, Charge, Charged, SharedCall};
use super::windows::{Decision, Spend, Windows};
use crate::access::keys::key::{ApiKey, PublicKey};
use crate::failure::Fault;
use crate::ports::ObjectClass;
use crate::settings::Plan;
use crate::stores::{Backends, SHARED_METER};
use crate::usage::Reporter;
use crate::usage::protocol::Cover;

/// What came of charging one request.
#[derive(Default)]
pub struct Payment {
    /// `None` if the Meter did not answer.
    pub decision: Option<Decision>,
    /// Set if the charge may also have counted the request as usage.
    pub cover: Option<Cover>,
    is_with_own_meter: bool,
}

pub struct Meters {
    backends: Rc<Backends>,
    reporter: Rc<Reporter>,
}

impl Meters {
    pub fn new(backends: Rc<Backends>, reporter: Rc<Reporter>) -> Self {
        Self { backends, reporter }
    }

    pub async fn spend(&self, key: &ApiKey, spend: Spend) -> Payment {
        if self.backends.settings.plan == Plan::Free {
            let mut cover = None;
            match self.spend_shared(key, spend, &mut cover).await {
                // Just after a deploy, either Meter may still run a release, under which the key's own one counts.
                Err(Fault::UnknownCall) => {}
                decided => {
                    return Payment { decision: decided.ok().flatten(), cover, is_with_own_meter: false };
                }
            }
        }
        let decided =
            self.backends.call(ObjectClass::Meter, key.public_key.as_str(), &Call::Spend(spend)).await;
        Payment { decision: decided.ok(), cover: None, is_with_own_meter: true }
    }

    async fn spend_shared(
        &self,
        key: &ApiKey,
        spend: Spend,
        cover: &mut Option<Cover>,
    ) -> Result<Option<Decision>, Fault> {
        if let Some(decision) = self.charge(key, spend, None, cover).await? {
            return Ok(Some(decision));
        }
        let own = self.backends.call(ObjectClass::Meter, key.public_key.as_str(), &Call::Copy {}).await?;
        self.charge(key, spend, Some(own), cover).await
    }

    async fn charge(
        &self,
        key: &ApiKey,
        spend: Spend,
        own_windows: Option<Windows>,
        cover: &mut Option<Cover>,
    ) -> Result<Option<Decision>, Fault> {
        let (ride, report, advance) = self.reporter.board(key.shop.as_str(), key.public_key.as_str());
        let call = SharedCall::Spend(Box::new(Charge {
            spend,
            created_at: key.created_at,
            own_windows,
            report,
            advance,
        }));
        match self.backends.call_for_key(key.public_key.as_str(), &call).await {
            Ok(Charged { decision, is_advanced, receipt }) => {
                *cover = self.reporter.arrive(ride, Ok((receipt, is_advanced)));
                Ok(decision)
            }
            Err(fault) => {
                *cover = self.reporter.arrive(ride, Err(&fault));
                Err(fault)
            }
        }
    }

    /// Takes back a request. It no longer counts as usage either.
    pub async fn refund(&self, key: &PublicKey, Payment { decision, mut cover, is_with_own_meter }: Payment) {
        let key = key.as_str();
        match decision.and_then(|decision| decision.charged_at) {
            Some(at) if is_with_own_meter => {
                drop(self.backends.call::<()>(ObjectClass::Meter, key, &Call::Refund(at)).await)
            }
            Some(at) => {
                let advance = cover.as_ref().map(|cover| (self.reporter.name().to_owned(), cover.number));
                let call = SharedCall::Refund { key: key.to_owned(), at, advance };
                if self.backends.call_for_key::<()>(key, &call).await.is_ok() {
                    cover = None;
                }
            }
            None => {}
        }
        // The request may have ended, and its own report gone, long before.
        if let Some(cover) = cover {
            let reporter = self.reporter.clone();
            reporter.withdraw(cover);
            self.backends.spawn(async move { drop(reporter.send_counters().await) });
        }
    }

    /// For a request that is refused, though its charge may have counted it as usage.
    pub fn withdraw(&self, cover: Option<Cover>) {
        cover.into_iter().for_each(|cover| self.reporter.withdraw(cover));
    }
}

/// Empties a key's windows, in both Meters that may have them.
pub async fn reset(backends: &Backends, key: &PublicKey) -> Result<(), Fault> {
    backends.call::<()>(ObjectClass::Meter, key.as_str(), &Call::Reset).await?;
    if backends.settings.plan != Plan::Free {
        return Ok(());
    }
    match backends
        .call(ObjectClass::Meter, SHARED_METER, &SharedCall::Reset { key: key.as_str().to_owned() })
        .await
    {
        Err(Fault::UnknownCall) => Ok(()),
        done => done,
    }
}
