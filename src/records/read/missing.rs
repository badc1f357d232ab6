//! The memory of names that have no record, or none that a restore has brought back yet.

use crate::cache::{BoundedMap, Seq};
use crate::time::{Millis, is_within};

#[derive(Clone, Copy)]
struct Absence {
    since: Millis,
    /// The newest purge by then.
    stamp: Seq,
}

pub struct Missing {
    by_key: BoundedMap<Absence>,
    ttl: Millis,
}

impl Missing {
    pub fn new(ttl: Millis) -> Self {
        Self { by_key: BoundedMap::new(4096), ttl }
    }

    /// Any purge at all ends the memory. Nobody can tell which tags the record will have.
    pub fn holds(&self, key: &str, head: Seq, now: Millis) -> bool {
        self.by_key
            .get(key)
            .is_some_and(|absence| absence.stamp >= head && is_within(absence.since, self.ttl, now))
    }

    pub fn note(&self, key: &str, stamp: Seq, now: Millis) {
        self.by_key.set(key, Absence { since: now, stamp });
    }

    pub fn forget(&self, key: &str) {
        self.by_key.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_404_is_remembered_for_its_time_or_until_any_purge() {
        let missing = Missing::new(10);
        missing.note("a", 3, 100);
        let cases = [("a", 3, 109, true), ("a", 3, 110, false), ("a", 4, 100, false), ("b", 3, 100, false)];
        for (key, head, now, expected) in cases {
            assert_eq!(missing.holds(key, head, now), expected, "{key} at purge {head} and time {now}");
        }
    }
}
