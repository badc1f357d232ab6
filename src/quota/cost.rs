//! What a write to D1 asks of the day's rows.

use super::pressure::Headroom;
use super::resource::Resource;
use super::table::{Rank, Share, Use};
use crate::failure::NoRoom;
use crate::settings::Plan;
use crate::time::{Millis, until_midnight};

/// What a transaction is for, and about how many rows it writes: rather more than fewer.
#[derive(Clone, Copy, Debug)]
pub struct Cost<'a> {
    pub purpose: Use,
    pub rows: u64,
    /// The rows that it adds to those held for undoing today's pushes. A rollback takes some away.
    pub undo: i64,
    /// The site that asks for a purge, if there are several.
    pub host: Option<&'a str>,
    /// Whether room was made earlier, as before a commit to Postgres, so that it can no longer be refused.
    pub is_owed: bool,
}

impl Use {
    pub fn rows(self, rows: u64) -> Cost<'static> {
        Cost { purpose: self, rows, undo: 0, host: None, is_owed: false }
    }
}

impl Cost<'_> {
    pub fn owed(self) -> Self {
        Self { is_owed: true, ..self }
    }

    /// The rows that must be held for undoing it.
    pub(super) fn to_hold(self) -> u64 {
        self.undo.max(0).unsigned_abs()
    }

    /// Words the refusal of this write, for its caller.
    pub(super) fn refusal(&self, Headroom { left, resource }: Headroom, now: Millis) -> NoRoom {
        let cause = match (resource, self.to_hold()) {
            (Resource::D1RowsWritten, 0) => {
                format!("this needs about {} of D1's daily row writes, and {left} are left for it", self.rows)
            }
            (Resource::D1RowsWritten, undo) => format!(
                "this needs about {} of D1's daily row writes, with {undo} more kept for rolling it back, and {left} are left for it",
                self.rows
            ),
            _ if matches!(self.purpose.rule().line, Share::Paced(_)) => format!(
                "today's {} are being spent too fast to last, and this waits until the day has caught up",
                resource.title()
            ),
            _ => format!("today's {} are nearly spent", resource.title()),
        };
        let is_too_large = resource == Resource::D1RowsWritten
            && self.rows + self.to_hold()
                > resource.daily(Plan::Free) / 100 * self.purpose.rule().line.percent();
        let hint = if is_too_large {
            ". No day has so many, so send it in parts; of a shop, delete the records first"
        } else if left > 0 {
            ". A smaller request may fit, and so may this one a minute after other writes have ended"
        } else {
            ""
        };
        let kept_for = match self.purpose.rule().rank {
            Rank::Serving | Rank::WayBack => "serving storefronts",
            Rank::NewWork => "storefronts, purges, revocations and rollbacks",
            Rank::Bookkeeping => "storefronts, purges, rollbacks and pushes",
        };
        NoRoom::Reserved { cause: cause + hint, kept_for, resets_at: now + until_midnight(now) }
    }
}
