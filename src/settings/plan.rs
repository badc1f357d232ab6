//! Cloudflare's plans, and their quotas.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Plan {
    Free,
    Paid,
}

/// What a day may use. On the paid plan, a 31st of what the month includes.
pub struct Quotas {
    pub requests: u64,
    pub kv_reads: u64,
    pub kv_writes: u64,
    pub d1_rows_read: u64,
    pub d1_rows_written: u64,
    pub object_requests: u64,
    pub object_rows_written: u64,
    /// Through Hyperdrive. The paid plan has no limit.
    pub postgres_statements: Option<u64>,
}

impl Plan {
    /// How many times more one call of a backup or restore may do. The free plan's CPU time bounds it.
    pub fn batch_scale(self) -> u64 {
        if self == Self::Free { 1 } else { 10 }
    }

    pub fn quotas(self) -> Quotas {
        match self {
            Self::Free => Quotas {
                requests: 100_000,
                kv_reads: 100_000,
                kv_writes: 1_000,
                d1_rows_read: 5_000_000,
                d1_rows_written: 100_000,
                object_requests: 100_000,
                object_rows_written: 100_000,
                postgres_statements: Some(100_000),
            },
            Self::Paid => Quotas {
                requests: 10_000_000 / 31,
                kv_reads: 10_000_000 / 31,
                kv_writes: 1_000_000 / 31,
                d1_rows_read: 25_000_000_000 / 31,
                d1_rows_written: 50_000_000 / 31,
                object_requests: 1_000_000 / 31,
                object_rows_written: 50_000_000 / 31,
                postgres_statements: None,
            },
        }
    }
}
