//! Cloudflare's plans.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Plan {
    Free,
    Paid,
}

impl Plan {
    /// How many times more one call of a backup or restore may do. The free plan's CPU time bounds it.
    pub fn batch_scale(self) -> u64 {
        if self == Self::Free { 1 } else { 10 }
    }
}
