use serde::{Deserialize, Serialize};

use super::digest::Digest;
use super::listing::Listing;
use crate::cache::Seq;
use crate::time::Millis;

/// The object that holds the budget. With `GATE_SHARDS`, the others hold only counts and their part of the reserve.
pub const BUDGET_SHARD: &str = "0";

// Release 0.1.0's messages have a number in these fields even where there is none to give.
pub const NO_CLIENT: u16 = 0;
pub const NOT_RETIRED: Seq = 0;
pub const CLOSED_BAR: f32 = f32::MAX;

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gives `Counted`, with the wanted copy attached if the reserve has it.
    Count(Count),
    /// Counts too, and stores the attached page in the reserve. Gives `Counted`. No release knows this call.
    Put(Count, Offer),
    /// Has the reserve delete what it need not keep. No release knows this call.
    Tidy,
    /// Gives the URLs and scores of so many of the reserve's most visited pages. No release knows this call.
    Hottest(usize),
    /// Gives `Option<Refusal>`.
    Permit(Permit),
    /// Gives `GateStatus`. Without an owner, its bar is the highest of any.
    Status { owner: Option<String>, page: Option<u64> },
}

#[derive(Default, Serialize, Deserialize)]
pub struct Count {
    pub owner: String,
    pub visits: Vec<Visits>,
    #[serde(default)]
    pub wants_digest: bool,
    /// Set if the caller wants news of the reserve: the `up_to` of the last that it had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heard_up_to: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wanted: Option<Wanted>,
}

/// A page to be read from the reserve, and the keys that the visitor's variant may have. All are hashes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Wanted {
    pub page: u64,
    pub ids: Vec<u64>,
}

/// What the reserve must know of a copy that it is given.
#[derive(Serialize, Deserialize)]
pub struct Offer {
    /// The hashes of its own key, of its page's, and of the name under which variants share `MAX_VARIANTS`.
    pub id: u64,
    pub page: u64,
    pub family: u64,
    /// The request headers that it varies on.
    pub varied: Vec<String>,
    /// Whether it may take another variant's place, because it has proved more popular.
    pub has_won: bool,
    /// Set if it comes from warming: the last purge of everything, or 0.
    pub warmed_after: Option<Seq>,
    pub url: String,
    pub stamp: Seq,
    pub fetched_at: Millis,
    pub serve_until: Millis,
    pub keep_until: Millis,
}

/// What has changed in a reserve.
#[derive(Serialize, Deserialize)]
pub struct News {
    pub listing: Listing,
    pub up_to: u64,
    /// False if more has changed than one answer holds.
    pub is_complete: bool,
    /// Each list of headers that some copy varies on.
    pub varied: Vec<Vec<String>>,
}

/// What a reserve holds.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ReserveSize {
    pub pages: u64,
    pub bytes: u64,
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
    /// If it was asked for: the news, or why the reserve has failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserve: Option<Result<News, String>>,
    /// Whether the reserve had no room for the page that it was given.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_full: bool,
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
    /// `None` if the reserve has failed, or the Gate is a released one.
    #[serde(default)]
    pub reserve: Option<ReserveSize>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HotPage {
    pub page: u64,
    pub label: String,
    pub visits: u32,
    pub score: f32,
    pub seen_at: Millis,
}
