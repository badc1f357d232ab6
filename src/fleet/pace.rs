//! Learns how long a shop's own traffic leaves it without a heartbeat, so that a longer silence means something.

use serde::{Deserialize, Serialize};

use crate::time::{DAY, HOUR, MINUTE, Millis};

/// The silence that is allowed after a shop's first visit. It is divided by the number of visits since.
const FIRST_ALLOWANCE: Millis = 7 * DAY;
/// A silence may be this many times the longest recent pause.
const PAUSES_ALLOWED: u64 = 3;
/// A pause counts half after this long. Two weeks, so that weekends stay in mind.
const HALF_LIFE: Millis = 14 * DAY;
const SHORTEST_ALLOWANCE: Millis = HOUR;
/// Until a shop has been heard from for a whole day, its night may be still to come.
const A_NIGHT: Millis = 12 * HOUR;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pace {
    first_at: Millis,
    last_at: Millis,
    /// Heartbeats that were at least a minute apart, so that a burst is no sign of steady traffic.
    visits: u64,
    longest_pause: Millis,
}

impl Pace {
    pub fn note(&mut self, at: Millis) {
        let pause = at.saturating_sub(self.last_at);
        if self.visits == 0 {
            *self = Self { first_at: at, last_at: at, visits: 1, longest_pause: 0 };
        } else if pause >= MINUTE {
            let faded = self.longest_pause as f64 * (-(pause as f64) / HALF_LIFE as f64).exp2();
            // A silence that has ended counts only as far as it was allowed, or the next would go unnoticed for weeks.
            let longest_pause = pause.min(self.allowance()).max(faded as Millis);
            *self = Self { last_at: at, visits: self.visits + 1, longest_pause, ..*self };
        }
    }

    /// The longest time without a heartbeat that the shop's traffic explains.
    pub fn allowance(&self) -> Millis {
        let least = if self.last_at < self.first_at + DAY { A_NIGHT } else { SHORTEST_ALLOWANCE };
        (FIRST_ALLOWANCE / self.visits.max(1)).max(PAUSES_ALLOWED * self.longest_pause).max(least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hours_allowed(moments: impl IntoIterator<Item = Millis>) -> u64 {
        let mut pace = Pace::default();
        moments.into_iter().for_each(|at| pace.note(at));
        pace.allowance() / HOUR
    }

    fn every(step: Millis, span: Millis) -> impl Iterator<Item = Millis> {
        (0..=span).step_by(step as usize)
    }

    #[test]
    fn a_busy_shop_is_allowed_an_hour_and_a_quiet_or_new_one_days() {
        let by_day = every(5 * MINUTE, 7 * DAY).filter(|at| at % DAY <= 16 * HOUR);
        let back_after_a_month = every(HOUR, 7 * DAY).chain([37 * DAY]);
        assert_eq!(hours_allowed([0]), 168);
        assert_eq!(hours_allowed(every(10, 50_000)), 168, "a burst");
        assert_eq!(hours_allowed(every(5 * MINUTE, 6 * HOUR)), 12, "no night yet");
        assert_eq!(hours_allowed(every(5 * MINUTE, 2 * DAY)), 1);
        assert_eq!(hours_allowed(by_day), 24);
        assert_eq!(hours_allowed(every(DAY, 14 * DAY)), 72);
        assert_eq!(hours_allowed(every(14 * DAY, 70 * DAY)), 42 * 24);
        assert_eq!(hours_allowed(back_after_a_month), 9);
    }
}
