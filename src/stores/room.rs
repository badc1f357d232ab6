//! The one way to ask for room in a quota.

use super::backends::{Backends, SHARED_METER};
use crate::failure::Fault;
use crate::ports::ObjectClass;
use crate::quota::{Allowance, Call, Cost, Next, Use};

impl Backends {
    /// Whether a use has any room left, as far as this isolate knows.
    pub fn has_room(&self, purpose: Use) -> bool {
        self.allowances.left_for(purpose, self.now()) > 0
    }

    /// `has_room`, for work whose caller is to be told why not.
    pub fn check_room(&self, purpose: Use) -> Result<(), Fault> {
        Ok(self.allowances.check(purpose, self.now())?)
    }

    /// Makes room for some of D1's row writes, and books them in the account unless they are few.
    pub async fn allow(&self, cost: Cost<'_>) -> Result<Allowance<'_>, Fault> {
        let decided = match self.allowances.decide(&cost, self.now()) {
            Next::Write => Ok(()),
            Next::Refuse(no_room) => Err(no_room),
            Next::Ask(ask) => {
                let answer = self.call(ObjectClass::Meter, SHARED_METER, &Call::Ask(ask.clone())).await;
                self.allowances.conclude(&cost, &ask, answer.ok(), self.now())
            }
        };
        decided?;
        Ok(self.allowances.begin(&cost, self.now()))
    }
}
