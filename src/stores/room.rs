//! The one way to ask for room in a quota.

use super::backends::{Backends, SHARED_METER};
use crate::failure::{Fault, NoRoom};
use crate::ports::ObjectClass;
use crate::quota::table::Rank;
use crate::quota::{Allowance, Call, Cost, Next, Use};

impl Backends {
    /// Whether a use has any room left, as far as this isolate knows.
    pub fn has_room(&self, purpose: Use) -> bool {
        self.allowances.is_open(purpose, self.now())
    }

    /// `has_room`, for work whose caller is to be told why not.
    pub fn check_room(&self, purpose: Use) -> Result<(), Fault> {
        self.allowances.check(purpose, self.now()).map_err(|no_room| self.refuse(purpose, no_room))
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
        decided.map_err(|no_room| self.refuse(cost.purpose, no_room))?;
        Ok(self.allowances.begin(&cost, self.now()))
    }

    fn refuse(&self, purpose: Use, no_room: NoRoom) -> Fault {
        let rule = purpose.rule();
        // A long purge is made wider instead, and nobody has asked for bookkeeping.
        if !rule.is_by_visitors && rule.rank < Rank::Bookkeeping && purpose != Use::LongPurge {
            self.signs.borrow_mut().note_refusal(&no_room);
        }
        no_room.into()
    }
}
