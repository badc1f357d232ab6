//! What Cloudflare limits each day, and what it charges for more.

use serde::{Deserialize, Serialize};

use crate::settings::Plan;

/// Something that has a daily quota. Its name in JSON is the one that the stats show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Resource {
    Requests,
    KvReads,
    KvWrites,
    D1RowsRead,
    D1RowsWritten,
    ObjectRequests,
    ObjectRowsWritten,
    /// Through Hyperdrive.
    PostgresStatements,
}

struct Terms {
    name: &'static str,
    title: &'static str,
    free_each_day: u64,
    /// What the paid plan includes in a month, and its price in dollars for a million more. `None` is no limit.
    paid: Option<(u64, f64)>,
}

impl Resource {
    pub const ALL: [Self; 8] = [
        Self::Requests,
        Self::KvReads,
        Self::KvWrites,
        Self::D1RowsRead,
        Self::D1RowsWritten,
        Self::ObjectRequests,
        Self::ObjectRowsWritten,
        Self::PostgresStatements,
    ];

    #[rustfmt::skip]
    const fn terms(self) -> Terms {
        let (name, title, free_each_day, paid) = match self {
            Self::Requests => ("requests", "Worker requests", 100_000, Some((10_000_000, 0.30))),
            Self::KvReads => ("kvReads", "KV reads", 100_000, Some((10_000_000, 0.50))),
            Self::KvWrites => ("kvWrites", "KV writes", 1_000, Some((1_000_000, 5.0))),
            Self::D1RowsRead => ("d1RowsRead", "D1 row reads", 5_000_000, Some((25_000_000_000, 0.001))),
            Self::D1RowsWritten => ("d1RowsWritten", "D1 row writes", 100_000, Some((50_000_000, 1.0))),
            Self::ObjectRequests => ("objectRequests", "Durable Object requests", 100_000, Some((1_000_000, 0.15))),
            Self::ObjectRowsWritten => ("objectRowsWritten", "Durable Object row writes", 100_000, Some((50_000_000, 1.0))),
            Self::PostgresStatements => ("postgresStatements", "Hyperdrive statements", 100_000, None),
        };
        Terms { name, title, free_each_day, paid }
    }

    pub const fn name(self) -> &'static str {
        self.terms().name
    }

    /// Its name in a sentence.
    pub fn title(self) -> &'static str {
        self.terms().title
    }

    /// What a day may use. On the paid plan, a 31st of what the month includes.
    pub fn daily(self, plan: Plan) -> u64 {
        match plan {
            Plan::Free => self.terms().free_each_day,
            Plan::Paid => self.terms().paid.map_or(u64::MAX, |(included, _)| included / 31),
        }
    }

    /// The dollars that so much in a month adds to the paid plan's own price.
    pub fn price_of(self, monthly: f64) -> f64 {
        self.terms().paid.map_or(0.0, |(included, price)| (monthly - included as f64).max(0.0) * price / 1e6)
    }
}

/// The bytes that one D1 database may hold.
pub fn largest_database(plan: Plan) -> u64 {
    if plan == Plan::Free { 500_000_000 } else { 10_000_000_000 }
}
