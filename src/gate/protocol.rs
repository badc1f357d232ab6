use serde::{Deserialize, Serialize};

use super::digest::Digest;
use crate::cache::Seq;
use crate::time::Millis;

/// The object that holds the budget. With `GATE_SHARDS`, the others hold only counts.
pub const BUDGET_SHARD: &str = "0";

// Release 0.1.0's messages have a number in these fields even where there is none to give.
pub const NO_CLIENT: u16 = 0;
pub const NOT_RETIRED: Seq = 0;
pub const CLOSED_BAR: f32 = f32::MAX;

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gives `Counted`.
    Count {
        owner: String,
        visits: Vec<Visits>,
        #[serde(default)]
        wants_digest: bool,
    },
    /// Gives `Option<Refusal>`.
    Permit(Permit),
    /// Gives `GateStatus`. Without an owner, its bar is the highest of any.
    Status { owner: Option<String>, page: Option<u64> },
}

#[derive(Serialize, Deserialize)]
pub struct Visits {
    pub page: u64,
    pub label: String,
    pub count: u32,
    /// A short hash of the visitor's network, or `NO_CLIENT` if unknown or several.
    pub client: u16,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Standing {
    pub visits: u32,
    /// Visits weighted by how recent they are.
    pub score: f32,
    /// Whether a permit was given for a copy that should still be fresh.
    pub is_stored: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Counted {
    pub standings: Vec<Standing>,
    /// The score that the owner's pages need for KV, or `CLOSED_BAR`.
    pub bar: f32,
    /// If it was asked for, and the Gate knows all of KV's pages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Digest>,
}

#[derive(Serialize, Deserialize)]
pub struct Permit {
    pub key: u64,
    /// The shop or host whose share pays.
    pub owner: String,
    pub purpose: Purpose,
    /// For how long the new copy spares another write.
    pub life: Millis,
    pub stamp: Seq,
    /// The purge that retired the copy in KV, or `NOT_RETIRED`.
    pub retired_by: Seq,
    /// Whether KV was asked and had nothing usable.
    pub is_lost: bool,
    /// How old that answer may be, if older than KV's usual lag.
    #[serde(default)]
    pub answer_age: Millis,
    /// The page under whose key the copy is looked for, and for how long it can be served.
    #[serde(default)]
    pub listing: Option<(u64, Millis)>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Purpose {
    Record,
    Page { score: f32, is_always_hot: bool, variant_of: Option<u64> },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Refusal {
    /// Another isolate has written it, and KV is only slow to show that.
    Stored,
    /// It was written within the permit's `answer_age`, so the caller's location may not have seen that.
    LookAgain,
    /// It is not popular enough, while the bar is this high.
    BelowBar(f32),
    /// This key, URL or owner has had its part.
    ShareSpent,
    /// Nothing of this kind may be written for now.
    Closed,
}

#[derive(Default, Serialize, Deserialize)]
pub struct GateStatus {
    pub pages_written: u32,
    pub records_written: u32,
    pub written_by_owner: Vec<(String, u32)>,
    /// `None` while no page may be written.
    pub bar: Option<f32>,
    pub hottest: Vec<HotPage>,
    pub page: Standing,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HotPage {
    pub page: u64,
    pub label: String,
    pub visits: u32,
    pub score: f32,
    pub seen_at: Millis,
}
