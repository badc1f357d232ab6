//! Keeps pushes from spending the free plan's last row writes. With those spent D1 runs no query at
//! all, so purges and key checks would stop until midnight.
//!
//! An import outruns the isolates' reports, so its rows are booked in the buffer beforehand, and the
//! booking is released by the report that counts them.

use std::cell::Cell;
use std::rc::Rc;

use super::isolate::reporter::Reporter;
use super::protocol::{Booking, Call, RELEASED_ROWS, ask};
use crate::failure::Fault;
use crate::purge::Purges;
use crate::settings::Plan;
use crate::stores::Backends;
use crate::time::{DAY, Millis, day_of, iso_time};

/// What an isolate may push between two bookings, so that a small push costs no call.
const UNBOOKED_ROWS: u64 = 200;
/// What it may push in a day on its own say, while the buffer does not answer or runs release 0.1.0.
const WITHOUT_THE_METER: u64 = 20_000;

/// What work that can wait leaves of the pushes' share, which also keeps D1 short of being nearly spent.
const LEFT_FOR_PUSHES: u64 = 15_000;

pub struct PushAllowance {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    reporter: Rc<Reporter>,
    unbooked: Cell<u64>,
    /// A day, and its rows.
    without_meter: Cell<(u64, u64)>,
}

/// Rows that count as spent until they are released.
struct Booked(u64);

#[derive(Clone, Debug, thiserror::Error)]
pub enum NoAllowance {
    #[error(
        "this push needs about {wanted} of D1's daily row writes, and {left} are left before the reserve for purges and \
         keys. Nothing was changed. The quota is reset at {}; on the paid plan, set PLAN to paid",
        iso_time(*resets_at)
    )]
    Reserved { wanted: u64, left: u64, resets_at: Millis, resets_in: Millis },
    #[error(
        "history and usage have had their share of today's D1 row writes, and {LEFT_FOR_PUSHES} are left for pushes and \
         rollbacks. The quota is reset at {}; on the paid plan, set PLAN to paid",
        iso_time(*resets_at)
    )]
    CanWait { resets_at: Millis, resets_in: Millis },
    #[error(
        "the Meter is not answering, so it is not known whether this push would spend D1's last daily row writes. \
         Nothing was changed"
    )]
    MeterDown,
}

impl PushAllowance {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, reporter: Rc<Reporter>) -> Self {
        Self { backends, purges, reporter, unbooked: Cell::new(0), without_meter: Cell::default() }
    }

    /// Runs a transaction of about `rows` row writes, if the day has them.
    pub async fn spend<T>(
        &self,
        rows: u64,
        transaction: impl Future<Output = Result<T, Fault>>,
    ) -> Result<Result<T, Fault>, NoAllowance> {
        let booked = self.book(rows).await?;
        let committed = transaction.await;
        // After a timeout the rows may have been written, and nothing else would count them.
        if !matches!(committed, Err(Fault::Timeout)) {
            self.release(booked);
        }
        Ok(committed)
    }

    /// For work that can wait until tomorrow: refuses it unless its `rows` leave ample room for pushes.
    pub async fn check_spare(&self, rows: u64) -> Result<(), NoAllowance> {
        if self.backends.settings.plan != Plan::Free {
            return Ok(());
        }
        // No day has so many rows, so this books none, and the refusal says how many are left.
        match ask(&self.backends, Call::Book(u32::MAX.into())).await {
            Ok(Booking::Refused { left }) if left < rows + LEFT_FOR_PUSHES => {
                let (resets_at, resets_in) = self.reset();
                Err(NoAllowance::CanWait { resets_at, resets_in })
            }
            _ => Ok(()),
        }
    }

    /// When the quota is reset, and how long that is from now.
    fn reset(&self) -> (Millis, Millis) {
        let now = self.backends.now();
        let resets_at = (day_of(now) + 1) * DAY;
        (resets_at, resets_at - now)
    }

    async fn book(&self, wanted: u64) -> Result<Booked, NoAllowance> {
        if self.backends.settings.plan != Plan::Free || wanted == 0 {
            return Ok(Booked(0));
        }
        let (earlier, is_nearly_spent) = (self.unbooked.take(), self.purges.d1_is_nearly_spent());
        if !is_nearly_spent && earlier + wanted < UNBOOKED_ROWS {
            self.unbooked.set(earlier + wanted);
            return Ok(Booked(0));
        }
        let left = match ask(&self.backends, Call::Book(earlier + wanted)).await {
            Ok(Booking::Made) => return Ok(Booked(earlier + wanted)),
            Ok(Booking::Refused { left }) => left.saturating_sub(earlier),
            Err(_) if is_nearly_spent => 0,
            Err(_) => return self.take_without_meter(earlier + wanted),
        };
        // The buffer's answer to a report is what tells the other isolates to ask before every push.
        drop(self.reporter.send_counters().await);
        let (resets_at, resets_in) = self.reset();
        Err(NoAllowance::Reserved { wanted, left, resets_at, resets_in })
    }

    fn take_without_meter(&self, rows: u64) -> Result<Booked, NoAllowance> {
        let (today, (day, taken)) = (day_of(self.backends.now()), self.without_meter.get());
        let taken = rows + if day == today { taken } else { 0 };
        if taken > WITHOUT_THE_METER {
            return Err(NoAllowance::MeterDown);
        }
        self.without_meter.set((today, taken));
        Ok(Booked(0))
    }

    /// Once D1 has said what the transaction wrote, or that it wrote nothing.
    fn release(&self, Booked(rows): Booked) {
        if rows > 0 {
            self.backends.counters.add(RELEASED_ROWS, rows);
        }
    }
}
