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

/// Which Meter has taken a charge.
#[derive(Clone, Copy, PartialEq)]
pub enum Keeper {
    Shared,
    Own,
}

pub struct Meters {
    backends: Rc<Backends>,
    reporter: Rc<Reporter>,
}

impl Meters {
    pub fn new(backends: Rc<Backends>, reporter: Rc<Reporter>) -> Self {
        Self { backends, reporter }
    }

    pub async fn spend(&self, key: &ApiKey, spend: Spend) -> Result<(Decision, Keeper), Fault> {
        if self.backends.settings.plan == Plan::Free {
            match self.spend_shared(key, spend).await {
                // Just after a deploy, either Meter may still run a release, under which the key's own one counts.
                Err(Fault::UnknownCall) => {}
                decided => return decided.map(|decision| (decision, Keeper::Shared)),
            }
        }
        let decided =
            self.backends.call(ObjectClass::Meter, key.public_key.as_str(), &Call::Spend(spend)).await;
        decided.map(|decision| (decision, Keeper::Own))
    }

    async fn spend_shared(&self, key: &ApiKey, spend: Spend) -> Result<Decision, Fault> {
        if let Some(decision) = self.charge(key, spend, None).await? {
            return Ok(decision);
        }
        let own = self.backends.call(ObjectClass::Meter, key.public_key.as_str(), &Call::Copy {}).await?;
        self.charge(key, spend, Some(own))
            .await?
            .ok_or_else(|| Fault::of("the Meter did not take the key's windows"))
    }

    async fn charge(
        &self,
        key: &ApiKey,
        spend: Spend,
        own_windows: Option<Windows>,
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
                self.reporter.arrive(ride, Ok((receipt, is_advanced)));
                Ok(decision)
            }
            Err(fault) => {
                self.reporter.arrive(ride, Err(&fault));
                Err(fault)
            }
        }
    }

    /// Takes back a request, by the answer to its charge if there was one. It no longer counts as usage either.
    pub async fn refund(&self, key: &PublicKey, decided: Option<(Decision, Keeper)>) {
        let (key, mut withdrawn) = (key.as_str(), self.reporter.withdraw(key.as_str()));
        match decided.and_then(|(decision, keeper)| Some((decision.charged_at?, keeper))) {
            Some((at, Keeper::Own)) => {
                drop(self.backends.call::<()>(ObjectClass::Meter, key, &Call::Refund(at)).await)
            }
            Some((at, Keeper::Shared)) => {
                let advance = withdrawn.as_ref().map(|cover| (self.reporter.name().to_owned(), cover.number));
                let call = SharedCall::Refund { key: key.to_owned(), at, advance };
                if self.backends.call_for_key::<()>(key, &call).await.is_ok() {
                    withdrawn = None;
                }
            }
            None => {}
        }
        if let Some(cover) = withdrawn {
            self.reporter.withdraw_by_report(cover);
        }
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
