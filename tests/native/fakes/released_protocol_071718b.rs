//! The objects' messages as the second release, 071718b, reads and writes them. Never edit these types.

use serde::{Deserialize, Serialize};
use weir::failure::Fault;
use weir::ports::ObjectClass;

use super::release::{Filter, messages, read, through};

/// The call as the release would send it, and the filter for its reply. An error if it cannot read the call.
pub fn narrow(class: ObjectClass, name: &str, message: &str) -> Result<(String, Filter), Fault> {
    if class == ObjectClass::Gate {
        let reply: Filter = match read(message)? {
            GateCall::Count { .. } => through::<Counted>,
            GateCall::Permit(_) => through::<Option<Refusal>>,
            GateCall::Rows { .. } => through::<u64>,
            GateCall::PurgeRows { .. } => through::<bool>,
            GateCall::Status { .. } => through::<GateStatus>,
        };
        Ok((through::<GateCall>(message)?, reply))
    } else if name == "usage" {
        let reply: Filter = match read(message)? {
            BufferCall::Report(_) => through::<NearlySpent>,
            BufferCall::Summarise { .. } => through::<Summary>,
            BufferCall::Peek | BufferCall::Settle => through::<Vec<Bucket>>,
            BufferCall::Drop(_) | BufferCall::Forget(_) => through::<()>,
            BufferCall::Book(_) => through::<Booking>,
        };
        Ok((through::<BufferCall>(message)?, reply))
    } else {
        let reply: Filter = match read(message)? {
            KeyCall::Spend(_) => through::<Decision>,
            KeyCall::Reset | KeyCall::Refund(_) => through::<()>,
        };
        Ok((through::<KeyCall>(message)?, reply))
    }
}

messages! {
    enum GateCall {
        Count { owner: String, visits: Vec<Visits>, #[serde(default)] wants_digest: bool },
        Permit(Permit),
        Rows { wanted: u64, is_essential: bool },
        PurgeRows { host: Option<String>, wanted: u64 },
        Status { owner: Option<String>, page: Option<u64> },
    }
    struct Visits { page: u64, label: String, count: u32, client: u16 }
    struct Standing { visits: u32, score: f32, is_stored: bool }
    struct Counted {
        standings: Vec<Standing>,
        bar: f32,
        #[serde(default, skip_serializing_if = "Option::is_none")] digest: Option<String>,
    }
    struct Permit {
        key: u64,
        owner: String,
        purpose: Purpose,
        life: u64,
        stamp: u64,
        retired_by: u64,
        is_lost: bool,
        #[serde(default)] answer_age: u64,
        #[serde(default)] listing: Option<(u64, u64)>,
    }
    enum Purpose { Record, Page { score: f32, is_always_hot: bool, variant_of: Option<u64> } }
    enum Refusal { Stored, LookAgain, BelowBar(f32), ShareSpent, Closed }
    struct GateStatus {
        pages_written: u32,
        records_written: u32,
        written_by_owner: Vec<(String, u32)>,
        bar: Option<f32>,
        hottest: Vec<HotPage>,
        page: Standing,
    }
    struct HotPage { page: u64, label: String, visits: u32, score: f32, seen_at: u64 }

    enum BufferCall {
        Report(Report),
        Summarise { filter: LineFilter, except: Vec<String> },
        Peek,
        Settle,
        Drop(Vec<String>),
        Forget(String),
        Book(u64),
    }
    enum Booking { Made, Refused { left: u64 } }
    struct Report {
        reporter: String,
        number: u64,
        retry_age: Option<u64>,
        tally: Tally,
        #[serde(default)] cookies: Vec<(String, u64)>,
    }
    struct NearlySpent {
        d1: bool,
        objects: bool,
        #[serde(default)] d1_reads: Option<u64>,
        #[serde(default)] postgres: bool,
    }
    struct LineFilter {
        shops: Vec<String>,
        key: Option<String>,
        from_day: u64,
        to_day: u64,
        after: Option<(u64, String, String)>,
        limit: usize,
    }
    struct Summary {
        tally: Tally,
        buckets: Vec<String>,
        is_complete: bool,
        waiting_since: Option<u64>,
        #[serde(default)] cookies: (u64, Vec<(String, u64)>),
    }
    struct Bucket { id: String, tally: Tally }
    struct Tally { lines: Vec<Line>, stats: Vec<(u64, String, u64)> }
    struct Line { day: u64, shop: String, key: String, requests: u64, refused: u64, bytes: u64, last_at: u64 }

    enum KeyCall { Spend(Spend), Reset, Refund(u64) }
    struct Spend {
        per_minute: u64,
        per_day: u64,
        repay: Option<(u64, u64)>,
        borrow: u64,
        #[serde(default)] is_ahead: bool,
    }
    struct Decision {
        is_admitted: bool,
        quota: Quota,
        loan: Option<(u64, u64)>,
        #[serde(default)] charged_at: Option<u64>,
    }
    struct Quota { limit: u64, remaining: u64, reset_in: u64 }
}
