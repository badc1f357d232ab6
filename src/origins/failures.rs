//! How long an origin that has failed is left alone, for each record or page that it failed on.

use crate::backoff::Backoff;
use crate::cache::{BoundedMap, Seq};
use crate::time::{MINUTE, Millis, SECOND};

/// For how long after an origin's first 404 the old value can still stand in, should the origin then fail.
/// In a deploy, a router answers 404 for a moment before it answers 502.
pub const GRACE_AFTER_404: Millis = 10 * MINUTE;

const FIRST_PAUSE: Millis = 2 * SECOND;
const LONGEST_PAUSE: Millis = MINUTE;
const LONGEST_RETRY_AFTER: Millis = 5 * MINUTE;

/// When the origin may be asked for something that has a copy to stand in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// It has not failed, or its pause is over.
    Now,
    /// Its pause is over, but it hung last time and may well again, so no reader waits for it.
    Behind,
    /// Not until its pause is over.
    Later,
}

/// How an origin failed.
#[derive(Clone, Copy, Default)]
pub struct Failure {
    /// The newest purge before the fetch.
    pub stamp: Seq,
    pub was_timeout: bool,
    /// How long it asked to be left alone, if it did.
    pub retry_after: Option<Millis>,
}

/// By key, the last failure of an origin that has not answered since, and the pause after it.
pub struct Failures(BoundedMap<(Failure, Backoff)>);

impl Default for Failures {
    fn default() -> Self {
        Self(BoundedMap::new(2048))
    }
}

impl Failures {
    /// A purge since the failure is a sign of life from the origin's owner, and ends the pause.
    pub fn retry(&self, key: &str, is_purged_after: impl Fn(Seq) -> bool, now: Millis) -> Retry {
        match self.0.get(key).filter(|(failure, _)| !is_purged_after(failure.stamp)) {
            Some((_, backoff)) if backoff.holds(now) => Retry::Later,
            Some((failure, _)) if failure.was_timeout => Retry::Behind,
            _ => Retry::Now,
        }
    }

    pub fn last(&self, key: &str) -> Option<Failure> {
        self.0.get(key).map(|(failure, _)| failure)
    }

    pub fn note_failure(&self, key: &str, failure: Failure, now: Millis) {
        let earlier = self.0.get(key).map(|(_, backoff)| backoff).unwrap_or_default();
        let shortest = failure.retry_after.unwrap_or(0).clamp(FIRST_PAUSE, LONGEST_RETRY_AFTER);
        self.0.set(key, (failure, earlier.doubled(shortest, LONGEST_PAUSE, now)));
    }

    pub fn note_success(&self, key: &str) {
        self.0.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_to_a_minute_and_ends_with_a_purge_or_a_success() {
        let backoff = Failures::default();
        let retry = |now| backoff.retry("a", |_| false, now);
        for seconds in [2, 4, 8, 16, 32, 60, 60] {
            backoff.note_failure("a", Failure::default(), 0);
            assert_eq!([seconds * SECOND - 1, seconds * SECOND].map(retry), [Retry::Later, Retry::Now]);
        }
        backoff.note_failure("a", Failure { stamp: 5, was_timeout: true, retry_after: None }, 0);
        assert_eq!([0, MINUTE].map(retry), [Retry::Later, Retry::Behind]);
        assert_eq!(backoff.retry("a", |stamp| stamp < 6, 0), Retry::Now);
        backoff.note_success("a");
        assert_eq!(retry(0), Retry::Now);
    }

    #[test]
    fn retry_after_lengthens_the_pause_up_to_five_minutes() {
        for (asked, seconds) in [(0, 2), (90, 90), (86_400, 300)] {
            let backoff = Failures::default();
            backoff.note_failure("a", Failure { retry_after: Some(asked * SECOND), ..Failure::default() }, 0);
            let retry = |now| backoff.retry("a", |_| false, now);
            assert_eq!([seconds * SECOND - 1, seconds * SECOND].map(retry), [Retry::Later, Retry::Now]);
        }
    }
}
