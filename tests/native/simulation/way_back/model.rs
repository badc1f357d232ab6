//! What each name should give. Nothing here knows of tiers, revisions' numbers or D1's tables.

use std::collections::{BTreeMap, BTreeSet};

use weir::time::{MINUTE, Millis};

pub use crate::simulation::timeline::Name;

pub const MAX_AGE: Millis = MINUTE;
pub const SHOPS: [Name; 2] = ["a.test", "b.test"];
pub const IDS: [Name; 4] = ["r0", "r1", "r2", "r3"];
/// Each moves between two records, of different shops. Where there is a source, it gives the first.
pub const ALIASES: [Name; 2] = ["x.example", "y.example"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    /// Records are only pushed.
    None,
    Http,
    Postgres,
}

fn place_of(id: Name) -> usize {
    IDS.iter().position(|own| *own == id).unwrap()
}

/// The shop that a record has at first. Only a push in a collection without a source gives it to the other.
pub fn first_shop(id: Name) -> Name {
    SHOPS[place_of(id) % 2]
}

/// The one alias that a record can have.
pub fn alias_for(id: Name) -> Name {
    ALIASES[place_of(id) / 2]
}

impl Source {
    pub fn gives(self, alias: Name) -> bool {
        self != Self::None && alias == ALIASES[0]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    /// Each value is a number that no other record ever has.
    pub value: u64,
    pub shop: Name,
    pub has_alias: bool,
    pub is_pushed: bool,
}

#[derive(Clone, Debug, Default)]
pub struct State {
    /// A source always has the same as this.
    pub records: BTreeMap<Name, Record>,
    /// While a restore is unfinished, the ids that it has yet to bring back.
    pub awaited: Option<BTreeSet<Name>>,
}

impl State {
    /// The id that has this name.
    pub fn holder(&self, name: Name) -> Option<Name> {
        let has_name =
            |(id, record): &(&Name, &Record)| **id == name || (record.has_alias && alias_for(id) == name);
        self.records.iter().find(has_name).map(|(id, _)| *id)
    }

    pub fn ids_of(&self, shop: Name) -> Vec<Name> {
        self.records.iter().filter(|(_, record)| record.shop == shop).map(|(id, _)| *id).collect()
    }
}

/// Whose a value is, and what has become of it.
#[derive(Clone, Copy, Debug)]
pub struct Value {
    pub id: Name,
    pub shop: Name,
    /// Whether it must be its record's value or in its history.
    pub is_owed: bool,
    /// When its shop's redaction was acknowledged.
    pub redacted_at: Option<Millis>,
}
