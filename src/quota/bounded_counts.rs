//! Counts any number of owners in bounded space, by the Space-Saving algorithm: a count is never too
//! low, and too high by at most a 128th of all that was counted.

use serde::{Deserialize, Serialize};

use crate::hashes::hash64;

const SLOTS: usize = 128;

/// Hashes of owners, and their counts.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct BoundedCounts(Vec<(u64, u32)>);

impl BoundedCounts {
    /// An owner with no slot may have lost one, which then had the lowest count.
    pub fn of(&self, owner: &str) -> u32 {
        let hash = hash64(owner);
        match self.0.iter().find(|(known, _)| *known == hash) {
            Some((_, count)) => *count,
            None if self.0.len() < SLOTS => 0,
            None => self.0.iter().map(|(_, count)| *count).min().unwrap_or(0),
        }
    }

    pub fn add(&mut self, owner: &str, amount: u32) {
        let (hash, count) = (hash64(owner), self.of(owner).saturating_add(amount));
        self.0.retain(|(known, _)| *known != hash);
        if self.0.len() >= SLOTS {
            self.0.sort_unstable_by_key(|(_, count)| std::cmp::Reverse(*count));
            self.0.pop();
        }
        self.0.push((hash, count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_never_too_low_nor_much_too_high() {
        let (mut bounded, mut counts, mut random) =
            (BoundedCounts::default(), [0; 600], fastrand::Rng::with_seed(1));
        for _ in 0..3000 {
            let owner = random.usize(..600) * random.usize(..600) / 600;
            counts[owner] += 1;
            bounded.add(&owner.to_string(), 1);
        }
        for (owner, count) in counts.into_iter().enumerate() {
            assert!((count..=count + 3000 / 128).contains(&bounded.of(&owner.to_string())), "owner {owner}");
        }
        assert_eq!(bounded.0.len(), SLOTS);
    }
}
