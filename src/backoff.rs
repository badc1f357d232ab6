//! The pause after a failure, in which the same thing is not tried again.

use serde::{Deserialize, Serialize};

use crate::time::{Millis, is_within};

/// One pause. The default is none.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Backoff {
    since: Millis,
    pause: Millis,
}

impl Backoff {
    pub fn of(pause: Millis, now: Millis) -> Self {
        Self { since: now, pause }
    }

    /// The pause after one more failure: twice the last, from `first` up to `longest`.
    pub fn doubled(self, first: Millis, longest: Millis, now: Millis) -> Self {
        Self::of(self.pause.saturating_mul(2).min(longest).max(first), now)
    }

    /// Whether the pause is still on. A clock that stepped back ends it.
    pub fn holds(self, now: Millis) -> bool {
        is_within(self.since, self.pause, now)
    }
}
