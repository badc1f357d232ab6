//! The heartbeats that an isolate has yet to report, merged by shop.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::presence::Presence;
use crate::time::Millis;

/// Reached only while the Meter is down, and only by a fleet of more shops than this.
const MOST_SHOPS: usize = 8192;

#[derive(Default)]
pub struct Unsent {
    /// By `shop_key`.
    presences: BTreeMap<String, Presence>,
    /// When the oldest of them came.
    pub since: Option<Millis>,
    /// Whether any is an error that the guard counts.
    pub has_urgent: bool,
}

impl Unsent {
    /// Says whether there was room for it.
    pub fn add(&mut self, key: String, presence: Presence) -> bool {
        self.since.get_or_insert(presence.seen_at);
        self.has_urgent |= presence.is_a_vote() && presence.failing_for().is_some();
        let is_full = self.presences.len() >= MOST_SHOPS;
        match self.presences.entry(key) {
            Entry::Occupied(held) => held.into_mut().merge(presence),
            Entry::Vacant(_) if is_full => return false,
            Entry::Vacant(place) => drop(place.insert(presence)),
        }
        true
    }

    pub fn shops(&self) -> usize {
        self.presences.len()
    }

    /// Takes those of at most `most` shops, the longest unheard first.
    pub fn take(&mut self, most: usize) -> Vec<(String, Presence)> {
        let mut all = Vec::from_iter(std::mem::take(&mut self.presences));
        all.sort_by_key(|(_, presence)| presence.seen_at);
        self.presences.extend(all.drain(most.min(all.len())..));
        self.since.take_if(|_| self.presences.is_empty());
        self.has_urgent &= !self.presences.is_empty();
        all
    }
}
