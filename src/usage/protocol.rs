//! What is said to the shared Meter about usage. It may run the release before this one for a while, or the one after.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::summary::Filter;
use super::tally::Tally;
use crate::failure::Fault;
use crate::fleet::{self, Presence, Verdict};
use crate::layers::{Layers, Vintage};
use crate::ports::ObjectClass;
use crate::quota::{Pressure, Spending};
use crate::stores::{Backends, Commonest, Counter, LatestUnannounced, MostMissed, SHARED_METER};
use crate::time::Millis;
use crate::watch::{Alert, Checked, OpenTrouble, Signs};

/// The most settled buckets in one reply.
pub const BUCKETS_AT_ONCE: usize = 12;

/// A day's usage may be short if it has more doubts than were cleared. An isolate raises one in D1 while
/// it cannot report, and clears it with the report that catches up. What is dropped raises one for good.
pub const DOUBTS: Counter = Counter("usage", "doubts");
pub const DOUBTS_CLEARED: Counter = Counter("usage", "doubtsCleared");
/// The requests that were counted by their charge alone, and those of them whose bytes have come since.
pub const UNSIZED: Counter = Counter("usage", "unsized");
pub const SIZED_LATE: Counter = Counter("usage", "sizedLate");
/// The isolates that have found the objects' quota spent, which the objects themselves then cannot count.
pub const OBJECTS_SPENT: Counter = Counter("usage", "objectsSpent");

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gives `Receipt`.
    Report(Box<Report>),
    /// Gives the `Summary` of all buckets but those that D1 is known to have. Release 0.1.0 refuses it.
    Summarise {
        filter: Filter,
        except: Vec<String>,
    },
    /// Gives the oldest settled buckets, and the open one.
    Peek,
    /// Settles the open bucket, and gives the oldest settled ones.
    Settle,
    Drop(Vec<String>),
    /// Drops a shop's lines and heartbeats, and those that isolates have yet to report.
    Forget(String),
    /// The alert with this `up_to` has reached the webhook.
    Posted(u64),
    /// Asks for the guard's votes and the refused answers, as `LayersWatch`. No earlier version of Weir knows it.
    WatchOfLayers,
}

/// What the Meter has seen of layers and schemas.
#[derive(Default, Serialize, Deserialize)]
pub struct LayersWatch {
    /// The votes on each guarded release, by its id.
    pub tallies: Vec<(u64, fleet::Tally)>,
    pub refused: Vec<Checked>,
}

/// What an isolate has counted since its last report. A release neither sends nor keeps the optional fields that it lacks.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub reporter: String,
    pub number: u64,
    /// How long ago it was first sent, if this is a retry.
    pub retry_age: Option<Millis>,
    pub tally: Tally,
    /// Those that caused bypasses.
    #[serde(default)]
    pub cookies: Commonest,
    #[serde(default, skip_serializing_if = "MostMissed::is_empty")]
    pub missed: MostMissed,
    #[serde(default)]
    pub unannounced: LatestUnannounced,
    #[serde(default)]
    pub spending: Spending,
    #[serde(default)]
    pub signs: Signs,
    /// The advances that the tally takes the place of.
    #[serde(default)]
    pub covers: Vec<Cover>,
    /// By `shop_key`.
    #[serde(default)]
    pub heartbeats: Vec<(String, Presence)>,
    /// Only if the Meter's copy is known to be behind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layers: Option<(Vintage, Layers)>,
}

/// Sent with a key's charge, so that the request counts as usage before its isolate's next report.
#[derive(Clone, Serialize, Deserialize)]
pub struct Advance {
    pub reporter: String,
    pub number: u64,
    /// The reporter's newest report as the charge was sent. A later one may have covered it already.
    pub after_report: u64,
    pub shop: String,
    pub key: String,
}

/// Names a request's advance, so that the report which has that request takes its place.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cover {
    /// The advance's.
    pub number: u64,
    pub key: String,
    /// False if the charge got no answer, and so may or may not have been counted.
    pub is_advanced: bool,
}

/// The answer to a report.
#[derive(Serialize, Deserialize)]
pub struct Receipt {
    /// For a release's isolates: whether D1's row writes, and the objects' quotas, are nearly spent.
    pub d1: bool,
    pub objects: bool,
    /// `None` from a release.
    #[serde(default)]
    pub pressure: Option<Pressure>,
    /// Whether the objects are called so often that a report should wait for a charge to ride on.
    #[serde(default)]
    pub is_busy: bool,
    #[serde(default)]
    pub findings: Vec<OpenTrouble>,
    /// For the isolate to post.
    #[serde(default)]
    pub alert: Option<Alert>,
    /// Of the Meter's copy. `None` from an earlier version of Weir.
    #[serde(default)]
    pub layers: Option<Vintage>,
    /// The releases for the isolate to take back.
    #[serde(default)]
    pub verdicts: Vec<Verdict>,
}

pub async fn ask<R: DeserializeOwned>(backends: &Backends, call: Call) -> Result<R, Fault> {
    backends.call(ObjectClass::Meter, SHARED_METER, &call).await
}

/// Asks the buffer for nothing, to see that it answers.
pub async fn ping(backends: &Backends) -> Result<(), Fault> {
    ask(backends, Call::Drop(Vec::new())).await
}
