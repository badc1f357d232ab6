//! The heartbeats that an isolate has yet to report, merged by shop.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::presence::Presence;

/// Reached only while the Meter is down, and only by a fleet of more shops than this.
const MOST_SHOPS: usize = 8192;

/// By `shop_key`.
#[derive(Default)]
pub struct Unsent(BTreeMap<String, Presence>);

impl Unsent {
    /// Says whether there was room for it.
    pub fn add(&mut self, key: String, presence: Presence) -> bool {
        let is_full = self.0.len() >= MOST_SHOPS;
        match self.0.entry(key) {
            Entry::Occupied(held) => held.into_mut().merge(presence),
            Entry::Vacant(_) if is_full => return false,
            Entry::Vacant(place) => drop(place.insert(presence)),
        }
        true
    }

    pub fn shops(&self) -> usize {
        self.0.len()
    }

    /// Takes those of at most `most` shops, the longest unheard first.
    pub fn take(&mut self, most: usize) -> Vec<(String, Presence)> {
        let mut all = Vec::from_iter(std::mem::take(&mut self.0));
        all.sort_by_key(|(_, presence)| presence.seen_at);
        self.0.extend(all.drain(most.min(all.len())..));
        all
    }
}
