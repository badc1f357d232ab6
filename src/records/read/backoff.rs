//! How long a source that has failed is left alone, for each record.

use crate::backoff::Backoff;
use crate::cache::{BoundedMap, Seq};
use crate::records::source::OriginFailure;
use crate::time::{MINUTE, Millis, SECOND};

const FIRST_PAUSE: Millis = 2 * SECOND;
const LONGEST_PAUSE: Millis = MINUTE;

/// When the source may be asked for a record that has a copy to stand in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// It has not failed, or its pause is over.
    Now,
    /// Its pause is over, but it hung last time and may well again, so no reader waits for it.
    Behind,
    /// Not until its pause is over.
    Later,
}

#[derive(Clone, Copy)]
struct Failure {
    backoff: Backoff,
    /// The newest purge before the fetch.
    stamp: Seq,
    was_timeout: bool,
}

/// The last failure of each record whose source has not answered since.
pub struct SourceFailures(BoundedMap<Failure>);

impl SourceFailures {
    pub fn new() -> Self {
        Self(BoundedMap::new(2048))
    }

    /// A purge since the failure is a sign of life from the source's owner, and ends the pause.
    pub fn retry(&self, key: &str, is_purged_after: impl Fn(Seq) -> bool, now: Millis) -> Retry {
        match self.0.get(key).filter(|failure| !is_purged_after(failure.stamp)) {
            Some(failure) if failure.backoff.holds(now) => Retry::Later,
            Some(failure) if failure.was_timeout => Retry::Behind,
            _ => Retry::Now,
        }
    }

    pub fn note_failure(&self, key: &str, failure: &OriginFailure, stamp: Seq, now: Millis) {
        let earlier = self.0.get(key).map(|earlier| earlier.backoff).unwrap_or_default();
        let backoff = earlier.doubled(FIRST_PAUSE, LONGEST_PAUSE, now);
        let was_timeout = matches!(failure, OriginFailure::Timeout);
        self.0.set(key, Failure { backoff, stamp, was_timeout });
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
        let backoff = SourceFailures::new();
        let retry = |now| backoff.retry("a", |_| false, now);
        for seconds in [2, 4, 8, 16, 32, 60, 60] {
            backoff.note_failure("a", &OriginFailure::Unreachable, 0, 0);
            assert_eq!([seconds * SECOND - 1, seconds * SECOND].map(retry), [Retry::Later, Retry::Now]);
        }
        backoff.note_failure("a", &OriginFailure::Timeout, 5, 0);
        assert_eq!([0, MINUTE].map(retry), [Retry::Later, Retry::Behind]);
        assert_eq!(backoff.retry("a", |stamp| stamp < 6, 0), Retry::Now);
        backoff.note_success("a");
        assert_eq!(retry(0), Retry::Now);
    }
}
