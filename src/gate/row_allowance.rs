//! D1 row writes that anonymous traffic can cause are borrowed from the Gate in small blocks, so
//! that they stay under a daily cap and purges and pushes always have room.

use std::cell::Cell;
use std::rc::Rc;

use super::Call;
use super::protocol::BUDGET_SHARD;
use crate::ports::ObjectClass;
use crate::purge::Purges;
use crate::stores::Backends;
use crate::time::{MINUTE, Millis, day_of, is_within};

/// Blocks grow to this, so that a short-lived isolate wastes little and a busy one asks seldom.
const LARGEST_BLOCK: u64 = 64;
/// What an isolate may write in a day on its own say, while the Gate does not answer.
const WITHOUT_THE_GATE: u64 = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// When something was last checked, seen or used. These are the first to be left out.
    Timestamp,
    /// New content from an origin.
    Fill,
}

#[derive(Clone, Copy, Default)]
struct Pool {
    day: u64,
    rows: u64,
    next_block: u64,
    used_without_gate: u64,
    refused: Option<(Need, Millis)>,
}

impl Pool {
    fn take_without_gate(&mut self, rows: u64) -> bool {
        let has_room = self.used_without_gate + rows <= WITHOUT_THE_GATE;
        if has_room {
            self.used_without_gate += rows;
        }
        has_room
    }
}

pub struct RowAllowance {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    pool: Cell<Pool>,
}

impl RowAllowance {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self { backends, purges, pool: Cell::default() }
    }

    fn change<R>(&self, change: impl FnOnce(&mut Pool) -> R) -> R {
        let day = day_of(self.backends.now());
        let mut pool =
            Some(self.pool.get()).filter(|pool| pool.day == day).unwrap_or(Pool { day, ..Pool::default() });
        let result = change(&mut pool);
        self.pool.set(pool);
        result
    }

    fn take_in_hand(&self, rows: u64) -> bool {
        self.change(|pool| pool.rows.checked_sub(rows).map(|left| pool.rows = left).is_some())
    }

    pub async fn take(&self, rows: u64, need: Need) -> bool {
        if self.purges.d1_is_nearly_spent() {
            return false;
        }
        if self.take_in_hand(rows) {
            return true;
        }
        let now = self.backends.now();
        let Pool { refused, next_block, .. } = self.change(|pool| *pool);
        if refused.is_some_and(|(refused, at)| {
            (refused == Need::Fill || need == Need::Timestamp) && is_within(at, MINUTE, now)
        }) {
            return false;
        }
        let call = Call::Rows { wanted: rows + next_block, is_essential: need == Need::Fill };
        let reply = self.backends.call::<u64>(ObjectClass::Gate, BUDGET_SHARD, &call).await;
        self.change(|pool| match reply {
            Ok(granted) => {
                pool.rows += granted;
                pool.next_block = (pool.next_block * 2).clamp(4, LARGEST_BLOCK);
                pool.refused = (granted < rows).then_some((need, now));
            }
            Err(_) if pool.take_without_gate(rows) => pool.rows += rows,
            Err(_) => {}
        });
        self.take_in_hand(rows)
    }

    /// Purges that a site asks for have a share of their own, so that fills cannot crowd them out.
    pub async fn take_for_site_purge(&self, host: Option<&str>, rows: u64) -> bool {
        if self.purges.d1_is_nearly_spent() {
            return false;
        }
        let call = Call::PurgeRows { host: host.map(str::to_owned), wanted: rows };
        let reply = self.backends.call(ObjectClass::Gate, BUDGET_SHARD, &call).await;
        reply.unwrap_or_else(|_| self.change(|pool| pool.take_without_gate(rows)))
    }

    /// For rows that turned out not to be written.
    pub fn give_back(&self, rows: u64) {
        self.change(|pool| pool.rows += rows);
    }
}
