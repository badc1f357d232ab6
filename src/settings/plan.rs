//! Cloudflare's plans.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Plan {
    Free,
    Paid,
}

impl Plan {
    /// Either plan includes 5 GB for all of an account's objects.
    pub const USUAL_RESERVE: u64 = 3 << 30;

    /// An object may have 1 GB, or 10 GB on the paid plan. SQLite needs some of that for itself.
    pub fn largest_reserve(self, shards: u64) -> u64 {
        if self == Self::Free { (shards * (750 << 20)).min(4 << 30) } else { shards * (7500 << 20) }
    }

    /// How many times more one call of a backup or restore may do. The free plan's CPU time bounds it.
    pub fn batch_scale(self) -> u64 {
        if self == Self::Free { 1 } else { 10 }
    }
}
