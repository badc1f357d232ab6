//! What is said to the usage buffer. It may run the release before this one for a while, or the one after.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::summary::Filter;
use super::tally::Tally;
use crate::failure::Fault;
use crate::ports::ObjectClass;
use crate::stores::{Backends, Commonest, Counter};
use crate::time::Millis;

/// The object's name. The other Meters are named by public keys.
pub const BUFFER: &str = "usage";
/// The most settled buckets in one reply.
pub const BUCKETS_AT_ONCE: usize = 12;

/// In a report: booked rows that it, or an earlier one, counts as written.
pub const RELEASED_ROWS: Counter = Counter("booking", "released");

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gives `NearlySpent`.
    Report(Report),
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
    /// Drops a shop's lines, and those that isolates have yet to report.
    Forget(String),
    /// Gives `Booking`, for so many of D1's row writes. Release 0.1.0 refuses it.
    Book(u64),
}

#[derive(Serialize, Deserialize)]
pub enum Booking {
    Made,
    Refused { left: u64 },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub reporter: String,
    pub number: u64,
    /// How long ago it was first sent, if this is a retry.
    pub retry_age: Option<Millis>,
    pub tally: Tally,
    /// Those that caused bypasses. Release 0.1.0 neither sends nor keeps them.
    #[serde(default)]
    pub cookies: Commonest,
}

#[derive(Serialize, Deserialize)]
pub struct NearlySpent {
    pub d1: bool,
    pub objects: bool,
    /// The percentage of D1's daily row reads that is spent. Release 0.1.0 does not say.
    #[serde(default)]
    pub d1_reads: Option<u64>,
    /// Hyperdrive's statements. Release 0.1.0 does not say.
    #[serde(default)]
    pub postgres: bool,
}

pub async fn ask<R: DeserializeOwned>(backends: &Backends, call: Call) -> Result<R, Fault> {
    backends.call(ObjectClass::Meter, BUFFER, &call).await
}

/// Asks the buffer for nothing, to see that it answers.
pub async fn ping(backends: &Backends) -> Result<(), Fault> {
    ask(backends, Call::Drop(Vec::new())).await
}
