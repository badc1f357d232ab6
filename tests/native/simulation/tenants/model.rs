//! What each name should give, and when. Nothing here knows of tiers, stamps or leases.

use std::collections::{BTreeMap, BTreeSet};

pub use crate::simulation::timeline::Name;
use crate::simulation::timeline::Timeline;

pub type History = Timeline<State>;

/// Each record belongs to the shop that is its id.
pub const IDS: [Name; 3] = ["a.test", "b.test", "c.test"];
/// The first is sometimes an id as well.
pub const PUSHED_ALIASES: [Name; 2] = ["x.example", "y.example"];
pub const FETCHED_ALIAS: Name = "z.example";
pub const NAMES: [Name; 6] = [IDS[0], IDS[1], IDS[2], PUSHED_ALIASES[0], PUSHED_ALIASES[1], FETCHED_ALIAS];

#[derive(Clone, Debug, Default)]
pub struct Record {
    pub version: u64,
    /// Lower than `version` if the origin has moved on since the push.
    pub pushed_version: u64,
    pub aliases: BTreeSet<Name>,
    pub is_pushed: bool,
    pub is_at_origin: bool,
    pub is_large: bool,
    /// Whether D1 must be able to stand in for the origin: it was pushed, and not purged hard since.
    pub is_safe: bool,
    /// Then D1 has a higher version than its value says.
    pub is_rolled_back: bool,
}

impl Record {
    pub fn body(&self, id: Name) -> String {
        format!("{{\"id\": \"{id}\", \"version\": {}}}\n", self.version)
    }

    pub fn alias_header(&self) -> String {
        Vec::from_iter(self.aliases.iter().copied()).join(", ")
    }
}

#[derive(Clone, Debug, Default)]
pub struct State {
    pub records: BTreeMap<Name, Record>,
    /// Shops that allow only their own origin.
    pub limited: BTreeSet<Name>,
    pub is_restoring: bool,
}

impl State {
    /// The record that Weir has been told has this name.
    pub fn holder(&self, name: Name) -> Option<Name> {
        let has_pushed_alias = |(_, record): &(&Name, &Record)| {
            name != FETCHED_ALIAS && record.is_pushed && record.aliases.contains(name)
        };
        self.records.get_key_value(name).or(self.records.iter().find(has_pushed_alias)).map(|(id, _)| *id)
    }

    /// With no holder, any record that the origin gives this alias. Weir may not have fetched it yet.
    pub fn candidates(&self, name: Name) -> Vec<Name> {
        let claimants = self.records.iter().filter(|(_, record)| record.aliases.contains(name));
        self.holder(name).map_or_else(|| claimants.map(|(id, _)| *id).collect(), |id| vec![id])
    }

    pub fn has(&self, id: Name, version: u64) -> Option<&Record> {
        self.records.get(id).filter(|record| record.version == version)
    }
}
