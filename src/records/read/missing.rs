//! The memory of names that have no record, or none that a restore has brought back yet.

use crate::cache::{ExpiringMap, Seq};
use crate::time::Millis;

/// By key, the newest purge at the time that the record was found missing.
pub struct Missing(ExpiringMap<Seq>);

impl Missing {
    pub fn new(ttl: Millis) -> Self {
        Self(ExpiringMap::new(4096, ttl))
    }

    /// Any purge at all ends the memory. Nobody can tell which tags the record will have.
    pub fn holds(&self, key: &str, head: Seq, now: Millis) -> bool {
        self.0.get(key, now).is_some_and(|stamp| stamp >= head)
    }

    pub fn note(&self, key: &str, stamp: Seq, now: Millis) {
        self.0.set(key, stamp, now);
    }

    pub fn forget(&self, key: &str) {
        self.0.remove(key);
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
